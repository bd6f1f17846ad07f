"""A Gaussian-process model of the boundary of the event. It chooses runs and gives estimates; no bound rests on it.

A monotone boundary crosses each line along the diagonal of Gaussian space once. It is thus the graph of a function: the
*height*, which is the mean of the normal scores, against what is left of them *across* the diagonal. A classifier and a
regression both learn that function, and the one that has lately predicted better is used. Without the
regression, or without the search of the parameters, the bounds on the cliff of benchmarks/monotone_problems.py were 7
times as wide (two inputs, 120 runs, two seeds).

The process is native because OpenTURNS has no such classifier, and its kriging takes too long to refit at each run.
Nor does that of `surrogates/` serve. It has one nugget for all the runs, and profiles out the trend and the variance,
which takes several runs; expectation propagation needs a precision for each run, and a proper prior from the first.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from otuq._base.validation import Array, Indices, Mask
from otuq.monotone.additive_process import LEAST_PRECISION, MOST_PRECISION, SitePosterior, updated_sites
from otuq.surrogates.kernels import KERNELS, squared_distances


class _LogParameters(NamedTuple):
    """The logarithms of the Matérn term's standard deviation and length, of the noise, and of the margin's scale."""

    amplitude: float
    length: float
    noise: float
    unit: float


# Each value is a choice, not tuned; docs/benchmarks.md measures them together. Heights are normal scores.
_PRIOR = _LogParameters(math.log(0.3), math.log(3.0), math.log(0.003), 0.0)  # also the first guess
_PRIOR_SD = (1.5, 1.0, 3.0)  # of its first three fields; the unit is free
_LOWEST = _LogParameters(math.log(0.01), math.log(0.3), math.log(2e-5), -np.inf)
_HIGHEST = _LogParameters(math.log(10.0), math.log(40.0), math.log(0.5), np.inf)
_SEARCH_STEP = 0.5  # of the coordinate search, along one parameter
_JOINT_STEP = np.array([0.6, 0.3, 0, 0])  # a step in the amplitude and the length together, which are correlated
_MOST_STEPS = 4  # along one direction, in one search
_SEARCH_GROWTH = 1.15  # the parameters are searched again when the runs have grown by this factor
_OFFSET_VARIANCE = 9.0  # the prior variance of the mean height
_MOST_POINTS = 250  # runs in one process
_FURTHEST = 9.0  # where the scores of the runs are clipped
_DAMPING = 0.5  # of the updates of expectation propagation
_BATCH_SWEEPS = 10  # of those updates, after several new runs; one run gets one
_TUNED_SWEEPS = 4  # after a change of the parameters
_FAR_NOISE = 0.02  # the regression's noise on a run is this times its squared offset from the threshold
_FEWEST_VALUES = 4  # distinct outputs that the regression needs
_LARGE_TABLE = 20  # with more runs than this at the start, one in `_HELD_OUT` is held out to compare the two models
_HELD_OUT = 5
_MEMORY = 0.95  # the factor by which each run discounts the earlier scores of the two models
_LEAST_LIKELIHOOD = 0.005  # added to that of a run, so that one surprise does not decide


def height_and_across(z: Array) -> tuple[Array, Array]:
    """The height of each point, and the rest of its scores."""
    height = z.mean(axis=1)
    return height, z - height[:, None]


class BoundaryModel:
    """The boundary at one `threshold`. It takes its first parameters from the `previous` one, at a nearby threshold."""

    def __init__(self, dimension: int, threshold: float, previous: BoundaryModel | None = None) -> None:
        self._threshold = threshold
        self._classifier: _SideClassifier = _SideClassifier(
            dimension, previous._classifier.parameters if previous else _PRIOR
        )
        self._regression: _HeightRegression = _HeightRegression(previous._regression.parameters if previous else None)
        # The discounted log-likelihood ratio of the regression to the classifier, on runs that neither had seen.
        self._log_ratio: float = previous._log_ratio if previous else 0.0
        self._tuned_at: int = previous._tuned_at if previous else 0
        self._seen = 0

    def learn(self, z: Array, outputs: Array) -> None:
        """Fit to all the finished runs. Those of the previous call must be the first rows."""
        z = np.clip(z, -_FURTHEST, _FURTHEST)
        margins = outputs - self._threshold
        new = np.arange(self._seen, len(z))
        if not new.size:
            return
        if not self._seen and not self._tuned_at and len(z) > _LARGE_TABLE:
            nearest = np.argsort(np.abs(margins), kind="stable")[: 2 * _MOST_POINTS][::-1]
            held = nearest[::-_HELD_OUT][: _MOST_POINTS // _HELD_OUT]
            kept = nearest[~np.isin(nearest, held)]
            self._fit(z, margins, kept, kept, is_tuning=True)
            self._compare(z[held], margins[held] <= 0)
            self._fit(z, margins, held, np.concatenate([kept, held]), is_tuning=True)
        else:
            if self._seen:
                self._compare(z[new], margins[new] <= 0)
            is_tuning = len(z) > _SEARCH_GROWTH * self._tuned_at + 2
            self._fit(z, margins, new[-2 * _MOST_POINTS :], np.arange(len(z)), is_tuning)
        self._seen = len(z)

    def predict(self, across: Array) -> tuple[Array, Array]:
        """The height of the boundary at each place, and its standard deviation."""
        if not self._seen:
            return np.zeros(len(across)), np.ones(len(across))
        uses_regression = self._regression.posterior is not None and self._log_ratio > 0
        return (self._regression if uses_regression else self._classifier).predict(across)

    def prefer_regression(self) -> None:
        """Use the regression from here on. Between two layers of runs, a classifier cannot tell thresholds apart."""
        self._log_ratio = math.inf

    def _fit(self, z: Array, margins: Array, new: Indices, every: Indices, is_tuning: bool) -> None:
        self._classifier.learn(z[new], margins[new] <= 0, is_tuning)
        self._regression.learn(z[every], margins[every], is_tuning)
        if is_tuning:
            self._tuned_at = len(z)

    def _compare(self, z: Array, fails: Mask) -> None:
        if self._regression.posterior is None:
            return
        height, across = height_and_across(z)
        by_regression, by_classifier = (
            special.ndtr(np.where(fails, 1, -1) * (mean - height) / sd) + _LEAST_LIKELIHOOD
            for mean, sd in (self._regression.predict(across), self._classifier.predict(across))
        )
        for log_ratio in np.log(by_regression / by_classifier):
            self._log_ratio = _MEMORY * self._log_ratio + log_ratio


class _SideClassifier:
    """Learns only from the side on which each run fell, by expectation propagation. It keeps the most precise sites."""

    def __init__(self, dimension: int, parameters: _LogParameters) -> None:
        self.parameters = parameters
        self._z = np.empty((0, dimension))
        self._signs = self._precisions = self._shifts = np.empty(0)

    def learn(self, z: Array, fails: Mask, is_tuning: bool) -> None:
        self._z = np.vstack([self._z, z])
        self._signs = np.append(self._signs, np.where(fails, 1.0, -1.0))
        self._precisions = np.append(self._precisions, np.full(len(z), LEAST_PRECISION))
        self._shifts = np.append(self._shifts, np.zeros(len(z)))
        self._propagate(1 if len(z) == 1 else _BATCH_SWEEPS, is_last_new=len(z) == 1)
        if is_tuning:
            self.parameters = _tuned(self.parameters, lambda each: self._conditioned(each).misfit(), fields=3)
            self._propagate(_TUNED_SWEEPS, is_last_new=False)
        kept = np.sort(np.argsort(-self._precisions, kind="stable")[:_MOST_POINTS])
        self._z, self._signs, self._precisions, self._shifts = (
            each[kept] for each in (self._z, self._signs, self._precisions, self._shifts)
        )

    def predict(self, across: Array) -> tuple[Array, Array]:
        return self._posterior.predict(across)

    def _conditioned(self, parameters: _LogParameters, prior: Array | None = None) -> _HeightPosterior:
        across = height_and_across(self._z)[1]
        return _HeightPosterior(across, self._shifts / self._precisions, self._precisions, parameters, prior)

    def _propagate(self, sweeps: int, is_last_new: bool) -> None:
        """Update all the sites in parallel. A lone new site needs no damping."""
        height, across = height_and_across(self._z)
        prior = _noisy_covariance(across, self.parameters)
        damping = np.full(len(height), _DAMPING)
        if is_last_new:
            damping[-1] = 1.0
        for _ in range(sweeps):
            self._precisions, self._shifts = updated_sites(
                prior, self._precisions, self._shifts, self._signs, height, damping
            )
        self._posterior = self._conditioned(self.parameters, prior)


class _HeightRegression:
    """Fits the height to the place across and to the margin, and reads it at a margin of 0.

    That way round, no root has to be found, and a jump of the output is only a plateau of the height.
    """

    def __init__(self, parameters: _LogParameters | None) -> None:
        self.parameters = parameters
        self.posterior: _HeightPosterior | None = None

    def learn(self, z: Array, margins: Array, is_tuning: bool) -> None:
        z, margins = z[-_MOST_POINTS:], margins[-_MOST_POINTS:]
        if len(np.unique(margins)) < max(len(margins) / 2, _FEWEST_VALUES):
            self.posterior = None
            return
        height, across = height_and_across(z)

        def conditioned(parameters: _LogParameters) -> _HeightPosterior:
            # The margin, output - threshold, in units of height and compressed far from 0. The trend has slope 1.
            offsets = np.arcsinh(np.clip(margins / math.exp(parameters.unit), -1e9, 1e9))
            precisions = 1 / (1 / MOST_PRECISION + (_FAR_NOISE * offsets**2) ** 2)
            return _HeightPosterior(np.column_stack([across, offsets]), height - offsets, precisions, parameters)

        if self.parameters is None:
            margin_spread, height_spread = (np.median(np.abs(each - np.median(each))) for each in (margins, height))
            self.parameters = _PRIOR._replace(unit=math.log((margin_spread or np.ptp(margins)) / (height_spread or 1)))
            is_tuning = True
        if is_tuning:
            self.parameters = _tuned(self.parameters, lambda each: conditioned(each).misfit(), fields=4)
        self.posterior = conditioned(self.parameters)

    def predict(self, across: Array) -> tuple[Array, Array]:
        assert self.posterior is not None
        return self.posterior.predict(np.column_stack([across, np.zeros(len(across))]))


def _covariance(first: Array, second: Array, parameters: _LogParameters) -> Array:
    """The prior covariance: a constant, a plane whose slopes add up to about 1 in size, and a Matérn 5/2 term."""
    squares = squared_distances(first, second) * math.exp(-2 * parameters.length)
    matern = math.exp(2 * parameters.amplitude) * KERNELS["matern52"].value(squares)
    return np.asarray(_OFFSET_VARIANCE + first @ second.T / first.shape[1] ** 2 + matern)


def _noisy_covariance(points: Array, parameters: _LogParameters) -> Array:
    return _covariance(points, points, parameters) + math.exp(2 * parameters.noise) * np.eye(len(points))


class _HeightPosterior(SitePosterior):
    """The process, given `values` at `points` with `precisions`. `prior` saves recomputing its covariance."""

    def __init__(
        self, points: Array, values: Array, precisions: Array, parameters: _LogParameters, prior: Array | None = None
    ) -> None:
        super().__init__(_noisy_covariance(points, parameters) if prior is None else prior, values, precisions)
        self._points = points
        self._parameters = parameters

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation at new points."""
        stationary = _OFFSET_VARIANCE + math.exp(2 * self._parameters.amplitude) + math.exp(2 * self._parameters.noise)
        cross = _covariance(points, self._points, self._parameters).T
        mean, variance = self.moments(cross, stationary + (points**2).sum(axis=1) / points.shape[1] ** 2)
        return mean, np.sqrt(variance)


def _tuned(start: _LogParameters, misfit: Callable[[_LogParameters], float], fields: int) -> _LogParameters:
    """One sweep of coordinate search for the posterior mode, over the first `fields` of the parameters."""

    def cost(values: Array) -> float:
        return misfit(_LogParameters(*values)) + float(np.sum(((values - _PRIOR)[:3] / _PRIOR_SD) ** 2) / 2)

    best = np.array(start)
    lowest = cost(best)
    for direction in [*(_SEARCH_STEP * np.eye(len(start))[:fields]), _JOINT_STEP]:
        for step in (direction, -direction):
            before = lowest
            for _ in range(_MOST_STEPS):
                trial = np.clip(best + step, _LOWEST, _HIGHEST)
                trial_cost = cost(trial)
                if not trial_cost < lowest:
                    break
                best, lowest = trial, trial_cost
            if lowest < before:
                break
    return _LogParameters(*best)
