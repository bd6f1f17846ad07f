"""The law of a part that is known by its measurements. It has their mean and their variance.

A part that shapes the tails of the stack has their predictive law. The others have a kernel estimate, whose tails are
far too light, but which costs next to nothing in a sum of thousands.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from otuq.core.checks import Array, one_of, shown
from otuq.core.distributions.convert import as_law
from otuq.core.distributions.fitting import fit
from otuq.core.distributions.law import Law
from otuq.core.errors import InputError, UQWarning, concerning
from otuq.core.files import as_path
from otuq.core.tables.reading import read_table
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.stacks.cells import several
from otuq.exact.stacks.sheet import Sheet, is_path
from otuq.exact.sums import linear_combination
from otuq.exact.terms.column import Column
from otuq.exact.terms.named import columns_of, lay_out
from otuq.exact.terms.weighted import Discrete

FEWEST = 5
# From this share of the variance on, measured parts shape the tails.
LEADING_SHARE = 0.1


def add_measurements(sheet: Sheet, given: Any, decimal: str | None, encoding: str | None) -> None:
    """Put measurements that came by name, in a dict, a data frame or a file, in the rows of their parts."""
    if is_path(given):
        parents = set(sheet.parents)
        bare = [
            name
            for row, name in enumerate(sheet.names)
            if not sheet.laws[row] and name not in parents and row not in sheet.lists.get("measurements", {})
        ]
        if not (names := list(dict.fromkeys(bare))):
            raise InputError("measurements are given, but every part has a law. Leave that of a measured part empty.")
        table = read_table(path := as_path(given), names, decimal=decimal, encoding=encoding)
        with concerning(path.name):
            columns = [table.find(name)[0] for name in names]
            values = table.read(columns, may_be_missing=columns).values
            sheet.notes += [f"{path.name}: {note}" for note in table.doubts()]
        given = dict(zip(names, values.T, strict=True))
    if not isinstance(given, Mapping) and not hasattr(given, "columns"):
        raise InputError(f"measurements must be a file, or a dict from names of parts to values; got {shown(given)}.")
    by_name, known = {}, dict.fromkeys(sheet.names)
    for name in given:
        with concerning(f"the measurements of {shown(name)}"):
            by_name[one_of("part", str(name), known)] = several("measurements", given[name])
    own = sheet.lists.setdefault("measurements", {})
    for row, name in enumerate(sheet.names):
        if name in by_name:
            if row in own:
                sheet.refuse(row, "its measurements are given twice, in the table and beside it.")
            own[row] = by_name[name]


def smoothed(values: Array) -> tuple[float, Array, Array, float]:
    """The mean, the kernels' offsets from it with their masses, and their width, by Silverman's rule.

    The offsets are drawn in a little, so that the kernels add no variance to that of the measurements.
    """
    if len(values) < FEWEST:
        raise InputError(f"a law needs at least {FEWEST} measurements, got {len(values)}.")
    if values.min() == values.max():
        raise InputError(f"all its measurements are {values[0]:.12g}. Measure more finely, or make its law 'constant'.")
    mean, sd, (low, high) = float(values.mean()), float(values.std(ddof=1)), np.quantile(values, [0.25, 0.75])
    width = 0.9 * max(min(sd, (high - low) / 1.34), sd / 4) * len(values) ** -0.2
    distinct, counts = np.unique(values - mean, return_counts=True)
    return mean, distinct * np.sqrt(sd**2 - width**2) / values.std(), counts / len(values), float(width)


def predictive(values: Array) -> Law:
    """The law of `laws.fit`, moved and scaled to the mean and the variance of the values."""
    # Where no family fits, the law follows the values, as is wanted here.
    with warnings.catch_warnings(action="ignore", category=UQWarning):
        law = as_law(fit(values))
        scale = float(values.std(ddof=1)) / law.std()
        return linear_combination([law], [scale], constant=float(values.mean()) - scale * law.mean())


def blurred_columns(
    offsets: Sequence[Array], masses: Sequence[Array], law: str, keywords: Mapping[str, Array]
) -> list[Column]:
    """Two terms for each part: the choice among its `offsets`, and a continuous law."""
    choices = Discrete([Atoms(*law) for law in zip(offsets, masses, strict=True)])
    ((blurs, _),) = columns_of(lay_out(law, keywords, len(offsets)))
    low, high = choices.ends
    return [Column.placed(choices, np.arange(len(offsets)), 0.0, 1.0, low, high, choices.ends), blurs]
