"""The site's own extensions, tried on a small site. `make docs` builds and checks the real one."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

ROOT = Path(__file__).parents[1]
PROSE = "# Page\n\n`vtn.grow(u, y)`, `model.predict`, `nmse_db`, `norm`, `vtn fit FILE` and $x^2$."
CODE = ["#| default_exp sample", "#| export\nshown_name = 1", "#| hide\nhidden_name = 2"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """One page's HTML and the build's warnings, with the plots left out of the reference."""
    source, built = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("built")
    ignore = shutil.ignore_patterns("*_plots.md")
    shutil.copytree(ROOT / "nbs/reference", source / "reference", ignore=ignore)
    cells = [new_markdown_cell(PROSE), *map(new_code_cell, CODE)]
    nbformat.write(new_notebook(cells=cells), source / "index.ipynb")
    for page in ("1_old/index", "1_old/01_first", "4_new/01_second"):
        path = source / f"api/{page}.ipynb"
        path.parent.mkdir(parents=True, exist_ok=True)
        nbformat.write(new_notebook(cells=[new_markdown_cell(f"# About {path.stem}")]), path)
    command = [sys.executable, "-m", "sphinx", "-q", "-c", ROOT / "docs", source, built]
    warnings = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return (built / "index.html").read_text(encoding="utf-8"), warnings


def test_directives_and_hidden_cells_do_not_show(site):
    page, _ = site
    assert "shown_name" in page
    assert not re.search(r"#\||default_exp|hidden_name", page)


def test_names_link_to_the_reference_and_plain_words_do_not(site):
    page, _ = site
    targets = re.findall(r'href="reference/\w+\.html#([^"]+)"', page)
    names = ["grow", "VolterraModel.predict", "metrics.nmse_db"]
    assert targets == [*(f"vtn_nb.{name}" for name in names), "vtn-fit"]


def test_a_chapter_takes_its_place_from_its_folder(site):
    page, _ = site
    titles = re.findall(r'href="api/\w+/\w+\.html">([^<]+)</a>', page)
    assert titles == ["1. About index", "About 01_first", "About 01_second"]


def test_a_public_name_without_an_entry_is_a_warning(site):
    _, warnings = site
    missing = re.findall(r"(\S+) has no entry", warnings)
    assert "vtn_nb.plots.prediction" in missing
    assert all(name.startswith("vtn_nb.plots") for name in missing)


def test_mathematics_needs_no_network(site):
    page, _ = site
    loaded = re.findall(r'<(?:script|link)[^>]* (?:src|href)="([^"]+)"', page)
    assert any("mathjax" in address for address in loaded)
    assert not [address for address in loaded if "//" in address]
