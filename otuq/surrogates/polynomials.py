"""The basis of a chaos: orthonormal polynomials of each input, sets of terms, and expansions on their products.

The five classical families are OpenTURNS'. Stieltjes' procedure for the other laws is native: OpenTURNS cuts a tail at
a numerical range, so its polynomial of degree 13 for a Gumbel law is off by 0.2, and it returns polynomials of degree
16 for a Student law that has four moments. Evaluation is native too: it is 9 to 16 times as fast (docs/benchmarks.md).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import openturns as ot
from numpy.typing import NDArray
from scipy import special

from otuq._base.errors import InputError
from otuq._base.openturns_bridge import as_sample, openturns_refusal, quiet_log
from otuq._base.validation import Array, Indices, listed, shown
from otuq.inputs.conversion import identify
from otuq.inputs.copulas import normal_levels
from otuq.inputs.distribution import Law, both_tails, deep_quantiles, normal_score
from otuq.inputs.families import uniform
from otuq.inputs.family_table import FAMILIES
from otuq.inputs.inputs import Inputs
from otuq.inputs.openturns_laws import OpenTurnsLaw

# A term is a row of degrees, one for each random input.
Terms: TypeAlias = NDArray[np.int16]
BasisKind: TypeAlias = Literal["auto", "direct", "transform", "soize-ghanem"]

# These constants are choices, not tuned.
# A polynomial has no finite norm if the last point of an unbounded tail still holds this share of its squared norm.
_DIVERGENT_SHARE = 1e-10
# An integer law is extended past its last quantile by this many times its range, if that range is under `_MOST_ATOMS`.
_EXTRA_RANGES = 8
_MOST_ATOMS = 1e6
# A tail is heavy if the second gap between its quantiles at these levels is over `_HEAVY_GROWTH` times the first.
# An exponential tail has equal gaps.
_TAIL_LEVELS = 10.0 ** -np.array([4, 8, 12])
_HEAVY_GROWTH = 1.05
# A law is strongly skewed if its 1 % quantile on one side is this many times as far from the median as on the other.
_SKEW_RATIO = 10
# Probability levels are kept this far from 0 and 1, where the normal score is infinite.
_SMALLEST_LEVEL = 1e-16
# The floor on the square root of the copula's density, by which a Soize-Ghanem term is divided.
_SMALLEST_DENSITY_ROOT = 1e-8
# The points of the Sobol design on which the mean of a Soize-Ghanem expansion is integrated.
_MEAN_POINTS = 2**16
# A coefficient under this is rounding, for an output of variance 1.
_NEGLIGIBLE = 1e-13
# The matrix of the terms is made in blocks of this many values, which stay in the processor's cache.
_BLOCK_VALUES = 2**17
_FEWEST_BLOCK_ROWS = 256


# Polynomials of one input


@dataclass(frozen=True, eq=False)
class PolynomialFamily:
    """p₀ = 1, p₁, ..., with positive leading coefficients, by their recurrence in t = (x - centre) / scale:

    t pₖ = off[k] pₖ₊₁ + diagonal[k] pₖ + off[k - 1] pₖ₋₁. `diagonal` has one entry more than `off`.
    """

    name: str
    centre: float
    scale: float
    diagonal: Array
    off: Array

    @property
    def degree(self) -> int:
        """The highest degree."""
        return len(self.off)

    def values(self, x: Array, degree: int) -> Array:
        """One row for each degree from 0 to `degree`."""
        rows = np.ones((degree + 1, len(x)))
        t = (x - self.centre) / self.scale
        for k in range(degree):
            row = np.subtract(t, self.diagonal[k], out=rows[k + 1])
            if k:
                row *= rows[k]
                row -= self.off[k - 1] * rows[k - 1]
            row /= self.off[k]
        return rows

    def gauss(self, count: int) -> tuple[Array, Array]:
        """The nodes and the weights of Gauss's rule, which is exact up to degree 2 `count` - 1."""
        from scipy.linalg import eigvalsh_tridiagonal

        roots = eigvalsh_tridiagonal(self.diagonal[:count], self.off[: count - 1])
        # The middle node of a symmetric law is the same point in every odd rule, and must be run only once.
        roots[np.abs(roots - self.diagonal[0]) < 1e-11] = self.diagonal[0]
        nodes = self.centre + self.scale * roots
        # Christoffel's formula keeps the digits of the tiny weights in a tail; eigenvectors do not.
        return nodes, 1 / (self.values(nodes, count - 1) ** 2).sum(axis=0)


