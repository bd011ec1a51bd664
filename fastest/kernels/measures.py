"""What a study can measure beside the moments, on a block of errors with one trajectory in each row."""

from typing import NamedTuple

import numpy as np

from fastest.kernels.base.jit import jit
from fastest.kernels.moments import dot, fold

SINGULAR = 1e-13  # the share of a variance below which what is left of it is rounding

# A histogram's bins are the leading bits of a float64: its exponent, which chooses a page, and six more.
OCTAVES, BINS, SHIFT = 2048, 64, 46
TILE = 8  # entries that are counted together: one cache line of each trajectory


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
def lagged_products(errors: np.ndarray, lags: int) -> np.ndarray:
    """The sums of e[j] e[j + lag], (lags, entries). They hold each row's sum of e eᵀ, in loops that vectorise."""
    size = errors.shape[1]
    sums = np.zeros((lags, size))
    for i in range(len(errors)):
        e = errors[i]
        for lag in range(lags):
            total, later = sums[lag], e[lag:]
            for j in range(size - lag):
                total[j] += e[j] * later[j]
    return sums


@jit
def within(errors: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """How many errors of each entry are within their limit. `limits` has one row, or one for each trajectory."""
    counts = np.zeros(errors.shape[1])
    for i in range(len(errors)):
        e, limit = errors[i], limits[min(i, len(limits) - 1)]
        for j in range(len(counts)):
            counts[j] += 1.0 if abs(e[j]) <= limit[j] else 0.0
    return counts


@jit
def squared_lengths(errors: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The sum of squares of some columns of each row."""
    out = np.zeros(len(errors))
    for i in range(len(errors)):
        for column in columns:
            out[i] += errors[i, column] ** 2
    return out


@jit
def gaps(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The mean of |a|² - |b|², and the mean square about it: (2, entries + 1), the last for a trajectory's average."""
    count, size = a.shape
    first, gap, sums = np.zeros(size + 1), np.empty(size + 1), np.zeros((2, size + 1))
    total, squares = sums[0], sums[1]
    for i in range(count):
        one, other = a[i], b[i]
        for j in range(size):
            gap[j] = dot(one[j] - other[j], one[j] + other[j])
        for j in range(size if i == 0 else 0):
            first[j] = gap[j]
        for j in range(size):
            d = gap[j] - first[j]
            total[j] += d
            squares[j] += d * d
        average = fold(gap[:size]) / size
        if i == 0:
            first[size] = average
        total[size] += average - first[size]
        squares[size] += (average - first[size]) ** 2
    for j in range(size + 1):
        d = total[j] / count
        total[j], squares[j] = first[j] + d, squares[j] / count - d * d
    return sums


class Pages(NamedTuple):
    """A histogram for each entry, as a list of the octaves that its errors have reached. Page 0 ends each list."""

    latest: np.ndarray  # each entry's newest page
    earlier: np.ndarray  # for each page, the one before it
    keys: np.ndarray  # for each page, entry * OCTAVES + octave
    counts: np.ndarray  # (pages, BINS)


@jit
def _look_up(pages: Pages, start: int, width: int, directory: np.ndarray, enter: bool) -> None:
    for j in range(width):
        page = pages.latest[start + j]
        while page:
            directory[j, pages.keys[page] % OCTAVES] = page * enter
            page = pages.earlier[page]


@jit
def count_into(pages: Pages, used: int, words: np.ndarray, first: int) -> tuple[int, int]:
    """Count the absolute values of floats, given as their bits, from entry `first` on.

    Bin b holds those above the float with the bits (b - 1) << SHIFT, up to b << SHIFT; so bin 0 holds the zeros.
    Returns the number of pages in use, and the entry at which they might have run out.
    """
    latest, earlier, keys, counts = pages
    directory, entries = np.zeros((TILE, OCTAVES), np.uint32), words.shape[1]
    for start in range(first, entries, TILE):
        width = min(TILE, entries - start)
        if used + width * min(len(words), OCTAVES) > len(keys):
            return used, start
        _look_up(pages, start, width, directory, True)
        for i in range(len(words)):
            for j in range(width):
                size = words[i, np.uint64(start + j)] & np.uint64(2**63 - 1)
                place = (size + np.uint64(2**SHIFT - 1)) >> np.uint64(SHIFT)
                octave = place // np.uint64(BINS) % np.uint64(OCTAVES)
                page = directory[j, octave]
                if not page:
                    page, used = np.uint32(used), used + 1
                    directory[j, octave], keys[page] = page, (start + j) * OCTAVES + np.int64(octave)
                    earlier[page], latest[start + j] = latest[start + j], page
                    for b in range(BINS):
                        counts[page, b] = 0
                counts[page, place % np.uint64(BINS)] += 1
        _look_up(pages, start, width, directory, False)
    return used, entries
