"""Lab 2, FORM and its corrections: the expected answers."""

from typing import Any

import numpy as np
from scipy import optimize, stats

from .answers import Exercise, Function, Number, Numbers

SIGMA_LOG = np.sqrt(np.log1p((25 / 355) ** 2))
STRENGTH = stats.lognorm(SIGMA_LOG, scale=355 * np.exp(-(SIGMA_LOG**2) / 2))
SCALE = 10 * np.sqrt(6) / np.pi
LOAD = stats.gumbel_r(70 - np.euler_gamma * SCALE, SCALE)


def score(law: Any, x: Any) -> Any:
    return stats.norm.isf(law.sf(x))


def distance(fy: float) -> float:
    """From the origin to the point of the limit state that has this strength and no shear."""
    return float(np.hypot(score(STRENGTH, fy), score(LOAD, 0.4 * fy)))


def exact_probability(rho: float = 0, area: float = 400) -> float:
    """Gauss-Hermite quadrature over strength and shear, of the tail of the tension given the shear."""
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    resistance = area / 1000 * STRENGTH.median() * np.exp(SIGMA_LOG * z[:, None])
    largest_tension = np.sqrt(np.maximum(resistance**2 - 3 * (12 * z) ** 2, 20**2))
    tail = stats.norm.sf((score(LOAD, largest_tension) - rho * z) / np.sqrt(1 - rho**2))
    return float(weights @ tail @ weights / (2 * np.pi))


FY = optimize.minimize_scalar(distance, bounds=(280, 355), method="bounded").x
BETA, TENSION = distance(FY), 0.4 * FY
U_FY, U_N = score(STRENGTH, FY), score(LOAD, TENSION)
FORM, EXACT = stats.norm.sf(BETA), exact_probability()
# The margin's second derivative along the shear, over its gradient. The other curvature changes the result by 0.4 %.
KAPPA = -3 * 12**2 / TENSION / np.hypot(TENSION * SIGMA_LOG, stats.norm.pdf(U_N) / LOAD.pdf(TENSION))
BREITUNG = FORM / np.sqrt(1 + BETA * KAPPA)

CORNER_BETA = np.log(8) / np.sqrt(2)
CORNER_FORM = stats.norm.sf(CORNER_BETA)
# 95 % half-widths at 10,000 draws, from the variance of each estimator by quadrature; Lebrun's sampled ones agree.
HALF_WIDTHS = {"plain": 2.650e-3, "control": 1.257e-3, "importance": 0.595e-3, "both": 0.413e-3}
COVS = {name: width / 1.96 / np.sqrt(10) / 0.0186230812 for name, width in HALF_WIDTHS.items()}
# The share of failures among a million draws around the centre of exercise 7.
FAILING_SHARE = 0.518
IS_FORM = "That is FORM's value, which does not see the shear."

