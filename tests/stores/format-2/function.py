from dataclasses import dataclass

import numpy as np

WEIGHTS = np.array([1.0, 2.0])
NAMES = {"output": "y"}


@dataclass
class Range:
    end: float = 0.7

    def check(self, a):
        if a > self.end:
            raise ValueError("no convergence")


def weighted(weights):
    return lambda *values: float(weights @ values)


RANGE, total = Range(), weighted(WEIGHTS)


def response(a, b, copies=3):
    RANGE.check(a)
    return {NAMES["output"]: total(a, b), "series": [a * step for step in range(copies)]}
