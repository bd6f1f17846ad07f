"""`failure_probability`: the one call that chooses its methods, and checks one against another."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from otuq._base.errors import InputError
from otuq._base.formatting import counted, number, outwards, percent
from otuq._base.limits import KEPT_VALUES, SMALLEST_COV
from otuq._base.seeds import Seed, Stream, generator
from otuq._base.threads import one_thread
from otuq._base.validation import fraction, whole
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.earlier_runs import Earlier
from otuq.models.model import ModelLike, seed_for
from otuq.reliability.active_kriging import ActiveLearning, LearningOptions, UnsuitedModel, search_size
from otuq.reliability.chains import SMALLEST_PROBABILITY, Descent, Population
from otuq.reliability.estimates import Estimate, Tally, Terms, as_history, pooled
from otuq.reliability.events import Event
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.mixture import Mixture
from otuq.reliability.probability import FEW_EVENTS, Convergence
from otuq.reliability.region_search import Survey
from otuq.reliability.sampled import CheckedProbability, sampled_fields
from otuq.reliability.spherical import reliability_index
from otuq.runs.outputs import OutputChoice

# MERGED Importance sampling to a target coefficient of variation: learn a density, then draw until the target is
# met.

_MOST_ROUNDS = 8
_LEAST_EFFECTIVE_RUNS = 15
_TERMS_OF_A_VARIANCE = 12
# The variance of one term over the square of the probability; a plane gives 1 to 3.
_EVEN_WEIGHTS = 5
# Past it, the sample's own standard error ran low by about this factor in trials on noise and on corners.
_CAUTION = 1.25


def top_up(done: int, needed: float, growth: float, remaining: int) -> int:
    """The next batch: a little more than seems needed, since stopping at the first good moment favours luck."""
    return min(math.ceil(min(1.05 * needed - done + 10, growth * done)), remaining)


@dataclass
class Sampling:
    """Draws that began after `start` runs, and the density of the latest."""

    density: Mixture
    terms: Terms
    start: int


@dataclass(frozen=True)
class Refinement:
    """`batch` is the size of a round of learning. `tell` gets a line whenever the search has to be taken up again."""

    limit_state: LimitState
    survey: Survey
    cov: float
    confidence: float
    batch: int
    tell: Callable[[str], None]

    def sample(self, rival_cost: float) -> Sampling | None:
        """Draws that meet the target, or the latest if that would take over `rival_cost` runs or the budget."""
        sampling, probability, needed, worst = None, 0.0, math.inf, 0.0
        for done in range(_MOST_ROUNDS):
            remaining = self.limit_state.remaining
            if remaining < (1 if sampling is None else len(sampling.terms)):
                break
            size = min(round(self.batch * (1.4 if done else 1)), remaining)
            sampling = self._afresh(probability, size)
            probability, before, needed = self._probability(sampling), needed, self._needed(sampling.terms)
            worst = max(worst, needed) if done else 0.0
            if probability and self.survey.reach(reliability_index(probability)):
                self.tell(f"Search again, further out: {self.survey.story()}.")
                continue
            is_sound = done > 0 and sampling.terms.effective_runs >= _LEAST_EFFECTIVE_RUNS
            is_learnt = is_sound and (needed < 4 * size or needed > 0.7 * before)
            is_last = done == _MOST_ROUNDS - 1 or self.limit_state.remaining < 2 * size
            is_lost = done > 1 and math.isinf(min(before, needed))
            if is_lost or ((is_learnt or is_last) and needed > rival_cost):
                break
            if not (is_learnt or is_last):
                continue
            if worst * self.cov**2 > _EVEN_WEIGHTS and self.limit_state.remaining > 3 * needed:
                # These draws were kept for looking good, which with uneven weights means low. Fresh ones are not.
                sampling = self._afresh(probability, math.ceil(min(worst, 2.5 * needed)))
                sampling.terms = dataclasses.replace(sampling.terms, caution=_CAUTION)
            if self._complete(sampling, 10 * max(needed, size)):
                break
            worst = math.inf
        return sampling

    def _afresh(self, probability: float, n: int) -> Sampling:
        density, start = self.survey.density(probability), self.limit_state.calls
        return Sampling(density, self.survey.learner.draw(density, n), start)

    def _probability(self, sampling: Sampling) -> float:
        return sampling.terms.estimate(self.confidence).probability

    def _needed(self, terms: Terms) -> float:
        """The draws that would reach the target, going by these.

        Heavy weights that have not come up yet make the variance look small, so it must rest on a dozen terms too.
        """
        needed = len(terms) * (terms.estimate(self.confidence).cov / self.cov) ** 2
        return max(needed, min(_TERMS_OF_A_VARIANCE * terms.unevenness * len(terms), 3 * needed / terms.caution**2))

    def _complete(self, sampling: Sampling, most: float) -> bool:
        """Draw until the target is met. False if a heavy weight puts it past `most` draws, so that learning pays."""
        while (needed := self._needed(sampling.terms)) > (done := len(sampling.terms)) and self.limit_state.remaining:
            if needed > most and self.limit_state.remaining > 3 * done:
                return False
            size = top_up(done, needed, 2, self.limit_state.remaining)
            if size > done / 2:
                sampling.density = self.survey.density(self._probability(sampling))
            sampling.terms = Terms.joined([sampling.terms, self.survey.learner.draw(sampling.density, size)])
        return True


# MERGED How `failure_probability` chooses its methods. 1. Plain sampling, which settles a common event. 2. Two
# searches that fail in different ways: a small subset simulation, which follows the output down, and draws
# with widened inputs, which ignore it. Their failing points are traced to regions. 3. Importance sampling on
# those regions, held against the subset simulation. 4. If they disagree, or the regions are too many, a
# larger subset simulation is the judge, and then the method.

_PILOT = 150
_JUDGE = 1000
_LEADS = 20
_LARGEST_LEVEL_VALUES = 4_000_000
# Below this budget, the searches shrink in proportion.
_EASY_BUDGET = 1500
# Below this share of it, a subset simulation is too small to be of use, and the other search is not to be relied on.
_THIN_EFFORT = 0.4
_BLIND_RUNS = 6000
# In standard errors.
_DISAGREEMENT = 3.3


@dataclass(frozen=True)
class Answer:
    """An estimate, and how it came about."""

    method: str
    estimate: Estimate
    history: Convergence


class Strategy:
    """One call of `failure_probability`. `checks` and `notes` fill up as it goes. `assumption` qualifies a limit."""

    def __init__(self, limit_state: LimitState, cov: float, confidence: float, seed: int) -> None:
        self.checks: list[str] = []
        self.notes: list[str] = []
        self.assumption = ""
        self._limit_state, self._cov, self._confidence = limit_state, cov, confidence
        self._plain, self._chains = generator(seed, Stream.DESIGN), generator(seed, Stream.CHAINS)
        self._budget = limit_state.remaining
        self._effort = min(self._budget / _EASY_BUDGET, 1.0)
        self._tally = Tally()
        # The likeliest failures that another method has already met.
        points, margins = limit_state.visited()
        rows = [row for row in np.argsort((points**2).sum(axis=1)) if margins[row] <= 0][:_LEADS]
        self._leads = points[rows], margins[rows]
        # Whoever pays for more precision cares about smaller regions too.
        self.survey = Survey(limit_state, seed, min(max(0.1 / cov, 1), self._budget / _EASY_BUDGET))
        batch = self._scaled(150 + 3 * limit_state.dimension, least=20)
        self._refinement = Refinement(limit_state, self.survey, cov, confidence, batch, self.checks.append)

    def solve(self) -> Answer:
        """The best answer within the budget."""
        pilot = self._draw_plainly(self._scaled(_PILOT, least=10))
        if self._is_common():
            self.checks.append(f"Plain sampling: {self._plain_story()}. The event is common enough for that alone.")
            return self._plain_answer()
        self.checks.append(f"Plain sampling: {self._plain_story()}, too few to go on that way.")
        scout = self._descend(pilot, 0.3 * self._budget * (self._effort >= _THIN_EFFORT), patience=1)
        self._explore(scout)
        if not self.survey.has_lead:
            return self._nothing_found(scout)
        sampling = self._refinement.sample(self._subset_cost(scout))
        if sampling is not None and self._is_trusted(sampling, scout):
            return self._sampled_answer(sampling)
        return self._judged(scout, sampling)

    def _scaled(self, runs: int, least: int = 1) -> int:
        return min(max(round(self._effort * runs), least), self._limit_state.remaining)

    def _draw_plainly(self, n: int) -> Population:
        """Add `n` plain draws to the tally, and return the first block of them."""
        blocks: list[Population] = []
        for size in self._limit_state.blocks(n):
            points = self._limit_state.law.sample(size, self._plain)
            margins = self._limit_state.margins(points)
            self._tally.add(margins <= 0, np.isnan(margins))
            blocks = blocks or [Population.independent(points, margins)]
        standard = Mixture.standard(self._limit_state.dimension)
        self.survey.learner.record(standard, blocks[0].points, blocks[0].margins)
        return blocks[0]

    def _is_common(self) -> bool:
        """Go on with plain sampling for as long as it looks no dearer than the other methods."""
        worthwhile = min(1200 + 3 / self._cov**2, self._budget)
        if self._limit_state.remaining < 20 + 2 * self._limit_state.dimension:
            worthwhile = math.inf
        return self._sample_plainly(worthwhile)

    def _sample_plainly(self, worthwhile: float = math.inf) -> bool:
        while (cov := self._plain_estimate().cov) > self._cov and self._limit_state.remaining:
            done = self._tally.calls
            needed = done * (cov / self._cov) ** 2
            if needed > worthwhile and self._tally.events < 0.2 * done:
                return False
            self._draw_plainly(top_up(done, needed, 1, self._limit_state.remaining))
        return True

    def _plain_story(self) -> str:
        return f"{self._tally.events:,} of {counted(self._tally.calls, 'run')} showed the event"

    def _plain_estimate(self) -> Estimate:
        estimate, runs = self._tally.estimate(self._confidence), self._tally.events
        # That every run has failed does not make the estimate exact.
        return dataclasses.replace(estimate, cov=1 / runs) if estimate.cov == 0 else estimate

    def _plain_answer(self) -> Answer:
        return Answer("Monte Carlo", self._plain_estimate(), self._tally.history(self._confidence))

    def _descend(self, first: Population, allowance: float, patience: int = 3) -> Descent:
        start = self._limit_state.calls
        descent = Descent(self._limit_state, first, self._chains, self._confidence, patience=patience)
        with self._limit_state.allowance(allowance):
            descent.run()
        self.checks.append(
            f"Subset simulation, {counted(self._limit_state.calls - start + len(first), 'run')}: {descent.story()}."
        )
        return descent

    def _explore(self, scout: Descent) -> None:
        start, failing = self._limit_state.calls, scout.failing
        self.survey.learner.record_chains(failing)
        points, margins = (
            np.concatenate(pair) for pair in zip((failing.points, failing.margins), self._leads, strict=True)
        )
        self.survey.explore(points, margins, scout.estimate().probability)
        # With no lead from anywhere, only more draws can show a small region.
        while not self.survey.has_lead and scout.outcome != "remote" and self._limit_state.calls - start < _BLIND_RUNS:
            if self._limit_state.remaining < _PILOT:
                break
            drawn = self._draw_plainly(min(_JUDGE, self._limit_state.remaining // 2))
            failing = drawn[drawn.margins <= 0]
            self.survey.explore(failing.points, failing.margins, len(failing) / self._tally.calls)
        self.checks.append(f"Search, {counted(self._limit_state.calls - start, 'run')}: {self.survey.story()}.")

    def _nothing_found(self, scout: Descent) -> Answer:
        """The lower of the two upper limits."""
        plain = self._plain_answer()
        if scout.levels and scout.estimate().high < plain.estimate.high:
            self.assumption = (
                " The upper limit is that of subset simulation, which assumes that the output leads towards failure. "
                f"With no assumption it is {outwards(plain.estimate.high, 2, True)}, from plain sampling."
            )
            limit = scout.estimate()
            return Answer("subset simulation", limit, as_history([self._limit_state.calls], [limit]))
        return plain

    def _subset_cost(self, descent: Descent) -> float:
        """The runs that subset simulation would take; infinite if it has not reached the event."""
        if descent.outcome != "reached":
            return math.inf
        levels = len(descent.levels) + 1
        return max(25 * levels**2 / self._cov**2, _JUDGE * levels)

    def _is_trusted(self, sampling: Sampling, judge: Descent, is_final: bool = False) -> bool:
        estimate, other = sampling.terms.estimate(self._confidence), judge.estimate()
        rival = "subset simulation"
        if not judge.levels and len(judge.failing) < FEW_EVENTS / 2:
            other = Estimate(0.0, 0.0, other.high, math.inf)
        if not other.probability and (widened := self.survey.estimate(self._confidence)):
            other, rival = widened, f"the widened draws' {widened.story()}"
        line = f"Importance sampling, {counted(len(sampling.terms), 'run')}: {estimate.story()}"
        if estimate.cov > self._cov and self._limit_state.remaining:
            doubt = "its weights are too uneven"
        elif other.probability and estimate.probability and other.excess_over(estimate) > _DISAGREEMENT:
            doubt = f"that is less than {rival}"
        elif is_final and len(judge.failing) and self._share_out_of_reach(sampling, judge) > 0.03:
            doubt = "it misses places where subset simulation finds failure"
        elif not (is_final or (self.survey.regions.is_complete and self.survey.regions.nearest)):
            doubt = "the regions are not all located"
        else:
            self.checks.append(f"{line}{_comparison(estimate, other, rival)}.")
            return True
        self.checks.append(f"{line}, but {doubt}.")
        return False

    def _share_out_of_reach(self, sampling: Sampling, judge: Descent) -> float:
        """The share of the judge's failures whose weight is so large that the draws may have met none like them."""
        total = sampling.terms.values.sum()
        return float((sampling.density.weights(judge.failing.points) > 0.1 * total).mean())

    def _sampled_answer(self, sampling: Sampling) -> Answer:
        estimate = sampling.terms.estimate(self._confidence)
        estimate = self._tally.allowing_for_skipped(estimate, self._confidence)
        self.notes += sampling.terms.few_weights(estimate, "Raise the budget.")
        if self._effort < _THIN_EFFORT:
            self.notes.append(
                f"a budget of {counted(self._budget, 'run')} allows only a short search and no second method: a "
                f"failure region may be missing, and the interval too short. A full search needs {_EASY_BUDGET:,}."
            )
        return Answer(
            "adaptive importance sampling", estimate, sampling.terms.history(self._confidence, sampling.start)
        )

    def _fresh_descent(self, size: float, levels: int) -> Descent | None:
        """A subset simulation with about `size` runs a level, or as many as the budget allows; None if too few."""
        limit_state = self._limit_state
        size = min(size, limit_state.remaining / (levels + 1), _LARGEST_LEVEL_VALUES / limit_state.dimension)
        if size < _PILOT:
            return None
        points = limit_state.law.sample(10 * int(size // 10), self._chains)
        return self._descend(Population.independent(points, limit_state.margins(points)), limit_state.remaining)

    def _judged(self, scout: Descent, sampling: Sampling | None) -> Answer:
        """The slow way: a large subset simulation, which vouches for importance sampling or replaces it."""
        levels = len(scout.levels) + 1
        judge = self._fresh_descent(_JUDGE, levels) if scout.outcome != "flat" or scout.levels else None
        if judge is None or not len(judge.failing):
            return self._unconfirmed(scout, sampling)
        if sampling is not None and self._is_trusted(sampling, judge, is_final=True):
            return self._sampled_answer(sampling)
        # Half of the families teach, so that the other half can still judge.
        self.survey.learner.record_chains(judge.failing[judge.failing.ancestors % 2 == 0])
        with self._limit_state.allowance(0.5 * self._limit_state.remaining):
            sampling = self._refinement.sample(0.5 * self._subset_cost(judge))
        if sampling is not None and self._is_trusted(sampling, judge, is_final=True):
            return self._sampled_answer(sampling)
        return self._by_subsets(judge, sampling)

    def _by_subsets(self, judge: Descent, sampling: Sampling | None) -> Answer:
        descents, calls, estimates = [judge], [self._limit_state.calls], [judge.estimate()]
        while estimates[-1].cov > self._cov:
            done = sum(descent.size for descent in descents)
            size = max(done * (1.15 * (estimates[-1].cov / self._cov) ** 2 - 1), _JUDGE)
            descent = self._fresh_descent(min(size, 20 * done), len(judge.levels) + 1)
            if descent is None or descent.outcome != "reached":
                break
            descents.append(descent)
            calls.append(self._limit_state.calls)
            estimates.append(
                pooled([each.estimate() for each in descents], [each.size for each in descents], self._confidence)
            )
        estimate, other = estimates[-1], sampling and sampling.terms.estimate(self._confidence)
        if other and other.probability and other.excess_over(estimate) > _DISAGREEMENT:
            self.notes.append(
                f"subset simulation gives {number(estimate.probability, 2)} but importance sampling gives "
                f"{number(other.probability, 2)}: one of them misjudges a failure region. The interval holds both."
            )
            estimate = estimates[-1] = estimate.widened_to(other)
        history = as_history(calls, estimates) if len(estimates) > 1 else judge.history()
        return Answer("subset simulation", estimate, history)

    def _unconfirmed(self, scout: Descent, sampling: Sampling | None) -> Answer:
        """No judge is to be had: plain sampling if the budget allows it, or else the best there is, with a warning."""
        rough = sampling.terms.estimate(self._confidence) if sampling else scout.estimate()
        if rough.probability * self._limit_state.remaining * self._cov**2 > 1:
            self._sample_plainly()
            self.checks.append(f"Plain sampling, for want of a better way: {self._plain_story()}.")
            return self._plain_answer()
        if sampling is not None and rough.probability and rough.cov <= scout.estimate().cov:
            answer = self._sampled_answer(sampling)
        elif scout.levels:
            answer = Answer("subset simulation", scout.estimate(), scout.history())
        else:
            answer = self._plain_answer()
        self.notes.append(
            "the checks left a doubt that no second method could settle: a failure region may be missing, and the "
            "probability higher than its interval. Raise the budget, or give an output that tells how near failure is."
        )
        return answer


def _comparison(sampled: Estimate, other: Estimate, rival: str) -> str:
    if not (sampled.probability and other.probability):
        return "; no other method has an estimate to hold it against"
    if sampled.excess_over(other) > _DISAGREEMENT:
        return f". That is more than {rival}, which must have missed a region"
    return f", which agrees with {rival}"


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
            except UnsuitedModel as cause:
                preface = [f"Active kriging, for want of runs, was given up: {cause}."]
        strategy = Strategy(limit_state, cov, confidence, seed)
        answer = strategy.solve()
        notes = _shortfall(limit_state, answer.estimate, cov, confidence, most, strategy.assumption) + strategy.notes
        fields = sampled_fields(limit_state, answer.estimate, answer.history, confidence, seed, notes)
    return CheckedProbability(
        method=answer.method, checks=(*preface, *strategy.checks), regions=strategy.survey.regions.described(), **fields
    ).announced()


def _learning_if_suited(limit_state: LimitState, cov: float, confidence: float, seed: int) -> ActiveLearning | None:
    """Active kriging, if the budget is too small for sampling. Its search grows to take a good part of it."""
    budget, dimension = limit_state.remaining, limit_state.dimension
    if budget >= _SAMPLING_BUDGET or dimension > _MOST_KRIGED_INPUTS or budget < 4 * dimension + 12:
        return None
    effort = min(max(0.3 * budget / search_size(dimension, 1), 1), 4)
    earlier = Earlier(None, limit_state.inputs, limit_state.runner, None)
    return ActiveLearning(
        limit_state,
        earlier,
        LearningOptions(cov=cov, confidence=confidence, seed=seed, effort=effort, may_give_up=True),
    )


def _by_kriging(learning: ActiveLearning) -> CheckedProbability:
    """No second method vouches for this answer, as one does for every other of this call, so it always warns."""
    budget = counted(learning.budget, "run")
    learning.checks.insert(0, f"A budget of {budget} is too small to sample the model, so a kriging stands in for it.")
    result = learning.solve()
    note = (
        f"a budget of {budget} allows only active kriging, with a short search and no second method: a failure region "
        "to which the output does not lead may be missing. A full search needs 1,500 runs. If the model is smooth, "
        "use active_kriging."
    )
    return dataclasses.replace(result, warnings=(*result.warnings, note))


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
