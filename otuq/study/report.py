"""The HTML report of a study file or of a script's results: one file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import dataclasses
import datetime
import functools
import io
import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from markupsafe import Markup

from otuq._base import plotting
from otuq._base.errors import InputError
from otuq._base.files import FilePath, as_path, replacing
from otuq._base.formatting import Grid, near, number, with_unit
from otuq._base.result import Result
from otuq._base.validation import shown
from otuq.inputs.distribution import Law
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.model import ModelLike, as_model
from otuq.runs.runs import Runs
from otuq.study.execution import Outcome, versions
from otuq.study.sections import text
from otuq.study.steps import Step, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SUFFIXES = (".html", ".htm")
_MOST_THUMBNAILS = 48
_THUMBNAIL_SIZE = (2.3, 1.45)
_POLICIES = {
    "raise": "A failed run stops its step.",
    "skip": "Failed runs are left out, with a warning.",
    "worst": "Failed runs count as failures of the system.",
}
# Text stays text, so that the browser finds a font for any script. The salt makes the file repeatable.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "otuq", "font.size": 10, "axes.formatter.limits": (-4, 7)}


@dataclass(frozen=True)
class _Picture:
    """A plot as a `data:` URL, or the reason why there is none."""

    caption: str
    address: str = ""
    error: str = ""


def report(
    path: FilePath,
    results: Result | Sequence[Result] | Mapping[str, Result],
    *,
    title: str = "Uncertainty study",
    description: str = "",
    inputs: Inputs | None = None,
    model: ModelLike | None = None,
) -> Path:
    """Write `results` to one self-contained HTML file, with their answers, warnings, tables and plots.

    No run is made.

    Parameters
    ----------
    path
        The file to write; its name ends with .html.
    results
        One result, a list, or a dict from the title of each section to its result.
    title, description
        The heading of the report, and the text under it.
    inputs, model
        Each adds a section that describes it.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> import tempfile, otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=1), "S": uq.laws.normal(mean=2, sd=1)})
    >>> results = {"Margin": uq.propagate("R - S", inputs, seed=1)}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     uq.report(f"{folder}/bar.html", results, inputs=inputs, model="R - S").name
    'bar.html'
    """

    target = as_path(path)
    # A mistyped path must not replace a store or a table of runs.
    if target.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{target}: the name of a report must end with .html.")
    outcomes = [Outcome(Step("", {}, name), each, new_calls=each.new_calls) for name, each in _titled(results)]
    study = Study(
        title=text("title", title),
        description=text("description", description),
        seed=None,
        steps=tuple(outcome.step for outcome in outcomes),
        folder=target.parent,
        inputs=None if inputs is None else require_inputs(inputs, may_be_imprecise=True),
        model=None if model is None else as_model(model),
    )
    with replacing(target) as stream:
        stream.write(render_report(study, outcomes))
    return target


def _titled(results: object) -> list[tuple[str | None, Result]]:
    found: list[tuple[str | None, Any]]
    if isinstance(results, Mapping):
        found = [(text("the title of a result", name), each) for name, each in results.items()]
    else:
        found = [(None, each) for each in (results if isinstance(results, list | tuple) else [results])]
    if not found:
        raise InputError("results is empty, so there is nothing to report.")
    for position, (name, each) in enumerate(found, 1):
        if not isinstance(each, Result):
            advice = " To show a law, put it among the inputs, or use its plot()." if isinstance(each, Law) else ""
            raise InputError(
                f"result {shown(name or position)} is {shown(each)}, not the result of a workflow.{advice}"
            )
    return found


def render_report(study: Study, outcomes: list[Outcome]) -> str:
    """The report of a study. Every text is escaped; plots are images, in which nothing can run."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("otuq.study"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["grid"] = lambda grid: Markup(grid.html())
    environment.filters["sentence"] = _sentence
    fits = [each.result for each in outcomes if each.step.do == "fit_inputs" and each.result is not None]
    study = dataclasses.replace(study, inputs=fits[-1].inputs) if fits else study
    table, drawings = _inputs_section(study)
    return environment.get_template("report.html").render(
        study=study,
        date=datetime.date.today().isoformat(),
        steps=[_step_section(outcome) for outcome in outcomes],
        input_table=table,
        thumbnails=[_thumbnail(name, draw) for name, draw in list(drawings.items())[:_MOST_THUMBNAILS]],
        hidden_thumbnails=max(len(drawings) - _MOST_THUMBNAILS, 0),
        policy=study.model and _POLICIES[study.model.on_failure],
        new_calls=study.checking_runs + sum(outcome.new_calls for outcome in outcomes),
        record=_record(outcomes),
        versions=versions(),
    )


