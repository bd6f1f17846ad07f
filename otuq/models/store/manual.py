"""`Manual`: a code that is run by hand. A file lists the runs that it is asked for, and `tell` takes in the results."""

from __future__ import annotations

import decimal
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from otuq._base.errors import InputError, RunsNeeded, concerning, warn
from otuq._base.files import FilePath, as_path, check_writable, file_digest
from otuq._base.formatting import counted
from otuq._base.validation import Array, Mask, listed, name_list, shown
from otuq.inputs.inputs import Inputs
from otuq.models.adapters import Adapter, Code
from otuq.models.outcomes import Failure
from otuq.models.returns import refuse_shared_names
from otuq.models.store.database import DONE, FAILED, PENDING, Database, RunRecord, parts_of, records_of, unpacked_rows
from otuq.runs.tables.plausibility import failed_rows, failure_codes
from otuq.runs.tables.reading import read_table
from otuq.runs.tables.table import Table
from otuq.runs.tables.writing import check_csv_name, write_csv

ID = "id"
# A spreadsheet that saves a value again keeps at least so many of its digits. A choice, not tuned.
_RESAVED_DIGITS = 6
# A result that is told again is the same within this relative error: Excel keeps 15 digits.
_RESULT_TOLERANCE = 1e-14
# The same for an input that comes back with it, perhaps through a data frame. A choice, not tuned.
_INPUT_TOLERANCE = 1e-12
# Rounding moves a number by half a unit of its last digit; this allows for the error in computing that.
_HALF_A_UNIT = 0.501


class Manual(Code):
    """A code that otuq cannot start itself, as a model.

    A workflow that needs runs lists them in a file, and raises `RunsNeeded`. Once `Model.tell` has their results, the
    same call goes on.

    Parameters
    ----------
    path
        The CSV file for that list. Unless the model has a store, that is this file with .db in place of .csv.
    outputs
        The names of the code's results.
    """

    def __init__(self, path: FilePath, outputs: Sequence[str] | str) -> None:
        self.path = as_path(path).absolute()
        self.outputs = name_list("outputs", outputs)
        check_csv_name(self.path)
        check_writable(self.path)
        if not self.outputs:
            raise InputError("outputs must name at least one result of the code.")
        # The runs that this object's workflows have asked for: the steps of a study share one file.
        self._requested: dict[bytes, None] = {}

    def adapter(self, inputs: Inputs) -> Adapter:
        refuse_shared_names(self.outputs, inputs.names)
        if ID in (*inputs.names, *self.outputs):
            raise InputError(f"{shown(ID)} is the column that numbers the runs made by hand. Choose another name.")
        return Adapter(_never_called, False, self.outputs, cost="program")

    def identity(self) -> dict[str, Any]:
        return {"the outputs of the runs made by hand": sorted(self.outputs)}

    def describe(self) -> str:
        return f"{', '.join(self.outputs)}, from runs made by hand and listed in {self.path.name}"

    def __repr__(self) -> str:
        return f"Manual({self.path.name!r}, outputs={self.outputs!r})"

    def request(self, database: Database, missing: list[RunRecord]) -> NoReturn:
        """Give these runs their ids, list them with those that are still awaited, and stop."""
        self._requested |= dict.fromkeys(record.key for record in missing)
        with database.writing():
            database.put(missing)
            database.set("manual", self.outputs)
            rows = sorted(
                (id_, record.x) for id_, record in database.with_keys(list(self._requested)) if record.state == PENDING
            )
            names = database.get("model")["inputs"]
            listing = database.get("listing") or {}
        ids = [id_ for id_, _ in rows]
        remark = ""
        with _advice_if_open():
            digest = file_digest(self.path).hex() if self.path.exists() else None
        is_edited = digest is not None and digest not in listing.get("digests", ())
        if is_edited and set(ids) <= set(listing.get("ids", ())) and listing["file"] == self.path.name:
            remark = " That file has been edited, so it is left as it is; if it holds results, hand in the file itself."
        else:
            if is_edited:
                remark = f" What that file held is now in {self._set_aside().name}."
            is_up_to_date = ids == listing.get("ids") and [digest] == listing["digests"][:1]
            with suppress(InputError) if is_up_to_date else _advice_if_open():
                write_csv(self.path, [ID, *names], [np.array(ids)[:, None], unpacked_rows([x for _, x in rows])])
            with database.writing():
                database.set("listing", {"file": self.path.name, "ids": ids, "digests": [file_digest(self.path).hex()]})
        raise RunsNeeded(
            f"{counted(len(ids), 'run')} must be made by hand, as listed in {self.path}.{remark} Hand in a table with "
            f"the columns {listed([ID, *self.outputs])}, by `otuq tell STUDY FILE` or Model.tell, then run this "
            "again. If the table keeps the inputs, they are checked against the ids.",
            path=self.path,
            count=len(ids),
        )

    def remove_list(self, database: Database) -> None:
        """Remove the list once all its runs are in, if it holds nothing of the user's."""
        with database.reading():
            listing = database.get("listing") or {"ids": [], "digests": []}
            is_awaited = any(record.state == PENDING for _, record in database.with_ids(listing["ids"]))
        # A list that is open in a spreadsheet stays until the next call: the answer does not need its removal.
        with suppress(OSError, InputError):
            if not is_awaited and self.path.is_file() and file_digest(self.path).hex() in listing["digests"][:1]:
                self.path.unlink()

    def _set_aside(self) -> Path:
        names = (self.path.with_suffix(f".{number}{self.path.suffix}") for number in itertools.count(1))
        try:
            return self.path.rename(next(name for name in names if not name.exists()))
        except OSError as error:
            raise InputError(f"{self.path} is in the way, and cannot be moved: {error.strerror}. Close it.") from error


