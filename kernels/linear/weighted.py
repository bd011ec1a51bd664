"""Weighted sums of rows, in an order that does not depend on how many rows or columns there are, as BLAS's does."""

import numpy as np

from fastest.kernels.base.aliases import Flag
from fastest.kernels.base.jit import jit
from fastest.kernels.base.threads import halted


@jit
def add_weighted(weights: np.ndarray, source: np.ndarray, out: np.ndarray, first: int, halt: Flag) -> None:
    """out[g, first + i] += Σ weights[i, j] source[g, j], for one i after another. So `source` may be `out`."""
    for g in range(len(out)):
        for i in range(len(weights)):
            row = out[g, first + i]
            for j in range(weights.shape[1]):
                weight, earlier = weights[i, j], source[g, j]
                if weight != 0:
                    for lane in range(len(row)):
                        row[lane] += weight * earlier[lane]
        if halted(halt):
            return
