"""Numbers that are no results: codes that stand for a failed run, and rows of statistics under the runs."""

from __future__ import annotations

import decimal
import re
from collections.abc import Sequence

import numpy as np

from otuq._base.errors import InputError
from otuq._base.formatting import series_of
from otuq._base.validation import Array, Mask, real_array, shown
from otuq.runs.tables.cells import is_missing, is_numeric
from otuq.runs.tables.header import Row

SUMMARY_LABEL = re.compile(
    r"(?i)(?:grand )?(?:total|sum|mean|average|avg|median|min|max|minimum|maximum|std|sd|std?\.? ?dev|"
    r"standard deviation|variance|count|somme|moyenne|médiane|[ée]cart.type|summe|mittelwert) ?[:.]?"
)
SUMMARY_ROWS = 12  # how many last rows may be statistics
_EXTREMES = ("min", "max", "minimum", "maximum")
_LABEL_COLUMNS = 40  # how many columns are searched for a label
_LEVELS = (0.5, 0.01, 0.05, 0.1, 0.25, 0.75, 0.9, 0.95, 0.99)  # of the quantiles that such a row may hold
# In the order of `_statistics`.
_STATISTICS = ["mean", "sum", "sd", "variance", "sd", "variance", "standard error", "relative sd", "count", "range"]
_STATISTICS += ["minimum", "maximum", "median", *("quantile" for _ in _LEVELS[1:])]
_FEWEST_RUNS = 4  # in a sweep of 1, 2, 3, the last is the sum of the others
_LONG_TABLE = 20_000  # past this many rows, only the last and those set apart are looked at

# These were set on seeded ordinary tables, where the tests count the false alarms.
_CODE_GAP = 4  # how far a code is from the other values, in multiples of their range
_CODE_CHANCE = 1e-4  # the probability of such a gap, were the values spread evenly
_MOST_CODES = 3  # how many of the lowest values may be codes
_FEW_LEVELS = 3  # an output with no more values is a category, whose gaps say nothing
_LEVELS_COMPARED = 10_000  # how many values are tested for even steps
_FILL_VALUE = 1e20  # and above, as NetCDF's 9.97e36
_SUMMARY_CHANCE = 1e-5  # rows are statistics if a coincidence is less likely than this
_SUMMARY_CHANCE_APART = 0.1  # the same for rows that a blank row or a label sets apart
_UNMATCHED_ROW = 10  # the factor on that probability for each row that matches no statistic


def failure_codes(failed_value: object) -> list[float]:
    """The option `failed_value` as a list."""
    return list(real_array("failed_value", [] if failed_value is None else failed_value).ravel().tolist())


def failed_rows(y: Array, failed_value: object, names: Sequence[str], lines: Sequence[int]) -> Mask:
    """Which of the `lines` hold `failed_value`. Any other value that looks like a failure code is an error.

    `y` has a row for each of the `lines`, and may have further rows, which only serve for comparison.
    """
    codes = failure_codes(failed_value)
    failed = np.asarray(np.isin(y, codes).any(axis=1))
    if not np.isnan(codes).any():
        # The early steps of a series often share their initial value, so only its last is looked at.
        last_columns = {series_of(name) or name: column for column, name in enumerate(names)}
        for name, column in last_columns.items():
            _refuse_other_codes(y[:, column], failed, codes, name, lines)
    return failed[: len(lines)]


def _refuse_other_codes(values: Array, failed: Mask, codes: list[float], name: str, lines: Sequence[int]) -> None:
    levels, counts = np.unique(values[np.isfinite(values) & ~failed], return_counts=True)
    if not levels.size:
        return
    # The highest value may be a code, and so may several of the lowest, since one code can hide another.
    for at in [*range(min(_MOST_CODES, len(levels))), -1]:
        beyond, others = (np.s_[-1:], np.s_[:-1]) if at == -1 else (np.s_[: at + 1], np.s_[at + 1 :])
        code = float(levels[at])
        rows = np.flatnonzero(values[: len(lines)] == code)
        if rows.size and _is_code(code, levels[beyond], counts[beyond].sum(), levels[others]):
            as_code, as_result = ([*codes, v] if codes else f"{v!r}".removesuffix(".0") for v in (code, np.nan))
            raise InputError(
                f"row {np.take(lines, rows).min()}, column {shown(name)}: {code:.15g}, in {counts[at]:,} of "
                f"{len(values):,} runs, stands apart from the other values. If it marks a failed run, give "
                f"failed_value={as_code}; if it is a result, failed_value={as_result}."
            )


