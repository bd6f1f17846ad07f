"""`ExternalCode`: a program that reads a deck and writes its results, as a model."""

from __future__ import annotations

import copy
import os
import socket
import stat
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from otuq._base.errors import InputError, concerning
from otuq._base.files import FilePath, as_path, encoding_of, file_digest, read_bytes, stamp
from otuq._base.limits import TEMPLATE_BYTES
from otuq._base.validation import Array, finite, flag, listed, name_list, positive, shown, whole
from otuq.inputs.inputs import Inputs
from otuq.models.adapters import Adapter, Code
from otuq.models.external.command import Command
from otuq.models.external.launch import RECORD, Deck, Launcher
from otuq.models.external.process import LOGS
from otuq.models.external.readers import FileReader, Reader, inner_name
from otuq.models.external.templates import RoundingCheck, Template, most_characters
from otuq.models.outcomes import UNNAMED
from otuq.models.returns import refuse_shared_names

Files: TypeAlias = FilePath | Sequence[FilePath] | Mapping[str, FilePath]

_TEMPLATE_SUFFIXES = (".template", ".tmpl", ".tpl")


class ExternalCode(Code):
    """A program, run in a new folder for each point. Paths start from the current folder, when this is made.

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
        """Make one run, to try the wrapping.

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
        """The templates are read afresh for each workflow, and stay as they are until it ends."""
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
