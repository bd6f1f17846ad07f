"""The unit cube of the oriented inputs' CDF values, in which a probability is a volume and the event lies towards 0.

A bound is only as sure as those CDFs, so the error of each is estimated here, and volumes are moved outwards by it.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from otuq._base.errors import InputError
from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array, listed, shown
from otuq.inputs.distribution import LARGEST_UNIFORM, Law
from otuq.inputs.openturns_laws import MixedLaw, OpenTurnsLaw, TruncatedAtoms
from otuq.inputs.scipy_laws import FrozenSciPyLaw, SciPyVariable
from otuq.inputs.truncated import TruncatedLaw
from otuq.models.given_runs import unrun_rows
from otuq.monotone.assumptions import MonotoneOrder
from otuq.monotone.checked_runs import CheckedRuns

_SMALLEST = 1e-300  # a probability whose normal score is still finite
_LAST_DIGITS = 2.0**-49  # the error of a difference from 1: a few units of its last digit
_QUADRATURE_ERROR = 1.5e-8  # the default tolerance of SciPy's `quad`
# The others are choices, which tests/monotone/test_cube.py holds against closed forms.
_RELATIVE_ERROR = 1e-11  # allowed for in every CDF value; the sums of boxes add far less
_CUT_TAIL = 1e-13  # what OpenTURNS may leave beyond the numerical range of a law
_ATOM_GAPS = (0, 1e-13, 1e-9)  # how far short of an atom its tail is read, since some laws jump early
_ATOM_ERROR = 1e-12  # the relative error of a tail less an atom's mass
_CLOSEST_ATOMS = 1e-12  # OpenTURNS may take nearer ones for the same
_PROBED_TAILS = np.geomspace(1e-16, 1e-7, 40)  # where a tail is compared with the integral of its density
_PROBE_STEP = 1.01  # the ratio of the tails at the two ends of such an integral
_PROBE_ERROR = 1e-7  # of the tail: a smaller discrepancy may be that of Simpson's rule
_PROBE_SAFETY = 8  # the factor on the largest discrepancy

# Families whose two tails were found precise against closed forms, beta's away from its upper end.
_PRECISE = {"Normal", "LogNormal", "Gumbel", "Gamma", "ChiSquare", "Exponential", "WeibullMin", "Student", "Uniform"}
_PRECISE |= {"Triangular", "Histogram", "Beta", "Poisson", "Binomial", "Bernoulli", "Dirac"}
# Those that lose no more than the last digits of a difference from 1.
_CLOSED_FORMS = {"LogUniform", "Trapezoidal", "Arcsine", "Logistic", "Laplace", "Rayleigh", "Frechet", "Pareto"}
_CLOSED_FORMS |= {"GeneralizedExtremeValue", "GeneralizedPareto", "InverseGamma", "InverseNormal", "TruncatedNormal"}


def scores(u: Array) -> Array:
    """The finite normal scores of points of the cube."""
    return np.asarray(special.ndtri(np.clip(u, _SMALLEST, LARGEST_UNIFORM)))


def require_volumes(order: MonotoneOrder, other: str) -> None:
    """Refuse an order whose settled regions are no boxes of known volume, and name the `other` workflow."""
    if order.slopes:
        raise InputError(
            f"sure bounds need a direction of +1, -1 or 0 for {listed(order.slopes)}. {other}() takes a bounded slope."
        )
    for group in order.inputs.groups:
        tied = [name for name in group.names if name in order.names]
        if len(tied) > 1:
            raise InputError(
                f"sure bounds need independent inputs, and {listed(tied)} depend on each other. Use {other}(), which "
                "takes any dependence, or write them as monotone functions of independent inputs."
            )


class CubeAxis:
    """One input. `sign` is +1 if its low values lead to the event, and -1 if its high values do."""

    def __init__(self, law: Law, sign: int) -> None:
        self.law = law
        self.sign = sign

    def value(self, z: Array) -> Array:
        """The input at the oriented normal scores `z`."""
        return np.nan_to_num(self.law.from_normal(self.sign * z))

    def cell(self, x: Array) -> tuple[Array, Array]:
        """The probability of lying on the event's side of `x`, without and with `x` itself."""
        at = self._tail(x)
        if self.law.is_continuous:
            return at, at
        # Subtracting an atom's mass loses a small tail, and leaves slivers between cells. So the tail is read short of
        # the atom, further and further, until it agrees with the subtraction.
        mass = self.law.pmf(x)
        short = np.clip(at - self.sign * mass, 0, 1)
        pending = np.flatnonzero(mass > 0)
        for gap in _ATOM_GAPS:
            found = self._tail(np.nextafter(x[pending] - gap, -np.inf))
            allowed = np.minimum(_ATOM_ERROR * np.maximum(at, short), mass / 4)[pending]
            agrees = np.abs(found - short[pending]) <= allowed
            short[pending[agrees]] = found[agrees]
            pending = pending[~agrees]
            if not pending.size:
                break
        # Where it never agrees, the cell is narrowed by the possible error of the subtraction.
        short[pending] += self.sign * np.minimum(_ATOM_ERROR * np.maximum(at, short), mass)[pending]
        return (short, at) if self.sign > 0 else (at, short)

    def errors(self) -> tuple[float, float]:
        """The relative and the absolute error of the ends of a cell."""
        near, far = _mass_at_the_ends(self.law)[:: self.sign]
        return _RELATIVE_ERROR + 2 * far, near + _hidden_error(self.law) + self._measured_error()

    def _tail(self, x: Array) -> Array:
        return np.array(self.law.cdf(x) if self.sign > 0 else self.law.sf(x))

    def _measured_error(self) -> float:
        """The absolute error of the far tail, which has no relative precision if it is computed as a difference."""
        far = self.value(special.ndtri(_PROBED_TAILS))
        if not self.law.is_continuous:
            tails = self._tail(np.concatenate([far, far - 1]))
            small = tails[(tails > 0) & (tails < 1e-4)]
            # A tail computed as 1 - CDF is a multiple of 2^-53, so any other value shows that it is computed directly.
            return 0.0 if self.law.is_discrete and (small * 2.0**53 % 1).any() else _LAST_DIGITS
        near = self.value(special.ndtri(_PROBED_TAILS * _PROBE_STEP))
        with np.errstate(all="ignore"):
            simpson = self.law.pdf(near) + 4 * self.law.pdf((near + far) / 2) + self.law.pdf(far)
            errors = np.abs(self._tail(near) - self._tail(far) - simpson * np.abs(near - far) / 6)
        is_significant = np.isfinite(errors) & (errors > _PROBE_ERROR * _PROBED_TAILS)
        return _PROBE_SAFETY * float(errors[is_significant].max(initial=0))


