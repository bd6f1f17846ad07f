"""The steps of a study: what each workflow needs from the study, and how it is called."""

from __future__ import annotations

import inspect
import itertools
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from otuq._base.errors import InputError
from otuq._base.validation import listed, missing_keywords, one_of
from otuq.inputs.inputs import Inputs
from otuq.models.model import Model
from otuq.runs.outputs import is_several
from otuq.runs.runs import Runs


@dataclass(frozen=True)
class Needs:
    """What a workflow takes from the study, and what it leaves for later steps.

    Attributes
    ----------
    model
        "or table": without a model, it takes the latest table of runs in its place.
    inputs
        "optional": it takes them if the study has some. "or points": it needs them unless the step gives `points`.
    runs
        "analysed": the latest table, which it needs. The others are runs that it goes on from, if there are any:
        "of the file" those under [model], and "latest" the latest table.
    makes_table
        Its runs become the latest table, with only the "chosen outputs" or with "all outputs". In the second case,
        its `output` is the default of the steps that analyse them.
    finds_directions
        A later step can take its directions of monotonicity from this one.
    gives_inputs
        Later steps take the `inputs` of its result in place of the study's.
    files
        The keywords that may name a file to read, which no result may overwrite.
    function
        Where the workflow is, as module:name, if `otuq` does not export it under the name of the step.
    """

    model: Literal["required", "or table"] | None = None
    inputs: Literal["required", "optional", "or points"] | None = None
    runs: Literal["analysed", "of the file", "latest"] | None = None
    makes_table: Literal["chosen outputs", "all outputs"] | None = None
    finds_directions: bool = False
    gives_inputs: bool = False
    files: tuple[str, ...] = ()
    function: str | None = None


_NOTHING = Needs()
_MODEL = Needs(model="required", inputs="required")
_TABLE = Needs(runs="analysed")
_TABLE_AND_INPUTS = Needs(runs="analysed", inputs="required")
_MODEL_OR_TABLE = Needs(model="or table", inputs="required", runs="of the file")

STEPS = {
    "fit_inputs": Needs(inputs="optional", gives_inputs=True, files=("table",)),
    "calibrate": Needs(model="required", inputs="required", gives_inputs=True, files=("observed",)),
    "simulate": Needs(model="required", inputs="or points", makes_table="chosen outputs", files=("points",)),
    "propagate": Needs(model="required", inputs="required", makes_table="all outputs"),
    "summarize": _TABLE,
    "taylor": _MODEL,
    "wilks.size": _NOTHING,
    "wilks.rank": _NOTHING,
    "wilks.confidence": _NOTHING,
    "wilks.bound": _TABLE,
    "wilks.bracket": _TABLE,
    "wilks.study": _MODEL,
    "tolerance_stack": Needs(files=("table", "measurements")),
    "linearize": _MODEL,
    "correlations": _TABLE,
    "cdf_sensitivity": _TABLE,
    "factorial": _MODEL,
    "morris": _MODEL,
    "dgsm": _MODEL,
    "sobol": _MODEL,
    "shapley": _MODEL,
    "regression": _TABLE,
    "chaos": _TABLE_AND_INPUTS,
    # A study file cannot call a method of a result, so this one is wrapped as a function.
    "chaos.sobol": Needs(runs="analysed", inputs="required", function="otuq.surrogates.chaos:chaos_sobol"),
    "chaos_by_projection": _MODEL,
    "kriging": Needs(runs="analysed", inputs="optional"),
    "monte_carlo": _MODEL,
    "form": _MODEL,
    "sorm": _MODEL,
    "control_variate": _MODEL,
    "importance_sampling": _MODEL,
    "controlled_importance_sampling": _MODEL,
    "adaptive_importance_sampling": _MODEL,
    "subset_simulation": _MODEL,
    "active_kriging": Needs(model="required", inputs="required", runs="of the file"),
    "failure_probability": _MODEL,
    "probability_range": _MODEL,
    "quantile_range": _MODEL,
    "monotone_bounds": _MODEL_OR_TABLE,
    "monotone_quantile": _MODEL_OR_TABLE,
    "monotone_monte_carlo": _MODEL_OR_TABLE,
    "monotone_wilks": _MODEL_OR_TABLE,
    "monotonicity": Needs(runs="analysed", inputs="required", finds_directions=True),
    "refine_monotonicity": Needs(model="required", inputs="required", runs="latest", finds_directions=True),
}
_FROM_THE_STUDY = ("model", "inputs", "runs")


def workflow(name: str) -> Callable[..., Any]:
    """The function of the step with this name. Only its own module is imported."""
    found: Callable[..., Any] = pkgutil.resolve_name(STEPS[name].function or f"otuq:{name}")
    return found


