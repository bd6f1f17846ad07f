"""The three strategies of `monotone_bounds`: how each chooses its runs, and estimates the probability from them.

Each has `advance(count)`, which makes up to so many runs and says whether more could settle anything, and `estimate`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from otuq._base.formatting import counted
from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array
from otuq.monotone.acquisition import Acquisition, run_batch
from otuq.monotone.cube import CubeRuns
from otuq.monotone.dominance import is_below_any
from otuq.monotone.undecided import UndecidedSet
from otuq.monotone.volumes import VolumeBounds

# Each value is a choice, not tuned.
_HISTORY_POINTS = 40  # at which a random strategy's estimate is worked out
_HISTORY_GROWTH = 1.1  # the tight strategy's estimate is worked out each time the runs grow by this factor
_RESERVE = 512  # undecided draws that are made ahead
_TOLERATED_UNCOUNTED = 0.02  # past this share of the bounds' gap left uncounted, the likelihood uses sampled volumes
_BISECTIONS = 60  # enough for every digit
_CENTRES = 32  # of the importance density
_BLOCKS = (64, 256, 1024, *[4096] * 8)  # the draws of one stage, in turn, until one is undecided
_FEW_STAGES = 50  # with fewer, a warning says that the second estimator is biased
_FEW_EVENTS = 10  # with a smaller effective number, there is no confidence interval


@dataclass(frozen=True, kw_only=True)
class StrategyEstimate:
    """`history` gives the estimate after some numbers of runs. `interval` is None when it has no confidence level."""

    probability: float
    history: dict[int, float]
    interval: tuple[float, float] | None = None
    variance: float | None = None
    fisher_information: float | None = None
    estimators: dict[str, dict[str, float]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


class TightStrategy:
    """Each run goes where it should shrink the bounds most. The estimate is that of the boundary model."""

    def __init__(self, runs: CubeRuns, threshold: float) -> None:
        source = generator(runs.seed, Stream.UNDECIDED)
        self._runs = runs
        self._central = Acquisition(runs, threshold, "both", source)
        self._acquisitions = [self._central]
        if runs.tolerance:
            # A run counts only if it clears the threshold by the tolerance, so each bound has a threshold of its own.
            self._acquisitions = [
                Acquisition(runs, threshold - runs.tolerance, "failing", source),
                Acquisition(runs, threshold + runs.tolerance, "safe", source),
            ]
        self._history: dict[int, float] = {}

    def advance(self, count: int) -> bool:
        if len(self._runs) > _HISTORY_GROWTH * max(self._history, default=0):
            self._record_estimate()
        return run_batch(self._runs, self._acquisitions, count)

    def estimate(self, sure: VolumeBounds, confidence: float) -> StrategyEstimate:
        self._record_estimate()
        return StrategyEstimate(probability=self._history[len(self._runs)], history=self._history)

    def _record_estimate(self) -> None:
        self._central.update()
        self._history[len(self._runs)] = self._central.estimate()


class _RandomStrategy:
    """A strategy whose runs are random draws, which gives its estimate a confidence interval."""

    def __init__(self, runs: CubeRuns, threshold: float) -> None:
        self._runs = runs
        self._threshold = threshold
        self._source = generator(runs.seed, Stream.UNDECIDED)
        self._undecided = UndecidedSet(runs.cube.dimension, self._source)
        self._seen = 0
        self._reserve = np.empty((0, runs.cube.dimension))
        self._sampled_volume = 1.0

    def _draw(self, count: int) -> Array:
        """The scores of `count` independent uniform draws from what the runs leave undecided; none if nothing is."""
        runs, new = self._runs, slice(self._seen, None)
        self._seen = len(runs)
        fails, is_safe = runs.failing(self._threshold)[new], runs.safe(self._threshold)[new]
        self._undecided.settle(runs.high[new][fails], runs.low[new][is_safe])
        # Earlier draws that have not been used, and that are still undecided, are as good as new.
        is_open = self._undecided.holds(special.ndtr(self._reserve))
        self._reserve = self._reserve[is_open]
        self._sampled_volume = self._sampled_volume * is_open.sum() / max(len(is_open), 1)
        if len(self._reserve) < count + _RESERVE / 2:
            self._reserve = self._undecided.draw(count + _RESERVE)
            self._sampled_volume = self._undecided.volume
        drawn, self._reserve = np.split(self._reserve, [count])
        return drawn

    def _events(self, outputs: Array) -> tuple[Array, Array, Array]:
        """Three indicators of the event, which count a failed run by the model's policy, as safe, and as an event."""
        is_event = (outputs <= self._threshold).astype(float)
        has_failed = np.isnan(outputs)
        by_policy = np.where(has_failed, 1.0 if self._runs.counts_failed_runs_as_events else np.nan, is_event)
        return by_policy, is_event, is_event + has_failed


