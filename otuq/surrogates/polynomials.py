"""Products of orthonormal polynomials, one factor for each random input."""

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
from otuq.inputs.copulas import normal_levels
from otuq.inputs.distribution import Law, both_tails, deep_quantiles, normal_score
from otuq.inputs.families import uniform
from otuq.inputs.inputs import Inputs
from otuq.inputs.openturns_laws import OpenTurnsLaw

# MERGED Orthonormal polynomials of one input. The five classical families are OpenTURNS'. Stieltjes' procedure for
# the other laws is native: OpenTURNS cuts a heavy tail at a numerical range, and then returns polynomials of
# degree 16 for a Student law that has four moments.

_SPENT = 1e-10
_FURTHER = 8


@dataclass(frozen=True, eq=False)
class Family:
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
    factory = getattr(ot, "UniVariateDistributionPolynomialFactory", None) or ot.StandardDistributionPolynomialFactory
    with quiet_log():
        return factory(distribution)


def hermite(degree: int) -> Family:
    """The polynomials of a standard normal value."""
    return _classical("Hermite", ot.Normal(), 0, 1, degree)


def legendre(degree: int) -> Family:
    """The polynomials of a probability level."""
    return _classical("Legendre", ot.Uniform(), 0.5, 0.5, degree)


def family_of(law: Law, degree: int) -> Family:
    """The polynomials of `law`, up to `degree` or as far as its moments, or its number of values, allow."""
    spelling: list[Any] = [law.family, *law.parameters] if isinstance(law, OpenTurnsLaw) else []
    match spelling:
        case ("Normal", mean, sd):
            return _classical("Hermite", ot.Normal(), mean, sd, degree)
        case ("Uniform", low, high):
            return _classical("Legendre", ot.Uniform(), (low + high) / 2, (high - low) / 2, degree)
        case ("Exponential", rate, shift):
            return _classical("Laguerre", ot.Gamma(1, 1), shift, 1 / rate, degree)
        case ("Gamma", shape, rate, shift):
            return _classical("Laguerre", ot.Gamma(shape, 1), shift, 1 / rate, degree)
        case ("Beta", a, b, low, high):
            return _classical("Jacobi", ot.Beta(a, b, -1, 1), (low + high) / 2, (high - low) / 2, degree)
        case ("Poisson", mean):
            return _classical("Charlier", ot.Poisson(mean), 0, 1, degree)
    return _stieltjes(law, degree)


def has_heavy_tail(law: Law) -> bool:
    """Whether a tail is longer than any exponential one. The law's polynomials may then not converge to a model."""
    with np.errstate(all="ignore"):
        levels = 10.0 ** -np.array([4, 8, 12])
        steps = np.abs(np.diff([law.ppf(levels), law.isf(levels)]))
        return law.is_continuous and not (steps[:, 1] <= 1.05 * steps[:, 0]).all() and math.inf in np.abs(law.support())


def _classical(name: str, standard: Any, centre: float, scale: float, degree: int) -> Family:
    source = openturns_family(standard)
    lead, shift, _ = np.array([source.getRecurrenceCoefficients(k) for k in range(degree + 1)]).T
    return Family(name, centre, scale, -shift / lead, 1 / np.abs(lead[:-1]))


def _discretised(law: Law) -> tuple[Array, Array]:
    """Points and weights that stand for the law, far into its tails. The first and the last point are the furthest."""
    z, x = deep_quantiles(law)
    weights = np.exp(-z * z / 2)
    if law.is_discrete:
        atoms = np.unique(x)
        if (atoms % 1 == 0).all() and atoms[-1] - atoms[0] < 1e6:
            # Quantiles of counts often stop at 1e-16, where a high degree still has weight.
            atoms = np.arange(atoms[0], min(atoms[-1] + _FURTHER * np.ptp(atoms), law.support()[1]) + 1)
        masses = law.pmf(atoms)
        if masses.sum() > 1 - 1e-9:
            return atoms[masses > 0], masses[masses > 0] / masses.sum()
    return x, weights / weights.sum()


