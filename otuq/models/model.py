"""`Model`: a user's model with its options. Every run of every workflow goes through it."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

from numpy.typing import ArrayLike

from otuq._base.errors import InputError
from otuq._base.files import FilePath, check_targets
from otuq._base.limits import RETRIES, WORKERS, at_most
from otuq._base.progress import progress_bar
from otuq._base.seeds import Seed, Stream, borrowed_generators, generator, resolve_seed
from otuq._base.validation import flag, name_list, one_of, shown, unit_table, whole
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.adapters import Code, Surrogate, adapt, parse_formulas
from otuq.models.direct import Setting, Source
from otuq.models.parallel.backends import checked_executor
from otuq.models.parallel.job import Noise
from otuq.models.returns import DerivedOutputs, ReturnReader
from otuq.models.runner import RunLog, Runner
from otuq.models.sources import source_of
from otuq.models.store.manual import Manual, Told
from otuq.models.store.store import Store, checked_version
from otuq.runs.outputs import OutputChoice, checked_times

FailurePolicy: TypeAlias = Literal["raise", "skip", "worst"]


class Model:
    """A formula or several, a Python or OpenTURNS function, a surrogate or a code, with how to run it.

    A Python function receives the inputs that it names, or one array if its single parameter is no input's name.
    With `vectorized=True` these are columns, or one (n, d) array. It returns a number, a vector such as a time
    series, or a dict of those. `output_names`, `times` and `units` label what it returns.

    `formulas` maps the names of further outputs to formulas on the inputs, the outputs and the formulas before them.
    They are computed after the store, so editing one repeats no run.

    `workers` runs go at a time on this machine, or they go to an `executor`: one of `concurrent.futures`, or a Dask
    client. The answers are the same.

    `store` is a file that keeps each run as it ends, so that none is made twice. It refuses another model, which it
    tells by its source and its values, or by its `version` if one is given. `retry_failed` makes stored failures
    again. With `deterministic`, a point that one call asks for several times is run once.

    An exception, a NaN or an infinity is a failed run, once `retries` further attempts have failed too.
    `on_failure` says what follows:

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
        f: str | Mapping[str, str] | Callable[..., Any] | Code,
        vectorized: bool = False,
        workers: int = 1,
        executor: Any = None,
        store: FilePath | None = None,
        on_failure: FailurePolicy = "raise",
        *,
        retries: int = 0,
        retry_failed: bool = False,
        version: str | None = None,
        deterministic: bool = False,
        formulas: Mapping[str, str] | None = None,
        output_names: Sequence[str] | None = None,
        times: ArrayLike | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        if isinstance(f, Model):
            raise InputError("this is already a uq.Model; wrap its .f to change the options.")
        if isinstance(f, str | Mapping):
            parse_formulas(f)
        elif not (callable(f) or isinstance(f, Code)):
            raise InputError(
                f"a model is a formula, a Python function, an ot.Function or a uq.ExternalCode, got {shown(f)}."
            )
        self.f = f
        self.vectorized = flag("vectorized", vectorized)
        self.workers, self.executor = whole("workers", workers), checked_executor(executor)
        if store is None and isinstance(f, Manual):
            store = f.path.with_suffix(".db")
        self.store = store if store is None or isinstance(store, Store) else Store(store)
        self.on_failure = one_of("on_failure", on_failure, get_args(FailurePolicy))
        self.retries, self.retry_failed = whole("retries", retries, least=0), flag("retry_failed", retry_failed)
        self.version = None if version is None else checked_version(version)
        self.deterministic = flag("deterministic", deterministic)
        self.formulas = _checked_formulas(formulas)
        self.output_names = None if output_names is None else name_list("output_names", output_names)
        self.times = None if times is None else checked_times(times)
        if isinstance(f, Code):
            self.f = f.at_times(self.times)
        self.units = unit_table(units)
        self.calls = 0
        self._check_options()

    def _check_options(self) -> None:
        at_most("workers", self.workers, WORKERS)
        at_most("retries", self.retries, RETRIES)
        if self.formulas and isinstance(self.f, Surrogate):
            raise InputError(
                "formulas on the outputs of a chaos or a kriging would lose its error. Give them to the model whose "
                "runs it is fitted on."
            )
        if self.vectorized and isinstance(self.f, Code):
            raise InputError("vectorized is for Python functions; a code makes one run at a time.")
        if self.deterministic and self.store is None:
            raise InputError("deterministic goes with a store, which is what remembers the runs.")
        if isinstance(self.f, Manual) and self.store is not None:
            check_targets([self.f.path], [self.store.path])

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
        design: str = "adaptive",
        most_values: float = math.inf,
    ) -> Iterator[Runner]:
        """The `Runner` that makes the runs of one workflow call, of which about `expected` are planned.

        With `scalar`, `output` must come down to one number. Meanwhile the global generators of NumPy and OpenTURNS
        start from `seed`, so that a model that draws from them is repeatable too; afterwards they are as they were.
        The workflow keeps to its `budget`; the runner is told, so that it repeats no failed batch past it.
        `in_tails` says that the answer is on rare values and leaves out a surrogate's error, so that it must warn.
        `design` is one of `DESIGNS` only if the rows asked for are, in their order, a sample of `inputs`.
        Past `most_values`, the runner keeps only its last batch. Whatever stops the call takes the runs with it.
        """
        names = require_inputs(inputs).names
        # With a version, a store can be read where the code is not installed.
        if isinstance(self.f, Code) and self.executor is None and not (self.store and self.version):
            self.f.check_installed()
        adapter = adapt(self.f, inputs, self.vectorized)
        if in_tails:
            adapter = dataclasses.replace(adapter, warnings=[*adapter.warnings, *adapter.tail_warnings])
        reader = ReturnReader.of(adapter, names, self.output_names, self.times)
        derived = DerivedOutputs(reader, parse_formulas(self.formulas) if self.formulas else {}, names)
        derived.check_choice(output, scalar)
        if declared := derived.declared_names:
            unit_table(self.units, [*declared, *names, "time"])
        with (
            borrowed_generators(None if seed is None else generator(seed, Stream.MODEL)),
            progress_bar(expected, "run", flag("progress", progress)) as bar,
        ):
            with borrowed_generators():
                noise = Noise.drawn()
            most = math.inf if budget is None else budget
            setting = Setting(adapter, reader, noise, bar, self.on_failure == "raise", most, self._count, design, seed)
            with self._source(setting, inputs) as source:
                log = RunLog(len(names), expected or 0, most_values)
                runner = Runner(self, setting, source, inputs, derived, output=output, scalar=scalar, log=log)
                try:
                    yield runner
                except (Exception, KeyboardInterrupt) as stop:
                    if getattr(stop, "runs", None) is None:
                        vars(stop)["runs"] = runner.table_if_any()
                    raise

    def _source(self, setting: Setting, inputs: Inputs) -> AbstractContextManager[Source]:
        return source_of(self, setting, inputs)

    def _count(self, runs: int) -> None:
        self.calls += runs

    def own_seed(self) -> int | None:
        """The seed of a call that is given none, if the model has a store to remember it."""
        return None if self.store is None else self.store.seed()

    def tell(self, results: FilePath, **options: Any) -> Told:
        """Take in the results of runs made by hand, as `Store.tell` does."""
        if self.store is None or not isinstance(self.f, Manual):
            raise InputError(
                "results are told to a model whose runs are made by hand: uq.Manual, or manual in a study."
            )
        return self.store.tell(results, **options)

    def options(self) -> dict[str, Any]:
        """The keywords that make this model again from its `f`."""
        return {name: getattr(self, name) for name in list(inspect.signature(Model).parameters)[1:]}

    def describe(self) -> str:
        """The formulas, the command, or the function with its file and its docstring; then any `formulas`."""
        further = [f"{name} = {formula.strip()}" for name, formula in (self.formulas or {}).items()]
        return "\n".join([self._describe_f(), *further])

    def _describe_f(self) -> str:
        if isinstance(self.f, Code):
            return self.f.describe()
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


ModelLike: TypeAlias = Model | Code | str | Mapping[str, str] | Callable[..., Any]


def _checked_formulas(formulas: object) -> dict[str, str] | None:
    if formulas is None:
        return None
    if not isinstance(formulas, Mapping):
        raise InputError(
            f"formulas must map the name of each new output to its formula, as in {{'margin': '1477 - T'}}; "
            f"got {shown(formulas)}."
        )
    parse_formulas(formulas)
    return dict(formulas)


def as_model(model: ModelLike) -> Model:
    """`model` itself if it is a `Model`, or else a `Model` with the default options."""
    return model if isinstance(model, Model) else Model(model)


def seed_for(model: object, seed: Seed) -> int:
    """The int that reproduces a call on this model. Without a `seed`, a model with a store gives the same each time."""
    if seed is None and isinstance(model, Model | Manual):
        seed = as_model(model).own_seed()
    return resolve_seed(seed)
