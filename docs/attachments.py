"""A hook of MkDocs: the recipes and notebooks that the pages link to go into the built manual, as files to download."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parent.parent
_OUTSIDE = re.compile(r"\]\(\.\./((?:recipes|notebooks)/[^)#]+)")


def on_files(files: Files, config: Any) -> Files:
    linked = {name for page in files.documentation_pages() for name in _OUTSIDE.findall(page.content_string)}
    for name in sorted(linked):
        files.append(File.generated(config, name, abs_src_path=str(_ROOT / name)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return _OUTSIDE.sub(r"](\1", markdown)
