"""What a model may depend on without being seen to: the files near its code, variables and installed packages.

Each has a fingerprint, a short text that changes when it does. A change here is only a reason to check the model.
The model names a file if its code, or a script, deck or executable that it names, mentions that file. Mentions are
found by regular expressions, not by parsing.
"""

from __future__ import annotations

import functools
import itertools
import os
import re
import site
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from otuq._base.errors import InputError
from otuq._base.files import file_digest
from otuq.models.external.code import ExternalCode
from otuq.models.file_access import (
    has_script_name,
    is_file,
    is_installed,
    is_program,
    is_python,
    named_by_command,
    path_from,
)
from otuq.models.identity import DIGEST_MARK, ModelIdentity, digest
from otuq.models.source_code import is_user_file, module_text
from otuq.models.store.database import is_open_store

# These limits let a study in a home folder start quickly. They are choices, not tuned; docs/store.md states them.
# The most files under one of the model's folders that count as near it. The shallowest come first.
FILES_PER_FOLDER = 2000
# The same for all the folders together.
_MOST_FILES = 10_000
# The most entries under one folder that are searched for the files that the model names.
_LISTED_PER_FOLDER = 20_000
# The most scripts that are searched for paths although the model does not name them.
_UNNAMED_SCRIPTS = 100
# The parent folders that are searched when a script computes a path above its own.
_PARENT_LEVELS = 2
# A larger file is known by its size and its time, and searched for names up to here only.
_LARGE_BYTES = 1_000_000
# The same for the fingerprint of a file that the model names.
_LARGE_NAMED_BYTES = 1_000_000_000
# The start of a file, which shows whether otuq wrote it.
_HEAD_BYTES = 4096

RUN_FOLDER = re.compile(r"run-[0-9a-f]{12}")
_SKIPPED_FOLDER = re.compile(rf"\..*|__pycache__|node_modules|.*\.egg-info|{RUN_FOLDER.pattern}")
_VIRTUAL_ENVIRONMENT_MARKS = {"pyvenv.cfg", "conda-meta"}
# Logs, and what editors, schedulers and SQLite leave: they change all the time, and no code reads them.
_SKIPPED_FILE = re.compile(
    r"(?i).*\.(?:html|ipynb|log|sw[op])|.*[~#]|~\$.*|\.DS_Store|nohup\.out|slurm-.*\.(?:out|err)"
    r"|.*-(?:journal|wal|shm|lock)"
)
# These count only if the model names them: .rst is also a restart file, and .e01 a mesh.
_DOCUMENT = re.compile(r"(?i).*\.(?:md|rst|tex|pdf|docx?|pptx?|odt|png|jpe?g|svg|eps|gif|part|[oe]\d+)")
# So do a table of runs and the JSON of a study. A store and a study file never count.
_RESULT_OF_OTUQ = re.compile(rb'(?s).{0,4}# otuq runs:|\{.*?"versions": \{\s*"otuq"')
_STORE = re.compile(rb"(?s)SQLite format 3\0.{52}otuq")
_STEP_KEY = re.compile(rb"(?m)^[ \t]*do[ \t]*=")

