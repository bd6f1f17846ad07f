"""A store knows which of its runs are a sample of the laws."""

from collections import Counter
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings
from code_cases import INPUTS

import otuq as uq

pytestmark = pytest.mark.usefixtures("here")


def model(**options):
    return uq.Model("a + b", store="runs.db", **options)


def designs():
    runs = uq.Store("runs.db").runs()
    return Counter(runs.origins or [runs.design] * len(runs))


def test_the_runs_that_a_method_chose_are_told_from_a_sample():
    with ignoring_warnings():
        chosen = uq.failure_probability(model(), INPUTS, above=2.95, seed=0).new_calls
    assert designs() == {"adaptive": chosen}
    sample = uq.simulate(model(), INPUTS, n=80, seed=1)
    runs = uq.Store("runs.db").runs()
    assert (runs.design, designs()) == ("mixed", {"adaptive": chosen, "random": 80})
    assert np.array_equal(runs.x[np.array(runs.origins) == "random"], sample.x)


def test_random_samples_add_up_and_a_run_counts_once():
    uq.simulate(model(), INPUTS, n=40, seed=0)
    uq.wilks.study(model(), INPUTS, seed=0)
    uq.monte_carlo(model(), INPUTS, above=2, n=100, seed=1)
    assert designs() == {"random": 59 + 100}


@pytest.mark.parametrize("design", ["lhs", "sobol"])
def test_two_stratified_designs_do_not_make_one(design):
    for seed, n in enumerate((16, 32)):
        uq.simulate(model(), INPUTS, n=n, design=design, seed=seed)
    assert designs() == {design: 32, "other": 16}


@pytest.mark.parametrize(
    "other",
    [
        uq.Inputs({"a": uq.laws.uniform(low=0, high=1.001), "b": INPUTS.laws["b"]}),
        uq.Inputs(INPUTS.laws, correlation={("a", "b"): 0.1}),
        INPUTS.fix(b=1.5),
    ],
    ids=["a law", "a dependence", "a constant"],
)
def test_only_the_sample_of_the_latest_laws_is_one(other):
    uq.simulate(model(), INPUTS, n=30, seed=0)
    uq.simulate(model(), other, n=10, seed=0)
    assert designs() == {"other": 30, "random": 10}
    assert uq.simulate(model(), INPUTS, n=5, seed=0).new_calls == 0
    assert designs() == {"random": 30, "other": 10}


def test_discrete_laws_that_give_the_same_draws_are_told_apart():
    for p, n in ((0.001, 30), (0.002, 10)):
        uq.simulate(model(), uq.Inputs({"a": ot.Bernoulli(p), "b": INPUTS.laws["b"]}), n=n, seed=n)
    assert designs() == {"other": 30, "random": 10}


def test_runs_that_stand_for_several_draws_are_no_sample():
    uq.simulate(model(deterministic=True), uq.Inputs({"a": ot.Bernoulli(0.2), "b": 1}), n=50, seed=0)
    assert designs() == {"other": 2}


@pytest.mark.parametrize(("design", "expected"), [("random", {"random": 3, "other": 2}), ("lhs", {"other": 5})])
def test_of_an_unfinished_sample_only_the_first_rows_count(design, expected):
    by_hand = uq.Model(uq.Manual("pending.csv", ["y"]), store="runs.db")
    with pytest.raises(uq.RunsNeeded):
        uq.simulate(by_hand, INPUTS, n=8, design=design, seed=0)
    Path("told.csv").write_text("id,y\n1,1\n2,2\n3,3\n5,5\n8,8\n")
    by_hand.tell("told.csv")
    assert designs() == expected


def test_a_sample_keeps_the_order_of_its_draws_whatever_the_order_of_its_runs():
    x = INPUTS.sample(16, "sobol", 0)
    with model().running(INPUTS) as runner:
        runner.run(x[::-1])
    uq.simulate(model(), INPUTS, n=16, design="sobol", seed=0)
    runs = uq.Store("runs.db").runs()
    assert runs.design == "sobol"
    assert np.array_equal(runs.x, x)
    assert np.array_equal(runs.y, x.sum(axis=1))


def test_a_salvaged_store_keeps_the_designs():
    uq.simulate(model(), INPUTS, n=30, seed=0)
    assert uq.Store("runs.db").salvage("saved.db").runs().design == "random"


def test_the_runs_of_a_surrogate_say_so():
    fit = uq.chaos(uq.simulate("a + b", INPUTS, n=20, seed=0), INPUTS, degree=1, seed=0)
    uq.simulate(uq.Model(fit, store="fit.db"), INPUTS, n=5, seed=0)
    uq.simulate(model(), INPUTS, n=5, seed=0)
    assert [uq.Store(name).runs().from_surrogate for name in ("fit.db", "runs.db")] == [True, False]
