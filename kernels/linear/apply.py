"""Applying a plan to data: the innovation recursion, and the smoothers' means."""

import math
from typing import Any, NamedTuple

from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import Matrix, column_sums, filled, finite, observed, where
from fastest.kernels.base.table import Table, groups
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.form import Density, Hindsight


class Dynamics(NamedTuple):
    """The part of the general form that moves the mean."""

    F: Matrix
    C: Matrix
    L: Matrix
    c: Matrix
    d: Matrix


class Outputs(NamedTuple):
    state: Table  # the predicted x
    mean: Table  # the filtered z, or the predicted one if the plan has no M
    innovation: Table  # zero where missing
    loglik: Table  # one row, which is added to


@algebra
def affine(A: Matrix, x: Matrix, b: Matrix) -> Matrix:
    return A @ x + b


@algebra
def times(A: Matrix, x: Matrix) -> Matrix:
    return A @ x


@algebra
def cleared(x: Matrix) -> Matrix:
    return filled(x, 0.0)


@algebra
def innovation(now: Dynamics, x: Matrix, y: Matrix, seen: Matrix) -> Matrix:
    """y - C x - d. It is NaN where the plan is wrong about a gap, and the state then stays NaN."""
    return where(seen, (y - now.d) - now.C @ x, where(observed(y), math.nan, 0.0))


@algebra
def next_state(now: Dynamics, x: Matrix, G: Matrix, nu: Matrix) -> Matrix:
    return G @ nu + (now.F @ x + now.c)


@algebra
def add_loglik(total: Matrix, density: Density, nu: Matrix) -> Matrix:
    e = density.T @ nu
    return total - 0.5 * (column_sums(density.w * e * e) + density.norm)


@algebra
def look_back(step: Hindsight, lam: Matrix, nu: Matrix) -> Matrix:
    return step.B @ lam + step.K @ nu


is_finite = algebra(finite)


@jit
def forward(dynamics: Any, gains: Any, density: Any, y: Table, states: Table, out: Any, halt: Any) -> None:
    """Run the innovation recursion from the predicted states in `states`, and leave the next ones there.

    A trajectory that holds an infinity, overflows, or has other gaps than the plan ends in a state that is
    not finite. So the data need no separate scan.
    """
    for g in range(groups(y)):
        x = states[g, 0]
        for k in range(len(y)):
            now = dynamics[g, k]
            nu = innovation(now, x, y[g, k], gains.seen[g, k])
            # All that uses the model comes before any store, so that its entries go from memory to their use.
            following, z = next_state(now, x, gains.G[g, k], nu), times(now.L, x)
            out.state[g, k] = x
            out.innovation[g, k] = nu
            if out.mean:
                out.mean[g, k] = affine(gains.M[g, k], nu, z) if gains.M else z
            if out.loglik:
                out.loglik[g, 0] = add_loglik(out.loglik[g, 0], density[g, k], nu)
            x = following
            if k % 64 == 63 and (halted(halt) or not anywhere(is_finite(x))):
                break
        states[g, 0] = x


@jit
def backward(hindsight: Any, nu: Table, lag: int, carried: Table, mean: Table, halt: Any) -> None:
    """Turn filtered means into ones smoothed over `lag` more steps. λ starts from, and ends in, `carried`."""
    last = len(mean) - 1
    for g in range(groups(mean)):
        lam = carried[g, 0]
        for k in range(last, -1, -1):
            if lag < last - k:
                lam = cleared(lam)
                for j in range(k + lag, k, -1):
                    lam = look_back(hindsight[g, j], lam, nu[g, j])
            mean[g, k] = affine(hindsight.N[g, k], lam, mean[g, k])
            lam = look_back(hindsight[g, k], lam, nu[g, k])
            if halted(halt):
                return
        carried[g, 0] = lam


@jit
def accumulate(gains: Table, nu: Table, start: Table, mean: Table, halt: Any) -> None:
    """The fixed-point smoother: row 0 is `start`, and each later row adds its gain times its innovation."""
    for g in range(groups(mean)):
        mean[g, 0] = z = start[g, 0]
        for k in range(1, len(mean)):
            mean[g, k] = z = affine(gains[g, k], nu[g, k], z)
            if halted(halt):
                return
