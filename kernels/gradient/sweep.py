"""There and back, for each group of trajectories."""

from typing import NamedTuple

import numpy as np

from fastest.kernels.base.aliases import Flag, Table
from fastest.kernels.base.jit import jit
from fastest.kernels.base.static import Static
from fastest.kernels.base.vectors import ONE_LANE, deliver, fetch, lanes, origin, place, sizes
from fastest.kernels.gradient.backward import backward
from fastest.kernels.gradient.forward import forward
from fastest.kernels.gradient.room import Dimensions, laid_out, listed

LOGLIK, SHRINKAGE, EXACT, FREEDOM, HIDDEN, FOLDED, GRADIENT = range(7)  # the rows of a result; see `Filtered`


class Wiring(NamedTuple):
    size: Dimensions
    words: np.ndarray  # the lists
    shared: np.ndarray  # the number in each slot
    own: np.ndarray  # the slots in which each trajectory has its own instead
    wanted: np.ndarray  # the slots whose gradient is


@jit
def workspace(width: Static, size: Dimensions, entries: int, steps: int) -> int:
    """In floats."""
    return place(laid_out(origin(width, 0), size, steps).end) // 8 + 8 * entries + 16


@jit
def sweep(
    width: Static,
    diffuse: bool | None,
    moments: bool | None,
    unrolled: tuple[int, int],
    wiring: Wiring,
    own: Table,
    y: Table,
    u: Table,
    out: Table,
    work: np.ndarray,
    halt: Flag,
) -> None:
    """`unrolled` holds the addresses of straight code for the step there and the step back, or zeros."""
    size, at = wiring.size, np.intp(work.ctypes.data)
    room = laid_out(origin(width, at + 64 * len(wiring.words)), size, len(y))
    lists, values, sums = listed(origin(ONE_LANE, at), wiring.words), room.values, room.sums
    for slot in range(size.slots):
        values[0, slot] = wiring.shared[slot]
    for first in range(0, sizes(out)[0], lanes(values)):
        for i in range(len(wiring.own)):
            values[0, wiring.own[i]] = fetch(values, own, first, 0, i, 0)
        for i in range(len(wiring.wanted)):
            sums[0, wiring.wanted[i]] = 0.0
        filtered = forward(diffuse, room, lists, size, unrolled[0], y, u, first, halt)
        if len(wiring.wanted):
            backward(diffuse, moments, room, lists, size, unrolled[1], filtered, len(y), u, first, halt)
        report = filtered.loglik, filtered.shrinkage, filtered.exact, filtered.freedom, filtered.hidden, filtered.folded
        for i in range(GRADIENT + len(wiring.wanted)):
            deliver(report[i] if i < GRADIENT else sums[0, wiring.wanted[i - GRADIENT]], out, first, 0, i, 0)
