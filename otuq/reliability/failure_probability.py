"""`failure_probability`: the one call that chooses its method, and checks its answer.

A model whose runs cost something gets a kriging that real runs correct (`corrected_kriging.py`). Where that does not
suit, sampling goes on from the same runs (`checked_sampling.py`). A formula or a fit is sampled from the start.

Native: none of OpenTURNS' estimators answers all 26 problems of otbenchmark, or checks itself against another.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Literal, TypeAlias, get_args

from otuq._base.errors import InputError
from otuq._base.formatting import counted
from otuq._base.limits import KEPT_VALUES, SMALLEST_COV, WORKERS, at_most
from otuq._base.seeds import Seed
from otuq._base.threads import one_thread
from otuq._base.validation import fraction, one_of, whole
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.model import ModelLike, seed_for
from otuq.reliability.active_learning import BATCH, UnsuitedModel
from otuq.reliability.checked_sampling import by_sampling, shortfall_notes
from otuq.reliability.corrected_kriging import CorrectedKriging
from otuq.reliability.events import System, Thresholds, stated_event
from otuq.reliability.kriged_limit_state import MOST_KRIGED_INPUTS
from otuq.reliability.learning_result import (
    learning_fields,
    search_notes,
)
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.probability import Probability, probability_result, zero_estimate_note
from otuq.reliability.region_search import RegionSearch
from otuq.reliability.subset_sampler import with_fit_error
from otuq.runs.outputs import OutputChoice

_ProbabilityMethod: TypeAlias = Literal["auto", "kriging", "sampling"]

# Each is a choice with no published source.
_DEFAULT_BUDGET_FACTOR = 2000  # the default budget is this over cov²
_LEAST_DEFAULT_BUDGET = 100_000
_LEAST_KRIGING_RUNS = (12, 4)  # a constant, and runs for each input


def failure_probability(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    system: System = "series",
    cov: float = 0.1,
    budget: int | None = None,
    method: _ProbabilityMethod = "auto",
    batch: int = BATCH,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Probability:
    """The probability of failure to a given precision, from as few runs as its checks allow.

    A kriging learns the limit state, a search looks for failure where it expects none, and about a hundred real runs
    correct its probability. Where that does not suit the model, sampling goes on from the same runs.

    Parameters
    ----------
    model
        A formula, a function or a `Model`.
    inputs
        The uncertain inputs.
    above, below
        The threshold of the event, Y ≥ `above` or Y ≤ `below`. Give one of them, or for a system, dicts by output.
    system
        "series" if any mode fails it, "parallel" if it takes them all, or its cut sets, as lists of outputs.
    cov
        The coefficient of variation to reach.
    budget
        The most runs to make; by default 2,000 / cov², and 100,000 at least. It then returns what it has, with a
        warning.
    method
        "kriging" starts from a kriging, and "sampling" does without. "auto" samples a formula or a fit, whose runs cost
        nothing, and any model of over 20 random inputs.
    batch
        How many runs the kriging chooses at once. Its other runs come in larger batches.
    confidence
        The level of the interval.
    output
        The output that the event is on, if the model has several.
    seed
        Repeats the draws.
    progress
        Show a progress bar for slow runs.

    Returns
    -------
    Probability
        With the `checks` that were made and the `regions` that were found.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=1), "b": uq.laws.normal(mean=0, sd=1)})
    >>> result = uq.failure_probability(lambda a, b: a * b, inputs, above=8, seed=1)
    >>> len(result.regions), result.cov <= 0.1, result.calls < 500
    (2, True, True)
    """
    event = stated_event(above, below, system, output)
    cov, budget = checked_precision(cov, budget)
    confidence = fraction("confidence", confidence)
    one_of("method", method, get_args(_ProbabilityMethod))
    batch = at_most("batch", whole("batch", batch), WORKERS)
    space = require_inputs(inputs).standard_space("rosenblatt")
    obstacle = _obstacle_to_kriging(budget, len(space.names))
    if obstacle and method == "kriging":
        raise InputError(f"{obstacle}. Leave method= out.")
    seed = seed_for(model, seed)
    with open_limit_state(
        model, inputs, event, space, output=output, seed=seed, progress=progress, budget=budget
    ) as limit_state:
        is_wanted = method == "kriging" or (method == "auto" and not limit_state.runner.is_instant)
        if obstacle or not is_wanted:
            checks = [f"The model is sampled, since {obstacle}."] if is_wanted else []
            result = by_sampling(limit_state, cov, confidence, seed, checks, RegionSearch(limit_state, seed))
            if method == "auto" and not obstacle and result.cov > cov and not limit_state.remaining:
                note = "a formula or a fit is sampled. To get more from so few runs, set method='kriging'."
                result = dataclasses.replace(result, warnings=(*result.warnings, note))
            return result.announced()
        kriging = CorrectedKriging(limit_state, cov, confidence, seed, batch)
        try:
            with one_thread():
                result = _kriging_result(limit_state, kriging, cov)
        except UnsuitedModel as cause:
            limit_state.forget()
            checks = [*kriging.learning.checks, f"The kriging is given up, since {cause}. Sampling goes on."]
            result = by_sampling(limit_state, cov, confidence, seed, checks, kriging.learning.search)
    return result.announced()


def checked_precision(cov: float, budget: int | None) -> tuple[float, int]:
    """`cov`, and the budget or its default."""
    cov = fraction("cov", cov)
    if cov < SMALLEST_COV:
        raise InputError(f"cov={cov:g} is past the limit of {SMALLEST_COV:g}, which already takes millions of runs.")
    if budget is None:
        budget = max(math.ceil(_DEFAULT_BUDGET_FACTOR / cov**2), _LEAST_DEFAULT_BUDGET)
    return cov, min(whole("budget", budget), KEPT_VALUES)


def least_kriging_runs(dimension: int) -> int:
    """The smallest budget with which a kriging is tried."""
    constant, per_input = _LEAST_KRIGING_RUNS
    return constant + per_input * dimension


def _obstacle_to_kriging(budget: int, dimension: int) -> str | None:
    if dimension > MOST_KRIGED_INPUTS:
        return f"a kriging takes at most {MOST_KRIGED_INPUTS} random inputs, and there are {dimension:,}"
    if budget < least_kriging_runs(dimension):
        return f"a kriging of these inputs takes a budget of {least_kriging_runs(dimension)} at least"
    return None


def _kriging_result(limit_state: LimitState, kriging: CorrectedKriging, cov: float) -> Probability:
    estimate = kriging.solve()
    learning, check = kriging.learning, kriging.check
    options = learning.options
    if not limit_state.has_shown_event:
        advice = "It may be impossible." if limit_state.remaining > options.reserve else "Raise the budget."
        advice += " That limit is an extrapolation of the kriging, which no run of the search has contradicted."
        notes = [zero_estimate_note(limit_state, estimate.high, options.confidence, advice)]
    elif check is None or not estimate.probability:
        budget = counted(learning.budget, "run")
        notes = [f"the budget of {budget} left too few to check the kriging, which may be far off. Raise the budget."]
    else:
        notes = shortfall_notes(estimate, cov, learning.budget) + search_notes(learning, "Raise the budget.")
    learning.learn_modes()
    draws = check.failing_draws(limit_state.physical) if check else None
    fields = learning_fields(
        learning, estimate, kriging.pool, draws, limit_state.runner.table(), limit_state.output_name
    )
    if check is not None:
        fields["surrogate_cov"], fields["sampling_cov"] = check.covs()
    estimate = with_fit_error(limit_state, estimate, options.confidence, options.seed)
    return probability_result(
        limit_state, estimate, notes, method="corrected kriging" if check else "active kriging", **fields
    )
