import math
import pickle

import numpy as np
import openturns as ot
import pytest
from cases import (
    FLOOD,
    SOFT_MINIMUM,
    SOFT_MINIMUM_P,
    flood_inputs,
    ignoring_warnings,
    normals,
    numbered_normals,
    on_arrays,
    soft_minimum,
    student_inputs,
    tail,
    uniforms,
)
from scipy import optimize, stats

import otuq as uq

PLANE = numbered_normals(2)


def quietly(workflow, *arguments, **options):
    with ignoring_warnings():
        return workflow(*arguments, **options)


@pytest.mark.parametrize("model", [SOFT_MINIMUM, soft_minimum], ids=["formula", "function"])
def test_the_soft_minimum_has_the_figures_of_the_course(model):
    with pytest.warns(uq.UQWarning, match="FORM gives 0.071, but .* about 0.03.*far from flat"):
        first = uq.form(model, PLANE, above=4)
    assert (first.beta, first.probability) == pytest.approx((1.4703872152, 0.070728456), rel=1e-7)
    assert first.design_point == pytest.approx(dict.fromkeys(PLANE.names, math.log(8) / 2), rel=1e-5)
    assert first.importance == pytest.approx({"x1": 0.5, "x2": 0.5}, rel=1e-5)
    assert first.interval[0] < SOFT_MINIMUM_P < first.interval[1]
    second = uq.sorm(model, PLANE, above=4, form=first)
    assert second.curvatures == pytest.approx([math.sqrt(2)], rel=1e-4)
    assert second.probability == second.breitung == pytest.approx(0.040304932, rel=1e-5)
    assert (second.hohenbichler, second.tvedt) == pytest.approx((0.036739, 0.034198), abs=1e-6)
    assert second.calls == first.calls + second.new_calls
    assert (first.ot.getEventProbability(), second.ot.getEventProbabilityTvedt()) == pytest.approx(
        (first.probability, second.tvedt)
    )


def test_the_search_on_the_soft_minimum_takes_no_more_runs_than_the_course():
    model = uq.Model(SOFT_MINIMUM)
    assert uq.form(model, PLANE, above=4, check=False).search_calls == model.calls <= 8


def test_form_agrees_with_openturns_on_the_flood():
    inputs, solver = flood_inputs(), ot.AbdoRackwitz()
    solver.setStartingPoint(inputs.distribution.getMean())
    solver.setMaximumResidualError(1e-9)
    solver.setMaximumConstraintError(1e-9)
    output = ot.CompositeRandomVector(ot.SymbolicFunction(inputs.names, [FLOOD]), ot.RandomVector(inputs.distribution))
    raw = ot.SORM(solver, ot.ThresholdEvent(output, ot.Greater(), 0))
    raw.run()
    found, expected = uq.sorm(FLOOD, inputs, above=0), raw.getResult()
    assert found.beta == pytest.approx(expected.getHasoferReliabilityIndex(), rel=1e-5)
    assert list(found.design_point.values()) == pytest.approx([*expected.getPhysicalSpaceDesignPoint()], rel=1e-3)
    assert list(found.importance.values()) == pytest.approx([*expected.getImportanceFactors()], abs=1e-3)
    assert found.breitung == pytest.approx(expected.getEventProbabilityBreitung(), rel=5e-3)
    assert len(found.curvatures) == 7


@pytest.mark.parametrize("model", ["5 - X - Y", lambda X, Y: 5 - X - Y])
def test_a_plane_is_exact_and_raises_no_alarm(model):
    found = uq.sorm(model, normals("X", "Y"), below=0)
    assert [found.breitung, found.hohenbichler, found.tvedt, *found.interval] == pytest.approx(
        [2.03476e-4] * 5, rel=1e-4
    )


