"""Reading the outputs of a program from its folder: by a pattern, a column or a JSON entry.

A number that may be wrong is refused: a file that was cut short, a pattern that catches a part of a number, or a series
that does not cover the times of the model.
"""

from __future__ import annotations

import json
import re
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from otuq._base.errors import InputError, concerning
from otuq._base.files import decode, read_bytes
from otuq._base.limits import TABLE_BYTES
from otuq._base.validation import Array, flag, is_number, listed, one_of, real_array, shown, suggestion, whole
from otuq.models.external.process import LOGS
from otuq.models.outcomes import TIME_COLUMN
from otuq.runs.tables.cells import CellError, Notation, is_missing, is_numeric
from otuq.runs.tables.reading import read_table

# A series may end this share of the span too early, since programs add up their steps and print six digits.
_TIME_SLACK = 1e-5
# A full disk ends a file at a multiple of this usual size of a block, and so does the buffer of a program that dies.
_BLOCK_BYTES = 4096
# A number with so many decimals has lost nothing that matters, unless it is its exponent. A choice, not tuned.
_ENOUGH_DECIMALS = 10
# How far back a line like the last one is looked for. A choice, not tuned.
_TAIL_CHARACTERS = 100_000
# How much of a last line a message shows. A choice.
_LINE_CHARACTERS = 60
# The same for the text on each side of a number. A choice.
_CONTEXT_CHARACTERS = 12

_WAYS = ("regex", "column", "json")
_TAKE: dict[str, Callable[[Array], Any]] = {
    "first": lambda values: values[0],
    "last": lambda values: values[-1],
    "min": np.min,
    "max": np.max,
    "mean": np.mean,
    "sum": np.sum,
    "all": lambda values: values,
}
# The text after a match that caught only the start of a number, and the text before one that missed its start.
_REST_OF_A_NUMBER = re.compile(r"\.?\d|\.?[eEdD][-+]?\d|[-+]\d{3}\b(?![.\d])")
_START_OF_A_NUMBER = re.compile(r"(?:(?<![\w-])-|\d|\d\.|\d[eEdD][-+]?|(?<![\w.])\.)\Z")
_NUMBER = re.compile(r"[-+]?(?=\.?\d)\d*(?:\.(?P<decimals>\d*))?(?:[eEdD][-+]?(?P<exponent>\d*))?")
_COMMA_NUMBER = re.compile(_NUMBER.pattern.replace(r"\.", "[.,]"))
# Names of time, the likeliest first. Neither a solver's own run time nor the length of a step is one.
_TIME_NAMES = (
    re.compile(r"(?:t|(?i:time|temps|zeit|tiempo|tempo))(?:[ /(\[].*)?"),
    re.compile(
        r"(?i)(?!.*(?:cpu|wall|clock|elapsed|delta|time.?(?:step|inc))).*(?:time|temps|zeit|tiempo|tempo(?!r)).*"
    ),
    re.compile(r"t_.*|(?i:(?:second|sec|minute|hour|day|week|month|year|date|age)s?(?:[ _/(\[].*)?)"),
)


class Unreadable(Exception):
    """An output is not where it should be. The text says why."""


class Reading(NamedTuple):
    """The value of an output, and the hidden parts by which its run is compared with others."""

    value: Any
    hidden: dict[str, Any]


def inner_name(what: str, name: object) -> str:
    """The name of a file inside the folder of a run."""
    if not isinstance(name, str | PurePath) or not PurePath(name).parts or "\0" in str(name):
        raise InputError(f"{what} must be the name of a file, got {shown(name)}.")
    if PurePath(name).anchor or ".." in PurePath(name).parts:
        raise InputError(f"{what} must lie inside the run's folder, or runs would share it; got {shown(str(name))}.")
    return PurePath(name).as_posix()


