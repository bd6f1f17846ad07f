"""The outputs of a program are never cut short, older than the run, or matched across different times."""

import errno
import os
import shutil
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from code_cases import INPUTS, Y, lines, posix_only, script, shell_code

import otuq as uq
from otuq.cli import main
from otuq.models.external import launch

pytestmark = [posix_only, pytest.mark.usefixtures("here")]

TIME_NAMES = ["sim_time", "Total Time", "StepTime", "Time/s", "days", "t_s"]
PEAK = {"T": {"file": "T.csv", "column": "T", "take": "max"}}


def read(content, how, times=None):
    Path("given").write_bytes(content if isinstance(content, bytes) else content.encode())
    code = uq.ExternalCode("cp given out", files="given", outputs={"y": {"file": "out", **how}})
    return uq.Model(code, times=times).f()["y"]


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
def test_a_complaint_of_another_disk_stops_the_call(here, log):
    code = shell_code(here, f"echo 'write /scratch/x: Disk quota exceeded' {log}; seq 5000 {log}; echo y = $1")
    model = uq.Model(code, store="runs.db", on_failure="skip")
    with pytest.raises(uq.InputError, match="printed 'Disk quota exceeded'"):
        uq.simulate(model, INPUTS, n=2)
    assert len(model.store) == 0


def test_a_remark_on_a_large_file_is_no_complaint(here):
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


@pytest.mark.parametrize("number", ["{:.6e}", "{:.3f}", "{:12.4f}", "{:.0f}", "{:.10E}"])
@pytest.mark.parametrize(
    ("head", "row", "how"),
    [
        ("t,T\n", "{},{}\n", {"column": "T"}),
        ("T;t\r\n", "{1};{0}\r\n", {"column": "T"}),
        (" results\n", " {} {}\n", {"column": 1}),
        ("", "{1} {0}\n", {"column": 0}),
        ("", "step {}\n residual = 0.5\n T = {}\n", {"regex": r"T = +(\S+)"}),
    ],
)
def test_a_file_that_ends_inside_a_number_is_a_failed_run(number, head, row, how):
    rows = [row.format(number.format(10 * step), number.format(T)) for step, T in enumerate([20.25, 389.5, 1456.75])]
    whole, how = (head + "".join(rows)).rstrip(), how | {"take": "max"}
    assert read(whole + "\n", how) == float(number.format(1456.75))
    last_number = whole.replace(",", " ").replace(";", " ").split()[-1]
    for lost in range(1, len(last_number)):
        with pytest.raises(uq.ModelError, match="cannot be read"):
            read(whole[:-lost], how)


@pytest.mark.parametrize(
    ("content", "how"),
    [
        ("0.0 20.5 1.0\n1.0 14", {"column": 1}),
        ("0.0 20.5 1.0\n1.0 14.5 ", {"column": 1}),
        ("t;T\n0;20,25\n1;14,5", {"column": "T"}),
        ("t,T\n0,20.123456789012345\n1,389.1234", {"column": "T"}),
        ("t,T\n0,20.25\n1,14".encode("utf-16"), {"column": "T"}),
        ("T = 389.5\n".ljust(4090) + "\nT = 1", {"regex": r"T = (\S+)", "take": "max"}),
        ("T = 389.5\n".ljust(4090) + "\nstep ", {"regex": r"T = (\S+)", "take": "max"}),
    ],
)
def test_other_signs_of_a_cut(content, how):
    with pytest.raises(uq.ModelError, match="may be cut short|stops inside a line"):
        read(content, how)


@pytest.mark.parametrize(
    ("content", "how", "expected"),
    [
        ("y = 14", {"regex": r"y = (\S+)"}, 14),
        ("x = 2.25\ny = 14", {"regex": r"y = (\S+)"}, 14),
        ("y = 14\n 99\n 100", {"regex": r"y = (\S+)"}, 14),
        ("y = 1.25 K\ny = 14 K", {"regex": r"y = (\S+)", "take": "last"}, 14),
        ("t,T\n0,14", {"column": "T"}, [14]),
        ("t,T\n0,20.50\n1,-1456.00", {"column": "T"}, [20.5, -1456]),
        ("t,T\n0,0.30000000000000004\n1,1456.123456789012", {"column": "T"}, [0.1 + 0.2, 1456.123456789012]),
        ("0 2.5 1\n1 3 1", {"column": 1}, [2.5, 3]),
        ("0 20\n1 14\n  ", {"column": 1}, [20, 14]),
        ("0 20\n1 14\n# end", {"column": 1}, [20, 14]),
        ("y = 14".ljust(4095) + "\n", {"regex": r"y = (\S+)"}, 14),
    ],
)
def test_a_whole_file_needs_no_line_end(content, how, expected):
    assert read(content, how) == expected