def openturns_family(distribution: Any) -> Any:
    """OpenTURNS' own polynomials for one of its laws."""
    with quiet_log():
        return ot.UniVariateDistributionPolynomialFactory(distribution)


def family_from_openturns(name: str, factory: Any, centre: float, scale: float, degree: int) -> PolynomialFamily:
    """The polynomials of an OpenTURNS `factory`, whose recurrence is in (x - `centre`) / `scale`."""
    lead, shift, _ = np.array([factory.getRecurrenceCoefficients(k) for k in range(degree + 1)]).T
    return PolynomialFamily(name, centre, scale, -shift / lead, 1 / np.abs(lead[:-1]))


def _classical(name: str, standard: Any, centre: float, scale: float, degree: int) -> PolynomialFamily:
    return family_from_openturns(name, openturns_family(standard), centre, scale, degree)


def family_of(law: Law, degree: int) -> PolynomialFamily:
    """The polynomials of `law`, up to `degree` or as far as its moments, or its number of values, allow."""
    # OpenTURNS sees a SciPy law as a Python class, whose polynomials it finds by Stieltjes' procedure too.
    identified = identify(law) if isinstance(law, OpenTurnsLaw) else None
    if identified is not None:
        family, keywords = FAMILIES[identified[0]], identified[1]
        if family.polynomials and not family.is_truncated(keywords):
            return _classical(*family.polynomials(**keywords), degree)
    return _stieltjes(law, degree)


def _stieltjes(law: Law, degree: int) -> PolynomialFamily:
    """Stieltjes' procedure: Gram-Schmidt on a discretised law."""
    x, weights = _discretised(law)
    centre = law.median()
    scale = float(np.ptp(law.ppf([0.1, 0.9]))) or float(np.ptp(x))
    t = (x - centre) / scale
    open_ends = [end for end in (0, -1) if math.isinf(law.support()[end])]
    rows = [np.sqrt(weights)]
    diagonal = [float(weights @ t)]
    off = []
    with np.errstate(all="ignore"):
        for _ in range(min(degree, len(np.unique(x)) - 1)):
            earlier = np.array(rows)
            row = t * rows[-1]
            for _ in range(2):  # a second pass removes the rounding error that cancellation leaves in the first
                row -= (earlier @ row) @ earlier
            length = float(np.linalg.norm(row))
            if not 0 < length < math.inf or (row[open_ends] ** 2 > _DIVERGENT_SHARE * length**2).any():
                break
            rows.append(row / length)
            off.append(length)
            diagonal.append(float(rows[-1] ** 2 @ t))
    return PolynomialFamily("Stieltjes", centre, scale, np.array(diagonal), np.array(off))


def _discretised(law: Law) -> tuple[Array, Array]:
    """Points and weights that stand for the law, far into its tails. The first and the last point are the furthest."""
    z, x = deep_quantiles(law)
    if law.is_discrete:
        atoms = np.unique(x)
        if (atoms % 1 == 0).all() and atoms[-1] - atoms[0] < _MOST_ATOMS:
            # Quantiles of counts often stop at 1e-16, where a high degree still has weight.
            atoms = np.arange(atoms[0], min(atoms[-1] + _EXTRA_RANGES * np.ptp(atoms), law.support()[1]) + 1)
        masses = law.pmf(atoms)
        if masses.sum() > 1 - 1e-9:
            return atoms[masses > 0], masses[masses > 0] / masses.sum()
    weights = np.exp(-z * z / 2)
    return x, weights / weights.sum()


def has_heavy_tail(law: Law) -> bool:
    """Whether a tail is longer than any exponential one. The law's polynomials may then not converge to a model."""
    if not law.is_continuous or np.isfinite(law.support()).all():
        return False
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff([law.ppf(_TAIL_LEVELS), law.isf(_TAIL_LEVELS)]))
        return not (steps[:, 1] <= _HEAVY_GROWTH * steps[:, 0]).all()