@np.errstate(all="ignore")
def _is_code(code: float, beyond: Array, repeats: int, levels: Array) -> bool:
    """Whether `code` looks like the mark of a failed run, beside the other distinct values, `levels`.

    `beyond` are the distinct values at the code or further out, which come `repeats` times in all.
    """
    is_nines = bool(re.fullmatch(r"-99|-?999+(?:\.9+)?", f"{code:.12g}"))
    is_alone = len(beyond) == 1
    if code == 0 or not levels.size:
        return is_nines and repeats > 1 and is_alone
    ends = levels[[0, -1]]
    gap = np.abs(ends - code).min()
    span = ends[1] - ends[0]

    # A value within two steps of an evenly spaced grid of the others, as in -1, 0, 1, is a result.
    steps = np.abs(levels[:_LEVELS_COMPARED] - code) / np.diff(levels[:_LEVELS_COMPARED]).min(initial=gap)
    is_even = np.abs(steps - steps.round()).max() < 1e-6 and (len(levels) > 1 or levels[0] % 1 == 0)
    if is_even and steps.min() <= 2 and abs(code) != 9999:
        return False
    if repeats == 1:
        is_fill = abs(code) >= _FILL_VALUE > 1e10 * np.abs(ends).max()
        return bool(is_fill or (is_nines and gap > _CODE_GAP * span > 0))
    # A negative whole number among values that are never negative.
    if code < 0 <= levels[0] and not np.any(beyond % 1) and (is_alone or not is_even or is_nines):
        return True
    if not is_alone:
        return False
    if is_nines and gap > span / len(levels):
        return True
    is_varied = len(levels) > _FEW_LEVELS or abs(code) >= _FILL_VALUE
    return bool(is_varied and gap > _CODE_GAP * span and (span / gap) ** (len(levels) - 1) < _CODE_CHANCE)


def refuse_summary(values: Array, head: Sequence[Row], last: Sequence[Row]) -> None:
    """Among the `head` and `last` rows of `values`, refuse one that is labelled as a statistic, or that equals one."""
    _refuse_summary_labels(head, last)
    _refuse_statistics(values, last)


def _refuse_summary_labels(head: Sequence[Row], last: Sequence[Row]) -> None:
    for column in range(min(len(head[0].cells), _LABEL_COLUMNS)):
        labelled = [row for row in (*head, *last) if SUMMARY_LABEL.fullmatch(str(row.cells[column]))]
        # Cases may all have such names, and two among them are often min and max.
        if 2 * len(labelled) >= len(head) + len(last):
            continue
        labelled = [row for row in labelled if row is last[-1] or str(row.cells[column]).lower() not in _EXTREMES]
        if labelled:
            raise InputError(
                f"row {labelled[0].number} is labelled {shown(labelled[0].cells[column])}, like a summary. "
                "Remove such rows, or give it another label if it is a run."
            )


