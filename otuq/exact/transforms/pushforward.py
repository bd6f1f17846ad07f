"""The law of f(X). OpenTURNS' `CompositeDistribution`, given the turning points that were found here, is `.ot`."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import openturns as ot
from scipy.optimize import elementwise

from otuq.core.checks import Array
from otuq.core.distributions.convert import as_law
from otuq.core.distributions.law import Law
from otuq.core.errors import InputError, concerning, warn
from otuq.core.formatting import spread_out
from otuq.core.openturns_calls import quiet_log
from otuq.exact.law import ExactLaw, computing
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.convolution import Parts
from otuq.exact.numerics.density import FLOOR, PRECISION
from otuq.exact.placed import Placed, Steps
from otuq.exact.recognition import parts_of
from otuq.exact.sums import in_words
from otuq.exact.terms.opaque import Opaque
from otuq.exact.transforms.function import Function
from otuq.exact.transforms.image import Image

_RELATIVE_ERROR = 1e-13
_MOST_TABLE_KNOTS = 12
_FAR = 10.0 ** np.array([0.5, 1, 2, 4, 8, 16, 32, 64, 128, 256])


class Pushforward(ExactLaw):
    """The law of a function of one variable. `pushforward` makes one."""

    def __init__(self, f: Any, law: Law) -> None:
        self._law, self._f = law, Function(f, law.ppf([0.1, 0.35, 0.6, 0.9]))
        with computing(self.describe()):
            self._source = source = Placed(*parts_of(law), law.support())
            self._image = image = Image(self._f, source) if source.cumulative else None
            self._lost = sum(source.steps.lost) + (
                image.lost + sum(source.cumulative.lost) if image and source.cumulative else 0
            )
            values, masses = self._f(source.steps.values), source.steps.masses
            if image:
                values, masses = np.append(values, image.flat_values), np.append(masses, image.flat_masses)
            if (is_bad := ~np.isfinite(values)).any() and masses[is_bad].sum() > 1e-12:
                raise InputError(f"f is {values[is_bad][0]} with a probability of {masses[is_bad].sum():.2g}.")
            self._lost += float(masses[is_bad].sum())
            self._support = self._range(values[~is_bad])
            is_kept = ~is_bad & (masses > (FLOOR if image else 0))
            self._atoms = Atoms.merged(values[is_kept], masses[is_kept]) if is_kept.any() else None
        self._steps = Steps(self._atoms)
        self.is_continuous, self.is_discrete = self._atoms is None, not (image and image.mass)

    def _range(self, atoms: Array) -> tuple[float, float]:
        """The values that were met, and the limits of those beyond the cuts of the variable's tails."""
        image, source = self._image, self._source
        met = np.append(atoms, image.pieces.y if image else [])
        low, high, width = float(met.min()), float(met.max()), float(np.ptp(met))
        for sign, end in zip((-1, 1), self._law.support(), strict=True):
            cut = sign * (sign * np.append(source.knots, source.steps.values)).max()
            if cut == end:
                continue
            way = sign * (abs(cut) + abs(cut - self._law.median())) * _FAR
            x = np.append(cut + way if math.isinf(end) else end + (cut - end) / _FAR, end)
            beyond = self._f(x if self._law.is_continuous or math.isfinite(end) else np.round(x))
            is_limit = np.isfinite(beyond[-1])
            beyond = beyond[~np.isnan(beyond)]
            # An oscillation that has no limit, and keeps within what was met, adds nothing.
            slack = 0.0 if is_limit else 1e-9 * width
            if beyond.size and beyond.min() < low - slack:
                low = float(beyond.min()) if is_limit or beyond.min() > low - 10 * width else -math.inf
            if beyond.size and beyond.max() > high + slack:
                high = float(beyond.max()) if is_limit or beyond.max() < high + 10 * width else math.inf
        falls, rises = image.poles() if image else (False, False)
        return -math.inf if falls else low, math.inf if rises else high

    def describe(self) -> str:
        return f"{self._f.describe()} ~ {in_words(self._law)}"

    @property
    def turning_points(self) -> Array:
        """The values of the variable at which the function changes between rising, falling and flat."""
        return self._image.pieces.x[self._image.pieces.first[1:]] if self._image else np.zeros(0)

    @functools.cached_property
    def placed(self) -> Placed:
        """Made only for quantiles, and for the law as a term of another."""
        image, curve = self._image, None
        if image and image.mass:
            with computing(self.describe()):
                values, weights = image.quadrature
                is_sloped = ~np.isin(values, image.flat_values)
                low, median, high = np.quantile(
                    values[is_sloped], [0.25, 0.5, 0.75], weights=weights[is_sloped], method="inverted_cdf"
                )
                opaque = Opaque(image.density, high - low or np.ptp(image.span), (self._lost, self._lost), image.mass)
                curve = opaque.table(image.rough_values(), np.array([*image.span, median]))
        return Placed(Parts(self._atoms, curve), 0.0, self._support)

    @property
    def trusted_tails(self) -> tuple[float, float]:
        floor = min(max(self._lost / PRECISION, *self._source.trusted_tails), 1.0)
        return floor, floor

    @property
    def ot(self) -> Any:
        """OpenTURNS' `CompositeDistribution`, cut at the turning points; or this law, if that cannot hold it."""
        image = self._image
        if image is None or not (self.is_continuous and self._law.is_continuous and image.is_regular):
            return super().ot
        antecedent = self._law.ot
        low, high = antecedent.getRange().getLowerBound()[0], antecedent.getRange().getUpperBound()[0]
        low, high = max(low, image.pieces.x[0]), min(high, image.pieces.x[-1])
        bounds = np.array([low, *(x for x in self.turning_points if low < x < high), high])
        if not np.isfinite(values := self._f(bounds)).all():
            return super().ot
        function = ot.PythonFunction(
            1, 1, func_sample=lambda x: self._f(np.array(x)), gradient=lambda x: [[image.slope(x[0])]]
        )
        with quiet_log():
            return ot.CompositeDistribution(function, antecedent, bounds.tolist(), values.tolist())

    def _density(self, x: Array) -> Array:
        return self._image.density(x) if self._image else np.zeros(len(x))

    def _mass(self, x: Array) -> Array:
        return self._steps.mass_at(x)

    def _tails(self, x: Array) -> Array:
        passed = self._steps.passed(x)
        tails = np.array([self._steps.below[passed], self._steps.above[passed]])
        return tails + self._image.tails(x) if self._image else tails

    def _errors(self, x: Array) -> Array:
        source = self._source.cumulative
        return np.asarray(self._tails(x) * (_RELATIVE_ERROR + (source.mean_error if source else 0)) + self._lost)

    def _quantiles(self, levels: Array, is_upper: bool) -> Array:
        if self._image and self.is_continuous and (sign := self._image.monotone_sign()):
            # A level that rounding has put just past a jump belongs before it.
            nudge = 0.0 if self._image.is_regular else 1e-14 if is_upper else -1e-14
            x = self._source.quantiles(levels * (1 + nudge), is_upper == (sign > 0))
            return self._f(np.clip(x, *self._image.pieces.x[[0, -1]]))
        if self._has_a_good_table:
            return super()._quantiles(levels, is_upper)
        # The roots of the exact tail, each between two values at which it is known.
        y, tails = self._known_tails
        side, sign = int(is_upper), -1 if is_upper else 1
        rising, targets = np.maximum.accumulate(sign * tails[side]), sign * levels
        right = np.clip(np.searchsorted(rising, targets - 1e-14 * levels), 0, len(y) - 1)
        x = y[right]
        if (is_between := (right > 0) & (rising[right] - self._mass(x) > targets)).any():
            x[is_between] = elementwise.find_root(
                lambda at, target: sign * self._tails(at)[side] / np.abs(target) - sign,
                (y[right - 1][is_between], x[is_between]),
                args=(targets[is_between],),
                tolerances={"xatol": 1e-300, "fatol": 1e-13},
            ).x
        return np.where(np.isnan(x), y[right], x)

    @functools.cached_property
    def _known_tails(self) -> tuple[Array, Array]:
        assert self._image is not None
        met = np.sort(self._image.pieces.y[np.isfinite(self._image.pieces.y)])
        y = np.unique([*met[spread_out(len(met), 1000)], *self._steps.values])
        return y, self._tails(y)

    @functools.cached_property
    def _has_a_good_table(self) -> bool:
        """A table is far quicker on many levels, but each turning value makes it dearer."""
        if self._image and self._image.mass and len(self._image.rough_values()) > _MOST_TABLE_KNOTS:
            return False
        try:
            return self.placed.cumulative is None or self.placed.cumulative.defect < 1e-11
        except InputError:
            return False

    def _draw(self, shape: Sequence[int], source: np.random.Generator) -> Any:
        return np.clip(self._f(np.asarray(self._law._draw(shape, source))), *self._support)[()]

    def _cumulants(self) -> Array:
        values, weights = self._f(self._source.steps.values), self._source.steps.masses
        if self._image:
            values, weights = map(np.append, (values, weights), self._image.quadrature)
        values, weights = values[np.isfinite(values)], weights[np.isfinite(values)]
        weights = weights / weights.sum()
        centre = values[weights.argmax()]
        mean = centre + weights @ (values - centre)
        sizes = np.abs(values - mean)
        is_extreme = (sizes > sizes.max() / 1.05) & np.isinf(self._support).any()
        moments = [mean, *(weights @ (values - mean) ** order for order in (2, 3, 4))]
        for order, missing in enumerate((np.nan, np.inf, np.nan, np.inf), 1):
            # If the most extreme values that floats can reach still count, so would those beyond.
            terms = weights * (sizes / sizes.max()) ** order
            if terms[is_extreme].sum() > 1e-8 * terms.sum():
                moments[order - 1] = missing
        if math.isnan(moments[0]) and np.isfinite(self._support).any():
            moments[0] = sum(self._support)
        return np.array([*moments[:3], moments[3] - 3 * moments[1] ** 2 if math.isfinite(moments[3]) else math.inf])


def pushforward(f: Any, law: Any) -> Pushforward:
    """The law of f(X), where X has that `law`, and `f` is a formula or a function of one variable.

    The function is cut at every turning point, and its flat pieces become atoms. It is called thousands of times, and
    again whenever the law is: this is no method for an expensive code.

    >>> import otuq as uq
    >>> square = uq.pushforward("x^2", uq.laws.normal(mean=0, sd=1))
    >>> print(f"{square.cdf(1):.12f} {square.sf(100):.9e}")
    0.682689492137 1.523970605e-23
    """
    with concerning("pushforward"):
        image = Pushforward(f, as_law(law))
    for message in image.warnings:
        warn(message)
    return image
