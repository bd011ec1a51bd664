"""Draws of the path given the data.

Add a draw of the prior's error to x0, and draws of the noises to the offsets: the smoothed path of that model
is a draw from the posterior. No path is simulated without the data, so an unstable F loses no accuracy.
"""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from fastest import memory
from fastest.arguments import integer
from fastest.data import as_table
from fastest.errors import EstimationError
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import select, window
from fastest.linear import estimators
from fastest.linear.draw import Source, draw
from fastest.linear.system import Horizon
from fastest.simulation import Request, checked_seed

if TYPE_CHECKING:
    from fastest.statespace.model import StateSpace

BLOCK_BYTES = 32 << 20  # of perturbed offsets
PURPOSE = 100  # other random numbers than `simulate` takes from the same seed


def sample(model: "StateSpace", y: Any, draws: Any, seed: Any, u: Any) -> np.ndarray:
    data, draws, seed = model._data(y), integer("draws", draws), checked_seed(seed)
    data.refuse_infinity()
    steps, axis = data.steps, model._sizes.axis()
    system, data = model._batch(data, u, Horizon(steps, steps))
    paths = memory.empty((draws, *data.lead, steps, *axis), complex if model._sizes.is_complex else float)
    if not paths.size:
        return paths
    if system.start.R is not ZERO and np.isinf(model.fixed_point(y, 0, u=u).var.take(-1, len(data.lead))).any():
        raise EstimationError("y does not pin down every diffuse state, so it cannot be drawn: give a finite P0")

    n, m, count = system.states, system.sensors, len(data.table)
    table = as_table(paths.reshape(draws * count, steps, *(axis or (1,))))
    unlinked = system.dynamics._replace(F=np.zeros((1, n, n)), C=np.zeros((1, m, n)))
    system, source = window((system, Source(unlinked, *model._roots, system.x0)), 0, steps)
    smoothing = functools.partial(estimators.smoothing, lag=steps)
    size = WIDTH * max(BLOCK_BYTES // (8 * WIDTH * steps * (n + m)), 1)
    for first in range(0, len(table), size):
        out = table[first : first + size]
        which = np.arange(first, first + len(out)) % count
        c, d = np.empty((len(out), steps, n, 1)), np.empty((len(out), steps, m, 1))
        draw(select(source, which), Request(steps, (len(out),), seed, first), c, d, PURPOSE)
        perturbed = select(system._replace(c=ZERO, d=ZERO), which)._replace(x0=c[:, :1], c=window(c, 1), d=d)
        observed = data.table[which] if count > 1 else np.broadcast_to(data.table, d.shape)
        model._solve(perturbed, smoothing, data._replace(table=observed), out, False)
    return paths
