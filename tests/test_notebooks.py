import nbformat
import pytest
from cases import ROOT
from nbclient import NotebookClient

NOTEBOOKS = sorted((ROOT / "notebooks" / "courses").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_cleanly_and_is_stored_with_its_outputs(path, tmp_path, monkeypatch):
    # A progress bar is no fault, and whether it appears depends on the machine's speed.
    monkeypatch.setenv("TQDM_DISABLE", "1")
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    # The notebooks assert that their figures agree with the course's, so a wrong one raises here.
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert not [output.text for cell in code for output in cell.outputs if output.get("name") == "stderr"]
