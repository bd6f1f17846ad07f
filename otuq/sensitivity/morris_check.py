"""The runs that confirm Morris's verdict of "negligible".

A few trajectories seldom meet a threshold or a resonance, which may still hold much of the variance. So the factors
that seem negligible are moved together in pairs of runs, spread evenly out to the far tails of every input. If that
changes the output, bisection on the worst pair finds the factors at fault, and the others are tested again without
them. A factor is an input, or a group of inputs.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from otuq.core.checks import Array, Indices
from otuq.core.constancy import standardised
from otuq.core.distributions.law import Law
from otuq.core.distributions.spacing import SCORES, search_coordinate
from otuq.core.inputs import Inputs
from otuq.core.models.runner import Runner
from otuq.sensitivity.trajectories import moved_off

# The pairs reach this normal score, which leaves out 0.1 % of each tail.
_REACH = 3.1
# The values of a discrete input are found at so many scores within that reach, and each gets the same share of runs.
_SCORES_OF_ATOMS = 1000
# A move covers this share of the range, wrapping round at its end. Its length varies, so that no symmetry or period of
# the model hides it.
_SHORTEST_MOVE, _LONGEST_MOVE = 0.3, 0.7
# In the bisection, factors are at fault if they cause this share of the worst pair's change.
_FAULTY_SHARE = 0.2


class NegligibilityCheck:
    """Pairs of runs that follow those of the `runner`. `factors` gives the places of each among the random inputs."""

    def __init__(
        self,
        runner: Runner,
        inputs: Inputs,
        factors: Sequence[Sequence[int]],
        pairs: int,
        source: np.random.Generator,
    ) -> None:
        self._runner, self._inputs, self._factors = runner, inputs, factors
        self._rows = {row.tobytes(): index for index, row in enumerate(runner.x)}
        laws = [inputs.laws[name] for name in inputs.random_names]
        strata = source.permuted(np.tile(np.arange(pairs), (len(laws), 1)), axis=1)
        shares = (strata + source.random(strata.shape)) / max(pairs, 1)
        moved = (shares + source.uniform(_SHORTEST_MOVE, _LONGEST_MOVE, shares.shape)) % 1
        self._starts = np.column_stack([*map(_spread_values, laws, shares)])
        ends = map(_spread_values, laws, moved)
        self._ends = np.column_stack([*map(moved_off, laws, self._starts.T, ends)])
        self._extremes = np.column_stack([law.from_normal(np.array([-_REACH, _REACH])) for law in laws])
        # Members of a set go to opposite ends at random, so that their effects do not cancel every time.
        self._extremes = source.permuted(self._extremes, axis=0)

    def confirmed(self, candidates: Indices, columns: Sequence[int], allowed: Array) -> Indices:
        """Those of the `candidates` that together cause no more than the `allowed` share of each column's variance."""
        nothing = candidates[:0]
        if not (len(candidates) and len(self._starts)):
            return nothing
        ends = self._moved(self._starts, self._ends, candidates)
        before, after = np.split(self._outputs(np.vstack([self._starts, ends]))[:, columns], 2)
        is_whole = ~np.isnan(before + after).any(axis=1)
        if 2 * is_whole.sum() <= len(before):
            return nothing
        sd = standardised(np.vstack([before[is_whole], after[is_whole]]))[2]
        # Half the mean square change is Jansen's estimate of the variance that the moved factors cause.
        limit = np.where(sd > 0, sd * np.sqrt(2 * allowed), np.inf)
        changes = np.nan_to_num((after - before) / limit)
        if _is_within(changes[is_whole]):
            return candidates
        worst, column = np.unravel_index(np.abs(changes).argmax(), changes.shape)
        least = _FAULTY_SHARE * abs(after - before)[worst, column]
        faulty = self._faulty(candidates, np.array([self._starts[worst], ends[worst]]), columns[int(column)], least)
        others = np.setdiff1d(candidates, faulty)
        if not len(others):
            return nothing
        again = np.flatnonzero((np.abs(changes) > 1).any(axis=1))
        after = self._outputs(self._moved(self._starts[again], self._ends[again], others))[:, columns]
        changes[again] = (after - before[again]) / limit
        return others if _is_within(changes[is_whole]) else nothing

    def _faulty(self, candidates: Indices, pair: Array, column: int, least: float) -> list[int]:
        """The factors that, taken to either extreme, move the output of either run of a `pair` by `least` or more."""
        outputs = self._outputs(pair)[:, column]
        faulty: list[int] = []
        suspects = [candidates]
        while suspects:
            faulty += [int(each[0]) for each in suspects if len(each) == 1]
            halves = [half for each in suspects if len(each) > 1 for half in np.array_split(each, 2)]
            if not halves:
                break
            rows = [self._moved(pair, extreme, half) for half in halves for extreme in self._extremes]
            changes = self._outputs(np.vstack(rows))[:, column].reshape(len(halves), 2, 2) - outputs
            # A failed run clears nothing.
            suspects = [half for half, change in zip(halves, changes, strict=True) if not (abs(change) < least).all()]
        return faulty

    def _moved(self, rows: Array, values: Array, factors: Indices) -> Array:
        """`rows`, with the `values` of these factors."""
        members = [axis for factor in factors for axis in self._factors[factor]]
        return np.where(np.isin(np.arange(rows.shape[1]), members), values, rows)

    def _outputs(self, rows: Array) -> Array:
        """Those at rows of the random inputs. No point is run twice."""
        x = self._inputs.with_constants(rows)
        new = {key: row for row in x if (key := row.tobytes()) not in self._rows}
        if new:
            made = len(self._runner.x)
            self._rows |= {key: index for index, key in enumerate(new, made)}
            self._runner.expect(made + len(new))
            with self._runner.past_failures():
                self._runner.run(np.array(list(new.values())))
        return self._runner.y[[self._rows[row.tobytes()] for row in x]]


def _spread_values(law: Law, shares: Array) -> Array:
    """The values at these shares of the way from one far tail to the other."""
    if law.is_discrete:
        values = np.unique(law.from_normal(np.linspace(-_REACH, _REACH, _SCORES_OF_ATOMS)))
        return np.asarray(values[(shares * len(values)).astype(int)])
    coordinate = search_coordinate(law) if law.is_continuous else SCORES
    start, end = np.interp([-_REACH, _REACH], SCORES, coordinate)
    return law.from_normal(np.interp(start + shares * (end - start), coordinate, SCORES))


def _is_within(changes: Array) -> bool:
    """Whether the root mean square of each column is 1 at most. It is not if a run has failed."""
    return bool((np.mean(changes**2, axis=0) <= 1).all())
