"""What a model may depend on without being seen to: the files near its code, variables and installed packages.

Each has a fingerprint, a short text that changes when it does. A change here is only a reason to check the model.
"""

from __future__ import annotations

import functools
import itertools
import os
import re
import site
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from otuq._base.errors import InputError
from otuq._base.files import file_digest
from otuq.models import file_access as named_files
from otuq.models.external.code import ExternalCode
from otuq.models.file_access import is_file, is_installed, located
from otuq.models.identity import DIGEST_MARK, Survey, digest
from otuq.models.source_code import bare_module, is_own_file

# MERGED What a script, a deck or an executable mentions: files, folders, modules and variables. No grammar is
# followed.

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


# So that a study in a home folder starts quickly. The files nearest to the top of a folder come first.
FILES_PER_FOLDER = 2000
MOST_FILES = 10_000
_LISTED_PER_FOLDER = 20_000  # among which those that the model names are looked for
_UNNAMED_SCRIPTS = 100
# A larger file is known by its size and its time, unless the model names it and it is no larger than the second.
LARGE_BYTES = 1_000_000
_NAMED_BYTES = 1_000_000_000
_HEAD_BYTES = 4096

RUN_FOLDER = re.compile(r"run-[0-9a-f]{12}")
_SKIPPED_FOLDER = re.compile(rf"\..*|__pycache__|node_modules|.*\.egg-info|{RUN_FOLDER.pattern}")
_ENVIRONMENT_MARKS = {"pyvenv.cfg", "conda-meta"}
# Logs, and what editors, schedulers and SQLite leave: they change all the time, and no code reads them.
_SKIPPED_FILE = re.compile(
    r"(?i).*\.(?:html|ipynb|log|sw[op])|.*[~#]|~\$.*|\.DS_Store|nohup\.out|slurm-.*\.(?:out|err)"
    r"|.*-(?:journal|wal|shm|lock)"
)
# These count only if the model names them: .rst is also a restart file, and .e01 a mesh.
_DOCUMENT = re.compile(r"(?i).*\.(?:md|rst|tex|pdf|docx?|pptx?|odt|png|jpe?g|svg|eps|gif|part|[oe]\d+)")
# So do a table of runs and the JSON of a study. A store never counts.
_RESULT_OF_OTUQ = re.compile(rb'(?s).{0,4}# otuq runs:|\{.*?"versions": \{\s*"otuq"')
_STORE = re.compile(rb"(?s)SQLite format 3\0.{52}otuq")
_STEP_KEY = re.compile(rb"(?m)^[ \t]*do[ \t]*=")
_SEARCH_PATHS = ("PYTHONPATH", "LD_LIBRARY_PATH")


class Scan(NamedTuple):
    """The `fingerprints` of files, by their paths, and of variables, by their names; and the files that are `named`."""

    fingerprints: dict[Path | str, str]
    named: set[Path]


