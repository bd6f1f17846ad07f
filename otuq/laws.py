"""Laws for the inputs. Each takes keywords only and returns an OpenTURNS distribution.

`low` and `high` truncate an unbounded law. `mean` and `sd` describe it after any `shift` and before truncation.
"""

from otuq.inputs.families import (
    arcsine,
    beta,
    curvilinear_trapezoid,
    exponential,
    from_knowledge,
    gamma,
    gumbel,
    histogram,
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

__all__ = [
    "arcsine",
    "beta",
    "curvilinear_trapezoid",
    "exponential",
    "fit",
    "from_knowledge",
    "gamma",
    "gumbel",
    "histogram",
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
