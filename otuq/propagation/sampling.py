"""Running a model on a design."""

from __future__ import annotations

from otuq.core.checks import fraction, one_of, whole
from otuq.core.designs import DESIGNS, Design
from otuq.core.errors import ModelError
from otuq.core.inputs import Inputs
from otuq.core.limits import check_size
from otuq.core.models.model import ModelLike, as_model, seed_for
from otuq.core.outputs import OutputChoice
from otuq.core.runs import Runs
from otuq.core.seeds import Seed
from otuq.propagation.summary import FEWEST_RUNS, Summary, summary_of


def simulate(
    model: ModelLike,
    inputs: Inputs,
    *,
    n: int = 1000,
    design: Design = "random",
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Runs:
    """Run the model on `n` draws of the inputs, and return the table of runs.

    "lhs" and "sobol" spread the runs evenly and give a closer mean; a Wilks bound needs "random".

    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=1), "S": uq.laws.normal(mean=2, sd=1)})
    >>> uq.simulate("R - S", inputs, n=64, design="sobol", seed=1).described()
    '64 runs (Sobol design)'
    """
    return _run_design(model, inputs, whole("n", n), design, output, seed, progress).announced()


def propagate(
    model: ModelLike,
    inputs: Inputs,
    *,
    n: int = 1000,
    design: Design = "random",
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Summary:
    """The spread of the output: `simulate`, then `summarize`, in one call.

    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=1), "S": uq.laws.normal(mean=2, sd=1)})
    >>> result = uq.propagate("R - S", inputs, n=4096, design="sobol", seed=1)
    >>> round(result.mean, 2), round(result.sd, 1)
    (2.0, 1.4)
    """
    confidence = fraction("confidence", confidence)
    runs = _run_design(model, inputs, whole("n", n, least=FEWEST_RUNS), design, output, seed, progress)
    if len(runs) - runs.failed.sum() < FEWEST_RUNS:
        raise ModelError(f"too few runs finished for a summary: {runs.warnings[0]}", runs=runs)
    return summary_of(runs, confidence, just_made=True).announced()


def _run_design(
    model: ModelLike, inputs: Inputs, n: int, design: Design, output: OutputChoice, seed: Seed, progress: bool
) -> Runs:
    one_of("design", design, DESIGNS)
    seed = seed_for(model, seed)
    with as_model(model).running(
        inputs, seed=seed, output=output, expected=n, progress=progress, design=design
    ) as runner:
        check_size(n, len(inputs.names) + 1)
        x = inputs.sample(n, design, seed)
        return runner.table(x, runner.run(x), design)
