"""Simulating a linear model in blocks of trajectories."""

from typing import NamedTuple

import numpy as np

from fastest.core.simulation import Draws
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import FEW, Path, Unrolled, mapped, select
from fastest.kernels.linear.apply import Dynamics
from fastest.kernels.linear.simulate import Roots, simulate
from fastest.kernels.random import Streams
from fastest.linear import system
from fastest.linear.covariances import require_finite

STEPS = 64  # whose normals are drawn at a time; even, so that the stream does not depend on it


class Source(NamedTuple):
    """A model driven by standard normals. The first state is x0 + prior e."""

    dynamics: Dynamics
    roots: Roots
    prior: np.ndarray
    x0: np.ndarray


def draw(source: Source, request: Draws, signal: np.ndarray, y: np.ndarray, purpose: int = 0) -> None:
    """Fill the tables `signal` and `y`."""
    (count, steps, sensors, _), (states, normals) = y.shape, source.roots.w.shape[-2:]
    large = max(states, sensors) > system.UNROLLED_APPLY
    shared = all(table.ndim == 3 for table in system.tables((*source.dynamics[:3], *source.roots, source.prior)))
    # Large products may round differently for each shape, so a large model draws one trajectory as it draws many.
    path = Path(shared if large else count > FEW, large)

    def work(rows: slice) -> None:
        part = select(source, rows)
        dynamics, roots, prior, x0 = part if shared else mapped(path.pack, part)
        streams = Streams(path, request.seed, request.first + rows.start, rows.stop - rows.start, purpose)
        workspace = path.scratch(1, max(STEPS * normals, states + 1) // 2, 2)

        def seen_as(steps: int, size: int) -> np.ndarray:
            return np.ndarray((1, steps, size, *workspace.shape[3:]), buffer=workspace)

        draws = seen_as(1, states), seen_as(STEPS, normals), states, normals
        generators, out = Unrolled((streams.states, workspace)), (signal[rows], y[rows])
        if not path.run(simulate, dynamics, roots, (prior, x0), generators, draws, out):
            for table in out:
                require_finite(table, 0, "the simulation")

    cost = max(count, WIDTH) * steps * (normals + (states + sensors) ** 2 / 8)
    threads.spread(work, count, cost, width=path.width)
