"""Each kind of model, matched by name to the inputs and reduced to one way of being called."""

from __future__ import annotations

import functools
import inspect
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Protocol

import numpy as np
import openturns as ot

from otuq._base.errors import InputError, concerning
from otuq._base.openturns_bridge import as_sample
from otuq._base.validation import Array, listed, name_list, shown, suggestion
from otuq.inputs.inputs import Inputs
from otuq.models.formula import Formula, jacobians
from otuq.runs.surrogate_error import FitInUse

OPENTURNS_FUNCTIONS = (ot.Function, ot.FunctionImplementation, ot.OpenTURNSPythonFunction)
# The share of a function's spread that its own rounding may reach: some fifty times the machine epsilon.
USUAL_NOISE = 1e-14
# The most pairs of names that a message lists. A choice.
_PAIRS_IN_A_MESSAGE = 12


class BatchCheck(Protocol):
    """Checks each batch before it is run. It may refuse the batch, or add a warning to the answer."""

    @property
    def warnings(self) -> list[str]:
        """What it has found so far."""

    def see(self, x: Array) -> None:
        """Check these rows."""


@dataclass(frozen=True)
class Adapter:
    """A model, matched to the inputs of a study.

    Attributes
    ----------
    call, takes_batches
        Returns the model's value at one row of inputs, or at all the rows of a batch if it `takes_batches`.
    output_names, times, units
        What the model itself says of its outputs before any run.
    gives_numbers
        Each output is known to be one number.
    warnings, tail_warnings
        Warnings for every answer; and for a tail probability or quantile that leaves out a surrogate's error.
    jacobians
        The exact derivatives at the rows of a batch, with shape (rows, outputs, inputs), if the model has any.
    cost
        How parallel runs are made: not at all if "instant", in threads for a "program", in processes for "python".
    watch
        A check of each batch.
    fit
        If the model is a surrogate, that surrogate and its error.
    """

    call: Callable[[Array], Any]
    takes_batches: bool
    output_names: Sequence[str] | None = None
    times: Array | None = None
    gives_numbers: bool = False
    warnings: Sequence[str] = ()
    jacobians: Callable[[Array], Array] | None = None
    tail_warnings: Sequence[str] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    cost: Literal["instant", "program", "python"] = "python"
    watch: BatchCheck | None = None
    fit: FitInUse | None = None


class Code:
    """A model that is run outside Python."""

    def adapter(self, inputs: Inputs) -> Adapter:
        """How to run it in a study of these `inputs`."""
        raise NotImplementedError

    def describe(self) -> str:
        """What it is, for a report."""
        raise NotImplementedError

    def identity(self) -> dict[str, Any]:
        """All that its results depend on, under names that a message can use."""
        raise NotImplementedError

    def at_times(self, times: Array | None) -> Code:
        """The code whose series are given at the `times` of its model."""
        return self

    def check_installed(self) -> None:
        """Refuse now if it cannot be run on this machine."""

    def clean_up(self) -> None:
        """Remove what a workflow has left behind."""


class Surrogate:
    """A fit that serves as a model. It takes its inputs by name, and passes on its error and its warnings."""

    noise_share: ClassVar[float] = USUAL_NOISE

    def adapter(self, inputs: Inputs) -> Adapter:
        """How to run it in a study of these `inputs`."""
        raise NotImplementedError

    @property
    def columns(self) -> list[str]:
        """The names of the columns that it is called on."""
        raise NotImplementedError

    def values_at(self, x: Array) -> Array:
        """All its outputs at rows of its random inputs, with no check of those and no warning."""
        raise NotImplementedError

    def _digest(self) -> str | None:
        """A digest of the fit, by which a store identifies it; None if it has none."""
        return None


def parse_formulas(source: str | Mapping[str, str]) -> dict[str, Formula]:
    """One formula, under the empty name, or several by the names of their outputs."""
    if isinstance(source, str):
        return {"": Formula.parse(source)}
    formulas = {}
    for name in name_list("the outputs of the formulas", source):
        with concerning(f"output {shown(name)}"):
            if not isinstance(source[name], str):
                raise InputError(f"a formula must be a text, got {shown(source[name])}.")
            formulas[name] = Formula.parse(source[name])
    if not formulas:
        raise InputError("the dict of formulas is empty.")
    return formulas


