"""A particle filter's estimates from the whole interval: the moments of paths drawn backwards, or those paths."""

import dataclasses

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Numbers, integer
from fastest.core.data import Data, as_table
from fastest.core.engine import Engine
from fastest.core.inputs import used_inputs
from fastest.core.model import prepare, solve
from fastest.core.requests import Horizon, Request
from fastest.core.simulation import checked_seed
from fastest.kernels.base import threads
from fastest.kernels.base.aliases import Table
from fastest.kernels.base.path import Path
from fastest.kernels.nonlinear import backward
from fastest.kernels.nonlinear.cloud import Cloud, Store
from fastest.kernels.nonlinear.particles import Results
from fastest.kernels.random import initial_states

BLOCK_BYTES = 8 << 20  # of the clouds that a thread keeps, unless those of one trajectory are more
PURPOSE = 1 << 21  # of the paths' random numbers, which neither a simulation nor the filter has


@dataclasses.dataclass(frozen=True)
class Paths(Request):
    """Its mean is that of the paths. If they are `drawn`, each row of it holds all their states instead."""

    number: int
    seed: int
    drawn: bool = False

    def block(self, count: int, steps: int, particles: int, states: int) -> int:
        """How many of the trajectories a thread should take at a time."""
        clouds = 8 * steps * (particles + 32) * (states + 3)
        each = max(clouds, BLOCK_BYTES) + 8 * self.number * (3 * states + 24)
        what = f"keeping {steps:,} clouds of {particles:,} particles"
        memory.require(each * min(count, threads.count()), what, "use fewer particles or steps, or smooth(y, lag)")
        return max(BLOCK_BYTES // max(clouds, 1), 1)

    def follow(
        self,
        lanes: Path,
        setting: Table,
        filtered: tuple[np.ndarray, Cloud, Store],
        out: Results,
        mean: np.ndarray,
        statuses: np.ndarray,
    ) -> None:
        """Back through the history of a block. `mean` is the block's part of what the request fills."""
        history, _, store = filtered
        seeds = initial_states(self.seed, 0, self.number, PURPOSE)
        paths = backward.new_paths(lanes, seeds, len(store.places), store.states)
        drawn = mean.reshape(len(history), mean.shape[2]) if self.drawn else np.empty((0, 1))
        out = out if self.drawn else out._replace(mean=mean)
        Path(False, lanes.large).run(backward.run, setting, filtered, paths, out, drawn, statuses)
        mean[statuses != 0] = out.cov[statuses != 0] = np.nan


def sample(engine: Engine, data: Data, draws: int, seed: int | None, u: Numbers) -> np.ndarray:
    """(draws, ..., T, n)."""
    request, steps, sizes = Paths(integer("draws", draws), checked_seed(seed), drawn=True), data.steps, engine.sizes
    system, data = prepare(engine, data, used_inputs(engine, u, data, steps), Horizon(steps, steps))
    count, size = len(data.table), request.number * sizes.n
    memory.require(2 * count * steps * size * np.dtype(sizes.dtype).itemsize, "the draws", "use fewer of them")
    paths: np.ndarray = np.empty((count, steps, size), sizes.dtype)
    if paths.size:
        solve(engine, request, system, data, as_table(paths), False)
    by_step = paths.reshape(*data.lead, steps, request.number, *sizes.axis())
    return np.ascontiguousarray(np.moveaxis(by_step, len(data.lead) + 1, 0))
