"""Running two stored points again, to see whether a change near a model has changed the model.

They must give the stored results, and the model must neither read nor name a file that has changed.
 The points are those with the highest
and the lowest output, where an edit matters most.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import TypeAlias

import numpy as np

from otuq._base.files import stamp
from otuq._base.validation import Array
from otuq.models.file_access import AccessWatch, FileAccess
from otuq.models.outcomes import Failure, Parts, layout_of, sound_layout, without_hidden
from otuq.models.parallel.job import Report
from otuq.models.store.database import DONE, Database, Record, parts_of, stored_layout, unpacked
from otuq.models.store.model_files import Changes, ModelFiles
from otuq.models.store.ownership import first_few

Rerun: TypeAlias = Callable[[Array], Report]

# Results are the same within this share of their size. Another version of a library moves the last few digits.
_SAME = 1e-10
# Two runs tell the noise roughly. A stored result of a noisy code is further off than this about once in 500 times.
_NOISE_FACTOR = 1000


class AnotherModel(Exception):
    """The checking runs have shown a change. The text says which."""


def extreme_runs(database: Database, last_id: int | None) -> list[Record]:
    """The finished runs with the highest and the lowest mean output, among those up to `last_id`."""
    with database.reading():
        layouts = database.layouts()
        sound = sound_layout(layouts, layouts) if layouts else None
        levels = {
            id_: np.frombuffer(record.y, "<f8").mean()
            for id_, record in database.every()
            if record.state == DONE and stored_layout(record.shapes) == sound and (last_id is None or id_ <= last_id)
        }
        ranked = sorted(levels, key=levels.__getitem__)
        return [record for id_ in dict.fromkeys(ranked[-1:] + ranked[:1]) for _, record in database.with_ids([id_])]


def check(points: list[Record], changes: Changes, files: ModelFiles | None, rerun: Rerun) -> str:
    """Make at most two runs, and give the report on them. Raises `AnotherModel`."""
    runs = _Runs(rerun, list(changes.files))
    edited = [path for path in changes.files if files and files.is_surely_edited(path)]
    with closing(AccessWatch(edited)) as watch:
        is_same = runs.repeats(points[0])
        is_noisy = not is_same and runs.is_noise(points[0])
        if is_same and len(points) > 1:
            is_same = runs.repeats(points[1])
        read, unwatched = watch.read(), watch.unwatched
    if files is not None:
        files.note_written(runs.rewritten)
        read += [path for access in runs.accesses for path in files.replaced(access)]
        # Other runs than these two may read a file that is named. With noise, the results say little of any file.
        suspects = [path for path in edited if path in unwatched or not files.is_new(path)]
        suspects += [path for path in changes.files if is_noisy and path not in edited and not files.is_source(path)]
        named = files.named(suspects, runs.accesses)
        for paths, sign in ((read, "its runs read that"), (named, "the model names that")):
            culprits = [changes.files.get(path, f"{path} has changed") for path in paths if path not in runs.rewritten]
            if culprits:
                raise AnotherModel(f"{first_few(list(dict.fromkeys(culprits)))}, and {sign}")
    what = first_few(changes.doubtful)
    if is_noisy and changes.others:
        raise AnotherModel(f"{what}, and it is too noisy for a checking run to tell whether that matters")
    if not (is_same or is_noisy):
        raise AnotherModel(f"{what}, and {runs.difference}")
    if files is not None:
        files.note_unrelated(set(edited) - {*unwatched, *runs.rewritten})
    made = "one checking run" if runs.count == 1 else "two checking runs"
    verdict = "agreed within the model's noise, which may hide a change" if is_noisy else "gave the stored results"
    return f"{what}, so {made} of stored points {verdict}. The store is kept."


class _Runs:
    """`rewritten` are those of the changed `files` that have changed again with every run, and so are its outputs."""

    def __init__(self, rerun: Rerun, files: list[Path]) -> None:
        self._rerun = rerun
        self._last: Parts | None = None
        self.rewritten = {path: stamp(path) for path in files}
        self.accesses: list[FileAccess] = []
        self.count = 0
        self.difference = ""

    def repeats(self, record: Record) -> bool:
        """Whether a new run gives the stored result."""
        self._last = self._outputs(record)
        if self._last is None:
            return False
        for name, old in _results(record).items():
            gaps = np.abs(self._last[name] - old).ravel()
            if gaps.max() > _SAME * np.abs(old).max():
                then, now = old.flat[gaps.argmax()], self._last[name].flat[gaps.argmax()]
                self.difference = f"a stored point that gave {then:.12g} now gives {now:.12g}"
                return False
        return True

    def is_noise(self, record: Record) -> bool:
        """After `repeats` has failed: whether one more run there differs too, and by enough to explain that."""
        first = self._last
        second = None if first is None else self._outputs(record)
        if first is None or second is None:
            return False
        return all(
            np.abs(second[name] - old).max()
            <= _SAME * np.abs(old).max() + _NOISE_FACTOR * np.abs(second[name] - first[name]).max()
            for name, old in _results(record).items()
        )

    def _outputs(self, record: Record) -> Parts | None:
        """Those of a new run at this point; None if it fails, or if they are not the stored ones."""
        report = self._rerun(unpacked([record.x])[0])
        self.count += 1
        if report.files is not None:
            self.accesses.append(report.files)
        self.rewritten = {path: stamp(path) for path, before in self.rewritten.items() if stamp(path) != before}
        if isinstance(report.outcome, Failure):
            self.difference = f"at a stored point the model now {report.outcome.reason}"
            return None
        if layout_of(report.outcome) != stored_layout(record.shapes):
            self.difference = "a stored point now gives other outputs"
            return None
        return report.outcome


def _results(record: Record) -> Parts:
    return without_hidden(parts_of([record]))
