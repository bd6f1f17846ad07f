"""From a fitted expansion to a `Chaos`: its moments, its Q², and the doubts that those call for."""

from __future__ import annotations

from typing import Any

import numpy as np

from otuq.core.by_input import packed
from otuq.core.checks import Array
from otuq.core.runs import Runs
from otuq.surrogates.chaos_doubts import output_warnings
from otuq.surrogates.chaos_result import Chaos
from otuq.surrogates.polynomials.expansion import Fitted, variance_shares
from otuq.surrogates.polynomials.search import Search


def chaos_of(
    fitted: Fitted, runs: Runs, x: Array, search: Search | None, method: str, notes: list[str], **cost: Any
) -> Chaos:
    """The result of a fit on the finished `runs`, whose random inputs are `x`, with the doubts that it calls for."""
    expansion, outputs, y = fitted.expansion, runs.outputs, runs.y_table[~runs.failed]
    basis, (mean, sd), q2 = expansion.basis, expansion.moments(), np.full(y.shape[1], np.nan)
    moves = expansion.scale > 0
    if len(fitted.held_out):
        errors = (((y[fitted.held_out] - fitted.checked)[:, moves] / expansion.scale[moves]) ** 2).mean(axis=0)
        q2[moves] = 1 - np.maximum(errors, fitted.tail_errors.sum(axis=0)[moves])
    notes = notes + output_warnings(fitted, runs, q2, search is not None, np.ones(len(q2), dtype=bool))
    coefficients = expansion.coefficients * expansion.scale
    coefficients[0] += 0 if basis.is_weighted else expansion.offset
    first = total = None
    if not basis.inputs.groups:
        count = len(basis.names)
        values = variance_shares(expansion.terms, expansion.coefficients, [[axis] for axis in range(count)], [])
        first, total = (packed(basis.names, outputs, values[start : start + count]) for start in (0, count))
    with np.errstate(over="ignore"):
        variance = sd**2
    return Chaos(
        mean=outputs.pack(mean),
        variance=outputs.pack(variance),
        sd=outputs.pack(sd),
        q2=outputs.pack(q2),
        first=first,
        total=total,
        names=basis.names,
        polynomials=basis.described(),
        coefficients=packed(map(tuple, expansion.terms.tolist()), outputs, coefficients),
        offset=outputs.pack(expansion.offset * basis.is_weighted),
        degree=fitted.degree,
        q_norm=fitted.q_norm,
        method=method,
        runs=runs,
        calls=runs.calls,
        warnings=tuple(dict.fromkeys(notes)),
        _fitted=fitted,
        _x=x,
        _search=search,
        **cost,
    )
