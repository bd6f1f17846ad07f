"""`ExternalCode`: a program that reads a deck (its input file) and writes its results, as a model; and its command."""

from __future__ import annotations

import copy
import os
import re
import shlex
import socket
import stat
import subprocess
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any, TypeAlias

import numpy as np

from otuq._base.errors import InputError, concerning
from otuq._base.files import FilePath, as_path, encoding_of, file_digest, read_bytes, stamp
from otuq._base.limits import TEMPLATE_BYTES
from otuq._base.validation import Array, finite, flag, listed, name_list, positive, shown, whole
from otuq.inputs.inputs import Inputs
from otuq.models.adapters import Adapter, Code
from otuq.models.external.launch import RECORD, Deck, Launcher
from otuq.models.external.process import LOGS
from otuq.models.external.readers import FileReader, Reader, inner_name
from otuq.models.external.templates import Placeholder, RoundingCheck, Template, most_characters
from otuq.models.file_access import (
    WORD,
    has_script_name,
    is_file,
    is_installed,
    is_program,
    is_python,
    named_by_command,
    on_path,
    unquoted,
)
from otuq.models.outcomes import UNNAMED
from otuq.models.returns import refuse_shared_names

Files: TypeAlias = FilePath | Sequence[FilePath] | Mapping[str, FilePath]

_TEMPLATE_SUFFIXES = (".template", ".tmpl", ".tpl")
# What stands before a script that has no suffix: an interpreter with its options, awk's or sed's -f, or `source`.
_BEFORE_SCRIPT = re.compile(
    r"(?:^|[\s/\\;|&(])(?:(?:(?:ba|da|k|z|t?c)?sh|python|pypy|perl|ruby|Rscript|julia|node|octave|tclsh|lua)"
    r"[\d.]*(?:\.exe)?['\"]?(?: +-(?![cme]\b)\S+)*|(?:[gm]?awk|sed) (?:[^;|&]* )?-f|source) +$|(?:^|[;|&(]) *\. +$"
)
# What stands before the text in `sh -c TEXT`.
_BEFORE_SHELL_TEXT = re.compile(r"(?:^|[\s/])(?:ba|da|k|z|t?c)?sh -[a-z]*c $")
_MARK = re.compile(r"\0(\d+)\0")
_SHELL_WORDS = ("|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&>")


