"""The result of a tolerance stack: its law, and what an engineer asks of it."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from otuq.core import plotting
from otuq.core.checks import Array, finite, one_of, real_array, shown
from otuq.core.errors import InputError, warn
from otuq.core.formatting import MISSING, Grid, counted, exact, moments_in_words, near, number
from otuq.core.outputs import with_unit
from otuq.core.result import Result, json_ready
from otuq.exact.law import computing
from otuq.exact.numerics.density import EPS, SMALLEST_TAIL
from otuq.exact.stacks import plots
from otuq.exact.stacks.parts import Parts
from otuq.exact.stacks.tree import TOP, Tree
from otuq.exact.sums import LinearCombination

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = (0.0027, 1e-6, 1e-9)
_MOST_ROWS = 8
# From this share of the variance on, the measured parts shape the tails.
_MEASURED_SHARE = 0.1
_INTERVALS = (
    "q is the share of assemblies outside the interval, half on each side, and δ its width over the nominal value. The "
    "last two rows add up the parts' tolerances, taken as ± 3 sd where a part has neither a tolerance nor limits."
)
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
    _weights: Array

    @classmethod
    def of(cls, parts: Parts, tree: Tree, root: int = TOP, *, nominal: float | None = None, **fields: Any) -> Self:
        """The stack of what `root` holds. If it is given a `nominal` value, it adds the parts' deviations to that."""
        weights, notes = tree.weights(root), list(fields.pop("warnings", ()))
        terms = weights * parts.nominal
        total = math.fsum(terms[terms != 0].tolist()) if len(terms) < 10_000 else float(terms.sum())
        constant = 0.0 if nominal is None else nominal - total
        if nominal is None:
            nominal = 0.0 if abs(total) <= 4 * EPS * np.abs(terms).sum() else total
        with computing(shown(fields["name"])):
            recipe = functools.partial(parts.recipe, weights, constant)
            law = LinearCombination(parts.terms(weights, constant), f"the stack {shown(fields['name'])}", recipe)
            used = np.flatnonzero(weights * parts.is_part)
            weight, low, high = weights[used], parts.low[used], parts.high[used]
            centre, halves = constant + float(weight @ (low + high)) / 2, np.abs(weight) * (high - low) / 2
            worst, rss = float(halves.sum()), math.sqrt(halves @ halves)
            mean, sd = constant + float(weight @ parts.mean[used]), math.sqrt(weight**2 @ parts.variance[used])
        if not math.isfinite(worst):
            centre, sd = nominal, math.inf
        stack = cls(
            law=law,
            nominal=nominal,
            mean=mean,
            sd=sd,
            worst_case=(centre - worst, centre + worst),
            rss=(centre - rss, centre + rss),
            _parts=parts,
            _tree=tree,
            _weights=weights,
            **fields,
        )
        has_limits = stack.limits != (None, None)
        notes += law.warnings if has_limits else law.known_warnings
        object.__setattr__(
            stack, "warnings", (*notes, *(stack._beyond_data(stack._rejected(*stack.limits)) if has_limits else ()))
        )
        return stack

    @functools.cached_property
    def _shares(self) -> Array:
        with np.errstate(all="ignore"):
            variances = np.where(self._weights != 0, self._weights**2 * self._parts.variance, 0.0)
            # Beside a part without a variance, the others have no share.
            variances = variances if math.isfinite(self.sd) else 1.0 * ~np.isfinite(variances)
            return np.asarray(variances / (variances.sum() or 1))

    def _ranked(self, most: int | None = None) -> list[int]:
        rows = np.flatnonzero(self._parts.is_part & ((self._weights != 0) | self._is_whole))
        return list(rows[np.argsort(-self._shares[rows], kind="stable")[:most]].tolist())

    @property
    def _is_whole(self) -> bool:
        return self.name not in self._tree.assemblies or self._weights[self._tree.assemblies[self.name]] != 0

    @functools.cached_property
    def contributions(self) -> dict[str, float]:
        """Each part's share of the variance, the largest first."""
        return self._by_name(self._shares)

    @functools.cached_property
    def weights(self) -> dict[str, float]:
        """Each part's coefficient, through all the sub-assemblies that hold it."""
        return self._by_name(self._weights)

    def _by_name(self, figures: Array, most: int | None = None) -> dict[str, float]:
        rows = self._ranked(most)
        return dict(zip(map(self._parts.sheet.names.__getitem__, rows), figures[rows].tolist(), strict=True))

    @property
    def subassemblies(self) -> Mapping[str, Stack]:
        """Each sub-assembly as a stack of its own, before its weight in its parent. It is computed when asked for."""
        return _Subassemblies(self)

    def interval(self, q: ArrayLike) -> tuple[Any, Any]:
        """The interval that leaves out a share `q` of the assemblies, half on each side."""
        shares = real_array("q", q)
        if not ((shares >= 0) & (shares <= 1)).all():
            raise InputError(f"q is the share of assemblies that is left out, from 0 to 1; got {shown(q)}.")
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
        rate = self._rejected(*limits, is_quiet=False)
        for message in self._beyond_data(rate):
            warn(message)
        return rate

    def _sides(self, low: float | None, high: float | None, is_quiet: bool = True) -> tuple[float, float]:
        law = self.law.quietly if is_quiet else self.law
        below = 0.0 if low is None else max(float(law.cdf(low) - law.pmf(low)), 0.0)
        return below, 0.0 if high is None else float(law.sf(high))

    def _rejected(self, low: float | None, high: float | None, is_quiet: bool = True) -> float:
        return min(sum(self._sides(low, high, is_quiet)), 1.0)

    def _beyond_data(self, rate: float) -> list[str]:
        measured = [
            row
            for row in self._parts.measured
            if self._shares[row] >= _MEASURED_SHARE and rate * self._parts.measured[row] < 1
        ]
        return [
            f"{shown(self._parts.sheet.names[row])} makes {100 * self._shares[row]:.0f} % of the variance, and its "
            f"{self._parts.measured[row]:,} measurements cannot show a tail as rare as this reject rate. Give it a law "
            "that its process warrants, and compare."
            for row in measured[:1]
        ]

    def answer(self) -> str:
        unit = f" {self.unit}" * bool(self.unit)
        count = counted(int(np.count_nonzero(self._weights[self._parts.is_part])), "part")
        nominal = min(exact(self.nominal), near(self.nominal, self.sd), key=len) if self.sd else exact(self.nominal)
        moments = moments_in_words(self.name, self.mean, self.sd, unit)
        text = f"From {count}, {moments}; its nominal value is {nominal}{unit}."
        if self.limits == (None, None):
            return text
        low, high = self.limits
        where = (
            f"above {exact(high or 0)}"
            if low is None
            else f"below {exact(low)}"
            if high is None
            else f"outside [{exact(low)}, {exact(high)}]"
        )
        return (
            f"{text} The reject rate, {where}{unit}, is {self._rate_in_words(self._rejected(low, high), self.limits)}."
        )

    def _rate_in_words(self, rate: float, limits: Limits) -> str:
        (low, high), (start, end) = limits, self.law.support()
        is_possible = (low is not None and low > start) or (high is not None and high < end)
        return f"below {SMALLEST_TAIL:g}" if rate < SMALLEST_TAIL and is_possible else number(rate, 3)

    def tables(self) -> list[Grid]:
        rates = [self._rates_table()] if self.limits != (None, None) else []
        return [*rates, self._intervals_table(), self._parts_table(), *self._assemblies_table()]

    def _in_unit(self, header: str) -> str:
        return with_unit(header, {header: self.unit} if self.unit else {})

    def _rates_table(self) -> Grid:
        rows = []
        for side, (limit, rate) in enumerate(zip(self.limits, self._sides(*self.limits), strict=True)):
            if limit is not None:
                own = self._rate_in_words(rate, (limit, None) if side == 0 else (None, limit))
                score = (limit - self.mean) / self.sd * (1 - 2 * side) if self.sd else math.nan
                rows.append([f"{('below', 'above')[side]} {exact(limit)}", own, number(float(special.ndtr(score)), 3)])
        return Grid([self._in_unit("rejected"), "rate", "if it were normal"], rows)

    def _intervals_table(self) -> Grid:
        law = self.law.quietly
        found = [(f"exact, q = {q:g}", (float(law.ppf(q / 2)), float(law.isf(q / 2))), number(q, 2)) for q in _LEVELS]
        for label, ends in (("root sum square", self.rss), ("worst case", self.worst_case)):
            # The sum of the limits and the limit of the sum differ by rounding.
            slack = 1e-9 * (ends[1] - ends[0])
            limits = (ends[0] - slack, ends[1] + slack)
            found.append(
                (label, ends, self._rate_in_words(self._rejected(*limits), limits) if math.isfinite(slack) else MISSING)
            )
        rows = [
            [
                label,
                f"[{near(ends[0], self.sd)}, {near(ends[1], self.sd)}]",
                outside,
                number((ends[1] - ends[0]) / abs(self.nominal), 3) if self.nominal else MISSING,
            ]
            for label, ends, outside in found
        ]
        return Grid(["", self._in_unit("interval"), "share outside", "δ"], rows, note=_INTERVALS)

    def _parts_table(self) -> Grid:
        parts, rows = self._parts, []
        for row in self._ranked(_MOST_ROWS):
            sd = math.sqrt(parts.variance[row])
            figures = [number(self._weights[row]), exact(parts.nominal[row]), near(parts.mean[row], sd), number(sd, 3)]
            rows.append([parts.sheet.names[row], *figures, _percent(self._shares[row])])
        if (rest := len(self._ranked()) - len(rows)) > 0:
            rows.append(
                [counted(rest, "other"), "", "", "", "", _percent(1 - self._shares[self._ranked(_MOST_ROWS)].sum())]
            )
        return Grid(["part", "weight", "nominal", "mean", "sd", "share of the variance"], rows)

    def _assemblies_table(self) -> list[Grid]:
        tree, parts = self._tree, self._parts
        inside = np.array(
            [row for name, row in tree.assemblies.items() if self._weights[row] and name != self.name], np.intp
        )
        if not inside.size or not 0 < self.sd < math.inf:
            return []
        shares = (self._weights * tree.totals(self._weights * parts.variance)[:-1])[inside] / self.sd**2
        nominals, order = tree.totals(parts.nominal), np.argsort(-shares, kind="stable")[:_MOST_ROWS]
        rows = [
            [parts.sheet.names[row], number(self._weights[row]), exact(nominals[row]), _percent(share)]
            for row, share in zip(inside[order], shares[order], strict=True)
        ]
        note = "A sub-assembly's share is its covariance with the whole, and includes those inside it."
        return [Grid(["sub-assembly", "weight", "nominal", "share of the variance"], rows, note=note)]

    def to_dict(self) -> dict[str, Any]:
        law, has_limits = self.law.quietly, self.limits != (None, None)
        intervals = {f"{q:g}": (law.ppf(q / 2), law.isf(q / 2)) for q in _LEVELS}
        added = {
            "law": self.law.describe(),
            "reject_rate": self._rejected(*self.limits) if has_limits else None,
            "intervals": intervals,
            "dispersion": {
                q: (high - low) / abs(self.nominal) if self.nominal else None for q, (low, high) in intervals.items()
            },
        }
        return super().to_dict() | dict(json_ready(added)) | {"contributions": dict(self.contributions)}

    def plot(self, ax: Axes | None = None, *, view: str = "density") -> Axes:
        """Draw the "density", the "tails" on a logarithmic scale, the "dispersion" δ(q), or the "contributions"."""
        one_of("view", view, ("density", "tails", "dispersion", "contributions"))
        if view == "dispersion":
            self.dispersion(0.5)
        ax = plotting.axes(ax)
        if view == "contributions":
            plotting.ranked_bars(
                ax, {"": self._by_name(self._shares, 12)}, plotting.literal(f"share of the variance of {self.name}")
            )
            ax.set_ylabel(f"first 12 of {count:,} parts" if (count := len(self._ranked())) > 12 else "")
        else:
            getattr(plots, view)(ax, self)
        return ax

    def views(self) -> list[dict[str, Any]]:
        views = ["density", "tails", *["dispersion"] * bool(self.nominal), "contributions"] if self.sd else ["density"]
        return [{"view": view} for view in views]


def _percent(share: float) -> str:
    return f"{100 * share:z.1f} %"


class _Subassemblies(Mapping[str, Stack]):
    def __init__(self, stack: Stack) -> None:
        self._stack = stack

    def __getitem__(self, name: str) -> Stack:
        stack = self._stack
        row = stack._tree.assemblies[one_of("sub-assembly", name, stack._tree.assemblies)]
        return Stack.of(stack._parts, stack._tree, row, name=name, unit=stack.unit, limits=(None, None)).announced()

    def __contains__(self, name: object) -> bool:
        return name in self._stack._tree.assemblies

    def __iter__(self) -> Iterator[str]:
        return iter(self._stack._tree.assemblies)

    def __len__(self) -> int:
        return len(self._stack._tree.assemblies)

    def __repr__(self) -> str:
        return f"sub-assemblies {shown(list(self))}"
