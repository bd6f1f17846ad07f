import json
import math
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from code_cases import INPUTS, Y, eventually, is_running, lines, posix_only, script, shell_code
from hypothesis import given
from hypothesis import strategies as st

import otuq as uq
from otuq.models.external.templates import Placeholder

pytestmark = [posix_only, pytest.mark.usefixtures("here")]


def deck_of(template, values, **options):
    """The bytes that the program finds in its folder."""
    Path("deck.tpl").write_bytes(template if isinstance(template, bytes) else template.encode())
    seen = []
    uq.ExternalCode("true", "deck.tpl", lambda folder: seen.append((folder / "deck").read_bytes()) or 0, **options)(
        **values
    )
    return seen[0]


def read(content, how):
    Path("given").write_bytes(content if isinstance(content, bytes) else content.encode())
    return uq.ExternalCode("cp given out", files="given", outputs={"y": {"file": "out", **how}})()["y"]


def test_a_program_reads_its_deck_at_full_precision_and_leaves_nothing_behind(here):
    Path("solver.py").write_text("import json\nv = json.load(open('in.json'))\nprint('y =', v['a'] / v['b'])")
    Path("in.json.tpl").write_text('{"a": {a}, "b": {b}}')
    runs = uq.simulate(uq.ExternalCode([sys.executable, "-S", "solver.py"], ["in.json.tpl"], Y), INPUTS, n=5, seed=0)
    assert np.array_equal(runs.y, runs["a"] / runs["b"])
    assert sorted(path.name for path in here.iterdir()) == ["in.json.tpl", "solver.py"]


@pytest.mark.parametrize(
    ("template", "value", "expected"),
    [
        ("{a}", 0.1 + 0.2, "0.30000000000000004"),
        ("{a}", 1e-5, "1.0e-05"),
        ("|{a:12.4E}|", -1234.56, "| -1.2346E+03|"),
        ("|{a:10.2D}|", 1234.56, "|  1.23D+03|"),
        ("|{a:<6.2f}|", 0.5, "|0.50  |"),
        ("|{a:4d}|", 12, "|  12|"),
        ("|{a:8}|", math.pi, "|3.141593|"),
        ("|{a:8}|", -math.pi * 1e-9, "|-3.14e-9|"),
        ("|{a:8}|", 2.1e11, "|  2.1e11|"),
        ("|{a:<8}|", 300, "|300.0   |"),
        ("{{a}} {{b:3d}} ${HOME} ${a} {a}", 2, "{a} {b:3d} ${HOME} ${a} 2.0"),
        (
            'mesh { n {a:d}; } {"k": {"j":{a}}} {1} {} {kind: fine}',
            2,
            'mesh { n 2; } {"k": {"j":2.0}} {1} {} {kind: fine}',
        ),
    ],
)
def test_a_placeholder_is_written_as_its_format_says(template, value, expected):
    assert deck_of(template, {"a": value}).decode() == expected


