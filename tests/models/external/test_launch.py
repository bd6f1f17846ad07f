"""The folder of a run: its copies are never taken for outputs, and it stays only after a failure."""

import errno
import json
import os
import stat
import subprocess
from pathlib import Path

import numpy as np
import pytest
from code_cases import INPUTS, Y, posix_only, shell_code

import otuq as uq
from otuq.models.external import launch

pytestmark = [pytest.mark.integration, posix_only, pytest.mark.usefixtures("here")]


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


def test_a_program_that_is_changed_in_the_middle_of_a_workflow_stops_it(here):
    with pytest.raises(uq.InputError, match="has changed since") as caught:
        uq.simulate(shell_code(here, 'echo y = $1; echo "# edited" >> "$0"'), INPUTS, n=3)
    assert len(caught.value.runs) == 1


@pytest.fixture
def case(here):
    (here / "case").mkdir()
    (here / "case/out").write_text("7")
    (here / "case/mesh").write_text("100")


def number_in(path):
    return float(path.read_text())


def by_another_program(folder):
    return float(subprocess.check_output(["cat", folder / "case/out"]))


def keeps_access_times(path):
    os.utime(path, (0, path.stat().st_mtime))
    path.read_bytes()
    return path.stat().st_atime > 0


@pytest.mark.usefixtures("case")
@pytest.mark.parametrize(
    "outputs",
    [
        lambda folder: number_in(folder / "case/out"),
        lambda folder: number_in(folder / "case/out") + number_in(folder / "case/mesh"),
        {"y": Y["y"], "z": lambda folder: np.loadtxt(folder / "case/../case/out")},
    ],
)
def test_a_function_does_not_take_an_old_output_among_the_copies(here, monkeypatch, outputs):
    monkeypatch.setattr(launch.AccessWatch, "read", lambda self: [])
    with pytest.raises(uq.ModelError, match="case/.*came with files"):
        shell_code(here, "echo y = $1", outputs, files="case")(a=1, b=2)


@pytest.mark.usefixtures("case")
@pytest.mark.parametrize(("body", "file"), [("echo done", "case/out"), ("cp -rp case work", "work/out")])
def test_nor_after_a_look_at_the_log_or_from_a_second_copy(here, body, file):
    def reader(folder):
        assert "error" not in (folder / "stdout.log").read_text()
        return number_in(folder / file)

    with pytest.raises(uq.ModelError, match=f"{file}, which came with files"):
        shell_code(here, body, reader, files="case")(a=1, b=2)


@pytest.mark.usefixtures("case")
def test_nor_does_one_that_reads_outside_python(here):
    if not keeps_access_times(here / "case/out"):
        pytest.skip("this disk keeps no times of access")
    with pytest.raises(uq.ModelError, match="case/out, which came with files"):
        shell_code(here, "true", by_another_program, files="case")(a=1, b=2)
    assert shell_code(here, "echo $2 > case/out", by_another_program, files="case")(a=1, b=2) == 2


@pytest.mark.usefixtures("case")
@pytest.mark.parametrize("result", ["7", "8"])
def test_a_function_reads_a_copied_mesh_along_with_a_new_output(here, result):
    def reader(folder):
        return number_in(folder / "case/out") + number_in(folder / "case/mesh")

    code = shell_code(here, f"printf {result} > case/out", reader, files="case")
    assert uq.simulate(code, INPUTS, n=3).y.tolist() == [100 + int(result)] * 3


@pytest.mark.usefixtures("case")
@pytest.mark.parametrize("options", [{}, {"workers": 2, "store": "runs.db"}])
def test_an_old_output_is_not_taken_along_with_a_new_log(here, options):
    def reader(folder):
        return [number_in(folder / "stdout.log"), number_in(folder / "case/out")]

    code = shell_code(here, "echo $1; case $1 in 0.[0-4]*) echo $2 > case/out;; esac", reader, files="case")
    with pytest.raises(uq.InputError, match="writes case/out in some runs only"):
        uq.simulate(uq.Model(code, **options), INPUTS, n=12, seed=0)


def test_read_only_files_leave_no_folder_behind(here, monkeypatch):
    """With the refusals of both Windows and POSIX, which root does not meet."""

    def strict(remove):
        def removed(path, *, dir_fd=None):
            folder = os.stat(Path(path).parent if dir_fd is None else dir_fd)  # noqa: PTH116
            if not folder.st_mode & os.lstat(path, dir_fd=dir_fd).st_mode & stat.S_IWUSR:
                raise PermissionError(errno.EACCES, "Access is denied")
            remove(path, dir_fd=dir_fd)

        return removed

    (here / "case").mkdir()
    given = [here / "mesh", here / "case/out", here / "case"]
    for path in given:
        path.touch()
        path.chmod(0o555)
    body = (
        f"echo y = $1 > case/out; mkdir made; touch made/x; ln -s {here}/case {here}/mesh made; chmod 555 made/x made"
    )
    code = shell_code(here, body, {"y": {"file": "case/out", "regex": Y["y"]}}, files=["mesh", "case"])
    with monkeypatch.context() as patch:
        patch.setattr(os, "unlink", strict(os.unlink))
        patch.setattr(os, "rmdir", strict(os.rmdir))
        runs = uq.simulate(code, INPUTS, n=2)
    assert np.array_equal(runs.y, runs["a"])
    assert not (here / "runs").exists()
    assert [stat.S_IMODE(path.stat().st_mode) for path in given] == [0o555] * 3


@pytest.mark.parametrize(
    ("printed", "how", "message"),
    [
        ("S = NaN", {"regex": r"S = (\S+)"}, "nan"),
        ("t,T\n0,20\n1,", {"column": "T", "take": "max"}, "nan"),
        ("S = ******", {"regex": r"S = (\S+)"}, "its output 'y' cannot be read .*not a number"),
    ],
)
def test_an_output_that_is_unreadable_or_not_finite_is_a_failed_run(here, printed, how, message):
    with pytest.raises(uq.ModelError, match=f"(?s){message}.*Its folder is kept"):
        shell_code(here, f"echo '{printed}'", {"y": how})(a=1, b=2)
