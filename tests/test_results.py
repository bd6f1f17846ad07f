"""What every result owes its user, whatever the workflow."""

import dataclasses
import functools
import json
import pickle
import subprocess
import sys

import matplotlib
import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings
from matplotlib import pyplot

import otuq as uq

WORKFLOWS = {
    "simulate": lambda model, inputs, **seed: uq.simulate(model, inputs, n=50, **seed),
    "propagate": lambda model, inputs, **seed: uq.propagate(model, inputs, n=100, design="lhs", **seed),
    "taylor": lambda model, inputs, **seed: uq.taylor(model, inputs, order=2),
    "monte_carlo": lambda model, inputs, **seed: uq.monte_carlo(model, inputs, above=0, n=200, output=-1, **seed),
    "form": lambda model, inputs, **seed: uq.form(model, inputs, above=0.5, output=-1),
    "sorm": lambda model, inputs, **seed: uq.sorm(model, inputs, above=0.5, output=-1),
    **{
        name: functools.partial(getattr(uq, name), above=0.5, output=-1, **options)
        for name, options in {
            "control_variate": {"n": 200},
            "importance_sampling": {"n": 200},
            "controlled_importance_sampling": {"n": 200},
            "subset_simulation": {"n_per_level": 100},
            "adaptive_importance_sampling": {"n_per_level": 100},
            "failure_probability": {"budget": 600, "cov": 0.05},
        }.items()
    },
    **{
        name: lambda model, inputs, name=name, options=options, **seed: getattr(uq, name)(
            model, independent(inputs), directions={HOSTILE: 1, "b": -1}, budget=20, output=-1, **options, **seed
        )
        for name, options in {"monotone_bounds": {"above": 1}, "monotone_quantile": {"level": 0.95}}.items()
    },
    "linearize": lambda model, inputs, **seed: uq.linearize(
        model, independent(inputs), nominal={HOSTILE: 0.1, "b": 0}, high=2, output=-1
    ),
    "wilks.study": lambda model, inputs, **seed: uq.wilks.study(model, inputs, side="both", **seed),
    "wilks.bracket": lambda model, inputs, **seed: uq.wilks.bracket(uq.simulate(model, inputs, n=80, **seed)),
    "correlations": lambda model, inputs, seed=None: uq.correlations(
        uq.simulate(model, inputs, n=40, seed=0), bootstrap=20, seed=seed
    ),
    "cdf_sensitivity": lambda model, inputs, seed=None: uq.cdf_sensitivity(
        uq.simulate(model, inputs, n=40, seed=0), seed=seed
    ),
    "morris": functools.partial(uq.morris, trajectories=20),
    "factorial": lambda model, inputs, **seed: uq.factorial(model, inputs, levels={HOSTILE: (-1, 1)}),
    "shapley": functools.partial(uq.shapley, n=32),
    "dgsm": lambda model, inputs, **seed: uq.dgsm(model, independent(inputs), n=32, **seed),
    "sobol": lambda model, inputs, **seed: uq.sobol(model, independent(inputs), n=32, second_order=True, **seed),
    "chaos": lambda model, inputs, **seed: uq.chaos(uq.simulate(model, inputs, n=30, seed=0), inputs, degree=3, **seed),
    "chaos.sobol": lambda model, inputs, **seed: uq.chaos(
        uq.simulate(model, independent(inputs), n=30, seed=0), independent(inputs), degree=2
    ).sobol(bootstrap=20, **seed),
    "chaos_by_projection": functools.partial(uq.chaos_by_projection, degree=1),
    "kriging": lambda model, inputs, **seed: uq.kriging(uq.simulate(model, inputs, n=30, seed=0), inputs, **seed),
    "active_kriging": functools.partial(uq.active_kriging, above=0.5, output=-1, budget=24),
    "monotonicity": lambda model, inputs, **seed: uq.monotonicity(
        uq.simulate(model, inputs, n=30, seed=0), inputs, draws=2, output=-1, **seed
    ),
    "refine_monotonicity": functools.partial(uq.refine_monotonicity, budget=22, draws=2, output=-1),
}
ANALYSES = ("wilks.bracket", "correlations", "cdf_sensitivity", "chaos", "chaos.sobol", "kriging", "monotonicity")
NEED_A_DESIGN_POINT = ("form", "sorm", "control_variate", "importance_sampling", "controlled_importance_sampling")
HOSTILE = "_<b>$\\frac$"
MODELS = {
    "number": lambda x: x[0] - x[1],
    "named": lambda x: {HOSTILE + "out": x[0], "other": x[1]},
    "series": lambda x: [0, x[0], x[0] - x[1]],
    "mixed": lambda x: {"peak": x[0], "T": [x[1], 2 * x[1]]},
    "constant": lambda x: 1.5,
    "failing": lambda x: np.nan if x[0] > 1.3 else x[0] - x[1],
}


def problem(unit=1.0):
    laws = {HOSTILE: uq.laws.normal(mean=0, sd=unit), "b": uq.laws.uniform(low=-1, high=1), "k": 3}
    return uq.Inputs(laws, copula={(HOSTILE, "b"): ot.FrankCopula(2)}, units={"b": "<i>$"})


def independent(inputs):
    return uq.Inputs(inputs.laws | inputs.constants, units=inputs.units)


