"""The Jacobians of a model at given states."""

from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.aliases import Flag, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import Matrix
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.nonlinear.program import ModelFunction
from fastest.kernels.nonlinear.setting import Setting


@algebra
def _slope(function: ModelFunction, now: Setting, x: Matrix) -> Matrix:
    return function.tangent(x, now.t, now.u)[1]


@jit
def slopes(setting: Tables[Setting], x: Table, F: Table, H: Table, halt: Flag) -> None:
    """F has one step fewer."""
    for g in range(groups(x)):
        for k in range(len(x)):
            now = setting[g, k]
            H[g, k] = _slope(now.h, now, x[g, k])
            if k < len(F):
                F[g, k] = _slope(now.f, now, x[g, k])
            if halted(halt):
                return
