"""The kinds of answer. `fault(value)` is None for a right value, and otherwise a hint.

`mistakes` maps a hint to the wrong answer that calls for it. `hint` serves for any other wrong answer.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from scipy import stats

from .reading import Array, Unanswered, Unreadable, by_name, call, numbers, word, words

PERCENTAGE = "This looks like a percentage. Give a fraction of 1."
# Enough for an answer that was copied with three significant digits.
THREE_DIGITS = 5e-3


class Answer(Protocol):
    def fault(self, value: Any) -> str | None: ...


class Exercise:
    """The answers of one exercise by name, and where their expected values come from."""

    def __init__(self, source: str, /, **answers: Answer) -> None:
        self.source = source
        self.answers = answers


@dataclass(frozen=True)
class Number:
    """One number, right within `rtol` of its size or within `atol`, if that is given. An int must be exact."""

    expected: float
    hint: str
    mistakes: Mapping[str, float] = field(default_factory=dict)
    rtol: float = THREE_DIGITS
    atol: float = 0

    def fault(self, value: Any) -> str | None:
        found = numbers(value)
        if found.size != 1:
            return f"One number is expected, and this has {found.size}."
        if self._matches(found[0], self.expected):
            return None
        for hint, wrong in self.mistakes.items():
            if self._matches(found[0], wrong):
                return hint
        if 0 < abs(self.expected) <= 1 and self._matches(found[0] / 100, self.expected):
            return PERCENTAGE
        return self.hint

    def _matches(self, found: float, target: float) -> bool:
        exact = isinstance(self.expected, int) and isinstance(target, int)
        return bool(abs(found - target) <= (self.atol or (1e-9 if exact else self.rtol * abs(target))))


@dataclass(frozen=True)
class Numbers:
    """Numbers by name, with the tolerances of `Number`. A mistake lists only the names that it gets wrong."""

    expected: Mapping[str, float]
    hint: str
    mistakes: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    rtol: float = THREE_DIGITS
    atol: float = 0

    def fault(self, value: Any) -> str | None:
        found = numbers(by_name(value, list(self.expected)))
        if found.size != len(self.expected):
            return f"Give one number for each of {', '.join(self.expected)}."
        entries = dict(zip(self.expected, found, strict=True))
        if not (off := self._off(entries, self.expected)):
            return None
        for hint, wrong in self.mistakes.items():
            if not self._off(entries, wrong):
                return hint
        if not self._off({name: entry / 100 for name, entry in entries.items()}, self.expected):
            return PERCENTAGE
        return f"Look again at {', '.join(off)}. {self.hint}"

    def _off(self, entries: Mapping[str, float], targets: Mapping[str, float]) -> list[str]:
        return [
            name
            for name, target in targets.items()
            if not abs(entries[name] - target) <= (self.atol or self.rtol * abs(target))
        ]


@dataclass(frozen=True)
class Function:
    """A function, which must agree with `expected` on each tuple of arguments in `trials`."""

    expected: Callable[..., Any]
    trials: Sequence[tuple[Any, ...]]
    hint: str
    mistakes: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    rtol: float = 1e-3

    def fault(self, value: Any) -> str | None:
        if not callable(value):
            return "Give the function itself, without calling it."
        results = [self._try(value, trial) for trial in self.trials]
        if (index := self._first_gap(results, self.expected)) is None:
            return None
        for hint, wrong in self.mistakes.items():
            if self._first_gap(results, wrong) is None:
                return hint
        returned = ", ".join(f"{entry:.4g}" for entry in results[index][:6]) or "nothing"
        return f"{_describe(self.trials[index])}, it should not return {returned}. {self.hint}"

    def _try(self, function: Callable[..., Any], trial: tuple[Any, ...]) -> Array:
        try:
            return call(function, *trial)
        except Unanswered:
            if trial is self.trials[0]:
                raise
            raise Unreadable(f"{_describe(trial)}, it returns nothing. Has every branch a return?") from None
        except Unreadable:
            raise
        except Exception as error:
            raise Unreadable(f"{_describe(trial)}, it raises {type(error).__name__}: {error}") from None

    def _first_gap(self, results: list[Array], reference: Callable[..., Any]) -> int | None:
        for index, (result, trial) in enumerate(zip(results, self.trials, strict=True)):
            target = call(reference, *trial)
            if result.shape != target.shape or not np.allclose(result, target, rtol=self.rtol, atol=1e-7):
                return index
        return None


def _describe(trial: tuple[Any, ...]) -> str:
    if all(np.isscalar(argument) for argument in trial):
        return f"Called with ({', '.join(f'{argument:g}' for argument in trial)})"
    return "On a small example"


@dataclass(frozen=True)
class Sample:
    """Draws from the law whose CDF is `expected`, judged by the Kolmogorov-Smirnov test."""

    expected: Callable[[Array], Array]
    size: int
    hint: str
    mistakes: Mapping[str, Callable[[Array], Array]] = field(default_factory=dict)

    def fault(self, value: Any) -> str | None:
        draws = numbers(value)
        if draws.size < self.size:
            return f"At least {self.size:,} draws are expected, and this has {draws.size:,}."
        for hint, cdf in [(None, self.expected), *self.mistakes.items()]:
            # A right sample is refused for one seed in a billion.
            if stats.kstest(draws, cdf, method="asymp").pvalue > 1e-9:
                return hint
        return self.hint


@dataclass(frozen=True)
class Choice:
    """One of a few words. Each wrong one has its own hint."""

    expected: str
    mistakes: Mapping[str, str]

    def fault(self, value: Any) -> str | None:
        chosen = word(value)
        if chosen == word(self.expected):
            return None
        for hint, wrong in self.mistakes.items():
            if chosen == word(wrong):
                return hint
        return f"Answer with one of: {', '.join(sorted([self.expected, *self.mistakes.values()]))}."


@dataclass(frozen=True)
class Names:
    """A set of names, in any order."""

    expected: set[str]
    hint: str
    mistakes: Mapping[str, set[str]] = field(default_factory=dict)

    def fault(self, value: Any) -> str | None:
        found = words(value)
        for hint, names in [(None, self.expected), *self.mistakes.items()]:
            if found == words(names):
                return hint
        return self.hint


@dataclass(frozen=True)
class Enclosure:
    """Sure bounds, as a result or a pair. They vary with the seed, but always hold `expected`, and are not too wide."""

    expected: float
    budget: int
    widest_ratio: float
    hint: str

    def fault(self, value: Any) -> str | None:
        is_result = hasattr(value, "calls") and hasattr(value, "lower")
        lower, upper = numbers([value.lower, value.upper] if is_result else by_name(value, ["lower", "upper"]))
        if is_result and value.calls > self.budget:
            return f"This took {value.calls} runs, and you have {self.budget}. Set budget=."
        if lower > upper:
            return "The lower bound comes first."
        if not lower <= self.expected <= upper:
            if lower <= 1 - self.expected <= upper:
                return "These bounds are on the opposite event. Look at above= and below=."
            return f"These bounds miss the true value, which sure bounds never do. {self.hint}"
        if upper > self.widest_ratio * lower:
            return "These bounds hold, but are needlessly wide. Spend the whole budget, and let otuq choose the runs."
        return None


@dataclass(frozen=True)
class Rule:
    """An answer that needs a judge of its own."""

    judge: Callable[[Any], str | None]

    def fault(self, value: Any) -> str | None:
        return self.judge(value)
