"""Chaotic sequences: both searches against the published one, the posterior, and the envelope's growth."""

import itertools
from functools import partial

import numba
import numpy as np
import pytest
from harness import peak_bytes
from numpy.testing import assert_allclose
from scipy.special import ndtr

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


def against_numba(race, y, method, share, **limits):
    lines, part = numpy_lines(y.shape[1]), y[:share]
    assert_allclose(MAP.estimate(y, method=method).sequence[:share], numba_search(part, *lines), atol=1e-12)
    race.ours(f"chaos, {method}: {len(y):,} × {y.shape[1]} samples", lambda: MAP.estimate(y, method=method))
    race.lead("plain Numba", lambda: numba_search(part, *lines), scale=len(y) / len(part), **limits)


@pytest.mark.quick
def test_chaos_exhaustive(race):
    y = observations(race.size(11, 6), race.size(4096, 20))
    gapped = y.copy()
    gapped[0, 3] = np.nan

    def search(y):
        return MAP.estimate(y, method="exhaustive")

    against_numba(race, y, "exhaustive", len(y), goal=4, guard=3)
    for name, peer, guard in (
        ("NumPy by trajectories", numpy_search, 10),
        ("NumPy by itineraries too", blas_search, 3.5),
    ):
        assert_allclose(search(y).sequence, peer(y), atol=1e-12)
        race.lead(name, partial(peer, y), guard=guard)
    with_gap = partial(race.ratio, partial(search, gapped), partial(search, y))
    race.at_most("time with one gap over none", with_gap, goal=1.25, guard=2)


@pytest.mark.quick
def test_chaos_envelope(race):
    against_numba(race, observations(race.size(15, 6), race.size(8192, 20)), "envelope", 512, goal=80, guard=44)


def numpy_posterior(y, noise):
    """Vectorised over trajectories and itineraries, on blocks that fit in cache. All sums over samples are BLAS's."""
    A, B = numpy_lines(y.shape[1])
    w, ab, bb = (A * A).sum(axis=1), (A * B).sum(axis=1), (B * B).sum(axis=1)
    deviation, terms = np.sqrt(noise / w), (A, B, A * A, 2 * A * B, B * B)
    logs, size = np.log(abs(A[:, 0]) * deviation) - bb / (2 * noise), max(8, 2**13 // len(A))
    mean, var = np.empty((2, *y.shape))
    for first in range(0, len(y), size):
        rows = slice(first, first + size)
        centre = (y[rows] @ A.T - ab) / w
        a = (abs(centre - 0.5) - 0.5) / deviation  # the nearer end; the tail beyond it keeps its digits
        b = a + 1 / deviation
        mass = ndtr(-a) - ndtr(-b) + 1e-300
        near, far = np.exp(-0.5 * a * a), np.exp(-0.5 * b * b)
        weight = logs + (y[rows] @ B.T + 0.5 * w * centre * centre) / noise
        weight = np.exp(weight - weight.max(axis=1, keepdims=True))
        shift = np.copysign(deviation / np.sqrt(2 * np.pi), 0.5 - centre) * (near - far)
        z = centre * mass + shift
        zz = centre * (z + shift) + deviation**2 * (mass + (a * near - b * far) / np.sqrt(2 * np.pi))
        mass, z, zz = mass * weight, z * weight, zz * weight
        total = mass.sum(axis=1, keepdims=True)
        mean[rows] = (z @ terms[0] + mass @ terms[1]) / total
        var[rows] = (zz @ terms[2] + z @ terms[3] + mass @ terms[4]) / total - mean[rows] ** 2
    return mean, var


def test_chaos_posterior(race):
    y, noise = observations(race.size(11, 6), race.size(2048, 20)), chaos.NoisyOrbit(MAP, snr_db=15).variance(1)
    got, few = MAP.posterior(y, noise), y[:512]
    assert_allclose([got.mean[:512], got.cov[:512]], numpy_posterior(few, noise), atol=1e-10)
    race.ours("chaos, posterior: 2,048 × 11 samples", lambda: MAP.posterior(y, noise))
    race.lead("NumPy", lambda: numpy_posterior(few, noise), scale=len(y) / len(few), goal=10, guard=3.5)


def test_chaos_envelope_grows_linearly(race):
    y = observations(race.size(10**6, 1000))
    tenth = y[: len(y) // 10]
    assert_allclose(MAP.estimate(y).sequence[: len(tenth) // 10], MAP.estimate(tenth).sequence[: len(tenth) // 10])
    race.ours("the samples of a chaotic envelope, to 10⁶", lambda: MAP.estimate(y))
    race.cost("a tenth", lambda: MAP.estimate(tenth), goal=13, guard=20)
    race.at_most("peak memory", lambda: peak_bytes(lambda: MAP.estimate(y)) / 1e6, unit="MB", goal=500, guard=160)
