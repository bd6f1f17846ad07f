import pickle

import numpy as np
import pytest
from contract_cases import CASES, A, margin, problem

import otuq as uq
from otuq import laws

IMPRECISE = laws.lognormal(mean=(45, 55), sd=15)


@pytest.mark.parametrize("name", [name for name in CASES if not name.endswith("_range")])
def test_every_other_workflow_refuses_and_names_the_two_that_serve(name):
    case, runs = CASES[name], uq.simulate(margin, problem(), n=30, seed=0)
    inputs = problem().replace(**{A: laws.normal(mean=(0, 1), sd=1)})
    with pytest.raises(uq.InputError, match=r"probability_range\(\) or quantile_range\(\)"):
        case(runs if case.takes("inputs") and not case.takes("model") else margin, inputs, seed=0)


@pytest.mark.parametrize(
    "use",
    [
        lambda law: uq.linear_combination([law, 1]),
        lambda law: uq.product(law, laws.uniform(low=1, high=2)),
        lambda law: uq.pushforward("x^2", law),
        lambda law: uq.tolerance_stack([{"name": "a", "law": law, "nominal": 50}]),
        lambda law: uq.Inputs({"x": law}).sample(3),
        lambda law: uq.Inputs({"x": law}).distribution,
    ],
)
@pytest.mark.parametrize("law", [IMPRECISE, laws.interval(low=45, high=55)], ids=str)
def test_whatever_needs_one_law_refuses(use, law):
    with pytest.raises(uq.InputError, match="probability_range"):
        use(law)


def test_it_prints_its_ranges_and_pickles():
    inputs = pickle.loads(pickle.dumps(uq.Inputs({"R": IMPRECISE, "k": laws.interval(low=1, high=2)})))
    assert "lognormal(mean=(45, 55), sd=15)" in str(inputs)
    assert inputs.imprecise["R"].member({"mean": 50}).mean() == pytest.approx(50)
    assert uq.as_law(laws.normal(mean=(3, 3), sd=1)).mean() == 3


def test_the_envelope_spans_the_tails_of_every_member():
    envelope, levels = IMPRECISE.envelope(), np.array([1e-8, 1e-4])
    members = [IMPRECISE.member({"mean": mean}) for mean in (45, 55)]
    assert envelope.isf(levels) == pytest.approx(np.max([law.isf(levels) for law in members], axis=0), rel=1e-3)
    assert envelope.cdf(envelope.ppf(levels)) == pytest.approx(levels, rel=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: laws.normal(mean=(2, 1), sd=1), "lower end first"),
        (lambda: laws.normal(mean=(1, 2, 3), sd=1), "or a pair"),
        (lambda: laws.normal(mean=1, sd=(0, 1)), "with sd=0: normal: sd must be positive"),
        (lambda: laws.triangular(low=0, mode=(1, 3), high=2), "with mode=3"),
        (lambda: laws.interval(low=2, high=1), "low must be below high"),
        (lambda: uq.Inputs({"a": IMPRECISE, "b": IMPRECISE}, correlation={("a", "b"): 0.5}), "Give rank_correlation"),
        (
            lambda: uq.Inputs({"a": IMPRECISE, "b": laws.interval(low=0, high=1)}, rank_correlation={("a", "b"): 0.5}),
            "cannot depend",
        ),
    ],
)
def test_bad_ranges_are_refused(make, message):
    with pytest.raises(uq.InputError, match=message):
        make()
