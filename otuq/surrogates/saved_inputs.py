"""The inputs of a saved fit as plain data, and back. docs/saving.md gives the format, which must never change.

A law is saved by its family and its parameters. OpenTURNS' own XML files are unsafe here: they may hold pickled Python
objects, which run when they are read. The name of a family is only ever a key of a table of known ones.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import openturns as ot

from otuq._base.errors import InputError, concerning
from otuq._base.openturns_bridge import as_point, as_sample, concrete, quiet_log
from otuq._base.validation import one_of, shown
from otuq.inputs.conversion import as_law
from otuq.inputs.copulas import Copula, GaussianCopula, StudentCopula
from otuq.inputs.curvilinear_trapezoid import CurvilinearTrapezoid
from otuq.inputs.distribution import Law, interval_ends
from otuq.inputs.inputs import Inputs
from otuq.inputs.measurements import CensoredValues, LocationScale, Measurements
from otuq.inputs.normal_mixture import MixtureCopula, NormalMixture
from otuq.inputs.openturns_laws import OpenTurnsLaw, safe_sum
from otuq.inputs.posterior import FamilyPosterior, ModelAverage
from otuq.inputs.predictive import PredictiveLaw
from otuq.inputs.quantile_table import TabulatedLaw
from otuq.inputs.scipy_laws import FrozenSciPyLaw
from otuq.inputs.truncated import TruncatedLaw

Record: TypeAlias = dict[str, Any]

# The families of OpenTURNS that their list of parameters describes in full.
_PARAMETRIC_LAWS = {
    family.__name__: family
    for family in (
        *(ot.Arcsine, ot.Bernoulli, ot.Beta, ot.Binomial, ot.Burr, ot.Chi, ot.ChiSquare, ot.Dirac, ot.Epanechnikov),
        *(ot.Exponential, ot.FisherSnedecor, ot.Frechet, ot.Gamma, ot.GeneralizedExtremeValue, ot.GeneralizedPareto),
        *(ot.Geometric, ot.Gumbel, ot.Hypergeometric, ot.InverseChiSquare, ot.InverseGamma, ot.InverseNormal),
        *(ot.Laplace, ot.LogNormal, ot.LogUniform, ot.Logistic, ot.NonCentralChiSquare, ot.NonCentralStudent),
        *(ot.Normal, ot.Pareto, ot.Poisson, ot.Polya, ot.Rayleigh, ot.Rice, ot.Skellam, ot.SmoothedUniform, ot.Student),
        *(ot.Trapezoidal, ot.Triangular, ot.TruncatedNormal, ot.Uniform, ot.VonMises, ot.WeibullMax, ot.WeibullMin),
        ot.ZipfMandelbrot,
    )
}
_PARAMETRIC_COPULAS = {
    family.__name__: family
    for family in (
        *(ot.AliMikhailHaqCopula, ot.ClaytonCopula, ot.FarlieGumbelMorgensternCopula, ot.FrankCopula),
        *(ot.GalambosCopula, ot.GumbelCopula, ot.JoeCopula, ot.MarshallOlkinCopula, ot.PlackettCopula),
    )
}
# A law is saved only if the law that is read back has the same quantiles at these levels, to this share of its spread.
_CHECKED_LEVELS = np.array([1e-6, 0.01, 0.13, 0.37, 0.61, 0.89, 0.99, 1 - 1e-6])
_SAME_QUANTILE = 1e-9


def inputs_record(inputs: Inputs) -> Record:
    """The laws, the units and the dependence."""
    laws = []
    for name, law in inputs.laws.items():
        with concerning(f"input {shown(name)}"):
            laws.append({"name": name, "unit": inputs.units.get(name), "law": _checked_record(law)})
    record: Record = {"laws": laws, "rank_correlation": [], "correlation": [], "copulas": []}
    for group in inputs.groups:
        if group.stated is None:
            record["copulas"].append({"inputs": list(group.names), **_copula_record(group.copula)})
        else:
            key = "rank_correlation" if group.kind == "rank correlation" else "correlation"
            record[key] += [[*pair, value] for pair, value in group.stated.items()]
    return record


def read_inputs(record: Record) -> Inputs:
    """The inverse of `inputs_record`."""

    def pairs(key: str) -> dict[tuple[str, str], float] | None:
        return {(first, second): value for first, second, value in record[key]} or None

    with quiet_log():
        return Inputs(
            {each["name"]: _read_law(each["law"]) for each in record["laws"]},
            rank_correlation=pairs("rank_correlation"),
            correlation=pairs("correlation"),
            copula={tuple(each["inputs"]): _read_copula(each) for each in record["copulas"]} or None,
            units={each["name"]: each["unit"] for each in record["laws"] if each["unit"] is not None},
        )


def _refusal(described: str) -> InputError:
    return InputError(
        f"{described} cannot be saved as plain data. Keep the runs with fit.runs.to_csv(...), and fit again from "
        "them; or fit a kriging without inputs, which needs no law."
    )


def _checked_record(law: Law) -> Record:
    with quiet_log():
        record = _law_record(law)
        if record is not None:
            quantiles, again = law.ppf(_CHECKED_LEVELS), as_law(_read_law(record)).ppf(_CHECKED_LEVELS)
            if np.allclose(again, quantiles, rtol=_SAME_QUANTILE, atol=_SAME_QUANTILE * np.ptp(quantiles[1:-1])):
                return record
    raise _refusal(law.describe())


def _law_record(law: Law) -> Record | None:
    """None for a law that is, or holds, a function or a class of the user's, or the table of an exact law."""
    if isinstance(law, CurvilinearTrapezoid):
        return {"kind": "curvilinear trapezoid", "low": law.low, "high": law.high, "slack": law.slack}
    if isinstance(law, PredictiveLaw):
        return _predictive_record(law)
    if isinstance(law, TabulatedLaw):
        low, high = law.support()
        table = {"scores": law.scores, "quantiles": law.quantiles}
        return {"kind": "quantile table", **table, "low": low, "high": high, "description": law.describe()}
    if isinstance(law, FrozenSciPyLaw):
        return _scipy_record(law._law)
    if isinstance(law, OpenTurnsLaw | TruncatedLaw):
        try:
            return _openturns_record(law.ot)
        except LookupError:
            return None
    return None


