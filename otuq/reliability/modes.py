"""The failure modes of a system: the probability of each, and its share of the system's failures.

The draws of an estimator give the shares, and with them the probability of a mode that fails the system by itself and
often. They say little of any other mode, which mostly fails where they do not go. That gets a kriging of its own output
on those runs and a short search, and only if the kriging is poor, a small subset simulation.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from otuq._base.formatting import MISSING, Grid, number, outwards
from otuq._base.seeds import Stream, generator
from otuq._base.threads import one_thread
from otuq._base.validation import Array, Mask
from otuq.inputs.data_uncertainty import probability_interval
from otuq.inputs.inputs import Inputs
from otuq.reliability.candidate_pool import CandidatePool
from otuq.reliability.estimates import Estimate, binomial_interval, effective_size
from otuq.reliability.kriged_limit_state import MOST_KRIGED_INPUTS, KrigedLimitState
from otuq.reliability.limit_state import LimitState
from otuq.reliability.problem import Problem
from otuq.reliability.search_design import SearchDesign, full_search
from otuq.reliability.spherical import reliability_index
from otuq.reliability.subset_sampler import Population, SubsetSampler, with_fit_error

# Each is a choice, not tuned.
_ENOUGH_DRAWS = 40  # effective ones that show a mode, which give its share within about 15 %
_POOR_COV = 0.3  # a kriging that is less precise gives way to subset simulation
_LEVEL_RUNS = 500  # of that simulation
_FURTHEST_SEARCH = 4.0  # the largest reliability index for which the modes are searched
_SHOWN_MODES = 12  # in a table


@dataclass(frozen=True, kw_only=True)
class FailureMode:
    """One failure mode of a system, taken by itself.

    Attributes
    ----------
    event
        The mode as it is written, such as "PCT ≥ 1477".
    probability, interval
        Its probability, whatever the other modes do, with an interval of the same kind as the system's.
    share
        The share of the system's failures in which it fails. Modes can fail together, so shares may add up to over 1.
    beta
        Its reliability index: -Φ⁻¹(`probability`), or for `form` and `sorm` the distance of its design point.
    design_point
        `form` and `sorm`: its likeliest inputs.
    result
        `form` and `sorm`: their whole result on this mode. A kriging method: the kriging of its output.
    """

    event: str
    probability: float
    interval: tuple[float, float] | None
    share: float
    beta: float
    design_point: dict[str, float] | None = None
    result: Any = None

    @classmethod
    def of(cls, event: str, estimate: Estimate, share: float) -> FailureMode:
        """The mode that has this estimate."""
        p = estimate.probability
        interval = min(estimate.low, p), max(estimate.high, p)
        return cls(event=event, probability=p, interval=interval, share=share, beta=-float(special.ndtri(p)))


def mode_tables(modes: Mapping[str, FailureMode] | None) -> list[Grid]:
    """The table of the modes, the largest share first; none for a single event."""
    if modes is None:
        return []
    rows = []
    for mode in sorted(modes.values(), key=lambda mode: -np.nan_to_num(mode.share))[:_SHOWN_MODES]:
        interval = MISSING
        if mode.interval is not None:
            interval = f"[{outwards(mode.interval[0], 2, False)}, {outwards(mode.interval[1], 2, True)}]"
        beta = f"{round(mode.beta, 2) + 0.0:.2f}" if math.isfinite(mode.beta) else MISSING
        share = MISSING if math.isnan(mode.share) else f"{100 * mode.share:.1f} %"
        rows.append(
            [
                mode.event,
                MISSING if math.isnan(mode.probability) else number(mode.probability, 3),
                interval,
                beta,
                share,
            ]
        )
    caption = "Failure modes" + (f"; the first {_SHOWN_MODES} of {len(modes)}" if len(modes) > _SHOWN_MODES else "")
    return [Grid(["mode", "probability", "interval", "β", "share of the failures"], rows, caption)]


@dataclass(frozen=True)
class FailingDraws:
    """Rows `x` of the inputs whose `weights` make them follow the failures, and the modes that `fail` in each.

    They are worth `size` independent draws.
    """

    x: Array
    fail: Mask
    weights: Array
    size: float

    @classmethod
    def of_runs(cls, limit_state: LimitState, weights: Array, end: int | None = None) -> FailingDraws | None:
        """The runs before the `end`, or the latest, with their importance weights. None if they were not kept."""
        end = limit_state.rows if end is None else end
        found = limit_state.failures(np.arange(end - len(weights), end))
        if found is None:
            return None
        fails, x, modes = found
        return cls(x, modes, weights[fails], effective_size(weights[fails]) if weights[fails].any() else 0.0)

    @classmethod
    def of_chains(cls, limit_state: LimitState, failing: Population) -> FailingDraws | None:
        """The failures of a subset simulation. None if they were not kept."""
        found = limit_state.failures(failing.rows)
        if found is None:
            return None
        _, x, modes = found
        return cls(x, modes, np.ones(len(x)), failing.weighted().size if len(failing) else 0.0)

    @classmethod
    def of_pool(cls, problem: Problem, pool: CandidatePool | None) -> FailingDraws:
        """The failures that krigings predict, if there are any."""
        if pool is None or not pool.failing_weights().any():
            return cls(
                np.empty((0, len(problem.inputs.names))), np.empty((0, len(problem.events)), bool), np.empty(0), 0.0
            )
        weights = pool.failing_weights()
        rows = weights > 0
        fail = pool.prediction.mean[rows] + pool.noise[rows] <= 0
        return cls(problem.physical(pool.points[rows]), fail, weights[rows], effective_size(weights))

    def data_interval(self, inputs: Inputs, probability: float, confidence: float) -> tuple[float, float] | None:
        """The range of the probability that the data behind any fitted laws leave."""
        return probability_interval(inputs, self.x, self.weights, probability, confidence)

    def sizes(self) -> Array:
        """What the draws are worth for the share of each mode: less than `size`, if its own have the heavy weights."""
        shares, weights = self.shares(), np.abs(self.weights) / (self.weights.sum() or 1)
        variances = weights**2 @ (self.fail - shares) ** 2
        return np.asarray(np.fmin(self.size, shares * (1 - shares) / np.where(variances > 0, variances, np.nan)))

    def shares(self) -> Array:
        """That of each mode; NaN if no draw fails."""
        total = self.weights.sum()
        return np.clip(self.weights @ self.fail / total, 0, 1) if total > 0 else np.full(self.fail.shape[1], np.nan)


def sampled_modes(
    limit_state: LimitState,
    estimate: Estimate,
    draws: FailingDraws | None,
    confidence: float,
    seed: int,
    kriged: KrigedLimitState | None = None,
    left_out: Sequence[float] = (),
) -> dict[str, FailureMode] | None:
    """The modes of a system that has this `estimate`.

    If the `draws` are those of a `kriged` system, its error counts, and the most that it has `left_out` of each.
    """
    system = limit_state.system
    if system is None or draws is None:
        return None
    shares, sizes = draws.shares().tolist(), draws.sizes().tolist()
    is_settled = [
        [mode] in system.cut_sets and shares[mode] * sizes[mode] >= _ENOUGH_DRAWS for mode in range(len(sizes))
    ]
    is_kriging_error = kriged is not None
    # The system's interval allows for any outcome of skipped runs, so they cannot hide more than its width.
    has_skipped = limit_state.runner.failures and limit_state.runner.on_failure == "skip"
    hidden = estimate.high - estimate.low if has_skipped else 0.0
    if kriged is None and not all(is_settled):
        kriged = _kriged_modes(limit_state, estimate.probability, confidence, seed)
    modes = {}
    for mode, (name, share) in enumerate(zip(system.names, shares, strict=True)):
        found = joint = _joint_estimate(estimate, share, sizes[mode], confidence)
        with one_thread():
            own = None if kriged is None or (is_settled[mode] and not is_kriging_error) else kriged.mode_estimate(mode)
        is_poor = own is None or own.cov > _POOR_COV or own.high < joint.low
        if [mode] not in system.cut_sets:
            if is_poor and not is_kriging_error:
                own = _by_subsets(limit_state, mode, confidence, seed) or own
            found = Estimate(joint.probability, joint.low, 1.0, math.inf) if own is None else own
            found = dataclasses.replace(found, probability=max(found.probability, joint.probability))
        elif own is not None and is_settled[mode]:
            found = joint.widened_to(own)
        elif own is not None and not is_poor and own.low < joint.high and estimate.probability:
            found = dataclasses.replace(own, probability=min(own.probability, estimate.probability))
            share = found.probability / estimate.probability
        high = found.high + hidden + (left_out[mode] if left_out else 0)
        found = dataclasses.replace(found, low=max(found.low - hidden, 0), high=min(high, 1))
        with limit_state.focused([mode]):
            found = with_fit_error(limit_state, found, confidence, seed)
        modes[name] = FailureMode.of(system.describe_mode(name), found, share)
    return modes


def _kriged_modes(limit_state: LimitState, probability: float, confidence: float, seed: int) -> KrigedLimitState | None:
    """The krigings of the runs so far. A mode that is no cut set may fail far from them all, so it needs a search."""
    if limit_state.dimension > MOST_KRIGED_INPUTS:
        return None
    start = limit_state.rows
    if any(len(cut) > 1 for cut in limit_state.cut_sets):
        index = min(reliability_index(probability), _FURTHEST_SEARCH)
        with limit_state.allowance(limit_state.remaining), limit_state.runner.past_failures():
            design = SearchDesign(np.empty((0, limit_state.dimension)), index, generator(seed, Stream.EXPLORATION, 1))
            limit_state.mode_margins(design.next(full_search(limit_state.dimension) // 2).points)
    u, margins = limit_state.visited_modes()
    with one_thread():
        return KrigedLimitState.of_runs(limit_state.problem, u, margins, confidence, seed, limit_state.rows - start)


def _joint_estimate(system: Estimate, share: float, draws: float, confidence: float) -> Estimate:
    """The probability that the system fails, and with it a mode that has this `share` of so many draws."""
    p = system.probability
    if math.isnan(share) or not p:
        return Estimate(0.0, 0.0, system.high, math.inf)
    count = share * draws
    least, most = map(float, binomial_interval(count if count >= 1 else 0, draws, confidence))
    low = p * share - math.hypot(share * (p - system.low), p * (share - least))
    high = p * share + math.hypot(share * (system.high - p), p * (most - share))
    return Estimate(p * share, max(low, 0), min(high, system.high), math.inf)


def _by_subsets(limit_state: LimitState, mode: int, confidence: float, seed: int) -> Estimate | None:
    """The probability of one mode from new runs, if the budget has enough of them."""
    source = generator(seed, Stream.CHAINS, mode)
    with limit_state.focused([mode]), limit_state.allowance(limit_state.remaining):
        sampler = SubsetSampler(limit_state, Population.drawn(limit_state, _LEVEL_RUNS, source), source, confidence)
        sampler.run()
        return sampler.estimate()
    return None
