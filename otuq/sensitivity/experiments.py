"""Running the designs of sensitivity analysis, whose rows only make sense together."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from otuq._base.errors import InputError, ModelError
from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array, Indices, Mask, listed, shown
from otuq.inputs.designs import Ties, level_blocks
from otuq.inputs.inputs import Inputs
from otuq.models.model import ModelLike, as_model
from otuq.models.runner import Runner
from otuq.propagation.intervals import mean_half_width
from otuq.runs.matching import unseen_values
from otuq.runs.outputs import OutputChoice, column_parts, constant_output_warnings, standardised
from otuq.runs.runs import Runs
from otuq.runs.surrogate_error import MOST_VALUES, Margins
from otuq.sensitivity.noise import NoiseEstimate, Replication

FEWEST_ROWS = 8
# The intervals assume that a mean of products is close to normal, which takes more than a few large ones.
_FEWEST_CARRYING = 8
_SLIGHT = 0.02
# A surrogate's alternatives take a quarter of their allowance of values here, since an index takes more work than a
# mean, but never fewer base points than this.
_FIT_SHARE = 4
_FEWEST_FIT_ROWS = 128


@dataclass(frozen=True, eq=False)
class Experiment:
    """The runs of a `design`: `runs` has the chosen outputs, and `every` all of them.

    `owners` has the run of each block and row of the design. `replicates` are second runs of the first rows of the
    first block, if the model has shown noise.
    """

    runs: Runs
    every: Runs
    design: Array
    owners: Indices
    replicates: Indices

    @classmethod
    def of(cls, runner: Runner, design: Array, owners: Indices, replicates: Indices | None = None) -> Experiment:
        """From the runs that the `runner` has made, of which one in the design must have finished."""
        runs = runner.chosen_table()
        if runs.failed[owners].all():
            raise ModelError(f"no run finished: {runs.warnings[0]}")
        return cls(runs, runner.table(), design, owners, np.arange(0) if replicates is None else replicates)

    @cached_property
    def _standardised(self) -> tuple[Array, Array, Array]:
        rows = np.append(self.owners, self.replicates)
        is_finished = ~self.runs.failed[rows]
        z = np.full((len(rows), len(self.runs.output_names)), np.nan)
        z[is_finished], mean, sd = standardised(self.runs.y_table[rows[is_finished]])
        return z, mean, sd

    @property
    def z(self) -> Array:
        """The standardised outputs, with shape (blocks, rows, columns). Failed runs are NaN."""
        return self._standardised[0][: self.owners.size].reshape(*self.owners.shape, -1)

    @property
    def mean(self) -> Array:
        """The mean that was taken from each column of `z`."""
        return self._standardised[1]

    @property
    def sd(self) -> Array:
        """The sd that each column of `z` was divided by; 0 if it does not vary."""
        return self._standardised[2]

    @property
    def is_whole(self) -> Mask:
        """For each row, whether its runs finished in every block."""
        return np.asarray(~self.runs.failed[self.owners].any(axis=0))

    @property
    def whole_z(self) -> Array:
        """`z` without the rows that have a failed run in any block."""
        return self.z if self.is_whole.all() else self.z[:, self.is_whole]

    def by_columns(self, measure: Callable[[Experiment], Sequence[Array]]) -> list[Array]:
        """The arrays that `measure` gives, whose last axis is that of the columns.

        It gets the experiment of a few columns at a time, since it takes several times the memory of its `z`.
        """
        found = [
            measure(dataclasses.replace(self, runs=self.runs.select(range(part.start, part.stop))))
            for part in column_parts(self.owners.size, len(self.runs.output_names))
        ]
        return [np.concatenate(arrays, axis=-1) for arrays in zip(*found, strict=True)]

    def require_whole_rows(self) -> list[str]:
        """The warning on the rows that `whole_z` leaves out. Too few that are left are an error."""
        is_whole = self.is_whole
        if is_whole.all():
            return []
        lost = f"{np.count_nonzero(~is_whole):,} of the {len(is_whole):,} base points"
        if is_whole.sum() < FEWEST_ROWS:
            message = f"failed runs spoil {lost}, which leaves too few: {self.runs.warnings[0]}"
            raise ModelError(message, runs=self.every)
        return [
            f"failed runs spoil {lost}, which are left out. The answer is biased if failures have to do with the "
            "inputs, as they mostly do. Mend the model, or narrow the laws to where it works."
        ]

    def fit_margins(self, statistic: Callable[[Array, Indices], Array], confidence: float) -> Margins | None:
        """The margins that a surrogate's error leaves on a `statistic`; None for any other model.

        `statistic` takes a part of `z`, and the indices of its rows.
        """
        if (fit := self.runs.fit) is None:
            return None
        blocks, _, columns = self.z.shape
        # A power of two keeps a Sobol design balanced.
        count = max(MOST_VALUES // (_FIT_SHARE * blocks * columns), _FEWEST_FIT_ROWS)
        rows = np.flatnonzero(self.is_whole)[: 1 << int(math.log2(count))]
        z, x = self.z[:, rows], self.design[:, rows].reshape(blocks * len(rows), -1)
        unit = np.where(self.sd > 0, self.sd, np.inf)
        with np.errstate(invalid="ignore", divide="ignore"):
            differences = fit.differences(
                lambda gaps: statistic(z + gaps.reshape(z.shape) / unit, rows), x, np.zeros((len(x), columns))
            )
        return Margins.of(differences, confidence)

    def noise(self, variance: Array, confidence: float) -> NoiseEstimate:
        """The noise in `z`, whose `variance` is given for each column."""
        replicates = self._standardised[0][self.owners.size :]
        return NoiseEstimate.of(self.z[0, : len(replicates)], replicates, variance, confidence)

    def shared_fields(self, sd: Array, consequence: str, notes: list[str]) -> dict[str, Any]:
        """The fields that every result has. `consequence` completes the warning on an output whose `sd` is 0."""
        runs = self.runs
        flat = constant_output_warnings(runs.outputs, sd > 0, consequence)
        cost = {name: getattr(runs, name) for name in ("calls", "new_calls", "seed")}
        return {"runs": self.every, "_chosen": runs.output_names, "warnings": (*runs.warnings, *notes, *flat), **cost}


def run_experiment(
    model: ModelLike,
    inputs: Inputs,
    design: Array,
    output: OutputChoice,
    seed: int | None,
    progress: bool,
    *,
    contrasts: Indices | None = None,
) -> Experiment:
    """Run a `design` of shape (blocks, rows, inputs) in one batch. A point that it holds twice is run once.

    With `contrasts`, a few points are then repeated. If that shows noise, every row of the design gets a run of its
    own, and the first block gets replicates. `contrasts` has shape (2, factors, rows): for each row, the two blocks
    between which that factor moves.
    """
    with experimenting(model, inputs, design, output, seed, progress, contrasts) as (experiment, _):
        return experiment


@contextmanager
def experimenting(
    model: ModelLike,
    inputs: Inputs,
    design: Array,
    output: OutputChoice,
    seed: int | None,
    progress: bool,
    contrasts: Indices | None = None,
) -> Iterator[tuple[Experiment, Runner]]:
    """As `run_experiment`, with the runner still open for further runs."""
    refuse_table(model)
    x, owners = _distinct(design.reshape(-1, len(inputs.names)))
    with as_model(model).running(inputs, seed=seed, output=output, expected=len(x), progress=progress) as runner:
        runner.run(x)
        replication = Replication(runner, owners.reshape(design.shape[:2]))
        if contrasts is not None and runner.may_be_noisy:
            replication.measure_noise(contrasts)
        yield Experiment.of(runner, design, replication.owners, replication.replicates), runner


def refuse_table(model: object) -> None:
    """Finished runs cannot stand for the model of a method that chooses its own."""
    if isinstance(model, Runs):
        raise InputError("this method chooses its own runs. For finished ones, use uq.chaos or uq.cdf_sensitivity.")


def _distinct(x: Array) -> tuple[Array, Indices]:
    """The distinct rows, in their order, and the place of each row among them."""
    # Sorting rows is slow, and a design of continuous inputs seldom needs it.
    marks = np.zeros(len(x), dtype=np.uint64)
    for column in x.T:
        marks = (marks ^ (marks >> np.uint64(29)) ^ column.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    if np.diff(np.sort(marks)).all():
        return x, np.arange(len(x))
    _, first, owners = np.unique(x, axis=0, return_index=True, return_inverse=True)
    return x[np.sort(first)], np.argsort(np.argsort(first))[owners.ravel()]


def dependence_ignored(inputs: Inputs) -> list[str]:
    """The warning of a method that moves each input on its own."""
    if not inputs.groups:
        return []
    return [
        f"{listed(inputs.groups[0].names)} depend on each other, and this method ignores that: it runs combinations "
        "that may never occur, and measures the model rather than the spread of its output. For that, use uq.shapley."
    ]


def missed_values(design: Array, inputs: Inputs) -> list[str]:
    """The warning on rare atoms that the first and the last block of a random design have not met."""
    rows = np.vstack([design[0], design[-1]])
    return unseen_values(rows[:, [inputs.names.index(name) for name in inputs.random_names]], inputs)


def share_intervals(values: Array, half_widths: Array, margins: Margins | None) -> Array:
    """The two ends of the intervals on shares, within [0, 1]. `margins` are those of a surrogate's error."""
    possible = np.clip(values, 0, 1)
    ends = possible - half_widths, possible + half_widths
    return np.asarray(np.clip(margins.widen(possible, *ends) if margins else ends, 0, 1))


