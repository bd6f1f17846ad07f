"""`load`: a chaos, a kriging or a regression from the file that its `save` wrote."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

from otuq._base.errors import InputError
from otuq._base.files import FilePath, as_path
from otuq._base.validation import one_of
from otuq.runs.runs import Runs
from otuq.surrogates.chaos import Chaos, chaos_of
from otuq.surrogates.fit_file import (
    read_chaos,
    read_cost,
    read_kriging,
    read_record,
    read_runs_record,
    require_same_values,
)
from otuq.surrogates.kriging import Kriging, kriging_of, threads_for
from otuq.surrogates.regression import Regression
from otuq.surrogates.saved_inputs import Record


def load(path: FilePath) -> Chaos | Kriging | Regression:
    """Read a saved fit. The file holds numbers and texts only, and nothing in it is executed.

    Parameters
    ----------
    path
        A file that `fit.save` wrote, with this or an earlier version of otuq.

    Returns
    -------
    Chaos, Kriging or Regression
        The same fit, with its runs and its inputs. Its warnings are issued again.

    Raises
    ------
    InputError
        If the file is damaged, is no saved fit, or is in a newer format.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=1)})
    >>> fit = uq.chaos(uq.simulate("1 + a^2", inputs, n=20, design="lhs", seed=1), inputs)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder, "square.fit"))
    ...     again = uq.load(pathlib.Path(folder, "square.fit"))
    >>> round(again.mean, 6), round(float(again([3])), 6)
    (2.0, 10.0)
    """
    file = as_path(path)
    record = None
    try:
        record = read_record(file)
        fit = _read_fit(record)
    # A damaged archive or record may fail in any way, in zipfile, NumPy, SciPy or OpenTURNS.
    except Exception as error:
        if record is None and isinstance(error, InputError):
            raise
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{file}: the saved fit is damaged ({reason}). Fit again from the runs.") from error
    return fit.announced()


def _read_fit(record: Record) -> Chaos | Kriging | Regression:
    origin = record["runs"]["surrogate"]
    every = read_runs_record(record["runs"], origin and _read_fit(origin["fit"]))
    runs = every if record["outputs"] == every.output_names else every.select(record["outputs"])
    fit = _READERS[one_of("kind of fit", record["kind"], _READERS)](record, runs)
    if not isinstance(fit, Regression):
        require_same_values(fit, record)
    return dataclasses.replace(fit, **read_cost(record)).keeping(every)


def _read_chaos(record: Record, runs: Runs) -> Chaos:
    fit, search = read_chaos(record)
    return chaos_of(fit, runs, record["x"], search, record["method"], [])


def _read_kriging(record: Record, runs: Runs) -> Kriging:
    with threads_for(len(record["x"])):
        emulator, inputs = read_kriging(record)
    names = {"kernel": record["kernel"], "trend": record["trend"], "method": record["method"]}
    return kriging_of(emulator, runs, inputs, record["x"], [], **names)


def _read_regression(record: Record, runs: Runs) -> Regression:
    intercept, *coefficients = record["coefficients"].tolist()
    intercept_interval, *intervals = map(tuple, record["intervals"].tolist())
    return Regression(
        intercept=intercept,
        coefficients=dict(zip(record["terms"], coefficients, strict=True)),
        intercept_interval=intercept_interval,
        coefficients_interval=dict(zip(record["terms"], intervals, strict=True)),
        r2=record["r2"],
        q2=record["q2"],
        confidence=record["confidence"],
        runs=runs,
        _left_out=record["held_out_predictions"],
        _sizes=record["term_sizes"],
    )


_READERS: dict[str, Callable[[Record, Runs], Chaos | Kriging | Regression]] = {
    "chaos": _read_chaos,
    "kriging": _read_kriging,
    "regression": _read_regression,
}
