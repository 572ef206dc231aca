"""Runs a notebook's cells in a process of its own. That process imports this file, so keep it light."""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

# A kernel's start and its imports take longer than most notebooks. So each notebook gets an IPython
# shell in a process of its own, which is forked from one that has imported the libraries.
if "forkserver" in multiprocessing.get_all_start_methods():
    PROCESSES = multiprocessing.get_context("forkserver")
    PROCESSES.set_forkserver_preload(
        [
            "IPython",
            "hypothesis.strategies",
            "matplotlib.pyplot",
            "numba",
            "pandas",
            "pytest",
            "scipy.signal",
            "vtn_nb",
        ]
    )
else:
    PROCESSES = multiprocessing.get_context("spawn")


class Shell(InteractiveShell):
    def enable_gui(self, gui=None):
        """Inline figures need no event loop."""


def run_cells(folder, sources):
    os.chdir(folder)
    sys.path.insert(0, str(folder))
    shell = Shell.instance(config=Config(HistoryManager={"enabled": False}))
    shell.enable_matplotlib("inline")
    for source in sources:
        shell.run_cell(source, store_history=True).raise_error()


def run(folder, sources):
    with ProcessPoolExecutor(1, PROCESSES) as process:
        process.submit(run_cells, folder, sources).result()
