"""A study that is killed again and again ends with the numbers of one that is left alone."""

import json
import os
import signal
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from cases import without_new_calls
from code_cases import eventually, lines, posix_only, script

from otuq.cli import main
from otuq.study.study_file import read_study

KILLS = 20
HEAD = """
title = "Killed"
[inputs]
a = { law = "uniform", low = 0, high = 1 }
b = { law = "uniform", low = 0, high = 1 }
[model]
command = "./code.sh {a} {b}"
outputs = { y = 'y = (\\S+)' }
on_failure = "worst"
"""
CODE = """
echo $1 $2 >> ../../started
sleep 0.01
case $1 in *13) exit 1;; esac
awk "BEGIN { printf \\"y = %.17g\\", $1 + $2 * $2 }"
"""
BATCHES = 'workers = 3\n[[step]]\ndo = "propagate"\nn = 150\n[[step]]\ndo = "sobol"\nn = 64\n'
SEQUENTIAL = '[[step]]\ndo = "monotone_bounds"\nabove = 1.7\ndirections = { a = 1, b = 1 }\nbudget = 120\n'


def study_in(folder, text):
    folder.mkdir()
    script(folder, CODE)
    (folder / "study.toml").write_text(text)
    return ["run", str(folder / "study.toml"), "--json", str(folder / "study.json")]


@pytest.mark.integration
@posix_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(("steps", "workers"), [(BATCHES, 3), (SEQUENTIAL, 1)], ids=["batches", "sequential"])
def test_sigkill_costs_only_the_runs_in_flight(tmp_path, steps, workers):
    killed, calm, source = tmp_path / "killed", tmp_path / "calm", np.random.default_rng(0)
    command = study_in(killed, HEAD + steps)
    read_study(Path(command[1]))  # loads every module, so that a fork starts at once
    for life in range(KILLS):
        before, more = len(lines(killed / "started")), int(source.integers(1, 5)) * workers
        if not (child := os.fork()):
            try:
                main(command)
            finally:
                os._exit(1)
        # Some are killed as they open the store or replay it, the others at any point of a run or of its writing.
        if life % 5:
            eventually(lambda due=before + more: len(lines(killed / "started")) >= due)
        time.sleep(source.uniform(0, 0.03))
        os.kill(child, signal.SIGKILL)
        assert os.waitpid(child, 0)[1] == signal.SIGKILL
    assert main(command) == 0
    resumed = json.loads((killed / "study.json").read_text())
    assert main(study_in(calm, f"seed = {resumed['seed']}\n{HEAD}{steps}")) == 0
    assert without_new_calls(resumed) == without_new_calls(json.loads((calm / "study.json").read_text()))
    started = Counter(lines(killed / "started"))
    assert set(started) == set(lines(calm / "started"))
    assert 0 < started.total() - len(started) <= KILLS * workers
