"""Several workflows on one runner: no point is run twice, each run counts once, and one budget holds."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cases import ignoring_warnings
from code_cases import INPUTS

import otuq as uq
from otuq.models.shared import BudgetExceeded, share_runs

pytestmark = pytest.mark.usefixtures("here")


def recorded(seen, **options):
    """A model with two outputs, which lists the points that it is run at."""

    def f(a, b):
        seen.extend(zip(np.atleast_1d(a), np.atleast_1d(b), strict=True))
        return {"margin": b - a * a, "sum": a + b}

    return uq.Model(f, **options)


WORKFLOWS = [
    lambda model: uq.form(model, INPUTS, output="margin", below=0.3),
    lambda model: uq.sorm(model, INPUTS, output="margin", below=0.3),
    lambda model: uq.propagate(model, INPUTS, output="sum", n=40, seed=0),
    lambda model: uq.monte_carlo(model, INPUTS, output="margin", below=1, n=100, seed=0),
]


@ignoring_warnings()
@pytest.mark.parametrize("options", [{}, {"vectorized": True}, {"store": "runs.db", "version": "1"}], ids=str)
def test_workflows_give_their_own_answers_from_runs_that_are_made_and_counted_once(options):
    seen, seen_apart = [], []
    model = recorded(seen, **options)
    with share_runs(model, INPUTS) as shared:
        together = [workflow(shared) for workflow in WORKFLOWS]
    apart = [workflow(recorded(seen_apart)) for workflow in WORKFLOWS]
    for ours, theirs in zip(together, apart, strict=True):
        assert ours.calls == theirs.calls
        np.testing.assert_array_equal(ours.runs.y_table, theirs.runs.y_table)
    assert set(seen) == set(seen_apart)
    assert len(seen) == len(set(seen)) == model.calls == sum(result.new_calls for result in together)
    assert together[3].new_calls == 60
    every = shared.runs()
    assert list(map(tuple, every.x)) == seen
    np.testing.assert_array_equal(every["sum"], every["a"] + every["b"])


@pytest.mark.parametrize("options", [{}, {"store": "runs.db", "version": "1"}], ids=str)
def test_a_batch_that_would_pass_the_budget_is_not_begun_even_when_it_is_stored(options):
    for made in (50, 0 if options else 50):
        model = recorded([], **options)
        with share_runs(model, INPUTS, budget=50) as shared:
            uq.simulate(shared, INPUTS, n=30, seed=0)
            with pytest.raises(BudgetExceeded, match="21 new runs, and 20 of the budget of 50"):
                uq.propagate(shared, INPUTS, n=51, seed=0)
            uq.simulate(shared, INPUTS, n=50, seed=0)
        assert (model.calls, shared.runs_left) == (made, 0)


def test_a_search_that_runs_out_of_the_budget_keeps_its_runs():
    model = recorded([])
    with pytest.raises(BudgetExceeded) as stop, share_runs(model, INPUTS, budget=250) as shared:
        uq.subset_simulation(shared, INPUTS, output="margin", below=0.02, n_per_level=100, seed=0)
    assert 100 < len(stop.value.runs) == model.calls <= 250


@ignoring_warnings()
def test_the_repeats_of_a_batch_that_raises_stay_within_the_budget():
    model = uq.Model(lambda a: a if (a < 0.9).all() else 1 / 0, vectorized=True, on_failure="skip")
    with share_runs(model, INPUTS, budget=60) as shared:
        runs = uq.simulate(shared, INPUTS, n=50, seed=0)
    assert np.array_equal(runs.failed, runs["a"] >= 0.9)
    assert 50 < model.calls == 60 - shared.runs_left <= 60


@pytest.mark.parametrize("threads", [0, 3])
def test_a_failure_stops_one_workflow_and_is_not_run_again_by_the_next(threads):
    seen = []
    with ThreadPoolExecutor(3) as pool:
        model = uq.Model(lambda a: seen.append(a) or (a if a < 0.95 else None), executor=pool if threads else None)
        with share_runs(model, INPUTS) as shared:
            for _ in range(2):
                with pytest.raises(uq.ModelError, match="returned None"):
                    uq.simulate(shared, INPUTS, n=200, seed=0)
    assert len(seen) == len(set(seen)) == model.calls == shared.calls == len(shared.runs())


def test_workflows_may_have_other_laws_but_not_other_names():
    with share_runs("a + b", INPUTS) as shared:
        assert uq.simulate(shared, uq.Inputs({"a": INPUTS.laws["a"], "b": 5}), n=3, seed=0).y.min() > 5
        with pytest.raises(uq.InputError, match="the shared runs have the inputs 'a', 'b'"):
            uq.simulate(shared, uq.Inputs({"b": 5, "a": INPUTS.laws["a"]}), n=3)
    with pytest.raises(uq.InputError, match="only inside its block"):
        uq.simulate(shared, INPUTS, n=3, seed=1)


def test_a_point_that_one_workflow_repeats_gets_new_noise_each_time():
    with share_runs(lambda a: a + np.random.normal(), INPUTS, seed=0) as shared:
        two, three = (uq.simulate(shared, INPUTS, points={"a": [0.5] * n, "b": [1] * n}) for n in (2, 3))
    assert (len(set(three.y)), three.new_calls, three.y[:2].tolist()) == (3, 1, two.y.tolist())


@pytest.mark.integration
def test_workers_start_once():
    with share_runs(uq.Model(lambda a: os.getpid(), workers=2), INPUTS) as shared:
        processes = {pid for seed in range(3) for pid in uq.simulate(shared, INPUTS, n=4, seed=seed).y}
    assert len(processes - {os.getpid()}) == 2
