"""All the outputs of a kriging: a process for each column, or for each principal component of a long series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from otuq.core.checks import Array, Indices, Mask
from otuq.core.constancy import standardised
from otuq.core.outputs import Output, Outputs
from otuq.core.progress import Progress
from otuq.surrogates.polynomials.basis import on_the_range
from otuq.surrogates.polynomials.sample import Sample
from otuq.surrogates.polynomials.search import HIGHEST_DEGREE
from otuq.surrogates.polynomials.series import SCREENED_RUNS, decomposed, needed_inputs
from otuq.surrogates.processes.likelihood import Factored
from otuq.surrogates.processes.posterior import Values, means, moments
from otuq.surrogates.processes.tuning import is_noisy
from otuq.surrogates.processes.validation import Checked, Recipe

# Steps of a series are grouped as if an input had no part when its effect is under this share of their error, as that
# of several chance terms is. Nothing is lost by a mistake, since each process still sees every input.
_LEAST_EFFECT = 1.0


@dataclass(frozen=True)
class Warp:
    """The process describes asinh((y - `centre`) / `width`), which tames an output that soars far from `centre`."""

    centre: float
    width: float

    def output(self, warped: Array) -> Array:
        """Back to the output."""
        return self.centre + self.width * np.sinh(np.clip(warped, -300, 300))

    def rate(self, warped: Array) -> Array:
        """The derivative of `output`."""
        return self.width * np.cosh(np.clip(warped, -300, 300))


def _needed_inputs(x: Array, z: Array, member: Output, source: np.random.Generator, steps: Indices, _: object) -> Mask:
    """The inputs that these steps of a series need, and those that none does, which are no reason to part them."""
    sample = Sample(x, z, source).first(SCREENED_RUNS)
    basis = on_the_range(x, [f"x{axis}" for axis in range(x.shape[1])], HIGHEST_DEGREE)
    needs = needed_inputs(sample.table(basis), sample.z[:, member.columns], _LEAST_EFFECT)
    return np.asarray(needs[steps - member.columns.start] | ~needs.any(axis=0))


def noise_variance(fit: Factored) -> float:
    """That of one run about the process; 0 if the runs are interpolated."""
    return fit.variance * fit.nugget * is_noisy(fit)


@dataclass(frozen=True, eq=False)
class Emulator:
    """The outputs are `offset` + `scale` × Σ process × loading. `rest` is the variance of the components left out."""

    parts: Sequence[Checked]
    loadings: Array
    offset: Array
    scale: Array
    rest: Array
    warp: Warp | None = None

    @classmethod
    def of(
        cls, recipe: Recipe, x: Array, y: Array, outputs: Outputs, source: np.random.Generator, bar: Progress
    ) -> Emulator:
        """Fit every output that varies."""
        (z, offset, scale), parts, loadings, rest = standardised(y), [], [], np.zeros(y.shape[1])
        # Sorted rows make the principal components the same, to the last digit, for any order of the runs.
        order = np.lexsort(np.hstack([x, z]).T)
        x, z = x[order], z[order]

        def fit_component(scores: Array, needed: Mask | None) -> tuple[Checked, Array]:
            # A process finds by itself the inputs that it does not need.
            part = recipe.checked(x, scores, source)
            bar.update(1)
            return part, part.errors

        for member in outputs.members.values():
            found = decomposed(z, member, fit_component, partial(_needed_inputs, x, z, member, source))
            parts += found.parts
            loadings += list(found.loadings)
            rest += found.rest
        return cls(parts, np.reshape(loadings, (len(parts), len(rest))), offset, scale, rest)

    def _outputs(self, scores: Array) -> Array:
        """From the values of the processes, one on each last axis."""
        values = self.offset + self.scale * (scores @ self.loadings)
        return values if self.warp is None else self.warp.output(values)

    def _spread(self, scores: Array, variances: Array) -> Array:
        sd = self.scale * np.sqrt(variances @ self.loadings**2 + self.rest)
        return sd if self.warp is None else sd * self.warp.rate(self.offset + self.scale * (scores @ self.loadings))

    def __call__(self, x: Array) -> Array:
        return self._outputs(np.reshape([means(part.fit, x) for part in self.parts], (len(self.parts), len(x))).T)

    def rates(self, x: Array, towards: Array | None = None) -> Array:
        """For each point and each column, the derivative of the output with respect to its process.

        With the points that it goes `towards`, the mean of that over the move.
        """
        if self.warp is None:
            return np.tile(self.scale, (len(x), 1))
        start = np.arcsinh((self(x) - self.warp.centre) / self.warp.width)
        end = start if towards is None else np.arcsinh((self(towards) - self.warp.centre) / self.warp.width)
        half = np.maximum(np.abs(end - start) / 2, 1e-9)
        return np.asarray(self.scale * self.warp.rate((start + end) / 2) * np.sinh(half) / half)

    def predict(self, x: Array, noise: bool) -> tuple[Array, Array]:
        """The mean and the standard deviation of each column."""
        scores, variances = np.empty((2, len(x), len(self.parts)))
        for index, part in enumerate(self.parts):
            scores[:, index], variances[:, index] = moments(part.fit, x)
            variances[:, index] += noise * noise_variance(part.fit)
        return self._outputs(scores), self._spread(scores, variances)

    def paths(self, x: Array, count: int, source: np.random.Generator) -> Array:
        """Joint draws of the outputs without their noise: one row a path, then the points, then the columns."""
        scores = np.empty((count, len(x), len(self.parts)))
        for index, part in enumerate(self.parts):
            values = Values(part.fit, part.fit.observed.frame.sites(x))
            scores[:, :, index] = values.mean + source.standard_normal((count, len(x))) @ values.root().T
        return self._outputs(scores)

    def checks(self, owners: Indices) -> tuple[Array, Array]:
        """The prediction of each run without its point, and the standard deviation. `owners` are the runs' points."""
        scores, variances = np.empty((2, len(owners), len(self.parts)))
        for index, part in enumerate(self.parts):
            observed = part.fit.observed
            single = part.variances + noise_variance(part.fit) * (1 - 1 / observed.counts)
            scores[:, index], variances[:, index] = (observed.y - part.errors)[owners], single[owners]
        return self._outputs(scores), self._spread(scores, variances)

    def noise(self) -> Array:
        """The standard deviation of the noise of each column; under a warp, where the output is at its centre."""
        variances = np.array([noise_variance(part.fit) for part in self.parts])
        return np.asarray(self.scale * np.sqrt(variances @ self.loadings**2) * (self.warp.width if self.warp else 1))

    def leader(self, column: int) -> Factored | None:
        """The process that weighs most in a column; None for a constant."""
        weights = np.abs(self.loadings[:, column])
        return self.parts[int(weights.argmax())].fit if weights.any() else None
