"""Drawing from a linear model, given standard normals e."""

from typing import NamedTuple

from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.aliases import Flag, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import Matrix, column_sums, finite
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.apply import Dynamics, affine
from fastest.kernels.random import normal_pair


class Roots(NamedTuple):
    """The noises of the general form as multiples of one standard normal vector."""

    w: Matrix
    v: Matrix
    e: Matrix


@algebra
def simulate_step(now: Dynamics, roots: Roots, x: Matrix, normal: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    z = now.L @ x + roots.e @ normal
    y = now.C @ x + (roots.v @ normal + now.d)
    return z, y, now.F @ x + (roots.w @ normal + now.c)


@algebra
def _overflowed(z: Matrix, y: Matrix) -> Matrix:
    return ~finite(column_sums(z) + column_sums(y))


@jit
def simulate(
    dynamics: Tables[Dynamics],
    roots: Tables[Roots],
    prior: Table,
    generators: Table,
    normals: Table,
    out: Table,
    halt: Flag,
) -> bool:
    """Write the signal and the observations to `out`. Returns False if any may have overflowed.

    `generators` are each trajectory's random state, and space for one group's pairs of normals. `normals` sees that
    space as the first state's draw and as those of an even number of steps, of which it also gives the size.
    """
    (root, x0), (states, pairs), (first, draws, first_size, size), (signal, y) = prior, generators, normals, out
    is_sound = True
    for g in range(groups(states)):
        state = states[g, 0]
        for i in range((first_size + 1) // 2):
            state, pairs[0, i] = normal_pair(state)
        x = affine(root[g, 0], first[0, 0], x0[g, 0])
        for start in range(0, len(y), len(draws)):
            steps = min(len(draws), len(y) - start)
            for i in range((steps * size + 1) // 2):
                state, pairs[0, i] = normal_pair(state)
            for k in range(start, start + steps):
                z, seen, x = simulate_step(dynamics[g, k], roots[g, k], x, draws[0, k - start])
                signal[g, k], y[g, k], is_sound = z, seen, is_sound & (not anywhere(_overflowed(z, seen)))
            if halted(halt):
                return True
    return is_sound
