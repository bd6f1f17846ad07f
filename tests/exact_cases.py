"""Sums whose laws are known in closed form, and how far a computed law is from one. The benchmarks use them too."""

import math
from collections import Counter
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import openturns as ot
from scipy import special, stats

import otuq as uq

LEVELS = np.array([0.5, 0.3, 0.1, 1e-2, 1e-3, 1e-6, 1e-9, 1e-12, 1e-16, 1e-20, 1e-25, 1e-30])
UNIT, NORMAL = uq.laws.uniform(low=0, high=1), uq.laws.normal(mean=0, sd=1)


class Truth(NamedTuple):
    cdf: object
    sf: object
    pdf: object

    @classmethod
    def of(cls, law):
        return cls(law.cdf, law.sf, law.pmf if hasattr(law.dist, "pmf") else law.pdf)


def exponentials(n):
    """The terms of Listing 4 in Lebrun's course."""
    return [ot.Exponential(i + 1.5) for i in range(n)]


def listing_4(n):
    """exp(-Y) has the beta law of shapes 1.5 and n."""
    factor = float(math.prod(Fraction(2 * i + 3, 2) for i in range(n)) / math.factorial(n - 1))
    return Truth(
        lambda y: special.betainc(n, 1.5, -np.expm1(-y)),
        lambda y: special.betainc(1.5, n, np.exp(-y)),
        lambda y: factor * np.exp(-1.5 * y) * (-np.expm1(-y)) ** (n - 1),
    )


def boxes(widths):
    """The sum of uniform laws on [0, width], by inclusion and exclusion in exact fractions."""
    corners, n = Counter({Fraction(0): 1}), len(widths)
    for width in map(Fraction, widths):
        for corner, sign in list(corners.items()):
            corners[corner + width] -= sign

    def integral(x, order):
        total = sum(sign * (Fraction(x) - corner) ** order for corner, sign in corners.items() if corner < x)
        return total / math.prod(map(Fraction, widths)) / math.factorial(order)

    parts = (lambda x: integral(x, n), lambda x: 1 - integral(x, n), lambda x: integral(x, n - 1))
    return Truth(
        *(
            lambda x, part=part: np.vectorize(part, otypes=[float])(np.asarray(x, float).astype(object))[()]
            for part in parts
        )
    )


def two_gammas(a, b, ratio):
    """Gamma(a, scale 1) + Gamma(b, scale ratio > 1) is a negative binomial mixture of gamma laws of scale 1."""
    k = np.arange(2000)
    weights, parts = stats.nbinom.pmf(k, b, 1 / ratio), stats.gamma(a + b + k)
    return Truth(*(lambda x, f=f: f(np.asarray(x)[..., None]) @ weights for f in (parts.cdf, parts.sf, parts.pdf)))


def erlang_difference(m, n):
    """Gamma(m) - Gamma(n). On either side it is a gamma law, whose shape is what is left after a race of the two."""

    def side(x, own, other, function):
        spent = np.arange(own)
        return getattr(stats.gamma(own - spent), function)(np.abs(x)[..., None]) @ stats.nbinom.pmf(spent, other, 0.5)

    return Truth(
        lambda x: np.where(x < 0, side(x, n, m, "sf"), 1 - side(x, m, n, "sf")),
        lambda x: np.where(x < 0, 1 - side(x, n, m, "sf"), side(x, m, n, "sf")),
        lambda x: np.where(x < 0, side(x, n, m, "pdf"), side(x, m, n, "pdf")),
    )


def enumerated(*weighted):
    """A sum of weighted counts, given as (weight, frozen law), from all their values up to 250."""
    masses = {0: 1.0}
    for weight, law in weighted:
        combined = Counter()
        for count, chance in enumerate(law.pmf(np.arange(250))):
            for value, mass in masses.items() if chance > 1e-70 else ():
                combined[value + weight * count] += mass * chance
        masses = combined
    values, chances = np.array(list(masses.items())).T
    tests = (np.less_equal, np.greater, np.equal)
    return Truth(*(lambda x, test=test: test(values, np.asarray(x)[..., None]) @ chances for test in tests))


def gamma(shape, scale=1):
    return uq.laws.gamma(shape=shape, scale=scale)


def normal_less_exponential():
    def lower_part(x):
        return np.exp(x + 0.5 + special.log_ndtr(-x - 1))

    return Truth(lambda x: special.ndtr(x) + lower_part(x), lambda x: special.ndtr(-x) - lower_part(x), lower_part)


