"""`Manual`: a code that is run by hand, and the file that lists the runs it is asked for."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from otuq.core.checks import Array, listed, name_list
from otuq.core.errors import InputError, RunsNeeded
from otuq.core.files import FilePath, as_path, check_writable, file_digest
from otuq.core.formatting import counted
from otuq.core.inputs import Inputs
from otuq.core.models.adapters import Adapter, Code
from otuq.core.store.database import PENDING, Database, Record, unpacked
from otuq.core.tables.writing import check_csv_name, write_csv

ID = "id"


class Manual(Code):
    """A code that otuq cannot start itself, as a model with these `outputs`.

    A workflow that needs runs lists them in the CSV file at `path`, and raises `RunsNeeded`. Once `Model.tell` has
    their results, the same call goes on. Unless the model has a store, that is the file with .db in place of .csv.
    """

    def __init__(self, path: FilePath, outputs: Sequence[str] | str) -> None:
        self.path, self.outputs = as_path(path).absolute(), name_list("outputs", outputs)
        check_csv_name(self.path)
        check_writable(self.path)
        if not self.outputs:
            raise InputError("outputs must name at least one result of the code.")
        # The runs that this object's workflows have asked for: the steps of a study share one file.
        self._asked: dict[bytes, None] = {}

    def adapter(self, inputs: Inputs) -> Adapter:
        if shared := [name for name in self.outputs if name in inputs.names]:
            raise InputError(f"{listed(shared)} names both an input and an output of the model.")
        if taken := [name for name in (*inputs.names, *self.outputs) if name == ID]:
            raise InputError(f"{listed(taken)} is the column that numbers the runs made by hand. Choose another name.")
        return Adapter(_never, False, self.outputs, cost="program")

    def identity(self) -> dict[str, Any]:
        return {"the outputs of the runs made by hand": sorted(self.outputs)}

    def describe(self) -> str:
        return f"{', '.join(self.outputs)}, from runs made by hand and listed in {self.path.name}"

    def __repr__(self) -> str:
        return f"Manual({self.path.name!r}, outputs={self.outputs!r})"

    def request(self, database: Database, missing: list[Record]) -> NoReturn:
        """Give these runs their ids, list them with those that are still awaited, and stop."""
        self._asked |= dict.fromkeys(record.key for record in missing)
        with database.writing():
            database.put(missing)
            database.set("manual", self.outputs)
            rows = sorted(
                (id_, record.x) for id_, record in database.with_keys(list(self._asked)) if record.state == PENDING
            )
            names, listing = database.get("model")["inputs"], database.get("listing") or {}
        ids, remark = [id_ for id_, _ in rows], ""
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
                write_csv(self.path, [ID, *names], [np.array(ids)[:, None], unpacked([x for _, x in rows])])
            with database.writing():
                database.set("listing", {"file": self.path.name, "ids": ids, "digests": [file_digest(self.path).hex()]})
        raise RunsNeeded(
            f"{counted(len(ids), 'run')} must be made by hand, as listed in {self.path}.{remark} Hand in a table with "
            f"the columns {listed([ID, *self.outputs])}, by `otuq tell STUDY FILE` or Model.tell, then run this "
            "again. If the table keeps the inputs, they are checked against the ids.",
            path=self.path,
            count=len(ids),
        )

    def withdraw(self, database: Database) -> None:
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


def _never(row: Array) -> NoReturn:
    raise AssertionError("the runs of a Manual are requested before any is started")
