"""`.ot` is a result about the user's own inputs and event. The expected values are those of normal planes."""

import copy
import math
import pickle

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings, normals, on_arrays, student_inputs, tail
from scipy import stats

import otuq as uq

normal = uq.laws.normal
RESISTANCE = uq.Inputs({"R": normal(mean=7, sd=0.7), "S": normal(mean=3, sd=0.5)})
# Y = a · X + 10 for the random X = (R, S), once the constant is put in.
WEIGHTS, MEANS, SDS = np.array([1.0, -2.0]), np.array([7.0, 3.0]), np.array([0.7, 0.5])
# The last two events hold at the medians.
EVENTS = [{"below": 8.5}, {"above": 13.5}, {"above": 9.5}, {"below": 12.5}]


class Plane:
    def __init__(self, correlation, event):
        laws = {"R": normal(mean=7, sd=0.7), "k": 5, "S": normal(mean=3, sd=0.5)}
        self.inputs = uq.Inputs(laws, correlation={("R", "S"): correlation})
        self.model = on_arrays(lambda x: x[:, 0] + 2 * x[:, 1] - 2 * x[:, 2])
        self.correlations = np.array([[1, correlation], [correlation, 1]])
        ((self.side, self.threshold),) = event.items()
        self.sign = 1 if self.side == "below" else -1
        self.beta = self.index(MEANS, SDS)
        covariance = np.outer(SDS, SDS) * self.correlations
        # The move of the inputs for each standard deviation towards failure.
        self.direction = -self.sign * covariance @ WEIGHTS / math.sqrt(WEIGHTS @ covariance @ WEIGHTS)
        self.design_point = MEANS + self.beta * self.direction
        self.mills = stats.norm.pdf(self.beta) / tail(self.beta)

    def index(self, means, sds):
        sd = math.sqrt((WEIGHTS * sds) @ self.correlations @ (WEIGHTS * sds))
        return self.sign * (WEIGHTS @ means + 10 - self.threshold) / sd

    def index_derivatives(self):
        """A row for each input: by its mean, and by its sd."""
        steps = 1e-6 * np.eye(2)
        by_mean = [self.index(MEANS + step, SDS) - self.index(MEANS - step, SDS) for step in steps]
        by_sd = [self.index(MEANS, SDS + step) - self.index(MEANS, SDS - step) for step in steps]
        return np.transpose([by_mean, by_sd]) / 2e-6

    def assert_is_the_event(self, event):
        assert event.getThreshold() == self.threshold
        assert event.getOperator()(self.threshold - self.sign, self.threshold)
        assert not event.getOperator()(self.threshold + self.sign, self.threshold)
        law = event.getAntecedent().getDistribution()
        assert list(law.getDescription()) == list(event.getFunction().getInputDescription()) == ["R", "S"]
        assert list(law.getMean()) == pytest.approx(MEANS)
        assert law.getCorrelation()[0, 1] == pytest.approx(self.correlations[0, 1], abs=1e-4)


def shares(vector):
    return np.square(vector) / np.square(vector).sum()


def bar_heights(graphs):
    return np.array([np.array(bars.getData())[:, 1] for bars in graphs[0].getDrawables()])


def test_the_design_point_and_its_sensitivities_are_in_the_users_units():
    result = uq.form("R - S", RESISTANCE, below=0).ot
    assert isinstance(result, ot.FORMResult)
    assert list(result.getPhysicalSpaceDesignPoint()) == pytest.approx([4.351, 4.351], abs=5e-4)
    assert result.getHasoferReliabilityIndexSensitivity()[0][0] == pytest.approx(1.162, abs=5e-4)


