"""`factorial`: effects and interactions from the smallest regular two-level design that keeps them apart.

In 2^k runs a factor is a word of k bits: its column is the product of the basic columns whose bits are set. An
interaction's word is the exclusive or of its factors'. Effects with equal words are aliased. The mean is the word 0.

Native, because OpenTURNS has only full designs.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from otuq._base.errors import InputError, ModelError, concerning
from otuq._base.formatting import number
from otuq._base.limits import FACTORIAL_EFFECTS
from otuq._base.validation import Array, finite_vector, listed, name_list, one_of, shown
from otuq.inputs.distribution import Law
from otuq.inputs.inputs import Inputs, require_random_names
from otuq.models.model import ModelLike
from otuq.runs.outputs import OutputChoice
from otuq.sensitivity.by_input import ByInput, packed
from otuq.sensitivity.experiments import Experiment, dependence_ignored, running_design

# The places of the factors that interact, in increasing order.
Effect = tuple[int, ...]

# These constants are choices, not tuned.
# The levels of an unbounded law leave this probability in each tail.
_TAIL_PROBABILITY = 0.05
# The call warns when the effects explain less of the variance than this.
_GOOD_R2 = 0.9
# An effect under this share of the output's sd is the rounding of floats.
_ROUNDING = 1e-12
# Showing that no design of some size exists can take longer than any study, so the search stops after so many words.
_MOST_WORDS_TRIED = 3_000_000
# Aliases are listed up to the highest order that gives at most this many effects in all, and up to pairs at least.
_LISTED_EFFECTS = 5000
_ALIASES_IN_THE_ANSWER = 2
_ALIASES_IN_THE_TABLE = 3


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Factorial(ByInput):
    """The coefficients of y = `mean` + Σ effect × sign, with signs -1 and +1 at the two levels of each input.

    Attributes
    ----------
    effects
        By term, half the change of the output from low to high. An effect also holds those of its aliases.
    aliases, mean_aliases
        For each term, and for the mean, the other terms that have the same column.
    alias_order
        Aliases are listed up to interactions of this many inputs.
    mean
        The constant term.
    r2
        The share of the runs' variance that the effects explain; NaN when no run is left over to tell.
    levels
        The low and the high value of each input.
    generators
        The inputs whose signs are products of others', with those products.
    is_smallest
        False when a smaller design was neither found nor ruled out.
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
        largest = []
        for name, value in self._largest(column).items():
            pairs = [other for other in self.aliases[name] if other.count("*") == 1]
            largest.append(f"{' or '.join([name, *pairs[:_ALIASES_IN_THE_ANSWER]])} ({number(value, 3)})")
        return f"The largest effects on {subject} are: {', '.join(largest)}."

    def _written(self, value: float) -> str:
        return number(value)

    def _caption(self, column: int) -> str:
        size = f"2^({len(self.levels)} - {len(self.generators)})" if self.generators else f"full 2^{len(self.levels)}"
        alias = f", with {self.mean_aliases[0]}," if self.mean_aliases else ""
        return f" of a {size} design; the mean{alias} is {number(self._studied.outputs.unpack(self.mean)[column])}"

    def _more_columns(self, column: int) -> dict[str, dict[str, str]]:
        texts = {name: ", ".join(others[:_ALIASES_IN_THE_TABLE]) for name, others in self.aliases.items()}
        for name, others in self.aliases.items():
            if len(others) > _ALIASES_IN_THE_TABLE:
                texts[name] += ", ..."
        return {"aliased with": texts} if any(texts.values()) else {}


