"""`report`: the HTML report of a study file, for the results of a script or a notebook."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from otuq._base.errors import InputError
from otuq._base.files import FilePath, as_path, replacing
from otuq._base.result import Result
from otuq._base.validation import shown
from otuq.inputs.distribution import Law
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.model import ModelLike, as_model
from otuq.study.execution import Outcome
from otuq.study.plan import Step, Study
from otuq.study.sections import text

_PAGES = (".html", ".htm")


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

    `results` is one result, a list, or a dict from the title of each section to its result. `inputs` and `model` add
    their own sections. No run is made.

    >>> import tempfile, otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=1), "S": uq.laws.normal(mean=2, sd=1)})
    >>> results = {"Margin": uq.propagate("R - S", inputs, seed=1)}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     uq.report(f"{folder}/bar.html", results, inputs=inputs, model="R - S").name
    'bar.html'
    """
    from otuq.study.report import render_report  # it loads Matplotlib

    # A slip in the path must not replace a store or a table of runs.
    if (target := as_path(path)).suffix.lower() not in _PAGES:
        raise InputError(f"{target}: the name of a report must end with .html.")
    outcomes = [
        Outcome(Step("", type(each), {}, name), each, new_calls=each.new_calls) for name, each in _titled(results)
    ]
    study = Study(
        title=text("title", title),
        description=text("description", description),
        seed=None,
        steps=tuple(outcome.step for outcome in outcomes),
        folder=target.parent,
        inputs=None if inputs is None else require_inputs(inputs),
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
            advice = " To show a law, put it among the inputs, or use its plot()." * isinstance(each, Law)
            raise InputError(
                f"result {shown(name or position)} is {shown(each)}, not the result of a workflow.{advice}"
            )
    return found
