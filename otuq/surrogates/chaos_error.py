"""The error of a chaos: beyond its runs, from point to point, and in its Sobol indices.

No cross-validation sees beyond the runs. A polynomial that follows tanh(x) over 100 normal draws to 1e-3 diverges past
them, enough to double its variance. Such growth may also be real, as that of x³ is. So it counts as error only up to
the gap between the fit and one made without the outermost runs.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from otuq._base.progress import Progress
from otuq._base.validation import Array, Mask
from otuq.inputs.distribution import Law
from otuq.runs.outputs import Outputs
from otuq.surrogates.components import OutputComponent, assembled, components
from otuq.surrogates.polynomials import (
    Basis,
    ChaosExpansion,
    PolynomialFamily,
    PolynomialTable,
    Terms,
    hyperbolic,
    merged,
)
from otuq.surrogates.sparse_regression import DistinctRuns, SelectedTerms, TermSearch, refined, sparse_fits

# These constants are choices, not tuned.
# The outermost runs are the `_OUTER_SHARE` at which the polynomials up to `_RANKING_DEGREE` are largest.
_OUTER_SHARE = 0.1
_RANKING_DEGREE = 4
# The slope at the last run is that of a secant over this share of the runs' range.
_SECANT = 0.05
# For `_flattening`, in normal scores: the step on which a slope is read, the furthest start of a tail, and the step of
# the grid on which the tail is summed, with its number of points.
_SLOPE_STEP = 0.5
_FURTHEST_EDGE = 5
_TAIL_STEP = 0.2
_TAIL_POINTS = 15
# For `Drift`, in normal scores: the step on which a slope is read, the score taken as the end of a law, and the largest
# score that a probability level resolves.
_DRIFT_STEP = 1.0
_REMOTE_SCORE = 6.0
_FURTHEST_SCORE = 8.0
# The bootstrap selects among all the terms up to this degree too, if they are at most so many.
_LOW_DEGREE = 2
_LOW_DEGREE_TERMS = 1500
# Resamples are solved in batches of about `_BATCH_RUNS` runs in all, and of `_SMALLEST_BATCH` resamples at least.
_BATCH_RUNS = 8000
_SMALLEST_BATCH = 4
# The least half-width of an interval on an index.
_ROUNDING = 1e-12
# What lies beyond n runs has a probability of about 1 / n and is about 3 sds away, so it holds 3² / n of the variance.
_OUTER_SQUARE = 9


# The error beyond the runs


def is_inner(basis: Basis, x: Array) -> Mask:
    """For each run, whether it is not among the outermost ones."""
    sizes = np.zeros(len(x))
    for family, germs, law in zip(basis.families, basis.germs(x).T, basis.laws, strict=True):
        # An input with few values is not ranked: without the runs at a rare value, nothing could tell its effect.
        if law.is_continuous or family.degree > _RANKING_DEGREE:
            sizes += (family.values(germs, min(family.degree, _RANKING_DEGREE)) ** 2).sum(axis=0)
    ranks = np.argsort(np.argsort(sizes, kind="stable"))
    return np.asarray(ranks < len(x) - max(round(_OUTER_SHARE * len(x)), 1))


def disagreement(terms: Terms, coefficients: Array, other_terms: Terms, other_coefficients: Array) -> Array:
    """The mean square gap between two expansions, under the laws of the inputs."""
    every, (own, other) = merged([terms, other_terms])
    gaps = np.zeros((len(every), coefficients.shape[1]))
    gaps[own] = coefficients
    gaps[other] -= other_coefficients
    return np.asarray((gaps**2).sum(axis=0))


def tail_errors(basis: Basis, x: Array, terms: Terms, coefficients: Array, disagreements: Array) -> Array:
    """For each input and each column, the mean square gap to an expansion that is extended linearly past the runs `x`.

    Growth counts only up to the `disagreements` with a fit on the inner runs. A polynomial of a probability level has
    the opposite fault, and levels off whatever the model does; two fits would agree on that, so it counts in full.
    """
    growth = np.zeros((terms.shape[1], coefficients.shape[1]))
    flattening = np.zeros(growth.shape)
    for axis, (family, germs) in enumerate(zip(basis.families, basis.germs(x).T, strict=True)):
        rows = np.flatnonzero(terms[:, axis])
        if not len(rows):
            continue
        # Terms that differ in the other inputs are orthogonal, so their gaps add up as squares.
        others, (places,) = merged([terms[rows] * (np.arange(terms.shape[1]) != axis)])
        by_degree = np.zeros((len(others), coefficients.shape[1], terms[:, axis].max() + 1))
        by_degree[places, :, terms[rows, axis]] = coefficients[rows]
        if axis in basis.level_axes:
            flattening[axis] = sum(_flattening(family, basis.laws[axis], germs, by_degree, sign) for sign in (-1, 1))
        else:
            growth[axis] = _growth(family, germs, by_degree)
    total = growth.sum(axis=0)
    return np.asarray(flattening + growth * np.minimum(disagreements, total) / np.where(total > 0, total, 1))


def _growth(family: PolynomialFamily, germs: Array, by_degree: Array) -> Array:
    """The mean square gap past the runs to the secants at their two ends, by Gauss's rule.

    `by_degree` has the coefficients, of shape (terms in the other inputs, columns, degrees in this input).
    """
    degree = by_degree.shape[2] - 1
    nodes, weights = family.gauss(family.degree + 1)
    edges = np.clip(nodes, germs.min(), germs.max())
    back = np.copysign(_SECANT * np.ptp(germs), edges - nodes)
    at_nodes, at_edges, behind = (family.values(points, degree) for points in (nodes, edges, edges + back))
    gaps = at_nodes - at_edges - (behind - at_edges) * (nodes - edges) / back
    return np.asarray(((by_degree @ gaps) ** 2 @ weights).sum(axis=0))


def _flattening(family: PolynomialFamily, law: Law, levels: Array, by_degree: Array, sign: int) -> Array:
    """The mean square gap in one tail to a line in the input's value, whose slope keeps decaying at its last rate."""
    edge = min(float((sign * special.ndtri(levels)).max()), _FURTHEST_EDGE)
    # Three scores up to the edge give the last two slopes. The others are the tail.
    scores = edge + np.append(-_SLOPE_STEP * np.arange(2, -1, -1), _TAIL_STEP * (np.arange(_TAIL_POINTS) + 0.5))
    tail = scores[3:]
    x = law.from_normal(sign * scores)
    if not (np.isfinite(x).all() and np.diff(x[:3]).all()):
        return np.zeros(by_degree.shape[1])
    values = by_degree @ family.values(special.ndtr(sign * scores), by_degree.shape[2] - 1)
    slopes = np.diff(values[:, :, :3]) / np.diff(x[:3])
    earlier, last = np.linalg.norm(slopes, axis=0).T
    fading = np.minimum(last / np.where(earlier > 0, earlier, np.inf), 1)
    faded = fading[:, None] ** (0.5 + (tail - edge) / _SLOPE_STEP)
    gaps = values[:, :, 3:] - values[:, :, 2:3] - slopes[:, :, 1:] * np.cumsum(faded * np.diff(x[2:]), axis=1)
    return np.asarray((gaps**2).sum(axis=0) @ np.exp(-(tail**2) / 2) * _TAIL_STEP / math.sqrt(2 * math.pi))


