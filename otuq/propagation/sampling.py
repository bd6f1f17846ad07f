"""`simulate` and `propagate`: running a model on a design, or on the user's own points."""

from __future__ import annotations

import os
from typing import Any

from otuq._base.errors import InputError, ModelError
from otuq._base.limits import check_size
from otuq._base.seeds import Seed
from otuq._base.validation import fraction, one_of, whole
from otuq.inputs.designs import DESIGNS, Design
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.model import ModelLike, as_model, seed_for
from otuq.models.runner import Runner
from otuq.propagation.points import read_points
from otuq.propagation.summary import FEWEST_RUNS, Summary, summary_of
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs

_DEFAULT_RUNS = 1000


def simulate(
    model: ModelLike,
    inputs: Inputs | None = None,
    *,
    n: int | None = None,
    design: Design | None = None,
    points: Any = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Runs:
    """Run the model on `n` draws of the inputs, or at your own `points`, and return the table of runs.

    Parameters
    ----------
    model
        Any model.
    inputs
        The laws to draw from. With `points` they are optional, and their constants fill in for columns that are absent.
    n
        The number of draws, 1,000 by default.
    design
        "random", the default, which a Wilks bound needs; "lhs" and "sobol" spread the runs evenly, for a better mean.
    points
        A file, a data frame, a dict of columns or a `Runs`, matched to the inputs by name. The runs then have the
        design "given": they are no sample of the laws.
    decimal, header_row, sheet, encoding
        For a file of points, as in `read_runs`.
    output
        The output to keep, or a list of them; by default, all.
    seed
        The seed of the draws.
    progress
        Show a progress bar for long work.

    Returns
    -------
    Runs
        The inputs and the outputs of each run.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=1), "S": uq.laws.normal(mean=2, sd=1)})
    >>> uq.simulate("R - S", inputs, n=64, design="sobol", seed=1).described()
    '64 runs (Sobol design)'
    >>> uq.simulate("R - S", points={"R": [4, 5], "S": [1, 3]}).y.tolist()
    [3.0, 2.0]
    """
    reading = {"decimal": decimal, "header_row": header_row, "sheet": sheet, "encoding": encoding}
    stray = [name for name, value in reading.items() if value is not None]
    if stray and not isinstance(points, str | os.PathLike):
        raise InputError(f"{stray[0]}= goes with points that are in a file.")
    if points is not None:
        if n is not None or design is not None:
            raise InputError("points= gives the runs to make, so n and design do not go with it.")
        return _run_points(model, inputs, points, reading, output, seed, progress).announced()
    if inputs is None:
        raise InputError("simulate needs inputs to draw from, or points to run.")
    count = _DEFAULT_RUNS if n is None else whole("n", n)
    runner = _run_design(model, inputs, count, "random" if design is None else design, output, seed, progress)
    return runner.chosen_table().announced()


def propagate(
    model: ModelLike,
    inputs: Inputs,
    *,
    n: int = _DEFAULT_RUNS,
    design: Design = "random",
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Summary:
    """The spread of the output: `simulate`, then `summarize`, in one call.

    Parameters
    ----------
    model, inputs
        The model, and the laws to draw from.
    n
        The number of runs.
    design
        "random", "lhs" or "sobol". The last two spread the runs evenly, for a more precise mean.
    confidence
        The level of the intervals.
    output
        One output or a list of them; by default, all.
    seed
        The seed of the draws.
    progress
        Show a progress bar for long work.

    Returns
    -------
    Summary
        The moments with their intervals, the quantiles, and the runs.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=1), "S": uq.laws.normal(mean=2, sd=1)})
    >>> result = uq.propagate("R - S", inputs, n=4096, design="sobol", seed=1)
    >>> round(result.mean, 2), round(result.sd, 1)
    (2.0, 1.4)
    """
    confidence = fraction("confidence", confidence)
    runner = _run_design(model, inputs, whole("n", n, least=FEWEST_RUNS), design, output, seed, progress)
    every = runner.table()
    runs = runner.chosen_table()
    if len(runs) - runs.failed.sum() < FEWEST_RUNS:
        raise ModelError(f"too few runs finished for a summary: {runs.warnings[0]}", runs=every)
    return summary_of(runs, confidence, just_made=True, inputs=inputs).keeping(every).announced()


def _run_design(
    model: ModelLike, inputs: Inputs, n: int, design: Design, output: OutputChoice, seed: Seed, progress: bool
) -> Runner:
    one_of("design", design, DESIGNS)
    seed = seed_for(model, seed)
    with as_model(model).running(
        inputs, seed=seed, output=output, expected=n, progress=progress, design=design
    ) as runner:
        check_size(n, len(inputs.names) + 1)
        runner.run(inputs.sample(n, design, seed))
    return runner


def _run_points(
    model: ModelLike,
    inputs: Inputs | None,
    points: Any,
    reading: dict[str, Any],
    output: OutputChoice,
    seed: Seed,
    progress: bool,
) -> Runs:
    wrapped = as_model(model)
    x, inputs, notes = read_points(points, None if inputs is None else require_inputs(inputs), reading)
    with wrapped.running(
        inputs, seed=seed_for(model, seed), output=output, expected=len(x), progress=progress, design="given"
    ) as runner:
        runner.notes += notes
        runner.run(x)
    return runner.chosen_table()
