"""Running the gradient's kernel over a job."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.core import memory
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import FEW, Path, select
from fastest.kernels.base.vectors import ALL_LANES, ONE_LANE
from fastest.kernels.gradient.straight import LOOPS, addresses, can_unroll, operations
from fastest.kernels.gradient.sweep import GRADIENT, Wiring, sweep, workspace

LONGEST_TAPE = 2**25  # floats; beyond this, trajectories go one at a time
LONG_JOB = 2**17  # steps in all; fewer are not worth a compilation


class Gait(NamedTuple):
    """How the kernel goes through a job. The bits are the same in each."""

    wide: bool
    unrolled: bool
    nanoseconds: float  # roughly, for one sweep of one trajectory

    @property
    def width(self) -> int:
        return WIDTH if self.wide else 1


def gait_for(wiring: Wiring, count: int, steps: int, sweeps: int = 1) -> Gait:
    n, m, _, d, *_ = size = wiring.size
    wide = count > FEW and 8 * steps * (m + size.kept) * (n + m + d + 1) < LONGEST_TAPE
    nanoseconds = steps * (10 + operations(size, wiring.words) / 10) * (1 if wide else 4)
    return Gait(wide, count * steps * sweeps >= LONG_JOB and can_unroll(size, wiring.words), nanoseconds)


class Differentiator:
    """Runs the kernel on one thread, again and again in the same memory."""

    def __init__(self, wiring: Wiring, steps: int, gait: Gait) -> None:
        self._width, self._rows = ALL_LANES if gait.wide else ONE_LANE, GRADIENT + len(wiring.wanted)
        pattern = wiring.size, wiring.words.tobytes(), len(wiring.wanted) > 0
        self._unrolled = addresses(self._width, *pattern) if gait.unrolled else LOOPS
        self._entry: Callable[..., None] | None = None
        self._work = memory.empty((workspace(self._width, wiring.size, len(wiring.words), steps),), what="the gradient")
        self._parts = wiring.size.diffuse > 0 or None, wiring.size.bins > 0 or None
        self.wiring, self._nanoseconds = wiring, gait.nanoseconds

    def __call__(self, own: np.ndarray, y: np.ndarray, u: np.ndarray | None) -> np.ndarray:
        """A row of results for each trajectory of the table y. `own` has a row for each, or one for all."""
        out = np.empty((len(y), 1, self._rows, 1))
        tables = own[:, None, :, None], y, y if u is None else u, out
        args = self._width, *self._parts, self._unrolled, self.wiring, *tables, self._work
        self._entry = entry = self._entry or Path(False, True).bind(sweep, *args)
        threads.alone(len(y) * self._nanoseconds, threads.call, entry, *args)
        return out[:, 0, :, 0]


def swept(wiring: Wiring, own: np.ndarray, y: np.ndarray, u: np.ndarray | None, gait: Gait) -> np.ndarray:
    """The kernel's results for each trajectory, from all threads."""
    count, steps = y.shape[:2]
    memory.require(16 * count * len(wiring.wanted), "the gradient", "use fewer trajectories at a time")

    def run(block: slice) -> np.ndarray:
        return Differentiator(wiring, steps, gait)(own[block] if len(own) > 1 else own, y[block], select(u, block))

    parts = threads.spread(run, count, count * gait.nanoseconds, width=gait.width)
    return np.concatenate([np.empty((0, GRADIENT + len(wiring.wanted))), *parts])
