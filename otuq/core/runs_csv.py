"""The CSV file of runs that otuq writes. docs/tables.md fixes its format."""

from __future__ import annotations

from typing import TYPE_CHECKING

from otuq.core.files import FilePath
from otuq.core.tables.writing import write_csv

if TYPE_CHECKING:
    from otuq.core.runs import Runs

FILE_MARK = "otuq runs:"


def write_runs(runs: Runs, path: FilePath) -> None:
    """Write the table, under a line that says what it is."""
    comment = None
    if runs.design is not None:
        comment = f"{FILE_MARK} design={runs.design} rows={len(runs)}"
        comment += "" if runs.seed is None else f" seed={runs.seed}"
    write_csv(path, runs.input_names + runs.output_names, [runs.x, runs.y_table], comment)
