"""The law of a product of two independent variables: a sum of logarithms, for each pair of signs.

Native because `ot.ProductDistribution` has an absolute precision, and takes continuous laws only. It is `.ot`.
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
from otuq.exact.convolution import Parts, Share, convolved, shifted_copies, superposed
from otuq.exact.law import ExactLaw, computing
from otuq.exact.linear_combination import in_words
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.density import Density, OutOfReach, Values, log_ratio, nearest_knots
from otuq.exact.placed import Placed, world_knots
from otuq.exact.terms import placed_of
from otuq.inputs.conversion import as_law
from otuq.inputs.distribution import Law

# How far the logarithm of a variable that comes down to 0 is followed.
_DEPTH = 560.0


class _Side(NamedTuple):
    """The values of one sign: the law of log(|X| / unit), and its knots or its atoms as they were."""

    sign: float
    unit: float
    law: Density | Atoms
    places: Array
    orders: Array


def _curve_side(density: Density, knots: Array, sign: float) -> _Side | None:
    """`knots` are those of `density`, in their true places."""
    own = np.flatnonzero(sign * knots > 0)[:: int(sign)]
    if not own.size:
        return None
    sizes, orders, shifts = sign * knots[own], density.orders[own], np.zeros(len(own))
    unit, stand_ins = float(sizes[(len(sizes) - 1) // 2]), sizes
    if own.size < len(knots):  # the density comes down to 0
        zero = int(nearest_knots(knots, np.zeros(1))[0])
        own, shifts, orders = np.append(zero, own), np.append(-knots[zero], shifts), np.append(np.inf, orders)
        sizes, stand_ins = np.append(0, sizes), np.append(sizes[0] * math.exp(-_DEPTH), sizes)

    def evaluate(index: Indices, offset: Array) -> Values:
        size = stand_ins[index] * np.exp(offset)
        is_near = (np.abs(offset) < 0.5) & (sizes[index] > 0)
        anchor = np.where(is_near, index, index - (offset < 0))
        away = np.where(is_near, sizes[index] * np.expm1(offset), size - sizes[anchor])
        logs, errors = density.evaluate(own[anchor], shifts[anchor] + sign * away)
        return logs + np.log(size), errors

    law = Density(log_ratio(stand_ins, 0, unit), orders, evaluate)
    return _Side(sign, unit, law, sizes, np.where(sizes == 0, 0, orders))


def _atoms_side(atoms: Atoms, sign: float) -> _Side | None:
    own = np.flatnonzero(sign * atoms.values > 0)[:: int(sign)]
    if not own.size:
        return None
    sizes = sign * atoms.values[own]
    law = Atoms(log_ratio(sizes, 0, sizes[0]), atoms.masses[own], error=atoms.error)
    return _Side(sign, float(sizes[0]), law, sizes, np.zeros(len(sizes)))


def _share(first: _Side, second: _Side) -> Share:
    """The density of the product where the factors have these signs. The second has a density."""
    assert isinstance(second.law, Density)
    if isinstance(first.law, Atoms):
        of_logs = shifted_copies(first.law, second.law, 1.0)
    else:
        of_logs = convolved(first.law, second.law, 1.0)
    sign, unit = first.sign * second.sign, first.unit * second.unit

    def read(anchors: Array, offsets: Array) -> tuple[Array, Array]:
        found, own = np.zeros((2, len(anchors))), sign * (anchors + offsets) > 0
        anchor, offset = np.abs(anchors[own]), sign * offsets[own]
        logs = np.where(anchor == 0, 0, log_ratio(anchor, 0, unit))
        found[:, own] = of_logs.read(logs, np.where(anchor == 0, np.log(offset / unit), np.log1p(offset / anchor)))
        found[:, own] /= anchor + offset
        return found[0], found[1]

    knots = sign * np.outer(first.places, second.places).ravel() + 0.0
    orders = np.where(knots == 0, 1.0, np.add.outer(first.orders, second.orders).ravel())
    return Share(read, knots, orders, (0.0, 0.0), 0.0, of_logs.features)


class _Factor:
    def __init__(self, law: Law) -> None:
        placed = placed_of(law)
        atoms, density, shift = placed.parts.atoms, placed.parts.density, placed.shift
        self.atoms = atoms and dataclasses.replace(atoms, values=placed.steps.values, addends=None)
        self.mass = density.mass if density else 0.0
        self.lost = sum(sum(part.lost) for part in (self.atoms, density) if part)
        knots = world_knots(density.knots, shift, law.support()) if density else np.zeros(0)
        self.curves = [side for sign in (-1.0, 1.0) if density and (side := _curve_side(density, knots, sign))]
        self.points = [side for sign in (-1.0, 1.0) if self.atoms and (side := _atoms_side(self.atoms, sign))]
        self.at_zero = float(self.atoms.masses[self.atoms.values == 0].sum()) if self.atoms else 0.0
        self.elsewhere = float(self.atoms.masses[self.atoms.values != 0].sum()) if self.atoms else 0.0


def _multiplied(a: _Factor, b: _Factor) -> Parts:
    lost = (a.lost + b.lost,) * 2
    pairs = [*itertools.product(a.curves + a.points, b.curves), *itertools.product(b.points, a.curves)]
    shares = [_share(*pair) for pair in pairs]
    if shares:
        mass = (a.mass + a.elsewhere) * b.mass + b.elsewhere * a.mass
        shares[0] = dataclasses.replace(shares[0], lost=lost, mass=mass)
    values, masses = np.zeros(1), np.array([a.at_zero * b.mass + b.at_zero * a.mass])
    if a.atoms and b.atoms:
        if len(a.atoms.values) * len(b.atoms.values) > EXACT_ATOMS:
            raise OutOfReach(f"it takes more than {EXACT_ATOMS:,} values")
        values = np.append(values, np.outer(a.atoms.values, b.atoms.values) + 0.0)
        masses = np.append(masses, np.outer(a.atoms.masses, b.atoms.masses))
    error = sum(factor.atoms.error for factor in (a, b) if factor.atoms)
    return Parts(
        Atoms.merged(values, masses, lost, error) if masses.any() else None, superposed(shares) if shares else None
    )


class Product(ExactLaw):
    """The law of a product. `product` makes one."""

    def __init__(self, a: Law, b: Law) -> None:
        self._factors = (a, b)
        corners = [x * y if x and y else 0.0 for x in a.support() for y in b.support()]
        self._support = (min(corners), max(corners))
        with computing(self.describe()):
            parts = _multiplied(_Factor(a), _Factor(b))
            self._placed = Placed(parts, 0.0, self._support)
        self.is_continuous, self.is_discrete = parts.atoms is None, parts.curve is None

    @property
    def placed(self) -> Placed:
        return self._placed

    def describe(self) -> str:
        return " × ".join(map(in_words, self._factors))

    @property
    def ot(self) -> Any:
        """OpenTURNS' own product of two continuous laws, if it is right; else this law."""
        if not all(law.is_continuous for law in self._factors):
            return super().ot
        return self._if_right(lambda: ot.ProductDistribution(*(law.ot for law in self._factors)))

    def _cumulants(self) -> Array:
        """With A and B the centred factors, the centred product is A B + mean(b) A + mean(a) B."""
        (mean_a, *of_a), (mean_b, *of_b) = map(_mean_and_central_moments, self._factors)
        central = [
            sum(
                math.comb(order, i) * math.comb(order - i, j) * math.prod(factors)
                for i in range(order + 1)
                for j in range(order + 1 - i)
                if all(factors := (mean_b**i, mean_a**j, of_a[order - j], of_b[order - i]))
            )
            for order in (2, 3, 4)
        ]
        return np.array([mean_a * mean_b, central[0], central[1], central[2] - 3 * central[0] ** 2], dtype=float)


def _mean_and_central_moments(law: Law) -> Array:
    """The mean, then the central moments of orders 0 to 4."""
    sd = np.float64(law.std())
    skewness, kurtosis = law.skewness_and_kurtosis() if sd else (0, 0)
    return np.array([law.mean(), 1, 0, sd**2, skewness * sd**3, kurtosis * sd**4])


def product(a: Any, b: Any) -> Product:
    """The law of X × Y, for independent X and Y with the laws `a` and `b`, of any signs, continuous or not.

    The same law twice stands for two variables; for a square, use `pushforward`.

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
