"""Reading the dependence that a user states into groups of inputs, each with its copula.

Nataf's fictive correlations are those of the normal copula that gives the correlations a user asked for. They are
native, as OpenTURNS converts rank correlations only. If g and h have coefficients a_k and b_k on the orthonormal
Hermite polynomials, Mehler's formula gives Cov(g(Z1), h(Z2)) = Σ a_k b_k r^k, where r is the correlation of Z1 and Z2.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.errors import InputError, concerning
from otuq._base.formatting import exact
from otuq._base.openturns_bridge import is_distribution
from otuq._base.validation import Array, finite, listed, name_list, one_of, real_array, shown
from otuq.inputs.copulas import Copula, GaussianCopula, split_copula
from otuq.inputs.distribution import Law
from otuq.inputs.imprecise import ImpreciseLaw, IntervalInput

# These constants are choices, not tuned.
# Terms of Mehler's series, and the normal scores on which their coefficients are summed.
_TERMS = 400
_GRID = np.linspace(-12, 12, 24_001)
# The remainder of that series is modelled as one more term, of this degree.
_REMAINDER_DEGREE = 3 * _TERMS
_ROOT_TOLERANCE = 1e-14
# The last digits of a root depend on the number of BLAS threads, and the draws, by which a store finds a run, must not.
_FICTIVE_DECIMALS = 12
# How far a correlation matrix may be from symmetry and from a diagonal of 1.
_MATRIX_TOLERANCE = 1e-9
# A matrix is singular below this eigenvalue. The error names the inputs with over this weight in the eigenvector.
_LEAST_EIGENVALUE = 1e-12
_LEAST_WEIGHT = 1e-6

# The square roots of the normal quadrature weights on that grid.
_ROOT_WEIGHTS = np.exp(-(_GRID**2) / 4) / math.sqrt(np.exp(-(_GRID**2) / 2).sum())
_RANKS = "rank correlation"

Pairs = dict[tuple[str, str], float]


class HermiteExpansion:
    """A law, or its ranks, as a function of a normal variable, of mean 0 and sd 1.

    `weighted` is that function on `_GRID`, times `_ROOT_WEIGHTS`, so that a dot product is a correlation.
    """

    def __init__(self, law: Law, of_ranks: bool = False) -> None:
        values = law.from_normal(_GRID)
        # Past a tail of 1e-16 a quantile may be infinite or NaN, and the last finite one stands for it.
        is_finite = np.isfinite(values)
        values = np.where(is_finite, values, np.where(_GRID < 0, values[is_finite].min(), values[is_finite].max()))
        if of_ranks:
            values = law.cdf(values) - law.pmf(values) / 2  # tied values share their middle rank
        weighted = (values - values @ _ROOT_WEIGHTS**2) * _ROOT_WEIGHTS
        self.weighted: Array = weighted / np.linalg.norm(weighted)

    @cached_property
    def coefficients(self) -> Array:
        """The Hermite coefficients of degrees 1 to `_TERMS`."""
        found = np.empty(_TERMS)
        before = _ROOT_WEIGHTS
        current = _GRID * _ROOT_WEIGHTS
        for degree in range(1, _TERMS + 1):
            found[degree - 1] = (current * self.weighted).sum()
            before, current = current, (_GRID * current - math.sqrt(degree) * before) / math.sqrt(degree + 1)
        return found


def reachable(first: HermiteExpansion, second: HermiteExpansion) -> tuple[float, float]:
    """The lowest and the highest correlation that any dependence gives these two laws (Fréchet's bounds)."""
    return float(first.weighted @ second.weighted[::-1]), float(first.weighted @ second.weighted)


def actual_correlation(first: HermiteExpansion, second: HermiteExpansion, fictive: float) -> float:
    """The correlation of the two laws under a normal copula of correlation `fictive`."""
    products = first.coefficients * second.coefficients
    degrees = np.arange(1, _TERMS + 1)
    sign = -1.0 if fictive < 0 else 1.0
    # The series is slow for a law with atoms; its remainder is known exactly at ±1.
    remainder = reachable(first, second)[sign > 0] - products @ sign**degrees
    return float(products @ fictive**degrees + remainder * abs(fictive) ** _REMAINDER_DEGREE)


def fictive_correlation(first: HermiteExpansion, second: HermiteExpansion, wanted: float) -> float:
    """The inverse of `actual_correlation`; `wanted` must be reachable."""
    from scipy.optimize import brentq

    root = brentq(lambda fictive: actual_correlation(first, second, fictive) - wanted, -1, 1, xtol=_ROOT_TOLERANCE)
    return round(float(root), _FICTIVE_DECIMALS)


@dataclass(frozen=True)
class Group:
    """Inputs that depend on each other, and on no other. `stated` keeps correlations as the user gave them.

    If the copula was fitted to measurements, `resampled` has the fits to their bootstrap samples.
    """

    names: tuple[str, ...]
    copula: Copula
    kind: str = "copula"
    stated: Pairs | None = None
    resampled: tuple[Copula, ...] = ()

    def restricted(self, names: Sequence[str]) -> Group | None:
        """The group of those of `names` that are in it, in their order; None when fewer than two are."""
        kept = tuple(name for name in names if name in self.names)
        if len(kept) < 2:
            return None
        stated = self.stated and {pair: value for pair, value in self.stated.items() if set(pair) <= set(kept)}
        if stated == {}:
            return None
        if kept == self.names:
            return self
        columns = [self.names.index(name) for name in kept]
        resampled = tuple(copula.marginal(columns) for copula in self.resampled)
        return Group(kept, self.copula.marginal(columns), self.kind, stated, resampled)

    def with_laws(self, laws: Mapping[str, Law]) -> list[Group]:
        """The dependence as it was stated, for other laws: a copula stays, and correlations get a new one."""
        if self.stated is None:
            return [self]
        return _correlated_groups(laws, list(self.names), self.stated, of_ranks=self.kind == _RANKS)

    def describe(self) -> list[str]:
        """One line for each thing that the user stated."""
        if self.stated is None:
            return [f"{', '.join(self.names)}: {self.copula.describe()}"]
        return [f"{first}, {second}: {self.kind} {exact(value)}" for (first, second), value in self.stated.items()]


def read_groups(
    laws: Mapping[str, Law], constants: Collection[str], rank_correlation: Any, correlation: Any, copula: Any
) -> tuple[Group, ...]:
    """The groups that the three arguments of `Inputs` describe; at most one of them may be given."""
    given = {"rank_correlation": rank_correlation, "correlation": correlation, "copula": copula}
    used = [name for name, value in given.items() if value is not None]
    if len(used) > 1:
        raise InputError(f"give only one of rank_correlation, correlation and copula; got {' and '.join(used)}.")
    if not used:
        return ()
    random = [name for name in laws if name not in constants]
    with concerning(used[0]):
        if copula is not None:
            groups = _copula_groups(list(laws), random, copula)
        else:
            groups = _correlated_groups(laws, random, given[used[0]], of_ranks=correlation is None)
    refuse_dependent_intervals(laws, groups)
    return without_constants(groups, constants)


def refuse_dependent_intervals(laws: Mapping[str, Law], groups: Sequence[Group]) -> None:
    """An input with no law has no copula."""
    if tied := [name for group in groups for name in group.names if isinstance(laws[name], IntervalInput)]:
        raise InputError(f"{listed(tied)} is an interval, with no law, so it cannot depend on other inputs.")


def without_constants(groups: Sequence[Group], constants: Collection[str]) -> tuple[Group, ...]:
    """What is left of the groups once these inputs are constants."""
    kept = (group.restricted([name for name in group.names if name not in constants]) for group in groups)
    return tuple(group for group in kept if group is not None)


def joint_copula(names: list[str], groups: Sequence[Group]) -> Any:
    """The OpenTURNS copula of all the inputs, in the order of `names`."""
    if not groups:
        return ot.IndependentCopula(len(names))
    tied = [name for group in groups for name in group.names]
    order = tied + [name for name in names if name not in tied]
    columns = [order.index(name) for name in names]
    copulas = [group.copula for group in groups]
    matrices = [copula.matrix for copula in copulas if isinstance(copula, GaussianCopula)]
    if len(matrices) == len(copulas):  # as one normal copula, so that OpenTURNS sees that it is elliptical
        from scipy.linalg import block_diag

        return GaussianCopula(block_diag(*matrices, np.eye(len(order) - len(tied)))).marginal(columns).to_openturns()
    if len(tied) == len(names) and len(copulas) == 1:
        return copulas[0].marginal(columns).to_openturns()
    parts = [copula.to_openturns() for copula in copulas]
    if len(order) > len(tied):
        parts.append(ot.IndependentCopula(len(order) - len(tied)))
    joined = ot.BlockIndependentCopula(parts)
    return joined if order == names else joined.getMarginal(columns)


def _copula_groups(names: list[str], random: list[str], stated: Any) -> list[Group]:
    if not isinstance(stated, Mapping):
        covers_constants = is_distribution(stated) and stated.getDimension() == len(names)
        stated = {tuple(names if covers_constants else random): stated}
    name_list("the groups of inputs", [name for members in stated for name in name_list("a group", members)])
    groups = []
    for key, copula in stated.items():
        members = [one_of("input", name, names) for name in name_list("a group", key)]
        if isinstance(copula, Copula) and copula.dimension == len(members):
            groups.append(Group(tuple(members), copula))
            continue
        if not is_distribution(copula) or not copula.isCopula():
            raise InputError(f"expected an OpenTURNS copula, such as ot.ClaytonCopula(2), got {shown(copula)}.")
        if copula.getDimension() != len(members):
            raise InputError(
                f"the copula has {copula.getDimension()} dimensions, for the {len(members)} inputs {listed(members)}. "
                "To tie only some inputs, name them: copula={('A', 'B'): ...}."
            )
        groups += [Group(tuple(members[i] for i in columns), part) for columns, part in split_copula(copula)]
    return groups


def _correlated_groups(laws: Mapping[str, Law], random: list[str], stated: Any, of_ranks: bool) -> list[Group]:
    pairs = _read_pairs(list(laws), random, stated)
    involved = {name for pair in pairs for name in pair}
    position = {name: index for index, name in enumerate(name for name in random if name in involved)}
    if not position:
        return []

    @functools.cache
    def expansion(name: str) -> HermiteExpansion:
        if isinstance(laws[name], ImpreciseLaw):
            raise InputError(
                f"{shown(name)} is known only imprecisely, and this correlation would depend on its law. Give "
                f"{'a copula' if of_ranks else 'rank_correlation'} instead."
            )
        if not of_ranks and not math.isfinite(laws[name].std()):
            raise InputError(f"{shown(name)} has no finite variance, so no Pearson correlation. Use rank_correlation.")
        return HermiteExpansion(laws[name], of_ranks)

    asked = np.eye(len(position))
    fictive = np.eye(len(position))
    for (first, second), value in pairs.items():
        cells = ([position[first], position[second]], [position[second], position[first]])
        asked[cells] = value
        if of_ranks and laws[first].is_continuous and laws[second].is_continuous:
            fictive[cells] = 2 * math.sin(math.pi * value / 6)
            continue
        lowest, highest = reachable(expansion(first), expansion(second))
        if not lowest < value < highest:
            raise InputError(
                f"the laws of {shown(first)} and {shown(second)} cannot reach {value:g}: under any dependence, their "
                f"correlation lies between {lowest:.4g} and {highest:.4g}."
                + ("" if of_ranks else " Use rank_correlation, which does not depend on the laws.")
            )
        fictive[cells] = fictive_correlation(expansion(first), expansion(second), value)
    _require_consistent(list(position), asked, fictive)
    kind = _RANKS if of_ranks else "Pearson correlation"
    return [Group(tuple(position), GaussianCopula(fictive), kind, pairs)]


def _read_pairs(names: list[str], random: list[str], stated: Any) -> Pairs:
    if not isinstance(stated, Mapping):
        stated = _matrix_pairs(names, random, stated)
    pairs: Pairs = {}
    for pair, given in stated.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f"a key must be a pair of two inputs, such as ('A', 'B'), got {shown(pair)}.")
        first, second = sorted((one_of("input", name, names) for name in pair), key=names.index)
        subject = f"the value for {shown(first)} and {shown(second)}"
        value = finite(subject, given)
        if abs(value) >= 1:
            advice = (
                " For inputs that move as one, use copula=ot.MinCopula(2), or derive one from the other in the model."
            )
            raise InputError(
                f"{subject} must lie strictly between -1 and 1, got {value:g}.{advice if abs(value) == 1 else ''}"
            )
        if pairs.setdefault((first, second), value) != value:
            raise InputError(f"{subject} is given twice, as {pairs[first, second]:g} and {value:g}.")
        for name in pair:
            if value and name not in random:
                raise InputError(f"{shown(name)} is a constant, so it cannot be correlated.")
    return {pair: value for pair, value in pairs.items() if value}


