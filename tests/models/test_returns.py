"""Every run has the same columns. One that stops early has failed, even if it comes first."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from cases import ignoring_warnings, uniforms
from code_cases import INPUTS, posix_only, shell_code

import otuq as uq

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize("vectorized", [False, True])
def test_named_outputs_and_series_share_one_table(vectorized):
    def model(a, b):
        return {"sum": a + b, "T": np.multiply.outer(a, [0, 0.5, 2])}

    runs = uq.simulate(uq.Model(model, vectorized=vectorized, times=[0, 0.5, 2]), INPUTS, n=3, seed=0)
    assert runs.output_names == ["sum", "T[0]", "T[0.5]", "T[2]"]
    assert runs["T"] == pytest.approx(np.outer(runs["a"], [0, 0.5, 2]))
    assert runs["sum"] == pytest.approx(runs["a"] + runs["b"])


def test_a_dict_may_change_its_order():
    runs = uq.simulate(lambda a: {"p": a, "q": -1} if a < 0.5 else {"q": -1, "p": a}, INPUTS, n=20, seed=0)
    assert np.array_equal(runs["p"], runs["a"])


def test_a_series_that_ends_early_is_a_failed_run():
    lengths = iter([3, 2, 3])
    with pytest.warns(uq.UQWarning, match="2 value.*other runs returned 3"):
        runs = uq.simulate(uq.Model(lambda a: [a] * next(lengths), on_failure="skip"), INPUTS, n=3)
    assert runs.failed.tolist() == [False, True, False]
    lengths = iter([2, 3, 3])
    with pytest.warns(uq.UQWarning, match="where times has 3"):
        runs = uq.simulate(uq.Model(lambda a: [a] * next(lengths), on_failure="skip", times=[0, 1, 2]), INPUTS, n=3)
    assert runs.failed.tolist() == [True, False, False]


def test_an_input_may_be_called_y():
    assert uq.simulate("2 * y", uniforms("y"), n=2).output_names == ["output"]


N = 8


A = INPUTS.sample(N, seed=0)[:, 0]


SERIES = np.outer(A, np.arange(10))


def model(lengths, **options):
    """`lengths` are those of the odd runs, by their place in the sample."""
    odd = {A[run]: length for run, length in lengths.items()}
    return uq.Model(lambda a: {"T": a * np.arange(odd.get(a, 10)), "A": a}, version="1", **options)


def simulate(model):
    return uq.simulate(model, INPUTS, n=N, seed=0)


@ignoring_warnings()
@pytest.mark.parametrize("options", [{}, {"store": "runs.db"}, {"executor": "threads"}, {"times": range(10)}], ids=str)
@pytest.mark.parametrize(
    "lengths", [{0: 3}, {0: 1}, {0: 3, 1: 3}, {0: 4, 2: 7, 7: 4}, {0: 12}, {5: 12}, {6: 12, 7: 12}], ids=str
)
def test_only_the_odd_runs_fail(lengths, options):
    with ThreadPoolExecutor(2) as pool:
        runs = simulate(model(lengths, on_failure="skip", **({"executor": pool} if "executor" in options else options)))
    for table in [runs, *([uq.Store("runs.db").runs()] if "store" in options else [])]:
        sound = np.delete(np.arange(N), list(lengths))
        assert np.flatnonzero(table.failed).tolist() == list(lengths)
        np.testing.assert_array_equal(table.y[sound, :10], SERIES[sound])


@ignoring_warnings()
def test_a_first_run_that_lacks_an_output_has_failed():
    lacking = uq.Model(lambda a: {"y": a} if a == A[0] else {"y": a, "z": 2 * a}, on_failure="skip")
    assert simulate(lacking).failed.tolist() == [True] + [False] * (N - 1)


@pytest.mark.parametrize("options", [{}, {"times": range(10)}, {"deterministic": True}], ids=str)
@pytest.mark.parametrize("lengths", [{0: 3}, {0: 3, 1: 3}, {4: 3}], ids=str)
def test_retry_failed_makes_a_short_run_again_and_no_other(lengths, options):
    faulty, mended = model(lengths, store="runs.db", **options), model({}, store="runs.db", **options)
    with pytest.raises(uq.ModelError, match="3 value"):
        simulate(faulty)
    with pytest.raises(uq.ModelError, match=r"returned 1 value.* 3 value.* where .* retry_failed"):
        simulate(mended)
    made = len(uq.Store("runs.db"))
    runs = simulate(model({}, store="runs.db", retry_failed=True, **options))
    np.testing.assert_array_equal(runs.y[:, :10], SERIES)
    assert runs.new_calls == N - made + sum(run < made for run in lengths)
    assert not uq.Store("runs.db").runs().failed.any()


@ignoring_warnings()
def test_a_run_that_stays_short_is_made_again_once_a_call():
    for expected in (N, 1, 1):
        assert simulate(model({0: 3}, store="runs.db", on_failure="skip", retry_failed=True)).new_calls == expected


@ignoring_warnings()
def test_sound_runs_are_not_skipped_after_many_short_ones():
    short = model(dict.fromkeys(range(4), 3), on_failure="skip", store="runs.db")
    with pytest.raises(uq.ModelError, match="the first runs returned .* 3 value"):
        simulate(short)
    assert simulate(short).failed.tolist() == [True] * 4 + [False] * 4


def test_ctrl_c_keeps_the_runs_that_were_held_back():
    def interrupted(a):
        if a == A[2]:
            raise KeyboardInterrupt
        return [a, a]

    with pytest.raises(KeyboardInterrupt) as stop:
        simulate(uq.Model(interrupted, on_failure="skip"))
    assert (stop.value.runs.y[:, 0].tolist(), stop.value.runs.design) == (A[:2].tolist(), "random")


@pytest.mark.integration
@posix_only
@ignoring_warnings()
def test_a_program_whose_first_table_is_short(here):
    body = f'n=9; mkdir {here}/seen 2> /dev/null && n=3; echo time,T; for t in $(seq 0 $n); do echo "$t,$1"; done'
    code = shell_code(here, body, {"T": {"column": "T"}})
    assert simulate(uq.Model(code, store="runs.db", on_failure="skip")).failed.sum() == 1
    runs = simulate(uq.Model(code, store="runs.db", retry_failed=True))
    assert (runs.new_calls, runs.y.shape, Path("seen").exists()) == (1, (N, 10), True)