def _read_law(record: Record) -> Any:
    match record["kind"]:
        case "curvilinear trapezoid":
            return CurvilinearTrapezoid(record["low"], record["high"], record["slack"])
        case "fitted":
            return _read_predictive(record)
        case "quantile table":
            bounds = record["low"], record["high"]
            return TabulatedLaw(record["scores"], record["quantiles"], bounds, str(record["description"]))
        case "scipy" | "scipy values":
            return _read_scipy(record)
    return _read_openturns(record)


# OpenTURNS' laws


def _openturns_record(distribution: Any) -> Record:
    """It raises `LookupError` if the law, or one that it is built from, is of no known family."""
    law = concrete(distribution)
    family = law.getClassName()
    match family:
        case "TruncatedDistribution":
            low, high = interval_ends(law.getBounds())
            return {"kind": "truncated", "law": _openturns_record(law.getDistribution()), "low": low, "high": high}
        case "ParametrizedDistribution":
            return _openturns_record(law.getDistributionParameters().getDistribution())
        case "Mixture":
            parts = [_openturns_record(part) for part in law.getDistributionCollection()]
            return {"kind": "mixture", "laws": parts, "weights": np.array(law.getWeights())}
        case "LinearCombinationDistribution":
            parts = [_openturns_record(part) for part in law.getDistributionCollection()]
            weights = np.array(law.getWeights())[0]
            return {"kind": "sum", "laws": parts, "weights": weights, "constant": law.getConstant()[0]}
        case "Histogram":
            widths, heights = np.array(law.getWidth()), np.array(law.getHeight())
            return {"kind": "histogram", "first": law.getFirst(), "widths": widths, "heights": heights}
        case "FiniteDiscreteDistribution":
            return {"kind": "discrete", "values": np.array(law.getX())[:, 0], "probabilities": np.array(law.getP())}
        case "KernelMixture":
            kernel, centres = _openturns_record(law.getKernel()), np.array(law.getInternalSample())[:, 0]
            return {"kind": "kernel density", "kernel": kernel, "bandwidth": law.getBandwidth()[0], "centres": centres}
    if family not in _PARAMETRIC_LAWS:
        raise LookupError(family)
    return {"kind": "openturns", "family": family, "parameters": list(law.getParameter())}


def _read_openturns(record: Record) -> Any:
    match record["kind"]:
        case "openturns":
            return _with_parameters(_PARAMETRIC_LAWS, record)
        case "truncated":
            ends = np.array([record["low"], record["high"]])
            is_finite = np.isfinite(ends).tolist()
            # An infinite end needs a finite value too, on the right side of the other.
            parent = _read_openturns(record["law"])
            span = [parent.getRange().getLowerBound()[0], parent.getRange().getUpperBound()[0]]
            low, high = np.where(is_finite, ends, span).tolist()
            return ot.TruncatedDistribution(parent, ot.Interval([low], [high], is_finite[:1], is_finite[1:]))
        case "mixture":
            return ot.Mixture([_read_openturns(part) for part in record["laws"]], as_point(record["weights"]))
        case "sum":
            parts = [_read_openturns(part) for part in record["laws"]]
            return safe_sum(ot.LinearCombinationDistribution(parts, as_point(record["weights"]), record["constant"]))
        case "histogram":
            return ot.Histogram(record["first"], as_point(record["widths"]), as_point(record["heights"]))
        case "discrete":
            return ot.FiniteDiscreteDistribution(as_sample(record["values"]), as_point(record["probabilities"]))
        case "kernel density":
            return ot.KernelMixture(
                _read_openturns(record["kernel"]), [record["bandwidth"]], as_sample(record["centres"])
            )
    raise InputError(f"unknown kind of law {shown(record['kind'])}.")