@pytest.mark.parametrize("event", EVENTS, ids=str)
@pytest.mark.parametrize("correlation", [0, 0.6])
@pytest.mark.parametrize("workflow", [uq.form, uq.sorm])
def test_the_getters_of_form_and_sorm_are_right_and_make_no_run(workflow, correlation, event):
    plane = Plane(correlation, event)
    found = workflow(plane.model, plane.inputs, check=False, **event)
    result = found.ot
    plane.assert_is_the_event(result.getLimitStateVariable())
    assert result.getIsStandardPointOriginInFailureSpace() == (plane.beta < 0)
    assert result.getHasoferReliabilityIndex() == pytest.approx(abs(plane.beta))
    assert list(result.getPhysicalSpaceDesignPoint()) == pytest.approx(plane.design_point)
    towards_failure = np.linalg.solve(np.linalg.cholesky(plane.correlations), plane.direction / SDS)
    assert list(result.getStandardSpaceDesignPoint()) == pytest.approx(plane.beta * towards_failure)
    assert list(result.getMeanPointInStandardEventDomain()) == pytest.approx(plane.mills * towards_failure)

    kinds = {result.ELLIPTICAL: plane.direction / SDS, result.CLASSICAL: towards_failure, result.PHYSICAL: WEIGHTS}
    for kind, vector in kinds.items():
        assert np.ravel(result.drawImportanceFactors(kind).getDrawable(0).getData()) == pytest.approx(shares(vector))
        assert list(result.getImportanceFactors(kind)) == pytest.approx(shares(vector))
        assert list(result.getImportanceFactors(kind).getDescription()) == ["R", "S"]

    of_distance = np.sign(plane.beta) * plane.index_derivatives()
    assert np.array(result.getHasoferReliabilityIndexSensitivity()) == pytest.approx(of_distance, rel=1e-4)
    assert bar_heights(result.drawHasoferReliabilityIndexSensitivity()) == pytest.approx(of_distance, rel=1e-4)
    if workflow is uq.form:
        of_probability = -stats.norm.pdf(plane.beta) * plane.index_derivatives()
        assert np.array(result.getEventProbabilitySensitivity()) == pytest.approx(of_probability, rel=1e-4)
        assert bar_heights(result.drawEventProbabilitySensitivity()) == pytest.approx(of_probability, rel=1e-4)
        assert result.getEventProbability() == pytest.approx(tail(plane.beta))
        assert result.getGeneralisedReliabilityIndex() == pytest.approx(plane.beta)
    else:
        assert list(result.getSortedCurvatures()) == pytest.approx([0, 0], abs=1e-6)
        assert result.getEventProbabilityTvedt() == pytest.approx(tail(plane.beta), rel=1e-5)
        for formula in ("Breitung", "Hohenbichler", "Tvedt"):
            assert getattr(result, f"getGeneralisedReliabilityIndex{formula}")() == pytest.approx(plane.beta, rel=1e-5)

    optimization = result.getOptimizationResult()
    assert list(optimization.getOptimalPoint()) == pytest.approx(plane.beta * towards_failure)
    assert (optimization.getCallsNumber(), optimization.getIterationNumber() > 0) == (found.search_calls, True)
    assert plane.model.calls == found.calls


@pytest.mark.parametrize("side", ["above", "below"])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_curvatures_do_not_include_those_of_the_transform(unit, side):
    """In standard space this is the parabola u1 = 2 + 0.1 u2²."""
    law = uq.laws.lognormal(mu_log=math.log(unit), sigma_log=0.5)
    formula = f"2 * log(a / {unit}) - 0.4 * log(b / {unit})^2"
    result = uq.sorm(formula, uq.Inputs({"a": law, "b": law}), check=False, **{side: 2}).ot
    assert list(result.getSortedCurvatures()) == pytest.approx([0, 0.2], abs=1e-4)
    beyond = tail(2) / math.sqrt(1.4)
    assert result.getEventProbabilityBreitung() == pytest.approx(beyond if side == "above" else 1 - beyond, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1, 2e11])
@pytest.mark.parametrize("centre", [0, 1e4])
def test_sensitivities_suit_any_units(unit, centre):
    """For X = m + s T ≥ x, β is the normal score of T's tail at t = (x - m) / s."""
    inputs = uq.Inputs({"x": ot.Student(5, centre * unit, unit)})
    found = uq.form("x", inputs, above=(centre + 4) * unit, check=False)
    by_t = stats.t.pdf(4, 5) / stats.norm.pdf(found.beta)
    by_dof = (stats.norm.isf(stats.t.sf(4, 5.0001)) - stats.norm.isf(stats.t.sf(4, 4.9999))) / 2e-4
    expected = [by_dof, -by_t / unit, -4 * by_t / unit]
    assert list(found.ot.getHasoferReliabilityIndexSensitivity()[0]) == pytest.approx(expected, rel=1e-3)