def _stieltjes(law: Law, degree: int) -> Family:
    x, weights = _discretised(law)
    centre = law.median()
    scale = float(np.ptp(law.ppf([0.1, 0.9]))) or float(np.ptp(x))
    t, open_ends = (x - centre) / scale, [end for end in (0, -1) if math.isinf(law.support()[end])]
    rows = [np.sqrt(weights)]
    diagonal, off = [float(weights @ t)], []
    with np.errstate(all="ignore"):
        for _ in range(min(degree, len(np.unique(x)) - 1)):
            row, earlier = t * rows[-1], np.array(rows)
            for _ in range(2):  # once leaves the rounding of a large cancellation
                row -= (earlier @ row) @ earlier
            length = float(np.linalg.norm(row))
            # A square that has not died out where the grid ends has no integral.
            if not 0 < length < math.inf or (row[open_ends] ** 2 > _SPENT * length**2).any():
                break
            rows.append(row / length)
            off.append(length)
            diagonal.append(float(rows[-1] ** 2 @ t))
    return Family("Stieltjes", centre, scale, np.array(diagonal), np.array(off))


# MERGED Sets of terms. A term is a row of degrees, one for each random input.

Terms: TypeAlias = NDArray[np.int16]


def hyperbolic(caps: Sequence[int], degree: int, q_norm: float, most: int) -> Terms | None:
    """The terms whose q-norm is at most `degree`, by rising total degree; None if they are more than `most`.

    The first is the constant. No input passes its entry of `caps`.
    """
    terms, spent = np.zeros((1, len(caps)), np.int16), np.zeros(1)
    allowed = degree**q_norm * (1 + 1e-12)
    for axis, cap in enumerate(caps):
        costs = np.arange(1, min(cap, degree) + 1) ** q_norm
        parents, powers = np.nonzero(spent[:, None] + costs <= allowed)
        if len(terms) + len(parents) > most:
            return None
        added = terms[parents]
        added[:, axis] = powers + 1
        terms, spent = np.vstack([terms, added]), np.concatenate([spent, spent[parents] + costs[powers]])
    return terms[in_order(terms)]


def in_order(terms: Terms) -> Indices:
    """The order of the course: by total degree, and within it the first inputs first."""
    return np.lexsort([*-terms.T[::-1], terms.sum(axis=1)])


def merged(sets: Sequence[Terms]) -> tuple[Terms, list[Indices]]:
    """The distinct terms of several sets, in order, and where those of each set are among them."""
    every = np.vstack(sets)
    # Sorting one number a term is many times faster than sorting rows.
    _, first, places = np.unique(every @ _fingerprint(every.shape[1]), return_index=True, return_inverse=True)
    order = in_order(every[first])
    return every[first][order], np.split(np.argsort(order)[places], np.cumsum([len(terms) for terms in sets])[:-1])


@functools.cache
def _fingerprint(dimension: int) -> NDArray[np.int64]:
    return np.random.default_rng(0).integers(2**62, size=dimension)