def _history_rows(count: int) -> list[int]:
    """The draws, of `count`, after which an estimate is worked out for the history."""
    return [int(size) - 1 for size in np.unique(np.geomspace(1, count, _HISTORY_POINTS).round())]


class _UniformDraw(NamedTuple):
    """The numbers of runs before and after its batch, the sampled volume that it came from, and its output."""

    before: int
    after: int
    volume: float
    output: float


class UniformStrategy(_RandomStrategy):
    """Uniform draws in the undecided set, and their conditional likelihood (Bousquet, 2012).

    Given the bounds p⁻ and p⁺ that held when it was drawn, such a run fails with probability (p - p⁻) / (p⁺ - p⁻).
    The draws of one batch share the bounds that held before it.
    """

    def __init__(self, runs: CubeRuns, threshold: float) -> None:
        super().__init__(runs, threshold)
        self._draws: list[_UniformDraw] = []

    def advance(self, count: int) -> bool:
        before = len(self._runs)
        outputs = self._runs.run_at(self._draw(count))
        self._draws += [_UniformDraw(before, len(self._runs), self._sampled_volume, output) for output in outputs]
        return len(outputs) > 0

    def estimate(self, sure: VolumeBounds, confidence: float) -> StrategyEstimate | None:
        before, after, volumes, outputs = np.reshape(self._draws, (-1, 4)).T
        if np.isnan(outputs).all():
            return None
        places = np.searchsorted(sure.runs, before)
        lower, upper = sure.lower[places], sure.upper[places]
        if sure.uncounted > _TOLERATED_UNCOUNTED * (sure.upper[-1] - sure.lower[-1]):
            # Partly counted volumes overstate the set that the draws came from, which would bias the estimate.
            upper = np.minimum(upper, lower + volumes)

        def likelihood(events: Array, runs: int) -> _ConditionalLikelihood:
            place = np.searchsorted(sure.runs, runs)
            made = after <= runs
            least = sure.lower[place]
            most = max(min(sure.upper[place], upper[made].min()), least)
            return _ConditionalLikelihood(lower[made], upper[made], events[made], least, most)

        events, fewest_events, most_events = self._events(outputs)
        total = len(self._runs)
        final = likelihood(events, total)
        low = likelihood(fewest_events, total).interval(confidence)[0]
        high = likelihood(most_events, total).interval(confidence)[1]
        # At an end of its range the likelihood has no peak, whose width would give a variance.
        information = final.information() if final.has_peak else None
        warnings = []
        if not final.has_peak and sure.upper[-1] > 2 * sure.lower[-1]:
            warnings.append(
                "the likelihood is largest at a sure bound, so the estimate is only that bound, and has no variance. "
                "Rely on the interval, raise the budget, or use strategy='tight'."
            )
        return StrategyEstimate(
            probability=final.best,
            history={int(runs): likelihood(events, runs).best for runs in after[_history_rows(len(after))]},
            interval=(low, high),
            variance=information and 1 / information,
            fisher_information=information,
            warnings=tuple(warnings),
        )


class _ConditionalLikelihood:
    """The likelihood of p in [`least`, `most`], for draws made under these bounds. A NaN event leaves its draw out."""

    def __init__(self, lower: Array, upper: Array, events: Array, least: float, most: float) -> None:
        is_known = ~np.isnan(events)
        self._lower, self._upper = lower[is_known], upper[is_known]
        self._lower_of_failing = lower[events == 1]
        self._upper_of_safe = upper[events == 0]
        self._least, self._most = least, most
        self.best = _first_true(lambda p: self._slope(p) < 0, least, most)
        self.has_peak = least < self.best < most

    def information(self) -> float:
        """Fisher's information at the estimate p: Σ 1 / ((p - p⁻)(p⁺ - p))."""
        with np.errstate(divide="ignore", over="ignore"):
            return float(np.sum(1 / np.maximum((self.best - self._lower) * (self._upper - self.best), 0)))

    def interval(self, confidence: float) -> tuple[float, float]:
        """The values of p that a likelihood-ratio test does not reject."""
        level = self._logarithm(self.best) - special.ndtri((1 + confidence) / 2) ** 2 / 2
        return (
            _first_true(lambda p: self._logarithm(p) >= level, self._least, self.best),
            _first_true(lambda p: self._logarithm(p) < level, self.best, self._most),
        )

    def _factors(self, p: float) -> tuple[Array, Array]:
        """The likelihood's factors, up to constants: p - p⁻ for the failing draws, and p⁺ - p for the safe ones."""
        return np.maximum(p - self._lower_of_failing, 1e-300), np.maximum(self._upper_of_safe - p, 1e-300)

    def _slope(self, p: float) -> float:
        failing, safe = self._factors(p)
        return float((1 / failing).sum() - (1 / safe).sum())

    def _logarithm(self, p: float) -> float:
        return float(np.log(np.concatenate(self._factors(p))).sum())


