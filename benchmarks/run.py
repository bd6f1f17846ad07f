"""Speed, memory and run-count targets, each beside a baseline measured in the same run.

    python benchmarks/run.py            every row
    python benchmarks/run.py read_runs  only the rows of one group

The exit status is 1 if a target is missed. docs/benchmarks.md holds the current figures.
"""

import functools
import os
import platform
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

import calibration
import chaos_and_indices
import codes
import exact_laws
import fit_error
import fitted_laws
import indicators
import intervals
import long_series
import noisy_indices
import numpy as np
import openturns as ot
import problems
import processes
import ranges
import settled_samples
import sure_bounds
import systems
import trials
from flood import FLOOD, FLOOD_LAWS
from rows import REPEATS, Row, in_fresh_python, peak_megabytes, timed

import otuq as uq


def flood(Q, Ks, Zv, Zm, Hd, Cb, L, B):
    return Zv + (Q / (B * Ks * np.sqrt((Zm - Zv) / L))) ** 0.6 - Hd - Cb


def propagate() -> Iterator[Row]:
    n, inputs = 1_000_000, uq.Inputs(FLOOD_LAWS)
    joint, function = ot.JointDistribution(list(FLOOD_LAWS.values())), ot.SymbolicFunction(inputs.names, [FLOOD])

    def raw() -> object:
        output = function(joint.getSample(n))
        return output.computeMean(), output.computeStandardDeviation()

    vectorised, formula, baseline = timed(
        lambda: uq.propagate(uq.Model(flood, vectorized=True), inputs, n=n, progress=False),
        lambda: uq.propagate(FLOOD, inputs, n=n, progress=False),
        raw,
    )
    yield Row("propagate, 1e6 runs, vectorised", vectorised, "raw OpenTURNS", baseline, most_ratio=1.2)
    yield Row("propagate, 1e6 runs, formula", formula, "raw OpenTURNS", baseline, most_ratio=1.2)


def monte_carlo() -> Iterator[Row]:
    def memory(n: int) -> float:
        return peak_megabytes(
            "import otuq as uq, flood\n"
            f"uq.monte_carlo(flood.FLOOD, uq.Inputs(flood.FLOOD_LAWS), above=0, n={n}, progress=False)"
        )

    yield Row(
        "monte_carlo, 1e8 runs, peak memory",
        memory(10**8),
        "at 1e6 runs",
        memory(10**6),
        "MB",
        most=500,
    )


def read_runs() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        plain, french, messy = (Path(folder) / name for name in ("plain.csv", "french.csv", "failed.csv"))
        header = ",".join([*(f"x{index}" for index in range(9)), "y"])
        np.savetxt(
            plain, np.random.default_rng(0).normal(size=(1_000_000, 10)), "%.9g", ",", header=header, comments=""
        )
        french.write_text(plain.read_text().replace(",", ";").replace(".", ","), newline="\r\n")
        lines = plain.read_text().splitlines()
        lines[1::1000] = [line.rpartition(",")[0] + "," for line in lines[1::1000]]
        messy.write_text("\n".join(lines))
        *ours, baseline = timed(
            *(lambda path=path: uq.read_runs(path, outputs=["y"]) for path in (plain, french, messy)),
            lambda: np.loadtxt(plain, delimiter=",", skiprows=1),
        )
    yield Row("read_runs, 1e6 rows by 10 columns", ours[0], "numpy.loadtxt", baseline, most_ratio=2)
    yield Row("  with decimal commas and CRLF", ours[1], "loadtxt, plain file", baseline)
    yield Row("  with 1 empty output in 1,000", ours[2], "loadtxt, plain file", baseline)


def imports() -> Iterator[Row]:
    programs = ["import otuq", "import otuq; [getattr(otuq, name) for name in otuq.__all__]", "import openturns"]
    clock = "import time; start = time.perf_counter(); {}; print(time.perf_counter() - start)"
    times = [[in_fresh_python(clock.format(program)) for program in programs] for _ in range(2 * REPEATS)]
    bare, loaded, baseline = np.median(times, axis=0)
    yield Row("import otuq", bare, "import openturns", baseline, most_ratio=1.5)
    yield Row("  then load every workflow", loaded, "import openturns", baseline)


def scored(cases: dict[str, problems.Problem], methods: dict[str, Callable]) -> dict[str, list[trials.Score]]:
    """Each method's scores, printed as they come: its median answer over the truth, and its median runs."""
    scores = {name: [] for name in methods}
    print("".join(map("{:24}".format, ["\nmedian / truth (runs)".ljust(25), *methods])).rstrip())
    for title, problem in cases.items():
        for name, method in methods.items():
            scores[name].append(trials.score(method, problem))
        print(
            "".join(map("{:24}".format, [title, *(each[-1].cell() for each in scores.values())])).rstrip(), flush=True
        )
    print()
    return scores


