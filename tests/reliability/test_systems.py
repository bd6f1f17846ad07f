"""Thresholds on several outputs, in every workflow that gives a probability."""

import json
import math
import pickle

import numpy as np
import openturns as ot
import pytest
from cases import assert_covers, ignoring_warnings, numbered_normals, on_arrays, seeds, student_inputs, tail
from scipy import integrate, stats

import otuq as uq
from otuq.reliability.spherical import SphericalLaw
from otuq.reliability.tangent_planes import TangentPlanes

INPUTS = numbered_normals(3)
# Independent modes in very different units, at 3, 2 and 1.5 standard deviations.
LIMITS = {"above": {"A": 3e9, "C": 1.5}, "below": {"B": -2e-9}}
A, B, C = tail(np.array([3, 2, 1.5]))
CUT_SETS = [["A"], ["B", "C"]]
P = 1 - (1 - A) * (1 - B * C)
SHARES = {"A": A / P, "B": B * (1 - (1 - A) * (1 - C)) / P, "C": C * (1 - (1 - A) * (1 - B)) / P}
SYSTEMS = [
    ("series", 1 - (1 - A) * (1 - B) * (1 - C), "A ≥ 3000000000 or C ≥ 1.5 or B ≤ -2e-09"),
    ("parallel", A * B * C, "A ≥ 3000000000 and C ≥ 1.5 and B ≤ -2e-09"),
    (CUT_SETS, P, "A ≥ 3000000000 or (C ≥ 1.5 and B ≤ -2e-09)"),
]
ESTIMATORS = {
    "kriging": (uq.failure_probability, {}),
    "sampling": (uq.failure_probability, {"method": "sampling", "cov": 0.05}),
    "active_kriging": (uq.active_kriging, {}),
    "monte_carlo": (uq.monte_carlo, {"n": 400_000}),
    "control_variate": (uq.control_variate, {"n": 400_000}),
    "importance_sampling": (uq.importance_sampling, {}),
    "controlled_importance_sampling": (uq.controlled_importance_sampling, {}),
    "adaptive_importance_sampling": (uq.adaptive_importance_sampling, {"n_per_level": 3000}),
    "NAIS": (uq.adaptive_importance_sampling, {"method": "openturns"}),
    "subset_simulation": (uq.subset_simulation, {"n_per_level": 20_000}),
}


def outputs(x):
    return {"C": x[:, 2], "other": 0 * x[:, 0], "A": 1e9 * x[:, 0], "B": 1e-9 * x[:, 1]}


def assert_presentable(result):
    assert "Failure modes" in str(result)
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert data["modes"]["A"]["probability"] == result.modes["A"].probability
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    for view in result.views():
        assert result.plot(**view).get_xlabel()


@pytest.mark.statistical
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_gives_the_system_and_each_mode_with_its_share(estimator):
    workflow, options = ESTIMATORS[estimator]
    model = on_arrays(outputs)
    with ignoring_warnings():
        found = workflow(model, INPUTS, **LIMITS, system=CUT_SETS, confidence=0.9999, seed=0, **options)
    assert found.interval[0] < P < found.interval[1] < 2 * P
    for name, truth in {"A": A, "B": B, "C": C}.items():
        mode = found.modes[name]
        assert mode.interval[0] < truth < mode.interval[1] < 2.5 * truth
        assert mode.share == pytest.approx(SHARES[name], abs=0.15)
    assert (found.event, found.calls) == (SYSTEMS[2][2], model.calls)
    assert_presentable(found)


@pytest.mark.statistical
def test_the_intervals_of_the_modes_of_a_series_cover():
    formulas, above = {"A": "x1", "B": "x2", "C": "x1 + x3"}, {"A": 3, "B": 3.2, "C": 4.4}
    truths = {"A": tail(3), "B": tail(3.2), "C": tail(4.4 / 2**0.5)}
    results = [uq.importance_sampling(formulas, INPUTS, above=above, n=3000, seed=seed) for seed in seeds(100)]
    for name, truth in truths.items():
        assert_covers([each.modes[name].interval[0] <= truth <= each.modes[name].interval[1] for each in results], 0.95)


