"""Turn notebooks into pages: hide nbdev's markup, and add the site's tables of contents.

The contents are added here so that the notebooks stay plain Markdown for Jupyter and GitHub.
"""

import re
from pathlib import Path

import nbformat

SECTIONS = {
    None: ["Start here <self>"],
    "Tutorials": ["tutorials/*"],
    "The method": ["api/index"],
    "Proofs": ["Overview <proofs/index>", "proofs/[0-9]*"],
    "Experiments": ["Overview <experiments/index>", "experiments/[0-9]*"],
    "Reference": ["reference/*"],
}
DIRECTIVE = re.compile(r"^#\s*\|.*\n?", re.MULTILINE)
HIDDEN = re.compile(r"^#\s*\|\s*hide\s*$", re.MULTILINE)
LINK = re.compile(r"\]\((\w+)\.ipynb\)")


def toctree(entries, **options):
    settings = [f":{name}: {value}" for name, value in options.items() if value is not None]
    return nbformat.v4.new_markdown_cell(
        "\n".join(["```{toctree}", *settings, "", *entries, "```"])
    )


def visible(cells):
    """The cells without nbdev's directives, less those that are hidden or then empty."""
    for cell in cells:
        if cell.cell_type == "code":
            if HIDDEN.search(cell.source):
                continue
            cell.source = DIRECTIVE.sub("", cell.source).strip("\n")
        if cell.source:
            yield cell


def with_chapters(cells, folder):
    """The method's guide, with each chapter's notebooks listed under it.

    A chapter is a cell that opens with a `##` heading. It runs from the first notebook that it
    links to, up to the start of the next chapter.
    """
    names = sorted(path.stem for path in folder.glob("[0-9]*.ipynb"))
    starts = [LINK.search(cell.source)[1] for cell in cells if cell.source.startswith("## ")]
    spans = zip(starts, [*starts[1:], "~"])
    for cell in cells:
        yield cell
        if cell.source.startswith("## "):
            cell.source = cell.source[1:]  # only top-level headings reach the sidebar
            start, end = next(spans)
            yield toctree([name for name in names if start <= name < end], maxdepth=1)


def prepare(app, docname, source):
    path = Path(app.env.doc2path(docname))
    if path.suffix != ".ipynb":
        return
    notebook = nbformat.reads(source[0], 4)
    cells = list(visible(notebook.cells))
    if docname == "index":
        cells += [toctree(v, caption=k, hidden="", glob="") for k, v in SECTIONS.items()]
    elif docname == "api/index":
        cells = list(with_chapters(cells, path.parent))
    notebook.cells = cells
    source[0] = nbformat.writes(notebook)


def setup(app):
    app.connect("source-read", prepare)
    return {"parallel_read_safe": True}