@contextmanager
def _advice_if_open() -> Iterator[None]:
    """Windows lets nobody replace a file that Excel holds open."""
    try:
        yield
    except InputError as error:
        if not isinstance(error.__cause__, PermissionError):
            raise
        raise InputError(
            f"{error} If it is open in Excel or another program, close it and run this again. No run is lost."
        ) from error.__cause__


def _never_called(row: Array) -> NoReturn:
    raise AssertionError("the runs of a Manual are requested before any is started")


@dataclass(frozen=True)
class Told:
    """The counts of runs after `tell` has read a file of results.

    Attributes
    ----------
    taken, failed
        The runs that it gave, and how many of those have failed.
    known
        Its runs that were already stored.
    awaited
        The listed runs that are still to come.
    """

    taken: int
    failed: int
    known: int
    awaited: int

    def __str__(self) -> str:
        failed = f", of which {self.failed:,} failed" if self.failed else ""
        known = f" {self.known:,} more {'was' if self.known == 1 else 'were'} in already." if self.known else ""
        awaited = f"{counted(self.awaited, 'run')} still awaited." if self.awaited else "None is awaited."
        return f"Took {counted(self.taken, 'run')}{failed}.{known} {awaited}"


@dataclass(frozen=True)
class _ToldRows:
    """The rows of a file that have a result. `inputs` are the columns of those that it repeats."""

    lines: list[int]
    ids: list[int]
    y: Array
    widths: dict[str, int]
    inputs: dict[str, Array]


