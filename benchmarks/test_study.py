"""A whole study (draw, simulate, filter, score) against the same study by hand, and how it scales."""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import distributed
import jax
import jax.numpy as jnp
import numba
import numpy as np
import pytest
from dynamax.linear_gaussian_ssm import lgssm_filter, lgssm_joint_sample
from dynamax.linear_gaussian_ssm.inference import make_lgssm_params
from harness import seconds

import fastest as fe
from fastest.kernels import random
from fastest.kernels.base import threads
from fastest.kernels.base.path import Path as SizePath
from fastest.study import schedule

jax.config.update("jax_enable_x64", True)

F, Q, R, STEPS = 0.95, 0.1, 0.5, 200
P0 = Q / (1 - F**2)


def ours(trajectories, steps=STEPS, executor=None):
    model = fe.StateSpace(F=F, H=1.0, Q=Q, R=R, P0=P0)
    return fe.monte_carlo(model, steps, trajectories, executor=executor, progress=False)["filter"]


def by_hand(trajectories):
    """One step at a time across all trajectories, in place, with NumPy's fastest generator. It finds only the MSE."""
    generator = np.random.Generator(np.random.SFC64(0))
    x, estimate = np.sqrt(P0) * generator.standard_normal(trajectories), np.zeros(trajectories)
    work, mse, P = np.empty(trajectories), np.empty(STEPS), P0
    for k in range(STEPS):
        gain = P / (P + R)
        generator.standard_normal(out=work)
        work *= np.sqrt(R)
        work += x
        work -= estimate
        work *= gain
        estimate += work
        np.subtract(estimate, x, out=work)
        mse[k] = np.einsum("i,i", work, work) / trajectories
        generator.standard_normal(out=work)
        work *= np.sqrt(Q)
        x *= F
        x += work
        estimate *= F
        P = F * F * (1 - gain) * P + Q
    return mse


@numba.njit(parallel=True, fastmath=True)
def in_numba(trajectories):
    """Plain loops over `prange`, with the gains found once. It finds only the MSE."""
    gains, P = np.empty(STEPS), P0
    for k in range(STEPS):
        gains[k] = P / (P + R)
        P = F * F * (1 - gains[k]) * P + Q
    sums = np.zeros((64, STEPS))
    for part in numba.prange(64):
        for _ in range(part, trajectories, 64):
            x, estimate = np.sqrt(P0) * np.random.standard_normal(), 0.0  # noqa: NPY002
            for k in range(STEPS):
                estimate += gains[k] * (x + np.sqrt(R) * np.random.standard_normal() - estimate)  # noqa: NPY002
                sums[part, k] += (estimate - x) ** 2
                x, estimate = F * x + np.sqrt(Q) * np.random.standard_normal(), F * estimate  # noqa: NPY002
    return sums.sum(axis=0) / trajectories


def in_dynamax(trajectories):
    one = jnp.ones((1, 1))
    parameters = make_lgssm_params(jnp.zeros(1), P0 * one, F * one, Q * one, one, R * one)

    def squared_errors(key):
        x, y = lgssm_joint_sample(parameters, key, STEPS)
        return (lgssm_filter(parameters, y).filtered_means - x)[:, 0] ** 2

    study = jax.jit(lambda key: jax.vmap(squared_errors)(jax.random.split(key, trajectories)).mean(axis=0))
    return lambda: np.asarray(study(jax.random.key(0)))