def _first_true(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Where `holds` turns true, or the end of the range beyond which it would."""
    if holds(low):
        return low
    if not holds(high):
        return high
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


class _ImportanceStage(NamedTuple):
    """The draws up to an undecided one. A term is a draw's weight if it fails, and else 0."""

    after: int  # the number of runs after its batch
    draws: int
    first_term: float  # NaN if the first draw is the one that is run
    settled_sum: float  # of the terms of the settled draws
    settled_squares: float
    weight: float  # of the draw that is run
    output: float


class ImportanceStrategy(_RandomStrategy):
    """Sequential importance sampling in Gaussian space (Moutoussamy and others, 2014).

    A stage draws from unit normal laws centred on undecided points until a draw is itself undecided, and runs that one:
    the outcome of the others is known. Those authors take one centre a stage. A mixture of several keeps the weights
    bounded when the event has several regions.
    """

    def __init__(self, runs: CubeRuns, threshold: float) -> None:
        super().__init__(runs, threshold)
        self._stages: list[_ImportanceStage] = []

    def advance(self, count: int) -> bool:
        centres = self._draw(_CENTRES)
        if not len(centres):
            return False
        stages = [self._draw_until_undecided(centres) for _ in range(count)]
        points = [z for z, _ in stages if z is not None]
        outputs = iter(self._runs.run_at(np.reshape(points, (-1, centres.shape[1]))))
        for z, terms in stages:
            stage = _ImportanceStage(
                after=len(self._runs),
                draws=len(terms) + (z is not None),
                first_term=terms[0] if len(terms) else math.nan,
                settled_sum=terms.sum(),
                settled_squares=np.sum(terms**2),
                weight=0.0 if z is None else _weights(z[None], centres)[0],
                output=math.inf if z is None else next(outputs),
            )
            self._stages.append(stage)
        return bool(points)

    def _draw_until_undecided(self, centres: Array) -> tuple[Array | None, Array]:
        """The first undecided draw, unless they have become too rare, and the terms of the settled draws before it."""
        terms = []
        for size in _BLOCKS:
            z = self._source.choice(centres, size) + self._source.standard_normal((size, centres.shape[1]))
            u = special.ndtr(z)
            undecided = np.flatnonzero(self._undecided.holds(u))
            settled = slice(undecided[0] if undecided.size else None)
            fails = is_below_any(u[settled], self._undecided.failing)
            terms.append(np.zeros(len(fails)))
            terms[-1][fails] = _weights(z[settled][fails], centres)
            if undecided.size:
                return z[undecided[0]], np.concatenate(terms)
        return None, np.concatenate(terms)

    def estimate(self, sure: VolumeBounds, confidence: float) -> StrategyEstimate | None:
        if len(self._stages) < 2:
            return None
        after, draws, first_terms, sums, squares, weights, outputs = np.transpose(self._stages)
        events, fewest_events, most_events = self._events(outputs)
        run_terms = weights * np.nan_to_num(events)
        # The first estimator takes the first draw of each stage, and the second takes them all.
        first_terms = np.where(np.isnan(first_terms), run_terms, first_terms)
        first = {"probability": float(first_terms.mean()), "variance": float(first_terms.var(ddof=1) / len(draws))}
        total = draws.sum()
        means = (sums + run_terms).cumsum() / draws.cumsum()
        probability = float(means[-1])
        mean_square = (squares + run_terms**2).sum() / total
        variance = float(max(mean_square - probability**2, 0) / (total - 1))
        margin = special.ndtri((1 + confidence) / 2) * math.sqrt(variance)
        low = float((sums + weights * fewest_events).sum() / total - margin)
        high = float((sums + weights * most_events).sum() / total + margin)
        effective_events = total * probability**2 / mean_square if mean_square else 0.0
        warnings = []
        if len(draws) < _FEW_STAGES:
            warnings.append(
                f"the estimate divides by a random number of draws, which biases it on as few as "
                f"{counted(len(draws), 'random run')}. Rely on the sure bounds, or use strategy='uniform'."
            )
        if effective_events < _FEW_EVENTS:
            warnings.append(
                f"fewer than {_FEW_EVENTS} draws carry the estimate, too few for a confidence interval, so the "
                "interval is the sure one. Raise the budget, or use strategy='tight'."
            )
        has_interval = effective_events >= _FEW_EVENTS and low < sure.upper[-1] and high > sure.lower[-1]
        return StrategyEstimate(
            probability=probability,
            history={int(after[row]): float(means[row]) for row in _history_rows(len(after))},
            interval=(low, high) if has_interval else None,
            variance=variance,
            estimators={"first": first, "second": {"probability": probability, "variance": variance}},
            warnings=tuple(warnings),
        )


def _weights(z: Array, centres: Array) -> Array:
    """The standard normal density over that of the mixture."""
    exponents = z @ centres.T - (centres**2).sum(axis=1) / 2
    return np.asarray(len(centres) * np.exp(-np.logaddexp.reduce(exponents, axis=1)))
