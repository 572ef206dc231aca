"""Every notebook runs from top to bottom, and is stored as such a run left it."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from notebook_shell import run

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
    run(path.parent, [cell.source for cell in code_cells(path)])


@pytest.mark.parametrize(
    ("source", "error"),
    [
        ("assert 1 + 1 == 3", AssertionError),
        ("1 +", SyntaxError),
        ("np.pi", NameError),
        ("import vtn_nb; raise vtn_nb.datasets.MissingDataError()", MissingDataError),
    ],
)
def test_a_faulty_cell_is_caught(source, error, tmp_path):
    with pytest.raises(error):
        run(tmp_path, ["x = 1", source, "x = 2"])


def test_a_notebook_runs_in_a_jupyter_kernel_too():
    path = NBS / "tutorials/03_growth.ipynb"
    NotebookClient(nbformat.read(path, 4), resources={"metadata": {"path": path.parent}}).execute()


@each_notebook
def test_is_stored_as_one_clean_run(path):
    cells = code_cells(path)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for output in (output for cell in cells for output in cell.outputs):
        assert output.output_type != "error"
        text = output.get("text") or output.get("data", {}).get("text/plain", "")
        assert not re.search(r"(?<![\w.])/(home|root|tmp|work|Users|var|opt)/|site-packages", text)