def tell(database: Database, path: Path, replace: bool, failed_value: object = None, **reading: Any) -> Told:
    """Read `path`, check each row against the store, and write them in one transaction."""
    with database.reading():
        outputs = database.get("manual")
        model = database.get("model")
        earlier = {id_: record.y for id_, record in database.every() if record.state == DONE}
    if outputs is None:
        raise InputError(f"{database.path} has asked for no run to be made by hand. Run the study first.")
    try:
        table = read_table(path, [ID, *outputs], **reading)
        with concerning(path.name):
            told = _read_results(table, outputs, model["inputs"], failed_value, earlier)
            notes = table.warnings(may_have_summary=False)  # a summary has no id, which is an error of its own
            notes += table.case_mismatches({column: name for name in outputs for column in table.find(name)})
        with database.writing():
            with concerning(path.name):
                stored = _known_runs(database, told, model["inputs"])
                new, known = _new_records(told, stored, _widths(database), replace, path.name)
                new += _earlier_failures(database, earlier, failed_value, told, replace)
            database.put(new, replaces_done=replace)
            listing = database.get("listing") or {"ids": [], "digests": []}
            # Nothing is lost if the list is written over with these results in it.
            database.set("listing", listing | {"digests": [*listing["digests"][:1], file_digest(path).hex()]})
            awaited = sum(record.state == PENDING for _, record in database.with_ids(listing["ids"]))
    except InputError as error:
        error.args = (f"{error} Nothing was taken.",)
        raise
    for note in notes:
        warn(f"{path.name}: {note}")
    return Told(len(new), sum(record.state == FAILED for record in new), known, awaited)


def _read_results(
    table: Table, outputs: list[str], inputs: list[str], failed_value: object, earlier: dict[int, bytes]
) -> _ToldRows:
    """The rows with a result: empty means pending, NaN failed. `earlier` results help to detect a failure code."""
    found = {name: table.find(name) for name in (ID, *outputs)}
    columns = [column for each in found.values() for column in each]
    if len(set(columns)) < len(columns) or any(table.names[column] in inputs for column in columns):
        raise InputError(f"the columns {', '.join(found)} must each be there, apart from those of the inputs.")
    given = {}
    for name in inputs:
        match table.find(name):
            # A loose match must not be the column of another input, or of an output.
            case [column] if column not in columns and (
                table.names[column] == name or table.names[column] not in inputs
            ):
                given[name] = column
    every = [*columns, *given.values()]
    lines, values, cells = table.read(every, may_be_missing=every, textual=columns)
    y = values[:, 1 : len(columns)]
    names = [table.names[column] for column in columns[1:]]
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
        if not float(values[row, 0]).is_integer() or abs(values[row, 0]) > 2**53:
            raise InputError(f"row {lines[row]} has a result, and {shown(cells[row, 0])} for its id.")
        if is_empty[row].any() and np.isfinite(y[row, ~is_empty[row]]).all():
            name = table.names[columns[1 + int(is_empty[row].argmax())]]
            raise InputError(
                f"row {lines[row]} has no value for {shown(name)}. Give every output, or NaN if the run failed."
            )
    return _ToldRows(
        lines[rows].tolist(),
        values[rows, 0].astype(int).tolist(),
        y[rows],
        {name: len(found[name]) for name in outputs},
        dict(zip(given, values[rows, len(columns) :].T, strict=True)),
    )


def _earlier_failures(
    database: Database, earlier: dict[int, bytes], failed_value: object, told: _ToldRows, replace: bool
) -> list[RunRecord]:
    """The runs whose failure code was taken for a result, since it had come only once."""
    codes = failure_codes(failed_value)
    others = sorted(earlier.keys() - set(told.ids)) if codes else []
    ids = [id_ for id_ in others if np.isin(np.frombuffer(earlier[id_], "<f8"), codes).any()]
    if ids and not replace:
        raise InputError(
            f"run {ids[0]} was told earlier with that failure code as its result. To count such runs as failed, use "
            "--replace, or replace=True."
        )
    failure = Failure("failed (as a later file has shown)")
    return [record for _, old in database.with_ids(ids) for record in records_of([old.key], [old.x], failure)]