_ABSOLUTE_OR_PARENT_PATH = re.compile(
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
_SESSION_VARIABLE = re.compile(r"_|PATH|(?:OLD)?PWD|HOME|USER|HOSTNAME|DISPLAY|TE?MP(?:DIR)?|(?:SLURM|PBS|LSB|SSH)_.*")
_IMPORT = re.compile(
    r"\bfrom +([\w.]+) +import +(\([^)]*|.*)"
    r"""|(?:\bimport +|\s-m +|import_module\(["'])([\w.]+(?:(?: as \w+)?, *[\w.]+)*)"""
)
# As in ../common, Path(__file__).parent.parent / "lib" and $ORIGIN/../lib.
_PARENT_FOLDER = re.compile(r"""(?<!\.)\.\.[/\\"']|parent\.parent|parents\[|dirname\W+(?:os\.path\.)?dirname""")
_PART_OF_A_PATH = re.compile(r"""(?<=["'/\\])\w[\w.-]*""")
_HIDDEN_FOLDER = re.compile(r"""(?<=["'/\\])\.(?!git\b)\w[\w.-]*""")


class FileScan(NamedTuple):
    """The `fingerprints` of files and of variables at some `time`, and the files that the model has `named`."""

    fingerprints: dict[Path | str, str]
    named: set[Path]
    time: int


@dataclass(frozen=True)
class ModelLocation:
    """Where a model lies.

    Attributes
    ----------
    home, folders
        Its main folder, from which its files are named so that a study can be moved; and all its folders.
    sources, files
        The Python files whose functions its identity covers, and the other files that it is known to use.
    text
        Its command and its functions.
    is_function
        Whether it runs in Python's memory, and is no program.
    variables
        The environment variables that a program is given.
    skipped
        Files that count only if it names them.
    """

    home: Path
    folders: tuple[Path, ...]
    sources: frozenset[Path]
    files: tuple[Path, ...]
    text: str
    is_function: bool = True
    variables: Mapping[str, str] = field(default_factory=dict)
    skipped: frozenset[Path] = frozenset()

    @classmethod
    def of(cls, model: Any, identity: ModelIdentity) -> ModelLocation:
        """The location of a Python function, or of a program with its readers."""
        sources = frozenset(identity.files)
        text = "\n".join(identity.functions)
        folders = [file.parent for file in identity.files]
        if not isinstance(model, ExternalCode):
            folders.append(Path.cwd())
            return cls(folders[0], tuple(folders), sources, (), text)
        command = model.command
        files = (*model.sources, *named_by_command([*command.words, *model.env.values()], None, command.search_path))
        for name in ("PYTHONPATH", "LD_LIBRARY_PATH"):
            entries = model.env.get(name, os.environ.get(name, "")).split(os.pathsep)
            folders += filter(Path.is_absolute, map(Path, entries))
        # The script that states the study changes with every question, and the program does not run it.
        script = getattr(sys.modules.get("__main__"), "__file__", None)
        skipped = frozenset([Path(script).absolute()] if script else []) - sources - set(files)
        return cls(
            command.base, (command.base, *folders), sources, files, f"{command}\n{text}", False, model.env, skipped
        )

    def scan(self, read: Iterable[Path]) -> FileScan:
        """Fingerprint all that is near the model. `read` are the files that its runs have used."""
        start = time.time_ns()
        is_eligible = functools.cache(functools.partial(_is_eligible, _standard_streams()))
        named, listings, mentions = self._follow_names(list(filter(is_eligible, (*self.files, *read))), is_eligible)
        near: list[Path] = []
        for listing in listings:
            near += itertools.islice((path for path in listing if not _DOCUMENT.fullmatch(path.name)), FILES_PER_FOLDER)
        near = [path for path in near[:_MOST_FILES] if path not in self.skipped] + self._on_search_path(mentions)
        # A module that is loaded by a computed name may well name a table elsewhere.
        scripts = [path for path in near if has_script_name(path) and path not in named]
        for script in filter(is_eligible, scripts[:_UNNAMED_SCRIPTS]):
            near += (path for path in _mentions_in(script).paths if is_eligible(path) and not is_installed(path))
        fingerprints: dict[Path | str, str] = {}
        for path in filter(is_eligible, dict.fromkeys((*sorted(named), *near))):
            fingerprint = _fingerprint(path, path in named)
            if fingerprint is not None:
                fingerprints[path] = _source_fingerprint(path, fingerprint) if path in self.sources else fingerprint
        for name in sorted((mentions.variables - self.variables.keys()) & os.environ.keys()):
            fingerprints[name] = short_digest(os.environ[name])
        return FileScan(fingerprints, named, start)

    def _follow_names(
        self, own: list[Path], is_eligible: Callable[[Path], bool]
    ) -> tuple[set[Path], list[list[Path]], _Mentions]:
        """The files that the model names, or a script that it names, and so on; their folders' files; all mentions."""
        mentions = _Mentions.of(self.text, self.home)
        listings = {folder: list(_files_under(folder)) for folder in self.folders}
        pythons = list(filter(is_python, own))
        named: set[Path] = set()
        tried: set[Path] = set()
        waiting = deque([self.home, *own, *mentions.paths, *mentions.computed])
        while waiting:
            path = waiting.popleft()
            if path not in tried and not _SKIPPED_FILE.fullmatch(path.name):
                if is_eligible(path):
                    named.add(path)
                    waiting += self._paths_from(path, path in own, mentions)
                elif path not in listings and _is_project_folder(path):
                    listings[path] = list(_files_under(path))
            tried.add(path)
            if not waiting:
                found = (path for each in listings.values() for path in each if mentions.names(path))
                # A file of the same name in a folder that nothing mentions, such as a backup, is another file.
                in_reach = (path for path in found if path.parent in listings or path.parent.name in mentions.words)
                more = (*in_reach, *_editable_modules(mentions.modules, pythons))
                waiting += (path for path in more if path not in tried)
        return named, list(listings.values()), mentions

    def _paths_from(self, path: Path, is_own: bool, mentions: _Mentions) -> list[Path]:
        """The paths that a named file leads to. Its other mentions are added to these."""
        if is_installed(path) or (path in self.sources and not is_own):
            return []
        folders = [path.parent, path.resolve().parent] if is_program(path) else []
        more = _mentions_in(path, only_includes=not (folders or is_own))
        mentions.words |= more.words
        mentions.modules |= more.modules
        mentions.variables |= more.variables
        return [*more.paths, *more.computed, *folders]

    def _on_search_path(self, mentions: _Mentions) -> list[Path]:
        """The user's programs that a script may start. Any word may be taken for one, so they are merely near."""
        found: list[Path] = []
        for folder in map(Path, self.variables.get("PATH", os.environ.get("PATH", "")).split(os.pathsep)):
            with suppress(OSError):
                if folder.is_absolute() and not is_installed(folder):
                    found += (path for path in sorted(folder.iterdir()) if path.name in mentions.words)
        return found


@dataclass
class _Mentions:
    """What a text names. `paths` need not exist, nor those that it may have `computed` from its own folder.

    `modules` are Python's, each alone or behind the name of its package.
    """

    paths: list[Path] = field(default_factory=list)
    computed: list[Path] = field(default_factory=list)
    words: set[str] = field(default_factory=set)
    modules: set[str] = field(default_factory=set)
    variables: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, text: str, folder: Path) -> _Mentions:
        """The mentions in a text whose file is in `folder`."""
        text = _OUTPUT.sub("", _COMMENT.sub("", text))
        modules = _imported_modules(text)
        computed = [folder / part for part in sorted(set(_HIDDEN_FOLDER.findall(text)))]
        if _PARENT_FOLDER.search(text):
            parts = {*_PART_OF_A_PATH.findall(text), *modules, *(f"{module}.py" for module in modules)}
            computed += (above / part for above in folder.parents[:_PARENT_LEVELS] for part in sorted(parts))
        words = {*re.findall(r"\w+", text), *re.findall(r"[\w.+-]+", text)}
        variables = set(itertools.filterfalse(_SESSION_VARIABLE.fullmatch, map("".join, _VARIABLE.findall(text))))
        return cls(_paths_in(text, folder), computed, words, modules, variables)

    def names(self, path: Path) -> bool:
        """Whether this file is mentioned, in whatever folder. Python and MATLAB name a module without its suffix."""
        module = path.parent if path.stem in ("__init__", "__main__") else path.with_suffix("")
        if path.suffix == ".py" and not self.modules.isdisjoint([module.name, f"{module.parent.name}.{module.name}"]):
            return True
        return set((path.stem if path.suffix == ".m" else path.name).split()) <= self.words


