"""Judge an exercise, tell the student, and keep the score."""

import importlib
import warnings
from dataclasses import dataclass
from typing import Literal

from .answers import Answer, Exercise
from .reading import Unanswered, Unreadable, is_blank

Status = Literal["right", "wrong", "not answered yet"]


@dataclass(frozen=True)
class Verdict:
    """The outcome of a check. It is true when the exercise is right, so that a plot can wait for that."""

    status: Status
    text: str

    def __bool__(self) -> bool:
        return self.status == "right"

    def _ipython_display_(self) -> None:
        """Show nothing as a cell's last value, since the check has printed the text already."""


class Checker:
    """`check(3, size=59)` judges exercise 3; `check.summary()` lists where the student stands."""

    def __init__(self, lab: int) -> None:
        self.exercises: dict[int, Exercise] = importlib.import_module(f".lab{lab}", __package__).EXERCISES
        self.statuses: dict[int, Status] = dict.fromkeys(self.exercises, "not answered yet")

    def __call__(self, number: int, /, *unnamed: object, **values: object) -> Verdict:
        if number in list(self.exercises):
            verdict = self._judge(number, unnamed, values)
            self.statuses[number] = verdict.status
        else:
            verdict = Verdict("wrong", f"This lab has exercises 1 to {len(self.exercises)}, and no {number!r}.")
        print(verdict.text)
        return verdict

    def summary(self) -> None:
        for status in ("right", "wrong", "not answered yet"):
            if numbers := [str(number) for number, found in self.statuses.items() if found == status]:
                print(f"{status.capitalize()}: {', '.join(numbers)} ({len(numbers)} of {len(self.statuses)})")

    def _judge(self, number: int, unnamed: tuple[object, ...], named: dict[str, object]) -> Verdict:
        exercise = self.exercises[number]
        values = dict(zip(exercise.answers, unnamed, strict=False)) | named
        if len(unnamed) > len(exercise.answers) or not set(values) <= set(exercise.answers):
            return Verdict("wrong", f"✗ Exercise {number} takes these answers: {', '.join(exercise.answers)}.")
        parts = {name: _judge_part(answer, values.get(name)) for name, answer in exercise.answers.items()}
        statuses = {part.status for part in parts.values()}
        if statuses == {"right"}:
            return Verdict("right", f"✓ Exercise {number} is right. Checked against {exercise.source}.")
        if statuses == {"not answered yet"}:
            return Verdict("not answered yet", f"… Exercise {number} is not answered yet.")
        details = "".join(f"\n  {name}: {part.text}" for name, part in parts.items())
        if "wrong" in statuses:
            return Verdict("wrong", f"✗ Exercise {number} is not right yet.{details}")
        return Verdict("not answered yet", f"… Exercise {number} is right so far.{details}")


def _judge_part(answer: Answer, value: object) -> Verdict:
    try:
        if is_blank(value):
            raise Unanswered
        # A right formula may well divide by zero in a branch that it then discards.
        with warnings.catch_warnings(action="ignore"):
            hint = answer.fault(value)
    except Unanswered:
        return Verdict("not answered yet", "not answered yet.")
    except Unreadable as error:
        hint = str(error)
    except Exception:
        # The value is the student's and can be anything: a traceback from inside the checks would not help.
        hint = f"The check cannot read this {type(value).__name__}. Look again at what the exercise asks for."
    return Verdict("right", "right.") if hint is None else Verdict("wrong", f"wrong. Hint: {hint}")