class ExternalCode(Code):
    """A program, run in a new folder for each point. Relative paths start from the folder current at creation.

    Parameters
    ----------
    command
        A list of words, or a text that is cut into words. It may hold placeholders.
    templates
        Files that are written into the folder with each `{name}` or `{name:12.5e}` replaced by that input's value: a
        path, a list, or a dict from the name in the folder to the path.
    outputs
        For each name: a regular expression on standard output; a function of the folder; or a dict with `file`, one of
        `regex`, `column` and `json`, and perhaps `take`, `time` and `line_end`. One function may also give them all.
    timeout
        The seconds after which a run has failed.
    files
        Files and folders that are copied as they are, given as `templates` are.
    shell
        Hand the text of `command` to the shell.
    env
        Variables to add to the environment.
    statuses
        The exit statuses of a sound run.
    markers
        The texts around a placeholder.
    folder
        Where the runs' folders go. That of a failed run is kept.
    keep
        Keep those of sound runs too.

    Examples
    --------
    >>> import sys, otuq as uq
    >>> code = uq.ExternalCode([sys.executable, "-c", "print('area =', {a} * {b})"], outputs={"area": r"= (\\S+)"})
    >>> code(a=2, b=3.5)
    {'area': 7.0}
    """

    def __init__(
        self,
        command: str | FilePath | Sequence[str | FilePath],
        templates: Files = (),
        outputs: Mapping[str, Any] | Callable[[Path], Any] | None = None,
        timeout: float | None = None,
        *,
        files: Files = (),
        shell: bool = False,
        env: Mapping[str, str] | None = None,
        statuses: Sequence[int] = (0,),
        markers: Sequence[str] = ("{", "}"),
        folder: FilePath = "otuq-runs",
        keep: bool = False,
    ) -> None:
        self.templates = _by_name_in_folder("templates", templates, _TEMPLATE_SUFFIXES)
        self.files = _by_name_in_folder("files", files, ())
        self.env = _environment(env)
        self.markers = _markers(markers)
        words = Command.split(command, flag("shell", shell))
        self.command = Command(words, shell, Path.cwd(), [*self.templates, *self.files], self.env.get("PATH"))
        self.readers = _readers(outputs)
        self.timeout = None if timeout is None else positive("timeout", timeout)
        if not isinstance(statuses, list | tuple) or not statuses:
            raise InputError(
                f"statuses must list the exit statuses of a sound run, such as [0, 1]; got {shown(statuses)}."
            )
        self.statuses = tuple(whole("an exit status", status, least=0) for status in statuses)
        self.folder = as_path(folder).absolute()
        self.keep = flag("keep", keep)
        for name, path in self.templates.items():
            read_bytes(path, TEMPLATE_BYTES)
            if name in self.files:
                raise InputError(f"{shown(name)} is both a template and one of the files. Keep one of them.")
        for path in self.files.values():
            if self.folder.resolve().is_relative_to(path.resolve()):
                raise InputError(f"{path} is copied for each run, and holds the runs' folders. Set folder elsewhere.")

    def __call__(self, /, **values: float) -> Any:
        """Make one run, to test the templates, the command and the readers.

        Parameters
        ----------
        **values
            The value of each input.

        Returns
        -------
        dict
            The outputs by name; or what the one function of `outputs` returns.
        """
        self.check_installed()
        row = np.array([finite(name, value) for name, value in values.items()])
        try:
            outputs = self._launcher(list(values)).run(row).value
        finally:
            self.clean_up()
        if UNNAMED in self.readers:
            return outputs
        return {name: np.asarray(value).tolist() for name, value in outputs.items()}

    def at_times(self, times: Array | None) -> Code:
        if times is None or not self._timed_readers():
            return self
        code = copy.copy(self)
        code.readers = self.readers | {
            name: replace(reader, times=tuple(times.tolist())) for name, reader in self._timed_readers().items()
        }
        return code

    def _timed_readers(self) -> dict[str, FileReader]:
        return {name: each for name, each in self.readers.items() if isinstance(each, FileReader) and each.has_time}

    def _times(self) -> Array | None:
        """The times that its series are interpolated at, if any is."""
        for name, reader in self._timed_readers().items():
            if reader.times is None:
                raise InputError(
                    f"the output {shown(name)} is to be interpolated in time, and the model has no times. Give them, "
                    "as in uq.Model(code, times=[0, 60, 120]), or as times under [model] in a study."
                )
            return np.array(reader.times)
        return None

    def adapter(self, inputs: Inputs) -> Adapter:
        launcher = self._launcher(inputs.names)
        texts = [*launcher.words, *(deck.template for deck in launcher.decks.values())]
        placeholders = list(dict.fromkeys(each for text in texts for each in text.placeholders))
        used = {placeholder.name for placeholder in placeholders}
        notes = []
        if unused := [name for name in inputs.random_names if name not in used]:
            problem = (
                f"{listed(unused)} stands in no template and not in the command, so the program never gets it. Write "
                f"{unused[0].join(self.markers)} where its value goes, or make it a constant."
            )
            if len(unused) == len(inputs.random_names):
                raise InputError(problem)
            notes.append(problem)
        names = None if UNNAMED in self.readers else list(self.readers)
        refuse_shared_names(self.readers, inputs.names)
        watch = RoundingCheck(placeholders, inputs)
        return Adapter(launcher, False, names, self._times(), warnings=notes, cost="program", watch=watch)

    def check_installed(self) -> None:
        self.command.check_installed()

    def clean_up(self) -> None:
        with suppress(OSError):
            self.folder.rmdir()  # only if it is empty

    @property
    def sources(self) -> list[Path]:
        """Every file that its runs depend on, as far as it knows."""
        return [*self.templates.values(), *self._copied().values(), *self.command.programs().values()]

    def identity(self) -> dict[str, Any]:
        found: dict[str, Any] = {**self.command.identity(), "shell": self.command.shell}
        found |= {"markers": self.markers, "env": self.env, "statuses": self.statuses}
        files = {"program": self.command.programs(), "template": self.templates, "file": self._copied()}
        for kind, paths in files.items():
            found |= {f"the {kind} {name}": file_digest(path) for name, path in paths.items()}
        for name, reader in self.readers.items():
            found[f"the reader of {name or 'the outputs'}"] = (
                reader.identity() if isinstance(reader, FileReader) else reader
            )
        return found

    def describe(self) -> str:
        lines = [str(self.command), *(f"{name} from the template {path.name}" for name, path in self.templates.items())]
        for name, reader in self.readers.items():
            how = reader if isinstance(reader, FileReader) else f"{getattr(reader, '__name__', 'a function')}(folder)"
            lines.append(f"{name or 'outputs'}: {how}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"ExternalCode({str(self.command)!r})"

    def _copied(self) -> dict[str, Path]:
        """`files`, with each folder as the files in it."""
        found: dict[str, Path] = {}
        for name, path in self.files.items():
            if path.is_dir():
                inside = (Path(top, file) for top, _, files in os.walk(path, followlinks=True) for file in files)
                found |= {f"{name}/{file.relative_to(path).as_posix()}": file for file in inside}
            else:
                found[name] = path
        return found

    def _launcher(self, names: Collection[str]) -> Launcher:
        """The launcher of one workflow. It reads the templates once, so later edits do not affect that workflow."""
        contents = {name: read_bytes(path, TEMPLATE_BYTES) for name, path in self.templates.items()}
        encodings = {name: encoding_of(content) for name, content in contents.items()}
        # Bytes of any other encoding pass through as they are.
        texts = {name: content.decode(encodings[name], "surrogateescape") for name, content in contents.items()}
        limit = most_characters(str(self.command), texts.values())
        decks = {}
        for name, path in self.templates.items():
            with concerning(path.name):
                mode = stat.S_IMODE(path.stat().st_mode) | stat.S_IRUSR | stat.S_IWUSR
                decks[name] = Deck(
                    Template.parse(texts[name], names, self.markers).limited_to(limit), encodings[name], mode
                )
        with concerning("the command"):
            words = self.command.templates(names, self.markers)
        return Launcher(
            names=list(names),
            words=words,
            shell=self.command.shell,
            decks=decks,
            files=self.files,
            readers=self.readers,
            environment=self.env,
            timeout=self.timeout,
            statuses=self.statuses,
            root=self.folder,
            keep=self.keep,
            host=socket.gethostname(),
            stamps={path: stamp(path) for path in (*self.command.programs().values(), *self._copied().values())},
        )


def _by_name_in_folder(what: str, stated: object, suffixes: tuple[str, ...]) -> dict[str, Path]:
    """Each name in a run's folder, and the file that it comes from."""
    stated = [stated] if isinstance(stated, str | os.PathLike) else stated or []
    if isinstance(stated, Mapping):
        pairs = [(name, as_path(path)) for name, path in stated.items()]
    elif isinstance(stated, list | tuple):
        pairs = [
            (path.stem if path.suffix in suffixes else path.absolute().name, path) for path in map(as_path, stated)
        ]
    else:
        raise InputError(f"{what} must be a path, a list of paths, or a dict from names to paths; got {shown(stated)}.")
    found: dict[str, Path] = {}
    for name, path in pairs:
        if not os.path.exists(path):  # noqa: PTH110 - Path.exists raises on a deck that is given in place of its path
            is_swapped = isinstance(stated, Mapping) and os.path.exists(name)  # noqa: PTH110
            advice = " The dict maps the name in the run's folder to the path, not the reverse." if is_swapped else ""
            raise InputError(f"{what}: there is no file {shown(str(path))}.{advice}")
        name = inner_name(f"a name in {what}", name)
        if name in (*found, *LOGS.values(), RECORD):
            raise InputError(f"{what}: the name {shown(name)} is taken in the run's folder. Give a dict, with another.")
        found[name] = path.absolute()
    return found


def _readers(outputs: object) -> dict[str, Reader]:
    if callable(outputs):
        return {UNNAMED: outputs}
    if not isinstance(outputs, Mapping) or not outputs:
        raise InputError(
            f"outputs must say how to read each output, as in {{'stress': 'stress = (\\S+)'}}; got {shown(outputs)}."
        )
    readers: dict[str, Reader] = {}
    for name in name_list("outputs", outputs):
        with concerning(f"output {shown(name)}"):
            readers[name] = outputs[name] if callable(outputs[name]) else FileReader.of(outputs[name])
    return readers


def _environment(env: object) -> dict[str, str]:
    env = {} if env is None else env
    if not isinstance(env, Mapping) or not all(
        isinstance(name, str) and name and "=" not in name and isinstance(value, str | int | os.PathLike)
        for name, value in env.items()
    ):
        raise InputError(f"env must map names of variables to texts, got {shown(env)}.")
    return {name: str(value) for name, value in env.items()}


def _markers(markers: Any) -> tuple[str, str]:
    is_pair = isinstance(markers, list | tuple) and len(markers) == 2
    if not (is_pair and all(isinstance(marker, str) and marker.strip() for marker in markers)):
        raise InputError(
            f"markers must be the two texts around a placeholder, such as ['<<', '>>']; got {shown(markers)}."
        )
    return markers[0], markers[1]


@dataclass(frozen=True)
class Command:
    """`words` as the user wrote them; for the shell, one text. Files are looked for from `base`.

    `own` are the files that each run has in its folder, and `search_path` stands for PATH if it is not None.
    """

    words: tuple[str, ...]
    shell: bool
    base: Path
    own: Collection[str]
    search_path: str | None

    @staticmethod
    def split(command: object, shell: bool) -> tuple[str, ...]:
        """The words of a command that is given as a text or as a list."""
        if isinstance(command, os.PathLike):
            command = [command]
        if isinstance(command, str):
            words = [command] if shell else _split(command)
        elif isinstance(command, Sequence) and all(
            isinstance(word, str | os.PathLike | int | float) for word in command
        ):
            if shell:
                raise InputError("with shell=True, the command is one text, as it would be typed.")
            words = [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in command]
        else:
            raise InputError(f"command must be a text or a list of words, got {shown(command)}.")
        if not words or not words[0].strip() or any("\0" in word for word in words):
            raise InputError(f"command must name a program, got {shown(command)}.")
        return tuple(words)

    def __str__(self) -> str:
        return self.words[0] if self.shell else shlex.join(self.words)

    def identity(self) -> dict[str, str]:
        """Its text for a store. The path of Python changes with an upgrade, and is left out."""
        text = WORD.sub(lambda word: "python" if is_python(PurePath(unquoted(word))) else word[0], str(self))
        return {"the command" if text == str(self) else "the command, with any Python": text}

    def programs(self) -> dict[str, Path]:
        """The user's executables and scripts that it names, by their names."""
        found = {word: self.base / word for word in self._marked()[1]}
        for path in named_by_command(self.words, None, self.search_path):
            if path not in found.values() and is_program(path):
                found[path.name if on_path(path.name, self.search_path) == path else str(path)] = path
        return {name: path for name, path in found.items() if not is_installed(path)}

    def check_installed(self) -> None:
        """Refuse a program that is not there."""
        word = self.words[0]
        if self.shell or self._is_own(word):
            return
        path = on_path(word, self.search_path) or self._local(word)
        if path is None:
            raise InputError(f"the program {shown(word)} is neither on PATH nor in {self.base}.")
        if not os.access(path, os.X_OK):
            raise InputError(f"{path} is not executable. Make it so, or put its interpreter before it in the command.")

    def templates(self, names: Collection[str], markers: tuple[str, str]) -> tuple[Template, ...]:
        """The words with their placeholders. A run starts in its own folder, so local programs get absolute paths."""
        words, programs = self._marked()

        def with_absolute_paths(index: int, piece: str | Placeholder) -> str | Placeholder:
            if isinstance(piece, Placeholder):
                return piece
            quote = _quoted if self._is_shell_text(index) else str
            return _MARK.sub(lambda mark: quote(str(self.base / programs[int(mark[1])])), piece)

        return tuple(
            Template(
                tuple(
                    with_absolute_paths(index, piece)
                    for piece in Template.parse(word, names, markers, is_file=False).pieces
                )
            )
            for index, word in enumerate(words)
        )

    def _marked(self) -> tuple[list[str], list[str]]:
        """The words with a `_MARK` in place of each local program, whose path may hold braces; and those programs."""
        programs: list[str] = []

        def marked(word: str, before: str) -> str | None:
            if not self._is_local_program(word, before):
                return None
            programs.append(word)
            return f"\0{len(programs) - 1}\0"

        def in_text(match: re.Match[str]) -> str:
            mark = None if match["target"] else marked(unquoted(match), match.string[: match.start()])
            return mark or match[0]

        words = [
            WORD.sub(in_text, word) if self._is_shell_text(index) else marked(word, self._before(index)) or word
            for index, word in enumerate(self.words)
        ]
        return words, programs

    def _before(self, index: int) -> str:
        return "".join(f"{word} " for word in self.words[:index])

    def _is_shell_text(self, index: int) -> bool:
        return self.shell or bool(_BEFORE_SHELL_TEXT.search(self._before(index)))

    def _is_local_program(self, word: str, before: str) -> bool:
        """Whether `word` is a program or a script in `base`. Any other file there may be a log or an old output."""
        path = self._local(word)
        if path is None:
            return False
        if _BEFORE_SCRIPT.search(before) or (before and has_script_name(path)):
            return True
        return (not before or is_program(path)) and on_path(word, self.search_path) in (None, path)

    def _is_own(self, word: str) -> bool:
        return any(PurePath(word).is_relative_to(name) for name in self.own)

    def _local(self, word: str) -> Path | None:
        return self.base / word if not self._is_own(word) and is_file(self.base / word) else None


def _split(command: str) -> list[str]:
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = ""
    lexer.escape = "\\" if os.name == "posix" else ""  # on Windows it separates folders
    try:
        words = list(lexer)
    except ValueError as error:
        raise InputError(f"the command cannot be cut into words: {str(error).lower()}.") from None
    bare = re.sub(r""""[^"]*"|'[^']*'""", "_", command).split()
    if marks := [word for word in bare if word in _SHELL_WORDS or word.startswith(("<", ">", "2>"))]:
        raise InputError(
            f"the command has {shown(marks[0])}, which only a shell understands. Set shell=True, or give the command "
            "as a list if the program is to get that word."
        )
    return words


def _quoted(path: str) -> str:
    return shlex.quote(path) if os.name == "posix" else subprocess.list2cmdline([path])
