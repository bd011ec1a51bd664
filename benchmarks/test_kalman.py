"""Batches of Kalman filters and smoothers. Building the model and planning are inside the timing."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import kalman_peers as peers
import numpy as np
import pytest
from harness import quickest, seconds
from numpy.testing import assert_allclose

SIZES = [(1, 1), (4, 2), (8, 4)]
WORKS = {
    "filter": "filter",
    "smoother": "smoother",
    "own-models": "filter, a model for each trajectory",
    "own-models-and-gaps": "filter, a model and 5% of gaps for each trajectory",
}
GOALS = {"filter": (15, 10, 6), "smoother": (10, 8, 5), "own-models": (50, 25, 12)}  # over dynamax, by size
GUARDS = {  # over dynamax, plain Numba, a NumPy loop, simdkalman and statsmodels, by size
    "filter": [(5, 3.3, 11, 170, 300), (5, 2.5, 3.3, 120, 80), (5, 2, 2.7, 130, 60)],
    "smoother": [(4.5, None, 9, 180, 290), (7, None, 3, 160, 90), (3.5, None, 2, 130, 80)],
    "own-models": [(45, 8, 55, None, 250), (35, 7, 60, None, 50), (19, 6, 32, None, 17)],
    "own-models-and-gaps": [(50, 5.5, 28, None, 210), (21, 3, 20, None, 50), (3, 2, 4.3, None, 7)],
}
FLOOR = [(1.4, 4), (1.4, 3.6), (1.4, 4.8)]  # the goal and the guard


def assert_agrees(means, atol, found):
    """On at most some 64 trajectories: to compare them all would take longer than to time them."""
    every = len(means) // 64 + 1
    assert_allclose(np.asarray(found)[::every], means[::every], atol=atol, equal_nan=False)


def memory_floor(y, n, pool, threads):
    """Read the data and write a new result, on all cores."""
    out = np.empty((*y.shape[:2], n))

    def copy(source, target):
        source, target = source.reshape(-1), target.reshape(-1)
        target[: source.size], target[source.size :] = source, 0.0

    list(pool.map(copy, np.array_split(y, threads), np.array_split(out, threads)))
    return out


@pytest.mark.parametrize("sizes", [SIZES[0], pytest.param(SIZES[1], marks=pytest.mark.quick), SIZES[2]], ids=str)
@pytest.mark.parametrize("work", WORKS)
def test_batch(race, work, sizes):
    own, smooth, case = work.startswith("own"), work == "smoother", SIZES.index(sizes)
    shape = race.size((4096, 1000), (16, 20))
    problem = peers.problem(*sizes, *shape, own_models=own, missing=0.05 * work.endswith("gaps"))

    def ours(problem=problem):
        model = problem.model()
        return (model.smooth if smooth else model.filter)(problem.y, cov=not own).mean

    race.ours(f"{WORKS[work]}: {sizes[0]}, {sizes[1]}", ours)
    rivals = {  # its settings, the trajectories and steps on which it is timed, and how closely it agrees
        "dynamax": (lambda p: [peers.dynamax(p, smooth)], (256, 250) if own else shape, 1e-6),  # it adds 1e-9
        "plain Numba": (lambda p: [peers.numba_loops(p)], (128, 1000) if own else shape, 1e-8),
        "NumPy": (lambda p: [peers.numpy_loop(p, smooth)], (1024, 40) if own else (4096, 100), 1e-7),
        "simdkalman": (lambda p: [peers.simdkalman(p, smooth)], (512, 40), 1e-7),
        "statsmodels": (lambda p: peers.statsmodels(p, smooth), (8, 1000), 1e-7),
    }
    for (name, (settings, share, atol)), guard in zip(rivals.items(), GUARDS[work][case], strict=True):
        if guard is not None:
            part = problem.part(*share)
            theirs = quickest(settings(part), partial(assert_agrees, ours(part), atol))
            goal = GOALS[work][case] if name == "dynamax" and work in GOALS else None
            race.lead(name, theirs, scale=problem.y.size / part.y.size, goal=goal, guard=guard)
    if work == "filter":
        goal, guard = FLOOR[case]
        with ThreadPoolExecutor(threads := os.cpu_count()) as pool:
            race.cost("the floor", lambda: memory_floor(problem.y, sizes[0], pool, threads), goal=goal, guard=guard)


def test_first_call_after_other_work(race):
    """A new result's pages must come from the system, unless the last call has just given its own back."""
    problem = peers.problem(4, 2, race.size(4096, 16), race.size(1000, 20))
    out = np.zeros((*problem.y.shape[:2], 4))

    def after_a_pause(work):
        time.sleep(race.size(3, 0))
        return seconds(work) / usual

    def fresh():
        problem.model().filter(problem.y)

    def reusing():
        problem.model().filter(problem.y, out=out)

    usual = race.ours("the filter of 4 states, after a pause of 3 s", fresh)
    race.note("time over back to back", after_a_pause(fresh))
    reusing()
    race.at_most("the same with `out=`", lambda: after_a_pause(reusing), goal=1, guard=3)


@pytest.mark.parametrize("axis", ["steps", "trajectories"])
def test_growth(race, axis):
    def job(factor):
        shape = race.size((1024, 1000), (8, 20))
        shape = (shape[0], shape[1] * factor) if axis == "steps" else (shape[0] * factor, shape[1])
        problem = peers.problem(4, 2, *shape)
        return lambda: problem.model().smooth(problem.y)

    race.growth(f"the {axis} of a smoother", job(1), job(10))