def test_a_program_may_be_said_never_to_end_its_last_line():
    with pytest.raises(uq.ModelError, match="set 'line_end' to false"):
        read("t,T\n1,310\n2,320", {"column": "T"})
    assert read("t,T\n1,310\n2,320", {"column": "T", "line_end": False}) == [310, 320]


def test_a_column_of_a_workbook_is_read():
    book = openpyxl.Workbook()
    for row in [("time", "T"), (0, 20), (4, 28)]:
        book.active.append(row)
    book.save("book.xlsx")
    assert read(Path("book.xlsx").read_bytes(), {"column": "T", "time": "time"}, [0, 1]) == [20, 22]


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


def heating(here, how, step="$1", rows="12 / step + 2", header="time,T"):
    """T = 20 + b t, at steps of 0.5 + a."""
    body = f"""
        echo $1 >> {here}/started
        awk -v step={step} -v b=$2 'BEGIN {{
            step += 0.5; print "{header}"
            for (i = 0; i < {rows}; i++) printf "%.12f,%.12f\\n", i * step, 20 + b * i * step
        }}'
    """
    return shell_code(here, body, {"T": how})


TIMED = {"column": "T", "time": "time"}


@pytest.mark.parametrize("how", [TIMED, {"column": 1, "time": 0}])
@pytest.mark.parametrize("options", [{}, {"workers": 3, "store": "runs.db"}])
def test_series_with_their_own_steps_are_interpolated(here, how, options):
    runs = uq.simulate(uq.Model(heating(here, how), times=[0, 2.5, 12], **options), INPUTS, n=6, seed=0)
    assert runs.output_names == ["T[0]", "T[2.5]", "T[12]"]
    assert runs.y == pytest.approx(20 + np.outer(runs["b"], [0, 2.5, 12]), rel=1e-11)


@pytest.mark.parametrize(
    ("content", "how"),
    [
        ("step;Time (s);T (K)\n1;0;20\n2;0,5;30\n3;0,5;40\n4;1,999999;70\n", TIMED),
        ('{"r": {"t": [0, 0.5, 2], "T": [20, 40, 70]}}', {"json": "r.T", "time": "r.t"}),
        ("t=0 T=20\nt=0.5 T=40\nt=2 T=70\n", {"regex": r"T=(\S+)", "time": r"t=(\S+)"}),
    ],
)
def test_the_time_is_found_as_the_values_are(content, how):
    assert read(content, how, [0, 1, 2]) == pytest.approx([20, 50, 70], rel=1e-6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,T\n0,20\n1.99,30\n", "from 0 to 1.99, which does not cover the model's times, 0 to 2"),
        ("time,T\n0.01,20\n2,30\n", "does not cover"),
        ("time,T\n0,20\n1.5,30\n1,28\n2,35\n", "goes back, from 1.5 to 1"),
        ("time,T\n0,20\n0.5,NaN\n1,28\n2,35\n", "not finite"),
        ("times,T\n0,20\n2,35\n", "no column 'time'. Did you mean 'times'"),
    ],
)
def test_a_series_is_never_extrapolated_or_guessed(content, message):
    with pytest.raises(uq.ModelError, match=message):
        read(content, TIMED, [0, 1, 2])


@pytest.mark.parametrize(
    ("how", "message"),
    [
        (TIMED, "the model has no times"),
        (TIMED | {"take": "max"}, "makes one number"),
        ({"column": "T", "time": 0}, "both by name"),
        ({"column": 1, "time": True}, "time: column must be a whole number"),
    ],
)
def test_a_time_that_cannot_be_used_is_refused_before_any_run(here, how, message):
    with pytest.raises(uq.InputError, match=message):
        uq.simulate(heating(here, how), INPUTS, n=2)
    assert not lines(here / "started")


