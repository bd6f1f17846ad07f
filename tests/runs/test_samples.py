"""A statistic of the output rests on rows that are a sample of the laws, or is refused."""

import itertools
import json

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings, normals

import otuq as uq
from otuq.cli import main
from otuq.runs.matching import under_laws

INPUTS = normals("a", "b")
STATISTICS = {
    "summarize": uq.summarize,
    "bound": uq.wilks.bound,
    "bracket": lambda runs: uq.wilks.bracket(runs, level=0.5),
    "correlations": lambda runs: uq.correlations(runs, seed=1),
    "cdf_sensitivity": lambda runs: uq.cdf_sensitivity(runs, seed=1),
}
REMEDIES = {
    "adaptive": "adaptive method. Draw a sample with simulate",
    "given": "were given.*design=",
    "other": "unfinished.*to its end",
    "unrecorded": "Run the same study again.*records their design.*design=",
    "mixed": "several ways",
}


def sample(n, design="random", seed=1):
    return uq.simulate("5 + a - b", INPUTS, n=n, design=design, seed=seed)


def far_out(n, design="adaptive"):
    x = np.random.default_rng(0).normal([-3, 3], 0.3, (n, 2))
    return uq.Runs(x, 5 + x[:, 0] - x[:, 1], ["a", "b"], design=design)


def shuffled_together(*tables):
    """The rows of each table keep their order."""
    owners = np.random.default_rng(0).permutation(np.repeat(range(len(tables)), [len(table) for table in tables]))
    rows = owners.argsort(kind="stable").argsort()
    x, y = np.vstack([table.x for table in tables]), np.concatenate([table.y for table in tables])
    return uq.Runs(x[rows], y[rows], ["a", "b"], design=[tables[owner].design for owner in owners])


def figures(result):
    return {key: value for key, value in result.to_dict().items() if key not in ("warnings", "seed")}


@pytest.mark.parametrize(("name", "design"), list(itertools.product(STATISTICS, REMEDIES)))
def test_runs_that_are_no_sample_are_refused_with_a_remedy(name, design):
    with pytest.raises(uq.InputError, match=f"sample of the laws.*{REMEDIES[design]}"):
        STATISTICS[name](far_out(100, design))


@pytest.mark.parametrize("name", STATISTICS)
def test_a_mixed_table_gives_the_figures_of_its_sample_alone(name):
    drawn = sample(100)
    with pytest.warns(uq.UQWarning, match=r"330 of the 430 runs are left out .*300 adaptive, 30 given"):
        result = STATISTICS[name](shuffled_together(drawn, far_out(300), far_out(30, "given")))
    assert figures(result) == figures(STATISTICS[name](drawn))


def test_the_largest_sample_is_taken_but_a_wilks_bound_takes_the_random_one():
    drawn, stratified = sample(59), sample(128, "lhs")
    table = shuffled_together(drawn, stratified, far_out(200))
    with ignoring_warnings():
        assert uq.summarize(table).mean == pytest.approx(stratified.y.mean())
        assert uq.wilks.bound(table).upper == drawn.y.max()
    for others in (far_out(5), sample(3), sample(64, "sobol")):
        with pytest.warns(uq.UQWarning):
            bound = uq.wilks.bound(shuffled_together(stratified, others), order=1)
        assert (bound.upper, bound.runs.design) == (stratified.y.max(), "lhs")


def test_a_users_own_table_is_taken_as_independent_draws_and_a_design_can_be_stated():
    drawn = sample(59)
    assert "taken as independent draws" in str(uq.summarize(drawn.with_design(None)))
    assert uq.wilks.bound(drawn.with_design("unrecorded").with_design("random")).upper == drawn.y.max()