def test_each_part_of_a_mixture_has_its_own_sensitivities():
    inputs = uq.Inputs({"x": ot.Mixture([ot.Normal(0, 1), ot.Normal(2, 0.5)], [0.7, 0.3])})
    by_parameter = np.array(uq.form("x", inputs, above=3, check=False).ot.getEventProbabilitySensitivity()[0])
    first, second = 0.7 * stats.norm.pdf(3), 0.3 * stats.norm.pdf(2) / 0.5
    assert by_parameter[-4:] == pytest.approx([first, 3 * first, second, 2 * second], rel=1e-3)


def test_importance_factors_exist_at_an_index_of_zero():
    result = uq.form("3 * a + 4 * b", normals("a", "b"), above=0).ot
    for kind in (result.ELLIPTICAL, result.CLASSICAL, result.PHYSICAL):
        assert list(result.getImportanceFactors(kind)) == pytest.approx([0.36, 0.64])


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_a_copy_has_the_same_getters(duplicate):
    sampled = uq.importance_sampling("R - S", RESISTANCE, below=0, n=500, seed=0)
    for result in (uq.sorm("R - S", RESISTANCE, below=0).ot, sampled.ot):
        assert list(duplicate(result).getImportanceFactors()) == list(result.getImportanceFactors())


def test_the_inputs_come_in_the_order_of_the_transform():
    inputs = uq.Inputs({"a": uq.laws.exponential(rate=1), "b": uq.laws.exponential(rate=3)}, copula=ot.FrankCopula(10))
    with ignoring_warnings():
        found = uq.form("a + 2 * b", inputs, above=9, order=["b", "a"], check=False)
    b, a = found.ot.getPhysicalSpaceDesignPoint()
    assert list(found.ot.getImportanceFactors().getDescription()) == ["b", "a"]
    assert (a, a + 2 * b) == pytest.approx((found.design_point["a"], 9), rel=1e-4)


def test_a_student_copula_has_a_result_under_natafs_transform_alone():
    result = uq.form("x1 + x2", student_inputs(2), above=10).ot
    beta = 10 / math.sqrt(2)
    assert result.getEventProbability() == pytest.approx(stats.t.sf(beta, 4))
    mean = stats.t(4).expect(lambda t: t, lb=beta, conditional=True)
    assert list(result.getMeanPointInStandardEventDomain()) == pytest.approx([mean / math.sqrt(2)] * 2, rel=1e-5)
    with ignoring_warnings():
        found = uq.form("x1 + x2", student_inputs(2), above=10, transform="rosenblatt", check=False)
    with pytest.raises(uq.InputError, match="no Rosenblatt transform for a Student copula"):
        _ = found.ot


def test_importance_factors_stay_right_where_the_cdf_rounds_to_one():
    result = uq.form("3 * a + 4 * b", normals("a", "b"), above=60, check=False).ot
    assert list(result.getImportanceFactors()) == pytest.approx([0.36, 0.64])


def test_the_function_of_the_event_is_the_model_and_its_runs_are_counted():
    model = uq.Model(lambda R, k, S: R - k * S**2)
    found = uq.sorm(model, uq.Inputs({"R": normal(mean=7, sd=0.7), "k": 0.5, "S": normal(mean=3, sd=0.2)}), below=0)
    result = found.ot
    function = result.getLimitStateVariable().getFunction()
    assert (function([7, 2])[0], model.calls) == (5, found.calls + 1)
    assert np.ravel(function.gradient([7, 2])) == pytest.approx([1, -2])
    assert np.ravel(function.hessian(result.getPhysicalSpaceDesignPoint())) == pytest.approx([0, 0, 0, -1], abs=1e-5)


