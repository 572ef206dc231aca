"""Every notebook runs from top to bottom, and is stored as such a run left it."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

from vtn_nb.datasets import MissingDataError

NBS = Path(__file__).parents[1] / "nbs"
NOTEBOOKS = sorted(path for path in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts)


def code_cells(path):
    return [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


each_notebook = pytest.mark.parametrize(
    "path", list(filter(code_cells, NOTEBOOKS)), ids=lambda path: str(path.relative_to(NBS))
)


@each_notebook
def test_runs(path):
    client = NotebookClient(nbformat.read(path, 4), resources={"metadata": {"path": path.parent}})
    try:
        client.execute()
    except CellExecutionError as error:
        if error.ename == MissingDataError.__name__:
            raise MissingDataError(error.evalue) from None
        raise


@each_notebook
def test_is_stored_as_one_clean_run(path):
    cells = code_cells(path)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for output in (output for cell in cells for output in cell.outputs):
        assert output.output_type != "error"
        text = output.get("text") or output.get("data", {}).get("text/plain", "")
        assert not re.search(r"(?<![\w.])/(home|root|tmp|work|Users|var|opt)/|site-packages", text)