@dataclass(frozen=True)
class Surroundings:
    """Where a model lies. `home` is its main folder, from which its files are named, so that a study can be moved.

    `sources` are Python files whose functions are known from memory. `files` are the others that it is known to use,
    and `text` is its command or its statements. `skipped` files count only if it names them. A function
    `runs_here`, in Python's memory. `variables` are those that a program is given.
    """

    home: Path
    folders: tuple[Path, ...]
    sources: frozenset[Path]
    files: tuple[Path, ...]
    text: str
    runs_here: bool = True
    variables: Mapping[str, str] = field(default_factory=dict)
    skipped: frozenset[Path] = frozenset()

    @classmethod
    def of(cls, model: Any, survey: Survey) -> Surroundings:
        """Those of a Python function, or of a program with its readers."""
        sources, text = frozenset(survey.files), "\n".join(survey.statements)
        folders = [file.parent for file in survey.files]
        if not isinstance(model, ExternalCode):
            return cls([*folders, Path.cwd()][0], (*folders, Path.cwd()), sources, (), text)
        command, variables = model.command, {**os.environ, **model.env}
        named = named_files.named_by_command([*command.words, *model.env.values()], None, command.search_path)
        files = (*model.sources, *named)
        search_paths = [entry for name in _SEARCH_PATHS for entry in variables.get(name, "").split(os.pathsep)]
        folders = [command.base, *folders, *(Path(entry) for entry in search_paths if Path(entry).is_absolute())]
        # The script that states the study changes with every question, and the program does not run it.
        script = getattr(sys.modules.get("__main__"), "__file__", None)
        skipped = frozenset([Path(script).absolute()] if script else []) - sources - set(files)
        return cls(command.base, tuple(folders), sources, files, f"{command}\n{text}", False, model.env, skipped)

    def scan(self, read: Iterable[Path], unopened: Container[tuple[int, int]]) -> Scan:
        """`read` are files that runs have used. Files whose device and inode are in `unopened` are left alone."""
        streams = _standard_streams()

        @functools.cache
        def is_taken(path: Path) -> bool:
            with suppress(OSError, ValueError):
                file = (status := path.stat()).st_dev, status.st_ino
                return is_file(path) and file not in unopened and file not in streams
            return False

        named, listings, mentions = self._traced([path for path in (*self.files, *read) if is_taken(path)], is_taken)
        ordinary = ((path for path in each if not _DOCUMENT.fullmatch(path.name)) for each in listings)
        near = [path for each in ordinary for path in itertools.islice(each, FILES_PER_FOLDER)][:MOST_FILES]
        near = [path for path in near if path not in self.skipped] + self._on_search_path(mentions)
        # A module that is loaded by a computed name may well name a table elsewhere.
        scripts = [path for path in near if named_files.has_script_name(path) and path not in named]
        far = dict.fromkeys(
            path for each in filter(is_taken, scripts[:_UNNAMED_SCRIPTS]) for path in _mentions(each).paths
        )
        near += [path for path in far if is_taken(path) and not is_installed(path)]
        found = {path: _fingerprint(path, path in named) for path in (*sorted(named), *near) if is_taken(path)}
        files: dict[Path | str, str] = {path: text for path, text in found.items() if text is not None}
        files |= {path: _source_fingerprint(path, files[path]) for path in self.sources if path in files}
        names = sorted(name for name in mentions.variables - self.variables.keys() if name in os.environ)
        return Scan(files | {name: short_digest(os.environ[name]) for name in names}, named)

    def _traced(
        self, own: list[Path], is_taken: Callable[[Path], bool]
    ) -> tuple[set[Path], list[list[Path]], Mentions]:
        """The files that the model names, or a script that it names, and so on; their folders' files; all mentions."""
        mentions, named, tried = Mentions.of(self.text, self.home), set[Path](), set[Path]()
        listings = {folder: list(_files_under(folder)) for folder in self.folders}
        pythons = [path for path in own if named_files.is_python(path)]
        waiting = deque([self.home, *own, *mentions.paths, *mentions.computed])
        while waiting:
            if (path := waiting.popleft()) not in tried and not _SKIPPED_FILE.fullmatch(path.name):
                if is_taken(path):
                    named.add(path)
                    waiting += self._followed(path, path in own, mentions)
                elif path not in listings and _is_project_folder(path):
                    listings[path] = list(_files_under(path))
            tried.add(path)
            if not waiting:
                found = (path for each in listings.values() for path in each if mentions.names(path))
                # A namesake in a folder that nothing mentions, such as a backup, is another file.
                in_reach = (path for path in found if path.parent in listings or path.parent.name in mentions.words)
                more = (*in_reach, *editable_modules(mentions.modules, pythons))
                waiting += (path for path in more if path not in tried)
        return named, list(listings.values()), mentions

    def _followed(self, path: Path, is_own: bool, mentions: Mentions) -> list[Path]:
        """The paths that a named file leads to. Its other mentions are added to these."""
        if is_installed(path) or (path in self.sources and not is_own):
            return []
        is_program = named_files.is_program(path)
        mentions.add(more := _mentions(path, only_includes=not (is_program or is_own)))
        return [*more.paths, *more.computed, *[path.parent, path.resolve().parent] * is_program]

    def _on_search_path(self, mentions: Mentions) -> list[Path]:
        """The user's programs that a script may start. Any word may be taken for one, so they are merely near."""
        found: list[Path] = []
        for folder in map(Path, self.variables.get("PATH", os.environ.get("PATH", "")).split(os.pathsep)):
            with suppress(OSError):
                if folder.is_absolute() and not is_installed(folder):
                    found += (path for path in sorted(folder.iterdir()) if path.name in mentions.words)
        return found


def short_digest(content: str | bytes) -> str:
    """Sixteen digits, of which a store keeps thousands."""
    return digest(content).removeprefix(DIGEST_MARK)[:16]


def size_in(fingerprint: str) -> int:
    """The size of the file."""
    return int(fingerprint.partition(":")[0])


