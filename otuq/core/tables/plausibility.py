"""Numbers that are no results: codes that stand for a failed run, and rows of statistics under the runs."""

from __future__ import annotations

import decimal
import re
from collections.abc import Sequence

import numpy as np

from otuq.core.checks import Array, Mask, real_array, shown
from otuq.core.errors import InputError
from otuq.core.outputs import series_of
from otuq.core.tables.cells import is_missing, is_numeric
from otuq.core.tables.header import Row

SUMMARY_LABEL = re.compile(
    r"(?i)(?:grand )?(?:total|sum|mean|average|avg|median|min|max|minimum|maximum|std|sd|std?\.? ?dev|"
    r"standard deviation|variance|count|somme|moyenne|médiane|[ée]cart.type|summe|mittelwert) ?[:.]?"
)
SUMMARY_ROWS = 12
_LABEL_COLUMNS = 40
_STATISTICS = ["mean", "sum", *["sd", "variance"] * 2, "standard error", "relative sd", "count", "range"]
_STATISTICS += ["minimum", "maximum", "median", *["quantile"] * 4]
_LEVELS = (0.5, 0.05, 0.25, 0.75, 0.95)
_FEWEST_RUNS = 4  # in a sweep of 1, 2, 3, the last is the sum of the others
_LONG_TABLE = 20_000  # past this many rows, only the last and those set apart are looked at
# These were set on seeded ordinary tables, where the tests count the false alarms.
_CODE_GAP = 4  # how far a code is from the other values, in times their range
_CODE_CHANCE = 1e-4  # of such a gap, were the values spread evenly
_SUMMARY_CHANCE = {False: 1e-5, True: 0.05}  # of a coincidence, by whether the row is set apart


def failed_rows(y: Array, failed_value: object, names: Sequence[str], lines: Sequence[int]) -> Mask:
    """The rows that hold `failed_value`. Unless NaN is among those values, any other code is an error."""
    codes = real_array("failed_value", [] if failed_value is None else failed_value).ravel().tolist()
    failed = np.asarray(np.isin(y, codes).any(axis=1))
    # The early steps of a series often share their initial value, so only its last is looked at.
    checked = {series_of(name) or name: column for column, name in enumerate(names) if not np.isnan(codes).any()}
    for name, column in checked.items():
        rows = np.flatnonzero(np.isfinite(y[:, column]) & ~failed)
        values = y[rows, column]
        for code in (values.min(), values.max()) if rows.size else ():
            if _is_code(code, values[values != code], int(np.sum(values == code))):
                as_code, as_result = (
                    [*codes, value] if codes else f"{value!r}".removesuffix(".0") for value in (float(code), np.nan)
                )
                raise InputError(
                    f"row {lines[rows[values == code].min()]}, column {shown(name)}: {code:.15g}, in "
                    f"{np.sum(values == code):,} of {len(y):,} runs, stands apart from the other values. If it marks a "
                    f"failed run, give failed_value={as_code}; if it is a result, failed_value={as_result}."
                )
    return failed


@np.errstate(all="ignore")
def _is_code(extreme: float, others: Array, repeats: int) -> bool:
    is_nines = re.fullmatch(r"-99|-?999+(?:\.9+)?", f"{extreme:.12g}")
    if extreme == 0 or not others.size or (repeats == 1 and not is_nines):
        return False
    levels = np.unique(others)
    gap, span = np.abs(levels - extreme).min(), np.ptp(levels)
    if is_nines:
        return bool(gap > span / len(levels) if repeats > 1 else gap > _CODE_GAP * span > 0)
    steps = np.abs(levels - extreme) / np.diff(levels).min(initial=gap)
    if steps.min() <= 2 and np.abs(steps - steps.round()).max() < 1e-6:  # one of even steps, as in -1, 0, 1
        return False
    is_varied = len(levels) > min(len(others) / 2, 20) or abs(extreme) >= 1e20
    is_far = gap > _CODE_GAP * span and (span / gap) ** (len(levels) - 1) < _CODE_CHANCE
    return bool((is_varied and is_far) or (extreme < 0 <= levels[0] and extreme % 1 == 0))


