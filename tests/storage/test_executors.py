"""The same bits wherever the chunks run."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from stored_runs import assert_same_bits, simulate

import trajsim as ts
from trajsim.kernels import digest
from trajsim.sampling import executors, spec

pytestmark = pytest.mark.usefixtures("small_chunks")
JOB = {"trajectories": 30_000, "keep": 700, "observables": ["sx"]}
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": None}


class Counting(Executor):
    """Runs each task at once, or never. Task number `failing` fails."""

    def __init__(self, works=True, failing=None):
        self.futures, self.works, self.failing = [], works, failing

    def submit(self, function, *arguments):
        self.futures.append(future := Future())
        if len(self.futures) == self.failing:
            future.set_exception(ConnectionError("the cluster is gone"))
        elif self.works:
            future.set_result(function(*arguments))
        return future


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("kind", ["thread", "fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_pools_give_the_same_bits_and_stay_open(path, kind):
    expected = simulate(threads=1, **JOB)
    with (
        ThreadPoolExecutor(3)
        if kind == "thread"
        else ProcessPoolExecutor(2, multiprocessing.get_context(kind)) as pool
    ):
        assert_same_bits(simulate(executor=pool, out=path, **JOB), expected)
        for more in ({"estimator": "splitting"}, {"trajectories": 1e5, "cycles": 1, "target_error": 0.03}):
            assert_same_bits(simulate(executor=pool, **JOB | more), simulate(**JOB | more))


def test_work_in_flight_is_bounded_and_a_timeout_needs_no_worker(path):
    old, idle = simulate(out=path, cycles=1), Counting(works=False)
    run = simulate(trajectories=1e15, executor=idle, threads=3, timeout=0.3, out=path, overwrite=True)
    assert len(idle.futures) == 8
    assert all(future.cancelled() for future in idle.futures)
    assert (run.trajectories, run.stop_reason, run.check().status) == (0, "timeout", "unresolved")
    assert "partial" in repr(run)
    assert_same_bits(ts.load(path), old)


@pytest.mark.slow
def test_a_failing_executor_leaves_the_run_resumable(path):
    with pytest.raises(ConnectionError, match="trajectories are saved"):
        simulate(executor=Counting(failing=6), threads=2, out=path, **JOB)
    assert 0 < ts.load(path).trajectories < 30_000
    assert_same_bits(simulate(out=path, **JOB), simulate(**JOB))


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(executors, "__version__", "0.0"), (spec, "STREAM", 987), (digest, "SOURCE_DIGEST", "edited")],
)
def test_a_worker_that_would_give_other_trajectories_is_refused(monkeypatch, module, name, value):
    class Elsewhere(Counting):
        def submit(self, function, *arguments):
            monkeypatch.setattr(module, name, value)
            return super().submit(function, *arguments)

    with pytest.raises(ts.InputError, match=rf"a worker with trajsim .*{value}.* Install {ts.__version__}"):
        simulate(executor=Elsewhere())


@pytest.mark.slow
def test_a_cluster_without_workers_is_refused_unless_some_may_come(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_WORKER_START_SECONDS", 0.0)
    with (
        distributed.LocalCluster(
            n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", **LOCAL
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        with pytest.warns(match="no workers"), pytest.raises(ts.InputError, match="dask worker tcp"):
            simulate(executor=client)
        with pytest.warns(match="no workers"):
            assert simulate(executor=client, timeout=0.5).stop_reason == "timeout"
        cluster.adapt(minimum=0, maximum=1, interval="500ms")
        with pytest.warns(match="no workers"):
            assert_same_bits(simulate(executor=client), simulate())


@pytest.mark.slow
def test_dask_gives_the_same_bits_also_when_a_worker_is_killed(path):
    distributed = pytest.importorskip("distributed")
    job = JOB | {"trajectories": 120_000}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOCAL) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_same_bits(simulate(executor=client, **JOB), simulate(**JOB))
        address, victim = client.run(os.getpid).popitem()
        finished, killed = threading.Event(), threading.Event()

        def kill_while_busy():
            while not (finished.is_set() or killed.is_set()):
                if client.processing().get(address):
                    os.kill(victim, signal.SIGKILL)
                    killed.set()
                time.sleep(0.01)

        killer = threading.Thread(target=kill_while_busy)
        killer.start()
        try:
            run = simulate(executor=client, out=path, **job)
        finally:
            finished.set()
            killer.join()
        assert killed.is_set()
        assert client.submit(abs, -1).result() == 1
    assert_same_bits(run, simulate(**job))


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
def test_numpy_may_be_told_to_raise_at_every_underflow(path, small_chunks, threads):
    deep = {"cycles": 260, "estimator": "splitting", "trajectories": 128, "keep": 2, "threads": threads}
    with np.errstate(all="raise"):
        simulate(out=path, **deep)
        runs = [ts.load(path), ts.merge([path, simulate(seed=2, **deep)], out=path.with_name("both.h5"))]
    assert_same_bits(runs[0], simulate(**deep))
    assert -900 < runs[1].log_infidelity[-1] < -800


def test_an_executor_that_is_closed_is_refused():
    distributed = pytest.importorskip("distributed")
    with ThreadPoolExecutor(1) as pool:
        pass
    with pytest.raises(ts.InputError, match="has been shut down"):
        simulate(executor=pool)
    with distributed.LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOCAL) as cluster:
        with distributed.Client(cluster) as client:
            pass
        with pytest.raises(ts.InputError, match="Dask client that is closed"):
            simulate(executor=client)
        with distributed.Client(cluster) as client:
            pool = client.get_executor()
        with pytest.raises(ts.InputError, match="has been shut down"):
            simulate(executor=pool)
