import json
import math

import numpy as np
import pytest
from cases import assert_covers, seeds, tail
from scipy import stats

import otuq as uq
from otuq import laws
from otuq.cli import main
from otuq.inference.parameter_box import ParameterBox
from otuq.reliability.events import Event

NORMAL = laws.normal(mean=0, sd=1)
UNIT = laws.interval(low=0, high=1)
MARGIN = uq.Inputs({"R": laws.normal(mean=(7, 8), sd=(0.6, 0.9)), "S": laws.normal(mean=4, sd=1)})
MARGIN_ENDS = tail(4 / math.hypot(0.6, 1)), tail(3 / math.hypot(0.9, 1))
HUMP = uq.Inputs({"a": NORMAL, "k": UNIT})


def hump(a, k):
    return a - 3 * (k - 0.3) ** 2


def ends(found):
    return found.lower, found.upper


def test_the_ends_of_a_normal_margin_are_at_corners_and_share_their_runs():
    found = uq.probability_range(lambda R, S: R - S, MARGIN, below=0, seed=0)
    assert ends(found) == pytest.approx(MARGIN_ENDS, rel=0.1)
    assert (found.at_lower, found.at_upper) == ({"R": {"mean": 8, "sd": 0.6}}, {"R": {"mean": 7, "sd": 0.9}})
    one = uq.failure_probability(lambda R, S: R - S, found.upper_inputs, below=0, seed=0)
    assert (one.probability, found.calls <= 3 * one.calls) == (pytest.approx(MARGIN_ENDS[1], rel=0.1), True)
    # With the mean at 7.5, β goes from 3.5 / 1.166 to 3.5 / 1.345; with the sd at 0.75, from 4 / 1.25 to 3 / 1.25.
    width = stats.norm.isf(MARGIN_ENDS) @ [1, -1]
    assert found.importance == pytest.approx({"R.mean": 1 - 0.400 / width, "R.sd": 1 - 0.8 / width}, abs=0.05)


def test_a_maximum_inside_an_interval_is_found():
    found = uq.probability_range(hump, HUMP, above=2.5, seed=0)
    assert ends(found) == pytest.approx((tail(2.5 + 1.47), tail(2.5)), rel=0.1)
    assert (found.at_lower, found.at_upper) == ({"k": 1}, {"k": pytest.approx(0.3, abs=0.03)})


