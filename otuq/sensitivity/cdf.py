"""`cdf_sensitivity`: how far knowing an input moves the law of the output, from any table of runs.

Native, because OpenTURNS has neither distance.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from otuq._base import plotting
from otuq._base.errors import InputError
from otuq._base.formatting import percent
from otuq._base.progress import progress_bar
from otuq._base.seeds import Seed, Stream, generator, resolve_seed
from otuq._base.validation import Array, Indices, flag, fraction, one_of, whole
from otuq.runs.outputs import OutputChoice, constant_output_warnings, varies
from otuq.runs.runs import Runs, require_runs
from otuq.sensitivity.by_input import LARGEST_NAMED, ByInput, in_a_sentence, packed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These constants are choices, not tuned.
FEWEST_RUNS = 20
# By default there are √n / 2 slices, within the next two limits. The lower one gives way if a slice would have fewer
# than `_DEFAULT_SLICE_RUNS` runs.
_MOST_DEFAULT_SLICES = 50
_FEWEST_DEFAULT_SLICES = 10
_DEFAULT_SLICE_RUNS = 8
# The limits on a user's slices.
_MOST_SLICES = 1000
_FEWEST_SLICE_RUNS = 5
# The output's CDF is read at this many quantiles.
_OUTPUT_CLASSES = 200
# There are enough dummy inputs for this many to lie above the noise level, within the next two limits.
_DUMMIES_IN_THE_TAIL = 10
_FEWEST_DUMMIES = 100
_MOST_DUMMIES = 2000
# Added to a noise level, so that rounding does not lift an equal distance above it.
_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CdfSensitivity(ByInput):
    """Distances between the output's law and its law given each input, which lie in [0, 1] and are dicts by input.

    Attributes
    ----------
    ks, cvm
        The mean of Kolmogorov's distance, and the Cramér-von Mises index.
    ks_noise, cvm_noise
        The levels that a dummy input, without any effect, stays under.
    slices
        How many slices each input was cut into.
    confidence
        The probability that a dummy input stays under those levels.
    """

    title = "Influence on the law of the output"
    measures: ClassVar[Mapping[str, str]] = {"cvm": "Cramér-von Mises", "ks": "Kolmogorov"}
    glossary = (
        "Both say how far knowing the input moves the law of the output, by any kind of effect. A value under the "
        "noise level is one that an input without effect could reach by chance."
    )

    ks: dict[str, Any]
    cvm: dict[str, Any]
    ks_noise: dict[str, Any]
    cvm_noise: dict[str, Any]
    slices: dict[str, int]
    confidence: float

    def _sentence(self, column: int, subject: str) -> str:
        ranked = self._ranking(column)
        noise = self._at(self.cvm_noise, column)
        largest = [f"{name} ({value:.2f})" for name, value in ranked.items() if value > noise[name]]
        if not largest:
            return f"No input moves the law of {subject} more than a dummy input might."
        text = f"The inputs that most move the law of {subject} are: {', '.join(largest[:LARGEST_NAMED])}."
        if within_noise := [name for name, value in ranked.items() if not value > noise[name]]:
            text += f" Within the noise of a dummy input: {in_a_sentence(within_noise)}."
        return text

    def _caption(self, column: int) -> str:
        return f"; the noise is what a dummy input stays under, {percent(self.confidence)} of the time"

    def _more_columns(self, column: int) -> dict[str, dict[str, str]]:
        return {f"noise, {title}": self._cells(f"{field}_noise", column) for field, title in self.measures.items()}

    def plot(self, ax: Axes | None = None, *, output: str | None = None, measure: str = "cvm") -> Axes:
        """Draw one distance with its noise level; for a series, over time.

        Parameters
        ----------
        ax, output
            The axes, by default those of a new figure; and the output to draw, by default the first.
        measure
            "cvm" or "ks".
        """
        ax = self._draw(ax, output, {measure: self.measures[one_of("measure", measure, self.measures)]})
        outputs = self._studied.outputs
        member = outputs.shown_one(output)
        levels = [outputs.unpack(level) for level in getattr(self, f"{measure}_noise").values()]
        noise = member.take(np.max(levels, axis=0))
        style: dict[str, Any] = {"color": "black", "linestyle": ":", "label": "dummy input"}
        if member.times is not None:
            ax.plot(member.times, noise, **style)
        elif not math.isnan(noise):
            ax.axvline(noise, **style)
        plotting.legend(ax)
        return ax


def cdf_sensitivity(
    runs: Runs,
    *,
    slices: int | None = None,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> CdfSensitivity:
    """Rank the inputs by how far each moves the law of the output, with no further run and no need of their laws.

    The runs are cut into slices of equal size along each input, and the output's CDF in each is compared with the
    whole. It sees effects that are not monotone, and those on the spread alone.

    Parameters
    ----------
    runs
        Finished runs. Only those that are a sample of the laws are used.
    slices
        The number of slices; by default, about √n / 2.
    confidence
        The probability that an input without effect stays under the noise level.
    output
        One output or a list of them; by default, all.
    seed
        The seed of the dummy inputs.
    progress
        Whether a long call shows a progress bar.

    Returns
    -------
    CdfSensitivity
        The two distances of each input, and their noise levels.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs(dict.fromkeys("ab", uq.laws.uniform(low=-1, high=1)))
    >>> result = uq.cdf_sensitivity(uq.simulate("a^2", inputs, n=4096, design="sobol", seed=1), seed=1)
    >>> round(result.cvm["a"], 1), result.cvm["b"] < result.cvm_noise["b"]
    (0.9, True)
    """
    slices = None if slices is None else whole("slices", slices, least=2)
    confidence = fraction("confidence", confidence)
    seed = resolve_seed(seed)
    progress = flag("progress", progress)
    dummies = max(round(_DUMMIES_IN_THE_TAIL / (1 - confidence)), _FEWEST_DUMMIES)
    if dummies > _MOST_DUMMIES:
        highest = 1 - _DUMMIES_IN_THE_TAIL / _MOST_DUMMIES
        raise InputError(f"confidence must be at most {highest:g} here, got {confidence:g}.")
    every = require_runs(runs, output).sample("the comparison of laws")
    runs = every.select(output)
    x, y, notes = runs.finished(FEWEST_RUNS, "the comparison of laws")
    count = _slice_count(slices, len(y))
    sliced = {
        name: _classes(column, count) for name, column in zip(runs.input_names, x.T, strict=True) if np.ptp(column)
    }
    if not sliced:
        raise InputError("no input varies in these runs, so there is nothing to rank.")

    @functools.cache
    def noise_levels(slice_sizes: tuple[int, ...], class_sizes: tuple[int, ...]) -> Array:
        """A dummy input gives a random contingency table with these margins. Most inputs and outputs share them."""
        from scipy.stats import random_table

        tables = random_table(slice_sizes, class_sizes, seed=generator(seed, Stream.DUMMY))
        distances = [_distances(tables.rvs()) for _ in range(dummies)]
        return np.asarray(np.quantile(distances, confidence, axis=0, method="higher") + _ROUNDING)

    is_varying = varies(y)
    distances, noise = np.full((2, 2, len(sliced), y.shape[1]), np.nan)
    with progress_bar(int(is_varying.sum()) * len(sliced), "input", progress) as bar:
        for column in np.flatnonzero(is_varying):
            output_classes = _classes(y[:, column], _OUTPUT_CLASSES)
            for row, input_classes in enumerate(sliced.values()):
                counts = _contingency_table(input_classes, output_classes)
                distances[:, row, column] = _distances(counts)
                noise[:, row, column] = noise_levels(tuple(np.sort(counts.sum(axis=1))), tuple(counts.sum(axis=0)))
                bar.update(1)
    result = CdfSensitivity(
        ks=packed(sliced, runs.outputs, distances[0]),
        cvm=packed(sliced, runs.outputs, distances[1]),
        ks_noise=packed(sliced, runs.outputs, noise[0]),
        cvm_noise=packed(sliced, runs.outputs, noise[1]),
        slices={name: int(classes.max()) + 1 for name, classes in sliced.items()},
        confidence=confidence,
        runs=runs,
        calls=runs.calls,
        warnings=(*notes, *constant_output_warnings(runs.outputs, is_varying, "no input moves its law")),
        seed=seed,
    )
    return result.keeping(every).announced()


def _slice_count(slices: int | None, n: int) -> int:
    if slices is None:
        fewest = min(n // _DEFAULT_SLICE_RUNS, _FEWEST_DEFAULT_SLICES)
        return min(max(round(math.sqrt(n) / 2), fewest), _MOST_DEFAULT_SLICES)
    most = min(n // _FEWEST_SLICE_RUNS, _MOST_SLICES)
    if slices > most:
        raise InputError(f"slices must be at most {most:,} for {n:,} runs, got {slices:,}.")
    return slices


def _classes(values: Array, most: int) -> Indices:
    """The class of each value, of at most `most` with about equal counts. Equal values stay together."""
    distinct, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) <= most:
        return inverse
    levels = (np.cumsum(counts) - counts / 2) / len(values)
    return np.unique((levels * most).astype(int), return_inverse=True)[1][inverse]


def _contingency_table(slices: Indices, classes: Indices) -> Indices:
    """The number of runs in each slice of the input and each class of the output."""
    rows, columns = slices.max() + 1, classes.max() + 1
    return np.bincount(slices * columns + classes, minlength=rows * columns).reshape(rows, columns)


def _distances(counts: Indices) -> tuple[float, float]:
    """Kolmogorov's distance and the Cramér-von Mises index of a contingency table."""
    sizes = counts.sum(axis=1)
    weights = sizes / sizes.sum()
    masses = counts.sum(axis=0) / sizes.sum()
    cdf = np.cumsum(masses)
    gaps = np.cumsum(counts, axis=1) / sizes[:, None] - cdf
    # With F the output's CDF and Fₛ that in a slice: E[max |Fₛ - F|], and ∫ E[(Fₛ - F)²] dF / ∫ F (1 - F) dF.
    return weights @ np.abs(gaps).max(axis=1), weights @ gaps**2 @ masses / (cdf * (1 - cdf) @ masses)
