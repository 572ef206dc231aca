"""The workers that `identify` starts by itself: the same result, and none left behind."""

import os
import signal
import subprocess
import sys
import time

import joblib
import psutil
import pytest
from numpy.testing import assert_array_equal

import vtn_nb as vtn
from vtn_nb._identify import workers

U, Y = vtn.datasets.saturating_resonator(samples=400).train


def whereabouts(caller, flag, fate="live"):
    """A task that the caller cannot finish until a worker has begun another."""
    if os.getpid() == caller:
        yield "here"
        deadline = time.monotonic() + 120
        while not flag.exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        if fate == "interrupt":
            raise KeyboardInterrupt
        return
    flag.write_text(str(os.getpid()))
    if fate == "die":
        os._exit(1)
    if fate == "interrupt":
        time.sleep(120)
    yield "away"


def meet(flag, fate="live"):
    return workers._shared(whereabouts, [(os.getpid(), flag, fate)] * 2, 1)


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    yield
    workers._CREW.dismiss()


def test_a_worker_takes_part_and_changes_nothing(tmp_path, monkeypatch):
    alone = vtn.identify(U, Y, effort=0.1, n_jobs=1)
    assert workers._CREW.pool is None
    assert list(meet(tmp_path / "flag")) == ["here", "away"]
    sent, pass_on = [], workers._Queue._pass_on
    monkeypatch.setattr(workers._Queue, "_pass_on", lambda *a: sent.append(pass_on(*a)) or sent[-1])
    helped = vtn.identify(U, Y, effort=0.1)
    assert sent and helped.history.equals(alone.history)
    assert_array_equal(helped.predict(U, return_std=True), alone.predict(U, return_std=True))


def test_the_task_of_a_worker_that_dies_is_done_by_the_caller(tmp_path):
    assert list(meet(tmp_path / "flag", "die")) == ["here", "here"]


def test_ctrl_c_hands_on_what_was_found_and_stops_the_worker(tmp_path):
    found = []
    with pytest.raises(KeyboardInterrupt):
        found.extend(meet(tmp_path / "flag", "interrupt"))
    assert found == ["here"]
    assert workers._CREW.pool is None


def test_the_environment_or_an_enclosing_pool_keeps_it_on_one_core(monkeypatch):
    assert workers._spare_cores() == 1
    nested = joblib.Parallel(2, backend="threading")([joblib.delayed(workers._spare_cores)()])
    assert nested == [0]
    monkeypatch.undo()
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert workers._spare_cores() == 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize("is_killed", [False, True])
def test_no_worker_outlives_its_program(is_killed):
    code = """if True:
        import os, threading
        from vtn_nb._identify.workers import _CREW
        print(_CREW.hired(1, threading.Event()).submit(os.getpid).result(), flush=True)
        input()
    """
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", code], text=True, **pipes) as program:
        worker = psutil.Process(int(program.stdout.readline()))
        if is_killed:
            program.send_signal(signal.SIGKILL)
        _, errors = program.communicate("\n", timeout=60)  # the worker holds these pipes too
    assert is_killed or (program.returncode, errors) == (0, "")
    assert is_killed or not worker.is_running()
