"""The peak memory of each analysis of a series of 10,000 steps with 10 inputs, over the size of its table of runs."""

from collections.abc import Iterator

import numpy as np
from rows import Row, peak_megabytes

import otuq as uq

STEPS = 10_000
INPUTS = uq.Inputs({f"x{index}": uq.laws.normal(mean=0, sd=1) for index in range(10)})
MODES = np.array([np.cos(index * np.linspace(0, 1, STEPS)) / (1 + index) for index in range(10)])
SERIES = uq.Model(lambda x: x @ MODES, vectorized=True)
NOISY = uq.Model(lambda x: x @ MODES + 0.3 * np.random.standard_normal((len(x), 1)), vectorized=True)
WITH_A_NUMBER = uq.Model(lambda x: {"T": x @ MODES, "sum": x.sum(axis=1)}, vectorized=True)
NUMBER = uq.Model(lambda x: x.sum(axis=1), vectorized=True)

# Each call with the number of runs of its design.
CALLS = {
    "sobol": ("uq.sobol(SERIES, INPUTS, n=1024, seed=1)", 12 * 1024),
    "  of a noisy model": ("uq.sobol(NOISY, INPUTS, n=1024, seed=1)", 12 * 1024),
    "shapley": ("uq.shapley(SERIES, INPUTS, n=1024, seed=1)", 11 * 1024),
    "morris": ("uq.morris(SERIES, INPUTS, trajectories=1024, seed=1)", 11 * 1024),
    "dgsm": ("uq.dgsm(SERIES, INPUTS, n=1024, seed=1)", 11 * 1024),
    "propagate": ("uq.propagate(SERIES, INPUTS, n=12_000, seed=1)", 12_000),
    "wilks.bound": ("uq.wilks.bound(uq.simulate(SERIES, INPUTS, n=12_000, seed=1), joint=False)", 12_000),
    "correlations": ("uq.correlations(uq.simulate(SERIES, INPUTS, n=12_000, seed=1), bootstrap=0)", 12_000),
}


def peak(call: str) -> float:
    return peak_megabytes(f"from long_series import *\n{call}")


def long_series() -> Iterator[Row]:
    for name, (call, runs) in CALLS.items():
        yield Row(f"{name}, peak memory", peak(call), "its table", runs * STEPS * 8 / 1e6, "MB", most_ratio=2)
    beside, alone = (
        peak(f"uq.monte_carlo({model}, INPUTS, output=-1, above=3, n=50_000, seed=1)")
        for model in ("WITH_A_NUMBER", "NUMBER")
    )
    yield Row("monte_carlo beside a series", beside, "without the series", alone, "MB", most_ratio=2)


GROUPS = (long_series,)
