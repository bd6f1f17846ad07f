"""A chaos from the nodes of a quadrature rule."""

import math

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings, normals, numbered_normals
from sensitivity_cases import ISHIGAMI, ISHIGAMI_TOTAL, centred, ishigami_inputs

import otuq as uq

RAMP = {1: (0.954500, -0.088167, -0.019715), 2: (1.365379, -0.395137, 0.176710), 3: (1.485045, -0.521656, 0.298095)}


@pytest.mark.parametrize("sd", RAMP)
def test_the_ramp_has_the_coefficients_of_the_course(sd):
    inputs = uq.Inputs({"x": uq.laws.normal(mean=0, sd=sd)})
    with ignoring_warnings():
        fit = uq.chaos_by_projection("min(max(2 + x, 0), 4)", inputs, degree=5, nodes=100)
    # Gauss's rule converges like 1 / nodes on a kink.
    assert fit.coefficients == pytest.approx(dict(zip([(0,), (1,), (3,), (5,)], [2, *RAMP[sd]], strict=True)), abs=0.01)


@pytest.mark.parametrize("rule", ["tensor", "smolyak"])
def test_a_projection_is_exact_on_a_polynomial(rule):
    inputs = uq.Inputs({"a": ot.Normal(), "k": 2, "b": ot.Uniform(-1, 1), "c": ot.Bernoulli(0.5)})
    model = uq.Model("k + a^3 + a * b * (2 * c - 1)")
    fit = uq.chaos_by_projection(model, inputs, degree=3, rule=rule)
    expected = {(0, 0, 0): 2, (1, 0, 0): 3, (3, 0, 0): math.sqrt(6), (1, 1, 1): 1 / math.sqrt(3)}
    assert (fit.coefficients, fit.q2) == (pytest.approx(expected), pytest.approx(1))
    assert fit.calls == fit.new_calls == model.calls == len(np.unique(fit.runs.x, axis=0))
    assert {0, 1} <= set(fit.runs["c"]) <= {0, 0.5, 1}


def test_smolyak_has_the_nodes_of_openturns_and_far_fewer_than_the_tensor_rule():
    inputs = numbered_normals(6)
    with pytest.warns(uq.UQWarning, match="no run has checked"):
        sparse, full = (uq.chaos_by_projection("x1", inputs, degree=3, rule=r, checks=0) for r in ("smolyak", "tensor"))
    nodes = ot.SmolyakExperiment([ot.GaussProductExperiment(ot.Normal())] * 6, 4).generateWithWeights()[0]
    assert {tuple(row) for row in sparse.runs.x.round(9)} == {tuple(row) for row in np.array(nodes).round(9)}
    assert (sparse.calls, full.calls) == (389, 4**6)
    assert math.isnan(sparse.q2)


def test_smolyak_puts_no_coefficient_on_an_interaction_that_does_not_exist():
    fit = uq.chaos_by_projection("exp(a) + cos(2 * b)", centred("a", "b"), degree=6, rule="smolyak")
    assert all(min(term) == 0 for term in fit.coefficients)


def test_a_projection_converges_and_says_when_it_has_not():
    fit = uq.chaos_by_projection(ISHIGAMI, ishigami_inputs(), degree=14)
    assert fit.sobol().total == pytest.approx(ISHIGAMI_TOTAL, abs=1e-5)
    with pytest.raises(uq.InputError, match="cannot be resampled"):
        fit.sobol(bootstrap=100)
    with pytest.warns(uq.UQWarning, match="poor.*Raise the degree"):
        uq.chaos_by_projection(ISHIGAMI, ishigami_inputs(), degree=3)


def test_huge_outputs_at_the_outer_nodes_cost_no_precision():
    fit = uq.chaos_by_projection("exp(3 * x)", normals("x"), degree=70)
    assert (fit.mean, fit.variance) == pytest.approx((math.exp(4.5), math.exp(18) - math.exp(9)), rel=1e-9)


def test_a_rule_that_misses_all_of_the_variance_says_so():
    with pytest.warns(uq.UQWarning, match="misses all"):
        assert math.isnan(uq.chaos_by_projection("x^2", centred("x"), degree=1).total["x"])


def test_a_projection_cannot_skip_a_node_and_keeps_its_runs():
    with pytest.raises(uq.ModelError, match="cannot skip a node") as caught:
        uq.chaos_by_projection(uq.Model("log(x)", on_failure="skip"), normals("x"), degree=3)
    assert len(caught.value.runs) == 24


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (20, {"degree": 2}, "nodes, past the limit"),
        (20, {"degree": 6, "rule": "smolyak"}, "limit of 5,000 terms"),
        (1, {"degree": 101}, "at most 100"),
        (1, {"degree": 3, "nodes": 3}, "at least 4"),
        (1, {"degree": 3, "rule": "smolyack"}, "Did you mean 'smolyak'"),
    ],
)
def test_a_bad_projection_is_refused(count, options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.chaos_by_projection("x1", numbered_normals(count), **options)


def test_a_projection_on_a_lognormal_input_is_exact_or_flagged():
    inputs = uq.Inputs({"a": ot.LogNormal(0, 1)})
    assert uq.chaos_by_projection("a^2", inputs, degree=5).variance == pytest.approx(math.exp(8) - math.exp(4))
    assert uq.chaos_by_projection("log(a)", inputs, degree=3, basis="transform").variance == pytest.approx(1)
    for model, basis in [("a^2", "transform"), ("log(a)", "auto")]:
        with pytest.warns(uq.UQWarning, match="poor"):
            uq.chaos_by_projection(model, inputs, degree=5, basis=basis)


def test_nodes_between_the_values_of_a_count_are_pointed_out_where_they_matter():
    inputs = uq.Inputs({"k": ot.Binomial(4, 0.5)})
    with ignoring_warnings():
        assert "nodes of 'k' lie between" in uq.chaos_by_projection(lambda k: round(k), inputs, degree=2).warnings[0]
    with pytest.raises(uq.ModelError, match="KeyError.*nodes of 'k' lie between"):
        uq.chaos_by_projection(lambda k: dict.fromkeys(range(5), 1)[k], inputs, degree=2)
