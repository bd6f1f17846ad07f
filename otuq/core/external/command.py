"""The command of an external code, and the files that it names."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath

from otuq.core.checks import shown
from otuq.core.errors import InputError
from otuq.core.external.templates import Placeholder, Template

_SCRIPTS = {
    ".py",
    ".sh",
    ".bash",
    ".pl",
    ".rb",
    ".r",
    ".m",
    ".jl",
    ".js",
    ".tcl",
    ".lua",
    ".awk",
    ".jar",
    ".bat",
    ".ps1",
}
_SHELL_WORDS = ("|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&>")
_WORD = r"""(?<![^\s;|&(])[^\s;|&()<>'"]+(?![^\s;|&()<>])"""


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

    def programs(self) -> dict[str, Path]:
        """The executables and the scripts that it names, by the words that name them."""
        if not self.shell:
            found = {word: self._script(word) for word in self.words[1:]} | {
                self.words[0]: self._program(self.words[0])
            }
        else:
            found = {word: self._script(word) for word in _shell_words(self.words[0])}
            heads = (_shell_words(part)[:1] for part in re.split(r"[;|&\n]+", re.sub(r"\b\w+=\S*", "", self.words[0])))
            found |= {word: self._program(word) for head in heads for word in head}
        return {word: path for word, path in found.items() if path is not None}

    def check_installed(self) -> None:
        """Refuse a program that is not there."""
        word = self.words[0]
        if self.shell or self._is_own(word):
            return
        if (path := self._program(word)) is None:
            raise InputError(f"the program {shown(word)} is neither on PATH nor in {self.base}.")
        if not os.access(path, os.X_OK):
            raise InputError(f"{path} is not executable. Make it so, or put its interpreter before it in the command.")

    def templates(self, names: Collection[str], markers: tuple[str, str]) -> tuple[Template, ...]:
        """The words with their placeholders. A run starts in its own folder, so local programs get their whole path."""
        local = {word: str(path) for word, path in self.programs().items() if path == self.base / word}

        def anchored(piece: str | Placeholder) -> str | Placeholder:
            if isinstance(piece, Placeholder):
                return piece
            return re.sub(_WORD, lambda match: _quoted(local[match[0]]) if match[0] in local else match[0], piece)

        if self.shell:
            return (Template(tuple(map(anchored, Template.parse(self.words[0], names, markers, False).pieces))),)
        return tuple(
            Template((local[word],)) if word in local else Template.parse(word, names, markers, False)
            for word in self.words
        )

    def _is_own(self, word: str) -> bool:
        return any(PurePath(word).is_relative_to(name) for name in self.own)

    def _script(self, word: str) -> Path | None:
        """Other files are left alone: one may be a log, or an output that a trial left beside the study."""
        return self._local(word) if PurePath(word).suffix.lower() in _SCRIPTS or self._is_binary(word) else None

    def _is_binary(self, word: str) -> bool:
        """As the solver is in `mpirun -n 4 ./solver`. Some disks mark every file as executable."""
        if (path := self._local(word)) is None or not os.access(path, os.X_OK | os.R_OK):
            return False
        with path.open("rb") as stream:
            return stream.read(4).startswith((b"#!", b"\x7fELF", b"MZ", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe"))

    def _local(self, word: str) -> Path | None:
        # os.path.isfile, unlike Path.is_file, takes a word that is too long for a name.
        return self.base / word if not self._is_own(word) and os.path.isfile(self.base / word) else None  # noqa: PTH113

    def _program(self, word: str) -> Path | None:
        if self._is_own(word) and PurePath(word).name != word:
            return None
        on_path = PurePath(word).name == word and shutil.which(word, path=self.search_path)
        return Path(on_path).absolute() if on_path else self._local(word)


def _split(command: str) -> list[str]:
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", "\\" * (os.name == "posix")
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


def _shell_words(text: str) -> list[str]:
    """The words, without the files that output is sent to."""
    lexer = shlex.shlex(re.sub(r">+\s*\S+", " ", text), posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    try:
        return list(lexer)
    except ValueError:
        return text.split()


def _quoted(path: str) -> str:
    return shlex.quote(path) if os.name == "posix" else subprocess.list2cmdline([path])


def filled(words: Sequence[Template], shell: bool, values: Mapping[str, float]) -> list[str] | str:
    """The command of one run."""
    return words[0].filled(values) if shell else [word.filled(values) for word in words]