def factorial(
    model: ModelLike,
    inputs: Inputs,
    *,
    effects: Sequence[str] | None = None,
    levels: Mapping[str, Sequence[float]] | None = None,
    output: OutputChoice = None,
    progress: bool = True,
) -> Factorial:
    """Estimate effects and interactions from the smallest two-level design that separates them.

    Parameters
    ----------
    model, inputs
        The model and its inputs. Any dependence is ignored.
    effects
        The terms, as in ["A", "B", "A*B"]; by default, each input alone. An input in none stays at its median.
    levels
        The low and the high value of some inputs. By default they are the ends of a bounded law, and the 5 % and 95 %
        quantiles of any other.
    output
        One output or a list of them; by default, all.
    progress
        Whether a long call shows a progress bar.

    Returns
    -------
    Factorial
        The effects, with their aliases.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs(dict.fromkeys("ABCD", uq.laws.uniform(low=-1, high=1)))
    >>> result = uq.factorial("A + 2 * B + 3 * A * B + C - D", inputs, effects=["A", "B", "C", "D", "A*B"])
    >>> result.calls, round(result.effects["A*B"], 9), result.aliases["A*B"]
    (8, 3.0, ['C*D'])
    """
    random = require_random_names(inputs)
    laws = inputs.laws
    asked = _read_effects(random if effects is None else effects, inputs)
    named = {name for members in asked.values() for name in members}
    names = [name for name in random if name in named]
    ends = _read_levels(levels, {name: laws[name] for name in names})
    places = {name: place for place, name in enumerate(names)}
    wanted = [tuple(sorted(places[name] for name in members)) for members in asked.values()]
    interactions = [effect for effect in wanted if len(effect) > 1]
    count = len(names) + len(interactions)
    if count > FACTORIAL_EFFECTS:
        raise InputError(f"{count:,} effects are past the limit of {FACTORIAL_EFFECTS:,} for a factorial design.")

    fraction = smallest_fraction(len(names), interactions)
    design = np.tile([law.median() for law in laws.values()], (fraction.size, 1))
    for place, (name, (low, high)) in enumerate(ends.items()):
        design[:, inputs.names.index(name)] = np.where(fraction.column((place,)) > 0, high, low)
    with running_design(model, inputs, design[None], output, None, progress) as (runner, run_indices):
        experiment = Experiment.of(runner, design[None], run_indices)

    fitted = list(dict.fromkeys([(), *wanted, *((factor,) for factor in range(len(names)))]))
    coefficients, r2 = _least_squares(experiment, fraction, fitted)
    outputs = experiment.runs.outputs
    notes = dependence_ignored(inputs)
    if (r2 < _GOOD_R2).any():
        worst = int(np.nanargmin(r2))
        notes.append(
            f"these effects explain only {100 * r2[worst]:.0f} % of how {shown(outputs.columns[worst])} varies among "
            "the runs. Other interactions matter, and some may hide among the aliases: ask for more effects."
        )

    def spelt(effect: Effect) -> str:
        return "*".join(names[factor] for factor in effect)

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
        **experiment.result_fields(experiment.sd, "every effect is 0, though it may curve between the levels", notes),
    ).announced()


def _read_effects(effects: object, inputs: Inputs) -> dict[str, list[str]]:
    """The inputs of each effect."""
    found: dict[str, list[str]] = {}
    seen: dict[frozenset[str], str] = {}
    known = dict.fromkeys(inputs.names)
    constants = inputs.constants
    for effect in name_list("effects", effects):
        with concerning(f"effect {shown(effect)}"):
            parts = [effect] if effect in known else [part.strip() for part in effect.split("*")]
            found[effect] = members = [one_of("input", part, known) for part in parts]
            if len(set(members)) < len(members):
                raise InputError("two levels cannot show the square of an input. Use uq.chaos.")
            if fixed := [name for name in members if name in constants]:
                raise InputError(f"{listed(fixed)} is a constant. Give it a law.")
            earlier = seen.setdefault(frozenset(members), effect)
            if earlier != effect:
                raise InputError(f"it is the same as {shown(earlier)}.")
    if not found:
        raise InputError("effects is empty. Name some, as in ['A', 'B', 'A*B'], or leave it out for all the inputs.")
    return found


