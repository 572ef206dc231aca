"""The site's own extensions, tried on a small site. `make docs` builds and checks the real one."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from vtn_nb import plots

ROOT = Path(__file__).parents[2]
PROSE = "# Page\n\n`vtn.grow(u, y)`, `model.predict`, `nmse_db`, `norm`, `vtn fit FILE` and $x^2$."
CODE = ["#| default_exp sample", "#| export\nshown_name = 1", "#| hide\nhidden_name = 2"]
FUNCTIONS = '''def public(a):
    """Kept summary.

    Args:
        a: Dropped parameter.

    Example:
        >>> dropped_example
    """
    return kept_body


def _private(b):
    """Not in the reference.

    Args:
        b: Kept parameter.
    """
'''


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """One page's HTML and the build's warnings, with the plots left out of the reference."""
    source, built = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("built")
    ignore = shutil.ignore_patterns("*_plots*")
    shutil.copytree(ROOT / "nbs/reference", source / "reference", ignore=ignore)
    cells = [new_markdown_cell(PROSE), *map(new_code_cell, [*CODE, FUNCTIONS])]
    cells.append(new_markdown_cell("See [a_link_to_them](../README.md#results)."))
    nbformat.write(new_notebook(cells=cells), source / "index.ipynb")
    chapters = ["api/1_old/index", "api/1_old/01_first", "api/4_new/01_second"]
    chapters += ["api/1_old/part/index", "api/1_old/part/01_inner"]
    tutorials = ["tutorials/01_first", "tutorials/02_second", "tutorials/10_last"]
    for page in chapters + tutorials:
        path = source / f"{page}.ipynb"
        path.parent.mkdir(parents=True, exist_ok=True)
        nbformat.write(new_notebook(cells=[new_markdown_cell(f"# About {path.stem}")]), path)
    command = [sys.executable, "-m", "sphinx", "-q", "-c", ROOT / "docs", source, built]
    warnings = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return (built / "index.html").read_text(encoding="utf-8"), warnings


def test_directives_and_hidden_cells_do_not_show(site):
    page, _ = site
    assert "shown_name" in page
    assert not re.search(r"#\||default_exp|hidden_name", page)


def test_the_front_page_shows_the_readme_s_results(site):
    page, _ = site
    assert re.search(r"<td><p>Silverbox", page) and "a_link_to_them" not in page


def test_a_docstring_leaves_to_the_reference_what_that_shows(site):
    page, _ = site
    found = re.findall(r"(?:kept|dropped)[ _]\w+", page, re.IGNORECASE)
    assert found == ["Kept summary", "kept_body", "Kept parameter"]


def test_names_link_to_the_reference_and_plain_words_do_not(site):
    page, _ = site
    prose = page.partition("shown_name")[0]
    targets = re.findall(r'href="reference/\w+\.html#([^"]+)"', prose)
    names = ["grow", "VolterraModel.predict", "metrics.nmse_db"]
    assert targets == [*(f"vtn_nb.{name}" for name in names), "vtn-fit"]


def test_a_chapter_takes_its_place_from_its_folder(site):
    page, _ = site
    titles = re.findall(r'href="api/\w+/\w+\.html">([^<]+)</a>', page)
    assert titles == ["1. About index", "About 01_first", "About 01_second"]


def test_a_folder_inside_a_chapter_is_in_the_contents(site):
    page, _ = site
    assert re.findall(r'href="api/1_old/part/(\w+)\.html"', page) == ["index", "01_inner"]


def test_tutorials_come_in_reading_order_and_none_is_lost(site):
    page, _ = site
    links = re.findall(r'class="reference internal" href="tutorials/(\w+)\.html"', page)
    assert links == ["01_first", "02_second", "10_last"]


def test_the_gallery_shows_every_plot():
    cells = nbformat.read(ROOT / "nbs/reference/04_plots_gallery.ipynb", 4).cells
    code = "\n".join(cell.source for cell in cells if cell.get("outputs"))
    assert set(re.findall(r"plots\.(\w+)\(", code)) == set(plots.__all__)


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