def impossible_shares(values: Array, half_widths: Array) -> list[str]:
    """The warning on an estimate of a share that is far outside [0, 1]."""
    is_off = np.nan_to_num(np.abs(values - np.clip(values, 0, 1))) > np.maximum(half_widths, _SLIGHT)
    if not is_off.any():
        return []
    return [
        f"one estimate is {values[is_off][0]:.2f}, which no share can be: this design happens to line up with the "
        "model, and other figures may be off by more than their intervals. Raise n, or take another seed."
    ]


def sobol_levels(n: int, dimension: int, seed: int, ties: Ties = ()) -> Array:
    """A scrambled Sobol design, as probability levels, with its axes in random order.

    Some pairs of axes are badly filled in every block alike, which the intervals cannot see. In a fixed order, that
    would strike the same index under every seed.
    """
    axes = generator(seed, Stream.EXPLORATION).permutation(dimension)
    moved = [(axes[columns].tolist(), copula) for columns, copula in ties]
    return np.vstack([block[:, axes] for block in level_blocks("sobol", n, dimension, moved, seed)])


def ratio_half_widths(terms: Array, divisor: Array, is_net: bool, confidence: float) -> Array:
    """Half the interval on mean(terms) / mean(divisor), by the delta method. Both have one row for each base point.

    `is_net` says that the rows are still a whole Sobol design, whose blocks then serve as replicates.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = divisor.mean(axis=0)
        influence = (terms - terms.mean(axis=0) / scale * divisor) / scale
    return mean_half_width(influence, influence, influence.std(axis=0, ddof=1), "sobol" if is_net else None, confidence)


def carrying_points(squares: Array) -> Array:
    """For each column of `squares`, which has one row for each base point, how many of those its mean rests on."""
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = squares / squares.sum(axis=0)
        return np.asarray(np.nan_to_num(1 / (shares**2).sum(axis=0), nan=np.inf))


def few_carry(carrying: Array, experiment: Experiment, what: str) -> list[str]:
    """The warning on an output that has few `carrying_points`."""
    runs, points = experiment.runs, np.count_nonzero(experiment.is_whole)
    worst = int(carrying.argmin())
    if carrying[worst] >= max(_FEWEST_CARRYING, np.sqrt(points) / 2):
        return []
    return [
        f"about {carrying[worst]:.0f} of the {points:,} base points carry {what} of "
        f"{shown(runs.output_names[worst])}, so the answer may be far off, and its intervals too narrow. Raise n; if "
        "the output has a heavy tail, study its logarithm, or use uq.cdf_sensitivity."
    ]
