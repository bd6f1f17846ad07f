"""Intervals on what a chaos says of the variance, from resampled runs on which the terms are selected again."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from otuq._base.progress import Progress
from otuq._base.validation import Array
from otuq.runs.outputs import Outputs
from otuq.surrogates.chaos_fit import Component, assembled, components, is_last
from otuq.surrogates.polynomials import Expansion, Table, Terms, hyperbolic, merged
from otuq.surrogates.sparse_regression import Fit, Sample, Search, refined, sparse_fits

_BATCH_VALUES = 8000
_LOW_ORDER_TERMS = 1500
_ROUNDING = 1e-12
# What lies beyond n runs has a probability of about 1 / n, and about three standard deviations.
_OUTER_SQUARE = 9


def intervals(
    expansion: Expansion,
    search: Search,
    runs: tuple[Array, Array],
    outputs: Outputs,
    errors: tuple[Array, Array],
    shares: Callable[[Terms, Array], Array],
    *,
    resamples: int,
    confidence: float,
    source: np.random.Generator,
    bar: Progress,
) -> Array:
    """The low and the high ends of the `shares`. `errors` are 1 - Q² and the error beyond the runs, by column.

    Resamples show the spread of an index, but all of them miss the part of the model that no fit can learn from these
    runs. That part may belong to any input, so an index S is widened to [S (1 - e), S (1 - e) + e]. The error t
    beyond the runs is not orthogonal to the fit: where the fit has a share m of its variance, it adds up to 2 √(t m).
    """
    (x, y), (unexplained, beyond) = runs, errors
    sample = Sample(x, (y - expansion.offset) / np.where(expansion.scale > 0, expansion.scale, np.inf), source)
    table, seen = sample.table(expansion.basis), sample.searched
    parts = []
    for member in outputs.members.values():
        for component in components(sample.z, member):
            parts.append((component, _candidates(expansion, component, search, table, seen.stop)))
            if is_last(component, unexplained):
                break
    estimate, gaps = shares(expansion.terms, expansion.coefficients), []
    counts, loadings = sample.counts[seen], [component.loadings for component, _ in parts]
    batch = max(_BATCH_VALUES // len(counts), 4)
    for start in range(0, resamples, batch):
        size = min(batch, resamples - start)
        weights = source.multinomial(counts.sum(), counts / counts.sum(), size).astype(float)
        found = [_selected_again(table, terms, component.scores[seen], weights) for component, terms in parts]
        for resample in range(size):
            fit = assembled([fits[resample] for fits in found], loadings, x.shape[1], y.shape[1])
            # A resample that finds no effect at all says nothing of any index.
            gaps.append(np.nan_to_num(np.abs(shares(*fit) - estimate), nan=1.0).astype(np.float32))
        bar.update(size)
    spread = np.quantile(gaps, confidence, axis=0, method="higher") + _ROUNDING
    outer_share = min(_OUTER_SQUARE / len(sample.x), 1)
    spread = np.hypot(spread, 2 * np.sqrt(beyond * outer_share * np.abs(estimate * (1 - estimate))))
    low, high = np.hypot(spread, estimate * unexplained), np.hypot(spread, (1 - estimate) * unexplained)
    return np.asarray(np.clip([estimate - low, estimate + high], 0, 1))


def _candidates(expansion: Expansion, component: Component, search: Search, table: Table, runs: int) -> Terms:
    """The terms that were kept, their neighbours, and all those of low degree."""
    coefficients = expansion.coefficients @ component.loadings
    is_kept = (coefficients != 0) & (expansion.terms <= table.degrees).all(axis=1)
    is_kept[0] = True
    sets = [search.around(Fit(expansion.terms[is_kept], coefficients[is_kept], 0, 0), table, runs)]
    for degree in range(1, min(search.degree or 2, 2) + 1):
        low_order = hyperbolic(table.degrees, degree, search.q_norm or 1, _LOW_ORDER_TERMS)
        sets += [] if low_order is None else [low_order]
    return merged(sets)[0]


def _selected_again(table: Table, terms: Terms, scores: Array, weights: Array) -> list[Fit]:
    return refined(table, scores, weights, sparse_fits(table, terms, scores, weights), lambda _: terms, rounds=1)