@dataclass(frozen=True)
class Study:
    """A study, once read. Relative paths start at `folder`. Reading it gave `warnings` and took `checking_runs`.

    The results of a script make a study without a `seed`, whose steps have no name.
    """

    title: str
    seed: int | None
    steps: tuple[Step, ...]
    folder: Path
    description: str = ""
    inputs: Inputs | None = None
    input_notes: Mapping[str, str] = field(default_factory=dict)
    model: Model | None = None
    runs: Runs | None = None
    sources: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()
    checking_runs: int = 0

    @property
    def model_inputs(self) -> Inputs | None:
        """`inputs`, if the model can be checked on them alone. A step may add to them, or choose among their laws."""
        if any(step.needs.gives_inputs for step in self.steps) or (self.inputs is not None and self.inputs.imprecise):
            return None
        only_constants = self.inputs is not None and not self.inputs.random_names
        if only_constants and any(step.has_points for step in self.steps):
            return None
        return self.inputs


@dataclass(frozen=True)
class Step:
    """One call of the workflow named `do`, with its keywords."""

    do: str
    options: Mapping[str, Any]
    title: str | None = None
    save_runs: Path | None = None

    @classmethod
    def checked(
        cls, do: object, options: Mapping[str, Any], title: str | None = None, save_runs: Path | None = None
    ) -> Step:
        """The step, with the names of its workflow and of its keywords checked."""
        name = one_of("step", do, sorted(STEPS))
        parameters = inspect.signature(workflow(name)).parameters
        keywords = [key for key in parameters if key not in _FROM_THE_STUDY]
        for key in options:
            one_of(f"key of {name}", key, [*keywords, "title", "save_runs"])
        if missing := missing_keywords(parameters, [*options, *_FROM_THE_STUDY]):
            raise InputError(f"{name} needs {listed(missing)}.")
        return cls(name, options, title, save_runs)

    @property
    def needs(self) -> Needs:
        """What the workflow has declared."""
        return STEPS[self.do]

    @property
    def has_points(self) -> bool:
        """Whether the step brings its own points, in place of a draw from the laws."""
        return self.needs.inputs == "or points" and "points" in self.options

    @property
    def files_read(self) -> list[str]:
        """The files that the step reads for itself."""
        names = (self.options.get(key) for key in self.needs.files)
        return [name for name in names if isinstance(name, str)]

    @property
    def outputs_named(self) -> list[str]:
        """The outputs that the step chooses by name."""
        output = self.options.get("output")
        return [name for name in (output if is_several(output) else [output]) if isinstance(name, str)]

    def table_maker(self, study: Study) -> Step | None:
        """The last step before this one that makes a table."""
        earlier = itertools.takewhile(lambda step: step is not self, study.steps)
        return next((step for step in reversed(list(earlier)) if step.needs.makes_table), None)

    def call(
        self,
        study: Study,
        model: Model | None,
        latest_runs: Callable[[], Runs],
        latest_directions: Callable[[], dict[str, int]],
    ) -> Any:
        """Call the workflow. Every step starts from the study's seed, so none depends on the others' draws."""
        function = workflow(self.do)
        keywords = self._model_and_runs(study, model, latest_runs) | self._inputs(study)
        if "seed" in inspect.signature(function).parameters:
            keywords["seed"] = study.seed
        keywords |= self.options
        return function(**keywords | self._directions(latest_directions))

    def _model_and_runs(self, study: Study, model: Model | None, latest_runs: Callable[[], Runs]) -> dict[str, Any]:
        maker = self.table_maker(study)
        if self.needs.model and model is not None:
            if self.needs.runs is None:
                return {"model": model}
            takes_latest = self.needs.runs == "latest" and maker is not None
            return {"model": model, "runs": latest_runs() if takes_latest else study.runs}
        if self.needs.model == "required":
            raise InputError(f"{self.do} needs a model to run: give formula, python, command or manual under [model].")
        if self.needs.model == "or table":
            keywords: dict[str, Any] = {"model": latest_runs()}
        elif self.needs.runs == "analysed":
            keywords = {"runs": latest_runs()}
        else:
            return {}
        if maker is not None and maker.needs.makes_table == "all outputs" and "output" in maker.options:
            keywords["output"] = maker.options["output"]
        return keywords

    def _inputs(self, study: Study) -> dict[str, Inputs]:
        if self.needs.inputs is None:
            return {}
        if study.inputs is not None:
            return {"inputs": study.inputs}
        if self.needs.inputs == "optional" or self.has_points:
            return {}
        raise InputError(f"{self.do} needs an [inputs] table.")

    def _directions(self, latest: Callable[[], dict[str, int]]) -> dict[str, Any]:
        """Resolve `directions = "monotonicity"` or `{ from = "monotonicity", x5 = 0 }` from an earlier step."""
        stated = self.options.get("directions")
        if isinstance(stated, str):
            stated = {"from": stated}
        if not isinstance(stated, Mapping) or not isinstance(stated.get("from"), str):
            return {}
        one_of("source of directions", stated["from"], ["monotonicity"])
        return {"directions": latest() | {name: value for name, value in stated.items() if name != "from"}}
