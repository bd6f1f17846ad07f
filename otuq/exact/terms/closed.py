"""The families whose moment generating function is a formula: uniform, triangular, normal and gamma."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

from otuq._base.validation import Array, Indices
from otuq.exact.numerics.density import Density
from otuq.exact.terms import families
from otuq.exact.terms.integrated import Shaped
from otuq.exact.terms.standard import DEGREE, DEGREES, Arguments, Standard, Transform, logarithm_of_series, polar


class Closed(Standard):
    """`shapes` has a line for each shape parameter, and a column for each kind."""

    family: ClassVar[families.Family]

    def __init__(self, shapes: Array) -> None:
        self.shapes, kinds = shapes, shapes.shape[1]
        self.mean, self.sd, self.order, self.radius = (np.broadcast_to(x, kinds) for x in self._figures(*shapes))
        self.keys = shapes[0] if len(shapes) else np.zeros(kinds)
        self.ends = np.broadcast_to(np.array(self.family.support, dtype=float)[:, None], (2, kinds))
        self.is_hard, self.lost = np.isfinite(self.ends), np.broadcast_to(0.0, (2, kinds))

    @abstractmethod
    def _figures(self, *shapes: Array) -> tuple[Any, Any, Any, Any]:
        """The mean, the standard deviation, the order and the radius."""

    @abstractmethod
    def draw(self, kinds: Indices, size: int, source: np.random.Generator) -> Array:
        """`size` rows of independent draws, one for each of `kinds`."""

    def mean_and_variance(self, kinds: Indices) -> Array:
        return np.array([self.mean[kinds], self.sd[kinds] ** 2])

    def density(self, kind: int) -> Density:
        return Shaped(self.family, self.shapes[:, [kind]], self.ends[:, [kind]]).density(0)


def _mean_of_exponential(z: Any) -> Any:
    """(exp(z) - 1) / z."""
    return np.where(z == 0, 1, np.expm1(z) / z)


def _from_the_end(arguments: Arguments) -> tuple[Any, Array]:
    """For a law on [0, 1], the arguments as seen from the end that the tilt favours, and that end."""
    is_upper = arguments.tilts > 0
    z = arguments.tilts[:, None] + 1j * arguments.frequencies
    return np.where(is_upper[:, None], -z, z), is_upper.astype(float)


class Uniform(Closed):
    """On [0, 1]."""

    family = families.UNIFORM
    is_precise_near_zero = True

    def _figures(self, *shapes: Array) -> tuple[Any, Any, Any, Any]:
        return 0.5, 12**-0.5, 1.0, 1 / (2 * math.pi)

    def series(self, kinds: Indices) -> Array:
        # SciPy's Bernoulli numbers have twelve digits; the zeta function has all.
        halves = DEGREES // 2
        series = np.where(DEGREES % 2, 0.0, -((-1.0) ** halves) * special.zeta(DEGREES) / halves)
        return np.broadcast_to(series[:, None], (len(DEGREES), len(kinds)))

    def transform(self, arguments: Arguments) -> Transform:
        z, edges = _from_the_end(arguments)
        values = _mean_of_exponential(z)
        return Transform(*polar(values.real, values.imag), edges)

    def draw(self, kinds: Indices, size: int, source: np.random.Generator) -> Array:
        return source.random((size, len(kinds)))


class Triangular(Closed):
    """On [0, 1], with the mode as its shape."""

    family = families.TRIANGULAR
    # No zero of the moment generating function is nearer to 0 than 7.7.
    _RADIUS = 1 / 7

    def _figures(self, *shapes: Array) -> tuple[Any, Any, Any, Any]:
        (mode,) = shapes
        return (1 + mode) / 3, np.sqrt((1 - mode * (1 - mode)) / 18), 1.0 + ((mode > 0) & (mode < 1)), self._RADIUS

    def series(self, kinds: Indices) -> Array:
        """The central moment of order k is 2 k! h_k / (k + 2)!, with h_k the complete polynomial of the vertices."""
        mean = self.mean[kinds]
        a, b, c = -mean / self._RADIUS, (self.shapes[0, kinds] - mean) / self._RADIUS, (1 - mean) / self._RADIUS
        pairs, triple, complete = a * b + c * (a + b), a * b * c, np.zeros((DEGREE + 1, len(kinds)))
        complete[0], complete[2] = 1, -pairs
        for degree in range(3, DEGREE + 1):
            complete[degree] = triple * complete[degree - 3] - pairs * complete[degree - 2]
        return logarithm_of_series(complete[2:] * (2 / special.factorial(DEGREES + 2))[:, None])

    def transform(self, arguments: Arguments) -> Transform:
        z, edges = _from_the_end(arguments)
        mode = np.abs(edges - self.shapes[0, arguments.kinds])[:, None]
        values = 2 * (np.exp(z * mode) * _mean_of_exponential(z * (1 - mode)) - _mean_of_exponential(z * mode)) / z
        return Transform(*polar(values.real, values.imag), edges)

    def draw(self, kinds: Indices, size: int, source: np.random.Generator) -> Array:
        return source.triangular(0, self.shapes[0, kinds], 1, (size, len(kinds)))


class Normal(Closed):
    """Of mean 0 and standard deviation 1."""

    family = families.NORMAL
    is_precise_near_zero = True

    def _figures(self, *shapes: Array) -> tuple[Any, Any, Any, Any]:
        return 0.0, 1.0, np.inf, 1.0

    def series(self, kinds: Indices) -> Array:
        return np.broadcast_to((DEGREES == 2)[:, None] / 2, (len(DEGREES), len(kinds)))

    def transform(self, arguments: Arguments) -> Transform:
        s, t = arguments.tilts[:, None], arguments.frequencies
        return Transform((s * s - t * t) / 2, s * t, np.zeros(len(s)))

    def draw(self, kinds: Indices, size: int, source: np.random.Generator) -> Array:
        return source.standard_normal((size, len(kinds)))


class Gamma(Closed):
    """Of scale 1."""

    family = families.GAMMA
    is_precise_near_zero = True
    pole = 1.0

    def _figures(self, *shapes: Array) -> tuple[Any, Any, Any, Any]:
        return shapes[0], np.sqrt(shapes[0]), shapes[0], 1.0

    def series(self, kinds: Indices) -> Array:
        return np.asarray(self.shapes[0, kinds] / DEGREES[:, None])

    def transform(self, arguments: Arguments) -> Transform:
        real, imaginary = polar(1 - arguments.tilts[:, None], arguments.frequencies)
        shapes = self.shapes[0, arguments.kinds][:, None]
        return Transform(-shapes * real, shapes * imaginary, np.zeros(len(shapes)))

    def draw(self, kinds: Indices, size: int, source: np.random.Generator) -> Array:
        return source.standard_gamma(self.shapes[0, kinds], (size, len(kinds)))


CLOSED: dict[families.Family, type[Closed]] = {kind.family: kind for kind in (Uniform, Triangular, Normal, Gamma)}
