"""Threads, workers, memory, progress bars and Ctrl-C."""

import io
import tracemalloc
from functools import cache, partial
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import vtn_nb as vtn
from vtn_nb import _resources
from vtn_nb._fit import engine as _engine
from vtn_nb._fit import rows as _rows

U, Y = vtn.datasets.saturating_resonator(samples=400).train
SEARCHES = {
    "identify": partial(vtn.identify, U, Y, effort=0.03),
    "grid_search": partial(vtn.grid_search, U, Y, orders=range(1, 6), memories=[4, 6, 8]),
    "auto_select": partial(vtn.auto_select, U, Y, patience=5),
}
PARALLEL = ["identify", "grid_search"]


@cache
def serial(name):
    return SEARCHES[name](n_jobs=1)


def assert_same(a, b):
    assert_array_equal(a.predict(U), b.predict(U))
    assert a.history.equals(b.history)


@pytest.mark.parametrize("name", PARALLEL)
def test_workers_give_the_serial_result(name):
    assert_same(SEARCHES[name](n_jobs=2), serial(name))


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
@pytest.mark.parametrize("name", PARALLEL)
def test_joblibs_other_backends_give_the_serial_result(name, backend):
    with joblib.parallel_config(backend=backend):
        found = SEARCHES[name](n_jobs=2)
    assert_same(found, serial(name))


def test_a_dask_cluster_gives_the_serial_result():
    cluster = Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster as client:
        with joblib.parallel_config(backend="dask"):
            found = {name: SEARCHES[name](n_jobs=-1) for name in PARALLEL}
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    for name, model in found.items():
        assert_same(model, serial(name))
    history = found["identify"].history
    assert history.states.min() == 0 and history.query("states > 0").path.max() > 0  # both grew


def test_the_users_thread_setting_is_restored_even_after_an_error():
    with threadpool_limits(2):
        before = threadpool_info()
        SEARCHES["auto_select"]().predict(U)
        with pytest.raises(ValueError):
            vtn.grow(U, Y, order=2, memory=40, start="symmetric")
        assert threadpool_info() == before


@pytest.mark.parametrize("name", SEARCHES)
def test_ctrl_c_keeps_the_best_model_so_far(name, monkeypatch):
    calls, update = [], _engine.Fit.update

    def counted(fit, *args):
        calls.append(1)
        if len(calls) == stop:
            raise KeyboardInterrupt
        update(fit, *args)

    monkeypatch.setattr(_engine.Fit, "update", counted)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # a worker would not be patched
    stop = 0
    whole = SEARCHES[name]()
    stop = len(calls) // 2
    calls.clear()
    with pytest.warns(UserWarning, match="interrupted"):
        model = SEARCHES[name]()
    assert 0 < len(model.history) < len(whole.history)
    assert model.score(U, Y).nrmse.item() < 0.7


@pytest.mark.parametrize("terminal", [True, False])
def test_a_bar_shows_in_a_terminal_but_not_in_a_pipe(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    with _resources.progress_bar(None, "work") as bar:
        assert bar.disable != terminal
    SEARCHES["auto_select"](progress=True)
    assert "steps" in stream.getvalue()


def test_an_impossible_request_is_refused_with_its_size():
    u = np.zeros(5000)
    with pytest.raises(MemoryError, match=r"about [\d,.]+ GB.*lower rank"):
        vtn.grow(u, u, order=5, memory=1000, rank=200)


def test_the_memory_limit_can_be_set(monkeypatch):
    monkeypatch.setenv("VTN_MEMORY_GB", "0.0001")
    with pytest.raises(MemoryError, match="VTN_MEMORY_GB"):
        vtn.fit_als(U, Y, order=4, memory=10)


V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.mark.parametrize(
    "groups, limits, gigabytes",
    [
        (None, {}, 8),
        ("0::/", {V2: "max"}, 8),
        ("0::/", {V2: 64 * 10**9}, 8),
        ("0::/", {V2: 2 * 10**9}, 2),
        ("0::/a/b", {f"a/b/{V2}": "max", f"a/{V2}": 3 * 10**9, f"other/{V2}": 1}, 3),
        ("0::/a/b", {f"a/b/{V2}": 10**9, f"a/{V2}": 3 * 10**9}, 1),
        ("5:cpu:/x\n4:memory:/job\n0::/", {f"memory/job/{V1}": 10**9, f"memory/{V1}": 2**63}, 1),
        ("4:memory:/docker/1f", {f"memory/{V1}": 2 * 10**9}, 2),
    ],
    ids=["none", "unlimited", "ample", "v2", "parent", "nested", "v1", "v1 container"],
)
def test_the_limit_follows_the_machine_and_its_control_groups(
    tmp_path, monkeypatch, groups, limits, gigabytes
):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, content in (files | {"proc/self/cgroup": groups} if groups else {}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.delenv("VTN_MEMORY_GB", raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=8 * 10**9))
    monkeypatch.setattr(_resources, "_ROOT", tmp_path)
    monkeypatch.setattr(_resources, "_process_limits", list)
    _resources.check_memory(0.79e9 * gigabytes, "")
    with pytest.raises(MemoryError, match=f"limit is {0.8 * gigabytes:.2f} GB"):
        _resources.check_memory(0.81e9 * gigabytes, "")


def test_the_limit_follows_ulimit(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.delenv("VTN_MEMORY_GB", raising=False)
    soft = {resource.RLIMIT_AS: 10**8, resource.RLIMIT_DATA: resource.RLIM_INFINITY}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (soft[kind], resource.RLIM_INFINITY))
    with pytest.raises(MemoryError, match="limit is 0.08 GB"):
        _resources.check_memory(10**8, "")


def test_a_memory_mapped_record_is_not_copied(tmp_path):
    u = np.lib.format.open_memmap(tmp_path / "u.npy", "w+", "f4", (2_000_000,))
    u[:] = np.resize(U, len(u))
    tracemalloc.start()
    result = vtn.VolterraModel([np.ones((1, 4, 1))] * 2).predict(u)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - result.nbytes < u.nbytes / 4


@pytest.mark.parametrize("scale", [1, 1e5], ids=["cholesky", "orthogonal"])
def test_a_fit_in_blocks_is_the_fit_in_one_piece(scale, monkeypatch):
    fit = partial(vtn.fit_als, scale * U, Y, order=2, memory=4, rank=2, updates=2)
    whole = fit().predict(scale * U)
    monkeypatch.setattr(_rows, "BLOCK", 37)
    monkeypatch.setattr(_rows, "_KEPT", 0)
    assert_allclose(fit().predict(scale * U), whole, atol=1e-6)
