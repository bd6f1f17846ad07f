"""`tolerance_stack`: from a table of parts and sub-assemblies to the law of a characteristic."""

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
from otuq.exact.law import computing
from otuq.exact.linear_combination import LinearCombination
from otuq.exact.numerics.density import EPS, SMALLEST_TAIL
from otuq.exact.solver import exact_sum
from otuq.inputs.distribution import Law
from otuq.tolerancing import plots
from otuq.tolerancing.parts import LEADING_SHARE, Parts, add_measurements
from otuq.tolerancing.table import Sheet, is_path, law_rows, read_sheet
from otuq.tolerancing.tree import TOP, Tree, first_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# MERGED A stack in words and in tables.

LEVELS = (0.0027, 1e-6, 1e-9)
_MOST_ROWS = 8
_INTERVALS = (
    "q is the share of assemblies outside the interval, half on each side, and δ its width over the nominal value. The "
    "last two rows add up the parts' tolerances, taken as ± 3 sd where a part has neither a tolerance nor limits."
)
_ASSEMBLIES = "A sub-assembly's share is its covariance with the whole, and includes those inside it."


def answer(stack: Stack) -> str:
    """The moments, the nominal value, and the reject rate if there are limits."""
    unit, (low, high) = f" {stack.unit}" * bool(stack.unit), stack.limits
    nominal = min(exact(stack.nominal), near(stack.nominal, stack.sd), key=len) if stack.sd else exact(stack.nominal)
    moments = moments_in_words(stack.name, stack.mean, stack.sd, unit)
    text = f"From {counted(len(stack._ranked), 'part')}, {moments}; its nominal value is {nominal}{unit}."
    if low is not None and high is not None:
        where = f"outside [{exact(low)}, {exact(high)}]"
    elif low is not None:
        where = f"below {exact(low)}"
    elif high is not None:
        where = f"above {exact(high)}"
    else:
        return text
    return f"{text} The reject rate, {where}{unit}, is {_rate(stack, stack.limits)}."


def tables(stack: Stack) -> list[Grid]:
    """The reject rates, the intervals, the largest parts and the largest sub-assemblies."""
    rates = [_rates(stack)] if stack.limits != (None, None) else []
    return [*rates, _intervals(stack), _parts(stack), *_assemblies(stack)]


def in_unit(header: str, stack: Stack) -> str:
    """The header of a column that is in the stack's unit."""
    return with_unit(header, {header: stack.unit} if stack.unit else {})


def _rate(stack: Stack, limits: Limits) -> str:
    (low, high), (start, end), rate = limits, stack.law.support(), stack._rejected(limits)
    is_possible = (low is not None and low > start) or (high is not None and high < end)
    floor = max([SMALLEST_TAIL, *(10 * float(stack.law.error(x)) for x in limits if x is not None and rate < 1e-6)])
    return f"below {floor:.0e}" if rate < floor and is_possible else number(rate, 3)


def _percent(share: float) -> str:
    return f"{100 * share:z.1f} %"


def _rates(stack: Stack) -> Grid:
    rows = []
    for side, limit in enumerate(stack.limits):
        if limit is not None:
            score = (limit - stack.mean) / stack.sd * (1 - 2 * side) if 0 < stack.sd < math.inf else math.nan
            own = _rate(stack, (limit, None) if side == 0 else (None, limit))
            rows.append([f"{('below', 'above')[side]} {exact(limit)}", own, number(float(special.ndtr(score)), 3)])
    return Grid([in_unit("rejected", stack), "rate", "if it were normal"], rows)


