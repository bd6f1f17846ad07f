"""Write the students' notebooks from those in solutions/: python notebooks/labs/derive.py

The lines from `# BEGIN SOLUTION` to `# END SOLUTION` become placeholders. Markdown cells that begin with
`**Solution.**` are dropped, and so are all outputs.
"""

import ast
import re
import sys
from pathlib import Path

import nbformat
from nbformat import NotebookNode, v4

HERE = Path(__file__).resolve().parent
BLOCK = re.compile(r"^( *)# BEGIN SOLUTION\n(.*?)^\1# END SOLUTION$", re.MULTILINE | re.DOTALL)
MARKER = re.compile(r"#\s*(BEGIN|END)[\s_-]*SOL", re.IGNORECASE)
COMMENTARY = "**Solution.**"
NEAR_COMMENTARY = re.compile(r"^[\s*_#>]*Solutions?[\s*_]*([.:]|$)", re.IGNORECASE | re.MULTILINE)


def checked_names(source: str) -> list[str]:
    """The variables that a cell gives to `check`."""
    # IPython's magics and shell lines are not Python.
    tree = ast.parse(re.sub(r"^( *)[%!].*", r"\1pass", source, flags=re.MULTILINE))
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and ast.unparse(node.func) == "check"]
    return [keyword.value.id for call in calls for keyword in call.keywords if isinstance(keyword.value, ast.Name)]


def student_code(source: str) -> str:
    """A code cell with a placeholder for each solution."""

    def placeholder(block: re.Match[str]) -> str:
        indent, body = block.groups()
        if MARKER.search(body):
            raise ValueError(f"a solution has no end, in the cell:\n{source}")
        if indent:
            return f"{indent}return ...  # your code here"
        assigned = {
            node.id
            for node in ast.walk(ast.parse(body))
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        lines = [f"{name} = ..." for name in checked_names(source) if name in assigned]
        return "\n".join(["# Your code here.", *lines]) if lines else ""

    code = BLOCK.sub(placeholder, source).strip()
    # A mistyped marker would otherwise hand the solution to the students.
    if MARKER.search(code):
        raise ValueError(f"a solution's marker is mistyped or has no partner, in the cell:\n{source}")
    return code


def student_version(solution: NotebookNode) -> NotebookNode:
    cells = []
    for cell in solution.cells:
        if cell.cell_type == "code":
            if code := student_code(cell.source):
                cells.append(v4.new_code_cell(code, id=cell.id))
        elif not cell.source.startswith(COMMENTARY):
            if NEAR_COMMENTARY.search(cell.source):
                raise ValueError(f"a solution needs its own cell, which begins with {COMMENTARY}:\n{cell.source}")
            cells.append(NotebookNode(cell, metadata=NotebookNode()))
    # Fixed metadata, so that the result does not depend on who ran the solutions last.
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return v4.new_notebook(cells=cells, metadata={"kernelspec": kernel, "language_info": {"name": "python"}})


def main(folder: Path = HERE) -> None:
    for path in sorted((folder / "solutions").glob("*.ipynb")):
        try:
            student = student_version(nbformat.read(path, as_version=4))
        except (ValueError, SyntaxError) as error:
            sys.exit(f"{path.name}: {error}")
        nbformat.write(student, folder / path.name)
        print(f"Wrote {path.name}")


if __name__ == "__main__":
    main()
