"""The benchmarks of `monotone_monte_carlo` and `monotone_wilks`, on codes whose probabilities are known."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator

import numpy as np
from broken_assumptions import KINDS, broken
from flood import FLOOD_LAWS
from monotone_problems import Problem, cliff, kink
from rows import Row, peak_megabytes
from scipy import optimize, special, stats
from sure_bounds import over_seeds

import otuq as uq

SEEDS = 20
GOAL = 1.5
# The midpoints of a fine grid, on which every cliff below falls between two, and their masses under a normal law.
_T = (np.arange(-9000, 9000) + 0.5) / 1000
_MASSES = stats.norm.pdf(_T) / 1000


def _normals(dimension: int, **dependence) -> uq.Inputs:
    return uq.Inputs({f"x{index}": uq.laws.normal(mean=0, sd=1) for index in range(dimension)}, **dependence)


def _weights(dimension: int, ratio: float = 0.7) -> np.ndarray:
    weights = ratio ** np.arange(dimension)
    return weights / np.linalg.norm(weights)


def flood() -> Problem:
    def margin(x):
        q, ks, zv, zm, hd, cb, length, width = x.T
        return hd + cb - zv - (q / (width * ks * np.sqrt((zm - zv) / length))) ** 0.6

    directions = {"Q": -1, "Ks": 1, "Zv": -1, "Zm": 1, "Hd": 1, "Cb": 1, "L": -1, "B": 1}
    return Problem(margin, uq.Inputs({name: FLOOD_LAWS[name] for name in directions}), directions, 0.0, 5.514e-4)


def linear(dimension: int, ratio: float = 0.7, correlation: float = 0.0, probability: float = 1e-3) -> Problem:
    """The weights are the powers of `ratio`."""
    weights, matrix = _weights(dimension, ratio), correlation + (1 - correlation) * np.eye(dimension)
    inputs = _normals(dimension, **{"correlation": matrix} if correlation else {})
    threshold = np.sqrt(weights @ matrix @ weights) * special.ndtri(probability)
    return Problem(lambda x: x @ weights, inputs, dict.fromkeys(inputs.names, 1), threshold, probability)


def _bent(weights: np.ndarray, axis: np.ndarray, term: Callable) -> Problem:
    """A linear margin plus a `term` in the inputs' projection on the unit vector `axis`, with a probability of 1e-3."""
    along = weights @ axis

    def cdf(y: float) -> float:
        return _MASSES @ special.ndtr((y - along * _T - term(_T)) / np.sqrt(1 - along**2))

    inputs, threshold = _normals(len(weights)), optimize.brentq(lambda y: cdf(y) - 1e-3, -12, 12)
    return Problem(lambda x: x @ weights + term(x @ axis), inputs, dict.fromkeys(inputs.names, 1), threshold, 1e-3)


def stepped(*columns: int) -> Problem:
    """Weights 0.7^k on 8 inputs, and a drop by one standard deviation where the sum of some of them is low."""
    return _bent(_weights(8), np.isin(np.arange(8), columns) / np.sqrt(len(columns)), lambda t: -1.0 * (t < -1.5))


def wavy() -> Problem:
    """Weights 0.7^k on 6 inputs, plus a sine of a seventh."""
    problem = _bent(np.append(_weights(6), 0), np.eye(7)[6], lambda t: 0.25 * np.sin(2 * t))
    return dataclasses.replace(problem, directions=problem.directions | {"x6": (-0.5, 0.5)})


def yes_or_no(make: Callable, *arguments) -> Problem:
    problem = make(*arguments)
    return dataclasses.replace(problem, code=lambda x: 1.0 * (problem.code(x) > problem.threshold), threshold=0.5)


