"""`failure_probability`: the one call that chooses its methods, and checks one against another."""

from __future__ import annotations

import math

from otuq.core.checks import fraction, whole
from otuq.core.errors import InputError
from otuq.core.event import Event
from otuq.core.formatting import counted, number, percent
from otuq.core.inputs import Inputs, require_inputs
from otuq.core.limits import KEPT_VALUES, SMALLEST_COV
from otuq.core.models.earlier import Earlier
from otuq.core.models.model import ModelLike, seed_for
from otuq.core.outputs import OutputChoice
from otuq.core.seeds import Seed
from otuq.core.threads import one_thread
from otuq.reliability.emulation.conclusion import concluded
from otuq.reliability.emulation.learning import Learning, Unsuited, Wishes
from otuq.reliability.emulation.scouting import search_size
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.sampled import CheckedProbability, sampled_fields
from otuq.reliability.sampling.chains import SMALLEST_PROBABILITY
from otuq.reliability.sampling.estimates import Estimate
from otuq.reliability.strategy import Strategy

# Under this budget the searches of the sampling strategy are too short to rely on.
_SAMPLING_BUDGET = 600
_MOST_KRIGED_INPUTS = 20


def failure_probability(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: float | None = None,
    below: float | None = None,
    cov: float = 0.1,
    budget: int | None = None,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> CheckedProbability:
    """P(Y ≥ `above`) or P(Y ≤ `below`), to a coefficient of variation `cov`, from as few runs as trust allows.

    It searches for the failure regions in two independent ways, samples them, and holds the result against a second
    method. It assumes no smoothness. It never makes more than `budget` runs, by default 2,000 / cov² and at least
    100,000: it then returns what it has, with a warning. Under 600 runs it turns to `active_kriging`, and says so.

    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=1), "b": uq.laws.normal(mean=0, sd=1)})
    >>> result = uq.failure_probability("a * b", inputs, above=8, seed=1)
    >>> len(result.regions), result.cov <= 0.1, result.calls < 2000
    (2, True, True)
    """
    event, cov, confidence = Event.of(above, below), fraction("cov", cov), fraction("confidence", confidence)
    if cov < SMALLEST_COV:
        raise InputError(f"cov={cov:g} is past the limit of {SMALLEST_COV:g}, which already takes millions of runs.")
    most = min(max(math.ceil(2000 / cov**2), 100_000) if budget is None else whole("budget", budget), KEPT_VALUES)
    space, seed = require_inputs(inputs).standard_space("rosenblatt"), seed_for(model, seed)
    with open_limit_state(
        model, inputs, event, space, output=output, seed=seed, progress=progress, budget=most
    ) as limit_state:
        preface: list[str] = []
        if (learning := _learning_if_suited(limit_state, cov, confidence, seed)) is not None:
            try:
                with one_thread():
                    return _by_kriging(learning).announced()
            except Unsuited as cause:
                preface = [f"Active kriging, for want of runs, was given up: {cause}."]
        strategy = Strategy(limit_state, cov, confidence, seed)
        answer = strategy.solve()
        notes = _shortfall(limit_state, answer.estimate, cov, confidence, most, strategy.assumption) + strategy.notes
        fields = sampled_fields(limit_state, answer.estimate, answer.history, confidence, seed, notes)
    return CheckedProbability(
        method=answer.method, checks=(*preface, *strategy.checks), regions=strategy.survey.regions.described(), **fields
    ).announced()


def _learning_if_suited(limit_state: LimitState, cov: float, confidence: float, seed: int) -> Learning | None:
    """Active kriging, if the budget is too small for sampling. Its search grows to take a good part of it."""
    budget, dimension = limit_state.remaining, limit_state.dimension
    if budget >= _SAMPLING_BUDGET or dimension > _MOST_KRIGED_INPUTS or budget < 4 * dimension + 12:
        return None
    effort = min(max(0.3 * budget / search_size(dimension, 1), 1), 4)
    earlier = Earlier(None, limit_state.inputs, limit_state.runner, None)
    return Learning(
        limit_state, earlier, Wishes(cov=cov, confidence=confidence, seed=seed, effort=effort, may_give_up=True)
    )


def _by_kriging(learning: Learning) -> CheckedProbability:
    """No second method vouches for this answer, as one does for every other of this call, so it always warns."""
    budget = counted(learning.budget, "run")
    learning.checks.insert(0, f"A budget of {budget} is too small to sample the model, so a kriging stands in for it.")
    learning.begin()
    fields = concluded(learning, learning.learn()).fields
    note = (
        f"a budget of {budget} allows only active kriging, with a short search and no second method: a failure region "
        "to which the output does not lead may be missing. A full search needs 1,500 runs. If the model is smooth, "
        "use active_kriging."
    )
    fields["warnings"] += (note,)
    return CheckedProbability(**fields)


def _shortfall(
    limit_state: LimitState, estimate: Estimate, cov: float, confidence: float, budget: int, assumption: str
) -> list[str]:
    """The warning that the precision asked for has not been reached."""
    if not estimate.probability:
        advice = "It may be impossible." if limit_state.remaining > budget / 2 else "Raise the budget to look further."
        # The limit that the assumption quotes would leave out a surrogate's error.
        advice += "" if limit_state.runner.fit else assumption
        return [limit_state.nothing_estimated(estimate.high, confidence, advice)]
    if estimate.probability < SMALLEST_PROBABILITY:
        return [
            f"the estimate is below {SMALLEST_PROBABILITY:g}, where no second method checks it and rounding may decide "
            "whether the event happens. Read it as negligible."
        ]
    if estimate.cov <= cov:
        return []
    return [
        f"the budget of {counted(budget, 'run')} allowed a coefficient of variation of "
        f"{number(100 * estimate.cov, 2)} %, not the {percent(cov)} asked for. Raise the budget."
    ]
