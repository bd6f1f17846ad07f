"""An output is read as stated, and never from a file that was cut short."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from otuq.models.external.readers import FileReader, Unreadable

pytestmark = pytest.mark.usefixtures("here")


def read(content, how, times=None):
    Path("out").write_bytes(content if isinstance(content, bytes) else content.encode())
    reader = dataclasses.replace(FileReader.of({"file": "out", **how}), times=times)
    return np.asarray(reader.read(Path()).value).tolist()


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
        ("nothing", {"regex": r"S = (\S+)"}, "has no value"),
        ("t,T\n", {"column": "T"}, "has no value"),
        ("t,U\n0,1\n", {"column": "T"}, "'T'"),
        ("1 2\n2 ****\n", {"column": 1}, "not a number"),
        ("1 2\nERROR: diverged\n", {"column": 1, "take": "last"}, "line 2"),
        ('{"stress": 1}', {"json": "stres"}, "Did you mean 'stress'"),
        ('{"s": null}', {"json": "s"}, "neither a number"),
        ('{"s": 1', {"json": "s"}, "not valid JSON"),
    ],
)
def test_an_output_in_doubt_is_unreadable(content, how, message):
    with pytest.raises(Unreadable, match=message):
        read(content, how)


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
def test_a_file_that_ends_inside_a_number_is_unreadable(number, head, row, how):
    rows = [row.format(number.format(10 * step), number.format(T)) for step, T in enumerate([20.25, 389.5, 1456.75])]
    whole, how = (head + "".join(rows)).rstrip(), how | {"take": "max"}
    assert read(whole + "\n", how) == float(number.format(1456.75))
    last_number = whole.replace(",", " ").replace(";", " ").split()[-1]
    for lost in range(1, len(last_number)):
        with pytest.raises(Unreadable):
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
    with pytest.raises(Unreadable, match="may be cut short|stops inside a line"):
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
    with pytest.raises(Unreadable, match="set 'line_end' to false"):
        read("t,T\n1,310\n2,320", {"column": "T"})
    assert read("t,T\n1,310\n2,320", {"column": "T", "line_end": False}) == [310, 320]


def test_a_column_of_a_workbook_is_read():
    book = openpyxl.Workbook()
    for row in [("time", "T"), (0, 20), (4, 28)]:
        book.active.append(row)
    book.save("book.xlsx")
    assert read(Path("book.xlsx").read_bytes(), {"column": "T", "time": "time"}, [0, 1]) == [20, 22]


TIMED = {"column": "T", "time": "time"}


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
    with pytest.raises(Unreadable, match=message):
        read(content, TIMED, [0, 1, 2])
