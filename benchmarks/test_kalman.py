"""Batches of Kalman filters and smoothers. Building the model and planning are inside the timing."""

import os
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import kalman_peers as peers
import numpy as np
import pytest
from numpy.testing import assert_allclose

SIZES = [(1, 1), (4, 2), (8, 4)]
TARGETS = {"filter": (15, 10, 6), "smoother": (10, 8, 5), "own-models": (50, 25, 12)}
FLOOR = (1.5, 1.4, 1.8)
SLOW_PEERS = {peers.numpy_loop: 4096, peers.simdkalman: 256, peers.statsmodels: 32}  # trajectories timed


def memory_floor(y, n, pool, threads):
    """Read the data and write a new result, on all cores."""
    out = np.empty((*y.shape[:2], n))

    def copy(source, target):
        source, target = source.reshape(-1), target.reshape(-1)
        target[: source.size], target[source.size :] = source, 0.0

    list(pool.map(copy, np.array_split(y, threads), np.array_split(out, threads)))
    return out


@pytest.mark.parametrize("sizes", SIZES, ids=str)
@pytest.mark.parametrize("work", TARGETS)
def test_batch(race, work, sizes):
    own, smooth, case = work == "own-models", work == "smoother", SIZES.index(sizes)
    problem = peers.problem(*sizes, race.size(4096, 16), race.size(1000, 20), own_models=own)

    def ours():
        model = problem.model()
        return (model.smooth if smooth else model.filter)(problem.y, cov=not own).mean

    expected, dynamax = ours(), peers.dynamax(problem, smooth)
    assert_allclose(dynamax(), expected, atol=1e-6)  # dynamax adds 1e-9 to what it inverts
    race.ours(ours)
    race.report("times faster than dynamax", race.lead(dynamax, 3 if own else 9), at_least=TARGETS[work][case])
    if work == "filter":
        with ThreadPoolExecutor(threads := os.cpu_count()) as pool:
            floor = race.lead(lambda: memory_floor(problem.y, sizes[0], pool, threads))
        race.report("times the memory floor", 1 / floor, at_most=FLOOR[case])
    if not smooth:
        assert_allclose((plain := peers.numba_loops(problem))(), expected, atol=1e-8)
        race.report("times faster than plain Numba", race.lead(plain, 3), at_least=1)
    for peer, count in SLOW_PEERS.items():
        if own and peer is peers.simdkalman:  # it takes one model for all
            continue
        part = peers.Problem(*(A if A.ndim == 2 else A[:count] for A in problem))
        theirs = peer(part, smooth)
        assert_allclose(theirs(), expected[:count], atol=1e-7)
        race.report(f"times faster than {peer.__name__}", race.lead(theirs, 3) * len(expected) / len(part.y))


def test_first_call_after_other_work(race):
    """A new result's pages must come from the system, unless the last call has just given its own back."""
    problem = peers.problem(4, 2, race.size(4096, 16), race.size(1000, 20))
    out = np.zeros((*problem.y.shape[:2], 4))

    def after_a_pause(work):
        time.sleep(race.size(3, 0))
        return race.seconds(work)

    def fresh():
        problem.model().filter(problem.y)

    def reusing():
        problem.model().filter(problem.y, out=out)

    usual = race.ours(fresh)
    for label, work in ("a new result", fresh), ("out=", reusing):
        late = statistics.median(after_a_pause(work) for _ in range(race.size(5, 1)))
        race.report(f"time over back to back, with {label}", late / usual)


@pytest.mark.parametrize("axis", ["steps", "trajectories"])
def test_growth(race, axis):
    def job(factor):
        shape = race.size((2048, 1000), (8, 20))
        shape = (shape[0], shape[1] * factor) if axis == "steps" else (shape[0] * factor, shape[1])
        problem = peers.problem(4, 2, *shape)
        return lambda: problem.model().smooth(problem.y)

    race.growth(job(1), job(10))
