"""Test functions of sensitivity analysis, on arrays of runs, with their Sobol indices where a closed form exists."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from flood import FLOOD_LAWS

import otuq as uq


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    function: Callable
    inputs: uq.Inputs
    runs: int
    indices: tuple | None = None

    @property
    def model(self) -> uq.Model:
        return uq.Model(lambda x: self.function(x), vectorized=True)


def uniform(*ranges):
    return {f"x{i}": uq.laws.uniform(low=low, high=high) for i, (low, high) in enumerate(ranges, 1)}


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def ishigami_indices():
    one, two, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    return tuple(np.array([[one, two, 0], [one + joint, two, joint]]) / (one + two + joint))


def borehole(x):
    rw, r, tu, hu, tl, hl, length, kw = x.T
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def flood(x):
    q, ks, zv, zm, hd, cb, length, width = x.T
    return zv + (q / (width * ks * np.sqrt((zm - zv) / length))) ** 0.6 - hd - cb


G_WEIGHTS = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])


def g_function(x):
    return ((np.abs(4 * x - 2) + G_WEIGHTS) / (1 + G_WEIGHTS)).prod(axis=1)


def g_indices():
    parts = 1 / (3 * (1 + G_WEIGHTS) ** 2)
    whole = (1 + parts).prod()
    return parts / (whole - 1), parts * whole / (1 + parts) / (whole - 1)


def wing_weight(x):
    sw, wfw, a, sweep, q, taper, tc, nz, wdg, wp = x.T
    cos = np.cos(np.radians(sweep))
    shape = (a / cos**2) ** 0.6 * q**0.006 * taper**0.04 * (100 * tc / cos) ** -0.3
    return 0.036 * sw**0.758 * wfw**0.0035 * shape * (nz * wdg) ** 0.49 + sw * wp


def beam(x):
    load, length, modulus, width, height = x.T
    return 5 * load * length**4 / (32 * modulus * width * height**3)


def saturating(x):
    """No polynomial of a normal input stays bounded, as this does."""
    return np.tanh(x[:, 0]) + np.sin(x[:, 1]) * (1 + x[:, 2] / 3)


def many_inputs(x):
    """Every input has some effect, and a few have most."""
    weights = 1 / np.arange(1, x.shape[1] + 1)
    return np.exp((x - 0.5) @ weights) + np.sin(3 * x[:, 3] * x[:, 4]) / 2


def morris_function(x):
    """Morris's function (1991), with its small coefficients fixed at ±1. Inputs 8 to 10 are linear, 11 to 20 slight."""
    w = 2 * x - 1
    w[:, [2, 4, 6]] = 2.2 * x[:, [2, 4, 6]] / (x[:, [2, 4, 6]] + 0.1) - 1
    signs = (-1.0) ** np.arange(1, 21)
    pairs = np.triu(np.outer(signs, signs), 1)
    pairs[:6, :6] = np.triu(np.full((6, 6), -15), 1)
    triples = sum(w[:, i] * w[:, j] * w[:, k] for k in range(5) for j in range(k) for i in range(j))
    linear = w @ np.where(np.arange(20) < 10, 20, signs)
    return linear + ((w @ pairs) * w).sum(axis=1) - 10 * triples + 5 * w[:, :4].prod(axis=1)


BOREHOLE_RANGES = [(63070, 115600), (990, 1110), (63.1, 116), (700, 820), (1120, 1680), (9855, 12045)]
BOREHOLE_LAWS = {
    "rw": uq.laws.normal(mean=0.1, sd=0.0161812),
    "r": uq.laws.lognormal(mu_log=7.71, sigma_log=1.0056),
    **uniform(*BOREHOLE_RANGES),
}
WING_RANGES = [(150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6), (1700, 2500)]
BEAM_LAWS = {
    name: uq.laws.lognormal(mean=mean, sd=cov * mean)
    for name, mean, cov in [("p", 1e4, 0.2), ("L", 5, 0.01), ("E", 3e10, 0.15), ("b", 0.15, 0.05), ("h", 0.3, 0.05)]
}

ISHIGAMI = Problem("Ishigami", ishigami, uq.Inputs(uniform(*[(-np.pi, np.pi)] * 3)), 100, ishigami_indices())
BOREHOLE = Problem("borehole", borehole, uq.Inputs(BOREHOLE_LAWS), 100)
UNIFORM_BOREHOLE = Problem("borehole", borehole, uq.Inputs(uniform((0.05, 0.15), (100, 50000), *BOREHOLE_RANGES)), 80)
FLOOD = Problem("flood", flood, uq.Inputs(FLOOD_LAWS), 100)
G_FUNCTION = Problem("g-function", g_function, uq.Inputs(uniform(*[(0, 1)] * 8)), 300, g_indices())
WING = Problem("wing weight", wing_weight, uq.Inputs(uniform(*WING_RANGES, (0.025, 0.08))), 100)
BEAM = Problem("beam", beam, uq.Inputs(BEAM_LAWS), 60)
SATURATING = Problem("saturating", saturating, uq.Inputs(dict.fromkeys("abc", uq.laws.normal(mean=0, sd=1))), 100)
MANY = Problem("50 inputs", many_inputs, uq.Inputs(uniform(*[(0, 1)] * 50)), 500)
MORRIS = Problem("Morris", morris_function, uq.Inputs(uniform(*[(0, 1)] * 20)), 210)


def _normals(*names: str) -> uq.Inputs:
    return uq.Inputs(dict.fromkeys(names, uq.laws.normal(mean=0, sd=1)))


# Models on which a few trajectories miss an input that matters: each formula, with its inputs.
HIDDEN_EFFECTS = {
    "vortex shedding": (
        "S * (V / 20)^2 * if(abs(0.2 * V / D / fn - 1) < 0.06, 4, 1)",
        uq.Inputs(
            {
                "V": uq.laws.gumbel(mean=20, sd=3),
                "D": uq.laws.normal(mean=1, sd=0.02),
                "fn": uq.laws.lognormal(mean=6, sd=0.3),
                "S": uq.laws.lognormal(mean=50, sd=5),
            }
        ),
    ),
    "threshold": ("a + b + 8 * (c > 2.3) + 0.01 * d", _normals("a", "b", "c", "d")),
    "two-sided threshold": ("a + b + 6 * (abs(c) > 2.4) + 0.01 * d", _normals("a", "b", "c", "d")),
    "joint threshold": ("a + b + 10 * (c > 1.3) * (d > 1.3) + 0.01 * e", _normals("a", "b", "c", "d", "e")),
    "narrow window": ("x1 + x2 + 1.5 * (abs(x3 - 0.8) < 0.02) + 0.01 * x4", uq.Inputs(uniform(*[(0, 1)] * 4))),
}
