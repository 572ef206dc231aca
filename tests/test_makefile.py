"""What the Makefile assumes of the machine, tried in a scratch folder with nothing installed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.skipif(not shutil.which("make"), reason="needs make")


@pytest.fixture
def make(tmp_path):
    for name in ("Makefile", "settings.ini"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "show.mk").write_text('include Makefile\nshow:\n\t@echo "$$VTN_DATA"\n')
    alone = {k: v for k, v in os.environ.items() if not k.startswith(("MAKE", "MFLAGS", "VTN_"))}

    def call(*words, **variables):
        command, env = ["make", "-f", "show.mk", "INSTALL=true", *words], alone | variables
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)

    return call


def write_old_python(path):
    """A stand-in that runs `-c` as Python 3.9 would."""
    path.parent.mkdir(parents=True, exist_ok=True)
    old = "import sys; sys.version_info = (3, 9, 0); exec(sys.argv[2])"
    path.write_text(f'#!/bin/sh\nexec "{sys.executable}" -c "{old}" "$@"\n')
    path.chmod(0o755)


def test_too_old_a_python_is_named_and_leaves_nothing(make, tmp_path):
    write_old_python(tmp_path / "old")
    done = make(".venv/runtime", "PYTHON=./old")
    assert done.returncode and "./old is not Python 3.11 or later" in done.stderr
    assert not (tmp_path / ".venv").exists()


def test_an_environment_of_too_old_a_python_is_replaced(make, tmp_path):
    write_old_python(tmp_path / ".venv/bin/python")
    done = make(".venv/runtime", f'PYTHON="{sys.executable}"')
    assert not done.returncode, done.stderr
    found = subprocess.check_output([tmp_path / ".venv/bin/python", "-V"], text=True)
    assert found.split()[1] == sys.version.split()[0]


@pytest.mark.parametrize("folder", ["my data", "/rig 2/my data"])
def test_the_data_folder_may_have_a_space(make, tmp_path, folder):
    for done in (make("show", f"VTN_DATA={folder}"), make("show", VTN_DATA=folder)):
        assert done.stdout == f"{tmp_path.resolve() / folder}\n"
