"""Texts with named placeholders (decks, and the words of a command), and a check that they keep enough digits."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from otuq._base.errors import CannotRun, InputError
from otuq._base.validation import Array, shown, suggestion
from otuq.inputs.inputs import Inputs

# The significant digits that write any double exactly.
_MOST_DIGITS = 17
# CalculiX and Abaqus read so many characters of a number.
_KEYWORD_CHARACTERS = 20
# Rounding matters from this share of an input's spread, or of the step between two runs. A choice, not tuned.
_ROUNDING_SHARE = 0.05
# Slopes are spoilt if it matters on this share of the steps; a few sampled runs are close by chance. A choice too.
_SHARE_OF_STEPS = 0.2
# It must also matter on at least this many steps. A choice too.
_FEWEST_STEPS = 2
# The spread of a law is half the gap between these quantiles, as the sd of a normal law is.
_SPREAD_LEVELS = (0.16, 0.84)
# The most placeholders that a message lists. A choice.
_PLACEHOLDERS_IN_A_MESSAGE = 12

_FORMAT = re.compile(
    r"(?P<layout>[<>]?[-+ ]?#?0?(?P<width>[1-9]\d{0,2})?)(?:\.(?P<digits>\d{1,2}))?(?P<kind>[deEfFgGD]?)"
)
# CalculiX and Abaqus, by their names or by the keywords of their decks.
_KEYWORD_SOLVER = re.compile(r"(?i)(?<![a-z])(?:ccx|abaqus|abq\d)")
_KEYWORD = re.compile(r"(?im)^\*(?:heading|node|element|material|elastic|step|boundary|[cd]load|include)\b")


class Placeholder(NamedTuple):
    """An input's name, and the format that follows its colon. Without one, it takes at most `limit` columns, if any."""

    name: str
    format: str
    limit: int = 0

    def text(self, value: float) -> str:
        """`value` as the program is to read it."""
        parsed = _FORMAT.fullmatch(self.format)
        assert parsed is not None
        width = int(parsed["width"] or 0)
        kind = parsed["kind"]
        if kind == "d":
            if value % 1:
                raise CannotRun(f"{self} takes a whole number, and {self.name} is {value!r}. To round it, use .0f.")
            text = format(int(value), self.format)
        elif kind or parsed["digits"]:
            text = format(value, self.format.replace("D", "E")).replace("E", "D" if kind == "D" else "E")
        else:
            text = _with_all_digits(value)
            if width or 0 < self.limit < len(text):
                text = _fitted(value, width or self.limit)
            text = text.ljust(width) if self.format.startswith("<") else text.rjust(width)
        if width and len(text) > width:
            raise CannotRun(
                f"{self.name} = {value!r} is written {text}, which overflows the {width} columns of {self} and would "
                f"shift the fields after it. Take fewer digits, or write {Placeholder(self.name, str(width))} for as "
                "many as fit."
            )
        return text

    def as_read(self, value: float) -> float:
        """The number that the program gets in place of `value`."""
        return float(self.text(value).replace("D", "E"))

    def __str__(self) -> str:
        return f"{{{self.name}:{self.format}}}" if self.format else f"{{{self.name}}}"


def _with_all_digits(value: float) -> str:
    """The value at full precision, always with a decimal point: without one, Fortran assumes implied decimals."""
    mantissa, letter, exponent = repr(value).partition("e")
    return f"{mantissa if '.' in mantissa else mantissa + '.0'}{letter}{exponent}"


def _fitted(value: float, width: int) -> str:
    """As many digits as fit, with a point and the shortest exponent."""
    for text in [repr(value), *(f"{value:.{digits}g}" for digits in range(_MOST_DIGITS, 0, -1))]:
        mantissa, letter, exponent = text.partition("e")
        text = mantissa if "." in mantissa else mantissa + "."
        if letter:
            text += f"e{int(exponent)}"
        if len(text) <= width:
            break
    return text