def is_skewed_or_heavy(law: Law) -> bool:
    """Whether a law is strongly skewed or heavy-tailed: a model may then be much smoother in its probability level."""
    if not law.is_continuous:
        return False
    shorter, longer = sorted(np.diff(law.ppf([0.01, 0.5, 0.99])))
    return bool(longer > _SKEW_RATIO * shorter) or has_heavy_tail(law)


# Sets of terms


def hyperbolic(caps: Sequence[int], degree: int, q_norm: float, most: int) -> Terms | None:
    """The terms whose q-norm is at most `degree`, by rising total degree; None if they are more than `most`.

    The first is the constant. `caps` has the highest degree allowed for each input.
    """
    terms = np.zeros((1, len(caps)), np.int16)
    norms = np.zeros(1)
    for axis, cap in enumerate(caps):
        powers = np.arange(1, min(cap, degree) + 1) ** q_norm
        parents, steps = np.nonzero(norms[:, None] + powers <= largest_norm(degree, q_norm))
        if len(terms) + len(parents) > most:
            return None
        added = terms[parents]
        added[:, axis] = steps + 1
        terms = np.vstack([terms, added])
        norms = np.concatenate([norms, norms[parents] + powers[steps]])
    return terms[in_order(terms)]


def largest_norm(degree: int, q_norm: float) -> float:
    """The largest sum of the degrees to the power `q_norm` within a truncation, with room for rounding."""
    return float(degree**q_norm * (1 + 1e-12))


def in_order(terms: Terms) -> Indices:
    """The order of OpenTURNS' linear enumeration: by total degree, and within it the first inputs first."""
    return np.lexsort([*-terms.T[::-1], terms.sum(axis=1)])


def merged(sets: Sequence[Terms]) -> tuple[Terms, list[Indices]]:
    """The distinct terms of several sets, in order, and where those of each set are among them."""
    every = np.vstack(sets)
    # Sorting one hash for each term is many times faster than sorting rows.
    _, first, places = np.unique(every @ _hash_weights(every.shape[1]), return_index=True, return_inverse=True)
    order = in_order(every[first])
    ends = np.cumsum([len(terms) for terms in sets])[:-1]
    return every[first][order], np.split(np.argsort(order)[places], ends)


@functools.cache
def _hash_weights(dimension: int) -> NDArray[np.int64]:
    return np.random.default_rng(0).integers(2**62, size=dimension)


