"""What a study's measures need besides the step of `steps.scoring`, from arrays with one trajectory in each row.

NEES          the factors of covariances that are shared, or large
quantiles     a log-linear histogram of |e|, as in HdrHistogram
"""

from typing import NamedTuple

import numpy as np

from fastest.kernels.base.jit import jit
from fastest.kernels.base.prefetch import LINE, prefetch

SINGULAR = 1e-13  # the share of a variance below which what is left of it is rounding

# A value's bin is the leading bits of its float64. The exponent is its octave, and six more bits give one of 64 bins
# in that octave. The 64 counts of one octave of one entry are a page.
OCTAVES, BINS, SHIFT = 2048, 64, 46
WINDOW = 16  # the octaves of each entry that have counters ready; other values are outliers
OUTSIDE = WINDOW * BINS  # the index after a window's last bin
TILE = 8  # windows that are counted together, and stay in the cache


class BinIndices(NamedTuple):
    """The bin of each of a block's values, counted from the start of its entry's window."""

    lowest: np.ndarray  # the first bin of each window, in 32 bits, whose minimum is one instruction
    inside: np.ndarray  # (trajectories, entries)
    outliers: np.ndarray  # how many fell OUTSIDE, and then each as entry * OCTAVES * BINS + bin


@jit
def whiteners(P: np.ndarray) -> np.ndarray:
    """For each covariance a triangular T with T P Tᵀ = I, but for a row of zeros for each zero or infinite pivot."""
    T, n = np.zeros(P.shape), P.shape[1]
    for k in range(len(P)):
        for i in range(n):
            pivot, T[k, i, i] = P[k, i, i], 1.0
            for j in range(i):
                if T[k, j, j]:
                    along = 0.0
                    for m in range(j + 1):
                        if T[k, j, m]:
                            along += T[k, j, m] * P[k, i, m]
                    pivot -= along * along
                    for m in range(j + 1):
                        T[k, i, m] -= along * T[k, j, m]
            usable = pivot > SINGULAR * abs(P[k, i, i])
            for m in range(i + 1):
                T[k, i, m] = T[k, i, m] / np.sqrt(pivot) if usable else 0.0
    return T


@jit
def _bin_of(word: np.uint64) -> np.uint64:
    """The bin of a float's absolute value, from its bits.

    Bin b holds those above the float with the bits (b - 1) << SHIFT, up to b << SHIFT; so bin 0 holds the zeros.
    """
    return ((word & np.uint64(2**63 - 1)) + np.uint64(2**SHIFT - 1)) >> np.uint64(SHIFT)


@jit
def locate(values: np.ndarray, indices: BinIndices) -> None:
    """Write the bins of `values`."""
    (lowest, inside, outliers), words = indices, values.view(np.uint64)
    for i in range(len(words)):
        seen = np.uint16(0)
        for j in range(len(lowest)):
            index = np.uint16(min(np.uint32(_bin_of(words[i, j]) - lowest[j]), np.uint32(OUTSIDE)))
            inside[i, j], seen = index, np.uint16(seen | index)
        for j in range(len(lowest) if seen & OUTSIDE else 0):
            if inside[i, j] == OUTSIDE:
                outliers[0] += 1
                outliers[outliers[0]] = j * OCTAVES * BINS + np.int64(_bin_of(words[i, j]))


@jit
def count_into(windows: np.ndarray, inside: np.ndarray) -> None:
    """Add a block's bins to the counts, without the outliers. Prefetching the next windows halves the time."""
    count, entries = inside.shape
    for tile in range(entries // TILE):
        for i in range(count):
            prefetch(windows, (tile + 1) * TILE * windows.shape[1] + i * (LINE // 4))
            prefetch(inside, i * entries + tile * TILE + LINE // 2)
            for offset in range(TILE):  # a fixed length, so that it is unrolled
                j = np.uint64(tile * TILE + offset)
                windows[j, inside[i, j]] += 1
    for k in range(entries - entries % TILE, entries):
        for i in range(count):
            windows[k, inside[i, k]] += 1
    for k in range(entries):
        windows[k, OUTSIDE] = 0


@jit
def used_pages(pages: np.ndarray) -> np.ndarray:
    """Which pages hold a count."""
    used = np.empty(len(pages), np.bool_)
    for page in range(len(pages)):
        bits = np.uint32(0)
        for b in range(BINS):
            bits = np.uint32(bits | pages[page, b])
        used[page] = bits != 0
    return used


@jit
def add_pages(keys: np.ndarray, counts: np.ndarray, all_keys: np.ndarray, out: np.ndarray) -> None:
    """Add pages to those of `out` that have their keys. Both lists of keys are in order."""
    at = 0
    for page in range(len(keys)):
        while all_keys[at] != keys[page]:
            at += 1
        total, more = out[at], counts[page]
        for b in range(len(more)):
            total[b] += more[b]
