"""From a fitted expansion to a `Chaos`: its moments, its Q², and the doubts that those call for."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from otuq.core.by_input import packed
from otuq.core.checks import Array, listed, shown
from otuq.core.constancy import constant_output_warnings
from otuq.core.runs import Runs
from otuq.surrogates.chaos_result import Chaos
from otuq.surrogates.polynomials.expansion import Fitted, variance_shares
from otuq.surrogates.polynomials.search import Search
from otuq.surrogates.presentation import GOOD_Q2, low_q2

# An error e in a tail that holds much of the variance moves that variance by up to 2 √e.
_TELLING_TAIL_ERROR = 0.0025
_HEAVY_KURTOSIS = 10


def chaos_of(
    fitted: Fitted, runs: Runs, x: Array, search: Search | None, method: str, notes: list[str], **cost: Any
) -> Chaos:
    """The result of a fit on the finished `runs`, whose random inputs are `x`, with the doubts that it calls for."""
    expansion, outputs, y = fitted.expansion, runs.outputs, runs.y_table[~runs.failed]
    basis, (mean, sd), q2 = expansion.basis, expansion.moments(), np.full(y.shape[1], np.nan)
    moves = expansion.scale > 0
    notes = notes + constant_output_warnings(outputs, moves, "it has no Q² and no indices")
    if len(fitted.held_out):
        errors = (((y[fitted.held_out] - fitted.checked)[:, moves] / expansion.scale[moves]) ** 2).mean(axis=0)
        q2[moves] = 1 - np.maximum(errors, fitted.tail_errors.sum(axis=0)[moves])
        remedy = "Take more runs" if search else "Raise the degree"
        notes = notes + (_poor_fit(fitted, runs, q2, remedy) or _unknown_tails(fitted))
    else:
        notes = [*notes, "no run has checked this chaos, so it has no Q² and may be far off. Set checks= to some runs."]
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


def _poor_fit(fitted: Fitted, runs: Runs, q2: Array, remedy: str) -> list[str]:
    if np.isnan(q2[fitted.expansion.scale > 0]).any():
        return [
            "Q² is unknown: the chaos passes through some runs whatever their outputs, so it may be far off between "
            "them. Take more runs, lower the degree, or use sparse=True."
        ]
    if not (q2 < GOOD_Q2).any():
        return []
    worst = int(np.nanargmin(q2))
    beyond = fitted.tail_errors[:, worst]
    if 1 - beyond.sum() <= q2[worst]:
        name = fitted.expansion.basis.names[beyond.argmax()]
        cause = (
            f"It follows the runs, but much of the variance lies beyond them along {shown(name)}, where nothing "
            f"confirms it. {remedy}, bound that law, or try another basis."
        )
    else:
        cause = f"{remedy}, or try another basis; if the model has jumps, use uq.sobol on it. Noise also lowers Q²."
    return [f"{low_q2('chaos', runs, q2)}, and its indices may be off by as much. {cause}"]


def _unknown_tails(fitted: Fitted) -> list[str]:
    """The warning on a fit that is good where the runs are, while a heavy tail may hold the variance."""
    expansion, names = fitted.expansion, []
    for axis, (name, law) in enumerate(zip(expansion.basis.names, expansion.basis.laws, strict=True)):
        is_unbounded = expansion.basis.mapped.get(name) == "normal" and expansion.terms[:, axis].any()
        is_doubtful = fitted.tail_errors[axis].max() > _TELLING_TAIL_ERROR
        if (is_unbounded and not math.isfinite(law.std())) or (
            is_doubtful and not law.skewness_and_kurtosis()[1] < _HEAVY_KURTOSIS
        ):
            names.append(name)
    if not names:
        return []
    return [
        f"the output still grows where the runs end in the heavy tail of {listed(names)}, so its variance and the "
        "indices may be far off, whatever Q² says. Bound that law, or fit the logarithm of the output."
    ]
