"""Several outputs: choosing them, keeping them all, and formulas on them."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cases import ignoring_warnings, normals

import otuq as uq
from otuq.cli import main
from otuq.models import runner as run_log
from otuq.runs import outputs

INPUTS = normals("a", "b")
TIMES = np.linspace(0, 1, 40)


def core(a, b):
    return {"PCT": 1000 + 100 * a - 50 * b, "DNBR": 2 - 0.1 * a, "ECR": 10 + a + b}


def transient(a, b):
    return {"T": a[:, None] * TIMES + (b * a)[:, None] * TIMES**2 + b[:, None], "peak": a + b, "end": a - b}


def test_a_list_of_outputs_is_taken_in_its_own_order():
    result = uq.propagate(core, INPUTS, n=64, output=["ECR", "PCT"], seed=1)
    a, b = result.runs.x.T
    assert list(result.mean.items()) == [
        ("ECR", pytest.approx(np.mean(10 + a + b))),
        ("PCT", pytest.approx(np.mean(1000 + 100 * a - 50 * b))),
    ]
    assert result.runs.output_names == ["PCT", "DNBR", "ECR"]
    assert uq.simulate(core, INPUTS, n=5, output=(2, "PCT")).output_names == ["ECR", "PCT"]
    assert result.runs.select(["ECR", "DNBR", "PCT"]).y.tolist() == result.runs.y[:, ::-1].tolist()


def test_a_wilks_study_is_sized_for_the_chosen_outputs():
    assert uq.wilks.study(core, INPUTS, output=["PCT", "ECR"], seed=1).calls == 93


def test_the_error_of_a_surrogate_follows_its_outputs_into_another_order():
    runs = uq.simulate({"exact": "a + b", "rough": "abs(a) + b"}, INPUTS, n=40, design="lhs", seed=1)
    with ignoring_warnings():
        fit = uq.chaos(runs, INPUTS, degree=2, seed=1)
        both, swapped = (uq.propagate(fit, INPUTS, output=each, seed=1) for each in (None, ["rough", "exact"]))
        again = uq.summarize(uq.propagate(fit, INPUTS, output="exact", seed=1).runs)
    for name in ("exact", "rough"):
        assert swapped.mean_interval[name] == pytest.approx(both.mean_interval[name])
        assert again.mean_interval[name] == pytest.approx(both.mean_interval[name])


@pytest.mark.parametrize(
    ("workflow", "options", "complaint"),
    [
        (uq.propagate, {"output": []}, "empty list"),
        (uq.propagate, {"output": ["PCT", "PCT"]}, "'PCT' more than once"),
        (uq.propagate, {"output": ["PCT", "ECT"]}, "unknown output 'ECT'"),
        (uq.propagate, {"output": {"PCT", "ECR"}}, "a list of those"),
        (uq.form, {"output": ["PCT", "ECR"], "above": 1}, "one number is needed, and there are 2"),
    ],
)
def test_a_bad_list_of_outputs_is_refused_before_a_second_run(workflow, options, complaint):
    named, unnamed = uq.Model(core, output_names=["PCT", "DNBR", "ECR"]), uq.Model(core)
    for model in (named, unnamed):
        with pytest.raises(uq.InputError, match=complaint):
            workflow(model, INPUTS, **options)
    assert (named.calls, unnamed.calls) in [(0, 0), (0, 1)]


def test_a_plot_takes_one_output():
    with pytest.raises(uq.InputError, match="a plot shows one output"):
        uq.propagate(core, INPUTS, n=10).plot(output=["PCT", "ECR"])


def assert_holds_every_output(runs):
    assert runs.output_names == ["PCT", "DNBR", "ECR"]
    assert runs.y.tolist() == [list(core(*row).values()) for row in runs.x.tolist()]


def test_the_runs_of_one_question_serve_the_next():
    first = uq.monotone_bounds(core, INPUTS, output="PCT", above=1200, directions={"a": 1, "b": -1}, budget=40, seed=1)
    second = uq.monotone_bounds(
        core, INPUTS, output="ECR", above=12, directions={"a": 1, "b": 1}, runs=first.runs, budget=80, seed=1
    )
    assert (second.calls, second.new_calls) == (80, 40)
    assert_holds_every_output(second.runs)


def test_going_on_from_a_table_keeps_the_outputs_that_it_has_too():
    given = uq.simulate(core, INPUTS, n=20, output=["ECR", "PCT"], seed=1)
    with ignoring_warnings():
        runs = uq.active_kriging(core, INPUTS, output="PCT", above=1200, runs=given, budget=40, seed=1).runs
    assert (runs.output_names, runs.failed.any()) == (["PCT", "ECR"], False)
    assert runs["ECR"] == pytest.approx(10 + runs.x.sum(axis=1))


@pytest.mark.parametrize("threads", [1, 3])
def test_the_runs_of_an_error_hold_every_output(threads):
    def fragile(a, b):
        return core(a, b) if a < 2 else 1 / 0

    with ThreadPoolExecutor(threads) as pool, pytest.raises(uq.ModelError) as stop:
        uq.subset_simulation(uq.Model(fragile, executor=pool), INPUTS, output="PCT", above=1400, seed=1)
    assert_holds_every_output(stop.value.runs)


def test_other_outputs_give_way_past_their_limit_and_series_go_first(monkeypatch):
    monkeypatch.setattr(run_log, "OTHER_OUTPUT_VALUES", 1000)
    model = uq.Model(transient, vectorized=True)
    kept = {n: uq.propagate(model, INPUTS, n=n, output="end", seed=1).runs for n in (24, 25, 1001)}
    assert [list(runs.outputs.members) for runs in kept.values()] == [["T", "peak", "end"], ["peak", "end"], ["end"]]
    # This call grows past the limit batch by batch.
    with ignoring_warnings():
        grown = uq.subset_simulation(model, INPUTS, output="peak", above=4, n_per_level=20, seed=1).runs
    assert grown.output_names == ["peak", "end"]
    assert grown.y.tolist() == [[a + b, a - b] for a, b in grown.x]


@pytest.mark.parametrize(
    ("workflow", "options"),
    [
        (uq.sobol, {"n": 64, "second_order": True}),
        (uq.shapley, {"n": 64}),
        (uq.morris, {}),
        (uq.dgsm, {"n": 64}),
        (uq.propagate, {"n": 64, "design": "lhs"}),
        (uq.wilks.study, {"joint": False}),
        (lambda model, inputs, seed: uq.correlations(uq.simulate(model, inputs, n=64, seed=seed), seed=seed), {}),
    ],
)
def test_taking_a_series_a_few_steps_at_a_time_changes_nothing(workflow, options, monkeypatch):
    def noisy(a, b):
        return {"T": transient(a, b)["T"] + np.where(a > 2, np.nan, 0.1 * np.random.normal(size=len(a)))[:, None]}

    def answer(read_float):
        with ignoring_warnings():
            result = workflow(uq.Model(noisy, vectorized=True, on_failure="skip"), INPUTS, seed=1, **options)
        return json.loads(json.dumps(result.to_dict()), parse_float=read_float)

    whole = answer(lambda text: pytest.approx(float(text), abs=1e-9))
    monkeypatch.setattr(outputs, "_VALUES_AT_A_TIME", 1)
    assert len(outputs.column_parts(64, len(TIMES))) == len(TIMES)
    assert answer(float) == whole


def test_formulas_read_the_inputs_the_outputs_and_each_other():
    model = uq.Model(core, formulas={"margin": "1477 - PCT", "scaled": "margin / ECR + a"}, units={"margin": "K"})
    runs = uq.simulate(model, INPUTS, n=20, seed=1)
    a, b = runs.x.T
    assert runs["scaled"] == pytest.approx((477 - 100 * a + 50 * b) / (10 + a + b) + a)
    assert runs.units == {"margin": "K"}
    assert "margin = 1477 - PCT" in model.describe()


@pytest.mark.parametrize("f", [core, {"PCT": "1000 + 100 * a - 50 * b"}])
def test_form_on_a_formula_of_the_outputs_has_the_closed_form(f):
    result = uq.form(uq.Model(f, formulas={"margin": "1477 - PCT"}), INPUTS, output="margin", below=0)
    assert result.beta == pytest.approx(477 / np.hypot(100, 50))


def test_a_formula_on_a_series_is_a_series():
    model = uq.Model(transient, vectorized=True, times=TIMES, formulas={"rise": "T - peak"})
    runs = uq.simulate(model, INPUTS, n=300, seed=1)
    assert runs["rise"] == pytest.approx(runs["T"] - runs["peak"][:, None])
    assert runs.outputs.members["rise"].times == pytest.approx(TIMES)
    with pytest.raises(uq.InputError, match="'u' and 'v' have other times"):
        uq.simulate(uq.Model(lambda a: {"u": [a, a], "v": [a, a, a]}, formulas={"w": "u + v"}), INPUTS)


def test_an_undefined_formula_fails_its_run_but_not_in_the_store(tmp_path):
    def runs(formula, **options):
        model = uq.Model(core, store=tmp_path / "runs.db", formulas={"root": formula}, **options)
        return uq.simulate(model, INPUTS, n=30, seed=1)

    with pytest.warns(uq.UQWarning, match="gave nan in its formula for 'root'"):
        skipped = runs("sqrt(ECR - 10)", on_failure="skip")
    assert skipped.failed.tolist() == (skipped.x.sum(axis=1) < 0).tolist()
    with pytest.raises(uq.ModelError, match="formula for 'root'"):
        runs("sqrt(ECR - 10)")
    mended = runs("sqrt(ECR)")
    assert (mended.new_calls, mended.failed.any()) == (0, False)


@pytest.mark.parametrize(
    ("formulas", "complaint"),
    [
        ({"m": "1477 - PTC"}, "'PTC', which is neither an input nor an output. Did you mean 'PCT'"),
        ({"PCT": "PCT - 273"}, "has that name"),
        ({"a": "PCT"}, "has that name"),
        ({"m": "1477 -"}, "output 'm'"),
        ("1477 - PCT", "must map the name"),
    ],
)
def test_a_bad_formula_on_the_outputs_is_refused(formulas, complaint):
    for names in (["PCT", "DNBR", "ECR"], None):
        with pytest.raises(uq.InputError, match=complaint):
            uq.simulate(uq.Model(core, formulas=formulas, output_names=names), INPUTS)


def test_formulas_on_a_surrogate_are_refused_since_they_would_lose_its_error():
    fit = uq.chaos(uq.simulate("a + b", INPUTS, n=20, seed=1), INPUTS, seed=1)
    with pytest.raises(uq.InputError, match="lose its error"):
        uq.Model(fit, formulas={"m": "1 - y"})


HEAD = """
seed = 1
inputs.a = { law = "normal", mean = 0, sd = 1 }
inputs.limit = 1477
[model]
"""
SOLVER = "print('PCT', 1000 + 100 * {a}, 'ECR', 10 + {a})"
COMMAND = f"""command = {json.dumps([sys.executable, "-S", "-c", SOLVER])}
outputs = {{ PCT = 'PCT (\\S+)', ECR = 'ECR (\\S+)' }}
"""


def run_study(here, text, status=0):
    (here / "study.toml").write_text(text, encoding="utf-8")
    assert main(["run", "study.toml", "--json", "study.json"]) == status
    return json.loads((here / "study.json").read_text())["steps"] if status == 0 else None


def test_a_study_has_formulas_on_its_command_and_editing_one_repeats_no_run(here):
    steps = '[[step]]\ndo = "propagate"\nn = 8\noutput = "margin"\nsave_runs = "runs.csv"\n'
    (first,) = run_study(here, HEAD + COMMAND + 'formula = { margin = "limit - PCT" }\n' + steps)
    saved = uq.read_runs("runs.csv", ["PCT", "ECR", "margin"])
    (edited,) = run_study(here, HEAD + COMMAND + 'formula = { margin = "17 - ECR" }\n' + steps)
    assert (first["new_calls"], edited["new_calls"]) == (8, 0)
    assert (first["mean"], edited["mean"]) == pytest.approx((477 - 100 * saved["a"].mean(), 7 - saved["a"].mean()))


def test_the_formulas_of_a_study_apply_to_its_table_of_runs_too(here):
    (here / "old.csv").write_text("a,PCT,ECR\n0,1000,10\n1,1100,11\n")
    keys = 'runs = "old.csv"\nformula = { margin = "limit - PCT" }\n'
    (step,) = run_study(here, HEAD + COMMAND + keys + '[[step]]\ndo = "summarize"\noutput = ["margin", "ECR"]')
    assert step["mean"] == {"margin": 427, "ECR": 10.5}


@pytest.mark.parametrize(
    ("formula", "complaint"),
    [('{ m = "limit - PTC" }', "Did you mean 'PCT'"), ('"limit - PCT"', 'formula = { margin = "limit - PCT" }')],
)
def test_a_study_with_a_bad_formula_makes_no_run(here, capsys, formula, complaint):
    run_study(here, HEAD + COMMAND + f'formula = {formula}\n[[step]]\ndo = "propagate"', status=2)
    assert complaint in capsys.readouterr().err
    assert not (here / "study.db").exists()


def test_a_step_takes_the_output_of_the_propagation_before_it_unless_it_names_another(here):
    steps = 'step = [{ do = "propagate", output = "u" }, { do = "regression" }, { do = "regression", output = "v" }]'
    _, same, other = run_study(here, steps + HEAD + 'formula = { u = "2 * a", v = "3 * a" }')
    assert [same["coefficients"]["a"], other["coefficients"]["a"]] == pytest.approx([2, 3])


def test_the_outputs_of_a_table_default_to_those_that_steps_list(here):
    (here / "old.csv").write_text("a,PCT,ECR\n0,1000,10\n1,1100,11\n")
    (step,) = run_study(here, 'model.runs = "old.csv"\nstep = [{ do = "summarize", output = ["PCT", "ECR"] }]')
    assert step["mean"] == {"PCT": 1050, "ECR": 10.5}


def test_formulas_apply_to_a_table_without_a_model(here):
    (here / "old.csv").write_text("a,PCT\n1,1400\n2,1450\n3,1410\n")
    keys = 'model = { runs = "old.csv", outputs = ["PCT"], formula = { margin = "1477 - PCT" } }'
    (step,) = run_study(here, keys + '\nstep = [{ do = "summarize", output = "margin" }]')
    assert step["mean"] == pytest.approx(57)


def test_a_result_in_place_of_its_runs_keeps_its_choice_of_output():
    study = uq.wilks.study({"u": "a", "v": "-a"}, uq.Inputs({"a": uq.laws.normal(mean=0, sd=1)}), output="u", seed=0)
    assert uq.wilks.bound(study).upper == study.upper
    assert uq.wilks.bound(study, output="v").upper == -study.runs["a"].min()
