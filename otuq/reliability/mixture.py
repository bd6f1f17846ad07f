"""Mixtures of normal laws to draw from, and their fit to weighted points.

Native: OpenTURNS' NAIS puts a kernel on every point, whose weights collapse from about 20 inputs on, and its
cross-entropy sampler has one component, which settles on one failure region. Here a component departs from the standard
normal law only in the directions where the points show that it should, so 100 inputs need few points.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from otuq._base.validation import Array, Indices, Mask
from otuq.reliability.estimates import effective_size
from otuq.reliability.spherical import length, unit

# Each is a choice with no published source. The benchmarks `reliability` and `harder_reliability` check them together.
MOST_POINTS = 4000  # the most points that a fit takes
_BLOCK_VALUES = 2**20  # densities of components that are held at once: 8 MB
_LEAST_WEIGHT = 1e-6  # a fit drops lighter points; the weights sum to the effective sample size
_EQUAL_SHARE = 0.1  # the weight that `around` spreads evenly over its centres
_MOST_ADDED_CLUSTERS = 8  # beyond those that a fit starts from
_EM_STEPS = 8  # the iterations of expectation-maximisation for the clusters
_LEAST_CLUSTER_MASS = 0.004  # a lighter cluster is dropped
_MASS_POWER = 0.75  # flattens the shares of the clusters, since a small mass is the least well known
_BLEND_STEPS = 20  # the iterations for the share of the single wide component
_BLEND_RANGE = (0.02, 0.99)  # below this share it is dropped, and it never takes more
_WIDE_SHARE = 0.25  # the share of the draws that come from widened copies of the components
_WIDE_FACTOR = 1.5  # on the variances of those copies
_RADIAL_FACTOR = 1.5  # on the variance along the direction of a component's mean
_AXIS_FACTOR = 1.2  # on the variance along its other axes
_INFLATION = 0.8  # every remaining variance grows by this over the dimension
_LEAST_SHIFT = 0.5  # a mean this far from the origin gives the component a radial axis
_EDGE_MARGIN = 1.5  # added to the root of the dimension in Marchenko and Pastur's edges
_MEDIAN_RANGE = 0.7  # edges (1 ± c)² with c under this scale with the median eigenvalue, and others with the mean
_PRIOR_POINTS = 4.0  # the weight, in points, of the prior that shrinks a variance towards 1
_PRIOR_FADING = 32.0  # the size of the sample at which that prior is halfway to the sample's variance, on a log scale
_MOST_WIDENING = 50  # the prior multiplies a variance by no more than this
_TELLING_SIZE = 3  # provided that the sample is worth this many points
_SIGNIFICANCE = 0.05  # the level at which a coordinate of a mean stands out from noise


@dataclass(frozen=True)
class NormalComponent:
    """A normal law with `variances` along the orthonormal rows of `axes`, and `rest` in every other direction."""

    mean: Array
    axes: Array
    variances: Array
    rest: float = 1.0

    @classmethod
    def isotropic(cls, mean: Array, variance: float = 1.0) -> NormalComponent:
        """The same variance in every direction."""
        return cls(mean, np.empty((0, len(mean))), np.empty(0), variance)

    def from_standard(self, normal: Array) -> Array:
        """Standard normal points, moved to follow this law."""
        stretch = np.sqrt(self.variances) - math.sqrt(self.rest)
        return np.asarray(self.mean + math.sqrt(self.rest) * normal + (normal @ self.axes.T * stretch) @ self.axes)

    def log_density(self, u: Array) -> Array:
        """The log of the density, but for the constant of the standard normal law."""
        gaps = u - self.mean
        squares = np.einsum("ij,ij->i", gaps, gaps) / self.rest
        if len(self.axes):
            squares += (gaps @ self.axes.T) ** 2 @ (1 / self.variances - 1 / self.rest)
        log_determinant = np.log(self.variances).sum() + (len(self.mean) - len(self.axes)) * math.log(self.rest)
        return np.asarray(-(squares + log_determinant) / 2)


@dataclass(frozen=True)
class Mixture:
    """Components, and the share of the draws that each gets."""

    components: Sequence[NormalComponent]
    shares: Array

    @classmethod
    def of(cls, components: Sequence[NormalComponent], weights: Sequence[float] | Array | None = None) -> Mixture:
        """Shares in proportion to `weights`, or equal."""
        shares = np.ones(len(components)) if weights is None else np.asarray(weights, dtype=float)
        return cls(components, shares / shares.sum())

    @classmethod
    def standard(cls, dimension: int) -> Mixture:
        """The standard normal law."""
        return cls.of([NormalComponent.isotropic(np.zeros(dimension))])

    @classmethod
    def around(cls, centres: Sequence[Array]) -> Mixture:
        """Standard normal laws moved to `centres`. The nearer get more draws, but FORM's ranking is not relied on."""
        masses = special.softmax(special.log_ndtr([-length(centre) for centre in centres]) / 2)
        return cls.of([NormalComponent.isotropic(centre) for centre in centres], masses + _EQUAL_SHARE / len(centres))

    @classmethod
    def blend(cls, *parts: tuple[float, Mixture]) -> Mixture:
        """A mixture of mixtures, each with its weight."""
        components = [component for _, part in parts for component in part.components]
        return cls.of(components, np.concatenate([weight * part.shares for weight, part in parts]))

    def labels(self, n: int, source: np.random.Generator) -> Indices:
        """The component of each of `n` draws. Each gets its share to within one draw, which only lowers errors."""
        return source.permutation(np.searchsorted(np.cumsum(self.shares)[:-1], (np.arange(n) + source.random()) / n))

    def sample(self, n: int, source: np.random.Generator) -> Array:
        """`n` points in random order."""
        labels = self.labels(n, source)
        points = source.standard_normal((n, len(self.components[0].mean)))
        for label in np.unique(labels):
            points[labels == label] = self.components[label].from_standard(points[labels == label])
        return points

    def log_density(self, u: Array) -> Array:
        """The log of the density, but for the constant of the standard normal law."""
        total = np.empty(len(u))
        rows = max(_BLOCK_VALUES // len(self.components), 1)
        for start in range(0, len(u), rows):
            logs = np.array([component.log_density(u[start : start + rows]) for component in self.components])
            logs += np.log(self.shares)[:, None]
            top = logs.max(axis=0)
            # Far below the top, the exponential is slow and adds nothing.
            total[start : start + rows] = top + np.log(np.exp(np.maximum(logs - top, -50)).sum(axis=0))
        return total

    def weights(self, u: Array) -> Array:
        """The importance weights: the standard normal density over this one."""
        return np.asarray(np.exp(-np.einsum("ij,ij->i", u, u) / 2 - self.log_density(u)))


@dataclass(frozen=True)
class WeightedSample:
    """Weighted points that are worth `size` independent ones. The two `halves` are independent of each other."""

    points: Array
    weights: Array
    size: float
    halves: Mask

    @classmethod
    def of(cls, points: Array, weights: Array) -> WeightedSample:
        """Independent draws. Their weights are capped, so that a single heavy one cannot decide the fit."""
        capped = np.minimum(weights, 2 * weights.sum() / math.sqrt(len(weights)))
        return cls(points, capped, effective_size(capped), np.arange(len(points)) % 2 == 0)

    @classmethod
    def joined(cls, samples: Sequence[WeightedSample]) -> WeightedSample:
        """Samples of one law, each weighted by its size, without the points that are too light to matter."""
        weights = np.concatenate([sample.weights * sample.size / sample.weights.sum() for sample in samples])
        kept = np.argsort(-weights, kind="stable")[: min(MOST_POINTS, int((weights > _LEAST_WEIGHT).sum()))]
        points = np.concatenate([sample.points for sample in samples])
        halves = np.concatenate([sample.halves for sample in samples])
        return cls(points[kept], weights[kept], sum(sample.size for sample in samples), halves[kept])

    def half(self, which: bool) -> WeightedSample:
        """One of the halves."""
        rows = self.halves == which
        return WeightedSample(self.points[rows], self.weights[rows], max(self.size / 2, 1), self.halves[rows])


def fit_mixture(sample: WeightedSample, anchors: Sequence[Array] = ()) -> Mixture:
    """A mixture for the sample, with a cluster at each of `anchors` to start from.

    A few clusters can fit the points of a shell or a ring, yet cover little of it. So they share the draws with a
    single wide component, in the proportion that two-fold cross-validation finds best.
    """
    clustered = _fit_clusters(sample, anchors)
    # A single cluster has two components: itself and its widened copy.
    if len(clustered.components) <= 2 or sample.halves.all() or not sample.halves.any():
        return clustered
    log_ratios = np.zeros(len(sample.points))
    for which in (True, False):
        training = sample.half(which)
        is_held_out = sample.halves != which
        held_out = sample.points[is_held_out]
        by_single = _fit_single(training).log_density(held_out)
        log_ratios[is_held_out] = by_single - _fit_clusters(training, anchors).log_density(held_out)
    least_share, most_share = _BLEND_RANGE
    share = 0.5
    for _ in range(_BLEND_STEPS):
        responsibilities = special.expit(log_ratios + special.logit(share))
        share = min(float(np.average(responsibilities, weights=sample.weights)), most_share)
    return clustered if share < least_share else Mixture.blend((share, _fit_single(sample)), (1 - share, clustered))


def _fit_single(sample: WeightedSample) -> Mixture:
    origin = np.zeros(sample.points.shape[1])
    component = _fit_component(sample.points, sample.weights / sample.weights.sum(), sample.size, origin)
    return _defensive([component], [1.0])


def _fit_clusters(sample: WeightedSample, anchors: Sequence[Array]) -> Mixture:
    weights = sample.weights / sample.weights.sum()
    responsibilities = _cluster(sample.points, weights, sample.size, anchors)
    cluster_masses = responsibilities @ weights
    components, masses = [], []
    for index in np.flatnonzero(cluster_masses >= min(_LEAST_CLUSTER_MASS, cluster_masses.max())).tolist():
        own = responsibilities[index] * weights
        size = max(effective_size(own) * sample.size / effective_size(weights), 1.0)
        anchor = anchors[index] if index < len(anchors) else np.zeros(sample.points.shape[1])
        components.append(_fit_component(sample.points, own / own.sum(), size, anchor))
        masses.append(own.sum())
    return _defensive(components, masses)


def _defensive(components: list[NormalComponent], masses: list[float]) -> Mixture:
    """The components with widened copies, since a density that is too narrow costs far more than one too wide.

    The copies are no narrower than the standard law along their axes, which keeps the weights of a half-space bounded.
    """
    inflation = 1 + _INFLATION / len(components[0].mean)
    wide = [
        NormalComponent(each.mean, each.axes, np.maximum(_WIDE_FACTOR * each.variances, 1), each.rest * inflation)
        for each in components
    ]
    shares = np.power(masses, _MASS_POWER)
    return Mixture.blend((1 - _WIDE_SHARE, Mixture.of(components, shares)), (_WIDE_SHARE, Mixture.of(wide, shares)))


def _cluster(points: Array, weights: Array, size: float, anchors: Sequence[Array]) -> Array:
    """The share of each point that belongs to each cluster. One is added while it explains more than chance would."""
    first_centres = np.array(anchors) if len(anchors) else (weights @ points)[None]
    centres, responsibilities, fit = _expectation_maximisation(points, weights, first_centres)
    for _ in range(_MOST_ADDED_CLUSTERS):
        squares = _squared_distances(points, centres).min(axis=0)
        # The furthest point may be a lone one, so the heaviest of the far points is tried too.
        starts = sorted({int(np.argmax(weights * squares**power)) for power in (1, 3)})
        trials = [_expectation_maximisation(points, weights, np.vstack([centres, points[start]])) for start in starts]
        best = max(trials, key=lambda trial: trial[2])
        # A cluster has about one parameter for each input, which is what Akaike's criterion charges.
        if size * (best[2] - fit) < points.shape[1] + 2:
            break
        centres, responsibilities, fit = best
    return responsibilities


def _squared_distances(points: Array, centres: Array) -> Array:
    squares = (points**2).sum(axis=1) - 2 * centres @ points.T + (centres**2).sum(axis=1)[:, None]
    return np.asarray(np.maximum(squares, 0))


def _expectation_maximisation(points: Array, weights: Array, centres: Array) -> tuple[Array, Array, float]:
    """With unit variances: the centres, the responsibilities, and the mean log-likelihood."""
    masses = np.full(len(centres), 1 / len(centres))
    for _ in range(_EM_STEPS):
        scores = np.log(masses)[:, None] - _squared_distances(points, centres) / 2
        top = scores.max(axis=0)
        responsibilities = np.exp(scores - top)
        totals = responsibilities.sum(axis=0)
        responsibilities /= totals
        # The tiny terms keep an empty cluster where it is.
        masses = responsibilities @ weights + 1e-12
        centres = ((responsibilities * weights) @ points + 1e-12 * centres) / masses[:, None]
    return centres, responsibilities, float(weights @ (top + np.log(totals)))


def _fit_component(points: Array, weights: Array, size: float, anchor: Array) -> NormalComponent:
    """The component of one cluster, worth `size` points. Its mean and covariance are shrunk against sampling noise."""
    dimension = points.shape[1]
    raw_mean = weights @ points
    along_anchor = (raw_mean @ unit(anchor)) * unit(anchor) if anchor.any() else anchor
    spread = float(weights @ ((points - raw_mean) ** 2).mean(axis=1))
    mean = along_anchor + _shrunk_mean(raw_mean - along_anchor, float(_shrunk_variance(spread, size)) / size)

    gaps = points[weights > 1e-9] - raw_mean
    weights = weights[weights > 1e-9]
    axes, variances = np.empty((0, dimension)), np.empty(0)
    if length(mean) > _LEAST_SHIFT:
        axes = unit(mean)[None]
        variances = _RADIAL_FACTOR * _shrunk_variance(weights @ (gaps @ axes.T) ** 2, size)
        gaps = gaps - gaps @ axes.T @ axes
    others = dimension - len(axes)
    if not others:
        return NormalComponent(mean, axes, variances)

    values, vectors = np.linalg.eigh(gaps.T @ (gaps * weights[:, None]))
    values = values[len(axes) :] * size / max(size - 1, 0.5)
    vectors = vectors.T[len(axes) :]
    # Marchenko and Pastur's edges: the eigenvalues of an isotropic sample of this size lie between them. One heavy
    # point makes an eigenvalue of its own, so its weight raises the upper edge.
    chance = (math.sqrt(others) + _EDGE_MARGIN) / math.sqrt(size)
    level = float(np.median(values) if chance < _MEDIAN_RANGE else values.mean())
    upper_edge = level * ((1 + chance) ** 2 + (others - 1) * weights.max())
    lower_edge = level * max(1 - chance, 0) ** 2
    stands_out = ((values > upper_edge) | (values < lower_edge)) & (values > 1e-9)
    rest = float(_shrunk_variance(1.0 if stands_out.all() else values[~stands_out].mean(), size * others))
    axes = np.vstack([axes, vectors[stands_out]])
    variances = np.append(variances, _AXIS_FACTOR * _shrunk_variance(values[stands_out], size))
    return NormalComponent(mean, axes, variances, rest * math.sqrt(1 + _INFLATION / dimension))


def _shrunk_variance(variance: Array | float, size: float) -> Array:
    """A variance from `size` points, shrunk towards 1."""
    prior = np.maximum(variance, 1e-12) ** (size / (size + _PRIOR_FADING))
    shrunk = (size * variance + _PRIOR_POINTS * prior) / (size + _PRIOR_POINTS)
    # Even a few points show that a region is tiny, so the prior may not widen it by over `_MOST_WIDENING`.
    is_telling = (size >= _TELLING_SIZE) & (np.asarray(variance) > 1e-10)
    return np.where(is_telling, np.minimum(shrunk, _MOST_WIDENING * variance), shrunk)


def _shrunk_mean(mean: Array, noise: float) -> Array:
    """Keep the coordinates that stand out from noise of this variance, and shrink the others as James and Stein do."""
    is_small = np.abs(mean) < -special.ndtri(_SIGNIFICANCE / len(mean)) * math.sqrt(noise)
    energy = float(mean[is_small] @ mean[is_small])
    factor = max(1 - max(is_small.sum() - 2, 0) * noise / energy, 0) if energy else 0
    return np.where(is_small, factor * mean, mean)
