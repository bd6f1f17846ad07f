"""`sobol`: Sobol indices by sampling, with OpenTURNS' estimators on a scrambled Sobol design.

The intervals are native, since OpenTURNS' assume independent draws and would hide what the design gains. So is the
second order: OpenTURNS subtracts two first-order estimates from a third, and finds noise where nothing acts.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.limits import check_size
from otuq._base.openturns_bridge import as_sample, quiet_log
from otuq._base.seeds import Seed
from otuq._base.validation import Array, Indices, flag, fraction, whole
from otuq.inputs.inputs import Inputs
from otuq.models.model import ModelLike, seed_for
from otuq.runs.outputs import OutputChoice, standardised
from otuq.sensitivity.by_input import noise_sentence
from otuq.sensitivity.experiments import (
    FEWEST_ROWS,
    Experiment,
    carrying_points,
    few_carry,
    impossible_shares,
    missed_values,
    ratio_half_widths,
    run_experiment,
    share_intervals,
    sobol_levels,
)
from otuq.sensitivity.noise import NoiseEstimate
from otuq.sensitivity.sobol_indices import SobolIndices, factors_of, index_fields

_ROUGH = 0.2


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SampledIndices(SobolIndices):
    """Estimates, which chance may put a little outside [0, 1]. The intervals stay inside.

    `noise` is the share of the variance of the runs that is noise, which `variance` and the indices leave out.
    """

    noise: Any
    # The run of each base point in A, in B, and in A with each factor from B.
    _owners: Indices

    def _sentence(self, column: int, subject: str) -> str:
        return super()._sentence(column, subject) + noise_sentence(
            float(self._studied.outputs.unpack(self.noise)[column])
        )

    @property
    def ot(self) -> Any:
        """OpenTURNS' estimator on these runs, for the columns of the outputs that vary, each scaled to variance 1."""
        blocks = standardised(self._studied.y_table[self._owners.ravel()])[0].reshape(*self._owners.shape, -1)
        blocks -= blocks[:2].mean(axis=(0, 1))
        return _estimator(ot.MauntzKucherenkoSensitivityAlgorithm, blocks[:, :, blocks[0].var(axis=0) > 0])


