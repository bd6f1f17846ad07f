"""Lab 4, screening, Sobol and chaos: the expected answers."""

import math
from typing import Any

import numpy as np
from scipy import stats

from .answers import Choice, Exercise, Function, Names, Number, Numbers
from .reading import Array, by_name, numbers

# From a large sample of the flood model. The tests compute them again with SciPy alone.
FIRST = {"Q": 0.345, "Ks": 0.134, "Zv": 0.190, "Zm": 0.003, "Hd": 0.284, "Cb": 0.035, "L": 0.0, "B": 0.0}
TOTAL = FIRST | {"Q": 0.354, "Ks": 0.142, "Zm": 0.004}
SD = 1.08373
FLOOD = "indices from a large sample, drawn with SciPy"

# Steps of both signs, and not in the order of the inputs.
PATH = np.array([[0.1, 0.8, 0.3], [0.1, 0.8, 0.7], [0.6, 0.8, 0.7], [0.6, 0.2, 0.7]])
OUTPUTS = np.array([1.0, 3.0, 2.0, 0.2])


class TotalIndices(Numbers):
    """A chaos on few runs can err by the gap between the two kinds of index, but its totals never add up to under 1."""

    def fault(self, value: Any) -> str | None:
        hint = super().fault(value)
        if hint is None and numbers(by_name(value, list(self.expected))).sum() < 0.998:
            return "Total indices add up to 1 or more. Are these the first-order ones?"
        return hint


def effects(x: Array, y: Array) -> Array:
    return np.linalg.solve(np.diff(x, axis=0), np.diff(y))


# For X = 2U, integration by parts gives E[Y He_k(U)] = 2 ∫ He_(k-1) φ over [-1, 1].
C1 = 2 * (2 * stats.norm.cdf(1) - 1)
C3 = -4 * stats.norm.pdf(1) / math.sqrt(6)
UNSQUARED = "An index is a share of the variance, so the coefficients are squared."

