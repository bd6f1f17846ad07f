import functools
import io
import math
import sys

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from cases import uniforms

import otuq as uq
from otuq._base import progress

INPUTS = uq.Inputs({"a": uq.laws.uniform(low=0, high=1), "k": 10, "b": uq.laws.uniform(low=0, high=1)})


def overwriting(x):
    x[0] -= x[2] * x[1]
    return x[0]


SAME_MODEL = {
    "formula": "a - k * b",
    "by name": lambda b, a, k: a - k * b,
    "with a default": lambda b, a, factor=10: a - factor * b,
    "positional only": lambda b, a, /, *, k: a - k * b,
    "keywords": lambda **v: v["a"] - v["k"] * v["b"],
    "all in order": lambda *v: v[0] - v[1] * v[2],
    "one array": lambda x: x[0] - x[1] * x[2],
    "partial": functools.partial(lambda factor, a, b: a - factor * b, 10),
    "np.vectorize": np.vectorize(lambda b, a: a - 10 * b),
    "behind a bare decorator": lambda *args, **named: (lambda b, k, a: a - k * b)(*args, **named),
    "changing its argument": overwriting,
    "a list of one": lambda a, b: [a - 10 * b],
    "columns": uq.Model(lambda a, b: a - 10 * b, vectorized=True),
    "one table": uq.Model(lambda x: x[:, 0] - x[:, 1] * x[:, 2], vectorized=True),
    "openturns by name": ot.SymbolicFunction(["b", "a"], ["a - 10 * b"]),
    "openturns by position": ot.PythonFunction(3, 1, lambda x: [x[0] - x[1] * x[2]]),
}


@pytest.mark.parametrize("kind", SAME_MODEL)
def test_every_kind_of_model_gets_its_inputs(kind):
    runs, x = uq.simulate(SAME_MODEL[kind], INPUTS, n=7, seed=0), INPUTS.sample(7, seed=0)
    assert np.array_equal(runs.x, x)
    assert runs.y == pytest.approx(x[:, 0] - 10 * x[:, 2])


@pytest.mark.parametrize("vectorized", [False, True])
def test_named_outputs_and_series_share_one_table(vectorized):
    def model(a, b):
        return {"sum": a + b, "T": np.multiply.outer(a, [0, 0.5, 2])}

    runs = uq.simulate(uq.Model(model, vectorized=vectorized, times=[0, 0.5, 2]), INPUTS, n=3, seed=0)
    assert runs.output_names == ["sum", "T[0]", "T[0.5]", "T[2]"]
    assert runs["T"] == pytest.approx(np.outer(runs["a"], [0, 0.5, 2]))
    assert runs["sum"] == pytest.approx(runs["a"] + runs["b"])


def test_a_vectorised_tuple_is_columns_even_when_square():
    runs = uq.simulate(uq.Model(lambda a, b: (a, b), vectorized=True, output_names=["p", "q"]), INPUTS, n=2, seed=0)
    assert np.array_equal(runs["q"], runs["b"])


def test_a_vectorised_list_is_never_transposed_by_a_square_batch():
    model = uq.Model(lambda a, b: [a, b], vectorized=True)
    runs = uq.simulate(model, INPUTS, n=16_386, seed=0)
    assert np.array_equal(runs.y, runs.x[:, [0, 2]])
    with pytest.raises(uq.ModelError, match="rows or columns"):
        uq.simulate(model, INPUTS, n=2)


def test_a_pandas_series_keeps_its_names():
    assert uq.simulate(lambda a: pd.Series({"lo": a, "hi": 1}), INPUTS, n=2).output_names == ["lo", "hi"]


def test_an_openturns_function_with_other_names_says_how_they_were_matched():
    with pytest.warns(uq.UQWarning, match="area = a, force = b"):
        uq.simulate(ot.SymbolicFunction(["area", "force"], ["force / area"]), uniforms("a", "b"), n=2)


def test_an_openturns_python_function_that_raises_loses_no_run():
    left = [1.0] * 39
    model = uq.Model(ot.PythonFunction(3, 1, lambda x: [left.pop()]))
    with pytest.raises(uq.ModelError) as caught:
        uq.simulate(model, INPUTS, n=50)
    assert (model.calls, len(caught.value.runs)) == (40, 39)


def test_a_dict_may_change_its_order():
    runs = uq.simulate(lambda a: {"p": a, "q": -1} if a < 0.5 else {"q": -1, "p": a}, INPUTS, n=20, seed=0)
    assert np.array_equal(runs["p"], runs["a"])


def test_an_openturns_field_function_is_a_series():
    function = ot.PythonPointToFieldFunction(
        1, ot.RegularGrid(0, 0.5, 3), 1, lambda x: [[x[0]], [2 * x[0]], [3 * x[0]]]
    )
    result = uq.propagate(function, uniforms("a"), n=10, seed=0)
    assert result.times.tolist() == [0, 0.5, 1]
    assert result.mean == pytest.approx(result.runs["a"].mean() * np.array([1, 2, 3]))


def test_runs_are_counted_and_taken_in_batches():
    sizes = []
    model = uq.Model(lambda a: sizes.append(len(a)) or a, vectorized=True)
    first, second = uq.propagate(model, INPUTS, n=20_000), uq.taylor(model, INPUTS)
    assert sizes == [250, 16_384, 3366, 25]
    assert (first.calls, first.new_calls, second.calls, model.calls) == (20_000, 20_000, 25, 20_025)


def raising(a):
    if np.any(a > 0.8):
        raise ZeroDivisionError("mesh too coarse")
    return a


