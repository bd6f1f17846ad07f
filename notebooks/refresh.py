"""Execute the course notebooks and the labs' solutions in place. Nothing of the machine or the hour is stored.

python notebooks/refresh.py                  # all of them
python notebooks/refresh.py baccou lebrun    # those whose name holds one of these words
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError
from nbformat import NotebookNode

HERE = Path(__file__).resolve().parent
COURSES, SOLUTIONS = HERE / "courses", HERE / "labs" / "solutions"
LIMIT = 120  # seconds for one notebook
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"file_extension": ".py", "name": "python", "pygments_lexer": "ipython3"},
}


def execute(notebook: NotebookNode, folder: str | Path) -> None:
    """Run every cell, with `folder` as the current one, and drop the records of the run."""
    # Whether a progress bar appears depends on the machine's speed. Idle BLAS threads only burn time.
    quiet = {"TQDM_DISABLE": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    client = NotebookClient(notebook, timeout=300, record_timing=False, coalesce_streams=True)
    client.execute(cwd=str(folder), env=os.environ | quiet)
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)


def faults(notebook: NotebookNode, folder: str | Path) -> list[str]:
    """List the outputs that should not be stored: standard error, and paths of this machine."""
    places = {str(folder), str(HERE.parent), sys.prefix, str(Path.home())}
    found = []
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            text = output.get("text") or output.get("data", {}).get("text/plain", "")
            if output.get("name") == "stderr" or any(place + os.sep in text for place in places):
                found.append(f"cell {cell.execution_count}: {text.strip()}")
    return found


def refresh(path: Path) -> list[str]:
    """Execute one notebook and write it back. Return its faults, in which case the file is left as it was."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        try:
            # A lab finds its checks from its own folder.
            execute(notebook, SOLUTIONS if path.parent == SOLUTIONS else folder)
        except (CellExecutionError, CellTimeoutError) as error:
            return [str(error)]
        found = faults(notebook, folder)
    if not found:
        nbformat.write(notebook, path)
    return found


def cpu_time() -> float:
    """The seconds used by the kernels that have ended. Windows gives 0."""
    times = os.times()
    return times.children_user + times.children_system


def main() -> int:
    parser = argparse.ArgumentParser(description="Execute the course notebooks and the labs' solutions in place.")
    parser.add_argument("names", nargs="*", help="a notebook's path, or a part of its name (default: all)")
    words = [Path(name).stem for name in parser.parse_args().names]
    paths = sorted([*COURSES.glob("*.ipynb"), *SOLUTIONS.glob("*.ipynb")])
    for word in words:
        if not any(word in path.stem for path in paths):
            parser.error(f"no notebook is named like {word!r}. There are: {', '.join(path.stem for path in paths)}")

    failed = False
    for path in paths:
        if words and not any(word in path.stem for word in words):
            continue
        start, used = time.perf_counter(), cpu_time()
        found = refresh(path)
        seconds = time.perf_counter() - start
        remark = ": FAILED, left as it was" if found else f": over the limit of {LIMIT} s" if seconds > LIMIT else ""
        print(f"{path.stem:42} {seconds:5.1f} s, {cpu_time() - used:5.1f} s of CPU{remark}", flush=True)
        for fault in found:
            print(fault, file=sys.stderr)
        failed = failed or bool(remark)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
