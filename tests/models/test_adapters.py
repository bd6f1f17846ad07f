"""Each kind of model gets its inputs by name, or is refused."""

import functools

import numpy as np
import openturns as ot
import pytest
from cases import uniforms

import otuq as uq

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


def test_an_openturns_function_with_other_names_says_how_they_were_matched():
    with pytest.warns(uq.UQWarning, match="area = a, force = b"):
        uq.simulate(ot.SymbolicFunction(["area", "force"], ["force / area"]), uniforms("a", "b"), n=2)


def test_an_openturns_python_function_that_raises_loses_no_run():
    left = [1.0] * 39
    model = uq.Model(ot.PythonFunction(3, 1, lambda x: [left.pop()]))
    with pytest.raises(uq.ModelError) as caught:
        uq.simulate(model, INPUTS, n=50)
    assert (model.calls, len(caught.value.runs)) == (40, 39)


def test_an_openturns_field_function_is_a_series():
    function = ot.PythonPointToFieldFunction(
        1, ot.RegularGrid(0, 0.5, 3), 1, lambda x: [[x[0]], [2 * x[0]], [3 * x[0]]]
    )
    result = uq.propagate(function, uniforms("a"), n=10, seed=0)
    assert result.times.tolist() == [0, 0.5, 1]
    assert result.mean == pytest.approx(result.runs["a"].mean() * np.array([1, 2, 3]))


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
