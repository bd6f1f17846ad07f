"""Uncertainty studies on expensive simulation codes: one call for each question, on top of OpenTURNS.

>>> import otuq as uq
>>> uq.wilks.size(coverage=0.95, confidence=0.95)
59
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from otuq import laws as laws
    from otuq import wilks as wilks
    from otuq._base.errors import ConvergenceError as ConvergenceError
    from otuq._base.errors import InputError as InputError
    from otuq._base.errors import ModelError as ModelError
    from otuq._base.errors import NotMonotoneError as NotMonotoneError
    from otuq._base.errors import RunsNeeded as RunsNeeded
    from otuq._base.errors import StoreError as StoreError
    from otuq._base.errors import UQError as UQError
    from otuq._base.errors import UQWarning as UQWarning
    from otuq._base.result import Result as Result
    from otuq.exact.linear_combination import linear_combination as linear_combination
    from otuq.exact.product import product as product
    from otuq.exact.pushforward import pushforward as pushforward
    from otuq.inputs.conversion import as_law as as_law
    from otuq.inputs.inputs import Inputs as Inputs
    from otuq.models.external.code import ExternalCode as ExternalCode
    from otuq.models.model import Model as Model
    from otuq.models.store.manual import Manual as Manual
    from otuq.models.store.store import Store as Store
    from otuq.monotone.bounds import monotone_bounds as monotone_bounds
    from otuq.monotone.minimax_subset import minimax_subset as minimax_subset
    from otuq.monotone.monotonicity import monotonicity as monotonicity
    from otuq.monotone.quantile import monotone_quantile as monotone_quantile
    from otuq.monotone.refine_monotonicity import refine_monotonicity as refine_monotonicity
    from otuq.propagation.sampling import propagate as propagate
    from otuq.propagation.sampling import simulate as simulate
    from otuq.propagation.summary import summarize as summarize
    from otuq.propagation.taylor import taylor as taylor
    from otuq.reliability.active_kriging import active_kriging as active_kriging
    from otuq.reliability.adaptive_importance_sampling import (
        adaptive_importance_sampling as adaptive_importance_sampling,
    )
    from otuq.reliability.failure_probability import failure_probability as failure_probability
    from otuq.reliability.form import form as form
    from otuq.reliability.importance_sampling import control_variate as control_variate
    from otuq.reliability.importance_sampling import controlled_importance_sampling as controlled_importance_sampling
    from otuq.reliability.importance_sampling import importance_sampling as importance_sampling
    from otuq.reliability.monte_carlo import monte_carlo as monte_carlo
    from otuq.reliability.sorm import sorm as sorm
    from otuq.reliability.subset_simulation import subset_simulation as subset_simulation
    from otuq.runs.reading import read_runs as read_runs
    from otuq.runs.runs import Runs as Runs
    from otuq.sensitivity.cdf import cdf_sensitivity as cdf_sensitivity
    from otuq.sensitivity.correlations import correlations as correlations
    from otuq.sensitivity.dgsm import dgsm as dgsm
    from otuq.sensitivity.factorial import factorial as factorial
    from otuq.sensitivity.morris import morris as morris
    from otuq.sensitivity.shapley import shapley as shapley
    from otuq.sensitivity.sobol import sobol as sobol
    from otuq.study.report import report as report
    from otuq.surrogates.chaos import chaos as chaos
    from otuq.surrogates.chaos_by_projection import chaos_by_projection as chaos_by_projection
    from otuq.surrogates.kriging import kriging as kriging
    from otuq.surrogates.regression import regression as regression
    from otuq.surrogates.saving import load as load
    from otuq.tolerancing.linearize import linearize as linearize
    from otuq.tolerancing.stack import tolerance_stack as tolerance_stack

__version__ = "0.1.0"

# Each public name and its module, loaded at first use: SciPy alone takes longer to import than OpenTURNS.
# A workflow listed here is also a step of study files.
_HOMES = {
    "laws": "otuq.laws",
    "wilks": "otuq.wilks",
    "as_law": "otuq.inputs.conversion",
    "ConvergenceError": "otuq._base.errors",
    "InputError": "otuq._base.errors",
    "ModelError": "otuq._base.errors",
    "NotMonotoneError": "otuq._base.errors",
    "RunsNeeded": "otuq._base.errors",
    "UQError": "otuq._base.errors",
    "UQWarning": "otuq._base.errors",
    "Inputs": "otuq.inputs.inputs",
    "Model": "otuq.models.model",
    "StoreError": "otuq._base.errors",
    "ExternalCode": "otuq.models.external.code",
    "Manual": "otuq.models.store.manual",
    "Store": "otuq.models.store.store",
    "Result": "otuq._base.result",
    "Runs": "otuq.runs.runs",
    "read_runs": "otuq.runs.reading",
    "taylor": "otuq.propagation.taylor",
    "propagate": "otuq.propagation.sampling",
    "simulate": "otuq.propagation.sampling",
    "summarize": "otuq.propagation.summary",
    "linear_combination": "otuq.exact.linear_combination",
    "product": "otuq.exact.product",
    "pushforward": "otuq.exact.pushforward",
    "tolerance_stack": "otuq.tolerancing.stack",
    "linearize": "otuq.tolerancing.linearize",
    "monte_carlo": "otuq.reliability.monte_carlo",
    "failure_probability": "otuq.reliability.failure_probability",
    "form": "otuq.reliability.form",
    "sorm": "otuq.reliability.sorm",
    "control_variate": "otuq.reliability.importance_sampling",
    "importance_sampling": "otuq.reliability.importance_sampling",
    "controlled_importance_sampling": "otuq.reliability.importance_sampling",
    "subset_simulation": "otuq.reliability.subset_simulation",
    "adaptive_importance_sampling": "otuq.reliability.adaptive_importance_sampling",
    "monotone_bounds": "otuq.monotone.bounds",
    "monotone_quantile": "otuq.monotone.quantile",
    "correlations": "otuq.sensitivity.correlations",
    "regression": "otuq.surrogates.regression",
    "chaos": "otuq.surrogates.chaos",
    "chaos_by_projection": "otuq.surrogates.chaos_by_projection",
    "kriging": "otuq.surrogates.kriging",
    "load": "otuq.surrogates.saving",
    "active_kriging": "otuq.reliability.active_kriging",
    "monotonicity": "otuq.monotone.monotonicity",
    "refine_monotonicity": "otuq.monotone.refine_monotonicity",
    "minimax_subset": "otuq.monotone.minimax_subset",
    "factorial": "otuq.sensitivity.factorial",
    "morris": "otuq.sensitivity.morris",
    "dgsm": "otuq.sensitivity.dgsm",
    "sobol": "otuq.sensitivity.sobol",
    "shapley": "otuq.sensitivity.shapley",
    "cdf_sensitivity": "otuq.sensitivity.cdf",
    "report": "otuq.study.report",
}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(
                f"module 'otuq' has no attribute {name!r}", name=name, obj=importlib.import_module("otuq")
            )
        module = importlib.import_module(_HOMES[name])
        globals()[name] = module if module.__name__ == f"otuq.{name}" else getattr(module, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
