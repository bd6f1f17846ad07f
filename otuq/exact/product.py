"""The law of a product of two independent variables: a sum of logarithms, for each pair of signs.

Native because `ot.ProductDistribution` takes continuous laws only, and has an absolute precision: with the tolerance of
its quadrature at 1e-16, a tail of two lognormal laws is off by 3e-4 at 1e-12 and by 30 % at 1e-20, where this is off by
1e-14. It is `.ot` where it is right.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import openturns as ot

from otuq._base.errors import concerning, warn
from otuq._base.limits import EXACT_ATOMS
from otuq._base.validation import Array, Indices
from otuq.exact.convolution import Component, LawParts, convolved, shifted_copies, superposed
from otuq.exact.law import ExactLaw, LawTable, computing, in_words, shifted_knots
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.density import Density, Intractable, LogValues, nearest_knots
from otuq.exact.terms import table_of
from otuq.inputs.conversion import as_law
from otuq.inputs.distribution import Law
from otuq.inputs.family_table import log_ratio

# If |X| comes down to 0, log |X| is cut this far below its lowest knot: a factor of 1e-243, short of underflow.
_DEPTH = 560.0


class _SignedPart(NamedTuple):
    """The part of X of one sign: the law of log(|X| / unit), and |X| and the order at each of its knots or atoms."""

    sign: float
    unit: float
    law: Density | Atoms
    sizes: Array
    orders: Array


class _Factor:
    """A law as the parts of each sign: `curves` of its density, and `points` of its atoms."""

    def __init__(self, law: Law) -> None:
        table = table_of(law)
        density = table.parts.density
        self.atoms = table.parts.atoms
        self.curves: list[_SignedPart] = []
        self.points: list[_SignedPart] = []
        self.lost = sum(sum(part.lost) for part in (self.atoms, density) if part)
        # The probabilities of the density, of the atom at 0, and of the other atoms.
        self.mass = self.at_zero = self.elsewhere = 0.0
        if density:
            knots = shifted_knots(density.knots, table.shift, law.support())
            self.curves = [_log_density(density, knots, sign) for sign in (-1.0, 1.0) if (sign * knots > 0).any()]
            self.mass = density.mass
        if self.atoms:
            values = table.steps.values
            self.atoms = dataclasses.replace(self.atoms, values=values, addends=None)
            self.points = [_log_atoms(self.atoms, sign) for sign in (-1.0, 1.0) if (sign * values > 0).any()]
            self.at_zero = float(self.atoms.masses[values == 0].sum())
            self.elsewhere = float(self.atoms.masses[values != 0].sum())


def _log_density(density: Density, knots: Array, sign: float) -> _SignedPart:
    """The part of `density` that has this sign. `knots` are its knots plus the table's shift."""
    own = np.flatnonzero(sign * knots > 0)[:: int(sign)]
    sizes = sign * knots[own]
    orders = density.orders[own]
    shifts = np.zeros(len(own))
    unit = float(sizes[(len(sizes) - 1) // 2])
    positive_sizes = sizes
    if own.size < len(knots):  # the density comes down to 0, which gets a knot far out in the logarithm
        zero = int(nearest_knots(knots, np.zeros(1))[0])
        own = np.append(zero, own)
        shifts = np.append(-knots[zero], shifts)
        orders = np.append(np.inf, orders)
        positive_sizes = np.append(sizes[0] * math.exp(-_DEPTH), sizes)
        sizes = np.append(0, sizes)

    def evaluate(index: Indices, offset: Array) -> LogValues:
        size = positive_sizes[index] * np.exp(offset)
        is_near = (np.abs(offset) < 0.5) & (sizes[index] > 0)
        anchor = np.where(is_near, index, index - (offset < 0))
        away = np.where(is_near, sizes[index] * np.expm1(offset), size - sizes[anchor])
        logs, errors = density.evaluate(own[anchor], shifts[anchor] + sign * away)
        return logs + np.log(size), errors

    law = Density(log_ratio(positive_sizes, 0, unit), orders, evaluate)
    return _SignedPart(sign, unit, law, sizes, np.where(sizes == 0, 0, orders))


def _log_atoms(atoms: Atoms, sign: float) -> _SignedPart:
    own = np.flatnonzero(sign * atoms.values > 0)[:: int(sign)]
    sizes = sign * atoms.values[own]
    law = Atoms(log_ratio(sizes, 0, sizes[0]), atoms.masses[own], error=atoms.error)
    return _SignedPart(sign, float(sizes[0]), law, sizes, np.zeros(len(sizes)))


def _component(first: _SignedPart, second: _SignedPart) -> Component:
    """The density of the product where the factors have these signs. The second has a density."""
    assert isinstance(second.law, Density)
    if isinstance(first.law, Atoms):
        of_logs = shifted_copies(first.law, second.law, 1.0)
    else:
        of_logs = convolved(first.law, second.law, 1.0)
    sign = first.sign * second.sign
    unit = first.unit * second.unit

    def read(anchors: Array, offsets: Array) -> tuple[Array, Array]:
        found = np.zeros((2, len(anchors)))
        is_own = sign * (anchors + offsets) > 0
        anchor = np.abs(anchors[is_own])
        offset = sign * offsets[is_own]
        logs = np.where(anchor == 0, 0, log_ratio(anchor, 0, unit))
        found[:, is_own] = of_logs.read(logs, np.where(anchor == 0, np.log(offset / unit), np.log1p(offset / anchor)))
        found[:, is_own] /= anchor + offset
        return found[0], found[1]

    knots = sign * np.outer(first.sizes, second.sizes).ravel() + 0.0  # without a negative zero
    orders = np.where(knots == 0, 1.0, np.add.outer(first.orders, second.orders).ravel())
    return Component(read, knots, orders, (0.0, 0.0), 0.0, of_logs.features)


def _multiplied(a: _Factor, b: _Factor) -> LawParts:
    lost = (a.lost + b.lost, a.lost + b.lost)
    pairs = [*itertools.product(a.curves + a.points, b.curves), *itertools.product(b.points, a.curves)]
    components = [_component(*pair) for pair in pairs]
    if components:  # mass and loss are known only in total, so the first component carries them
        mass = (a.mass + a.elsewhere) * b.mass + b.elsewhere * a.mass
        components[0] = dataclasses.replace(components[0], lost=lost, mass=mass)
    values = np.zeros(1)
    masses = np.array([a.at_zero * b.mass + b.at_zero * a.mass])
    if a.atoms and b.atoms:
        if len(a.atoms.values) * len(b.atoms.values) > EXACT_ATOMS:
            raise Intractable(f"it takes more than {EXACT_ATOMS:,} values")
        values = np.append(values, np.outer(a.atoms.values, b.atoms.values) + 0.0)
        masses = np.append(masses, np.outer(a.atoms.masses, b.atoms.masses))
    error = sum(factor.atoms.error for factor in (a, b) if factor.atoms)
    return LawParts(Atoms.merged(values, masses, lost, error) if masses.any() else None, superposed(components))


class Product(ExactLaw):
    """The law of a product. `product` makes one."""

    def __init__(self, a: Law, b: Law) -> None:
        self._factors = (a, b)
        corners = [x * y if x and y else 0.0 for x in a.support() for y in b.support()]
        self._support = (min(corners), max(corners))
        with computing(self.describe()):
            parts = _multiplied(_Factor(a), _Factor(b))
            self._table = LawTable(parts, 0.0, self._support)
        self.is_continuous = parts.atoms is None
        self.is_discrete = parts.curve is None

    @property
    def table(self) -> LawTable:
        return self._table

    def describe(self) -> str:
        return " × ".join(map(in_words, self._factors))

    def _openturns_law(self) -> Any:
        a, b = self._factors
        return ot.ProductDistribution(a.ot, b.ot) if a.is_continuous and b.is_continuous else None

    def _cumulants(self) -> Array:
        """With A and B the centred factors, the centred product is A B + mean(b) A + mean(a) B."""
        mean_a, of_a = _mean_and_central_moments(self._factors[0])
        mean_b, of_b = _mean_and_central_moments(self._factors[1])

        def central(order: int) -> float:
            total = 0.0
            for i in range(order + 1):
                for j in range(order + 1 - i):
                    factors = (mean_b**i, mean_a**j, of_a[order - j], of_b[order - i])
                    if all(factors):  # a term with a factor of 0 is absent, even if another is infinite
                        total += math.comb(order, i) * math.comb(order - i, j) * math.prod(factors)
            return total

        return np.array([mean_a * mean_b, central(2), central(3), central(4) - 3 * np.square(central(2))])


def _mean_and_central_moments(law: Law) -> tuple[np.float64, Array]:
    """The central moments are of orders 0 to 4."""
    sd = np.float64(law.std())
    skewness, kurtosis = law.skewness_and_kurtosis() if sd else (0, 0)
    return np.float64(law.mean()), np.array([1, 0, sd**2, skewness * sd**3, kurtosis * sd**4])


def product(a: Any, b: Any) -> Product:
    """The law of X × Y, for independent X and Y of any signs, continuous or not.

    Parameters
    ----------
    a, b
        The laws of X and Y. The same law twice stands for two variables; for a square, use `pushforward`.

    Returns
    -------
    Product
        A law with SciPy's methods, its `error`, and `ot`.

    Examples
    --------
    >>> import otuq as uq
    >>> unit = uq.laws.uniform(low=0, high=1)
    >>> print(f"{uq.product(unit, unit).pdf(0.5):.12f}")
    0.693147180560
    """
    with concerning("the first factor"):
        first = as_law(a)
    with concerning("the second factor"):
        second = as_law(b)
    law = Product(first, second)
    for message in law.warnings:
        warn(message)
    return law