# The code, the runs, and the most for the upper end over the probability.
CASES = {
    "flood, 8 inputs": (flood, 300, 1.8),
    "linear, 12 inputs, weights 0.7^k": (functools.partial(linear, 12), 300, 2.2),
    "linear, 8 inputs, correlations 0.5": (functools.partial(linear, 8, 1, 0.5), 200, 1.6),
    "8 inputs, a cliff": (functools.partial(stepped, 0), 300, 2),
    "8 inputs, a cliff, yes/no": (functools.partial(yes_or_no, stepped, 0), 300, 3),
    "6 inputs and a bounded slope": (wavy, 400, 2.3),
    "linear, 12 equal weights": (functools.partial(linear, 12, 1), 300, None),
}
ROUGHER = {
    "a cliff across two inputs": functools.partial(stepped, 1, 3),
    "the same, yes/no": functools.partial(yes_or_no, stepped, 1, 3),
    "7 equal weights and a cliff": functools.partial(cliff, 8, 1e-3),
    "that as yes/no": functools.partial(yes_or_no, cliff, 8, 1e-3),
    "a kink between two sums of 4": functools.partial(kink, 8, 1e-3),
}


def full_count(problem: Problem, n: int, seed: int) -> int:
    blocks = problem.inputs.sample_blocks(n, "random", seed)
    return sum(np.count_nonzero(problem.code(x) <= problem.threshold) for x in blocks)


def settled(make: Callable, budget: int, seed: int, **options) -> tuple[float, ...]:
    """The upper end over p, whether the interval holds p, n, the open draws, the seconds a run, and a small gain."""
    problem = make()
    start = time.process_time()
    result = problem.call(uq.monotone_monte_carlo, below=problem.threshold, budget=budget, seed=seed, **options)
    seconds = (time.process_time() - start) / result.calls
    events = full_count(problem, result.n, seed)
    assert result.events <= events <= result.events + result.undecided, "a false count"
    (low, high), p = result.interval, problem.probability
    says_so = any("gain on plain Monte Carlo is small" in warning for warning in result.warnings)
    return high / p, low <= p <= high, result.n, result.undecided, seconds, says_so


def plain(make: Callable, budget: int, seed: int) -> float:
    problem = make()
    model = uq.Model(lambda x: problem.code(x), vectorized=True)
    result = uq.monte_carlo(model, problem.inputs, below=problem.threshold, n=budget, seed=seed, progress=False)
    return result.interval[1] / problem.probability


def sure(make: Callable, budget: int, seed: int) -> float:
    return make().bounds(budget, seed).upper / make().probability


def settled_widths() -> Iterator[Row]:
    for name, (make, budget, most) in CASES.items():
        ends, holds, sizes, undecided, seconds, says_so = over_seeds(SEEDS, settled, make, budget).T
        end, baseline = np.median(ends), np.median(over_seeds(SEEDS, plain, make, budget))
        yield Row(f"{name}, {budget} runs: upper end", end, "plain Monte Carlo", baseline, "p", most=most)
        if most:
            yield Row("  the same", end, "the goal", GOAL, "p", most=GOAL)
        else:
            yield Row("  says that the gain is small", 100 * says_so.mean(), "of the calls", 100, "%")
        # Sure bounds refuse a dependence and a bounded slope.
        if not make().inputs.groups and set(make().directions.values()) <= {-1, 1}:
            yield Row("  the same", end, "sure bound, 4 seeds", np.median(over_seeds(4, sure, make, budget)), "p")
        yield Row("  the worst seed", ends.max(), "the median", end, "p")
        yield Row("  open draws", np.median(undecided), "draws", np.median(sizes), "")
        yield Row("  intervals that miss", 100 - 100 * holds.mean(), "stated", 5, "%")
        yield Row("  choosing a run", np.median(seconds), "the most", 0.1, most_ratio=1)


def settled_rough() -> Iterator[Row]:
    for name, make in ROUGHER.items():
        ends = over_seeds(10, settled, make, 300)[:, 0]
        yield Row(f"{name}: upper end", np.median(ends), "the worst seed", ends.max(), "p")


def wilks_bounds(coverage: float, budget: int, seed: int, **options) -> tuple[float, ...]:
    """The bound on the flood's margin, the order statistic of its draws, its order, and the least of `budget` runs."""
    problem = flood()
    result = problem.call(uq.monotone_wilks, coverage=coverage, side="lower", budget=budget, seed=seed, **options)
    y = problem.code(problem.inputs.sample(result.n, seed=seed))
    statistic = np.sort(y)[result.order - 1]
    assert result.lower <= statistic + 1e-12, "a false bound"
    return result.lower, statistic, result.order, y[:budget].min()


