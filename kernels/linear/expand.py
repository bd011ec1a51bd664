"""The full covariance matrix of a process, from its factors."""

import numpy as np

from fastest.kernels.base.aliases import Flag, Table
from fastest.kernels.base.jit import jit
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.apply import times


@jit
def expand_factors(factors: Table, out: np.ndarray, halt: Flag) -> None:
    """Block (k, s) of `out` is C[k] F[k-1] … F[s+1] W[s] below the diagonal, and Z[k] on it."""
    n = len(factors.Z[0, 0])
    for s in range(len(out) // n):
        block, X = factors.Z[0, s], factors.W[0, s]
        for k in range(s, len(out) // n):
            if k > s:
                block, X = times(factors.C[0, k], X), times(factors.F[0, k], X)
            for i in range(n):
                for j in range(n):
                    out[k * n + i, s * n + j] = out[s * n + j, k * n + i] = block[i, j]
        if halted(halt):
            return