# How the error varies from point to point. The error model scales these to the held-out runs.


class Leverage:
    """The sd of a least squares prediction, in units of the residual's, for each output's own terms on the runs `x`.

    A projection has no such formula. With `x` None, the root mean square of the terms takes its place.
    """

    def __init__(self, expansion: ChaosExpansion, outputs: Outputs, x: Array | None) -> None:
        self._expansion = expansion
        self._members = [member.columns for member in outputs.members.values()]
        is_constant = np.asarray(~expansion.terms.any(axis=1))
        self._kept = [is_constant | expansion.coefficients[:, columns].any(axis=1) for columns in self._members]
        self._inverses = None if x is None else [self._inverse_root(x, kept) for kept in self._kept]

    def _inverse_root(self, x: Array, kept: Mask) -> Array:
        """(Gram matrix + I)^(-1/2). The ridge, worth one run, is for a series, which may have more terms than runs."""
        terms = self._expansion.terms[kept]
        gram = sum(matrix @ matrix.T for _, matrix in self._expansion.basis.blocks(x, terms))
        strengths, axes = np.linalg.eigh(gram)
        return np.asarray((axes / np.sqrt(np.maximum(strengths, 0) + 1)).T)

    def sd(self, x: Array, is_fitted: bool = False) -> Array:
        """At each row and for each column. Rows that are `is_fitted` count as left out of the fit."""
        leverages = np.empty((len(x), len(self._expansion.offset)))
        for rows, matrix in self._expansion.basis.blocks(x, self._expansion.terms):
            for index, (columns, kept) in enumerate(zip(self._members, self._kept, strict=True)):
                whitened = matrix[kept] if self._inverses is None else self._inverses[index] @ matrix[kept]
                leverages[rows, columns.start : columns.stop] = (whitened**2).sum(axis=0)[:, None]
        if self._inverses is None:
            variances = leverages
        elif is_fitted:
            variances = 1 / np.maximum(1 - leverages, 1e-6)
        else:
            variances = 1 + leverages
        return np.asarray(self._expansion.scale * np.sqrt(variances))


