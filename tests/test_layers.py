"""Imports run one way, and the light ones stay light."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import vtn_nb

# A module may import from the layers before its own, and from earlier modules of its own layer.
LAYERS = [
    "tt",
    "_signals _filters _basis metrics _resources",
    "_parts _archive _streaming model",
    "_design _solve _rows _engine als",
    "increase _rank _start growth _refine",
    "selection _scaling _dead_time _ridge _study _candidates _moves _search _averaging",
    "_uncertainty _stage identification",
    "_kernels kernels plots _cells _text _table _variables files mvmals datasets _systems sklearn",
    "_quoted _trials _charts _diagrams experiments _cli __main__",
]
ORDER = " ".join(LAYERS).split()
PACKAGE = Path(vtn_nb.__file__).parent


def imported(module):
    """The package's modules that `module` imports, at the top or inside a function."""
    for node in ast.walk(ast.parse((PACKAGE / f"{module}.py").read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("vtn_nb")):
            source = (node.module or "").removeprefix("vtn_nb").lstrip(".")
            yield from [source] if source else [alias.name for alias in node.names]


def loaded_by(statement):
    code = f"import sys; {statement}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_every_module_has_a_layer():
    assert {path.stem for path in PACKAGE.glob("*.py")} - {"__init__", "_modidx", "_dense"} == set(
        ORDER
    )


@pytest.mark.parametrize("module", ORDER)
def test_imports_run_one_way(module):
    assert set(imported(module)) <= set(ORDER[: ORDER.index(module)])


def test_the_oracle_shares_no_code_with_the_package():
    assert not list(imported("_dense"))


def test_importing_the_package_loads_nothing_heavy():
    assert not loaded_by("import vtn_nb") & {"matplotlib", "pandas", "sklearn"}


def test_no_module_needs_the_development_tools():
    modules = ", ".join(f"vtn_nb.{module}" for module in ORDER[:-1])
    assert not loaded_by(f"import {modules}") & {
        "nbdev",
        "hypothesis",
        "IPython",
        "jupyter_core",
        "pytest",
    }