def _refuse_statistics(values: Array, last: Sequence[Row]) -> None:
    """Try each of the `last` rows as the start of a block of statistics, and refuse the least likely coincidence."""
    texts = ([cell for cell in map(str, row.cells[:_LABEL_COLUMNS]) if not is_numeric(cell)] for row in last)
    labels = [[re.sub(r"\d", "", cell) for cell in row if not is_missing(cell)] for row in texts]
    gaps = np.diff([row.number for row in last], prepend=0)
    found = []
    for start in range(2 - len(last), 0):
        # A row is set apart by a wider gap, or by a label of a new kind where those above differ only by a number.
        has_new_label = labels[start] not in labels[:start] and labels[start - 1] == labels[start - 2]
        is_apart = has_new_label or gaps[start] > gaps[start - 1]
        if has_new_label and gaps[start] > gaps[start - 1] and -start < len(values) / 2:
            found.append((1.0, last[start].number, "label and the place of a statistic"))
        if not is_apart and (len(values) + start < _FEWEST_RUNS or (len(values) > _LONG_TABLE and start < -1)):
            continue
        runs = values[:start]
        # The statistics of the inputs may be on all the runs, or on those that finished.
        finished = [runs[np.isfinite(runs).all(axis=1)]] if np.isnan(runs.sum()) else []
        chances = np.min([_coincidences(each, values[start:], is_apart) for each in (runs, *finished)], axis=0)
        # A row has many statistics to match by chance, and one that matches none speaks against the others.
        by_row = np.minimum(len(_STATISTICS) * chances.min(axis=1), _UNMATCHED_ROW)
        if by_row.prod() < (_SUMMARY_CHANCE_APART if is_apart else _SUMMARY_CHANCE):
            row = int(np.argmax(by_row < _UNMATCHED_ROW))
            found.append((by_row.prod(), last[start + row].number, _STATISTICS[chances[row].argmin()]))
    if found:
        _, line, statistic = min(found)
        raise InputError(
            f"row {line} holds the {statistic} of the rows above. Remove the rows of statistics, or move this one to "
            "the top if it is a run."
        )


def _coincidences(runs: Array, below: Array, is_apart: bool) -> Array:
    """[row, statistic]: the chance that an ordinary run matches it as this row does; infinite for no match."""
    chances = np.ones((len(below), len(_STATISTICS)))
    for above, under in zip(runs.T, below.T, strict=True):
        chances *= _in_one_column(above[np.isfinite(above)], under[:, None])
        if np.isinf(chances).all():
            break
    if is_apart:
        return chances
    for row in np.flatnonzero(chances.min(axis=1) < 1):
        if ((runs == below[row]) | np.isnan(below[row])).all(axis=1).any():  # a run that was made twice
            chances[row] = np.inf
    return chances


def _statistics(values: Array) -> Array:
    """The statistics of a column that a spreadsheet's user may put under it."""
    n = len(values)
    mean = values.mean()
    variance = values.var()
    sd = np.sqrt(variance * n / (n - 1))
    moments = [mean, n * mean, sd, sd**2, np.sqrt(variance), variance, sd / np.sqrt(n), sd / mean]
    return np.array([*moments, n, np.ptp(values), values.min(), values.max(), *np.quantile(values, _LEVELS)])


@np.errstate(all="ignore")
def _in_one_column(runs: Array, below: Array) -> Array:
    """`_coincidences` for one column: a value's rounding width over the runs' range, and less outside that range."""
    if len(runs) < 2:
        return np.ones(1)
    low, high = runs.min(), runs.max()
    rounding = np.array([[_rounding(value)] for value in np.nan_to_num(below).ravel().tolist()])
    beyond = np.abs(below - np.clip(below, low, high)) / (high - low)
    chances = np.fmin(2 * rounding / np.minimum(high - low, 10 * np.abs(below)) / (1 + beyond) ** 3, 1)
    is_near = np.abs(below - _statistics(runs)) <= rounding
    for row in np.flatnonzero(is_near.any(axis=1)):
        # A plateau is no coincidence, nor are the centre and the corners of a factorial design.
        is_level = np.abs(below[row] - [low, (low + high) / 2, high]).min() <= rounding[row]
        is_expected = np.sum(runs == below[row]) > 1 or (is_level and np.sum(runs == low) > 1)
        chances[row] = 1 if is_expected else max(chances[row, 0], 1e-9)
    return np.where(np.isfinite(below), np.where(is_near, chances, np.inf), 1)


def _rounding(value: float) -> float:
    """How far a statistic may be from its written value: a little over half the last digit, as the runs are rounded."""
    written = decimal.Decimal(repr(value)).normalize()
    return max(0.75 * 10.0 ** min(int(written.as_tuple().exponent), max(written.adjusted() - 2, 0)), 1e-12 * abs(value))
