"""Chaotic sequences: both searches against the published one, and the envelope's growth with length."""

import itertools
import tracemalloc

import numba
import numpy as np
from numpy.testing import assert_allclose

from fastest import chaos

MAP = chaos.skew_tent(0.3)


def observations(steps, trajectories=None):
    return chaos.NoisyOrbit(MAP, snr_db=15).simulate(steps, trajectories, seed=1).observations


def numpy_lines(steps):
    """A and B, (itineraries, steps): sample k is A[k] z + B[k], and the last sample z may be anywhere in [0, 1]."""
    symbols = np.array(list(itertools.product(range(2), repeat=steps - 1)))
    A, B = np.ones((len(symbols), steps)), np.zeros((len(symbols), steps))
    for k in reversed(range(steps - 1)):
        a, b = MAP.slopes[symbols[:, k]], MAP.intercepts[symbols[:, k]]
        A[:, k], B[:, k] = A[:, k + 1] / a, (B[:, k + 1] - b) / a
    return A, B


def numpy_search(y):
    """The published method, vectorised over trajectories: fit each itinerary in turn, and keep the best."""
    A, B = numpy_lines(y.shape[1])
    y = np.ascontiguousarray(y.T)
    least, which, last = np.full(y.shape[1], np.inf), np.zeros(y.shape[1], int), np.zeros(y.shape[1])
    for i, (a, b) in enumerate(zip(A, B, strict=True)):
        residual = y - b[:, None]
        z = np.clip(a @ residual / (a @ a), 0, 1)
        residual -= a[:, None] * z
        cost = np.einsum("kn,kn->n", residual, residual)
        better = cost < least
        least[better], which[better], last[better] = cost[better], i, z[better]
    return A[which] * last[:, None] + B[which]


def blas_search(y):
    """The same search vectorised over itineraries too, as two matrix products on blocks that fit in cache."""
    A, B = numpy_lines(y.shape[1])
    w, ab, bb = (A * A).sum(axis=1), (A * B).sum(axis=1), (B * B).sum(axis=1)
    out, size = np.empty_like(y), max(8, 2**15 // len(A))
    for first in range(0, len(y), size):
        block = y[first : first + size]
        pull = block @ A.T - ab
        z = np.clip(pull / w, 0, 1)
        which = (z * (z * w - 2 * pull) + block @ (-2 * B.T) + bb).argmin(axis=1)
        out[first : first + size] = A[which] * z[np.arange(len(block)), which, None] + B[which]
    return out


@numba.njit(parallel=True)
def numba_search(y, A, B):
    """The published method in plain loops, on all cores. The lines are worked out beforehand, and not timed."""
    out, weights = np.empty_like(y), (A * A).sum(axis=1)
    for n in numba.prange(len(y)):
        least, which, last = np.inf, 0, 0.0
        for i in range(len(A)):
            pull = squares = 0.0
            for k in range(y.shape[1]):
                residual = y[n, k] - B[i, k]
                pull += A[i, k] * residual
                squares += residual * residual
            z = min(max(pull / weights[i], 0.0), 1.0)
            cost = squares + z * (z * weights[i] - 2 * pull)
            if cost < least:
                least, which, last = cost, i, z
        for k in range(y.shape[1]):
            out[n, k] = A[which, k] * last + B[which, k]
    return out


def against_numba(race, y, method, target, turns):
    lines = numpy_lines(y.shape[1])
    assert_allclose(MAP.estimate(y, method=method).sequence, numba_search(y, *lines), atol=1e-12)
    race.ours(lambda: MAP.estimate(y, method=method), rounds=50)
    race.report("x Numba, plain loops with prange", race.lead(lambda: numba_search(y, *lines), turns), at_least=target)


def test_chaos_exhaustive(race):
    y = observations(race.size(11, 6), race.size(4096, 20))
    against_numba(race, y, "exhaustive", 4, turns=9)
    for label, peer in {"vectorised over trajectories": numpy_search, "over itineraries too": blas_search}.items():
        assert_allclose(MAP.estimate(y, method="exhaustive").sequence, peer(y), atol=1e-12)
        race.report(f"x NumPy, {label}", race.lead(lambda peer=peer: peer(y)))
    gapped = y.copy()
    gapped[0, 3] = np.nan
    race.report("time with one gap", race.lead(lambda: MAP.estimate(gapped, method="exhaustive")), at_most=1.25)


def test_chaos_envelope(race):
    against_numba(race, observations(race.size(15, 6), race.size(8192, 20)), "envelope", 80, turns=5)


def test_chaos_envelope_grows_linearly(race):
    y = observations(race.size(10**6, 1000))
    tenth = y[: len(y) // 10]
    assert_allclose(MAP.estimate(y).sequence[: len(tenth) // 10], MAP.estimate(tenth).sequence[: len(tenth) // 10])
    race.ours(lambda: MAP.estimate(y))
    race.report("time at ten times the length", 1 / race.lead(lambda: MAP.estimate(tenth)), at_most=13)
    tracemalloc.start()
    MAP.estimate(y)
    race.report("peak memory, MB", tracemalloc.get_traced_memory()[1] / 1e6, at_most=500)
    tracemalloc.stop()
