"""Mixtures of normal laws to draw from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from otuq._base.validation import Array, Mask
from otuq.reliability.estimates import effective_size
from otuq.reliability.spherical import length, unit


@dataclass(frozen=True)
class Component:
    """A normal law with `variances` along the orthonormal rows of `axes`, and `rest` in every other direction."""

    mean: Array
    axes: Array
    variances: Array
    rest: float = 1.0

    @classmethod
    def round(cls, mean: Array, variance: float = 1.0) -> Component:
        """The same variance in every direction."""
        return cls(mean, np.empty((0, len(mean))), np.empty(0), variance)

    def placed(self, normal: Array) -> Array:
        """Standard normal points, moved to follow this law."""
        stretch = np.sqrt(self.variances) - math.sqrt(self.rest)
        return np.asarray(self.mean + math.sqrt(self.rest) * normal + (normal @ self.axes.T * stretch) @ self.axes)

    def log_density(self, u: Array) -> Array:
        """The log of the density, but for the constant of the standard normal law."""
        gaps = u - self.mean
        squares = np.einsum("ij,ij->i", gaps, gaps) / self.rest
        squares += (gaps @ self.axes.T) ** 2 @ (1 / self.variances - 1 / self.rest)
        log_determinant = np.log(self.variances).sum() + (len(self.mean) - len(self.axes)) * math.log(self.rest)
        return np.asarray(-(squares + log_determinant) / 2)


@dataclass(frozen=True)
class Mixture:
    """Components, and the share of the draws that each gets."""

    components: Sequence[Component]
    shares: Array

    @classmethod
    def of(cls, components: Sequence[Component], weights: Sequence[float] | Array | None = None) -> Mixture:
        """Shares in proportion to `weights`, or equal."""
        shares = np.ones(len(components)) if weights is None else np.asarray(weights, dtype=float)
        return cls(components, shares / shares.sum())

    @classmethod
    def standard(cls, dimension: int) -> Mixture:
        """The standard normal law."""
        return cls.of([Component.round(np.zeros(dimension))])

    @classmethod
    def blend(cls, *parts: tuple[float, Mixture]) -> Mixture:
        """A mixture of mixtures, each with its weight."""
        components = [component for _, part in parts for component in part.components]
        return cls.of(components, np.concatenate([weight * part.shares for weight, part in parts]))

    def owners(self, n: int, source: np.random.Generator) -> NDArray[np.intp]:
        """The component of each of `n` draws. Each gets its share to within one draw, which only lowers errors."""
        return source.permutation(np.searchsorted(np.cumsum(self.shares)[:-1], (np.arange(n) + source.random()) / n))

    def sample(self, n: int, source: np.random.Generator) -> Array:
        """`n` points in random order."""
        owners = self.owners(n, source)
        points = source.standard_normal((n, len(self.components[0].mean)))
        for index in np.unique(owners):
            points[owners == index] = self.components[index].placed(points[owners == index])
        return points

    def log_density(self, u: Array) -> Array:
        """The log of the density, but for the constant of the standard normal law."""
        total = np.full(len(u), -np.inf)
        for share, component in zip(self.shares, self.components, strict=True):
            total = np.logaddexp(total, math.log(share) + component.log_density(u))
        return total

    def weights(self, u: Array) -> Array:
        """The importance weights: the standard normal density over this one."""
        return np.asarray(np.exp(-np.einsum("ij,ij->i", u, u) / 2 - self.log_density(u)))


# MERGED The fit of a mixture of normal laws to weighted points. Native: OpenTURNS' NAIS puts a kernel on every
# point, whose weights collapse from about 20 inputs on, and its cross-entropy sampler has one component,
# which settles on one failure region. Here a component departs from the standard normal law only in the
# directions where the points show that it should, so 100 inputs need few points.

MOST_POINTS = 4000
_MOST_ADDED = 8
# A variance is drawn towards 1 by this many imagined points, which give way as real ones come in.
_PRIOR_POINTS = 4.0


@dataclass(frozen=True)
class Cloud:
    """Weighted points that are worth `size` independent ones. The two `halves` are independent of each other."""

    points: Array
    weights: Array
    size: float
    halves: Mask

    @classmethod
    def of(cls, points: Array, weights: Array) -> Cloud:
        """Independent draws. A lone heavy one should draw the fit towards it, not own it, so weights are capped."""
        capped = np.minimum(weights, 2 * weights.sum() / math.sqrt(len(weights)))
        return cls(points, capped, effective_size(capped), np.arange(len(points)) % 2 == 0)

    @classmethod
    def joined(cls, clouds: Sequence[Cloud]) -> Cloud:
        """Clouds of one law, each weighted by its worth, without the points that are too light to matter."""
        weights = np.concatenate([cloud.weights * cloud.size / cloud.weights.sum() for cloud in clouds])
        heavy = np.argsort(-weights, kind="stable")[: min(MOST_POINTS, int((weights > 1e-6).sum()))]
        points, halves = (np.concatenate([getattr(cloud, name) for cloud in clouds]) for name in ("points", "halves"))
        return cls(points[heavy], weights[heavy], sum(cloud.size for cloud in clouds), halves[heavy])

    def half(self, which: bool) -> Cloud:
        """One of the halves."""
        rows = self.halves == which
        return Cloud(self.points[rows], self.weights[rows], max(self.size / 2, 1), self.halves[rows])


def fitted(cloud: Cloud, anchors: Sequence[Array] = ()) -> Mixture:
    """A mixture for the cloud, with a cluster at each of `anchors` to start from.

    A few lumps can pass for a shell or a ring, of which they cover little. So the clusters share the draws with a
    single wide component, in the proportion in which each predicts one half of the points from the other.
    """
    clustered = _clustered(cloud, anchors)
    if len(clustered.components) <= 2 or cloud.halves.all() or not cloud.halves.any():
        return clustered
    gains = np.zeros(len(cloud.points))
    for which in (True, False):
        teaching, tested = cloud.half(which), cloud.points[cloud.halves != which]
        gain = _single(teaching).log_density(tested) - _clustered(teaching, anchors).log_density(tested)
        gains[cloud.halves != which] = gain
    share = 0.5
    for _ in range(20):
        share = min(float(np.average(special.expit(gains + special.logit(share)), weights=cloud.weights)), 0.99)
    return clustered if share < 0.02 else Mixture.blend((share, _single(cloud)), (1 - share, clustered))


def _single(cloud: Cloud) -> Mixture:
    origin = np.zeros(cloud.points.shape[1])
    return _guarded([_shaped(cloud.points, cloud.weights / cloud.weights.sum(), cloud.size, origin)], [1.0])


def _clustered(cloud: Cloud, anchors: Sequence[Array]) -> Mixture:
    weights = cloud.weights / cloud.weights.sum()
    centres, owned = _clusters(cloud.points, weights, cloud.size, anchors)
    components, masses = [], []
    for index in np.flatnonzero(owned @ weights >= min(0.004, (owned @ weights).max())).tolist():
        own = owned[index] * weights
        size = max(effective_size(own) * cloud.size / effective_size(weights), 1.0)
        anchor = anchors[index] if index < len(anchors) else np.zeros_like(centres[index])
        components.append(_shaped(cloud.points, own / own.sum(), size, anchor))
        masses.append(own.sum())
    return _guarded(components, masses)


def _guarded(components: list[Component], masses: list[float]) -> Mixture:
    """A density that is too narrow costs far more than one that is too wide, so a quarter of the draws are wider.

    They are no narrower than the standard law along their axes, which keeps the weights of a half-space bounded.
    """
    caution = _caution(len(components[0].mean))
    broad = [Component(c.mean, c.axes, np.maximum(1.5 * c.variances, 1), c.rest * caution) for c in components]
    # Small clusters get more than their mass, which is the least well known.
    shares = np.power(masses, 0.75)
    return Mixture.blend((3, Mixture.of(components, shares)), (1, Mixture.of(broad, shares)))


def _clusters(points: Array, weights: Array, size: float, anchors: Sequence[Array]) -> tuple[Array, Array]:
    """Centres, and the share of each point that each owns. A centre is added while it explains more than chance."""
    centres, owned, fit = _settled(points, weights, np.array(anchors) if len(anchors) else (weights @ points)[None])
    for _ in range(_MOST_ADDED):
        squares = _squared_distances(points, centres).min(axis=0)
        # The worst-served point may be a lone one, so the heaviest of the ill-served is tried too.
        starts = {int(np.argmax(weights * squares**power)) for power in (1, 3)}
        trials = [_settled(points, weights, np.vstack([centres, points[start]])) for start in sorted(starts)]
        best = max(trials, key=lambda trial: trial[2])
        if size * (best[2] - fit) < points.shape[1] + 2:
            break
        centres, owned, fit = best
    return centres, owned


def _squared_distances(points: Array, centres: Array) -> Array:
    return np.asarray(
        np.maximum((points**2).sum(axis=1) - 2 * centres @ points.T + (centres**2).sum(axis=1)[:, None], 0)
    )


def _settled(points: Array, weights: Array, centres: Array) -> tuple[Array, Array, float]:
    """Expectation-maximisation with unit variances: the centres, the ownership, and the mean log-likelihood."""
    masses = np.full(len(centres), 1 / len(centres))
    for _ in range(8):
        scores = np.log(masses)[:, None] - _squared_distances(points, centres) / 2
        top = scores.max(axis=0)
        owned = np.exp(scores - top)
        totals = owned.sum(axis=0)
        owned /= totals
        masses = owned @ weights + 1e-12
        centres = ((owned * weights) @ points + 1e-12 * centres) / masses[:, None]
    return centres, owned, float(weights @ (top + np.log(totals)))


def _shaped(points: Array, weights: Array, size: float, anchor: Array) -> Component:
    """The component of one cluster: what chance alone could explain of its mean and covariance is left out."""
    dimension, raw = points.shape[1], weights @ points
    known = (raw @ unit(anchor)) * unit(anchor) if anchor.any() else anchor
    spread = float(weights @ ((points - raw) ** 2).mean(axis=1))
    mean = known + _denoised(raw - known, float(_towards_one(spread, size)) / size)
    points, weights = points[weights > 1e-9], weights[weights > 1e-9]
    gaps, axes, variances = points - raw, np.empty((0, dimension)), np.empty(0)
    if length(mean) > 0.5:
        axes = unit(mean)[None]
        variances = 1.5 * _towards_one(weights @ (gaps @ axes.T) ** 2, size)
        gaps = gaps - gaps @ axes.T @ axes
    others = dimension - len(axes)
    if not others:
        return Component(mean, axes, variances)
    values, vectors = np.linalg.eigh(gaps.T @ (gaps * weights[:, None]))
    values, vectors = values[len(axes) :] * size / max(size - 1, 0.5), vectors.T[len(axes) :]
    # Marchenko and Pastur's edges: the eigenvalues of a round cloud of this size lie between them.
    chance = (math.sqrt(others) + 1.5) / math.sqrt(size)
    level = float(np.median(values) if chance < 0.7 else values.mean())
    # One heavy point makes an eigenvalue of its own.
    apart = (values > level * ((1 + chance) ** 2 + (others - 1) * weights.max())) | (
        values < level * max(1 - chance, 0) ** 2
    )
    apart &= values > 1e-9
    rest = float(_towards_one(values[~apart].mean() if not apart.all() else 1.0, size * others))
    axes = np.vstack([axes, vectors[apart]])
    variances = np.append(variances, 1.2 * _towards_one(values[apart], size))
    return Component(mean, axes, variances, rest * math.sqrt(_caution(dimension)))


def _caution(dimension: int) -> float:
    """A factor on every variance that costs about as much whatever the dimension."""
    return 1 + 0.8 / dimension


def _towards_one(variance: Array | float, size: float) -> Array:
    prior = np.maximum(variance, 1e-12) ** (size / (size + 8 * _PRIOR_POINTS))
    drawn = (size * variance + _PRIOR_POINTS * prior) / (size + _PRIOR_POINTS)
    # Even a few points tell a tiny region from an ordinary one.
    return np.where((size >= 3) & (np.asarray(variance) > 1e-10), np.minimum(drawn, 50 * variance), drawn)


def _denoised(mean: Array, noise: float) -> Array:
    """Keep the coordinates that stand out from noise of this variance, and shrink the others as James and Stein do."""
    plain = np.abs(mean) < -special.ndtri(0.05 / len(mean)) * math.sqrt(noise)
    energy = float(mean[plain] @ mean[plain])
    kept = max(1 - max(plain.sum() - 2, 0) * noise / energy, 0) if energy else 0
    return np.where(plain, kept * mean, mean)
