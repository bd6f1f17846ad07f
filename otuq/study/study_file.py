"""Reading a study file, and checking all of it before the first run."""

from __future__ import annotations

import dataclasses
import re
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from otuq._base.errors import InputError, UQWarning, concerning, warn
from otuq._base.files import as_path, decode, read_bytes
from otuq._base.limits import STUDY_BYTES
from otuq._base.seeds import resolve_seed
from otuq._base.validation import one_of
from otuq.models.model import Model, seed_for
from otuq.runs.reading import read_runs
from otuq.sensitivity.cdf import FEWEST_RUNS
from otuq.study.dry_run import dry_run
from otuq.study.sections import ModelSection, read_inputs, table, text
from otuq.study.steps import Step, Study

_KEYS = ("title", "description", "seed", "inputs", "dependence", "model", "step")
# The usual causes of a syntax error, by what the line at fault looks like.
_TOML_HINTS = {
    "[\xa0\u202f]": "The line holds a no-break space: type it again.",
    "[“”‘’]": "The line holds curly quotes: use straight ones.",
    "−": "The line holds a typographic minus: use a hyphen.",
    r"^\s*```": "Remove the code fence around the study.",
    r"=\s*-?\d+,\d": "Decimals take a point.",
    r"=\s*-?(\.\d|\d+\.(?!\d))": "A number needs a digit on both sides of its point.",
    r"^\s*[\w-]*[^\x00-\x7f][\w-]*\s*=": "A name with an accent or a Greek letter goes in quotes.",
    r'=\s*"[^"]*\\': "Write a path with / or in single quotes, as a regular expression must be.",
    r"^\s*\[step\]": "Each step starts with [[step]].",
}


def read_study(path: Path, *, accept_changes: bool = False, **overrides: Any) -> Study:
    """The study in a TOML file. Any fault that can be found without running the model is an `InputError` here.

    `accept_changes` is passed on to its store, and `overrides` are options of its model.
    """
    if path.suffix == ".py":
        raise InputError(f"{path.name} is a script, not a study file. Run it with: python {path}")
    content = read_bytes(path, STUDY_BYTES)
    path = path.absolute()
    folder = path.parent
    with concerning(path.name), collected_warnings() as notes, chdir(folder):
        document = table("the study", _parse(decode(content)), _KEYS)
        inputs, input_notes = None, dict[str, str]()
        if "inputs" in document or "dependence" in document:
            inputs, input_notes = read_inputs(document.get("inputs", {}), document.get("dependence", {}))
        if inputs is not None and "seed" in inputs.constants and "seed" not in document:
            warn("seed stands under [inputs], so it is an input and the study has no seed. Move it to the top.")
        steps = _read_steps(document.get("step"), folder)
        section = ModelSection(document.get("model", {}), path)
        named = [name for step in steps for name in step.outputs_named]
        model = section.model(overrides)
        runs = section.runs(inputs, list(dict.fromkeys(named)))
        study = Study(
            title=text("title", document.get("title", path.stem)),
            description=text("description", document.get("description", "")),
            seed=resolve_seed(document.get("seed")),
            steps=steps,
            folder=folder,
            inputs=inputs,
            input_notes=input_notes,
            model=model,
            runs=runs,
            sources=(path, *section.sources, *(folder / as_path(name) for step in steps for name in step.files_read)),
            warnings=notes(),
        )
        dry_run(study)
        # Last, so that a study with a fault leaves no store behind.
        if model is not None and model.store:
            if accept_changes and len(model.store):
                model.store.accept_changes()
            study = dataclasses.replace(_verified(study, model), seed=seed_for(model, document.get("seed")))
    return study


def _verified(study: Study, model: Model) -> Study:
    """Refuse the store of another model before any step, and report any runs made to check that."""
    if study.model_inputs is None:
        return study
    with model.running(study.model_inputs) as runner:
        reports = runner.warnings if runner.new_calls else []
    return dataclasses.replace(study, warnings=(*study.warnings, *reports), checking_runs=runner.new_calls)


def study_model(path: Path) -> Model:
    """The model of a study, for the sake of its store. Its steps are not looked at."""
    content = read_bytes(path, STUDY_BYTES)
    path = path.absolute()
    with concerning(path.name), chdir(path.parent):
        document = table("the study", _parse(decode(content)), _KEYS)
        model = ModelSection(document.get("model", {}), path).model({})
        if model is None:
            raise InputError("the study has no model, so it keeps no runs.")
    return model


def table_study(path: Path, outputs: list[str] | None, seed: int | None, **reading: Any) -> Study:
    """The study that `otuq analyse` makes of a table: for each output, its summary, its bound and its sensitivities."""
    with collected_warnings() as notes:
        runs = read_runs(path, outputs, **reading)
        found = notes()
    with concerning(path.name):
        sample = runs.sample("the analysis")
    names = ["summarize", "wilks.bound"]
    if runs.input_names:
        names.append("correlations")
    steps = []
    for output, member in runs.outputs.members.items():
        for name in names:
            options: dict[str, Any] = {"output": output}
            if name == "wilks.bound" and member.times is not None:
                options["joint"] = False
            steps.append(Step.checked(name, options))
    if runs.input_names and np.count_nonzero(~sample.failed) >= FEWEST_RUNS:
        # These come last, since users' scripts rely on the positions of the other steps in the JSON.
        steps += [Step.checked("cdf_sensitivity", {"output": output}) for output in runs.outputs.members]
    return Study(
        title=f"Analysis of {path.name}",
        seed=resolve_seed(seed),
        steps=tuple(steps),
        folder=path.absolute().parent,
        runs=runs,
        sources=(path.absolute(),),
        warnings=found,
    )


def _parse(source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(source)
    except RecursionError:
        raise InputError("this is not valid TOML: its brackets are nested too deeply.") from None
    except ValueError as error:
        where = re.search(r"line (\d+)", str(error))
        line = source.split("\n")[int(where[1]) - 1] if where else ""
        advice = next((f" {cause}" for pattern, cause in _TOML_HINTS.items() if re.search(pattern, line)), "")
        raise InputError(f"this is not valid TOML: {error}.{advice}") from None


def _read_steps(entries: object, folder: Path) -> tuple[Step, ...]:
    if not isinstance(entries, list) or not entries:
        raise InputError('the study needs at least one [[step]], in double brackets, such as do = "propagate".')
    steps = []
    for number, entry in enumerate(entries, 1):
        with concerning(f"step {number}"):
            options = table("a step", entry)
            if "do" not in options:
                for key in options:
                    if len(key) <= 3 and key.casefold().startswith("d"):
                        one_of("key", key, ["do"])
                raise InputError("the key 'do' is missing; it names the workflow, as in do = \"propagate\".")
            do = options.pop("do")
            title = text("title", options.pop("title")) if "title" in options else None
            target = folder / as_path(text("save_runs", options.pop("save_runs"))) if "save_runs" in options else None
            steps.append(Step.checked(do, options, title, target))
    return tuple(steps)


@contextmanager
def collected_warnings() -> Iterator[Any]:
    """A function that gives the `UQWarning`s raised so far, which belong in the report rather than on the terminal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UQWarning)
        yield lambda: tuple(dict.fromkeys(str(item.message) for item in caught if item.category is UQWarning))
