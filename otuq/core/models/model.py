"""`Model`: a user's model with its options. Every run of every workflow goes through it."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

from numpy.typing import ArrayLike

from otuq.core.checks import flag, name_list, one_of, shown, unit_table
from otuq.core.errors import InputError
from otuq.core.inputs import Inputs, require_inputs
from otuq.core.models.adapters import Adapter, adapt, parse_formulas
from otuq.core.models.returns import ReturnReader
from otuq.core.models.runner import Runner
from otuq.core.outputs import OutputChoice, checked_times
from otuq.core.progress import progress_bar
from otuq.core.seeds import Stream, borrowed_generators, generator

FailurePolicy: TypeAlias = Literal["raise", "skip", "worst"]


class Model:
    """A formula, a dict of formulas, a Python function, an OpenTURNS function or a surrogate, with how to run it.

    A Python function receives the inputs that it names, or one array if its single parameter is no input's name.
    With `vectorized=True` these are columns, or one (n, d) array. It returns a number, a vector such as a time
    series, or a dict of those. `output_names`, `times` and `units` label what it returns.

    An exception, a NaN or an infinity is a failed run. `on_failure` says what follows:

    - "raise": a `ModelError`, which holds the runs finished so far;
    - "skip": the run keeps its row as a failed one, and results leave it out with a warning;
    - "worst": the same, but a probability counts it as a failure of the system.

    `calls` counts every run made through this object.

    >>> import otuq as uq
    >>> model = uq.Model(lambda R, S: R - S, vectorized=True)
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=1), "S": 2})
    >>> len(uq.simulate(model, inputs, n=50)), model.calls
    (50, 50)
    """

    def __init__(
        self,
        f: str | Mapping[str, str] | Callable[..., Any],
        vectorized: bool = False,
        *,
        on_failure: FailurePolicy = "raise",
        output_names: Sequence[str] | None = None,
        times: ArrayLike | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        if isinstance(f, Model):
            raise InputError("this is already a uq.Model; wrap its .f to change the options.")
        if isinstance(f, str | Mapping):
            parse_formulas(f)
        elif not callable(f):
            raise InputError(f"a model is a formula, a Python function or an ot.Function, got {shown(f)}.")
        self.f = f
        self.vectorized = flag("vectorized", vectorized)
        self.on_failure = one_of("on_failure", on_failure, get_args(FailurePolicy))
        self.output_names = None if output_names is None else name_list("output_names", output_names)
        self.times = None if times is None else checked_times(times)
        self.units = unit_table(units)
        self.calls = 0

    @contextmanager
    def running(
        self,
        inputs: Inputs,
        *,
        seed: int | None = None,
        output: OutputChoice = None,
        scalar: bool = False,
        expected: int | None = None,
        progress: bool = True,
        budget: int | None = None,
        in_tails: bool = False,
    ) -> Iterator[Runner]:
        """The `Runner` that makes the runs of one workflow call, of which about `expected` are planned.

        With `scalar`, `output` must come down to one number. Meanwhile the global generators of NumPy and OpenTURNS
        start from `seed`, so that a model that draws from them is repeatable too; afterwards they are as they were.
        The workflow keeps to its `budget`; the runner is told, so that it repeats no failed batch past it.
        `in_tails` says that the question is on rare values, which a surrogate has to warn of.
        """
        names = require_inputs(inputs).names
        adapter = self._adapter(inputs)
        if in_tails:
            adapter = dataclasses.replace(adapter, warnings=[*adapter.warnings, *adapter.tail_warnings])
        reader = ReturnReader(adapter, names, self.output_names, self.times)
        reader.check_choice(output, scalar)
        if declared := reader.declared_names:
            unit_table(self.units, [*declared, *names, "time"])
        with (
            borrowed_generators(None if seed is None else generator(seed, Stream.MODEL)),
            progress_bar(expected, "run", flag("progress", progress)) as bar,
        ):
            yield Runner(
                self, adapter, reader, inputs, output=output, scalar=scalar, seed=seed, progress=bar, budget=budget
            )

    def _adapter(self, inputs: Inputs) -> Adapter:
        return adapt(self.f, inputs, self.vectorized)

    def options(self) -> dict[str, Any]:
        """The keywords that make this model again from its `f`."""
        return {name: getattr(self, name) for name in ("vectorized", "on_failure", "output_names", "times", "units")}

    def describe(self) -> str:
        """The formulas, or the function with its file and its docstring."""
        if isinstance(self.f, str):
            return f"{(self.output_names or ['y'])[0]} = {self.f.strip()}"
        if isinstance(self.f, Mapping):
            return "\n".join(f"{name} = {formula.strip()}" for name, formula in self.f.items())
        if not inspect.isfunction(self.f):
            return type(self.f).__name__
        call = f"{self.f.__name__}({', '.join(inspect.signature(self.f).parameters)})"
        return f"{call}, in {Path(self.f.__code__.co_filename).name}\n{inspect.getdoc(self.f) or ''}".strip()

    def __repr__(self) -> str:
        return f"Model({shown(self.describe())}, on_failure={self.on_failure!r}, calls={self.calls})"


ModelLike: TypeAlias = Model | str | Mapping[str, str] | Callable[..., Any]


def as_model(model: ModelLike) -> Model:
    """`model` itself if it is a `Model`, or else a `Model` with the default options."""
    return model if isinstance(model, Model) else Model(model)
