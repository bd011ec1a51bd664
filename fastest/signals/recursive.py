"""Draws of a process in which each step is a weighted sum of other values, plus an independent error."""

import numpy as np

from fastest.core import memory
from fastest.core.simulation import Draws
from fastest.core.spectrum import root
from fastest.kernels.base import threads
from fastest.kernels.base.path import FEW, Path, unpack
from fastest.kernels.linear.weighted import add_weighted
from fastest.kernels.random import Streams

GROUP = 64  # trajectories that are summed side by side


class ProcessDraws:
    """Standard normals, `size` for each step, which are turned in place into draws of the process, step by step.

    No sum goes through BLAS, so a trajectory's bits depend neither on the others nor on the steps that follow.
    """

    def __init__(self, asked: Draws, size: int, purpose: int) -> None:
        count, width = asked.count, min(asked.count, GROUP)
        memory.require(32 * (count + width) * asked.steps * size)
        streams = Streams(Path(count > FEW), asked.seed, asked.first, count, purpose)
        normals = np.zeros((-(-count // width) * width, asked.steps * size))
        normals[:count] = unpack(streams.normal(asked.steps, size), count).reshape(count, -1)
        self.values = normals.reshape(-1, width, asked.steps * size).mT.copy()  # (groups, steps · size, width)
        self._size = size

    def scale(self, steps: slice, cov: np.ndarray, like: np.ndarray) -> None:
        """Give the normals of these steps the covariance `cov`. It is a difference, with the rounding of `like`."""
        groups, _, width = self.values.shape
        normals, roots = self.values.reshape(groups, -1, self._size, width)[:, steps], root(cov, like)
        normals[...] = sum(roots[:, :, j, None] * normals[:, :, None, j] for j in range(self._size))

    def add(self, steps: slice, weights: np.ndarray, source: "ProcessDraws") -> None:
        """Add to these steps their weighted sums of `source`, which may be these very draws."""

        def work(groups: slice) -> None:
            threads.call(add_weighted, weights, source.values[groups], self.values[groups], steps.start * self._size)

        threads.spread(work, len(self.values), weights.size * self.values[:, 0].size / 4)

    def write(self, table: np.ndarray) -> None:
        table[...] = self.values.mT.reshape(-1, *table.shape[1:])[: len(table)]
