"""The surrogate by which `cover.py` chooses runs. No result rests on it.

It is the one of three that best predicts the sides of held-out runs: the kriging of `surrogates/`, which suits a smooth
output; the process of `additive_process.py`, which suits cliffs and kinks; and the same as a classifier, for an output
that jumps at the threshold or says only yes or no. Another kriging learns where runs fail. Outputs are oriented.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array, Indices, Mask
from otuq.inputs.distribution import Law
from otuq.monotone.additive_process import LEAST_PRECISION, AdditiveProcess
from otuq.monotone.cube import CubeAxis, CubeRuns, scores
from otuq.runs.outputs import standardised, varies
from otuq.surrogates.gaussian_process import (
    FittedProcess,
    Frame,
    Observations,
    fit_process,
    left_out,
    means,
    moments,
    process_at,
)
from otuq.surrogates.kernels import KERNELS
from otuq.surrogates.kriging_fit import ProcessForm, chosen_form

# Each value is a choice; docs/benchmarks.md measures them together.
_MOST_RUNS = 150  # in a kriging: those nearest to a threshold
_RUNS_PER_INPUT = 3  # or so many for each input, if that is more
_MOST_SITES = 250  # in an additive process
_SPARE_RUNS = 2  # that a kriging needs beyond one for each input
_STARTS = 2  # random ones, in the search for its parameters
_SEARCH_GROWTH = 1.1  # parameters are searched again when the runs have grown by this factor
_KRIGING_GROWTH = 1.6  # those of a kriging, which take longer, by this one, unless a run has surprised it
_SURPRISE = 3.0  # standard deviations
_NEGLIGIBLE = 1e-3  # an error that calls for no search, on a scale where the spread of the outputs is about 1
_DISTINCT_SHARE = 0.5  # with fewer distinct outputs among the runs, only the classifier is tried
_GOOD_LOSS = 0.03  # a kriging with a lower mean log-loss on the sides of the runs gets no rival
_LEAST_LIKELIHOOD = 0.005  # added to that of a run, so that one surprise does not decide
_PRECISE_RUNS = 3  # the surrogate is precise if it has predicted so many in a row
_PRECISE = 0.05  # within this, on the same scale
_DOUBTFUL_FINISHING = 0.1
_LEAST_FINISHING = 0.01  # no point is ruled out by the failures around it
_TABLE_SCORES = np.linspace(-7, 7, 141)


class _Learner(ABC):
    """A fit that follows a growing set of runs."""

    _searched_at = 0

    @abstractmethod
    def learn(self, points: Array, outputs: Array, rows: Indices) -> bool:
        """Fit to some of the `rows`, which start with the most useful. False if they do not allow a fit."""

    @abstractmethod
    def outputs(self, points: Array) -> Array:
        """The predicted outputs."""

    @abstractmethod
    def margins(self, points: Array, limits: Array) -> tuple[Array, Array]:
        """The mean excess over `limits` and its standard deviation, on the scale of the process."""

    @abstractmethod
    def held_out(self, threshold: float, rows: Indices) -> Array:
        """The normal score with which each of these runs, or of about these, is put on its side by the others."""

    def _is_search(self, count: int, growth: float = _SEARCH_GROWTH) -> bool:
        """Whether it is time to search for the parameters again, with `count` runs."""
        is_due = count > growth * self._searched_at
        self._searched_at = count if is_due else self._searched_at
        return is_due


class _KrigingLearner(_Learner):
    """With `laws`, it may take logarithms, as in `monotonicity`. `signs` turn points back into inputs."""

    _fit: FittedProcess

    def __init__(self, source: np.random.Generator, signs: Array, laws: Sequence[Law] = ()) -> None:
        self._source = source
        self._signs = signs
        self._laws = laws
        self._form: ProcessForm | None = None
        self.was_surprised = False

    def learn(self, points: Array, outputs: Array, rows: Indices) -> bool:
        count, rows = len(rows), _nearest(rows, points)
        x, y = points[rows] * self._signs, outputs[rows]
        if len(np.unique(x, axis=0)) <= x.shape[1] + _SPARE_RUNS or not varies(y[:, None])[0]:
            return False
        earlier = [self._fit.parameters] if self._form else []
        is_search = self._is_search(count, _SEARCH_GROWTH if self.was_surprised else _KRIGING_GROWTH)
        if is_search and self._form and not self.was_surprised:
            is_search = np.abs(left_out(self._fit)[0]).max() > _NEGLIGIBLE
        if self._form is None or is_search or not _has_full_trend(self._form.frames[0], x):
            is_search, self.was_surprised = True, False
            frame = Frame.around(x, is_linear=True)
            self._form = ProcessForm(KERNELS["matern52"], [Frame.around(x)])
            if self._laws and _has_full_trend(frame, x):
                self._form = chosen_form([frame], self._laws, x, y, None, self._source)
        z, self._offset, self._scale = standardised(self._form.warped(y)[:, None])
        observed = Observations.of(self._form.frames[0], x, z[:, 0])
        if is_search:
            self._fit = fit_process(observed, self._form.kernel, self._source, starts=_STARTS, earlier=earlier)
        else:
            self._fit = process_at(observed, self._form.kernel, earlier[0])
        return True

    def outputs(self, points: Array) -> Array:
        assert self._form is not None
        warped = self._offset + self._scale * means(self._fit, points * self._signs)
        return np.asarray(warped if self._form.warp is None else self._form.warp.output(warped))

    def margins(self, points: Array, limits: Array) -> tuple[Array, Array]:
        mean, variance = moments(self._fit, points * self._signs)
        return mean - self._scaled(limits), np.sqrt(variance)

    def held_out(self, threshold: float, rows: Indices) -> Array:
        errors, variances = left_out(self._fit)
        margins = self._fit.observed.y - self._scaled(np.array([threshold]))
        return np.asarray(np.where(margins > 0, 1, -1) * (margins - errors) / np.sqrt(variances))

    def _scaled(self, outputs: Array) -> Array:
        assert self._form is not None
        return np.asarray((self._form.warped(outputs) - self._offset) / self._scale)


class _AdditiveRegression(_Learner):
    """Its prior is a plane, so it serves from the first run on."""

    def __init__(self, process: AdditiveProcess, to_scores: Callable[[Array], Array]) -> None:
        self._process = process
        self._to_scores = to_scores
        self._offset, self._scale = 0.0, 1.0

    def learn(self, points: Array, outputs: Array, rows: Indices) -> bool:
        if not rows.size:
            return True
        is_search = self._is_search(len(rows))
        self._rows = rows[:_MOST_SITES]
        z, self._outputs = self._to_scores(points[self._rows]), outputs[self._rows]
        if is_search:
            y, mean, sd = standardised(self._outputs[:, None])
            centred = z - z.mean(axis=0)
            # By ridge regression, since the runs may be fewer than the inputs.
            slopes = np.linalg.solve(centred.T @ centred + np.eye(z.shape[1]), centred.T @ y)
            self._scale = float(sd[0] * max(np.linalg.norm(slopes), 0.1) or abs(mean[0]) or 1)
            self._offset = float(mean[0] - self._scale * self._process.prior_mean(z).mean())
        self._process.condition(z, (self._outputs - self._offset) / self._scale, is_search)
        return True

    def outputs(self, points: Array) -> Array:
        return self._offset + self._scale * self._process.predict(self._to_scores(points))[0]

    def margins(self, points: Array, limits: Array) -> tuple[Array, Array]:
        mean, sd = self._process.predict(self._to_scores(points))
        return mean - (limits - self._offset) / self._scale, sd

    def held_out(self, threshold: float, rows: Indices) -> Array:
        mean, sd = self._process.held_out()
        found = np.where(self._outputs > threshold, 1, -1) * (mean - (threshold - self._offset) / self._scale) / sd
        return np.asarray(found[np.isin(self._rows, rows)])


class _Classifier(_Learner):
    """It knows only the side of its `threshold` on which each run fell. Its `outputs` are margins, about 0."""

    def __init__(self, process: AdditiveProcess, to_scores: Callable[[Array], Array], threshold: float) -> None:
        self._process = process
        self._to_scores = to_scores
        self._threshold = threshold
        self._rows = np.empty(0, int)
        self._seen = 0

    def learn(self, points: Array, outputs: Array, rows: Indices) -> bool:
        process = self._process
        new = np.sort(rows[rows >= self._seen][: 2 * _MOST_SITES])
        self._seen = len(points)
        if new.size:
            kept = np.sort(np.argsort(-process.precisions, kind="stable")[:_MOST_SITES])
            self._rows = np.append(self._rows[kept], new)
            self._signs = np.where(outputs[self._rows] > self._threshold, 1.0, -1.0)
            process.z = self._to_scores(points[self._rows])
            process.precisions = np.append(process.precisions[kept], np.full(len(new), LEAST_PRECISION))
            process.shifts = np.append(process.shifts[kept], np.zeros(len(new)))
            process.propagate(self._signs, self._is_search(len(rows)))
        return True

    def outputs(self, points: Array) -> Array:
        return self._process.predict(self._to_scores(points))[0]

    def margins(self, points: Array, limits: Array) -> tuple[Array, Array]:
        return self._process.predict(self._to_scores(points))

    def held_out(self, threshold: float, rows: Indices) -> Array:
        mean, sd = self._process.held_out()
        return np.asarray((self._signs * mean / sd)[np.isin(self._rows, rows)])


def _nearest(rows: Indices, points: Array) -> Indices:
    return rows[: max(_MOST_RUNS, _RUNS_PER_INPUT * points.shape[1])]


def _has_full_trend(frame: Frame, x: Array) -> bool:
    trend = frame.sites(x).trend
    return bool(np.linalg.matrix_rank(trend) == trend.shape[1])


class CoverSurrogate:
    """What the `runs` suggest of other points. `values` has, for each axis, values that its input can take."""

    def __init__(self, runs: CubeRuns) -> None:
        self._runs = runs
        order = runs.order
        axes = [*runs.cube.axes, *(CubeAxis(order.inputs.laws[name], 1) for name in order.slopes)]
        # Tables, since a law's CDF is too slow to call for each corner.
        self.values = [np.unique(axis.sign * axis.value(_TABLE_SCORES)) for axis in axes]
        self._scores = [
            scores(np.mean(axis.cell(axis.sign * values), axis=0))
            for axis, values in zip(axes, self.values, strict=True)
        ]
        source, signs = generator(runs.seed, Stream.STARTS), np.array([axis.sign for axis in axes])
        self._kriging = _KrigingLearner(source, signs, [axis.law for axis in axes])
        self._regression = _AdditiveRegression(AdditiveProcess(len(axes), len(order.names)), self._to_scores)
        self._classifier: _Classifier | None = None
        # A classifier knows nothing of the margin that a bounded slope calls for.
        if runs.threshold is not None and not order.slopes:
            self._classifier = _Classifier(AdditiveProcess(len(axes), len(axes)), self._to_scores, runs.threshold)
        self._learner: _Learner = self._classifier or self._regression
        self._failures = _KrigingLearner(source, signs)
        self._knows_failures = False
        self._errors: list[float] = []  # of each new run, as predicted before it
        self._seen = runs.given

    @property
    def is_precise(self) -> bool:
        """Whether the latest runs came out as predicted."""
        return len(self._errors) >= _PRECISE_RUNS and max(self._errors[-_PRECISE_RUNS:]) < _PRECISE

    @property
    def largest_error(self) -> float:
        """That of the later half of the new runs, on the scale of `margins`."""
        return max(self._errors[len(self._errors) // 2 :], default=0.0)

    @property
    def classifies(self) -> bool:
        """Whether it predicts only sides, and no output."""
        return self._learner is self._classifier

    def learn(self, thresholds: Sequence[float], compare: bool = False) -> None:
        """Take in the runs so far, above all those near `thresholds`. To `compare` is to choose the learner again."""
        runs = self._runs
        rows = np.flatnonzero(runs.is_finished)[::-1]
        if (new := rows[rows >= self._seen][::-1]).size:
            errors, sd = np.abs(self.margins(runs.points[new], runs.outputs[new]))
            is_surprise = (errors > _SURPRISE * sd + _NEGLIGIBLE).any()
            self._kriging.was_surprised |= self._learner is self._kriging and bool(is_surprise)
            self._errors += (errors + (math.inf if self.classifies else 0)).tolist()
        self._seen = len(runs)
        thresholds = [each for each in thresholds if math.isfinite(each)]
        if thresholds:
            rows = rows[np.argsort(np.abs(runs.outputs[rows, None] - thresholds).min(axis=1), kind="stable")]
        if compare or not self._learner.learn(runs.points, runs.outputs, rows):
            self._learner = self._best_learner(rows, thresholds)
        if len(rows) < len(runs):
            latest = np.arange(len(runs))[::-1]
            self._knows_failures = self._failures.learn(runs.points, (~runs.is_finished).astype(float), latest)

    def outputs(self, points: Array) -> Array:
        """The predicted outputs. The classifier gives only their order."""
        return self._learner.outputs(points)

    def excess(self, points: Array, threshold: float) -> Array:
        """The predicted outputs less `threshold`. The classifier gives only their sign, as an infinity."""
        outputs = self.outputs(points)
        return np.where(outputs > 0, np.inf, -np.inf) if self.classifies else outputs - threshold

    def margins(self, points: Array, limits: Array) -> tuple[Array, Array]:
        """By how much the outputs should pass their `limits`, and the standard deviation, on some scale."""
        return self._learner.margins(points, limits)

    def finishing(self, points: Array) -> Array:
        """The chance that each point lies outside any region where runs fail."""
        if not self._knows_failures:
            return np.ones(len(points))
        mean, sd = self._failures.margins(points, np.full(len(points), 0.5))
        return np.asarray(np.maximum(special.ndtr(-mean / sd), _LEAST_FINISHING))

    def may_finish(self, points: Array) -> Mask:
        """False where runs are all but sure to fail."""
        return self.finishing(points) > _DOUBTFUL_FINISHING

    def _best_learner(self, rows: Indices, thresholds: Sequence[float]) -> _Learner:
        runs = self._runs
        judged = _nearest(rows, runs.points)
        learners: list[_Learner] = [self._kriging, self._regression]
        # A classifier knows nothing of the margin for noise, which matters once a run has come that near.
        if self._classifier and not (np.abs(runs.outputs - thresholds[0]) < runs.tolerance).any():
            is_coarse = len(np.unique(runs.outputs[judged])) <= max(_DISTINCT_SHARE * len(judged), 2)
            learners = [self._classifier] if is_coarse else [*learners, self._classifier]
        losses: dict[_Learner, float] = {}
        for learner in learners:
            if not learner.learn(runs.points, runs.outputs, rows):
                continue
            if not (thresholds and rows.size):
                return learner
            likelihoods = special.ndtr([learner.held_out(each, judged) for each in thresholds])
            losses[learner] = -np.log(likelihoods + _LEAST_LIKELIHOOD).sum() / max(likelihoods.size, 1)
            if losses[learner] < _GOOD_LOSS:
                break
        return min(losses, key=losses.__getitem__)

    def _to_scores(self, points: Array) -> Array:
        return np.column_stack([*map(np.interp, points.T, self.values, self._scores)])
