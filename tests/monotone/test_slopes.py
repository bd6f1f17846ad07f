"""A pair in `directions` bounds a slope, and is checked and audited like a direction."""

import functools
import math

import numpy as np
import pytest
from cases import ignoring_warnings, normals, seeds, uniforms
from scipy import stats

import otuq as uq

WAVE = "a + 0.5 * b + 0.2 * sin(2 * w)"
WORKFLOWS = {
    "monte_carlo": functools.partial(uq.monotone_monte_carlo, above=3, n=3000),
    "wilks": functools.partial(uq.monotone_wilks, coverage=0.99, order=3),
}
each_workflow = pytest.mark.parametrize("workflow", WORKFLOWS.values(), ids=WORKFLOWS)


def of_table(x, y, slopes, **options):
    with ignoring_warnings():
        return uq.monotone_monte_carlo(
            uq.Runs(x, y, ["a", "w"]), uniforms("a", "w"), directions={"a": 1, "w": slopes}, n=4000, seed=0, **options
        )


@pytest.mark.parametrize(
    ("slopes", "safe"),
    [
        ((-2, 4), (0.3, 0.6)),
        ((-2, math.inf), (0.3, 0.5)),
        ((1, 2), (0, 0.7)),
    ],
)
def test_a_run_settles_as_far_as_its_margin_covers_the_worst_change(slopes, safe):
    a, w = uniforms("a", "w").sample(4000, seed=0).T
    # A run at (0.6, 0.5) that is 0.4 under the threshold, and then one that is over it by 0.2.
    cleared = 4000 - of_table([[0.6, 0.5]], [0.6], slopes, above=1).undecided
    assert cleared == np.sum((a <= 0.6) & (safe[0] < w) & (w < safe[1]))
    worst = np.minimum(*np.outer(slopes, w - 0.5))
    assert of_table([[0.6, 0.5]], [1.2], slopes, above=1).events == np.sum((a >= 0.6) & (worst >= -0.2))


def test_a_wave_is_settled_like_the_full_sample():
    options = {"above": 3, "n": 3000, "seed": 0}
    result = uq.monotone_monte_carlo(WAVE, normals(*"abw"), directions={"a": 1, "b": 1, "w": [-0.4, 0.4]}, **options)
    assert result.interval == uq.monte_carlo(WAVE, normals(*"abw"), **options).interval
    assert result.directions["w"] == (-0.4, 0.4)
    assert result.assumption == "y never falls with a rise of a, b; it has a slope of -0.4 to 0.4 along w."


@each_workflow
def test_no_input_need_be_monotone(workflow):
    with ignoring_warnings():
        result = workflow("abs(w)", normals("w"), directions={"w": (-1, 1)}, budget=60, seed=0)
    y = np.abs(normals("w").sample(result.n, seed=0)[:, 0])
    if isinstance(result, uq.SettledProbability):
        assert (result.events, result.undecided) == (np.sum(y >= 3), 0)
    else:
        assert result.upper == pytest.approx(np.sort(y)[-3])
    assert result.audited


@each_workflow
def test_a_slope_that_is_exactly_at_its_limit_is_no_contradiction(workflow):
    inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=1), "w": uq.laws.normal(mean=1000, sd=3)})
    with ignoring_warnings():
        assert workflow("a + 0.3 * w - 300", inputs, directions={"a": 1, "w": (0.3, 0.3)}, budget=40, seed=0).compared


def test_the_rounding_of_a_large_output_contradicts_no_exact_slope():
    inputs = uq.Inputs(dict.fromkeys("jk", uq.laws.poisson(mean=5)))
    model, options = "100000 + 0.1 * k + 0.1 * j", {"above": 100_001.2, "n": 5000, "seed": 1}
    result = uq.monotone_monte_carlo(model, inputs, directions=dict.fromkeys("jk", (0.1, 0.1)), budget=60, **options)
    assert result.events <= uq.monte_carlo(model, inputs, **options).events <= result.events + result.undecided


@pytest.mark.statistical
@pytest.mark.parametrize("pair", [(0, 1.5), (-0.01, math.inf)])
def test_the_tails_of_an_input_with_a_bounded_slope_are_audited(pair):
    model, directions = "a + b + 20 * max(-b - 2.5, 0)", {"a": 1, "b": pair}
    for seed in seeds(6):
        with pytest.raises(uq.NotMonotoneError):
            uq.monotone_monte_carlo(
                model, normals(*"ab"), above=4, directions=directions, n=20_000, budget=100, seed=seed
            )


