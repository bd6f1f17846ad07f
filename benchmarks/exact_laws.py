"""Exact laws and tolerance stacks: precision against closed forms, and speed and memory against raw OpenTURNS.

For precision, OpenTURNS is configured as by `method="openturns"`. For speed it has no option set, which is its fastest.
"""

import functools
import itertools
import runpy
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import openturns as ot
import pandas as pd
from rows import Row, peak_megabytes, timed
from scipy import stats

import otuq as uq

# The closed forms are those of the tests.
CASES_FILE = Path(__file__).parent.parent / "tests" / "exact_cases.py"
CASES = runpy.run_path(str(CASES_FILE))
SCORES = np.linspace(-5, 5, 1000)


def openturns_errors(laws: list, weights: list | None, truth: object, x: np.ndarray, far: float) -> list[float]:
    """The absolute errors of the density and of the CDF at `x`, and the relative error of the tail at `far`."""
    with warnings.catch_warnings(action="ignore", category=uq.UQWarning):
        law = uq.linear_combination(laws, weights, method="openturns")
        density, cdf = np.abs([law.pdf(x) - truth.pdf(x), law.cdf(x) - truth.cdf(x)]).max(axis=1)
        return [density, cdf, abs(law.sf(far) / truth.sf(far) - 1)]


def exact_precision() -> Iterator[Row]:
    sums = [build() for build in CASES["SUMS"].values()]
    listing = ((CASES["exponentials"](n), None, CASES["listing_4"](n)) for n in range(1, 1001))
    ours = []
    theirs = []
    for laws, weights, truth in itertools.chain(sums, listing):
        law = uq.linear_combination(laws, weights)
        ours.append((len(laws), CASES["errors"](law, truth)))
        if law.is_continuous and 10 <= len(laws) <= 50:
            theirs.append(openturns_errors(laws, weights, truth, law.ppf([0.01, 0.1, 0.5, 0.9]), law.isf(1e-12)))
    every = [errors for _, errors in ours]
    long = [errors for count, errors in ours if count >= 10]
    density, cdf, tail = np.max(theirs, axis=0)
    baseline = "configured OpenTURNS"
    yield Row("density, from 10 terms", max(e.density for e in long), baseline, density, "", most=1e-12)
    yield Row("CDF, from 10 terms", max(e.cdf for e in long), baseline, cdf, "", most=1e-12)
    yield Row("tails to 1e-30, relative", max(e.tails for e in every), f"{baseline}, at 1e-12", tail, "", most=1e-8)
    yield Row("quantiles to 1e-30, relative", max(e.quantiles for e in every), "", 0, "", most=1e-8)


def densities(table: object) -> np.ndarray:
    stack = uq.tolerance_stack(table)
    return stack.law.pdf(stack.mean + stack.sd * SCORES)


def raw_densities(table: dict) -> np.ndarray:
    columns = (np.asarray(table[key]).tolist() for key in ("law", "low", "mode", "high", "mean", "sd"))
    laws = [
        ot.Uniform(low, high)
        if law == "uniform"
        else ot.Triangular(low, mode, high)
        if law == "triangular"
        else ot.Normal(mean, sd)
        for law, low, mode, high, mean, sd in zip(*columns, strict=True)
    ]
    total = ot.LinearCombinationDistribution(laws, table["weight"].tolist())
    return np.ravel(total.computePDF((total.getMean()[0] + total.getStandardDeviation()[0] * SCORES)[:, None]))


def stack_memory(rows: int) -> float:
    """Of a fresh process that makes the table, the stack, its densities and a reject rate."""
    return peak_megabytes(
        "import runpy, numpy, otuq\n"
        f"stack = otuq.tolerance_stack(runpy.run_path({str(CASES_FILE)!r})['mixed_table']({rows}, 0))\n"
        "stack.law.pdf(stack.mean + stack.sd * numpy.linspace(-5, 5, 1000))\n"
        "stack.reject_rate(high=stack.mean + 6 * stack.sd)"
    )


def stacks() -> Iterator[Row]:
    ot.Log.Show(ot.Log.NONE)
    table = CASES["mixed_table"](100_000, 0)
    million = CASES["mixed_table"](1_000_000, 0)
    assert np.allclose(densities(table), raw_densities(table), rtol=1e-4, atol=1e-8)
    frame = pd.DataFrame(table)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "parts.csv"
        frame.to_csv(path, index=False)
        calls = [functools.partial(densities, source) for source in (table, frame, path, million)]
        ours, of_frame, of_file, large, raw = timed(*calls, lambda: raw_densities(table))
    yield Row("100,000 parts to 1,000 densities", ours, "raw OpenTURNS", raw, most_ratio=1 / 30)
    yield Row("the same, from a data frame", of_frame, "raw OpenTURNS", raw, most_ratio=1 / 30)
    yield Row("the same, from a CSV file", of_file, "raw, from memory", raw)
    yield Row("1,000,000 parts", large, "100,000 parts", ours, most_ratio=12)
    yield Row(
        "1,000,000 parts, memory", stack_memory(1_000_000), "100,000 parts", stack_memory(100_000), "MB", most=1000
    )

    dominated, tail = CASES["dominated_table"](100_000, 1e-4)
    (seconds,) = timed(lambda: uq.tolerance_stack(dominated).law.isf(1e-9))
    stack = uq.tolerance_stack(dominated)
    limit = stack.law.isf(1e-9)
    yield Row("3 large parts: a quantile at 1e-9", seconds, "100,000 mixed parts", ours)
    normal = stats.norm.sf(limit, stack.mean, stack.sd)
    yield Row("its tail's relative error", abs(tail(limit) / 1e-9 - 1), "a normal law", normal / 1e-9 - 1, "")


def listing_4() -> Iterator[Row]:
    """The body of the course's loop, for each n: build the sum, draw 1,000 points, and take the density there."""
    ot.Log.Show(ot.Log.NONE)

    def ours(n: int) -> None:
        law = uq.linear_combination(CASES["exponentials"](n))
        law.pdf(law.rvs(1000, seed=n))

    def raw(n: int) -> None:
        law = ot.LinearCombinationDistribution(CASES["exponentials"](n))
        law.computePDF(law.getSample(1000))

    for n in (10, 11, 12, 15, 20, 30, 50, 100, 300, 1000):
        own, theirs = timed(functools.partial(ours, n), functools.partial(raw, n), repeats=21)
        yield Row(f"Listing 4, n = {n}", 1000 * own, "raw OpenTURNS", 1000 * theirs, "ms", most_ratio=1)


GROUPS = (exact_precision, stacks, listing_4)
