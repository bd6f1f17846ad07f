"""Running a design of sensitivity analysis, measuring the noise of its runs, and putting intervals on its estimates.

A design has blocks of rows. The same row of every block makes a base point and its variants, which are only usable
together. A factor is an input, or a group of inputs that move as one.

Noise enters every difference between two runs, so Jansen's estimator credits its whole variance to each input. Half the
squared difference of two runs at the same point estimates that variance, whatever its law and however it varies with
the inputs, so it can be subtracted.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import special

from otuq._base.errors import InputError, ModelError
from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array, Indices, Mask, listed, shown
from otuq.inputs.designs import DependentColumns, level_blocks
from otuq.inputs.inputs import Inputs
from otuq.models.model import ModelLike, as_model
from otuq.models.runner import Runner
from otuq.propagation.intervals import mean_half_width
from otuq.runs.matching import unseen_values
from otuq.runs.outputs import OutputChoice, column_parts, constant_output_warnings, standardised
from otuq.runs.runs import Runs
from otuq.runs.surrogate_error import MOST_VALUES, ErrorBars

Arrays = TypeVar("Arrays", bound=tuple[Array, ...])

# Unless a comment says otherwise, these constants are choices, not tuned.
FEWEST_ROWS = 8
# The intervals assume that a mean of products is close to normal. An `effective_size` under this gives a warning.
_SMALLEST_EFFECTIVE_SIZE = 8
# An estimate of a share may lie this far outside [0, 1] without a warning, however narrow its interval.
_TOLERATED_EXCESS = 0.02
# A surrogate's error is measured on this many times fewer values than for a mean, since an index takes more work.
_FIT_REDUCTION = 4
# It is measured on this many base points at least.
_FEWEST_FIT_ROWS = 128
# Noise under this share of the variance moves no index at the digits shown. Rounding is below it.
_NEGLIGIBLE_NOISE = 1e-6
_FEWEST_REPLICATES = 32
# Each round multiplies the replicates by this at most, since the estimate of how many are needed improves with them.
_REPLICATE_GROWTH = 4
# The pairs of runs repeated when changes tie. If a yes and a no differ only by noise, both come out the same again with
# probability 1/4 at most, so four pairs miss the noise once in 256.
_TIED_PAIRS = 4
# Replicates are added until the share of the noise has a standard error under this over √n, for n base points: about
# half that of a first-order index on a model whose noise is a twentieth of its variance.
_NOISE_PRECISION = 0.15


def sobol_levels(n: int, dimension: int, seed: int, ties: DependentColumns = ()) -> Array:
    """A scrambled Sobol design, as probability levels, with its axes in random order.

    Some pairs of axes are badly filled in every block alike, which the intervals cannot see. In a fixed order, that
    would affect the same index under every seed. `ties` are the groups of dependent columns, each with its copula.
    """
    axes = generator(seed, Stream.EXPLORATION).permutation(dimension)
    moved = [(axes[columns].tolist(), copula) for columns, copula in ties]
    return np.vstack([block[:, axes] for block in level_blocks("sobol", n, dimension, moved, seed)])


def one_at_a_time(start: Array, end: Array, move_order: Indices) -> Array:
    """Blocks that lead from `start` to `end`. `move_order` has the step, from 0, at which each value moves."""
    return np.where(move_order < np.arange(move_order.max() + 2)[:, None, None], end, start)


def changes_by_input(values: Array, move_order: Indices) -> Array:
    """From the `values` in those blocks, the change that each input's move makes: shape (inputs, rows, columns)."""
    return np.take_along_axis(np.diff(values, axis=0), move_order.T[:, :, None], axis=0)


