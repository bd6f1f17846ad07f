"""The command of an external code, and the files that it names."""

from __future__ import annotations

import itertools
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

_SCRIPT = re.compile(r"(?i).+\.(?:py|sh|bash|pl|rb|r|m|jl|js|tcl|lua|awk|jar|bat|ps1)")
_LAUNCHER = re.compile(
    r"env|exec|nice|ionice|nohup|time|timeout|stdbuf|taskset|numactl|setsid|xvfb-run|wine|(?:mpi|s|ap|js|ib)run|mpiexec"
)
_SHELL = re.compile(r"(?:ba|da|k|z|t?c)?sh")
_INTERPRETER = re.compile(rf"{_SHELL.pattern}|python|pypy|perl|ruby|[gm]?awk|Rscript|julia|node|octave|tclsh|lua")
_SHELL_WORDS = ("|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&>")
_PREFIX = re.compile(r"\w+=.*|if|then|else|elif|while|until|do|!|\{")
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
        found = self._named_in_text(self.words[0]) if self.shell else self._named(self.words)
        return {word: path for word, path in found.items() if path is not None}

    def _named_in_text(self, text: str) -> dict[str, Path | None]:
        return {word: path for words in _simple_commands(text) for word, path in self._named(words).items() if path}

    def _named(self, words: Sequence[str]) -> dict[str, Path | None]:
        head, rest = words[0], words[1:]
        found = {word: self._script(word) for word in rest} | {head: self._program(head)}
        # A path that is joined to its option, as in --script=/opt/post.py.
        joined = (match[1] for word in rest if (match := re.fullmatch(r"(?:-\w|[-\w]+=)(/.+)", word)))
        found |= {word: self._script(word) for word in joined}
        if _LAUNCHER.fullmatch(_bare_name(head)):
            start = next((index for index, word in enumerate(rest) if self._is_launched(word)), None)
            return found if start is None else found | self._named(rest[start:])
        if (index := _shell_text(words)) is not None:
            return found | self._named_in_text(words[index])
        if _INTERPRETER.fullmatch(_bare_name(head)):
            # Awk's first word is its program, unless -f names a file.
            after = rest if "awk" not in _bare_name(head) or "-f" in rest[:1] else ()
            script = next((word for word in after if word in ("-c", "-m", "-e") or word[:1] != "-"), "")
            found |= {script: self._local(script)}
        return found

    def _is_launched(self, word: str) -> bool:
        """Whether it is the program among a launcher's words, which a list of hosts is not."""
        return bool(self._script(word) or (PurePath(word).name == word and shutil.which(word, path=self.search_path)))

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

        def parsed(index: int, word: str) -> Template:
            template = Template.parse(word, names, markers, False)
            if self.shell or index == _shell_text(self.words):
                return Template(tuple(map(anchored, template.pieces)))
            return Template((local[word],)) if word in local else template

        return tuple(itertools.starmap(parsed, enumerate(self.words)))

    def _is_own(self, word: str) -> bool:
        return any(PurePath(word).is_relative_to(name) for name in self.own)

    def _script(self, word: str) -> Path | None:
        """Other files are left alone: one may be a log, or an output that a trial left beside the study."""
        return self._local(word) if _SCRIPT.fullmatch(word) or self._is_binary(word) else None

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


def _bare_name(word: str) -> str:
    """python, for /usr/bin/python3.11 or python.exe."""
    return re.sub(r"[\d.]*(?:\.exe)?$", "", PurePath(word).name)


def _shell_text(words: Sequence[str]) -> int | None:
    """The place of the text in `sh -c TEXT`."""
    for index in range(2, len(words)):
        if _SHELL.fullmatch(_bare_name(words[index - 2])) and re.fullmatch(r"-[a-z]*c", words[index - 1]):
            return index
    return None


def _simple_commands(text: str) -> list[list[str]]:
    """The words of each, without the variables that are set before it and the files that output is sent to."""
    text = re.sub(r">+\s*\S+", " ", text.replace("\\\n", " ")).replace("\n", " ; ")
    lexer = shlex.shlex(text, posix=True, punctuation_chars=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    try:
        words = list(lexer)
    except ValueError:
        words = text.split()
    groups = itertools.groupby(words, key=lambda word: bool(re.fullmatch(r"[;|&()]+", word)))
    commands = (list(itertools.dropwhile(_PREFIX.fullmatch, group)) for is_mark, group in groups if not is_mark)
    return [command for command in commands if command]


def _quoted(path: str) -> str:
    return shlex.quote(path) if os.name == "posix" else subprocess.list2cmdline([path])


def filled(words: Sequence[Template], shell: bool, values: Mapping[str, float]) -> list[str] | str:
    """The command of one run."""
    return words[0].filled(values) if shell else [word.filled(values) for word in words]
