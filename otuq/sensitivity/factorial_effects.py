"""`factorial`: effects and interactions from a two-level design."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from otuq.core.by_input import ByInput, packed
from otuq.core.checks import Array, finite_vector, listed, name_list, one_of, shown
from otuq.core.distributions.law import Law
from otuq.core.errors import InputError, ModelError, concerning
from otuq.core.formatting import number
from otuq.core.inputs import Inputs, require_random_names
from otuq.core.limits import FACTORIAL_EFFECTS
from otuq.core.models.model import ModelLike
from otuq.core.outputs import OutputChoice
from otuq.sensitivity.experiments import Experiment, dependence_ignored, run_experiment
from otuq.sensitivity.fractions import Effect, Fraction, smallest_fraction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OPEN_END = 0.05
_GOOD_R2 = 0.9
_ALIASES_SHOWN = 3
_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Factorial(ByInput):
    """`effects` are the coefficients of y = `mean` + Σ effect × sign, with signs -1 and +1 at the two `levels`.

    An effect is thus half the change from low to high. It also holds those of its `aliases`, which are listed up to
    interactions of `alias_order` inputs. `generators` gives the inputs whose signs are products of others'. `r2` is the
    share of the runs' variance that the effects explain, or NaN when no run is left over to tell.
    """

    title = "Factorial design"
    measures: ClassVar[Mapping[str, str]] = {"effects": "effect"}
    row_title = "term"
    has_unit = True
    glossary = (
        "An effect is half the change of the output from an input's low level to its high one. It cannot be told from "
        "its aliases. Two levels show no curvature."
    )

    effects: dict[str, Any]
    aliases: dict[str, list[str]]
    mean_aliases: list[str]
    alias_order: int
    mean: Any
    r2: Any
    levels: dict[str, tuple[float, float]]
    generators: dict[str, str]
    is_smallest: bool

    def _sentence(self, column: int, subject: str) -> str:
        leaders = []
        for name, value in self._leaders(column).items():
            rivals = [other for other in self.aliases[name] if other.count("*") == 1][:2]
            leaders.append(f"{' or '.join([name, *rivals])} ({number(value, 3)})")
        return f"The largest effects on {subject} are: {', '.join(leaders)}."

    def _written(self, value: float) -> str:
        return number(value)

    def _caption(self, column: int) -> str:
        size = f"2^({len(self.levels)} - {len(self.generators)})" if self.generators else f"full 2^{len(self.levels)}"
        mean = number(self._studied.outputs.unpack(self.mean)[column])
        return (
            f" of a {size} design; the mean{''.join(f', with {other},' for other in self.mean_aliases[:1])} is {mean}"
        )

    def _more_columns(self, column: int) -> dict[str, dict[str, str]]:
        texts = {
            name: ", ".join(others[:_ALIASES_SHOWN]) + ", ..." * (len(others) > _ALIASES_SHOWN)
            for name, others in self.aliases.items()
        }
        return {"aliased with": texts} if any(texts.values()) else {}

    def plot(self, ax: Axes | None = None, *, output: str | None = None) -> Axes:
        """Draw the effects, the largest on top; for a series, over time."""
        return self._draw(ax, output, ["effects"], "")


def factorial(
    model: ModelLike,
    inputs: Inputs,
    *,
    effects: Sequence[str] | None = None,
    levels: Mapping[str, Sequence[float]] | None = None,
    output: OutputChoice = None,
    progress: bool = True,
) -> Factorial:
    """Estimate `effects`, such as ["A", "B", "A*B"], from the smallest two-level design that separates them.

    By default they are those of each input alone. An input that no effect names stays at its median. The `levels` of an
    input are by default the ends of a bounded law, and the 5 % and 95 % quantiles of any other.

    >>> import otuq as uq
    >>> inputs = uq.Inputs(dict.fromkeys("ABCD", uq.laws.uniform(low=-1, high=1)))
    >>> result = uq.factorial("A + 2 * B + 3 * A * B + C - D", inputs, effects=["A", "B", "C", "D", "A*B"])
    >>> result.calls, round(result.effects["A*B"], 9), result.aliases["A*B"]
    (8, 3.0, ['C*D'])
    """
    random, laws = require_random_names(inputs), inputs.laws
    asked = _read_effects(random if effects is None else effects, inputs)
    named = {name for members in asked.values() for name in members}
    names = [name for name in random if name in named]
    ends = _read_levels(levels, {name: laws[name] for name in names})
    places = {name: place for place, name in enumerate(names)}
    wanted = [tuple(sorted(places[name] for name in members)) for members in asked.values()]
    interactions = [effect for effect in wanted if len(effect) > 1]
    if (count := len(names) + len(interactions)) > FACTORIAL_EFFECTS:
        raise InputError(f"{count:,} effects are past the limit of {FACTORIAL_EFFECTS:,} for a factorial design.")
    fraction = smallest_fraction(len(names), interactions)
    design = np.tile([law.median() for law in laws.values()], (fraction.size, 1))
    for place, (name, (low, high)) in enumerate(ends.items()):
        design[:, inputs.names.index(name)] = np.where(fraction.column((place,)) > 0, high, low)

    def spelt(effect: Effect) -> str:
        return "*".join(names[factor] for factor in effect)

    experiment = run_experiment(model, inputs, design[None], output, None, progress)
    fitted = list(dict.fromkeys([(), *wanted, *((factor,) for factor in range(len(names)))]))
    coefficients, r2 = _least_squares(experiment, fraction, fitted)
    outputs, notes = experiment.runs.outputs, dependence_ignored(inputs)
    if (r2 < _GOOD_R2).any():
        worst = int(np.nanargmin(r2))
        notes.append(
            f"these effects explain only {100 * r2[worst]:.0f} % of how {shown(outputs.columns[worst])} varies among "
            "the runs. Other interactions matter, and some may hide among the aliases: ask for more effects."
        )
    (with_mean, *aliases), order = fraction.aliases([(), *wanted])
    basic = {word: factor for factor, word in enumerate(fraction.words) if word.bit_count() == 1}
    return Factorial(
        effects=packed(asked, outputs, coefficients[1 : len(asked) + 1] * experiment.sd),
        aliases={name: [spelt(other) for other in others] for name, others in zip(asked, aliases, strict=True)},
        mean_aliases=[spelt(other) for other in with_mean],
        alias_order=order,
        mean=outputs.pack(experiment.mean + coefficients[0] * experiment.sd),
        r2=outputs.pack(r2),
        levels=ends,
        generators={
            name: spelt(tuple(factor for bit, factor in basic.items() if bit & word))
            for name, word in zip(names, fraction.words, strict=True)
            if word not in basic
        },
        is_smallest=fraction.is_smallest,
        **experiment.shared_fields(experiment.sd, "every effect is 0, though it may curve between the levels", notes),
    ).announced()


def _read_effects(effects: object, inputs: Inputs) -> dict[str, list[str]]:
    """The inputs of each effect."""
    found: dict[str, list[str]] = {}
    seen: dict[frozenset[str], str] = {}
    known, constants = dict.fromkeys(inputs.names), inputs.constants
    for effect in name_list("effects", effects):
        with concerning(f"effect {shown(effect)}"):
            parts = [effect] if effect in known else [part.strip() for part in effect.split("*")]
            found[effect] = members = [one_of("input", part, known) for part in parts]
            if len(set(members)) < len(members):
                raise InputError("two levels cannot show the square of an input. Use uq.chaos.")
            if fixed := [name for name in members if name in constants]:
                raise InputError(f"{listed(fixed)} is a constant. Give it a law.")
            if (earlier := seen.setdefault(frozenset(members), effect)) != effect:
                raise InputError(f"it is the same as {shown(earlier)}.")
    if not found:
        raise InputError("effects is empty. Name some, as in ['A', 'B', 'A*B'], or leave it out for all the inputs.")
    return found


def _read_levels(given: object, laws: Mapping[str, Law]) -> dict[str, tuple[float, float]]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"levels must map inputs to their two values, as in {{'A': (1, 5)}}; got {shown(given)}.")
    levels = {}
    for name, pair in (given or {}).items():
        values = finite_vector(f"the levels of {shown(one_of('input in levels', name, laws))}", pair)
        if len(values) != 2 or values[0] >= values[1]:
            raise InputError(f"the levels of {shown(name)} must be a low value and a higher one, got {shown(pair)}.")
        levels[name] = (float(values[0]), float(values[1]))
    return {name: levels.get(name) or _usual_levels(name, law) for name, law in laws.items()}


def _usual_levels(name: str, law: Law) -> tuple[float, float]:
    low, high = law.support()
    if not math.isfinite(high - low):
        low, high = law.ppf([_OPEN_END, 1 - _OPEN_END]).tolist()
    if low == high:
        raise InputError(f"{shown(name)} is nearly always {low:g}. Give its two values in levels=.")
    return low, high


def _least_squares(experiment: Experiment, fraction: Fraction, effects: list[Effect]) -> tuple[Array, Array]:
    """The coefficients for the standardised outputs, and R²."""
    runs = experiment.runs
    signs, z = np.array([fraction.column(effect) for effect in effects])[:, ~runs.failed], experiment.z[0, ~runs.failed]
    if runs.failed.any():
        coefficients, _, rank, _ = np.linalg.lstsq(signs.T, z)
        if rank < len(effects):
            message = f"the runs that are left cannot separate the effects: {runs.warnings[0]}"
            raise ModelError(message, runs=experiment.every)
    else:
        coefficients = signs @ z / len(z)  # the columns are orthogonal
    r2 = 1 - ((z - signs.T @ coefficients) ** 2).mean(axis=0)
    is_told = (experiment.sd > 0) & (len(z) > len(effects))
    return np.where(np.abs(coefficients) > _ROUNDING, coefficients, 0), np.where(is_told, r2, np.nan)
