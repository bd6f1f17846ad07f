"""The law of f(X). OpenTURNS' `CompositeDistribution`, given the turning points that were found here, is `.ot`."""

from __future__ import annotations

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
from otuq.exact.black_box import Opaque
from otuq.exact.convolution import Parts
from otuq.exact.law import ExactLaw, computing
from otuq.exact.linear_combination import in_words
from otuq.exact.monotone_pieces import Image, beyond_the_cut, moments, widened
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.density import EPS, FLOOR, PRECISION, SMALLEST_TAIL
from otuq.exact.placed import Placed, Steps, quantiles_by_roots
from otuq.exact.terms import placed_of
from otuq.inputs.conversion import as_law
from otuq.inputs.distribution import Law
from otuq.inputs.inputs import Inputs
from otuq.models.adapters import OPENTURNS_FUNCTIONS, USUAL_NOISE, Code, Surrogate
from otuq.models.formula import CONSTANTS, Formula
from otuq.models.model import Model

# MERGED A user's function of one variable, on arrays. Where it is undefined it gives NaN, and it may be infinite.


class Function:
    """A formula, a Python function, an `ot.Function`, or one of them in a `Model`. `probes` are typical arguments.

    It is not run through a `Runner`: there an infinity or a NaN is a failed run, and here it is a pole or a rim.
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
        self._formula, self._variable = None, "x"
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
        return Function, self._given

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
            if not self._takes_arrays or not x.size:
                return np.array([self._at(value) for value in x.ravel().tolist()], dtype=float).reshape(x.shape)
            try:
                return self._on_array(x.ravel()).reshape(x.shape)
            except (ArithmeticError, ValueError):
                return np.array([self._at(value) for value in x.ravel().tolist()]).reshape(x.shape)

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
            if isinstance(value := self._source(x), numbers.Real):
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
        return bool(np.allclose(together, apart, rtol=1e-12, atol=0, equal_nan=True))


_RELATIVE_ERROR = 1e-13
_MOST_TABLE_KNOTS = 12
# Tails from which the rounding of the function is looked at, and the share by which it may move a quantile.
_CHECKED_TAIL, _QUANTILE_PRECISION = 1e-6, 1e-6


class Pushforward(ExactLaw):
    """The law of a function of one variable. `pushforward` makes one."""

    def __init__(self, f: Any, law: Law) -> None:
        self._law, self._f = law, Function(f, law.ppf([0.1, 0.35, 0.6, 0.9]))
        with computing(self.describe()):
            self._source = source = placed_of(law)
            self._image = image = Image(self._f, source, self._f.noise_share) if source.cumulative else None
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
        met = np.append(atoms, image.pieces.y if image and image.mass else [])
        low, high, finite = float(met.min()), float(met.max()), met[np.isfinite(met)]
        for sign, end in zip((-1, 1), source.support, strict=True):
            if (cut := sign * (sign * np.append(source.knots, source.steps.values)).max()) != end:
                x = beyond_the_cut(cut, end, self._law.median(), self._law.is_discrete)
                low, high = widened(low, high, float(np.ptp(finite)), self._f(x))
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
                span, rough = image.clear_span, image.rough_values()
                below, above = image.tails(span).diagonal() * (span != image.span)
                lost, mass = (self._lost + below, self._lost + above), image.mass - below - above
                opaque = Opaque(image.density, high - low or np.ptp(span), lost, mass)
                curve = opaque.table(rough[(rough >= span[0]) & (rough <= span[1])], np.array([*span, median]))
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
        return self._if_right(lambda: ot.CompositeDistribution(function, antecedent, bounds.tolist(), values.tolist()))

    def _density(self, x: Array) -> Array:
        return self._image.density(x) if self._image else np.zeros(len(x))

    def _mass(self, x: Array) -> Array:
        return self._steps.mass_at(x)

    def _tails(self, x: Array) -> Array:
        tails = self._steps.tails(x)
        return tails + self._image.tails(x) if self._image else tails

    def _errors(self, x: Array) -> Array:
        source, blur = self._source.cumulative, self._image.blur(x) if self._image else 0.0
        return np.asarray(self._tails(x) * (_RELATIVE_ERROR + (source.mean_error if source else 0)) + self._lost + blur)

    def _tail(self, x: Array, side: int) -> Array:
        values = super()._tail(x, side)
        self._check_rounding(x, values, False)
        return values

    def _checked_quantiles(self, levels: Array, is_upper: bool) -> Array:
        x = super()._checked_quantiles(levels, is_upper)
        self._check_rounding(x, np.minimum(levels, 1 - levels), True)
        return x

    def _check_rounding(self, x: Array, tails: Array, is_quantile: bool) -> None:
        """Warn where the function's rounding spoils a far tail, by more than the rounding of `x` itself must."""
        is_far = (tails < _CHECKED_TAIL) & (x > self._support[0]) & (x < self._support[1])
        if self._image is None or self.is_discrete or self._is_quiet or not is_far.any():
            return
        x, tails = x[is_far], tails[is_far]
        blur, density = self._image.blur(x), self._image.density(x)
        allowed = np.nan_to_num(density * np.abs(x) * (_QUANTILE_PRECISION if is_quantile else 32 * EPS), posinf=np.inf)
        if (is_spoilt := blur > PRECISION * np.maximum(tails, SMALLEST_TAIL) + allowed).any():
            at = int(is_spoilt.argmax())
            warn(
                f"at {x[at]:.6g}, the tail of {self.describe()} is {tails[at]:.3g} give or take {blur[at]:.0e}: the "
                "function, or its variable, has no more digits there. Rewrite it so that nothing cancels."
            )

    def _quantiles(self, levels: Array, is_upper: bool) -> Array:
        if self._image and self.is_continuous and (sign := self._image.monotone_sign()):
            # A level that rounding has put just past a jump belongs before it.
            nudge = 0.0 if self._image.is_regular else 1e-14 if is_upper else -1e-14
            x = self._source.quantiles(levels * (1 + nudge), is_upper == (sign > 0))
            return self._f(np.clip(x, *self._image.pieces.x[[0, -1]]))
        if self._has_a_good_table:
            return super()._quantiles(levels, is_upper)
        y, tails = self._known_tails
        return quantiles_by_roots(self._tails, y, tails, self._mass(y), levels, is_upper)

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
        if self._image and self._image.mass and (self._image.clear_span != self._image.span).any():
            return False
        try:
            return self.placed.cumulative is None or self.placed.cumulative.defect < 1e-11
        except InputError:
            return False

    def _draw(self, shape: Sequence[int], source: np.random.Generator) -> Any:
        return np.clip(self._f(np.asarray(self._law._draw(shape, source))), *self._support)[()]

    @functools.cached_property
    def _moments(self) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            values, weights = self._f(self._source.steps.values), self._source.steps.masses
            if self._image:
                values, weights = map(np.append, (values, weights), self._image.quadrature)
            return moments(
                values[np.isfinite(values)], weights[np.isfinite(values)], bool(np.isfinite(self._support).all())
            )

    def _cumulants(self) -> Array:
        found, missing = self._moments
        one_sided = sum(self._support) if np.isfinite(self._support).any() else math.nan
        mean, variance, third, fourth = np.where(missing < 1, found, [one_sided, math.inf, math.nan, math.inf])
        return np.array([mean, variance, third, fourth - 3 * variance**2 if math.isfinite(fourth) else math.inf])

    def mean(self) -> float:
        self._check_moment(0, "mean")
        return super().mean()

    def std(self) -> float:
        self._check_moment(1, "variance")
        return super().std()

    def _check_moment(self, index: int, name: str) -> None:
        if PRECISION < (missing := self._moments[1][index]) < 1:
            warn(
                f"the {name} of {self.describe()} comes from so far in its tail "
                f"that it may be off by {missing:.0e}, relatively."
            )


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
        inherited = _of_a_surrogate(f.f if isinstance(f, Model) else f, as_law(law))
        image = Pushforward(f, as_law(law))
    for message in [*image.warnings, *inherited]:
        warn(message)
    return image


def _of_a_surrogate(f: Any, law: Law) -> list[str]:
    """The warnings that come with a function that is a surrogate."""
    if not isinstance(f, Surrogate):
        return []
    if len(f.columns) > 1:
        raise InputError(f"the surrogate must have one input, and has {len(f.columns)}. Use uq.propagate.")
    return list(f.adapter(Inputs({f.columns[0]: law})).warnings)
