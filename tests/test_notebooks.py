import functools
import re
import runpy
from types import SimpleNamespace

import nbformat
import pytest
from cases import ROOT

pytestmark = pytest.mark.integration

NOTEBOOKS = sorted((ROOT / "notebooks" / "courses").glob("*.ipynb"))
LONGEST = ("baccou", "bect", "dubreuil", "moutoussamy")
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?")
SECTION = re.compile(r"\[\w+\]\(\.\./notebooks/courses/(\w+)\.ipynb\), (.+)")

refresh = SimpleNamespace(**runpy.run_path(str(ROOT / "notebooks" / "refresh.py")))


@pytest.mark.parametrize(
    "path",
    [pytest.param(path, marks=[pytest.mark.slow] * path.stem.startswith(LONGEST)) for path in NOTEBOOKS],
    ids=lambda path: path.stem,
)
def test_a_notebook_runs_cleanly_and_is_stored_with_its_outputs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert not any("execution" in cell.metadata for cell in code)
    assert refresh.faults(notebook, tmp_path) == []
    # The notebooks assert that their figures agree with the course's, so a wrong one raises here.
    refresh.execute(notebook, tmp_path)
    assert refresh.faults(notebook, tmp_path) == []


def test_a_notebook_that_prints_a_path_or_a_warning_is_left_as_it_was(tmp_path):
    sources = ["import sys; print(sys.prefix + '/lib')", "print(6 * 7)", "print('careful', file=sys.stderr)"]
    path = tmp_path / "faulty.ipynb"
    nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source) for source in sources]), path)
    before = path.read_bytes()
    assert [fault.split(":")[0] for fault in refresh.refresh(path)] == ["cell 1", "cell 3"]
    assert path.read_bytes() == before


@functools.cache
def stored_outputs():
    """The outputs of each section, by the notebook's name and the section's title."""
    sections = {}
    for path in NOTEBOOKS:
        outputs = []
        for cell in nbformat.read(path, as_version=4).cells:
            if cell.cell_type == "markdown":
                for title in re.findall(r"^## (.+)", cell.source, re.MULTILINE):
                    outputs = sections[path.stem, title] = []
            outputs += cell.get("outputs", [])
    return sections


def index():
    """The example, the section and our figures, for each row of the index."""
    lines = (ROOT / "docs" / "courses.md").read_text(encoding="utf-8").splitlines()
    rows = [line.split("|")[1:-1] for line in lines if line.startswith("| ") and not line.startswith("| where |")]
    return [
        (example.strip(), SECTION.fullmatch(section.strip()).groups(), ours.strip())
        for _, example, section, _, ours, _ in rows
    ]


def stands_in(ours, outputs):
    """Whether the outputs print these figures, digit for digit and in this order."""
    pictures = [output for output in outputs if "image/png" in output.get("data", {})]
    if ours == "a picture":
        return bool(pictures)
    texts = [output.get("text") or output.data["text/plain"] for output in outputs if output not in pictures]
    printed, figures = iter(NUMBER.findall("\n".join(texts))), NUMBER.findall(ours)
    return bool(figures) and all(figure in printed for figure in figures)


def test_the_index_names_every_section_and_no_other():
    assert {section for _, section, _ in index()} == set(stored_outputs())


def test_our_figures_in_the_index_stand_in_the_stored_outputs():
    rows = [row for row in index() if row[2] != "none"]
    assert len(rows) > 100
    assert [(name, ours) for name, section, ours in rows if not stands_in(ours, stored_outputs()[section])] == []


@pytest.mark.parametrize("ours", ["0.12", "0.1251", "125", "2.5e-03", "-2.5e-03, 0.125", "a picture", "see there"])
def test_a_figure_that_has_drifted_is_seen(ours):
    outputs = [nbformat.v4.new_output("stream", text="P = 0.125, slope -2.5e-03")]
    assert stands_in("0.125, -2.5e-03", outputs)
    assert not stands_in(ours, outputs)
