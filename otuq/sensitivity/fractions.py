"""The smallest regular two-level design that keeps given effects apart. Native: OpenTURNS has only full designs.

In 2^k runs a factor is a word of k bits: its column is the product of those basic columns. An interaction is the
exclusive or of its factors' words, and two effects are aliased when their words are equal. The mean is the word 0.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from otuq.core.checks import Array

Effect = tuple[int, ...]

# Showing that no design of some size exists can take longer than any study, so the search gives up at this effort.
_EFFORT = 3_000_000
_LISTED_EFFECTS = 5000


@dataclass(frozen=True)
class Fraction:
    """One word for each factor. `is_smallest` is False when a smaller design was neither found nor ruled out."""

    words: tuple[int, ...]
    is_smallest: bool

    @property
    def size(self) -> int:
        """The number of runs."""
        return 1 << max(self.words).bit_length()

    def word(self, effect: Effect) -> int:
        """The word of a factor or of an interaction."""
        return functools.reduce(operator.xor, (self.words[factor] for factor in effect), 0)

    def column(self, effect: Effect) -> Array:
        """Its sign in each run, in Yates's order: the first run has every basic factor low."""
        lows = np.bitwise_count(~np.arange(self.size) & self.word(effect))
        return np.where(lows % 2, -1.0, 1.0)

    def aliases(self, effects: Sequence[Effect]) -> tuple[list[list[Effect]], int]:
        """The effects that share the column of each, and the highest order that was looked at."""
        factors, found = range(len(self.words)), {self.word(effect): list[Effect]() for effect in effects}
        order = min(2, len(factors))
        while order < len(factors) and sum(math.comb(len(factors), k + 1) for k in range(order + 1)) <= _LISTED_EFFECTS:
            order += 1
        for other in itertools.chain(*(itertools.combinations(factors, k + 1) for k in range(order))):
            found.get(self.word(other), []).append(other)
        return [[other for other in found[self.word(effect)] if other != effect] for effect in effects], order


class _GaveUp(Exception):
    pass


def smallest_fraction(count: int, interactions: Sequence[Effect]) -> Fraction:
    """The design of fewest runs in which the mean, the `count` factors and these interactions all differ."""
    is_smallest = True
    for bits in range((count + len(interactions)).bit_length(), count):
        for candidates in _orderings(count, bits):
            try:
                words = _Search(count, interactions, bits, candidates).words()
            except _GaveUp:
                continue
            if words:
                return Fraction(words, is_smallest)
            break
        else:
            is_smallest = False
    return Fraction(tuple(1 << factor for factor in range(count)), is_smallest)


def _orderings(count: int, bits: int) -> list[list[int]]:
    """The orders in which words are tried. The first gives the cleaner aliases, and the second packs tighter."""
    words = list(range(1, 1 << bits))
    # Long words alias only high orders, which settles a half fraction. Odd ones keep all factors clear of all pairs.
    return [sorted(words, key=lambda word: (count > bits + 1 and word.bit_count() % 2 == 0, -word.bit_count())), words]


class _Search:
    """Depth first, from the factor with most interactions. Each is a new basic column, or a product of those."""

    def __init__(self, count: int, interactions: Sequence[Effect], bits: int, candidates: list[int]) -> None:
        self._bits, self._candidates, self._effort = bits, candidates, 0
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
            chosen.append(found[0])
            taken.append(found[1])
            used |= found[1]
            if len(chosen) == len(self._order):
                return tuple(word for _, word in sorted(zip(self._order, chosen, strict=True)))
            stack.append(self._choices(chosen, used))
        return ()

    def _choices(self, chosen: list[int], used: set[int]) -> Iterator[tuple[int, set[int]]]:
        """The words that the next factor may take, each with those of the effects that it completes."""
        place, basic = len(chosen), max(chosen, default=0).bit_length()
        offsets = [
            0,
            *(functools.reduce(operator.xor, (chosen[k] for k in others)) for others in self._completed[place]),
        ]
        if len(set(offsets)) < len(offsets):
            return
        # Factors that play the same part can be swapped, so their basic columns come first, and then words in order.
        follows = self._is_like_last[place] and chosen[-1].bit_count() > 1
        words = [1 << basic] if basic < self._bits and not follows else []
        start = self._rank[chosen[-1]] + 1 if follows else 0
        words += [word for word in self._candidates[start:] if word < 1 << basic]
        for word in words:
            self._effort += len(offsets)
            if self._effort > _EFFORT:
                raise _GaveUp
            if used.isdisjoint(new := {word ^ offset for offset in offsets}):
                yield word, new
