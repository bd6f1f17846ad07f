"""The table of finished runs."""

from __future__ import annotations

import dataclasses
import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from otuq._base import plotting
from otuq._base.errors import Inherited, InputError
from otuq._base.formatting import Grid, counted, near, spread_out, with_unit
from otuq._base.result import Result, json_ready
from otuq._base.validation import Array, Mask, listed, name_list, one_of, real_array, shown, unit_table
from otuq.inputs.designs import DESIGN_TITLES, DESIGNS
from otuq.runs.outputs import OutputChoice, Outputs, as_index, checked_times, series_columns
from otuq.runs.surrogate_error import FROM_SURROGATE, FitInUse
from otuq.runs.tables.writing import write_csv
from otuq.runs.writing import DESIGN_COLUMN, metadata_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAILURE_LEFT_OUT = Inherited(
    "these runs were stopped by one that failed, which is not among them. They are biased if failures have to do with "
    "the output."
)

# For each design that is no sample of the laws: what its runs are, and how to get a sample.
_DRAW_ONE = "Draw a sample with simulate, propagate or wilks.study."
_STATE_IT = "state their design: with design= when a file is read, or by Runs.with_design."
_NO_SAMPLES = {
    "adaptive": ("were placed by an adaptive method", _DRAW_ONE),
    "given": ("are at points that were given", f"If those were drawn from the laws, {_STATE_IT}"),
    "other": (
        "are of a sample that is unfinished, is of other laws, or shares runs with another",
        "Run that study again, to its end and with the laws that you mean, and analyse its own runs.",
    ),
    "unrecorded": (
        "were stored without their design",
        "Run the same study again, which finds its runs and records their design; or, if you know that they are "
        f"one sample, {_STATE_IT}",
    ),
    "mixed": ("were drawn in several ways", _DRAW_ONE),
}