def _mentions_in(path: Path, only_includes: bool = False) -> _Mentions:
    with suppress(OSError):
        return _cached_mentions(path, only_includes, _size_and_times(path))
    return _Mentions()


@functools.lru_cache(maxsize=2 * _MOST_FILES)
def _cached_mentions(path: Path, only_includes: bool, size_and_times: tuple[int, int, int]) -> _Mentions:
    """The mentions at the start of a text, or of an executable, which lists its libraries and their folders there."""
    with path.open("rb") as stream:
        content = stream.read(_LARGE_BYTES)
    if b"\0" in content and is_program(path):
        content = b"\n".join(re.findall(rb"[ -~]{6,}", content))
    elif b"\0" in content:
        return _Mentions()
    elif only_includes:  # a data file or an output may hold any path
        content = b"\n".join(line for line in content.splitlines() if b"include" in line.lower())
    return _Mentions.of(content.decode(errors="replace"), path.resolve().parent if path.is_symlink() else path.parent)


def _paths_in(text: str, folder: Path) -> list[Path]:
    """The absolute paths in a text, and those that lead out of its `folder`."""
    text = _FOLDER_VARIABLE.sub(lambda match: os.environ.get(match[1], match[0]), text)
    return [path_from(folder, name) for name in dict.fromkeys(_ABSOLUTE_OR_PARENT_PATH.findall(text))]


def _imported_modules(text: str) -> set[str]:
    found: set[str] = set()
    for package, members, plain in _IMPORT.findall(text):
        names = re.findall(r"[\w.]+", re.sub(r" as \w+", "", plain or members))
        for name in names if plain else [package, *(f"{package}.{name}" for name in names)]:
            parts = list(filter(None, name.split(".")))
            found.update(parts[:1], map(".".join, itertools.pairwise(parts)))
    return found


