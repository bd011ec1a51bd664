"""The engine of the filters that carry a mean and a covariance. A trajectory that fails does so alone."""

import numpy as np

from fastest.core import memory
from fastest.core.engine import Batch, Outcome
from fastest.core.requests import Filter, Forecast, Horizon, Likelihood, Request
from fastest.core.sizes import Sizes
from fastest.core.stream import Stream
from fastest.kernels.base.aliases import Rule
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import select
from fastest.kernels.linear import riccati
from fastest.kernels.nonlinear.belief import DOUBTFUL, Belief
from fastest.nonlinear.block import Block
from fastest.nonlinear.estimators import estimate
from fastest.nonlinear.fates import IMPOSSIBLE, status_of
from fastest.nonlinear.stream import NonlinearStream
from fastest.nonlinear.system import NonlinearSystem


def _run(request: Request, system: NonlinearSystem, batch: Batch) -> tuple[np.ndarray | None, Belief]:
    y, mean, has_cov = batch
    count, size = len(y), mean.shape[2]
    cov = memory.empty((*mean.shape[:3], size), what="a covariance for each trajectory") if has_cov else None
    memory.require(16 * count * system.states**2, "a covariance for each trajectory", "use fewer of them")
    path, end = system.path(count), system.beliefs(count)

    def block(rows: slice | np.ndarray, rule: Rule) -> Block:
        return Block(system.part(rows), y[rows], mean[rows], select(cov, rows), select(end, rows), path, rule)

    def work(rows: slice) -> None:
        if system.start.X is ZERO:
            estimate(request, block(rows, riccati.quick))
            doubtful = rows.start + np.flatnonzero(end.fate[rows] == DOUBTFUL)
            if not len(doubtful):
                return
            again = block(doubtful, riccati.careful)
            estimate(request, again)
            for whole, part in zip((mean, cov, *end), (again.mean, again.cov, *again.end), strict=True):
                if isinstance(whole, np.ndarray):
                    whole[doubtful] = part
        else:
            estimate(request, block(rows, riccati.careful))
        end.fate[rows][end.fate[rows] == DOUBTFUL] = IMPOSSIBLE

    stores = not isinstance(request, Filter | Likelihood)
    passes = 1 if isinstance(request, Forecast) else request.passes(y.shape[1])
    system.each(work, count, max(y.shape[1], mean.shape[1]), passes, stores)
    return cov, end


class NonlinearEngine:
    """A kind of model gives its `system`."""

    sizes: Sizes
    trajectories: int | None
    inputs: int | None
    diverges = True
    ends_filtered: bool  # whether a sweep leaves out its last transition

    def system(self, horizon: Horizon, u: np.ndarray | None = None) -> NonlinearSystem:
        raise NotImplementedError

    def sweep(self, request: Request, system: NonlinearSystem, batch: Batch) -> tuple[np.ndarray | None, Belief]:
        """The covariances, and the last beliefs."""
        return _run(request, system, batch)

    def run(self, request: Request, system: NonlinearSystem, batch: Batch) -> Outcome:
        cov, end = _run(request, system, batch)
        return Outcome(cov, status_of(end.fate))

    def stream(self, model: object, trajectories: int | None) -> Stream:
        return NonlinearStream(model, self, trajectories)