@pytest.mark.parametrize("scale", [1e-9, 1e-6, 1, 1e8])
def test_steps_and_tolerances_suit_any_units(scale):
    """The deflection of a beam is lognormal, so FORM is exact."""
    logs = {"F": (math.log(3e4), 0.2), "E": (math.log(2e11), 0.05), "I": (math.log(1e-4), 0.1)}
    inputs = uq.Inputs({name: uq.laws.lognormal(mu_log=mu, sigma_log=sd) for name, (mu, sd) in logs.items()} | {"L": 2})
    found = uq.sorm(lambda x: scale * x[0] * x[3] ** 3 / (3 * x[1] * x[2]), inputs, above=scale * 0.01)
    assert found.probability == pytest.approx(tail(math.log(0.01 / 0.004) / math.hypot(0.2, 0.05, 0.1)), rel=1e-4)
    assert found.design_point["L"] == 2
    assert set(found.importance) == set(logs)


def test_a_gradient_is_one_batch_and_no_point_is_run_twice():
    batches = []
    model = on_arrays(lambda x: batches.append(x) or x.sum(axis=1) + 0.05 * x[:, 0] ** 2)
    uq.sorm(model, numbered_normals(30), above=17)
    assert len(batches) < 40
    assert len(np.unique(np.vstack(batches), axis=0)) == model.calls


SPOILERS = {
    "six digits": lambda y: float(f"{y:.6g}"),
    "single precision": lambda y: float(np.float32(y)),
    "random noise": lambda y: y + 1e-4 * np.random.standard_normal(),
    "ripples": lambda y: y + 1e-4 * math.sin(1e6 * y),
}


@pytest.mark.parametrize("spoil", SPOILERS.values(), ids=SPOILERS)
def test_rounding_and_slight_noise_do_not_mislead(spoil):
    found = uq.sorm(lambda x1, x2: spoil(10 + (x1 + 2 * x2) / 5**0.5 - (2 * x1 - x2) ** 2 / 50), PLANE, above=13)
    assert (found.beta, *found.curvatures) == pytest.approx((3, 0.2), abs=0.01)
    assert found.importance["x2"] == pytest.approx(0.8, abs=0.01)


def test_coarse_rounding_is_a_warning():
    with pytest.warns(uq.UQWarning, match="noisy or rounded"):
        found = uq.form(lambda x1, x2: float(f"{1000 + x1 + x2:.6g}"), PLANE, above=1005)
    assert found.beta == pytest.approx(5 / math.sqrt(2), abs=0.01)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x1, x2: x1 + 10 * (x2 > 2.5), "as near as β = 2.5.*jumps"),
        (lambda x1, x2: 4.0 * (x1 > 3), "as near as β = 3.*jumps"),
        (lambda x1, x2: x1 + np.random.standard_normal(), "noisy"),
        (lambda x1, x2: math.tanh(x1), "may be impossible"),
        ("1", "may be impossible"),
    ],
)
@pytest.mark.parametrize("workflow", [uq.form, uq.sorm])
def test_a_search_that_has_not_converged_is_an_error_that_keeps_its_runs(workflow, model, message):
    model = uq.Model(model)
    with pytest.raises(uq.ConvergenceError, match=message) as caught:
        workflow(model, PLANE, above=4)
    assert len(caught.value.runs) == model.calls < 1000


def test_a_bounded_input_cannot_reach_an_impossible_event():
    with pytest.raises(uq.ConvergenceError, match="impossible"):
        uq.form("x", uniforms("x"), above=2)


@pytest.mark.parametrize("model", ["x1 + sqrt(1e-8 - x2^2)", lambda x1, x2: x1 if abs(x2) < 1e-4 else math.nan])
def test_a_gradient_that_is_nan_does_not_end_the_interpreter(model):
    with pytest.raises(uq.ConvergenceError), ignoring_warnings():
        uq.sorm(uq.Model(model, on_failure="skip"), PLANE, above=3)


def test_an_exception_inside_the_openturns_solver_comes_out_as_it_was(capfd):
    def model(x1, x2):
        if counted.calls == 18:
            raise KeyboardInterrupt
        return x1 + x2 + 0.02 * x1**2

    counted = uq.Model(model)
    with pytest.raises(KeyboardInterrupt) as caught:
        uq.form(counted, PLANE, above=5)
    assert any(entry.name == "_by_openturns" for entry in caught.traceback)
    assert len(caught.value.runs) == 17
    assert capfd.readouterr() == ("", "")


