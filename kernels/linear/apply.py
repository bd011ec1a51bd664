"""Applying a plan to data: the innovation recursion, and the smoothers' means."""

import math
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.aliases import Flag, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import Matrix, column_sums, filled, finite, observed, small, where
from fastest.kernels.base.table import groups, read_ahead
from fastest.kernels.base.threads import halted
from fastest.kernels.graph.node import Node
from fastest.kernels.linear.form import Density, Gains, SmootherGains

TILE = 8
RUN = 128  # steps between looks at whether to go on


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


class Tiles(NamedTuple):
    """Views of y, the filtered mean and the innovation with `TILE` steps to a row.

    Very small vectors enter and leave the lanes far more cheaply so many at a time.
    """

    y: Table
    mean: Table
    innovation: Table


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
def look_back(step: SmootherGains, lam: Matrix, nu: Matrix) -> Matrix:
    return step.B @ lam + step.K @ nu


def _rounded(x: Matrix) -> Matrix:
    """As it is when it comes from another formula: a sum that takes it fuses none of its products."""
    return small([[Node(lambda _, value: value, entry)] for entry in x.flat])


@algebra
def _over_tile(now: Dynamics, gains: Gains, x: Matrix, tile: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    means, innovations = [], []
    for y in np.split(tile, TILE):
        innovations.append(nu := innovation(now, x, y, gains.seen))
        means.append(affine(gains.M, nu, _rounded(now.L @ x)))
        x = next_state(now, x, gains.G, nu)
    return x, small(np.vstack(means)), small(np.vstack(innovations))


is_finite = algebra(finite)


@jit
def _smooth_group(
    smoother_gains: Tables[SmootherGains], nu: Table, lag: int, carried: Table, mean: Table, g: int, halt: Flag
) -> None:
    last, lam = len(mean) - 1, carried[g, 0]
    for k in range(last, -1, -1):
        if lag < last - k:
            lam = cleared(lam)
            for j in range(k + lag, k, -1):
                lam = look_back(smoother_gains[g, j], lam, nu[g, j])
        smoothed, lam = affine(smoother_gains.N[g, k], lam, mean[g, k]), look_back(smoother_gains[g, k], lam, nu[g, k])
        mean[g, k] = smoothed
        if halted(halt):
            return
    carried[g, 0] = lam


@jit
def backward(
    smoother_gains: Tables[SmootherGains], nu: Table, lag: int, carried: Table, mean: Table, halt: Flag
) -> None:
    """Turn filtered means into ones smoothed over `lag` more steps. λ starts from, and ends in, `carried`."""
    for g in range(groups(mean)):
        _smooth_group(smoother_gains, nu, lag, carried, mean, g, halt)


@jit
def forward(
    dynamics: Tables[Dynamics],
    gains: Tables[Gains],
    density: Tables[Density],
    y: Table,
    states: Table,
    out: Table,
    smoother: Table,
    tiles: Tiles | None,
    halt: Flag,
) -> None:
    """Run the innovation recursion from the predicted states in `states`, and leave the next ones there.

    A trajectory that holds an infinity, overflows, or has other gaps than the plan ends in a state that is
    not finite. So the data need no separate scan. `smoother`, unless None, is its gains, the lag and the λ
    of `backward`, which then follows for each group while that is still in the cache.
    """
    rows = min(max(len(gains.G), len(dynamics.c), len(dynamics.d)), len(y))
    for g in range(groups(y)):
        x, k = states[g, 0], 0
        while k < len(y):
            # The last row of the plan serves long runs of steps, in which nothing of the model needs finding.
            row, stop = min(k, rows - 1), k + 1 if k < rows else min(k + RUN - k % RUN, len(y))
            if tiles is not None and k >= rows and k < TILE * len(tiles.y):
                now, weights = dynamics[g, row], gains[g, row]
                for j in range(k // TILE, min(stop // TILE, len(tiles.y)) * (k % TILE == 0)):
                    read_ahead(tiles.y, g, j)
                    x, tiles.mean[g, j], tiles.innovation[g, j] = _over_tile(now, weights, x, tiles.y[g, j])
                    k += TILE
                stop = min(stop, k + -k % TILE)
            while k < stop:
                read_ahead(y, g, k)
                # Each matrix is read next to its use: one that is held across a store is spilled entry by entry.
                out.state[g, k] = x
                out.innovation[g, k] = nu = innovation(dynamics[g, row], x, y[g, k], gains.seen[g, row])
                if out.loglik:
                    out.loglik[g, 0] = add_loglik(out.loglik[g, 0], density[g, row], nu)
                if out.mean and gains.M:
                    out.mean[g, k] = affine(gains.M[g, row], nu, times(dynamics.L[g, row], x))
                elif out.mean:
                    out.mean[g, k] = times(dynamics.L[g, row], x)
                x, k = next_state(dynamics[g, row], x, gains.G[g, row], nu), k + 1
            if (k > rows or k % RUN == 0) and (halted(halt) or not anywhere(is_finite(x))):
                break
        states[g, 0] = x
        if smoother is not None and k == len(y):
            smoother_gains, lag, carried = smoother
            _smooth_group(smoother_gains, out.innovation, lag, carried, out.mean, g, halt)


@jit
def accumulate(gains: Table, nu: Table, start: Table, mean: Table, halt: Flag) -> None:
    """The fixed-point smoother: row 0 is `start`, and each later row adds its gain times its innovation."""
    for g in range(groups(mean)):
        mean[g, 0] = z = start[g, 0]
        for k in range(1, len(mean)):
            mean[g, k] = z = affine(gains[g, k], nu[g, k], z)
            if halted(halt):
                return
