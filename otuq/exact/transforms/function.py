"""A user's function of one variable, on arrays. Where it is undefined it gives NaN, and it may be infinite."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.errors import InputError, ModelError
from otuq._base.openturns_bridge import as_sample
from otuq._base.validation import Array, listed, shown
from otuq.models.adapters import OPENTURNS_FUNCTIONS, USUAL_NOISE, Code, Surrogate
from otuq.models.formula import CONSTANTS, Formula
from otuq.models.model import Model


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
