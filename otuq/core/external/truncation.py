"""Signs that a table or a log was cut short. Many programs leave the last line unended, so that alone is none."""

from __future__ import annotations

import re

from otuq.core.checks import shown

# A full disk ends a file at a multiple of this, and so does the buffer of a program that dies.
_BLOCK_BYTES = 4096
# A number with so many decimals has lost nothing that matters, unless it is its exponent.
_ENOUGH_DECIMALS = 10
# How far back a line like the last one is looked for.
_TAIL_CHARACTERS = 100_000
_NUMBER = re.compile(r"[-+]?(?=\.?\d)\d*(?:\.(?P<decimals>\d*))?(?:[eEdD][-+]?(?P<exponent>\d*))?")
_COMMA_NUMBER = re.compile(_NUMBER.pattern.replace(r"\.", "[.,]"))


def ends_at_a_block(content: bytes, text: str) -> bool:
    """Whether a file stops inside a line, and just where a block does. `text` is its decoded `content`."""
    return bool(text) and len(content) % _BLOCK_BYTES == 0 and not text.endswith("\n")


def cut_last_line(text: str) -> str | None:
    """Why an unended last line cannot be taken for whole, when it is compared with the last one like it."""
    *above, last = text[-_TAIL_CHARACTERS:].split("\n")
    number = _COMMA_NUMBER if ";" in last or "\t" in last else _NUMBER
    if not number.search(last):
        return None
    outline = _outline(last, number)
    model = next((line for line in reversed(above) if _outline(line, number) == outline), None)
    if model is None:
        is_cut = bool(above) and _outline(above[-1], number).startswith(outline.rstrip(" +-."))
    else:
        is_cut = _may_have_lost_digits(last, model, number)
    if not is_cut:
        return None
    return f"its last line, {shown(last[-60:])}, has no line end and may be cut short"


def _outline(line: str, number: re.Pattern[str]) -> str:
    """The line with each number as 0, and no padding."""
    return " ".join(number.sub(" 0 ", line).split())


def _may_have_lost_digits(last: str, model: str, number: re.Pattern[str]) -> bool:
    *_, end = number.finditer(last)
    *_, usual = number.finditer(model)
    if end.end() < len(last) or end[0] == usual[0]:
        return False
    decimals = len(end["decimals"] or "")
    exponent = len(end["exponent"] or "")
    if not (decimals or exponent):  # 14 may be all of a number, or the start of 1456
        return True
    return exponent < len(usual["exponent"] or "") or (
        not exponent and decimals < min(len(usual["decimals"] or ""), _ENOUGH_DECIMALS)
    )