def _editable_modules(modules: set[str], pythons: Iterable[Path]) -> list[Path]:
    """Where these modules lie if they were installed by `pip install -e`, for this Python or one of those."""
    prefixes = {Path(sys.prefix), *(python.parent.parent for python in pythons)}
    roots = [root for prefix in prefixes for root in _editable_roots(prefix)]
    paths = [root / name for root in roots for module in sorted(modules) for name in (module, f"{module}.py")]
    paths += (root for root in roots if root.stem in modules)
    # Path.exists would raise on a word that is too long for a name.
    return [path for path in paths if os.path.exists(path) and is_user_file(str(path / "__init__.py"))]  # noqa: PTH110


@functools.cache
def _editable_roots(prefix: Path) -> list[Path]:
    """The paths in the files by which such an install points at its source."""
    roots = []
    user_site = Path(site.getusersitepackages())
    for folder in (*prefix.glob("lib/python*/site-packages"), prefix / "Lib/site-packages", user_site):
        for file in (*folder.glob("*.pth"), *folder.glob("__editable__*.py")):
            with suppress(OSError):
                text = file.read_text(errors="replace")
                roots += [*_paths_in(text, file.parent), *filter(Path.is_absolute, map(Path, text.splitlines()))]
    return list(dict.fromkeys(roots))


def _files_under(top: Path) -> Iterator[Path]:
    """Breadth first, without virtual environments."""
    waiting = deque([top])
    room = _LISTED_PER_FOLDER
    listed = set()
    while waiting and room > 0:
        folder = waiting.popleft()
        target = os.path.realpath(folder)
        if target in listed:  # links may form a loop
            continue
        listed.add(target)
        with suppress(OSError):
            entries = [] if is_installed(folder) else sorted(os.scandir(folder), key=lambda entry: entry.name)
            if folder != top and any(entry.name in _VIRTUAL_ENVIRONMENT_MARKS for entry in entries):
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
    """Whether it is a folder, other than those that all programs share: home, temporary, or at the top level."""
    shared = (Path(tempfile.gettempdir()), Path(os.path.expanduser("~")))  # noqa: PTH111
    return os.path.isdir(path) and len(path.parts) > 2 and path not in shared  # noqa: PTH112


def _standard_streams() -> list[os.stat_result]:
    """The files that this process's output is sent to."""
    found = []
    for descriptor in (1, 2):
        with suppress(OSError):
            found.append(os.fstat(descriptor))
    return found


def _is_eligible(streams: list[os.stat_result], path: Path) -> bool:
    """Whether it is a file, other than an open store and these `streams`."""
    if not is_file(path):
        return False
    with suppress(OSError):
        status = path.stat()
        return not is_open_store(status) and not any(os.path.samestat(status, each) for each in streams)
    return False


def short_digest(content: str | bytes) -> str:
    """A digest of 16 hexadecimal digits: short, since a store keeps thousands."""
    return digest(content).removeprefix(DIGEST_MARK)[:16]


def _fingerprint(path: Path, is_named: bool) -> str | None:
    """Its size and a digest; None for a file that does not count."""
    with suppress(OSError, InputError):
        return _cached_fingerprint(path, is_named, _size_and_times(path))
    return None


def _size_and_times(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


@functools.lru_cache(maxsize=2 * _MOST_FILES)
def _cached_fingerprint(path: Path, is_named: bool, size_and_times: tuple[int, int, int]) -> str | None:
    size, modified, _ = size_and_times
    with path.open("rb") as stream:
        content = stream.read(size if size <= _LARGE_BYTES else _HEAD_BYTES)
    is_study = path.suffix == ".toml" and b"[[step]]" in content and _STEP_KEY.search(content)
    if is_study or _STORE.match(content) or (not is_named and _RESULT_OF_OTUQ.match(content[:_HEAD_BYTES])):
        return None
    if size > _LARGE_BYTES:
        content = file_digest(path) if is_named and size <= _LARGE_NAMED_BYTES else b"%d" % modified
    return f"{size}:{short_digest(content)}"


@functools.lru_cache(maxsize=256)
def _source_fingerprint(path: Path, fingerprint: str) -> str:
    """A fingerprint of a Python file that ignores comments and layout."""
    try:
        return f"0:{short_digest(module_text(path.read_bytes()))}"
    except (OSError, SyntaxError, ValueError, RecursionError):
        return fingerprint


def has_only_grown(path: Path, fingerprint: str) -> bool:
    """Whether the file is the one of this fingerprint with something appended, as a log is."""
    size = int(fingerprint.partition(":")[0])
    with suppress(OSError), path.open("rb") as stream:
        if path.stat().st_size > size:
            return size > _LARGE_BYTES or fingerprint == f"{size}:{short_digest(stream.read(size))}"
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
