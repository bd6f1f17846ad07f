"""Telling an output that varies from one that only its rounding moves."""

from __future__ import annotations

import numpy as np

from otuq.core.checks import Array, Mask, listed
from otuq.core.outputs import Outputs

_ROUNDING = 256 * np.finfo(float).eps
_RESIDUE_SIZE = 1e-6
_RESIDUE_BITS = 16


def varies(y: Array) -> Mask:
    """For each column, whether it varies by more than rounding.

    What a cancellation such as (a + b) - a - b leaves has no size to be compared with. It shows in its few digits: a
    small quantity in small units has all of its own.
    """
    size = np.abs(y).max(axis=0)
    found = np.asarray(y.max(axis=0) / 2 - y.min(axis=0) / 2 > _ROUNDING / 2 * size)
    for column in np.flatnonzero(found & (size < _RESIDUE_SIZE)):
        digits = np.frexp(y[y[:, column] != 0, column])[0] * 2**_RESIDUE_BITS
        found[column] = np.mean(digits % 1 == 0) < 0.9
    return found


def standardised(y: Array) -> tuple[Array, Array, Array]:
    """The columns with mean 0 and variance 1, then their means and their sds. One that does not vary has 0 for sd."""
    middle, moves = np.median(y, axis=0), varies(y)
    # No square may overflow or underflow, whatever the units.
    width = np.where(moves, np.ptp(y, axis=0), np.inf)
    scaled = (y - middle) / width
    mean, sd, width = scaled.mean(axis=0), scaled.std(axis=0), np.where(moves, width, 0)
    return (scaled - mean) / np.where(moves, sd, 1), middle + mean * width, sd * width


def constant_output_warnings(outputs: Outputs, moves: Mask, consequence: str) -> list[str]:
    """The warning on outputs that never vary. A series may well stand still at some of its steps."""
    flat = [name for name, member in outputs.members.items() if not moves[member.columns].any()]
    if not flat:
        return []
    return [
        f"{listed(flat)} has the same value in every run, up to rounding, so {consequence}. If it should vary, check "
        "that the model reads its inputs, or take more runs to meet a rare change."
    ]
