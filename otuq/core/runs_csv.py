"""The CSV file of runs that otuq writes, and what its first line records. docs/tables.md fixes its format."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeAlias
from urllib.parse import parse_qs, urlencode

from otuq.core.errors import InputError
from otuq.core.files import FilePath
from otuq.core.tables.writing import write_csv

if TYPE_CHECKING:
    from otuq.core.runs import Runs

Record: TypeAlias = dict[str, list[str]]

FILE_MARK = "otuq runs:"
DESIGN_COLUMN = "otuq_design"
_FORMAT = 2


def write_runs(runs: Runs, path: FilePath) -> None:
    """Write the table, under a line that says what it is."""
    from otuq.core.runs import FROM_SURROGATE

    about = {"format": _FORMAT, "design": runs.design, "rows": len(runs), "seed": runs.seed}
    fields = {key: value for key, value in about.items() if value is not None} | {
        "surrogate": ["yes"] if runs.from_surrogate else [],
        "output": list(runs.outputs.members),
        "input": runs.input_names,
        **{f"unit.{name}": unit for name, unit in runs.units.items()},
        "warning": [warning for warning in runs.inherited if warning != FROM_SURROGATE],
    }
    # Encoded as in a URL, the line has no separator or quote at which a spreadsheet could cut it or start a formula.
    comment = f"{FILE_MARK} {urlencode(fields, doseq=True, safe='/[]()^*').replace('&', ' ')}"
    names = runs.input_names + runs.output_names + ([DESIGN_COLUMN] if runs.origins else [])
    write_csv(path, names, [runs.x, runs.y_table], comment, runs.origins)


def read_record(comments: Iterable[str]) -> Record:
    """The values of each key in otuq's lines among `comments`. Files that were joined have a line each."""
    record = parse_qs(" ".join(line.partition(FILE_MARK)[2].strip(',;"') for line in comments), separator=" ")
    if set(record.get("format", [])) - {str(_FORMAT)}:
        raise InputError("the file was written by a later version of otuq. Upgrade otuq to read it.")
    return record
