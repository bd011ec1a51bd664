"""Draws of the path given the data.

Add a draw of the prior's error to x0, and draws of the noises to the offsets: the smoothed path of that model
is a draw from the posterior. No path is simulated without the data, so an unstable F loses no accuracy.
"""

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Numbers, integer
from fastest.core.data import Data, as_table, refuse_infinity
from fastest.core.errors import EstimationError
from fastest.core.model import prepare, read, solve
from fastest.core.requests import Horizon, Smooth
from fastest.core.simulation import Draws, checked_seed
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import select, window
from fastest.linear.draw import Source, draw
from fastest.linear.system import System
from fastest.statespace.engine import StateSpaceEngine

BLOCK_BYTES = 32 << 20  # of perturbed offsets
PURPOSE = 100  # other random numbers than `simulate` takes from the same seed


def _stays_diffuse(engine: StateSpaceEngine, system: System, data: Data) -> bool:
    mean = np.empty((len(data.table), data.steps, system.states, 1))
    cov = solve(engine, Smooth(), system, data, mean, True).cov
    return cov is not None and bool(np.isinf(cov[..., 0, :, :]).any())


def sample(engine: StateSpaceEngine, y: Numbers, draws: int, seed: int | None, u: Numbers) -> np.ndarray:
    data, draws, seed = read(engine, y), integer("draws", draws), checked_seed(seed)
    refuse_infinity(data.given)
    steps, axis = data.steps, engine.sizes.axis()
    system, data = prepare(engine, data, u, Horizon(steps, steps))
    paths = memory.empty((draws, *data.lead, steps, *axis), engine.sizes.dtype)
    if not paths.size:
        return paths
    if system.diffuse is not None and _stays_diffuse(engine, system, data):
        raise EstimationError("y does not pin down every diffuse state, so it cannot be drawn: give a finite P0")

    n, m, count = system.states, system.sensors, len(data.table)
    table = as_table(paths.reshape(draws * count, steps, *(axis or (1,))))
    unlinked = system.dynamics._replace(F=np.zeros((1, n, n)), C=np.zeros((1, m, n)))
    system, source = window((system, Source(unlinked, *engine.roots, system.x0)), 0, steps)
    size = WIDTH * max(BLOCK_BYTES // (8 * WIDTH * steps * (n + m)), 1)
    for first in range(0, len(table), size):
        out = table[first : first + size]
        which = np.arange(first, first + len(out)) % count
        c, d = np.empty((len(out), steps, n, 1)), np.empty((len(out), steps, m, 1))
        draw(select(source, which), Draws(steps, (len(out),), seed, first), c, d, PURPOSE)
        perturbed = select(system._replace(c=ZERO, d=ZERO), which)._replace(x0=c[:, :1], c=window(c, 1), d=d)
        observed = data.table[which] if count > 1 else np.broadcast_to(data.table, d.shape)
        solve(engine, Smooth(), perturbed, data._replace(table=observed), out, False)
    return paths