def test_a_minimum_inside_the_range_of_a_mean_is_found():
    found = uq.probability_range("abs(x - 1)", uq.Inputs({"x": laws.normal(mean=(0, 1.5), sd=1)}), above=3, seed=0)
    assert ends(found) == pytest.approx((2 * tail(3), tail(2) + tail(4)), rel=0.1)
    assert found.at_lower["x"]["mean"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("level", [1e-5, 0.5, 0.95])
def test_the_quantiles_of_a_hump_are_its_closed_forms(level):
    found = uq.quantile_range(hump, HUMP, level=level, seed=0)
    assert ends(found) == pytest.approx(stats.norm.ppf(level) + np.array([-1.47, 0]), abs=0.05)
    assert found.at_upper["k"] == pytest.approx(0.3, abs=0.03)


@pytest.mark.statistical
@pytest.mark.slow
def test_the_intervals_of_the_ends_cover():
    inputs = uq.Inputs({"a": laws.gumbel(mode=(0, 1), scale=1), "b": NORMAL, "k": UNIT})
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def exact(mode, k, threshold=7):
        return weights @ stats.gumbel_r.sf(threshold - np.sin(3 * k) - np.abs(nodes), mode) / weights.sum()

    held = []
    for seed in seeds(12):
        found = uq.probability_range("a + abs(b) + sin(3 * k)", inputs, above=7, seed=seed)
        held.append(found.lower_interval[0] < exact(0, 0) < found.lower_interval[1])
        held.append(found.upper_interval[0] < exact(1, math.pi / 6) < found.upper_interval[1])
        low, high = uq.quantile_range("a + abs(b) + sin(3 * k)", inputs, level=0.99, seed=seed).upper_interval
        held.append(exact(1, math.pi / 6, high) < 0.01 < exact(1, math.pi / 6, low))
    assert_covers(held, 0.95)


def test_intervals_alone_give_the_range_of_the_output():
    inputs = uq.Inputs({"x": UNIT, "y": laws.interval(low=-1, high=2)})
    found = uq.quantile_range("x * (1 - x) - y^2", inputs, level=0.95, seed=0)
    assert ends(found) == pytest.approx((-4, 0.25), abs=1e-3)
    assert found.upper_interval[0] <= 0.25 <= found.upper_interval[1] < 0.27
    assert found.at_upper == pytest.approx({"x": 0.5, "y": 0}, abs=0.03)
    assert ends(uq.probability_range("x * (1 - x) - y^2", inputs, above=0.2, seed=0)) == (0, 1)


def test_bounded_laws_can_rule_the_event_out_at_one_end():
    inputs = uq.Inputs({"a": laws.uniform(low=0, high=(1, 2)), "b": laws.uniform(low=0, high=1)})
    found = uq.probability_range("a + b", inputs, above=2.5, seed=0)
    assert ends(found) == (0, pytest.approx(0.5**2 / 2 / 2, rel=0.1))


@pytest.mark.statistical
def test_dependence_and_systems_are_followed():
    rank = 6 / math.pi * math.asin(0.5 / 2)
    tied = uq.Inputs({"a": laws.normal(mean=(0, 1), sd=1), "b": NORMAL}, rank_correlation={("a", "b"): rank})
    found = uq.probability_range("a + b", tied, above=5, seed=0)
    assert ends(found) == pytest.approx(tail(np.array([5, 4]) / math.sqrt(3)), rel=0.1)
    modes = {"A": "a + k", "B": "b - k"}
    found = uq.probability_range(modes, HUMP | {"b": NORMAL}, above={"A": 3.5, "B": 2.5}, seed=0)
    assert ends(found) == pytest.approx((2 * tail(3), tail(3.5) + tail(2.5)), rel=0.1)


def test_directions_settle_only_the_ranges_that_order_their_laws():
    inputs = MARGIN | {"k": UNIT, "skewed": laws.lognormal(mean=(45, 55), sd=15)}
    box, directions = ParameterBox(inputs), {"R": 1, "k": -1, "skewed": 1}
    assert box.worst_corner(directions, Event(0, is_above=False)) == pytest.approx([0, np.nan, 1, 0], nan_ok=True)
    # From 3.8 standard deviations up, the lognormal law of the lower mean has the heavier tail.
    assert box.worst_corner(directions, Event(0, is_above=True)) == pytest.approx([1, np.nan, 0, np.nan], nan_ok=True)


def test_a_wrong_direction_is_told_and_does_no_harm():
    with pytest.warns(uq.UQWarning, match="contradict the direction of 'R'"):
        found = uq.probability_range("R - S", MARGIN, below=0, directions={"R": -1}, seed=0)
    assert ends(found) == pytest.approx(MARGIN_ENDS, rel=0.1)


@pytest.mark.statistical
def test_a_yes_or_no_output_is_sampled_and_with_directions_needs_no_search():
    inputs = uq.Inputs({"a": laws.normal(mean=(-0.3, 0.3), sd=1), "b": NORMAL, "k": laws.interval(low=0, high=0.5)})
    truth, model = tail(np.array([4.3, 3.2]) / math.sqrt(2)), "sign(a + b + k - 4)"
    with pytest.warns(uq.UQWarning, match="reweighting"):
        searched = uq.probability_range(model, inputs, above=0, seed=0)
    direct = uq.probability_range(model, inputs, above=0, directions={"a": 1, "k": 1}, seed=0)
    assert [*ends(searched), *ends(direct)] == pytest.approx([*truth, *truth], rel=0.4)
    assert direct.calls < searched.calls


def test_fitted_laws_add_their_data_interval():
    values = stats.norm.rvs(size=50, random_state=0)
    inputs = uq.Inputs({"a": laws.fit(values, families=["normal"]), "k": UNIT})
    found = uq.quantile_range("a + k", inputs, level=0.95, seed=0)
    factors = stats.nct.ppf([0.025, 0.975], 49, stats.norm.ppf(0.95) * math.sqrt(50)) / math.sqrt(50)
    assert found.data_interval == pytest.approx(values.mean() + factors * values.std(ddof=1) + [0, 1], abs=0.12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 10}, "budget must be at least 40"),
        ({"directions": {"r": 1}}, "Did you mean 'R'"),
        ({"directions": {"R": 2}}, r"must be \+1, -1 or 0"),
        ({"level": 95}, "write 0.95"),
        ({"level": 1e-13}, "past the limit"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.quantile_range("R - S", MARGIN, **{"level": 0.5} | options)


@pytest.mark.integration
def test_a_study_file_states_pairs_and_intervals(tmp_path, capsys):
    (tmp_path / "study.toml").write_text(
        'seed = 0\nmodel.formula = "R - S"\n[inputs]\nR = { law = "normal", mean = [7, 8], sd = 1 }\n'
        'S = { law = "interval", low = 3, high = 4 }\n[[step]]\ndo = "probability_range"\nbelow = 0\n'
    )
    assert main(["run", str(tmp_path / "study.toml"), "--json", "-"]) == 0
    (step,) = json.loads(capsys.readouterr().out)["steps"]
    assert (step["lower"], step["upper"]) == pytest.approx((tail(5), tail(3)), rel=0.1)
    assert (tmp_path / "study.html").read_text(encoding="utf-8").count("<img") == 4


def test_the_extremes_of_an_event_that_is_the_rule_are_found():
    found = uq.probability_range("-1 - k + (0.2 + 0.8 * k) * a + 0.5 * j", HUMP | {"j": UNIT}, below=0, seed=0)
    assert ends(found) == pytest.approx((tail(-1.5), 1), abs=0.01)


@pytest.mark.statistical
def test_a_wrong_direction_is_told_on_a_sampled_model_too():
    inputs = HUMP | {"j": laws.interval(low=0, high=0.8)}
    with pytest.warns(uq.UQWarning) as caught:
        found = uq.probability_range("sign(a + k - j - 2.5)", inputs, above=0, directions={"k": 1, "j": 1}, seed=0)
    assert any("direction of 'j'" in str(each.message) for each in caught)
    assert ends(found) == pytest.approx((tail(3.3), tail(1.5)), rel=0.4)


def test_an_interval_of_several_decades_is_searched_on_a_logarithmic_scale():
    inputs = uq.Inputs({"a": NORMAL, "k": laws.interval(low=1e-6, high=1)})
    found = uq.probability_range("a + 2 * exp(-(log10(k) + 4)^2)", inputs, above=3, seed=0)
    assert ends(found) == pytest.approx((tail(3), tail(1)), rel=0.1)


def test_a_direction_that_holds_on_part_of_a_range_is_refuted():
    with pytest.warns(uq.UQWarning, match="contradict the direction of 'k'"):
        found = uq.probability_range(hump, HUMP, above=2.5, directions={"k": -1}, seed=0)
    assert found.upper == pytest.approx(tail(2.5), rel=0.1)
