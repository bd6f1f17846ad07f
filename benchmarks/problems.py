"""Reliability problems with known answers, as black boxes: the public ones, and harder ones of our own."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import openturns as ot
from flood import FLOOD, FLOOD_LAWS
from scipy import integrate, stats

import otuq as uq
from otuq.models.formula import Formula

normal = stats.norm


@dataclass(frozen=True)
class Problem:
    """Failure is `function(x) <= below`, with probability `p`. The function takes an (n, d) array."""

    function: Callable[[np.ndarray], np.ndarray]
    inputs: uq.Inputs
    p: float
    below: float = 0.0

    @property
    def model(self) -> uq.Model:
        return uq.Model(lambda x: self.function(x), vectorized=True)


def numbered(laws: list, **dependence) -> uq.Inputs:
    return uq.Inputs({f"x{index}": law for index, law in enumerate(laws, 1)}, **dependence)


def normals(count: int, **dependence) -> uq.Inputs:
    return numbered([uq.laws.normal(mean=0, sd=1)] * count, **dependence)


def public() -> dict[str, Problem]:
    def problem(entry: dict) -> Problem:
        laws = []
        for keywords in entry["laws"]:
            family, count = keywords.pop("law"), keywords.pop("count", 1)
            laws += [getattr(uq.laws, family)(**keywords)] * count
        inputs, formula = numbered(laws), Formula.parse(entry["formula"])
        return Problem(
            lambda x: formula(dict(zip(inputs.names, x.T, strict=True)), len(x)), inputs, entry["p"], entry["below"]
        )

    entries = tomllib.loads(Path(__file__).with_name("otbenchmark.toml").read_text(encoding="utf-8"))
    return {name: problem(entry) for name, entry in entries.items()}


def expectation(function: Callable[[float], float], law=normal) -> float:
    ends = law.ppf([1e-15, 1e-6, 0.01, 0.5, 0.99, 1 - 1e-6, 1 - 1e-15])
    return integrate.quad(
        lambda t: function(t) * law.pdf(t), ends[0], ends[-1], points=ends[1:-1], epsabs=0, limit=200
    )[0]


def either(*probabilities: float) -> float:
    return -np.expm1(np.log1p(-np.array(probabilities)).sum())


def turned(function: Callable, dimension: int) -> Callable:
    """`function` after a fixed rotation, so that no axis is special. Standard normal inputs keep its probability."""
    rotation = stats.ortho_group.rvs(dimension, random_state=0)
    return lambda x: function(x @ rotation)


def harder() -> dict[str, Problem]:
    """Each has a closed form, or is one integral away from one."""
    tail, chi2 = normal.sf, stats.chi2

    def problem(function: Callable, dimension: int, p: float) -> Problem:
        return Problem(turned(function, dimension) if dimension > 1 else function, normals(dimension), p)

    def yes_no(function: Callable) -> Callable:
        return lambda u: (function(u) > 0).astype(float)

    def plane(beta: float) -> Callable:
        return lambda u: beta - u[:, 0]

    def series(*betas: float) -> Callable:
        return lambda u: (betas - u[:, : len(betas)]).min(axis=1)

    def noisy(beta: float, sd: float) -> Callable:
        return lambda u: beta - u[:, 0] + sd * np.random.standard_normal(len(u))

    def paraboloid(beta: float, bend: float, dimension: int) -> Problem:
        p = expectation(lambda squares: tail(beta + bend * squares), chi2(dimension - 1))
        return problem(lambda u: beta - u[:, 0] + bend * (u[:, 1:] ** 2).sum(axis=1), dimension, p)

    def ball(u: np.ndarray) -> np.ndarray:
        return (u[:, 0] - 3) ** 2 + (u[:, 1:] ** 2).sum(axis=1) - 0.25

    def cliff(u: np.ndarray) -> np.ndarray:
        return 4.2 - u[:, 0] - 20 * (u[:, 1] > 3.7)

    def decoy(u: np.ndarray) -> np.ndarray:
        return np.minimum(4.6 - u[:, 0], 30 * (4 - u[:, 1]))

    def spike(u: np.ndarray) -> np.ndarray:
        return np.minimum(2.5 - u[:, 0] + 3000 * u[:, 1] ** 2, 3.7 + u[:, 0])

    clayton, student = ot.ClaytonCopula(2), ot.StudentCopula(4, ot.CorrelationMatrix(3))
    return {
        "plane, 1 input": problem(plane(4), 1, tail(4)),
        "plane, 1e-12": problem(plane(7), 4, tail(7)),
        "plane, 100 inputs": problem(plane(4), 100, tail(4)),
        "two sides, 100 inputs": problem(lambda u: 3.8 - abs(u[:, 0]), 100, 2 * tail(3.8)),
        "3 planes, 30 inputs": problem(series(3.8, 4, 4.1), 30, either(*tail([3.8, 4, 4.1]))),
        "8 planes, 8 inputs": problem(series(*[4] * 8), 8, either(*[tail(4)] * 8)),
        "50 planes, 50 inputs": problem(series(*[4.2] * 50), 50, either(*[tail(4.2)] * 50)),
        "corner, 5 inputs": problem(lambda u: (1.3 - u).max(axis=1), 5, tail(1.3) ** 5),
        "redundant group": problem(
            lambda u: np.minimum(4 - u[:, 0], 10 * (0.7 - u[:, 1:].min(axis=1))), 7, either(tail(4), tail(0.7) ** 6)
        ),
        "corner cliff": problem(
            lambda u: 3.7 - u[:, 0] - 20 * (u[:, 1:5].min(axis=1) > 1.2), 6, either(tail(3.7), tail(1.2) ** 4)
        ),
        "far corner cliff": problem(
            lambda u: np.where(u[:, 1:4].min(axis=1) > 2, -1, 4.5 - u[:, 0]), 5, either(tail(4.5), tail(2) ** 3)
        ),
        "pinhole, 2 inputs": problem(lambda u: (u**2).sum(axis=1) - 2e-5, 2, chi2.cdf(2e-5, 2)),
        "ring, 2 inputs": problem(lambda u: 20 - (u**2).sum(axis=1), 2, chi2.sf(20, 2)),
        "shell, 10 inputs": problem(lambda u: 36 - (u**2).sum(axis=1), 10, chi2.sf(36, 10)),
        "core, 6 inputs": problem(lambda u: (u**2).sum(axis=1) - 0.2, 6, chi2.cdf(0.2, 6)),
        "convex, 40 inputs": paraboloid(2, 0.05, 40),
        "concave, 20 inputs": paraboloid(6, -0.1, 20),
        "island, 3 inputs": problem(ball, 3, stats.ncx2.cdf(0.25, 3, 9)),
        "island and plane": problem(
            lambda u: np.minimum(ball(u), 3.2 + u[:, 0]), 2, stats.ncx2.cdf(0.25, 2, 9) + tail(3.2)
        ),
        "spike and plane": problem(
            spike, 2, tail(3.7) + integrate.quad(lambda t: tail(2.5 + 3000 * t**2) * normal.pdf(t), -0.1, 0.1)[0]
        ),
        "cliff, 3 inputs": problem(cliff, 3, either(tail(4.2), tail(3.7))),
        "cliff, 20 inputs": problem(cliff, 20, either(tail(4.2), tail(3.7))),
        "decoy, 10 inputs": problem(decoy, 10, either(tail(4.6), tail(4))),
        "decoy, 60 inputs": problem(decoy, 60, either(tail(4.6), tail(4))),
        "noise, 3 inputs": problem(noisy(4, 0.3), 3, tail(4 / np.hypot(1, 0.3))),
        "heavy noise, 3 inputs": problem(noisy(3.8, 0.5), 3, tail(3.8 / np.hypot(1, 0.5))),
        "noise, 25 inputs": problem(noisy(3.7, 0.15), 25, tail(3.7 / np.hypot(1, 0.15))),
        "rounded, 6 inputs": problem(lambda u: np.round(4 - u[:, 0]), 6, tail(3.5)),
        "yes/no, 2 regions": problem(yes_no(series(4.4, 4.5)), 2, either(tail(4.4), tail(4.5))),
        "yes/no, 10 inputs": problem(yes_no(series(3.9, 4)), 10, either(tail(3.9), tail(4))),
        "yes/no, 60 inputs": problem(yes_no(plane(3.7)), 60, tail(3.7)),
        "yes/no corner": problem(yes_no(lambda u: (1.6 - u).max(axis=1)), 3, tail(1.6) ** 3),
        "Clayton copula": Problem(
            lambda x: x.max(axis=1) + 3.5, normals(2, copula=clayton), clayton.computeCDF([tail(3.5)] * 2)
        ),
        "Student copula": Problem(
            lambda x: 20 - x.sum(axis=1),
            numbered([stats.t(4)] * 3, copula=student),
            stats.t.sf(20 / np.sqrt(3), 4),
        ),
        "counts, 4 inputs": Problem(
            lambda x: 26 - x.sum(axis=1), numbered([uq.laws.poisson(mean=3)] * 4), stats.poisson.sf(25, 12)
        ),
    }


def reported() -> dict[str, Problem]:
    """Problems on which users saw a region missed, and the flood."""
    tail, law = normal.sf, uq.laws.normal
    locked = normal.cdf(1.05, 0.7, 0.08) - normal.cdf(0.95, 0.7, 0.08)
    bolt = normal.isf(3e-4**0.25)
    overflow = Formula.parse(FLOOD)
    return {
        "lock-in": Problem(
            lambda x: x[:, 0] - x[:, 1] * np.where(abs(x[:, 2] - 1) < 0.05, 2, 1),
            numbered([law(mean=320, sd=25), law(mean=200, sd=20), law(mean=0.7, sd=0.08)]),
            locked * tail(-80 / np.hypot(25, 40)) + (1 - locked) * tail(120 / np.hypot(25, 20)),
        ),
        "member and four bolts": Problem(
            lambda x: np.minimum(normal.isf(1e-4) - x[:, 0], 1000 * (bolt - x[:, 1:].min(axis=1))),
            normals(5),
            either(1e-4, 3e-4),
        ),
        "flood": Problem(
            lambda x: -overflow(dict(zip(FLOOD_LAWS, x.T, strict=True)), len(x)), uq.Inputs(FLOOD_LAWS), 5.514e-4
        ),
    }


def held_out() -> dict[str, Problem]:
    """Of the same kinds as the others, written before the corrected kriging was tuned. docs/benchmarks.md says more."""
    tail, laws = normal.sf, uq.laws
    lognormal = laws.lognormal(mu_log=0, sigma_log=0.25)

    def amplification(ratio: np.ndarray) -> np.ndarray:
        return 1 / np.hypot(1 - ratio**2, 0.16 * ratio)

    def buckling(x: np.ndarray) -> np.ndarray:
        return np.minimum(5 * x[:, 0] * x[:, 1] - x[:, 2], 2e3 * (9 * x[:, 3] * x[:, 4] ** 2 - x[:, 5]))

    def stepped(u: np.ndarray) -> np.ndarray:
        return 3.8 - u[:, 0] - 0.6 * (u[:, 1] > 0.8)

    return {
        "product of lognormals": Problem(
            lambda x: 9 - x.prod(axis=1), numbered([lognormal] * 5), tail(np.log(9) / 0.25 / 5**0.5)
        ),
        "sum of exponentials": Problem(
            lambda x: 21 - x.sum(axis=1), numbered([stats.expon()] * 7), stats.gamma.sf(21, 7)
        ),
        "weakest of four links": Problem(
            lambda x: x.min(axis=1) - 0.3, numbered([stats.weibull_min(8)] * 4), -np.expm1(-4 * 0.3**8)
        ),
        "position error": Problem(
            lambda x: 5.5 - np.linalg.norm(x + np.array([1, 0, 0.5, 0]), axis=1),
            normals(4),
            stats.ncx2.sf(5.5**2, 4, 1.25),
        ),
        "waves": Problem(
            turned(lambda u: 3.6 - u[:, 0] + 0.4 * np.sin(3 * u[:, 1]), 3),
            normals(3),
            expectation(lambda t: tail(3.6 + 0.4 * np.sin(3 * t))),
        ),
        "saturated": Problem(lambda x: np.tanh(4.3 - x.sum(axis=1) / 2), normals(4), tail(4.3)),
        "12 correlated loads": Problem(
            lambda x: 30 - x.sum(axis=1),
            normals(12, correlation=0.6 * np.eye(12) + 0.4),
            tail(30 / np.sqrt(12 * 0.6 + 144 * 0.4)),
        ),
        "resonance": Problem(
            lambda x: x[:, 0] - x[:, 1] * amplification(0.6 + 0.09 * x[:, 2]),
            numbered([laws.normal(mean=4.5, sd=0.5), laws.normal(mean=1, sd=0.15), laws.normal(mean=0, sd=1)]),
            expectation(lambda t: tail((4.5 - (a := amplification(0.6 + 0.09 * t))) / np.hypot(0.5, 0.15 * a))),
        ),
        "yield or buckling": Problem(
            buckling,
            numbered([lognormal] * 6),
            either(tail(np.log(5) / 0.25 / 3**0.5), tail(np.log(9) / 0.25 / 6**0.5)),
        ),
        "step at the limit state": Problem(
            turned(stepped, 4), normals(4), tail(0.8) * tail(3.2) + tail(-0.8) * tail(3.8)
        ),
        "solver noise": Problem(
            lambda x: 3.5 - x.sum(axis=1) / 2 + 0.04 * np.random.standard_normal(len(x)),
            normals(4),
            tail(3.5 / np.hypot(1, 0.04)),
        ),
        "stuck valve": Problem(
            lambda x: 3.9 - x[:, :4].sum(axis=1) / 2 - 9 * ((x[:, 4] > 2.4) & (x[:, 5] < -2.1)),
            normals(6),
            either(tail(3.9), tail(2.4) * tail(2.1)),
        ),
        "three of five sensors": Problem(
            lambda x: np.minimum(3.8 - x[:, 0], 200 * (2 - np.sort(x[:, 1:])[:, 2])),
            normals(6),
            either(tail(3.8), stats.binom.sf(2, 5, tail(2))),
        ),
        "five cables": Problem(
            lambda x: np.minimum(4 - x[:, :3].sum(axis=1) / 3**0.5, 50 * (x[:, 3:].max(axis=1) + 1.05)),
            normals(8),
            either(tail(4), tail(1.05) ** 5),
        ),
        "hidden band": Problem(
            turned(lambda u: np.where(abs(u[:, 1] - 3.5) < 0.3, -2, 3.7 - u[:, 0]), 5),
            normals(5),
            either(tail(3.7), tail(3.2) - tail(3.8)),
        ),
        "yes/no, 4 inputs": Problem(
            lambda x: 1.0 * (x.prod(axis=1) < 6), numbered([lognormal] * 4), tail(np.log(6) / 0.5)
        ),
    }
