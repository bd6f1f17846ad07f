"""The sampling of `failure_probability`, which chooses its methods, and checks one against another.

1. Plain sampling, which settles a common event.
2. Two searches that fail in different ways: a pilot subset simulation, which follows the margin down, and draws with
   a widened spread, which ignore it. Their failing points are traced to regions.
3. Importance sampling on those regions, checked against the pilot.
4. If they disagree, or the regions are too many, a larger subset simulation is the reference, and then the method.

Native: none of OpenTURNS' estimators answers all 26 problems of otbenchmark, or checks itself against another.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from otuq._base.formatting import counted, number, outwards
from otuq._base.seeds import Stream, generator
from otuq.reliability.estimates import FEW_EVENTS, Convergence, Estimate, Tally, WeightedTerms, as_history, short_of
from otuq.reliability.levels import SMALLEST_PROBABILITY
from otuq.reliability.limit_state import LimitState
from otuq.reliability.mixture import MOST_POINTS, Mixture
from otuq.reliability.modes import FailingDraws, sampled_modes
from otuq.reliability.probability import Probability, probability_result, zero_estimate_note
from otuq.reliability.region_search import RegionSearch
from otuq.reliability.spherical import reliability_index
from otuq.reliability.subset_sampler import Population, SubsetSampler, pooled, with_fit_error

# Each is a choice with no published source, unless one is named. The benchmarks `reliability` and `harder_reliability`
# check them together.
# The budget.
_FULL_BUDGET = 1500  # below it, the searches shrink in proportion
_THIN_EFFORT = 0.4  # below this share of it there is no pilot, and the widened draws are too few to rely on
_USUAL_COV = 0.1  # a smaller cov enlarges the search in proportion: smaller regions then matter too
_KEPT_FAILURES = 20  # the likeliest failures that the search takes over from a kriging that was given up
# Plain sampling.
_PILOT_RUNS = 150  # the first plain draws, which are also the first level of the pilot
_LEAST_PILOT_RUNS = 10
_SEARCH_COST = 1200  # about how many runs the searches take, which plain sampling would save
_SAMPLING_COST = 3  # importance sampling takes about this over cov² runs
_COMMON_SHARE = 0.2  # an event that this share of the draws show is always taken by plain sampling
_LEAST_RUNS_TO_SEARCH = (20, 2)  # a constant, and runs for each input; with fewer, plain sampling goes on
_BLIND_RUNS = 6000  # the search goes on for so many runs while no failure has been seen
_TOP_UP_FACTOR = 1.05  # a further batch aims this far past the runs that seem needed
_TOP_UP_RUNS = 10  # and adds these
# Subset simulation.
_PILOT_BUDGET_SHARE = 0.3  # the most that the pilot may take
_REFERENCE_LEVEL_RUNS = 1000  # a level of the reference
_REFERENCE_BATCHES = 3  # the most batches that such a level draws on a plateau
_LEVEL_MULTIPLE = 10  # the size of a level is a multiple of this, so that its chains are equal
_LARGEST_LEVEL_VALUES = 4_000_000  # coordinates in one level: 32 MB
_SUBSET_COST = 25  # it takes about this many runs times (levels / cov)²
_SUBSET_TOP_UP_FACTOR = 1.15  # a further simulation aims this far past the size that seems needed
_MOST_SUBSET_GROWTH = 20  # and is at most so many times the size of those before
# Importance sampling.
_ROUND_RUNS = (150, 3)  # the first round of learning: a constant, and runs for each input
_LEAST_ROUND_RUNS = 20
_LATER_ROUND_FACTOR = 1.4  # on the size of the later rounds
_MOST_ROUNDS = 8
_THIN_ROUNDS = 3  # before the last, at least, with a thin region: a variance looks low until the fit has covered it
_LEAST_EFFECTIVE_RUNS = 15  # the effective draws that a round needs for its variance to be trusted
_NEAR_ROUNDS = 4  # learning ends when the target is within so many rounds of draws
_LEAST_GAIN = 0.7  # or when a round has not cut the draws needed to this share
_EVEN_WEIGHTS = 5  # the largest Var(term) / probability² at which weights count as even; a plane gives 1 to 3
_UNEVEN_INFLATION = 1.25  # past it, the standard error ran low by about this factor in trials on noise and on corners
_FRESH_FACTOR = 2.5  # past it, up to so many times the draws that seem needed are made afresh
_SPARE_FACTOR = 3  # a sample is discarded only if the runs left are over so many times its size
_RELEARNING_FACTOR = 10  # learning resumes if a heavy weight multiplies the draws needed by this
# Comparing the methods.
_DISAGREEMENT = 3.3  # in standard errors: a chance of 1 in 2,000 on one side
_AGREEMENT = 3  # two estimates are said to agree only within this factor, and if their intervals meet
_HEAVY_WEIGHT = 0.1  # a point whose weight passes this share of the sum of the terms is hardly ever drawn
_MOST_UNCOVERED = 0.03  # the share of the reference's failures that may be such points


def by_sampling(
    limit_state: LimitState, cov: float, confidence: float, seed: int, checks: list[str], search: RegionSearch
) -> Probability:
    """Steps 1 to 4 above, within what remains of the budget. It goes on from this `search`, and from these `checks`."""
    budget = limit_state.calls + limit_state.remaining
    strategy = _SamplingStrategy(limit_state, cov, confidence, seed, search)
    answer = strategy.solve()
    estimate = answer.estimate
    notes = []
    if not estimate.probability:
        advice = "It may be impossible." if limit_state.remaining > budget / 2 else "Raise the budget to look further."
        # The limit that the assumption quotes would leave out a surrogate's error.
        if not limit_state.runner.fit:
            advice += strategy.assumption
        notes.append(zero_estimate_note(limit_state, estimate.high, confidence, advice))
    else:
        notes += shortfall_notes(estimate, cov, budget)
    modes = sampled_modes(limit_state, estimate, answer.draws, confidence, seed)
    return probability_result(
        limit_state,
        with_fit_error(limit_state, estimate, confidence, seed),
        notes + strategy.notes,
        method=answer.method,
        history=answer.history,
        confidence=confidence,
        seed=seed,
        checks=(*checks, *strategy.checks),
        regions=strategy.search.regions.described(),
        modes=modes,
        draws=answer.draws,
    )


def shortfall_notes(estimate: Estimate, cov: float, budget: int) -> list[str]:
    """The warning that an estimate is too small to be checked, or less precise than was asked."""
    if estimate.probability < SMALLEST_PROBABILITY:
        return [
            f"the estimate is below {SMALLEST_PROBABILITY:g}, where no second method checks it and rounding may decide "
            "whether the event happens. Read it as negligible."
        ]
    if estimate.cov > cov:
        return [f"the budget of {counted(budget, 'run')} allowed {short_of(estimate.cov, cov)}. Raise the budget."]
    return []


@dataclass(frozen=True)
class _MethodAnswer:
    """An estimate, and how it came about."""

    method: str
    estimate: Estimate
    history: Convergence
    draws: FailingDraws | None


@dataclass
class _ImportanceSample:
    """Weighted draws that began after `start` runs, at the limit state's `first_row`, and the density of the latest."""

    density: Mixture
    terms: WeightedTerms
    start: int
    first_row: int


