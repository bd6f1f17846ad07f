"""Lab 6, sure bounds: the expected answers."""

from typing import Any

import numpy as np
from scipy import optimize, stats

from .answers import Choice, Enclosure, Exercise, Function, Names, Number, Numbers, Rule
from .reading import Array

PRESSURE, DEPTH = stats.gumbel_r(6.4, 0.45), stats.weibull_min(2, scale=2.2)
# Gauss-Legendre nodes on the depths short of the cliff, with the probability of each.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(80)
DEPTHS = 3 * (NODES + 1)
MASSES = 3 * WEIGHTS * DEPTH.pdf(DEPTHS)


def burst(depth: Any, strength: Any = 480) -> Any:
    return strength / 40 * (10 - depth) / (10 - depth / 2)


def failure_probability(strength_sd: float) -> float:
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    tails = PRESSURE.sf(burst(DEPTHS[:, None], 480 + strength_sd * z))
    return float(DEPTH.sf(6) + MASSES @ tails @ weights / weights.sum())


def dependent_probability() -> float:
    """With a normal copula of rank correlation -0.5 between the depth and the strength."""
    rho = 2 * np.sin(-0.5 * np.pi / 6)
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    scores = rho * stats.norm.ppf(DEPTH.cdf(DEPTHS))[:, None] + np.sqrt(1 - rho**2) * z
    tails = PRESSURE.sf(burst(DEPTHS[:, None], 480 + 30 * scores))
    return float(DEPTH.sf(6) + MASSES @ tails @ weights / weights.sum())


def fault_of_sample(result: Any) -> str | None:
    if not hasattr(result, "undecided"):
        return "Give the whole result of uq.monotone_monte_carlo."
    if result.calls > 150:
        return f"This took {result.calls} runs, and you have 150. Set budget=."
    if result.n < 5000:
        return "Leave n out, and let otuq choose it."
    # Far wider than the interval, so that a right answer all but never fails by chance.
    low, high = stats.binom(result.n, dependent_probability()).interval(1 - 1e-5)
    if result.events > high or result.events + result.undecided < low:
        return "These counts do not fit the true probability. Use the dependent inputs, and above=0.5."
    return None


def burst_cdf(pressure: float) -> float:
    return float(DEPTH.sf(6) + MASSES @ stats.norm.cdf(pressure / burst(DEPTHS, 1), 480, 30))


def settled(point: Array, failed: Array, safe: Array, *, need: Any = np.all) -> int:
    if need(point <= failed, axis=1).any():
        return 1
    return -1 if need(point >= safe, axis=1).any() else 0


def area(corners: Array) -> float:
    """Add up the cells, of the grid that the corners' coordinates make, that lie under some corner."""
    xs, ys = (np.unique([0, *column]) for column in corners.T)
    covered = ((xs[1:, None, None] <= corners[:, 0]) & (ys[1:, None] <= corners[:, 1])).any(axis=2)
    return float(np.diff(xs) @ covered @ np.diff(ys))


def area_if_none_is_hidden(corners: Array) -> float:
    x, y = corners[np.argsort(corners[:, 0])].T
    return float(np.diff(x, prepend=0) @ y)


def likeliest(failed: Array) -> float:
    """The root of the likelihood's slope, for the ten runs of exercise 8."""
    lower = np.array([0.2, 0.2, 0.2, 0.45, 0.45, 0.45, 0.45, 0.7, 0.7, 0.7])
    upper = np.array([12, 9.5, 8, 8, 6.9, 6.1, 5.5, 5.5, 5, 4.6])
    return 1e-3 * float(optimize.brentq(lambda p: np.sum(1 / (p - np.where(failed, lower, upper))), 0.71, 4.59))


FAILED, SAFE = np.array([[0.2, 0.5], [0.5, 0.1]]), np.array([[0.3, 0.7], [0.7, 0.3]])
POINTS = np.array([[0.1, 0.4], [0.4, 0.05], [0.4, 0.8], [0.9, 0.35], [0.4, 0.4], [0.1, 0.9], [0.25, 0.3]])
STAIRS = np.array([[0.5, 0.3], [0.2, 0.6], [0.8, 0.1]])
DIAGONAL = optimize.brentq(lambda v: PRESSURE.isf(v) - burst(DEPTH.isf(v)), 1e-3, 0.5)
MLE = likeliest(np.isin(np.arange(10), [2, 6]))
QUADRATURE = "a quadrature with SciPy, which your bounds must enclose"
IN_DOUBT = "The limit lies between the sure bounds, and the estimate has no guarantee."

