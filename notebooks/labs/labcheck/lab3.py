"""Lab 3, exact laws and tolerancing: the expected answers."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import optimize, stats

from .answers import Choice, Exercise, Function, Number, Numbers
from .reading import Array

TOLERANCES = [0.10, 0.06, 0.06, 0.04, 0.12]
NOMINAL, LOW, HIGH = 0.30, 0.02, 0.60
RSS = math.hypot(*TOLERANCES)
SD = RSS / math.sqrt(3)


def deviation_cdf(x: Any, tolerances: Sequence[float] = TOLERANCES) -> Any:
    """The CDF of a sum of centred uniform laws, by inclusion and exclusion over the corners of their box."""
    n = len(tolerances)
    corners = sum(
        math.prod(signs) * np.maximum(x + np.dot(signs, tolerances), 0) ** n
        for signs in itertools.product([1, -1], repeat=n)
    )
    return corners / (math.factorial(n) * 2**n * math.prod(tolerances))


def reject_rate(tolerances: Sequence[float] = TOLERANCES) -> float:
    return float(deviation_cdf(LOW - NOMINAL, tolerances) + deviation_cdf(NOMINAL - HIGH, tolerances))


def jam_probability() -> float:
    """Gauss-Legendre quadrature over the two factors of the thermal loss."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    loss = np.outer(1.35e-3 + 0.15e-3 * nodes, 40 + 20 * nodes)
    return float(weights @ deviation_cdf(loss - NOMINAL) @ weights / 4)


def square_pdf(y: float, roots: Sequence[int] = (1, -1)) -> float:
    return float(sum(stats.uniform.pdf(sign * y**0.5, -1, 3) for sign in roots) / (2 * y**0.5))


def sine_pdf(y: float, sigma: float, turns: int = 30) -> float:
    shifts = 2 * np.pi * np.arange(-turns, turns + 1)
    roots = np.concatenate([np.arcsin(y) + shifts, np.pi - np.arcsin(y) + shifts])
    return float(stats.norm.pdf(roots, scale=sigma).sum() / np.sqrt(1 - y**2))


def play_phi(u: float, nominal: float = NOMINAL, stretch: float = 1) -> complex:
    return complex(np.exp(1j * u * nominal) * np.sinc(stretch * u * np.array(TOLERANCES) / np.pi).prod())


def gamma_phi(u: Array) -> Array:
    """That of a skewed law, on which a wrong sign shows."""
    return (1 - 1j * u) ** -3


def series(phi: Callable[[Array], Array], x: float, h: float, first: int, last: int) -> float:
    u = h * np.arange(first, last + 1)
    return float(h / (2 * np.pi) * np.sum(phi(u) * np.exp(-1j * u * x)).real)


NO_JACOBIAN = "You have the density of X at the roots. Each must be divided by |g'| there."
NORMAL_RATE = stats.norm.cdf(LOW, NOMINAL, SD) + stats.norm.sf(HIGH, NOMINAL, SD)
WIDTH = -2 * optimize.brentq(lambda x: deviation_cdf(x) - 0.0027 / 2, -0.38, 0)

