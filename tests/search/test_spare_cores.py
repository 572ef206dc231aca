"""The workers of `identify`: how many it takes, the same result, and Ctrl-C."""

import signal
import subprocess
import sys

import joblib
import pytest
from numpy.testing import assert_array_equal

import vtn_nb as vtn
from vtn_nb._identify import search, workers
from vtn_nb._identify.options import Options
from vtn_nb._resources import UNFINISHED

U, Y = vtn.datasets.saturating_resonator(samples=400).train


@pytest.fixture
def in_main_process(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    monkeypatch.setattr(workers, "_is_nested", lambda: False)


def test_the_default_workers_change_nothing(in_main_process, monkeypatch):
    alone = vtn.identify(U, Y, effort=0.03, n_jobs=1)
    asked, run_tasks = set(), search.run_tasks
    monkeypatch.setattr(workers, "WORTH_SHARING", 0)
    monkeypatch.setattr(search, "run_tasks", lambda *all: asked.add(all[-1]) or run_tasks(*all))
    helped = vtn.identify(U, Y, effort=0.03)
    assert asked == {2} and helped.history.equals(alone.history)
    assert_array_equal(helped.predict(U, return_std=True), alone.predict(U, return_std=True))


def test_the_environment_or_a_small_record_keeps_it_on_one_core(in_main_process, monkeypatch):
    assert [workers.workers_for(Options(), rows) for rows in (10_000, 100)] == [2, 1]
    monkeypatch.setattr(joblib, "cpu_count", joblib.parallel.cpu_count)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert workers.workers_for(Options(), 10_000) == 1


def test_a_task_of_another_pool_starts_no_workers():
    for backend in "loky", "threading":
        assert joblib.Parallel(2, backend=backend)([joblib.delayed(workers._is_nested)()]) == [True]


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_among_workers_returns_a_model_and_leaves_none_behind():
    code = """if True:
        import signal, warnings
        import vtn_nb as vtn
        from vtn_nb._identify import search

        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        grow = search.Search.grow

        def announced(self, paths):
            print(flush=True)
            while True:
                grow(self, paths)

        search.Search.grow = announced
        warnings.simplefilter("ignore")
        print(vtn.identify(*vtn.datasets.saturating_resonator().train, effort=0.03, n_jobs=2))
    """
    with subprocess.Popen(
        [sys.executable, "-c", code], text=True, stdout=subprocess.PIPE
    ) as program:
        program.stdout.readline()
        program.send_signal(signal.SIGINT)
        summary, _ = program.communicate(timeout=120)  # the workers hold this pipe too
    assert program.returncode == 0 and UNFINISHED in summary
