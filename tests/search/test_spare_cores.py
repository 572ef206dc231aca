"""The workers that `identify` starts by itself: the same result, and none left behind."""

import os
import signal
import subprocess
import sys
import threading
import time

import joblib
import psutil
import pytest
from joblib.externals.loky import get_reusable_executor
from numpy.testing import assert_array_equal

import vtn_nb as vtn
from vtn_nb._identify import workers

U, Y = vtn.datasets.saturating_resonator(samples=400).train


def whereabouts(caller, fate):
    """Says where it runs. In a worker it may die, or press Ctrl-C for its caller."""
    if os.getpid() == caller:
        deadline = time.monotonic() + 120
        while fate == "wait" and not workers._WORKERS.are_ready() and time.monotonic() < deadline:
            time.sleep(0.01)
        yield "here"
        return
    if fate == "die":
        os._exit(1)
    if fate == "interrupt":
        time.sleep(2)  # for the task before it to be handed in
        os.kill(caller, signal.SIGINT)
        time.sleep(120)
    yield "away"


def share(*fates):
    return workers._shared(whereabouts, [(os.getpid(), fate) for fate in fates], 2)


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    monkeypatch.setattr(workers, "_WORKERS", workers._Workers())
    get_reusable_executor().shutdown(kill_workers=True)  # the workers of earlier tests
    yield
    for thread in threading.enumerate():
        if getattr(thread, "function", None) == workers._WORKERS.start:
            thread.join()


def test_the_workers_take_over_and_change_nothing(monkeypatch):
    alone = vtn.identify(U, Y, effort=0.03, n_jobs=1)
    assert workers._WORKERS.parent is None
    assert list(share("wait", "live", "live")) == ["here", "away", "away"]
    assert list(share("live")) == ["here"]
    sent, parallel = [], workers._parallel

    def spied(cores):
        return lambda jobs: (sent.append(each) or each for each in parallel(cores)(jobs))

    monkeypatch.setattr(workers, "_parallel", spied)
    helped = vtn.identify(U, Y, effort=0.03)
    assert sent and helped.history.equals(alone.history)
    assert_array_equal(helped.predict(U, return_std=True), alone.predict(U, return_std=True))


def test_the_task_of_a_worker_that_dies_is_done_by_the_caller():
    assert list(share("wait", "die", "die")) == ["here"] * 3


def test_workers_that_cannot_start_are_tried_once(monkeypatch):
    attempts = []
    monkeypatch.setattr(workers, "_parallel", lambda cores: attempts.append(cores) or 1 / 0)
    workers._WORKERS.start(2)
    workers._WORKERS.start(2)
    assert list(share("live", "live")) == ["here", "here"] and attempts == [2]


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_hands_on_what_was_found_and_stops_the_workers():
    found = []
    with pytest.raises(KeyboardInterrupt):
        found.extend(share("wait", "live", "interrupt"))
    assert found == ["here", "away"]
    assert not workers._WORKERS.are_ready()


def test_a_pool_that_another_call_is_using_is_left_alone():
    squares = joblib.Parallel(2, return_as="generator", batch_size=1)(
        joblib.delayed(lambda k: time.sleep(0.1) or k * k)(k) for k in range(30)
    )
    assert next(squares) == 0
    workers._WORKERS.start(2)
    assert list(share("live", "live")) == ["here", "here"]
    assert list(squares) == [k * k for k in range(1, 30)]


def test_the_environment_or_an_enclosing_pool_keeps_it_on_one_core(monkeypatch):
    assert workers._free_cores() == 2
    nested = joblib.Parallel(2, backend="threading")([joblib.delayed(workers._free_cores)()])
    assert nested == [1]
    monkeypatch.setattr(joblib, "cpu_count", joblib.parallel.cpu_count)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert workers._free_cores() == 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize("is_killed", [False, True])
def test_no_worker_outlives_its_program(is_killed):
    code = """if True:
        from vtn_nb._identify.workers import _WORKERS
        _WORKERS.start(2)
        print(min(_WORKERS.pids), flush=True)
        input()
    """
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", code], text=True, **pipes) as program:
        worker = psutil.Process(int(program.stdout.readline()))
        if is_killed:
            program.send_signal(signal.SIGKILL)
        _, errors = program.communicate("\n", timeout=60)  # the workers hold these pipes too
    assert is_killed or (program.returncode, errors) == (0, "")
    assert is_killed or not worker.is_running()
