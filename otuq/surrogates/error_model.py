"""The error of a surrogate as a random field, calibrated on its predictions of runs that it has not seen.

Native: the conditional paths of a kriging take the model as equally rough everywhere, and a chaos has no error model at
all. The error at x is s(x) g(x):

- The size s is the surrogate's own standard deviation, times powers of how extreme the point and its output are. The
  powers are fitted to the held-out errors, and drawn from their posterior, so a tail with few runs stays uncertain.
- The shape g is a wild bootstrap of the held-out errors divided by s, spread to nearby points by Shepard's weights.
  Each tail of the output also has one shared error, as when a fit shrinks or overshoots the extremes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from otuq._base.seeds import Stream, generator
from otuq._base.threads import one_thread
from otuq._base.validation import Array
from otuq.runs.outputs import standardised
from otuq.runs.runs import Runs
from otuq.surrogates.gaussian_process import Frame
from otuq.surrogates.kernels import squared_distances

# The constants were set on 19 models, for a coverage of 90 % on most of them at 95 % confidence, from the median to the
# 1e-4 quantile. benchmarks/fit_error.py measures it on some of those, and on others.
# Each draw of the error is both added to the fit and subtracted from it, which makes 64 perturbed fits.
_DRAWS = 32
# The held-out runs that are used. More would only shorten the correlation of the errors, and narrow the intervals.
_MOST_RUNS = 1000
# The correlation length is the distance between neighbouring runs, which takes two.
FEWEST_HELD_OUT = 2
# An error under this share of the output's sd is rounding.
_EXACT = 1e-10
# The normal prior on the coefficients of log s, in the order of `_terms`: a constant; the surrogate's own sd; the
# output's excess above its median, and below it; the distance from the middle of the runs, of prior mean `growth`.
_PRIOR_MEANS = (0.0, 1.0, 0.5, 0.5)
_PRIOR_SDS = (1e3, 0.2, 0.4, 0.4, 0.5)
# The errors over s follow a Student law with these degrees of freedom, so that one outlier does not set the powers.
_FREEDOM = 5
# Fisher's scoring of the powers: its steps, and the most that one may change a power.
_SCORING_STEPS = 30
_LONGEST_STEP = 0.5
# The sd of log s that remains with any number of runs, since held-out errors come from other fits than the final one.
_LEAST_LOG_SIZE_SD = 0.3
# The share of the variance of g that comes from the nearby errors, rather than from all of them.
_LOCAL_SHARE = 0.4
# The sd of the error that a whole tail shares, over that of g. Without it, a 1e-3 quantile of a chaos was covered about
# nine times in ten on average, and far less on some models.
_TAIL_SHARE = 1.0
# An output value that this share of the runs give is a plateau, such as the 0 of max(y, 0). A fit oscillates about it,
# so any prediction within about two rms errors of it may truly be on it. Those predictions share one error too.
_PLATEAU_SHARE = 0.1
_FEWEST_ON_A_PLATEAU = 3
# The interquartile range of the output counts as its sd over this, at least.
_LEAST_SPREAD_DIVISOR = 20
# An input's weight in distances is (its effect / the largest effect)^(1/4) plus this, since a fit may miss an effect.
_LEAST_WEIGHT = 0.15
# The points on which those effects are measured.
_EFFECT_POINTS = 256
# Errors are computed in blocks of this many weights, which stay in the processor's cache.
_BLOCK_VALUES = 2**16
# The cap on log s, for an output of variance 1, so that nothing overflows far outside the runs.
_LARGEST_LOG = 40


class Predicted(NamedTuple):
    """A surrogate's `values`, and the `sd` that it states up to a factor. Each has a column for each output.

    `drift` is how the model may depart from the surrogate beyond its runs. Each draw scales it by a normal variable.
    """

    values: Array
    sd: Array
    drift: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The runs at `x`, with outputs `y`, were predicted as `held_out` by fits that had not seen them.

    `frame` gives the coordinates in which errors are alike nearby. Errors grow as about the power `growth` of the
    distance from the middle of the runs, beyond what the stated sd allows for.
    """

    x: Array
    y: Array
    held_out: Predicted
    predict: Callable[[Array], Predicted]
    frame: Frame
    growth: float
    seed: int
    _fields: dict[int, _ErrorField | None] = field(default_factory=dict)

    def deviations(self, x: Array, columns: Sequence[int]) -> Array:
        """Draws of the error, of shape (draws, rows, columns). Each draw is the same function in every call."""
        found = np.zeros((_DRAWS, len(x), len(columns)))
        with one_thread():
            self._calibrate([column for column in columns if column not in self._fields])
            if all(self._fields[column] is None for column in columns):
                return found
            z = self.frame.sites(x).z
            prediction = np.array(np.broadcast_arrays(*self.predict(x)))
            for place, column in enumerate(columns):
                errors = self._fields[column]
                if errors is not None:
                    found[:, :, place] = errors.at(z, Predicted(*prediction[:, :, column]))
        return found

    def _calibrate(self, columns: Sequence[int]) -> None:
        """Fit the field of each of these columns; None where the surrogate is exact, or no run has tested it."""
        if not columns:
            return
        self._fields.update(dict.fromkeys(columns))
        # Sorted points are shuffled, so that the order of the runs changes nothing.
        source = generator(self.seed, Stream.PATHS)
        rows = source.permutation(np.unique(self.x, axis=0, return_index=True)[1])[:_MOST_RUNS]
        if len(rows) < FEWEST_HELD_OUT:
            return
        scale = standardised(self.y)[2]
        z = self.frame.sites(self.x[rows]).z
        effects = self._effects(self.x[rows], np.where(scale > 0, scale, np.inf), source)
        for column in columns:
            y = self.y[rows, column]
            values = self.held_out.values[rows, column]
            known = np.isfinite(values)
            if known.sum() >= FEWEST_HELD_OUT and np.abs(y - values)[known].max() > _EXACT * scale[column] > 0:
                self._fields[column] = _ErrorField(
                    z[known],
                    y[known],
                    Predicted(values[known], self.held_out.sd[rows, column][known]),
                    effects[:, column],
                    scale[column],
                    self.growth,
                    generator(self.seed, Stream.PATHS, 1),
                )

    def _effects(self, x: Array, scale: Array, source: np.random.Generator) -> Array:
        """For each input and each output, the mean square change when that input alone is drawn again."""
        base = x[source.integers(len(x), size=_EFFECT_POINTS)]
        others = source.permutation(base)
        before = self.predict(base).values
        moved = (np.where(is_moved, others, base) for is_moved in np.eye(x.shape[1], dtype=bool))
        return np.nan_to_num([(((self.predict(rows).values - before) / scale) ** 2).mean(axis=0) for rows in moved])


