"""Every public function, class and method lists its parameters, and its example runs.

An example is a doctest. It finds `vtn` and `np` imported, and may write to the current folder.
"""

import doctest
import inspect
import os
import pkgutil
import re
from importlib import import_module

import matplotlib.pyplot as plt
import numpy as np
import pytest

import vtn_nb

# These take ten seconds each, and nbs/experiments makes the same calls. VTN_FULL=1 runs them here.
SLOW = {f"vtn_nb.experiments.{name}" for name in ("synthetic", "repeated_draws", "tanks", "mimo")}
HANDED_OUT = {"vtn_nb.Stream"}  # users never call these constructors


def methods(cls):
    """The public methods that the package itself defines on `cls`."""
    for name, method in inspect.getmembers(cls, inspect.isroutine):
        if not name.startswith("_") and (getattr(method, "__module__", "") or "").startswith("vtn"):
            yield name, method


def public_objects():
    """Each public function, class and method once, by its dotted name."""
    names = [m.name for m in pkgutil.iter_modules(vtn_nb.__path__) if not m.name.startswith("_")]
    paths = {}
    for module in [*(import_module(f"vtn_nb.{name}") for name in names), vtn_nb]:
        for name in module.__all__:
            if callable(found := getattr(module, name)):
                paths.setdefault(found, f"{module.__name__}.{name}")
    objects = {path: found for found, path in paths.items()}
    for cls in filter(inspect.isclass, paths):
        objects |= {f"{paths[cls]}.{name}": method for name, method in methods(cls)}
    return objects


PUBLIC = public_objects()
TO_RUN = [path for path in PUBLIC if path not in SLOW or os.environ.get("VTN_FULL") == "1"]


def listed(text, heading):
    """The names that the section `heading` of a docstring describes."""
    section = re.search(rf"^{heading}:\n((?: .*\n?|\n)*)", text, re.MULTILINE)
    entries = re.findall(r"^    ([*\w][*\w, ]*):\s+\S", section[1] if section else "", re.MULTILINE)
    return {name.strip("* ") for entry in entries for name in entry.split(",")}


def mismatches(obj):
    """The parameters of `obj` that are not listed, and the listed names that are no parameter."""
    text = inspect.getdoc(obj) or ""
    parameters = set(inspect.signature(obj).parameters) - {"self"}
    arguments = listed(text, "Args")
    return parameters - arguments - listed(text, "Attributes"), arguments - parameters


def examples(obj):
    return doctest.DocTestParser().get_examples(inspect.getdoc(obj) or "")


def run(obj):
    """Run the example of `obj`. An error in it is raised as itself, so missing data can skip."""
    names = {"vtn": vtn_nb, "np": np}
    test = doctest.DocTest(examples(obj), names, obj.__qualname__, None, None, None)
    runner = doctest.DebugRunner(False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    try:
        runner.run(test)
    except doctest.UnexpectedException as error:
        raise error.exc_info[1] from None
    except doctest.DocTestFailure as wrong:
        pytest.fail(f"{wrong.example.source}gave\n{wrong.got}and not\n{wrong.example.want}")
    finally:
        plt.close("all")


def takes_arguments(path):
    is_error = inspect.isclass(PUBLIC[path]) and issubclass(PUBLIC[path], Exception)
    return not is_error and path not in HANDED_OUT


@pytest.mark.parametrize("path", list(filter(takes_arguments, PUBLIC)))
def test_each_parameter_is_listed(path):
    assert mismatches(PUBLIC[path]) == (set(), set())


@pytest.mark.parametrize("path", [path for path in PUBLIC if not inspect.isclass(PUBLIC[path])])
def test_each_function_has_an_example_that_is_not_skipped(path):
    assert any(not example.options.get(doctest.SKIP) for example in examples(PUBLIC[path]))


@pytest.mark.parametrize("path", [path for path in TO_RUN if examples(PUBLIC[path])])
def test_the_example_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(PUBLIC[path])


def test_functions_classes_and_methods_are_found():
    expected = {"tt.norm", "increase.Increase", "model.VolterraModel.predict", "plots.kernel"}
    assert {f"vtn_nb.{name}" for name in expected} <= set(PUBLIC)


def test_a_faulty_docstring_is_caught():
    def faulty(kept, forgotten):
        """Nothing.

        Args:
            kept: Listed.
                forgotten: Only a word in the line above.
            renamed: No longer a parameter.

        Example:
            >>> 1 + 1
            3
        """

    assert mismatches(faulty) == ({"forgotten"}, {"renamed"})
    with pytest.raises(pytest.fail.Exception, match="gave"):
        run(faulty)
