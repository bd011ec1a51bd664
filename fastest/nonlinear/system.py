"""A nonlinear model lowered to real tables, and how its trajectories are shared among the threads."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastest.kernels.base import threads
from fastest.kernels.base.aliases import Table
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import FEW, Path, mapped, select
from fastest.kernels.nonlinear.belief import Belief
from fastest.nonlinear.callback import Callback

BLOCK_BYTES = 4 << 20  # of a smoother's plan, so that its second pass finds it in the cache


def prior(x: np.ndarray, P: np.ndarray, exact: bool, anchored: bool = False) -> Belief:
    """`exact` says that a sensor may have no noise, and `anchored` that the noise-free path is followed."""
    zero = np.zeros((1, 1, 1))
    return Belief(x, P, np.zeros((1, *P.shape[-2:])) if exact else ZERO, x if anchored else ZERO, zero, zero)


class NonlinearSystem(NamedTuple):
    """Each table is shared or by trajectory."""

    setting: Table  # a `Setting` of tables, or what answers like one
    start: Table  # a `Belief` of tables, or what has its x, X and fate
    sensors: int
    targets: int  # the size of what is estimated
    large: bool = False
    callbacks: list[Callback] = []  # noqa: RUF012

    @property
    def states(self) -> int:
        return self.start.x.shape[-2]

    def path(self, count: int) -> Path:
        return Path(count > FEW and not (self.large or self.callbacks), self.large)

    def part(self, rows: slice | np.ndarray) -> "NonlinearSystem":
        return self._replace(setting=select(self.setting, rows), start=select(self.start, rows))

    def beliefs(self, count: int) -> Table:
        """New tables with the start of each trajectory."""

        def each(table: np.ndarray) -> np.ndarray:
            out = np.empty((count, *table.shape[-3:]))
            out[...] = table
            return out

        return mapped(each, self.start)

    def each(self, work: Callable[[slice], None], count: int, steps: int, passes: int = 1, stores: bool = True) -> None:
        """`work` on blocks of the trajectories, which do not depend on the threads.

        If it `stores` something for each step, the blocks are small enough for the cache.
        """
        width, size, steps = self.path(count).width, self.states + self.sensors, max(steps, 1)
        cost = steps * passes * (1e6 if self.callbacks else 1e4 + size**3 / 4 if self.large else 40 + size**3 / 2)
        cost *= -(-count // width)
        most = BLOCK_BYTES // (8 * steps * (size + 2 * self.states**2) * width) * width if stores else None
        self.spread(work, count, cost, width=width, most=most, fixed=True)

    def spread(self, work: Callable[[slice], None], count: int, cost: float, **blocks: Any) -> None:
        """`threads.spread`, with the errors of the functions that are called in Python."""

        def checked(rows: slice) -> None:
            work(rows)
            for callback in self.callbacks:
                if callback.error is not None:
                    raise callback.error

        def in_blocks() -> None:  # Python functions gain nothing from threads, and may not be safe in them
            with threads.serial() if self.callbacks else contextlib.nullcontext():
                threads.spread(checked, count, cost, effort=self.setting.effort, **blocks)

        threads.alone(cost * self.setting.effort * bool(self.callbacks), in_blocks)