def _intervals(stack: Stack) -> Grid:
    law, rows = stack.law.quietly, []

    def add(label: str, low: float, high: float, outside: str) -> None:
        width = number((high - low) / abs(stack.nominal), 3) if stack.nominal else MISSING
        rows.append([label, f"[{near(low, stack.sd)}, {near(high, stack.sd)}]", outside, width])

    for q in LEVELS:
        is_unknown = q / 2 < 1e-6 * max(law.trusted_tails)
        kind = "beyond the measurements" if q < stack._rarest_seen else "unsure" if is_unknown else "exact"
        add(f"{kind}, q = {q:g}", float(law.ppf(q / 2)), float(law.isf(q / 2)), number(q, 2))
    for label, (low, high) in (("root sum square", stack.rss), ("worst case", stack.worst_case)):
        # The sum of the limits and the limit of the sum differ by rounding.
        slack = 1e-9 * (high - low)
        add(label, low, high, _rate(stack, (low - slack, high + slack)) if math.isfinite(slack) else MISSING)
    return Grid(["", in_unit("interval", stack), "share outside", "δ"], rows, note=_INTERVALS)


def _parts(stack: Stack) -> Grid:
    parts, rows, rest = stack._parts, [], stack._ranked[_MOST_ROWS:]
    for row in stack._ranked[:_MOST_ROWS]:
        sd = math.sqrt(parts.variance[row])
        mean = 0.0 if abs(parts.mean[row]) < 1e-12 * sd < math.inf else parts.mean[row]
        figures = [number(stack._weights[row]), exact(parts.nominal[row]), near(mean, sd), number(sd, 3)]
        rows.append([parts.sheet.names[row], *figures, _percent(stack._shares[row])])
    if rest.size:
        rows.append([counted(len(rest), "other"), "", "", "", "", _percent(stack._shares[rest].sum())])
    return Grid(["part", "weight", "nominal", "mean", "sd", "share of the variance"], rows)


def _assemblies(stack: Stack) -> list[Grid]:
    found = sorted(stack._assembly_figures().items(), key=lambda entry: -entry[1]["share"])[:_MOST_ROWS]
    rows = [[name, number(own["weight"]), exact(own["nominal"]), _percent(own["share"])] for name, own in found]
    header = ["sub-assembly", "weight", "nominal", "share of the variance"]
    return [Grid(header, rows, note=_ASSEMBLIES)] if rows and 0 < stack.sd < np.inf else []


# MERGED The result of a tolerance stack: its law, and what an engineer asks of it.

Limits = tuple[float | None, float | None]


