"""The engine of the filters that carry a mean and a covariance. A trajectory that fails does so alone."""

from collections.abc import Callable

import numpy as np

from fastest.core import memory
from fastest.core.engine import Batch, Outcome
from fastest.core.requests import FixedPoint, Horizon, Predict, Request, Smooth
from fastest.core.sizes import Sizes
from fastest.core.stream import Memory, Stream
from fastest.kernels.base.aliases import Rule, Table
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import arrays, select
from fastest.kernels.linear import riccati
from fastest.kernels.nonlinear.belief import ILL_CONDITIONED, IMPOSSIBLE, Belief
from fastest.nonlinear import estimators
from fastest.nonlinear.block import Block
from fastest.nonlinear.failures import status_of
from fastest.nonlinear.stream import NonlinearStream
from fastest.nonlinear.system import NonlinearSystem

# The fields of a belief, by their keys in the pickle of a stream.
_REMEMBERED = {"x": "x", "P": "P", "X": "X", "anchor": "reference", "pace": "step_size", "fate": "status"}


def covariance_table(batch: Batch) -> np.ndarray | None:
    shape = (*batch.mean.shape[:3], batch.mean.shape[2])
    return memory.empty(shape, what="a covariance for each trajectory") if batch.has_cov else None


def in_blocks(
    request: Request,
    system: NonlinearSystem,
    batch: Batch,
    chances: np.ndarray | None = None,
    estimate: Callable[[Request, Block], None] = estimators.estimate,
) -> tuple[Outcome, Table]:
    """Estimate by the standard rule, and again by the robust one where that fails. Also returns the last beliefs."""
    y, count = batch.y, len(batch.y)
    tables = batch.mean, covariance_table(batch), chances
    memory.require(16 * count * system.states**2, "a covariance for each trajectory", "use fewer of them")
    path, end = system.path(count), system.beliefs(count)

    def block(rows: slice | np.ndarray, rule: Rule) -> Block:
        if isinstance(rows, slice) and rows == slice(0, count):
            return Block(system, y, *tables, end, path, rule)
        mean, cov, chances, last = select((*tables, end), rows)
        return Block(system.part(rows), y[rows], mean, cov, chances, last, path, rule)

    def work(rows: slice) -> None:
        if system.start.X is ZERO:
            estimate(request, block(rows, riccati.standard))
            if not end.status[rows].any() or not len(
                ill_conditioned := rows.start + np.flatnonzero(end.status[rows] == ILL_CONDITIONED)
            ):
                return
            estimate(request, again := block(ill_conditioned, riccati.robust))
            parts = again.mean, again.cov, again.chances, again.end
            for whole, part in zip(arrays((*tables, end)), arrays(parts), strict=True):
                whole[ill_conditioned] = part
        else:
            estimate(request, block(rows, riccati.robust))
        end.status[rows][end.status[rows] == ILL_CONDITIONED] = IMPOSSIBLE

    if isinstance(request, Smooth | FixedPoint) or (isinstance(request, Predict) and request.ahead > 1):
        system.each(work, count, y.shape[1], request.passes(y.shape[1]))
    else:  # nothing is stored between passes, so the scan itself shares out the work
        work(slice(0, count))
    return Outcome(tables[1], status_of(end.status), chances), end


def remembered(belief: Belief, suffix: str = "") -> Memory:
    tables = {key + suffix: getattr(belief, name) for key, name in _REMEMBERED.items()}
    return {key: None if table is ZERO else table for key, table in tables.items()}


def recalled(start: Belief, numbers: Memory, suffix: str = "") -> Belief:
    tables = {name: numbers[key + suffix] for key, name in _REMEMBERED.items()}
    return start._replace(**{name: table for name, table in tables.items() if table is not None})


class NonlinearEngine:
    """A kind of model gives its `system`."""

    sizes: Sizes
    trajectories: int | None
    inputs: int | None
    diverges = True
    ends_filtered: bool  # whether the filter leaves out its last transition

    def system(self, horizon: Horizon, u: np.ndarray | None = None) -> NonlinearSystem:
        raise NotImplementedError

    def watch(self, jump: Table) -> None:
        """Learn which undeclared angles have jumped."""

    def resume(
        self, request: Request, system: NonlinearSystem, batch: Batch, numbers: Memory
    ) -> tuple[Outcome, Memory]:
        """Run from where these numbers left off, if there are any, and return the next."""
        system = system._replace(start=recalled(system.start, numbers)) if numbers else system
        outcome, end = in_blocks(request, system, batch)
        self.watch(end.jump)
        return outcome, remembered(end)

    def run(self, request: Request, system: NonlinearSystem, batch: Batch) -> Outcome:
        return self.resume(request, system, batch, {})[0]

    def stream(self, model: object, trajectories: int | None) -> Stream:
        return NonlinearStream(model, self, trajectories)
