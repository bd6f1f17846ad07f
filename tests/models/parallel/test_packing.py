"""Workers get the model as it is in the calling process."""

import importlib
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from code_cases import INPUTS

import otuq as uq

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.integration
def test_workers_see_the_values_that_were_set_in_a_module_since_its_import(here, monkeypatch):
    Path("beam_module.py").write_text(
        "import threading\nLOCK = threading.Lock()\nE = 1\ndef f(a):\n  with LOCK: return E * a"
    )
    monkeypatch.syspath_prepend(here)
    module = importlib.import_module("beam_module")
    module.E = 210
    runs = uq.simulate(uq.Model(module.f, workers=2), INPUTS, n=4)
    del sys.modules["beam_module"]
    assert np.array_equal(runs.y, 210 * runs["a"])


@pytest.mark.integration
def test_workers_run_the_code_that_was_imported_here_and_not_a_file_edited_since(here, monkeypatch):
    source = "class Steel:\n E = 2\n def times(self, a): return self.E * a\ndef f(a, k=1): return Steel().times(a) + k"
    Path("beam_module.py").write_text(source)
    monkeypatch.syspath_prepend(here)
    module = importlib.import_module("beam_module")
    module.Steel.E = 210
    Path("beam_module.py").write_text(source.replace("*", "**").replace("k=1", "k=5"))
    runs = uq.simulate(uq.Model(module.f, workers=2), INPUTS, n=4)
    del sys.modules["beam_module"]
    assert np.array_equal(runs.y, 210 * runs["a"] + 1)


BEAM = """
import functools
open("imports", "a").close()
E = 1
def plain(a): return E * a
@functools.cache
def cached(a): return E * a
class Beam:
    def times(self, a): return E * a
def closed(): return lambda a: E * a
def calling(): return lambda a: plain(a)
def calling_a_wrapper(): return lambda a: cached(a)
def holding(beam=Beam()): return lambda a: beam.times(a)
def importing():
    def model(a):
        import beam_module
        return beam_module.E * a
    return model
"""


@pytest.mark.integration
@pytest.mark.parametrize("maker", ["closed", "calling", "calling_a_wrapper", "holding", "importing"])
def test_workers_import_the_module_of_a_lambda_only_if_it_needs_it(here, monkeypatch, maker):
    Path("beam_module.py").write_text(BEAM)
    monkeypatch.syspath_prepend(here)
    module = importlib.import_module("beam_module")
    module.E = 210
    Path("imports").unlink()
    runs = uq.simulate(uq.Model(getattr(module, maker)(), workers=2), INPUTS, n=4)
    del sys.modules["beam_module"]
    assert np.array_equal(runs.y, 210 * runs["a"])
    assert Path("imports").exists() == (maker != "closed")


def test_a_model_that_cannot_be_sent_is_refused():
    lock = threading.Lock()
    with pytest.raises(uq.InputError, match="cannot be sent to other processes"):
        uq.simulate(uq.Model(lambda a: lock and a, workers=2, on_failure="skip"), INPUTS, n=4)
