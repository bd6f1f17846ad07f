"""Sure bounds on a probability: never false, and no run wasted."""

import math

import moocore
import numpy as np
import openturns as ot
import pytest
import threadpoolctl
from cases import ignoring_warnings, normals, numbered_normals, on_arrays, tail, uniforms
from monotone_cases import FAMILIES, assert_sure, case, linear, talk, uniform_laws
from scipy import stats

import otuq as uq

STRATEGIES = ("tight", "uniform", "importance")
RISING = {"a": 1, "b": 1}


@pytest.mark.statistical
@pytest.mark.grid
@pytest.mark.parametrize("size", [1e-12, 1e-6, 1e-2, 0.5, 0.999])
@pytest.mark.parametrize("dimension", [1, 2, 3, 5, 10])
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_no_bound_is_ever_false(family, dimension, size):
    source = np.random.default_rng([FAMILIES.index(family), dimension, int(1 / size)])
    problem = family(source, dimension, size)
    options = {"strategy": source.choice(STRATEGIES), "batch": source.choice([1, 1, 4]), "audit": source.choice([0, 3])}
    result = problem.bounds(mirrored=source.random() < 0.5, budget=35, seed=source, **options)
    assert_sure(result, problem.probability)
    assert result.lower <= result.interval[0] <= result.probability <= result.interval[1] <= result.upper
    assert np.array_equal(result.history.calls, np.arange(1, result.calls + 1))
    assert result.calls <= 35


@pytest.mark.statistical
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_minimum_of_three_uniform_inputs_is_enclosed(strategy):
    # R's mistral 2.2.1 reports an upper bound of 0.00585 here.
    result = case(lambda x: x.min(axis=1), uniform_laws(3), 1, 0.0035, 0).bounds(budget=100, strategy=strategy, seed=0)
    assert_sure(result, 0.01046329)
    assert result.upper < 10 * 0.01046329


def test_each_step_of_the_history_is_the_exact_volume_of_the_runs_so_far():
    result = case(lambda x: x.sum(axis=1), uniform_laws(4), 1, 1, 1 / 24).bounds(budget=80, seed=0)
    x, fails = result.runs.x, result.runs.y <= 1
    for count, lower, upper in zip(result.history.calls, result.history.lower, result.history.upper, strict=True):
        failing, safe = x[:count][fails[:count]], x[:count][~fails[:count]]
        exact = moocore.hypervolume(-failing, ref=0) if len(failing) else 0, 1 - moocore.hypervolume(safe, ref=1)
        assert (lower, upper) == pytest.approx(exact, rel=1e-9, abs=1e-15)
        assert lower <= exact[0]
        assert upper >= exact[1]


@pytest.mark.statistical
@pytest.mark.parametrize("mirrored", [False, True])
def test_bounds_close_on_a_probability_of_1e_minus_12(mirrored):
    one, two = (linear(np.random.default_rng(0), count, 1e-12).bounds(mirrored, budget=80, seed=0) for count in (1, 2))
    assert (one.lower, one.upper) == pytest.approx((1e-12, 1e-12), rel=1e-8, abs=0)
    assert 0.5e-12 < two.lower < 1e-12 < two.upper < 2e-12


@pytest.mark.statistical
@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("batch", [1, 6])
def test_no_run_of_the_design_is_spent_on_a_known_outcome(strategy, batch):
    batches = []
    model = on_arrays(lambda x: batches.append(x.copy()) or x.sum(axis=1))
    options = {"directions": RISING, "strategy": strategy, "batch": batch, "audit": 0, "seed": 0}
    result = uq.monotone_bounds(model, normals("a", "b"), above=4, budget=70, **options)
    assert result.calls == 70
    assert max(map(len, batches)) == batch
    assert len(batches) <= 70 / batch + 3
    for index in range(1, len(batches)):
        known, new = np.vstack(batches[:index]), batches[index][:, None]
        assert not (new >= known[known.sum(axis=1) >= 4]).all(axis=2).any()
        assert not (new <= known[known.sum(axis=1) < 4]).all(axis=2).any()


@pytest.mark.statistical
@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(("event", "outcomes"), [({"above": 10}, 6), ({"below": 4}, 6), ({"above": 9.5}, 6)])
def test_two_dice_are_settled_exactly_without_running_every_pair(strategy, event, outcomes):
    dice = uq.Inputs({"a": stats.randint(1, 7), "b": stats.randint(1, 7)})
    with ignoring_warnings():
        result = uq.monotone_bounds("a + b", dice, **event, directions=RISING, strategy=strategy, seed=0)
    assert (result.lower, result.upper) == pytest.approx((outcomes / 36,) * 2, rel=1e-9)
    assert len(np.unique(result.runs.x, axis=0)) == result.calls < 25


