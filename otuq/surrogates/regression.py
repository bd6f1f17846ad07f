"""`regression`: the coefficients of a formal model, by least squares on any table of runs.

OpenTURNS' `LinearModelAnalysis` takes the residuals to be noise of one size. Those of a deterministic code are what the
formula lacks, and grow towards the edges, so its 95 % intervals miss 12 to 47 % of the time on three curves. These
use the HC3 sandwich, and miss 5 to 19 % (docs/benchmarks.md). The coefficients are the same.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from otuq._base.errors import InputError, concerning
from otuq._base.formatting import Grid, interval, near, percent, with_unit
from otuq._base.validation import Array, fraction, listed, name_list, one_of, shown
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs, RunsResult, require_runs
from otuq.surrogates.fit_file import Saveable
from otuq.surrogates.presentation import plot_validation, written_q2

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These constants are choices, not tuned.
# A formula with a lower Q² warns. The threshold is lower than a chaos's, since a formula explains rather than predicts.
_GOOD_Q2 = 0.9
# The relative size of rounding, in a leverage, a singular value or 1 - Q².
_ROUNDING = 1e-10
_TERMS_IN_A_SENTENCE = 6
_ROWS_SHOWN = 20

_POWERS = str.maketrans({"²": "^2", "³": "^3"})
_GLOSSARY = (
    "A coefficient is in the unit of the output over that of its term. Q² is the share of the variance that the "
    "formula predicts on a run that it has not seen."
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Regression(RunsResult, Saveable):
    """y ≈ `intercept` + Σ coefficient × term, in the user's units.

    Attributes
    ----------
    intercept, coefficients
        The least squares estimates; the coefficients by term.
    intercept_interval, coefficients_interval
        Confidence intervals on the values that infinitely many such runs would give.
    r2
        The share of the variance that the formula explains.
    q2
        The share that it predicts when each run is left out in turn.
    confidence
        The confidence level of the intervals.
    """

    title = "Regression"

    intercept: float
    coefficients: dict[str, float]
    intercept_interval: tuple[float, float]
    coefficients_interval: dict[str, tuple[float, float]]
    r2: float
    q2: float
    confidence: float
    # The prediction of each run without it, and the largest size of each term.
    _left_out: Array
    _sizes: Array

    def _record(self) -> dict[str, Any]:
        return {
            "kind": "regression",
            "terms": list(self.coefficients),
            "coefficients": np.array([self.intercept, *self.coefficients.values()]),
            "intervals": np.array([self.intercept_interval, *self.coefficients_interval.values()]),
            "r2": self.r2,
            "q2": self.q2,
            "confidence": self.confidence,
            "held_out_predictions": self._left_out,
            "term_sizes": self._sizes,
        }

    def _written(self) -> list[str]:
        """The intercept and the coefficients. Large terms may cancel, so each has the digits that their sum needs."""
        spreads = np.nanstd(self._studied.y) / np.append(1, self._sizes)
        return [*map(near, [self.intercept, *self.coefficients.values()], spreads.tolist())]

    def answer(self) -> str:
        name = self._studied.output_names[0]
        quality = "" if math.isnan(self.q2) else f", with Q² = {written_q2(self.q2)}"
        if len(self.coefficients) > _TERMS_IN_A_SENTENCE:
            return f"{name} is fitted by {len(self.coefficients)} terms{quality}."
        intercept, *slopes = self._written()
        terms = "".join(
            f" {'-' if slope.startswith('-') else '+'} {slope.removeprefix('-')} {term}"
            for term, slope in zip(self.coefficients, slopes, strict=True)
        )
        return f"{name} ≈ {intercept}{terms}{quality}."

    def tables(self) -> list[Grid]:
        found = [("intercept", self.intercept_interval), *self.coefficients_interval.items()]
        rows = [
            [term, value, interval(*ends)]
            for (term, ends), value in zip(found[:_ROWS_SHOWN], self._written(), strict=False)
        ]
        caption = f"{with_unit(self._studied.output_names[0], self._studied.units)}, from {self._studied.described()}"
        if not math.isnan(self.r2):
            caption += f": R² = {self.r2:.3f}"
        if len(rows) < len(found):
            caption += f"; the first {len(rows)} of {len(found)} terms"
        return [Grid(["term", "coefficient", f"{percent(self.confidence)} interval"], rows, caption, _GLOSSARY)]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each run against what the formula predicts without it.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        real = self._studied.y_table[~self._studied.failed]
        return plot_validation(ax, "regression", self._studied, None, self.q2, real, self._left_out[:, None])


def regression(
    runs: Runs, *, effects: Sequence[str] | None = None, confidence: float = 0.95, output: OutputChoice = None
) -> Regression:
    """Fit a constant and some terms by least squares, in the user's units. To rank the inputs, use `correlations`.

    Parameters
    ----------
    runs
        Two more than the terms, at least.
    effects
        The terms, such as ["A", "B", "A*B", "A^2"]; by default the inputs that vary.
    confidence
        The confidence level of the intervals.
    output
        The output to fit, if there are several.

    Returns
    -------
    Regression
        It warns when the terms predict under 90 % of the variance.

    Notes
    -----
    The coefficients are α = (XᵀX)⁻¹Xᵀy. Their intervals come from the HC3 sandwich, which sums the squares of the
    changes when each run is left out.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"A": uq.laws.uniform(low=0, high=2), "B": uq.laws.normal(mean=10, sd=1)})
    >>> runs = uq.simulate("1 + 2 * A - 0.5 * A * B", inputs, n=20, seed=1)
    >>> result = uq.regression(runs, effects=["A", "A*B"])
    >>> round(result.intercept, 9), round(result.coefficients["A*B"], 9)
    (1.0, -0.5)
    """
    confidence = fraction("confidence", confidence)
    asked = None if effects is None else name_list("effects", effects)
    if asked == []:
        raise InputError("effects is empty. Name some, as in ['A', 'B', 'A*B'], or leave it out for all the inputs.")
    every = require_runs(runs, output)
    runs = every.select(every.outputs.choose_one(output))
    x = runs.finished(3, "the regression")[0]
    terms = asked or [name for name, column in zip(runs.input_names, x.T, strict=True) if np.ptp(column) > 0]
    if not terms:
        raise InputError("no input varies in these runs, so there is nothing to fit.")
    columns = _columns(terms, dict(zip(runs.input_names, x.T, strict=True)))
    _, table, notes = runs.finished(len(terms) + 2, f"a regression on {listed(terms)}")
    y = table[:, 0]

    solver, leverage = _least_squares(terms, columns)
    # Sums of squares are taken on an output of size 1, so that no unit overflows them.
    size = float(np.ptp(y))
    z = (y - y.mean()) / size if size else np.zeros_like(y)
    slopes = solver[1:] @ z
    residuals = z - (columns - columns.mean(axis=0)) @ slopes
    left_out = residuals / np.where(leverage < 1 - _ROUNDING, 1 - leverage, np.nan)
    r2, q2 = (float(1 - (gaps @ gaps) / (z @ z)) if size else math.nan for gaps in (residuals, left_out))

    values = np.append(y.mean() - size * columns.mean(axis=0) @ slopes, size * slopes)
    student = special.stdtrit(len(y) - len(values), (1 + confidence) / 2)
    # HC3: leaving a run out changes a coefficient by its entry of `solver` times its leave-one-out residual.
    half_widths = student * size * np.hypot.reduce(solver * left_out, axis=1)
    ends = list(zip((values - half_widths).tolist(), (values + half_widths).tolist(), strict=True))
    result = Regression(
        intercept=float(values[0]),
        coefficients=dict(zip(terms, values[1:].tolist(), strict=True)),
        intercept_interval=ends[0],
        coefficients_interval=dict(zip(terms, ends[1:], strict=True)),
        r2=r2,
        q2=q2,
        confidence=confidence,
        runs=runs,
        _left_out=y - size * left_out,
        _sizes=np.abs(columns).max(axis=0),
        calls=runs.calls,
        warnings=(*notes, *_warnings(runs, r2, q2)),
    )
    return result.keeping(every).announced()


def _columns(terms: list[str], inputs: dict[str, Array]) -> Array:
    """The value of each term in each run."""
    columns = []
    for term in terms:
        with concerning(f"effect {shown(term)}"), np.errstate(over="ignore", invalid="ignore"):
            column = np.prod([inputs[name] ** power for name, power in _powers(term, inputs).items()], axis=0)
            if not np.isfinite(column).all():
                raise InputError("its values overflow. Lower the power, or change the unit.")
            if np.ptp(column) == 0:
                raise InputError("it has the same value in every run, so the intercept holds it. Leave it out.")
            columns.append(column)
    return np.column_stack(columns)


def _powers(term: str, names: Collection[str]) -> Counter[str]:
    """The power of each input in a term. The name of an input may itself hold * or ^."""
    powers: Counter[str] = Counter()
    factors = [term] if term in names else [factor.strip() for factor in term.replace("**", "^").split("*")]
    for factor in factors:
        raised = None if factor in names else re.fullmatch(r"(.+?) *\^ *(.*)", factor.translate(_POWERS))
        name, power = raised.groups() if raised else (factor, "1")
        if not re.fullmatch(r"[1-9][0-9]?", power):
            raise InputError(f"a power must be a whole number from 1 to 99, got {shown(power)}.")
        powers[one_of("input", name, names)] += int(power)
    return powers


def _least_squares(terms: list[str], columns: Array) -> tuple[Array, Array]:
    """The matrix that turns the outputs into the intercept and the coefficients, and the leverage of each run."""
    n = len(columns)
    centre = columns.mean(axis=0)
    width = np.ptp(columns, axis=0)
    u, strengths, vt = np.linalg.svd((columns - centre) / width, full_matrices=False)
    # Centring a term that varies little beside its size leaves fewer digits.
    floor = max(_ROUNDING, 100 * np.finfo(float).eps * (np.abs(centre) / width).max())
    is_lost = strengths < floor * strengths[0]
    if is_lost.any():
        tied = [term for term, weight in zip(terms, np.abs(vt[is_lost]).max(axis=0), strict=True) if weight > 1e-3]
        raise InputError(
            f"these runs cannot tell {listed(tied)} from the other terms: one is a sum of multiples of the rest. "
            "Leave one out, or add runs in which they move apart."
        )
    slopes = (vt.T / strengths) @ u.T / width[:, None]
    return np.vstack([1 / n - centre @ slopes, slopes]), 1 / n + (u**2).sum(axis=1)


def _warnings(runs: Runs, r2: float, q2: float) -> list[str]:
    name = shown(runs.output_names[0])
    notes = []
    if math.isnan(r2):
        return [f"{name} has the same value in every run, so every coefficient is 0."]
    if not runs.is_sample and not q2 > 1 - _ROUNDING:
        notes.append(
            "these runs are no random sample: the coefficients are the best fit on them, and may not be under the laws "
            "of the inputs."
        )
    if math.isnan(q2):
        notes.append(
            "a coefficient rests on one run alone, so nothing checks it, and there are no intervals and no Q². "
            "Take more runs, or fewer effects."
        )
    elif q2 < _GOOD_Q2:
        notes.append(
            f"these terms predict only {100 * max(q2, 0):.0f} % of how {name} varies: one with a small coefficient may "
            "still matter. Add products or powers to effects=, take more runs, or use uq.chaos."
        )
    return notes
