"""Taking in the results of runs that were made by hand: all of a file, or none of it."""

from __future__ import annotations

import decimal
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from otuq.core.checks import Array, Mask, shown
from otuq.core.errors import InputError, concerning, warn
from otuq.core.files import file_digest
from otuq.core.formatting import counted
from otuq.core.models.outcomes import Failure
from otuq.core.store.database import DONE, FAILED, PENDING, Database, Record, parts_of, records_of, unpacked
from otuq.core.store.manual import ID
from otuq.core.tables.plausibility import failed_rows, failure_codes
from otuq.core.tables.reading import read_table
from otuq.core.tables.table import Table

# A spreadsheet that saves a value again keeps at least so many of its digits.
_RESAVED_DIGITS = 6


@dataclass(frozen=True)
class Told:
    """What a file brought: runs `taken`, of which some `failed`; runs `known` already; and those still `awaited`."""

    taken: int
    failed: int
    known: int
    awaited: int

    def __str__(self) -> str:
        failed = f", of which {self.failed:,} failed" * bool(self.failed)
        known = f" {self.known:,} more {'was' if self.known == 1 else 'were'} in already." * bool(self.known)
        awaited = f"{counted(self.awaited, 'run')} still awaited." if self.awaited else "None is awaited."
        return f"Took {counted(self.taken, 'run')}{failed}.{known} {awaited}"


@dataclass(frozen=True)
class _Sheet:
    """The rows of a file that have a result. `inputs` are the columns of those that it repeats."""

    lines: list[int]
    ids: list[int]
    y: Array
    widths: dict[str, int]
    inputs: dict[str, Array]


def tell(database: Database, path: Path, replace: bool, failed_value: object = None, **reading: Any) -> Told:
    """Read `path`, check each row against the store, and write them in one transaction."""
    with database.reading():
        outputs, model = database.get("manual"), database.get("model")
        earlier = {id_: record.y for id_, record in database.every() if record.state == DONE}
    if outputs is None:
        raise InputError(f"{database.path} has asked for no run to be made by hand. Run the study first.")
    try:
        table = read_table(path, [ID, *outputs], **reading)
        with concerning(path.name):
            sheet = _read(table, outputs, model["inputs"], failed_value, earlier)
            doubts = table.doubts(may_have_summary=False)  # a summary has no id, which is an error of its own
            doubts += table.case_slips({column: name for name in outputs for column in table.find(name)})
        with database.writing():
            with concerning(path.name):
                stored = _known_runs(database, sheet, model["inputs"])
                new, known = _news(sheet, stored, _widths(database), replace, path.name)
                new += _earlier_failures(database, earlier, failed_value, sheet, replace)
            database.put(new, replaces_done=replace)
            listing = database.get("listing") or {"ids": [], "digests": []}
            # Nothing is lost if the list is written over with these results in it.
            database.set("listing", listing | {"digests": [*listing["digests"][:1], file_digest(path).hex()]})
            awaited = sum(record.state == PENDING for _, record in database.with_ids(listing["ids"]))
    except InputError as error:
        error.args = (f"{error} Nothing was taken.",)
        raise
    for doubt in doubts:
        warn(f"{path.name}: {doubt}")
    return Told(len(new), sum(record.state == FAILED for record in new), known, awaited)


def _read(
    table: Table, outputs: list[str], inputs: list[str], failed_value: object, earlier: dict[int, bytes]
) -> _Sheet:
    """An empty result is a run that is still to come; NaN is one that failed. `earlier` results show a failure code."""
    found = {name: table.find(name) for name in (ID, *outputs)}
    columns = [column for each in found.values() for column in each]
    if len(set(columns)) < len(columns) or any(table.names[column] in inputs for column in columns):
        raise InputError(f"the columns {', '.join(found)} must each be there, apart from those of the inputs.")
    given = {name: each[0] for name in inputs if len(each := table.find(name)) == 1 and each[0] not in columns}
    given = {
        name: column
        for name, column in given.items()
        if table.names[column] == name or table.names[column] not in inputs
    }
    every = [*columns, *given.values()]
    lines, values, cells = table.read(every, may_be_missing=every, textual=columns)
    y, names = values[:, 1 : len(columns)], [table.names[column] for column in columns[1:]]
    # A row that is there twice is one run, and no repeated value.
    results = np.nan_to_num(values[:, : len(columns)])
    _, once, copies = np.unique(results, axis=0, return_index=True, return_inverse=True)
    told = set(values[:, 0].tolist())
    others = [
        np.frombuffer(row, "<f8") for id_, row in earlier.items() if id_ not in told and len(row) == 8 * len(names)
    ]
    y[failed_rows(np.vstack([y[once], *others]), failed_value, names, lines[once])[copies.ravel()]] = np.nan
    is_empty: Mask = cells[:, 1:] == ""
    rows = np.flatnonzero(~is_empty.all(axis=1))
    if not rows.size:
        raise InputError("no row has a result.")
    for row in rows:
        if not (values[row, 0] % 1 == 0 if np.isfinite(values[row, 0]) else False) or abs(values[row, 0]) > 2**53:
            raise InputError(f"row {lines[row]} has a result, and {shown(cells[row, 0])} for its id.")
        if is_empty[row].any() and np.isfinite(y[row, ~is_empty[row]]).all():
            name = table.names[columns[1 + int(is_empty[row].argmax())]]
            raise InputError(
                f"row {lines[row]} has no value for {shown(name)}. Give every output, or NaN if the run failed."
            )
    return _Sheet(
        lines[rows].tolist(),
        values[rows, 0].astype(int).tolist(),
        y[rows],
        {name: len(found[name]) for name in outputs},
        dict(zip(given, values[rows, len(columns) :].T, strict=True)),
    )


