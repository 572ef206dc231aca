"""Tests that need measured data skip without it, unless VTN_NO_SKIPS makes that a failure."""

import os

import matplotlib
import pytest

from vtn_nb.datasets import MissingDataError

matplotlib.use("Agg")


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