def _read_levels(given: object, laws: Mapping[str, Law]) -> dict[str, tuple[float, float]]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"levels must map inputs to their two values, as in {{'A': (1, 5)}}; got {shown(given)}.")
    levels = {}
    for name, pair in (given or {}).items():
        one_of("input in levels", name, laws)
        values = finite_vector(f"the levels of {shown(name)}", pair)
        if len(values) != 2 or values[0] >= values[1]:
            raise InputError(f"the levels of {shown(name)} must be a low value and a higher one, got {shown(pair)}.")
        levels[name] = (float(values[0]), float(values[1]))
    return {name: levels.get(name) or _usual_levels(name, law) for name, law in laws.items()}


def _usual_levels(name: str, law: Law) -> tuple[float, float]:
    low, high = law.support()
    if not math.isfinite(high - low):
        low, high = law.ppf([_TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY]).tolist()
    if low == high:
        raise InputError(f"{shown(name)} is nearly always {low:g}. Give its two values in levels=.")
    return low, high


def _least_squares(experiment: Experiment, fraction: FractionalDesign, effects: list[Effect]) -> tuple[Array, Array]:
    """The coefficients for the standardised outputs, and R²."""
    runs = experiment.runs
    signs = np.array([fraction.column(effect) for effect in effects])[:, ~runs.failed]
    z = experiment.z[0, ~runs.failed]
    if runs.failed.any():
        coefficients, _, rank, _ = np.linalg.lstsq(signs.T, z)
        if rank < len(effects):
            message = f"the runs that are left cannot separate the effects: {runs.warnings[0]}"
            raise ModelError(message, runs=experiment.every)
    else:
        coefficients = signs @ z / len(z)  # the columns are orthogonal
    r2 = 1 - ((z - signs.T @ coefficients) ** 2).mean(axis=0)
    is_defined = (experiment.sd > 0) & (len(z) > len(effects))
    return np.where(np.abs(coefficients) > _ROUNDING, coefficients, 0), np.where(is_defined, r2, np.nan)


# The search for the design


@dataclass(frozen=True)
class FractionalDesign:
    """One word for each factor. `is_smallest` is False when a smaller design was neither found nor ruled out."""

    words: tuple[int, ...]
    is_smallest: bool

    @property
    def size(self) -> int:
        """The number of runs."""
        return 1 << max(self.words).bit_length()

    def word(self, effect: Effect) -> int:
        """The word of a factor or of an interaction."""
        return _product(self.words, effect)

    def column(self, effect: Effect) -> Array:
        """Its sign in each run, in Yates's order: the first run has every basic factor low."""
        lows = np.bitwise_count(~np.arange(self.size) & self.word(effect))
        return np.where(lows % 2, -1.0, 1.0)

    def aliases(self, effects: Sequence[Effect]) -> tuple[list[list[Effect]], int]:
        """The effects that share the column of each, and the highest order that was looked at."""
        factors = range(len(self.words))
        found: dict[int, list[Effect]] = {self.word(effect): [] for effect in effects}
        order = min(2, len(factors))
        while order < len(factors) and sum(math.comb(len(factors), k + 1) for k in range(order + 1)) <= _LISTED_EFFECTS:
            order += 1
        for other in itertools.chain(*(itertools.combinations(factors, k + 1) for k in range(order))):
            if self.word(other) in found:
                found[self.word(other)].append(other)
        return [[other for other in found[self.word(effect)] if other != effect] for effect in effects], order


def _product(words: Sequence[int], places: Sequence[int]) -> int:
    """The word of the product of these columns."""
    return functools.reduce(operator.xor, (words[place] for place in places), 0)


class _SearchLimit(Exception):
    """The search has tried as many words as it may."""


