"""What a model may depend on without being seen to: the files near its code, variables and installed packages.

Each has a fingerprint, a short text that changes when it does. A change here is only a reason to check the model.
"""

from __future__ import annotations

import functools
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
# A store, a table of runs, the JSON of a study, and a study.
_FILE_OF_OTUQ = re.compile(
    rb'(?s)SQLite format 3\0.{52}otuq|.{0,4}# otuq runs:|\{.*?"versions": \{\s*"otuq"|(?:.*?\n)??\s*\[\[step\]\]'
)
_VARIABLE = re.compile(r"""\$\{?(\w+)|%(\w+)%|["'](\w+)["']""")
# Those that differ from one login or job to the next.
_PASSING_VARIABLE = re.compile(r"_|PATH|(?:OLD)?PWD|HOME|USER|HOSTNAME|DISPLAY|TE?MP(?:DIR)?|(?:SLURM|PBS|LSB|SSH)_.*")
_SEARCH_PATHS = ("PYTHONPATH", "LD_LIBRARY_PATH")


class Content(NamedTuple):
    """A file's `fingerprint`, and the `paths` and the `variables` that it names if it is a text."""

    fingerprint: str
    is_script: bool = False
    paths: tuple[Path, ...] = ()
    variables: frozenset[str] = frozenset()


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
        contents: dict[Path, Content | None] = {}
        streams = _standard_streams()

        def look_at(path: Path) -> Content | None:
            if path not in contents:
                contents[path] = None if path in self.skipped else _content_of(path, unopened, streams)
            return contents[path]

        known = [(path, look_at(path)) for path in (*self.files, *read)]
        own = [(path, content) for path, content in known if content and not is_installed(path)]
        named = [*named_files.paths_in(self.text, self.home), *(path for _, each in own for path in each.paths)]
        folders = [*self.folders, *(path.parent for path, _ in own if named_files.is_program(path))]
        folders += [path for path in named if _is_project_folder(path)]
        scripts: deque[Content] = deque()
        for path in (*named, *(file for folder in dict.fromkeys(folders) for file in _files_under(folder))):
            if path not in contents and (content := look_at(path)) and content.is_script:
                scripts.append(content)
        while scripts:  # a module that the solver imports may well name a table elsewhere
            for path in scripts.pop().paths:
                if path not in contents and not is_installed(path) and (more := look_at(path)) and more.is_script:
                    scripts.append(more)
        found: dict[Path | str, str] = {path: content.fingerprint for path, content in contents.items() if content}
        found |= {path: _source_fingerprint(path, found[path]) for path in self.sources if path in found}
        names = _variables_in(self.text).union(*(content.variables for _, content in own)) - set(self.variables)
        return found | {name: short_digest(os.environ[name]) for name in sorted(names) if name in os.environ}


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


def _content_of(path: Path, *left_alone: Container[tuple[int, int]]) -> Content | None:
    try:
        status = path.stat() if is_file(path) else None
        if status is None or any((status.st_dev, status.st_ino) in files for files in left_alone):
            return None
        return _read_content(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:
        return None


@functools.lru_cache(maxsize=8 * ENTRIES_PER_FOLDER)
def _read_content(path: Path, size: int, modified: int, changed: int) -> Content | None:
    """The times are in the key of the cache."""
    with path.open("rb") as stream:
        content = stream.read(size if size <= LARGE_BYTES else _HEAD_BYTES)
    if _FILE_OF_OTUQ.match(content if path.suffix == ".toml" else content[:_HEAD_BYTES]) and path.suffix != ".py":
        return None
    fingerprint = f"{size}:{short_digest(content) if size <= LARGE_BYTES else modified}"
    if b"\0" in content:
        return Content(fingerprint)
    text, is_script = content.decode(errors="replace"), named_files.has_script_name(path) or content[:2] == b"#!"
    return Content(fingerprint, is_script, tuple(named_files.paths_in(text, path.parent)), _variables_in(text))


def _variables_in(text: str) -> frozenset[str]:
    names = {"".join(groups) for groups in _VARIABLE.findall(text)}
    return frozenset(name for name in names if not _PASSING_VARIABLE.fullmatch(name))


@functools.lru_cache(maxsize=256)
def _source_fingerprint(path: Path, fingerprint: str) -> str:
    """A new comment is no reason for a check."""
    try:
        return f"0:{short_digest(bare_module(path.read_bytes()))}"
    except (OSError, SyntaxError, ValueError, RecursionError):
        return fingerprint