@dataclass(frozen=True, eq=False)
class Experiment:
    """The runs of a `design` of shape (blocks, rows, inputs): `runs` has the chosen outputs, and `every` all of them.

    `run_indices` has the run of each block and row. `replicates` are second runs of the first rows of the first block,
    if the model has shown noise.
    """

    runs: Runs
    every: Runs
    design: Array
    run_indices: Indices
    replicates: Indices

    @classmethod
    def of(cls, runner: Runner, design: Array, run_indices: Indices, replicates: Indices | None = None) -> Experiment:
        """From the runs that the `runner` has made, of which one in the design must have finished."""
        runs = runner.chosen_table()
        if runs.failed[run_indices].all():
            raise ModelError(f"no run finished: {runs.warnings[0]}")
        return cls(runs, runner.table(), design, run_indices, np.arange(0) if replicates is None else replicates)

    @cached_property
    def _standardised(self) -> tuple[Array, Array, Array]:
        rows = np.append(self.run_indices, self.replicates)
        is_finished = ~self.runs.failed[rows]
        z = np.full((len(rows), len(self.runs.output_names)), np.nan)
        z[is_finished], mean, sd = standardised(self.runs.y_table[rows[is_finished]])
        return z, mean, sd

    @property
    def z(self) -> Array:
        """The standardised outputs, with shape (blocks, rows, columns). Failed runs are NaN."""
        return self._standardised[0][: self.run_indices.size].reshape(*self.run_indices.shape, -1)

    @property
    def mean(self) -> Array:
        """The mean that was taken from each column of `z`."""
        return self._standardised[1]

    @property
    def sd(self) -> Array:
        """The sd that each column of `z` was divided by; 0 if it does not vary."""
        return self._standardised[2]

    @property
    def is_complete(self) -> Mask:
        """For each row, whether its runs finished in every block."""
        return np.asarray(~self.runs.failed[self.run_indices].any(axis=0))

    @property
    def complete_z(self) -> Array:
        """`z` without the rows that have a failed run in any block."""
        return self.z if self.is_complete.all() else self.z[:, self.is_complete]

    def by_columns(self, measure: Callable[[Experiment], Arrays]) -> Arrays:
        """The named tuple of arrays that `measure` gives, whose last axis is that of the columns.

        `measure` is called on a few columns at a time, since it takes several times the memory of its `z`.
        """
        parts = [
            measure(dataclasses.replace(self, runs=self.runs.select(range(part.start, part.stop))))
            for part in column_parts(self.run_indices.size, len(self.runs.output_names))
        ]
        kind: Callable[..., Arrays] = type(parts[0])
        return kind(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def require_complete_rows(self) -> list[str]:
        """The warning on the rows that `complete_z` leaves out. It raises `ModelError` if too few rows remain."""
        is_complete = self.is_complete
        if is_complete.all():
            return []
        lost = f"{np.count_nonzero(~is_complete):,} of the {len(is_complete):,} base points"
        if is_complete.sum() < FEWEST_ROWS:
            message = f"failed runs spoil {lost}, which leaves too few: {self.runs.warnings[0]}"
            raise ModelError(message, runs=self.every)
        return [
            f"failed runs spoil {lost}, which are left out. The answer is biased if failures have to do with the "
            "inputs, as they mostly do. Mend the model, or narrow the laws to where it works."
        ]

    def half_widths(self, terms: Array, divisor: Array, confidence: float) -> Array:
        """Half the interval on mean(terms) / mean(divisor), by the delta method, over the complete rows.

        If every row is complete they are still a Sobol design, whose consecutive parts then serve as replicates.
        """
        with np.errstate(invalid="ignore", divide="ignore"):
            scale = divisor.mean(axis=0)
            influence = (terms - terms.mean(axis=0) / scale * divisor) / scale
        design = "sobol" if len(terms) == self.run_indices.shape[1] else None
        return mean_half_width(influence, influence, influence.std(axis=0, ddof=1), design, confidence)

    def fit_error_bars(self, statistic: Callable[[Array, Indices], Array], confidence: float) -> ErrorBars | None:
        """The widths that a surrogate's error adds to an interval on a `statistic`; None for any other model.

        `statistic` takes some rows of `z`, and their indices.
        """
        fit = self.runs.fit
        if fit is None:
            return None
        blocks, _, columns = self.z.shape
        count = max(MOST_VALUES // (_FIT_REDUCTION * blocks * columns), _FEWEST_FIT_ROWS)
        # A power of two keeps a Sobol design balanced.
        rows = np.flatnonzero(self.is_complete)[: 2 ** int(math.log2(count))]
        z = self.z[:, rows]
        x = self.design[:, rows].reshape(blocks * len(rows), -1)
        unit = np.where(self.sd > 0, self.sd, np.inf)
        with np.errstate(invalid="ignore", divide="ignore"):
            differences = fit.differences(
                lambda gaps: statistic(z + gaps.reshape(z.shape) / unit, rows), x, np.zeros((len(x), columns))
            )
        return ErrorBars.of(differences, confidence)

    def noise(self, variance: Array, confidence: float) -> NoiseEstimate:
        """The noise in `z`, whose `variance` is given for each column."""
        replicates = self._standardised[0][self.run_indices.size :]
        return NoiseEstimate.of(self.z[0, : len(replicates)], replicates, variance, confidence)

    def small_sample_warnings(self, effective_sizes: Array, what: str) -> list[str]:
        """The warning on an output whose estimates rest on a few base points."""
        points = np.count_nonzero(self.is_complete)
        worst = int(effective_sizes.argmin())
        if effective_sizes[worst] >= max(_SMALLEST_EFFECTIVE_SIZE, math.sqrt(points) / 2):
            return []
        return [
            f"about {effective_sizes[worst]:.0f} of the {points:,} base points carry {what} of "
            f"{shown(self.runs.output_names[worst])}, so the answer may be far off, and its intervals too narrow. "
            "Raise n; if the output has a heavy tail, study its logarithm, or use uq.cdf_sensitivity."
        ]

    def result_fields(self, sd: Array, consequence: str, notes: list[str]) -> dict[str, Any]:
        """The fields that every result has. `consequence` completes the warning on an output whose `sd` is 0."""
        runs = self.runs
        return {
            "runs": self.every,
            "_chosen": runs.output_names,
            "warnings": (*runs.warnings, *notes, *constant_output_warnings(runs.outputs, sd > 0, consequence)),
            "calls": runs.calls,
            "new_calls": runs.new_calls,
            "seed": runs.seed,
        }


@contextmanager
def running_design(
    model: ModelLike, inputs: Inputs, design: Array, output: OutputChoice, seed: int | None, progress: bool
) -> Iterator[tuple[Runner, Indices]]:
    """Run a `design` in one batch, and give the runner with the run of each block and row. No point is run twice."""
    refuse_table(model)
    x, run_indices = _distinct(design.reshape(-1, len(inputs.names)))
    with as_model(model).running(inputs, seed=seed, output=output, expected=len(x), progress=progress) as runner:
        runner.run(x)
        yield runner, run_indices.reshape(design.shape[:2])


def refuse_table(model: object) -> None:
    """Finished runs cannot stand for the model of a method that chooses its own."""
    if isinstance(model, Runs):
        raise InputError("this method chooses its own runs. For finished ones, use uq.chaos or uq.cdf_sensitivity.")


def _distinct(x: Array) -> tuple[Array, Indices]:
    """The distinct rows, in their order, and the place of each row among them."""
    # Sorting rows is slow, and a design of continuous inputs seldom has duplicates: distinct hashes rule them out.
    hashes = np.zeros(len(x), dtype=np.uint64)
    for column in x.T:
        hashes = (hashes ^ (hashes >> np.uint64(29)) ^ column.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    if np.diff(np.sort(hashes)).all():
        return x, np.arange(len(x))
    _, first, inverse = np.unique(x, axis=0, return_index=True, return_inverse=True)
    return x[np.sort(first)], np.argsort(np.argsort(first))[inverse.ravel()]


def dependence_ignored(inputs: Inputs) -> list[str]:
    """The warning of a method that moves each input on its own."""
    if not inputs.groups:
        return []
    return [
        f"{listed(inputs.groups[0].names)} depend on each other, and this method ignores that: it runs combinations "
        "that may never occur, and measures the model rather than the spread of its output. For that, use uq.shapley."
    ]


def effective_size(squares: Array) -> Array:
    """For each column, Kish's effective number of the rows that its mean rests on."""
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = squares / squares.sum(axis=0)
        return np.asarray(np.nan_to_num(1 / (shares**2).sum(axis=0), nan=np.inf))


# Noise


def replicated(runner: Runner, design: Array, run_indices: Indices, contrasts: Indices) -> Experiment:
    """The experiment, after a few of its runs are repeated to look for noise.

    If there is any, every row of the design gets a run of its own, and the first block as many replicates as the size
    of the noise calls for. `contrasts` has shape (2, factors, rows): the two blocks between which a factor moves.
    """
    y = runner.y
    finished = np.flatnonzero(~np.isnan(y[:, 0]))
    if not (runner.may_be_noisy and len(finished)):
        return Experiment.of(runner, design, run_indices)
    sd = np.concatenate([standardised(y[finished, part])[2] for part in column_parts(*y.shape)])
    scale = np.where(sd > 0, sd, np.inf)

    def repeat(runs: Indices) -> Indices:
        """Make these runs again, and give the indices of the new ones."""
        made = len(runner.x)
        runner.expect(made + len(runs))
        runner.run(runner.x[runs])
        return made + np.arange(len(runs))

    def half_squares(runs: Indices, repeats: Indices) -> Array:
        return np.nan_to_num(((runner.y[runs] - runner.y[repeats]) / scale) ** 2 / 2, copy=False)

    n = run_indices.shape[1]
    probed = _likeliest_noisy(y, run_indices[contrasts, np.arange(n)], finished, scale)
    probes = half_squares(probed, repeat(probed))
    if not (probes > _NEGLIGIBLE_NOISE).any():
        return Experiment.of(runner, design, run_indices)

    # Rows at the same point have shared one run, and so its noise, which the estimators take as independent.
    run_indices = run_indices.copy()
    is_shared = np.ones(run_indices.shape, dtype=bool)
    is_shared.flat[np.unique(run_indices, return_index=True)[1]] = False
    if is_shared.any():
        run_indices[is_shared] = repeat(run_indices[is_shared])

    replicates = np.arange(0)
    wanted = min(_FEWEST_REPLICATES, n)
    while wanted > len(replicates):
        replicates = np.append(replicates, repeat(run_indices[0, len(replicates) : wanted]))
        squares = half_squares(run_indices[0, :wanted], replicates)
        # The probes were picked for looking noisy, so they stay out of the estimate. They count here, since they may
        # have met a rare noise that the replicates have not.
        variance = ((squares**2).sum(axis=0) + (probes**2).sum(axis=0)).max() / wanted
        needed = max(n * variance / _NOISE_PRECISION**2, 1)
        # A power of two keeps a Sobol design balanced.
        wanted = min(2 ** math.ceil(math.log2(needed)), _REPLICATE_GROWTH * wanted, n)
    return Experiment.of(runner, design, run_indices, replicates)


def _likeliest_noisy(y: Array, pairs: Indices, finished: Indices, scale: Array) -> Indices:
    """The runs most likely to show a noise that occurs only in part of the inputs' range, or in rare runs.

    They are the first, the two extremes, and the two behind the largest change that the weakest factor makes, since
    noise is the largest part of those changes. If the output has so few values that changes tie, they are a few such
    pairs instead. `pairs` has the runs before and after each factor's move, with shape (2, factors, rows).
    """

    def squared_changes(columns: slice) -> Array:
        z = (y[:, columns] - y[finished[0], columns]) / scale[columns]
        return np.asarray(np.nan_to_num(z[pairs[1]] - z[pairs[0]]) ** 2)

    sizes = np.hstack([squared_changes(part).sum(axis=1) for part in column_parts(*y.shape)])
    # Noise adds an effect to every factor, so the output to look at is that whose weakest factor is the strongest.
    column = int(sizes.min(axis=0).argmax())
    factor = sizes[:, column].argmin()
    changes = squared_changes(slice(column, column + 1))[factor, :, 0]
    largest = np.flatnonzero(changes == changes.max())
    if changes.max() > 0 and len(largest) > 1:
        return np.unique(pairs[:, factor, largest[:_TIED_PAIRS]])
    values = (y[finished, column] - y[finished[0], column]) / scale[column]
    extremes = finished[[0, values.argmin(), values.argmax()]]
    return np.intersect1d([*pairs[:, factor, changes.argmax()], *extremes], finished)


class NoiseEstimate(NamedTuple):
    """For each column: the `variance` of the noise, its `share` of the total, and half the interval on that share."""

    variance: Array
    share: Array
    half_width: Array

    @classmethod
    def of(cls, first: Array, second: Array, total: Array, confidence: float) -> NoiseEstimate:
        """From pairs of runs at draws of the inputs, of standardised outputs whose variance is `total`."""
        squares = (first - second) ** 2 / 2
        squares = squares[~np.isnan(squares).any(axis=1)]
        if len(squares) < 2:
            return cls(*np.zeros((3, len(total))))
        squares[:, squares.max(axis=0) <= _NEGLIGIBLE_NOISE] = 0
        # Satterthwaite's degrees of freedom, which are few when a few large squares dominate their variance.
        dof = 2 * (squares**2).sum(axis=0) ** 2 / np.maximum((squares**4).sum(axis=0), np.finfo(float).tiny)
        error = squares.std(axis=0, ddof=1) / math.sqrt(len(squares))
        half_width = special.stdtrit(np.maximum(dof, 2), (1 + confidence) / 2) * error
        variance = squares.mean(axis=0)
        total = np.where(total > 0, total, np.inf)
        return cls(variance, np.minimum(variance / total, 1), half_width / total)

    @property
    def explained(self) -> Array:
        """The share of the variance that the inputs explain; NaN if the runs leave it possible that it is 0."""
        return np.where(self.share + self.half_width >= 1, np.nan, 1 - self.share)


# Shares of the variance


class ShareEstimates(NamedTuple):
    """Sobol indices or Shapley effects, with one row for each share and one column for each output."""

    values: Array
    half_widths: Array
    ends: Array
    effective_size: Array
    # The sd of all the runs, and that of the output without its noise.
    design_sd: Array
    sd: Array
    noise_share: Array
    explained: Array

    @classmethod
    def of(
        cls,
        values: Array,
        half_widths: Array,
        noise: NoiseEstimate,
        noise_weights: Array,
        error_bars: ErrorBars | None,
        **others: Array,
    ) -> ShareEstimates:
        """From shares that had `noise_weights` times the noise subtracted. `error_bars` are those of a surrogate."""
        half_widths = np.hypot(half_widths, (values - noise_weights) * noise.half_width / noise.explained)
        values = np.where(np.isnan(noise.explained), np.nan, values)
        ends = share_intervals(values, half_widths, error_bars)
        return cls(values, half_widths, ends, noise_share=noise.share, explained=noise.explained, **others)

    def warnings(self, experiment: Experiment, inputs: Inputs, samples: Sequence[int]) -> list[str]:
        """The warnings on the shares. `samples` are the blocks that are independent samples of the inputs."""
        notes = []
        if names := [experiment.runs.output_names[column] for column in np.flatnonzero(np.isnan(self.explained))]:
            notes.append(
                f"two runs at the same point differ about as much as any two in {listed(names)}, so no effect of the "
                "inputs can be told from the noise. Raise n, or have the model average several runs."
            )
        x = np.vstack([experiment.design[block] for block in samples])
        notes += unseen_values(x[:, np.isin(inputs.names, inputs.random_names)], inputs)
        small_sample = experiment.small_sample_warnings(self.effective_size, "the variance")
        return notes + (small_sample or impossible_shares(self.values, self.half_widths))


def share_intervals(values: Array, half_widths: Array, error_bars: ErrorBars | None) -> Array:
    """The two ends of the intervals on shares, within [0, 1]. `error_bars` are those of a surrogate's error."""
    possible = np.clip(values, 0, 1)
    ends = possible - half_widths, possible + half_widths
    return np.asarray(np.clip(error_bars.widen(possible, *ends) if error_bars else ends, 0, 1))


def impossible_shares(values: Array, half_widths: Array) -> list[str]:
    """The warning on an estimate of a share that is far outside [0, 1]."""
    is_off = np.nan_to_num(np.abs(values - np.clip(values, 0, 1))) > np.maximum(half_widths, _TOLERATED_EXCESS)
    if not is_off.any():
        return []
    return [
        f"one estimate is {values[is_off][0]:.2f}, which no share can be: this design happens to line up with the "
        "model, and other figures may be off by more than their intervals. Raise n, or take another seed."
    ]
