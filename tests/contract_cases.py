"""How to call each public workflow on one small problem, with options that a study file can hold too."""

import inspect
from dataclasses import dataclass, field

import numpy as np
import openturns as ot

import otuq as uq
from otuq.study.steps import workflow

# A name that would be markup in a page, and mathematics or a hidden label in a plot.
A = "_<b>$\\frac$"
EVENT = {"above": 0.5}
DIRECTIONS = {"directions": {A: 1, "b": -1}}
SETTLED = DIRECTIONS | {"budget": 30}


@dataclass(frozen=True)
class Case:
    """`answer` names the fields that carry the answer; those that begin with * are in the output's unit.

    `dependence` is what the workflow does with dependent inputs: it "follows" them, "warns" or "refuses".
    """

    name: str
    answer: str
    options: dict = field(default_factory=dict)
    dependence: str = "follows"
    needs_one_output: bool = False
    needs_a_design_point: bool = False
    table_runs: int = 30

    @property
    def function(self):
        return workflow(self.name)

    def takes(self, parameter):
        return parameter in inspect.signature(self.function).parameters

    def __call__(self, model, inputs, seed=None, **changes):
        """An analysis gets its table from `simulate`, always the same, unless it is given one."""
        if not (self.takes("model") or isinstance(model, uq.Runs)):
            model = uq.simulate(model, inputs, n=self.table_runs, seed=1)
        options = self.options | changes | ({"seed": seed} if self.takes("seed") else {})
        return self.function(model, *[inputs] * self.takes("inputs"), **options)

    def figures(self, result, unit=1.0):
        """The answer as one flat list of numbers."""
        return [
            number / (unit if name.startswith("*") else 1)
            for name in self.answer.split()
            for number in _numbers(getattr(result, name.removeprefix("*")))
        ]


def _numbers(value):
    return (
        [number for each in value.values() for number in _numbers(each)]
        if isinstance(value, dict)
        else (np.ravel(value).tolist())
    )


def _probability(name, needs_a_design_point=False, **options):
    return Case(name, "probability interval", EVENT | options, "follows", True, needs_a_design_point)


CASES = {
    case.name: case
    for case in [
        Case("simulate", "*y", {"n": 50}),
        Case("propagate", "*mean *sd *mean_interval", {"n": 100, "design": "lhs"}),
        Case("summarize", "*mean *sd *mean_interval"),
        Case("taylor", "*mean *sd importance", {"order": 2}),
        Case("wilks.study", "*lower *upper", {"side": "both"}),
        Case("wilks.bound", "*upper", {"coverage": 0.9, "joint": False}, table_runs=80),
        Case("wilks.bracket", "*lower *upper", table_runs=80),
        _probability("monte_carlo", n=200),
        _probability("form", True),
        _probability("sorm", True),
        _probability("control_variate", True, n=200),
        _probability("importance_sampling", True, n=200),
        _probability("controlled_importance_sampling", True, n=200),
        _probability("subset_simulation", n_per_level=100),
        _probability("adaptive_importance_sampling", n_per_level=100),
        _probability("failure_probability", budget=216, cov=0.1),
        _probability("active_kriging", budget=20),
        Case("probability_range", "lower upper", EVENT | {"budget": 80}, needs_one_output=True),
        Case("quantile_range", "*lower *upper", {"level": 0.8, "budget": 80}, needs_one_output=True),
        Case("monotone_bounds", "lower upper", {"above": 1, "budget": 20} | DIRECTIONS, "refuses", True),
        Case("monotone_quantile", "*lower *upper", {"level": 0.95, "budget": 20} | DIRECTIONS, "refuses", True),
        Case("monotone_monte_carlo", "probability interval", EVENT | SETTLED | {"n": 60}, "follows", True),
        Case("monotone_wilks", "*upper", SETTLED | {"order": 4}, "follows", True),
        Case("linearize", "contributions", {"nominal": {A: 0, "b": 0}, "high": 2}, "refuses", True),
        Case("correlations", "scc pcc", {"bootstrap": 20}, table_runs=40),
        Case("cdf_sensitivity", "ks cvm", table_runs=40),
        Case("factorial", "*effects", dependence="warns"),
        Case("morris", "*mu_star *sigma", {"trajectories": 20}, "warns"),
        Case("dgsm", "total_upper_bound", {"n": 32}, "refuses"),
        Case("sobol", "first total second", {"n": 32, "second_order": True}, "refuses"),
        Case("shapley", "effects", {"n": 32}),
        Case("regression", "*intercept r2", needs_one_output=True),
        Case("chaos", "*mean q2", {"degree": 3}),
        Case("chaos.sobol", "first total", {"degree": 2, "bootstrap": 20}, "refuses"),
        Case("chaos_by_projection", "*mean", {"degree": 2}),
        Case("kriging", "q2"),
        Case("monotonicity", "p_increasing p_decreasing", {"draws": 2}, needs_one_output=True),
        Case("refine_monotonicity", "p_increasing p_decreasing", {"budget": 20, "draws": 2}, needs_one_output=True),
    ]
}
# These see no model and no runs. The tests of their own subjects hold them to what applies.
WITHOUT_A_MODEL = {"wilks.size", "wilks.rank", "wilks.confidence", "tolerance_stack", "fit_inputs"}
# Its answer is on the inputs, from a table of observed outputs. Its own tests hold it to the rest of the contract.
INVERSE = {"calibrate"}


def margin(x):
    """It rises with the first input, and falls with the second."""
    return x[0] - x[1] + 0.1 * x[1] ** 2


def problem(unit=1.0, is_dependent=False, **others):
    laws = {A: uq.laws.normal(mean=0, sd=unit), "b": uq.laws.uniform(low=-1, high=1), **others}
    return uq.Inputs(laws, copula={(A, "b"): ot.FrankCopula(5)} if is_dependent else None, units={"b": "<i>$"})