@pytest.mark.statistical
def test_a_remote_mode_and_a_mode_among_many_inputs_have_their_own_probabilities():
    found = uq.failure_probability({"A": "x1", "B": "x2"}, INPUTS, above={"A": 3, "B": 5.5}, seed=0)
    assert found.modes["B"].probability == pytest.approx(tail(5.5), rel=0.1)
    options = {"above": {"A": 3, "B": 2}, "system": "parallel", "confidence": 0.9999, "seed": 0}
    found = uq.failure_probability({"A": "x1", "B": "x2"}, numbered_normals(25), **options)
    assert found.modes["A"].interval[0] < tail(3) < found.modes["A"].interval[1] < 0.1


@pytest.mark.statistical
def test_a_mode_keeps_a_region_in_which_the_system_never_fails():
    formulas = {"A": "maximum(x1 - 3, 4 * (-x1 - 2.5))", "B": "x1 + x2"}
    for seed in seeds(4):
        with ignoring_warnings():
            found = uq.importance_sampling(
                formulas, numbered_normals(2), above={"A": 0, "B": 4.5}, system="parallel", seed=seed
            )
        assert found.modes["A"].probability == pytest.approx(tail(3) + tail(2.5), rel=0.3)


@pytest.mark.statistical
@pytest.mark.parametrize(("method", "most_runs"), [("kriging", 600), ("sampling", 10_000)])
def test_a_thin_shell_between_two_thresholds_of_one_output(method, most_runs):
    options = {"above": {"y": 5}, "below": {"y": 5.1}, "system": "parallel", "method": method, "seed": 0}
    found = uq.failure_probability({"y": "(x1 + x2 + x3) / sqrt(3)"}, INPUTS, **options)
    assert found.probability == pytest.approx(tail(5) - tail(5.1), rel=4 * found.cov)
    assert (list(found.modes), found.calls < most_runs) == (["y above", "y below"], True)


@pytest.mark.statistical
def test_active_kriging_goes_on_from_a_table_of_all_the_outputs():
    model = on_arrays(outputs)
    runs = uq.simulate(model, INPUTS, n=20, seed=0)
    found = uq.active_kriging(model, INPUTS, **LIMITS, system=CUT_SETS, runs=runs, seed=0)
    assert found.probability == pytest.approx(P, rel=4 * found.cov)
    assert found.calls == model.calls == found.new_calls + 20
    assert found.modes["B"].result([0, 2, 0]) == pytest.approx(2e-9, rel=1e-3)


@pytest.mark.parametrize(("policy", "least"), [("skip", 0), ("worst", tail(2))])
def test_a_failed_run_of_a_system_follows_the_policy(policy, least):
    model = uq.Model({"A": "x1", "B": "x2 + 0 * sqrt(x3 + 2)"}, on_failure=policy)
    with ignoring_warnings():
        found = uq.monte_carlo(model, INPUTS, above={"A": 3, "B": 3}, system="parallel", confidence=0.9999, seed=0)
    assert 0.7 * least <= found.interval[0] < tail(2) < found.interval[1]


@pytest.mark.statistical
def test_the_interval_of_a_minor_mode_allows_for_its_jump_and_for_skipped_runs():
    options = {"method": "kriging", "seed": 0}
    jump = uq.failure_probability({"A": "x1", "B": "x2 + 10 * (x3 > 3.5)"}, INPUTS, above={"A": 2, "B": 3.5}, **options)
    assert jump.modes["B"].interval[0] < 2 * tail(3.5) < jump.modes["B"].interval[1]
    fragile = uq.Model({"A": "x1 + 0 * sqrt(2.5 - x1)", "B": "x2"}, on_failure="skip")
    with pytest.warns(uq.UQWarning, match="failed"):
        skipped = uq.failure_probability(fragile, INPUTS, above={"A": 2, "B": 4}, **options)
    assert skipped.modes["B"].interval[1] > tail(2.5)


