"""The law of f(X), by a change of variable on each monotone piece of f.

Native because OpenTURNS' `CompositeDistribution` loses atoms, and has an absolute precision: even on a grid of 100,000
steps, a tail of exp(X) for a normal X is off by 1 % at 1e-12 and a million times too large at 1e-20, where this is off
by 3e-14. Given the turning points that were found here, it is `.ot` where it is right.
"""

from __future__ import annotations

import contextlib
import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.errors import InputError, ModelError, concerning, warn
from otuq._base.formatting import spread_out
from otuq._base.openturns_bridge import as_sample
from otuq._base.validation import Array, listed, shown
from otuq.exact.black_box import BlackBoxDensity
from otuq.exact.change_of_variable import MOST_UNDEFINED, DensityImage
from otuq.exact.convolution import LawParts
from otuq.exact.law import ExactLaw, LawTable, Staircase, computing, in_words, quantiles_by_roots
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.density import EPS, FLOOR, PRECISION, SMALLEST_TAIL
from otuq.exact.numerics.tabulation import LEVEL_SLACK
from otuq.exact.terms import table_of
from otuq.inputs.conversion import as_law
from otuq.inputs.distribution import Law
from otuq.inputs.inputs import Inputs
from otuq.models.adapters import OPENTURNS_FUNCTIONS, USUAL_NOISE, Code, Surrogate
from otuq.models.formula import CONSTANTS, Formula
from otuq.models.model import Model

# These constants are choices, checked only by the tests against closed forms.
# A Python function is given arrays if, at these levels, that changes its values by less than this share.
_PROBED_LEVELS = [0.1, 0.35, 0.6, 0.9]
_SAME_VALUE = 1e-12
# The usual relative error of a probability.
_RELATIVE_ERROR = 1e-13
# Below this tail, the function's rounding warns if it moves a quantile, or the argument of a CDF, by over these shares.
_CHECKED_TAIL = 1e-6
_QUANTILE_PRECISION = 1e-6
_POINT_PRECISION = 32 * EPS
# Quantiles come from a table if it has at most so many knots, and misses less than this share of its mass.
_MOST_TABLE_KNOTS = 12
_LARGEST_DEFECT = 1e-11
# Otherwise they are roots, bracketed among so many values.
_BRACKETS = 1000
# Beyond the cut of a tail, the function is tried at these multiples of the distance to the cut.
_FAR = 10.0 ** np.concatenate([np.linspace(-2, 1, 100), 2.0 ** np.arange(1, 9)])
# If f has no limit there, values that pass the support by this share of its width widen it. By this many widths, they
# make it unbounded.
_LEAST_WIDENING = 1e-9
_MOST_WIDENING = 10
# A moment may diverge if some values are this many times the typical distance from the mean.
_HEAVY = 1e3
# Its terms are then summed over the two outermost parts, each this share of the logarithmic range. It diverges if the
# ratio of the outer sum to the inner is over `_FAST_GROWTH`, or over `_SLOW_DECAY` with an outer sum that matters.
_OUTER_PART = 0.1
_SLOW_DECAY = 0.8
_FAST_GROWTH = 10


