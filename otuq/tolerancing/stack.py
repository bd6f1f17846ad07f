"""`tolerance_stack`: from a table of parts and sub-assemblies to the exact law of a characteristic."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from otuq._base import plotting
from otuq._base.errors import InputError, concerning, warn
from otuq._base.files import as_path
from otuq._base.formatting import MISSING, Grid, counted, exact, moments_in_words, near, number, with_unit
from otuq._base.result import Result, json_ready
from otuq._base.validation import Array, Indices, finite, listed, name_list, one_of, real_array, shown, suggestion
from otuq.exact.columns import exact_sum
from otuq.exact.law import computing
from otuq.exact.linear_combination import LinearCombination
from otuq.exact.numerics.density import EPS, SMALLEST_TAIL
from otuq.inputs.distribution import Law
from otuq.tolerancing import plots
from otuq.tolerancing.parts import LEADING_SHARE, PartLaws, add_measurements
from otuq.tolerancing.table import Sheet, is_path, read_sheet
from otuq.tolerancing.tree import TOP, AssemblyTree, first_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The shares of assemblies whose intervals are reported: that of ± 3 sd in a normal law, one in a million, one in 1e9.
_LEVELS = (0.0027, 1e-6, 1e-9)

# The other constants are choices, not tuned.
# The most parts, and the most sub-assemblies, that a printed table lists.
_MOST_ROWS = 8
# A reject rate under this is printed as an upper bound, unless it is at least `_RATE_OVER_ERROR` times its error.
_SMALL_RATE = 1e-6
_RATE_OVER_ERROR = 10
# An interval is called unsure if its tail is under this share of `trusted_tails`: there it has two digits left.
_UNSURE_SHARE = 1e-6
# Sums that differ by less than this share differ by rounding.
_SAME_SUM = 1e-9
# The mean of the stack, and that of a part, are 0 under these shares of their sd.
_ZERO_MEAN = 1e-14
_ZERO_PART_MEAN = 1e-12

_INTERVALS_NOTE = (
    "q is the share of assemblies outside the interval, half on each side, and δ its width over the nominal value. The "
    "last two rows add up the parts' tolerances, taken as ± 3 sd where a part has neither a tolerance nor limits."
)
_ASSEMBLIES_NOTE = "A sub-assembly's share is its covariance with the whole, and includes those inside it."

Limits = tuple[float | None, float | None]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Stack(Result):
    """A characteristic that is a weighted sum of independent parts.

    Attributes
    ----------
    name, unit
        What the characteristic is called, and the label of its unit.
    law
        Its exact law.
    nominal
        The weighted sum of the nominal values.
    mean, sd
        Its mean and its standard deviation.
    worst_case, rss
        The intervals from the sum of the parts' tolerances, and from the root of the sum of their squares.
    limits
        Those of the specification, each None if it was not given.
    """

    title = "Tolerance stack"

    name: str
    unit: str
    law: LinearCombination
    nominal: float
    mean: float
    sd: float
    worst_case: tuple[float, float]
    rss: tuple[float, float]
    limits: Limits
    _parts: PartLaws
    _tree: AssemblyTree
    _root: int
    _weights: Array

    @classmethod
    def of(
        cls, parts: PartLaws, tree: AssemblyTree, root: int = TOP, *, nominal: float | None = None, **fields: Any
    ) -> Self:
        """Sum the parts. `tolerance_stack` and `linearize` call this.

        Parameters
        ----------
        parts, tree
            The laws of the parts, and how they are put together.
        root
            The row of the sub-assembly to sum; by default, the whole table.
        nominal
            If given, the parts' deviations from their nominal values are added to it.
        **fields
            The other fields of the result.

        Returns
        -------
        Stack
            The stack, whose warnings are not yet given.
        """
        weights = tree.weights(root)
        notes = list(fields.pop("warnings", ()))
        terms = weights * parts.nominal
        total = math.fsum(exact_sum(terms))
        nominal = total if nominal is None else nominal
        constant = nominal - total
        name = shown(fields["name"])
        with computing(name):
            weighted_laws = functools.partial(parts.weighted_laws, weights, constant)
            law = LinearCombination(parts.terms(weights, constant), f"the stack {name}", weighted_laws)
            used = np.flatnonzero(weights * parts.is_part)
            low, high = parts.low[used], parts.high[used]
            halves = np.abs(weights[used]) * (high - low) / 2
            worst = float(halves.sum())
            rss = math.sqrt(halves @ halves)
            centre = constant + float(weights[used] @ (low + high)) / 2 if math.isfinite(worst) else nominal
            mean = constant + float(weights[used] @ parts.mean[used])
            sd = math.sqrt(weights[used] ** 2 @ parts.variance[used])
        rounding = 2 * EPS * float(np.abs(terms).sum())
        stack = cls(
            law=law,
            nominal=0.0 if abs(nominal) <= rounding else nominal,
            mean=0.0 if abs(mean) < _ZERO_MEAN * sd < math.inf else mean,
            sd=sd,
            worst_case=(centre - worst, centre + worst),
            rss=(centre - rss, centre + rss),
            _parts=parts,
            _tree=tree,
            _root=root,
            _weights=weights,
            **fields,
        )
        notes += (
            [*law.warnings, *stack._reject_rate_warnings(stack.limits)] if stack._has_limits else law.known_warnings
        )
        object.__setattr__(stack, "warnings", tuple(notes))
        return stack

    @functools.cached_property
    def contributions(self) -> dict[str, float]:
        """Each part's share of the variance, the largest first."""
        return self._by_name(self._shares)

    @functools.cached_property
    def weights(self) -> dict[str, float]:
        """Each part's coefficient, through all the sub-assemblies that hold it."""
        return self._by_name(self._weights)

    @property
    def subassemblies(self) -> Mapping[str, Stack]:
        """Each sub-assembly as a stack of its own, before its weight in its parent. It is computed when asked for."""
        return _Subassemblies(self, self._assembly_rows)

    def interval(self, q: ArrayLike) -> tuple[Any, Any]:
        """The interval that leaves out a share of the assemblies, half on each side.

        Parameters
        ----------
        q
            That share, or an array of them.

        Returns
        -------
        tuple
            The quantiles of levels q / 2 and 1 - q / 2.
        """
        shares = real_array("q", q)
        if not ((shares >= 0) & (shares <= 1)).all():
            raise InputError(f"q is the share of assemblies that is left out, from 0 to 1; got {shown(q)}.")
        for message in self._extrapolation_warnings(float(shares.min(initial=1))):
            warn(message)
        return self.law.ppf(shares / 2), self.law.isf(shares / 2)

    def dispersion(self, q: ArrayLike) -> Any:
        """The relative dispersion δ(q).

        Parameters
        ----------
        q
            The share of assemblies that is left out, or an array of them.

        Returns
        -------
        float or array
            The width of `interval(q)` over the size of the nominal value.
        """
        low, high = self.interval(q)
        if self.nominal == 0:
            raise InputError(
                f"the nominal value of {shown(self.name)} is 0, so a dispersion relative to it has no meaning. "
                "interval(q) gives the two quantiles themselves."
            )
        return np.maximum(high - low, 0) / abs(self.nominal)

    def reject_rate(self, low: float | None = None, high: float | None = None) -> float:
        """The share of assemblies that are out of specification.

        Parameters
        ----------
        low, high
            One limit or both; by default, the stack's own `limits`.

        Returns
        -------
        float
            P(Y < low) + P(Y > high).
        """
        is_given = low is not None or high is not None
        if not (is_given or self._has_limits):
            raise InputError("a reject rate needs low=, high= or both.")
        limits = checked_limits(low, high) if is_given else self.limits
        for message in self._reject_rate_warnings(limits):
            warn(message)
        return self._rejected(limits, self.law)

    def answer(self) -> str:
        unit = f" {self.unit}" if self.unit else ""
        nominal = min(exact(self.nominal), near(self.nominal, self.sd), key=len) if self.sd else exact(self.nominal)
        moments = moments_in_words(self.name, self.mean, self.sd, unit)
        text = f"From {counted(len(self._ranked), 'part')}, {moments}; its nominal value is {nominal}{unit}."
        low, high = self.limits
        if low is not None and high is not None:
            where = f"outside [{exact(low)}, {exact(high)}]"
        elif low is not None:
            where = f"below {exact(low)}"
        elif high is not None:
            where = f"above {exact(high)}"
        else:
            return text
        return f"{text} The reject rate, {where}{unit}, is {self._rate_in_words(self.limits)}."

    def tables(self) -> list[Grid]:
        grids = [self._rates_table()] if self._has_limits else []
        grids += [self._intervals_table(), self._parts_table()]
        if self._assembly_figures() and 0 < self.sd < math.inf:
            grids.append(self._assemblies_table())
        return grids

    def to_dict(self) -> dict[str, Any]:
        law = self.law.quietly
        intervals = {f"{q:g}": (law.ppf(q / 2), law.isf(q / 2)) for q in _LEVELS}
        added = {
            "law": law.describe(),
            "reject_rate": self._rejected(self.limits) if self._has_limits else None,
            "intervals": intervals,
            "dispersion": {q: (high - low) / (abs(self.nominal) or math.nan) for q, (low, high) in intervals.items()},
            "subassemblies": self._assembly_figures(),
        }
        by_part = {"contributions": dict(self.contributions), "weights": dict(self.weights)}
        return super().to_dict() | dict(json_ready(added)) | by_part

    def plot(self, ax: Axes | None = None, *, view: str = "density") -> Axes:
        """Draw the stack.

        Parameters
        ----------
        ax
            The axes to draw on; by default, new ones.
        view
            The "density", the "tails" on a logarithmic scale, the "dispersion" δ(q), or the "contributions".

        Returns
        -------
        Axes
            Those axes.
        """
        one_of("view", view, ("density", "tails", "dispersion", "contributions"))
        if view == "dispersion":
            self.dispersion(0.5)  # refuses a nominal value of 0
        ax = plotting.axes(ax)
        if view == "contributions":
            plots.contributions(ax, self.name, self._by_name(self._shares, plots.MOST_BARS), len(self._ranked))
        else:
            figures = plots.StackFigures(*(getattr(self, field) for field in plots.StackFigures._fields))
            getattr(plots, view)(ax, figures._replace(law=self.law.quietly))
        return ax

    def views(self) -> list[dict[str, Any]]:
        views = ["density", "tails", "dispersion", "contributions"] if self.sd else ["density"]
        return [{"view": view} for view in views if view != "dispersion" or self.nominal]

    @property
    def _has_limits(self) -> bool:
        return self.limits != (None, None)

    @functools.cached_property
    def _shares(self) -> Array:
        with np.errstate(all="ignore"):
            variances = np.where(self._weights != 0, self._weights**2 * self._parts.variance, 0.0)
            if not math.isfinite(self.sd):  # beside a part without a variance, the others have no share
                variances = np.where(np.isfinite(variances), 0.0, 1.0)
            return np.asarray(variances / (variances.sum() or 1))

    @functools.cached_property
    def _ranked(self) -> Indices:
        """The rows of the parts that this stack holds, by falling share of the variance."""
        rows = np.flatnonzero(self._parts.is_part & self._tree.inside(self._root))
        return rows[np.argsort(-self._shares[rows], kind="stable")]

    def _by_name(self, figures: Array, most: int | None = None) -> dict[str, float]:
        rows = self._ranked[:most].tolist()
        return dict(zip(map(self._parts.sheet.names.__getitem__, rows), figures[rows].tolist(), strict=True))

    @functools.cached_property
    def _assembly_rows(self) -> dict[str, int]:
        is_held = self._tree.inside(self._root)
        return {name: row for name, row in self._tree.assemblies.items() if is_held[row]}

    def _assembly_figures(self) -> dict[str, dict[str, float]]:
        with np.errstate(all="ignore"):
            covariances = self._tree.totals(self._weights * self._parts.variance)[:-1]
            shares = self._weights * covariances / np.float64(self.sd) ** 2
            nominals = self._tree.totals(self._parts.nominal)
        return {
            name: {"weight": self._weights[row], "nominal": nominals[row], "share": shares[row]}
            for name, row in self._assembly_rows.items()
            if name != self.name
        }

    def _rejected(self, limits: Limits, law: Law | None = None) -> float:
        """The reject rate; by default, without the law's warnings."""
        law = law or self.law.quietly
        low, high = limits
        below = 0.0 if low is None else max(float(law.cdf(low) - law.pmf(low)), 0.0)
        above = 0.0 if high is None else float(law.sf(high))
        return min(below + above, 1.0)

    def _reject_rate_warnings(self, limits: Limits) -> list[str]:
        """The warnings on the reject rate for these limits, besides those of the law."""
        return self._extrapolation_warnings(self._rejected(limits)) if self._rarest_measured else []

    @functools.cached_property
    def _rarest_measured(self) -> float:
        """The rarest tail that measurements show: Σ (variance share)² / count over measured parts; 0 if minor."""
        shares = self._shares[list(self._parts.measured)]
        counts = np.array(list(self._parts.measured.values()))
        return float((shares**2 / counts).sum()) if shares.sum() >= LEADING_SHARE else 0.0

    def _extrapolation_warnings(self, rate: float) -> list[str]:
        if rate >= self._rarest_measured:
            return []
        rows = sorted(self._parts.measured, key=lambda row: -self._shares[row])
        return [
            f"{100 * self._shares[rows].sum():.0f} % of the variance is that of measured parts, "
            f"{shown(self._parts.sheet.names[rows[0]])} first, and their measurements cannot show a tail rarer than "
            f"about {self._rarest_measured:.0e}. Beyond that, the tail is an extrapolation: give them the laws that "
            "their processes warrant, if those are known."
        ]

    def _rate_in_words(self, limits: Limits) -> str:
        low, high = limits
        start, end = self.law.support()
        rate = self._rejected(limits)
        is_possible = (low is not None and low > start) or (high is not None and high < end)
        errors = [_RATE_OVER_ERROR * float(self.law.error(x)) for x in limits if x is not None and rate < _SMALL_RATE]
        floor = max([SMALLEST_TAIL, *errors])
        return f"below {floor:.0e}" if rate < floor and is_possible else number(rate, 3)

    def _rates_table(self) -> Grid:
        low, high = self.limits
        rows = []
        for side, sign, limit, limits in (("below", 1, low, (low, None)), ("above", -1, high, (None, high))):
            if limit is not None:
                score = sign * (limit - self.mean) / self.sd if 0 < self.sd < math.inf else math.nan
                rows.append([f"{side} {exact(limit)}", self._rate_in_words(limits), number(special.ndtr(score), 3)])
        return Grid([in_unit("rejected", self), "rate", "if it were normal"], rows)

    def _intervals_table(self) -> Grid:
        law = self.law.quietly

        def row(label: str, low: float, high: float, outside: str) -> list[str]:
            width = number((high - low) / abs(self.nominal), 3) if self.nominal else MISSING
            return [label, f"[{near(low, self.sd)}, {near(high, self.sd)}]", outside, width]

        rows = []
        for q in _LEVELS:
            kind = "unsure" if q / 2 < _UNSURE_SHARE * max(law.trusted_tails) else "exact"
            if q < self._rarest_measured:
                kind = "beyond the measurements"
            rows.append(row(f"{kind}, q = {q:g}", float(law.ppf(q / 2)), float(law.isf(q / 2)), number(q, 2)))
        for label, (low, high) in (("root sum square", self.rss), ("worst case", self.worst_case)):
            # The sum of the limits and the limit of the sum differ by rounding.
            slack = _SAME_SUM * (high - low)
            outside = self._rate_in_words((low - slack, high + slack)) if math.isfinite(slack) else MISSING
            rows.append(row(label, low, high, outside))
        return Grid(["", in_unit("interval", self), "share outside", "δ"], rows, note=_INTERVALS_NOTE)

    def _parts_table(self) -> Grid:
        parts = self._parts
        rows = []
        for row in self._ranked[:_MOST_ROWS]:
            sd = math.sqrt(parts.variance[row])
            mean = 0.0 if abs(parts.mean[row]) < _ZERO_PART_MEAN * sd < math.inf else parts.mean[row]
            figures = [number(self._weights[row]), exact(parts.nominal[row]), near(mean, sd), number(sd, 3)]
            rows.append([parts.sheet.names[row], *figures, _percent(self._shares[row])])
        rest = self._ranked[_MOST_ROWS:]
        if rest.size:
            rows.append([counted(len(rest), "other"), "", "", "", "", _percent(self._shares[rest].sum())])
        return Grid(["part", "weight", "nominal", "mean", "sd", "share of the variance"], rows)

    def _assemblies_table(self) -> Grid:
        largest = sorted(self._assembly_figures().items(), key=lambda entry: -entry[1]["share"])[:_MOST_ROWS]
        rows = [[name, number(own["weight"]), exact(own["nominal"]), _percent(own["share"])] for name, own in largest]
        return Grid(["sub-assembly", "weight", "nominal", "share of the variance"], rows, note=_ASSEMBLIES_NOTE)