@dataclass(frozen=True)
class FileReader:
    """Finds numbers in one `file`, in one of three ways, and takes one of them or all.

    `way` is "regex", "column" or "json", and `where` the pattern, column or entry. `time` locates the times of a series
    likewise, and `times` are those to interpolate at; if `time` is False, runs are matched row by row. `line_end` is
    false for a program that never ends the file's last line.
    """

    file: str
    way: str
    where: str | int
    take: str | None
    time: str | int | Literal[False] | None = None
    times: tuple[float, ...] | None = None
    line_end: bool = True

    @classmethod
    def of(cls, stated: object) -> FileReader:
        """From a regular expression, or from a dict as the manual describes it."""
        stated = {"regex": stated} if isinstance(stated, str | re.Pattern) else stated
        if not isinstance(stated, Mapping):
            raise InputError(f"expected a regular expression, a function or a dict, got {shown(stated)}.")
        for key in stated:
            one_of("key", key, ("file", *_WAYS, "take", "time", "line_end"))
        ways = [way for way in _WAYS if way in stated]
        if len(ways) != 1:
            raise InputError(f"give exactly one of {listed(_WAYS)}.")
        way = ways[0]
        where = _checked_place(way, stated[way])
        take = one_of("take", stated["take"], _TAKE) if "take" in stated else None
        time = stated.get("time")
        if time is not None and time is not False:
            with concerning("time"):
                time = _checked_place(way, time)
            if isinstance(time, str) != isinstance(where, str):
                raise InputError("give the column and its time both by name, or both by number.")
            if take not in (None, "all"):
                raise InputError(f"time goes with a whole series, and take = {take!r} makes one number. Drop one.")
        file = inner_name("file", stated.get("file", LOGS["standard output"]))
        return cls(file, way, where, take, time, line_end=flag("line_end", stated.get("line_end", True)))

    @property
    def has_time(self) -> bool:
        """Whether its series is interpolated."""
        return self.time is not None and self.time is not False

    def identity(self) -> tuple[Any, ...]:
        """What identifies the reader in a store. Unused options are left out, so that older stores still match."""
        plain = (self.file, self.way, self.where, self.take)
        return plain if self.time is None else (*plain, self.time, self.times)

    def __str__(self) -> str:
        text = f"{self._sought} in {self.file}" + (f", {self.take}" if self.take else "")
        return f"{text}, interpolated in time" if self.has_time else text

    @property
    def _sought(self) -> str:
        """As it was typed: `repr` would double the backslashes of a pattern."""
        return f"{self.way} '{self.where}'" if isinstance(self.where, str) else f"{self.way} {self.where}"

    def read(self, folder: Path) -> Reading:
        """The output of the run that was made in `folder`."""
        path = folder / self.file
        if not path.is_file():
            raise Unreadable(f"the program wrote no {self.file}")
        try:
            return self._reading(path)
        except InputError as error:
            raise Unreadable(str(error).rstrip(".")) from None

    def _reading(self, path: Path) -> Reading:
        finder = self._finder(path)
        values = finder.numbers(self.where)
        if not values.size:
            raise Unreadable(f"{self.file} has no value for {self._sought}")
        if self.has_time:
            return Reading(_interpolated(values, finder.numbers(self.time), self.times), {})
        if self.way == "regex" and self.take is None:
            if np.unique(values).size > 1:
                raise Unreadable(
                    f"its pattern matches {values.size} times in {self.file}, from {values[0]:g} to {values[-1]:g}. "
                    "Say which is meant, as with take = 'last'"
                )
            return Reading(values[0], {})
        if self.take not in (None, "all") or self.time is False or values.size == 1:
            return Reading(_TAKE[self.take or "all"](values), {})
        with suppress(InputError, Unreadable):  # a column that is not numeric cannot be the time
            times = finder.likely_times()
            if len(times) == len(values) and _may_be_time(times) and not np.array_equal(times, values):
                return Reading(values, {f"{TIME_COLUMN}{self.file}": times})
        return Reading(values, {})

    def _finder(self, path: Path) -> _TextFinder | _TableFinder:
        if self.way != "column" or isinstance(self.where, int):
            return _TextFinder(self._whole_text(path), self.way, self.where)
        columns = _TableFinder(path, self.where)
        if not zipfile.is_zipfile(path):  # a workbook that is cut does not open
            self._whole_text(path)
        return columns

    def _whole_text(self, path: Path) -> str:
        """The text of a file that shows no sign of being cut short. JSON that is cut is not valid."""
        content = read_bytes(path, TABLE_BYTES)
        text = decode(content).replace("\0", " ")  # Fortran prints unset characters as NUL
        if self.way == "json":
            return text
        if text and len(content) % _BLOCK_BYTES == 0 and not text.endswith("\n"):
            raise Unreadable(
                f"{self.file} stops inside a line after {len(content):,} bytes, as when its disk or its writer fails"
            )
        problem = _cut_last_line(text) if self.line_end else None
        if problem and (self.way == "column" or _matches_last_line(text, str(self.where))):
            raise Unreadable(f"{self.file}: {problem}. If the program never ends that line, set 'line_end' to false")
        return text


Reader: TypeAlias = FileReader | Callable[[Path], Any]