EXERCISES = {
    1: Exercise(
        "the closed form",
        square_pdf=Function(
            square_pdf,
            [(0.25,), (0.81,), (2.25,), (5.0,)],
            "Find the roots of x² = y that lie in [-1, 2], and divide each density by |2x|.",
            {
                "Below 1, y has two roots in [-1, 2].": lambda y: square_pdf(y, [1]),
                "Above 1, the negative root is outside [-1, 2].": lambda y: 2 * square_pdf(y, [1]),
                NO_JACOBIAN: lambda y: 2 * y**0.5 * square_pdf(y),
            },
        ),
    ),
    2: Exercise(
        "the closed form, and the zeros of its slope",
        arctan_pdf=Function(
            lambda y, sigma: stats.norm.pdf(np.tan(y), scale=sigma) / np.cos(y) ** 2,
            [(0.3, 0.5), (-1.0, 2.0), (1.4, 5.0), (0.0, 1.0)],
            "The only root is tan y, and the slope of arctan is 1 / (1 + x²).",
            {
                NO_JACOBIAN: lambda y, sigma: stats.norm.pdf(np.tan(y), scale=sigma),
                "Divide by |g'|, do not multiply.": (
                    lambda y, sigma: stats.norm.pdf(np.tan(y), scale=sigma) * np.cos(y) ** 2
                ),
                "SciPy's scale is the standard deviation, not the variance.": (
                    lambda y, sigma: stats.norm.pdf(np.tan(y), scale=sigma**2) / np.cos(y) ** 2
                ),
            },
        ),
        critical_sigma=Number(
            0.5**0.5,
            "Write the logarithm of the density as a function of tan² y. When does it rise at 0?",
            {"That is the variance. Take its root.": 0.5},
            rtol=0.015,
        ),
    ),
    3: Exercise(
        "the closed form",
        sine_pdf=Function(
            sine_pdf,
            [(0.2, 0.5), (-0.6, 2.0), (0.9, 5.0), (0.0, 3.0)],
            "The roots are arcsin y + 2kπ and π - arcsin y + 2kπ. At each, |cos x| is the root of 1 - y².",
            {
                "That is the first root alone. The sine takes each value again and again.": (
                    lambda y, sigma: stats.norm.pdf(np.arcsin(y), scale=sigma) / np.sqrt(1 - y**2)
                ),
                "You have the two roots of one period. Add those of the others.": (
                    lambda y, sigma: sine_pdf(y, sigma, 0)
                ),
                NO_JACOBIAN: lambda y, sigma: sine_pdf(y, sigma) * np.sqrt(1 - y**2),
            },
        ),
        wide_limit=Choice(
            "arcsine",
            {
                "It is the angle, modulo 2π, that becomes uniform. Its sine lingers near ±1.": "uniform",
                "That is the shape for a small σ, where sin x ≈ x.": "normal",
            },
        ),
    ),
    4: Exercise(
        "SciPy's trapezoid law, and the closed form of the product",
        sum_pdf=Function(
            stats.trapezoid(0.25, 0.75, 1, 4).pdf,
            [(1.4,), (3.0,), (4.7,), (0.5,), (5.5,)],
            "The integrand is 1/3 where both 1 ≤ x ≤ 2 and 0 ≤ w - x ≤ 3. How long is that stretch?",
            {"The sum is a triangle only if the widths are equal.": stats.triang(0.5, 1, 4).pdf},
        ),
        product_pdf=Function(
            lambda z: np.log(2 / np.clip(z / 3, 1, 2)) / 3,
            [(1.0,), (2.5,), (4.0,), (5.5,), (7.0,)],
            "Integrate 1 / (3x) over the x for which both 1 ≤ x ≤ 2 and z / x ≤ 3.",
            {"The integrand lacks its factor 1 / |x|.": lambda z: (2 - np.clip(z / 3, 1, 2)) / 3},
        ),
    ),
    5: Exercise(
        "the closed forms",
        worst_case=Number(
            sum(TOLERANCES),
            "Add the five tolerances.",
            {
                "That is the full width. Give the half-width.": 2 * sum(TOLERANCES),
                "Tolerances add up whatever the sign of the part in the stack.": 0.18,
                "There are two bearings.": 0.32,
            },
        ),
        rss=Number(RSS, "Add the five squared tolerances, then take the root.", {"Now take the root.": RSS**2}),
        sd=Number(
            SD,
            "Variances add. That of a uniform law is its full width squared, over 12.",
            {
                "That is the variance. Take its root.": SD**2,
                "That takes each tolerance for 3 sd, as for a normal law. These parts are uniform.": RSS / 3,
                "The full width of ± t is 2t.": SD / 2,
            },
        ),
    ),
    6: Exercise(
        "the closed form",
        play_phi=Function(
            play_phi,
            [(3.0,), (-8.0,), (20.0,)],
            "It is exp(iu × nominal play) times one factor sin(ut) / (ut) for each part.",
            {
                "That is the function of the deviation. The nominal play adds a phase.": lambda u: play_phi(u, 0),
                "np.sinc(x) is sin(πx) / (πx): divide its argument by π.": lambda u: play_phi(u, stretch=np.pi),
                "The phase has the wrong sign: φ(u) is the mean of exp(+iuY).": lambda u: play_phi(-u),
            },
        ),
    ),
    7: Exercise(
        "the series summed with NumPy, on a gamma law",
        poisson_pdf=Function(
            lambda x, phi, h, last: series(phi, x, h, -last, last),
            [(2.0, gamma_phi, 0.3, 4), (0.7, gamma_phi, 0.5, 3), (5.0, gamma_phi, 0.25, 30)],
            "Sum φ(hℓ) exp(-ihℓx) for ℓ from -last to last, and multiply by h / 2π.",
            {
                "Your exponential has the wrong sign, which mirrors the law.": (
                    lambda x, phi, h, last: series(phi, -x, h, -last, last)
                ),
                "The negative values of ℓ are missing.": lambda x, phi, h, last: series(phi, x, h, 0, last),
                "Python's ranges leave out their end: ℓ = last is missing.": (
                    lambda x, phi, h, last: series(phi, x, h, -last, last - 1)
                ),
                "The factor h / 2π is missing.": (
                    lambda x, phi, h, last: 2 * np.pi / h * series(phi, x, h, -last, last)
                ),
            },
        ),
        largest_step=Number(
            2 * np.pi / 13 / 0.1,
            "The nearest copy of the point μ - 5σ must land beyond μ + 8σ.",
            {
                "With a period of 3σ, the copies of a point fall inside the law.": 2 * np.pi / 3 / 0.1,
                "That is the period, 2π / h. Give h.": 1.3,
                "A period of 16σ is safe, but more than is needed.": 2 * np.pi / 16 / 0.1,
            },
        ),
    ),
    8: Exercise(
        "the closed form of a sum of uniform laws",
        rejected=Number(
            reject_rate(),
            "Give both limits to uq.tolerance_stack, then call reject_rate().",
            {
                "That is the normal law's figure.": NORMAL_RATE,
                "That is the low side alone. Too much play is rejected too.": deviation_cdf(LOW - NOMINAL),
                "That is in parts per million. Give a fraction of 1.": 1e6 * reject_rate(),
            },
        ),
        rejected_if_normal=Number(
            NORMAL_RATE,
            "Add both tails of a normal law with the stack's mean and sd.",
            {"That is the low side alone.": stats.norm.cdf(LOW, NOMINAL, SD)},
            rtol=0.03,
        ),
        dispersion=Number(
            WIDTH / NOMINAL,
            "Call dispersion(0.0027).",
            {
                "That is the width in mm. Divide it by the nominal play.": WIDTH,
                "That is the normal law's 6 sd.": 6 * SD / NOMINAL,
            },
        ),
    ),
    9: Exercise(
        "the closed form of a sum of uniform laws",
        rejected_same_batch=Number(
            reject_rate([0.10, 0.12, 0.04, 0.12]),
            "Use one bearing, with a weight of -2.",
            {"That is the rate for independent bearings. Now both are one variable.": reject_rate()},
        ),
    ),
    10: Exercise(
        "a quadrature of the closed form with NumPy",
        p_jam=Number(
            jam_probability(),
            "Subtract the law of the product from that of the play, and take the CDF at 0.",
            {
                "That uses the mean loss. Its scatter matters in a tail.": deviation_cdf(0.054 - NOMINAL),
                "That is the probability at the workshop's temperature.": deviation_cdf(-NOMINAL),
            },
        ),
    ),
    11: Exercise(
        "the closed form of a sum of uniform laws",
        shares=Numbers(
            {"spacer": (0.12 / RSS) ** 2, "gear": (0.04 / RSS) ** 2},
            "Each is the part's variance over that of the play.",
            {"Those are shares of the worst case. Shares of the variance go as t².": {"spacer": 0.12 / 0.38}},
            atol=0.003,
        ),
        spacer_tolerance=Number(
            next(t for t in (0.10, 0.08, 0.06, 0.04, 0.02) if reject_rate([*TOLERANCES[:4], t]) <= 1e-4),
            "Compute the exact reject rate for each grade, and compare it with 1e-4.",
            {
                "That grade still rejects over 100 in a million.": 0.08,
                "That grade will do, but so will a cheaper one.": 0.04,
                "That is what the worst case demands. The exact law allows a cheaper grade.": 0.02,
            },
        ),
    ),
}