@pytest.mark.statistical
def test_an_input_with_an_atom_and_a_density_is_enclosed():
    sometimes_zero = ot.Mixture([ot.Dirac(0), ot.Exponential(1)], [0.7, 0.3])
    inputs = uq.Inputs({"a": sometimes_zero, "b": sometimes_zero})
    truths = {"below": (0, 0.49), "above": (5, 0.42 * math.exp(-5) + 0.09 * 6 * math.exp(-5))}
    for side, (threshold, truth) in truths.items():
        result = uq.monotone_bounds("a + b", inputs, **{side: threshold}, directions=RISING, budget=60, seed=0)
        assert_sure(result, truth)
        assert result.upper < 1.3 * result.lower


def test_a_yes_or_no_model_and_inputs_without_effect():
    inputs = uq.Inputs({name: uq.laws.normal(mean=0, sd=1) for name in "abc"} | {"k": 3})
    result = uq.monotone_bounds(
        lambda a, b, c, k: a - b > k, inputs, above=1, directions={"a": 1, "b": -1, "c": 0}, budget=100, seed=0
    )
    assert_sure(result, tail(3 / math.sqrt(2)))
    assert result.upper < 1.5 * result.lower
    assert (
        result.assumption == "y never falls with a rise of a; it never rises with a rise of b; it does not depend on c."
    )


@pytest.mark.statistical
def test_the_default_estimate_has_no_confidence_level_and_its_interval_is_the_sure_one():
    result = talk(3, 1e-3).bounds(budget=100, seed=0)
    assert (result.confidence, result.interval) == (None, (result.lower, result.upper))
    assert "no confidence level" in result.answer()
    assert result.probability == pytest.approx(1e-3, rel=0.1)


@pytest.mark.statistical
def test_the_printed_bounds_are_rounded_outwards():
    for seed in range(5):
        result = talk(2, 1e-3).bounds(budget=20, seed=seed)
        _, lower, upper, _ = result.tables()[0].rows[0]
        assert float(lower) <= result.lower < result.upper <= float(upper)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_an_impossible_event_and_a_certain_one_take_few_runs(strategy):
    options = {"directions": RISING, "strategy": strategy, "seed": 0}
    with pytest.warns(uq.UQWarning, match="no run gave y ≥ 3.*may be impossible"):
        never = uq.monotone_bounds("a + b", uniforms("a", "b"), above=3, **options)
    with pytest.warns(uq.UQWarning, match="every run gave y ≤ 3"):
        always = uq.monotone_bounds("a + b", uniforms("a", "b"), below=3, **options)
    assert (never.lower, always.upper) == (0, 1)
    assert never.upper < 1e-14
    assert always.lower > 1 - 1e-10
    assert max(each.calls - each.audited for each in (never, always)) < 10


def test_many_inputs_give_sure_bounds_that_say_they_are_too_wide():
    inputs = numbered_normals(60)
    with (
        pytest.warns(uq.UQWarning, match="cannot audit"),
        pytest.warns(uq.UQWarning, match="too wide to tell the probability.*With 60 inputs"),
    ):
        result = uq.monotone_bounds(
            on_arrays(lambda x: x.sum(axis=1)), inputs, above=20, directions=dict.fromkeys(inputs.names, 1), budget=25
        )
    assert_sure(result, tail(20 / math.sqrt(60)))


@pytest.mark.statistical
@pytest.mark.parametrize("on_failure", ["skip", "worst"])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_failed_run_settles_nothing(strategy, on_failure):
    model = on_arrays(lambda x: np.where(abs(x[:, 0] - 1.5) < 0.2, np.nan, x.sum(axis=1)), on_failure=on_failure)
    options = {"above": 3, "directions": RISING}
    with pytest.warns(uq.UQWarning) as caught:
        result = uq.monotone_bounds(model, normals("a", "b"), **options, strategy=strategy, budget=80, seed=0)
    assert any("settled nothing" in str(each.message) for each in caught)
    assert_sure(result, tail(3 / math.sqrt(2)))
    x = result.runs.x[~np.isnan(result.runs.y)]
    finished = uq.monotone_bounds(uq.Runs(x, x.sum(axis=1), ["a", "b"]), normals("a", "b"), **options)
    assert (result.lower, result.upper) == pytest.approx((finished.lower, finished.upper), rel=1e-9)