class UserFunction:
    """A formula, a Python function, an `ot.Function`, or one of them in a `Model`, on arrays of one variable.

    `probes` are typical arguments. It is not run through a `Runner`: there an infinity or a NaN is a failed run, and
    here it is a pole, or a place where the function is undefined.
    """

    def __init__(self, source: Any, probes: Array) -> None:
        self._given = (source, probes)
        self._model = source if isinstance(source, Model) else None
        source = source.f if isinstance(source, Model) else source
        if isinstance(source, Code) or (self._model is not None and self._model.store):
            raise InputError(
                "an exact law takes thousands of values of its function, and keeps none, so it is not for an external "
                "code or a model with a store. Give it a uq.kriging or a uq.chaos of some runs, or use uq.propagate."
            )
        self._source: Any = source
        self._formula = None
        self._variable = "x"
        if isinstance(source, str):
            self._formula = Formula.parse(source)
            names = [name for name in self._formula.names if name not in CONSTANTS]
            if len(names) > 1:
                raise InputError(f"the formula must have one variable, and has {listed(names)}.")
            self._variable = names[0] if names else "x"
        elif isinstance(source, OPENTURNS_FUNCTIONS):
            self._source = ot.Evaluation(ot.Function(source).getEvaluation())
            self._source.setCheckOutput(False)
            if (self._source.getInputDimension(), self._source.getOutputDimension()) != (1, 1):
                raise InputError("the OpenTURNS function must have one input and one output.")
        elif not callable(source):
            raise InputError(f"f must be a formula or a function of one variable, got {shown(source)}.")
        self.noise_share = source.noise_share if isinstance(source, Surrogate) else USUAL_NOISE
        self._takes_arrays = isinstance(self._source, str | ot.Evaluation | Surrogate) or self._works_on_arrays(probes)

    def __reduce__(self) -> tuple[Any, ...]:
        return UserFunction, self._given

    def describe(self) -> str:
        """The formula, or the function's name."""
        if self._formula is not None:
            return f"{' '.join(self._source.split())} with {self._variable}"
        name = getattr(self._source, "__name__", "f")
        return f"{name if name.isidentifier() else 'f'}(x) with x"

    def __call__(self, x: Array) -> Array:
        if self._model is not None:
            self._model.calls += x.size
        with np.errstate(all="ignore"):
            if self._takes_arrays and x.size:
                # If some points are outside its domain, each is then tried alone.
                with contextlib.suppress(ArithmeticError, ValueError):
                    return self._on_array(x.ravel()).reshape(x.shape)
            return np.array([self._at(value) for value in x.ravel().tolist()], dtype=float).reshape(x.shape)

    def _on_array(self, x: Array) -> Array:
        if self._formula is not None:
            return np.array(self._formula({self._variable: x}, len(x)))
        if isinstance(self._source, Surrogate):
            # A direct call would warn of the far tails, which the table of any unbounded law reaches.
            return self._source.values_at(x[:, None]).reshape(len(x))
        values = np.asarray(self._source(as_sample(x) if isinstance(self._source, ot.Evaluation) else x.copy()))
        return np.where(values.imag == 0, values.real, np.nan).astype(float).reshape(len(x))

    def _at(self, x: float) -> float:
        try:
            value = self._source(x)
            if isinstance(value, numbers.Real):
                return float(value)
        except (ArithmeticError, ValueError):
            return math.nan
        except Exception as error:
            if self._takes_arrays:
                return math.nan
            raise ModelError(
                f"f raised {type(error).__name__}: {error} at {x:.9g}. It must take one number."
            ) from error
        found = np.asarray(value)
        if found.size != 1 or found.dtype.kind not in "biufc":
            raise ModelError(f"f must return one number, and gave {shown(value)} at {x:.9g}.")
        number = complex(found.item())
        return number.real if number.imag == 0 else math.nan

    def _works_on_arrays(self, probes: Array) -> bool:
        """Whether an array gives the values of its points, which a function such as x / sum(x) does not."""
        try:
            with np.errstate(all="ignore"):
                together = self._on_array(probes)
                apart = np.concatenate([self._on_array(probe[None]) for probe in probes])
        except Exception:
            return False
        return bool(np.allclose(together, apart, rtol=_SAME_VALUE, atol=0, equal_nan=True))


