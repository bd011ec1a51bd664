"""The mean and variance of errors e, and the variance of |e|², for one block of trajectories and for two together.

A block is summed about its first error c (the shifted-data algorithm), so a bias far larger than the spread costs no
digits. Two blocks with the shares 1 - s and s, whose means differ by d, merge by the pairwise update of Chan, Golub
and LeVeque:

    mean = (1 - s) mean_a + s mean_b        variance = (1 - s) variance_a + s variance_b + s (1 - s) |d|²

The moments form a table with the rows below, and a column for each entry of an estimate. One more column treats the
root mean square of a whole trajectory's errors as an error too. It gives the standard error of the average MSE, which
the others cannot, since the errors of different steps are correlated.
"""

import functools

import numpy as np

from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.aliases import Table
from fastest.kernels.base.jit import jit
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.matrix import Matrix, filled, small
from fastest.kernels.base.table import groups
from fastest.kernels.graph.node import Node

# E[e] in two parts, E|e - E[e]|², Var(|e|²), and the mean of the variances that the estimator reported.
BIAS, BIAS_IMAG, VARIANCE, SQUARE_VARIANCE, PREDICTED = range(5)
ROWS = 5
SERIAL_SUM = 16  # values that are few enough to add one by one


@jit
def dot(a: complex, b: complex) -> float:
    """Re(a conj(b)), for real or complex numbers."""
    return a.real * b.real + a.imag * b.imag if isinstance(a, complex) else a * b


@jit
def pairwise_sum(values: np.ndarray) -> float:
    """The sum of `values`, which are overwritten. Adding halves vectorises, and keeps one order on every CPU."""
    size = len(values)
    while size > SERIAL_SUM:
        half = size // 2
        size -= half
        upper = values[size:]
        for j in range(half):
            values[j] += upper[j]
    total = 0.0
    for j in range(size):
        total += values[j]
    return total


@jit
def _write_moments(
    c: complex, sum_d: complex, sum_dd: float, sum_q: float, sum_qq: float, count: int, out: np.ndarray
) -> None:
    """Fill a column of moments. With c the first trajectory's error, the sums are of d = e - c and q = |e|² - |c|²."""
    d, q = sum_d / count, sum_q / count
    out[BIAS], out[BIAS_IMAG] = (c + d).real, (c + d).imag
    out[VARIANCE] = sum_dd / count - dot(d, d)
    out[SQUARE_VARIANCE] = sum_qq / count - q * q


@jit
def _write_average(rms: np.ndarray, out: np.ndarray) -> None:
    c, sum_d, sum_dd, sum_q, sum_qq = rms[0], 0.0, 0.0, 0.0, 0.0
    for e in rms:
        d = e - c
        q = d * (e + c)
        sum_d, sum_dd, sum_q, sum_qq = sum_d + d, sum_dd + d * d, sum_q + q, sum_qq + q * q
    _write_moments(c, sum_d, sum_dd, sum_q, sum_qq, len(rms), out[:, -1])


