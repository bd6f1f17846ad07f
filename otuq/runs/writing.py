"""The line of metadata that otuq writes above a CSV table of runs. docs/tables.md fixes its format."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from urllib.parse import parse_qs, urlencode

from otuq._base.errors import Inherited, InputError
from otuq._base.formatting import series_of
from otuq.inputs.designs import DESIGN_TITLES
from otuq.runs.surrogate_error import FROM_SURROGATE
from otuq.runs.tables.header import split_unit

FILE_MARK = "otuq runs:"
DESIGN_COLUMN = "otuq_design"
_FORMAT = 2


def metadata_line(
    *,
    design: str | None,
    rows: int,
    seed: int | None,
    is_surrogate: bool,
    outputs: list[str],
    inputs: list[str],
    units: Mapping[str, str],
    warnings: Iterable[str],
) -> str:
    """The comment above the header, which says what the table is."""
    about = {"format": _FORMAT, "design": design, "rows": rows, "seed": seed}
    fields = {key: value for key, value in about.items() if value is not None} | {
        "surrogate": ["yes"] if is_surrogate else [],
        "output": outputs,
        "input": inputs,
        **{f"unit.{name}": unit for name, unit in units.items()},
        "warning": [warning for warning in warnings if warning != FROM_SURROGATE],
    }
    # Encoded as in a URL, the line has no separator or quote at which a spreadsheet could cut it or start a formula.
    return f"{FILE_MARK} {urlencode(fields, doseq=True, safe='/[]()^*').replace('&', ' ')}"


class Record:
    """What otuq's lines among a file's `comments` say; nothing, if it has none. Joined files have a line each."""

    def __init__(self, comments: Iterable[str]) -> None:
        fields = parse_qs(" ".join(line.partition(FILE_MARK)[2].strip(',;"') for line in comments), separator=" ")
        if set(fields.get("format", [])) - {str(_FORMAT)}:
            raise InputError("the file was written by a later version of otuq. Upgrade otuq to read it.")
        self.inputs = set(fields.get("input", []))
        self.outputs = set(fields.get("output", []))
        self.designs = set(fields.get("design", [])) & set(DESIGN_TITLES)
        self.rows = [int(count) for count in fields.get("rows", []) if count.isdecimal()]
        self.seed = next((int(seed) for seed in fields.get("seed", []) if seed.isdecimal()), None)
        self.units = {key.removeprefix("unit."): unit[0] for key, unit in fields.items() if key.startswith("unit.")}
        self.warnings = [Inherited(warning) for warning in fields.get("warning", [])]
        if "surrogate" in fields:
            self.warnings.append(FROM_SURROGATE)

    def has_input(self, column: str) -> bool:
        """Whether this column was written as an input. It may have been given its unit since."""
        return not self.inputs.isdisjoint([column, split_unit(column)[0]])

    def has_output(self, column: str) -> bool:
        """Whether this column was written as an output, or as a step of one."""
        return column not in self.inputs and not self.outputs.isdisjoint(
            [column, series_of(column), split_unit(column)[0]]
        )

    def design(self, origins: list[str], rows: int) -> str | list[str] | None:
        """The design of the table. A row added by hand is "given"; if no `origins` say which it is, all `rows` are."""
        if origins:
            return [origin or "given" for origin in origins]
        if self.designs and rows > sum(self.rows):
            return "given"
        return "mixed" if len(self.designs) > 1 else next(iter(self.designs), None)
