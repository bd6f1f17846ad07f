"""`Model`: a user's model with its options. Every run of every workflow goes through it."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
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
from otuq.models.adapters import Adapter, Code, Surrogate, adapt, parse_formulas
from otuq.models.dispatch import Dispatcher, RunSource, WorkflowCall
from otuq.models.outcomes import UNNAMED
from otuq.models.parallel.backends import checked_executor
from otuq.models.parallel.job import RunSeeds
from otuq.models.returns import OutputsWithFormulas, ReturnReader
from otuq.models.runner import RunLog, Runner
from otuq.models.store.cache import DesignRecorder, RunCache
from otuq.models.store.manual import Manual, Told
from otuq.models.store.store import Store, checked_version
from otuq.models.store.verification import CurrentModel, ModelVerifier
from otuq.runs.outputs import OutputChoice, checked_times

FailurePolicy: TypeAlias = Literal["raise", "skip", "worst"]


class Model:
    """A formula or several, a Python or OpenTURNS function, a surrogate or a code, with how to run it.

    Parameters
    ----------
    f
        The model. A Python function receives the inputs that it names, or one array if its single parameter is no
        input's name. It returns a number, a vector such as a time series, or a dict of those.
    vectorized
        The function takes columns, or one (n, d) array, and returns one row for each run.
    workers
        The runs to make at a time on this machine. The answers do not depend on it.
    executor
        An executor of `concurrent.futures`, or a Dask client, to make the runs.
    store
        A file that keeps each run as it ends, so that none is made twice. It refuses another model.
    on_failure
        What follows an exception, a NaN or an infinity. "raise": a `ModelError` that holds the runs so far. "skip":
        results leave the run out, with a warning. "worst": the same, but a probability counts it as a system failure.
    retries
        The further attempts before a run counts as failed.
    retry_failed
        Make stored failures again.
    version
        Names the model for its store, which otherwise knows it by its source, its values and its files.
    deterministic
        With a store, a point that one call asks for several times is run once.
    formulas
        Further outputs by name, as formulas on the inputs, the outputs and the formulas before them. They are
        computed after the store, so editing one repeats no run.
    output_names, times, units
        The names of the outputs, the times of the steps of a series, and the units by name.

    Attributes
    ----------
    calls
        The runs really made through this object. Stored ones do not count, as in a result's `new_calls`.

    Examples
    --------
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
        if store is None and isinstance(f, Manual):
            store = f.path.with_suffix(".db")
        self.vectorized = flag("vectorized", vectorized)
        self.workers = whole("workers", workers)
        self.executor = checked_executor(executor)
        self.store = store if store is None or isinstance(store, Store) else Store(store)
        self.on_failure = one_of("on_failure", on_failure, get_args(FailurePolicy))
        self.retries = whole("retries", retries, least=0)
        self.retry_failed = flag("retry_failed", retry_failed)
        self.version = None if version is None else checked_version(version)
        self.deterministic = flag("deterministic", deterministic)
        self.formulas = None if formulas is None else _checked_formulas(formulas)
        self.output_names = None if output_names is None else name_list("output_names", output_names)
        self.times = None if times is None else checked_times(times)
        self.units = unit_table(units)
        self.f = f.at_times(self.times) if isinstance(f, Code) else f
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
        """Open the runner of one workflow call. An exception that stops the call gets the runs so far as its `runs`.

        Parameters
        ----------
        inputs
            The inputs of the study.
        seed
            Seeds the global generators of NumPy and OpenTURNS for the model. They are restored afterwards.
        output
            The outputs that `Runner.run` returns; by default, all.
        scalar
            `output` must select a single column.
        expected
            About how many runs are planned.
        progress
            Show a progress bar for long work.
        budget
            The most runs, which the workflow enforces. It only keeps the rerun of a failed batch within that number.
        in_tails
            The answer is a tail probability or quantile that leaves out a surrogate's error: add a warning for that.
        design
            "random", "lhs" or "sobol" only if the rows asked for are, in their order, such a sample of `inputs`.
        most_values
            Past this many numbers (the inputs and one output of each run), the runner keeps only its last batch.

        Yields
        ------
        Runner
        """
        names = require_inputs(inputs).names
        # With a version, a store can be read where the code is not installed.
        if isinstance(self.f, Code) and self.executor is None and not (self.store and self.version):
            self.f.check_installed()
        adapter = adapt(self.f, inputs, self.vectorized)
        if in_tails:
            adapter = dataclasses.replace(adapter, warnings=[*adapter.warnings, *adapter.tail_warnings])
        reader = self._reader(adapter, names)
        outputs = OutputsWithFormulas(reader, parse_formulas(self.formulas) if self.formulas else {})
        outputs.check_choice(output, scalar)
        if outputs.declared_names:
            unit_table(self.units, [*outputs.declared_names, *names, "time"])
        with (
            borrowed_generators(None if seed is None else generator(seed, Stream.MODEL)),
            progress_bar(expected, "run", flag("progress", progress)) as bar,
        ):
            with borrowed_generators():
                run_seeds = RunSeeds.drawn()
            call = WorkflowCall(
                inputs=inputs,
                adapter=adapter,
                reader=reader,
                units={**adapter.units, **inputs.units, **self.units},
                seed=seed,
                run_seeds=run_seeds,
                design=design,
                budget=math.inf if budget is None else budget,
                progress=bar,
                count_runs=self._count_runs,
            )
            with self._source(call) as source:
                runner = Runner(
                    source,
                    outputs,
                    RunLog(len(names), expected or 0, most_values),
                    output=output,
                    scalar=scalar,
                    on_failure=self.on_failure,
                    describe=self.describe,
                    may_be_noisy=adapter.cost != "instant" and not self.deterministic,
                    has_gradient=adapter.jacobians is not None and not self.formulas,
                )
                try:
                    yield runner
                except (Exception, KeyboardInterrupt) as stop:
                    if getattr(stop, "runs", None) is None:
                        vars(stop)["runs"] = runner.table_if_any()
                    raise

    def _reader(self, adapter: Adapter, input_names: list[str]) -> ReturnReader:
        """The reader of the outputs. The user's `output_names` and `times` override the model's own."""
        times = adapter.times if self.times is None else self.times
        reader = ReturnReader(input_names, self.output_names or adapter.output_names, times)
        if adapter.gives_numbers:
            reader.learn(dict.fromkeys(adapter.output_names or [UNNAMED], 1))
        return reader

    def _source(self, call: WorkflowCall) -> AbstractContextManager[RunSource]:
        """Where the runs of a call come from. A shared model and a dry run replace it."""
        return self._dispatcher(call)

    @contextmanager
    def _dispatcher(self, call: WorkflowCall) -> Iterator[Dispatcher]:
        """The dispatcher of a call. On exit, its workers and programs are ended and its locks released."""
        with ExitStack() as stack:
            if isinstance(self.f, Code):
                stack.callback(self.f.clean_up)
            cache = None if self.store is None else stack.enter_context(self._cache(self.store, call))
            dispatcher = Dispatcher(
                call, self.f, cache, workers=self.workers, executor=self.executor, retries=self.retries
            )
            stack.callback(dispatcher.close)
            if cache is not None:
                cache.open(dispatcher.checking_run)
            yield dispatcher

    @contextmanager
    def _cache(self, store: Store, call: WorkflowCall) -> Iterator[RunCache]:
        manual = self.f if isinstance(self.f, Manual) else None
        uses_files = not manual and call.adapter.cost != "instant"
        current = CurrentModel(self.f, call.inputs.names, self.version, uses_files)
        with store.opened(may_create=True) as database:
            cache = RunCache(
                database,
                ModelVerifier(database, current),
                DesignRecorder(database, call.design, call.seed, call.inputs),
                call.reader,
                labels=call.reader.labels | {"units": call.units, "surrogate": isinstance(self.f, Surrogate)},
                retry_failed=self.retry_failed,
                deterministic=self.deterministic,
                request=manual.request if manual else None,
            )
            with closing(cache):
                yield cache
            if manual:
                manual.remove_list(database)

    def _count_runs(self, runs: int) -> None:
        self.calls += runs

    def tell(self, results: FilePath, **options: Any) -> Told:
        """Take in the results of runs made by hand.

        Parameters
        ----------
        results
            A table with the `id` of each run and its outputs.
        **options
            Those of `Store.tell`.

        Returns
        -------
        Told
        """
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
        return "\n".join([self._describe_f(), *_formula_lines(self.formulas or {})])

    def _describe_f(self) -> str:
        if isinstance(self.f, Code):
            return self.f.describe()
        if isinstance(self.f, str):
            return f"{(self.output_names or ['y'])[0]} = {self.f.strip()}"
        if isinstance(self.f, Mapping):
            return "\n".join(_formula_lines(self.f))
        if not inspect.isfunction(self.f):
            return type(self.f).__name__
        call = f"{self.f.__name__}({', '.join(inspect.signature(self.f).parameters)})"
        return f"{call}, in {Path(self.f.__code__.co_filename).name}\n{inspect.getdoc(self.f) or ''}".strip()

    def __repr__(self) -> str:
        return f"Model({shown(self.describe())}, on_failure={self.on_failure!r}, calls={self.calls})"


ModelLike: TypeAlias = Model | Code | str | Mapping[str, str] | Callable[..., Any]


def as_model(model: ModelLike) -> Model:
    """`model` itself if it is a `Model`, or else a `Model` with the default options."""
    return model if isinstance(model, Model) else Model(model)


def seed_for(model: object, seed: Seed) -> int:
    """The int that reproduces a call on this model. Without a `seed`, a model with a store gives the same each time."""
    store = as_model(model).store if isinstance(model, Model | Manual) else None
    return store.seed() if seed is None and store is not None else resolve_seed(seed)


def _checked_formulas(formulas: object) -> dict[str, str]:
    if not isinstance(formulas, Mapping):
        raise InputError(
            f"formulas must map the name of each new output to its formula, as in {{'margin': '1477 - T'}}; "
            f"got {shown(formulas)}."
        )
    parse_formulas(formulas)
    return dict(formulas)


def _formula_lines(formulas: Mapping[str, str]) -> list[str]:
    return [f"{name} = {formula.strip()}" for name, formula in formulas.items()]