def _known_runs(database: Database, told: _ToldRows, names: list[str]) -> dict[int, RunRecord]:
    """The stored runs with the rows' ids. Any inputs in the rows must match, or the ids are of another study."""
    stored = dict(database.with_ids(told.ids))
    for line, id_ in zip(told.lines, told.ids, strict=True):
        if id_ not in stored:
            raise InputError(f"row {line}: no run with the id {id_} has been asked for.")
    x = unpacked_rows([stored[id_].x for id_ in told.ids])
    for name, given in told.inputs.items():
        asked = x[:, names.index(name)]
        with np.errstate(over="ignore"):  # a code may echo its inputs in single precision
            gaps = np.minimum(np.abs(given - asked), np.abs(given - asked.astype(np.float32)))
        wrong = np.flatnonzero(gaps > _rounding(given, asked))
        if wrong.size:
            row = wrong[0]
            raise InputError(
                f"row {told.lines[row]}: run {told.ids[row]} was asked for at {name} = {float(asked[row])!r}, not "
                f"{float(given[row])!r}. The rows may have been sorted apart from their ids, or be of another study."
            )
    return stored


def _digits(value: float) -> tuple[int, int]:
    """How many significant digits it is written with, and how many decimals."""
    _, digits, exponent = decimal.Decimal(repr(value)).normalize().as_tuple()
    return len(digits), max(-int(exponent), 0)


def _rounding(given: Array, true: Array) -> Array:
    """The largest rounding error of each value, from the most decimals or significant digits seen in its column."""
    digits, decimals = np.max([(1, 0), *map(_digits, given[np.isfinite(given)].tolist())], axis=0)
    magnitude = np.floor(np.log10(np.where(true == 0, np.finfo(float).tiny, np.abs(true))))
    last_digit = np.maximum(10.0**-decimals, 10.0 ** (magnitude + 1 - digits))
    return np.asarray(_HALF_A_UNIT * last_digit + _INPUT_TOLERANCE * np.abs(true))


def _is_same(new: float, old: float) -> bool:
    """Whether a result is the earlier one, perhaps as a spreadsheet has saved it again."""
    digits, _ = _digits(new)
    is_rounded = digits >= _RESAVED_DIGITS and new == float(f"{old:.{digits}g}")
    return is_rounded or abs(new - old) <= _RESULT_TOLERANCE * abs(old)


def _widths(database: Database) -> dict[str, int] | None:
    """The number of values of each output, in the runs already stored."""
    first = next((record for _, record in database.every() if record.state == DONE), None)
    return first and {name: part.shape[1] for name, part in parts_of([first]).items()}


def _new_records(
    told: _ToldRows, stored: dict[int, RunRecord], widths: dict[str, int] | None, replace: bool, file: str
) -> tuple[list[RunRecord], int]:
    """The records to write, and how many runs were already stored. A result may replace a failure."""
    for name, width in (widths or {}).items():
        if told.widths[name] != width:
            raise InputError(
                f"{shown(name)} has {counted(told.widths[name], 'column')}, unlike in the earlier results."
            )
    bounds = np.cumsum(list(told.widths.values()))[:-1]
    new: dict[int, RunRecord] = {}
    first_rows: dict[int, int] = {}
    for row, (line, id_, y) in enumerate(zip(told.lines, told.ids, told.y, strict=True)):
        old = stored[id_]
        has_failed = not np.isfinite(y).all()
        first = first_rows.setdefault(id_, row)
        if first != row:
            if not np.array_equal(y, told.y[first], equal_nan=True):
                raise InputError(f"rows {told.lines[first]} and {line} give different results for run {id_}.")
            continue
        if old.state == DONE:
            parts = parts_of([old])
            earlier = np.hstack([parts[name][0] for name in told.widths])
            if not has_failed and all(map(_is_same, y.tolist(), earlier.tolist())):
                continue
            if not replace:
                column = int(np.argmax(y != earlier))
                raise InputError(
                    f"row {line}: run {id_} already has the result {float(earlier[column])!r}, not "
                    f"{float(y[column])!r}. To correct it, use --replace, or replace=True."
                )
        elif old.state == FAILED and has_failed:
            continue
        values = dict(zip(told.widths, np.split(y[None], bounds, axis=1), strict=True))
        new[id_] = records_of([old.key], [old.x], Failure(f"failed (as told in {file})") if has_failed else values)[0]
    return list(new.values()), len(first_rows) - len(new)