def adapt(source: Any, inputs: Inputs, vectorized: bool) -> Adapter:
    """The adapter of `source` for these `inputs`."""
    names = inputs.names
    if isinstance(source, Surrogate):
        return replace(source.adapter(inputs), cost="instant")
    if isinstance(source, Code):
        return source.adapter(inputs)
    if isinstance(source, str | Mapping):
        return _formulas(parse_formulas(source), names)
    if isinstance(source, OPENTURNS_FUNCTIONS):
        return _openturns_function(ot.Function(source), names, vectorized)
    if isinstance(source, ot.PointToFieldFunction):
        return _openturns_series(source, names)
    return _python_function(source, names, vectorized)


def names_taken(source: Any) -> list[str]:
    """The names of the inputs that a model says it takes. A program's are known only with the inputs."""
    if isinstance(source, Surrogate):
        return source.columns
    if isinstance(source, str | Mapping):
        formulas = parse_formulas(source)
        return [name for formula in formulas.values() for name in formula.names if name not in formulas]
    if isinstance(source, (*OPENTURNS_FUNCTIONS, ot.PointToFieldFunction)):
        return list(source.getInputDescription())
    try:
        return list(inspect.signature(source.pyfunc if isinstance(source, np.vectorize) else source).parameters)
    except (TypeError, ValueError):
        return []


def _formulas(formulas: dict[str, Formula], names: list[str]) -> Adapter:
    known = dict.fromkeys(names)
    for output, formula in formulas.items():
        formula.check_names(known)
        known[output] = None  # a later formula may use an earlier output

    def call(x: Array) -> Any:
        columns = dict(zip(names, x.T.copy(), strict=True))
        for output, formula in formulas.items():
            columns[output] = formula(columns, len(x))
        return columns[""] if "" in formulas else {output: columns[output] for output in formulas}

    outputs = None if "" in formulas else list(formulas)
    derivatives = functools.partial(jacobians, formulas, names)
    return Adapter(call, True, outputs, gives_numbers=True, jacobians=derivatives, cost="instant")


def _openturns_columns(function: Any, names: list[str]) -> tuple[list[int], list[str]]:
    """The columns that an OpenTURNS function takes: by name if it has the inputs' names, or else all, in order.

    The order is a guess when the function has names of its own, and a warning then spells it out.
    """
    own = list(function.getInputDescription())
    if all(name in names for name in own):
        return [names.index(name) for name in own], []
    is_default = own == [f"x{index}" for index in range(len(own))]
    folded = [name.casefold() for name in names]
    misplaced = any(name.casefold() in folded and folded.index(name.casefold()) != i for i, name in enumerate(own))
    if len(own) != len(names) or (misplaced and not is_default):
        unknown = next(name for name in own if name not in names)
        raise InputError(
            f"the OpenTURNS function takes {listed(own)}, and the inputs are {listed(names)}: "
            f"{shown(unknown)} is not among them. Match the names with setInputDescription."
        )
    is_numbered = all(re.fullmatch(r"\D+\d+", name) for name in own)
    pairs = [
        f"{theirs} = {ours}" for theirs, ours in zip(own, names, strict=True) if theirs.casefold() != ours.casefold()
    ]
    notes = []
    if len(pairs) > 1 and not is_numbered:
        notes.append(
            "the OpenTURNS function does not have the inputs' names, so it takes them in order: "
            f"{', '.join(pairs[:_PAIRS_IN_A_MESSAGE])}. Use setInputDescription to confirm."
        )
    return list(range(len(names))), notes


