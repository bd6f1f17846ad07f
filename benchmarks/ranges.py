"""Ranges over imprecise inputs: their runs against those of one probability, and their errors against closed forms."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from flood import FLOOD_LAWS
from rows import Row
from scipy import stats

import otuq as uq
from otuq import laws

SEEDS = range(10)
tail = stats.norm.sf


class Case(NamedTuple):
    """The event is `above=0`. `truth` has the two ends, or is None if no closed form gives them."""

    model: Callable[..., Any]
    laws: dict[str, Any]
    truth: tuple[float, float] | None


def lognormal_margin(strength: float, load: float) -> float:
    """P(S ≥ R) for lognormal laws of these means, with sds of 15 and 5."""
    variances = [math.log1p((sd / mean) ** 2) for mean, sd in ((strength, 15), (load, 5))]
    return tail((math.log(strength / load) - (variances[0] - variances[1]) / 2) / math.sqrt(sum(variances)))


def flood(Q, Ks, Zv, Zm, Hd, Cb, L, B):
    return Zv + (Q / (B * Ks * np.sqrt((Zm - Zv) / L))) ** 0.6 - Hd - Cb


NORMAL = laws.normal(mean=0, sd=1)
CASES = {
    "lognormal R and S": Case(
        lambda R, S, k: k * S - R,
        {
            "R": laws.lognormal(mean=(45, 55), sd=15),
            "S": laws.lognormal(mean=18, sd=5),
            "k": laws.interval(low=0.8, high=1),
        },
        None,
    ),
    "normal, four ranges": Case(
        lambda R, S: S - R,
        {"R": laws.normal(mean=(7, 8), sd=(0.6, 0.9)), "S": laws.normal(mean=(3, 4), sd=(0.7, 1))},
        (tail(5 / math.hypot(0.6, 0.7)), tail(3 / math.hypot(0.9, 1))),
    ),
    "maximum inside": Case(
        lambda a, b, k: a + b - 4 - 3 * (k - 0.3) ** 2,
        {"a": NORMAL, "b": laws.normal(mean=(-0.2, 0.2), sd=1), "k": laws.interval(low=0, high=1)},
        (tail((4.2 + 3 * 0.49) / math.sqrt(2)), tail(3.8 / math.sqrt(2))),
    ),
    "minimum inside": Case(
        lambda x: (x - 1) ** 2 - 9,
        {"x": laws.normal(mean=(0, 1.5), sd=1)},
        (2 * tail(3), tail(2) + tail(4)),
    ),
    "resonance": Case(
        lambda a, w: a - 4 + 1.5 / (1 + ((w - 0.62) / 0.04) ** 2),
        {"a": NORMAL, "w": laws.interval(low=0, high=1)},
        (tail(4 - 1.5 / (1 + (0.62 / 0.04) ** 2)), tail(2.5)),
    ),
    "two humps": Case(
        lambda a, k, m: a - 3.5 + 0.6 * np.sin(9 * k) * (0.5 + k / 2) - (m - 0.5) ** 2,
        {"a": NORMAL, "k": laws.interval(low=0, high=1), "m": laws.interval(low=0, high=1)},
        (tail(3.75 + 0.4582), tail(3.5 - 0.5628)),
    ),
    "yes or no": Case(
        lambda a, b, k: float(a + b + k > 4) - 0.5,
        {"a": NORMAL, "b": laws.normal(mean=(-0.3, 0.3), sd=1), "k": laws.interval(low=0, high=0.5)},
        (tail(4.3 / math.sqrt(2)), tail(3.2 / math.sqrt(2))),
    ),
    "flood": Case(
        flood,
        FLOOD_LAWS
        | {
            "Q": laws.gumbel(mode=(950, 1100), scale=(500, 600), low=500, high=3000),
            "Ks": laws.normal(mean=(27, 33), sd=8, low=15),
            "Cb": laws.interval(low=55, high=56),
        },
        None,
    ),
}


def corners(inputs: uq.Inputs) -> Iterator[uq.Inputs]:
    members = [
        [law.member(dict(zip(law.ranges, ends, strict=True))) for ends in itertools.product(*law.ranges.values())]
        for law in inputs.imprecise.values()
    ]
    for chosen in itertools.product(*members):
        yield inputs.replace(**dict(zip(inputs.imprecise, chosen, strict=True)))


def ranges() -> Iterator[Row]:
    misses = []
    for name, case in CASES.items():
        inputs = uq.Inputs(case.laws)
        with warnings.catch_warnings(action="ignore", category=uq.UQWarning):
            found = [uq.probability_range(case.model, inputs, above=0, seed=seed) for seed in SEEDS]
            one = [uq.failure_probability(case.model, each.upper_inputs, above=0, seed=0).calls for each in found[:3]]
            loop = [
                uq.failure_probability(case.model, each, above=0, cov=0.03, seed=0)
                for each in corners(inputs)
                if not case.truth
            ]
        # Without a closed form the model is monotone, so its corners give the truth.
        truth = case.truth or (min(each.probability for each in loop), max(each.probability for each in loop))
        for each in found:
            ends = zip((each.lower_interval, each.upper_interval), truth, strict=True)
            misses += [not low <= value <= high for (low, high), value in ends]
        runs = np.median([each.calls for each in found])
        yield Row(f"range, {name}", runs, "one probability", np.median(one), "runs", most_ratio=3)
        ratios = [
            ours / value for each in found for ours, value in zip((each.lower, each.upper), truth, strict=True) if value
        ]
        yield Row("  worst end, off by", float(np.exp(np.abs(np.log(ratios)).max())), "exact", 1, "x")
    yield Row("range, intervals that miss", 100 * np.mean(misses), "stated", 5, "%", most=10)


GROUPS = (ranges,)
