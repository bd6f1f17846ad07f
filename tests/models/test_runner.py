"""Runs are counted, and a failed one raises or keeps its row."""

import io
import math
import sys

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings

import otuq as uq
from otuq._base import progress

INPUTS = uq.Inputs({"a": uq.laws.uniform(low=0, high=1), "k": 10, "b": uq.laws.uniform(low=0, high=1)})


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


def test_the_warning_on_failed_runs_says_where_they_lie():
    def warning(fails):
        with ignoring_warnings():
            runs = uq.simulate(
                uq.Model(lambda a, b: None if fails(a, b) else a, on_failure="skip"), INPUTS, n=300, seed=0
            )
        return runs.warnings[0].partition("b=")[2], runs["b"][runs.failed]

    text, b = warning(lambda a, b: b > 0.9)
    low, high, share = (
        float(word.lstrip("(")) for word in text.split() if word.lstrip("(")[:1].isdigit() and word[-1] != "."
    )
    assert "They all have b from" in text
    assert " a from" not in text
    assert (low, high, share / 100) == pytest.approx((b.min(), b.max(), np.ptp(b)), abs=1e-3)
    assert "No input's range sets them apart" in warning(lambda a, b: int(a * 1e6) % 10 == 0)[0]