def refuse_summary(values: Array, first: Row, last: Sequence[Row]) -> None:
    """Refuse a row, among the `last` of `values`, that is one statistic of the rows above in all its columns."""
    for top, bottom in zip(first.cells, last[-1].cells, strict=True):
        if SUMMARY_LABEL.fullmatch(str(bottom)) and not SUMMARY_LABEL.fullmatch(str(top)):
            raise InputError(
                f"row {last[-1].number} is labelled {shown(bottom)}, like a summary of the rows above. "
                "Remove such rows, or give it another label if it is a run."
            )
    texts = ([cell for cell in map(str, row.cells[:_LABEL_COLUMNS]) if not is_numeric(cell)] for row in last)
    labels = [[re.sub(r"\d", "", cell) for cell in row if not is_missing(cell)] for row in texts]
    gaps = np.diff([row.number for row in last], prepend=0)
    found = []
    for start in range(2 - len(last), 0):
        # A row is set apart by a wider gap, or by a label of a new kind where those above differ only by a number.
        has_new_label = labels[start] not in labels[:start] and labels[start - 1] == labels[start - 2]
        is_apart = has_new_label or gaps[start] > gaps[start - 1]
        if not is_apart and (len(values) + start < _FEWEST_RUNS or (len(values) > _LONG_TABLE and start < -1)):
            continue
        chances = _coincidences(values[:start], values[start:], is_apart)
        # A row has many statistics to match by chance, and one that matches none speaks against the others.
        by_row = np.minimum(len(_STATISTICS) * chances.min(axis=1), 10)
        if by_row.prod() < _SUMMARY_CHANCE[is_apart]:
            row = int(np.argmax(by_row < 10))
            found.append((by_row.prod(), last[start + row].number, _STATISTICS[chances[row].argmin()]))
    if found:
        _, line, statistic = min(found)
        raise InputError(
            f"row {line} holds the {statistic} of the rows above. Remove the rows of statistics, or move this one to "
            "the top if it is a run."
        )


def _coincidences(runs: Array, below: Array, is_apart: bool) -> Array:
    """For each row below and each statistic of the runs, the chance that a run is as near; infinite if it is not."""
    chances = np.ones((len(below), len(_STATISTICS)))
    for above, under in zip(runs.T, below.T, strict=True):
        chances *= _in_one_column(above[np.isfinite(above)], under[:, None], is_apart)
        if np.isinf(chances).all():
            break
    for row in np.flatnonzero(chances.min(axis=1) < 1) if not is_apart else ():
        if ((runs == below[row]) | np.isnan(below[row])).all(axis=1).any():  # a run that was made twice
            chances[row] = np.inf
    return chances


@np.errstate(all="ignore")
def _in_one_column(runs: Array, below: Array, is_apart: bool) -> Array:
    if len(runs) < 2:
        return np.ones(1)
    n, mean, variance, low, high = len(runs), runs.mean(), runs.var(), runs.min(), runs.max()
    sd = np.sqrt(variance * n / (n - 1))
    moments = [mean, n * mean, sd, sd**2, np.sqrt(variance), variance, sd / np.sqrt(n), sd / mean]
    statistics = np.array([*moments, n, high - low, low, high, *np.quantile(runs, _LEVELS)])
    rounding = np.array([[_rounding(value)] for value in np.nan_to_num(below).ravel().tolist()])
    beyond = np.abs(below - np.clip(below, low, high)) / (high - low)
    chances = np.fmin(2 * rounding / np.minimum(high - low, 10 * np.abs(below)) / (1 + beyond) ** 3, 1)
    is_near = np.abs(below - statistics) <= rounding
    for row in np.flatnonzero(is_near.any(axis=1)):
        # A plateau is no coincidence, nor are the centre and the corners of a factorial design.
        is_level = np.abs(below[row] - [low, (low + high) / 2, high]).min() <= rounding[row]
        is_expected = np.sum(runs == below[row]) > 1 or (is_level and np.sum(runs == low) > 1 and not is_apart)
        chances[row] = 1 if is_expected else max(chances[row, 0], 1e-9)
    return np.where(np.isfinite(below), np.where(is_near, chances, np.inf), 1)


def _rounding(value: float) -> float:
    """How far a statistic may be from its written value: a little over half the last digit, as the runs are rounded."""
    written = decimal.Decimal(repr(value)).normalize()
    return max(0.75 * 10.0 ** min(int(written.as_tuple().exponent), max(written.adjusted() - 2, 0)), 1e-12 * abs(value))
