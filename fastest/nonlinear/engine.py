"""The engine of the filters that carry a mean and a covariance. A trajectory that fails does so alone."""

from collections.abc import Callable

import numpy as np

from fastest.core import memory
from fastest.core.engine import Batch, Outcome
from fastest.core.requests import Filter, Forecast, Horizon, Likelihood, Request
from fastest.core.sizes import Sizes
from fastest.core.stream import Memory, Stream
from fastest.kernels.base.aliases import Rule, Table
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import arrays, select
from fastest.kernels.linear import riccati
from fastest.kernels.nonlinear.belief import DOUBTFUL, IMPOSSIBLE, Belief
from fastest.nonlinear.block import Block
from fastest.nonlinear.estimators import estimate
from fastest.nonlinear.fates import status_of
from fastest.nonlinear.stream import NonlinearStream
from fastest.nonlinear.system import NonlinearSystem

_REMEMBERED = ("x", "P", "X", "anchor", "pace", "fate")


def covariance_table(batch: Batch) -> np.ndarray | None:
    shape = (*batch.mean.shape[:3], batch.mean.shape[2])
    return memory.empty(shape, what="a covariance for each trajectory") if batch.has_cov else None


def in_blocks(
    estimator: Callable[[Request, Block], None],
    request: Request,
    system: NonlinearSystem,
    batch: Batch,
    chances: np.ndarray | None = None,
) -> tuple[Outcome, Table]:
    """Estimate by the quick rule, and again by the careful one where that doubts. Also returns the last beliefs."""
    y, count = batch.y, len(batch.y)
    tables = batch.mean, covariance_table(batch), chances
    memory.require(16 * count * system.states**2, "a covariance for each trajectory", "use fewer of them")
    path, end = system.path(count), system.beliefs(count)

    def block(rows: slice | np.ndarray, rule: Rule, is_fresh: bool = True) -> Block:
        if isinstance(rows, slice) and rows == slice(0, count):
            return Block(system, y, *tables, end, path, rule, is_fresh)
        mean, cov, chances, last = select((*tables, end), rows)
        return Block(system.part(rows), y[rows], mean, cov, chances, last, path, rule, is_fresh)

    def work(rows: slice) -> None:
        if system.start.X is ZERO:
            estimator(request, block(rows, riccati.standard))
            if not end.fate[rows].any() or not len(doubtful := rows.start + np.flatnonzero(end.fate[rows] == DOUBTFUL)):
                return
            estimator(request, again := block(doubtful, riccati.robust, is_fresh=False))
            parts = again.mean, again.cov, again.chances, again.end
            for whole, part in zip(arrays((*tables, end)), arrays(parts), strict=True):
                whole[doubtful] = part
        else:
            estimator(request, block(rows, riccati.robust))
        end.fate[rows][end.fate[rows] == DOUBTFUL] = IMPOSSIBLE

    stores = not isinstance(request, Filter | Likelihood)
    passes = 1 if isinstance(request, Forecast) else request.passes(y.shape[1])
    system.each(work, count, max(y.shape[1], batch.mean.shape[1]), passes, stores)
    return Outcome(tables[1], status_of(end.fate), chances), end


def remembered(belief: Belief, suffix: str = "") -> Memory:
    return {name + suffix: None if (table := getattr(belief, name)) is ZERO else table for name in _REMEMBERED}


def recalled(start: Belief, numbers: Memory, suffix: str = "") -> Belief:
    return start._replace(**{name: table for name in _REMEMBERED if (table := numbers[name + suffix]) is not None})


class NonlinearEngine:
    """A kind of model gives its `system`."""

    sizes: Sizes
    trajectories: int | None
    inputs: int | None
    diverges = True
    ends_filtered: bool  # whether a sweep leaves out its last transition

    def system(self, horizon: Horizon, u: np.ndarray | None = None) -> NonlinearSystem:
        raise NotImplementedError

    def watch(self, jump: Table) -> None:
        """Learn which undeclared angles have jumped."""

    def resume(
        self, request: Request, system: NonlinearSystem, batch: Batch, numbers: Memory
    ) -> tuple[Outcome, Memory]:
        """Run from where these numbers left off, if there are any, and return the next."""
        system = system._replace(start=recalled(system.start, numbers)) if numbers else system
        outcome, end = in_blocks(estimate, request, system, batch)
        self.watch(end.jump)
        return outcome, remembered(end)

    def run(self, request: Request, system: NonlinearSystem, batch: Batch) -> Outcome:
        return self.resume(request, system, batch, {})[0]

    def stream(self, model: object, trajectories: int | None) -> Stream:
        return NonlinearStream(model, self, trajectories)
