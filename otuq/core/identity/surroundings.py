"""What a model may depend on without being seen to: the files near its code, variables and installed packages.

Each has a fingerprint, a short text that changes when it does. A change here is only a reason to check the model.
"""

from __future__ import annotations

import functools
import itertools
import os
import re
import sys
import tempfile
from collections import deque
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from otuq.core.external.code import ExternalCode
from otuq.core.identity import named_files
from otuq.core.identity.named_files import is_file, is_installed
from otuq.core.identity.plain_data import DIGEST_MARK, digest
from otuq.core.identity.source import bare_module
from otuq.core.identity.survey import Survey

# So that a study in a home folder starts quickly. The entries nearest to the top of a folder come first.
ENTRIES_PER_FOLDER = 2000
MOST_FILES = 10_000
# A larger file is known by its size and its time.
LARGE_BYTES = 1_000_000
_HEAD_BYTES = 4096

RUN_FOLDER = re.compile(r"run-[0-9a-f]{12}")
_SKIPPED_FOLDER = re.compile(rf"\..*|__pycache__|node_modules|.*\.egg-info|{RUN_FOLDER.pattern}")
_ENVIRONMENT_MARKS = {"pyvenv.cfg", "conda-meta"}
# Documents, logs, and what editors, schedulers and SQLite leave: they change all the time, and no code reads them.
_SKIPPED_FILE = re.compile(
    r"(?i).*\.(?:md|rst|tex|pdf|docx?|pptx?|odt|html|ipynb|log|part|sw[op]|[oe]\d+)|.*[~#]|~\$.*|\.DS_Store"
    r"|nohup\.out|slurm-.*\.(?:out|err)|.*-(?:journal|wal|shm|lock)"
)
# A store, a table of runs, and the JSON of a study.
_RESULT_OF_OTUQ = re.compile(rb'(?s)SQLite format 3\0.{52}otuq|.{0,4}# otuq runs:|\{.*?"versions": \{\s*"otuq"')
_STEP_KEY = re.compile(rb"(?m)^[ \t]*do[ \t]*=")
_VARIABLE = re.compile(r"""\$\{?(\w+)|%(\w+)%|["'](\w+)["']""")
# Those that differ from one login or job to the next.
_PASSING_VARIABLE = re.compile(r"_|PATH|(?:OLD)?PWD|HOME|USER|HOSTNAME|DISPLAY|TE?MP(?:DIR)?|(?:SLURM|PBS|LSB|SSH)_.*")
_SEARCH_PATHS = ("PYTHONPATH", "LD_LIBRARY_PATH")


class _Mentions(NamedTuple):
    """The whole paths and the environment variables that a text names."""

    paths: list[Path]
    variables: set[str]


@dataclass(frozen=True)
class Surroundings:
    """Where a model lies. `home` is its main folder, from which its files are named, so that a study can be moved.

    `sources` are Python files whose functions are known from memory. `files` are the others that it is known to use,
    and `text` is its command or its statements. `skipped` files are none of its own, whatever they hold. A function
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

    def fingerprints(self, read: Iterable[Path], unopened: Container[tuple[int, int]]) -> dict[Path | str, str]:
        """Those of the files, by their paths, and of the variables, by their names.

        `read` are files that runs have used. Files whose device and inode are in `unopened` are left alone.
        """
        found: dict[Path, str | None] = {}
        streams = _standard_streams()

        def is_taken(path: Path) -> bool:
            """Takes the fingerprint of a file that is met for the first time."""
            if path in found or path in self.skipped:
                return False
            found[path] = _fingerprint(path, unopened, streams)
            return found[path] is not None

        own = [path for path in (*self.files, *read) if is_taken(path) and not is_installed(path)]
        mentions = [_mentions_in(self.text, self.home), *(_mentions(path, found[path]) for path in own)]
        named = [path for each in mentions for path in each.paths]
        folders = [*self.folders, *(path.parent for path in own if named_files.is_program(path))]
        folders += filter(_is_project_folder, named)
        near = itertools.chain.from_iterable(map(_files_under, dict.fromkeys(folders)))
        waiting = deque([*named, *itertools.islice(near, MOST_FILES)])
        while waiting:
            # A module that the solver imports may well name a table elsewhere.
            if is_taken(path := waiting.popleft()) and named_files.has_script_name(path) and not is_installed(path):
                waiting += (other for other in _mentions(path, found[path]).paths if not is_installed(other))
        files: dict[Path | str, str] = {path: text for path, text in found.items() if text is not None}
        files |= {path: _source_fingerprint(path, files[path]) for path in self.sources if path in files}
        names = {name for each in mentions for name in each.variables if name not in self.variables}
        return files | {name: short_digest(os.environ[name]) for name in sorted(names) if name in os.environ}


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
    waiting, room = deque([top]), ENTRIES_PER_FOLDER
    while waiting and room > 0:
        folder = waiting.popleft()
        with suppress(OSError):
            entries = [] if is_installed(folder) else sorted(os.scandir(folder), key=lambda entry: entry.name)
            if folder != top and any(entry.name in _ENVIRONMENT_MARKS for entry in entries):
                continue
            for entry in entries[:room]:
                is_folder = os.path.isdir(entry.path)  # noqa: PTH112 - it is false where the others raise
                if is_folder and not _SKIPPED_FOLDER.fullmatch(entry.name):
                    waiting.append(Path(entry.path))
                elif not is_folder and not _SKIPPED_FILE.fullmatch(entry.name):
                    yield Path(entry.path)
            room -= len(entries)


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


def _fingerprint(path: Path, *left_alone: Container[tuple[int, int]]) -> str | None:
    try:
        status = path.stat() if is_file(path) else None
        if status is None or any((status.st_dev, status.st_ino) in files for files in left_alone):
            return None
        return _read_fingerprint(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:
        return None


@functools.lru_cache(maxsize=2 * MOST_FILES)
def _read_fingerprint(path: Path, size: int, modified: int, changed: int) -> str | None:
    """The times are in the key of the cache."""
    with path.open("rb") as stream:
        content = stream.read(size if size <= LARGE_BYTES else _HEAD_BYTES)
    is_study = path.suffix == ".toml" and b"[[step]]" in content and _STEP_KEY.search(content)
    if is_study or _RESULT_OF_OTUQ.match(content[:_HEAD_BYTES]):
        return None
    return f"{size}:{short_digest(content) if size <= LARGE_BYTES else modified}"


@functools.lru_cache(maxsize=2 * MOST_FILES)
def _mentions(path: Path, fingerprint: str) -> _Mentions:
    """Those of a file, if it is a small text."""
    with suppress(OSError):
        if size_in(fingerprint) <= LARGE_BYTES and b"\0" not in (content := path.read_bytes()):
            return _mentions_in(content.decode(errors="replace"), path.parent)
    return _Mentions([], set())


def _mentions_in(text: str, folder: Path) -> _Mentions:
    names = {"".join(groups) for groups in _VARIABLE.findall(text)}
    return _Mentions(named_files.paths_in(text, folder), {n for n in names if not _PASSING_VARIABLE.fullmatch(n)})


@functools.lru_cache(maxsize=256)
def _source_fingerprint(path: Path, fingerprint: str) -> str:
    """A new comment is no reason for a check."""
    try:
        return f"0:{short_digest(bare_module(path.read_bytes()))}"
    except (OSError, SyntaxError, ValueError, RecursionError):
        return fingerprint