def test_the_trust_region_takes_over_on_a_sharp_bend():
    found = quietly(uq.form, lambda x1, x2: x1 - 2 * (x2 - 1) ** 2, PLANE, above=3)
    nearest = optimize.minimize_scalar(lambda t: math.hypot(3 + 2 * (t - 1) ** 2, t), bounds=(0, 1))
    assert (found.solver, found.beta) == ("trust region", pytest.approx(nearest.fun, rel=1e-6))


@pytest.mark.parametrize("inputs", [3, 20])
def test_a_saddle_is_left_for_the_minimum(inputs):
    """On x1 = 3 - x2 x3, the point (3, 0, 0) is stationary, and (1, ±√2, ±√2) is nearest."""
    found = quietly(uq.form, "x1 + x2 * x3", numbered_normals(inputs), above=3)
    assert found.beta == pytest.approx(math.sqrt(5), rel=1e-6)
    assert len(found.design_points) == 2


@pytest.mark.parametrize(
    ("formula", "inputs", "betas"),
    [
        ("x1 * x2 / 3", 2, [6**0.5] * 2),
        ("abs(x1 * x2) / 8", 2, [4] * 4),
        ("max(x1 / 3.5, -x2 / 3.3, (x3 + x4) / 5)", 12, [3.3, 3.5, 5 / 2**0.5]),
        ("max(x1 / 4, 10 * (x2 - 3.4))", 5, [3.5, 4]),
    ],
)
def test_further_design_points_are_found_and_reported(formula, inputs, betas):
    with pytest.warns(uq.UQWarning) as caught:
        found = uq.form(formula, numbered_normals(inputs), above=1)
    assert f"there are {len(betas)} design points" in str(caught[0].message)
    assert [point.beta for point in found.design_points] == pytest.approx(betas, rel=1e-5)
    assert found.probability == pytest.approx(tail(betas[0]), rel=1e-4)


def test_start_chooses_among_equal_design_points():
    for side in (1, -1):
        found = quietly(uq.form, "x1 * x2", PLANE, above=3, start={"x1": side, "x2": 2 * side})
        assert found.design_point == pytest.approx(dict.fromkeys(PLANE.names, side * 3**0.5), rel=1e-3)


@pytest.mark.parametrize("model", ["min(x1, x2, x3)", lambda x: x.min()])
def test_a_corner_is_found_and_has_no_curvature(model):
    found = quietly(uq.form, model, numbered_normals(3), above=1.5)
    assert found.beta == pytest.approx(1.5 * math.sqrt(3), rel=1e-3)
    assert "corner" in found.warnings[0]
    with pytest.raises(uq.ConvergenceError, match="corner"):
        uq.sorm(model, numbered_normals(3), above=1.5, form=found)


def test_a_bend_that_the_curvature_does_not_show_is_a_warning():
    with pytest.warns(uq.UQWarning, match="far from a paraboloid"):
        assert uq.sorm("x2 - (4 * x1)^4", PLANE, above=2).curvatures == pytest.approx([0], abs=1e-3)


@pytest.mark.parametrize("inputs", [1, 2])
def test_failure_that_stops_just_beyond_the_design_point_is_a_warning(inputs):
    with pytest.warns(uq.UQWarning, match="failure stops just beyond it"):
        found = uq.form("abs(x1 - 3)", numbered_normals(inputs), below=0.02)
    assert found.interval[0] < tail(2.98) - tail(3.02)


def test_a_cliff_as_far_as_the_design_point_is_reported():
    assert len(quietly(uq.form, "if(x2 > 3.02, -1, 3 - x1)", PLANE, below=0).design_points) == 2


def test_design_points_on_either_side_of_a_narrow_band_are_two():
    assert len(quietly(uq.form, "x1^2", PLANE, below=0.003**2, start=[1, 0]).design_points) == 2


def test_an_index_past_the_range_of_floats_is_no_crash():
    assert quietly(uq.sorm, "(x1 + x2) / sqrt(2)", PLANE, above=38).probability == pytest.approx(0, abs=1e-300)