class _ErrorField:
    """The error of one output."""

    def __init__(
        self,
        z: Array,
        y: Array,
        held_out: Predicted,
        effects: Array,
        scale: float,
        growth: float,
        source: np.random.Generator,
    ) -> None:
        # Coordinates in which the inputs of most effect count most.
        spreads = z.std(axis=0)
        weights = (effects / (effects.max() or 1)) ** 0.25 + _LEAST_WEIGHT
        self._stretch = weights / np.where(spreads > 0, spreads, np.inf)
        self._middle = z.mean(axis=0)
        self._sites = (z - self._middle) * self._stretch
        self._mean_square = (self._sites**2).sum(axis=1).mean() or 1.0
        self._spacing = np.median(np.partition(squared_distances(self._sites, self._sites), 1)[:, 1]) or 1.0

        # The output's centre and spread. The quartiles of an output that is mostly flat coincide, hence the floor.
        self._scale = scale
        self._median = np.median(y)
        self._spread = max(np.ptp(np.quantile(y, [0.25, 0.75])), scale / _LEAST_SPREAD_DIVISOR)

        # The posterior of the size s.
        terms = self._terms(self._sites, held_out)
        self._centres = np.append(0, terms[:, 1:].mean(axis=0))
        terms -= self._centres
        errors = (y - held_out.values) / scale
        powers, covariance = _size_posterior(terms, errors, np.append(_PRIOR_MEANS, growth))
        covariance[0, 0] += _LEAST_LOG_SIZE_SD**2
        squares = (errors / np.exp(terms @ powers)) ** 2
        powers[0] += np.log(squares.mean()) / 2
        self._powers = powers + _normal_scores(len(powers), source) @ np.linalg.cholesky(covariance).T
        self._usual_error = np.sqrt(np.mean(errors**2)) * scale
        self._largest_error = np.abs(errors).max()

        # The amplitude of each pattern of the shape g, in the order of `_patterns`, for a g of variance 1.
        levels, counts = np.unique(y, return_counts=True)
        self._plateaus = levels[counts >= max(_PLATEAU_SHARE * len(y), _FEWEST_ON_A_PLATEAU)]
        local = np.sqrt(_LOCAL_SHARE * squares / squares.mean() + 1 - _LOCAL_SHARE)
        sds = np.concatenate([[_TAIL_SHARE] * 2, np.ones(len(self._plateaus)), local])
        self._amplitudes = sds * _normal_scores(len(sds), source)
        self._drifts = _normal_scores(1, source)

    def _excesses(self, values: Array) -> Array:
        """The square of the output's excess above its median, and that below it, in interquartile ranges."""
        excess = np.clip(np.nan_to_num((values - self._median) / self._spread), -1e100, 1e100)
        return np.square([np.maximum(excess, 0), np.minimum(excess, 0)])

    def _terms(self, sites: Array, prediction: Predicted) -> Array:
        """The regressors of log s, with a row for each point."""
        own = np.log(np.clip(np.nan_to_num(prediction.sd / self._scale, nan=np.inf), _EXACT, 1e100))
        remoteness = np.log(np.hypot(1, (sites**2).sum(axis=1) / self._mean_square)) / 2
        return np.column_stack([np.ones(len(own)), own, *np.log1p(self._excesses(prediction.values)) / 2, remoteness])

    def _patterns(self, sites: Array, values: Array) -> Array:
        """The functions that g combines, at each point: a row for each tail, each plateau, and each held-out run."""
        excesses = self._excesses(values)
        gaps = (values - self._plateaus[:, None]) / self._usual_error
        weights = squared_distances(self._sites, sites) + self._spacing
        weights = weights.min(axis=0) / weights
        # Shepard's weights, as the inverse sixth power of the distance: lower powers widened the interval on the mean.
        weights *= weights * weights
        weights /= np.linalg.norm(weights, axis=0)
        return np.vstack([excesses / (1 + excesses), (1 / np.hypot(1, gaps / 2)) ** 4, weights])

    def at(self, z: Array, prediction: Predicted) -> Array:
        """A row for each draw, and a column for each point."""
        sites = (z - self._middle) * self._stretch
        shapes = np.empty((_DRAWS, len(sites)))
        step = _BLOCK_VALUES // len(self._sites)
        for start in range(0, len(sites), step):
            block = slice(start, start + step)
            shapes[:, block] = self._amplitudes @ self._patterns(sites[block], prediction.values[block])
        terms = self._terms(sites, prediction)
        # A jump among the extreme runs makes the powers steep. So s is capped by the largest held-out error and the
        # output's own excess, in quadrature, times the distance from the middle of the runs.
        excess = np.nan_to_num((prediction.values - self._median) / self._scale)
        largest = np.log(np.hypot(self._largest_error, excess)) + terms[:, -1]
        logs = np.minimum(self._powers @ (terms - self._centres).T, np.minimum(largest, _LARGEST_LOG))
        return np.asarray(self._scale * shapes * np.exp(logs) + self._drifts * prediction.drift)