class _TextFinder(NamedTuple):
    """Finds numbers in a text in one of the `_WAYS`. `where` is the place of the output."""

    text: str
    way: str
    where: Any

    def numbers(self, where: Any) -> Array:
        """The numbers at this place."""
        if self.way == "regex":
            return _matches(self.text, where)
        if self.way == "column":
            return _numbered_column(self.text, where, max(where, self.where))
        return _json_numbers(_json_entry(self.text, where), where)

    def likely_times(self) -> Array:
        """What would be the times of the output, if it has any."""
        if self.way == "column":
            return self.numbers(0)
        holder = _json_entry(self.text, self.where.rpartition(".")[0]) if self.way == "json" else None
        index = _time_index(list(holder)) if isinstance(holder, dict) else None
        return np.empty(0) if holder is None or index is None else _json_numbers(list(holder.values())[index], "time")


class _TableFinder:
    """As `_TextFinder`, for the named columns of a table, which may be a workbook."""

    def __init__(self, path: Path, where: Any) -> None:
        self._table = read_table(path, [where])

    def numbers(self, where: Any) -> Array:
        columns = self._table.find(where)
        if not columns:
            raise Unreadable(f"there is no column {shown(where)}. {suggestion(where, self._table.names).rstrip('.')}")
        if self._table.case_mismatches(dict.fromkeys(columns, where)):
            raise Unreadable(f"there is no column {shown(where)}, only {shown(self._table.names[columns[0]])}")
        return self._table.read(columns, may_be_missing=columns).values.ravel()

    def likely_times(self) -> Array:
        return self._table.read([_time_index(self._table.names) or 0]).values.ravel()


def _checked_place(way: str, where: object) -> str | int:
    if way == "regex":
        return _checked_pattern(where)
    if isinstance(where, str):
        return where
    if way == "json":
        raise InputError(f"json must be a text such as 'results.stress[0]', got {shown(where)}.")
    return whole("column", where, least=0)


def _checked_pattern(pattern: object) -> str:
    if isinstance(pattern, re.Pattern):
        letters = "".join(letter for letter in "aisx" if pattern.flags & getattr(re, letter.upper()))
        pattern = f"(?{letters}){pattern.pattern}" if letters else pattern.pattern
    if not isinstance(pattern, str):
        raise InputError(f"regex must be a text, got {shown(pattern)}.")
    try:
        groups = re.compile(pattern).groups
    except re.error as error:
        raise InputError(f"{shown(pattern)} is not a valid regular expression: {error}.") from None
    if groups != 1:
        raise InputError(
            f"{shown(pattern)} must have one group, around the number, as in 'stress = (\\S+)'; it has {groups}. "
            "Write any other as (?:...)."
        )
    return pattern


def _number(text: str) -> float:
    try:
        return Notation().read(text.strip())
    except CellError:
        raise Unreadable(f"{shown(text)} is not a number with a decimal point") from None


def _matches(text: str, pattern: str) -> Array:
    # Fields of fixed width may touch, and a pattern that counts its characters means to cut them.
    is_counted = re.search(r"\.\{\d+\}", pattern)
    values = []
    for match in re.finditer(pattern, text, re.MULTILINE):
        if match[1] is None:
            continue
        start, end = match.span(1)
        lost_its_end = match[1][-1:] in "0123456789." and _REST_OF_A_NUMBER.match(text, end)
        lost_its_start = match[1][:1] in "0123456789." and _START_OF_A_NUMBER.search(text, max(start - 3, 0), start)
        lost_its_decimals = (
            match[1].lstrip("+-").isdigit() and match.end() == end and re.match(r",\d", text[end : end + 2])
        )
        if match[1] and (lost_its_end or lost_its_start or lost_its_decimals) and not is_counted:
            around = " ".join(text[max(start - _CONTEXT_CHARACTERS, 0) : end + _CONTEXT_CHARACTERS].split())
            raise Unreadable(f"its pattern catches {shown(match[1])}, a mere part of the number in {shown(around)}")
        values.append(_number(match[1]))
    return np.array(values)


def _matches_last_line(text: str, pattern: str) -> bool:
    """Whether the pattern matches in the last line. If not, as for a progress count, a cut there does no harm."""
    start = text.rfind("\n") + 1
    return any(match.end() > start for match in re.finditer(pattern, text, re.MULTILINE))


def _numbered_column(text: str, column: int, last: int) -> Array:
    """A column of a table with no usable header. It starts at the first line of numbers alone that reaches `last`."""
    values: list[float] = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip() or line.lstrip().startswith(("#", "%", "!")):
            continue
        if ";" in line and "," in line:
            raise Unreadable(f"line {number} has both commas and semicolons. Give the column by its name")
        cells = re.split(r"\s*[,;]\s*|\s+", line.strip().rstrip(",;"))
        is_row = all(is_numeric(cell) or is_missing(cell) or set(cell) == {"*"} for cell in cells)
        if not values and not (is_row and len(cells) > last and any(map(is_numeric, cells))):
            continue
        if not is_row or len(cells) <= column:
            advice = "" if is_row else ". If the file holds several tables, read it by a regex or a function"
            raise Unreadable(f"line {number}, {shown(line)}, is no row of the table with a column {column}{advice}")
        values.append(_number(cells[column]))
    return np.array(values)


