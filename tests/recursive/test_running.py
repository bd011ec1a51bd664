"""A recursion on threads, under Ctrl-C, in the disk cache and in studies."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import distributed
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recursions import F, H, Q, R, data, smoother, untraceable

import fastest as fe
from fastest.kernels.base import threads


def results(model, y):
    loglik, gradient = model.loglik_gradient(y)
    return np.column_stack([model.filter(y).mean, model.loglik(y), loglik, gradient["gain"]])


def test_neither_threads_nor_neighbours_change_a_bit():
    y, before = data(1003, 300, gaps=0.1), threads.count()
    expected = results(smoother(), y)
    try:
        for count in (1, 3):
            fe.set_threads(count)
            assert_array_equal(results(smoother(), y), expected)
    finally:
        fe.set_threads(before)
    assert_array_equal(results(smoother(), y[500:501]), expected[500:501])


def test_several_threads_may_trace_and_run_at_once():
    def run(gain):
        step = smoother().step
        model = fe.Recursion(lambda x, y, t, u, gain: step(np.cbrt(x), y, t, u, gain), 0.0, params={"gain": gain})
        return results(model, data(20, 50))

    gains = np.linspace(0.1, 0.9, 8)
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(run, gains)), list(map(run, gains)))


def slow(x, y, t, u, gain):
    for _ in range(100):
        x = np.sin(gain * x + y)
    return x, {"loglik": x}


@pytest.mark.filterwarnings("ignore:step cannot be compiled")
@pytest.mark.parametrize(("step", "call"), [(slow, "loglik"), (slow, "loglik_gradient"), (untraceable(slow), "loglik")])
def test_ctrl_c_ends_a_long_call_and_the_model_still_works(step, call, ctrl_c, monkeypatch):
    monkeypatch.setattr("fastest.kernels.scan.scan.MOST_UNROLLED", 0)  # so that the signal does not fall in compiling
    model = fe.Recursion(step, 0.0, params={"gain": fe.per_trajectory(np.linspace(0.1, 0.9, 64))})
    expected = getattr(model, call)(np.ones(1))
    y, timer = (
        np.ones(4_000_000 if step is slow else 100_000),
        threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]),
    )
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        getattr(model, call)(y)
    timer.join()
    np.testing.assert_equal(getattr(model, call)(np.ones(1)), expected)


def test_a_second_process_compiles_nothing_though_its_numbers_differ(tmp_path):
    script = """
import numpy as np, fastest as fe
from fastest.kernels.scan import native
compiled, original = [], native._compiled
native._compiled = lambda module: compiled.append(module) or original(module)
model = fe.Recursion(lambda x, y, t, u: ({gain} * x + y, dict(mean=x)), 0.0)
print(model.filter(np.ones((4096, 1000))).mean[-1, -1].round(9), bool(compiled))
"""
    for gain, expected in [(0.5, "2.0 True"), (0.75, "4.0 False")]:
        command, environment = [sys.executable, "-c", script.format(gain=gain)], {"NUMBA_CACHE_DIR": str(tmp_path)}
        found = subprocess.check_output(
            command, env=os.environ | environment, cwd=Path(fe.__file__).parents[1], text=True
        )
        assert found.strip() == expected


MODEL = fe.StateSpace(F, H, Q, R, P0=1.0)


def study(trajectories=600, scale=1.0, **options):
    def step(state, y, t, u):
        now = fe.steps.update(*state, y, H, scale * R)
        return fe.steps.predict(now.x, now.P, F, Q), {"mean": now.x, "cov": now.P}

    own = fe.Recursion(step, (np.zeros(2), np.eye(2)), 2)
    estimators = {"ours": MODEL.filter, "own": own.filter}
    return fe.monte_carlo(MODEL, 10, trajectories, estimators, seed=1, measure=["nees"], **options)


def test_a_study_scores_it_like_any_other():
    found = study()
    for name in ("mse", "predicted", "nees"):
        assert_allclose(getattr(found["own"], name), getattr(found["ours"], name), rtol=1e-10)


def test_a_study_counts_failures_and_passes_inputs():
    model = fe.StateSpace(0.9, 1.0, 0.1, 0.5, B=1.0, P0=1.0)
    own, u = fe.Recursion(lambda x, y, t, u: (x, {"mean": np.sqrt(y + u[0])}), ()), np.linspace(1, 2, 5)
    found = fe.monte_carlo(model, 5, 100, {"own": own.filter}, seed=1, u=u)
    assert found["own"].failed == (model.simulate(5, 100, 1, u=u).observations + u < 0).any(axis=1).sum() > 0


def test_a_checkpoint_resumes_only_the_same_step(tmp_path):
    first = study(checkpoint=tmp_path / "study")
    assert_array_equal(study(checkpoint=tmp_path / "study")["own"].mse, first["own"].mse)
    with pytest.raises(ValueError, match="own"):
        study(scale=2.0, checkpoint=tmp_path / "study")


def test_other_processes_give_the_same_bits():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_array_equal(study(executor=pool)["own"].mse, study()["own"].mse)


def test_dask_gives_the_same_bits():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=50, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert_array_equal(study(executor=client)["own"].mse, study()["own"].mse)
