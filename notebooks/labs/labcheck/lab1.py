"""Lab 1, choosing laws and Wilks: the expected answers."""

from typing import Any

import numpy as np
from scipy import stats

from .answers import Choice, Exercise, Function, Number, Numbers, Rule, Sample
from .reading import Array

RANGES = [(0.8, 1.9), (0.5, 2.0), (0.15, 6.5)]


def uniform_cdf(x: Any, a: float, b: float) -> Any:
    return stats.uniform.cdf(x, a, b - a)


def film_cdf(x: Array) -> Array:
    return np.interp(x, [0.15, 1, 6.5], [0, 0.5, 1])


def temperature_quantile(level: float, *, histogram: bool) -> float:
    """By 2^16 Sobol points, which are good to 0.5 K."""
    u = stats.qmc.Sobol(4, rng=0).random_base2(16).T
    friction, vapour, film = (
        np.interp(levels, [0, 0.5, 1], [low, 1 if histogram else (low + high) / 2, high])
        for levels, (low, high) in zip(u[:3], RANGES, strict=True)
    )
    heating = stats.norm.ppf(u[3], 1, 0.02) * friction**0.25 * (0.6 / vapour**0.5 + 0.4 / film**0.4)
    return float(np.quantile(560 + 480 * heating, level))


def confidence_with_three_tries() -> float:
    """1 minus the chance of 0 exceedances in 59 runs, or else 1 in 93, or else 2 in 124."""
    first, second, third = (stats.binom.pmf([0, 1, 2], size, 0.05) for size in (59, 34, 31))
    later = first[1] * second[0] + (first[1] * second[1] + first[2] * second[0]) * third[0]
    return float(1 - first[0] - later)


def judge_study(study: Any) -> str | None:
    if not (hasattr(study, "ranks") and hasattr(study, "runs")):
        return "Give the whole result of uq.wilks.study, since the check reads its runs."
    y = np.sort(study.runs.y)
    if np.isfinite(study.lower):
        return "Only a high temperature is a danger: ask for an upper bound alone."
    if study.runs.design != "random":
        return "Wilks' formula needs independent draws."
    if len(y) > 130:
        return f"This took {len(y)} runs, and you have 130. Lower the order."
    if len(y) in (59, 93):
        return "This bound is valid, but 130 runs allow a higher order, which is less pessimistic."
    if len(y) < 124 or study.upper != y[-3]:
        return "The coverage and the confidence should both be 0.95. uq.wilks.size gives the runs of each order."
    if not 560 < y[0] < y[-1] < 1800:
        return "These are not the temperatures of the case: use peak_temperature and inputs."
    return None


TWO_SIDED = "That is the size for an interval with two ends. One upper bound needs fewer runs."
ROUND_UP = "Round up: with fewer runs than the formula gives, the confidence falls just short."
HISTOGRAM, UNIFORM = (temperature_quantile(0.95, histogram=kind) for kind in (True, False))