def _percent(share: float) -> str:
    return f"{100 * share:z.1f} %"


def in_unit(header: str, stack: Stack) -> str:
    """The header of a column that is in the stack's unit."""
    return with_unit(header, {header: stack.unit} if stack.unit else {})


class _UnknownSubassembly(InputError, KeyError):
    """An `InputError` that is also the `KeyError` that a mapping must raise."""

    __str__ = InputError.__str__


class _Subassemblies(Mapping[str, Stack]):
    def __init__(self, stack: Stack, rows: dict[str, int]) -> None:
        self._stack = stack
        self._rows = rows

    def __getitem__(self, name: str) -> Stack:
        if name not in self._rows:
            raise _UnknownSubassembly(f"unknown sub-assembly {shown(name)}. {suggestion(name, self._rows)}")
        whole = self._stack
        own = Stack.of(whole._parts, whole._tree, self._rows[name], name=name, unit=whole.unit, limits=(None, None))
        return own.announced()

    def __contains__(self, name: object) -> bool:
        return name in self._rows

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"sub-assemblies {listed(self)}"


def tolerance_stack(
    table: Any,
    *,
    low: float | None = None,
    high: float | None = None,
    measurements: Any = None,
    name: str | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Stack:
    """The exact law of a weighted sum of independent dimensions.

    Parameters
    ----------
    table
        A file, a data frame, a dict of columns or a list of dicts. A row has a `name`, a `law` with its keywords, and a
        `nominal` value; `tolerance` stands for nominal ± t. `weight` is 1 by default, and `parent` names the
        sub-assembly, a row without a law, that the row belongs to. The law is that of the dimension itself. A name that
        comes twice is one variable.
    low, high
        The limits of the specification.
    measurements
        Values for the parts that have no law, as a dict or a file by name. They may also be a column of the table.
    name, unit
        What the characteristic is called, and the label of its unit. Nothing is converted.
    decimal, header_row, sheet, encoding
        How a file is read, as for `read_runs`.

    Returns
    -------
    Stack
        The law, with reject rates, intervals, and each part's share of the variance.

    Examples
    --------
    >>> import otuq as uq
    >>> gap = uq.tolerance_stack({
    ...     "name": ["bore", "shaft"], "law": ["uniform", "uniform"],
    ...     "nominal": [20.1, 20.0], "tolerance": [0.05, 0.05], "weight": [1, -1],
    ... })
    >>> print(f"{gap.nominal:.3f} {gap.reject_rate(low=0.01):.6f}")
    0.100 0.005000
    """
    limits = checked_limits(low, high)
    if unit is not None and not isinstance(unit, str):
        raise InputError(f"unit must be a text, got {shown(unit)}.")
    given_name = None if name is None else name_list("name", [name])[0]
    reading = {"decimal": decimal, "header_row": header_row, "sheet": sheet, "encoding": encoding}
    file_options = [key for key, value in reading.items() if value]
    if file_options and not (is_path(table) or is_path(measurements)):
        raise InputError(f"{listed(file_options)} is for a file, and this table is not one.")

    rows = read_sheet(table, reading)
    if measurements is not None:
        add_measurements(rows, measurements, decimal, encoding)
    if unit and rows.unit not in ("", unit):
        rows.notes.append(f"the table is in {rows.unit}, and nothing is converted: unit={shown(unit)} is a label.")
    source = as_path(table).name if is_path(table) else ""
    with concerning(source) if source else nullcontext():
        parts, tree = assembled(rows)
    notes = [*rows.notes, *tree.notes, *_nominal_warnings(parts), *_assembly_warnings(parts, tree)]
    if source:
        notes = [f"{source}: {note}" for note in notes]

    # A table that is one sub-assembly gives its name to the characteristic.
    at_top = np.flatnonzero(tree.parent == TOP)
    is_named = len(at_top) == 1 and not parts.is_part[at_top[0]] and tree.weight[at_top[0]] == 1
    name = given_name or (rows.names[at_top[0]] if is_named else "Y")
    return Stack.of(parts, tree, name=name, unit=unit or rows.unit, limits=limits, warnings=notes).announced()


def checked_limits(low: object, high: object) -> Limits:
    """The limits of a specification, either of which may be absent."""
    start = None if low is None or low == -math.inf else finite("low", low)
    end = None if high is None or high == math.inf else finite("high", high)
    if start is not None and end is not None and start > end:
        raise InputError(f"low must be below high, got low={exact(start)} and high={exact(end)}.")
    return start, end


def assembled(sheet: Sheet) -> tuple[PartLaws, AssemblyTree]:
    """The parts of a table, and how they are put together."""
    first = first_rows(sheet.names)
    with computing("the stack"):
        parts = PartLaws(sheet, first)
    tree = AssemblyTree(sheet, first, parts.is_assembly)
    if parts.measured:
        variances = tree.weights() ** 2 * parts.variance
        leading = [row for row in parts.measured if variances[row] >= LEADING_SHARE * variances.sum() > 0]
        if leading:
            with computing("the stack"):
                parts = PartLaws(sheet, first, leading)
    return parts, tree


def _nominal_warnings(parts: PartLaws) -> list[str]:
    others = f", and so do {len(parts.far_from_nominal) - 1:,} more rows" if len(parts.far_from_nominal) > 1 else ""
    return [parts.nominal_warning(row, parts.sheet.label(row), others) for row in parts.far_from_nominal[:1].tolist()]


def _assembly_warnings(parts: PartLaws, tree: AssemblyTree) -> list[str]:
    """Warn if a sub-assembly's row has a tolerance, or a nominal value that is neither 0 nor its parts' sum."""
    sheet = parts.sheet
    rows = np.array(list(tree.assemblies.values()), dtype=np.intp)
    notes = []
    stated = np.nan_to_num(sheet.column("nominal")[rows])
    if stated.any():
        found = tree.totals(parts.nominal)[rows]
        rounding = _SAME_SUM * (np.abs(parts.nominal).max() + np.abs(found))
        for at in np.flatnonzero((stated != 0) & (np.abs(stated - found) > rounding))[:1]:
            notes.append(
                f"{sheet.label(rows[at])} has a nominal value of {exact(stated[at])}, but its parts add up to "
                f"{exact(found[at])}, which is what counts. Check their weights, or add the offset as a 'constant'."
            )
    for row in rows[np.nan_to_num(sheet.column("tolerance")[rows]) != 0][:1]:
        notes.append(
            f"{sheet.label(row)} is a sub-assembly, so its tolerance is not used. Its own scatter needs a row below it."
        )
    return notes