_ROWS_SHOWN = 5
_FEW_POINTS = 30
_COLUMNS_SHOWN = 12
_CURVES_DRAWN = 60
_POINTS_DRAWN = 2000


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Runs(Result):
    """Finished runs: inputs `x` of shape (n, d), and outputs `y` of shape (n,) for one output, else (n, k).

    A run with any output that is NaN or infinite has failed: it keeps its row, with NaN in `y` and True in `failed`.

    Parameters
    ----------
    x, y
        The inputs and the outputs, with a row for each run: arrays, data frames or `ot.Sample`s.
    input_names, output_names
        The names of their columns. By default those of a data frame, or else x1, x2, ... and y.
    design
        How the rows were drawn, for all or for each. "random", "lhs" and "sobol" are samples of the laws, and None is
        taken for independent draws. "adaptive", "given", "other" and "unrecorded" are no samples.
    units
        The unit of each column or series, by name. They are labels: nothing is converted.
    source
        The name of the file that the runs come from.
    seed, calls, new_calls, warnings
        As in every `Result`. `calls` defaults to the number of rows.
    copy
        False saves the memory of a copy, and then `x` and `y` must not be changed.

    Attributes
    ----------
    x, y
        The inputs and the outputs, as read-only arrays.
    failed
        For each run, whether it failed.
    input_names, output_names, units, source
        As given.
    design
        As given, or "mixed" if the rows differ.
    origins
        The design of each row if it is "mixed", and otherwise None.

    Examples
    --------
    >>> runs = Runs([[1.0], [2.0], [3.0]], [10.0, float("nan"), 30.0], input_names=["x"], output_names=["y"])
    >>> len(runs), runs.failed.tolist(), runs["x"].tolist()
    (3, [False, True, False], [1.0, 2.0, 3.0])
    """

    title = "Runs"

    x: Array
    y: Array
    failed: Mask
    input_names: list[str]
    output_names: list[str]
    design: str | None
    units: dict[str, str]
    source: str | None
    origins: list[str] | None = None
    _tail_warnings: tuple[str, ...] = ()
    _fit: FitInUse | None = None

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        *,
        design: str | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        source: str | None = None,
        seed: int | None = None,
        calls: int | None = None,
        new_calls: int = 0,
        warnings: Sequence[str] = (),
        copy: bool = True,
        _tail_warnings: Sequence[str] = (),
        _fit: FitInUse | None = None,
    ) -> None:
        table_x = _as_table("x", x, copy)
        table_y = _as_table("y", y, copy)
        if len(table_x) != len(table_y):
            raise InputError(f"x has {len(table_x):,} rows and y has {len(table_y):,}: they need one row for each run.")
        if not table_y.size:
            raise InputError("Runs needs at least one run and one output.")
        width = table_y.shape[1]
        inputs = _names("input_names", input_names, x, [f"x{i + 1}" for i in range(table_x.shape[1])])
        outputs = _names("output_names", output_names, y, ["y"] if width == 1 else series_columns("y", range(width)))
        if shared := set(inputs) & set(outputs):
            raise InputError(f"{listed(sorted(shared))} names both an input and an output.")
        if not np.isfinite(table_x).all():
            row, column = np.argwhere(~np.isfinite(table_x))[0]
            raise InputError(f"input {shown(inputs[column])} is {table_x[row, column]} in run {row + 1}.")
        failed = np.asarray(~np.isfinite(table_y).all(axis=1))
        if failed.any() and not np.isnan(table_y)[failed].all():
            table_y = np.where(failed[:, None], np.nan, table_y)
        design, origins = _design_and_origins(design, len(table_y))
        self.__setstate__(
            {
                "x": table_x,
                "y": table_y[:, 0] if width == 1 else table_y,
                "failed": failed,
                "input_names": inputs,
                "output_names": outputs,
                "design": design,
                "origins": origins,
                "units": unit_table(units),
                "source": source,
                "seed": seed,
                "calls": len(table_y) if calls is None else calls,
                "new_calls": new_calls,
                "warnings": tuple(warnings),
                "_tail_warnings": tuple(_tail_warnings),
            }
            # Set only if there is one: a store identifies a surrogate by the attributes of its runs.
            | ({} if _fit is None else {"_fit": _fit})
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for array in (self.x, self.y, self.failed):
            array.flags.writeable = False

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, name: str) -> Array:
        """The column of an input or an output, or all the columns of a series."""
        one_of("column", name, [*self.input_names, *self.outputs.members, *self.output_names])
        if name in self.input_names:
            return self.x[:, self.input_names.index(name)]
        return self.select(name).y

    @cached_property
    def outputs(self) -> Outputs:
        """The columns of `y`, grouped into single outputs and series."""
        return Outputs(tuple(self.output_names))

    @property
    def y_table(self) -> Array:
        """`y` with one column for each output, also when there is only one."""
        return self.y.reshape(len(self), -1)

    @property
    def fit(self) -> FitInUse | None:
        """The surrogate that these runs were simulated from, if any, whose error an analysis of them must include."""
        return self._fit

    def select(self, output: OutputChoice) -> Runs:
        """The same runs with only some of their outputs.

        Parameters
        ----------
        output
            A name or the index of a column, or a list of those; None for all.

        Returns
        -------
        Runs
        """
        columns = self.outputs.choose(output)
        if columns == range(len(self.output_names)):
            return self
        fit, warnings = (None, self.warnings) if self._fit is None else self._fit.select(columns, self.warnings)
        names = [self.output_names[column] for column in columns]
        return self._changed(self.x, self.y_table[:, as_index(columns)], names, warnings=warnings, _fit=fit)

    def as_series(self, times: ArrayLike, name: str = "y") -> Runs:
        """The same runs, with their output columns read as one series.

        Parameters
        ----------
        times
            The increasing time of each column.
        name
            The name of the series.

        Returns
        -------
        Runs
        """
        steps = checked_times(times)
        if len(steps) != len(self.output_names):
            raise InputError(f"times has {len(steps)} values, for {len(self.output_names)} output columns.")
        return self.with_outputs(self.y, series_columns(name, steps))

    def with_units(self, units: Mapping[str, str]) -> Runs:
        """The same runs, with these units added to their labels. Nothing is converted.

        Parameters
        ----------
        units
            The unit of each column or series, by name.

        Returns
        -------
        Runs
        """
        return self._changed(self.x, self.y, self.output_names, units=self.units | unit_table(units))

    def with_design(self, design: str | Sequence[str] | None) -> Runs:
        """The same runs, stated to have been drawn in this way.

        Parameters
        ----------
        design
            As in `Runs`. Nothing checks it, and a statistic of runs that are wrongly called a sample is wrong.

        Returns
        -------
        Runs
        """
        return self._changed(self.x, self.y, self.output_names, design=design)

    def with_outputs(self, y: Array, names: list[str]) -> Runs:
        """The same runs, with the outputs `y` under these `names` in place of their own."""
        return self._changed(self.x, y, names)

    def _changed(self, x: Array, y: Array, names: list[str], **changes: Any) -> Runs:
        kept = ("units", "source", "seed", "calls", "new_calls", "warnings", "_tail_warnings", "_fit")
        options = {name: getattr(self, name) for name in kept}
        options["design"] = self.origins or self.design
        return Runs(x, y, self.input_names, names, copy=False, **options | changes)

    @property
    def is_sample(self) -> bool:
        """Whether all the rows are one sample of the laws of the inputs, or are taken for one."""
        return self.design is None or self.design in DESIGNS

    def sample(self, purpose: str = "a statistic", *, enough_random: float = math.inf) -> Runs:
        """The rows that are a sample of the laws of the inputs. Every statistic of the output starts from these.

        Parameters
        ----------
        purpose
            What needs the sample, for the messages.
        enough_random
            Of a mixed table, take the random rows if there are this many. Otherwise take the design that has the most.

        Returns
        -------
        Runs
            These runs if they are a sample, or else some of them, with a warning that counts the others.

        Raises
        ------
        InputError
            If no row is of such a sample.
        """
        if self.is_sample:
            return self
        counts = Counter(self.origins) if self.origins else Counter({str(self.design): len(self)})
        usable = [design for design in DESIGNS if design in counts]
        if not usable:
            raise InputError(_no_sample(purpose, counts))
        design = "random" if counts["random"] >= enough_random else max(usable, key=counts.__getitem__)
        rows = np.asarray(self.origins) == design
        count = counts.pop(design)
        note = Inherited(
            f"{len(self) - count:,} of the {len(self):,} runs are left out of {purpose} ({_tally(counts)}), since "
            f"they are not of the same sample of the laws as the {count:,} of the {DESIGN_TITLES[design]} design."
        )
        changes = {"design": design, "calls": count, "new_calls": 0, "warnings": (*self.warnings, note)}
        return self._changed(self.x[rows], self.y[rows], self.output_names, **changes)

    @property
    def from_surrogate(self) -> bool:
        """Whether the outputs are a surrogate's."""
        return self._fit is not None or FROM_SURROGATE in self.warnings

    @property
    def inherited(self) -> list[str]:
        """The warnings that go with these runs into any analysis."""
        return [message for message in self.warnings if isinstance(message, Inherited)]

    @property
    def inherited_in_tails(self) -> list[str]:
        """`inherited`, and the warnings for a tail probability or quantile that leaves out a surrogate's error."""
        return [*self.inherited, *self._tail_warnings]

    def finished(self, least: int, purpose: str) -> tuple[Array, Array, list[str]]:
        """The rows of `x` and `y_table` that did not fail, and the warnings that an analysis of them must carry."""
        notes = self.require_finished(least, purpose)
        if not self.failed.any():
            return self.x, self.y_table, notes
        return self.x[~self.failed], self.y_table[~self.failed], notes

    def require_finished(self, least: int, purpose: str) -> list[str]:
        """The warnings of `finished`, without its rows. Fewer than `least` finished runs are an error."""
        failures = int(self.failed.sum())
        if len(self) - failures < least:
            raise InputError(
                f"{purpose} needs at least {least} finished runs, and there are {len(self) - failures}"
                + (f": {failures:,} failed." if failures else ".")
            )
        if not failures:
            return self.inherited
        warning = (
            f"{failures:,} of {len(self):,} runs failed and {'is' if failures == 1 else 'are'} left out of {purpose}, "
            "which is biased if failures have to do with the output. Find their cause, or use a Wilks bound, which "
            "counts them as the worst."
        )
        return [*self.inherited, warning]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table at full precision. `read_runs` gives it back, with its `design`.

        Parameters
        ----------
        path
            The CSV file to write. It is replaced only once it is whole.
        """
        names = self.input_names + self.output_names
        blocks: list[Any] = [self.x, self.y_table]
        if self.origins:
            names.append(DESIGN_COLUMN)
            blocks.append(np.array(self.origins, object)[:, None])
        line = metadata_line(
            design=self.design,
            rows=len(self),
            seed=self.seed,
            is_surrogate=self.from_surrogate,
            outputs=list(self.outputs.members),
            inputs=self.input_names,
            units=self.units,
            warnings=self.inherited,
        )
        write_csv(path, names, blocks, line)

    def to_frame(self) -> Any:
        """The table as a pandas data frame, inputs first."""
        try:
            import pandas
        except ImportError as error:
            raise InputError("to_frame needs pandas, which is not installed: pip install pandas.") from error
        return pandas.DataFrame(np.hstack([self.x, self.y_table]), columns=self.input_names + self.output_names)

    def nested_dict(self) -> dict[str, Any]:
        """What the runs are, without their rows: these may be far larger than the result that holds them."""
        about = {name: json_ready(getattr(self, name)) for name in ("design", "input_names", "output_names", "source")}
        return {"n": len(self), "n_failed": int(self.failed.sum()), **about}

    def described(self) -> str:
        """The runs in a few words: "200 runs (Latin hypercube design, 3 failed)"."""
        notes = [f"{DESIGN_TITLES[self.design]} design"] if self.design else []
        notes += [f"{self.failed.sum():,} failed"] if self.failed.any() else []
        return counted(len(self), "run") + (f" ({', '.join(notes)})" if notes else "")

    def answer(self) -> str:
        inputs = counted(len(self.input_names), "input")
        outputs = counted(len(self.outputs.members), "output")
        return f"{self.described()} of {inputs} and {outputs}."

    def tables(self) -> list[Grid]:
        names = self.input_names + self.output_names
        head = np.hstack([self.x[:_ROWS_SHOWN], self.y_table[:_ROWS_SHOWN]])
        columns = spread_out(len(names), _COLUMNS_SHOWN)
        spread = np.fmax.reduce(head) - np.fmin.reduce(head)
        rows = [[str(run), *(near(row[c], spread[c]) for c in columns)] for run, row in enumerate(head, 1)]
        caption = "The first runs"
        if len(columns) < len(names):
            caption += f", in {len(columns)} of {len(names)} columns"
        return [Grid(["run", *(with_unit(names[c], self.units) for c in columns)], rows, caption)]

    def plot(self, ax: Axes | None = None, *, output: str | None = None, against: str | None = None) -> Axes:
        """Draw an output against the run number or against an input; for a series, the first curves.

        Parameters
        ----------
        ax
            The Matplotlib axes to draw on; by default, those of a new figure.
        output
            The output to draw; by default the first.
        against
            The column for the horizontal axis; by default the run number.

        Returns
        -------
        Axes
        """
        ax = plotting.axes(ax)
        member = self.outputs.shown_one(output)
        ax.set_ylabel(plotting.label(member.name, self.units))
        if member.times is not None:
            curves = self.y_table[:_CURVES_DRAWN, member.columns].T
            lines = ax.plot(member.times, curves, color=plotting.BLUE, alpha=0.3, linewidth=0.8)
            lines[0].set_label("runs" if len(lines) == len(self) else f"the first {len(lines)} runs")
            ax.set_xlabel(plotting.time_label(self.units))
            return ax
        rows = slice(_POINTS_DRAWN)
        across = np.arange(1, len(self) + 1)[rows] if against is None else self[against][rows]
        size = 4 if len(self) > _FEW_POINTS else 10
        ax.plot(across, self.y_table[rows, member.columns.start], ".", color=plotting.BLUE, alpha=0.6, markersize=size)
        if against is None:
            ax.locator_params(axis="x", integer=True)
        ax.set_xlabel("run" if against is None else plotting.label(against, self.units))
        if self.failed[rows].any():
            marks = across[self.failed[rows]]
            at_the_top = np.full(marks.size, 0.98)
            ax.plot(marks, at_the_top, "x", color=plotting.RED, transform=ax.get_xaxis_transform(), label="failed")
            plotting.legend(ax)
        return ax

    def views(self) -> list[dict[str, Any]]:
        return self.outputs.views()


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RunsResult(Result):
    """A result on some of the outputs of its `runs`. The runs keep every output, for use in other analyses.

    Attributes
    ----------
    runs
        The runs that the result rests on.
    """

    runs: Runs
    # The names of the studied outputs. Not a field, since a store identifies a surrogate by its fields.
    _chosen: InitVar[Sequence[str] | None] = None

    def __post_init__(self, _chosen: Sequence[str] | None) -> None:
        vars(self)["_chosen"] = _chosen

    @cached_property
    def _studied(self) -> Runs:
        """`runs` with only the outputs that this result is on."""
        return self.runs.select(vars(self).get("_chosen"))

    def keeping(self, runs: Runs) -> Self:
        """The same result, holding `runs`: the same rows as its own, with all the model's outputs."""
        if runs.output_names == self.runs.output_names:
            return self
        return dataclasses.replace(self, runs=runs, _chosen=self._studied.output_names)


