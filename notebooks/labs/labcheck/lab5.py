"""Lab 5, kriging and monotonicity: the expected answers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import spatial, special, stats

from .answers import Choice, Exercise, Function, Number, Rule
from .reading import Array, by_name, numbers, word

LOWS, HIGHS = [4, 20, 30, 0, 0], [12, 60, 70, 180, 3]
# The signs of the formula's derivatives. That along the azimuth is the sign of sin(azimuth - 60°).
VERDICTS = {
    "depth": "falling",
    "water": "rising",
    "ageing": "falling",
    "azimuth": "not monotone",
    "height": "without effect",
}


def margin(depth: Any, water: Any, ageing: Any, azimuth: Any) -> Any:
    stress = (200 - 1.2 * water) * (1 + 0.2 * np.cos(np.radians(azimuth - 60)))
    return (36.5 + 22.8 * np.exp(0.036 * (water - ageing))) / (1.12 * stress * np.sqrt(np.pi * depth / 1000))


def failure_probability() -> float:
    """The critical depth has a closed form, and the midpoint rule covers the three other inputs."""
    levels = (np.arange(50) + 0.5) / 50
    water, ageing, azimuth = np.meshgrid(20 + 40 * levels, 30 + 40 * levels, 180 * levels, sparse=True)
    return float(stats.uniform.sf(margin(1, water, ageing, azimuth) ** 2, 4, 8).mean())


def matern(distance: float, length: float, nu: float = 2.5) -> float:
    """The general form, with a Bessel function."""
    s = math.sqrt(2 * nu) * max(distance, 1e-12) / length
    return float(2 ** (1 - nu) / math.gamma(nu) * s**nu * special.kv(nu, s))


def krige(new: float, x: Array, y: Array, kernel: Callable[[Array], Array]) -> tuple[float, float]:
    """Condition through the precision matrix of all the points, which is not the route that the lab takes."""
    points = np.append(x, new)
    precision = np.linalg.inv(kernel(np.abs(points[:, None] - points)))[-1]
    return float(-precision[:-1] @ y / precision[-1]), float(precision[-1] ** -0.5)


def cauchy(distance: Array) -> Array:
    return 1 / (1 + (distance / 0.4) ** 2)


def judge_fit(fit: Any) -> str | None:
    if not hasattr(fit, "predict"):
        return "Give the whole result of uq.kriging, since the check makes predictions with it."
    if fit.calls > 60:
        return f"This rests on {fit.calls} runs, and you have 60."
    x = stats.qmc.scale(stats.qmc.Sobol(5, rng=0).random_base2(9), LOWS, HIGHS)
    truth, predicted = margin(*x.T[:4]), numbers(fit(x))
    # The fit on 60 runs of a Latin hypercube is above 0.99 for nearly every seed.
    if np.mean((predicted - truth) ** 2) < 0.03 * truth.var():
        return None
    if np.mean((predicted - np.log(truth)) ** 2) < 0.03 * np.log(truth).var():
        return "This predicts the logarithm. Fit the margin itself."
    return "This predicts new points poorly. Fit it on all 60 of the given runs."


def judge_verdicts(value: Any) -> str | None:
    entries = by_name(getattr(value, "verdicts", value), list(VERDICTS))
    found = dict(zip(VERDICTS, map(word, entries), strict=True))
    if wrong := [name for name in VERDICTS if found[name] not in (VERDICTS[name], "undecided")]:
        return f"Look again at {', '.join(wrong)}. Take the field verdicts, for the logarithm of the margin."
    # An unlucky design leaves one input undecided, through no fault of the student's.
    if list(found.values()).count("undecided") > 1:
        return "Several inputs are still undecided. Did you take the logarithm of the outputs?"
    return None


X, Y = np.array([0.0, 0.3, 0.5, 1.0]), np.array([1.0, -0.5, 0.4, 2.0])
OBSERVED, PREDICTED = np.array([1.0, 2.0, 4.0, 7.0]), np.array([1.5, 2.5, 5.5, 6.8])
SLOPES = np.array([[1, 2, 0.5], [1, -0.2, 3], [0.3, 0.1, 2], [-1, -2, 4], [2, -0.1, 1]])
DESIGN = np.array([[0.1, 0.2], [0.8, 0.6]])
CANDIDATES = np.array([[0, 0], [1, 0.1], [0.2, 1], [0.5, 0.5], [0.9, 0.9]])
ALPHA = math.acos(-1 / (0.6 * math.pi)) / math.pi
TWO_ENDS = "The margin is not monotone in the azimuth, so its worst value need not be at an end of the range."

EXERCISES = {
    1: Exercise(
        "the general Matérn kernel, with SciPy's Bessel function",
        matern=Function(
            matern,
            [(0.3, 1.0), (0.5, 0.2), (0.0, 0.7), (2.0, 3.0)],
            "Compute s first, then (1 + s + s²/3) exp(-s).",
            {
                "The distance must be divided by the length scale.": lambda distance, length: matern(distance, 1),
                "s has a factor √5.": lambda distance, length: matern(distance, length * 5**0.5),
                "That is the Matérn 3/2 kernel.": lambda distance, length: matern(distance, length, 1.5),
            },
        ),
    ),
    2: Exercise(
        "the conditional normal law, from the precision matrix",
        krige=Function(
            krige,
            [(0.7, X, Y, cauchy), (0.1, X, Y, cauchy), (1.6, X, -Y, cauchy)],
            "Solve K w = k. The mean is w·y and the variance 1 - w·k. Return the mean first.",
            {
                "The mean is right, but the second value is the variance. Take its root.": (
                    lambda *trial: np.power(krige(*trial), [1, 2])
                ),
                "The mean is right. Return the sd with it, as a pair.": lambda *trial: krige(*trial)[0],
            },
        ),
    ),
    3: Exercise(
        "the definition, computed with NumPy",
        q2=Function(
            lambda y, predicted: 1 - np.mean((y - predicted) ** 2) / np.var(y),
            [(OBSERVED, PREDICTED), (OBSERVED, PREDICTED[::-1])],
            "Divide the sum of the squared errors by the sum of the squared deviations of y from its mean.",
            {
                "That is the share that is missed. Subtract it from 1.": (
                    lambda y, predicted: np.mean((y - predicted) ** 2) / np.var(y)
                ),
                "A squared correlation forgives a bias, and Q² must not.": (
                    lambda y, predicted: np.corrcoef(y, predicted)[0, 1] ** 2
                ),
                "The variance of the errors leaves out their mean. Use their mean square.": (
                    lambda y, predicted: 1 - np.var(y - predicted) / np.var(y)
                ),
            },
        ),
    ),
    4: Exercise("the formula of the margin, at 512 new points", fit=Rule(judge_fit)),
    5: Exercise(
        "the closed forms",
        least_slope=Number(
            1 - 0.6 * math.pi,
            "Differentiate, and take the cosine at -1.",
            {"The derivative of sin 2πt has a factor 2π.": 0.7, "That is the greatest slope.": 1 + 0.6 * math.pi},
        ),
        alpha=Number(
            ALPHA,
            "Solve f'(t) = 0. The slope is negative between the two roots.",
            {"That is the share where f falls.": 1 - ALPHA, "Count both ends of [0, 1].": ALPHA / 2},
            atol=0.005,
        ),
    ),
    6: Exercise(
        "a count on a small table",
        p_rising=Function(
            lambda slopes: np.mean(slopes.min(axis=1) > 0),
            [(SLOPES,), (SLOPES[:4] + 0.15,)],
            "Count the rows whose least slope is positive.",
            {
                "That is the mean of α. A path must rise at all of its points to count.": (
                    lambda slopes: np.mean(slopes > 0)
                ),
                "Wrong axis: each row is a path.": lambda slopes: np.mean(slopes.min(axis=0) > 0),
                "A positive mean slope does not make a path monotone.": lambda slopes: np.mean(slopes.mean(axis=1) > 0),
            },
        ),
    ),
    7: Exercise(
        "the signs of the formula's derivatives",
        verdicts=Rule(judge_verdicts),
        alpha_azimuth=Number(
            120 / 180,
            'Take the mean of the posterior sample alpha["azimuth"].',
            {"That is the share where the margin falls.": 60 / 180, "That is P(rising everywhere), and not α.": 0},
            atol=0.04,
        ),
    ),
    8: Exercise(
        "the binomial law",
        p_unseen=Number(
            0.995**200,
            "Each point misses the region with probability 0.995, independently.",
            {"That is the chance of seeing it.": 1 - 0.995**200, "200 × 0.005 is a mean count, not a probability.": 1},
        ),
        is_proof=Choice(
            "no", {"The verdict rests on a finite number of points, and on the kernel's smoothness.": "yes"}
        ),
    ),
    9: Exercise(
        "SciPy's directed Hausdorff distance",
        fill_distance=Function(
            lambda design, candidates: spatial.distance.directed_hausdorff(candidates, design)[0],
            [(DESIGN, CANDIDATES), (DESIGN[:1], CANDIDATES)],
            "For each candidate, find the distance to its nearest run. Return the largest of those.",
            {
                "Wrong axis: take the nearest run of each candidate, not the nearest candidate of each run.": (
                    lambda design, candidates: spatial.distance.directed_hausdorff(design, candidates)[0]
                ),
                "That is the squared distance.": (
                    lambda design, candidates: spatial.distance.directed_hausdorff(candidates, design)[0] ** 2
                ),
            },
        ),
    ),
    10: Exercise(
        "the formula at its minimum, which has a closed form",
        worst_margin=Number(
            margin(12, 20, 70, 60),
            "Put each monotone input at the end that lowers the margin, then scan the azimuth.",
            {
                TWO_ENDS: margin(12, 20, 70, 0),
                "Cold water is the dangerous end, since the margin rises with its temperature.": margin(12, 60, 70, 60),
                "That is at mid-range of the azimuth. Scan it.": margin(12, 20, 70, 90),
            },
        ),
    ),
    11: Exercise(
        "a quadrature with NumPy",
        # Five times the coefficient of variation that active kriging aims at.
        p_failure=Number(
            failure_probability(),
            "Call uq.active_kriging with below=1, and take its probability.",
            {
                "That is the probability of a safe margin. Failure is below=1.": 1 - failure_probability(),
                "The margin is never negative: failure is below 1, not below 0. Nor can 60 runs count it.": 0,
            },
            atol=0.25 * failure_probability(),
        ),
    ),
}