@jit
def reduce(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The moments, (ROWS, entries + 1), of the difference of two (trajectories, entries) arrays."""
    count, size = estimate.shape
    out, rms = np.zeros((ROWS, size + 1)), np.empty(count)
    if not count:
        return out
    c, sum_d = np.empty(size, estimate.dtype), np.zeros(size, estimate.dtype)
    sum_dd, sum_q, sum_qq, squares = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    for j in range(size):
        c[j] = estimate[0, j] - truth[0, j]
    for i in range(count):
        guess, true = estimate[i], truth[i]
        for j in range(size):
            e = guess[j] - true[j]
            d = e - c[j]
            q = dot(d, e + c[j])
            sum_d[j] += d
            sum_dd[j] += dot(d, d)
            sum_q[j] += q
            sum_qq[j] += q * q
            squares[j] = dot(e, e)
        rms[i] = np.sqrt(pairwise_sum(squares) / size)
    for j in range(size):
        _write_moments(c[j], sum_d[j], sum_dd[j], sum_q[j], sum_qq[j], count, out[:, j])
    _write_average(rms, out)
    return out


# The same sums, in the same order, of errors that are made eight trajectories at a time.


def _rounded_dot(a: Matrix, b: Matrix) -> Node:
    """`dot` of lanes. Their own `+` would fuse a product into the sum."""
    return functools.reduce(functools.partial(Node, "fadd"), a * b)


@algebra
def _first_sums(errors: Matrix) -> Matrix:
    c = errors[::WIDTH]
    return small([*c, *filled(c, 0.0), *[filled(c, 0.0)[0]] * 3])


@algebra
def _with_group(sums: Matrix, errors: Matrix) -> Matrix:
    """The rows of `sums` are c and the sum of d, each in one part or two, and the sums of |d|², q and q²."""
    c, sum_d = np.split(sums[:-3, 0], 2)
    totals = list(sums[-3:, 0])
    for e in errors.reshape(-1, WIDTH).T:
        d = e - c
        q = _rounded_dot(d, e + c)
        sum_d, terms = sum_d + d, (_rounded_dot(d, d), q, q * q)
        totals = [Node("fadd", *pair) for pair in zip(totals, terms, strict=True)]
    return small([[entry] for entry in (*c, *sum_d, *totals)])


@jit
def add_transposed(errors: Table, sums: Table, block: int, is_first: bool) -> None:
    """Add eight trajectories. They are the rows of `errors`, then again for imaginary parts; lanes are entries."""
    for j in range(groups(errors) if is_first else 0):
        sums[j, block] = _first_sums(errors[j, 0])
    for j in range(groups(errors)):
        sums[j, block] = _with_group(sums[j, block], errors[j, 0])


@algebra
def _square(e: Matrix) -> Matrix:
    return small([[_rounded_dot(e[:, 0], e[:, 0])]])


@algebra
def _plus(a: Matrix, b: Matrix) -> Matrix:
    return small([[Node("fadd", a[0, 0], b[0, 0])]])


@jit
def sum_squares(errors: Table, values: Table) -> Matrix:
    """`pairwise_sum` of each lane's |e|². The steps of `errors` are the entries, and `values` is workspace."""
    size = len(errors)
    half = size // 2 if size > SERIAL_SUM else 0
    size -= half
    for j in range(half):
        values[0, j] = _plus(_square(errors[0, j]), _square(errors[0, size + j]))
    for j in range(half, size):
        values[0, j] = _square(errors[0, j])
    while size > SERIAL_SUM:
        half = size // 2
        size -= half
        for j in range(half):
            values[0, j] = _plus(values[0, j], values[0, size + j])
    total = values[0, 0]
    for j in range(1, size):
        total = _plus(total, values[0, j])
    return total


@jit
def from_transposed(sums: np.ndarray, squares: np.ndarray, size: int) -> np.ndarray:
    """The moments of a power of two of equal blocks, merged pair by pair.

    `sums` is the table of `add_transposed`, and `squares` holds the results of `sum_squares`, (blocks, trajectories).
    """
    blocks, count = squares.shape
    out, rms, is_complex = np.zeros((blocks, ROWS, size + 1)), np.empty(count), sums.shape[2] > 5
    for b in range(blocks):
        for j in range(size):
            s = sums[j // WIDTH, b, :, 0, j % WIDTH]
            if is_complex:
                _write_moments(complex(s[0], s[1]), complex(s[2], s[3]), s[4], s[5], s[6], count, out[b, :, j])
            else:
                _write_moments(s[0], s[1], s[2], s[3], s[4], count, out[b, :, j])
        for i in range(count):
            rms[i] = np.sqrt(squares[b, i] / size)
        _write_average(rms, out[b])
    while blocks > 1:
        blocks //= 2
        for b in range(blocks):
            _merge_into(out[2 * b], out[2 * b + 1], 0.5, out[b])
    return out[0].copy()


@jit
def _merge_into(a: np.ndarray, b: np.ndarray, share: float, out: np.ndarray) -> None:
    rest = 1.0 - share
    for j in range(a.shape[1]):
        bias_a, bias_b = complex(a[BIAS, j], a[BIAS_IMAG, j]), complex(b[BIAS, j], b[BIAS_IMAG, j])
        d = bias_b - bias_a
        q = dot(d, bias_a + bias_b) + (b[VARIANCE, j] - a[VARIANCE, j])  # the difference of the two MSEs
        for row in range(ROWS):  # equal values, such as a shared variance, stay exact
            out[row, j] = a[row, j] if a[row, j] == b[row, j] else rest * a[row, j] + share * b[row, j]
        out[VARIANCE, j] += rest * share * dot(d, d)
        out[SQUARE_VARIANCE, j] += rest * share * q * q


def merge(a: np.ndarray, b: np.ndarray, share: float) -> np.ndarray:
    """The moments of two sets of trajectories together, of which `b` has the given share."""
    _merge_into(a, b, share, out := np.empty_like(a))
    return out
