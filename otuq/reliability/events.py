"""The failure event of a study."""

from __future__ import annotations

from dataclasses import dataclass

from otuq._base.errors import InputError
from otuq._base.formatting import exact
from otuq._base.validation import Array, Mask, finite


@dataclass(frozen=True)
class Event:
    """Y ≥ `threshold` if `is_above`, else Y ≤ `threshold`."""

    threshold: float
    is_above: bool

    @classmethod
    def of(cls, above: float | None, below: float | None) -> Event:
        """The event that exactly one of `above` and `below` states."""
        if (above is None) == (below is None):
            raise InputError("give exactly one of above= (failure is Y ≥ s) and below= (failure is Y ≤ s).")
        return cls(finite("above", above), True) if below is None else cls(finite("below", below), False)

    def holds(self, y: Array) -> Mask:
        """Where the event happens. A failed run is False here: the caller must count those apart."""
        return y >= self.threshold if self.is_above else y <= self.threshold

    def describe(self, output: str) -> str:
        """The event as it is written: "S ≥ 0"."""
        return f"{output} {'≥' if self.is_above else '≤'} {exact(self.threshold)}"
