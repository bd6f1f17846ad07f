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
    from otuq.core.distributions.convert import as_law as as_law
    from otuq.core.errors import ConvergenceError as ConvergenceError
    from otuq.core.errors import InputError as InputError
    from otuq.core.errors import ModelError as ModelError
    from otuq.core.errors import NotMonotoneError as NotMonotoneError
    from otuq.core.errors import RunsNeeded as RunsNeeded
    from otuq.core.errors import StoreError as StoreError
    from otuq.core.errors import UQError as UQError
    from otuq.core.errors import UQWarning as UQWarning
    from otuq.core.external.code import ExternalCode as ExternalCode
    from otuq.core.inputs import Inputs as Inputs
    from otuq.core.models.model import Model as Model
    from otuq.core.result import Result as Result
    from otuq.core.runs import Runs as Runs
    from otuq.core.runs_file import read_runs as read_runs
    from otuq.core.store.manual import Manual as Manual
    from otuq.core.store.store import Store as Store
    from otuq.exact.products import product as product
    from otuq.exact.stacks.linearization import linearize as linearize
    from otuq.exact.stacks.tolerance import tolerance_stack as tolerance_stack
    from otuq.exact.sums import linear_combination as linear_combination
    from otuq.exact.transforms.pushforward import pushforward as pushforward
    from otuq.monotone.indicators.estimation import monotonicity as monotonicity
    from otuq.monotone.indicators.minimax import minimax_subset as minimax_subset
    from otuq.monotone.indicators.refinement import refine_monotonicity as refine_monotonicity
    from otuq.monotone.probability import monotone_bounds as monotone_bounds
    from otuq.monotone.quantile import monotone_quantile as monotone_quantile
    from otuq.propagation.expansion import taylor as taylor
    from otuq.propagation.sampling import propagate as propagate
    from otuq.propagation.sampling import simulate as simulate
    from otuq.propagation.summary import summarize as summarize
    from otuq.reliability.active import active_kriging as active_kriging
    from otuq.reliability.automatic import failure_probability as failure_probability
    from otuq.reliability.corrections import control_variate as control_variate
    from otuq.reliability.corrections import controlled_importance_sampling as controlled_importance_sampling
    from otuq.reliability.corrections import importance_sampling as importance_sampling
    from otuq.reliability.cross_entropy import adaptive_importance_sampling as adaptive_importance_sampling
    from otuq.reliability.first_order import form as form
    from otuq.reliability.plain_sampling import monte_carlo as monte_carlo
    from otuq.reliability.second_order import sorm as sorm
    from otuq.reliability.subsets import subset_simulation as subset_simulation
    from otuq.sensitivity.correlation import correlations as correlations
    from otuq.sensitivity.derivative_measures import dgsm as dgsm
    from otuq.sensitivity.distances import cdf_sensitivity as cdf_sensitivity
    from otuq.sensitivity.factorial_effects import factorial as factorial
    from otuq.sensitivity.linear_model import regression as regression
    from otuq.sensitivity.pick_freeze import sobol as sobol
    from otuq.sensitivity.screening import morris as morris
    from otuq.sensitivity.shapley_effects import shapley as shapley
    from otuq.study.script_report import report as report
    from otuq.surrogates.chaos import chaos as chaos
    from otuq.surrogates.kriging import kriging as kriging
    from otuq.surrogates.projection import chaos_by_projection as chaos_by_projection

__version__ = "0.1.0"

# Each public name and its module, loaded at first use: SciPy alone takes longer to import than OpenTURNS.
# A workflow listed here is also a step of study files.
_HOMES = {
    "laws": "otuq.laws",
    "wilks": "otuq.wilks",
    "as_law": "otuq.core.distributions.convert",
    "ConvergenceError": "otuq.core.errors",
    "InputError": "otuq.core.errors",
    "ModelError": "otuq.core.errors",
    "NotMonotoneError": "otuq.core.errors",
    "RunsNeeded": "otuq.core.errors",
    "UQError": "otuq.core.errors",
    "UQWarning": "otuq.core.errors",
    "Inputs": "otuq.core.inputs",
    "Model": "otuq.core.models.model",
    "StoreError": "otuq.core.errors",
    "ExternalCode": "otuq.core.external.code",
    "Manual": "otuq.core.store.manual",
    "Store": "otuq.core.store.store",
    "Result": "otuq.core.result",
    "Runs": "otuq.core.runs",
    "read_runs": "otuq.core.runs_file",
    "taylor": "otuq.propagation.expansion",
    "propagate": "otuq.propagation.sampling",
    "simulate": "otuq.propagation.sampling",
    "summarize": "otuq.propagation.summary",
    "linear_combination": "otuq.exact.sums",
    "product": "otuq.exact.products",
    "pushforward": "otuq.exact.transforms.pushforward",
    "tolerance_stack": "otuq.exact.stacks.tolerance",
    "linearize": "otuq.exact.stacks.linearization",
    "monte_carlo": "otuq.reliability.plain_sampling",
    "failure_probability": "otuq.reliability.automatic",
    "form": "otuq.reliability.first_order",
    "sorm": "otuq.reliability.second_order",
    "control_variate": "otuq.reliability.corrections",
    "importance_sampling": "otuq.reliability.corrections",
    "controlled_importance_sampling": "otuq.reliability.corrections",
    "subset_simulation": "otuq.reliability.subsets",
    "adaptive_importance_sampling": "otuq.reliability.cross_entropy",
    "monotone_bounds": "otuq.monotone.probability",
    "monotone_quantile": "otuq.monotone.quantile",
    "correlations": "otuq.sensitivity.correlation",
    "regression": "otuq.sensitivity.linear_model",
    "chaos": "otuq.surrogates.chaos",
    "chaos_by_projection": "otuq.surrogates.projection",
    "kriging": "otuq.surrogates.kriging",
    "active_kriging": "otuq.reliability.active",
    "monotonicity": "otuq.monotone.indicators.estimation",
    "refine_monotonicity": "otuq.monotone.indicators.refinement",
    "minimax_subset": "otuq.monotone.indicators.minimax",
    "factorial": "otuq.sensitivity.factorial_effects",
    "morris": "otuq.sensitivity.screening",
    "dgsm": "otuq.sensitivity.derivative_measures",
    "sobol": "otuq.sensitivity.pick_freeze",
    "shapley": "otuq.sensitivity.shapley_effects",
    "cdf_sensitivity": "otuq.sensitivity.distances",
    "report": "otuq.study.script_report",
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
