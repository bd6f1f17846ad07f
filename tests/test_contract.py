"""What every workflow owes its user. Each clause is a function, and one test holds each workflow to each."""

import dataclasses
import functools
import inspect
import itertools
import json
import os
import pickle
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import openturns as ot
import pytest
import threadpoolctl
from cases import without_new_calls
from contract_cases import CASES, INVERSE, WITHOUT_A_MODEL, A, margin, problem
from matplotlib import pyplot

import otuq as uq
from otuq.cli import main
from otuq.study.steps import STEPS

CLAUSES = []
# Their formulas have no use for a design with holes.
NEED_THEIR_RUNS = {"factorial": "cannot separate", "chaos_by_projection": "cannot skip a node"}
# What these say of an output that is always 1.5 is right, and needs no warning.
FOR_A_CONSTANT = {
    "monotone_wilks": [1.5],
    "simulate": [1.5] * 50,
    "wilks.study": [1.5, 1.5],
    "wilks.bound": [1.5],
    "wilks.bracket": [1.5, 1.5],
    "monte_carlo": [1, 0.025 ** (1 / 200), 1],
    "subset_simulation": [1, 0.025 ** (1 / 100), 1],
    "adaptive_importance_sampling": [1, 0.025 ** (1 / 100), 1],
    "failure_probability": [1, 0.025 ** (1 / 20), 1],
    "linearize": [0, 0],
}


def clause(function):
    CLAUSES.append(function)
    return function