@pytest.mark.parametrize("stop", [RuntimeError, KeyboardInterrupt])
def test_whatever_stops_the_model_the_runs_are_kept(stop):
    def model(a, b):
        if len(made) == 12:
            raise stop
        made.append([a, b])
        return a + b

    made, start = [], uq.Runs([[0, 0]], [0], ["a", "b"])
    with pytest.raises((uq.ModelError, KeyboardInterrupt)) as caught:
        uq.monotone_bounds(model, normals("a", "b"), above=3, directions=RISING, runs=start, batch=5)
    assert caught.value.runs.x[:13].tolist() == [[0, 0], *made]


def test_the_model_keeps_its_blas_threads_and_so_does_the_caller():
    def threads():
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

    seen = []
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        model = uq.Model(lambda a, b: seen.append(threads()) or a + b)
        uq.monotone_bounds(model, normals("a", "b"), above=1, directions=RISING, budget=10, seed=0)
        assert [*seen, threads()] == [before] * 11


@pytest.mark.statistical
def test_the_default_beats_uniform_draws_on_a_boundary_with_flat_faces():
    def steps(x):
        return 1.0 * (x[:, 1] - 2 * (x[:, 0] < -1.5) > -4)

    truth = tail(1.5) * tail(2) + tail(-1.5) * tail(4)
    problem = case(steps, [uq.laws.normal(mean=0, sd=1)] * 2, 1, 0, truth)
    for seed in range(3):
        tight, uniform = (problem.bounds(budget=150, strategy=strategy, seed=seed) for strategy in STRATEGIES[:2])
        assert_sure(tight, truth)
        assert tight.upper - tight.lower < uniform.upper - uniform.lower


def test_without_a_finished_run_there_is_no_estimate():
    model = uq.Model(lambda a, b: math.nan, on_failure="skip")
    with ignoring_warnings():
        result = uq.monotone_bounds(model, normals("a", "b"), above=3, directions=RISING, budget=10)
    assert (result.lower, result.upper, math.isnan(result.probability)) == (0, 1, True)
    assert "estimate" not in result.answer()
    assert "Mend the runs that fail" in result.warnings[-1]


def test_the_picture_of_the_regions_has_the_bounds_as_areas():
    result = talk(2, 0.2).bounds(budget=25, seed=0)
    for ax, after in zip(result.plot_steps([8, 25], scale="cdf").axes, (8, 25), strict=True):
        outlines = [patch.get_xy().T for patch in ax.patches[:2]]
        areas = [abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 for x, y in outlines]
        assert areas == pytest.approx([result.history.lower[after - 1], 1 - result.history.upper[after - 1]])
    with pytest.raises(uq.InputError, match="two inputs with a direction, and this study has 3"):
        talk(3, 0.2).bounds(budget=5).plot(kind="regions")
    with pytest.raises(uq.InputError, match='go with kind="regions"'):
        result.plot(after=8)


TABLE = uq.Runs([[0, 0, 1], [1, 1, 2]], [0, 2], ["a", "b", "k"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"directions": [1, 1]}, "directions must map each random input"),
        ({"directions": {"a": 1}}, "directions lacks 'b'"),
        ({"directions": RISING | {"B": 1}}, "'B'"),
        ({"directions": {"a": 1, "b": "+"}}, "the direction of 'b' must be"),
        ({"directions": {"a": 1, "b": 0.5}}, "the direction of 'b' must be"),
        ({"directions": {"a": 0, "b": 0}}, "no random input has a direction"),
        ({"inputs": normals("a", "b", correlation={("a", "b"): 0.5})}, "need independent inputs"),
        ({"strategy": "tite"}, "tight"),
        ({"budget": 0}, "budget"),
        ({"budget": 10**6}, "past the limit of 10,000"),
        ({"batch": 0}, "batch"),
        ({"tolerance": -1}, "tolerance must be 0 or more"),
        ({"audit": 10, "budget": 10}, "audit=10 is part of the budget"),
        ({"confidence": 95}, "confidence"),
        ({"below": 0}, "above.*below"),
        ({"runs": TABLE, "budget": 1}, "budget counts the 2 runs given too. For 1 more, write budget=3"),
        ({"runs": [[0, 0]]}, "Runs"),
        ({"model": TABLE, "budget": 10}, "budget= needs a model"),
        ({"model": TABLE, "strategy": "uniform"}, "needs a model"),
        ({"model": uq.Runs([[0]], [0], ["a"])}, "no column for 'b'"),
        ({"model": TABLE, "inputs": normals("a", "b", "k").fix(k=1)}, "'k' is the constant 1, but run 2 has 2"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(changes, message):
    model = uq.Model("a + b")
    arguments = {"model": model, "inputs": normals("a", "b"), "above": 1, "directions": RISING} | changes
    with pytest.raises(uq.InputError, match=message):
        uq.monotone_bounds(**arguments)
    assert model.calls == 0
