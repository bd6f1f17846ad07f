"""`shapley`: the variance shared among inputs that may depend on each other. Native: OpenTURNS has no Shapley effects.

Each base point gets a random order, and its inputs are drawn again one more at a time, given those that stay. Half the
squared change of the output estimates the mean variance given the inputs that stay, and each input is credited with
what it adds to that. This is the cost function of Song, Nelson and Staum (2016), on Goda's design of n (d + 1) runs.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from otuq._base.formatting import percent
from otuq._base.limits import check_size
from otuq._base.seeds import Seed
from otuq._base.validation import Array, Indices, fraction, listed, whole
from otuq.inputs.dependence import Group
from otuq.inputs.distribution import LARGEST_UNIFORM, SMALLEST_UNIFORM
from otuq.inputs.inputs import Inputs, require_random_names
from otuq.models.model import ModelLike, seed_for
from otuq.runs.outputs import OutputChoice
from otuq.sensitivity.by_input import ByInput, noise_sentence, packed, packed_intervals
from otuq.sensitivity.experiments import (
    FEWEST_ROWS,
    Experiment,
    ShareEstimates,
    changes_by_input,
    effective_size,
    one_at_a_time,
    replicated,
    running_design,
    sobol_levels,
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Shapley(ByInput):
    """Shapley effects, as dicts by input.

    Attributes
    ----------
    effects, effects_interval
        Shares of the `variance` that add up to 1, and their intervals.
    variance
        That of the output, without its noise.
    noise
        The share of the variance of the runs that is noise.
    confidence
        The level of the intervals.
    """

    title = "Shapley effects"
    measures: ClassVar[Mapping[str, str]] = {"effects": "Shapley effect"}
    glossary = (
        "Shapley effects add up to 1: what inputs share, by interaction or by dependence, is split evenly among them. "
        "An input that the model ignores gets a share if it depends on one that matters."
    )

    effects: dict[str, Any]
    effects_interval: dict[str, Any]
    variance: Any
    noise: Any
    confidence: float

    def _sentence(self, column: int, subject: str) -> str:
        largest = [f"{name} ({value:z.2f})" for name, value in self._largest(column).items()]
        noise = noise_sentence(float(self._studied.outputs.unpack(self.noise)[column]))
        return f"The largest Shapley effects on {subject} are: {', '.join(largest)}.{noise}"

    def _caption(self, column: int) -> str:
        return f", with {percent(self.confidence)} intervals{self._fit_remark()}"


def shapley(
    model: ModelLike,
    inputs: Inputs,
    *,
    n: int = 4096,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Shapley:
    """Share the output's variance among the inputs, dependent or not.

    For an expensive code, fit a `chaos` first and give that as the model. Noise is found and left out as in `sobol`.

    Parameters
    ----------
    model
        Any model. When it is a chaos or a kriging, the intervals include its error.
    inputs
        The inputs, under any copula that has conditional laws.
    n
        The number of base points, best a power of two. It takes n (d + 1) runs, and up to 8 repeats unless the model
        is a formula, a fit or `deterministic`. Noise takes up to n more.
    confidence
        The level of the intervals.
    output
        One output or a list of them; by default, all.
    seed
        The seed of the design.
    progress
        Show a progress bar for long work.

    Returns
    -------
    Shapley
        `effects` with their intervals, and the share of the `noise`.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs(dict.fromkeys("ab", uq.laws.normal(mean=0, sd=1)), correlation={("a", "b"): 0.6})
    >>> round(uq.shapley("a", inputs, n=2**14, seed=1).effects["b"], 2)  # ρ² / 2
    0.18
    """
    n = whole("n", n, least=FEWEST_ROWS)
    confidence = fraction("confidence", confidence)
    seed = seed_for(model, seed)
    names = require_random_names(inputs)
    count = len(names)
    check_size(n * (count + 1), len(inputs.names) + 1)

    # Three levels for each input: two draws, and a key that sets the step, from 0, at which it is drawn again.
    levels = sobol_levels(n, 3 * count, seed)
    move_order = levels[:, 2 * count :].argsort(axis=1).argsort(axis=1)
    design = _design(inputs, levels[:, : 2 * count], move_order)
    with running_design(model, inputs, design, output, seed, progress) as (runner, run_indices):
        experiment = replicated(runner, design, run_indices, np.array([move_order.T, move_order.T + 1]))
    notes = experiment.require_complete_rows()

    found = experiment.by_columns(functools.partial(_estimates, move_order=move_order, confidence=confidence))
    if with_atoms := [name for group in inputs.groups for name in group.names if not inputs.laws[name].is_continuous]:
        notes.append(
            f"{listed(with_atoms)} has atoms and depends on other inputs. Its effect is that of its level in the "
            "copula, which tells more of the others than its value does, so it may be overstated."
        )
    notes += found.warnings(experiment, inputs, samples=(0, -1))
    outputs = experiment.runs.outputs
    with np.errstate(over="ignore"):
        variance = found.sd**2
    return Shapley(
        effects=packed(names, outputs, found.values),
        effects_interval=packed_intervals(names, outputs, *found.ends),
        variance=outputs.pack(variance),
        noise=outputs.pack(found.noise_share),
        confidence=confidence,
        **experiment.result_fields(found.design_sd, "it has no effects", notes),
    ).announced()


def _estimates(experiment: Experiment, move_order: Indices, confidence: float) -> ShareEstimates:
    complete_order = move_order[experiment.is_complete]
    costs = _costs(experiment.complete_z)
    size = effective_size(costs.mean(axis=0))
    noise = experiment.noise(costs[-1].mean(axis=0), confidence)
    # Every change holds the noise, so the input that is drawn again first would be credited with it.
    costs[1:] -= noise.variance
    increments = changes_by_input(costs, complete_order)
    variance = np.maximum(costs[-1].mean(axis=0), 0)

    def plain_effects(z: Array, rows: Indices) -> Array:
        means = changes_by_input(_costs(z), move_order[rows]).mean(axis=1)
        return np.asarray(means / means.sum(axis=0))

    return ShareEstimates.of(
        increments.mean(axis=1) / np.where(variance > 0, variance, np.nan),
        np.array([experiment.half_widths(each, costs[-1], confidence) for each in increments]),
        noise,
        (complete_order == 0).mean(axis=0)[:, None],
        experiment.fit_error_bars(plain_effects, confidence),
        effective_size=size,
        design_sd=experiment.sd,
        sd=experiment.sd * np.sqrt(variance),
    )


def _costs(z: Array) -> Array:
    """Half the squared change of the output from the first block, in each block."""
    return np.asarray((z - z[0]) ** 2 / 2)


def _design(inputs: Inputs, draws: Array, move_order: Indices) -> Array:
    """Block k has the first k inputs of each row's order drawn again. `draws` holds two levels for each input."""
    names = inputs.random_names
    columns = [inputs.names.index(name) for name in names]
    first, second = draws[:, 0::2], draws[:, 1::2]
    x = one_at_a_time(inputs.at_levels(first)[:, columns], inputs.at_levels(second)[:, columns], move_order)
    for group in inputs.groups:
        axes = [names.index(name) for name in group.names]
        stages = _redrawn(group, special.ndtri(first[:, axes]), special.ndtri(second[:, axes]), move_order[:, axes])
        # In each block and row, how many of the group's inputs have been drawn again.
        stage = (move_order[:, axes] < np.arange(len(x))[:, None, None]).sum(axis=2)
        for place, name in enumerate(group.names):
            x[:, :, axes[place]] = inputs.laws[name].ppf(stages[:, :, place])[stage, np.arange(len(draws))]
    return inputs.with_constants(x)


def _redrawn(group: Group, first: Array, second: Array, move_order: Indices) -> Array:
    """The levels of a group's inputs after 0, 1, ... of them are drawn again, from two sets of normal scores.

    Rosenblatt's transform takes them in the reverse of `move_order`, so that those that stay condition the others.
    """
    size = len(group.names)
    rows_by_order = defaultdict(list)
    for row, order in enumerate(np.argsort(-move_order, axis=1).tolist()):
        rows_by_order[tuple(order)].append(row)
    levels = np.empty((size + 1, len(move_order), size))
    is_redrawn = (np.arange(size) >= size - np.arange(size + 1)[:, None])[:, None, :]
    for order, rows in rows_by_order.items():
        cells = np.ix_(rows, order)
        scores = np.where(is_redrawn, second[cells], first[cells])
        levels[:, *cells] = group.copula.marginal(order).from_normal(scores.reshape(-1, size))[0].reshape(scores.shape)
    return np.clip(levels, SMALLEST_UNIFORM, LARGEST_UNIFORM)