def test_the_error_of_a_fit_widens_the_interval_of_the_mode_that_it_fits_poorly():
    runs = uq.simulate({"A": "x1", "B": "x2 + 0.5 * sin(7 * x3)"}, INPUTS, n=30, seed=0)
    with ignoring_warnings():
        found = uq.monte_carlo(uq.chaos(runs, INPUTS), INPUTS, above={"A": 1, "B": 1}, n=100_000, seed=0)
    exact, poor = (np.ptp(found.modes[name].interval) for name in "AB")
    assert poor > 3 * exact


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"above": {"A": 1}, "system": "serial"}, "series"),
        ({"above": {"A": 1}, "system": [["A", "D"]]}, "unknown mode 'D'"),
        ({"above": {"A": 1, "B": 1}, "system": ["A", "B"]}, "each a list of the modes"),
        ({"above": {"A": 1, "B": 1}, "system": []}, "one cut set at least"),
        ({"above": {"A": 1, "B": 1}, "system": [["A"]]}, "no cut set has 'B'"),
        ({"above": {"A": 1}, "below": {"A": 0}, "system": [["A"]]}, "A above"),
        ({"above": {"A": -3}, "below": {"A": 3}}, "always true"),
        ({"above": {"A": 3}, "below": {"A": -3}, "system": "parallel"}, "never true"),
        ({"above": {"A": 1}, "below": 0}, "every threshold names its output"),
        ({"above": {"A": 1}, "output": "A"}, "leave output= out"),
        ({"above": {"A": "1"}}, r"above\['A'\] must be a finite number"),
        ({"above": {}}, "no threshold"),
        ({"above": 1, "system": "parallel"}, "a threshold for each output"),
        ({"above": {"A": 1, "D": 1}}, "unknown output 'D'"),
        ({"above": {f"y{index}": 1 for index in range(51)}}, "limit of 50 modes"),
        ({"above": {"A": 1}, "system": [["A"]] * 201}, "limit of 200"),
    ],
)
@pytest.mark.parametrize("workflow", [uq.failure_probability, uq.form])
def test_a_system_that_makes_no_sense_is_refused_before_any_run(workflow, options, message):
    model = uq.Model({"A": "x1", "B": "x2"})
    with pytest.raises(uq.InputError, match=message):
        workflow(model, INPUTS, **options)
    assert model.calls == 0


# FORM and SORM.


@pytest.mark.parametrize(("system", "truth", "written"), SYSTEMS)
def test_form_is_exact_on_independent_planes_and_a_run_serves_every_mode(system, truth, written):
    model = on_arrays(outputs)
    found = uq.form(model, INPUTS, **LIMITS, system=system)
    assert (found.probability, found.beta) == pytest.approx((truth, stats.norm.isf(truth)), rel=1e-3)
    assert {name: mode.beta for name, mode in found.modes.items()} == pytest.approx(
        {"A": 3, "B": 2, "C": 1.5}, rel=1e-3
    )
    assert found.bounds[0] <= found.probability <= found.bounds[1]
    assert (found.event, found.correlations["A"]["B"]) == (written, pytest.approx(0, abs=1e-4))
    assert found.calls == model.calls == len(np.unique(found.runs.x, axis=0))
    assert found.ot.getEventProbability() == found.probability
    assert found.ot.getGeneralisedReliabilityIndex() == pytest.approx(found.beta)


def test_form_gives_the_shares_and_the_corner_of_a_cut_set_and_its_search_is_reused():
    model = on_arrays(outputs)
    found = uq.form(model, INPUTS, **LIMITS, system=CUT_SETS)
    assert {name: mode.share for name, mode in found.modes.items()} == pytest.approx(SHARES, rel=1e-3)
    assert found.design_point == pytest.approx({"x1": 0, "x2": -2, "x3": 1.5}, abs=1e-3)
    assert_presentable(found)
    options = LIMITS | {"system": CUT_SETS, "form": found}
    sampled = uq.importance_sampling(model, INPUTS, n=3000, seed=0, **options)
    assert sampled.probability == pytest.approx(P, rel=4 * sampled.cov)
    assert sampled.calls == found.calls + sampled.new_calls == model.calls
    assert uq.sorm(model, INPUTS, **options).new_calls < 30
    with pytest.raises(uq.InputError, match="form= is a search for"):
        uq.sorm(model, INPUTS, **LIMITS, form=found)


def test_form_matches_openturns_on_curved_correlated_modes():
    formulas = {"A": "x1 + x2 + 0.01 * x3^2", "B": "x2 + exp(x3 / 5)"}
    found = uq.form(formulas, INPUTS, above={"A": 4, "B": 4})
    point = ot.RandomVector(ot.Normal(3))
    functions = [ot.SymbolicFunction(INPUTS.names, [formula]) for formula in formulas.values()]
    events = [ot.ThresholdEvent(ot.CompositeRandomVector(each, point), ot.Greater(), 4) for each in functions]
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0, 0, 0])
    algorithm = ot.SystemFORM(solver, ot.UnionEvent([ot.IntersectionEvent([event]) for event in events]))
    algorithm.run()
    assert found.probability == pytest.approx(algorithm.getResult().getEventProbability(), rel=1e-3)
    assert [each.getHasoferReliabilityIndex() for each in found.ot.getFORMResultCollection()] == pytest.approx(
        [each.getHasoferReliabilityIndex() for each in algorithm.getResult().getFORMResultCollection()], rel=1e-3
    )