EXERCISES = {
    1: Exercise(
        "the closed forms in Baccou's course",
        rho_rising=Number(
            1.0, "Compute the covariance and both sd.", {"That is the slope. A correlation has no unit.": 3}, atol=0.01
        ),
        rho_falling=Number(
            -1.0,
            "The sd of aX + b is |a| times that of X.",
            {"An sd is never negative, so the sign of a remains.": 1, "That is the slope.": -0.5},
            atol=0.01,
        ),
        rho_square=Number(
            0.0,
            "The covariance is E[X³]. What does symmetry say of it?",
            {"Y is a function of X, but the correlation only sees a straight trend.": 1},
            atol=0.05,
        ),
    ),
    2: Exercise(
        "a linear solve with NumPy, and a count",
        elementary_effects=Function(
            effects,
            [(PATH, OUTPUTS), (PATH[::-1], OUTPUTS**2)],
            "For each step, find the input that moved, and divide the change of y by its signed change.",
            {
                "These are in the order of the steps. Put each at the place of the input that moved.": (
                    lambda x, y: np.diff(y) / np.diff(x, axis=0).sum(axis=1)
                ),
                "A step can go down: divide by the signed step.": (
                    lambda x, y: np.linalg.solve(np.abs(np.diff(x, axis=0)), np.diff(y))
                ),
                "Keep the signs. Only μ* drops them.": lambda x, y: np.abs(effects(x, y)),
            },
        ),
        cost=Number(
            30 * 9,
            "Count the points of one trajectory.",
            {"A trajectory has its starting point too.": 240, "Each point serves two steps.": 480},
        ),
    ),
    3: Exercise(
        "the inputs whose total Sobol index is under 1 %",
        negligible=Names(
            {name for name, index in TOTAL.items() if index < 0.01},
            'List the inputs whose entry in groups is "negligible".',
            {
                "Those are the inputs that matter. List the others.": {"Q", "Ks", "Zv", "Hd", "Cb"},
                "One more input has under 1 % of the mean square effects.": {"L", "B"},
                "Cb is small, but above the threshold of 1 %.": {"Zm", "L", "B", "Cb"},
                "A small σ means a linear effect, not a small one. Look at μ*.": {"Hd", "Cb", "L", "B"},
            },
        ),
    ),
    4: Exercise(
        "the closed form",
        first=Numbers(
            {"X1": 1 / 14, "X2": 4 / 14, "X3": 0},
            "Average Y over the other two inputs, and take the variance of what is left.",
            {
                "Those are the total indices.": {"X1": 10 / 14, "X3": 9 / 14},
                "Those are variances. Divide them by that of Y.": {"X1": 1, "X2": 4},
                UNSQUARED: {"X1": 1 / 6, "X2": 2 / 6},
            },
            atol=0.004,
        ),
        total=Numbers(
            {"X1": 10 / 14, "X2": 4 / 14, "X3": 9 / 14},
            "Add the shares of all the terms in which the input appears.",
            {
                "Those are the first-order indices. Add the interaction.": {"X1": 1 / 14, "X3": 0},
                "An interaction counts in full for each of its inputs.": {"X1": 5.5 / 14, "X3": 4.5 / 14},
            },
            atol=0.004,
        ),
    ),
    5: Exercise(
        FLOOD,
        # 100,000 pairs give a standard error of 0.002.
        total_q=Number(
            TOTAL["Q"],
            "The second table is the first with only its column 0 drawn again.",
            {
                "The difference of two outputs has twice the variance: halve it.": 2 * TOTAL["Q"],
                "Divide by the variance of the output.": TOTAL["Q"] * SD**2,
                "Divide by the variance, not by the sd.": TOTAL["Q"] * SD,
                "You kept Q and drew the others again. Do the opposite.": 1 - FIRST["Q"],
            },
            atol=0.012,
        ),
    ),
    6: Exercise(
        FLOOD,
        first=Numbers(
            FIRST,
            "Take the field first of uq.sobol, with n=32_768.",
            {
                "Those are the total indices, which add up to more than 1.": TOTAL,
                "Those look like correlations. An index is never negative.": {"Q": 0.585, "Hd": -0.533},
            },
            # Under the gap to the total indices, and far above the largest error in 300 seeds, which is 0.001.
            atol=0.006,
        ),
        nearly_additive=Choice("yes", {"Add up the first-order indices: what is left for interactions?": "no"}),
    ),
    7: Exercise(
        "closed forms, by integration by parts",
        coefficients=Numbers(
            {"c0": 2, "c1": C1, "c2": 0, "c3": C3},
            "Each is the mean of Y ψ(U), where U is standard normal and X = 2U.",
            {
                "Divide each polynomial by the root of k!, so that its variance is 1.": {"c3": C3 * math.sqrt(6)},
                "Divide by the root of k!, not by k!.": {"c3": C3 / math.sqrt(6)},
                "Those are for an sd of 1. The input is X = 2U.": {"c1": 0.9545, "c3": -0.0882},
            },
            # The kinks slow Gauss-Hermite quadrature down: from 30 nodes on, it is within this.
            atol=0.025,
        ),
    ),
    8: Exercise(
        "sums of squares",
        variance=Number(
            25.0,
            "Add the squared coefficients.",
            {"The constant term is the mean. Leave it out.": 125, "That is the sd.": 5},
        ),
        first_a=Number(
            20 / 25,
            "Take the terms that hold A and no other input.",
            {"A term of degree 2 in A alone is first-order too.": 16 / 25, "That is the total index.": 21 / 25},
        ),
        total_b=Number(5 / 25, "Take all the terms that hold B.", {"That is the first-order index.": 4 / 25}),
        terms=Number(
            math.comb(12, 4),
            "It is a binomial coefficient.",
            {"That allows degree 4 in every input at once.": 5**8, "Count the constant too.": 494},
        ),
    ),
    9: Exercise(
        FLOOD,
        total=TotalIndices(
            TOTAL,
            "Fit the chaos on 100 runs, and take total from its sobol().",
            {"Those are the roots of the indices.": {name: index**0.5 for name, index in TOTAL.items()}},
            atol=0.015,
        ),
        sd=Number(SD, "Take the field sd of the fit.", {"That is the variance. Take its root.": SD**2}, rtol=0.025),
    ),
    10: Exercise(
        FLOOD,
        survey=Choice(
            "Zv",
            {
                "Ks has the strongest curvature, but the variance removed is given by the first-order index.": "Ks",
                "The bank's level has a small index.": "Cb",
                "That input was screened out.": "Zm",
                "No survey will tell next year's flood.": "Q",
                "The height of the dyke is not among the four surveys.": "Hd",
            },
        ),
        sd_after=Number(
            SD * math.sqrt(1 - FIRST["Zv"]),
            "Knowing an input takes its first-order share off the variance, on average.",
            {
                "The share comes off the variance, not off the sd.": SD * (1 - FIRST["Zv"]),
                "That is the sd of the part removed.": SD * math.sqrt(FIRST["Zv"]),
                "That is the sd before the survey.": SD,
            },
            rtol=0.015,
        ),
        q2_is_enough=Choice(
            "no", {"Q² is an average under the inputs' laws. How many of the 100 runs overflowed?": "yes"}
        ),
    ),
}
