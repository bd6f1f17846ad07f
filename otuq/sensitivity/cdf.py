"""`cdf_sensitivity`: how far knowing an input moves the law of the output, from any table of runs."""

from __future__ import annotations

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
from otuq.sensitivity.by_input import ByInput, in_a_sentence, packed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEWEST_RUNS = 20
_MOST_SLICES = 50
_SMALLEST_SLICE = 5
_STEPS = 200
_DUMMIES_IN_THE_TAIL = 10
_MOST_DUMMIES = 2000
_SHUFFLED_RUNS = 5000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CdfSensitivity(ByInput):
    """Distances between the output's law and its law given each input, which lie in [0, 1] and are dicts by input.

    `ks` is the mean of Kolmogorov's distance, and `cvm` the Cramér-von Mises index. A dummy input, without any effect,
    stays under `ks_noise` and `cvm_noise` with probability `confidence`. Values are shaped as in a `Summary`.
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
        ranked, noise = self._ranking(column), self._at("cvm_noise", column)
        leaders = [f"{name} ({value:.2f})" for name, value in ranked.items() if value > noise[name]]
        if not leaders:
            return f"No input moves the law of {subject} more than a dummy input might."
        idle = [name for name, value in ranked.items() if not value > noise[name]]
        text = f"The inputs that most move the law of {subject} are: {', '.join(leaders[:3])}."
        return text + f" Within the noise of a dummy input: {in_a_sentence(idle)}." * bool(idle)

    def _caption(self, column: int) -> str:
        return f"; the noise is what a dummy input stays under, {percent(self.confidence)} of the time"

    def _more_columns(self, column: int) -> dict[str, dict[str, str]]:
        return {f"noise, {title}": self._cells(f"{field}_noise", column) for field, title in self.measures.items()}

    def plot(self, ax: Axes | None = None, *, output: str | None = None, measure: str = "cvm") -> Axes:
        """Draw one `measure`, "cvm" or "ks", with the noise level; for a series, over time."""
        ax = self._draw(ax, output, [one_of("measure", measure, self.measures)], "")
        member, unpack = self._studied.outputs.shown_one(output), self._studied.outputs.unpack
        noise = member.take(np.max([unpack(value) for value in getattr(self, f"{measure}_noise").values()], axis=0))
        look: dict[str, Any] = {"color": "black", "linestyle": ":", "label": "dummy input"}
        if member.times is not None:
            ax.plot(member.times, noise, **look)
        elif not math.isnan(noise):
            ax.axvline(noise, **look)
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

    The runs are cut into `slices` of equal size along each input, by default about √n / 2, and the output's CDF in each
    is compared with the whole. It sees effects that are not monotone, and those on the spread alone. Only runs
    that are a sample of the laws are used.

    >>> import otuq as uq
    >>> inputs = uq.Inputs(dict.fromkeys("ab", uq.laws.uniform(low=-1, high=1)))
    >>> result = uq.cdf_sensitivity(uq.simulate("a^2", inputs, n=4096, design="sobol", seed=1), seed=1)
    >>> round(result.cvm["a"], 1), result.cvm["b"] < result.cvm_noise["b"]
    (0.9, True)
    """
    slices = None if slices is None else whole("slices", slices, least=2)
    confidence, seed, progress = fraction("confidence", confidence), resolve_seed(seed), flag("progress", progress)
    if (dummies := round(_DUMMIES_IN_THE_TAIL / (1 - confidence))) > _MOST_DUMMIES:
        raise InputError(
            f"confidence must be at most {1 - _DUMMIES_IN_THE_TAIL / _MOST_DUMMIES:g} here, got {confidence:g}."
        )
    every = require_runs(runs, output).sample("the comparison of laws")
    runs = every.select(output)
    x, y, notes = runs.finished(FEWEST_RUNS, "the comparison of laws")
    if slices is not None and slices > min(len(y) // _SMALLEST_SLICE, 20 * _MOST_SLICES):
        most = min(len(y) // _SMALLEST_SLICE, 20 * _MOST_SLICES)
        raise InputError(f"slices must be at most {most:,} for {len(y):,} runs, got {slices:,}.")
    slices = slices or min(max(round(math.sqrt(len(y)) / 2), min(len(y) // 8, 10)), _MOST_SLICES)
    cuts = {
        name: _classes(values, slices) for name, values in zip(runs.input_names, x.T, strict=True) if np.ptp(values)
    }
    if not cuts:
        raise InputError("no input varies in these runs, so there is nothing to rank.")
    moves, noise = varies(y), _Noise(max(dummies, 100), confidence, seed)
    found = np.full((4, len(cuts), y.shape[1]), np.nan)
    with progress_bar(int(moves.sum()) * len(cuts), "input", progress) as bar:
        for column in np.flatnonzero(moves):
            steps = _classes(y[:, column], _STEPS)
            for row, classes in enumerate(cuts.values()):
                counts = _crossed(classes, steps)
                found[:, row, column] = *_distances(counts), *noise.levels(counts)
                bar.update(1)
    fields: dict[str, Any] = {
        field: packed(cuts, runs.outputs, values)
        for field, values in zip(("ks", "cvm", "ks_noise", "cvm_noise"), found, strict=True)
    }
    return (
        CdfSensitivity(
            slices={name: int(classes.max()) + 1 for name, classes in cuts.items()},
            confidence=confidence,
            runs=runs,
            calls=runs.calls,
            warnings=(*notes, *constant_output_warnings(runs.outputs, moves, "no input moves its law")),
            seed=seed,
            **fields,
        )
        .keeping(every)
        .announced()
    )


def _classes(values: Array, most: int) -> Indices:
    """The class of each value, of at most `most` with about equal counts. Equal values stay together."""
    distinct, owners, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) <= most:
        return owners
    middles = (np.cumsum(counts) - counts / 2) / len(values)
    return np.unique((middles * most).astype(int), return_inverse=True)[1][owners]


def _crossed(slices: Indices, steps: Indices) -> Array:
    """The number of runs in each slice of the input and each step of the output."""
    shape = (slices.max() + 1, steps.max() + 1)
    return np.bincount(slices * shape[1] + steps, minlength=shape[0] * shape[1]).reshape(shape).astype(float)


def _distances(counts: Array) -> tuple[float, float]:
    sizes, masses = counts.sum(axis=1), counts.sum(axis=0) / counts.sum()
    whole_cdf, weights = np.cumsum(masses), sizes / sizes.sum()
    gaps = np.cumsum(counts, axis=1) / sizes[:, None] - whole_cdf
    return weights @ np.abs(gaps).max(axis=1), weights @ gaps**2 @ masses / (whole_cdf * (1 - whole_cdf) @ masses)


class _Noise:
    """The distances of inputs that are shuffled. They depend on a table's margins alone, which most tables share."""

    def __init__(self, dummies: int, confidence: float, seed: int) -> None:
        self._dummies, self._confidence, self._seed = dummies, confidence, seed
        self._known: dict[tuple[bytes, bytes], Array] = {}

    def levels(self, counts: Array) -> Array:
        sizes, masses = np.sort(counts.sum(axis=1)).astype(int), counts.sum(axis=0).astype(int)
        key = (sizes.tobytes(), masses.tobytes())
        if key not in self._known:
            source = generator(self._seed, Stream.DUMMY)
            found = [_distances(_shuffled(sizes, masses, source)) for _ in range(self._dummies)]
            self._known[key] = np.quantile(found, self._confidence, axis=0, method="higher") + 1e-12
        return self._known[key]


def _shuffled(sizes: Indices, masses: Indices, source: np.random.Generator) -> Array:
    """A random table with these margins. For many runs it is drawn a slice at a time, whatever their number."""
    if sizes.sum() <= _SHUFFLED_RUNS:
        slices, steps = (np.repeat(np.arange(len(margin)), margin) for margin in (sizes, masses))
        return _crossed(slices, source.permutation(steps))
    rows, left = [], masses.copy()
    for size in sizes:
        rows.append(source.multivariate_hypergeometric(left, size))
        left -= rows[-1]
    return np.array(rows, dtype=float)