def neighbours(terms: Terms, strengths: Array, caps: Sequence[int], most: int) -> Terms:
    """These terms, and at most `most` that differ from one of them along one input; by decreasing `strengths`."""
    # A model that is even or odd in an input has every other degree only, hence the step of two.
    steps = (1, 2, -1)
    by_input = np.sqrt(strengths**2 @ (terms > 0))
    priority = np.outer(strengths, by_input).ravel()
    best = np.argsort(-priority, kind="stable")[: min(most // len(steps), np.count_nonzero(priority))]
    parents, axes = np.divmod(best, len(caps))
    found = [terms]
    for step in steps:
        moved = terms[parents]
        moved[np.arange(len(moved)), axes] += step
        found.append(moved[((moved >= 0) & (moved <= caps)).all(axis=1)])
    return np.vstack(found)


# Products of polynomials


class Basis:
    """A family of polynomials for each random input. Arrays of runs have one column for each of `names`.

    What the polynomials take is the input's *germ*: its own value, or, if it is `mapped`, its "normal" score or its
    "uniform" probability level. The germs of dependent inputs come from Rosenblatt's transform. A basis that
    `is_weighted` leaves those inputs as they are, and divides every term by the root of the copula's density (Soize and
    Ghanem, 2004).
    """

    def __init__(self, inputs: Inputs, families: Sequence[PolynomialFamily], mapped: Mapping[str, str]) -> None:
        self.inputs = inputs
        self.names = inputs.random_names
        self.families = list(families)
        self.mapped = dict(mapped)
        laws = inputs.laws
        self.laws = [laws[name] for name in self.names]
        self.is_weighted = any(group.names[0] not in mapped for group in inputs.groups)
        self._copulas = [([self.names.index(name) for name in group.names], group.copula) for group in inputs.groups]
        self._mapped_axes = [axis for axis, name in enumerate(self.names) if name in mapped]
        self.level_axes = [axis for axis, name in enumerate(self.names) if mapped.get(name) == "uniform"]

    def remappable(self) -> list[str]:
        """The inputs whose polynomials would change if they were mapped to their probability level."""
        members = zip(self.names, self.laws, self.families, strict=True)
        return [name for name, law, family in members if law.is_continuous and family.name != "Legendre"]

    def remapped(self, names: Sequence[str], germ: str, degree: int) -> Basis:
        """The same basis, with these inputs mapped to a `germ`, whose polynomials go up to `degree`."""
        family = _germ_family(germ, degree)
        families = [family if name in names else own for name, own in zip(self.names, self.families, strict=True)]
        return Basis(self.inputs, families, self.mapped | dict.fromkeys(names, germ))

    def described(self) -> dict[str, str]:
        """The polynomials of each input."""
        of = {"normal": " of its normal score", "uniform": " of its probability level", None: ""}
        members = zip(self.names, self.families, strict=True)
        return {name: family.name + of[self.mapped.get(name)] for name, family in members}

    def germs(self, x: Array) -> Array:
        """The arguments of the polynomials, at these values of the inputs."""
        if not self.mapped:
            return x
        germs = x.copy(order="F")
        below, above = self._levels(x, self._mapped_axes)
        germs[:, self._mapped_axes] = normal_score(below[:, self._mapped_axes], above[:, self._mapped_axes])
        if not self.is_weighted:
            furthest = -special.ndtri(_SMALLEST_LEVEL)
            for axes, copula in self._copulas:
                germs[:, axes] = np.clip(copula.to_normal(below[:, axes], above[:, axes]), -furthest, furthest)
        germs[:, self.level_axes] = special.ndtr(germs[:, self.level_axes])
        return germs

    def physical(self, germs: Array) -> Array:
        """The inverse of `germs`."""
        scores = germs.copy()
        scores[:, self.level_axes] = special.ndtri(germs[:, self.level_axes])
        below, above = normal_levels(scores)
        if not self.is_weighted:
            for axes, copula in self._copulas:
                below[:, axes], above[:, axes] = copula.from_normal(scores[:, axes])
        x = germs.copy()
        for axis in self._mapped_axes:
            x[:, axis] = self.laws[axis].from_tails(below[:, axis], above[:, axis])
        return x

    def copula_root(self, x: Array) -> Array:
        """The square root of the copula's density."""
        density = np.ones(len(x))
        for axes, copula in self._copulas:
            levels = np.minimum(self._levels(x, axes)[0][:, axes], 1 - _SMALLEST_LEVEL)
            with openturns_refusal(f"OpenTURNS has no density for {copula.describe()}"):
                density *= np.array(copula.to_openturns().computePDF(as_sample(levels)))[:, 0]
        return np.sqrt(density)

    def _levels(self, x: Array, axes: Sequence[int]) -> tuple[Array, Array]:
        below = np.empty(x.shape, order="F")
        above = np.empty(x.shape, order="F")
        for axis in axes:
            below[:, axis], above[:, axis] = both_tails(self.laws[axis], x[:, axis], _SMALLEST_LEVEL)
        return below, above

    def blocks(self, x: Array, terms: Terms, rows: int | None = None) -> Iterator[tuple[slice, Array]]:
        """The matrix of `terms` at `x`, some `rows` of `x` at a time."""
        degrees = terms.max(axis=0).tolist()
        factors = _factor_rows(terms, degrees)
        rows = rows or max(_BLOCK_VALUES // len(terms), _FEWEST_BLOCK_ROWS)
        for start in range(0, len(x), rows):
            block = slice(start, start + rows)
            yield block, PolynomialTable(self, x[block], degrees).product(factors)

    def matrix(self, x: Array, terms: Terms) -> Array:
        """The whole matrix: one row for each term, and one column for each run."""
        return PolynomialTable(self, x, terms.max(axis=0).tolist()).matrix(terms)


class PolynomialTable:
    """The polynomials of each input at some runs, up to `degrees`, from which the matrix of any terms is made."""

    def __init__(self, basis: Basis, x: Array, degrees: Sequence[int]) -> None:
        self.degrees = list(degrees)
        members = zip(basis.families, basis.germs(x).T, degrees, strict=True)
        parts = [family.values(germs, degree)[1:] for family, germs, degree in members if degree]
        self._rows = np.vstack([np.ones(len(x)), *parts])
        self._weight = 1 / np.maximum(basis.copula_root(x), _SMALLEST_DENSITY_ROOT) if basis.is_weighted else None

    def matrix(self, terms: Terms) -> Array:
        """One row for each term, and one column for each run."""
        return self.product(_factor_rows(terms, self.degrees))

    def product(self, factors: Indices) -> Array:
        """The matrix of the terms, from their `_factor_rows`."""
        matrix = self._rows[factors[:, 0]]
        for factor in factors.T[1:]:
            matrix *= self._rows[factor]
        return matrix if self._weight is None else matrix * self._weight


def _factor_rows(terms: Terms, degrees: Sequence[int]) -> Indices:
    """For each term, the rows of a `PolynomialTable` that it multiplies. Row 0, the constant, pads the shorter ones."""
    members, axes = np.nonzero(terms)
    places = np.arange(len(members)) - np.searchsorted(members, members)
    factors = np.zeros((len(terms), places.max(initial=0) + 1), dtype=np.intp)
    factors[members, places] = np.cumsum([0, *degrees])[axes] + terms[members, axes]
    return factors


def _germ_family(germ: str, degree: int) -> PolynomialFamily:
    if germ == "normal":
        return _classical("Hermite", ot.Normal(), 0, 1, degree)
    return _classical("Legendre", ot.Uniform(), 0.5, 0.5, degree)


def bases_for(inputs: Inputs, kind: str, degree: int) -> list[Basis]:
    """The basis of this `kind`. For "auto", also the one that maps skewed, heavy-tailed and dependent inputs."""
    laws = {name: law for name, law in inputs.laws.items() if name not in inputs.constants}
    dependent = [name for group in inputs.groups for name in group.names]
    _check_dependence(inputs, dependent, kind)
    if kind == "transform":
        mapped = {name: "normal" for name, law in laws.items() if law.is_continuous}
    else:
        mapped = {} if kind == "soize-ghanem" else dict.fromkeys(dependent, "normal")
    own = {name: family_of(law, degree) for name, law in laws.items() if name not in mapped}
    for name, family in own.items():
        if not family.degree:
            if kind != "auto" or not laws[name].is_continuous:
                raise InputError(f"{shown(name)} has no finite variance, so no polynomials. Use basis='transform'.")
            mapped[name] = "normal"
    other = mapped | {
        name: "uniform" if np.isfinite(law.support()).all() else "normal"
        for name, law in laws.items()
        if kind == "auto" and (name in dependent or is_skewed_or_heavy(law))
    }
    of_germs = {germ: _germ_family(germ, degree) for germ in ("normal", "uniform")}
    return [
        Basis(inputs, [of_germs[choice[name]] if name in choice else own[name] for name in laws], choice)
        for choice in ([mapped] if other == mapped else [mapped, other])
    ]


def _check_dependence(inputs: Inputs, dependent: Sequence[str], kind: str) -> None:
    if kind != "soize-ghanem":
        # This refuses a copula that has no Rosenblatt transform.
        inputs.standard_space("rosenblatt").from_standard(np.zeros((1, len(inputs.random_names))))
    if discrete := [name for name in dependent if not inputs.laws[name].is_continuous]:
        raise InputError(
            f"{listed(discrete)} has atoms and depends on other inputs, so no basis is orthonormal for these inputs. "
            "Make it independent, or fix it at each of its values in turn."
        )
    for group in inputs.groups:
        if kind == "soize-ghanem" and not group.copula.to_openturns().isContinuous():
            raise InputError(f"the Soize-Ghanem basis needs a copula with a density, not {group.copula.describe()}.")


def on_the_range(x: Array, names: Sequence[str], degree: int) -> Basis:
    """The basis for runs whose laws are unknown: Legendre's polynomials on the range of each column."""
    laws = {}
    for name, low, high in zip(names, x.min(axis=0), x.max(axis=0), strict=True):
        # Any width will do for a column that never moves.
        laws[name] = uniform(low=low, high=high if high > low else low + abs(low) + 1)
    return bases_for(Inputs(laws), "direct", degree)[0]


# Expansions


@dataclass(frozen=True, eq=False)
class ChaosExpansion:
    """The output is `offset` + `scale` × Σ coefficient × term. The first term has degree 0.

    `coefficients` has one column for each column of the outputs, and is of the order of 1 whatever their units.
    """

    basis: Basis
    terms: Terms
    coefficients: Array
    offset: Array
    scale: Array

    def __call__(self, x: Array) -> Array:
        return self.offset + self.scale * self._sum(x)

    def _sum(self, x: Array) -> Array:
        y = np.empty((len(x), len(self.offset)))
        for rows, matrix in self.basis.blocks(x, self.terms):
            y[rows] = matrix.T @ self.coefficients
        return y

    def select(self, columns: list[int]) -> ChaosExpansion:
        """The expansion of these columns alone."""
        coefficients = self.coefficients[:, columns]
        return ChaosExpansion(self.basis, self.terms, coefficients, self.offset[columns], self.scale[columns])

    def standardise(self, y: Array) -> Array:
        """Outputs on the scale of the coefficients; 0 for a constant output."""
        return np.asarray((y - self.offset) / np.where(self.scale > 0, self.scale, np.inf))

    def _at_independent_draws(self) -> tuple[Array, Array]:
        """`_sum` and the copula's density at independent draws, under which a weighted basis has bounded variance."""
        x = Inputs(dict(zip(self.basis.names, self.basis.laws, strict=True))).sample(_MEAN_POINTS, "sobol", 0)
        return self._sum(x), self.basis.copula_root(x)[:, None] ** 2

    def overshoot(self, y: Array) -> Array:
        """The mean square by which a weighted basis leaves the range of the outputs `y`, where the density is low."""
        values, density = self._at_independent_draws()
        z = self.standardise(y)
        return np.asarray(((values - np.clip(values, z.min(axis=0), z.max(axis=0))) ** 2 * density).mean(axis=0))

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of each column."""
        if self.basis.is_weighted:
            # No term is constant, so the mean takes an integral.
            values, density = self._at_independent_draws()
            mean = (values * density).mean(axis=0)
            variance = np.maximum((self.coefficients**2).sum(axis=0) - mean**2, 0)
        else:
            mean = self.coefficients[0]
            variance = (self.coefficients[1:] ** 2).sum(axis=0)
        return self.offset + self.scale * mean, self.scale * np.sqrt(variance)


def without_rounding(terms: Terms, coefficients: Array) -> tuple[Terms, Array]:
    """The expansion less the terms that only rounding has put in it."""
    coefficients = np.where(np.abs(coefficients) > _NEGLIGIBLE, coefficients, 0)
    kept = coefficients.any(axis=1) | ~terms.any(axis=1)
    return terms[kept], coefficients[kept]


def variance_shares(
    terms: Terms, coefficients: Array, factors: Sequence[Sequence[int]], sets: Sequence[Sequence[int]]
) -> Array:
    """Sobol indices, in rows: first-order for each factor, total for each, one for each of `sets`, all interactions.

    A factor is a list of columns of `terms`, and a set lists factors. An output column with no variance gets NaN.
    """
    involves = np.array([terms[:, axes].any(axis=1) for axes in factors])
    order = involves.sum(axis=0)
    squares = np.where(order[:, None] > 0, coefficients, 0) ** 2
    by_set = np.zeros((len(sets), squares.shape[1]))
    if sets:
        row_of = {tuple(members): row for row, members in enumerate(sets)}
        for term in np.flatnonzero(order > 1):
            members = tuple(np.flatnonzero(involves[:, term]).tolist())
            if members in row_of:
                by_set[row_of[members]] += squares[term]
    parts = np.vstack([(involves & (order == 1)) @ squares, involves @ squares, by_set, (order > 1) @ squares])
    with np.errstate(invalid="ignore"):
        return np.asarray(parts / squares.sum(axis=0))
