"""Tests that need measured data skip without it, unless VTN_NO_SKIPS makes that a failure."""

import os
import pkgutil
from importlib import import_module

import matplotlib
import pytest
from hypothesis import settings

import vtn_nb
from vtn_nb.datasets import MissingDataError

matplotlib.use("Agg")

if "PYTEST_XDIST_WORKER" in os.environ:  # the cores are taken; notebooks inherit this too
    os.environ.setdefault("LOKY_MAX_CPU_COUNT", "1")

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")

# Hypothesis also draws constants from whichever local modules are loaded. With all of them loaded
# from the start, a seeded test does not depend on the tests that ran before it.
for module in pkgutil.walk_packages(vtn_nb.__path__, "vtn_nb."):
    import_module(module.name)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingDataError as missing:
        pytest.skip(f"needs measured data (set VTN_DATA): {str(missing).split(' was ')[0]}")
    except FileNotFoundError as missing:
        if missing.filename not in ("gcc", "g++"):
            raise
        pytest.skip(f"needs {missing.filename}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("VTN_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped under VTN_NO_SKIPS: {report.longrepr}"
    return report