def test_sorm_corrects_each_of_the_four_branches():
    bowl, along = "3 + (x1 - x2)^2 / 10", "(x1 + x2) / sqrt(2)"
    formulas = {
        "a": f"{bowl} - {along}",
        "b": f"{bowl} + {along}",
        "c": "7 / sqrt(2) - x1 + x2",
        "d": "7 / sqrt(2) + x1 - x2",
    }
    found = uq.sorm(formulas, numbered_normals(2), below=dict.fromkeys(formulas, 0))
    # Each bowl has the curvature 0.4, and the planes of a and b are independent of those of c and d.
    breitung = tail(3) / math.sqrt(1 + 3 * 0.4)
    assert found.probability == found.breitung == pytest.approx(1 - (1 - 2 * breitung) * (1 - 2 * tail(3.5)), rel=1e-3)
    assert found.form_probability == pytest.approx(1 - (1 - 2 * tail(3)) * (1 - 2 * tail(3.5)), rel=1e-3)
    assert found.correlations["a"]["b"] == pytest.approx(-1)


def test_form_warns_if_the_modes_bend_before_they_meet_or_one_is_out_of_reach():
    with pytest.warns(uq.UQWarning, match="a run where the modes fail together"):
        uq.form({"A": "x1 - 0.05 * x2^2", "B": "x2"}, INPUTS, above={"A": 2, "B": 3.5}, system="parallel")
    with pytest.warns(uq.UQWarning, match="for B ≥ 2: no run has crossed the threshold.*impossible"):
        found = uq.form({"A": "x1", "B": "tanh(x2)"}, INPUTS, above={"A": 3, "B": 2})
    assert (found.probability, found.modes["B"].probability) == (pytest.approx(tail(3)), 0)


def test_form_keeps_the_correlation_of_a_mode_that_fails_at_the_medians():
    found = uq.form({"A": "x1", "B": "0.6 * x2 - 0.8 * x1"}, INPUTS, above={"A": 3, "B": -0.5}, system="parallel")
    truth = integrate.quad(lambda t: stats.norm.pdf(t) * tail((0.8 * t - 0.5) / 0.6), 3, 10, epsabs=0)[0]
    assert found.probability == pytest.approx(truth, rel=5e-3)


def test_form_integrates_a_narrow_wedge_far_beyond_each_of_its_planes():
    formulas = {"A": "x1", "B": "0.2 * x1 + x2", "C": "0.2 * x1 - x2"}
    found = uq.form(formulas, numbered_normals(2), above={"A": 2, "B": 0.96, "C": 0.96}, system="parallel")
    truth = integrate.quad(lambda t: stats.norm.pdf(t) * (1 - 2 * tail(0.2 * t - 0.96)), 4.8, 12, epsabs=0)[0]
    assert found.probability == pytest.approx(truth, rel=5e-3)


def test_planes_that_never_meet_are_a_warning_even_without_the_checks():
    formulas = {"A": "x1 + 0.2 * x2^2", "B": "0.2 * x2^2 - x1"}
    with pytest.warns(uq.UQWarning, match="never fail together"):
        uq.form(formulas, INPUTS, above={"A": 1, "B": 1}, system="parallel", check=False)


def test_form_takes_a_student_copula():
    found = uq.form({"y": "x1"}, student_inputs(2), above={"y": 9}, below={"y": -12})
    assert found.probability == pytest.approx(stats.t.sf([9, 12], 4).sum(), rel=2e-3)


def equally_correlated(count, beta):
    """Planes whose correlations are all 0.49, and the mean of a function of their probability given the common part."""
    normals = np.column_stack([np.full(count, 0.7), np.eye(count) * 0.51**0.5])

    def mean(function):
        def density(z):
            return function(tail((beta - 0.7 * z) / 0.51**0.5)) * stats.norm.pdf(z)

        return integrate.quad(density, -10, 15, epsabs=0, points=[0, 3, 6, 9])[0]

    return TangentPlanes(normals, np.full(count, float(beta)), SphericalLaw(count + 1)), mean


@pytest.mark.parametrize(("count", "beta"), [(2, 0), (3, -1), (3, 5), (4, 3), (5, 3), (8, 2), (12, 4)])
def test_planes_in_series_and_in_parallel_match_a_quadrature(count, beta):
    planes, mean = equally_correlated(count, beta)
    series = [[mode] for mode in range(count)]
    truth = mean(lambda p: stats.binom.sf(0, count, p))
    assert planes.probability(series) == pytest.approx(truth, rel=2e-3)
    low, high = planes.bounds(series)
    assert low * (1 - 1e-6) <= truth <= high * (1 + 1e-6)
    assert planes.probability([range(count)]) == pytest.approx(mean(lambda p: p**count), rel=0.01)


