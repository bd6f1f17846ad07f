"""The kriging that stands for a costly code in a calibration, and the runs that refine it near the posterior.

One process spans the parameters and the conditions, so each run is of one experiment alone and serves them all. Its
error is alike over the experiments, so it moves the posterior rather than adds to the noise. Draws of that error give
those moves to first order, and the posterior is widened by them.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from otuq._base.errors import ModelError
from otuq._base.threads import usual_threads
from otuq._base.validation import Array, Indices
from otuq.inference.observations import ExperimentTable, ObservedValues
from otuq.inference.posterior_sampler import tempered
from otuq.inputs.normal_mixture import NormalMixture
from otuq.models.runner import Runner
from otuq.reliability.active_learning import normal_hypercube, whole_batches
from otuq.runs.outputs import standardised
from otuq.surrogates.components import components
from otuq.surrogates.gaussian_process import (
    FittedProcess,
    Frame,
    Observations,
    ProcessValues,
    fit_process,
    means,
    moments,
)
from otuq.surrogates.kernels import KERNELS, squared_distances
from otuq.surrogates.kriging_fit import Warp, noise_variance

# Each is a choice, not tuned; the benchmark `calibration` measures them together.
_KERNEL = KERNELS["matern72"]
_FIRST_RUNS = (16, 10)  # a constant, and runs for each parameter or condition
_FIRST_SHARE = 0.35  # of the budget, at most
_LEAST_FIRST_RUNS = (4, 2)
_WIDENING = 1.25  # of the priors, in the first design
_GROWTH = 0.3  # a batch adds this share of the runs so far
_STARTS = (6, 1)  # random starts of the likelihood's search, at the first fit and at later ones
_WILD_OUTPUT = 5  # compression is tried if the runs go this many times further than the observations spread,
_COMPARED_RUNS = 120  # and is judged on so many
_MOST_COMPONENTS = 20  # of a series,
_NEGLIGIBLE_REST = 0.02  # which end once the others are under this share of the noise
_CANDIDATES = 400  # among which a batch is chosen
_PATHS = 64  # draws of the kriging's error
_ANCHORS = 300  # points at which a draw is made; elsewhere it is interpolated
_PROBES = 128  # points of the posterior at which its effect is measured
_ENOUGH = 0.04  # that effect, in posterior standard deviations, at which the runs end


class _KrigedComponent(NamedTuple):
    process: FittedProcess
    loadings: Array


def least_budget(table: ExperimentTable) -> int:
    """The fewest runs with which a kriging is tried."""
    constant, per_input = _LEAST_FIRST_RUNS
    return 2 * (constant + per_input * len(table.inputs.random_names))


class CodeKriging:
    """The runs of one calibration, and their kriging. Creating it runs the first design."""

    def __init__(self, table: ExperimentTable, runner: Runner, budget: int, seed: int, source: np.random.Generator):
        self._table, self._runner, self._budget, self._source = table, runner, budget, source
        self._columns = [table.inputs.names.index(name) for name in table.inputs.random_names]
        self._parts: dict[tuple[str, int], _KrigedComponent] = {}
        self._inflation = 1.0
        constant, per_input = _FIRST_RUNS
        size = min(whole_batches(constant + per_input * len(self._columns)), int(_FIRST_SHARE * budget))
        design = normal_hypercube(max(size, least_budget(table) // 2), len(table.parameters), seed)
        values = table.space.from_standard(_WIDENING * design)
        experiments = np.linspace(0, len(table.conditions), len(values), endpoint=False).astype(np.intp)
        rows = table.run_rows(values, experiments)
        self._first_runs = len(rows)
        # The table is matched to the outputs after one run, so that a misspelt column costs no more.
        for part in np.split(rows, [1]):
            with usual_threads():
                runner.run(part)
            if not np.isnan(runner.y).all():
                self.observed = ObservedValues.of(table, runner.outputs)
        if np.isfinite(runner.y).all(axis=1).sum() < len(self._columns) + 2:
            raise ModelError(f"too few runs finished for a kriging: {runner.warnings[0]}")
        self._noise = np.nan_to_num(self.observed.sd, nan=np.inf)
        self._used = np.union1d(self.observed.column, self.observed.next_column)

    def refine(self) -> None:
        """Add runs where the posterior may lie, until the kriging's error is negligible or the budget is spent."""
        dimension, is_tested = len(self._table.parameters), False
        while True:
            self._fit()
            u, _ = tempered(self.log_likelihood, dimension, self._source)
            predicted = self.predicted(u)
            self._noise = self.observed.noise_at(predicted)
            left = self._budget - self._runner.calls
            if left <= 0:
                self._fit(is_searched=False)
                return
            least = float((((predicted - self.observed.values) / self._noise) ** 2).sum(axis=1).min())
            wide, _ = tempered(functools.partial(self._plausibility, least_squares=least), dimension, self._source)
            if is_tested and max(self.error(u), self.error(wide)) < _ENOUGH:
                return
            size = whole_batches(_GROWTH * self._runner.calls)
            rows = self._chosen_rows(np.vstack([u, wide]), left if left < 1.5 * size else size)
            if not len(rows):
                return
            self._run_and_test(rows)
            is_tested = True

    # The fit.

    def _fit(self, is_searched: bool = True) -> None:
        runner, observed = self._runner, self.observed
        is_finished = np.isfinite(runner.y).all(axis=1)
        x, y = runner.x[is_finished][:, self._columns], runner.y[is_finished]
        members = [runner.outputs.members[name] for name in observed.names]
        warped = np.zeros(y.shape)
        warped[:, self._used] = y[:, self._used]
        frame = Frame.mapping_skewed_laws(x, self._table.inputs)
        self._warps: list[tuple[range, Warp]] = []
        for index, member in enumerate(members):
            own = y[:, np.intersect1d(member.columns, self._used)]
            if warp := self._warp(frame, x, own, observed.values[observed.output == index]):
                self._warps.append((member.columns, warp))
                warped[:, member.columns] = warp.warped(warped[:, member.columns])
        z, self._offset, self._scale = standardised(warped)
        parts, self._rest = {}, np.zeros(y.shape[1])
        for index, member in enumerate(members):
            noise = min(float(self._noise[observed.output == index].min()), float(self._scale[member.columns].max()))
            for rank, component in zip(range(_MOST_COMPONENTS), components(z, member), strict=False):
                before = self._parts.get((member.name, rank))
                earlier = [] if before is None else [before.process.parameters]
                starts = _STARTS[bool(earlier)] if is_searched or not earlier else 0
                process = fit_process(
                    Observations.of(frame, x, component.scores), _KERNEL, self._source, starts=starts, earlier=earlier
                )
                parts[member.name, rank] = _KrigedComponent(process, component.loadings * self._scale)
                if component.rest is not None:
                    self._rest[member.columns] = (component.rest * self._scale**2)[member.columns]
                    if self._rest[member.columns].max() <= (_NEGLIGIBLE_REST * noise) ** 2:
                        break
        self._parts = parts
        self._loadings = np.reshape([part.loadings for part in parts.values()], (len(parts), y.shape[1]))

    def _warp(self, frame: Frame, x: Array, y: Array, observed: Array) -> Warp | None:
        """A compression of outputs that go far from any observation, if the likelihood of one step prefers it."""
        gaps = np.abs(y - observed.mean())
        warp = Warp(float(observed.mean()), max(float(np.ptp(observed)), float(np.median(gaps[: self._first_runs]))))
        if not gaps.max() > _WILD_OUTPUT * warp.width > 0:
            return None

        def misfit(values: Array, log_slope: float) -> float:
            z, _, scale = standardised(values[:, None])
            runs = Observations.of(frame, x[:_COMPARED_RUNS], z[:_COMPARED_RUNS, 0])
            process = fit_process(runs, _KERNEL, self._source, starts=_STARTS[0] // 2)
            return process.misfit + runs.freedom * (math.log(scale[0] or 1) - log_slope)

        widest = y[:, gaps.max(axis=0).argmax()]
        warped = warp.warped(widest)
        log_slope = -float(np.log(warp.rate(warped[:_COMPARED_RUNS])).mean())
        return warp if misfit(warped, log_slope) < misfit(widest, 0.0) else None

    def _outputs(self, scores: Array) -> Array:
        """From the values of the processes, which are on the last axis."""
        y = self._offset + scores @ self._loadings
        for columns, warp in self._warps:
            y[..., columns] = warp.output(y[..., columns])
        return np.asarray(y)

    def _mean_and_sd(self, x: Array, with_noise: bool = False) -> tuple[Array, Array]:
        scores, variances = np.empty((2, len(x), len(self._parts)))
        for index, part in enumerate(self._parts.values()):
            scores[:, index], variances[:, index] = moments(part.process, x)
            variances[:, index] += with_noise * noise_variance(part.process)
        mean, sd = self._outputs(scores), np.sqrt(variances @ self._loadings**2 + self._rest)
        for columns, warp in self._warps:
            sd[:, columns] *= warp.rate(warp.warped(mean[:, columns]))
        return mean, sd

    def _sites(self, u: Array) -> Array:
        return self._table.rows_at(u)[:, self._columns]

    def _by_observation(self, y: Array, points: int) -> Array:
        return self.observed.predicted(y.reshape(*y.shape[:-2], points, len(self._table.conditions), y.shape[-1]))

    def _scores(self, x: Array) -> Array:
        return np.reshape([means(part.process, x) for part in self._parts.values()], (len(self._parts), len(x))).T

    def predicted(self, u: Array) -> Array:
        """The observed values as the kriging gives them, at points of the prior's standard space."""
        return self._by_observation(self._outputs(self._scores(self._sites(u))), len(u))

    def log_likelihood(self, u: Array) -> Array:
        """That of the kriging's mean."""
        return np.where(self._is_ruled_out(u), -np.inf, self.observed.log_likelihood(self.predicted(u)))

    def _is_ruled_out(self, u: Array) -> Array | bool:
        """The points whose nearest run has failed."""
        if not self._runner.failures:
            return False
        table = self._table
        values = self._runner.x[:, [table.inputs.names.index(name) for name in table.parameters]]
        spans = np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), 1)
        nearest = squared_distances(table.space.from_standard(u) / spans, values / spans).argmin(axis=1)
        return np.asarray(np.isnan(self._runner.y[nearest, 0]))

    # The next runs.

    def _plausibility(self, u: Array, least_squares: float) -> Array:
        """The log likelihood under an error of the kriging that is alike over the experiments."""
        mean, sd = (self._by_observation(each, len(u)) for each in self._mean_and_sd(self._sites(u)))
        with np.errstate(all="ignore"):
            excess = np.maximum((((mean - self.observed.values) / self._noise) ** 2).sum(axis=1) - least_squares, 0)
            widening = 1 + ((self._inflation * sd / self._noise) ** 2).sum(axis=1)
            logs = -(excess / widening + min(u.shape[1], mean.shape[1]) * np.log(widening)) / 2
        return np.where(self._is_ruled_out(u) | ~np.isfinite(logs), -np.inf, logs)

    def _chosen_rows(self, u: Array, count: int) -> Array:
        """One after another, the runs that most reduce the variance of the kriging over these points."""
        table, observed = self._table, self.observed
        experiments = self._source.choice(observed.experiment, _CANDIDATES)
        rows = table.run_rows(table.space.from_standard(self._source.choice(u, _CANDIDATES)), experiments)
        rows = np.unique(rows, axis=0)
        covariance = np.zeros((len(rows), len(rows)))
        for part in self._parts.values():
            values = ProcessValues(part.process, part.process.observed.frame.sites(rows[:, self._columns]))
            weight = float(((part.loadings[observed.column] / self._noise) ** 2).sum())
            covariance += weight * (values.covariance() + noise_variance(part.process) * np.eye(len(rows)))
        floor = 1e-6 * covariance.diagonal().max() + 1e-300
        is_free = ~(rows[:, None] == self._runner.x).all(axis=2).any(axis=1)
        chosen: list[int] = []
        while len(chosen) < count and is_free.any():
            variances = np.maximum(covariance.diagonal(), 0) + floor
            chosen.append(int(np.where(is_free, (covariance**2).sum(axis=0) / variances, -1).argmax()))
            is_free[chosen[-1]] = False
            bound = np.sqrt(variances * variances[chosen[-1]])
            own = np.clip(covariance[chosen[-1]], -bound, bound)
            covariance = covariance - np.outer(own, own / variances[chosen[-1]])
        return np.asarray(rows[chosen])

    def _run_and_test(self, rows: Array) -> None:
        """The kriging's standard deviations are inflated by as much as these runs miss its predictions."""
        mean, sd = self._mean_and_sd(rows[:, self._columns], with_noise=True)
        with usual_threads():
            y = self._runner.run(rows)
        # An error far under the noise does no harm, however small the stated one.
        floor = _NEGLIGIBLE_REST**2 * self._noise.min()
        errors = (np.abs(y - mean) / np.hypot(sd, floor))[np.isfinite(y).all(axis=1)][:, self._used]
        if errors.size:
            self._inflation = max(float(np.sqrt((errors**2).mean())), 1.0)

    # Its error.

    def error(self, u: Array) -> float:
        """The effect of the kriging's error on the posterior, of which `u` are draws, in its standard deviations."""
        return math.sqrt(self._likelihood_changes(u[:_PROBES]).var(axis=1).mean() / u.shape[1])

    def widened(self, u: Array, effective_size: float) -> Array:
        """The draws, each moved as one draw of the kriging's error moves its part of the posterior."""
        # An error that shifts weight between two modes moves neither, so each normal component moves by itself.
        labels = NormalMixture.fitted(u, effective_size).component_logs(u).argmax(axis=0)
        probes, moved = u[: 2 * _PROBES], u.copy()
        changes = self._likelihood_changes(probes)
        for label in np.unique(labels[: len(probes)]):
            own = labels[: len(probes)] == label
            # To first order, a change of the log likelihood moves a mean by its covariance with that change.
            shifts = changes[:, own] @ (probes[own] - probes[own].mean(axis=0)) / own.sum()
            moved[labels == label] += self._source.choice(np.vstack([shifts, -shifts]), np.sum(labels == label))
        return moved

    def _likelihood_changes(self, u: Array) -> Array:
        """What draws of the kriging's error add to the log likelihood: a row for each, and a column for each point."""
        x = self._sites(u)
        scores = self._scores(x)
        anchors: Indices = self._source.permutation(len(x))[:_ANCHORS]
        bases = [self._error_basis(part.process, x, anchors) for part in self._parts.values()]
        predicted = self._by_observation(self._outputs(scores), len(u))
        slopes = (self.observed.values - predicted) / self._noise**2
        changes = np.empty((_PATHS, len(u)))
        for path in range(_PATHS):
            errors = np.reshape(
                [basis @ self._source.standard_normal(basis.shape[1]) for basis in bases], scores.T.shape
            )
            moved = self._by_observation(self._outputs(scores + self._inflation * errors.T), len(u))
            changes[path] = (slopes * (moved - predicted)).sum(axis=1)
        return changes

    @staticmethod
    def _error_basis(process: FittedProcess, x: Array, anchors: Indices) -> Array:
        """B such that B Bᵀ is nearly the covariance of the process at `x` (Nyström's approximation)."""
        sites = process.observed.frame.sites
        at_anchors = ProcessValues(process, sites(x[anchors]))
        values, vectors = np.linalg.eigh(at_anchors.covariance())
        # Eigenvalues that are no larger than the negative ones are rounding.
        is_kept = values > max(-2 * values[0], 1e-8 * values[-1])
        root = vectors[:, is_kept] / np.sqrt(values[is_kept])
        blocks = np.array_split(x, math.ceil(len(x) / 4096))
        return np.vstack([ProcessValues(process, sites(block)).covariance_with(at_anchors) @ root for block in blocks])