def _earlier_failures(
    database: Database, earlier: dict[int, bytes], failed_value: object, sheet: _Sheet, replace: bool
) -> list[Record]:
    """The runs whose failure code was taken for a result, since it had come only once."""
    codes, told = failure_codes(failed_value), set(sheet.ids)
    ids = [
        id_ for id_, y in earlier.items() if codes and id_ not in told and np.isin(np.frombuffer(y, "<f8"), codes).any()
    ]
    if ids and not replace:
        raise InputError(
            f"run {ids[0]} was told earlier with that failure code as its result. To count such runs as failed, use "
            "--replace, or replace=True."
        )
    failure = Failure("failed (as a later file has shown)")
    return [record for _, old in database.with_ids(ids) for record in records_of([old.key], [old.x], failure)]


def _known_runs(database: Database, sheet: _Sheet, names: list[str]) -> dict[int, Record]:
    """The runs that the rows answer. Inputs that come with them must be theirs, or the ids are of another study."""
    stored = dict(database.with_ids(sheet.ids))
    for line, id_ in zip(sheet.lines, sheet.ids, strict=True):
        if id_ not in stored:
            raise InputError(f"row {line}: no run with the id {id_} has been asked for.")
    x = unpacked([stored[id_].x for id_ in sheet.ids])
    for name, given in sheet.inputs.items():
        asked = x[:, names.index(name)]
        with np.errstate(over="ignore"):  # a code may echo its inputs in single precision
            gaps = np.minimum(np.abs(given - asked), np.abs(given - asked.astype(np.float32)))
        if (wrong := np.flatnonzero(gaps > _rounding(given, asked))).size:
            row = wrong[0]
            raise InputError(
                f"row {sheet.lines[row]}: run {sheet.ids[row]} was asked for at {name} = {float(asked[row])!r}, not "
                f"{float(given[row])!r}. The rows may have been sorted apart from their ids, or be of another study."
            )
    return stored


def _digits(value: float) -> tuple[int, int]:
    """How many significant digits it is written with, and how many decimals."""
    _, digits, exponent = decimal.Decimal(repr(value)).normalize().as_tuple()
    return len(digits), max(-int(exponent), 0)


def _rounding(given: Array, true: Array) -> Array:
    """How far a column may have been rounded, to its most decimals or to its most digits."""
    digits, decimals = np.max([(1, 0), *map(_digits, given[np.isfinite(given)].tolist())], axis=0)
    magnitude = np.floor(np.log10(np.where(true == 0, np.finfo(float).tiny, np.abs(true))))
    # Spreadsheets and data frames do not keep the last digits of a double.
    return np.asarray(0.501 * np.maximum(10.0**-decimals, 10.0 ** (magnitude + 1 - digits)) + 1e-12 * np.abs(true))


def _is_same(new: Array, old: Array) -> bool:
    return all(
        abs(a - b) <= 1e-14 * abs(b) or ((digits := _digits(a)[0]) >= _RESAVED_DIGITS and a == float(f"{b:.{digits}g}"))
        for a, b in zip(new.tolist(), old.tolist(), strict=True)
    )


def _widths(database: Database) -> dict[str, int] | None:
    """The number of values of each output, in the runs that are in."""
    first = next((record for _, record in database.every() if record.state == DONE), None)
    return first and {name: part.shape[1] for name, part in parts_of([first]).items()}


def _news(
    sheet: _Sheet, stored: dict[int, Record], widths: dict[str, int] | None, replace: bool, file: str
) -> tuple[list[Record], int]:
    """The records to write, and how many runs were in already. A value takes the place of a failure."""
    for name in (name for name, width in (widths or {}).items() if sheet.widths[name] != width):
        raise InputError(f"{shown(name)} has {counted(sheet.widths[name], 'column')}, unlike in the earlier results.")
    new: dict[int, Record] = {}
    first_rows: dict[int, int] = {}
    for row, (line, id_, y) in enumerate(zip(sheet.lines, sheet.ids, sheet.y, strict=True)):
        old, has_failed = stored[id_], not np.isfinite(y).all()
        if (first := first_rows.setdefault(id_, row)) != row:
            if not np.array_equal(y, sheet.y[first], equal_nan=True):
                raise InputError(f"rows {sheet.lines[first]} and {line} give different results for run {id_}.")
            continue
        if old.state == DONE:
            parts = parts_of([old])
            earlier = np.hstack([parts[name][0] for name in sheet.widths])
            if not has_failed and _is_same(y, earlier):
                continue
            if not replace:
                column = int(np.argmax(y != earlier))
                raise InputError(
                    f"row {line}: run {id_} already has the result {float(earlier[column])!r}, not "
                    f"{float(y[column])!r}. To correct it, use --replace, or replace=True."
                )
        elif old.state == FAILED and has_failed:
            continue
        values = dict(
            zip(sheet.widths, np.split(y[None], np.cumsum(list(sheet.widths.values()))[:-1], axis=1), strict=True)
        )
        new[id_] = records_of([old.key], [old.x], Failure(f"failed (as told in {file})") if has_failed else values)[0]
    return list(new.values()), len(first_rows) - len(new)
