"""Laws that are known only imprecisely: a family with some parameters in ranges, or a bare interval."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import openturns as ot
from scipy import special

from otuq._base import plotting
from otuq._base.errors import InputError, concerning
from otuq._base.formatting import exact
from otuq._base.validation import Array
from otuq.inputs.conversion import as_law
from otuq.inputs.distribution import Law
from otuq.inputs.quantile_table import TabulatedLaw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

USE_A_RANGE = "Use probability_range() or quantile_range(), or state one law."
# The normal scores at which the envelope is tabulated. At 12 the tail is 2e-33.
_SCORES = np.linspace(-12, 12, 481)
_WIDE_RATIO = 100  # of the ends of a range: a choice


def spans_decades(low: float, high: float) -> bool:
    """Whether a range is searched on a logarithmic scale."""
    return 0 < _WIDE_RATIO * low <= high


class ImpreciseLaw(Law):
    """Any one of the laws that `construct` makes from `keywords`, with a value from each of the `ranges`.

    It has no density and no quantile, so whatever needs one refuses it.
    """

    def __init__(
        self, construct: Callable[..., Any], keywords: Mapping[str, Any], ranges: Mapping[str, tuple[float, float]]
    ) -> None:
        self._construct = construct
        self._keywords = dict(keywords)
        self.ranges = dict(ranges)
        # The valid parameters of every family form a convex set, so the corners check the whole box.
        corners = [dict(zip(ranges, ends, strict=True)) for ends in itertools.product(*ranges.values())]
        self._corners = []
        for values in corners:
            with concerning(f"with {', '.join(f'{key}={exact(value)}' for key, value in values.items())}"):
                self._corners.append(self.member(values))
        self.is_continuous, self.is_discrete = self._corners[0].is_continuous, self._corners[0].is_discrete

    def member(self, values: Mapping[str, float]) -> Law:
        """The law that has these values in place of the ranges."""
        return as_law(self._construct(**self._keywords | dict(values)))

    def envelope(self) -> Law:
        """One law that spans them all, with the lower tail of the lowest and the upper tail of the highest."""
        if self.is_discrete:
            return as_law(ot.Mixture([law.ot for law in self._corners]))
        lowest, highest = self._outer_quantiles(_SCORES)
        return TabulatedLaw(_SCORES, lowest + (highest - lowest) * special.ndtr(_SCORES), self.support(), "envelope")

    def _outer_quantiles(self, scores: Array) -> tuple[Array, Array]:
        quantiles = np.array([law.from_normal(scores) for law in self._corners])
        return quantiles.min(axis=0), quantiles.max(axis=0)

    def support(self) -> tuple[float, float]:
        lows, highs = zip(*(law.support() for law in self._corners), strict=True)
        return min(lows), max(highs)

    def describe(self) -> str:
        texts = {key: exact(value) if isinstance(value, float) else value for key, value in self._keywords.items()}
        texts |= {key: f"({exact(low)}, {exact(high)})" for key, (low, high) in self.ranges.items()}
        return f"{self._construct.__name__}({', '.join(f'{key}={text}' for key, text in texts.items())})"

    def moment_ranges(self) -> list[tuple[float, float]]:
        """The range of the mean and that of the standard deviation, over the corners."""
        moments = np.array([[law.mean(), law.std()] for law in self._corners])
        return [(float(each.min()), float(each.max())) for each in moments.T]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the p-box: the band that holds the CDFs."""
        ax = plotting.axes(ax)
        scores = np.linspace(-3, 3, 200)
        ax.fill_betweenx(
            special.ndtr(scores), *self._outer_quantiles(scores), facecolor=(plotting.BLUE, 0.15), ec=plotting.BLUE
        )
        ax.set(xlabel="value", ylabel="bounds on the CDF", ylim=(0, 1))
        return ax

    def _refuse(self, x: object = None) -> NoReturn:
        raise InputError(f"an imprecise law has no one density or quantile. {USE_A_RANGE}")

    _density = _cdf = _sf = _ppf = _isf = _refuse  # type: ignore[assignment]

    @property
    def ot(self) -> NoReturn:
        """OpenTURNS has no such law."""
        self._refuse()


class IntervalInput(ImpreciseLaw):
    """A quantity of which only the range is known. Its members are constants.

    A probability is linear in an input's law, so no law on the range gives a more extreme one than these.
    """

    def __init__(self, low: float, high: float) -> None:
        super().__init__(_constant, {}, {"value": (low, high)})
        self.is_continuous, self.is_discrete = True, False

    def envelope(self) -> Law:
        low, high = self.support()
        return as_law(
            ot.LogUniform(math.log(low), math.log(high)) if spans_decades(low, high) else ot.Uniform(low, high)
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the range as a bar."""
        ax = plotting.axes(ax)
        ax.plot(self.support(), [0.5, 0.5], "|-", color=plotting.BLUE, markersize=14, linewidth=2, markeredgewidth=2)
        ax.set(xlabel="value", yticks=[], ylim=(0, 1))
        ax.margins(x=0.15)
        return ax

    def describe(self) -> str:
        low, high = self.support()
        return f"interval(low={exact(low)}, high={exact(high)})"

    def moment_ranges(self) -> list[tuple[float, float]]:
        low, high = self.support()
        return [(low, high), (0.0, (high - low) / 2)]


def _constant(value: float) -> float:
    return value
