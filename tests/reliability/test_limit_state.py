"""A limit state over several outputs, on which the estimators work as on one."""

import math

import numpy as np
import pytest
from cases import numbered_normals, on_arrays, tail

import otuq as uq
from otuq.reliability.checked_sampling import by_sampling
from otuq.reliability.design_point import find_design_points
from otuq.reliability.events import Event, SystemEvent
from otuq.reliability.limit_state import open_limit_state

INPUTS = numbered_normals(3)
# Independent modes in very different units, at 3, 2 and 1.5 standard deviations.
MODES = {"A": Event(3e9, is_above=True), "B": Event(-2e-9, is_above=False), "C": Event(1.5, is_above=True)}
A, B, C = tail(np.array([3, 2, 1.5]))
CUT_SETS = [["A"], ["B", "C"]]


def outputs(x):
    return {"C": x[:, 2], "other": 0 * x[:, 0], "A": 1e9 * x[:, 0], "B": 1e-9 * x[:, 1]}


def opened(system, model=None):
    model = model or on_arrays(outputs)
    event = SystemEvent(MODES, system)
    return open_limit_state(
        model, INPUTS, event, INPUTS.standard_space(), output=None, seed=0, progress=False, budget=9999
    )


@pytest.mark.parametrize(
    ("system", "truth", "written"),
    [
        ("series", 1 - (1 - A) * (1 - B) * (1 - C), "A ≥ 3000000000 or B ≤ -2e-09 or C ≥ 1.5"),
        ("parallel", A * B * C, "A ≥ 3000000000 and B ≤ -2e-09 and C ≥ 1.5"),
        (CUT_SETS, 1 - (1 - A) * (1 - B * C), "A ≥ 3000000000 or (B ≤ -2e-09 and C ≥ 1.5)"),
    ],
)
def test_a_system_has_the_probability_of_its_independent_modes(system, truth, written):
    with opened(system) as limit_state:
        found = by_sampling(limit_state, cov=0.1, confidence=0.9999, seed=0, checks=[])
    assert found.interval[0] < truth < found.interval[1] < 3 * truth
    assert (found.event, found.warnings) == (written, ())


def test_each_cut_set_has_its_design_point_and_a_run_serves_every_mode():
    model = on_arrays(outputs)
    with opened(CUT_SETS, model) as limit_state:
        search = find_design_points(limit_state, "auto")
    assert [found.distance for found in search.points] == pytest.approx([math.hypot(2, 1.5), 3], rel=1e-3)
    assert model.calls == limit_state.calls == len(limit_state.runs())


@pytest.mark.parametrize(("policy", "margin"), [("skip", math.nan), ("worst", -math.inf)])
def test_a_failed_run_of_a_system_follows_the_policy(policy, margin):
    def fragile(x1, x2, x3):
        return {"A": x1, "B": math.sqrt(x2), "C": x3}

    with opened("series", uq.Model(fragile, on_failure=policy)) as limit_state:
        failed = limit_state.margins(np.array([[0.0, -1, 0]]))
        finished = limit_state.margins(np.array([[0.0, 1, 0], [0, 1, 2]]))
    assert failed == pytest.approx([margin], nan_ok=True)
    assert np.sign(finished).tolist() == [1, -1]


@pytest.mark.parametrize(
    ("system", "message"), [("serial", "series"), ([["A", "D"]], "unknown output"), ([], "one cut set")]
)
def test_a_system_that_makes_no_sense_is_refused(system, message):
    with pytest.raises(uq.InputError, match=message):
        SystemEvent(MODES, system)
