"""From conditional paths to a verdict on each input."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from otuq._base.validation import Array
from otuq.monotone.directions import FALLING, NOT_MONOTONE, RISING, UNDECIDED, WITHOUT_EFFECT
from otuq.monotone.indicators.simulation import Simulated

# A fit that misses more of the variance than this establishes nothing.
LEAST_Q2 = 0.8
# One that misses this share may hide reversals in it.
ROOM_FOR_RIPPLES = 0.01
# Where a monotone model is flat, every path crosses 0. So a reversal must be this sure at some one point, in standard
# deviations; and much surer beside a plateau, where the mean ripples. Of the gentle slopes, those that merely cross 0
# have half at most next to it.
_SURE_REVERSAL, _SURE_ON_A_PLATEAU, _PLATEAU = 2.0, 10.0, 0.55
# A rough fit ripples too, as it does beside the kink of a minimum, by up to about 3 standard deviations.
_SURE_ON_A_ROUGH_FIT = 3.5


@dataclass(frozen=True, eq=False)
class Odds:
    """For each input, the posterior probability of each verdict. They exclude each other.

    `wavering` is that of paths that cross 0 where the model may only be flat.
    """

    by_verdict: dict[str, Array]
    wavering: Array

    @classmethod
    def of(cls, paths: Simulated, threshold: float, missed: float, negligible: float, is_crude: bool) -> Odds:
        """An `effect` under `threshold` is none. `missed` is 1 - Q², and `negligible` the share that was stated.

        A fit that `is_crude` can take a curve for a line, so it establishes nothing.
        """
        is_idle, is_rising, is_falling = paths.effect <= threshold, paths.least > 0, paths.most < 0
        needed = np.where(np.median(paths.plateau, axis=1) > _PLATEAU, _SURE_ON_A_PLATEAU, _SURE_REVERSAL)
        if missed > ROOM_FOR_RIPPLES:
            needed = np.maximum(needed, _SURE_ON_A_ROUGH_FIT)
        is_sure, is_turning = np.median(paths.reversal, axis=1) > needed, ~(is_rising | is_falling | is_idle)
        classes = {
            RISING: is_rising & ~is_idle,
            FALLING: is_falling & ~is_idle,
            NOT_MONOTONE: is_turning & is_sure[:, None],
            # An effect can hide in what the fit leaves unexplained.
            WITHOUT_EFFECT: is_idle & (missed <= negligible**2),
        }
        is_trusted = missed <= 1 - LEAST_Q2 and not is_crude
        odds = {verdict: held.mean(axis=1) * is_trusted for verdict, held in classes.items()}
        return cls(odds, is_turning.mean(axis=1) * ~is_sure * is_trusted)

    def verdicts(self, confidence: float) -> list[str]:
        """For each input, the verdict that reaches this probability, if one does."""
        table, names = np.array(list(self.by_verdict.values())), list(self.by_verdict)
        return [names[odds.argmax()] if odds.max() >= confidence else UNDECIDED for odds in table.T]