EXERCISES = {
    1: Exercise(
        "the variance of the binomial law",
        runs_needed=Number(
            (1 - 1e-4) / (1e-4 * 0.1**2),
            "The estimate has variance p (1 - p) / n. Set its standard deviation to 0.1 p.",
            {
                "That gives one failure on average, and an error of 100 %.": 1e4,
                "The error falls as the root of n: square the 0.1.": 1e5,
                "That makes the 95 % half-width 10 %. One standard deviation is asked for.": 1.96**2 * 1e6,
            },
        ),
    ),
    2: Exercise(
        "SciPy's lognormal and Gumbel laws",
        to_standard=Function(
            lambda fy, load: (score(STRENGTH, fy), score(LOAD, load)),
            [(320.0, 120.0), (390.0, 60.0), (300.0, 90.0)],
            "Find each law's own parameters from its mean and sd, then apply its CDF and the inverse normal CDF.",
            {
                "Centring and scaling gives a normal variable only if the law is normal. Go through the CDFs.": (
                    lambda fy, load: ((fy - 355) / 25, (load - 70) / 10)
                ),
                "These are the probability levels. Now apply the inverse normal CDF.": (
                    lambda fy, load: (STRENGTH.cdf(fy), LOAD.cdf(load))
                ),
                "70 and 10 are the Gumbel law's mean and sd, not its mode and scale.": (
                    lambda fy, load: (score(STRENGTH, fy), score(stats.gumbel_r(70, 10), load))
                ),
                "355 is the mean of the strength. Its median, exp(μ), is a little lower.": (
                    lambda fy, load: (np.log(fy / 355) / SIGMA_LOG, score(LOAD, load))
                ),
            },
            rtol=5e-3,
        ),
    ),
    3: Exercise(
        "a search along the limit state with SciPy",
        beta=Number(
            BETA,
            "Minimise |u|² under the constraint that the margin is 0.",
            {
                "That is the squared distance. Take its root.": BETA**2,
                "β is a distance, and positive when the origin is safe.": -BETA,
                "That is the mean margin over its sd, which is β only for normal inputs.": 72 / np.hypot(10, 10),
            },
        ),
        p_form=Number(
            FORM,
            "It is the normal probability beyond a plane at the distance β.",
            {"That is the probability of the safe side.": 1 - FORM, "A plane has one far side only.": 2 * FORM},
            rtol=0.03,
        ),
    ),
    4: Exercise(
        "a search along the limit state with SciPy",
        design_point=Numbers(
            {"fy": FY, "N": TENSION},
            "Take design_point from uq.form, with below=0.",
            {"That is the point in standard space. Give it in MPa and kN.": {"fy": U_FY, "N": U_N}},
        ),
        importance=Numbers(
            {"fy": (U_FY / BETA) ** 2, "N": (U_N / BETA) ** 2},
            "The shares of β² add up to 1.",
            {
                "Those are the direction cosines. Square them.": {"N": U_N / BETA},
                "Those are the shares of the variance. The design point lies far out in the load's tail.": {"N": 0.5},
            },
            atol=0.006,
        ),
    ),
    5: Exercise(
        "closed forms, which agree with Lebrun's course",
        beta=Number(
            CORNER_BETA,
            "By symmetry u1 = u2 at the design point. Solve for that value.",
            {"That is one coordinate of the design point. β is its distance to the origin.": np.log(8) / 2},
        ),
        p_breitung=Number(
            CORNER_FORM / np.sqrt(1 + CORNER_BETA * np.sqrt(2)),
            "Divide Φ(-β) by the root of 1 + βκ, where κ is the second derivative of t along s, at s = 0.",
            {
                "That is FORM's value. Now correct it for the curvature.": CORNER_FORM,
                "The factor 1 + βκ goes under a root.": CORNER_FORM / (1 + CORNER_BETA * np.sqrt(2)),
                "The parabola is t = β + κ s²/2, so κ is twice the coefficient of s².": (
                    CORNER_FORM / np.sqrt(1 + CORNER_BETA / np.sqrt(2))
                ),
                "The failure region is smaller than the half-plane: divide by the root.": (
                    CORNER_FORM * np.sqrt(1 + CORNER_BETA * np.sqrt(2))
                ),
            },
        ),
    ),
    6: Exercise(
        "the closed form of the curvature along the shear",
        p_form=Number(FORM, "Call uq.form on inputs, with below=0.", {"That is SORM's value.": BREITUNG}, rtol=0.02),
        # Wide enough for Hohenbichler's and Tvedt's formulas too.
        p_sorm=Number(BREITUNG, "Call uq.sorm on inputs, with below=0.", {IS_FORM: FORM}, rtol=0.035),
    ),
    7: Exercise(
        "a quadrature with SciPy",
        # 200,000 draws give a coefficient of variation under 1 %, but the weights are skewed.
        p_sampled=Number(
            EXACT,
            "Average weight × (margin ≤ 0) over all the draws, not only over those that fail.",
            {
                "That is the share of your draws that fail. Each must count for its weight.": FAILING_SHARE,
                "That is close to FORM's value. Did you draw the shear too?": FORM,
                "The weight lacks its constant factor, exp(|c|²/2).": EXACT * np.exp(-(1.1**2 + 3.5**2) / 2),
                "Divide by the number of all the draws, not of those that fail.": EXACT / FAILING_SHARE,
            },
            # Over four standard errors of 200,000 draws, and less than SORM's error.
            rtol=0.03,
        ),
    ),
    8: Exercise(
        "the exact variances of the four estimators",
        # At 100,000 draws, the least steady of the four estimates varies by 3 %.
        covs=Numbers(
            COVS,
            "Take the field cov of each result, with n=100_000 and above=2.",
            {
                "Those are for 10,000 draws. Set n=100_000.": {
                    name: COVS[name] * np.sqrt(10) for name in ("plain", "importance", "both")
                },
                "Those are 95 % half-widths over p. The field cov is one standard deviation over p.": {
                    name: 1.96 * cov for name, cov in COVS.items()
                },
                "You swapped control and importance.": {"control": COVS["importance"], "importance": COVS["control"]},
            },
            rtol=0.18,
        ),
    ),
    9: Exercise(
        "the closed form 2 Φ(-45/12)",
        p_sway=Number(
            2 * stats.norm.sf(45 / 12),
            "Read the warning, and sketch the failure region along V.",
            {"That counts one design point. The wind blows both ways.": stats.norm.sf(45 / 12)},
            rtol=0.15,
        ),
    ),
    10: Exercise(
        "a quadrature with SciPy, under the normal copula",
        p_storm=Number(
            exact_probability(rho=2 * np.sin(np.pi * 0.5 / 6)),
            'Build new inputs with rank_correlation={("N", "V"): 0.5}, and ask for cov=0.02.',
            {"That is the value for independent loads.": EXACT},
            rtol=0.12,
        ),
    ),
    11: Exercise(
        "a quadrature with SciPy for each section",
        area=Number(
            next(area for area in (450, 475, 500, 525, 550) if exact_probability(area=area) <= 2e-6),
            "Compute the probability for each section of the catalogue, in mm², and compare it with 2e-6.",
            {
                "FORM accepts that section, but it errs on the unsafe side here. Correct it, to within a few %.": 500,
                "That section is safe enough, but so is a lighter one.": 550,
            },
        ),
    ),
}
