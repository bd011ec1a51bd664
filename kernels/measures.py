"""What a study can measure beside the moments, on errors with one trajectory in each row.

A block may come whole or eight trajectories at a time, as the fused kernel makes them: its sums have the same bits.
"""

from typing import NamedTuple

import numpy as np

from fastest.kernels.base.jit import jit
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.prefetch import LINE, prefetch
from fastest.kernels.moments import dot, fold

SINGULAR = 1e-13  # the share of a variance below which what is left of it is rounding

# A histogram's bins are the leading bits of a float64: its exponent, which chooses a page, and six more.
OCTAVES, BINS, SHIFT = 2048, 64, 46
WINDOW = 16  # the octaves of an entry that are counted in place
OUTSIDE = WINDOW * BINS  # the place after a window
ABREAST = 8  # windows that are counted together, and stay in the cache


class Places(NamedTuple):
    """Where a block's values fall in the windows of their entries."""

    lowest: np.ndarray  # the first bin of each window, in 32 bits, whose minimum is one instruction
    inside: np.ndarray  # (trajectories, entries)
    strays: np.ndarray  # how many fell OUTSIDE, and then each as entry * OCTAVES * BINS + bin


class Digest(NamedTuple):
    """All that the measures need of one estimator's block. What is not wanted has no rows."""

    products: np.ndarray  # the sums of e[j] e[j + lag], (lags, entries), which hold each row's sum of e eᵀ
    limits: np.ndarray  # of the intervals: one row, or one for each trajectory
    covered: np.ndarray  # how many errors of each entry are within them
    places: Places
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
def add_gaps(a: np.ndarray, b: np.ndarray, is_first: bool, sums: np.ndarray) -> None:
    """Add to the moments of |a|² - |b|². The last column of `sums` is for a trajectory's average.

    Its rows are the first trajectory's gap, the sums of the distances from that and of their squares, and room.
    """
    size, first, total, squares, gap = a.shape[1], sums[0], sums[1], sums[2], sums[3]
    for i in range(len(a)):
        for j in range(size):
            gap[j] = dot(a[i, j] - b[i, j], a[i, j] + b[i, j])
        for j in range(size if is_first and i == 0 else 0):
            first[j] = gap[j]
        for j in range(size):
            d = gap[j] - first[j]
            total[j] += d
            squares[j] += d * d
        average = fold(gap[:size]) / size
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
def locate(values: np.ndarray, first: int, places: Places) -> None:
    """Enter the places of the trajectories from `first` on."""
    (lowest, inside, strays), words = places, values.view(np.uint64)
    for i in range(len(words)):
        seen = np.uint16(0)
        for j in range(len(lowest)):
            place = np.uint16(min(np.uint32(_bin_of(words[i, j]) - lowest[j]), np.uint32(OUTSIDE)))
            inside[first + i, j], seen = place, np.uint16(seen | place)
        for j in range(len(lowest) if seen & OUTSIDE else 0):
            if inside[first + i, j] == OUTSIDE:
                strays[0] += 1
                strays[strays[0]] = j * OCTAVES * BINS + np.int64(_bin_of(words[i, j]))


@jit
def count_into(windows: np.ndarray, inside: np.ndarray) -> None:
    """Count a block's places, but for those outside. The next windows are fetched meanwhile, which halves the time."""
    count, entries = inside.shape
    for tile in range(entries // ABREAST):
        for i in range(count):
            prefetch(windows, (tile + 1) * ABREAST * windows.shape[1] + i * (LINE // 4))
            prefetch(inside, i * entries + tile * ABREAST + LINE // 2)
            for offset in range(ABREAST):  # a fixed length, so that it is unrolled
                j = np.uint64(tile * ABREAST + offset)
                windows[j, inside[i, j]] += 1
    for k in range(entries - entries % ABREAST, entries):
        for i in range(count):
            windows[k, inside[i, k]] += 1
    for k in range(entries):
        windows[k, OUTSIDE] = 0


@jit
def _enter_lengths(errors: np.ndarray, first: int, members: np.ndarray, lengths: np.ndarray) -> None:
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
def add_errors(errors: np.ndarray, first: int, digest: Digest) -> None:
    """Enter the trajectories of a block from `first` on, which is a multiple of eight."""
    products, limits, covered, places, members, lengths = digest
    for start in range(0, len(errors), WIDTH):  # so few stay in the cache for all the measures
        group, at = errors[start : start + WIDTH], first + start
        _add_products(group, products)
        for i in range(len(group) if len(limits) else 0):
            row = min(at + i, len(limits) - 1)
            for j in range(len(covered)):
                covered[j] += abs(group[i, j]) <= limits[row, j]
        if len(places.inside):
            locate(group, at, places)
        _enter_lengths(group, at, members, lengths)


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
