"""A study gives the same bits wherever it runs, and uses its workers considerately."""

import itertools
import multiprocessing
import os
import platform
import resource
import signal
import threading
import time
import types
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import distributed
import numpy as np
import pytest
import study_models
import test_every_model
import threadpoolctl
from study_models import EVERYTHING, Walk, assert_same_bits, assert_scores, raw

import fastest as fe
from fastest.cli import main
from fastest.kernels.base import threads
from fastest.recipes import catalogue
from fastest.study import cores, schedule, workers

cloudpickle.register_pickle_by_value(study_models)  # as for a model that is defined in a user's script


def study(executor=None, **estimators):
    estimators = {"raw": raw, "lambda": lambda y: np.where(y > 9, np.nan, 0.9 * y), **estimators}
    return fe.monte_carlo(Walk(), 20, 5003, estimators, seed=3, executor=executor)


@pytest.fixture(scope="module")
def expected():
    return study()


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture
def set_threads():
    before = threads.count()
    yield fe.set_threads
    fe.set_threads(before)


@pytest.mark.parametrize("count", [1, 2, 7])
def test_the_number_of_threads_changes_no_bit(expected, set_threads, count):
    set_threads(count)
    assert_same_bits(study(), expected)


@pytest.mark.parametrize("seconds", [0.0, 1e-2, 1e9])
def test_the_length_of_tasks_changes_no_bit(monkeypatch, seconds):
    monkeypatch.setattr(schedule, "TASK_SECONDS", seconds)
    monkeypatch.setattr("fastest.study.trial.BLOCK_BYTES", 1 << 14)
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(400) as many:
        assert_same_bits(study(one), study(many))


def test_a_process_pool_changes_no_bit_and_runs_lambdas(expected, processes):
    assert_same_bits(study(processes), expected)


MODELS = {
    "complex": lambda: fe.StateSpace(F=0.9j, H=1.0, Q=1.0, Q_pseudo=0.5, R=1.0, P0=1.0),
    "nonlinear": lambda: fe.Nonlinear(lambda x, t, u: np.sin(x), lambda x, t, u: x, 0.1, 0.1, x0=0.5, P0=0.1),
    "chaotic": lambda: fe.chaos.NoisyOrbit(fe.chaos.tent(1.8), snr_db=20),
}


@pytest.mark.parametrize("kind", MODELS)
def test_every_kind_of_model_travels_and_resumes_to_the_same_bits(processes, tmp_path, kind):
    model, path = MODELS[kind](), tmp_path / "checkpoint"
    fe.monte_carlo(model, 10, 100, checkpoint=path)
    resumed = fe.monte_carlo(model, 10, 1000, executor=processes, checkpoint=path)
    assert_same_bits(resumed, fe.monte_carlo(model, 10, 1000))
    (x, y), (score,) = model.simulate(10, 1000, 0), resumed.values()
    assert_scores(score, (model.map.estimate(y).sequence if kind == "chaotic" else model.filter(y).mean) - x)


@pytest.mark.parametrize("where", ["processes", "client"])
def test_a_sweep_with_every_measure_has_the_same_bits_on_other_processes(request, where):
    def swept(executor):
        estimators = {"raw": raw, "claims": lambda y: fe.Estimate(0.9 * y, y**2, np.arange(4), True)}
        options = {"measure": EVERYTHING, "truth": lambda x: x + 1, "executor": executor}
        return fe.sweep(lambda noise: (Walk(noise), estimators), {"noise": [1, 2, 3]}, 4, 100, **options)

    assert_same_bits(swept(request.getfixturevalue(where)), swept(None))


def test_a_dask_cluster_changes_no_bit_and_runs_lambdas(expected, client):
    assert_same_bits(study(client), expected)
    assert_same_bits(study(client.get_executor()), expected)


@pytest.mark.parametrize("kind", ["particle", "switching"])
def test_a_dask_cluster_changes_no_bit_of_a_filter_that_draws_or_switches(kind, client):
    model = test_every_model.MODELS[kind]()
    assert_same_bits(*(fe.monte_carlo(model, 10, 501, seed=3, executor=executor) for executor in (None, client)))


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="concerns glibc's malloc")
def test_a_dask_worker_reuses_its_memory_from_block_to_block(client):
    class Ones:
        def simulate(self, steps, trajectories, seed, first):
            return np.ones((trajectories, steps)), np.ones((trajectories, steps))

    def faults():
        return sum(client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_minflt).values())

    fe.monte_carlo(Ones(), 200, 20_000, {"raw": raw}, executor=client)
    before = faults()
    fe.monte_carlo(Ones(), 200, 200_000, {"raw": raw}, executor=client)
    assert faults() - before < 20_000  # the arrays come to 234,000 pages


def test_the_command_line_runs_on_a_scheduler(client, tmp_path):
    address, out = client.scheduler.address, str(tmp_path / "study.npz")

    def tasks():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = tasks()
    assert main(["study", "tracking", "--trajectories", "1000", "--scheduler", address, "--out", out]) == 0
    assert tasks() > before
    assert_same_bits(fe.Study.load(out), catalogue()["tracking"].run(1000))