@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300), st.integers(12, 25))
def test_a_number_survives_its_deck(value, width):
    assert float(Placeholder("a", "").text(value)) == value
    text = Placeholder("a", str(width)).text(value)
    assert len(text) == width
    assert "." in text
    assert float(text) == pytest.approx(value, rel=10.0 ** (8 - min(width, 23)), abs=0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_a_deck_keeps_its_encoding_and_its_line_ends(encoding):
    deck = "* Température €\r\nT = {débit max}\r\n"
    assert deck_of(deck.encode(encoding), {"débit max": 2}) == deck.replace("{débit max}", "2.0").encode(encoding)


@pytest.mark.parametrize("markers", [("@", "@"), ("<<", ">>"), ("${", "}"), ("{{", "}}")])
def test_other_markers_leave_the_braces_to_the_program(markers):
    template = f".param r={{rr}} {'a'.join(markers)} {'a:4.1f'.join(markers)}"
    assert deck_of(template, {"a": 2}, markers=markers) == b".param r={rr} 2.0  2.0"


@pytest.mark.parametrize(
    ("template", "message"),
    [
        ("{a}\n{bb}", r"deck: line 2: '\{bb\}' is a placeholder for no input. Did you mean 'b'"),
        ("{a} {B}", "Did you mean 'b'"),
        ("{a:12.5q} {b}", "no valid format"),
        ("{a:%12.5e} {b}", "no valid format"),
        ("{a:d} {b}", "takes a whole number"),
        ("{a:6.5f} {b}", "overflows the 6 columns"),
        ("{{a}} ${b}", "stands in no template"),
    ],
)
def test_a_faulty_template_is_refused_before_the_first_run(here, template, message):
    Path("deck").write_text(template)
    model = uq.Model(uq.ExternalCode("true", "deck", Y), on_failure="skip")
    with pytest.raises(uq.InputError, match=message):
        uq.simulate(model, INPUTS, n=3, seed=0)
    assert model.calls == 0


def test_an_input_that_the_program_never_gets_is_pointed_out():
    with pytest.warns(uq.UQWarning, match="'b' stands in no template"):
        uq.simulate(uq.ExternalCode("echo y = {a}", outputs=Y), INPUTS, n=2)


def test_a_format_that_is_too_short_for_the_question_warns():
    inputs = uq.Inputs({"a": uq.laws.normal(mean=10, sd=1), "b": uq.laws.normal(mean=1e-3, sd=1e-4)})

    def code(a, b):
        return uq.ExternalCode(f"echo y = {{a:{a}}} {{b:{b}}}", outputs=Y)

    assert not uq.simulate(code(".3f", ".3e"), inputs, n=30, seed=0).warnings
    assert not uq.taylor(code(".12f", ".12e"), inputs).warnings
    with pytest.warns(uq.UQWarning, match=r"\{b:.3f\} rounds so coarsely"):
        uq.simulate(code(".3f", ".3f"), inputs, n=30, seed=0)
    with pytest.warns(uq.UQWarning) as caught:
        uq.taylor(code(".1f", ".12e"), inputs, step=0.01)
    assert any("{a:.1f} rounds" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("content", "how", "expected"),
    [
        (" S = -1.5D+03 MPa\r\n", {"regex": r"S = (\S+)"}, -1500),
        ("S = 1.0-100\n", {"regex": r"^S = (.*)$"}, 1e-100),
        (b"\xe9\0\0 S = 2.\nS = 2.\n", {"regex": r"S = (\S+)"}, 2),
        ("S = 2.5. Done", {"regex": r"S = (\d+\.\d+)"}, 2.5),
        ("s = 4", {"regex": re.compile(r"S = (\S+)", re.IGNORECASE)}, 4),
        ("1.2502.500", {"regex": r"^.{5}(.{5})"}, 2.5),
        ("r=1\nr=5\nr=2\n", {"regex": r"r=(\S+)", "take": "last"}, 2),
        ("r=1\nr=5\nr=2\n", {"regex": r"r=(\S+)", "take": "all"}, [1, 5, 2]),
        ("t,T\n0,20\n1,35.5\n2,30\n", {"column": "T"}, [20, 35.5, 30]),
        ("Results\n\nt (s);T (K)\n0;20\n1;35,5\n2;30\n", {"column": "T", "take": "max"}, 35.5),
        ("time T\n0 20\n1 35.5\n", {"column": "T", "take": "last"}, 35.5),
        (" stresses for set 1\n\n 1  2.5E+00  3\n# note\n 2 -1.0E+00  4\n", {"column": 1}, [2.5, -1]),
        ('{"r": {"s": [1, 2.5]}}', {"json": "r.s[1]"}, 2.5),
        ('{"r": {"s": [1, 2.5]}}', {"json": "r.s", "take": "sum"}, 3.5),
        ('\ufeff{"r.s": 7}', {"json": "r.s"}, 7),
    ],
)
def test_an_output_is_read_as_stated(content, how, expected):
    assert np.ravel(read(content, how)).tolist() == np.ravel(expected).tolist()


@pytest.mark.parametrize(
    ("content", "how", "message"),
    [
        ("S = 1.5e-3", {"regex": r"S = ([\d.]+)"}, "a mere part of the number"),
        ("S = 1.5D+03", {"regex": r"S = ([-+\d.eE]+)"}, "a mere part of the number"),
        ("S = 12.5", {"regex": r"S = (\d+)"}, "a mere part of the number"),
        ("S = -1.5", {"regex": r"S.*?([\d.]+)"}, "a mere part of the number"),
        ("S = 12.5", {"regex": r"S.*(\d+\.\d+)"}, "a mere part of the number"),
        ("S = 1,5", {"regex": r"S = (\d+)"}, "a mere part of the number"),
        ("r=1\nr=5\n", {"regex": r"r=(\S+)"}, "matches 2 times"),
        ("S = ******", {"regex": r"S = (\S+)"}, "not a number"),
        ("S = NaN", {"regex": r"S = (\S+)"}, "nan"),
        ("nothing", {"regex": r"S = (\S+)"}, "has no value"),
        ("t,T\n0,20\n1,\n", {"column": "T", "take": "max"}, "nan"),
        ("t,T\n", {"column": "T"}, "has no value"),
        ("t,U\n0,1\n", {"column": "T"}, "'T'"),
        ("1 2\n2 ****\n", {"column": 1}, "not a number"),
        ("1 2\nERROR: diverged\n", {"column": 1, "take": "last"}, "line 2"),
        ('{"stress": 1}', {"json": "stres"}, "Did you mean 'stress'"),
        ('{"s": null}', {"json": "s"}, "neither a number"),
        ('{"s": 1', {"json": "s"}, "not valid JSON"),
    ],
)
def test_an_output_in_doubt_is_a_failed_run(content, how, message):
    with pytest.raises(uq.ModelError, match=message):
        read(content, how)


def test_an_old_result_among_the_copied_files_is_not_read(here):
    (here / "case").mkdir()
    (here / "case/out").write_text("y = 1")
    code = uq.ExternalCode("true", files="case", outputs={"y": {"file": "case/out", "regex": Y["y"]}})
    with pytest.raises(uq.ModelError, match="wrote no case/out"):
        code()


def test_the_error_shows_the_inputs_the_status_and_the_end_of_the_log(here):
    code = shell_code(here, 'seq 1 500; printf "\\033[31mmesh is inverted\\n" >&2; exit 7')
    a, b = INPUTS.sample(1, seed=0)[0]
    with pytest.raises(uq.ModelError, match=f"exit status 7 at a={a:.9g}, b={b:.9g}") as caught:
        uq.simulate(code, INPUTS, n=3, seed=0)
    (folder,), message = (here / "runs").iterdir(), str(caught.value)
    assert str(folder) in message
    assert "499\n    500" in message
    assert "mesh is inverted" in message
    assert "\x1b" not in message
    assert len(message.splitlines()) < 20
    assert json.loads((folder / "otuq-run.json").read_text())["inputs"] == {"a": a, "b": b}


def test_only_failed_runs_keep_their_folder_unless_all_are_asked_for(here):
    body = "case $1 in 0.[0-4]*) kill -SEGV $$;; esac; echo y = $2"
    with pytest.warns(uq.UQWarning, match="SIGSEGV"):
        runs = uq.simulate(uq.Model(shell_code(here, body), on_failure="skip"), INPUTS, n=12, seed=0)
    assert np.array_equal(runs.failed, runs["a"] < 0.5)
    assert len(list((here / "runs").iterdir())) == runs.failed.sum()
    uq.simulate(shell_code(here, "echo y = $2; exit 3", keep=True, statuses=[0, 3]), INPUTS, n=4)
    assert len(list((here / "runs").iterdir())) == runs.failed.sum() + 4


def test_there_is_no_shell_unless_one_is_asked_for(here):
    script(here, 'echo "y = $1"', "my code.sh")
    script(here, 'read v; echo "y = $v$SCALE"', "filter.sh")
    assert (
        uq.ExternalCode("'./my code.sh' {a} '; touch x' $(touch) *", outputs=lambda f: len(list(f.iterdir())))(a=1) == 2
    )
    with pytest.raises(uq.InputError, match="shell=True"):
        uq.ExternalCode("echo {a} > out", outputs=Y)
    assert uq.ExternalCode("echo {a} | ./filter.sh", outputs=Y, shell=True, env={"SCALE": "e3"})(a=2) == {"y": 2000}


@pytest.mark.parametrize(
    "value", [1.2345678901234567e-05, -0.00012345678901234567, -1.2345678901234567e-100, 0.1 + 0.2]
)
def test_a_number_fits_the_twenty_characters_that_calculix_and_abaqus_read(value):
    cut = deck_of("*ELASTIC\n{E}, 0.3", {"E": value}).split()[1].rstrip(b",")[:20]
    assert float(cut) == pytest.approx(value, rel=1e-12, abs=0)
    assert float(deck_of("{E}", {"E": value})) == value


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


def test_a_program_that_is_changed_in_the_middle_of_a_workflow_stops_it(here):
    with pytest.raises(uq.InputError, match="has changed since") as caught:
        uq.simulate(shell_code(here, 'echo y = $1; echo "# edited" >> "$0"'), INPUTS, n=3)
    assert len(caught.value.runs) == 1


# A child, a child in a session of its own, and an orphan that ignores SIGTERM.
FAMILY = """
sleep 600 & echo $! >> {pids}
{python} -S -c 'import os, time; os.setsid(); print(os.getpid(), flush=True); time.sleep(600)' >> {pids} &
(trap '' TERM; sleep 600 & echo $! >> {pids})
echo $$ >> {pids}
wait
"""


def test_a_time_out_ends_the_children_of_the_code_too(here):
    code = shell_code(here, FAMILY.format(pids=here / "pids", python=sys.executable), timeout=2)
    with pytest.raises(uq.ModelError, match="timed out after 2 s"):
        uq.simulate(code, INPUTS, n=1)
    assert len(lines(here / "pids")) == 4
    eventually(lambda: not any(map(is_running, lines(here / "pids"))))


@pytest.mark.parametrize(
    ("sent", "model"),
    [
        (signal.SIGINT, "code"),
        (signal.SIGINT, "code, workers=2"),
        (signal.SIGINT, "lambda a, b: code(a=a, b=b), workers=2"),
        (signal.SIGTERM, "code, workers=2"),
        (signal.SIGKILL, "lambda a, b: code(a=a, b=b), workers=2"),
    ],
)
def test_no_program_outlives_otuq(here, sent, model):
    body = FAMILY if sent == signal.SIGINT else FAMILY.replace("os.setsid(); ", "")
    script(here, body.format(pids=here / "pids", python=sys.executable))
    program = f"""
import signal, otuq as uq
signal.signal(signal.SIGINT, signal.default_int_handler)
code = uq.ExternalCode("./code.sh {{a}} {{b}}", outputs={Y})
law = uq.laws.normal(mean=0, sd=1)
uq.simulate(uq.Model({model}, store="runs.db", on_failure="skip"), uq.Inputs(dict(a=law, b=law)), n=9)
"""
    with subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.DEVNULL) as process:
        eventually(lambda: len(lines(here / "pids")) == (8 if "workers" in model else 4))
        process.send_signal(sent)
        assert process.wait(120) == -sent
    eventually(lambda: not any(map(is_running, lines(here / "pids"))))
    assert len(uq.Store("runs.db")) == 0


@pytest.mark.parametrize("end", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_outlives_otuq_even_inside_compiled_code(here, end):
    program = """
import ctypes, os, signal, otuq as uq
signal.signal(signal.SIGINT, signal.default_int_handler)
def f(a):
    print(os.getpid(), file=open("pids", "a"), flush=True)
    return ctypes.PyDLL(None).sleep(600)
uq.simulate(uq.Model(f, workers=2), uq.Inputs(dict(a=uq.laws.normal(mean=0, sd=1))), n=9)
"""
    with subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.DEVNULL) as process:
        eventually(lambda: len(lines(here / "pids")) == 2)
        process.send_signal(end)
    eventually(lambda: not any(map(is_running, lines(here / "pids"))))


def test_an_exact_law_is_not_computed_through_a_code(here):
    for model in (shell_code(here, "echo y = $1"), uq.Model(math.exp, store="runs.db")):
        with pytest.raises(uq.InputError, match="uq.kriging"):
            uq.pushforward(model, uq.laws.normal(mean=0, sd=1))