def _matrix_pairs(names: list[str], random: list[str], stated: Any) -> Pairs:
    matrix = real_array("a correlation matrix", stated)
    labels = names if matrix.size == len(names) ** 2 else random
    if hasattr(stated, "columns"):
        labels = list(stated.columns)
    if matrix.shape != (len(labels), len(labels)):
        raise InputError(
            f"expected a dict such as {{('A', 'B'): 0.5}} or a {len(labels)} by {len(labels)} matrix, "
            f"got shape {matrix.shape}."
        )
    is_symmetric = np.allclose(matrix, matrix.T, rtol=0, atol=_MATRIX_TOLERANCE)
    if not (is_symmetric and np.allclose(matrix.diagonal(), 1, rtol=0, atol=_MATRIX_TOLERANCE)):
        raise InputError("a correlation matrix must be symmetric, with 1 on its diagonal.")
    return {(labels[i], labels[j]): matrix[i, j] for i, j in itertools.combinations(range(len(labels)), 2)}


def _require_consistent(names: list[str], asked: Array, fictive: Array) -> None:
    for matrix, cause in (
        (asked, "contradict each other: their matrix is not positive definite"),
        (fictive, "are out of reach of a normal copula with these laws: their fictive matrix is not positive definite"),
    ):
        values, vectors = np.linalg.eigh(matrix)
        if values[0] < _LEAST_EIGENVALUE:
            involved = [name for name, weight in zip(names, vectors[:, 0], strict=True) if abs(weight) > _LEAST_WEIGHT]
            raise InputError(
                f"the correlations among {listed(involved)} {cause}. A pair that is not given counts as 0."
            )