def test_a_dask_worker_killed_in_the_middle_changes_no_bit(client, tmp_path):
    parent, mark = os.getpid(), tmp_path / "killed"

    def deadly(y):
        if os.getpid() != parent and len(y) >= 64 and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return y

    assert_same_bits(study(client, deadly=deadly), study(deadly=raw))
    assert mark.exists()


@pytest.mark.parametrize("where", ["processes", "client"])
def test_an_error_on_another_process_names_the_estimator(request, where):
    executor, lock = request.getfixturevalue(where), threading.Lock()
    with pytest.raises(RuntimeError, match=r"estimator 'faulty' failed.*ZeroDivisionError"):
        study(executor, faulty=lambda y: y if len(y) == 8 else 1 / 0)
    with pytest.raises(TypeError, match="estimator 'locked' cannot be sent to another process"):
        study(executor, locked=lambda y: lock and y)


def test_threads_need_no_pickling():
    lock = threading.Lock()
    with ThreadPoolExecutor(2) as pool:
        assert study(pool, locked=lambda y: lock and y)["locked"].failed == 0


def blas_threads():
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_workers_that_are_forked_during_a_study_get_their_blas_threads_back(expected):
    with threadpoolctl.threadpool_limits(2), ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert_same_bits(study(pool), expected)
        assert pool.submit(blas_threads).result() == blas_threads() != []


@pytest.mark.parametrize("pinned", [{}, {"MALLOC_TRIM_THRESHOLD_": "65536"}])
def test_a_study_leaves_malloc_as_the_environment_set_it(monkeypatch, pinned):
    settings = {}
    monkeypatch.setattr(os, "environ", pinned)
    monkeypatch.setattr(cores, "_allocator", lambda: types.SimpleNamespace(mallopt=settings.__setitem__))
    fe.monte_carlo(Walk(), 3, 40, {"raw": raw})
    assert settings == ({-1: 65536, -3: 128 * 1024} if pinned else {})


def test_the_executor_of_a_dask_client_is_as_wide_as_its_cluster(client, monkeypatch):
    monkeypatch.setattr(client, "nthreads", lambda: {"one": 16, "another": 16})
    with workers.start_workers(client.get_executor(), 1) as started:
        assert started.size() == 32


def test_workers_start_no_threads_of_their_own(processes):
    def frugal(y):
        return y if len(y) == 8 or {threads.count(), *blas_threads()} == {1} else np.nan * y

    with threadpoolctl.threadpool_limits(2):
        before = blas_threads()
        assert study(frugal=frugal)["frugal"].failed == study(processes, frugal=frugal)["frugal"].failed == 0
        assert blas_threads() == before


def test_few_tasks_are_in_flight_and_only_sums_come_back(monkeypatch):
    flying, counts, sizes = set(), [], []

    class Watched(Future):
        def result(self, timeout=None):
            flying.discard(self)
            return super().result(timeout)

    class Eager(Executor):
        _max_workers = 2

        def submit(self, function, *arguments):
            future, result = Watched(), function(*arguments)
            future.set_result(result)
            flying.add(future)
            counts.append(len(flying))
            sizes.append(len(cloudpickle.dumps(result)))
            return future

    monkeypatch.setattr("fastest.study.trial.BLOCK_BYTES", 1 << 14)
    monkeypatch.setattr(schedule, "TASK_SECONDS", 0.0)
    study(Eager())
    assert len(counts) > 100
    assert max(counts) <= 6
    assert max(sizes) < 3000


def test_fewer_threads_run_if_memory_cannot_hold_a_block_for_each(expected, set_threads, monkeypatch):
    set_threads(7)
    monkeypatch.setattr("fastest.core.memory.capacity", lambda: 1 << 24)
    seen = set()
    result = study(raw=lambda y: seen.add(threading.get_ident()) or y)
    assert len(seen - {threading.get_ident()}) == 1
    assert_same_bits(result, expected)


def test_an_executor_that_drops_its_tasks_stops_the_study():
    class Closing(Executor):
        def submit(self, *_):
            future = Future()
            future.cancel()
            return future

    with pytest.raises(RuntimeError, match="the executor cancelled a task"):
        study(Closing())


def test_studies_may_run_from_several_threads_at_once(expected):
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(lambda _: study(), range(3)):
            assert_same_bits(result, expected)


def test_an_error_stops_the_other_threads():
    calls, numbers = [], itertools.count()

    def faulty(y):
        calls.append(len(y))
        time.sleep(0.001)
        return 1 / 0 if next(numbers) == 20 else y

    with pytest.raises(RuntimeError, match="faulty"):
        fe.monte_carlo(Walk(), 2**15, 10**9, {"faulty": faulty})
    stopped = len(calls)
    for thread in threading.enumerate():
        if thread.name.startswith("fastest-study"):
            thread.join()
    assert len(calls) <= stopped + threads.count()
