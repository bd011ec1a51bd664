"""Prediction several steps ahead: x ← F x + c and P ← F P Fᵀ + Q, and then the state or the observation."""

from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.aliases import Flag, Table
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import Matrix, covariance, symmetric
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted


@algebra
def move_cov(A: Matrix, P: Matrix, Q: Matrix) -> Matrix:
    return symmetric(A @ P @ A.T + Q)


@algebra
def read_cov(A: Matrix, P: Matrix, Q: Matrix) -> Matrix:
    return covariance(A @ P @ A.T + Q)


@jit
def project(transition: Table, readout: Table, predicted: Table, ahead: int, out: Table, halt: Flag) -> None:
    """Row k of `out` is step k from the one-step prediction of step k - `ahead` + 1, or else of step 0.

    `transition` and `readout` are each a rule, with the matrix and the offset that it applies.
    """
    move, F, c = transition
    read, L, d = readout
    for g in range(groups(out)):
        value, at = predicted[g, 0], 0
        for k in range(len(out)):
            if k >= ahead:
                at = k - ahead + 1
                value = predicted[g, at]
            while at < k:
                value = move(F[g, at], value, c[g, at])
                at += 1
            out[g, k] = read(L[g, k], value, d[g, k])
            if halted(halt):
                return