def test_an_origin_that_fails_has_a_negative_index():
    found = uq.sorm("x1 - 0.1 * x2^2", PLANE, below=2)
    assert (found.beta, found.form_probability) == pytest.approx((-2, 1 - tail(2)))
    assert found.breitung == pytest.approx(1 - tail(2) / math.sqrt(1.4))
    assert found.ot.getEventProbabilityBreitung() == pytest.approx(found.breitung)


def test_an_origin_on_the_limit_state_gives_one_half():
    found = uq.form("3 * x1 + 4 * x2", PLANE, above=0)
    assert (found.beta, found.probability, found.importance["x1"]) == pytest.approx((0, 0.5, 0.36))


def test_a_formula_that_does_not_apply_is_none_with_its_reason():
    found = quietly(uq.sorm, "x1 + 0.14 * x2^2", PLANE, above=3)
    assert found.breitung == pytest.approx(tail(3) / math.sqrt(1 - 3 * 0.28))
    assert (found.tvedt, list(found.reasons)) == (None, ["tvedt"])
    sphere = quietly(uq.sorm, "x1^2 + x2^2", PLANE, above=9, start=[1, 1])
    assert sphere.probability is None
    assert "Breitung's formula does not apply: the limit state bends" in sphere.warnings[-1]
    assert "no probability" in str(sphere)


def test_a_normal_copula_is_exact_on_a_plane_in_any_order():
    inputs = normals("a", "b", correlation={("a", "b"): 0.6})
    for options in ({}, {"transform": "rosenblatt", "order": ["b", "a"]}):
        found = uq.form("a + b", inputs, above=6, **options)
        assert found.probability == pytest.approx(tail(6 / math.sqrt(3.2)), rel=1e-6)
        assert found.importance == pytest.approx({"a": 0.5, "b": 0.5}, rel=1e-4)


def test_generalised_form_is_exact_on_a_plane_and_sorm_warns_of_heavy_tails():
    first = uq.form("x1 + x2 + x3", student_inputs(3), above=20)
    assert (first.transform, first.probability) == ("generalised nataf", pytest.approx(stats.t.sf(20 / 3**0.5, 4)))
    second = quietly(uq.sorm, "x1 - 0.05 * x2^2", student_inputs(2), above=10)
    assert second.breitung == pytest.approx(stats.t.sf(10, 4) / math.sqrt(2), rel=1e-5)
    assert (second.hohenbichler, second.tvedt, set(second.reasons)) == (None, None, {"hohenbichler", "tvedt"})
    assert "not valid even as β grows" in second.warnings[-1]


def test_the_order_of_rosenblatts_transform_changes_the_answer_and_says_so():
    laws = {"a": uq.laws.exponential(rate=1), "b": uq.laws.exponential(rate=3)}
    inputs = uq.Inputs(laws, copula=ot.FrankCopula(10))
    one, other = (quietly(uq.form, "a + 2 * b", inputs, above=9, order=order) for order in (["a", "b"], ["b", "a"]))
    assert abs(one.beta - other.beta) > 0.01
    assert any("depends on the order of Rosenblatt's transform, here 'b', 'a'" in note for note in other.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"above": 4}, "a search for y ≥ 3, not for the output ≥ 4"),
        ({"inputs": normals("x2", "x1")}, "other inputs"),
        ({"inputs": uq.Inputs(PLANE.laws | {"x1": uq.laws.normal(mean=1, sd=1)})}, "another law for 'x1'"),
        ({"inputs": student_inputs(2)}, "another transform, order or copula"),
        ({"model": "x1 - x2"}, "another model"),
        ({"method": "OpenTURNS"}, "Did you mean 'openturns'"),
        ({"form": 3}, "result of uq.form"),
        ({"start": [1, 1]}, "not both"),
        ({"form": None, "start": {"X1": 1}}, "Did you mean 'x1'"),
        ({"form": None, "start": [1, np.inf]}, "strictly inside"),
        ({"form": None, "inputs": uq.Inputs({"x1": uq.laws.poisson(mean=1), "x2": 0})}, "'x1' is discrete"),
        ({"form": None, "inputs": uq.Inputs({"x1": 1, "x2": 0})}, "every input is a constant"),
    ],
)
def test_a_search_of_another_problem_and_bad_options_are_refused(options, message):
    arguments = {"model": "x1 + x2", "inputs": PLANE, "above": 3}
    with pytest.raises(uq.InputError, match=message):
        uq.sorm(**arguments | {"form": uq.form(**arguments)} | options)