def settled_wilks() -> Iterator[Row]:
    margins = flood().code(flood().inputs.sample(4_000_000, seed=0))
    for coverage, budget, options in ((0.999, 100, {}), (0.999, 100, {"order": 1}), (0.95, 59, {})):
        bounds, statistics, orders, least = over_seeds(3 * SEEDS, wilks_bounds, coverage, budget, **options).T
        quantile, gaps = np.quantile(margins, 1 - coverage), statistics - bounds
        name = f"flood, {coverage:.1%}/95%, {budget} runs, order {np.median(orders):g}"
        most = 0.05 if coverage > 0.99 else None
        yield Row(f"{name}: past the order statistic", np.median(gaps), "the worst seed", gaps.max(), "m", most=most)
        yield Row("  over 0.05 m past it", 100 * np.mean(gaps > 0.05), "of the calls", 100, "%")
        yield Row("  bounds that miss the quantile", 100 * np.mean(bounds > quantile), "stated", 5, "%")
        if budget == 59:
            ours, usual = quantile - bounds.mean(), quantile - least.mean()
            yield Row("  past the quantile, on average", ours, "Wilks on 59 runs", usual, "m", most_ratio=1)


def holds_on_its_own_runs(make: Callable, seed: int) -> bool:
    """Whether the interval holds p when n is chosen from runs that were made for the same seed."""
    problem = make()
    call = functools.partial(problem.call, uq.monotone_monte_carlo, below=problem.threshold, seed=seed)
    low, high = call(budget=80, runs=call(budget=40).runs).interval
    return low <= problem.probability <= high


def settled_coverage() -> Iterator[Row]:
    few_inputs = functools.partial(linear, 4, 0.7, 0.3, 0.02)
    for name, make in (("real", few_inputs), ("yes/no", functools.partial(yes_or_no, few_inputs))):
        holds = over_seeds(400, settled, make, 60)[:, 1]
        yield Row(f"{name}, n chosen, 400 seeds: misses", 100 - 100 * holds.mean(), "stated", 5, "%", most_ratio=1.4)
    holds = over_seeds(400, holds_on_its_own_runs, few_inputs)
    yield Row("real, from runs of the same seed", 100 - 100 * holds.mean(), "stated", 5, "%", most_ratio=1.4)


def is_false(kind: str, seed: int, **options) -> tuple[bool, bool]:
    """Whether the counts exclude that of the full sample, and the interval then the truth. Odd seeds are yes/no."""
    problem = yes_or_no(broken, kind, seed) if seed % 2 else broken(kind, seed)
    try:
        result = problem.call(uq.monotone_monte_carlo, below=problem.threshold, n=20_000, seed=seed, **options)
    except uq.NotMonotoneError:
        return False, False
    events = full_count(problem, result.n, seed)
    is_off = not result.events <= events <= result.events + result.undecided
    return is_off, is_off and not result.interval[0] <= problem.probability <= result.interval[1]


def settled_audit() -> Iterator[Row]:
    for kind in KINDS:
        ours, unaudited = (100 * over_seeds(30, is_false, kind, audit=audit).mean(axis=0) for audit in (None, 0))
        yield Row(f"{kind}: false counts", ours[0], "no audit", unaudited[0], "%")
        yield Row("  and an interval that misses", ours[1], "no audit", unaudited[1], "%")


def settled_memory() -> Iterator[Row]:
    program = "import warnings\nwarnings.simplefilter('ignore')\n"
    program += "from settled_samples import *\nproblem = linear(4, probability=1e-6)\nproblem.call({}, seed=0)"
    call = "uq.monotone_monte_carlo, below=problem.threshold, budget=300"
    ours, baseline = (peak_megabytes(program.format(call + size)) for size in ("", ", n=10**5"))
    yield Row("p = 1e-6, 4 inputs, 300 runs: memory", ours, "with 1e5 draws", baseline, "MB", most=1000)
    ends, _, sizes, _, seconds, _ = over_seeds(4, settled, functools.partial(linear, 4, probability=1e-6), 300).T
    yield Row("  upper end", np.median(ends), "the goal", GOAL, "p")
    yield Row(f"  choosing a run, for {np.median(sizes):.2g} draws", np.median(seconds), "the most", 0.1, most_ratio=1)


GROUPS = (settled_widths, settled_rough, settled_wilks, settled_coverage, settled_audit, settled_memory)
