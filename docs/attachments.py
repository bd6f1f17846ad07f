"""A hook of MkDocs: the labs' page, and the recipes and notebooks as files to download, go into the built manual."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parent.parent
_ATTACHED = ("recipes/*.toml", "recipes/*.py", "notebooks/*/**/*.ipynb", "notebooks/labs/*.md", "notebooks/labs/*/*.py")
# In the manual they lie among the pages, and in the repository beside docs/.
_STEP_ASIDE = re.compile(r"(?<=\]\()\.\./(?=recipes/|notebooks/)|(?<=\]\(\.\./\.\./)docs/")


def on_files(files: Files, config: Any) -> Files:
    for path in (path for pattern in _ATTACHED for path in sorted(_ROOT.glob(pattern))):
        if ".ipynb_checkpoints" not in path.parts:
            files.append(File.generated(config, path.relative_to(_ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return _STEP_ASIDE.sub("", markdown)