@pytest.mark.parametrize("design", REMEDIES)
@pytest.mark.statistical
def test_fits_and_sure_bounds_use_every_row(design):
    x = INPUTS.sample(60, "lhs", 1)
    runs = uq.Runs(x, 5 + x[:, 0] - x[:, 1] + 0.1 * np.sin(x[:, 0]), ["a", "b"], design=design)
    with pytest.warns(uq.UQWarning, match="were placed by a method or by hand"):
        assert uq.chaos(runs, INPUTS, seed=1).mean == pytest.approx(5, abs=0.01)
    with pytest.warns(uq.UQWarning, match="no random sample"):
        assert uq.regression(runs).calls == 60
    assert uq.monotone_bounds(runs, INPUTS, above=5, directions={"a": 1, "b": -1}).calls == 60


def failing_at(run):
    count = itertools.count(1)
    return lambda a, b: np.nan if next(count) == run else 5 + a - b


@pytest.mark.parametrize(
    ("workflow", "options", "design"),
    [
        (uq.sobol, {"n": 16}, "adaptive"),
        (uq.morris, {}, "adaptive"),
        (uq.taylor, {}, "adaptive"),
        (uq.linearize, {"nominal": {"a": 0, "b": 0}}, "adaptive"),
        (uq.chaos_by_projection, {"degree": 3}, "adaptive"),
        (uq.failure_probability, {"below": 0}, "adaptive"),
        (uq.simulate, {"points": {"a": range(20), "b": range(20)}}, "given"),
        (uq.simulate, {"design": "lhs"}, "other"),
        (uq.simulate, {"design": "sobol"}, "sobol"),
        (uq.monte_carlo, {"below": 0}, "random"),
    ],
)
def test_the_runs_that_go_with_an_error_say_how_they_were_drawn(workflow, options, design):
    with pytest.raises(uq.ModelError) as stop:
        workflow(failing_at(10), INPUTS, **options)
    assert (len(stop.value.runs), stop.value.runs.design) == (9, design)


def test_the_runs_of_a_linearisation_are_no_sample():
    assert uq.linearize("a - b", INPUTS, nominal={"a": 0, "b": 0}).runs.design == "adaptive"


@pytest.mark.parametrize(
    ("workflow", "options"),
    [
        (uq.monotone_bounds, {"below": 2, "directions": {"a": 1, "b": -1}}),
        (uq.active_kriging, {"below": 2}),
    ],
)
def test_a_method_that_goes_on_from_a_sample_keeps_it_apart(workflow, options):
    drawn = sample(59)
    with ignoring_warnings():
        runs, from_own = (
            workflow("5 + a - b", INPUTS, runs=given, budget=80, seed=1, **options).runs
            for given in (drawn, drawn.with_design(None))
        )
        assert uq.wilks.bound(runs).upper == drawn.y.max()
    assert runs.origins == ["random"] * 59 + ["adaptive"] * (len(runs) - 59)
    assert set(from_own.origins) == {"given", "adaptive"}


def test_runs_of_a_surrogate_stay_so_when_a_method_goes_on_from_them():
    fit = uq.chaos(sample(30), INPUTS, seed=1)
    with ignoring_warnings():
        assert uq.monotone_bounds(fit, INPUTS, below=2, directions={"a": 1, "b": -1}, budget=20).runs.from_surrogate


def test_a_study_of_runs_that_are_no_sample_gives_no_moment_even_of_the_inputs(here):
    far_out(100).to_csv("runs.csv")
    (here / "study.toml").write_text(
        'model = { runs = "runs.csv", outputs = ["y"] }\nstep = [{ do = "summarize" }, { do = "regression" }]'
    )
    assert main(["run", "study.toml", "--json", "study.json"]) == 1
    summary, regression = json.loads((here / "study.json").read_text())["steps"]
    assert set(summary) == {"do", "error"}
    assert regression["intercept"] == pytest.approx(5)
    assert "mean</th>" not in (here / "study.html").read_text(encoding="utf-8")


def test_analyse_refuses_runs_that_are_no_sample_once_and_names_its_option(here, capsys):
    far_out(100, "unrecorded").to_csv("runs.csv")
    assert main(["analyse", "runs.csv", "--output", "y"]) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert "--design" in printed.err
    assert main(["analyse", "runs.csv", "--output", "y", "--design", "random"]) == 0


