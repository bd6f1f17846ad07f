"""A study, once read: its inputs, its model or its runs, and its steps."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import otuq
from otuq._base.errors import InputError
from otuq._base.validation import listed, missing_keywords, one_of
from otuq.inputs.inputs import Inputs
from otuq.models.model import Model
from otuq.runs.outputs import is_several
from otuq.runs.runs import Runs
from otuq.surrogates.chaos import chaos_sobol

# Public functions that describe a problem or write a file, rather than answer a question.
_NOT_WORKFLOWS = (
    "laws", "as_law", "read_runs", "pushforward", "product", "linear_combination", "minimax_subset", "report",
)  # fmt: skip
# Parameters that the study fills in.
_SUPPLIED = ("model", "inputs", "runs")


def workflows() -> dict[str, Callable[..., Any]]:
    """Every public workflow by its dotted name. Whatever `otuq` exports is a step, with no code here."""
    found: dict[str, Any] = {"chaos.sobol": chaos_sobol}  # a file cannot call a result's method
    for name in vars(otuq)["__all__"]:
        member = None if name in _NOT_WORKFLOWS else getattr(otuq, name)
        if isinstance(member, ModuleType):
            found |= {f"{name}.{inner}": getattr(member, inner) for inner in member.__all__}
        else:
            found[name] = member
    return {name: member for name, member in found.items() if inspect.isfunction(member)}


@dataclass(frozen=True)
class Study:
    """`folder` is where relative paths start. `warnings` and `checking_runs` come of reading the study.

    The results of a script make a study without a `seed`, whose steps have no name, and may not be all of its work.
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
        """`inputs`, unless they are only constants, to which the points of a step add the others."""
        has_points = any("points" in step.options for step in self.steps if step.do == "simulate")
        return None if has_points and self.inputs is not None and not self.inputs.random_names else self.inputs


@dataclass(frozen=True)
class Step:
    """One call of a workflow, with its keywords."""

    do: str
    workflow: Callable[..., Any]
    options: Mapping[str, Any]
    title: str | None = None
    save_runs: Path | None = None

    @classmethod
    def of(
        cls, do: object, options: Mapping[str, Any], title: str | None = None, save_runs: Path | None = None
    ) -> Step:
        """The step, with the names of its workflow and of its keywords checked."""
        known = workflows()
        name = one_of("step", do, known)
        parameters = inspect.signature(known[name]).parameters
        keywords = [key for key in parameters if key not in _SUPPLIED]
        for key in options:
            one_of(f"key of {name}", key, [*keywords, "title", "save_runs"])
        if missing := missing_keywords(parameters, [*options, *_SUPPLIED]):
            raise InputError(f"{name} needs {listed(missing)}.")
        return cls(name, known[name], options, title, save_runs)

    @property
    def _parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(self.workflow).parameters

    @property
    def makes_table(self) -> bool:
        """Whether the runs of this step become the table that later steps analyse."""
        return self.do in ("simulate", "propagate")

    @property
    def _needs_laws(self) -> bool:
        return self.do == "simulate" and "points" not in self.options

    @property
    def runs_the_model(self) -> bool:
        """Whether the workflow takes the model."""
        return "model" in self._parameters

    @property
    def finds_directions(self) -> bool:
        """Whether a later step can take its directions from this one."""
        return self.do in ("monotonicity", "refine_monotonicity")

    @property
    def files_read(self) -> list[str]:
        """The files that the step reads for itself, which no result may overwrite."""
        names = (self.options.get(key) for key in ("table", "measurements", "points"))
        return [name for name in names if isinstance(name, str)]

    @property
    def outputs_named(self) -> list[str]:
        """The outputs that the step chooses by name."""
        output = self.options.get("output")
        return [name for name in (output if is_several(output) else [output]) if isinstance(name, str)]

    def table_maker(self, study: Study) -> Step | None:
        """The last step before this one that makes a table."""
        earlier = itertools.takewhile(lambda step: step is not self, study.steps)
        return next((step for step in reversed(list(earlier)) if step.makes_table), None)

    def _directions(self, latest: Callable[[], dict[str, int]]) -> dict[str, Any]:
        """The keyword, if it is `directions = "monotonicity"` or `{ from = "monotonicity", x5 = 0 }`."""
        stated = self.options.get("directions")
        stated = {"from": stated} if isinstance(stated, str) else stated
        if not isinstance(stated, Mapping) or not isinstance(stated.get("from"), str):
            return {}
        one_of("source of directions", stated["from"], ["monotonicity"])
        return {"directions": latest() | {name: value for name, value in stated.items() if name != "from"}}

    def call(
        self,
        study: Study,
        model: Model | None,
        latest_runs: Callable[[], Runs],
        latest_directions: Callable[[], dict[str, int]],
    ) -> Any:
        """Call the workflow. Every step starts from the study's seed, so none depends on the others' draws."""
        supplied: dict[str, Any] = {"seed": study.seed} if "seed" in self._parameters else {}
        maker = self.table_maker(study)
        for name, parameter in self._parameters.items():
            is_required = parameter.default is parameter.empty
            if name == "inputs" and (study.inputs is not None or is_required or self._needs_laws):
                supplied[name] = _present(study.inputs, f"{self.do} needs an [inputs] table.")
            elif name == "model" and (model is not None or "Runs" not in str(parameter.annotation)):
                supplied[name] = _present(
                    model, f"{self.do} needs a model to run: give formula, python, command or manual under [model]."
                )
            elif name in ("model", "runs") and is_required:
                supplied[name] = latest_runs()
                # The runs of `propagate` hold every output, and its choice among them stands until another is made.
                if maker is not None and maker.do == "propagate" and "output" in maker.options:
                    supplied["output"] = maker.options["output"]
            elif name == "runs" and model is not None:
                goes_on = self.finds_directions and maker is not None
                supplied[name] = latest_runs() if goes_on else study.runs
        return self.workflow(**(supplied | dict(self.options) | self._directions(latest_directions)))


def _present(value: Any, complaint: str) -> Any:
    if value is None:
        raise InputError(complaint)
    return value