EXERCISES = {
    1: Exercise(
        "SciPy's uniform law",
        uniform_cdf=Function(
            uniform_cdf,
            [(0.3, 0, 1), (-0.5, 0, 1), (1.5, 0, 1), (1.0, 0.15, 6.5), (0.1, 0.15, 6.5), (7.0, 0.15, 6.5)],
            "Integrate the constant density from a to x.",
            {
                "Right between a and b. But a CDF is 0 before a, and 1 after b.": lambda x, a, b: (x - a) / (b - a),
                "That is the density. The CDF is its integral.": lambda x, a, b: (a <= x <= b) / (b - a),
                "Right on [0, 1]. Now use a and b.": lambda x, a, b: np.clip(x, 0, 1),
                "SciPy's uniform law takes the start and the width, not the two ends.": stats.uniform.cdf,
            },
        ),
    ),
    2: Exercise(
        "the closed forms of the four CDFs",
        below_nominal=Numbers(
            {
                "uniform": 0.85 / 6.35,
                "triangular": 0.85 / 6.35,
                "loguniform": np.log(1 / 0.15) / np.log(6.5 / 0.15),
                "histogram": 0.5,
            },
            "Each is the area under the density from 0.15 to 1.",
            {
                "That is the probability above the nominal value.": {"uniform": 5.5 / 6.35},
                "The peak of a triangle is not its median. Compute the area to its left.": {"triangular": 0.5},
                "The range starts at 0.15, not at 0.": {"uniform": 1 / 6.5},
            },
        ),
    ),
    3: Exercise(
        "the histogram's CDF, by a Kolmogorov-Smirnov test",
        draws=Sample(
            film_cdf,
            5000,
            "The inverse CDF is made of two straight lines, through (0, 0.15), (0.5, 1) and (1, 6.5).",
            {
                "These are uniform on the whole range. Half should be below 1.": stats.uniform(0.15, 6.35).cdf,
                "These are the levels u. Now send them through the inverse CDF.": stats.uniform.cdf,
                "These follow the triangular law. Half should be below 1.": stats.triang(0.85 / 6.35, 0.15, 6.35).cdf,
            },
        ),
    ),
    4: Exercise(
        "the closed form in Baccou's course",
        reciprocal_cdf=Function(
            lambda y, a, b: 1 - uniform_cdf(1 / y, a, b),
            [(0.2, 1, 10), (0.5, 1, 10), (0.05, 1, 10), (2.0, 1, 10), (1.0, 0.5, 2)],
            "1/X ≤ y is the same event as X ≥ 1/y. Mind the values outside [1/b, 1/a].",
            {
                "1/X is not uniform: equal steps of X are not equal steps of 1/X.": (
                    lambda y, a, b: uniform_cdf(y, 1 / b, 1 / a)
                ),
                "Taking reciprocals reverses the inequality.": lambda y, a, b: uniform_cdf(1 / y, a, b),
                "Right on [1/b, 1/a]. Outside it, a CDF is 0 or 1.": lambda y, a, b: (b - 1 / y) / (b - a),
            },
        ),
    ),
    5: Exercise(
        "SciPy's triangular law, and the closed form for 2X",
        sum_cdf=Function(
            stats.triang(0.5, 0, 2).cdf,
            [(0.4,), (1.0,), (1.3,), (1.8,), (-0.5,), (2.5,)],
            "It is the area of the unit square below the line x + y = t. Treat t < 1 and t > 1 apart.",
            {
                "The sum is not uniform: there are more ways to make 1 than 0.1.": stats.uniform(0, 2).cdf,
                "That is the density. The CDF is its integral.": stats.triang(0.5, 0, 2).pdf,
            },
        ),
        p_tied=Number(
            0.1,
            "If Y = X, the sum is 2X.",
            {"That is the value for independent terms.": 0.02, "That is the probability of staying below 1.8.": 0.9},
        ),
    ),
    6: Exercise(
        "SciPy's beta law, which F(Y) follows for each order statistic",
        confidence=Function(
            lambda n, k, alpha: stats.beta.sf(alpha, k, n - k + 1),
            [(59, 59, 0.95), (20, 17, 0.8), (100, 97, 0.95), (10, 1, 0.1)],
            "The run of rank k is above the quantile when at most k - 1 runs are below it.",
            {
                "That is the probability of falling below the quantile. Take its complement.": (
                    lambda n, k, alpha: stats.binom.sf(k - 1, n, alpha)
                ),
                "Off by one: if k runs are below the quantile, so is the run of rank k.": (
                    lambda n, k, alpha: stats.binom.cdf(k, n, alpha)
                ),
                "That is right for the largest run only. Use k.": lambda n, k, alpha: 1 - alpha**n,
            },
        ),
    ),
    7: Exercise(
        "the table in Baccou's course, and the binomial law",
        n_95=Number(59, "Solve 1 - 0.95^n ≥ 0.95.", {TWO_SIDED: 93, ROUND_UP: 58, "Runs are whole: round up.": 58.4}),
        n_99=Number(
            299,
            "Solve 1 - 0.99^n ≥ 0.95.",
            {"You swapped the coverage and the confidence.": 90, TWO_SIDED: 473, ROUND_UP: 298},
        ),
        n_second=Number(
            93,
            "The second largest run has rank n - 1. Raise n until its confidence reaches 0.95.",
            {
                "That is the size for the largest run.": 59,
                "A second order does not double the runs. Use the binomial law.": 118,
                "That is the size for the third largest run.": 124,
                TWO_SIDED: 153,
            },
        ),
    ),
    8: Exercise(
        "SciPy's binomial law",
        rank=Number(
            99,
            "Compute the confidence of each rank from 95 to 100.",
            {
                "That rank estimates the quantile, and falls below it more often than not.": 95,
                "That rank falls short of 96 %. Did you count from 0? Ranks start at 1.": 98,
                "The largest run will do, but a lower one is enough.": 100,
            },
        ),
        confidence_of_95=Number(
            stats.binom.cdf(94, 100, 0.95),
            "At most 94 of the 100 runs must be below the quantile.",
            {
                "That is the probability that this run is below the quantile.": stats.binom.sf(94, 100, 0.95),
                "Off by one: that is the confidence of rank 96.": stats.binom.cdf(95, 100, 0.95),
            },
        ),
    ),
    9: Exercise("the binomial law, and the sorted runs of your own study", study=Rule(judge_study)),
    # With 100,000 runs, each quantile has a standard error under 0.8 K.
    10: Exercise(
        "a quasi-Monte Carlo integration with SciPy",
        q_histogram=Number(
            HISTOGRAM,
            "Propagate inputs with 100,000 runs, and take quantile(0.95), in kelvins.",
            {
                "That is the quantile under the uniform laws.": UNIFORM,
                "That is the 5 % quantile.": temperature_quantile(0.05, histogram=True),
            },
            atol=5,
        ),
        q_uniform=Number(
            UNIFORM,
            "Make all three multipliers uniform on their ranges, and keep the law of the power.",
            {"That is the quantile under the histograms.": HISTOGRAM},
            atol=5,
        ),
    ),
    11: Exercise(
        "an exact sum of binomial probabilities",
        # 100,000 campaigns give a standard error of 0.0009.
        real_confidence=Number(
            confidence_with_three_tries(),
            "A campaign is wrongly accepted if any of its three tests passes. Later tests reuse the earlier runs.",
            {
                "Each test alone has that confidence. The colleague gets three chances.": 0.95,
                "The three tests share their runs, so they are not independent.": 0.95**3,
                "That is the chance of a wrong acceptance.": 1 - confidence_with_three_tries(),
            },
            atol=0.006,
        ),
        hypercube_is_valid=Choice(
            "no", {"Which step of exercise 6 gave a binomial law? Stratified runs are not independent.": "yes"}
        ),
    ),
}
