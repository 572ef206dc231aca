"""Tests that need measured data skip without it, unless VTN_NO_SKIPS makes that a failure."""

import os

import matplotlib
import pytest
from hypothesis.internal.conjecture import providers

from vtn_nb.datasets import MissingDataError

matplotlib.use("Agg")

# Hypothesis also draws constants from whichever local modules are loaded, which would make a
# seeded test depend on the tests that ran before it.
providers._get_local_constants = lambda: providers._local_constants


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingDataError as missing:
        pytest.skip(f"needs measured data (set VTN_DATA): {str(missing).split(' was ')[0]}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("VTN_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped under VTN_NO_SKIPS: {report.longrepr}"
    return report