class Pushforward(ExactLaw):
    """The law of a function of one variable. `pushforward` makes one."""

    def __init__(self, f: Any, law: Law) -> None:
        self._law = law
        self._f = UserFunction(f, law.ppf(_PROBED_LEVELS))
        with computing(self.describe()):
            self._source = source = table_of(law)
            self._image = image = DensityImage(self._f, source, self._f.noise_share) if source.cumulative else None
            self._lost = sum(source.steps.lost)
            # The atoms of the image are those of the variable, and the flat pieces of the function.
            values = self._f(source.steps.values)
            masses = source.steps.masses
            if image and source.cumulative:
                self._lost += image.lost + sum(source.cumulative.lost)
                values = np.append(values, image.flat_values)
                masses = np.append(masses, image.flat_masses)
            is_bad = ~np.isfinite(values)
            if masses[is_bad].sum() > MOST_UNDEFINED:
                raise InputError(f"f is {values[is_bad][0]} with a probability of {masses[is_bad].sum():.2g}.")
            self._lost += float(masses[is_bad].sum())
            self._support = self._range(values[~is_bad])
            is_kept = ~is_bad & (masses > (FLOOR if image else 0))
            self._atoms = Atoms.merged(values[is_kept], masses[is_kept]) if is_kept.any() else None
        self._steps = Staircase(self._atoms)
        self.is_continuous = self._atoms is None
        self.is_discrete = not (image and image.mass)

    def _range(self, atoms: Array) -> tuple[float, float]:
        """The support: the range of the values of f so far, widened by its values beyond the cuts of the tails."""
        image = self._image
        met = np.append(atoms, image.pieces.y if image and image.mass else [])
        low, high = float(met.min()), float(met.max())
        known = np.append(self._source.knots, self._source.steps.values)
        for cut, end in zip((known.min(), known.max()), self._source.support, strict=True):
            if cut != end:
                x = _beyond_the_cut(cut, end, self._law.median(), self._law.is_discrete)
                low, high = _widened(low, high, float(np.ptp(met[np.isfinite(met)])), self._f(x))
        falls = image is not None and image.pole(-1) is not None
        rises = image is not None and image.pole(1) is not None
        return -math.inf if falls else low, math.inf if rises else high

    def describe(self) -> str:
        return f"{self._f.describe()} ~ {in_words(self._law)}"

    @property
    def turning_points(self) -> Array:
        """The values of the variable at which the function changes between rising, falling and flat."""
        return self._image.pieces.x[self._image.pieces.first[1:]] if self._image else np.zeros(0)

    @functools.cached_property
    def table(self) -> LawTable:
        """The table of the law. Only quantiles need it, and the law's use as a term of another."""
        image = self._image
        if not (image and image.mass):
            return LawTable(LawParts(self._atoms), 0.0, self._support)
        with computing(self.describe()):
            values, weights = image.quadrature
            is_sloped = ~np.isin(values, image.flat_values)
            low, median, high = np.quantile(
                values[is_sloped], [0.25, 0.5, 0.75], weights=weights[is_sloped], method="inverted_cdf"
            )
            span = image.clear_span
            below, above = image.tails(span).diagonal() * (span != image.span)
            lost = (self._lost + below, self._lost + above)
            density = BlackBoxDensity(image.density, high - low or np.ptp(span), lost, image.mass - below - above)
            singular = image.singular_values()
            curve = density.table(singular[(singular >= span[0]) & (singular <= span[1])], np.array([*span, median]))
        return LawTable(LawParts(self._atoms, curve), 0.0, self._support)

    @property
    def trusted_tails(self) -> tuple[float, float]:
        floor = min(max(self._lost / PRECISION, *self._source.trusted_tails), 1.0)
        return floor, floor

    def _openturns_law(self) -> Any:
        """OpenTURNS' `CompositeDistribution`, cut at the turning points. It cannot hold atoms, jumps or poles."""
        image = self._image
        if image is None or not (self.is_continuous and self._law.is_continuous and image.is_regular):
            return None
        antecedent = self._law.ot
        low = max(antecedent.getRange().getLowerBound()[0], image.pieces.x[0])
        high = min(antecedent.getRange().getUpperBound()[0], image.pieces.x[-1])
        bounds = np.array([low, *(x for x in self.turning_points if low < x < high), high])
        values = self._f(bounds)
        if not np.isfinite(values).all():
            return None
        function = ot.PythonFunction(
            1, 1, func_sample=lambda x: self._f(np.array(x)), gradient=lambda x: [[image.slope(x[0])]]
        )
        return ot.CompositeDistribution(function, antecedent, bounds.tolist(), values.tolist())

    def _density(self, x: Array) -> Array:
        return self._image.density(x) if self._image else np.zeros(len(x))

    def _mass(self, x: Array) -> Array:
        return self._steps.mass_at(x)

    def _tails(self, x: Array) -> Array:
        tails = self._steps.tails(x)
        return tails + self._image.tails(x) if self._image else tails

    def _errors(self, x: Array) -> Array:
        relative = _RELATIVE_ERROR + (self._source.cumulative.mean_error if self._source.cumulative else 0)
        rounding = self._image.rounding_error(x) if self._image else 0.0
        return np.asarray(self._tails(x) * relative + self._lost + rounding)

    def _tail(self, x: Array, side: int) -> Array:
        values = super()._tail(x, side)
        self._check_rounding(x, values, _POINT_PRECISION)
        return values

    def _checked_quantiles(self, levels: Array, is_upper: bool) -> Array:
        x = super()._checked_quantiles(levels, is_upper)
        self._check_rounding(x, np.minimum(levels, 1 - levels), _QUANTILE_PRECISION)
        return x

    def _check_rounding(self, x: Array, tails: Array, allowed_move: float) -> None:
        """Warn where the function's rounding spoils a far tail, by more than moving `x` by that share would."""
        is_far = (tails < _CHECKED_TAIL) & (x > self._support[0]) & (x < self._support[1])
        if self._image is None or self.is_discrete or self._is_quiet or not is_far.any():
            return
        x = x[is_far]
        tails = tails[is_far]
        errors = self._image.rounding_error(x)
        allowed = np.nan_to_num(self._image.density(x) * np.abs(x) * allowed_move, posinf=np.inf)
        is_spoilt = errors > PRECISION * np.maximum(tails, SMALLEST_TAIL) + allowed
        if is_spoilt.any():
            at = int(is_spoilt.argmax())
            warn(
                f"at {x[at]:.6g}, the tail of {self.describe()} is {tails[at]:.3g} give or take {errors[at]:.0e}: the "
                "function, or its variable, has no more digits there. Rewrite it so that nothing cancels."
            )

    def _quantiles(self, levels: Array, is_upper: bool) -> Array:
        image = self._image
        if image and self.is_continuous and image.monotone_sign():
            if not image.is_regular:  # a level that rounding has put just past a jump belongs before it
                levels = levels * (1 + (LEVEL_SLACK if is_upper else -LEVEL_SLACK))
            x = self._source.quantiles(levels, is_upper == (image.monotone_sign() > 0))
            return self._f(np.clip(x, *image.pieces.x[[0, -1]]))
        if self._has_a_good_table:
            return super()._quantiles(levels, is_upper)
        y, tails = self._brackets
        return quantiles_by_roots(self._tails, y, tails, self._mass(y), levels, is_upper)

    @functools.cached_property
    def _brackets(self) -> tuple[Array, Array]:
        assert self._image is not None
        met = np.sort(self._image.pieces.y[np.isfinite(self._image.pieces.y)])
        y = np.unique([*met[spread_out(len(met), _BRACKETS)], *self._steps.values])
        return y, self._tails(y)

    @functools.cached_property
    def _has_a_good_table(self) -> bool:
        """A table is far quicker on many levels, but each turning value adds to its cost."""
        image = self._image
        if not (image and image.mass):
            return True
        if len(image.singular_values()) > _MOST_TABLE_KNOTS or (image.clear_span != image.span).any():
            return False
        try:
            return self.table.cumulative is not None and self.table.cumulative.defect < _LARGEST_DEFECT
        except InputError:
            return False

    def _draw(self, shape: Sequence[int], source: np.random.Generator) -> Any:
        return np.clip(self._f(np.asarray(self._law._draw(shape, source))), *self._support)[()]

    @functools.cached_property
    def _moments(self) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            values = self._f(self._source.steps.values)
            weights = self._source.steps.masses
            if self._image:
                values = np.append(values, self._image.quadrature[0])
                weights = np.append(weights, self._image.quadrature[1])
            is_finite = np.isfinite(values)
            return _moments(values[is_finite], weights[is_finite], bool(np.isfinite(self._support).all()))

    def _cumulants(self) -> Array:
        found, missing = self._moments
        infinite_mean = sum(self._support) if np.isfinite(self._support).any() else math.nan
        mean, variance, third, fourth = np.where(missing < 1, found, [infinite_mean, math.inf, math.nan, math.inf])
        return np.array([mean, variance, third, fourth - 3 * variance**2 if math.isfinite(fourth) else math.inf])

    def mean(self) -> float:
        self._check_moment(0, "mean")
        return super().mean()

    def std(self) -> float:
        self._check_moment(1, "variance")
        return super().std()

    def _check_moment(self, index: int, name: str) -> None:
        missing = self._moments[1][index]
        if PRECISION < missing < 1:
            warn(
                f"the {name} of {self.describe()} comes from so far in its tail "
                f"that it may be off by {missing:.0e}, relatively."
            )


