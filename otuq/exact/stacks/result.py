"""The result of a tolerance stack: its law, and what an engineer asks of it."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from otuq.core import plotting
from otuq.core.checks import Array, Indices, finite, listed, one_of, real_array, shown, suggestion
from otuq.core.distributions.law import Law
from otuq.core.errors import InputError, warn
from otuq.core.formatting import Grid, exact
from otuq.core.result import Result, json_ready
from otuq.exact.law import computing
from otuq.exact.numerics.density import EPS
from otuq.exact.solver import exact_sum
from otuq.exact.stacks import grids, plots
from otuq.exact.stacks.measured import LEADING_SHARE
from otuq.exact.stacks.parts import Parts
from otuq.exact.stacks.tree import TOP, Tree
from otuq.exact.sums import LinearCombination

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
        return grids.answer(self)

    def tables(self) -> list[Grid]:
        return grids.tables(self)

    def to_dict(self) -> dict[str, Any]:
        law = self.law.quietly
        intervals = {f"{q:g}": (law.ppf(q / 2), law.isf(q / 2)) for q in grids.LEVELS}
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