def test_the_times_belong_to_the_model_and_to_its_store(here):
    code = heating(here, TIMED)
    first, second = (uq.Model(code, times=times, store="runs.db") for times in ([0, 5], [0, 6]))
    runs = uq.simulate(first, INPUTS, n=2)
    assert runs.y[:, 1] == pytest.approx(20 + 5 * runs["b"])
    assert uq.simulate(uq.Model(first.f, **first.options()), INPUTS, n=2).new_calls == 0
    with pytest.raises(uq.StoreError, match="the reader of T"):
        uq.simulate(second, INPUTS, n=2)


def test_a_reader_without_time_is_to_a_store_what_it_has_always_been(here):
    code = uq.Model(heating(here, {"column": "T"}), times=[0, 1]).f
    assert code.identity()["the reader of T"] == ("stdout.log", "column", "T", None)


@pytest.mark.parametrize("options", [{}, {"workers": 3, "on_failure": "skip"}])
@pytest.mark.parametrize(
    ("how", "shape"),
    [
        ({"column": "T"}, {"rows": 4}),
        ({"column": "T"}, {}),
        ({"column": "T", "take": "all"}, {"rows": 4, "header": "age,T"}),
        ({"column": 1}, {"rows": 4}),
    ],
    ids=["as many rows", "other lengths", "another name", "by number"],
)
def test_a_time_column_that_varies_is_never_stacked(here, how, shape, options):
    with pytest.raises(uq.InputError, match="time column of stdout.log varies between runs.*'time': 'time'"):
        uq.simulate(uq.Model(heating(here, how, **shape), **options), INPUTS, n=6, seed=0)


@pytest.mark.parametrize(
    ("body", "how"),
    [
        ("echo step T 'Time[s]'; echo 1 5 0; echo 2 6 $1", {"column": "T"}),
        *((f"echo n,dt,cpu_time,{name},T; echo 1,1,1,0,5; echo 2,2,2,$1,6", {"column": "T"}) for name in TIME_NAMES),
        ('echo "{\\"r\\": {\\"T\\": [5, 6], \\"t\\": [0, $1]}}"', {"json": "r.T"}),
    ],
)
def test_a_time_column_is_known_by_its_name_wherever_it_stands(here, body, how):
    with pytest.raises(uq.InputError, match="varies between runs"):
        uq.simulate(shell_code(here, body, {"T": how}), INPUTS, n=2)


def test_nor_is_it_stacked_from_a_store(here):
    model = uq.Model(heating(here, {"column": "T"}, rows=4), store="runs.db")
    uq.simulate(model, INPUTS, n=1)
    for _ in range(2):
        with pytest.raises(uq.InputError, match="varies between runs"):
            uq.simulate(model, INPUTS, n=2)
    assert len(lines(here / "started")) == 2
    with pytest.raises(uq.InputError, match="varies between runs"):
        model.store.runs()


@pytest.mark.parametrize(("how", "step"), [({"column": "T"}, "0.5"), ({"column": "T", "time": False}, "$1")])
def test_rows_are_matched_if_their_times_are_the_same_or_are_said_to_be_none(here, how, step):
    model = uq.Model(heating(here, how, step, rows=3), store="runs.db")
    runs = uq.simulate(model, INPUTS, n=4)
    steps = 0.5 + runs["a"] if step == "$1" else 1
    assert runs.y == pytest.approx(20 + np.outer(runs["b"] * steps, [0, 1, 2]))
    assert model.store.runs().output_names == runs.output_names == ["T[0]", "T[1]", "T[2]"]
    assert list(model.f(a=0.5, b=1)) == ["T"]


def test_a_run_that_stops_early_has_failed_and_has_no_other_steps(here):
    body = f"echo time,T; echo 0,5; echo 1,6; if mkdir {here}/first; then echo 2,7; echo 3,8; else echo 1.3,9; fi"
    with pytest.warns(uq.UQWarning, match="1 of 2 runs failed"):
        uq.simulate(uq.Model(shell_code(here, body, {"T": {"column": "T"}}), on_failure="skip"), INPUTS, n=2)


def test_a_study_interpolates(here):
    heating(here, TIMED)
    Path("study.toml").write_text("""
        [inputs]
        a = { law = "uniform", low = 0, high = 1 }
        [model]
        command = "./code.sh {a} 2"
        outputs = { T = { column = "T", time = "time" } }
        times = [0, 5, 10]
        [[step]]
        do = "simulate"
        n = 3
    """)
    assert main(["run", "study.toml"]) == 0
    assert uq.Store("study.db").runs().y == pytest.approx(np.tile([20, 30, 40], (3, 1)))
