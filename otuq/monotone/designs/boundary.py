"""Guesses of where the boundary of the event lies. They choose runs and give estimates; no bound rests on them.

A monotone boundary crosses each line along the diagonal of Gaussian space once. It is thus the graph of a function: the
height t, which is the mean of the scores, against what is left of them across the diagonal.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from otuq._base.validation import Array, Indices, Mask
from otuq.monotone.designs.process import Posterior, Shape, noisy_covariance, tuned

_MOST_POINTS = 250
_RETUNING_GROWTH = 1.15
_LEAST_PRECISION = 1e-8
_MOST_PRECISION = 1e10
_FURTHEST = 9.0
_MEMORY = 0.95


def along_and_across(z: Array) -> tuple[Array, Array]:
    """The height of each point, and the rest of its scores."""
    height = z.mean(axis=1)
    return height, z - height[:, None]


class _Classifier:
    """Knows only on which side each run fell, by expectation propagation. It keeps the runs that weigh most."""

    def __init__(self, dimension: int, shape: Shape) -> None:
        self.shape, self._z = shape, np.empty((0, dimension))
        self._sides = self._precisions = self._shifts = np.empty(0)

    def learn(self, z: Array, fails: Mask, is_tuning: bool) -> None:
        self._z, self._sides = np.vstack([self._z, z]), np.append(self._sides, np.where(fails, 1.0, -1.0))
        self._precisions = np.append(self._precisions, np.full(len(z), _LEAST_PRECISION))
        self._shifts = np.append(self._shifts, np.zeros(len(z)))
        self._sweep(1 if len(z) == 1 else 10, is_last_new=len(z) == 1)
        if is_tuning:
            self.shape = tuned(self.shape, lambda shape: self._given(shape).misfit(), fields=3)
            self._sweep(4, is_last_new=False)
        kept = np.sort(np.argsort(-self._precisions, kind="stable")[:_MOST_POINTS])
        self._z, self._sides, self._precisions, self._shifts = (
            each[kept] for each in (self._z, self._sides, self._precisions, self._shifts)
        )

    def _given(self, shape: Shape, prior: Array | None = None) -> Posterior:
        across = along_and_across(self._z)[1]
        prior = noisy_covariance(across, shape) if prior is None else prior
        return Posterior(across, prior, self._shifts / self._precisions, self._precisions, shape)

    def _sweep(self, times: int, is_last_new: bool) -> None:
        height, across = along_and_across(self._z)
        prior, damping = noisy_covariance(across, self.shape), np.full(len(height), 0.5)
        damping[-1] = 1.0 if is_last_new else 0.5
        for _ in range(times):
            mean, variance = self._given(self.shape, prior).moments(prior, prior.diagonal())
            # What the other runs say of each, then that cut at the run's own height.
            others = 1 / np.maximum(1 / variance - self._precisions, 1 / prior.diagonal())
            centre = (mean / variance - self._shifts) * others
            room = np.clip(self._sides * (centre - height) / np.sqrt(others), -30, 30)
            hazard = math.sqrt(2 / math.pi) / special.erfcx(-np.minimum(room, 20) / math.sqrt(2))
            shrink = np.clip(hazard * (hazard + room), 0, 0.999)
            precisions = np.clip(shrink / (1 - shrink) / others, _LEAST_PRECISION, _MOST_PRECISION)
            targets = centre + self._sides * np.sqrt(others) / (hazard + room)
            self._shifts = self._shifts + damping * (precisions * targets - self._shifts)
            self._precisions = self._precisions + damping * (precisions - self._precisions)
        self.posterior = self._given(self.shape, prior)

    def predict(self, across: Array) -> tuple[Array, Array]:
        return self.posterior.predict(across)


class _Regression:
    """Fits the height to the place across and to the output, and reads it at the threshold.

    That way round, no root has to be found, and a cliff of the output is a mere flat.
    """

    def __init__(self, shape: Shape | None) -> None:
        self.shape = shape
        self.posterior: Posterior | None = None

    def learn(self, z: Array, margins: Array, is_tuning: bool) -> None:
        z, margins = z[-_MOST_POINTS:], margins[-_MOST_POINTS:]
        if len(np.unique(margins)) < max(len(margins) / 2, 4):
            self.posterior = None
            return
        height, across = along_and_across(z)

        def given(shape: Shape) -> Posterior:
            offsets = np.arcsinh(np.clip(margins / math.exp(shape.unit), -1e9, 1e9))
            points = np.column_stack([across, offsets])
            precisions = 1 / (1 / _MOST_PRECISION + (0.02 * offsets**2) ** 2)
            return Posterior(points, noisy_covariance(points, shape), height - offsets, precisions, shape)

        if self.shape is None:
            spreads = [np.median(np.abs(each - np.median(each))) for each in (margins, height)]
            self.shape, is_tuning = Shape(unit=math.log((spreads[0] or np.ptp(margins)) / (spreads[1] or 1))), True
        if is_tuning:
            self.shape = tuned(self.shape, lambda shape: given(shape).misfit(), fields=4)
        self.posterior = given(self.shape)

    def predict(self, across: Array) -> tuple[Array, Array]:
        assert self.posterior is not None
        return self.posterior.predict(np.column_stack([across, np.zeros(len(across))]))


class Boundary:
    """The classifier's guess, or the regression's while it has foretold the sides of the latest runs better.

    `elder` is the boundary at a nearby threshold, from which this one takes its shapes.
    """

    def __init__(self, dimension: int, threshold: float, elder: Boundary | None = None) -> None:
        self._threshold = threshold
        self._classifier: _Classifier = _Classifier(dimension, elder._classifier.shape if elder else Shape())
        self._regression: _Regression = _Regression(elder._regression.shape if elder else None)
        self._lead: float = elder._lead if elder else 0.0
        self._tuned_at: int = elder._tuned_at if elder else 0
        self._seen = 0

    def learn(self, z: Array, level: Array) -> None:
        """Take in every finished run, those already seen first."""
        z, margins = np.clip(z, -_FURTHEST, _FURTHEST), level - self._threshold
        new = np.arange(self._seen, len(z))
        if not new.size:
            return
        if self._seen:
            self._judge(z[new], margins[new] <= 0)
        elif len(z) > 20 and not self._tuned_at:
            # Runs that come all at once have tested neither guess, so their last fifth is held back to do so.
            order = np.argsort(np.abs(margins), kind="stable")[: 2 * _MOST_POINTS][::-1]
            held = order[::-5][: _MOST_POINTS // 5]
            order = np.concatenate([order[~np.isin(order, held)], held])
            self._fit(z, margins, order[: -len(held)], order[: -len(held)], True)
            self._judge(z[held], margins[held] <= 0)
            self._fit(z, margins, held, order, True)
            self._seen = self._tuned_at = len(z)
            return
        is_tuning = len(z) > _RETUNING_GROWTH * self._tuned_at + 2
        self._fit(z, margins, new[-2 * _MOST_POINTS :], np.arange(len(z)), is_tuning)
        self._seen, self._tuned_at = len(z), len(z) if is_tuning else self._tuned_at

    def _fit(self, z: Array, margins: Array, new: Indices, every: Indices, is_tuning: bool) -> None:
        self._classifier.learn(z[new], margins[new] <= 0, is_tuning)
        self._regression.learn(z[every], margins[every], is_tuning)

    def _judge(self, z: Array, fails: Mask) -> None:
        if self._regression.posterior is None:
            return
        height, across = along_and_across(z)
        chances = [
            special.ndtr(np.where(fails, 1, -1) * (mean - height) / sd) + 0.005
            for mean, sd in (self._regression.predict(across), self._classifier.predict(across))
        ]
        for advantage in np.log(chances[0] / chances[1]):
            self._lead = _MEMORY * self._lead + advantage

    def trust_output(self) -> None:
        """Follow the regression for good. Between two layers of runs, a classifier cannot tell levels apart."""
        self._lead = math.inf

    def predict(self, across: Array) -> tuple[Array, Array]:
        """The height of the boundary at each place, and its standard deviation."""
        if not self._seen:
            return np.zeros(len(across)), np.ones(len(across))
        uses_regression = self._regression.posterior is not None and self._lead > 0
        return (self._regression if uses_regression else self._classifier).predict(across)
