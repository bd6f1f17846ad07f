"""SciPy laws behind the `Law` interface."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from otuq._base.errors import InputError
from otuq._base.formatting import exact
from otuq._base.validation import Array, is_number
from otuq.inputs.distribution import Law


def scipy_law(value: Any) -> Law | None:
    """`value` as a `Law` if it is one of SciPy's, else None."""
    # Importing scipy.stats takes a second, and a SciPy law cannot exist before it is imported.
    stats = sys.modules.get("scipy.stats")
    if stats is None or isinstance(value, type):
        return None
    families = (stats.rv_continuous, stats.rv_discrete)
    if isinstance(value, families):
        if value.numargs:
            raise InputError(f"scipy.stats.{value.name} needs its parameters: {value.name}({value.shapes}).")
        value = value.freeze()
    if isinstance(getattr(value, "dist", None), families):
        return FrozenSciPyLaw(value, isinstance(value.dist, stats.rv_discrete))
    if type(value).__module__.startswith("scipy.stats") and hasattr(value, "iccdf"):
        return SciPyVariable(value, any("Discrete" in kind.__name__ for kind in type(value).__mro__))
    return None


class _SciPyLaw(Law):
    def __init__(self, law: Any, discrete: bool) -> None:
        self._law = law
        self.is_continuous = not discrete
        self.is_discrete = discrete
        try:
            with np.errstate(all="ignore"):
                low, high = law.support()
        except (TypeError, ValueError) as error:
            raise InputError(f"SciPy cannot use {self.describe()}: {error}") from error
        if np.ndim(low) or np.ndim(high):
            raise InputError(f"{self.describe()} holds several laws; give one law for each input.")
        if math.isnan(low) or math.isnan(high):
            raise InputError(f"the parameters of {self.describe()} are outside their range.")
        self._support = (float(low), float(high))

    def support(self) -> tuple[float, float]:
        return self._support

    def mean(self) -> float:
        return float(self._law.mean())

    def _density(self, x: Array) -> Array:
        return np.asarray((self._law.pmf if self.is_discrete else self._law.pdf)(x), dtype=float)

    def _log_likelihood(self, x: Array) -> Array:
        return super()._log_likelihood(x) if self.is_discrete else np.asarray(self._law.logpdf(x), dtype=float)


class FrozenSciPyLaw(_SciPyLaw):
    """A law such as `scipy.stats.uniform(54, 2)`."""

    @property
    def integrates_its_density(self) -> bool:
        """Whether SciPy has no formula for the CDF."""
        generic = sys.modules["scipy.stats"].rv_continuous
        return self.is_continuous and type(self._law.dist)._cdf is generic._cdf

    @property
    def parameters(self) -> tuple[str, float, float, tuple[Any, ...]]:
        """The family's name, the location, the scale and the shapes. A family of the user's own has no name."""
        family = self._law.dist
        shapes, location, scale = family._parse_args(*self._law.args, **self._law.kwds)
        is_scipys = type(getattr(sys.modules["scipy.stats"], str(family.name), None)) is type(family)
        is_plain = is_scipys and not any(map(np.ndim, (*self._law.args, *self._law.kwds.values())))
        if not is_plain:
            return "", float(location), float(scale), ()
        return family.name, float(location), float(scale), tuple(map(float, shapes))

    def standard_form(self) -> FrozenSciPyLaw | None:
        """The same family and shapes at location 0 and scale 1; None for a family of the user's own."""
        if not self.parameters[0]:
            return None
        shapes = self._law.dist._parse_args(*self._law.args, **self._law.kwds)[0]
        return FrozenSciPyLaw(self._law.dist(*shapes), self.is_discrete)

    @property
    def listed_atoms(self) -> Array | None:
        """The values of a discrete law that was made from a list of them."""
        return self._law.dist.xk + self.parameters[1] if hasattr(self._law.dist, "xk") else None

    def _at_atom_below(self, method: str, x: Array) -> Array:
        """SciPy's `method`, at the atom at or below each x: between atoms, some of its CDFs interpolate or are NaN."""
        family = self._law.dist
        if not self.is_discrete or hasattr(family, "xk"):
            return np.asarray(getattr(self._law, method)(x), dtype=float)
        keywords = dict(self._law.kwds)
        shapes = self._law.args[: family.numargs]
        shift = keywords.pop("loc", self._law.args[-1] if len(self._law.args) > family.numargs else 0)
        counts = np.round(x - shift)
        counts -= counts + shift > x
        values = np.asarray(getattr(family, method)(counts, *shapes, **keywords), dtype=float)
        return values * (counts + shift == x) if method == "pmf" else values

    def _density(self, x: Array) -> Array:
        return self._at_atom_below("pmf", x) if self.is_discrete else super()._density(x)

    def _cdf(self, x: Array) -> Array:
        return self._at_atom_below("cdf", x)

    def describe(self) -> str:
        def text(value: Any) -> str:
            return exact(value) if is_number(value) else str(value)

        arguments = [*map(text, self._law.args), *(f"{key}={text(value)}" for key, value in self._law.kwds.items())]
        return f"scipy.stats.{self._law.dist.name}({', '.join(arguments)})"

    def std(self) -> float:
        sd = float(self._law.std())
        return math.inf if math.isnan(sd) else sd

    def skewness_and_kurtosis(self) -> tuple[float, float]:
        skewness, excess = self._law.stats("sk")
        return float(skewness), float(excess) + 3

    def _sf(self, x: Array) -> Array:
        return self._at_atom_below("sf", x)

    def _ppf(self, p: Array) -> Array:
        return np.asarray(self._law.ppf(p), dtype=float)

    def _isf(self, q: Array) -> Array:
        return np.asarray(self._law.isf(q), dtype=float)


class SciPyVariable(_SciPyLaw):
    """A law of SciPy's newer kind, such as `scipy.stats.Normal(mu=1, sigma=2)`."""

    @property
    def integrates_its_density(self) -> bool:
        """Whether SciPy has no formula for the CDF."""
        try:
            self._law.cdf(self.median(), method="formula")
        except NotImplementedError:
            return self.is_continuous
        return False

    def describe(self) -> str:
        return "scipy.stats." + " ".join(str(self._law).split())

    def std(self) -> float:
        sd = float(self._law.standard_deviation())
        return math.inf if math.isnan(sd) else sd

    def skewness_and_kurtosis(self) -> tuple[float, float]:
        return float(self._law.skewness()), float(self._law.kurtosis())

    def _cdf(self, x: Array) -> Array:
        # SciPy interpolates these between the atoms of a discrete law.
        return np.asarray(self._law.cdf(np.floor(x) if self.is_discrete else x), dtype=float)

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._law.ccdf(np.floor(x) if self.is_discrete else x), dtype=float)

    def _ppf(self, p: Array) -> Array:
        return np.asarray(self._law.icdf(p), dtype=float)

    def _isf(self, q: Array) -> Array:
        return np.asarray(self._law.iccdf(q), dtype=float)