def _size_posterior(terms: Array, errors: Array, prior: Array) -> tuple[Array, Array]:
    """The mode and the covariance of the coefficients of log s, by Fisher's scoring and Laplace's approximation."""
    # An error of exactly 0 would pull its size down without end.
    squares = errors**2 + 1e-6 * np.mean(errors**2)
    prior[0] = np.log(np.mean(squares / np.exp(2 * terms @ prior))) / 2
    precisions = 1 / np.square(_PRIOR_SDS)
    covariance = np.linalg.inv(terms.T @ terms * (2 * _FREEDOM / (_FREEDOM + 3)) + np.diag(precisions))
    powers = prior.copy()
    for _ in range(_SCORING_STEPS):
        ratios = squares / np.exp(2 * terms @ powers)
        score = terms.T @ ((_FREEDOM + 1) * ratios / (_FREEDOM + ratios) - 1) - precisions * (powers - prior)
        powers += np.clip(covariance @ score, -_LONGEST_STEP, _LONGEST_STEP)
    return powers, np.asarray(covariance, dtype=float)


def _normal_scores(count: int, source: np.random.Generator) -> Array:
    """A Latin hypercube of `count` standard normal variables, rescaled so that the draws of each have an sd of 1."""
    scores = special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    return source.permuted(np.tile(scores / scores.std(), (count, 1)), axis=1).T


def inherited_deviations(runs: Runs, names: Sequence[str], x: Array, columns: Sequence[int]) -> Array | float:
    """The error of the surrogate that these `runs` were simulated from, if they were, at rows of the inputs `names`."""
    if runs.fit is None:
        return 0.0
    given = dict(zip(names, x.T, strict=True))
    every = [given.get(name, np.full(len(x), value)) for name, value in zip(runs.input_names, runs.x[0], strict=True)]
    return runs.fit.select(columns, ())[0].deviations(np.column_stack(every))
