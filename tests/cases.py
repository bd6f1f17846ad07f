"""Problems that several test files share, and the test of an interval's coverage."""

import math
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import openturns as ot
from scipy import stats

import otuq as uq

ROOT = Path(__file__).parent.parent

# Set by `--thorough`.
IS_THOROUGH = False

FLOOD = "Zv + (Q / (B * Ks * sqrt((Zm - Zv) / L)))^0.6 - Hd - Cb"
FLOOD_MEAN, FLOOD_SD, FLOOD_Q95, FLOOD_OVERFLOW = -3.94449, 1.08373, -2.0785, 5.514e-4
FLOOD_PEARSON = {
    "Q": 0.585, "Ks": -0.354, "Zv": 0.435, "Zm": -0.059, "Hd": -0.533, "Cb": -0.188, "L": 0.001, "B": -0.010,
}  # fmt: skip


def flood_inputs(**changes):
    laws = {
        "Q": uq.laws.gumbel(mode=1013, scale=558, low=500, high=3000),
        "Ks": uq.laws.normal(mean=30, sd=8, low=15),
        "Zv": uq.laws.triangular(low=49, mode=50, high=51),
        "Zm": uq.laws.triangular(low=54, mode=55, high=56),
        "Hd": uq.laws.uniform(low=0, high=2),
        "Cb": uq.laws.triangular(low=55, mode=55.5, high=56),
        "L": uq.laws.triangular(low=4990, mode=5000, high=5010),
        "B": uq.laws.triangular(low=295, mode=300, high=305),
    }
    return uq.Inputs(laws | changes)


def normals(*names, **dependence):
    return uq.Inputs({name: uq.laws.normal(mean=0, sd=1) for name in names}, **dependence)


def uniforms(*names, **dependence):
    return uq.Inputs({name: uq.laws.uniform(low=0, high=1) for name in names}, **dependence)


@contextmanager
def ignoring_warnings():
    with warnings.catch_warnings(action="ignore", category=uq.UQWarning):
        yield


def seeds(count):
    """The seeds of a test that repeats itself: all with `--thorough`, and else the first quarter."""
    return range(count if IS_THOROUGH else math.ceil(count / 4))


def without_new_calls(plain):
    if isinstance(plain, dict):
        return {key: without_new_calls(value) for key, value in plain.items() if key != "new_calls"}
    return [*map(without_new_calls, plain)] if isinstance(plain, list) else plain


def assert_covers(hits, level, exactly=False):
    """Fail if so few hits (with `exactly`, or so many) would happen under 1 time in 10,000 at the stated level."""
    test = stats.binomtest(int(sum(hits)), len(hits), level, alternative="two-sided" if exactly else "less")
    assert test.pvalue > 1e-4, f"{sum(hits)} of {len(hits)} held, at a stated {level:.4f}"


SOFT_MINIMUM, SOFT_MINIMUM_P = "1 / (exp(-2 * x1) + exp(-2 * x2))", 0.03824974780900758
# P(x1 - α x2² ≥ 2) by α, from Lebrun's course.
PARABOLA_P = {0.1: 0.018623081242685, 0.02: 0.021731943837673}
tail = stats.norm.sf


def soft_minimum(x1, x2):
    return 1 / (np.exp(-2 * x1) + np.exp(-2 * x2))


def numbered_normals(count, **dependence):
    return normals(*(f"x{index}" for index in range(1, count + 1)), **dependence)


def on_arrays(function, **options):
    """A black box that takes all the runs of a batch as one array."""
    return uq.Model(lambda x: function(x), vectorized=True, **options)


def misleading_slope(x):
    """RP110 of otbenchmark: the output falls fastest along x2, and failure is along x1."""
    first = np.where(x[:, 0] <= 3.5, 0.85 - x[:, 0] / 10, 4 - x[:, 0])
    return np.minimum(first, np.where(x[:, 1] <= 2, 2.3 - x[:, 1], 0.5 - x[:, 1] / 10))


MISLEADING_SLOPE_P = 1 - (1 - tail(4)) * (1 - tail(5))


# The load doubles when a frequency ratio is near 1, which the output gives no sign of elsewhere.
LOCK_IN = "R - S * where(abs(r - 1) < 0.05, 2, 1)"
LOCK_IN_INPUTS = uq.Inputs(
    {name: uq.laws.normal(mean=mean, sd=sd) for name, mean, sd in [("R", 320, 25), ("S", 200, 20), ("r", 0.7, 0.08)]}
)
_LOCKED = tail(0.25 / 0.08) - tail(0.35 / 0.08)
LOCK_IN_P = _LOCKED * tail(-80 / np.hypot(25, 40)) + (1 - _LOCKED) * tail(120 / np.hypot(25, 20))


def student_inputs(count, dof=4):
    """Inputs that are themselves a spherical Student vector."""
    laws = {f"x{index}": uq.laws.student(dof=dof, mean=0, scale=1) for index in range(1, count + 1)}
    return uq.Inputs(laws, copula=ot.StudentCopula(dof, ot.CorrelationMatrix(count)))