def _beyond_the_cut(cut: float, end: float, centre: float, is_discrete: bool) -> Array:
    """Points between the cut of a tail and the end of the support, which comes last. Functions often turn at 0."""
    if math.isinf(end):
        x = cut + math.copysign(abs(cut) + abs(cut - centre), end) * _FAR
    else:
        x = np.append(np.linspace(cut, end, 100), end + (cut - end) / (1 + _FAR))
    if min(cut, end) < 0 < max(cut, end):
        x = np.append(x, [0.0] if is_discrete else [-1e-320, 0.0, 1e-320])
    return np.append(cut + np.round(x - cut) if is_discrete else x, end)


def _widened(low: float, high: float, width: float, beyond: Array) -> tuple[float, float]:
    """[low, high], widened by the values of f `beyond` a cut. The last is f's limit, or NaN if it has none."""
    has_limit = not np.isnan(beyond[-1])
    beyond = beyond[~np.isnan(beyond)]
    slack = 0.0 if has_limit else _LEAST_WIDENING * width
    if beyond.size and beyond.min() < low - slack:
        low = float(beyond.min()) if has_limit or beyond.min() > low - _MOST_WIDENING * width else -math.inf
    if beyond.size and beyond.max() > high + slack:
        high = float(beyond.max()) if has_limit or beyond.max() < high + _MOST_WIDENING * width else math.inf
    return low, high