def sobol(
    model: ModelLike,
    inputs: Inputs,
    *,
    n: int = 1024,
    second_order: bool = False,
    groups: Mapping[str, Sequence[str]] | None = None,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> SampledIndices:
    """The share of the output's variance that each input explains, alone and with its interactions.

    It assumes nothing of the model; on a smooth one, `chaos` does better with far fewer runs. A few points are run
    twice to look for noise. If there is any, more are, and the indices are those of the output's mean over the noise.

    Parameters
    ----------
    model
        Any model. When it is a chaos or a kriging, the intervals include its error.
    inputs
        Independent inputs, unless one group holds all those that depend on each other.
    n
        The number of base points, best a power of two. It takes n (d + 2) runs, and up to 8 repeats unless the model
        is a formula, a fit or `deterministic`. Noise takes up to n more.
    second_order
        Also give the interaction of each pair, at n (2d + 2) runs.
    groups
        Lists of inputs by name, each of which counts as one input.
    confidence
        The level of the intervals.
    output
        One output or a list of them; by default, all.
    seed
        Repeats the call.
    progress
        Show a progress bar for long work.

    Returns
    -------
    SampledIndices
        `first`, `total` and `second` with their intervals, and the share of the `noise`.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=0.3), "S": uq.laws.normal(mean=2, sd=0.4)})
    >>> result = uq.sobol("R - S", inputs, n=4096, seed=1)
    >>> result.calls, round(result.first["R"], 2), round(result.total["S"], 2)
    (16384, 0.36, 0.64)
    """
    n, confidence, seed = whole("n", n, least=FEWEST_ROWS), fraction("confidence", confidence), seed_for(model, seed)
    factors = factors_of(inputs, groups)
    names, count = list(factors), len(factors)
    sides = 1 + flag("second_order", second_order)
    check_size(n * (2 + sides * count), len(inputs.names) + 1)
    design = _design(inputs, list(factors.values()), n, sides, seed)
    contrasts = np.array([[0] * count, range(2, 2 + count)])[:, :, None]
    experiment = run_experiment(model, inputs, design, output, seed, progress, contrasts=contrasts)
    notes = experiment.require_whole_rows()
    pairs = list(itertools.combinations(range(count), 2)) * (sides - 1)
    measure = functools.partial(_indices, count=count, pairs=pairs, confidence=confidence)
    values, half_widths, ends, carrying, scale, sd, of_the_noise = experiment.by_columns(measure)
    noise = NoiseEstimate(*of_the_noise)
    notes += noise.warnings(experiment.runs)
    notes += missed_values(design[:2], inputs)
    notes += few_carry(carrying, experiment, "the variance") or impossible_shares(values, half_widths)
    if not notes and (widest := np.nan_to_num(half_widths[: 2 * count]).max()) > _ROUGH:
        notes.append(f"the indices are rough: some are known only to ±{widest:.2f}. Raise n, or use uq.chaos.")
    sets = [tuple(names[index] for index in pair) for pair in pairs] if second_order else None
    return SampledIndices(
        **index_fields(names, sets, experiment.runs.outputs, sd * np.sqrt(1 - noise.share), values, ends),
        **experiment.shared_fields(scale, "it has no indices", notes),
        confidence=confidence,
        method="sampling",
        noise=experiment.runs.outputs.pack(noise.share),
        _owners=experiment.owners[: 2 + count, experiment.is_whole],
    ).announced()


def _indices(experiment: Experiment, count: int, pairs: list[tuple[int, int]], confidence: float) -> list[Array]:
    """The indices, their half-widths and ends; the carrying points; the sd of the design and of A and B; the noise."""
    z, is_net = experiment.whole_z, bool(experiment.is_whole.all())
    z = z - z[:2].mean(axis=(0, 1))
    squares = (z[:2] ** 2).mean(axis=0)
    noise = experiment.noise(squares.mean(axis=0), confidence)
    # Noise adds to each total index, and to the interactions.
    loads = np.repeat([0, 1, 0, 1], [count, count, len(pairs), 1])[:, None]
    values, half_widths = np.array(
        [
            _ratio(terms - load * noise.variance, squares - noise.variance, is_net, confidence)
            for terms, load in zip(_terms(z, count, pairs), loads, strict=True)
        ]
    ).transpose(1, 0, 2)
    values[: 2 * count] = (_first_and_total(z, count) - loads[: 2 * count] * noise.share) / noise.rest
    values[-1] = 1 - values[:count].sum(axis=0)
    values, half_widths = noise.allowed_for(values, half_widths, loads)
    margins = experiment.fit_margins(lambda part, _: _plain_indices(part, count, pairs), confidence)
    return [
        values,
        half_widths,
        share_intervals(values, half_widths, margins),
        carrying_points(np.where(experiment.sd > 0, (z**2).mean(axis=0), 0)),
        experiment.sd,
        experiment.sd * np.sqrt(squares.mean(axis=0)),
        np.array(noise),
    ]


def _design(inputs: Inputs, factors: list[list[int]], n: int, sides: int, seed: int) -> Array:
    """Blocks A and B; A with each factor from B; and for two `sides`, B with each factor from A."""
    names = inputs.random_names
    ties = [
        ([2 * names.index(name) + side for name in group.names], group.copula)
        for group in inputs.groups
        for side in (0, 1)
    ]
    levels = sobol_levels(n, 2 * len(names), seed, ties)
    bases = [inputs.at_levels(levels[:, side::2]) for side in (0, 1)]
    columns = np.array([inputs.names.index(name) for name in names])
    x = np.empty((2 + sides * len(factors), n, len(inputs.names)))
    x[:2] = bases
    for block, (side, axes) in enumerate(itertools.product(range(sides), factors), 2):
        x[block] = bases[side]
        x[block][:, columns[axes]] = bases[1 - side][:, columns[axes]]
    return x


def _views(z: Array, count: int) -> list[tuple[Array, Array, Array]]:
    """(A, B, A with each factor from B), and the same with A and B swapped if those blocks were run."""
    return [(z[0], z[1], z[2 : 2 + count])] + [(z[1], z[0], z[2 + count :])] * (len(z) > 2 + count)


def _terms(z: Array, count: int, pairs: list[tuple[int, int]]) -> Iterator[Array]:
    """For each index in the order of `index_fields`, what each base point adds to its variance."""
    views = _views(z, count)
    changes = [mixed - a for a, _, mixed in views]
    firsts = np.mean([b * change for (_, b, _), change in zip(views, changes, strict=True)], axis=0)
    yield from firsts
    yield from np.mean(np.square(changes), axis=0) / 2
    for i, j in pairs:
        yield (changes[0][i] * changes[1][j] + changes[0][j] * changes[1][i]) / 2
    yield (z[:2] ** 2).mean(axis=0) - firsts.sum(axis=0)


def _plain_indices(z: Array, count: int, pairs: list[tuple[int, int]]) -> Array:
    """The indices in the order of `index_fields`, from their terms alone."""
    z = z - z[:2].mean(axis=(0, 1))
    return np.asarray([terms.mean(axis=0) for terms in _terms(z, count, pairs)] / (z[:2] ** 2).mean(axis=(0, 1)))


def _ratio(terms: Array, squares: Array, is_net: bool, confidence: float) -> tuple[Array, Array]:
    with np.errstate(invalid="ignore", divide="ignore"):
        values = np.where(squares.any(axis=0), terms.mean(axis=0) / squares.mean(axis=0), np.nan)
    return values, ratio_half_widths(terms, squares, is_net, confidence)


def _estimator(algorithm: Any, blocks: Array) -> Any:
    count, n, columns = len(blocks) - 2, blocks.shape[1], blocks.shape[2]
    with quiet_log():
        # Of the input design, it reads only the size.
        return algorithm(ot.Sample(len(blocks) * n, count), as_sample(blocks.reshape(-1, columns)), n)


def _first_and_total(z: Array, count: int) -> Array:
    """Mauntz and Kucherenko's estimator, and Jansen's. Both are precise on small indices, and exact on null ones."""
    views = _views(z, count)
    indices, variance = np.full((len(views), 2 * count, z.shape[2]), np.nan), z[:2].var(axis=(0, 1), ddof=1)
    for side, (a, b, mixed) in enumerate(views):
        own = a.var(axis=0, ddof=1)
        columns = np.flatnonzero(own > 1e-24)
        if not len(columns):
            continue
        blocks = np.concatenate([[a, b], mixed])[:, :, columns]
        first = _estimator(ot.MauntzKucherenkoSensitivityAlgorithm, blocks)
        total = _estimator(ot.JansenSensitivityAlgorithm, blocks)
        for place, column in enumerate(columns):
            found = [*first.getFirstOrderIndices(place), *total.getTotalOrderIndices(place)]
            # OpenTURNS takes the variance from A alone, and B halves its error.
            indices[side, :, column] = np.multiply(found, own[column] / variance[column])
    return np.asarray(indices.mean(axis=0))
