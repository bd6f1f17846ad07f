"""The manual's recipe on a real SLURM of one node, whose daemons the test starts on the loopback address."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil
import pytest
from cases import ROOT
from code_cases import INPUTS, eventually, is_running, lines, script

import otuq as uq

SEARCH_PATH = f"{os.environ.get('PATH', '')}:/usr/sbin"
PROGRAMS = ["munged", "slurmctld", "slurmd", "sbatch", "scancel", "sinfo"]
MISSING = [name for name in PROGRAMS if not shutil.which(name, path=SEARCH_PATH)]

pytestmark = [
    pytest.mark.integration,
    # Importing it would take over Ctrl-C.
    pytest.mark.skipif(not find_spec("dask_jobqueue"), reason="it needs the extra cluster"),
    pytest.mark.skipif(bool(MISSING), reason=f"it needs SLURM and MUNGE, and there is no {', '.join(MISSING)}"),
    pytest.mark.skipif(not MISSING and os.geteuid() != 0, reason="SLURM's daemons must run as root"),
]

CONFIGURATION = """
ClusterName=otuq
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MessageTimeout=60
KillWait=3
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=all Nodes={host} Default=YES State=UP
"""
# Only what a site would set, and a shorter wait for a lost job. No dashboard, and nothing beyond the loopback address.
DASK_SETTINGS = """
distributed:
  deploy: {{lost-worker-timeout: 1s}}
jobqueue:
  slurm:
    local-directory: {folder}
    scheduler-options: {{host: 127.0.0.1, dashboard: false, dashboard_address: "127.0.0.1:0"}}
    worker-extra-args: [--host, 127.0.0.1, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
"""
# The first two runs end. The next two last until their job is lost, and then exit with 1, as many solvers do.
SOLVER = """
trap 'exit 1' TERM
if [ ! -e {here}/lost ] && ! mkdir {here}/first && ! mkdir {here}/second; then
    echo $SLURM_JOB_ID $$ >> {here}/held
    sleep 600 & wait
    exit 1
fi
echo $SLURM_JOB_ID ${{OMP_NUM_THREADS:-unset}} >> {here}/ended
echo y = $1
"""
STUDY = """
import otuq as uq
inputs = uq.Inputs(dict(a=uq.laws.uniform(low=0, high=1), b=uq.laws.uniform(low=1, high=2)))
code = uq.ExternalCode("./code.sh {{a}} {{b}}", outputs=dict(y="y = (.*)"))
{recipe}
with cluster, client:
    uq.simulate(model, inputs, n=8, seed=0)
"""


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        return first.getsockname()[1], second.getsockname()[1]


def processes_of(environment):
    """Those that were started with this test's configuration. SLURM's job steps leave their parents."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get("SLURM_CONF") == environment["SLURM_CONF"]:
                found.append(process)
    return found


def kill_all(environment):
    def are_gone():
        for process in (left := processes_of(environment)):
            with suppress(psutil.Error):
                process.kill()
        return not left

    eventually(are_gone)


@contextmanager
def started(command, environment, log):
    with log.open("w") as stream:
        process = subprocess.Popen(command, env=environment, stdout=stream, stderr=stream)
    try:
        yield process
    finally:
        process.kill()
        process.wait()
        print(f"--- {log.name}\n{log.read_text()[-3000:]}")  # pytest shows it after a failure


@pytest.fixture
def slurm():
    """The environment in which SLURM's commands reach a new cluster."""
    with ExitStack() as stack:
        # The path of a socket must be short, which pytest's folders are not.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp")))
        folder.chmod(0o755)
        (folder / "state").mkdir()
        (folder / "spool").mkdir()
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        host = socket.gethostname().partition(".")[0]
        (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, ports=free_ports(), folder=folder))
        (folder / "dask.yaml").write_text(DASK_SETTINGS.format(folder=folder))
        foreign = ("SLURM_", "SBATCH_", "DASK_", "OMP_")
        environment = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
        environment |= {"PATH": SEARCH_PATH, "SLURM_CONF": f"{folder}/slurm.conf", "DASK_CONFIG": f"{folder}/dask.yaml"}
        stack.callback(kill_all, environment)

        def start(*command):
            return stack.enter_context(started(command, environment, folder / f"{command[0]}.log"))

        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        munge = start("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        eventually(lambda: (folder / "munge.socket").exists() or munge.poll() is not None)
        daemons = [munge, start("slurmctld", "-D"), start("slurmd", "-D")]

        def is_ready():
            assert all(daemon.poll() is None for daemon in daemons)
            state = subprocess.run(["sinfo", "--noheader", "--format=%t"], env=environment, capture_output=True)
            return state.stdout.strip() == b"idle"

        eventually(is_ready)
        yield environment


def listening_addresses(environment):
    found = set()
    for process in processes_of(environment):
        with suppress(psutil.Error):
            found |= {link.laddr.ip for link in process.net_connections() if link.status == psutil.CONN_LISTEN}
    return found


def test_the_recipe_of_the_manual_goes_on_through_the_loss_of_a_job(slurm, here):
    manual = (ROOT / "docs/codes.md").read_text(encoding="utf-8")
    (recipe,) = re.findall(r"^```py\n(from dask_jobqueue .*?)^```", manual, re.MULTILINE | re.DOTALL)
    # With other jobs in the queue, the study would end even if the lost one were never replaced.
    recipe, count = re.subn(r"maximum_jobs=\d+", "maximum_jobs=1", recipe)
    assert count == 1
    script(here, SOLVER.format(here=here))
    with started([sys.executable, "-c", STUDY.format(recipe=recipe)], slurm, here / "study.log") as study:
        eventually(lambda: len(lines(here / "held")) == 2 or study.poll() is not None, seconds=240)
        jobs, solvers = zip(*map(str.split, lines(here / "held")), strict=True)
        assert jobs[0] == jobs[1]
        assert listening_addresses(slurm) == {"127.0.0.1"}
        (here / "lost").touch()
        subprocess.run(["scancel", jobs[0]], env=slurm, check=True)  # the signals are those of a wall time
        assert study.wait(240) == 0
    store = uq.Store("runs.db")
    assert store.failures() == []
    assert np.array_equal(np.sort(store.runs().y), np.sort(INPUTS.sample(8, seed=0)[:, 0]))
    ended = [line.split() for line in lines(here / "ended")]
    assert [job == jobs[0] for job, _ in ended] == [True] * 2 + [False] * 6
    assert {threads for _, threads in ended} == {"unset"}
    assert not any(map(is_running, solvers))