def _moments(values: Array, weights: Array, is_bounded: bool) -> tuple[Array, Array]:
    """The mean and the central moments of orders 2 to 4, and the share of each that may lie beyond these values.

    That share is 1 if the terms do not vanish, and then the moment does not exist.
    """
    weights = weights / weights.sum()
    centre = values[weights.argmax()]
    mean = centre + weights @ (values - centre)
    sizes = np.abs(values - mean)
    missing = np.zeros(4)
    typical = np.quantile(sizes, 0.9, weights=weights, method="inverted_cdf")
    if not is_bounded and sizes.max() > _HEAVY * typical > 0:
        parts = np.log(sizes.max() / sizes) / np.log(sizes.max() / typical) // _OUTER_PART
        for order in range(4):
            terms = weights * (sizes / sizes.max()) ** (order + 1)
            outer, inner = (terms[parts == part].sum() / terms.sum() for part in (0, 1))
            diverges = (outer > _SLOW_DECAY * inner and outer > PRECISION) or outer > _FAST_GROWTH * inner > 0
            # Otherwise the parts beyond are taken as a geometric series.
            missing[order] = 1.0 if diverges else outer**2 / (inner - outer or 1)
    return np.array([mean, *(weights @ (values - mean) ** order for order in (2, 3, 4))]), np.abs(missing)


def pushforward(f: Any, law: Any) -> Pushforward:
    """The law of f(X). The function is cut at every turning point, and its flat pieces become atoms.

    Parameters
    ----------
    f
        A formula, a Python function, an `ot.Function` or a surrogate, of one variable. It is called thousands of
        times, and again whenever the law is: this is no method for an expensive code.
    law
        The law of X.

    Returns
    -------
    Pushforward
        A law with SciPy's methods, its `error`, its `turning_points`, and `ot`.

    Examples
    --------
    >>> import otuq as uq
    >>> square = uq.pushforward("x^2", uq.laws.normal(mean=0, sd=1))
    >>> print(f"{square.cdf(1):.12f} {square.sf(100):.9e}")
    0.682689492137 1.523970605e-23
    """
    with concerning("pushforward"):
        variable = as_law(law)
        inherited = _surrogate_warnings(f.f if isinstance(f, Model) else f, variable)
        image = Pushforward(f, variable)
    for message in [*image.warnings, *inherited]:
        warn(message)
    return image


def _surrogate_warnings(f: Any, law: Law) -> list[str]:
    if not isinstance(f, Surrogate):
        return []
    if len(f.columns) > 1:
        raise InputError(f"the surrogate must have one input, and has {len(f.columns)}. Use uq.propagate.")
    return list(f.adapter(Inputs({f.columns[0]: law})).warnings)