@pytest.mark.quick
def test_whole_study(race):
    trajectories = race.size(50_000, 500)
    peers = {  # the study, the trajectories on which it is timed, the goal and the guard
        "NumPy": (lambda count: partial(by_hand, count), trajectories, 7, 2.7),
        "plain Numba": (lambda count: partial(in_numba, count), trajectories // 5, 3, 5.5),
        "dynamax": (in_dynamax, trajectories // 5, 20, 13),
    }
    score = ours(trajectories)
    np.testing.assert_allclose(score.mse, score.predicted, rtol=5 * np.sqrt(2 / trajectories))
    race.ours("a whole study: 50,000 trajectories of 200 steps", lambda: ours(trajectories))
    for name, (study, count, goal, guard) in peers.items():
        theirs = study(count)
        np.testing.assert_allclose(theirs(), score.predicted, rtol=5 * np.sqrt(2 / count))  # each has its own draws
        race.lead(name, theirs, scale=trajectories / count, goal=goal, guard=guard)


@pytest.fixture
def set_threads():
    before = threads.count()
    yield fe.set_threads
    fe.set_threads(before)


@pytest.mark.quick
def test_two_threads(race, set_threads):
    trajectories = race.size(500_000, 500)

    def on(count):
        set_threads(count)
        return ours(trajectories).mse

    np.testing.assert_array_equal(on(2), on(1))
    race.ours("500,000 trajectories on two threads", lambda: on(2))
    race.lead("one thread", lambda: on(1), goal=1.85, guard=1.3)


PLANE = np.eye(2)
TRACK = fe.StateSpace(
    np.kron([[1, 1], [0, 1]], PLANE),
    np.kron([[1, 0]], PLANE),
    0.1 * np.kron([[1 / 3, 0.5], [0.5, 1]], PLANE),
    1.0,
    P0=1.0,
)
FLOORS = {  # the model, its normal and uniform numbers in a step, the trajectories, the goal and the guard
    "scalar": (fe.StateSpace(F=F, H=1.0, Q=Q, R=R, P0=P0), 2, 0, 2**18, 1.5, 3.6),
    "4 states": (TRACK, 6, 0, 2**17, 1.5, 4.4),
    "uncertain presence": (fe.SignalModel(fe.cov.arma([F], [], Q), R, presence=0.72), 2, 2, 2**18, 1.5, 4),
}


def only_draw(trajectories, normals, uniforms):
    """The same random numbers, each group's into the same few kilobytes."""
    path = SizePath(wide=True)
    for purpose, (pair, count) in enumerate([(random.normal_pair, normals), (random.uniform_pair, uniforms)]):
        if count:
            scratch = path.scratch(1, STEPS * count // 2, 2)
            states = random.Streams(path, 0, 0, trajectories, purpose).states
            path.run(random._draw, pair, states, np.broadcast_to(scratch, (trajectories // 8, *scratch.shape[1:])))


@pytest.mark.parametrize("case", FLOORS)
def test_study_over_its_draws(race, set_threads, case):
    set_threads(1)
    model, normals, uniforms, trajectories, goal, guard = FLOORS[case]
    trajectories = race.size(trajectories, 512)
    race.ours(f"on one thread: {case}", lambda: fe.monte_carlo(model, STEPS, trajectories, progress=False))
    race.cost("drawing its numbers", lambda: only_draw(trajectories, normals, uniforms), goal=goal, guard=guard)


def test_all_measures(race):
    trajectories, estimators = race.size(2**17, 512), {"filter": TRACK.filter, "smoother": TRACK.smooth}

    def study(*measure):
        return fe.monte_carlo(TRACK, 100, trajectories, estimators, measure=measure, progress=False)

    title = "a filter and a smoother of 4 states over 100 steps, with all four further measures"
    race.ours(title, lambda: study("nees", "coverage", "quantiles", "differences"))
    race.cost("none", study, goal=2.5, guard=4)


def test_growth_with_the_points_of_a_sweep(race):
    def sweep(points):
        noises = {"R": np.linspace(0.1, 2, points)}
        return fe.sweep(
            lambda R: fe.StateSpace(F, 1.0, Q, R, P0=P0), noises, STEPS, race.size(10_000, 16), progress=False
        )

    race.growth("the points of a sweep", lambda: sweep(4), lambda: sweep(40))


def peak_memory(trajectories):
    """In kilobytes, of a new process. Linux's own figure is read, since getrusage inherits the parent's."""
    script = f"""
import fastest as fe
fe.monte_carlo(fe.StateSpace(F={F}, H=1.0, Q={Q}, R={R}, P0={P0}), {STEPS}, {trajectories})
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    return int(subprocess.check_output([sys.executable, "-c", script], cwd=Path(fe.__file__).parents[1]))


@pytest.mark.skipif(not os.path.exists("/proc/self/status"), reason="reads Linux's record of peak memory")
def test_memory(race):
    trajectories = race.size(50_000, 500)
    ours(trajectories)  # it fills the cache: compiling takes memory too

    def growth():
        return peak_memory(10 * trajectories) / peak_memory(trajectories)

    race.untimed("a process that runs 500,000 trajectories")
    race.at_most("memory over a tenth", growth, goal=1.15, guard=2)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_dask(race, set_threads, client):
    set_threads(2)
    sample = race.size(1_000_000, 500)
    np.testing.assert_array_equal(ours(sample, executor=client).mse, ours(sample).mse)
    trajectories = race.size(int(3 * sample / seconds(lambda: ours(sample))), sample)

    def remote_over_local():
        return seconds(lambda: ours(trajectories, executor=client)) / seconds(lambda: ours(trajectories))

    race.untimed("a study of 3 s on two Dask workers")
    race.at_most("time over two threads", remote_over_local, goal=1.5, guard=2.7)


def test_cost_of_a_dask_task(race, client, monkeypatch):
    """Tasks of one small block each. The client and the scheduler share this process, so its CPU time is theirs."""
    monkeypatch.setattr(schedule, "TASK_SECONDS", 0.0)
    monkeypatch.setattr("fastest.study.trial.BLOCK_BYTES", 0)
    monkeypatch.setattr("fastest.study.trial.SCAN_NANOSECONDS", 0)
    tasks = race.size(200, 10)

    def milliseconds():
        start = time.process_time()
        ours(8 * tasks, executor=client)
        return 1e3 * (time.process_time() - start) / tasks

    np.testing.assert_array_equal(ours(8 * tasks, executor=client).mse, ours(8 * tasks).mse)
    race.untimed("a Dask task")
    race.at_most("CPU time of the client and the scheduler", milliseconds, unit="ms", goal=8, guard=11)