class _SamplingStrategy:
    """One call. `checks` and `notes` fill up as it goes. `assumption` qualifies the upper limit of an estimate of 0."""

    def __init__(self, limit_state: LimitState, cov: float, confidence: float, seed: int, search: RegionSearch) -> None:
        self.checks: list[str] = []
        self.notes: list[str] = []
        self.assumption = ""
        self._limit_state = limit_state
        self._cov = cov
        self._confidence = confidence
        self._plain_source = generator(seed, Stream.DESIGN)
        self._chain_source = generator(seed, Stream.CHAINS)
        self._budget = limit_state.remaining
        self._whole_budget = limit_state.calls + limit_state.remaining
        self._effort = min(self._budget / _FULL_BUDGET, 1.0)
        self._tally = Tally()
        self._plain_failures: list[Population] = []
        points, margins = limit_state.visited()
        rows = [row for row in np.argsort((points**2).sum(axis=1)) if margins[row] <= 0][:_KEPT_FAILURES]
        self._earlier_failures = points[rows], margins[rows]
        self.search = search
        search.effort = min(max(_USUAL_COV / cov, 1), self._budget / _FULL_BUDGET)
        constant, per_input = _ROUND_RUNS
        self._round_runs = self._scaled(constant + per_input * limit_state.dimension, _LEAST_ROUND_RUNS)

    def solve(self) -> _MethodAnswer:
        """The best answer within the budget."""
        first_level = self._draw_plainly(self._scaled(_PILOT_RUNS, _LEAST_PILOT_RUNS))
        if self._sample_plainly(self._cost_of_other_methods()):
            self.checks.append(f"Plain sampling: {self._plain_count()}. The event is common enough for that alone.")
            return self._plain_answer()
        self.checks.append(f"Plain sampling: {self._plain_count()}, too few to go on that way.")
        pilot_runs = _PILOT_BUDGET_SHARE * self._budget if self._effort >= _THIN_EFFORT else 0
        pilot = self._run_subsets(first_level, pilot_runs, most_batches=1)
        self._search_regions(pilot)
        if not self.search.has_seen_failure:
            return self._upper_limit(pilot)
        sample = self._sample_by_importance(self._subset_cost(pilot))
        if sample is not None and self._is_confirmed(sample, pilot, is_reference=False):
            return self._importance_answer(sample)
        return self._with_reference(pilot, sample)

    def _scaled(self, runs: int, least: int) -> int:
        return min(max(round(self._effort * runs), least), self._limit_state.remaining)

    def _top_up(self, done: int, needed: float, growth: float) -> int:
        """The next batch: a little more than seems needed, since stopping at the first good moment is biased."""
        size = min(_TOP_UP_FACTOR * needed - done + _TOP_UP_RUNS, growth * done)
        return min(math.ceil(size), self._limit_state.remaining)

    # Step 1: plain sampling.

    def _draw_plainly(self, n: int) -> Population:
        """Add `n` plain draws to the tally, and return the first block of them."""
        first = None
        for size in self._limit_state.blocks(n):
            block = Population.drawn(self._limit_state, size, self._plain_source, self._tally.calls)
            self._plain_failures.append(block[(block.margins <= 0) & (self._tally.events < MOST_POINTS)])
            self._tally.add(block.margins <= 0, np.isnan(block.margins))
            if first is None:
                first = block
        assert first is not None
        self.search.sampler.record(Mixture.standard(self._limit_state.dimension), first.points, first.margins)
        return first

    def _cost_of_other_methods(self) -> float:
        constant, per_input = _LEAST_RUNS_TO_SEARCH
        if self._limit_state.remaining < constant + per_input * self._limit_state.dimension:
            return math.inf
        return min(_SEARCH_COST + _SAMPLING_COST / self._cov**2, self._budget)

    def _sample_plainly(self, most_runs: float = math.inf) -> bool:
        """Go on to the target or to the end of the budget. False if a rare event would take over `most_runs`."""
        while self._plain_estimate().cov > self._cov and self._limit_state.remaining:
            done = self._tally.calls
            needed = done * (self._plain_estimate().cov / self._cov) ** 2
            if needed > most_runs and self._tally.events < _COMMON_SHARE * done:
                return False
            self._draw_plainly(self._top_up(done, needed, growth=1))
        return True

    def _plain_count(self) -> str:
        return f"{self._tally.events:,} of {counted(self._tally.calls, 'run')} showed the event"

    def _plain_estimate(self) -> Estimate:
        estimate = self._tally.estimate(self._confidence)
        # If every run shows the event, the formula gives a cov of 0, though the estimate is not exact.
        return dataclasses.replace(estimate, cov=1 / self._tally.events) if estimate.cov == 0 else estimate

    def _plain_answer(self) -> _MethodAnswer:
        draws = FailingDraws.of_chains(self._limit_state, Population.joined(self._plain_failures))
        return _MethodAnswer("Monte Carlo", self._plain_estimate(), self._tally.history(self._confidence), draws)

    def _subset_answer(self, estimate: Estimate, history: Convergence, simulation: SubsetSampler) -> _MethodAnswer:
        draws = FailingDraws.of_chains(self._limit_state, simulation.failing)
        return _MethodAnswer("subset simulation", estimate, history, draws)

    # Step 2: the two searches.

    def _run_subsets(self, first: Population, runs: float, most_batches: int) -> SubsetSampler:
        limit_state = self._limit_state
        start = limit_state.calls - len(first)
        subsets = SubsetSampler(limit_state, first, self._chain_source, self._confidence, most_batches=most_batches)
        with limit_state.allowance(runs):
            subsets.run()
        self.checks.append(f"Subset simulation, {counted(limit_state.calls - start, 'run')}: {subsets.describe()}.")
        return subsets

    def _learn_from(self, failing: Population) -> None:
        if len(failing):
            self.search.sampler.record_conditional(failing.weighted())

    def _search_regions(self, pilot: SubsetSampler) -> None:
        limit_state, search = self._limit_state, self.search
        start = limit_state.calls
        self._learn_from(pilot.failing)
        earlier_points, earlier_margins = self._earlier_failures
        points = np.concatenate([pilot.failing.points, earlier_points])
        margins = np.concatenate([pilot.failing.margins, earlier_margins])
        search.explore(points, margins, pilot.estimate().probability)
        # With no failure from anywhere, only more draws can show a small region.
        while not search.has_seen_failure and pilot.outcome != "remote":
            if limit_state.calls - start >= _BLIND_RUNS or limit_state.remaining < _PILOT_RUNS:
                break
            drawn = self._draw_plainly(min(_REFERENCE_LEVEL_RUNS, limit_state.remaining // 2))
            failing = drawn[drawn.margins <= 0]
            search.explore(failing.points, failing.margins, len(failing) / self._tally.calls)
        self.checks.append(f"Search, {counted(limit_state.calls - start, 'run')}: {search.describe()}.")

    def _upper_limit(self, pilot: SubsetSampler) -> _MethodAnswer:
        """When nothing has failed: the lower of the two upper limits."""
        plain = self._plain_answer()
        limit = pilot.estimate()
        if not (pilot.levels and limit.high < plain.estimate.high):
            return plain
        self.assumption = (
            " The upper limit is that of subset simulation, which assumes that the output leads towards failure. "
            f"With no assumption it is {outwards(plain.estimate.high, 2, True)}, from plain sampling."
        )
        return self._subset_answer(limit, as_history([self._limit_state.calls], [limit]), pilot)

    # Step 3: importance sampling.

    def _sample_by_importance(self, most_runs: float) -> _ImportanceSample | None:
        """Learn a density in rounds, then draw until the target is met.

        It returns the latest draws if the target would take over `most_runs` runs, or over the budget.
        """
        limit_state = self._limit_state
        sample: _ImportanceSample | None = None
        probability = 0.0
        needed = math.inf
        # The largest `needed` after the first round. Times cov², it is the variance of a term over probability².
        most_needed = 0.0
        for round_number in range(_MOST_ROUNDS):
            if limit_state.remaining < (1 if sample is None else len(sample.terms)):
                break
            size = min(round(self._round_runs * (_LATER_ROUND_FACTOR if round_number else 1)), limit_state.remaining)
            sample = self._draw_afresh(probability, size)
            probability = sample.terms.estimate(self._confidence).probability
            if probability and not round_number:
                self.search.show_thin_regions(probability)
            needed_before = needed
            needed = self._draws_needed(sample.terms)
            if round_number:
                most_needed = max(most_needed, needed)
            if probability and self.search.extend_to(reliability_index(probability)):
                self.checks.append(f"Search again, further out: {self.search.describe()}.")
                continue
            if round_number > 1 and math.isinf(min(needed_before, needed)):
                break
            least_rounds = _THIN_ROUNDS if self.search.thin_regions(probability) else 1
            is_believed = round_number >= least_rounds and sample.terms.effective_runs >= _LEAST_EFFECTIVE_RUNS
            is_learnt = is_believed and (needed < _NEAR_ROUNDS * size or needed > _LEAST_GAIN * needed_before)
            is_last = round_number == _MOST_ROUNDS - 1 or limit_state.remaining < 2 * size
            if not (is_learnt or is_last):
                continue
            if needed > most_runs:
                break
            if most_needed * self._cov**2 > _EVEN_WEIGHTS and limit_state.remaining > _SPARE_FACTOR * needed:
                # These draws were kept for their low variance, which with uneven weights means a low estimate.
                sample = self._draw_afresh(probability, math.ceil(min(most_needed, _FRESH_FACTOR * needed)))
                sample.terms = dataclasses.replace(sample.terms, inflation=_UNEVEN_INFLATION)
            if self._draw_to_target(sample, _RELEARNING_FACTOR * max(needed, size)):
                break
            most_needed = math.inf
        return sample

    def _draw_afresh(self, probability: float, n: int) -> _ImportanceSample:
        density = self.search.density(probability)
        start, first_row = self._limit_state.calls, self._limit_state.rows
        return _ImportanceSample(density, self.search.sampler.draw(density, n), start, first_row)

    def _draws_needed(self, terms: WeightedTerms) -> float:
        """The draws that would reach the target, going by these."""
        return terms.draws_to_trust(len(terms) * (terms.estimate(self._confidence).cov / self._cov) ** 2)

    def _draw_to_target(self, sample: _ImportanceSample, most_draws: float) -> bool:
        """Add draws until the target is met. False if a heavy weight puts it past `most_draws`, so learning pays."""
        while self._limit_state.remaining:
            done = len(sample.terms)
            needed = self._draws_needed(sample.terms)
            if not needed > done:
                break
            if needed > most_draws and self._limit_state.remaining > _SPARE_FACTOR * done:
                return False
            size = self._top_up(done, needed, growth=2)
            if size > done / 2:
                sample.density = self.search.density(sample.terms.estimate(self._confidence).probability)
            sample.terms = WeightedTerms.joined([sample.terms, self.search.sampler.draw(sample.density, size)])
        return True

    def _is_confirmed(self, sample: _ImportanceSample, subsets: SubsetSampler, is_reference: bool) -> bool:
        """Check importance sampling against the pilot or the reference, and add a line on the outcome."""
        estimate = sample.terms.estimate(self._confidence)
        other, other_name = self._estimate_to_compare(subsets)
        is_comparable = bool(estimate.probability and other.probability)
        regions = self.search.regions
        line = f"Importance sampling, {counted(len(sample.terms), 'run')}: {estimate.describe()}"
        if estimate.cov > self._cov and self._limit_state.remaining:
            fault = "its weights are too uneven"
        elif is_comparable and (other.excess_over(estimate) > _DISAGREEMENT or other.low > estimate.high):
            fault = f"that is less than {other_name}"
        elif is_reference and _uncovered_share(sample, subsets) > _MOST_UNCOVERED:
            fault = "it misses places where subset simulation finds failure"
        elif not (is_reference or (regions.is_complete and regions.nearest)):
            fault = "the regions are not all located"
        else:
            if not is_comparable:
                self.checks.append(f"{line}; no other method has an estimate to check it against.")
            elif estimate.low > other.high:
                self.checks.append(
                    f"{line}. That is more than {other_name}, which has missed some of the failures that these runs "
                    "show, and so does not confirm it."
                )
            elif max(estimate.probability / other.probability, other.probability / estimate.probability) > _AGREEMENT:
                self.checks.append(f"{line}, which is within the interval of {other_name}, too wide to confirm it.")
            else:
                self.checks.append(f"{line}, which agrees with {other_name}.")
            return True
        self.checks.append(f"{line}, but {fault}.")
        return False

    def _estimate_to_compare(self, subsets: SubsetSampler) -> tuple[Estimate, str]:
        """That of subset simulation, or that of the widened draws if it has seen next to no failure."""
        estimate = subsets.estimate()
        if not subsets.levels and len(subsets.failing) < FEW_EVENTS / 2:
            estimate = Estimate(0.0, 0.0, estimate.high, math.inf)
        widened = None if estimate.probability else self.search.estimate(self._confidence)
        if widened:
            return widened, f"the widened draws' {widened.describe()}"
        return estimate, "subset simulation"

    def _importance_answer(self, sample: _ImportanceSample) -> _MethodAnswer:
        estimate = self._tally.allowing_for_skipped(sample.terms.estimate(self._confidence), self._confidence)
        self.notes += sample.terms.few_weights(estimate, "Raise the budget.")
        if self._effort < _THIN_EFFORT:
            self.notes.append(
                f"a budget of {counted(self._whole_budget, 'run')} allows only a short search and no second method: a "
                "failure region may be missing, and the interval too short. A full search needs "
                f"{self._whole_budget - self._budget + _FULL_BUDGET:,}."
            )
        history = sample.terms.history(self._confidence, sample.start)
        draws = FailingDraws.of_runs(self._limit_state, sample.terms.values, sample.first_row + len(sample.terms))
        return _MethodAnswer("adaptive importance sampling", estimate, history, draws)

    # Step 4: a larger subset simulation.

    def _subset_cost(self, subsets: SubsetSampler) -> float:
        """The runs that subset simulation would take; infinite if it has not reached the event."""
        if subsets.outcome != "reached":
            return math.inf
        levels = len(subsets.levels) + 1
        return max(_SUBSET_COST * levels**2 / self._cov**2, _REFERENCE_LEVEL_RUNS * levels)

    def _new_subsets(self, size: float, like: SubsetSampler) -> SubsetSampler | None:
        """A subset simulation with about `size` runs a level, or as many as the budget allows; None if too few."""
        limit_state = self._limit_state
        # Allow for the intermediate levels of `like`, its last one, and one to spare.
        affordable = limit_state.remaining / (len(like.levels) + 2)
        size = min(size, affordable, _LARGEST_LEVEL_VALUES / limit_state.dimension)
        if size < _PILOT_RUNS:
            return None
        first = Population.drawn(limit_state, _LEVEL_MULTIPLE * int(size // _LEVEL_MULTIPLE), self._chain_source)
        return self._run_subsets(first, limit_state.remaining, _REFERENCE_BATCHES)

    def _with_reference(self, pilot: SubsetSampler, sample: _ImportanceSample | None) -> _MethodAnswer:
        """The fallback: a large subset simulation, which confirms importance sampling or replaces it."""
        is_flat = pilot.outcome == "flat" and not pilot.levels
        reference = None if is_flat else self._new_subsets(_REFERENCE_LEVEL_RUNS, like=pilot)
        if reference is None or not len(reference.failing):
            return self._unconfirmed(pilot, sample)
        if sample is not None and self._is_confirmed(sample, reference, is_reference=True):
            return self._importance_answer(sample)
        # Fit the density to the descendants of every other first-level draw, so that the rest can still test it.
        self._learn_from(reference.failing[reference.failing.ancestors % 2 == 0])
        with self._limit_state.allowance(self._limit_state.remaining / 2):
            sample = self._sample_by_importance(self._subset_cost(reference) / 2)
        if sample is not None and self._is_confirmed(sample, reference, is_reference=True):
            return self._importance_answer(sample)
        return self._by_subsets(reference, sample)

    def _by_subsets(self, reference: SubsetSampler, sample: _ImportanceSample | None) -> _MethodAnswer:
        """Pool ever larger subset simulations until the target is met."""
        simulations = [reference]
        calls = [self._limit_state.calls]
        estimates = [reference.estimate()]
        while estimates[-1].cov > self._cov:
            done = sum(simulation.size for simulation in simulations)
            size = max(done * (_SUBSET_TOP_UP_FACTOR * (estimates[-1].cov / self._cov) ** 2 - 1), _REFERENCE_LEVEL_RUNS)
            simulation = self._new_subsets(min(size, _MOST_SUBSET_GROWTH * done), like=reference)
            if simulation is None or simulation.outcome != "reached":
                break
            simulations.append(simulation)
            calls.append(self._limit_state.calls)
            estimates.append(pooled(simulations, self._confidence))
        other = None if sample is None else sample.terms.estimate(self._confidence)
        if other and other.probability and other.excess_over(estimates[-1]) > _DISAGREEMENT:
            self.notes.append(
                f"subset simulation gives {number(estimates[-1].probability, 2)} but importance sampling gives "
                f"{number(other.probability, 2)}: one of them misjudges a failure region. The interval holds both."
            )
            estimates[-1] = estimates[-1].widened_to(other)
        history = as_history(calls, estimates) if len(estimates) > 1 else reference.history()
        return self._subset_answer(estimates[-1], history, max(simulations, key=lambda each: each.size))

    def _unconfirmed(self, pilot: SubsetSampler, sample: _ImportanceSample | None) -> _MethodAnswer:
        """With no reference: plain sampling if the budget allows it, or else the best there is, with a warning."""
        rough = pilot.estimate() if sample is None else sample.terms.estimate(self._confidence)
        # Plain sampling takes about 1 / (probability × cov²) runs.
        if rough.probability * self._limit_state.remaining * self._cov**2 > 1:
            self._sample_plainly()
            self.checks.append(f"Plain sampling, for want of a better way: {self._plain_count()}.")
            return self._plain_answer()
        if sample is not None and rough.probability and rough.cov <= pilot.estimate().cov:
            answer = self._importance_answer(sample)
        elif pilot.levels:
            answer = self._subset_answer(pilot.estimate(), pilot.history(), pilot)
        else:
            answer = self._plain_answer()
        self.notes.append(
            "the checks left a doubt that no second method could settle: a failure region may be missing, and the "
            "probability higher than its interval. Raise the budget, or give an output that tells how near failure is."
        )
        return answer


def _uncovered_share(sample: _ImportanceSample, reference: SubsetSampler) -> float:
    """The share of the reference's failures whose weight is so large that the draws may have met none like them."""
    weights = sample.density.weights(reference.failing.points)
    return float((weights > _HEAVY_WEIGHT * sample.terms.values.sum()).mean())
