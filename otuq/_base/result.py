"""What every result has: its cost, its warnings, and its forms as text, HTML, a plot and JSON."""

from __future__ import annotations

import dataclasses
import html
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from otuq._base.errors import warn
from otuq._base.formatting import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """The base of every result. A subclass gives its fields, `title`, `answer`, `tables` and `plot`.

    Attributes
    ----------
    calls
        The number of model runs that the answer rests on.
    new_calls
        The runs that this call really made, without those taken from a store or an earlier result.
    warnings
        Why the answer may be less trustworthy than it looks. Each was also issued as a `UQWarning`.
    seed
        The seed that repeats the call; None when nothing was drawn.
    """

    title: ClassVar[str] = "Result"

    calls: int = 0
    new_calls: int = 0
    warnings: tuple[str, ...] = ()
    seed: int | None = None

    def answer(self) -> str:
        """The answer, in a sentence or two."""
        raise NotImplementedError

    def tables(self) -> list[Grid]:
        """The figures behind the answer."""
        return []

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the result.

        Parameters
        ----------
        ax
            The Matplotlib axes to draw on; by default, those of a new figure.

        Returns
        -------
        Axes
        """
        raise NotImplementedError

    def views(self) -> list[dict[str, Any]]:
        """The keywords of `plot` for each picture that a report shows."""
        return [{}]

    def announced(self) -> Self:
        """Issue the warnings. A public function calls this once, on the result that it returns."""
        for message in self.warnings:
            warn(str(message))
        return self

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data, ready for JSON: infinities and NaN become None."""
        names = [field.name for field in dataclasses.fields(self) if not field.name.startswith("_")]
        shared = [field.name for field in dataclasses.fields(Result)]
        return {name: json_ready(getattr(self, name)) for name in sorted(names, key=shared.__contains__)}

    def nested_dict(self) -> dict[str, Any]:
        """What stands for this result inside the `to_dict` of another."""
        return self.to_dict()

    def __repr__(self) -> str:
        parts = [self.answer(), *(table.text() for table in self.tables())]
        return "\n".join(parts + [f"Warning: {message}" for message in self.warnings])

    def _repr_html_(self) -> str:
        # Jupyter would hand $...$ to MathJax without these two classes.
        parts = [f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(self.answer())}</p>']
        parts += [table.html() for table in self.tables()]
        parts += [f"<p><strong>Warning:</strong> {html.escape(message)}</p>" for message in self.warnings]
        return "".join(parts) + "</div>"


def json_ready(value: Any) -> Any:
    """`value` as dicts, lists, texts, finite numbers and None."""
    if isinstance(value, Result):
        return value.nested_dict()
    if isinstance(value, np.ndarray | np.generic):
        return json_ready(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {_json_key(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if dataclasses.is_dataclass(value):
        return {field.name: json_ready(getattr(value, field.name)) for field in dataclasses.fields(value)}
    return value if value is None or isinstance(value, str | int) else str(value)


def _json_key(key: object) -> str:
    return ",".join(map(str, key)) if isinstance(key, tuple) else str(key)
