"""Laws for the inputs. Each takes keywords only and returns an OpenTURNS distribution.

`low` and `high` truncate an unbounded law. `mean` and `sd` describe it after any `shift` and before truncation.
A parameter that is a pair, as in `mean=(45, 55)`, gives an imprecise law, for `probability_range` and `quantile_range`.
"""

from otuq.inputs.families import (
    arcsine,
    beta,
    curvilinear_trapezoid,
    discrete,
    exponential,
    gamma,
    gev,
    gpd,
    gumbel,
    histogram,
    integers,
    interval,
    lognormal,
    loguniform,
    normal,
    poisson,
    student,
    trapezoid,
    triangular,
    uniform,
    weibull,
)
from otuq.inputs.fitting import fit
from otuq.inputs.knowledge import from_knowledge

__all__ = [
    "arcsine",
    "beta",
    "curvilinear_trapezoid",
    "discrete",
    "exponential",
    "fit",
    "from_knowledge",
    "gamma",
    "gev",
    "gpd",
    "gumbel",
    "histogram",
    "integers",
    "interval",
    "lognormal",
    "loguniform",
    "normal",
    "poisson",
    "student",
    "trapezoid",
    "triangular",
    "uniform",
    "weibull",
]
