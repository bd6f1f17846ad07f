"""Texts with named placeholders: decks, and the words of a command."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from otuq._base.errors import CannotRun, InputError
from otuq._base.validation import Array, shown, suggestion
from otuq.inputs.inputs import Inputs

_FORMAT = re.compile(
    r"(?P<layout>[<>]?[-+ ]?#?0?(?P<width>[1-9]\d{0,2})?)(?:\.(?P<digits>\d{1,2}))?(?P<kind>[deEfFgGD]?)"
)
_MOST_DIGITS = 17
# CalculiX and Abaqus, by their names or by the keywords of their decks.
_KEYWORD_SOLVER = re.compile(r"(?i)(?<![a-z])(?:ccx|abaqus|abq\d)")
_KEYWORD = re.compile(r"(?im)^\*(?:heading|node|element|material|elastic|step|boundary|[cd]load|include)\b")
_KEYWORD_ROOM = 20


class Placeholder(NamedTuple):
    """An input's name, and the format that follows its colon. Without one, it takes at most `room` columns, if any."""

    name: str
    format: str
    room: int = 0

    def text(self, value: float) -> str:
        """`value` as the program is to read it."""
        parsed = _FORMAT.fullmatch(self.format)
        assert parsed is not None
        width, kind = int(parsed["width"] or 0), parsed["kind"]
        if kind == "d":
            if value % 1:
                raise CannotRun(f"{self} takes a whole number, and {self.name} is {value!r}. To round it, use .0f.")
            text = format(int(value), self.format)
        elif kind or parsed["digits"]:
            text = format(value, self.format.replace("D", "E")).replace("E", "D" if kind == "D" else "E")
        else:
            text = _fitted(value, 0)
            text = _fitted(value, width or self.room) if width or 0 < self.room < len(text) else text
            text = text.ljust(width) if self.format.startswith("<") else text.rjust(width)
        if width and len(text) > width:
            raise CannotRun(
                f"{self.name} = {value!r} is written {text}, which overflows the {width} columns of {self} and would "
                f"shift the fields after it. Take fewer digits, or write {Placeholder(self.name, str(width))} for as "
                "many as fit."
            )
        return text

    def seen(self, value: float) -> float:
        """The number that the program gets in place of `value`."""
        return float(self.text(value).replace("D", "E"))

    def __str__(self) -> str:
        return f"{{{self.name}{':' * bool(self.format)}{self.format}}}"


def _fitted(value: float, width: int) -> str:
    """All the digits, or as many as fit. There is always a point: Fortran would put one in of its own."""
    texts = [repr(value), *(f"{value:.{digits}g}" for digits in range(_MOST_DIGITS, 0, -1) if width)]
    for text in texts:
        mantissa, letter, exponent = text.partition("e")
        if not width:
            return f"{mantissa}{'.0' * ('.' not in mantissa)}{letter}{exponent}"
        text = f"{mantissa}{'.' * ('.' not in mantissa)}{letter}{int(exponent) if letter else ''}"
        if len(text) <= width:
            break
    return text


@dataclass(frozen=True)
class Template:
    """Plain texts and placeholders in turn."""

    pieces: tuple[str | Placeholder, ...]

    @classmethod
    def parse(cls, text: str, names: Collection[str], markers: tuple[str, str], has_lines: bool = True) -> Template:
        """Anything between the markers that reads like a name must be one of `names`. Doubled markers stay, single."""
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
            if problem := isinstance(pieces[-1], Placeholder) and _fault(pieces[-1], names):
                line = f"line {text.count(chr(10), 0, match.start()) + 1}: " * has_lines
                doubled = f"{markers[0]}{match[0]}{markers[1]}"
                raise InputError(
                    f"{line}{shown(match[0])} {problem} If that text is the program's own, write {shown(doubled)}, "
                    "or choose other markers."
                )
        return cls((*pieces, text[end:]))

    @property
    def placeholders(self) -> list[Placeholder]:
        """Each one, once."""
        return list(dict.fromkeys(piece for piece in self.pieces if isinstance(piece, Placeholder)))

    def within(self, room: int) -> Template:
        """The same, with no number longer than `room` unless its format says so."""
        return Template(tuple(each if isinstance(each, str) else each._replace(room=room) for each in self.pieces))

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


def room_for_numbers(command: str, decks: Iterable[str]) -> int:
    """How many characters of a number the program reads; 0 if all. CalculiX drops the rest, exponent and all."""
    return _KEYWORD_ROOM if _KEYWORD_SOLVER.search(command) or any(map(_KEYWORD.search, decks)) else 0


# MERGED Whether the formats of a deck keep enough digits for the question asked.

# Rounding matters from this share of an input's spread, or of the step between two runs.
_VISIBLE = 0.05
# Among sampled runs, a few neighbours are close by chance; among finite differences, most are.
_SHARE_OF_STEPS = 0.2
_FEWEST_STEPS = 2


class RoundingWatch:
    """Formats each batch before it is run, so that a field that overflows costs no run."""

    def __init__(self, placeholders: Iterable[Placeholder], inputs: Inputs) -> None:
        self._placeholders = [placeholder for placeholder in placeholders if placeholder.format]
        self._columns = [inputs.names.index(placeholder.name) for placeholder in self._placeholders]
        spreads = {name: float(np.ptp(law.ppf([0.16, 0.84]))) / 2 for name, law in inputs.laws.items()}
        self._scales = np.array(
            [spreads.get(name) or abs(inputs.constants.get(name, 0)) or np.inf for name in inputs.names]
        )
        self._last = np.empty((0, len(inputs.names)))
        self._coarse = np.zeros(len(self._columns), dtype=bool)
        self._blurred, self._steps = np.zeros(len(self._columns), dtype=int), np.zeros(len(self._columns), dtype=int)

    def see(self, x: Array) -> None:
        """Look at these rows."""
        if not self._columns or not len(x):
            return
        x, self._last = np.vstack([self._last, x]), x[-1:].copy()
        moves = np.abs(np.diff(x, axis=0))
        steps = (moves / self._scales).max(axis=1, initial=0)
        for index, (placeholder, column) in enumerate(zip(self._placeholders, self._columns, strict=True)):
            errors = (
                np.array([placeholder.seen(value) for value in x[:, column].tolist()]) - x[:, column]
            ) / self._scales[column]
            self._coarse[index] |= np.abs(errors).max() > _VISIBLE
            self._blurred[index] += np.count_nonzero(np.abs(np.diff(errors)) > _VISIBLE * steps)
            self._steps[index] += np.count_nonzero(moves[:, column])

    @property
    def warnings(self) -> list[str]:
        """The formats that change what the program is asked."""
        is_blurred = self._blurred >= np.maximum(_SHARE_OF_STEPS * self._steps, _FEWEST_STEPS)
        found = []
        for is_at_fault, effect in (
            (self._coarse, "so coarsely that the program does not get the values of the study"),
            (is_blurred & ~self._coarse, "by much of the step between neighbouring runs, so slopes are wrong"),
        ):
            if culprits := [str(each) for each, is_so in zip(self._placeholders, is_at_fault, strict=True) if is_so]:
                found.append(f"the format of {', '.join(culprits[:12])} rounds {effect}. Give it more digits.")
        return found
