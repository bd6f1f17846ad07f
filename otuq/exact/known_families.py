"""Telling the family of a law, whichever library it comes from, so that it is computed from its formulas."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from otuq._base.openturns_bridge import concrete, is_distribution
from otuq.exact.law import ExactLaw
from otuq.inputs.distribution import Law, OpenTurnsView
from otuq.inputs.families import CurvilinearTrapezoid
from otuq.inputs.openturns_laws import SPELLINGS, interval_ends
from otuq.inputs.scipy_laws import FrozenSciPyLaw

Spelling = tuple[str, dict[str, float]]
_TRUNCATABLE = ("normal", "lognormal", "gumbel", "exponential", "gamma", "weibull", "student")
_FROM_OPENTURNS: dict[str, Callable[..., Spelling]] = {
    **SPELLINGS,
    "ChiSquare": lambda dof: ("gamma", {"shape": dof / 2, "scale": 2}),
    "TruncatedNormal": lambda mean, sd, low, high: ("normal", {"mean": mean, "sd": sd, "low": low, "high": high}),
    "Binomial": lambda trials, chance: ("binomial", {"trials": trials, "chance": chance}),
    "Bernoulli": lambda chance: ("binomial", {"trials": 1, "chance": chance}),
}
# From the location, the scale and the shapes.
_FROM_SCIPY: dict[str, Callable[..., Spelling]] = {
    "uniform": lambda at, by: ("uniform", {"low": at, "high": at + by}),
    "arcsine": lambda at, by: ("arcsine", {"low": at, "high": at + by}),
    "triang": lambda at, by, c: ("triangular", {"low": at, "mode": at + c * by, "high": at + by}),
    "beta": lambda at, by, a, b: ("beta", {"a": a, "b": b, "low": at, "high": at + by}),
    "norm": lambda at, by: ("normal", {"mean": at, "sd": by}),
    "truncnorm": lambda at, by, a, b: ("normal", {"mean": at, "sd": by, "low": at + a * by, "high": at + b * by}),
    "lognorm": lambda at, by, s: ("lognormal", {"mu_log": math.log(by), "sigma_log": s, "shift": at}),
    "gumbel_r": lambda at, by: ("gumbel", {"mode": at, "scale": by}),
    "expon": lambda at, by: ("gamma", {"shape": 1, "scale": by, "shift": at}),
    "gamma": lambda at, by, a: ("gamma", {"shape": a, "scale": by, "shift": at}),
    "erlang": lambda at, by, a: ("gamma", {"shape": a, "scale": by, "shift": at}),
    "chi2": lambda at, by, dof: ("gamma", {"shape": dof / 2, "scale": 2 * by, "shift": at}),
    "weibull_min": lambda at, by, c: ("weibull", {"shape": c, "scale": by, "shift": at}),
    "t": lambda at, by, dof: ("student", {"dof": dof, "mean": at, "scale": by}),
    "cauchy": lambda at, by: ("student", {"dof": 1, "mean": at, "scale": by}),
    "poisson": lambda at, by, mean: ("poisson", {"mean": mean, "shift": at}),
    "binom": lambda at, by, n, p: ("binomial", {"trials": n, "chance": p, "shift": at}),
    "bernoulli": lambda at, by, p: ("binomial", {"trials": 1, "chance": p, "shift": at}),
}


def spelling(law: Any) -> Spelling | None:
    """`law` in the words of `uq.laws`, or as a binomial law; None if they do not have it."""
    if isinstance(law, OpenTurnsView):
        law = law.law
    if isinstance(law, CurvilinearTrapezoid):
        return "curvilinear_trapezoid", {"low": law.low, "high": law.high, "slack": law.slack}
    if isinstance(law, FrozenSciPyLaw):
        name, location, scale, shapes = law.parameters
        is_plain = name in _FROM_SCIPY and not np.isinf(shapes).any()
        return _FROM_SCIPY[name](location, scale, *shapes) if is_plain else None
    if isinstance(law, Law) and not isinstance(law, ExactLaw):
        law = law.ot
    if isinstance(law, OpenTurnsView) or not is_distribution(law) or law.getDimension() != 1:
        return None
    inner = concrete(law)
    family = inner.getClassName()
    if family == "TruncatedDistribution":
        parent, (low, high) = spelling(inner.getDistribution()), interval_ends(inner.getBounds())
        if parent is None or parent[0] not in _TRUNCATABLE:
            return None
        name, keywords = parent
        return name, keywords | {
            "low": max(low, keywords.get("low", low)),
            "high": min(high, keywords.get("high", high)),
        }
    if family not in _FROM_OPENTURNS:
        return None
    point = inner.getParameter()
    values = [point[index] for index in range(point.getDimension())]
    if family == "Trapezoidal" and abs(values[1] - values[0] - values[3] + values[2]) > 4e-16 * np.abs(values).max():
        return None
    return _FROM_OPENTURNS[family](*values)