def smallest_fraction(count: int, interactions: Sequence[Effect]) -> FractionalDesign:
    """The design of fewest runs in which the mean, the `count` factors and these interactions all differ."""
    is_smallest = True
    for bits in range((count + len(interactions)).bit_length(), count):
        for candidates in _orderings(count, bits):
            try:
                words = _WordSearch(count, interactions, bits, candidates).words()
            except _SearchLimit:
                continue
            if words:
                return FractionalDesign(words, is_smallest)
            break  # this size is ruled out
        else:
            is_smallest = False
    return FractionalDesign(tuple(1 << factor for factor in range(count)), is_smallest)


def _orderings(count: int, bits: int) -> list[list[int]]:
    """The two orders in which words are tried. The first gives cleaner aliases; the second fits more effects in."""
    words = list(range(1, 1 << bits))
    # Words of many bits alias only high-order interactions, which is best for a half fraction. In smaller fractions,
    # words of an odd number of bits come first: with only those, no factor is aliased with a pair.
    return [sorted(words, key=lambda word: (count > bits + 1 and word.bit_count() % 2 == 0, -word.bit_count())), words]


class _WordSearch:
    """A depth-first search, from the factor with most interactions. Each gets a new basic column, or a product."""

    def __init__(self, count: int, interactions: Sequence[Effect], bits: int, candidates: list[int]) -> None:
        self._bits = bits
        self._candidates = candidates
        self._tried = 0
        self._rank = {word: place for place, word in enumerate(candidates)}
        involved = [[effect for effect in interactions if factor in effect] for factor in range(count)]
        self._order = sorted(range(count), key=lambda factor: -len(involved[factor]))
        turn = {factor: place for place, factor in enumerate(self._order)}
        # For each factor in turn, the other factors of the interactions that it completes.
        self._completed = [
            [
                [turn[other] for other in effect if other != factor]
                for effect in involved[factor]
                if max(effect, key=turn.__getitem__) == factor
            ]
            for factor in self._order
        ]
        asked = set(map(frozenset, interactions))
        # Whether each factor can be swapped with the one before it, which leaves the same interactions.
        self._is_like_last = [False] + [
            len(involved[one]) == len(involved[two])
            and all(two in effect or frozenset(effect) ^ {one, two} in asked for effect in involved[one])
            for one, two in itertools.pairwise(self._order)
        ]

    def words(self) -> tuple[int, ...]:
        """The word of each factor; empty if there is no such design."""
        chosen: list[int] = []
        taken: list[set[int]] = []
        used = {0}
        stack = [self._choices(chosen, used)]
        while stack:
            found = next(stack[-1], None)
            if found is None:
                stack.pop()
                if chosen:
                    chosen.pop()
                    used -= taken.pop()
                continue
            word, new = found
            chosen.append(word)
            taken.append(new)
            used |= new
            if len(chosen) == len(self._order):
                return tuple(word for _, word in sorted(zip(self._order, chosen, strict=True)))
            stack.append(self._choices(chosen, used))
        return ()

    def _choices(self, chosen: list[int], used: set[int]) -> Iterator[tuple[int, set[int]]]:
        """The words that the next factor may take, each with those of the effects that it completes."""
        place = len(chosen)
        basic = max(chosen, default=0).bit_length()
        offsets = [0] + [_product(chosen, others) for others in self._completed[place]]
        if len(set(offsets)) < len(offsets):
            return
        # To skip equivalent designs, factors that can be swapped take basic columns first, and then words in order.
        follows = self._is_like_last[place] and chosen[-1].bit_count() > 1
        words = [1 << basic] if basic < self._bits and not follows else []
        start = self._rank[chosen[-1]] + 1 if follows else 0
        words += [word for word in self._candidates[start:] if word < 1 << basic]
        for word in words:
            self._tried += len(offsets)
            if self._tried > _MOST_WORDS_TRIED:
                raise _SearchLimit
            new = {word ^ offset for offset in offsets}
            if used.isdisjoint(new):
                yield word, new
