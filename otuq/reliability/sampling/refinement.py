"""Importance sampling to a target coefficient of variation: learn a density, then draw until the target is met."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

from otuq.reliability.estimates import Terms
from otuq.reliability.limit_state import LimitState
from otuq.reliability.mixture import Mixture
from otuq.reliability.sampling.survey import Survey
from otuq.reliability.spherical import reliability_index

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
