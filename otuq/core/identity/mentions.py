"""What a script, a deck or an executable mentions: files, folders, modules and variables. No grammar is followed."""

from __future__ import annotations

import functools
import itertools
import os
import re
import site
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from otuq.core.identity.authorship import is_own_file
from otuq.core.identity.named_files import located

_WHOLE_PATH = re.compile(
    r"""(?<=["'])(?:~|\.\.|[A-Za-z]:)?[/\\][^"'\n]+(?=["'])"""  # in quotes, it may hold spaces
    r"""|(?<![\w./\\])(?:~|\.\.|[A-Za-z]:)?[/\\][^\s"'`;,:|&()<>]+"""
)
_COMMENT = re.compile(r'''(?m)(?:^|(?<=\s))#(?:\s.*)?$|^[ \t]*(?:\*\*|!|//|% ).*|^[ \t]*"""(?s:.*?)"""''')
# The name of a file where it is plainly written, and so is no input.
_OUTPUT = re.compile(
    r"""open\(\s*["'][^"'\n]*["']\s*,\s*["'][wax]|(?:save\w*|to_csv)\(\s*["'][^"'\n]*["']|(?<=\s)>>? *[\w./-]+"""
)
_FOLDER_VARIABLE = re.compile(r"""\$\{?(\w+)\}?"?(?=/)""")
_VARIABLE = re.compile(r"""\$\{?(\w+)|%(\w+)%|["'](\w+)["']""")
# Those that differ from one login or job to the next.
_PASSING_VARIABLE = re.compile(r"_|PATH|(?:OLD)?PWD|HOME|USER|HOSTNAME|DISPLAY|TE?MP(?:DIR)?|(?:SLURM|PBS|LSB|SSH)_.*")
_IMPORT = re.compile(
    r"\bfrom +([\w.]+) +import +(\([^)]*|.*)"
    r"""|(?:\bimport +|\s-m +|import_module\(["'])([\w.]+(?:(?: as \w+)?, *[\w.]+)*)"""
)
# As in ../common, Path(__file__).parent.parent / "lib" and $ORIGIN/../lib.
_CLIMB = re.compile(r"""(?<!\.)\.\.[/\\"']|parent\.parent|parents\[|dirname\W+(?:os\.path\.)?dirname""")
_PART_OF_A_PATH = re.compile(r"""(?<=["'/\\])\w[\w.-]*""")
_HIDDEN_FOLDER = re.compile(r"""(?<=["'/\\])\.(?!git\b)\w[\w.-]*""")
_LEVELS_CLIMBED = 2


@dataclass
class Mentions:
    """`paths` need not exist, nor those that it may have `computed` from its own folder.

    `modules` are Python's, each alone or behind the name of its package.
    """

    paths: list[Path] = field(default_factory=list)
    computed: list[Path] = field(default_factory=list)
    words: set[str] = field(default_factory=set)
    modules: set[str] = field(default_factory=set)
    variables: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, text: str, folder: Path) -> Mentions:
        """Those of a text that lies in this `folder`."""
        text = _OUTPUT.sub("", _COMMENT.sub("", text))
        words = {*re.findall(r"\w+", text), *re.findall(r"[\w.+-]+", text)}
        found = cls(paths=paths_in(text, folder), words=words, modules=_modules(text))
        names = {"".join(groups) for groups in _VARIABLE.findall(text)}
        found.variables = {name for name in names if not _PASSING_VARIABLE.fullmatch(name)}
        found.computed += (folder / part for part in sorted(set(_HIDDEN_FOLDER.findall(text))))
        if _CLIMB.search(text):
            parts = {*_PART_OF_A_PATH.findall(text), *found.modules, *(f"{module}.py" for module in found.modules)}
            found.computed += (above / part for above in folder.parents[:_LEVELS_CLIMBED] for part in sorted(parts))
        return found

    def add(self, other: Mentions) -> None:
        """Take in the names of another text."""
        self.words |= other.words
        self.modules |= other.modules
        self.variables |= other.variables

    def names(self, path: Path) -> bool:
        """Whether this file is mentioned, in whatever folder. Python and MATLAB name a module without its suffix."""
        module = path.parent if path.stem in ("__init__", "__main__") else path.with_suffix("")
        if path.suffix == ".py" and not self.modules.isdisjoint([module.name, f"{module.parent.name}.{module.name}"]):
            return True
        return set((path.stem if path.suffix == ".m" else path.name).split()) <= self.words


def paths_in(text: str, folder: Path) -> list[Path]:
    """The whole paths in a text, and those that climb out of its `folder`."""
    text = _FOLDER_VARIABLE.sub(lambda match: os.environ.get(match[1], match[0]), text)
    return [located(name, folder) for name in dict.fromkeys(_WHOLE_PATH.findall(text))]


def _modules(text: str) -> set[str]:
    found: set[str] = set()
    for package, members, plain in _IMPORT.findall(text):
        names = re.findall(r"[\w.]+", re.sub(r" as \w+", "", plain or members))
        for name in names if plain else [package, *(f"{package}.{name}" for name in names)]:
            parts = list(filter(None, name.split(".")))
            found.update(parts[:1], map(".".join, itertools.pairwise(parts)))
    return found


def editable_modules(modules: Iterable[str], pythons: Iterable[Path]) -> list[Path]:
    """Where these modules may lie if they were installed by `pip install -e`, for this Python or one of those."""
    roots = [
        root for prefix in {Path(sys.prefix), *(python.parent.parent for python in pythons)} for root in _roots(prefix)
    ]
    places = (root / name for root in roots for module in sorted(modules) for name in (module, f"{module}.py"))
    return [path for path in (*places, *(root for root in roots if root.stem in modules)) if _is_users(path)]


def _is_users(path: Path) -> bool:
    return os.path.exists(path) and is_own_file(str(path / "__init__.py"))  # noqa: PTH110 - it is false for a long name


@functools.cache
def _roots(prefix: Path) -> list[Path]:
    """The paths in the files by which such an install points at its source."""
    roots = []
    own = Path(site.getusersitepackages())
    for folder in (*prefix.glob("lib/python*/site-packages"), prefix / "Lib/site-packages", own):
        for file in (*folder.glob("*.pth"), *folder.glob("__editable__*.py")):
            with suppress(OSError):
                text = file.read_text(errors="replace")
                roots += [*paths_in(text, file.parent), *filter(Path.is_absolute, map(Path, text.splitlines()))]
    return list(dict.fromkeys(roots))
