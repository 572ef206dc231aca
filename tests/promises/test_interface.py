"""A program written for the first release keeps working.

`interface_1.json` holds that release's public names, signatures and command line, and
`program_1.py` uses them. Never change either: a later release adds its own.
"""

import argparse
import inspect
import json
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

from vtn_nb._cli.main import _parser

HERE = Path(__file__).parent
FROZEN = json.loads((HERE / "interface_1.json").read_text(encoding="utf-8"))


def parsed(parameters):
    """The signature of a function with these `parameters`, whose defaults are literals."""
    return inspect.signature(eval(f"lambda {parameters}: None", {}))


def positional(signature):
    return [n for n, p in signature.parameters.items() if p.kind < p.VAR_POSITIONAL]


def breaks(old, new):
    """Each way in which a call that suits the signature `old` could go wrong with `new`."""
    for name, was in old.parameters.items():
        now = new.parameters.get(name)
        if now is None:
            yield f"{name} is gone"
        elif now.kind != was.kind:
            yield f"{name} is passed in another way"
        elif was.default is not was.empty and repr(now.default) != repr(was.default):
            yield f"{name} has another default"
    for name, now in new.parameters.items():
        variadic = now.kind in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
        if name not in old.parameters and now.default is now.empty and not variadic:
            yield f"{name} is new and required"
    kept = [name for name in new.parameters if name in old.parameters]
    shifted = positional(new)[: len(positional(old))] != positional(old)
    if shifted or kept != list(old.parameters):
        yield "the order has changed"


OLD = "u, y=None, *, order, rank=3"


@pytest.mark.parametrize(
    "new",
    [
        OLD,
        "u, y=None, *, states=None, order, rank=3, past=None",
        "u, y=None, past=None, *, order, rank=3",
        "u, y=None, *, order=2, rank=3, **options",
    ],
)
def test_an_addition_is_no_break(new):
    assert list(breaks(parsed(OLD), parsed(new))) == []


@pytest.mark.parametrize(
    ("new", "reason"),
    [
        ("u, y=None, *, order", "rank is gone"),
        ("x, y=None, *, order, rank=3", "u is gone"),
        ("u, *, y=None, order, rank=3", "y is passed in another way"),
        ("u, y=None, *, order, rank=4", "rank has another default"),
        ("u, y, *, order, rank=3", "y has another default"),
        ("u, y=None, *, order, rank=3, states", "states is new and required"),
        ("u, past=None, y=None, *, order, rank=3", "the order has changed"),
        ("u, y=None, *, rank=3, order", "the order has changed"),
    ],
)
def test_anything_else_is(new, reason):
    assert reason in breaks(parsed(OLD), parsed(new))


def test_every_signature_holds():
    found = {
        name: list(breaks(parsed(parameters), inspect.signature(pkgutil.resolve_name(name))))
        for name, parameters in FROZEN["signatures"].items()
    }
    assert {name: reasons for name, reasons in found.items() if reasons} == {}


@pytest.mark.parametrize("module", FROZEN["exports"])
def test_a_module_exports_what_it_did(module):
    module, names = pkgutil.resolve_name(module), FROZEN["exports"][module]
    assert [name for name in names if name not in module.__all__ or not hasattr(module, name)] == []


@pytest.mark.parametrize("name", FROZEN["classes"])
def test_a_class_keeps_its_attributes_and_bases(name):
    cls, frozen = pkgutil.resolve_name(name), FROZEN["classes"][name]
    values = {key for key, value in inspect.getmembers(cls) if not inspect.isfunction(value)}
    assert set(frozen["attributes"]) <= values | set(inspect.get_annotations(cls))
    assert set(frozen["bases"]) <= {base.__name__ for base in cls.__mro__}


def actions(command):
    """The arguments of `command`, such as "vtn fit", by flag or by position."""
    parser = _parser()
    for word in command.split()[1:]:
        (commands,) = (action for action in parser._actions if action.nargs == argparse.PARSER)
        parser = commands.choices[word]
    places = [action for action in parser._actions if not action.option_strings]
    flags = {flag: action for action in parser._actions for flag in action.option_strings}
    return {str(k): action for k, action in enumerate(places)} | flags


@pytest.mark.parametrize("command", FROZEN["commands"])
def test_a_command_takes_what_it_did(command):
    now, frozen = actions(command), FROZEN["commands"][command]
    assert set(frozen) <= set(now)
    for key, was in frozen.items():
        found = [type(now[key]).__name__, now[key].nargs, now[key].default]
        assert found == [was["action"], was["nargs"], was["default"]], key
        if now[key].choices is not None:
            assert was["choices"] and set(was["choices"]) <= set(now[key].choices), key
    required = {key for key, action in now.items() if action.required}
    assert required <= {key for key, was in frozen.items() if was["required"]}


def test_a_program_of_the_first_release_runs(tmp_path):
    subprocess.run([sys.executable, HERE / "program_1.py"], cwd=tmp_path, check=True)
