"""The optional measures of a study, from errors e with one trajectory in each row.

    NEES          Σ eᵀ P⁻¹ e, which for a shared P is trace(P⁻¹ Σ e eᵀ)
    coverage      the count of |e| <= 1.96 σ
    quantiles     a log-linear histogram of |e|, as in HdrHistogram
    differences   the moments of |a|² - |b|², for the errors of two estimators on the same draws

A block may come whole, or eight trajectories at a time from the fused kernel: its sums have the same bits.
"""

from typing import NamedTuple

import numpy as np

from fastest.kernels.base.jit import jit
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.prefetch import LINE, prefetch
from fastest.kernels.moments import dot, pairwise_sum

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


class MeasureSums(NamedTuple):
    """What the measures need from one estimator's block. The arrays of a measure that is not wanted are empty."""

    products: np.ndarray  # the sums of e[j] e[j + lag], (lags, entries), which hold each row's sum of e eᵀ
    limits: np.ndarray  # of the intervals: one row, or one for each trajectory
    covered: np.ndarray  # how many errors of each entry are within them
    indices: BinIndices
    members: np.ndarray  # (parts, columns): which numbers of a row belong to each part
    lengths: np.ndarray  # of the parts, (parts * trajectories, rows)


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
def _add_products(errors: np.ndarray, sums: np.ndarray) -> None:
    (lags, size), whole = sums.shape, len(errors) // 4 * 4
    for i in range(0, whole, 4):  # four trajectories for each store
        for lag in range(lags):
            for j in range(size - lag):
                k = np.uint64(j + lag)
                a, b = errors[i, j] * errors[i, k], errors[i + 1, j] * errors[i + 1, k]
                c, d = errors[i + 2, j] * errors[i + 2, k], errors[i + 3, j] * errors[i + 3, k]
                sums[lag, j] += (a + b) + (c + d)
    for i in range(whole, len(errors)):
        for lag in range(lags):
            for j in range(size - lag):
                sums[lag, j] += errors[i, j] * errors[i, j + lag]


@jit
def add_differences(a: np.ndarray, b: np.ndarray, is_first: bool, sums: np.ndarray) -> None:
    """Add to the moments of |a|² - |b|². The last column of `sums` is for a trajectory's average.

    Its rows are the first trajectory's difference, the sums of the deviations from that and of their squares, and
    workspace.
    """
    size, first, total, squares, difference = a.shape[1], sums[0], sums[1], sums[2], sums[3]
    for i in range(len(a)):
        for j in range(size):
            difference[j] = dot(a[i, j] - b[i, j], a[i, j] + b[i, j])
        for j in range(size if is_first and i == 0 else 0):
            first[j] = difference[j]
        for j in range(size):
            d = difference[j] - first[j]
            total[j] += d
            squares[j] += d * d
        average = pairwise_sum(difference[:size]) / size
        if is_first and i == 0:
            first[size] = average
        total[size] += average - first[size]
        squares[size] += (average - first[size]) ** 2


@jit
def _bin_of(word: np.uint64) -> np.uint64:
    """The bin of a float's absolute value, from its bits.

    Bin b holds those above the float with the bits (b - 1) << SHIFT, up to b << SHIFT; so bin 0 holds the zeros.
    """
    return ((word & np.uint64(2**63 - 1)) + np.uint64(2**SHIFT - 1)) >> np.uint64(SHIFT)


@jit
def locate(values: np.ndarray, first: int, indices: BinIndices) -> None:
    """Write the bins of `values`, which are the block's trajectories from `first` on."""
    (lowest, inside, outliers), words = indices, values.view(np.uint64)
    for i in range(len(words)):
        seen = np.uint16(0)
        for j in range(len(lowest)):
            index = np.uint16(min(np.uint32(_bin_of(words[i, j]) - lowest[j]), np.uint32(OUTSIDE)))
            inside[first + i, j], seen = index, np.uint16(seen | index)
        for j in range(len(lowest) if seen & OUTSIDE else 0):
            if inside[first + i, j] == OUTSIDE:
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
def _write_lengths(errors: np.ndarray, first: int, members: np.ndarray, lengths: np.ndarray) -> None:
    (parts, columns), rows = members.shape, lengths.shape[1]
    for part in range(parts):
        for i in range(len(errors)):
            out = lengths[part * (len(lengths) // parts) + first + i]
            for k in range(rows):
                out[k] = 0.0
            for column in range(columns):
                for k in range(rows if members[part, column] else 0):
                    out[k] += errors[i, np.uint64(k * columns + column)] ** 2
            for k in range(rows):
                out[k] = np.sqrt(out[k])


@jit
def add_errors(errors: np.ndarray, first: int, partial: MeasureSums) -> None:
    """Add the errors of a block's trajectories from `first` on, which is a multiple of eight."""
    products, limits, covered, indices, members, lengths = partial
    for start in range(0, len(errors), WIDTH):  # eight rows stay in the cache through all the measures
        group, at = errors[start : start + WIDTH], first + start
        _add_products(group, products)
        for i in range(len(group) if len(limits) else 0):
            row = min(at + i, len(limits) - 1)
            for j in range(len(covered)):
                covered[j] += abs(group[i, j]) <= limits[row, j]
        if len(indices.inside):
            locate(group, at, indices)
        _write_lengths(group, at, members, lengths)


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
