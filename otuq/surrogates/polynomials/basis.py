"""Products of orthonormal polynomials, one factor for each random input."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from otuq.core.checks import Array, Indices, listed, shown
from otuq.core.dependence.copulas import normal_levels
from otuq.core.distributions.closed_forms import normal_score
from otuq.core.distributions.families import uniform
from otuq.core.distributions.law import Law, both_tails
from otuq.core.errors import InputError
from otuq.core.inputs import Inputs
from otuq.core.openturns_calls import as_sample, openturns_refusal
from otuq.surrogates.polynomials.families import Family, family_of, has_heavy_tail, hermite, legendre
from otuq.surrogates.polynomials.truncations import Terms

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
