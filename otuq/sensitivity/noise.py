"""Finding and measuring the noise of a model by repeating runs of a design.

Noise enters every difference between two runs, so Jansen's estimator credits its whole variance to each input. Half the
squared difference of two runs at the same point estimates that variance, whatever its law and however it varies with
the inputs, so it can be taken out.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from otuq._base.validation import Array, Indices, Mask, listed
from otuq.models.runner import Runner
from otuq.runs.outputs import column_parts, standardised
from otuq.runs.runs import Runs

# Noise under this share of the variance moves no index at the digits shown. Rounding is below it.
_NEGLIGIBLE = 1e-6
_FEWEST_REPLICATES = 32
# A yes and a no that differ by noise both repeat one time in four at most, so this many pairs miss it once in 250.
_TIED_PAIRS = 4
# Replicates are added until the share of the noise has a standard error under this over √n: about half that of a
# first-order index on a model whose noise is a twentieth of its variance.
_PRECISION = 0.15


class Replication:
    """The runs that the `runner` has made of a design, to which repeats are added.

    `owners` has the run of each block and row of the design, and `replicates` the second runs of the first block.
    """

    def __init__(self, runner: Runner, owners: Indices) -> None:
        self._runner = runner
        self.owners = owners
        self.replicates: Indices = np.arange(0)

    def measure_noise(self, contrasts: Indices) -> None:
        """Probe for noise, and if there is any, replicate as many base points as its size calls for."""
        y = self._runner.y
        finished = np.flatnonzero(~np.isnan(y[:, 0]))
        if not len(finished):
            return
        scale = np.concatenate([standardised(y[finished, part])[2] for part in column_parts(*y.shape)])
        scale = np.where(scale > 0, scale, np.inf)
        probed = self._suspects(y, contrasts, finished, scale)
        probes = self._half_squares(probed, self._repeat(probed), scale)
        if not (probes > _NEGLIGIBLE).any():
            return
        self._separate_shared_runs()
        n = self.owners.shape[1]
        wanted = min(_FEWEST_REPLICATES, n)
        while wanted > (done := len(self.replicates)):
            self.replicates = np.append(self.replicates, self._repeat(self.owners[0, done:wanted]))
            squares = self._half_squares(self.owners[0, :wanted], self.replicates, scale)
            # The probes were picked for looking noisy, so they stay out of the estimate. They count here, since they
            # may have met a rare noise that the replicates have not.
            variance = ((squares**2).sum(axis=0) + (probes**2).sum(axis=0)).max() / wanted
            needed = n * variance / _PRECISION**2
            # A power of two keeps a Sobol design balanced. The probes weigh less at each step, so the steps are short.
            wanted = min(2 ** math.ceil(math.log2(max(needed, 1))), 4 * wanted, n)

    def _repeat(self, runs: Indices) -> Indices:
        """Make these runs again, and give the places of the new ones."""
        x = self._runner.x
        self._runner.expect(len(x) + len(runs))
        self._runner.run(x[runs])
        return np.arange(len(x), len(x) + len(runs))

    def _half_squares(self, runs: Indices, repeats: Indices, scale: Array) -> Array:
        y = self._runner.y
        return np.nan_to_num(((y[runs] - y[repeats]) / scale) ** 2 / 2, copy=False)

    def _suspects(self, y: Array, contrasts: Indices, finished: Indices, scale: Array) -> Indices:
        """The runs most likely to show a noise that is confined to some inputs, or to rare runs.

        They are the first, the two extremes, and the two behind the largest change that the weakest factor makes, since
        noise is the largest part of those changes. If the output has so few values that changes tie, they are a
        few such pairs instead.
        """
        pairs = self.owners[contrasts, np.arange(self.owners.shape[1])]

        def changes_in(columns: slice) -> Array:
            z = (y[:, columns] - y[finished[0], columns]) / scale[columns]
            return np.asarray(np.nan_to_num(z[pairs[1]] - z[pairs[0]]) ** 2)

        sizes = np.hstack([changes_in(part).sum(axis=1) for part in column_parts(*y.shape)])
        # Noise lends an effect to every factor, so the output to look at is that whose weakest factor is the strongest.
        column = int(sizes.min(axis=0).argmax())
        factor = sizes[:, column].argmin()
        own = changes_in(slice(column, column + 1))[factor, :, 0]
        if own.max() > 0 and len(tied := np.flatnonzero(own == own.max())) > 1:
            return np.unique(pairs[:, factor, tied[:_TIED_PAIRS]])
        pair = pairs[:, factor, own.argmax()]
        values = (y[finished, column] - y[finished[0], column]) / scale[column]
        found = np.unique([*pair, finished[values.argmax()], finished[values.argmin()], finished[0]])
        return np.asarray(found[np.isin(found, finished)])

    def _separate_shared_runs(self) -> None:
        """Rows at the same point have shared one run, and so its noise, which the estimators take as independent."""
        owners = self.owners.flatten()
        is_shared = np.ones(len(owners), dtype=bool)
        is_shared[np.unique(owners, return_index=True)[1]] = False
        if is_shared.any():
            owners[is_shared] = self._repeat(owners[is_shared])
            self.owners = owners.reshape(self.owners.shape)


class NoiseEstimate(NamedTuple):
    """For each column: the `variance` of the noise, its `share` of the whole, and half the interval on that share."""

    variance: Array
    share: Array
    half_width: Array

    @classmethod
    def of(cls, first: Array, second: Array, whole: Array, confidence: float) -> NoiseEstimate:
        """From pairs of runs at draws of the inputs, of standardised outputs whose variance is `whole`."""
        squares = (first - second) ** 2 / 2
        squares = squares[~np.isnan(squares).any(axis=1)]
        if len(squares) < 2:
            return cls(*np.zeros((3, len(whole))))
        squares *= squares.max(axis=0) > _NEGLIGIBLE
        # The variance of the squares rests on the few largest, which Satterthwaite's degrees of freedom count.
        freedom = 2 * (squares**2).sum(axis=0) ** 2 / np.maximum((squares**4).sum(axis=0), 1e-300)
        error = squares.std(axis=0, ddof=1) / math.sqrt(len(squares))
        half_width = special.stdtrit(np.maximum(freedom, 2), (1 + confidence) / 2) * error
        variance, whole = squares.mean(axis=0), np.where(whole > 0, whole, np.inf)
        return cls(variance, np.minimum(variance / whole, 1), half_width / whole)

    @property
    def is_overwhelming(self) -> Mask:
        """Whether the runs leave it possible that an output is nothing but noise."""
        return np.asarray(self.share + self.half_width >= 1)

    @property
    def rest(self) -> Array:
        """The share of the variance that the inputs explain; NaN if they may explain none."""
        return np.where(self.is_overwhelming, np.nan, 1 - self.share)

    def allowed_for(self, values: Array, half_widths: Array, loads: Array) -> tuple[Array, Array]:
        """Shares from which the noise was taken `loads` times, with half-widths that include the error of its size."""
        return np.where(self.is_overwhelming, np.nan, values), np.hypot(
            half_widths, (values - loads) * self.half_width / self.rest
        )

    def warnings(self, runs: Runs) -> list[str]:
        """The warning on outputs that have no indices for that reason."""
        if not (names := [runs.output_names[column] for column in np.flatnonzero(self.is_overwhelming)]):
            return []
        return [
            f"two runs at the same point differ about as much as any two in {listed(names)}, so no effect of the "
            "inputs can be told from the noise. Raise n, or have the model average several runs."
        ]
