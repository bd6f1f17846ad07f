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
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from otuq.core.errors import InputError
from otuq.core.external.code import ExternalCode
from otuq.core.files import file_digest
from otuq.core.identity import named_files
from otuq.core.identity.mentions import Mentions, editable_modules
from otuq.core.identity.named_files import is_file, is_installed
from otuq.core.identity.plain_data import DIGEST_MARK, digest
from otuq.core.identity.source import bare_module
from otuq.core.identity.survey import Survey

# So that a study in a home folder starts quickly. The entries nearest to the top of a folder come first.
ENTRIES_PER_FOLDER = 2000
MOST_FILES = 10_000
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
_TABLE_OF_RUNS = re.compile(rb"(?s).{0,4}# otuq runs:")
# A store, and the JSON of a study.
_RESULT_OF_OTUQ = re.compile(rb'(?s)SQLite format 3\0.{52}otuq|\{.*?"versions": \{\s*"otuq"')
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

        named, near, mentions = self._traced([path for path in (*self.files, *read) if is_taken(path)], is_taken)
        near = [path for path in near if path not in self.skipped and not _DOCUMENT.fullmatch(path.name)]
        # A module that is loaded by a computed name may well name a table elsewhere.
        scripts = (path for path in near if named_files.has_script_name(path) and path not in named and is_taken(path))
        far = dict.fromkeys(other for script in scripts for other in _mentions(script).paths)
        near += [path for path in far if is_taken(path) and not is_installed(path)]
        found = {path: _fingerprint(path, path in named) for path in (*named, *near) if is_taken(path)}
        files: dict[Path | str, str] = {path: text for path, text in found.items() if text is not None}
        files |= {path: _source_fingerprint(path, files[path]) for path in self.sources if path in files}
        names = sorted(name for name in mentions.variables - self.variables.keys() if name in os.environ)
        return Scan(files | {name: short_digest(os.environ[name]) for name in names}, set(named))

    def _traced(self, own: list[Path], is_taken: Callable[[Path], bool]) -> tuple[list[Path], list[Path], Mentions]:
        """The files that the model names, or a script that it names, and so on; those near them; all they mention."""
        mentions, named, near = Mentions.of(self.text, self.home), dict[Path, None](), dict[Path, None]()
        folders = dict.fromkeys(self.folders, False)  # whether each has been listed
        pythons = [path for path in own if named_files.is_python(path)]
        waiting, is_done = deque([*own, *mentions.paths, *mentions.above]), False
        while not is_done:
            while waiting:
                if (path := waiting.popleft()) in named or _SKIPPED_FILE.fullmatch(path.name):
                    continue
                if _is_project_folder(path):
                    folders.setdefault(path, False)
                elif is_taken(path):
                    named[path] = None
                    is_program = not is_installed(path) and named_files.is_program(path)
                    if (is_program and path not in self.sources) or (path in own and not is_installed(path)):
                        mentions.add(more := _mentions(path))
                        waiting += [*more.paths, *more.above, *[path.parent, path.resolve().parent] * is_program]
            for folder in [folder for folder, is_listed in folders.items() if not is_listed]:
                near |= dict.fromkeys(itertools.islice(_files_under(folder), max(MOST_FILES - len(near), 0)))
                folders[folder] = True
            # A namesake in a folder that nothing mentions, such as a backup, is another file.
            in_reach = (path for path in near if path.parent in folders or path.parent.name in mentions.words)
            waiting += (path for path in in_reach if path not in named and mentions.names(path) and is_taken(path))
            waiting += (path for path in editable_modules(mentions.modules, pythons) if path not in {*named, *folders})
            is_done = not waiting
        return list(named), list(near), mentions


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
    if is_study or _RESULT_OF_OTUQ.match(content[:_HEAD_BYTES]) or (_TABLE_OF_RUNS.match(content) and not is_named):
        return None
    if size > LARGE_BYTES:
        content = file_digest(path) if is_named and size <= _NAMED_BYTES else b"%d" % modified
    return f"{size}:{short_digest(content)}"


def _mentions(path: Path) -> Mentions:
    with suppress(OSError):
        return _read_mentions(path, *_looks(path))
    return Mentions()


@functools.lru_cache(maxsize=2 * MOST_FILES)
def _read_mentions(path: Path, size: int, modified: int, changed: int) -> Mentions:
    """Those of a small text, or of the start of an executable, which lists its libraries and their folders."""
    with path.open("rb") as stream:
        content = stream.read(LARGE_BYTES)
    if b"\0" in content and named_files.is_program(path):
        content = b"\n".join(re.findall(rb"[ -~]{6,}", content))
    elif b"\0" in content or size > LARGE_BYTES:
        return Mentions()
    return Mentions.of(content.decode(errors="replace"), path.resolve().parent if path.is_symlink() else path.parent)


@functools.lru_cache(maxsize=256)
def _source_fingerprint(path: Path, fingerprint: str) -> str:
    """A new comment is no reason for a check."""
    try:
        return f"0:{short_digest(bare_module(path.read_bytes()))}"
    except (OSError, SyntaxError, ValueError, RecursionError):
        return fingerprint