_COUNTS = [(1, stats.poisson(3)), (2, stats.binom(10, 0.3)), (-1, stats.geom(0.6))]
# By name: the laws, their weights, and the truth.
SUMS = {
    **{f"Listing 4, {n}": lambda n=n: (exponentials(n), None, listing_4(n)) for n in (1, 2, 3, 5, 8, 10, 20, 50, 1000)},
    **{f"Irwin-Hall, {n}": lambda n=n: ([UNIT] * n, None, boxes([1] * n)) for n in (1, 2, 3, 4, 6, 10, 12, 100)},
    "boxes of all sizes": lambda: ([UNIT] * 6, (widths := [8.0**-i for i in range(6)]), boxes(widths)),
    "one gamma scale": lambda: ([gamma(0.1), gamma(0.25), gamma(0.15)], None, Truth.of(stats.gamma(0.5))),
    "two gamma scales": lambda: ([gamma(0.5), gamma(0.25, 2)], None, two_gammas(0.5, 0.25, 2)),
    "twelve gammas": lambda: ([gamma(1.5)] * 6 + [gamma(0.5, 3)] * 6, None, two_gammas(9, 3, 3)),
    "exponential difference": lambda: ([gamma(1)] * 2, [1, -1], Truth.of(stats.laplace())),
    "gamma difference": lambda: ([gamma(3), gamma(2)], [1, -1], erlang_difference(3, 2)),
    "long difference": lambda: ([gamma(1)] * 12, [1] * 7 + [-1] * 5, erlang_difference(7, 5)),
    "normal less exponential": lambda: ([NORMAL, gamma(1)], [1, -1], normal_less_exponential()),
    "Poisson": lambda: ([ot.Poisson(0.5 + i) for i in range(10)], None, Truth.of(stats.poisson(50))),
    "binomial": lambda: ([ot.Binomial(30, 0.25), stats.binom(70, 0.25)], None, Truth.of(stats.binom(100, 0.25))),
    "binomials of many chances": lambda: (
        (laws := [stats.binom(12, 0.05 + 0.08 * i) for i in range(10)]),
        None,
        enumerated(*((1, law) for law in laws)),
    ),
    "Poisson difference": lambda: (
        [ot.Poisson(3), ot.Poisson(4)],
        [1, -1],
        enumerated((1, stats.poisson(3)), (-1, stats.poisson(4))),
    ),
    "three kinds of count": lambda: (
        [ot.Poisson(3), ot.Binomial(10, 0.3), ot.Geometric(0.6)],
        [1, 2, -1],
        enumerated(*_COUNTS),
    ),
}


class Errors(NamedTuple):
    """The largest errors: absolute for the density and the CDF, relative for the tails and the quantiles."""

    density: float
    cdf: float
    tails: float
    quantiles: float


def errors(law, truth, levels=LEVELS):
    """A quantile's error is the least relative move of it that brings the true tail to its level."""
    lower, upper = law.ppf(levels), law.isf(levels)
    x = np.append(lower, upper)
    inside = x if law.is_discrete else x[(x > law.support()[0]) & (x < law.support()[1])]
    density = np.abs((law.pmf if law.is_discrete else law.pdf)(inside) - truth.pdf(inside)).max()
    tails, moves = [], []
    for own, true, points, sign in ((law.cdf, truth.cdf, lower, 1), (law.sf, truth.sf, upper, -1)):
        values = true(points)
        tails.append(np.abs(own(points) - values) / np.maximum(values, 1e-300))
        # Beside the median of a centred law, relative to its spread.
        sizes = np.where(levels > 0.2, np.maximum(np.abs(points), upper[2] - lower[2]), np.abs(points))
        for move in 10.0 ** np.arange(-15, 1):
            steps = np.maximum(move * sizes, 1e-300)
            before, after = sign * true(points - steps), sign * true(points + steps)
            if ((before <= sign * levels) & (sign * levels <= after + 1e-15 * levels)).all():
                break
        moves.append(move)
    return Errors(density, np.abs(law.cdf(x) - truth.cdf(x)).max(), np.max(tails), max(moves))


def assert_exact(law, truth, levels=LEVELS):
    found = errors(law, truth, levels)
    assert found.tails < 1e-8
    assert found.quantiles <= 1e-8
    return found


def mixed_table(n, seed):
    """Uniform, triangular and normal parts in turn, each of its own size and weight."""
    source, kind = np.random.default_rng(seed), np.arange(n) % 3
    nominal, half = source.uniform(5, 50, n), source.uniform(0.01, 0.1, n)
    return {
        "name": [f"part {i}" for i in range(n)],
        "law": np.array(["uniform", "triangular", "normal"])[kind].tolist(),
        "nominal": nominal,
        "weight": source.uniform(0.2, 1, n) * source.choice([-1, 1], n),
        "low": np.where(kind < 2, nominal - half, np.nan),
        "high": np.where(kind < 2, nominal + half, np.nan),
        "mode": np.where(kind == 1, nominal + half * source.uniform(-0.5, 0.5, n), np.nan),
        "mean": np.where(kind == 2, nominal, np.nan),
        "sd": np.where(kind == 2, half / 3, np.nan),
    }


def dominated_table(n, small):
    """Three uniform parts of tolerances 1, 1/2 and 1/4 above `n` of tolerance about `small`, and the law's upper tail.

    The small parts add up to a normal law but for their fourth cumulant, which Edgeworth's term puts right.
    """
    halves = np.append([1, 0.5, 0.25], small * np.linspace(0.5, 1.5, n))
    table = {
        "name": list(map(str, range(n + 3))),
        "law": ["uniform"] * (n + 3),
        "nominal": 0 * halves,
        "tolerance": halves,
    }
    sd, fourth = math.sqrt((halves[3:] ** 2).sum() / 3), -2 / 15 * (halves[3:] ** 4).sum()
    z, step = np.linspace(-14, 14, 2801, retstep=True)
    weights = stats.norm.pdf(z) * (1 + fourth / sd**4 / 24 * (z**4 - 6 * z**2 + 3)) * step

    def sf(y):
        depth = np.maximum(1.75 - (np.asarray(y)[..., None] - sd * z), 0)
        corners = zip((0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5), (1, -1, -1, 1, -1, 1, 1, -1), strict=True)
        return sum(sign * np.maximum(depth - corner, 0) ** 3 for corner, sign in corners) / 6 @ weights

    return table, sf