def _hidden_error(law: Law) -> float:
    """The error that `_measured_error` cannot show: a tail that is cut off, or shifted as a whole."""
    if isinstance(law, TruncatedLaw | TruncatedAtoms):
        return 2 * _hidden_error(law.parent) / law.kept
    if isinstance(law, MixedLaw):
        return max(map(_hidden_error, law.parts))
    if isinstance(law, FrozenSciPyLaw | SciPyVariable):
        return _QUADRATURE_ERROR if law.integrates_its_density else 0.0
    family = getattr(law, "family", None)
    if family in _PRECISE:
        return 0.0
    return _LAST_DIGITS if family in _CLOSED_FORMS else _CUT_TAIL + 10 * law.absolute_error


def _mass_at_the_ends(law: Law) -> tuple[float, float]:
    """The probability so near each end of the support that a rescaled value cannot be told from it."""
    family = getattr(law, "family", None)
    if not law.is_continuous or isinstance(law, TruncatedLaw) or family in _PRECISE - {"Beta"}:
        return 0.0, 0.0
    low, high = law.support()
    width = high - low if np.isfinite(high - low) else 0.0
    # Only the arcsine is measured from its centre, and so is rounded at the size of its width at both ends.
    scales = np.nan_to_num([abs(low) + (width if family == "Arcsine" else 0), abs(high) + width], posinf=0)
    under, over = 4 * np.finfo(float).eps * scales
    return float(law.cdf(low + under)), float(law.sf(high - over))