def checked_limits(low: object, high: object) -> Limits:
    """The limits of a specification, either of which may be absent."""
    start = None if low is None or low == -math.inf else finite("low", low)
    end = None if high is None or high == math.inf else finite("high", high)
    if start is not None and end is not None and start > end:
        raise InputError(f"low must be below high, got low={exact(start)} and high={exact(end)}.")
    return start, end


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Stack(Result):
    """The characteristic called `name`, as a weighted sum of independent parts. `law` is its exact law.

    `worst_case` adds up the parts' tolerances, and `rss` their squares; both are intervals. `limits` are those of the
    specification, if it was given.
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
    _parts: Parts
    _tree: Tree
    _root: int
    _weights: Array

    @classmethod
    def of(cls, parts: Parts, tree: Tree, root: int = TOP, *, nominal: float | None = None, **fields: Any) -> Self:
        """The stack of what `root` holds. If it is given a `nominal` value, it adds the parts' deviations to that."""
        weights, notes = tree.weights(root), list(fields.pop("warnings", ()))
        terms = weights * parts.nominal
        total = math.fsum(exact_sum(terms))
        constant, nominal = (0.0, total) if nominal is None else (nominal - total, nominal)
        with computing(shown(fields["name"])):
            recipe = functools.partial(parts.recipe, weights, constant)
            law = LinearCombination(parts.terms(weights, constant), f"the stack {shown(fields['name'])}", recipe)
            used = np.flatnonzero(weights * parts.is_part)
            weight, low, high = weights[used], parts.low[used], parts.high[used]
            centre, halves = constant + float(weight @ (low + high)) / 2, np.abs(weight) * (high - low) / 2
            worst, rss = float(halves.sum()), math.sqrt(halves @ halves)
            mean, sd = constant + float(weight @ parts.mean[used]), math.sqrt(weight**2 @ parts.variance[used])
        rounding = 2 * EPS * float(np.abs(terms).sum())
        centre = centre if math.isfinite(worst) else nominal
        stack = cls(
            law=law,
            nominal=0.0 if abs(nominal) <= rounding else nominal,
            mean=0.0 if abs(mean) < 1e-14 * sd < math.inf else mean,
            sd=sd,
            worst_case=(centre - worst, centre + worst),
            rss=(centre - rss, centre + rss),
            _parts=parts,
            _tree=tree,
            _root=root,
            _weights=weights,
            **fields,
        )
        has_limits = stack.limits != (None, None)
        notes += [*law.warnings, *stack._doubts(stack.limits)] if has_limits else law.known_warnings
        object.__setattr__(stack, "warnings", tuple(notes))
        return stack

    @functools.cached_property
    def _shares(self) -> Array:
        with np.errstate(all="ignore"):
            variances = np.where(self._weights != 0, self._weights**2 * self._parts.variance, 0.0)
            # Beside a part without a variance, the others have no share.
            variances = variances if math.isfinite(self.sd) else 1.0 * ~np.isfinite(variances)
            return np.asarray(variances / (variances.sum() or 1))

    @functools.cached_property
    def _ranked(self) -> Indices:
        """The rows of the parts that this stack holds, by falling share of the variance."""
        rows = np.flatnonzero(self._parts.is_part & self._tree.inside(self._root))
        return rows[np.argsort(-self._shares[rows], kind="stable")]

    @functools.cached_property
    def contributions(self) -> dict[str, float]:
        """Each part's share of the variance, the largest first."""
        return self._by_name(self._shares)

    @functools.cached_property
    def weights(self) -> dict[str, float]:
        """Each part's coefficient, through all the sub-assemblies that hold it."""
        return self._by_name(self._weights)

    def _by_name(self, figures: Array, most: int | None = None) -> dict[str, float]:
        rows = self._ranked[:most].tolist()
        return dict(zip(map(self._parts.sheet.names.__getitem__, rows), figures[rows].tolist(), strict=True))

    @property
    def subassemblies(self) -> Mapping[str, Stack]:
        """Each sub-assembly as a stack of its own, before its weight in its parent. It is computed when asked for."""
        return _Subassemblies(self, self._assemblies)

    @functools.cached_property
    def _assemblies(self) -> dict[str, int]:
        is_held = self._tree.inside(self._root)
        return {name: row for name, row in self._tree.assemblies.items() if is_held[row]}

    def _assembly_figures(self) -> dict[str, dict[str, float]]:
        with np.errstate(all="ignore"):
            covariances = self._tree.totals(self._weights * self._parts.variance)[:-1]
            shares, nominals = (
                self._weights * covariances / np.float64(self.sd) ** 2,
                self._tree.totals(self._parts.nominal),
            )
        return {
            name: {"weight": self._weights[row], "nominal": nominals[row], "share": shares[row]}
            for name, row in self._assemblies.items()
            if name != self.name
        }

    def interval(self, q: ArrayLike) -> tuple[Any, Any]:
        """The interval that leaves out a share `q` of the assemblies, half on each side."""
        shares = real_array("q", q)
        if not ((shares >= 0) & (shares <= 1)).all():
            raise InputError(f"q is the share of assemblies that is left out, from 0 to 1; got {shown(q)}.")
        for message in self._beyond_data(float(shares.min(initial=1))):
            warn(message)
        return self.law.ppf(shares / 2), self.law.isf(shares / 2)

    def dispersion(self, q: ArrayLike) -> Any:
        """δ(q), the width of `interval(q)` over the size of the nominal value."""
        low, high = self.interval(q)
        if self.nominal == 0:
            raise InputError(
                f"the nominal value of {shown(self.name)} is 0, so a dispersion relative to it has no meaning. "
                "interval(q) gives the two quantiles themselves."
            )
        return np.maximum(high - low, 0) / abs(self.nominal)

    def reject_rate(self, low: float | None = None, high: float | None = None) -> float:
        """The share of assemblies below `low` or above `high`; by default, outside the stack's own `limits`."""
        limits = self.limits if low is None and high is None else checked_limits(low, high)
        if low is None and high is None and limits == (None, None):
            raise InputError("a reject rate needs low=, high= or both.")
        for message in self._doubts(limits):
            warn(message)
        return self._rejected(limits, self.law)

    def _rejected(self, limits: Limits, law: Law | None = None) -> float:
        (low, high), law = limits, law or self.law.quietly
        below = 0.0 if low is None else max(float(law.cdf(low) - law.pmf(low)), 0.0)
        return min(below + (0.0 if high is None else float(law.sf(high))), 1.0)

    def _doubts(self, limits: Limits) -> list[str]:
        """What makes the reject rate for these limits less sure than the law is."""
        return self._beyond_data(self._rejected(limits)) if self._rarest_seen else []

    @functools.cached_property
    def _rarest_seen(self) -> float:
        """One over the number of measurements that the variance rests on, in effect; 0 if they matter little."""
        shares, counts = self._shares[list(self._parts.measured)], np.array(list(self._parts.measured.values()))
        return float((shares**2 / counts).sum()) if shares.sum() >= LEADING_SHARE else 0.0

    def _beyond_data(self, rate: float) -> list[str]:
        if rate >= self._rarest_seen:
            return []
        rows = sorted(self._parts.measured, key=lambda row: -self._shares[row])
        return [
            f"{100 * self._shares[rows].sum():.0f} % of the variance is that of measured parts, "
            f"{shown(self._parts.sheet.names[rows[0]])} first, and their measurements cannot show a tail rarer than "
            f"about {self._rarest_seen:.0e}. Beyond that, the tail is an extrapolation: give them the laws that "
            "their processes warrant, if those are known."
        ]

    def answer(self) -> str:
        return answer(self)

    def tables(self) -> list[Grid]:
        return tables(self)

    def to_dict(self) -> dict[str, Any]:
        law = self.law.quietly
        intervals = {f"{q:g}": (law.ppf(q / 2), law.isf(q / 2)) for q in LEVELS}
        added = {
            "law": law.describe(),
            "reject_rate": None if self.limits == (None, None) else self._rejected(self.limits),
            "intervals": intervals,
            "dispersion": {q: (high - low) / (abs(self.nominal) or math.nan) for q, (low, high) in intervals.items()},
            "subassemblies": self._assembly_figures(),
        }
        by_part = {"contributions": dict(self.contributions), "weights": dict(self.weights)}
        return super().to_dict() | dict(json_ready(added)) | by_part

    def plot(self, ax: Axes | None = None, *, view: str = "density") -> Axes:
        """Draw the "density", the "tails" on a logarithmic scale, the "dispersion" δ(q), or the "contributions"."""
        one_of("view", view, ("density", "tails", "dispersion", "contributions"))
        if view == "dispersion":
            self.dispersion(0.5)
        ax = plotting.axes(ax)
        getattr(plots, view)(ax, self)
        return ax

    def views(self) -> list[dict[str, Any]]:
        views = ["density", "tails", *["dispersion"] * bool(self.nominal), "contributions"] if self.sd else ["density"]
        return [{"view": view} for view in views]