def test_a_pickled_result_keeps_its_ot_unless_a_law_cannot_be_pickled():
    result = pickle.loads(pickle.dumps(uq.form(lambda R, S: R - S, RESISTANCE, below=0))).ot
    assert result.getHasoferReliabilityIndexSensitivity()[0][0] == pytest.approx(1 / math.hypot(0.7, 0.5))
    assert list(result.getOptimizationResult().getOptimalPoint()) == list(result.getStandardSpaceDesignPoint())
    inputs = uq.Inputs({"x": uq.pushforward(lambda x: 2 * x, uq.laws.uniform(low=0, high=1))})
    loaded = pickle.loads(pickle.dumps(uq.monte_carlo("x", inputs, below=1, n=100, seed=0)))
    with pytest.raises(uq.InputError, match="pickled"):
        _ = loaded.ot


SAMPLERS = {
    uq.monte_carlo: {"n": 20_000},
    uq.control_variate: {"n": 20_000},
    uq.importance_sampling: {"n": 3000},
    uq.controlled_importance_sampling: {"n": 3000},
    uq.subset_simulation: {"n_per_level": 5000, "check": False},
    uq.adaptive_importance_sampling: {"n_per_level": 2000, "check": False},
}


@pytest.mark.parametrize(("correlation", "event"), [(0, EVENTS[0]), (-0.6, EVENTS[1])], ids=str)
@pytest.mark.parametrize("workflow", SAMPLERS)
def test_the_getters_of_a_sampler_are_right_and_make_no_run(workflow, correlation, event):
    plane = Plane(correlation, event)
    found = workflow(plane.model, plane.inputs, seed=0, **event, **SAMPLERS[workflow])
    result = found.ot
    plane.assert_is_the_event(result.getEvent())
    assert result.getProbabilityEstimate() == pytest.approx(found.probability)
    assert result.getProbabilityEstimate() == pytest.approx(tail(plane.beta), rel=4 * found.cov)
    assert result.getStandardDeviation() == pytest.approx(found.cov * found.probability, rel=1e-9)
    # Each has the equivalent of 200 failures or more, so 0.2 is four standard errors of their mean.
    mean = MEANS + plane.mills * plane.direction
    assert np.array(result.getMeanPointInEventDomain()) / SDS == pytest.approx(mean / SDS, abs=0.2)
    towards_failure = np.linalg.solve(np.linalg.cholesky(plane.correlations), plane.direction / SDS)
    assert list(result.getImportanceFactors()) == pytest.approx(shares(towards_failure), abs=0.1)
    assert np.ravel(result.drawImportanceFactors().getDrawable(0).getData()) == pytest.approx(
        list(result.getImportanceFactors())
    )
    assert plane.model.calls == found.calls


@pytest.mark.parametrize(
    ("workflow", "options"),
    [
        (uq.failure_probability, {}),
        (uq.active_kriging, {"budget": 40, "cov": 0.2}),
        (uq.subset_simulation, {"method": "openturns", "n_per_level": 100, "check": False}),
    ],
)
def test_a_sampler_with_no_sample_of_the_failures_refuses_their_mean(workflow, options, capfd):
    plane = Plane(0, EVENTS[0])
    with ignoring_warnings():
        found = workflow(plane.model, plane.inputs, seed=0, **EVENTS[0], **options)
    plane.assert_is_the_event(found.ot.getEvent())
    assert found.ot.getProbabilityEstimate() == found.probability
    with pytest.raises(uq.InputError, match="no sample of the failures"):
        found.ot.getImportanceFactors()
    assert capfd.readouterr() == ("", "")


def test_the_sample_of_nais_is_in_the_users_units():
    plane = Plane(0.6, EVENTS[1])
    options = {"method": "openturns", "n_per_level": 200, "check": False, "seed": 0}
    result = uq.adaptive_importance_sampling(plane.model, plane.inputs, **EVENTS[1], **options).ot
    assert isinstance(result, ot.NAISResult)
    outputs = np.array(result.getAuxiliaryInputSample()) @ WEIGHTS + 10
    assert np.ravel(result.getAuxiliaryOutputSample()) == pytest.approx(outputs)
    with pytest.raises(uq.InputError, match="no sampling density"):
        result.getAuxiliaryDistribution()


def test_an_estimate_of_zero_does_not_claim_to_be_exact():
    with ignoring_warnings():
        result = uq.monte_carlo("R - S", RESISTANCE, below=0, n=100, seed=0).ot
    assert (result.getProbabilityEstimate(), result.getVarianceEstimate()) == (0, math.inf)
