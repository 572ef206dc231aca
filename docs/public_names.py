"""Tie the public names to the reference: each has an entry, and prose links to it."""

import inspect
import pkgutil
import re
from functools import cache
from importlib import import_module

from docutils import nodes
from sphinx import addnodes
from sphinx.util import logging
from sphinx.util.nodes import make_refnode

import vtn_nb

NAME = re.compile(r"(?:vtn\.|vtn_nb\.)?([\w.]+)(\(.*\))?")
COMMAND = re.compile(r"vtn (\w+)\b.*")


def public_members(cls):
    """The public names that the package itself defines on `cls`."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("vtn_nb")]
    names = {name for base in own for name in [*vars(base), *inspect.get_annotations(base)]}
    if hasattr(cls, "get_params"):  # an estimator's parameters stand in its signature
        names -= set(inspect.signature(cls).parameters)
    return sorted(name for name in names if not name.startswith("_") and "_request" not in name)


@cache
def public_names():
    """Every way to write a public name, less `vtn_nb.`, and the entry that it stands for."""
    modules = [m.name for m in pkgutil.iter_modules(vtn_nb.__path__) if not m.name.startswith("_")]
    names = {n: n for n in vtn_nb.__all__}
    for module in modules:
        for name in import_module(f"vtn_nb.{module}").__all__:
            path = f"{module}.{name}"
            names[path] = name if resolve(path) is getattr(vtn_nb, name, None) else path
            if names[path] == path:
                names[module] = module
    for path, entry in list(names.items()):
        if inspect.isclass(cls := resolve(path)):
            names |= {f"{path}.{member}": f"{entry}.{member}" for member in public_members(cls)}
    return names


def resolve(path):
    return pkgutil.resolve_name(f"vtn_nb.{path}")


def check_entries(app, env):
    for entry in sorted(set(public_names().values())):
        if f"vtn_nb.{entry}" not in env.domains["py"].objects:
            logging.getLogger(__name__).warning(f"vtn_nb.{entry} has no entry in nbs/reference")


def entry_for(text, docname):
    """The entry that the code span `text` names, if there is no doubt about it."""
    names, match = public_names(), NAME.fullmatch(text)
    if not match:
        return None
    name = match[1]
    if name.startswith("model.") and name not in names:
        name = name.replace("model", "VolterraModel", 1)
    if name in ("predict", "score", "history", "members"):
        name = f"VolterraModel.{name}"
    paths = [path for path in names if path.endswith(f".{name}") and path.split(".")[0].islower()]
    paths = [path for path in paths if path.count(".") == 1]
    # A plain word such as `norm` counts only on the pages of its own module.
    local = [path for path in paths if docname.endswith("_" + path.split(".")[0])]
    if local or name in names:
        return names[local[0] if local else name]
    return names[paths[0]] if len(paths) == 1 and not re.fullmatch("[a-z]+", name) else None


def link_names(app, doctree, docname):
    unlinked = nodes.reference, nodes.title, addnodes.desc_signature
    for node in list(doctree.findall(nodes.literal)):
        parent, text = node.parent, node.astext()
        if isinstance(parent, unlinked) or isinstance(parent.parent, unlinked):
            continue
        if command := COMMAND.fullmatch(text):
            target = app.env.domains["std"].anonlabels.get(f"vtn-{command[1]}")
        else:
            target = app.env.domains["py"].objects.get(f"vtn_nb.{entry_for(text, docname)}")
        if target:
            parent.replace(node, make_refnode(app.builder, docname, *target[:2], node.deepcopy()))


def link_notebook(app, what, name, obj, options, lines):
    """End an entry with a link to the notebook that it is exported from."""
    if what in ("function", "class", "exception"):
        source = inspect.getsource(inspect.getmodule(obj))
        page = re.search(r"File to edit: [./]+nbs(\S+)\.ipynb", source)[1]
        lines += ["", f"Source and explanation: :doc:`{page}`.", ""]


def name_imports(app, doctree):
    """Say before a page's first example what the examples take as imported."""
    if example := doctree.next_node(nodes.doctest_block):
        note = nodes.paragraph("", "The examples on this page assume ")
        note += nodes.literal("", "import vtn_nb as vtn")
        note += nodes.Text(" and ")
        note += nodes.literal("", "import numpy as np")
        note += nodes.Text(".")
        example.parent.insert(example.parent.index(example), note)


def keep_colons(app, what, name, obj, options, lines):
    """Open a property's text with an empty comment, or Napoleon reads "a: b" as type and text."""
    if what == "property":
        lines[:0] = ["..", ""]


def setup(app):
    app.connect("autodoc-process-docstring", keep_colons, priority=400)
    app.connect("env-check-consistency", check_entries)
    app.connect("doctree-read", name_imports)
    app.connect("doctree-resolved", link_names)
    app.connect("autodoc-process-docstring", link_notebook, priority=600)
    return {"parallel_read_safe": True}
