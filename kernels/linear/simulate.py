"""Drawing from a linear model, given standard normals e."""

from typing import Any, NamedTuple

from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import Matrix
from fastest.kernels.base.table import Table, groups
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.apply import Dynamics, affine


class Roots(NamedTuple):
    """The noises of the general form as multiples of one standard normal vector."""

    w: Matrix
    v: Matrix
    e: Matrix


@algebra
def _step(now: Dynamics, roots: Roots, x: Matrix, normal: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    z = now.L @ x + roots.e @ normal
    y = now.C @ x + (roots.v @ normal + now.d)
    return z, y, now.F @ x + (roots.w @ normal + now.c)


@jit
def simulate(dynamics: Any, roots: Any, prior: Any, normals: Table, states: Table, out: Any, halt: Any) -> None:
    """Write the signal and the observations to `out`, going on from `states` unless `prior` has normals."""
    root, first, x0 = prior
    signal, observations = out
    for g in range(groups(states)):
        x = affine(root[g, 0], first[g, 0], x0[g, 0]) if first else states[g, 0]
        for k in range(len(normals)):
            signal[g, k], observations[g, k], x = _step(dynamics[g, k], roots[g, k], x, normals[g, k])
        states[g, 0] = x
        if halted(halt):
            return