FAILING = {
    "exception": (raising, False),
    "exit": (lambda a: sys.exit(3) if a > 0.8 else a, False),
    "nan": (lambda a: math.nan if a > 0.8 else a, False),
    "infinity": (lambda a: -math.inf if a > 0.8 else a, False),
    "none": (lambda a: None if a > 0.8 else a, False),
    "complex": (lambda a: (0.8 - a) ** 0.5 * 0 + a, False),
    "text": (lambda a: "crash" if a > 0.8 else a, False),
    "vectorised nan": (lambda a: np.where(a > 0.8, np.nan, a), True),
    "vectorised mask": (lambda a: np.ma.masked_greater(a, 0.8), True),
    "formula": ("a + 0 * sqrt(0.8 - a)", False),
    "symbolic": (ot.SymbolicFunction(["a"], ["a + 0 * sqrt(0.8 - a) + (sqrt(0.8 - a) - sqrt(0.8 - a))"]), False),
    "openturns python": (ot.PythonFunction(3, 1, lambda x: [raising(x[0])]), False),
}


@pytest.mark.parametrize("kind", FAILING)
def test_a_failed_run_raises_or_keeps_its_row(kind):
    with pytest.raises(uq.ModelError, match="on_failure"):
        uq.simulate(uq.Model(*FAILING[kind]), INPUTS, n=50, seed=0)
    fails = INPUTS.sample(50, seed=0)[:, 0] > 0.8
    with pytest.warns(uq.UQWarning, match=f"{fails.sum()} of 50 runs failed"):
        runs = uq.simulate(uq.Model(*FAILING[kind], on_failure="skip"), INPUTS, n=50, seed=0)
    assert np.array_equal(runs.failed, fails)
    assert np.isnan(runs.y[fails]).all()
    assert runs.y[~fails] == pytest.approx(runs["a"][~fails])
    assert runs.calls == 50


def test_the_error_names_the_run_and_keeps_those_before_it():
    a = INPUTS.sample(500, seed=4)[:, 0]
    first = int(np.argmax(a == a.max()))
    with pytest.raises(uq.ModelError, match=rf"ZeroDivisionError.* at a={a[first]:.9g}, k=10") as caught:
        uq.simulate(lambda a, top=a.max(): 1 / (a - float(top)), INPUTS, n=500, seed=4)  # noqa: B008
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert np.array_equal(caught.value.runs["a"], a[:first])


def test_an_exception_in_a_batch_costs_only_the_runs_at_fault():
    with pytest.warns(uq.UQWarning) as caught:
        runs = uq.simulate(uq.Model(raising, vectorized=True, on_failure="skip"), INPUTS, n=50, seed=0)
    assert np.array_equal(runs.failed, runs["a"] > 0.8)
    assert runs.calls == 100
    assert "counted twice" in str(caught[-1].message)


def test_a_series_that_ends_early_is_a_failed_run():
    lengths = iter([3, 2, 3])
    with pytest.warns(uq.UQWarning, match="2 value.*other runs returned 3"):
        runs = uq.simulate(uq.Model(lambda a: [a] * next(lengths), on_failure="skip"), INPUTS, n=3)
    assert runs.failed.tolist() == [False, True, False]
    lengths = iter([2, 3, 3])
    with pytest.warns(uq.UQWarning, match="where times has 3"):
        runs = uq.simulate(uq.Model(lambda a: [a] * next(lengths), on_failure="skip", times=[0, 1, 2]), INPUTS, n=3)
    assert runs.failed.tolist() == [True, False, False]


def test_a_vectorised_model_that_reduces_its_batch_is_an_error():
    with pytest.raises(uq.ModelError, match="one row for each run"):
        uq.simulate(uq.Model(lambda x: np.sum(x), vectorized=True, on_failure="skip"), INPUTS, n=5)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda A: A, "'A' differs from the input 'a' by case alone"),
        (lambda a, B=1: a, "'B' differs from the input 'b' by case alone"),
        (lambda a, bb: a, "needs 'bb'.*Did you mean 'b'"),
        (functools.partial(lambda a, k: a, k=1), "'k' is both an input and fixed"),
        (lambda: 1, "takes none of the inputs"),
        (3.5, "a model is a formula"),
        (ot.SymbolicFunction(["b", "k", "c"], ["b"]), "'c' is not among them"),
        (ot.PythonFunction(2, 1, lambda x: [0]), "is not among them"),
        (lambda a: {"b": a}, "names both an input and an output"),
    ],
)
def test_a_model_that_does_not_match_the_inputs_is_refused(model, message):
    with pytest.raises(uq.InputError, match=message):
        uq.simulate(model, INPUTS, n=2)


def test_an_input_may_be_called_y():
    assert uq.simulate("2 * y", uniforms("y"), n=2).output_names == ["output"]


def test_a_missing_or_misspelt_output_costs_as_few_runs_as_possible():
    known, unknown = uq.Model({"p": "a", "q": "b"}), uq.Model(lambda a, b: {"peak": a, "q": b})
    with pytest.raises(uq.InputError, match="Pick one with output="):
        uq.monte_carlo(known, INPUTS, above=0)
    with pytest.raises(uq.InputError, match="Did you mean 'peak'"):
        uq.monte_carlo(unknown, INPUTS, above=0, output="peek")
    assert (known.calls, unknown.calls) == (0, 1)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "wanted", "is_shown"), [(Terminal, True, True), (Terminal, False, False), (io.StringIO, True, False)]
)
def test_progress_shows_on_a_terminal_only(monkeypatch, stream, wanted, is_shown):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys, "stderr", stream())
    uq.simulate("a", INPUTS, n=37, progress=wanted)
    assert ("/37" in sys.stderr.getvalue()) == is_shown
