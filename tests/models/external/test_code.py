"""A program is wrapped as stated, or refused before its first run."""

import math
import sys
from pathlib import Path

import numpy as np
import pytest
from code_cases import INPUTS, Y, posix_only, script, shell_code

import otuq as uq

pytestmark = [pytest.mark.integration, posix_only, pytest.mark.usefixtures("here")]


def test_a_program_reads_its_deck_at_full_precision_and_leaves_nothing_behind(here):
    Path("solver.py").write_text("import json\nv = json.load(open('in.json'))\nprint('y =', v['a'] / v['b'])")
    Path("in.json.tpl").write_text('{"a": {a}, "b": {b}}')
    runs = uq.simulate(uq.ExternalCode([sys.executable, "-S", "solver.py"], ["in.json.tpl"], Y), INPUTS, n=5, seed=0)
    assert np.array_equal(runs.y, runs["a"] / runs["b"])
    assert sorted(path.name for path in here.iterdir()) == ["in.json.tpl", "solver.py"]


def test_an_input_that_the_program_never_gets_is_pointed_out():
    with pytest.warns(uq.UQWarning, match="'b' stands in no template"):
        uq.simulate(uq.ExternalCode("echo y = {a}", outputs=Y), INPUTS, n=2)


def test_there_is_no_shell_unless_one_is_asked_for(here):
    script(here, 'echo "y = $1"', "my code.sh")
    script(here, 'read v; echo "y = $v$SCALE"', "filter.sh")
    assert (
        uq.ExternalCode("'./my code.sh' {a} '; touch x' $(touch) *", outputs=lambda f: len(list(f.iterdir())))(a=1) == 2
    )
    with pytest.raises(uq.InputError, match="shell=True"):
        uq.ExternalCode("echo {a} > out", outputs=Y)
    assert uq.ExternalCode("echo {a} | ./filter.sh", outputs=Y, shell=True, env={"SCALE": "e3"})(a=2) == {"y": 2000}


def test_paths_stay_right_when_the_current_folder_changes(here, monkeypatch):
    script(here, "cat deck")
    Path("deck.tpl").write_text("y = {a}")
    code = uq.ExternalCode("./code.sh", "deck.tpl", Y)
    monkeypatch.chdir("/")
    assert code(a=3) == {"y": 3}


def test_a_template_may_be_the_program(here):
    script(here, 'x={a}; echo "y = ${x}"', "run.sh.tpl")
    assert uq.ExternalCode("./run.sh", "run.sh.tpl", Y)(a=3) == {"y": 3}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"command": "no-such-solver {a} {b}"}, "neither on PATH nor in"),
        ({"command": "./plain {a} {b}"}, "not executable"),
        ({"command": "./dos.sh {a} {b}"}, "line ends"),
        ({"command": ""}, "must name a program"),
        ({"command": "echo 'open"}, "no closing quotation"),
        ({"command": "echo {c}"}, "the command: '{c}' is a placeholder for no input"),
        ({"templates": "missing.tpl"}, "no file 'missing.tpl'"),
        ({"templates": {"plain": "deck"}}, "not the reverse"),
        ({"templates": {"../deck": "plain"}}, "inside the run's folder"),
        ({"files": "."}, "holds the runs' folders"),
        ({"outputs": ["y"]}, "how to read each output"),
        ({"outputs": {"y": "y = .*"}}, "one group"),
        ({"outputs": {"y": "y = (.*"}}, "not a valid regular expression"),
        ({"outputs": {"y": {"colum": "y"}}}, "Did you mean 'column'"),
        ({"outputs": {"y": {"file": "/out", "json": "y"}}}, "inside the run's folder"),
        ({"outputs": {"a": "(.)"}}, "both an input and an output"),
        ({"timeout": 0}, "timeout must be positive"),
    ],
)
def test_a_fault_of_the_wrapping_is_no_failed_run(here, arguments, message):
    Path("plain").write_text("")
    script(here, "").write_bytes(b"#!/bin/sh\r\necho\r\n")
    Path("code.sh").rename("dos.sh")
    with pytest.raises(uq.InputError, match=message):
        code = uq.ExternalCode(**{"command": "echo y = {a} {b}", "outputs": Y} | arguments)
        uq.simulate(uq.Model(code, on_failure="skip"), INPUTS, n=2)


def test_an_exact_law_is_not_computed_through_a_code(here):
    for model in (shell_code(here, "echo y = $1"), uq.Model(math.exp, store="runs.db")):
        with pytest.raises(uq.InputError, match="uq.kriging"):
            uq.pushforward(model, uq.laws.normal(mean=0, sd=1))