RARE = """
seed = 1
[inputs]
R = { law = "normal", mean = 7, sd = 1 }
S = { law = "normal", mean = 2, sd = 1 }
[model]
python = "model.py:margin"
store = true
[[step]]
do = "failure_probability"
below = 0
"""


@pytest.mark.statistical
def test_the_export_of_a_search_for_failures_gives_no_biased_mean(here, capsys):
    (here / "model.py").write_text("def margin(R, S):\n    return R - S\n")

    def analysed(study):
        (here / "rare.toml").write_text(study)
        assert (main(["run", "rare.toml"]), main(["export", "rare.toml", "runs.csv"])) == (0, 0)
        return main(["analyse", "runs.csv", "--json", "runs.json"])

    assert analysed(RARE) == 2
    assert "placed by an adaptive method" in capsys.readouterr().err
    with pytest.raises(uq.InputError, match="placed by an adaptive method"):
        uq.wilks.bound(uq.Store("rare.db").runs())
    assert analysed(RARE + '[[step]]\ndo = "propagate"\nn = 400\n') == 0
    summary, bound = json.loads((here / "runs.json").read_text())["steps"][:2]
    sample = uq.Inputs({"R": uq.laws.normal(mean=7, sd=1), "S": uq.laws.normal(mean=2, sd=1)}).sample(400, seed=1)
    assert summary["mean"] == pytest.approx(np.mean(sample @ [1, -1]))
    assert bound["upper"] in sample @ [1, -1]


def test_the_runs_before_a_failure_give_no_wilks_bound(here):
    inputs = uq.Inputs({"x": uq.laws.uniform(low=0, high=1)})
    last = inputs.sample(70, seed=0)[-1, 0]
    with pytest.raises(uq.ModelError) as stop:
        uq.simulate(lambda x: 1 / 0 if x == last else x, inputs, n=100, seed=0)
    stop.value.runs.to_csv("partial.csv")
    with ignoring_warnings():
        more = uq.monotone_bounds("x", inputs, above=0.99, directions={"x": 1}, runs=stop.value.runs, budget=75)
        for runs in (stop.value.runs, uq.read_runs("partial.csv"), more.runs):
            assert any("stopped by one that failed" in warning for warning in uq.summarize(runs).warnings)
            with pytest.raises(uq.InputError, match="lack the one that stopped them"):
                uq.wilks.bound(runs)


def test_a_sample_of_other_laws_is_none_of_this_study(here, capsys):
    true = uq.Inputs({"R": uq.laws.normal(mean=7, sd=1), "S": uq.laws.normal(mean=2, sd=1)})
    wide = uq.Inputs({name: uq.laws.uniform(low=0, high=10) for name in "RS"})
    for laws, design in ((wide, "other"), (true, "random")):
        (table := uq.simulate("R - S", laws, n=200, seed=0)).to_csv("runs.csv")
        with ignoring_warnings():
            more = uq.monotone_bounds("R - S", true, below=0, directions={"R": 1, "S": -1}, runs=table, budget=210)
        assert set(more.runs.origins[:200]) == {design}
        study = RARE.partition("python")[0] + 'runs = "runs.csv"\n[[step]]\ndo = "summarize"\n'
        (here / "study.toml").write_text(study)
        assert (main(["run", "study.toml"]) == 0) == (laws is true)


def test_a_rounded_or_discrete_sample_is_still_one():
    inputs = uq.Inputs({"x": uq.laws.normal(mean=0, sd=1), "k": ot.Poisson(0.5)})
    for seed, n in enumerate([50_000, *[20, 200] * 25]):
        runs = uq.Runs(inputs.sample(n, seed=seed).round(1), np.ones(n), ["x", "k"])
        assert under_laws(runs, inputs).is_sample


def test_rows_that_were_pasted_under_a_written_sample_leave_no_sample(here):
    sample(100).to_csv("runs.csv")
    with (here / "runs.csv").open("a") as file:
        file.write((here / "runs.csv").read_text().splitlines(keepends=True)[-1] * 3)
    with ignoring_warnings(), pytest.raises(uq.InputError, match="state their design"):
        uq.summarize(uq.read_runs("runs.csv"))
