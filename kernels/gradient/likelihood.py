"""The log-likelihood and its gradient: a forward and a backward pass for each group of trajectories."""

from typing import NamedTuple

import numpy as np

from fastest.kernels.base.aliases import Flag, Table
from fastest.kernels.base.jit import jit
from fastest.kernels.base.static import Static
from fastest.kernels.base.vectors import ONE_LANE, address_of, fetch, lanes, origin, sizes, store
from fastest.kernels.gradient.backward import backward
from fastest.kernels.gradient.forward import forward
from fastest.kernels.gradient.workspace import Dimensions, layout, read_lists

LOGLIK, SHRINKAGE, EXACT, FREEDOM, HIDDEN, COLLAPSED, GRADIENT = range(7)  # the rows of a result; see `Filtered`


class SparsityPattern(NamedTuple):
    size: Dimensions
    words: np.ndarray  # the lists
    shared: np.ndarray  # the number in each slot
    own: np.ndarray  # the slots in which each trajectory has its own instead
    wanted: np.ndarray  # the slots whose gradient is


@jit
def workspace_floats(width: Static, size: Dimensions, entries: int, steps: int) -> int:
    """In floats."""
    return address_of(layout(origin(width, 0), size, steps).end) // 8 + 8 * entries + 16


@jit
def loglik_and_gradient(
    width: Static,
    diffuse: bool | None,
    moments: bool | None,
    unrolled: tuple[int, int],
    sparsity: SparsityPattern,
    own: Table,
    y: Table,
    u: Table,
    out: Table,
    work: np.ndarray,
    halt: Flag,
) -> None:
    """`unrolled` holds the addresses of unrolled code for the step and its adjoint, or zeros."""
    size, at = sparsity.size, np.intp(work.ctypes.data)
    workspace = layout(origin(width, at + 64 * len(sparsity.words)), size, len(y))
    lists, values, sums = read_lists(origin(ONE_LANE, at), sparsity.words), workspace.values, workspace.sums
    for slot in range(size.slots):
        values[0, slot] = sparsity.shared[slot]
    for first in range(0, sizes(out)[0], lanes(values)):
        for i in range(len(sparsity.own)):
            values[0, sparsity.own[i]] = fetch(values, own, first, 0, i, 0)
        for i in range(len(sparsity.wanted)):
            sums[0, sparsity.wanted[i]] = 0.0
        filtered = forward(diffuse, workspace, lists, size, unrolled[0], y, u, first, halt)
        if len(sparsity.wanted):
            backward(diffuse, moments, workspace, lists, size, unrolled[1], filtered, len(y), u, first, halt)
        report = (
            filtered.loglik,
            filtered.shrinkage,
            filtered.exact,
            filtered.freedom,
            filtered.hidden,
            filtered.collapsed,
        )
        for i in range(GRADIENT + len(sparsity.wanted)):
            store(report[i] if i < GRADIENT else sums[0, sparsity.wanted[i - GRADIENT]], out, first, 0, i, 0)