@pytest.mark.statistical
def test_slopes_too_loose_for_the_budget_get_a_warning_and_few_runs():
    options = {"coverage": 0.99, "order": 1, "budget": 100, "seed": 0}
    with pytest.warns(uq.UQWarning, match="slopes are loosely bounded. Raise the budget"):
        uq.monotone_wilks("a + b", normals(*"ab"), directions={"a": 1, "b": (-1e3, 1e3)}, **options)
    with pytest.warns(uq.UQWarning, match="the bound is infinite. Raise the budget"):
        result = uq.monotone_wilks("a + b", normals(*"ab"), directions={"a": 1, "b": (-math.inf, math.inf)}, **options)
    assert result.calls < 50


def test_an_unknown_slope_settles_only_draws_of_the_same_value():
    inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=1), "kind": stats.binom(2, 0.5)})
    options = {"above": 3, "n": 3000, "seed": 0}
    model = "a + 1.5 * (kind == 1)"
    result = uq.monotone_monte_carlo(model, inputs, directions={"a": 1, "kind": (-math.inf, math.inf)}, **options)
    assert result.interval == uq.monte_carlo(model, inputs, **options).interval


def test_two_runs_that_break_a_slope_are_shown():
    message = r"y must change by at most \+0.2 from the first.*Widen the slopes of 'w'. The reversal is 0.3"
    with pytest.raises(uq.NotMonotoneError, match=message) as caught:
        of_table([[0.9, 0.9], [0.5, 0.25], [0.5, 0.5]], [5, 0, 0.5], (-1, 0.8), above=1)
    assert caught.value.pair == (1, 2)
    with pytest.raises(uq.NotMonotoneError, match=r"at least -0.25 from.*'w', or check the direction of 'a'"):
        of_table([[0.5, 0.25], [0.6, 0.5]], [0, -0.5], (-1, 0.8), below=1)
    assert of_table([[0.5, 0.25], [0.5, 0.5]], [0, 0.5], (-1, 0.8), above=1, tolerance=0.31).compared == 1


@pytest.mark.statistical
@each_workflow
@pytest.mark.parametrize(
    "directions",
    [{"w": (-0.3, 0.3)}, {"w": (-0.4, 0.25)}, {"w": 0}, {"w": 1}, {"b": -1}],
    ids=["too gentle", "on one side", "false 0", "not monotone", "wrong sign"],
)
def test_a_false_statement_is_refused(workflow, directions):
    for seed in seeds(4):
        with pytest.raises(uq.NotMonotoneError):
            workflow(
                WAVE, normals(*"abw"), directions={"a": 1, "b": 1, "w": (-0.4, 0.4)} | directions, budget=100, seed=seed
            )


@pytest.mark.statistical
@pytest.mark.parametrize("workflow", [*WORKFLOWS.values(), functools.partial(WORKFLOWS["wilks"], side="both")])
def test_the_audit_finds_a_second_mode_in_the_tail_that_is_called_safe(workflow):
    model, options = "max(a + 0.5 * b, -8 * b - 17)", {"directions": {"a": 1, "b": 1}, "budget": 60}
    for seed in seeds(4):
        with pytest.raises(uq.NotMonotoneError):
            workflow(model, normals(*"ab"), **options, seed=seed)


@pytest.mark.parametrize("pair", [(1, -1), (1,), (0, 1, 2), ("0", 1), (math.nan, 1), (math.inf, math.inf), (True, 2)])
def test_a_bad_pair_is_refused(pair):
    with pytest.raises(uq.InputError, match="the slopes of 'w' must be two numbers, the least and then the greatest"):
        uq.monotone_wilks("a + w", normals(*"aw"), directions={"a": 1, "w": pair})


def test_sure_bounds_send_a_pair_and_a_dependence_to_the_workflow_that_takes_them():
    for workflow, other in (
        (functools.partial(uq.monotone_bounds, above=3), "monotone_monte_carlo"),
        (functools.partial(uq.monotone_quantile, level=0.9), "monotone_wilks"),
    ):
        with pytest.raises(uq.InputError, match=rf"for 'w'. {other}\(\) takes a bounded slope"):
            workflow("a + w", normals(*"aw"), directions={"a": 1, "w": (-1, 1)})
        with pytest.raises(uq.InputError, match=rf"depend on each other. Use {other}\(\)"):
            workflow("a + w", normals(*"aw", correlation={("a", "w"): 0.5}), directions={"a": 1, "w": 1})


def test_wide_sure_bounds_point_to_the_settled_sample():
    inputs = normals(*"abcdefg")
    with pytest.warns(uq.UQWarning, match=r"monotone_monte_carlo\(\) gives an exact confidence interval"):
        uq.monotone_bounds(
            "+".join(inputs.names), inputs, above=8, directions=dict.fromkeys(inputs.names, 1), budget=30, seed=0
        )
