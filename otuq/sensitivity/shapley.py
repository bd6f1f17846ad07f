"""`shapley`: the variance shared among inputs that may depend on each other. Native: OpenTURNS has no Shapley effects.

Each base point gets a random order, and its inputs are drawn again one more at a time, given those that stay. Half the
squared change of the output estimates the variance that the redrawn inputs leave, and each input is credited with
what it adds to that (the cost of Song, Nelson and Staum, 2016, at Goda's n (d + 1) runs).
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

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
from otuq.sensitivity.trajectories import walked

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Shapley(ByInput):
    """`effects` are shares of the `variance` that add up to 1, by input. Values are shaped as in a `Summary`.

    `noise` is the share of the variance of the runs that is noise, which `variance` and the effects leave out.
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
        leaders = [f"{name} ({value:z.2f})" for name, value in self._leaders(column).items()]
        noise = noise_sentence(float(self._studied.outputs.unpack(self.noise)[column]))
        return f"The largest Shapley effects on {subject} are: {', '.join(leaders)}.{noise}"

    def _caption(self, column: int) -> str:
        return f", with {percent(self.confidence)} intervals{self._fit_remark()}"

    def plot(self, ax: Axes | None = None, *, output: str | None = None) -> Axes:
        """Draw the effects with their intervals; for a series, over time."""
        return self._draw(ax, output, ["effects"], "")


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
        Repeats the call.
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
    n, confidence, seed = whole("n", n, least=FEWEST_ROWS), fraction("confidence", confidence), seed_for(model, seed)
    names = require_random_names(inputs)
    count = len(names)
    check_size(n * (count + 1), len(inputs.names) + 1)
    levels = sobol_levels(n, 3 * count, seed)
    # The step, from 0, at which each input is drawn again.
    turns = levels[:, 2 * count :].argsort(axis=1).argsort(axis=1)
    design = _chains(inputs, levels[:, : 2 * count], turns)
    experiment = run_experiment(
        model, inputs, design, output, seed, progress, contrasts=np.array([turns.T, turns.T + 1])
    )
    notes = experiment.require_whole_rows()
    measure = functools.partial(_effects, turns=turns, confidence=confidence)
    effects, half_widths, ends, carrying, sd, variance, of_the_noise = experiment.by_columns(measure)
    noise = NoiseEstimate(*of_the_noise)
    notes += noise.warnings(experiment.runs)
    if stepped := [name for group in inputs.groups for name in group.names if not inputs.laws[name].is_continuous]:
        notes.append(
            f"{listed(stepped)} has atoms and depends on other inputs. Its effect is that of its level in the copula, "
            "which tells more of the others than its value does, so it may be overstated."
        )
    outputs = experiment.runs.outputs
    notes += missed_values(design, inputs)
    notes += few_carry(carrying, experiment, "the variance") or impossible_shares(effects, half_widths)
    with np.errstate(over="ignore"):
        variance = variance * sd**2
    return Shapley(
        effects=packed(names, outputs, effects),
        effects_interval=packed_intervals(names, outputs, *ends),
        variance=outputs.pack(variance),
        noise=outputs.pack(noise.share),
        confidence=confidence,
        **experiment.shared_fields(sd, "it has no effects", notes),
    ).announced()


def _effects(experiment: Experiment, turns: Indices, confidence: float) -> list[Array]:
    """The effects, their half-widths and ends; the carrying points; the sd and the variance in its units; the noise."""
    z, kept = experiment.whole_z, turns[experiment.is_whole]
    costs = (z - z[0]) ** 2 / 2
    noise = experiment.noise(costs[-1].mean(axis=0), confidence)
    # Every change holds the noise, so the input that is drawn again first would be credited with it.
    denoised = np.concatenate([costs[:1], costs[1:] - noise.variance])
    gains, variance = _gains(denoised, kept), np.maximum(denoised[-1].mean(axis=0), 0)
    effects, half_widths = noise.allowed_for(
        gains.mean(axis=1) / np.where(variance > 0, variance, np.nan),
        np.array([ratio_half_widths(gain, denoised[-1], len(kept) == len(turns), confidence) for gain in gains]),
        (kept == 0).mean(axis=0)[:, None],
    )
    margins = experiment.fit_margins(lambda part, rows: _plain_effects(part, turns[rows]), confidence)
    ends = share_intervals(effects, half_widths, margins)
    return [effects, half_widths, ends, carrying_points(costs.mean(axis=0)), experiment.sd, variance, np.array(noise)]


def _gains(costs: Array, turns: Indices) -> Array:
    """What each input adds to the cost at its turn, for each base point."""
    return np.take_along_axis(np.diff(costs, axis=0), turns.T[:, :, None], axis=0)


def _plain_effects(z: Array, turns: Indices) -> Array:
    gains = _gains((z - z[0]) ** 2 / 2, turns).mean(axis=1)
    return np.asarray(gains / gains.sum(axis=0))


def _chains(inputs: Inputs, draws: Array, turns: Indices) -> Array:
    """Block k has the first k inputs of each row's order drawn again. `draws` holds two levels for each input."""
    names, n = inputs.random_names, len(turns)
    columns = [inputs.names.index(name) for name in names]
    x = walked(inputs.at_levels(draws[:, 0::2])[:, columns], inputs.at_levels(draws[:, 1::2])[:, columns], turns)
    for group in inputs.groups:
        axes = np.array([names.index(name) for name in group.names])
        versions = _redrawn(
            group, special.ndtri(draws[:, 2 * axes]), special.ndtri(draws[:, 2 * axes + 1]), turns[:, axes]
        )
        stage = (turns[:, axes] < np.arange(len(x))[:, None, None]).sum(axis=2)
        for place, name in enumerate(group.names):
            x[:, :, axes[place]] = inputs.laws[name].ppf(versions[:, :, place])[stage, np.arange(n)]
    return inputs.with_constants(x)


def _redrawn(group: Group, kept: Array, fresh: Array, turns: Indices) -> Array:
    """The levels of a group's inputs after 0, 1, ... of them are drawn again, from two sets of normal scores.

    Rosenblatt's transform takes them in the reverse of their turns, so that those that stay condition the others.
    """
    size, rows_by_order = len(group.names), defaultdict(list)
    for row, order in enumerate(np.argsort(-turns, axis=1).tolist()):
        rows_by_order[tuple(order)].append(row)
    levels = np.empty((size + 1, len(turns), size))
    is_fresh = (np.arange(size) >= size - np.arange(size + 1)[:, None])[:, None, :]
    for order, rows in rows_by_order.items():
        cells = np.ix_(rows, order)
        scores = np.where(is_fresh, fresh[cells], kept[cells])
        found = group.copula.marginal(order).from_normal(scores.reshape(-1, size))[0]
        levels[:, *cells] = found.reshape(scores.shape)
    return np.clip(levels, SMALLEST_UNIFORM, LARGEST_UNIFORM)
