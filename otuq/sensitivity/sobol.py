"""`sobol`: Sobol indices by sampling, with OpenTURNS' estimators on a scrambled Sobol design.

The first-order and total indices are those of `ot.MauntzKucherenkoSensitivityAlgorithm` and
`ot.JansenSensitivityAlgorithm`, rescaled to the variance of both samples and less any noise. The intervals are native,
since OpenTURNS' assume independent draws and would hide what the design gains. So is the second order: OpenTURNS
subtracts two first-order estimates from a third, which gives a non-zero index to a pair that has no interaction.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.errors import InputError, warn
from otuq._base.limits import check_size
from otuq._base.openturns_bridge import as_sample, openturns_refusal, quiet_log
from otuq._base.seeds import Seed
from otuq._base.validation import Array, Indices, flag, fraction, listed, whole
from otuq.inputs.inputs import Inputs
from otuq.models.model import ModelLike, seed_for
from otuq.runs.outputs import OutputChoice, varies
from otuq.sensitivity.by_input import noise_sentence
from otuq.sensitivity.experiments import (
    FEWEST_ROWS,
    Experiment,
    ShareEstimates,
    effective_size,
    replicated,
    running_design,
    sobol_levels,
)
from otuq.sensitivity.sobol_indices import SobolIndices, factors_of, index_fields

# The call warns when an index is known no better than this. A choice, not tuned.
_WIDEST_HALF_WIDTH = 0.2
# Under this variance a standardised output is constant in a block, which OpenTURNS refuses. It is a squared rounding.
_NULL_VARIANCE = 1e-24


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SampledIndices(SobolIndices):
    """Estimates of Sobol indices, which chance may put a little outside [0, 1]. The intervals stay inside.

    Attributes
    ----------
    noise
        The share of the variance of the runs that is noise, which `variance` and the indices leave out.
    """

    noise: Any
    # The run of each block and base point.
    _run_indices: Indices

    def _sentence(self, column: int, subject: str) -> str:
        noise = self._studied.outputs.unpack(self.noise)[column]
        return super()._sentence(column, subject) + noise_sentence(noise)

    @property
    def ot(self) -> Any:
        """`ot.MauntzKucherenkoSensitivityAlgorithm` on these runs, with your names and your outputs in their order.

        Its intervals take the runs as independent draws, and it warns if it leaves in any noise.
        """
        runs = self._studied
        factors = list(self.first)
        # For two factors, OpenTURNS finds the second order in the first four blocks.
        run_indices = self._run_indices[:4] if len(factors) == 2 else self._run_indices
        y = runs.y_table[run_indices.ravel()]
        if constant := [runs.output_names[column] for column in np.flatnonzero(~varies(runs.y_table[run_indices[0]]))]:
            raise InputError(
                f"OpenTURNS refuses an output that does not vary, as {listed(constant)}. Leave it out with output=."
            )
        if runs.outputs.unpack(self.noise).any():
            warn("OpenTURNS' estimator leaves in the noise of these runs, so its total indices are too high.")
        with openturns_refusal("OpenTURNS refuses these runs"):
            return _estimator(ot.MauntzKucherenkoSensitivityAlgorithm, factors, y, run_indices.shape[1])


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

    Notes
    -----
    A and B are two independent samples, and C is A with one input from B. The first-order index of that input is
    E[y(B) (y(C) - y(A))] / Var y (Mauntz and Kucherenko), and its total index E[(y(C) - y(A))²] / (2 Var y) (Jansen).
    Both are precise on small indices, and exactly 0 for an input without effect.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=0.3), "S": uq.laws.normal(mean=2, sd=0.4)})
    >>> result = uq.sobol("R - S", inputs, n=4096, seed=1)
    >>> result.calls, round(result.first["R"], 2), round(result.total["S"], 2)
    (16384, 0.36, 0.64)
    """
    n = whole("n", n, least=FEWEST_ROWS)
    confidence = fraction("confidence", confidence)
    seed = seed_for(model, seed)
    factors = factors_of(inputs, groups)
    names = list(factors)
    count = len(names)
    sides = 2 if flag("second_order", second_order) else 1
    check_size(n * (2 + sides * count), len(inputs.names) + 1)

    design = _pick_freeze_design(inputs, list(factors.values()), n, sides, seed)
    with running_design(model, inputs, design, output, seed, progress) as (runner, run_indices):
        # Factor k alone changes between block 0, which is A, and block 2 + k.
        contrasts = np.array([np.zeros(count, dtype=int), 2 + np.arange(count)])[:, :, None]
        experiment = replicated(runner, design, run_indices, contrasts)
    notes = experiment.require_complete_rows()

    pairs = list(itertools.combinations(range(count), 2)) if second_order else []
    found = experiment.by_columns(functools.partial(_estimates, count=count, pairs=pairs, confidence=confidence))
    notes += found.warnings(experiment, inputs, samples=(0, 1))
    widest = np.nan_to_num(found.half_widths[: 2 * count]).max()
    if widest > _WIDEST_HALF_WIDTH and not notes:
        notes.append(f"the indices are rough: some are known only to ±{widest:.2f}. Raise n, or use uq.chaos.")
    sets: list[tuple[str, ...]] | None = [(names[i], names[j]) for i, j in pairs] if second_order else None
    return SampledIndices(
        **index_fields(names, sets, experiment.runs.outputs, found.sd, found.values, found.ends),
        **experiment.result_fields(found.design_sd, "it has no indices", notes),
        confidence=confidence,
        method="sampling",
        noise=experiment.runs.outputs.pack(found.noise_share),
        _run_indices=experiment.run_indices[:, experiment.is_complete],
    ).announced()


