"""Reading the outputs of a program from its folder."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any, TypeAlias

import numpy as np

from otuq.core.checks import Array, is_number, listed, one_of, real_array, shown, suggestion, whole
from otuq.core.errors import InputError
from otuq.core.external.process import LOGS
from otuq.core.files import decode, read_bytes
from otuq.core.limits import TABLE_BYTES
from otuq.core.tables.cells import CellError, Notation, is_missing, is_numeric
from otuq.core.tables.reading import read_table

Reader: TypeAlias = Callable[[Path], Any]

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
# What follows a number of which a pattern has caught only the start, and precedes one that has lost its own.
_REST_OF_A_NUMBER = re.compile(r"\.?\d|\.?[eEdD][-+]?\d|[-+]\d{3}\b(?![.\d])")
_START_OF_A_NUMBER = re.compile(r"(?:(?<![\w-])-|\d|\d\.|\d[eEdD][-+]?|(?<![\w.])\.)\Z")


class Unreadable(Exception):
    """An output is not where it should be. The text says why."""


def inner_name(what: str, name: object) -> str:
    """The name of a file inside the folder of a run."""
    if not isinstance(name, str | PurePath) or not PurePath(name).parts or "\0" in str(name):
        raise InputError(f"{what} must be the name of a file, got {shown(name)}.")
    if PurePath(name).anchor or ".." in PurePath(name).parts:
        raise InputError(f"{what} must lie inside the run's folder, or runs would share it; got {shown(str(name))}.")
    return PurePath(name).as_posix()


@dataclass(frozen=True)
class FileReader:
    """Finds numbers in one `file`, in one of three ways, and takes one of them or all."""

    file: str
    way: str
    where: str | int
    take: str | None

    @classmethod
    def of(cls, stated: object) -> FileReader:
        """From a regular expression, or from a dict as the manual describes it."""
        stated = {"regex": stated} if isinstance(stated, str | re.Pattern) else stated
        if not isinstance(stated, Mapping):
            raise InputError(f"expected a regular expression, a function or a dict, got {shown(stated)}.")
        for key in stated:
            one_of("key", key, ("file", *_WAYS, "take"))
        if len(ways := [way for way in _WAYS if way in stated]) != 1:
            raise InputError(f"give exactly one of {listed(_WAYS)}.")
        way, where = ways[0], stated[ways[0]]
        if way == "regex":
            where = _checked_pattern(where)
        elif way == "column" and not isinstance(where, str):
            where = whole("column", where, least=0)
        elif not isinstance(where, str):
            raise InputError(f"json must be a text such as 'results.stress[0]', got {shown(where)}.")
        take = one_of("take", stated["take"], _TAKE) if "take" in stated else None
        return cls(inner_name("file", stated.get("file", LOGS["standard output"])), way, where, take)

    def __str__(self) -> str:
        return f"{self._sought} in {self.file}" + (f", {self.take}" if self.take else "")

    @property
    def _sought(self) -> str:
        """As it was typed: `repr` would double the backslashes of a pattern."""
        return f"{self.way} '{self.where}'" if isinstance(self.where, str) else f"{self.way} {self.where}"

    def __call__(self, folder: Path) -> Any:
        if not (path := folder / self.file).is_file():
            raise Unreadable(f"the program wrote no {self.file}")
        try:
            values = self._values(path)
        except InputError as error:
            raise Unreadable(str(error).rstrip(".")) from None
        if not values.size:
            raise Unreadable(f"{self.file} has no value for {self._sought}")
        if self.way == "regex" and self.take is None:
            if np.unique(values).size > 1:
                raise Unreadable(
                    f"its pattern matches {values.size} times in {self.file}, from {values[0]:g} to {values[-1]:g}. "
                    "Say which is meant, as with take = 'last'"
                )
            return values[0]
        return _TAKE[self.take or "all"](values)

    def _values(self, path: Path) -> Array:
        if self.way == "column" and isinstance(self.where, str):
            table = read_table(path, [self.where])
            if table.case_slips(dict.fromkeys(columns := table.find(self.where), self.where)):
                raise Unreadable(f"there is no column {shown(self.where)}, only {shown(table.names[columns[0]])}")
            return table.numbers(columns, may_be_missing=columns).ravel()
        # A log may well hold stray NUL bytes, which `decode` takes for damage.
        content = read_bytes(path, TABLE_BYTES)
        text = decode(content if content[:2] in (b"\xff\xfe", b"\xfe\xff") else content.replace(b"\0", b" "))
        if isinstance(self.where, int):
            return _numbered_column(text, self.where)
        return _matches(text, self.where) if self.way == "regex" else _json_entry(text, self.where)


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
    values = []
    for match in re.finditer(pattern, text, re.MULTILINE):
        if match[1] is None:
            continue
        start, end = match.span(1)
        # Fields of fixed width may touch, and a pattern that counts its characters means to cut them.
        is_counted = re.search(r"\.\{\d+\}", pattern)
        lost_its_end = match[1][-1:] in "0123456789." and _REST_OF_A_NUMBER.match(text, end)
        lost_its_start = match[1][:1] in "0123456789." and _START_OF_A_NUMBER.search(text, max(start - 3, 0), start)
        lost_its_decimals = (
            match[1].lstrip("+-").isdigit() and match.end() == end and re.match(r",\d", text[end : end + 2])
        )
        if match[1] and (lost_its_end or lost_its_start or lost_its_decimals) and not is_counted:
            around = " ".join(text[max(start - 12, 0) : end + 12].split())
            raise Unreadable(f"its pattern catches {shown(match[1])}, a mere part of the number in {shown(around)}")
        values.append(_number(match[1]))
    return np.array(values)


def _numbered_column(text: str, column: int) -> Array:
    """A column of a table with no usable header. It starts at the first line that holds numbers alone."""
    values: list[float] = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip() or line.lstrip().startswith(("#", "%", "!")):
            continue
        if ";" in line and "," in line:
            raise Unreadable(f"line {number} has both commas and semicolons. Give the column by its name")
        cells = re.split(r"\s*[,;]\s*|\s+", line.strip().rstrip(",;"))
        is_row = all(is_numeric(cell) or is_missing(cell) or set(cell) == {"*"} for cell in cells)
        if not values and not (is_row and len(cells) > column and any(map(is_numeric, cells))):
            continue
        if not is_row or len(cells) <= column:
            advice = "" if is_row else ". If the file holds several tables, read it by a regex or a function"
            raise Unreadable(f"line {number}, {shown(line)}, is no row of the table with a column {column}{advice}")
        values.append(_number(cells[column]))
    return np.array(values)


def _json_entry(text: str, path: str) -> Array:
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
    values = entry if isinstance(entry, list) else [entry]
    if not all(is_number(value) or isinstance(value, bool) for value in values):
        raise Unreadable(f"{shown(path)} is {shown(entry)}, neither a number nor a list of numbers")
    return real_array(shown(path), values)