class _UnknownSubassembly(InputError, KeyError):
    """Bad input, and also what a mapping raises."""

    __str__ = InputError.__str__


class _Subassemblies(Mapping[str, Stack]):
    def __init__(self, stack: Stack, rows: dict[str, int]) -> None:
        self._stack, self._rows = stack, rows

    def __getitem__(self, name: str) -> Stack:
        if name not in self._rows:
            raise _UnknownSubassembly(f"unknown sub-assembly {shown(name)}. {suggestion(name, self._rows)}")
        parts, tree, unit = self._stack._parts, self._stack._tree, self._stack.unit
        return Stack.of(parts, tree, self._rows[name], name=name, unit=unit, limits=(None, None)).announced()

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
    """The exact law of a weighted sum of independent dimensions, from a file, a data frame or a dict of columns.

    A row has a `name`, a `law` with its keywords, and a `nominal` value; `tolerance` stands for nominal ± t. `weight`
    is 1 by default, and `parent` names the sub-assembly, a row without a law, that the row belongs to. The law is that
    of the dimension itself. A name that comes twice is one variable. A part may have `measurements` instead of a law,
    in a column of that name, or here as a dict or a file by name. `low` and `high` are the limits of the specification.
    The last four options are those of `read_runs`.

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
    if not (is_path(table) or is_path(measurements)) and (stray := [key for key in reading if reading[key]]):
        raise InputError(f"{listed(stray)} is for a file, and this table is not one.")
    rows = read_sheet(table, reading)
    if measurements is not None:
        add_measurements(rows, measurements, decimal, encoding)
    if unit and rows.unit not in ("", unit):
        rows.notes.append(f"the table is in {rows.unit}, and nothing is converted: unit={shown(unit)} is a label.")
    source = as_path(table).name if is_path(table) else ""
    with concerning(source) if source else nullcontext():
        parts, tree = assembled(rows)
    notes = [
        f"{source}: {note}" if source else note
        for note in (*rows.notes, *tree.notes, *_strays(parts), *_unused(rows, parts, tree))
    ]
    at_top = np.flatnonzero(tree.parent == TOP)
    is_named = len(at_top) == 1 and not parts.is_part[at_top[0]] and tree.weight[at_top[0]] == 1
    own_name = rows.names[at_top[0]] if is_named else "Y"
    return Stack.of(
        parts, tree, name=given_name or own_name, unit=unit or rows.unit, limits=limits, warnings=notes
    ).announced()


def assembled(sheet: Sheet) -> tuple[Parts, Tree]:
    """The parts of a table, and how they are put together."""
    first, (laws, codes) = first_rows(sheet.names), law_rows(sheet)
    with computing("the stack"):
        parts = Parts(sheet, laws, codes, first)
    tree = Tree(sheet, first, codes == 0)
    if parts.measured:
        variances = tree.weights() ** 2 * parts.variance
        if leading := [row for row in parts.measured if variances[row] >= LEADING_SHARE * variances.sum() > 0]:
            with computing("the stack"):
                parts = Parts(sheet, laws, codes, first, leading)
    return parts, tree


def _strays(parts: Parts) -> list[str]:
    others = f", and so do {len(parts.strays) - 1:,} more rows" if len(parts.strays) > 1 else ""
    return [parts.stray_note(row, parts.sheet.label(row), others) for row in parts.strays[:1].tolist()]


def _unused(sheet: Sheet, parts: Parts, tree: Tree) -> list[str]:
    """A sub-assembly is no more than its parts. A nominal value on its row is a check; 0 is taken for a blank."""
    if not tree.assemblies:
        return []
    rows, notes = np.array(list(tree.assemblies.values())), []
    stated = np.nan_to_num(sheet.column("nominal")[rows])
    if stated.any():
        found, sizes = tree.totals(parts.nominal)[rows], np.abs(parts.nominal).max()
        for at in np.flatnonzero((stated != 0) & (np.abs(stated - found) > 1e-9 * (sizes + np.abs(found))))[:1]:
            notes.append(
                f"{sheet.label(rows[at])} has a nominal value of {exact(stated[at])}, but its parts add up to "
                f"{exact(found[at])}, which is what counts. Check their weights, or add the offset as a 'constant'."
            )
    for row in rows[np.nan_to_num(sheet.column("tolerance")[rows]) != 0][:1]:
        notes.append(
            f"{sheet.label(row)} is a sub-assembly, so its tolerance is not used. Its own scatter needs a row below it."
        )
    return notes