def _pick_freeze_design(inputs: Inputs, factors: list[list[int]], n: int, sides: int, seed: int) -> Array:
    """Blocks A and B; A with each factor from B; and for two `sides`, B with each factor from A."""
    names = inputs.random_names
    # Input i has the column 2i of the Sobol sequence in A, and 2i + 1 in B.
    dependent_columns = [
        ([2 * names.index(name) + side for name in group.names], group.copula)
        for group in inputs.groups
        for side in (0, 1)
    ]
    levels = sobol_levels(n, 2 * len(names), seed, dependent_columns)
    samples = [inputs.at_levels(levels[:, side::2]) for side in (0, 1)]
    columns = np.array([inputs.names.index(name) for name in names])
    x = np.empty((2 + sides * len(factors), n, len(inputs.names)))
    x[:2] = samples
    for block, (side, axes) in enumerate(itertools.product(range(sides), factors), 2):
        x[block] = samples[side]
        x[block][:, columns[axes]] = samples[1 - side][:, columns[axes]]
    return x


def _estimates(experiment: Experiment, count: int, pairs: list[tuple[int, int]], confidence: float) -> ShareEstimates:
    """Rows: `count` first-order indices, `count` total ones, one for each pair, and 1 - the sum of the first-order."""
    z = _centred(experiment.complete_z)  # the standardised outputs: (blocks, base points, outputs)
    squares = (z[:2] ** 2).mean(axis=0)
    variance = squares.mean(axis=0)
    noise = experiment.noise(variance, confidence)
    # Noise adds to each total index, and to the sum of the interactions.
    noise_weights = np.repeat([0, 1, 0, 1], [count, count, len(pairs), 1])[:, None]
    values, half_widths = np.empty((2, len(noise_weights), len(variance)))
    divisor = squares - noise.variance
    for row, terms in enumerate(_terms(z, count, pairs)):
        terms = terms - noise_weights[row] * noise.variance
        with np.errstate(invalid="ignore", divide="ignore"):
            values[row] = np.where(divisor.any(axis=0), terms.mean(axis=0) / divisor.mean(axis=0), np.nan)
        half_widths[row] = experiment.half_widths(terms, divisor, confidence)
    # The loop gave every half-width and the second order. The first-order and total values are OpenTURNS'.
    values[: 2 * count] = (_first_and_total(z, count) - noise_weights[: 2 * count] * noise.share) / noise.explained
    values[-1] = 1 - values[:count].sum(axis=0)

    def plain_indices(z: Array, rows: Indices) -> Array:
        z = _centred(z)
        return np.asarray([terms.mean(axis=0) for terms in _terms(z, count, pairs)] / (z[:2] ** 2).mean(axis=(0, 1)))

    return ShareEstimates.of(
        values,
        half_widths,
        noise,
        noise_weights,
        experiment.fit_error_bars(plain_indices, confidence),
        effective_size=effective_size(np.where(experiment.sd > 0, (z**2).mean(axis=0), 0)),
        design_sd=experiment.sd,
        sd=experiment.sd * np.sqrt(variance * (1 - noise.share)),
    )


def _centred(z: Array) -> Array:
    return np.asarray(z - z[:2].mean(axis=(0, 1)))


def _sides(z: Array, count: int) -> list[tuple[Array, Array, Array]]:
    """(A, B, A with each factor from B), and the same with A and B swapped if those blocks were run."""
    sides = [(z[0], z[1], z[2 : 2 + count])]
    if len(z) > 2 + count:
        sides.append((z[1], z[0], z[2 + count :]))
    return sides


def _terms(z: Array, count: int, pairs: list[tuple[int, int]]) -> Iterator[Array]:
    """For each index in the order of `index_fields`, the term that each base point adds to its partial variance."""
    sides = _sides(z, count)
    changes = [mixed - a for a, _, mixed in sides]
    first_order = np.mean([b * change for (_, b, _), change in zip(sides, changes, strict=True)], axis=0)
    yield from first_order
    yield from np.mean(np.square(changes), axis=0) / 2
    for i, j in pairs:
        yield (changes[0][i] * changes[1][j] + changes[0][j] * changes[1][i]) / 2
    yield (z[:2] ** 2).mean(axis=0) - first_order.sum(axis=0)


def _first_and_total(z: Array, count: int) -> Array:
    """OpenTURNS' estimates, averaged over the sides of the design."""
    sides = _sides(z, count)
    indices = np.full((len(sides), 2 * count, z.shape[2]), np.nan)
    variance = z[:2].var(axis=(0, 1), ddof=1)
    labels = [str(factor) for factor in range(count)]
    for side, (a, b, mixed) in enumerate(sides):
        variance_of_a = a.var(axis=0, ddof=1)
        columns = np.flatnonzero(variance_of_a > _NULL_VARIANCE)
        if not len(columns):
            continue
        y = np.concatenate([[a, b], mixed])[:, :, columns].reshape(-1, len(columns))
        first = _estimator(ot.MauntzKucherenkoSensitivityAlgorithm, labels, y, len(a))
        total = _estimator(ot.JansenSensitivityAlgorithm, labels, y, len(a))
        for place, column in enumerate(columns):
            estimates = np.array([*first.getFirstOrderIndices(place), *total.getTotalOrderIndices(place)])
            # OpenTURNS takes the variance from A alone, and B halves its error.
            indices[side, :, column] = estimates * (variance_of_a[column] / variance[column])
    return np.asarray(indices.mean(axis=0))


def _estimator(algorithm: Any, factors: list[str], y: Array, n: int) -> Any:
    # Of the input design, OpenTURNS reads only the shape and the names, and gives none of its values back.
    design = ot.Sample(len(y), len(factors))
    design.setDescription(factors)
    with quiet_log():
        return algorithm(design, as_sample(y), n)