EXERCISES = {
    1: Exercise(
        "the signs of the formula's derivatives",
        directions=Numbers(
            {"pressure": 1, "depth": 1, "strength": -1},
            "Does a rise of that input turn the output from 0 to 1, or from 1 to 0?",
            {
                "Those are the directions of a safety margin. This output is 1 for failure.": (
                    {"pressure": -1, "depth": -1, "strength": 1}
                )
            },
        ),
    ),
    2: Exercise(
        "the definition, on a small table",
        settled=Function(
            settled,
            [(point, FAILED, SAFE) for point in POINTS],
            "It fails if it is ≤ some failing run in both coordinates, and is safe if ≥ some safe run in both.",
            {
                "The signs are swapped: +1 is for a sure failure.": lambda *trial: -settled(*trial),
                "One coordinate is not enough: the point must be worse, or better, in all.": (
                    lambda *trial: settled(*trial, need=np.any)
                ),
            },
        ),
    ),
    3: Exercise(
        "SciPy's Gumbel and Weibull laws",
        lower=Number(
            PRESSURE.sf(8.3) * DEPTH.sf(4.8),
            "Multiply the probabilities that each input is worse than in the failing run.",
            {
                "Worse means higher: use 1 - F.": PRESSURE.cdf(8.3) * DEPTH.cdf(4.8),
                "Both inputs must be worse at once: multiply.": PRESSURE.sf(8.3) + DEPTH.sf(4.8),
            },
        ),
        upper=Number(
            1 - PRESSURE.cdf(8.2) * DEPTH.cdf(4.5),
            "Failure is possible everywhere but in the box that the safe run settles.",
            {
                "That is the probability known to be safe. Take its complement.": PRESSURE.cdf(8.2) * DEPTH.cdf(4.5),
                "One worse input is enough to leave the safe box.": PRESSURE.sf(8.2) * DEPTH.sf(4.5),
                "Nearly: that sum counts twice the cases where both are worse.": PRESSURE.sf(8.2) + DEPTH.sf(4.5),
            },
        ),
    ),
    4: Exercise(
        "a sum over the cells of a grid",
        union_area=Function(
            area,
            [(STAIRS,), (np.vstack([STAIRS, [0.4, 0.2]]),), (STAIRS[:1],)],
            "Sort the corners by their first coordinate, and add one strip for each.",
            {
                "The rectangles overlap, and you count the overlap more than once.": lambda c: c.prod(axis=1).sum(),
                "That is the largest rectangle alone. The others add to it.": lambda c: c.prod(axis=1).max(),
                "A corner that lies inside another's rectangle must not lower the staircase.": area_if_none_is_hidden,
            },
        ),
    ),
    5: Exercise(
        "the root of the limit state, found with SciPy",
        # Twelve halvings leave v within 2 %, and its square within 4 %.
        lower=Number(
            DIAGONAL**2,
            "Halve [0, 1] twelve times. The last failing v settles a square of side v.",
            {"That is v itself. The bound is the area that it settles.": DIAGONAL},
            rtol=0.04,
        ),
        upper=Number(
            1 - (1 - DIAGONAL) ** 2,
            "The last safe v settles a square of side 1 - v.",
            {
                "That is v itself. The bound is the area outside the safe square.": DIAGONAL,
                "That is the safe area. Take its complement.": (1 - DIAGONAL) ** 2,
            },
            rtol=0.04,
        ),
    ),
    6: Exercise(
        QUADRATURE,
        bounds=Enclosure(failure_probability(0), 60, 2.6, "Use two_inputs, above=0.5, and +1 for both directions."),
    ),
    7: Exercise(
        "the binomial law",
        plain_limit=Number(
            1 - 0.05 ** (1 / 60),
            "Find the p for which 60 safe runs in a row have probability 0.05.",
            {
                "That is the rule of three, 3/n. Solve the equation exactly.": 3 / 60,
                "That is the end of a two-sided interval. Only an upper limit is needed.": 1 - 0.025 ** (1 / 60),
                "Seeing no failure does not show that there is none.": 0,
            },
        ),
    ),
    8: Exercise(
        "the root of the likelihood's slope, found with SciPy",
        p_likeliest=Number(
            MLE,
            "A failing run has the likelihood (p - lower) / (upper - lower), and a safe one the rest.",
            {
                "That is the share of failures in the undecided set, which is not p.": 0.2,
                "That is the middle of the last bounds. Use the outcomes.": (0.7e-3 + 4.6e-3) / 2,
                "That is in thousandths. Give the probability itself.": 1e3 * MLE,
            },
            rtol=0.01,
        ),
    ),
    9: Exercise(
        QUADRATURE,
        bounds=Enclosure(failure_probability(30), 150, 9, "Use all three inputs, and their three directions."),
        verdict=Choice(
            "undecided",
            {f"{IN_DOUBT} Only the upper bound can prove it met.": "met", f"{IN_DOUBT} It may be met.": "violated"},
        ),
    ),
    10: Exercise(
        QUADRATURE,
        quantile=Enclosure(
            optimize.brentq(lambda pressure: burst_cdf(pressure) - 0.01, 5, 12),
            40,
            1.15,
            "Use level=0.01, on the burst pressure in MPa.",
        ),
        rating=Choice(
            "lower",
            {
                "The true quantile may be below that, and then over 1 % of the pipes would burst.": "upper",
                "The estimate has no guarantee, and may be above the true quantile.": "estimate",
            },
        ),
    ),
    11: Exercise(
        "a comparison of every pair of runs",
        clash=Names(
            {"C", "E"},
            "Look for a safe run that is worse than a failing one in all three inputs.",
            {
                "E has the lower pressure, so H does not settle it.": {"E", "H"},
                "E has the shallower defect, so A does not settle it.": {"A", "E"},
                "Either of two runs could be the faulty one: name both.": {"E"},
            },
        ),
    ),
    12: Exercise(
        "the binomial law, and a quadrature with SciPy",
        upper_end=Number(
            stats.binomtest(25, 10_000).proportion_ci().high,
            "Each open draw may be a failure.",
            {"That takes the 7 open draws as safe.": stats.binomtest(18, 10_000).proportion_ci().high},
        ),
        sample=Rule(fault_of_sample),
    ),
}