def _openturns_function(function: Any, names: list[str], vectorized: bool) -> Adapter:
    columns, notes = _openturns_columns(function, names)
    outputs = list(function.getOutputDescription())
    is_default = outputs == [f"y{index}" for index in range(len(outputs))]
    is_named = not is_default and len(set(outputs) - {"", *names}) == len(outputs)
    evaluation = ot.Evaluation(function.getEvaluation())
    evaluation.setCheckOutput(False)  # so that one undefined run is a NaN, not the loss of its batch

    def call(x: Array) -> Any:
        values = np.array(evaluation(as_sample(x[:, columns])) if x.ndim == 2 else evaluation(x[columns].tolist()))
        return dict(zip(outputs, values.T, strict=True)) if is_named else values

    # Python code may raise, and would take the finished runs of its batch with it.
    takes_batches = vectorized or "Python" not in repr(evaluation)
    return Adapter(call, takes_batches, outputs if is_named else None, gives_numbers=is_named, warnings=notes)


def _openturns_series(function: Any, names: list[str]) -> Adapter:
    columns, notes = _openturns_columns(function, names)
    mesh = function.getOutputMesh()
    outputs = list(function.getOutputDescription())

    def call(row: Array) -> Any:
        return dict(zip(outputs, np.array(function(row[columns].tolist())).T, strict=True))

    times = np.array(mesh.getVertices())[:, 0] if mesh.getDimension() == 1 else None
    return Adapter(call, False, outputs, times, warnings=notes)


def _python_function(function: Callable[..., Any], names: list[str], vectorized: bool) -> Adapter:
    matched = _match_parameters(function, names)
    if matched is None:
        return Adapter(lambda x: function(x.copy()), vectorized)
    by_position, by_keyword = matched

    def call(x: Array) -> Any:
        # Copies, so that a model that changes its arguments does not change the table of runs.
        values = x.T.copy() if vectorized else x.tolist()
        return function(*[values[i] for i in by_position], **{name: values[i] for name, i in by_keyword.items()})

    return Adapter(call, vectorized)


def _match_parameters(function: Callable[..., Any], names: list[str]) -> tuple[list[int], dict[str, int]] | None:
    """The columns to pass by position and by keyword, or None for a function that takes one array."""
    fixed = [name for name in function.keywords if name in names] if isinstance(function, functools.partial) else []
    if fixed:
        raise InputError(f"{listed(fixed)} is both an input and fixed by functools.partial. Keep one of them.")
    try:
        signature = inspect.signature(function.pyfunc if isinstance(function, np.vectorize) else function)
    except (TypeError, ValueError):
        return None
    parameters = signature.parameters.values()
    # Python rewrites identifiers: the micro sign in `def f(µ)` becomes a Greek mu.
    column = {unicodedata.normalize("NFKC", name): index for index, name in enumerate(names)}
    kinds = {parameter.kind for parameter in parameters}
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    taken = {p.name: column[p.name] for p in named if p.name in column}
    free = {name: index for index, name in enumerate(names) if index not in taken.values()}
    unmatched = [p for p in named if p.name not in taken]
    _refuse_case_mismatch([p.name for p in unmatched], list(free))
    required = [p for p in unmatched if p.default is p.empty]
    takes_rest = inspect.Parameter.VAR_KEYWORD in kinds
    is_single = required == named[:1] or (len(named) == 1 and not takes_rest)
    if named and is_single and not taken and named[0].kind != inspect.Parameter.KEYWORD_ONLY:
        return None
    if required:
        name = required[0].name
        raise InputError(f"the model needs {shown(name)}, which is not an input. {suggestion(name, free or names)}")
    if kinds == {inspect.Parameter.VAR_POSITIONAL}:
        return list(range(len(names))), {}
    if not taken and not takes_rest:
        raise InputError(f"the model takes none of the inputs. Name its parameters after them: {listed(names)}.")
    by_position = [taken.pop(p.name) for p in named if p.kind == p.POSITIONAL_ONLY and p.name in taken]
    return by_position, taken | (free if takes_rest else {})


def _refuse_case_mismatch(parameters: list[str], unused_inputs: list[str]) -> None:
    by_folded = {name.casefold(): name for name in unused_inputs}
    for parameter in parameters:
        if parameter.casefold() in by_folded:
            raise InputError(
                f"the model's parameter {shown(parameter)} differs from the input "
                f"{shown(by_folded[parameter.casefold()])} by case alone. Rename one of them."
            )
