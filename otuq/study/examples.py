"""The recipes that come with otuq, for `otuq example`. A recipe is its study or script, and the files named like it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from otuq._base.errors import InputError
from otuq._base.files import replacing
from otuq._base.validation import listed, one_of

_PACKAGE = Path(__file__).parent.parent
# A wheel has them inside the package, and a checkout beside it.
_FOLDER = _PACKAGE / "recipes" if (_PACKAGE / "recipes").is_dir() else _PACKAGE.parent / "recipes"
_COMMANDS = {".toml": "otuq run", ".py": "python"}
_DATA = (".csv", ".tpl", ".py")


@dataclass(frozen=True)
class Example:
    """`main` is the file to run. Its first line is the question that it answers."""

    main: Path

    @property
    def question(self) -> str:
        """The first line, without the marks of a comment or a docstring."""
        return self.main.read_text(encoding="utf-8").partition("\n")[0].strip('#" ')

    @property
    def command(self) -> str:
        """What runs it, once it is in the current folder."""
        return f"{_COMMANDS[self.main.suffix]} {self.main.name}"

    @property
    def files(self) -> list[Path]:
        """Its own files, without the reports and stores that running it in a checkout leaves."""
        beside = sorted(self.main.parent.glob(f"{self.main.stem}.*"))
        return [self.main, *(path for path in beside if path != self.main and path.suffix in _DATA)]


def recipes() -> dict[str, Example]:
    """Every recipe, by name."""
    paths = sorted(path for path in _FOLDER.glob("*") if path.suffix in _COMMANDS and "." not in path.stem)
    return {path.stem: Example(path) for path in paths}


def copy_recipe(name: str, folder: Path) -> Example:
    """Write a recipe's files into `folder`. If one of them is there with other contents, nothing is written."""
    known = recipes()
    recipe = known[one_of("example", name.removesuffix(".toml").removesuffix(".py"), known)]
    texts = {folder / path.name: path.read_bytes() for path in recipe.files}
    taken = [path for path in texts if path.exists() or path.is_symlink()]
    if edited := [path.name for path in taken if not path.is_file() or path.read_bytes() != texts[path]]:
        raise InputError(f"{listed(edited)} is already here, and would be overwritten. Move it, or use another folder.")
    for path in (path for path in texts if path not in taken):
        with replacing(path) as stream:
            stream.write(texts[path].decode())
    return recipe
