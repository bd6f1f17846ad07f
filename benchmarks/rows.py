"""One line of the benchmarks, and how times and memory are taken."""

import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np

REPEATS = 5


@dataclass(frozen=True)
class Row:
    """One measurement. `most_ratio` or `most` is its target; a row with neither is there for information."""

    name: str
    ours: float
    baseline_name: str
    baseline: float
    unit: str = "s"
    most_ratio: float | None = None
    most: float | None = None

    @property
    def ratio(self) -> float:
        return self.ours / self.baseline if self.baseline else np.nan

    @property
    def is_missed(self) -> bool:
        return self.ours > (self.most or np.inf) or self.ratio > (self.most_ratio or np.inf)

    def cells(self) -> list[str]:
        target = (
            f"ratio <= {self.most_ratio:.3g}"
            if self.most_ratio
            else f"<= {self.most:g} {self.unit}"
            if self.most
            else ""
        )
        verdict = target and ("MISSED" if self.is_missed else "met")
        ours, baseline = (
            f"{value:{'.3g' if value < 1000 else ',.0f'}} {self.unit}" for value in (self.ours, self.baseline)
        )
        return [
            self.name,
            ours,
            self.baseline_name,
            baseline,
            f"{self.ratio:.2f}" if self.ratio > 0.1 else f"{self.ratio:.2g}",
            target,
            verdict,
        ]


def timed(*calls: Callable[[], object], repeats: int = REPEATS) -> list[float]:
    """The median time of each call. They take turns, so that a busy machine slows them alike."""
    times = []
    for call in calls * repeats:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return [median(times[index :: len(calls)]) for index in range(len(calls))]


def in_fresh_python(program: str) -> float:
    """The number that `program` prints."""
    return float(subprocess.check_output([sys.executable, "-c", program], cwd=Path(__file__).parent))


def peak_megabytes(program: str) -> float:
    """The peak memory of a fresh process that runs `program`."""
    # On Linux getrusage would report the parent's peak, which a new process inherits.
    return in_fresh_python(
        f"{program}\n"
        "import re, resource, sys\n"
        "if sys.platform == 'linux':\n"
        "    print(int(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1]) * 1024 / 1e6)\n"
        "else:\n"
        "    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)"
    )
