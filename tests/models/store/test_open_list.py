"""The list of runs to make by hand, while a spreadsheet holds it open on Windows."""

import errno
import os
from pathlib import Path

import pytest
from code_cases import INPUTS

import otuq as uq

pytestmark = pytest.mark.usefixtures("here")


def simulate(n):
    return uq.simulate(uq.Manual("pending.csv", "y"), INPUTS, n=n, seed=0)


@pytest.fixture
def excel(here, monkeypatch):
    """Two runs are listed, and the list can be read but not replaced, moved or removed, until `undo`."""

    def guarded(change):
        def changed(*paths, **options):
            if any(Path(path).name == "pending.csv" for path in paths):
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return change(*paths, **options)

        return changed

    with pytest.raises(uq.RunsNeeded):
        simulate(2)
    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink"):
            patch.setattr(os, name, guarded(getattr(os, name)))
        yield patch


def test_an_open_list_that_is_up_to_date_is_no_obstacle(excel):
    with pytest.raises(uq.RunsNeeded, match="2 runs"):
        simulate(2)


def test_the_answer_comes_although_the_list_is_open(excel):
    Path("results.csv").write_text("id,y\n1,5\n2,6\n")
    uq.Store("pending.db").tell("results.csv")
    assert simulate(2).y.tolist() == [5, 6]
    excel.undo()
    simulate(2)
    assert not Path("pending.csv").exists()


def test_an_open_list_that_must_change_is_to_be_closed(excel):
    before = Path("pending.csv").read_text()
    with pytest.raises(uq.InputError, match="pending.csv.*open in Excel.*close it"):
        simulate(3)
    assert not list(Path().glob(".*"))
    excel.undo()
    with pytest.raises(uq.RunsNeeded, match=r"3 runs must be made by hand, as listed in \S+ Hand in"):
        simulate(3)
    assert Path("pending.csv").read_text().startswith(before)
