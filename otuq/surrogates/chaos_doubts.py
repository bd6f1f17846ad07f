"""What may be amiss with the outputs of a chaos."""

from __future__ import annotations

import math

import numpy as np

from otuq.core.checks import Array, Mask, listed, shown
from otuq.core.constancy import constant_output_warnings
from otuq.core.runs import Runs
from otuq.surrogates.polynomials.expansion import Fitted
from otuq.surrogates.presentation import GOOD_Q2, low_q2

# An error e in a tail that holds much of the variance moves that variance by up to 2 √e.
_TELLING_TAIL_ERROR = 0.0025
_HEAVY_KURTOSIS = 10


def output_warnings(fitted: Fitted, runs: Runs, q2: Array, is_regression: bool, is_chosen: Mask) -> list[str]:
    """The warnings on the columns that are `is_chosen`."""
    moves = fitted.expansion.scale > 0
    notes = constant_output_warnings(runs.outputs, moves | ~is_chosen, "it has no Q² and no indices")
    if not len(fitted.held_out):
        return [*notes, "no run has checked this chaos, so it has no Q² and may be far off. Set checks= to some runs."]
    remedy = "Take more runs" if is_regression else "Raise the degree"
    return notes + (_poor_fit(fitted, runs, np.where(is_chosen, q2, 1), remedy) or _unknown_tails(fitted, is_chosen))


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


def _unknown_tails(fitted: Fitted, is_chosen: Mask) -> list[str]:
    """The warning on a fit that is good where the runs are, while a heavy tail may hold the variance."""
    expansion, names = fitted.expansion, []
    terms = expansion.terms[expansion.coefficients[:, is_chosen].any(axis=1)]
    for axis, (name, law) in enumerate(zip(expansion.basis.names, expansion.basis.laws, strict=True)):
        is_unbounded = expansion.basis.mapped.get(name) == "normal" and terms[:, axis].any()
        is_doubtful = fitted.tail_errors[axis, is_chosen].max() > _TELLING_TAIL_ERROR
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
