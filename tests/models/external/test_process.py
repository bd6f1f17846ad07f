"""No program outlives otuq, and a full disk gives neither a result nor a failure."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import tempfile

import pytest
from code_cases import INPUTS, Y, eventually, is_running, lines, posix_only, script, shell_code

import otuq as uq

pytestmark = [pytest.mark.integration, posix_only, pytest.mark.usefixtures("here")]

# A child, a child in a session of its own, and an orphan that ignores SIGTERM.
PROCESS_TREE = """
sleep 600 & echo $! >> {pids}
{python} -S -c 'import os, time; os.setsid(); print(os.getpid(), flush=True); time.sleep(600)' >> {pids} &
(trap '' TERM; sleep 600 & echo $! >> {pids})
echo $$ >> {pids}
wait
"""


def test_a_time_out_ends_the_children_of_the_code_too(here):
    code = shell_code(here, PROCESS_TREE.format(pids=here / "pids", python=sys.executable), timeout=2)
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
    body = PROCESS_TREE if sent == signal.SIGINT else PROCESS_TREE.replace("os.setsid(); ", "")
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


PEAK = {"T": {"file": "T.csv", "column": "T", "take": "max"}}


# Each row takes 16 bytes, so that the disk cuts the table between two of them.
FILLING = 'awk \'BEGIN { print "time,T         "; for (i = 1; i <= 50000; i++) printf "%7d,%7d\\n", i, i }\' > T.csv'


ON_A_SMALL_DISK = f"""
import subprocess, otuq as uq
inputs = uq.Inputs(dict(a=uq.laws.uniform(low=0, high=1)))
code = uq.ExternalCode("./code.sh {{a}}", outputs={PEAK}, folder="disk/runs")
model = uq.Model(code, store="runs.db", on_failure="skip")
try:
    uq.simulate(model, inputs, n=2)
except uq.InputError as error:
    print(error)
subprocess.run(["mount", "-t", "tmpfs", "-o", "size=20m", "none", "disk"], check=True)
print(len(model.store), uq.simulate(model, inputs, n=2).y.tolist())
"""


@pytest.mark.parametrize(
    ("body", "sign"),
    [
        (f"{FILLING} 2> /dev/null; exit 0", "is full"),
        (f"{FILLING} 2> /dev/null || exit 1", "is full"),
        (f"head -c 200000 /dev/zero > work; {FILLING} 2> /dev/null; sleep 2; rm work", "was full for a while"),
        (f"head -c 200000 /dev/zero > work; {FILLING}; rm work", "was full for a while|No space left on device"),
    ],
    ids=["status 0", "status 1", "freed later", "freed at once"],
)
def test_a_run_on_a_full_disk_is_neither_a_result_nor_a_failure(here, body, sign):
    (here / "disk").mkdir()
    private = [
        "unshare",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs -o size=400k none disk && "$@"',
        "-",
    ]
    if not shutil.which("unshare") or subprocess.run([*private, "true"], capture_output=True).returncode:
        pytest.skip("it needs a small disk in a mount namespace of its own")
    script(here, body)
    error, after = subprocess.check_output([*private, sys.executable, "-c", ON_A_SMALL_DISK], text=True).splitlines()
    assert any(part in error for part in sign.split("|"))
    assert after == "0 [50000.0, 50000.0]"


@pytest.mark.parametrize("log", ["", ">&2"])
def test_a_message_of_another_full_disk_stops_the_call(here, log):
    code = shell_code(here, f"echo 'write /scratch/x: Disk quota exceeded' {log}; seq 5000 {log}; echo y = $1")
    model = uq.Model(code, store="runs.db", on_failure="skip")
    with pytest.raises(uq.InputError, match="printed 'Disk quota exceeded'"):
        uq.simulate(model, INPUTS, n=2)
    assert len(model.store) == 0


def test_a_remark_on_a_large_file_is_no_sign_of_a_full_disk(here):
    assert shell_code(here, "echo File too large for in-core solve; echo y = $1")(a=1, b=2) == {"y": 1}


def test_a_quota_is_seen_although_the_disk_has_room(here, monkeypatch):
    def refuse(**_):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    with pytest.raises(uq.InputError, match="over its quota"):
        shell_code(here, "echo y = $1")(a=1, b=2)


def test_a_disk_that_never_reports_free_space_still_serves(here, monkeypatch):
    usage = shutil.disk_usage(here)._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert shell_code(here, "sleep 0.05; echo y = $1")(a=1, b=2) == {"y": 1}