def test_a_picture_costs_runs_only_when_asked_to_trace():
    model = uq.Model(soft_minimum)
    found = uq.sorm(model, PLANE, above=4)
    labels = {text.get_text() for text in found.plot().get_legend().get_texts()}
    assert labels >= {"limit state", "tangent plane (FORM)", "paraboloid (SORM)", "design point"}
    assert found.plot(kind="convergence").lines[1].get_ydata()[-1] == pytest.approx(found.beta)
    assert model.calls == found.calls
    found.plot(trace=True)
    assert model.calls == found.calls + 41**2
    with pytest.raises(uq.InputError, match="pickled"):
        pickle.loads(pickle.dumps(found)).plot(trace=True)


def test_a_section_passes_through_the_design_point():
    found = uq.sorm(FLOOD, flood_inputs(), above=0)
    ax = found.plot(section=("Q", "Ks"))
    point = [found.standard_design_point[name] for name in ("Q", "Ks")]
    curves = [drawn.get_paths()[0].vertices for drawn in ax.collections if not drawn.filled]
    assert [np.linalg.norm(curve - point, axis=1).min() < 0.1 for curve in (curves[0], curves[2])] == [True, True]


@pytest.fixture
def openturns_runs(monkeypatch):
    """The name and the input law of every FORM and SORM that OpenTURNS has run to its end."""
    seen = []
    for kind in (ot.FORM, ot.SORM):

        def run(self, original=kind.run):
            original(self)
            seen.append((self.getClassName(), self.getEvent().getAntecedent().getDistribution()))

        monkeypatch.setattr(kind, "run", run)
    return seen


@pytest.mark.parametrize("method", ["auto", "openturns"])
def test_openturns_runs_on_the_users_inputs_and_solver_says_so(method, openturns_runs):
    inputs = uq.Inputs(
        {"R": uq.laws.lognormal(mu_log=2, sigma_log=0.3), "S": uq.laws.lognormal(mu_log=0.5, sigma_log=0.4)}
    )
    found = uq.sorm(lambda R, S: R - S, inputs, below=0, method=method, check=False)
    assert (found.solver, found.beta) == ("Abdo-Rackwitz", pytest.approx(3))
    assert [name for name, _ in openturns_runs] == ["FORM", "SORM"]
    assert openturns_runs[0][1] == inputs.distribution


def test_the_native_solver_runs_alone_on_request(openturns_runs):
    found = uq.form("x1 + x2", PLANE, above=4, method="native")
    assert (found.solver, found.beta, openturns_runs) == ("trust region", pytest.approx(4 / math.sqrt(2)), [])


@pytest.mark.statistical
def test_nothing_takes_over_from_openturns_on_request():
    found = quietly(uq.form, lambda x1, x2: x1 - 2 * (x2 - 1) ** 2, PLANE, above=3, method="openturns")
    nearest = optimize.minimize_scalar(lambda t: math.hypot(3 + 2 * (t - 1) ** 2, t), bounds=(0, 1))
    assert (found.solver, found.beta) == ("Abdo-Rackwitz", pytest.approx(nearest.fun, rel=1e-6))
    with pytest.raises(uq.ConvergenceError, match="OpenTURNS' solver does not converge.*Leave method= out"):
        uq.form("min(x1, 2 * x2)", PLANE, above=1.5, method="openturns")


def test_the_listing_of_the_course_runs_with_openturns_alone():
    found = uq.sorm(SOFT_MINIMUM, PLANE, above=4, method="openturns")
    assert (found.form_probability, found.breitung) == pytest.approx((0.0707283, 0.0403048), rel=1e-5)
    assert found.search_calls <= 8
