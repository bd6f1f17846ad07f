"""The progress bar, and notices while a call goes on."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

DELAY_SECONDS = 2.0


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress(Protocol):
    """The part of a tqdm bar that workflows use."""

    total: int | None

    def update(self, done: int, /) -> object:
        """Count `done` more steps."""


class _Hidden:
    total: int | None = None

    def update(self, done: int, /) -> None:
        pass


@contextmanager
def progress_bar(total: int | None, unit: str, wanted: bool) -> Iterator[Progress]:
    """A bar that appears after a few seconds, on a terminal or in a notebook."""
    if not (wanted and _is_interactive()):
        yield _Hidden()
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, delay=DELAY_SECONDS, leave=False, mininterval=0.25) as bar:
        yield bar


def notice(message: str) -> None:
    """Tell the user now, above any bar, and in a batch job's log too. A warning would come only with the result."""
    from tqdm import tqdm

    if sys.stderr is not None:
        tqdm.write(f"otuq: {message}", file=sys.stderr)