def has_only_grown(path: Path, fingerprint: str) -> bool:
    """Whether the file is the one of this fingerprint with something appended, as a log is."""
    size = size_in(fingerprint)
    with suppress(OSError), path.open("rb") as stream:
        if path.stat().st_size > size:
            return size > LARGE_BYTES or fingerprint == f"{size}:{short_digest(stream.read(size))}"
    return False


@functools.cache
def installed_packages() -> dict[str, str]:
    """The fingerprints of Python and of each package, as this process found them. RECORD lists a package's files."""
    found = {"Python": ".".join(map(str, sys.version_info[:3]))}
    for folder in reversed(sys.path):
        with suppress(OSError):
            for package in Path(folder).glob("*.dist-info"):
                record = package / "RECORD"
                listing = record.read_bytes() if record.is_file() else b""
                found[package.name.partition("-")[0].lower()] = short_digest(package.name.encode() + listing)
    return found


def _files_under(top: Path) -> Iterator[Path]:
    waiting, room, listed = deque([top]), _LISTED_PER_FOLDER, set[str]()
    while waiting and room > 0:
        if (target := os.path.realpath(folder := waiting.popleft())) in listed:  # links may go round
            continue
        listed.add(target)
        with suppress(OSError):
            entries = [] if is_installed(folder) else sorted(os.scandir(folder), key=lambda entry: entry.name)
            if folder != top and any(entry.name in _ENVIRONMENT_MARKS for entry in entries):
                continue
            for entry in entries:
                is_folder = os.path.isdir(entry.path)  # noqa: PTH112 - it is false where the others raise
                if (_SKIPPED_FOLDER if is_folder else _SKIPPED_FILE).fullmatch(entry.name):
                    continue
                room -= 1
                if is_folder:
                    waiting.append(folder / entry.name)
                else:
                    yield folder / entry.name


def _is_project_folder(path: Path) -> bool:
    """Folders that all programs share say nothing of this one."""
    shared = (Path(tempfile.gettempdir()), Path(os.path.expanduser("~")))  # noqa: PTH111
    return os.path.isdir(path) and len(path.parts) > 2 and path not in shared  # noqa: PTH112


def _standard_streams() -> set[tuple[int, int]]:
    """The files that this process's output is sent to."""
    found = set()
    for descriptor in (1, 2):
        with suppress(OSError):
            status = os.fstat(descriptor)
            found.add((status.st_dev, status.st_ino))
    return found


def _fingerprint(path: Path, is_named: bool) -> str | None:
    with suppress(OSError, InputError):
        return _read_fingerprint(path, is_named, *_looks(path))
    return None


def _looks(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


@functools.lru_cache(maxsize=2 * MOST_FILES)
def _read_fingerprint(path: Path, is_named: bool, size: int, modified: int, changed: int) -> str | None:
    """The times are in the key of the cache."""
    with path.open("rb") as stream:
        content = stream.read(size if size <= LARGE_BYTES else _HEAD_BYTES)
    is_study = path.suffix == ".toml" and b"[[step]]" in content and _STEP_KEY.search(content)
    if is_study or _STORE.match(content) or (not is_named and _RESULT_OF_OTUQ.match(content[:_HEAD_BYTES])):
        return None
    if size > LARGE_BYTES:
        content = file_digest(path) if is_named and size <= _NAMED_BYTES else b"%d" % modified
    return f"{size}:{short_digest(content)}"


def _mentions(path: Path, only_includes: bool = False) -> Mentions:
    with suppress(OSError):
        return _read_mentions(path, only_includes, *_looks(path))
    return Mentions()


@functools.lru_cache(maxsize=2 * MOST_FILES)
def _read_mentions(path: Path, only_includes: bool, size: int, modified: int, changed: int) -> Mentions:
    """Those at the start of a text, or of an executable, which lists its libraries and their folders there."""
    with path.open("rb") as stream:
        content = stream.read(LARGE_BYTES)
    if b"\0" in content and named_files.is_program(path):
        content = b"\n".join(re.findall(rb"[ -~]{6,}", content))
    elif b"\0" in content:
        return Mentions()
    elif only_includes:  # a data file or an output may hold any path
        content = b"\n".join(line for line in content.splitlines() if b"include" in line.lower())
    return Mentions.of(content.decode(errors="replace"), path.resolve().parent if path.is_symlink() else path.parent)


@functools.lru_cache(maxsize=256)
def _source_fingerprint(path: Path, fingerprint: str) -> str:
    """A new comment is no reason for a check."""
    try:
        return f"0:{short_digest(bare_module(path.read_bytes()))}"
    except (OSError, SyntaxError, ValueError, RecursionError):
        return fingerprint