@pytest.mark.parametrize("shape", MODELS)
@pytest.mark.parametrize("workflow", WORKFLOWS)
def test_a_result_counts_prints_plots_and_pickles(workflow, shape, recwarn):
    made = []
    model = uq.Model(lambda x: made.append(1) or MODELS[shape](x), on_failure="skip")
    if shape == "constant" and workflow in NEED_A_DESIGN_POINT:
        with pytest.raises(uq.ConvergenceError):
            WORKFLOWS[workflow](model, problem(), seed=1)
        return
    if shape in ("named", "mixed") and workflow.startswith("monotone"):
        # The last output of these models rises with b.
        model = uq.Model(lambda x: made.append(1) or MODELS[shape](x * [1, -1, 1]), on_failure="skip")
    result = WORKFLOWS[workflow](model, problem(), seed=1)
    assert result.calls == len(made) == model.calls
    assert result.new_calls == (0 if workflow in ANALYSES else len(made))
    assert set(result.warnings) <= {str(caught.message) for caught in recwarn}
    assert all(caught.category is uq.UQWarning and caught.filename == __file__ for caught in recwarn)
    assert shape != "failing" or result.warnings
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.calls = 0
    assert 0 < len(str(result).splitlines()) < 30
    assert "<table>" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    assert "<i>" not in result._repr_html_()
    plain = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert pickle.loads(pickle.dumps(result)).to_dict() == plain
    for view in result.views():
        ax = result.plot(**view)
        ax.figure.canvas.draw()
        assert ax.get_xlabel()
    given = pyplot.subplots()[1]
    assert result.plot(ax=given) is given


def global_state():
    generators = (np.random.get_state()[1].tolist(), np.random.get_state()[2:], repr(ot.RandomGenerator.GetState()))
    return generators, ot.Log.Flags(), str(ot.ResourceMap.GetKeys()), dict(matplotlib.rcParams)


@pytest.mark.parametrize("workflow", WORKFLOWS)
def test_a_seed_repeats_the_answer_whatever_the_model_does_to_global_state(workflow):
    def meddling(x):
        np.random.seed(1)
        ot.RandomGenerator.SetSeed(1)
        return MODELS["number"](x)

    before = global_state()
    with ignoring_warnings():
        first = WORKFLOWS[workflow](meddling, problem())
        assert WORKFLOWS[workflow](MODELS["number"], problem(), seed=first.seed).to_dict() == first.to_dict()
        assert (
            WORKFLOWS[workflow](meddling, problem(), seed=0).to_dict()
            == WORKFLOWS[workflow](meddling, problem(), seed=0).to_dict()
        )
    first.plot()
    assert global_state() == before


def test_a_noisy_model_repeats_with_its_seed_and_differs_with_another():
    def noise(seed):
        return uq.simulate(lambda k: np.random.normal() + ot.Normal().getRealization()[0], problem(), n=5, seed=seed).y

    assert np.array_equal(noise(0), noise(0))
    assert len({*noise(0), *noise(1)}) == 10


@pytest.mark.parametrize("output_unit", [1e-9, 1e9])
@pytest.mark.parametrize("input_unit", [1e-9, 1e9])
def test_units_change_no_probability_and_no_index(input_unit, output_unit):
    def answers(unit, scale):
        model, inputs = uq.Model(lambda x: scale * (x[0] / unit + 0.1 * x[1] ** 2 - x[1])), problem(unit)
        names = (
            "monte_carlo",
            "wilks.study",
            "propagate",
            "taylor",
            "correlations",
            "sobol",
            "dgsm",
            "shapley",
            "morris",
        )
        with ignoring_warnings():
            found = {name: WORKFLOWS[name](model, inputs, seed=0) for name in names}
        return [
            found["monte_carlo"].probability,
            found["wilks.study"].upper / scale,
            *np.divide(found["propagate"].mean_interval, scale),
            *found["taylor"].importance.values(),
            *found["correlations"].pcc.values(),
            *found["sobol"].total.values(),
            *found["dgsm"].total_upper_bound.values(),
            *found["shapley"].effects.values(),
            *np.divide(list(found["morris"].mu_star.values()), scale),
        ]

    assert answers(input_unit, output_unit) == pytest.approx(answers(1, 1), rel=1e-6)


def test_runs_are_read_only_copies_that_become_a_data_frame():
    x = np.array([[1.0, 2.0], [3.0, 4.0]])
    runs = uq.Runs(x, [5, np.inf], input_names=["a", "b"], output_names=["S"])
    x[0, 0] = 99
    with pytest.raises(ValueError, match="read-only"):
        runs.y[0] = 0
    frame = runs.to_frame()
    assert frame.fillna(-1).to_dict("list") == {"a": [1, 3], "b": [2, 4], "S": [5, -1]}
    assert uq.Runs(frame[["b", "a"]], frame["S"]).input_names == ["b", "a"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1]), "x has 2 rows and y has 1"),
        (([1, np.nan], [1, 2]), "input 'x1' is nan in run 2"),
        (([1], [1], ["a", "b"]), "2 names, for 1 column"),
        (([1], [1], ["a"], ["a"]), "both an input and an output"),
        ((["1"], [1]), "real numbers"),
    ],
)
def test_a_bad_table_of_runs_is_refused(arguments, message):
    with pytest.raises(uq.InputError, match=message):
        uq.Runs(*arguments)


def test_using_the_library_imports_no_plotting_and_no_spreadsheet_library():
    program = (
        "import sys, otuq as uq; [getattr(uq, name) for name in uq.__all__];"
        "print(uq.propagate('x', uq.Inputs({'x': uq.laws.normal(mean=0, sd=1)})), file=sys.stderr);"
        "print([name for name in ('matplotlib', 'pandas', 'openpyxl', 'scipy.stats') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "[]\n"