def _with_parameters(families: Mapping[str, Any], record: Record) -> Any:
    distribution = families[one_of("family of OpenTURNS", record["family"], families)]()
    distribution.setParameter([float(value) for value in record["parameters"]])
    return distribution


# SciPy's laws


def _scipy_families() -> dict[str, Any]:
    from scipy import stats

    return {
        name: each for name, each in vars(stats).items() if isinstance(each, stats.rv_continuous | stats.rv_discrete)
    }


def _read_scipy(record: Record) -> Any:
    from scipy import stats

    if record["kind"] == "scipy values":
        family = stats.rv_discrete(values=(record["values"], record["probabilities"]))
    else:
        families = _scipy_families()
        family = families[one_of("family of SciPy", record["family"], families)]
    return family(*record["arguments"], **dict(record["keywords"]))


def _scipy_record(frozen: Any) -> Record | None:
    family = frozen.dist
    call = {"arguments": frozen.args, "keywords": list(frozen.kwds.items())}
    if hasattr(family, "xk"):
        return {"kind": "scipy values", "values": family.xk, "probabilities": family.pk, **call}
    name = family.name
    # A class of the user's may bear the name of one of SciPy's.
    if type(family) is not type(_scipy_families().get(name)):
        return None
    return {"kind": "scipy", "family": name, **call}


# Laws fitted to measurements


def _predictive_record(law: PredictiveLaw) -> Record:
    data = law.posterior.measurements
    families = [
        {
            "family": family.name,
            "weight": family.weight,
            "parameters": list(family.parameters.items()),
            "weights": family.weights,
            "low": family.low,
            "high": family.high,
        }
        for family in law.posterior.families.values()
    ]
    measurements = {
        "lower": data.lower,
        "upper": data.upper,
        "counts": data.counts,
        "low": data.low,
        "high": data.high,
        "stated_low": data.cut,
        "mean_and_sd": data.of_values,
        "median_and_spread": data.of_quartiles,
        "mean_and_sd_of_logs": data.of_logs,
    }
    limits, is_above, counts = data.censored
    if len(limits):
        measurements["censored"] = [limits, np.where(is_above, 1.0, -1.0), counts]
    return {"kind": "fitted", "families": families, "measurements": measurements, "follows_values": law.follows_values}


def _read_predictive(record: Record) -> Law:
    data = record["measurements"]
    families = {
        each["family"]: FamilyPosterior(
            name=each["family"],
            weight=each["weight"],
            parameters=dict(each["parameters"]),
            weights=each["weights"],
            low=each["low"],
            high=each["high"],
        )
        for each in record["families"]
    }
    limits, sides, counts = data.get("censored", np.empty((3, 0)))
    of_logs = data["mean_and_sd_of_logs"]
    measurements = Measurements(
        lower=data["lower"],
        upper=data["upper"],
        counts=data["counts"],
        low=data["low"],
        high=data["high"],
        cut=data["stated_low"],
        of_values=LocationScale(*data["mean_and_sd"]),
        of_quartiles=LocationScale(*data["median_and_spread"]),
        of_logs=None if of_logs is None else LocationScale(*of_logs),
        censored=CensoredValues(limits, sides > 0, counts),
    )
    return PredictiveLaw(ModelAverage(families, measurements), record["follows_values"])


# Copulas


def _copula_record(copula: Copula) -> Record:
    if isinstance(copula, GaussianCopula):
        return {"kind": "normal", "matrix": copula.matrix}
    if isinstance(copula, StudentCopula):
        return {"kind": "student", "dof": copula.dof, "matrix": copula.matrix}
    if isinstance(copula, MixtureCopula):
        mixture = copula.mixture
        return {
            "kind": "normal mixture",
            "weights": mixture.weights,
            "means": mixture.means,
            "covariances": list(mixture.covariances),
        }
    inner = concrete(copula.to_openturns())
    if inner.getClassName() == "MinCopula":
        return {"kind": "comonotone"}
    if inner.getClassName() not in _PARAMETRIC_COPULAS:
        raise _refusal(f"the copula {copula.describe()}")
    return {"kind": "openturns", "family": inner.getClassName(), "parameters": list(inner.getParameter())}


def _read_copula(record: Record) -> Any:
    match record["kind"]:
        case "normal":
            return GaussianCopula(record["matrix"]).to_openturns()
        case "student":
            return StudentCopula(record["dof"], record["matrix"]).to_openturns()
        case "normal mixture":
            return MixtureCopula(NormalMixture(record["weights"], record["means"], np.array(record["covariances"])))
        case "comonotone":
            return ot.MinCopula(len(record["inputs"]))
        case "openturns":
            return _with_parameters(_PARAMETRIC_COPULAS, record)
    raise InputError(f"unknown kind of copula {shown(record['kind'])}.")
