"""The series of a program are never matched across different times."""

from pathlib import Path

import numpy as np
import pytest
from code_cases import INPUTS, lines, posix_only, shell_code

import otuq as uq
from otuq.cli import main

pytestmark = [pytest.mark.integration, posix_only, pytest.mark.usefixtures("here")]

TIME_NAMES = ["sim_time", "Total Time", "StepTime", "Time/s", "days", "t_s"]


def heating(here, how, step="$1", rows="12 / step + 2", header="time,T"):
    """T = 20 + b t, at steps of 0.5 + a."""
    body = f"""
        echo $1 >> {here}/started
        awk -v step={step} -v b=$2 'BEGIN {{
            step += 0.5; print "{header}"
            for (i = 0; i < {rows}; i++) printf "%.12f,%.12f\\n", i * step, 20 + b * i * step
        }}'
    """
    return shell_code(here, body, {"T": how})


TIMED = {"column": "T", "time": "time"}


@pytest.mark.parametrize("how", [TIMED, {"column": 1, "time": 0}])
@pytest.mark.parametrize("options", [{}, {"workers": 3, "store": "runs.db"}])
def test_series_with_their_own_steps_are_interpolated(here, how, options):
    runs = uq.simulate(uq.Model(heating(here, how), times=[0, 2.5, 12], **options), INPUTS, n=6, seed=0)
    assert runs.output_names == ["T[0]", "T[2.5]", "T[12]"]
    assert runs.y == pytest.approx(20 + np.outer(runs["b"], [0, 2.5, 12]), rel=1e-11)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        (TIMED, "the model has no times"),
        (TIMED | {"take": "max"}, "makes one number"),
        ({"column": "T", "time": 0}, "both by name"),
        ({"column": 1, "time": True}, "time: column must be a whole number"),
    ],
)
def test_a_time_that_cannot_be_used_is_refused_before_any_run(here, how, message):
    with pytest.raises(uq.InputError, match=message):
        uq.simulate(heating(here, how), INPUTS, n=2)
    assert not lines(here / "started")


def test_the_times_belong_to_the_model_and_to_its_store(here):
    code = heating(here, TIMED)
    first, second = (uq.Model(code, times=times, store="runs.db") for times in ([0, 5], [0, 6]))
    runs = uq.simulate(first, INPUTS, n=2)
    assert runs.y[:, 1] == pytest.approx(20 + 5 * runs["b"])
    assert uq.simulate(uq.Model(first.f, **first.options()), INPUTS, n=2).new_calls == 0
    with pytest.raises(uq.StoreError, match="the reader of T"):
        uq.simulate(second, INPUTS, n=2)


def test_a_reader_without_time_is_to_a_store_what_it_has_always_been(here):
    code = uq.Model(heating(here, {"column": "T"}), times=[0, 1]).f
    assert code.identity()["the reader of T"] == ("stdout.log", "column", "T", None)


@pytest.mark.parametrize("options", [{}, {"workers": 3, "on_failure": "skip"}])
@pytest.mark.parametrize(
    ("how", "shape"),
    [
        ({"column": "T"}, {"rows": 4}),
        ({"column": "T"}, {}),
        ({"column": "T", "take": "all"}, {"rows": 4, "header": "age,T"}),
        ({"column": 1}, {"rows": 4}),
    ],
    ids=["as many rows", "other lengths", "another name", "by number"],
)
def test_a_time_column_that_varies_is_never_stacked(here, how, shape, options):
    with pytest.raises(uq.InputError, match="time column of stdout.log varies between runs.*'time': 'time'"):
        uq.simulate(uq.Model(heating(here, how, **shape), **options), INPUTS, n=6, seed=0)


@pytest.mark.parametrize(
    ("body", "how"),
    [
        ("echo step T 'Time[s]'; echo 1 5 0; echo 2 6 $1", {"column": "T"}),
        *((f"echo n,dt,cpu_time,{name},T; echo 1,1,1,0,5; echo 2,2,2,$1,6", {"column": "T"}) for name in TIME_NAMES),
        ('echo "{\\"r\\": {\\"T\\": [5, 6], \\"t\\": [0, $1]}}"', {"json": "r.T"}),
    ],
)
def test_a_time_column_is_known_by_its_name_wherever_it_stands(here, body, how):
    with pytest.raises(uq.InputError, match="varies between runs"):
        uq.simulate(shell_code(here, body, {"T": how}), INPUTS, n=2)


def test_nor_is_it_stacked_from_a_store(here):
    model = uq.Model(heating(here, {"column": "T"}, rows=4), store="runs.db")
    uq.simulate(model, INPUTS, n=1)
    for _ in range(2):
        with pytest.raises(uq.InputError, match="varies between runs"):
            uq.simulate(model, INPUTS, n=2)
    assert len(lines(here / "started")) == 2
    with pytest.raises(uq.InputError, match="varies between runs"):
        model.store.runs()


@pytest.mark.parametrize(("how", "step"), [({"column": "T"}, "0.5"), ({"column": "T", "time": False}, "$1")])
def test_rows_are_matched_if_their_times_are_the_same_or_are_said_to_be_none(here, how, step):
    model = uq.Model(heating(here, how, step, rows=3), store="runs.db")
    runs = uq.simulate(model, INPUTS, n=4)
    steps = 0.5 + runs["a"] if step == "$1" else 1
    assert runs.y == pytest.approx(20 + np.outer(runs["b"] * steps, [0, 1, 2]))
    assert model.store.runs().output_names == runs.output_names == ["T[0]", "T[1]", "T[2]"]
    assert list(model.f(a=0.5, b=1)) == ["T"]


def test_a_run_that_stops_early_has_failed_and_has_no_other_steps(here):
    body = f"echo time,T; echo 0,5; echo 1,6; if mkdir {here}/first; then echo 2,7; echo 3,8; else echo 1.3,9; fi"
    with pytest.warns(uq.UQWarning, match="1 of 2 runs failed"):
        uq.simulate(uq.Model(shell_code(here, body, {"T": {"column": "T"}}), on_failure="skip"), INPUTS, n=2)


def test_a_study_interpolates(here):
    heating(here, TIMED)
    Path("study.toml").write_text("""
        [inputs]
        a = { law = "uniform", low = 0, high = 1 }
        [model]
        command = "./code.sh {a} 2"
        outputs = { T = { column = "T", time = "time" } }
        times = [0, 5, 10]
        [[step]]
        do = "simulate"
        n = 3
    """)
    assert main(["run", "study.toml"]) == 0
    assert uq.Store("study.db").runs().y == pytest.approx(np.tile([20, 30, 40], (3, 1)))
