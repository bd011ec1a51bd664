"""What a study can measure beside the moments, on a block of errors with one trajectory in each row."""

import numpy as np

from fastest.kernels.base.jit import jit
from fastest.kernels.moments import dot, fold

SINGULAR = 1e-13  # the share of a variance below which what is left of it is rounding

# A histogram's bins are the leading bits of a float64: its exponent, which chooses a page, and six more.
OCTAVES, BINS, SHIFT = 2048, 64, 46
WINDOW = 16  # the octaves of an entry that are counted in place
OUTSIDE = WINDOW * BINS  # the place after a window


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
    whole = len(errors) // 4 * 4
    for i in range(0, whole, 4):  # four trajectories for each store
        a, b, c, d = errors[i], errors[i + 1], errors[i + 2], errors[i + 3]
        for lag in range(lags):
            total, A, B, C, D = sums[lag], a[lag:], b[lag:], c[lag:], d[lag:]
            for j in range(size - lag):
                total[j] += (a[j] * A[j] + b[j] * B[j]) + (c[j] * C[j] + d[j] * D[j])
    for i in range(whole, len(errors)):
        for lag in range(lags):
            for j in range(size - lag):
                sums[lag, j] += errors[i, j] * errors[i, j + lag]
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
        for j in range(size if i == 0 else 0):
            first[j] = dot(one[j] - other[j], one[j] + other[j])
        for j in range(size):
            gap[j] = dot(one[j] - other[j], one[j] + other[j])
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


@jit
def _bin_of(word: np.uint64) -> np.uint64:
    """The bin of a float's absolute value, from its bits.

    Bin b holds those above the float with the bits (b - 1) << SHIFT, up to b << SHIFT; so bin 0 holds the zeros.
    """
    return ((word & np.uint64(2**63 - 1)) + np.uint64(2**SHIFT - 1)) >> np.uint64(SHIFT)


@jit
def count_into(windows: np.ndarray, lowest: np.ndarray, words: np.ndarray, strays: np.ndarray) -> int:
    """Count floats, given as their bits, in each entry's window, which starts at its `lowest` bin.

    Those outside go to `strays`, as entry * OCTAVES * BINS + bin. Returns how many did.
    """
    (count, entries), missed = words.shape, 0
    places = np.empty((count, entries), np.uint16)
    for i in range(count):
        word, place = words[i], places[i]
        for j in range(entries):
            place[j] = min(_bin_of(word[j]) - lowest[j], np.uint64(OUTSIDE))
    for j in range(entries):  # one window at a time, which then stays in the cache
        window = windows[j]
        for i in range(count):
            window[places[i, j]] += 1
        for i in range(count if window[OUTSIDE] else 0):
            if places[i, j] == OUTSIDE:
                strays[missed] = np.uint64(j * OCTAVES * BINS) + _bin_of(words[i, j])
                missed += 1
        window[OUTSIDE] = 0
    return missed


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