def _json_entry(text: str, path: str) -> Any:
    try:
        entry = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise Unreadable(f"the file is not valid JSON: {error}") from None
    for key in [path] if isinstance(entry, dict) and path in entry else re.findall(r"[^.\[\]]+", path):
        if isinstance(entry, dict) and key in entry:
            entry = entry[key]
        elif isinstance(entry, list) and re.fullmatch(r"-?[0-9]+", key) and -len(entry) <= int(key) < len(entry):
            entry = entry[int(key)]
        else:
            advice = f". {suggestion(key, entry).rstrip('.')}" if isinstance(entry, dict) else ""
            raise Unreadable(f"the JSON has no entry {shown(key)}{advice}")
    return entry


def _json_numbers(entry: Any, path: str) -> Array:
    values = entry if isinstance(entry, list) else [entry]
    if not all(is_number(value) or isinstance(value, bool) for value in values):
        raise Unreadable(f"{shown(path)} is {shown(entry)}, neither a number nor a list of numbers")
    return real_array(shown(path), values)


def _time_index(names: Sequence[str]) -> int | None:
    """Which of these names is most like one of time, with or without a unit."""
    return next((at for pattern in _TIME_NAMES for at, name in enumerate(names) if pattern.fullmatch(name)), None)


def _may_be_time(column: Array) -> bool:
    """Whether a column rises and never falls."""
    return bool(np.isfinite(column).all() and column[-1] > column[0] and (np.diff(column) >= 0).all())


def _interpolated(values: Array, own_times: Array, times: Sequence[float] | None) -> Array:
    """A series at `times`, linearly between its rows. Without `times` it is only checked."""
    if len(own_times) != len(values):
        raise InputError(f"it has {len(values):,} values for {len(own_times):,} times.")
    if not (np.isfinite(values).all() and np.isfinite(own_times).all()):
        raise InputError("a value or a time is missing, or is not finite.")
    falls = np.flatnonzero(np.diff(own_times) < 0)
    if falls.size:
        raise InputError(f"its time goes back, from {own_times[falls[0]]:.12g} to {own_times[falls[0] + 1]:.12g}.")
    if times is None:
        return values
    slack = _TIME_SLACK * (times[-1] - times[0])
    if own_times[0] > times[0] + slack or own_times[-1] < times[-1] - slack:
        raise InputError(
            f"its time runs from {own_times[0]:.12g} to {own_times[-1]:.12g}, which does not cover the model's times, "
            f"{times[0]:.12g} to {times[-1]:.12g}."
        )
    return np.asarray(np.interp(times, own_times, values))


def _cut_last_line(text: str) -> str | None:
    """Why an unended last line may be cut, if it is shorter than the last one like it. Many programs never end it."""
    *above, last = text[-_TAIL_CHARACTERS:].split("\n")
    number = _COMMA_NUMBER if ";" in last or "\t" in last else _NUMBER
    if not number.search(last):
        return None
    outline = _outline(last, number)
    similar = next((line for line in reversed(above) if _outline(line, number) == outline), None)
    if similar is None:
        is_cut = bool(above) and _outline(above[-1], number).startswith(outline.rstrip(" +-."))
    else:
        is_cut = _may_have_lost_digits(last, similar, number)
    if not is_cut:
        return None
    return f"its last line, {shown(last[-_LINE_CHARACTERS:])}, has no line end and may be cut short"


def _outline(line: str, number: re.Pattern[str]) -> str:
    """The line with each number as 0, and no padding."""
    return " ".join(number.sub(" 0 ", line).split())


def _may_have_lost_digits(last: str, similar: str, number: re.Pattern[str]) -> bool:
    *_, end = number.finditer(last)
    *_, usual = number.finditer(similar)
    if end.end() < len(last) or end[0] == usual[0]:
        return False
    decimals = len(end["decimals"] or "")
    exponent = len(end["exponent"] or "")
    if not (decimals or exponent):  # 14 may be all of a number, or the start of 1456
        return True
    return exponent < len(usual["exponent"] or "") or (
        not exponent and decimals < min(len(usual["decimals"] or ""), _ENOUGH_DECIMALS)
    )