class Drift:
    """How much the model may still change past the runs `x`, along inputs that are mapped to their probability level.

    Their polynomials level off in a tail whatever the model does, and the held-out runs cannot show it. The model is
    extended linearly in the normal score, from the last run but one, since the last has a high leverage.
    """

    def __init__(self, expansion: ChaosExpansion, x: Array) -> None:
        basis = expansion.basis
        self._expansion = expansion
        self._axes = basis.level_axes
        self._ends = np.sort(self._scores(basis.germs(x)), axis=0)[[min(1, len(x) - 1), -min(2, len(x))]]
        for place, axis in enumerate(self._axes):
            for side, sign in enumerate((-1, 1)):
                edge = self._ends[side, place]
                scores = np.array([edge - sign * _DRIFT_STEP, edge, sign * _REMOTE_SCORE])
                last_step, rest = np.abs(np.diff(basis.laws[axis].from_normal(scores)))
                # No drift on a side where the law ends just past the runs.
                if rest < last_step / 2:
                    self._ends[side, place] = sign * np.inf

    def _scores(self, germs: Array) -> Array:
        return np.asarray(np.clip(special.ndtri(germs[:, self._axes]), -_FURTHEST_SCORE, _FURTHEST_SCORE))

    def __call__(self, x: Array) -> Array:
        found = np.zeros((len(x), len(self._expansion.offset)))
        if not self._axes:
            return found
        germs = self._expansion.basis.germs(x)
        scores = self._scores(germs)
        edges = np.clip(scores, *self._ends)
        distances = np.linalg.norm(scores - edges, axis=1, keepdims=True)
        is_past = distances[:, 0] > 0
        if is_past.any():
            steps = distances[is_past] / _DRIFT_STEP
            behind = edges[is_past] - (scores - edges)[is_past] / steps
            found[is_past] = steps * (self._at(germs[is_past], edges[is_past]) - self._at(germs[is_past], behind))
        return found

    def _at(self, germs: Array, scores: Array) -> Array:
        germs[:, self._axes] = special.ndtr(scores)
        return self._expansion(self._expansion.basis.physical(germs))


# Intervals on the Sobol indices


def bootstrap_intervals(
    expansion: ChaosExpansion,
    search: TermSearch,
    x: Array,
    y: Array,
    outputs: Outputs,
    indices: Callable[[Terms, Array], Array],
    *,
    unexplained: Array,
    beyond: Array,
    resamples: int,
    confidence: float,
    source: np.random.Generator,
    bar: Progress,
) -> Array:
    """The low and the high ends of the `indices`, from resamples of the runs on which the terms are selected again.

    Resamples show the spread of an index, but all of them miss the share e of the variance that is `unexplained`. That
    may belong to any input, so an index S is widened to [S (1 - e), S (1 - e) + e]. The error t `beyond` the runs is
    not orthogonal to the fit: where the fit has a share m of its variance, it adds up to 2 √(t m). Both are added
    to the spread in quadrature.
    """
    sample = DistinctRuns(x, expansion.standardise(y), source)
    table = sample.table(expansion.basis)
    counts = sample.counts[sample.searched]
    parts = []
    for output in outputs.members.values():
        for component in components(sample.z, output):
            parts.append((component, _candidates(expansion, component, search, table, len(counts))))
            if component.is_last(unexplained):
                break
    loadings = [component.loadings for component, _ in parts]

    estimate = indices(expansion.terms, expansion.coefficients)
    gaps = []
    batch = max(_BATCH_RUNS // len(counts), _SMALLEST_BATCH)
    for start in range(0, resamples, batch):
        size = min(batch, resamples - start)
        weights = source.multinomial(counts.sum(), counts / counts.sum(), size).astype(float)
        found = [_selected_again(table, terms, each.scores[sample.searched], weights) for each, terms in parts]
        for resample in range(size):
            fit = assembled([fits[resample] for fits in found], loadings, x.shape[1], y.shape[1])
            # A resample that finds no effect at all says nothing of any index.
            gaps.append(np.nan_to_num(np.abs(indices(*fit) - estimate), nan=1.0).astype(np.float32))
        bar.update(size)

    spread = np.quantile(gaps, confidence, axis=0, method="higher") + _ROUNDING
    outer_share = min(_OUTER_SQUARE / len(sample.x), 1)
    spread = np.hypot(spread, 2 * np.sqrt(beyond * outer_share * np.abs(estimate * (1 - estimate))))
    low = estimate - np.hypot(spread, estimate * unexplained)
    high = estimate + np.hypot(spread, (1 - estimate) * unexplained)
    return np.asarray(np.clip([low, high], 0, 1))


def _candidates(
    expansion: ChaosExpansion, component: OutputComponent, search: TermSearch, table: PolynomialTable, runs: int
) -> Terms:
    """The terms that were kept, their neighbours, and all those of low degree."""
    coefficients = expansion.coefficients @ component.loadings
    is_kept = (coefficients != 0) & (expansion.terms <= table.degrees).all(axis=1)
    is_kept[0] = True
    sets = [search.around(SelectedTerms(expansion.terms[is_kept], coefficients[is_kept], 0, 0), table, runs)]
    for degree in range(1, min(search.degree or _LOW_DEGREE, _LOW_DEGREE) + 1):
        terms = hyperbolic(table.degrees, degree, search.q_norm or 1, _LOW_DEGREE_TERMS)
        if terms is not None:
            sets.append(terms)
    return merged(sets)[0]


def _selected_again(table: PolynomialTable, terms: Terms, scores: Array, weights: Array) -> list[SelectedTerms]:
    return refined(table, scores, weights, sparse_fits(table, terms, scores, weights), lambda _: terms, rounds=1)
