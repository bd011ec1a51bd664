"""The log-likelihoods and gradients of a batch by the gradient kernel, on lanes and threads."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.core import memory
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import FEW, Path, select
from fastest.kernels.base.vectors import ALL_LANES, ONE_LANE
from fastest.kernels.gradient.likelihood import GRADIENT, SparsityPattern, loglik_and_gradient, workspace_floats
from fastest.kernels.gradient.unrolled import LOOPS, addresses, can_unroll, operations

LONGEST_TAPE = 2**25  # floats; beyond this, trajectories go one at a time
LONG_JOB = 2**17  # steps in all; fewer are not worth a compilation


class KernelConfig(NamedTuple):
    """How the kernel goes through a job. The bits are the same in each."""

    wide: bool
    unrolled: bool
    nanoseconds: float  # roughly, for one evaluation of one trajectory

    @property
    def width(self) -> int:
        return WIDTH if self.wide else 1


def kernel_config(sparsity: SparsityPattern, count: int, steps: int, evaluations: int = 1) -> KernelConfig:
    n, m, _, d, *_ = size = sparsity.size
    wide = count > FEW and 8 * steps * (m + size.kept) * (n + m + d + 1) < LONGEST_TAPE
    nanoseconds = steps * (10 + operations(size, sparsity.words) / 10) * (1 if wide else 4)
    return KernelConfig(wide, count * steps * evaluations >= LONG_JOB and can_unroll(size, sparsity.words), nanoseconds)


class Differentiator:
    """Runs the kernel on one thread, again and again in the same memory."""

    def __init__(self, sparsity: SparsityPattern, steps: int, config: KernelConfig) -> None:
        self._width, self._rows = ALL_LANES if config.wide else ONE_LANE, GRADIENT + len(sparsity.wanted)
        self._unrolled = addresses(self._width, sparsity) if config.unrolled else LOOPS
        self._entry: Callable[..., None] | None = None
        self._work = memory.empty(
            (workspace_floats(self._width, sparsity.size, len(sparsity.words), steps),), what="the gradient"
        )
        self._parts = sparsity.size.diffuse > 0 or None, sparsity.size.bins > 0 or None
        self.sparsity, self._nanoseconds = sparsity, config.nanoseconds

    def __call__(self, own: np.ndarray, y: np.ndarray, u: np.ndarray | None) -> np.ndarray:
        """A row of results for each trajectory of the table y. `own` has a row for each, or one for all."""
        out = np.empty((len(y), 1, self._rows, 1))
        tables = own[:, None, :, None], y, y if u is None else u, out
        args = self._width, *self._parts, self._unrolled, self.sparsity, *tables, self._work
        self._entry = entry = self._entry or Path(False, True).bind(loglik_and_gradient, *args)
        threads.alone(len(y) * self._nanoseconds, threads.call, entry, *args)
        return out[:, 0, :, 0]


def differentiate(
    sparsity: SparsityPattern, own: np.ndarray, y: np.ndarray, u: np.ndarray | None, config: KernelConfig
) -> np.ndarray:
    """The kernel's results for each trajectory, from all threads."""
    count, steps = y.shape[:2]
    memory.require(16 * count * len(sparsity.wanted), "the gradient", "use fewer trajectories at a time")

    def run(block: slice) -> np.ndarray:
        return Differentiator(sparsity, steps, config)(own[block] if len(own) > 1 else own, y[block], select(u, block))

    parts = threads.spread(run, count, count * config.nanoseconds, width=config.width)
    return np.concatenate([np.empty((0, GRADIENT + len(sparsity.wanted))), *parts])