@dataclass(frozen=True)
class Template:
    """Plain texts and placeholders in turn."""

    pieces: tuple[str | Placeholder, ...]

    @classmethod
    def parse(cls, text: str, names: Collection[str], markers: tuple[str, str], is_file: bool = True) -> Template:
        """Anything between the markers that reads like a name must be in `names`. `{{x}}` gives the literal `{x}`."""
        left, right = map(re.escape, markers)
        name = "|".join([*map(re.escape, sorted(names, key=len, reverse=True)), r"[^\W\d]\w*"])
        # ${HOME} is the shell's. After a space, a colon belongs to the deck: {mesh: fine}.
        inside = rf"({name})(?::((?: ?\d|[^\s\"'])[^\s\"']{{0,15}}?))?"
        pattern = rf"{left}({left}{inside}{right}){right}|(?<!\$){left}{inside}{right}"
        pieces: list[str | Placeholder] = []
        end = 0
        for match in re.finditer(pattern, text):
            pieces += [text[end : match.start()], match[1] or Placeholder(match[4], match[5] or "")]
            end = match.end()
            problem = _fault(pieces[-1], names) if isinstance(pieces[-1], Placeholder) else None
            if problem:
                line = f"line {text.count(chr(10), 0, match.start()) + 1}: " if is_file else ""
                doubled = f"{markers[0]}{match[0]}{markers[1]}"
                raise InputError(
                    f"{line}{shown(match[0])} {problem} If that text is the program's own, write {shown(doubled)}, "
                    "or choose other markers."
                )
        return cls((*pieces, text[end:]))

    @property
    def placeholders(self) -> list[Placeholder]:
        """The distinct placeholders, in order."""
        return list(dict.fromkeys(piece for piece in self.pieces if isinstance(piece, Placeholder)))

    def limited_to(self, limit: int) -> Template:
        """The same, with no number longer than `limit` unless its format says so."""
        return Template(tuple(each if isinstance(each, str) else each._replace(limit=limit) for each in self.pieces))

    def filled(self, values: Mapping[str, float]) -> str:
        """The text of one run."""
        return "".join(piece if isinstance(piece, str) else piece.text(values[piece.name]) for piece in self.pieces)


def _fault(placeholder: Placeholder, names: Collection[str]) -> str | None:
    if placeholder.name not in names:
        return f"is a placeholder for no input. {suggestion(placeholder.name, names)}"
    parsed = _FORMAT.fullmatch(placeholder.format)
    is_width_alone = parsed is not None and not (parsed["kind"] or parsed["digits"])
    if (
        parsed is None
        or (parsed["kind"] == "d" and parsed["digits"])
        or (is_width_alone and parsed["layout"].lstrip("<>") != (parsed["width"] or ""))
    ):
        return "has no valid format, such as 12.5e, 10.4f, 5d, or a width alone."
    return None


def most_characters(command: str, decks: Iterable[str]) -> int:
    """How many characters of a number the program reads; 0 if all. CalculiX drops the rest, exponent and all."""
    return _KEYWORD_CHARACTERS if _KEYWORD_SOLVER.search(command) or any(map(_KEYWORD.search, decks)) else 0


class RoundingCheck:
    """Formats each batch before it is run, so that a field that overflows costs no run."""

    def __init__(self, placeholders: Iterable[Placeholder], inputs: Inputs) -> None:
        self._placeholders = [placeholder for placeholder in placeholders if placeholder.format]
        self._columns = [inputs.names.index(placeholder.name) for placeholder in self._placeholders]
        spreads = {name: float(np.ptp(law.ppf(_SPREAD_LEVELS))) / 2 for name, law in inputs.laws.items()}
        self._scales = np.array(
            [spreads.get(name) or abs(inputs.constants.get(name, 0)) or np.inf for name in inputs.names]
        )
        self._last = np.empty((0, len(inputs.names)))
        self._is_coarse = np.zeros(len(self._columns), dtype=bool)
        self._rounded_steps = np.zeros(len(self._columns), dtype=int)
        self._steps = np.zeros(len(self._columns), dtype=int)

    def see(self, x: Array) -> None:
        """Check these rows, and the step to them from the last batch."""
        if not self._columns or not len(x):
            return
        x = np.vstack([self._last, x])
        self._last = x[-1:].copy()
        moves = np.abs(np.diff(x, axis=0))
        steps = (moves / self._scales).max(axis=1, initial=0)
        for index, (placeholder, column) in enumerate(zip(self._placeholders, self._columns, strict=True)):
            rounded = np.array([placeholder.as_read(value) for value in x[:, column].tolist()])
            errors = (rounded - x[:, column]) / self._scales[column]
            self._is_coarse[index] |= np.abs(errors).max() > _ROUNDING_SHARE
            self._rounded_steps[index] += np.count_nonzero(np.abs(np.diff(errors)) > _ROUNDING_SHARE * steps)
            self._steps[index] += np.count_nonzero(moves[:, column])

    @property
    def warnings(self) -> list[str]:
        """The formats that change what the program is asked."""
        spoils_steps = self._rounded_steps >= np.maximum(_SHARE_OF_STEPS * self._steps, _FEWEST_STEPS)
        found = []
        for is_at_fault, effect in (
            (self._is_coarse, "so coarsely that the program does not get the values of the study"),
            (spoils_steps & ~self._is_coarse, "by much of the step between neighbouring runs, so slopes are wrong"),
        ):
            faulty = [str(self._placeholders[index]) for index in np.flatnonzero(is_at_fault)]
            if faulty:
                formats = ", ".join(faulty[:_PLACEHOLDERS_IN_A_MESSAGE])
                found.append(f"the format of {formats} rounds {effect}. Give it more digits.")
        return found
