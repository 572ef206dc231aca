"""A program written for an earlier release keeps working.

`interface_1.json` holds the first release's public names, signatures and command line, and
`program_1.py` uses them. Never change either: each later release adds its own, and its interface
file holds the entries that are new or have grown.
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
RELEASES = {path.stem: json.loads(path.read_bytes()) for path in sorted(HERE.glob("*.json"))}


def each_frozen(kind):
    cases = [
        pytest.param(name, frozen, id=f"{release}-{name}")
        for release, interface in RELEASES.items()
        for name, frozen in interface[kind].items()
    ]
    return pytest.mark.parametrize(("name", "frozen"), cases)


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


@each_frozen("signatures")
def test_a_signature_holds(name, frozen):
    assert list(breaks(parsed(frozen), inspect.signature(pkgutil.resolve_name(name)))) == []


@each_frozen("exports")
def test_a_module_exports_what_it_did(name, frozen):
    module = pkgutil.resolve_name(name)
    assert [
        each for each in frozen if each not in module.__all__ or not hasattr(module, each)
    ] == []


@each_frozen("classes")
def test_a_class_keeps_its_attributes_and_bases(name, frozen):
    cls = pkgutil.resolve_name(name)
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


@each_frozen("commands")
def test_a_command_takes_what_it_did(name, frozen):
    now = actions(name)
    assert set(frozen) <= set(now)
    for key, was in frozen.items():
        found = [type(now[key]).__name__, now[key].nargs, now[key].default]
        assert found == [was["action"], was["nargs"], was["default"]], key
        if now[key].choices is not None:
            assert was["choices"] and set(was["choices"]) <= set(now[key].choices), key
    required = {key for key, action in now.items() if action.required}
    assert required <= {key for key, was in frozen.items() if was["required"]}


@pytest.mark.parametrize("program", sorted(HERE.glob("program_*.py")), ids=lambda path: path.stem)
def test_a_program_of_a_release_runs(program, tmp_path):
    subprocess.run([sys.executable, program], cwd=tmp_path, check=True)