class UnitCube:
    """The inputs that have a direction, as `axes`."""

    def __init__(self, order: MonotoneOrder) -> None:
        self._order = order
        self.axes = [
            CubeAxis(order.inputs.laws[name], sign) for name, sign in zip(order.names, order.signs, strict=True)
        ]
        self.dimension = len(self.axes)
        self.has_atoms = not all(axis.law.is_continuous for axis in self.axes)
        for name, axis in zip(order.names, self.axes, strict=True):
            law = axis.law
            if isinstance(law, OpenTurnsLaw) and law.is_discrete and (np.diff(law.atoms) < _CLOSEST_ATOMS).any():
                raise InputError(
                    f"{shown(name)} has values under {_CLOSEST_ATOMS:g} apart, which OpenTURNS cannot keep apart. Give "
                    "it in another unit, or as a scipy.stats.rv_discrete."
                )

    def rows(self, z: Array, source: np.random.Generator) -> Array:
        """All the inputs at the scores `z`. Those of direction 0 are drawn, so that an effect of theirs can show."""
        order = self._order
        x = np.empty((len(z), len(order.inputs.names)))
        for column, (name, law) in enumerate(order.inputs.laws.items()):
            if name not in order.names:
                x[:, column] = law.from_normal(source.standard_normal(len(z)))
        for axis, column, values in zip(self.axes, order.columns, z.T, strict=True):
            x[:, column] = axis.value(values)
        return x

    def moved(self, row: Array, z: Mapping[str, float]) -> Array:
        """`row`, with some inputs taken to the scores that `z` gives by name."""
        order = self._order
        changed = row.copy()
        for name, score in z.items():
            axis = self.axes[order.names.index(name)] if name in order.names else CubeAxis(order.inputs.laws[name], 1)
            changed[order.inputs.names.index(name)] = axis.value(np.array([score]))[0]
        return changed

    def corners(self, x: Array) -> tuple[Array, Array]:
        """The lower and the upper corner of each run in the cube. They differ only at the atoms of a law."""
        cells = np.empty((self.dimension, 2, len(x)))
        for index, column in enumerate(self._order.columns):
            cells[index] = self.axes[index].cell(x[:, column])
        return cells[:, 0].T, cells[:, 1].T

    def corners_at(self, z: Array) -> tuple[Array, Array]:
        """The corners of the runs that the scores `z` would give."""
        low = special.ndtr(z)
        high = low.copy()
        for index, axis in enumerate(self.axes):
            if not axis.law.is_continuous:
                values, places = np.unique(axis.value(z[:, index]), return_inverse=True)
                low[:, index], high[:, index] = (ends[places] for ends in axis.cell(values))
        return low, high

    @cached_property
    def _errors(self) -> Array:
        """The relative and the absolute error of a lower set's volume: at most the sums of those of the axes."""
        return np.asarray(np.sum([axis.errors() for axis in self.axes], axis=0))

    def outwards(self, volume: Array | float, is_upper: bool) -> Array:
        """The volume of a lower set, moved past every error of the CDFs and of the arithmetic."""
        relative, absolute = self._errors
        error = volume * relative + absolute + _SMALLEST
        return np.asarray(np.clip(volume + error if is_upper else volume - error, 0, 1))

    @property
    def resolution(self) -> float:
        """The smallest upper bound that can be reported, given the errors of the CDFs."""
        return float(self.outwards(0, is_upper=True))


class CubeRuns(CheckedRuns):
    """Checked runs with their corners `low` and `high` in the `cube`, and the normal scores `z` of their middles."""

    def __init__(self, model: Any, order: MonotoneOrder, **options: Any) -> None:
        self.cube = UnitCube(order)
        super().__init__(model, order, **options)
        self.low = self.high = self.z = np.empty((0, self.cube.dimension))
        self._source = generator(self.seed, Stream.IDLE_INPUTS)

    def run_at(self, z: Array) -> Array:
        """The oriented outputs at the scores `z`, as `outputs_at` gives them."""
        return self.outputs_at(self.cube.rows(z, self._source))

    def outputs_of(self, points: Array) -> Array:
        """The oriented outputs at oriented points, which are run to the last digit, and never twice."""
        order = self.order
        new = points[unrun_rows(points + 0.0, points[:0])]
        new = new[~self.was_run(new)]
        if len(new):
            x = self.cube.rows(np.zeros((len(new), self.cube.dimension)), self._source)
            x[:, order.point_columns] = new * order.point_signs + 0.0
            self._run(x)
        return self.outputs[[self._row_of_point[point.tobytes()] for point in points + 0.0]]

    def _add(self, x: Array, y: Array) -> None:
        low, high = self.cube.corners(x)
        self.low = np.vstack([self.low, low])
        self.high = np.vstack([self.high, high])
        self.z = np.vstack([self.z, scores((low + high) / 2)])
        super()._add(x, y)
