"""The command of an external code, and the programs that it names."""

from __future__ import annotations

import os
import re
import shlex
import subprocess
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath

from otuq._base.errors import InputError
from otuq._base.validation import shown
from otuq.models.external.templates import Placeholder, Template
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

# What stands before a script that has no suffix: an interpreter with its options, awk's or sed's -f, or `source`.
_BEFORE_SCRIPT = re.compile(
    r"(?:^|[\s/\\;|&(])(?:(?:(?:ba|da|k|z|t?c)?sh|python|pypy|perl|ruby|Rscript|julia|node|octave|tclsh|lua)"
    r"[\d.]*(?:\.exe)?['\"]?(?: +-(?![cme]\b)\S+)*|(?:[gm]?awk|sed) (?:[^;|&]* )?-f|source) +$|(?:^|[;|&(]) *\. +$"
)
# What stands before the text in `sh -c TEXT`.
_BEFORE_SHELL_TEXT = re.compile(r"(?:^|[\s/])(?:ba|da|k|z|t?c)?sh -[a-z]*c $")
_MARK = re.compile(r"\0(\d+)\0")
_SHELL_WORDS = ("|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&>")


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
        """Other files are left alone: one may be a log, or an output that a trial left beside the study."""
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
