"""A store outlives a version of otuq that keeps its objects otherwise, and still refuses another object."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings
from code_cases import INPUTS

import otuq as uq
from otuq.models.store import verification

pytestmark = pytest.mark.usefixtures("here")


def runs(k):
    return uq.simulate(f"{k} * a^2 + a * b", INPUTS, n=20, seed=0)


def normal(k):
    return uq.laws.normal(mean=k, sd=1)


def holding(thing, use):
    return lambda a, b: use(thing, a) + b


MODELS = {
    "a chaos": lambda k: uq.chaos(runs(k), INPUTS, degree=2, seed=0),
    "a regression": lambda k: holding(uq.regression(runs(k)), lambda fit, a: fit.q2 * a),
    "inputs": lambda k: holding(uq.Inputs({"x": normal(k)}), lambda inputs, a: inputs.laws["x"].cdf(a)),
    "a law of OpenTURNS": lambda k: holding(normal(k), lambda law, a: law.computeCDF(a)),
    "a method of a law": lambda k: holding(uq.as_law(normal(k)).cdf, lambda cdf, a: cdf(a)),
    "many laws": lambda k: holding([uq.as_law(normal(k)) for _ in range(40)], lambda laws, a: laws[0].cdf(a)),
    "an exact law": lambda k: holding(uq.linear_combination([normal(k), normal(0)]), lambda law, a: law.cdf(a)),
    "runs": lambda k: holding(runs(k), lambda table, a: table.y.mean() * a),
    "a result": lambda k: holding(
        uq.form(lambda x: x, uq.Inputs({"x": normal(k)}), below=0), lambda result, a: result.beta * a
    ),
    "a model": lambda k: holding(uq.Model(f"{k} * a"), lambda model, a: uq.simulate(model, points={"a": [a]}).y[0]),
}


def stored(f):
    return uq.simulate(uq.Model(f, store="runs.db"), INPUTS, n=5, seed=0)


@contextmanager
def another_otuq(rename, rewrite):
    """Meanwhile, the parts of a library's objects have other names or other texts, as after a refactoring."""
    identity_of = verification.identity_of

    def refactored(model):
        identity = identity_of(model)
        for name in sorted(identity.library_dependent & identity.parts.keys()):
            identity.parts[rename(name)] = rewrite(identity.parts.pop(name))
        return identity

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(verification, "identity_of", refactored)
        patch.setattr(verification, "otuq_fingerprint", lambda: "another")
        yield


def other_attributes(name):
    return name if name == "the function" else f"{name}.former"


@pytest.mark.grid
@ignoring_warnings()
@pytest.mark.parametrize("change", [(other_attributes, str), (str, "Former{}".format)], ids=["names", "texts"])
@pytest.mark.parametrize("kind", MODELS)
def test_objects_that_otuq_keeps_otherwise_cost_two_checking_runs_once(kind, change):
    with another_otuq(*change):
        before = stored(MODELS[kind](1))
    with pytest.raises(uq.StoreError, match="another version of otuq.* a stored point that gave"):
        stored(MODELS[kind](2))
    after = stored(MODELS[kind](1))
    assert (after.new_calls, stored(MODELS[kind](1)).new_calls) == (2, 0)
    assert np.array_equal(after.y, before.y)


@ignoring_warnings()
def test_a_fit_that_another_otuq_finds_to_six_digits_is_the_same():
    with another_otuq(str, str):
        stored(MODELS["a chaos"](1))
    with pytest.raises(uq.StoreError, match="a stored point that gave"):
        stored(MODELS["a chaos"](1 + 1e-4))
    assert stored(MODELS["a chaos"](1 + 1e-8)).new_calls == 2
    with pytest.raises(uq.StoreError, match="a stored point that gave"):
        stored(MODELS["a chaos"](1 + 1e-7))


@pytest.mark.parametrize("make", [uq.summarize, lambda table: uq.chaos(table, INPUTS, degree=2, seed=0)])
def test_a_result_is_the_same_whether_its_runs_were_made_or_replayed(make):
    def model():
        table = uq.simulate(uq.Model("a^2 + a * b", store="first.db"), INPUTS, n=20, seed=0)
        return holding((table, make(table)), lambda held, a: held[0].y.mean() * a)

    assert [stored(model()).new_calls for _ in range(2)] == [5, 0]


def test_hidden_python_code_matters_in_a_law_and_not_in_a_finished_result():
    hidden = ot.PythonFunction(1, 1, lambda x: [x[0] + 1])
    with pytest.raises(uq.InputError, match="hides Python code"):
        stored(holding(uq.pushforward(hidden, normal(0)), lambda law, a: law.cdf(a)))
    result = uq.form(hidden, uq.Inputs({"x": normal(1)}), below=0)
    assert stored(holding(result, lambda result, a: result.beta * a)).warnings == ()


@ignoring_warnings()
@pytest.mark.parametrize("vectorized", [False, True])
def test_checking_runs_are_made_by_the_workers(vectorized):
    threads = []
    f = holding(normal(1), lambda law, a: threads.append(threading.get_ident()) or law.getMean()[0] * a)
    with ThreadPoolExecutor(2) as pool:
        model = uq.Model(f, vectorized, executor=pool, store="runs.db")
        uq.simulate(model, INPUTS, n=5, seed=0)
        threads.clear()
        Path("notes.txt").write_text("a file near the model")
        assert uq.simulate(model, INPUTS, n=5, seed=0).new_calls == len(threads) == 2
    assert threading.get_ident() not in threads


def narrow(k):
    """An edit of `k` changes neither the highest run nor the lowest."""
    return lambda a: a + k * (0.4 < a < 0.6)


def test_under_one_otuq_another_object_is_refused_even_where_checking_runs_would_agree():
    def model(k):
        return holding(uq.as_law(normal(k)), lambda law, a: a + law.cdf(a) * (0.4 < a < 0.6))

    stored(model(1))
    with pytest.raises(uq.StoreError, match="another model"):
        stored(model(2))


def test_another_otuq_hides_no_edit_of_a_function_that_its_objects_hold():
    def model(k):
        return holding(uq.Model(narrow(k)), lambda inner, a: inner.f(a))

    with another_otuq(other_attributes, str):
        stored(model(1))
    with pytest.raises(uq.StoreError, match="k was 1 and is now 2"):
        stored(model(2))
