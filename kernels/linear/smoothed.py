"""The smoothers' error covariances.

Each is the filtered covariance less what later data tell. That subtraction is cheap and needs no inverse,
but it cancels under a vague prior, and the kernels report when it does. They can then be given the `chain`,
whose sums do not cancel but which amplifies rounding where P is nearly singular (an ARMA model without
noise). So an entry is taken from the chain only if it lies within the subtraction's error bound.
"""

from typing import NamedTuple

from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.aliases import Flag, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import (
    EPSILON,
    ZERO,
    Matrix,
    covariance,
    deviations,
    diagonal,
    filled,
    maximum,
    symmetric,
    where,
    with_diagonal,
)
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.chain import Link
from fastest.kernels.linear.factor import squared
from fastest.kernels.linear.form import SmootherGains
from fastest.kernels.linear.riccati import COMFORTABLE, NEGATIVE

ACCURATE, CANCELLED = -1, -2  # any other status is the step of a clearly negative variance


def _choose(difference: Matrix, chained: Matrix, size: Matrix) -> Matrix:
    return symmetric(where(abs(chained - difference) <= (32 * EPSILON * size) * size.T, chained, difference))


@algebra
def _verdict(cov: Matrix, size: Matrix, Z: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """The covariance to report, and the masks of variances that have cancelled or are clearly negative."""
    cancelled = diagonal(cov) < COMFORTABLE * squared(size)
    negative = ZERO if Z is ZERO else diagonal(cov) < -NEGATIVE * (squared(size) + abs(diagonal(Z)))
    return covariance(cov), cancelled, negative


class _Backward(NamedTuple):
    cov: Matrix
    size: Matrix  # of the terms that were subtracted
    Lam: Matrix  # Cov(λ)
    peak: Matrix  # the largest deviations that λ has had, which set the rounding errors in Lam


@algebra
def _begin(filtered: Matrix, B: Matrix) -> _Backward:
    return _Backward(filtered, filled(diagonal(filtered), 0.0), filled(B, 0.0), filled(diagonal(B), 0.0))


@algebra
def _gathered(state: _Backward, later: SmootherGains, C: Matrix) -> tuple[Matrix, Matrix]:
    Lam = symmetric(later.B @ state.Lam @ later.B.T + later.K @ C)
    terms = abs(later.B) @ deviations(state.Lam)  # far above the result where a gain is large
    return Lam, maximum(state.peak, maximum(terms, deviations(Lam)))


@algebra
def _step_back(state: _Backward, later: SmootherGains, C: Matrix, N: Matrix, filtered: Matrix, link: Link) -> _Backward:
    Lam, peak = _gathered(state, later, C)
    cov, size = symmetric(filtered - N @ Lam @ N.T), abs(N) @ peak
    if link is not ZERO:
        cov = _choose(cov, link.rest + link.J @ state.cov @ link.J.T, size + link.size)
    return _Backward(cov, size, Lam, peak)


@jit
def lagged_cov(
    C: Table,
    Z: Table,
    smoother: Table,
    filtered: Table,
    chain: Tables[Link],
    lag: int,
    out: Table,
    Lam: Table,
    halt: Flag,
) -> int:
    """Row k of `out` is the error of step k given the data to step k + `lag`, or to the end. `Lam` gets Λ of step 0."""
    status, last = ACCURATE, len(out) - 1
    for g in range(groups(filtered)):
        for end in range(min(lag, last), last + 1):
            state = _begin(filtered[g, end], smoother.B[g, end])
            first = max(end - lag, 0)
            for k in range(end, first - 1, -1):
                if k < end:
                    later, link = smoother[g, k + 1], chain[g, k]
                    state = _step_back(state, later, C[g, k + 1], smoother.N[g, k], filtered[g, k], link)
                if k == first or end == last:
                    out[g, k], cancelled, negative = _verdict(state.cov, state.size, Z[g, k])
                    if anywhere(negative) or halted(halt):
                        return k
                    if anywhere(cancelled):
                        status = CANCELLED
            if first == 0:
                Lam[g, 0] = _gathered(state, smoother[g, 0], C[g, 0])[0]
    return status


class _FixedPointError(NamedTuple):
    cov: Matrix
    size: Matrix  # of the largest terms so far
    X: Matrix  # the covariance of the point's error with that of the next predicted state
    J: Matrix  # the product of the chain's J so far
    rest: Matrix  # the part of `cov` that no later data can lessen


@algebra
def _begin_point(filtered: Matrix, N: Matrix, link: Link) -> _FixedPointError:
    size, zero = deviations(filtered), filled(filtered, 0.0)
    if link is ZERO:
        return _FixedPointError(filtered, size, N, ZERO, ZERO)
    return _FixedPointError(filtered, size + link.size, N, with_diagonal(zero, filled(size, 1.0)), zero)


@algebra
def _step_on(
    point: _FixedPointError, now: SmootherGains, C: Matrix, filtered: Matrix, links: Matrix
) -> tuple[Matrix, Matrix]:
    X, (earlier, link) = point.X, links
    gain = X @ now.K
    cov = symmetric(point.cov - gain @ (C @ X.T))
    size = maximum(point.size, abs(X) @ deviations(now.K @ C))
    if link is ZERO:
        return point._replace(cov=cov, size=size, X=X @ now.B), gain
    rest, J = symmetric(point.rest + point.J @ earlier.rest @ point.J.T), point.J @ earlier.J
    return _FixedPointError(_choose(cov, rest + J @ filtered @ J.T, size), size, X @ now.B, J, rest), gain


@jit
def fixed_point_cov(
    C: Table,
    Z: Table,
    smoother: Table,
    filtered: Table,
    chain: Tables[Link],
    X: Table,
    gains: Table,
    out: Table,
    halt: Flag,
) -> int:
    """The gains that bring later innovations to bear on step 0, and in `out` its error after each.

    `X` starts as that step's N, and ends as what a later call would go on from.
    """
    status = ACCURATE
    for g in range(groups(filtered)):
        point = _begin_point(filtered[g, 0], X[g, 0], chain[g, 0])
        out[g, 0] = point.cov
        for k in range(1, len(gains)):
            links = chain[g, k - 1], chain[g, k]
            point, gains[g, k] = _step_on(point, smoother[g, k], C[g, k], filtered[g, k], links)
            out[g, k], cancelled, negative = _verdict(point.cov, point.size, Z[g, 0])
            if anywhere(negative) or halted(halt):
                return k
            if anywhere(cancelled):
                status = CANCELLED
        X[g, 0] = point.X
    return status