FIGURES = {
    "worst median, off by": ("x", lambda scores: np.nanmax([score.median_factor for score in scores])),
    "far off in silence": ("%", lambda scores: 100 * np.mean([np.mean(score.silent) for score in scores])),
    "intervals that miss": ("%", lambda scores: 100 * np.concatenate([score.missed for score in scores]).mean()),
    "runs of the median problem": ("runs", lambda scores: median(score.runs for score in scores)),
}


def figures(scores: dict[str, list[trials.Score]], ours: str, peer: str, targets: list) -> Iterator[Row]:
    for (name, (unit, figure)), most in zip(FIGURES.items(), targets, strict=True):
        yield Row(f"{ours}: {name}", figure(scores[ours]), peer, figure(scores[peer]), unit, most=most)


def reliability() -> Iterator[Row]:
    methods = {
        "cov=0.05": functools.partial(trials.automatic, cov=0.05),
        "sampling": functools.partial(trials.automatic, cov=0.05, method="sampling"),
        "raw FORM": trials.raw_form,
        "raw subset": trials.raw_subset,
        "raw NAIS": trials.raw_nais,
    }
    scores = scored(problems.public(), methods)
    yield from figures(scores, "cov=0.05", "raw subset", [1.5, 0.1, 7, 600])
    yield from figures(scores, "sampling", "raw NAIS", [1.5, 1, 10, 3000])
    for name, unit, most in (("seconds", "s", 10), ("idle", "%", None)):
        ours, peer = (median(score.median(name) for score in scores[method]) for method in ("cov=0.05", "sampling"))
        title = "own time" if name == "seconds" else "idle share of 8 workers"
        yield Row(f"median problem: {title}", ours, "sampling", peer, unit, most=most)


def small_budget() -> Iterator[Row]:
    """The public problems that are not within 15 % with no warning, in the worst seed."""
    options = {"cov": 0.05, "budget": 400}
    methods = {name: functools.partial(trials.automatic, method=name, **options) for name in ("auto", "sampling")}
    ours, peer = (
        np.sum([score.unsettled for score in scores], axis=0).max()
        for scores in scored(problems.public(), methods).values()
    )
    yield Row("budget=400: unsettled, of 26", ours, "sampling", peer, "", most=6)


def harder_reliability() -> Iterator[Row]:
    scores = scored(problems.harder(), {"harder": trials.automatic, "raw subset": trials.raw_subset})
    yield from figures(scores, "harder", "raw subset", [None, 0.5, None, 2774])


def new_reliability() -> Iterator[Row]:
    methods = {"default": trials.automatic, "sampling": functools.partial(trials.automatic, method="sampling")}
    for cases in (problems.reported(), problems.held_out()):
        yield from figures(scored(cases, methods), "default", "sampling", [None] * len(FIGURES))


GROUPS = {
    group.__name__: group
    for group in (
        *(propagate, monte_carlo, read_runs, imports, reliability, small_budget, harder_reliability, new_reliability),
        *systems.GROUPS,
        *trials.GROUPS,
        *sure_bounds.GROUPS,
        *settled_samples.GROUPS,
        *fitted_laws.GROUPS,
        *ranges.GROUPS,
        *calibration.GROUPS,
        *intervals.GROUPS,
        *exact_laws.GROUPS,
        *chaos_and_indices.GROUPS,
        *noisy_indices.GROUPS,
        *long_series.GROUPS,
        *processes.GROUPS,
        *fit_error.GROUPS,
        *indicators.GROUPS,
        *codes.GROUPS,
    )
}
WIDTHS = (38, 11, 20, 11, 6, 13, 7)


def show(cells: list[str]) -> None:
    print(" ".join(map(str.ljust, cells, WIDTHS)).rstrip(), flush=True)


def main(names: list[str]) -> int:
    if unknown := set(names) - set(GROUPS):
        sys.exit(f"unknown group {', '.join(unknown)}; choose from {', '.join(GROUPS)}")
    libraries = f"Python {platform.python_version()}, OpenTURNS {ot.__version__}, NumPy {np.__version__}"
    print(f"{os.cpu_count()} cores, {platform.machine()}, {libraries}")
    show(["", "otuq", "baseline", "", "ratio", "target", ""])
    is_missed = False
    for name in names or GROUPS:
        for row in GROUPS[name]():
            show(row.cells())
            is_missed |= row.is_missed
    return int(is_missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
