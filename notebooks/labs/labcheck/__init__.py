"""The checks of the teaching labs. A notebook calls `check = labcheck.start(lab)`, then `check(exercise, name=value)`.

The modules lab1 to lab6 hold the expected answers: reading them spoils the exercises.
"""

from .checker import Checker, Verdict
from .notebook import start
from .reading import tabulate

__all__ = ["Checker", "Verdict", "start", "tabulate"]