def test_ditlevsens_bounds_match_their_formula_and_cut_sets_may_share_modes():
    planes, mean = equally_correlated(3, 2)
    one, two, three = (mean(lambda p, power=power: p**power) for power in (1, 2, 3))
    assert planes.bounds([[0], [1], [2]]) == pytest.approx((3 * one - 3 * two, 3 * one - 2 * two), rel=1e-6)
    assert planes.probability([[0, 1], [0, 2], [1, 2]]) == pytest.approx(3 * two - 2 * three, rel=1e-6)


@pytest.mark.parametrize("dof", [None, 4])
def test_opposite_planes_hold_a_thin_shell_or_nothing(dof):
    law = SphericalLaw(2, dof)
    normals = np.array([[0.6, 0.8], [-0.6, -0.8]])
    shell, nothing = (TangentPlanes(normals, np.array([5, end]), law).probability([[0, 1]]) for end in (-5.1, -4.9))
    assert (shell, nothing) == (pytest.approx(law.tail(5) - law.tail(5.1), rel=1e-3), 0)


# Monotone systems.

DIRECTIONS = {name: dict.fromkeys(INPUTS.names, 0) | {x: 1} for name, x in zip("ABC", INPUTS.names, strict=True)}


@pytest.mark.statistical
def test_sure_bounds_hold_a_system_and_each_of_its_modes():
    model = on_arrays(outputs)
    found = uq.monotone_bounds(model, INPUTS, **LIMITS, system=CUT_SETS, directions=DIRECTIONS, budget=80, seed=0)
    assert P / 2 < found.lower <= P <= found.upper < 2 * P
    for name, truth in {"A": A, "B": B, "C": C}.items():
        mode = found.modes[name]
        assert mode.interval[0] <= truth <= mode.interval[1]
        assert (mode.probability, mode.share) == pytest.approx((truth, SHARES[name]), rel=0.15)
    assert_presentable(found)
    again = uq.monotone_bounds(found, INPUTS, **LIMITS, system=CUT_SETS, directions=DIRECTIONS)
    assert (again.lower, again.upper, again.new_calls) == (pytest.approx(found.lower), pytest.approx(found.upper), 0)


@pytest.mark.statistical
def test_a_settled_sample_of_a_system_has_the_count_of_the_full_one():
    formulas = {"A": "x1 + x2 + x3", "B": "1000 * (2 * x1 + x2 + 0.1 * x3)"}
    options = {"above": {"A": 5, "B": 6500}, "n": 5000, "seed": 0}
    found = uq.monotone_monte_carlo(formulas, INPUTS, directions=dict.fromkeys(INPUTS.names, 1), **options)
    full = uq.monte_carlo(formulas, INPUTS, **options)
    assert (found.events, found.undecided) == (full.events, 0)
    for name, mode in found.modes.items():
        assert mode.interval[0] <= full.modes[name].interval[0] < full.modes[name].interval[1] <= mode.interval[1]


def test_a_contradiction_names_the_output_at_fault():
    with pytest.raises(uq.NotMonotoneError, match="By the directions, B cannot"):
        uq.monotone_bounds(
            {"A": "x1", "B": "-3 * x1"}, numbered_normals(1), above={"A": 3, "B": 3}, directions={"x1": 1}
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"directions": dict.fromkeys(INPUTS.names, 1)}, "cannot share their directions"),
        ({"directions": dict.fromkeys("ABC", DIRECTIONS["A"])}, "a rise of 'x1' leads towards the failure of 'A', 'C'"),
        ({"directions": {"A": DIRECTIONS["A"]}}, "lacks the output"),
        ({"directions": DIRECTIONS | {"B": {"x1": 1}}}, "for 'B': directions lacks"),
        ({"directions": DIRECTIONS | {"A": {"x1": (1, 2), "x2": 0, "x3": 0}}}, "limits on a slope"),
        ({"directions": DIRECTIONS, "tolerance": 0.1}, "a system takes none"),
    ],
)
def test_modes_that_do_not_agree_are_refused(options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.monotone_monte_carlo(on_arrays(outputs), INPUTS, **LIMITS, **options)