def _tally(counts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {DESIGN_TITLES[design]}" for design, count in counts.most_common())


def _no_sample(purpose: str, counts: Counter[str]) -> str:
    commonest = next((design for design, _ in counts.most_common() if design in _NO_SAMPLES), "mixed")
    cause, remedy = _NO_SAMPLES[commonest]
    if len(counts) > 1:
        cause = f"have none ({_tally(counts)})"
    return (
        f"{purpose} needs a sample of the laws of the inputs, and these runs {cause}. {remedy} A chaos or a kriging "
        "can be fitted on any runs, and then stand for the model."
    )


def _as_table(what: str, values: ArrayLike, copy: bool) -> Array:
    table = real_array(what, values)
    if table.ndim not in (1, 2):
        raise InputError(f"{what} must have one row for each run, got an array of shape {table.shape}.")
    table = table[:, None] if table.ndim == 1 else table
    return table.copy() if copy else table.view()


def _design_and_origins(design: str | Sequence[str] | None, rows: int) -> tuple[str | None, list[str] | None]:
    if design is None or isinstance(design, str):
        return None if design is None else one_of("design", design, DESIGN_TITLES), None
    if not isinstance(design, list | tuple | np.ndarray) or len(design) != rows:
        raise InputError(f"design must be one name, or one for each of the {rows:,} runs; got {shown(design)}.")
    origins = [str(origin) for origin in design]
    kinds = [one_of("design", kind, DESIGN_TITLES) for kind in dict.fromkeys(origins)]
    return (kinds[0], None) if len(kinds) == 1 else ("mixed", origins)


def _names(what: str, given: Sequence[str] | None, values: Any, defaults: list[str]) -> list[str]:
    """The names that were given, or else those that a data frame or a pandas series carries, or else `defaults`."""
    if given is None:
        carried = list(getattr(values, "columns", [getattr(values, "name", None)]))
        given = carried if len(carried) == len(defaults) and all(isinstance(n, str) for n in carried) else defaults
    names = name_list(what, given)
    if len(names) != len(defaults):
        raise InputError(f"{what} has {counted(len(names), 'name')}, for {counted(len(defaults), 'column')}.")
    return names


def require_runs(runs: Any, output: OutputChoice) -> Runs:
    """`runs` as a `Runs`. A result gives its own, with the outputs that it is on unless another `output` is wanted."""
    if isinstance(runs, RunsResult) and output is None:
        return runs._studied
    found = getattr(runs, "runs", runs) if isinstance(runs, Result) else runs
    if not isinstance(found, Runs):
        raise InputError(f"expected the runs from uq.simulate, uq.read_runs or uq.Runs(x, y), got {shown(runs)}.")
    return found
