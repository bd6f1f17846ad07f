"""The failed runs of one call: how many, the first, and where they lie."""

from __future__ import annotations

import numpy as np

from otuq.core.checks import Array
from otuq.core.errors import ModelError
from otuq.core.formatting import counted, near
from otuq.core.inputs import Inputs
from otuq.core.models.outcomes import Failure

_INPUTS_IN_A_MESSAGE = 12
_RANGES_IN_A_MESSAGE = 3
_BY_CHANCE = 0.05


class FailureLog:
    """Keeps the range of each input over the failed runs, so its size does not grow with them."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self.count = inputs, 0
        self._first = ""
        self._low, self._high = np.full(len(inputs.names), np.inf), np.full(len(inputs.names), -np.inf)

    def add(self, failure: Failure, x: Array) -> None:
        """Count the rows of `x` as failed."""
        self.count += len(x)
        self._low, self._high = np.minimum(self._low, x.min(axis=0)), np.maximum(self._high, x.max(axis=0))
        if not self._first:
            where = f"on a batch of {len(x):,} runs" if failure.is_shared else f"at {self._point(x[0])}"
            self._first = f"the model {failure.reason.rstrip('.')} {where}."

    def error(self, failure: Failure) -> ModelError:
        """The error that stops a call at its first `failure`."""
        remedy = (
            "That failure was stored earlier: set retry_failed to run it again"
            if failure.is_stored
            else "Mend the model"
        )
        advice = f"{remedy}, or set on_failure to 'skip' or 'worst' to go on past failed runs."
        return ModelError(f"{self._first} {advice}\n{failure.details}".rstrip())

    def warnings(self, runs: int) -> list[str]:
        """The warning on the failures among these `runs`."""
        if not self.count:
            return []
        return [f"{self.count:,} of {counted(runs, 'run')} failed. First, {self._first}{self._region()}"]

    def _point(self, row: Array) -> str:
        values = [f"{name}={value:.9g}" for name, value in zip(self._inputs.names, row, strict=True)]
        return ", ".join(values[:_INPUTS_IN_A_MESSAGE]) + ", ..." * (len(values) > _INPUTS_IN_A_MESSAGE)

    def _region(self) -> str:
        """The ranges that are too narrow for chance, or else the narrowest."""
        count, random = self.count, set(self._inputs.random_names)
        laws = {name: law for name, law in self._inputs.laws.items() if name in random}
        if count < 2 or not laws:
            return ""
        ranges = []
        for name, low, high in zip(self._inputs.names, self._low, self._high, strict=True):
            if name in laws:
                share = float(np.clip(laws[name].cdf(high) - laws[name].cdf(low) + laws[name].pmf(low), 0, 1))
                ends = f"from {near(low, high - low)} to {near(high, high - low)}" if low < high else f"at {low:.9g}"
                ranges.append((share, f"{name} {ends} ({100 * share:.3g} % of its law)"))
        ranges.sort(key=lambda entry: entry[0])
        # The law of the range of `count` independent uniform draws.
        telling = [
            text
            for share, text in ranges
            if share ** (count - 1) * (count - (count - 1) * share) < _BY_CHANCE / len(laws)
        ]
        if telling:
            return f" They all have {' and '.join(telling[:_RANGES_IN_A_MESSAGE])}."
        return f" No input's range sets them apart; the narrowest is {ranges[0][1]}."
