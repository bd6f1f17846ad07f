"""Small programs that stand for simulation codes, and ways to watch processes."""

import sys
import time

import psutil
import pytest

import otuq as uq

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="it needs a POSIX shell and signals")
INPUTS = uq.Inputs({"a": uq.laws.uniform(low=0, high=1), "b": uq.laws.uniform(low=1, high=2)})
Y = {"y": r"y = (\S+)"}


def script(folder, body, name="code.sh"):
    """A shell script, whose arguments are $1 and $2."""
    (path := folder / name).write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


def shell_code(folder, body, outputs=Y, **options):
    return uq.ExternalCode([script(folder, body), "{a}", "{b}"], outputs=outputs, folder=folder / "runs", **options)


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def eventually(condition, seconds=120):
    """Wait for what must come; the limit only turns a hang into a failure."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def is_running(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
