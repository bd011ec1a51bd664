"""A nonlinear model lowered to real tables, and how its trajectories are shared among the threads."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from fastest.kernels.base import threads
from fastest.kernels.base.aliases import Table
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import FEW, Path, mapped, select
from fastest.kernels.nonlinear.belief import Belief
from fastest.kernels.steps import gaussian
from fastest.linear import system as linear
from fastest.nonlinear.callback import Callback

BLOCK_BYTES = 4 << 20  # of a smoother's plan, so that its second pass finds it in the cache
LARGEST_GRAPH = 64  # states or sensors; the step of a larger model runs eagerly, since its graph is slow to build


def transitions(steps: int, moves: int) -> np.ndarray:
    """The table that is 1 at the first `moves` steps, which are followed by a transition, and then 0."""
    table = np.zeros((steps, 1, 1))
    table[: max(moves, 0)] = 1.0
    return table


def prior(x: np.ndarray, P: np.ndarray, exact: bool, has_reference: bool = False) -> Belief:
    """`exact` says that a sensor may have no noise, and `has_reference` that the noise-free path is followed."""
    zero = np.zeros((1, 1, 1))
    return Belief(x, P, np.zeros((1, *P.shape[-2:])) if exact else ZERO, x if has_reference else ZERO, zero, zero)


class NonlinearSystem(NamedTuple):
    """Each table is shared or by trajectory."""

    setting: Table  # a `Setting` of tables, or what answers like one
    start: Table  # a `Belief` of tables, or what has its x, X and status
    sensors: int
    targets: int  # the size of what is estimated
    is_eager: bool = False  # see `scan.matrices`
    kind: ModuleType = gaussian  # of filter
    large: bool = False  # whether particles take the loops for any size
    callbacks: list[Callback] = []  # noqa: RUF012 (the functions that particles call in Python)
    normals: int | None = None  # that a particle takes at each step, if not one for each state

    @property
    def states(self) -> int:
        return self.start.x.shape[-2]

    def path(self, count: int) -> Path:
        """That of the smoothers."""
        large = max(self.states, self.sensors, self.targets) > linear.UNROLLED_PLAN
        return Path(count > FEW and not (large or self.is_eager), large)

    def part(self, rows: slice | np.ndarray) -> "NonlinearSystem":
        return self._replace(setting=select(self.setting, rows), start=select(self.start, rows))

    def beliefs(self, count: int) -> Table:
        """New tables with the start of each trajectory."""

        def copied(table: np.ndarray) -> np.ndarray:
            out = np.empty((count, *table.shape[-3:]))
            out[...] = table
            return out

        return mapped(copied, self.start)

    def each(self, work: Callable[[slice], None], count: int, steps: int, passes: int = 1) -> None:
        """`work` on blocks of the trajectories that do not depend on the threads, and whose steps fit in the cache."""
        size, steps = self.states + self.sensors, max(steps, 1)
        most = BLOCK_BYTES // (8 * steps * (size + 2 * self.states**2) * WIDTH) * WIDTH
        if self.is_eager:  # Python gains nothing from threads, and a user's functions may not be safe in them
            for rows in threads.blocks(count, max(most, 1)):
                work(rows)
        else:
            cost = steps * passes * (40 + size**3 / 2) * -(-count // WIDTH)
            threads.spread(work, count, cost, width=WIDTH, most=most, fixed=True, effort=100)