def observed(case, function, inputs, model_options=None, **options):
    """The result, after checking its counts against the model's own, and its warnings against those issued."""
    made = []
    model = uq.Model(lambda x: made.append(1) or function(x), **model_options or {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = case(model, inputs, **{"seed": 1} | options)
    assert result.calls == len(made) == model.calls
    assert result.new_calls == (len(made) if case.takes("model") else 0)
    assert isinstance(result.warnings, tuple)
    assert set(result.warnings) <= {str(each.message) for each in caught}
    assert all(each.category is uq.UQWarning and each.filename.endswith("contract_cases.py") for each in caught)
    return result


@functools.cache
def plain(name):
    return observed(CASES[name], margin, problem())


def hardest_problem(case, unit=1.0):
    """With a constant, and with a copula of OpenTURNS, which has the global generator at hand, if it is accepted."""
    return problem(unit, is_dependent=case.dependence != "refuses", k=3)


@functools.cache
def hardest(name):
    return observed(CASES[name], margin, hardest_problem(CASES[name]))


def assert_presentable(result):
    assert 0 < len(str(result).splitlines()) < 30
    page = result._repr_html_()
    assert "<table>" in page
    assert "<b>" not in page
    assert "<i>" not in page
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert {"calls", "new_calls", "warnings", "seed"} <= set(data)
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.to_dict(), str(copy)) == (data, str(result))
    for view in copy.views():
        ax = copy.plot(**view)
        # Mathematics in a label fails only once the text is laid out.
        ax.figure.set_layout_engine("none")
        ax.figure.draw_without_rendering()
        assert ax.get_xlabel()
        assert ax.get_ylabel() or not all(tick.get_text()[-1:].isdigit() for tick in ax.get_yticklabels())


def failing_far_out(x):
    return np.nan if x[0] > 1.3 else margin(x)


def global_state():
    resources = {key: ot.ResourceMap.Get(key) for key in ot.ResourceMap.GetKeys()}
    generators = np.random.get_state()[1].tolist(), np.random.get_state()[2:], repr(ot.RandomGenerator.GetState())
    numerics = np.geterr(), np.get_printoptions(), [each["num_threads"] for each in threadpoolctl.threadpool_info()]
    process = dict(os.environ), os.getcwd(), signal.getsignal(signal.SIGINT), list(warnings.filters)  # noqa: PTH109
    return generators, resources, ot.Log.Flags(), dict(matplotlib.rcParams), numerics, process


@clause
def its_options_are_keywords(case, tmp_path):
    parameters = inspect.signature(case.function).parameters
    by_position = [name for name, each in parameters.items() if each.kind is not each.KEYWORD_ONLY]
    assert by_position in (["model", "inputs"], ["runs"], ["runs", "inputs"])
    assert case.takes("output")
    assert case.takes("progress") or not case.takes("model")


@clause
def its_result_is_frozen_and_prints_plots_and_pickles(case, tmp_path):
    result = plain(case.name)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.calls = 0
    assert_presentable(result)
    figure, given = pyplot.subplots()
    pyplot.close(figure)
    opened = pyplot.get_fignums()
    assert result.plot(ax=given) is given
    assert pyplot.get_fignums() == opened


@clause
def a_seed_repeats_it_and_global_state_is_untouched(case, tmp_path):
    def meddling(x):
        np.random.seed(1)
        ot.RandomGenerator.SetSeed(1)
        return margin(x)

    expected, before = hardest(case.name).to_dict(), global_state()
    result = case(meddling, hardest_problem(case), seed=1)
    result.plot()
    assert global_state() == before
    assert result.to_dict() == expected


@clause
def any_kind_of_seed_can_be_repeated(case, tmp_path):
    if not case.takes("seed"):
        # It draws nothing, or tells the seed of its table.
        assert plain(case.name).seed in ([None] if case.takes("model") else [None, 1])
        return
    drawn, zero = (case(margin, problem(), seed=seed) for seed in (None, 0))
    assert zero.seed == 0
    assert case(margin, problem(), seed=drawn.seed).to_dict() == drawn.to_dict()
    assert case(margin, problem(), seed=np.random.default_rng(5)).seed == np.random.default_rng(5).integers(2**32)
    if case.takes("model"):
        assert not np.array_equal(getattr(zero, "runs", zero).x, getattr(drawn, "runs", drawn).x)
    with pytest.raises(uq.InputError, match="seed"):
        case(margin, problem(), seed=-1)


@clause
def workers_and_a_store_change_only_the_cost(case, tmp_path):
    def result(seed, **options):
        model = uq.Model(margin if case.name in NEED_THEIR_RUNS else failing_far_out, on_failure="skip", **options)
        return case(model, problem(), seed=seed), model.calls

    store = tmp_path / "runs.db"
    with ThreadPoolExecutor(3) as threads:
        first, made = result(1, store=store, executor=threads)
    (again, made_again), (expected, _) = result(1, store=store), result(1)
    assert without_new_calls(first.to_dict()) == without_new_calls(again.to_dict())
    assert without_new_calls(first.to_dict()) == without_new_calls(expected.to_dict())
    assert (first.new_calls, made, again.new_calls, made_again) == (expected.new_calls, expected.calls, 0, 0)
    if case.takes("model") and case.takes("seed"):
        assert result(None, store=store)[0].seed == uq.Store(store).seed()


def its_budget_is_never_passed(case, tmp_path):
    asked = []

    def failing_batches(x):
        asked.append(len(x))
        if (x[:, 0] > 1.3).any():
            raise ArithmeticError
        return margin(x.T)

    model, enough = uq.Model(failing_batches, vectorized=True, on_failure="skip"), case.options.get("budget", 100)
    assert case(model, problem(), seed=1, budget=enough).calls == sum(asked) <= enough
    for budget in (1, 7, 16):
        asked.clear()
        try:
            assert case(model, problem(), seed=1, budget=budget).calls == sum(asked) <= budget
        except uq.InputError as error:
            assert "budget" in str(error)
            assert not asked


@clause
def a_study_step_gives_the_same_as_the_call(case, tmp_path):
    def toml(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{json.dumps(key)} = {toml(each)}" for key, each in value.items()) + " }"
        return json.dumps(value)

    inputs = {A: {"law": "normal", "mean": 0, "sd": 1}, "b": {"law": "uniform", "low": -1, "high": 1, "unit": "<i>$"}}
    steps = [{"do": "simulate", "n": case.table_runs}] * (not case.takes("model")) + [{"do": case.name} | case.options]
    (tmp_path / "code.py").write_text(inspect.getsource(margin), encoding="utf-8")
    (tmp_path / "study.toml").write_text(
        f"seed = 1\ninputs = {toml(inputs)}\nmodel.python = 'code.py:margin'\nstep = [{', '.join(map(toml, steps))}]",
        encoding="utf-8",
    )
    assert main(["run", str(tmp_path / "study.toml"), "--json", str(tmp_path / "study.json")]) == 0
    step = json.loads((tmp_path / "study.json").read_text(encoding="utf-8"))["steps"][-1]
    assert step == {"do": case.name} | plain(case.name).to_dict()
    report = (tmp_path / "study.html").read_text(encoding="utf-8")
    assert report.count("<img") >= len(inputs) + len(steps)
    assert "<b>" not in report


@clause
def a_constant_input_is_a_column_and_no_more(case, tmp_path):
    result = observed(case, lambda x: margin(x) * (x[2] - 2), problem(k=3))
    assert case.figures(result) == pytest.approx(case.figures(plain(case.name)), rel=1e-9, abs=1e-12)
    assert set(getattr(result, "runs", result)["k"]) == {3}


@clause
def dependence_is_followed_or_told(case, tmp_path):
    if case.dependence == "refuses":
        with pytest.raises(uq.InputError, match="'b'.* depend"):
            case(margin, problem(is_dependent=True), seed=1)
        return
    result = observed(case, margin, problem(is_dependent=True))
    assert_presentable(result)
    if case.dependence == "warns":
        assert any("depend on each other" in message for message in result.warnings)
    else:
        runs, independent = (getattr(each, "runs", each).x for each in (result, plain(case.name)))
        assert not np.array_equal(runs, independent)


@clause
def one_of_several_outputs_is_as_if_alone(case, tmp_path):
    def several(x):
        return {A + "out": x[0], "T": [x[1], 2 * x[1]], "last": margin(x)}

    assert case.figures(observed(case, several, problem(), output="last")) == case.figures(plain(case.name))
    with pytest.raises(uq.InputError, match="Did you mean 'last'"):
        case(several, problem(), seed=1, output="lsat")
    if case.needs_one_output:
        with pytest.raises(uq.InputError, match="output="):
            case(several, problem(), seed=1)
    assert_presentable(observed(case, several, problem(), output=A + "out" if case.needs_one_output else None))


@clause
def its_runs_keep_every_output_and_a_list_chooses_among_them(case, tmp_path):
    def several(x):
        return {"first": x[0] + 2 * x[1], "T": [x[1], 2 * x[1]], "last": margin(x)}

    result = observed(case, several, problem(), output=["last"])
    assert case.figures(result) == case.figures(plain(case.name))
    if case.name != "simulate":
        assert result.runs.y.tolist() == [np.hstack(list(several(x).values())).tolist() for x in result.runs.x]
        assert list(result.runs.outputs.members) == ["first", "T", "last"]
        assert str(result).count("T[") == 0
    if case.needs_one_output:
        with pytest.raises(uq.InputError, match="one number is needed"):
            case(several, problem(), seed=1, output=["last", "first"])
        return
    pair = case(lambda x: {"last": margin(x), "first": x[0] + 2 * x[1]}, problem(), seed=1)
    chosen = observed(case, several, problem(), output=["last", "first"])
    assert case.figures(chosen) == pytest.approx(case.figures(pair), abs=1e-9)


@clause
def a_series_is_taken_whole_or_by_its_step(case, tmp_path):
    output = -1 if case.needs_one_output else None
    assert_presentable(observed(case, lambda x: [0, x[0], margin(x)], problem(), output=output))


@clause
def a_failed_run_is_never_silent(case, tmp_path):
    # A late run, since a method that needs a slope cannot go on without the runs of that slope. It comes
    # before the audit of sure bounds, which goes on past a failure in the far tails.
    row = plain(case.name).calls - (8 if case.name == "sorm" else 2) - getattr(plain(case.name), "audited", 0)
    x = getattr(plain(case.name), "runs", plain(case.name)).x
    fatal = x[row]
    # A method that repeats points to look for noise meets this one earlier.
    row = np.flatnonzero((x == fatal).all(axis=1))[0]

    def failing(how):
        return lambda x: how() if np.array_equal(x, fatal) else margin(x)

    with pytest.raises(uq.ModelError, match="ZeroDivisionError") as stop:
        case(failing(lambda: 1 / 0), problem(), seed=1)
    assert len(stop.value.runs) == row
    for policy, how in {"skip": lambda: np.nan, "worst": lambda: np.inf}.items():
        result = observed(case, failing(how), problem(), {"on_failure": policy})
        assert any("fail" in message for message in result.warnings)
        assert getattr(result, "runs", result).failed.any()


@clause
def a_region_of_failed_runs_is_told(case, tmp_path):
    if case.name in NEED_THEIR_RUNS:
        with pytest.raises(uq.ModelError, match=NEED_THEIR_RUNS[case.name]):
            observed(case, failing_far_out, problem(), {"on_failure": "skip"})
        return
    result = observed(case, failing_far_out, problem(), {"on_failure": "skip"})
    assert result.warnings
    assert_presentable(result)


@clause
def a_model_that_always_fails_gives_no_answer(case, tmp_path):
    try:
        result = observed(case, lambda x: np.nan, problem(), {"on_failure": "skip"})
    except uq.UQError as error:
        assert "fail" in str(error)
    else:
        assert any("fail" in message for message in result.warnings)
        assert not any(0 < abs(figure) < np.inf and figure != 1 for figure in case.figures(result))
        assert_presentable(result)


@clause
def a_constant_output_is_right_or_told(case, tmp_path):
    if case.needs_a_design_point:
        with pytest.raises(uq.ConvergenceError):
            case(lambda x: 1.5, problem(), seed=1)
        return
    result = observed(case, lambda x: 1.5, problem())
    if case.name in FOR_A_CONSTANT:
        assert case.figures(result) == pytest.approx(FOR_A_CONSTANT[case.name])
    else:
        assert result.warnings
    assert_presentable(result)


@clause
def units_do_not_matter(case, tmp_path):
    expected = hardest(case.name)
    # Rounding moves the optimum of a kriging, and with it the fifth digit of its quantile. Powers of two round nothing.
    factors = [2.0**-30, 2.0**30] if case.name == "quantile_range" else [1e-9, 1e9]
    for unit, scale in itertools.product(factors, repeat=2):
        inputs = hardest_problem(case, unit)
        limits = {name: scale * case.options[name] for name in ("above", "high") if name in case.options}
        if case.name == "monotone_quantile":
            # Its first runs are symmetric, so rounding picks the side of the next. The bounds come from the runs alone.
            runs = expected.runs
            result = case(uq.Runs(runs.x * [unit, 1, 1], runs.y * scale, runs.input_names), inputs, budget=None)
        else:
            result = case(lambda x, u=unit, s=scale: s * margin(x / [u, 1, 1]), inputs, seed=1, **limits)
        assert case.figures(result, scale) == pytest.approx(case.figures(expected), rel=1e-6, abs=1e-9)


# The quick tier calls each workflow for one clause.
IN_THE_QUICK_TIER = its_result_is_frozen_and_prints_plots_and_pickles
PAIRS = [
    pytest.param(name, each, marks=() if each is IN_THE_QUICK_TIER else (pytest.mark.integration, pytest.mark.grid))
    for name, case in CASES.items()
    for each in ([*CLAUSES, its_budget_is_never_passed] if case.takes("budget") else CLAUSES)
]


@pytest.mark.filterwarnings("ignore::otuq.UQWarning")
@pytest.mark.parametrize(("name", "holds"), PAIRS)
def test_a_workflow_keeps_the_contract(name, holds, tmp_path):
    holds(CASES[name], tmp_path)


def test_no_public_workflow_is_left_out():
    assert set(CASES) | WITHOUT_A_MODEL | INVERSE == set(STEPS)


def test_a_stack_is_presentable_though_it_has_no_model():
    assert_presentable(
        uq.tolerance_stack(
            {"name": [A, "b"], "nominal": [0.5, 2], "law": ["uniform"] * 2, "low": [0, 1], "high": [1, 3]}
        )
    )