def _sentence(message: str) -> str:
    """A message with a capital, unless it starts with the name of a file or of a keyword."""
    first = message.partition(" ")[0]
    return message[:1].upper() + message[1:] if first.isalpha() else message


def _step_section(outcome: Outcome) -> dict[str, Any]:
    result = outcome.result
    options = outcome.step.options
    is_result = isinstance(result, Result)
    return {
        "outcome": outcome,
        "options": ", ".join(
            f"{key} = {json.dumps(value, ensure_ascii=False, default=str)}" for key, value in options.items()
        ),
        "tables": result.tables() if is_result else [],
        "pictures": [
            _picture(f"Plot: {outcome.title}", functools.partial(result.plot, **view), plotting.FIGURE_SIZE)
            for view in (result.views() if is_result else [])
        ],
    }


def _inputs_section(study: Study) -> tuple[Grid | None, dict[str, Callable[[Axes], object]]]:
    """The table of the inputs, and how to draw each: from their laws, or else from the columns of the runs."""
    if study.inputs is not None:
        table = study.inputs.table()
        if any(study.input_notes.values()):
            rows = [
                [row[0], study.input_notes.get(name, ""), *row[1:]]
                for name, row in zip(study.inputs.names, table.rows, strict=True)
            ]
            table = Grid([table.header[0], "meaning", *table.header[1:]], rows)
        return table, {name: functools.partial(study.inputs.plot, name) for name in study.inputs.random_names}
    runs = study.runs
    if runs is None or not runs.input_names:
        return None, {}
    # If the runs are not a sample, their mean and sd would be mistaken for those of the laws.
    header = ["input", "min", "max", "mean", "sd"] if runs.is_sample else ["input", "min", "max"]
    rows = []
    for name, values in zip(runs.input_names, runs.x.T, strict=True):
        sd = float(values.std(ddof=1)) if len(values) > 1 else 0.0
        figures = [*(near(v, sd) for v in (values.min(), values.max(), values.mean())), number(sd)]
        rows.append([with_unit(name, runs.units), *figures][: len(header)])
    drawings = {name: functools.partial(_draw_column, runs, name) for name in runs.input_names}
    caption = f"As found in the {len(runs):,} runs" + ("" if runs.is_sample else ", which are no sample of the laws")
    return Grid(header, rows, caption), dict(drawings)


def _draw_column(runs: Runs, name: str, ax: Axes) -> None:
    plotting.histogram(plotting.axes(ax), np.sort(runs[name]))
    ax.set_xlabel(plotting.label(name, runs.units))


def _thumbnail(name: str, draw: Callable[[Axes], object]) -> _Picture:
    def draw_small(ax: Axes) -> None:
        draw(ax)
        ax.set(yticks=[], ylabel="")
        ax.spines["left"].set_visible(False)
        ax.locator_params(axis="x", nbins=3)

    return _picture(f"Density of {name}", draw_small, _THUMBNAIL_SIZE)


def _picture(caption: str, draw: Callable[[Axes], object], size: tuple[float, float]) -> _Picture:
    import matplotlib.style
    from matplotlib.figure import Figure

    image = io.BytesIO()
    try:
        # Matplotlib warns of glyphs that its own fonts lack; the browser's will have them.
        with matplotlib.rc_context(), warnings.catch_warnings(action="ignore"):
            matplotlib.style.use(["default", _STYLE])
            figure = Figure(figsize=size, layout="constrained")
            draw(figure.add_subplot())
            figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    except Exception as error:  # a failed plot must not lose the results of a long study
        return _Picture(caption, error=f"{type(error).__name__}: {error}")
    return _Picture(caption, "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode())


def _record(outcomes: list[Outcome]) -> Grid:
    rows = []
    for position, outcome in enumerate(outcomes, 1):
        used = getattr(outcome.result, "calls", None)
        seed = getattr(outcome.result, "seed", None)
        cells = ["" if used is None else f"{used:,}", f"{outcome.new_calls:,}", "" if seed is None else str(seed)]
        rows.append([f"{position}. {outcome.step.do or outcome.title}", *cells])
    return Grid(["step", "runs used", "new runs", "seed"], rows)
