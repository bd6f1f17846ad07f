"""The dependence between measured columns: which of them are tied, and by which of OpenTURNS' copulas.

Kendall's test finds the dependent pairs, which join into groups. OpenTURNS' factories fit each family to the ranks of a
group, and the Bayesian information criterion (BIC) weighs them. Censored values have no ranks, so a group that has some
gets the normal copula, by its censored likelihood.

A column is an array of two: the normal score of each value under its fitted law, and the side on which it is censored.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import openturns as ot
from scipy import special

from otuq._base.errors import InputError
from otuq._base.openturns_bridge import OPENTURNS_ERRORS, as_sample, quiet_log
from otuq._base.validation import Array, listed, shown
from otuq.inputs.copulas import Copula, GaussianCopula, StudentCopula, correlation_matrix, split_copula
from otuq.inputs.dependence import Group

# Clayton's copula ties the lower tails, Gumbel's the upper ones, and Student's both.
_PAIR_FACTORIES = {"clayton": ot.ClaytonCopulaFactory, "gumbel": ot.GumbelCopulaFactory, "frank": ot.FrankCopulaFactory}
COPULA_FAMILIES = ("normal", "student", *_PAIR_FACTORIES)

# Each is a choice, not tuned.
_FALSE_DEPENDENCE = 0.05  # the chance that independent columns are given any dependence
_FEWEST_ROWS = 8  # that two columns must share
_MOST_ROWS = 2000  # on which the families are compared and the resamples fitted
_RESAMPLES = (10, 40)  # the fewest and the most
_RESAMPLED_PAIRS = 1000  # in all the resamples of a large group
_LEAST_EIGENVALUE = 1e-4  # of a correlation matrix that is put together pair by pair
_BEYOND_LEVELS = (np.arange(16) + 0.5) / 16  # the nodes of an integral beyond a censored value
_STUDENT_DOFS = np.geomspace(2.5, 40, 13)


@dataclass(frozen=True)
class FittedCopula:
    """The dependence within one group of columns.

    Attributes
    ----------
    family, copula
        The chosen family, and its OpenTURNS copula.
    kendall_tau
        That of each pair of columns.
    weights
        The probability of each family that was tried, the most probable first.
    """

    family: str
    copula: Any
    kendall_tau: dict[tuple[str, str], float]
    weights: dict[str, float]


def fit_copulas(columns: Mapping[str, Array], family: str) -> tuple[list[Group], list[FittedCopula], list[str]]:
    """The groups of columns that depend on each other, their fits, and warnings. `family` may be "auto"."""
    from scipy.sparse import csgraph

    names, notes = list(columns), []
    is_tied = np.zeros((len(names), len(names)), dtype=bool)
    pairs = list(itertools.combinations(range(len(names)), 2))
    for i, j in pairs:
        first, second = _shared_rows(columns[names[i]], columns[names[j]])
        if len(first) < _FEWEST_ROWS or not (np.ptp(first[:, 0]) and np.ptp(second[:, 0])):
            continue
        pair = f"{shown(names[i])} and {shown(names[j])}"
        if _is_sorted(first[:, 0]) and _is_sorted(second[:, 0]):
            notes.append(f"{pair} are both sorted, so their rows are not paired. They are taken as independent.")
            continue
        tau, p_value = _kendall(first, second)
        if abs(tau) > 1 - 1e-9 and p_value < _FALSE_DEPENDENCE / len(pairs):
            raise InputError(f"{pair} move as one. Leave one out with columns=, and derive it in the model.")
        is_tied[i, j] = family != "auto" or p_value < _FALSE_DEPENDENCE / len(pairs)
    labels = csgraph.connected_components(is_tied, directed=False)[1]
    members = [[name for name, own in zip(names, labels, strict=True) if own == label] for label in np.unique(labels)]
    fits = [_fit_group({name: columns[name] for name in group}, family) for group in members if len(group) > 1]
    if family != "auto" and not fits:
        raise InputError(f"a copula needs two columns with {_FEWEST_ROWS} rows in common, and not both sorted.")
    return [group for group, _ in fits], [fit for _, fit in fits], notes


def _shared_rows(first: Array, second: Array) -> tuple[Array, Array]:
    count = min(len(first), len(second))
    is_full = ~np.isnan(first[:count, 0] + second[:count, 0])
    return first[:count][is_full], second[:count][is_full]


def _is_sorted(values: Array) -> bool:
    return bool((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all())


def _kendall(first: Array, second: Array) -> tuple[float, float]:
    from scipy import stats

    if len(first) < _FEWEST_ROWS:
        return 0.0, 1.0
    if first[:, 1].any() or second[:, 1].any():
        return _censored_kendall(first[:_MOST_ROWS], second[:_MOST_ROWS])
    found = stats.kendalltau(first[:, 0], second[:, 0])
    return float(np.nan_to_num(found.statistic)), float(found.pvalue)


def _censored_kendall(first: Array, second: Array) -> tuple[float, float]:
    """The tau of the most likely normal copula, and the p-value of its likelihood ratio against independence."""
    from scipy import optimize

    # In each row, `a` is the value that is observed if one is. If neither is, it is integrated beyond its limit.
    is_swapped = (first[:, [1]] != 0) & (second[:, [1]] == 0)
    (a, a_side), (b, b_side) = np.where(is_swapped, second, first).T, np.where(is_swapped, first, second).T
    levels = np.maximum(special.ndtr(-a_side * a)[:, None] * _BEYOND_LEVELS, 1e-300)
    nodes = np.where(a_side[:, None] == 0, a[:, None], -a_side[:, None] * special.ndtri(levels))

    def loss(rho: float) -> float:
        sd = math.sqrt(1 - rho**2)
        gaps = (b[:, None] - rho * nodes) / sd
        logs = np.where(b_side[:, None] == 0, -(gaps**2) / 2 - math.log(sd), special.log_ndtr(-b_side[:, None] * gaps))
        return -float(special.logsumexp(logs, axis=1).sum())

    found = optimize.minimize_scalar(loss, bounds=(-0.999, 0.999), method="bounded", options={"xatol": 1e-3})
    return 2 / math.pi * math.asin(found.x), float(special.chdtrc(1, max(2 * (loss(0) - found.fun), 0)))


def _fit_group(columns: dict[str, Array], asked: str) -> tuple[Group, FittedCopula]:
    names = tuple(columns)
    longest = max(map(len, columns.values()))
    table = np.stack(
        [np.vstack([each, np.tile([np.nan, 0], (longest - len(each), 1))]) for each in columns.values()], 1
    )
    table = table[np.count_nonzero(~np.isnan(table[..., 0]), axis=1) > 1]
    if table[..., 1].any():
        if asked not in ("auto", "normal"):
            raise InputError(
                f"some values of {listed(names)} are censored, and only the normal copula allows for that."
            )
        asked = "normal"
    taus = _tau_matrix(table)
    source = np.random.default_rng(0)
    rows = table[np.sort(source.permutation(len(table))[:_MOST_ROWS])]

    candidates = _candidates(rows, taus, asked)
    if not candidates:
        raise InputError(
            f"the {asked} copula cannot describe {listed(names)}. Clayton's, Gumbel's and Frank's tie two columns, and "
            "the first two only if they rise together."
        )
    levels = _levels(rows)
    scores = [_log_evidence(copula, levels) for copula in candidates.values()]
    weights = dict(sorted(zip(candidates, special.softmax(scores).tolist(), strict=True), key=lambda pair: -pair[1]))
    best = next(iter(weights))

    # Each resample takes a family by its weight, so that the doubt about the family counts too.
    resampled = []
    count = int(np.clip(_RESAMPLED_PAIRS / math.comb(len(names), 2), *_RESAMPLES))
    for family in source.choice(list(weights), count, p=list(weights.values())):
        resampled.append(_refitted(candidates[family], family, rows[source.integers(len(rows), size=len(rows))]))
    by_pair = {(names[i], names[j]): float(taus[i, j]) for i, j in itertools.combinations(range(len(names)), 2)}
    fit = FittedCopula(best, candidates[best].to_openturns(), by_pair, weights)
    return Group(names, candidates[best], resampled=tuple(resampled)), fit


def _tau_matrix(table: Array) -> Array:
    """Pair by pair, so that an empty cell loses no other value of its row."""
    taus = np.eye(table.shape[1])
    for i, j in itertools.combinations(range(len(taus)), 2):
        taus[i, j] = taus[j, i] = _kendall(*_shared_rows(table[:, i], table[:, j]))[0]
    return taus


def _levels(table: Array) -> Array:
    """The ranks of the full rows, as levels."""
    from scipy import stats

    full = table[~np.isnan(table).any(axis=(1, 2)), :, 0]
    return np.asarray(stats.rankdata(full, axis=0) / (len(full) + 1))


def _correlations(taus: Array) -> Array:
    """The elliptical copulas' matrix for these Kendall's taus, made positive definite.

    OpenTURNS' two factories invert tau likewise, but take no empty cell, and fail where the matrix is not definite.
    """
    values, vectors = np.linalg.eigh(np.sin(np.pi / 2 * taus))
    return correlation_matrix((vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T)


def _candidates(table: Array, taus: Array, asked: str) -> dict[str, Copula]:
    levels, matrix = _levels(table), _correlations(taus)
    found: dict[str, Copula | None] = {}
    for family in COPULA_FAMILIES if asked == "auto" else [asked]:
        if family == "normal":
            found[family] = GaussianCopula(matrix)
        elif family == "student" and len(levels) >= _FEWEST_ROWS:
            trials = [StudentCopula(round(float(dof), 1), matrix) for dof in _STUDENT_DOFS]
            found[family] = max(trials, key=lambda copula: _log_evidence(copula, levels))
        elif family in _PAIR_FACTORIES and len(taus) == 2:
            found[family] = _pair_copula(family, levels)
    return {family: copula for family, copula in found.items() if copula is not None}


def _pair_copula(family: str, levels: Array) -> Copula | None:
    """None where the family cannot reach the dependence. A negative Clayton copula rules out a corner of the square."""
    try:
        with quiet_log():
            built = _PAIR_FACTORIES[family]().build(as_sample(levels))
    except OPENTURNS_ERRORS:
        return None
    parts = split_copula(built)
    return parts[0][1] if parts and (family == "frank" or built.getParameter()[0] > 0) else None


def _refitted(copula: Copula, family: str, table: Array) -> Copula:
    if family in _PAIR_FACTORIES and (found := _pair_copula(family, _levels(table))):
        return found
    matrix = _correlations(_tau_matrix(table))
    return StudentCopula(copula.dof, matrix) if isinstance(copula, StudentCopula) else GaussianCopula(matrix)


def _log_evidence(copula: Copula, levels: Array) -> float:
    """Minus half the BIC, without the parameters that all the families have."""
    if len(levels) < _FEWEST_ROWS:
        return 0.0
    with np.errstate(divide="ignore"):
        logs = float(copula.log_density(levels, 1 - levels).sum())
    return logs - isinstance(copula, StudentCopula) * math.log(len(levels)) / 2
