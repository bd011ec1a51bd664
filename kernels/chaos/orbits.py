"""Orbits x[k+1] = f(x[k]): forwards, backwards along an itinerary, and at random; and their Cramér–Rao bound.

Rows are trajectories.
"""

from collections.abc import Callable

import numpy as np

from fastest.kernels.base.aliases import Flag
from fastest.kernels.base.jit import jit
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.matrix import EPSILON
from fastest.kernels.base.path import FEW, Path, unpack
from fastest.kernels.base.threads import check_halt, halted
from fastest.kernels.chaos.branches import Cells, clip, image, inverse, locate, slope, value
from fastest.kernels.random import Streams

BURN_IN = 512  # a typical orbit discards between half of this many steps and all of them
_CHUNK = 1024  # steps drawn at a time; even, so that no draw is wasted


@jit
def forwards(branches: np.ndarray, cells: Cells, x: np.ndarray, halt: Flag) -> None:
    """Fill in the samples after the first."""
    for first in range(0, len(x), WIDTH):  # an orbit is one chain of dependent operations, so interleave several
        for k in range(x.shape[1] - 1):
            for n in range(first, min(first + WIDTH, len(x))):
                x[n, k + 1] = value(branches[locate(branches, x[n, k])], cells, x[n, k])
            if halted(halt):
                return


def forwards_in_python(function: Callable[[np.ndarray], np.ndarray], low: float, high: float, x: np.ndarray) -> None:
    """`forwards`, for a function that only Python can evaluate."""
    latest = x[:, 0].copy()
    for k in range(1, x.shape[1]):
        x[:, k] = latest = np.minimum(np.maximum(function(latest), low), high)
        check_halt()


@jit
def backwards(
    branches: np.ndarray, cells: Cells, itineraries: np.ndarray, x: np.ndarray, halt: Flag
) -> tuple[int, int]:
    """Fill in the samples that the itineraries cover. Returns the first row and step with no inverse, or -1."""
    for n in range(len(x)):
        for k in range(itineraries.shape[1] - 1, -1, -1):
            branch = branches[itineraries[n, k]]
            p, q = image(branch, cells, branch.left, branch.right)
            if branch.sign == 0 or not p - branch.tolerance <= x[n, k + 1] <= q + branch.tolerance:
                return n, k
            x[n, k] = inverse(branch, cells, x[n, k + 1])
            if halted(halt):
                return -1, -1
    return -1, -1


@jit
def information_shares(branches: np.ndarray, cells: Cells, x: np.ndarray, out: np.ndarray, halt: Flag) -> None:
    """d[k]² / Σ d[j]², where d[k] is the product of the slopes before sample k.

    The products overflow, so their logarithms find the largest, and the others are taken relative to it.
    """
    for n in range(len(x)):
        peak, level, highest, out[n, 0] = 0, 0.0, 0.0, 0.0
        for k in range(1, x.shape[1]):
            out[n, k] = np.log(abs(slope(branches[locate(branches, x[n, k - 1])], cells, x[n, k - 1])))
            level += out[n, k]
            if level > highest:
                peak, highest = k, level
            if halted(halt):
                return
        level = total = 0.0
        for k in range(peak, -1, -1):
            out[n, k], level = np.exp(2.0 * level), level - out[n, k]
            total += out[n, k]
        level = 0.0
        for k in range(peak + 1, x.shape[1]):
            level += out[n, k]
            out[n, k] = np.exp(2.0 * level)
            total += out[n, k]
        for k in range(x.shape[1]):
            out[n, k] /= total


@jit
def _iterate_dithered(branches: np.ndarray, cells: Cells, x: np.ndarray, wait: np.ndarray, draws: np.ndarray) -> None:
    """Step each x once for each uniform draw, (groups, steps, WIDTH), and leave its samples in their place.

    The dither renews the low bits, which a slope of 2 shifts out. Each x stays put for its first `wait` steps.
    """
    low, high = branches[0].low, branches[0].high
    dither = 8.0 * EPSILON * max(abs(low), abs(high))
    for g in range(len(draws)):
        for k in range(draws.shape[1]):
            for lane in range(WIDTH):
                here = x[g, lane]
                moved = value(branches[locate(branches, here)], cells, here) + dither * (draws[g, k, lane] - 0.5)
                reflected = clip(2.0 * clip(moved, low, high) - moved, low, high)
                x[g, lane] = draws[g, k, lane] = here if k < wait[g, lane] else reflected


def typical(branches: np.ndarray, cells: Cells, seed: int, first: int, out: np.ndarray) -> None:
    """Fill `out` with the typical orbits of trajectories `first`, `first` + 1, ..."""
    streams = Streams(Path(wide=True), seed, first, len(out), purpose=1)

    def uniform(steps: int) -> np.ndarray:
        return np.ascontiguousarray(streams.uniform(steps, 1)[:, :, 0, 0])

    low, high = branches["low"][0], branches["high"][0]
    start = uniform(2)
    x = low + (high - low) * start[:, 0]
    _iterate_dithered(branches, cells, x, np.floor(start[:, 1] * (BURN_IN // 2 + 1)), uniform(BURN_IN))
    for k in range(0, out.shape[1], _CHUNK):
        check_halt()
        part = out[:, k : k + _CHUNK]
        draws = uniform(part.shape[1])
        _iterate_dithered(branches, cells, x, np.zeros_like(x), draws)
        part[...] = draws.transpose(0, 2, 1).reshape(-1, part.shape[1])[: len(out)]


def add_noise(x: np.ndarray, deviation: float, seed: int, first: int, out: np.ndarray) -> None:
    """Fill `out` with x plus the noise of trajectories `first`, `first` + 1, ..."""
    streams = Streams(Path(wide=len(x) > FEW), seed, first, len(x))
    for k in range(0, x.shape[1], _CHUNK):
        check_halt()
        part = out[:, k : k + _CHUNK]
        np.multiply(unpack(streams.normal(part.shape[1], 1), len(x))[:, :, 0, 0], deviation, out=part)
        part += x[:, k : k + _CHUNK]