def neighbours(terms: Terms, strengths: NDArray[np.float64], caps: Sequence[int], most: int) -> Terms:
    """These terms, and at most `most` that differ from one of them along one input; those of strong terms first.

    A step of two degrees is taken too, since a model that is even or odd in an input has every other degree only.
    """
    dimension = len(caps)
    by_input = np.sqrt(strengths**2 @ (terms > 0))
    promise = np.outer(strengths, by_input).ravel()
    best = np.argsort(-promise, kind="stable")[: min(most // 3, np.count_nonzero(promise))]
    parents, axes = np.divmod(best, dimension)
    found = [terms]
    for step in (1, 2, -1):
        moved = terms[parents]
        moved[np.arange(len(moved)), axes] += step
        found.append(moved[((moved >= 0) & (moved <= caps)).all(axis=1)])
    return np.vstack(found)


BasisKind: TypeAlias = Literal["auto", "direct", "transform", "soize-ghanem"]

_SMALLEST_LEVEL = 1e-16
_BLOCK_VALUES = 2**17
_LOPSIDED = 10


class Basis:
    """The polynomials take an input itself, or its *germ* if it is `mapped`: its "normal" score or its "uniform" level.

    The germs of dependent inputs come from Rosenblatt's transform. A basis that `is_weighted` leaves those inputs as
    they are, and divides every term by the root of the copula's density (Soize and Ghanem, 2004).
    Arrays of runs have one column for each of `names`.
    """

    def __init__(self, inputs: Inputs, own: Mapping[str, Family], mapped: Mapping[str, str], degree: int) -> None:
        self.inputs, self.names, self.mapped = inputs, inputs.random_names, dict(mapped)
        laws, self._own, self._degree = inputs.laws, own, degree
        self.laws = [laws[name] for name in self.names]
        germs = {"normal": hermite(degree), "uniform": legendre(degree)}
        self.families = [germs[mapped[name]] if name in mapped else own[name] for name in self.names]
        self._ties = [([self.names.index(name) for name in group.names], group.copula) for group in inputs.groups]
        self._mapped_axes = [axis for axis, name in enumerate(self.names) if name in mapped]
        self._level_axes = [axis for axis, name in enumerate(self.names) if mapped.get(name) == "uniform"]
        self.is_weighted = any(group.names[0] not in mapped for group in inputs.groups)

    def remappable(self) -> list[str]:
        """The inputs whose polynomials would be others on their probability level."""
        members = zip(self.names, self.laws, self.families, strict=True)
        return [name for name, law, family in members if law.is_continuous and family.name != "Legendre"]

    def on_levels(self, names: Sequence[str]) -> Basis:
        """The same basis, with these inputs mapped to their probability levels."""
        return Basis(self.inputs, self._own, self.mapped | dict.fromkeys(names, "uniform"), self._degree)

    def described(self) -> dict[str, str]:
        """The polynomials of each input."""
        of = {"normal": " of its normal score", "uniform": " of its probability level", None: ""}
        return {
            name: family.name + of[self.mapped.get(name)]
            for name, family in zip(self.names, self.families, strict=True)
        }

    def germs(self, x: Array) -> Array:
        """What the polynomials take, at these values of the inputs."""
        if not self.mapped:
            return x
        germs, (below, above) = x.copy(order="F"), self._levels(x, self._mapped_axes)
        germs[:, self._mapped_axes] = normal_score(below[:, self._mapped_axes], above[:, self._mapped_axes])
        for axes, copula in () if self.is_weighted else self._ties:
            furthest = -special.ndtri(_SMALLEST_LEVEL)
            germs[:, axes] = np.clip(copula.to_normal(below[:, axes], above[:, axes]), -furthest, furthest)
        germs[:, self._level_axes] = special.ndtr(germs[:, self._level_axes])
        return germs

    def physical(self, germs: Array) -> Array:
        """The inverse of `germs`."""
        x, scores = germs.copy(), germs.copy()
        scores[:, self._level_axes] = special.ndtri(germs[:, self._level_axes])
        below, above = normal_levels(scores)
        for axes, copula in () if self.is_weighted else self._ties:
            below[:, axes], above[:, axes] = copula.from_normal(scores[:, axes])
        for axis in self._mapped_axes:
            x[:, axis] = self.laws[axis].from_tails(below[:, axis], above[:, axis])
        return x

    def copula_root(self, x: Array) -> Array:
        """The root of the copula's density."""
        density, levels = np.ones(len(x)), self._levels(x, [axis for axes, _ in self._ties for axis in axes])[0]
        for axes, copula in self._ties:
            with openturns_refusal(f"OpenTURNS has no density for {copula.describe()}"):
                inside = as_sample(np.minimum(levels[:, axes], 1 - _SMALLEST_LEVEL))
                density *= np.array(copula.to_openturns().computePDF(inside))[:, 0]
        return np.sqrt(density)

    def _levels(self, x: Array, axes: Sequence[int]) -> tuple[Array, Array]:
        below, above = np.empty(x.shape, order="F"), np.empty(x.shape, order="F")
        for axis in axes:
            below[:, axis], above[:, axis] = both_tails(self.laws[axis], x[:, axis], _SMALLEST_LEVEL)
        return below, above

    def blocks(self, x: Array, terms: Terms, rows: int | None = None) -> Iterator[tuple[slice, Array]]:
        """The matrix of `terms` at `x`, some runs at a time; by default few enough to stay in the processor's cache."""
        degrees = terms.max(axis=0).tolist()
        rows, slots = rows or max(_BLOCK_VALUES // len(terms), 256), _slots(terms, degrees)
        for start in range(0, len(x), rows):
            block = slice(start, start + rows)
            yield block, Table(self, x[block], degrees).product(slots)


class Table:
    """The polynomials of each input at some runs, up to `degrees`, from which the matrix of any terms is made."""

    def __init__(self, basis: Basis, x: Array, degrees: Sequence[int]) -> None:
        self.degrees, germs = list(degrees), basis.germs(x)
        parts = [
            family.values(germs[:, axis], degree)[1:]
            for axis, (family, degree) in enumerate(zip(basis.families, degrees, strict=True))
            if degree
        ]
        self._rows = np.vstack([np.ones(len(x)), *parts])
        self._weight = 1 / np.maximum(basis.copula_root(x), 1e-8) if basis.is_weighted else None

    def matrix(self, terms: Terms) -> Array:
        """One row for each term, and one column for each run."""
        return self.product(_slots(terms, self.degrees))

    def product(self, slots: Indices) -> Array:
        """The same, from the rows of this table that each term multiplies."""
        matrix = self._rows[slots[:, 0]]
        for factor in slots.T[1:]:
            matrix *= self._rows[factor]
        return matrix if self._weight is None else matrix * self._weight


def _slots(terms: Terms, degrees: Sequence[int]) -> Indices:
    """For each term, the rows of a `Table` that it multiplies. Row 0 is the constant, and pads the shorter ones."""
    members, axes = np.nonzero(terms)
    places = np.arange(len(members)) - np.searchsorted(members, members)
    slots = np.zeros((len(terms), places.max(initial=0) + 1), dtype=np.intp)
    slots[members, places] = np.cumsum([0, *degrees])[axes] + terms[members, axes]
    return slots


def bases_for(inputs: Inputs, kind: str, degree: int) -> list[Basis]:
    """The basis of this `kind`. For "auto", also the one that maps awkward laws, if there are any."""
    laws = {name: law for name, law in inputs.laws.items() if name not in inputs.constants}
    tied = [name for group in inputs.groups for name in group.names]
    if kind != "soize-ghanem":
        inputs.standard_space("rosenblatt").from_standard(np.zeros((1, len(laws))))  # refuses a copula that has none
    if stepped := [name for name in tied if not laws[name].is_continuous]:
        raise InputError(
            f"{listed(stepped)} has atoms and depends on other inputs, so no basis is orthonormal for these inputs. "
            "Make it independent, or fix it at each of its values in turn."
        )
    for group in inputs.groups if kind == "soize-ghanem" else ():
        if not group.copula.to_openturns().isContinuous():
            raise InputError(f"the Soize-Ghanem basis needs a copula with a density, not {group.copula.describe()}.")
    if kind == "transform":
        mapped = {name: "normal" for name, law in laws.items() if law.is_continuous}
    else:
        mapped = {} if kind == "soize-ghanem" else dict.fromkeys(tied, "normal")
    own = {name: family_of(law, degree) for name, law in laws.items() if name not in mapped}
    for name in [name for name, family in own.items() if not family.degree]:
        if kind != "auto" or not laws[name].is_continuous:
            raise InputError(f"{shown(name)} has no finite variance, so no polynomials. Use basis='transform'.")
        mapped[name] = "normal"
    other = mapped | {
        name: "uniform" if np.isfinite(law.support()).all() else "normal"
        for name, law in laws.items()
        if kind == "auto" and (name in tied or is_awkward(law))
    }
    return [Basis(inputs, own, choice, degree) for choice in ([mapped] if other == mapped else [mapped, other])]


def on_the_range(x: Array, names: Sequence[str], degree: int) -> Basis:
    """The basis for runs whose laws are unknown: Legendre's polynomials on the range of each column."""
    ends = zip(names, x.min(axis=0), x.max(axis=0), strict=True)
    inputs = Inputs({name: uniform(low=a, high=b if b > a else a + abs(a) + 1) for name, a, b in ends})
    return bases_for(inputs, "direct", degree)[0]


def is_awkward(law: Law) -> bool:
    """Whether a model may be much smoother in the law's level than in its value, as it often is in a logarithm."""
    if not law.is_continuous:
        return False
    shorter, longer = sorted(np.diff(law.ppf([0.01, 0.5, 0.99])))
    return bool(longer > _LOPSIDED * shorter) or has_heavy_tail(law)


# MERGED A basis with its terms and coefficients: its values, its moments, and the shares of its variance.

_MEAN_POINTS = 2**16
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True, eq=False)
class Expansion:
    """The output is `offset` + `scale` × Σ coefficient × term. The first term has degree 0.

    `coefficients` has one column for each column of the outputs, and is of the order of 1 whatever their units.
    """

    basis: Basis
    terms: Terms
    coefficients: Array
    offset: Array
    scale: Array

    def __call__(self, x: Array) -> Array:
        return self.offset + self.scale * self.standardised(x)

    def standardised(self, x: Array) -> Array:
        """The sum alone."""
        y = np.empty((len(x), len(self.offset)))
        for rows, matrix in self.basis.blocks(x, self.terms):
            y[rows] = matrix.T @ self.coefficients
        return y

    def _everywhere(self) -> tuple[Array, Array]:
        """The sum and the copula's density at independent draws, under which a weighted basis has tame integrands."""
        x = Inputs(dict(zip(self.basis.names, self.basis.laws, strict=True))).sample(_MEAN_POINTS, "sobol", 0)
        return self.standardised(x), self.basis.copula_root(x)[:, None] ** 2

    def spikes(self, y: Array) -> Array:
        """The mean square by which a weighted basis leaves the range of the outputs `y`, where the density is low."""
        (values, density), z = self._everywhere(), (y - self.offset) / np.where(self.scale > 0, self.scale, np.inf)
        return np.asarray(((values - np.clip(values, z.min(axis=0), z.max(axis=0))) ** 2 * density).mean(axis=0))

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of each column."""
        if not self.basis.is_weighted:
            mean, variance = self.coefficients[0], (self.coefficients[1:] ** 2).sum(axis=0)
        else:
            # No term is constant, so the mean takes an integral.
            values, density = self._everywhere()
            mean = (values * density).mean(axis=0)
            variance = np.maximum((self.coefficients**2).sum(axis=0) - mean**2, 0)
        return self.offset + self.scale * mean, self.scale * np.sqrt(variance)


@dataclass(frozen=True, eq=False)
class Fitted:
    """An expansion and its truncation. `checked` predicts the runs `held_out`, by fits that never saw them.

    `tail_errors` estimates the mean square error beyond the runs, by input and by column, for the variance 1.
    """

    expansion: Expansion
    held_out: Indices
    checked: Array
    tail_errors: Array
    degree: int
    q_norm: float


def without_rounding(terms: Terms, coefficients: Array) -> tuple[Terms, Array]:
    """The expansion less the terms that only rounding has put in it."""
    coefficients = np.where(np.abs(coefficients) > _NEGLIGIBLE, coefficients, 0)
    kept = coefficients.any(axis=1) | ~terms.any(axis=1)
    return terms[kept], coefficients[kept]


def variance_shares(
    terms: Terms, coefficients: Array, factors: Sequence[Sequence[int]], sets: Sequence[Sequence[int]]
) -> Array:
    """Rows of indices: first-order and total for each factor, one for each set of factors, then all the interactions.

    A factor is a list of columns of `terms`. A column of the outputs that has no variance gets NaN.
    """
    involves = np.array([terms[:, axes].any(axis=1) for axes in factors])
    order = involves.sum(axis=0)
    squares = np.where(order[:, None] > 0, coefficients, 0) ** 2
    place = {tuple(members): row for row, members in enumerate(sets)}
    by_set = np.zeros((len(sets), squares.shape[1]))
    for term in np.flatnonzero(order > 1) if sets else ():
        if (row := place.get(tuple(np.flatnonzero(involves[:, term])))) is not None:
            by_set[row] += squares[term]
    parts = np.vstack([(involves & (order == 1)) @ squares, involves @ squares, by_set, (order > 1) @ squares])
    with np.errstate(invalid="ignore"):
        return np.asarray(parts / squares.sum(axis=0))
