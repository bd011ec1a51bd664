"""A model for each of many series, whose large matrices are made only for a block of series at a time.

A fit of weekly ARIMA models finds three numbers for each series. As dense tables they take hundreds of kilobytes.
"""

import math
from collections.abc import Callable

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Arguments, Shape, frozen
from fastest.core.engine import Batch, Outcome
from fastest.core.errors import Status
from fastest.core.matching import Names
from fastest.core.pickles import Contents
from fastest.core.requests import Horizon, Request
from fastest.core.stream import Stream
from fastest.core.varying import Varying, taken_labels
from fastest.kernels.base.path import select
from fastest.kernels.base.threads import blocks
from fastest.statespace.engine import StateSpaceEngine

BLOCK_ENTRIES = 2**20  # of one matrix, over the series of a block


class Deferred(Varying):
    """A `per_trajectory` parameter whose values `make` computes from the numbers of the trajectories."""

    by_trajectory, by_step = True, False

    def __init__(self, make: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, core: Shape) -> None:
        self._make, self._rows, self._core = make, rows, core

    @property
    def shape(self) -> Shape:
        return (len(self._rows), *self._core)

    @property
    def values(self) -> np.ndarray:  # type: ignore[override]
        memory.require(40 * math.prod(self.shape), "a matrix for each series", "fit fewer series at a time")
        return frozen(self._make(self._rows))

    def with_labels(self, labels: tuple[Names, ...]) -> "Deferred":
        other = Deferred(self._make, self._rows, self._core)
        other.labels = labels
        return other

    def take(self, chosen: np.ndarray, axis: int) -> "Deferred":
        return Deferred(self._make, self._rows[chosen], self._core).with_labels(taken_labels(self.labels, chosen, axis))

    def _stored(self) -> Contents:
        return Varying(self.values, True, False, self.labels)._stored()


def _own(arguments: Arguments) -> dict[str, Varying]:
    return {name: value for name, value in arguments.items() if isinstance(value, Varying) and value.by_trajectory}


def is_deferred(arguments: Arguments) -> bool:
    """Arguments that disagree on the number of trajectories are left for the ordinary engine to refuse."""
    return Deferred in map(type, arguments.values()) and len({a.shape[0] for a in _own(arguments).values()}) == 1


class BlockEngine:
    """An `Engine` that builds the ordinary one for each block of series in turn."""

    diverges = False

    def __init__(self, arguments: Arguments) -> None:
        self._arguments, own = arguments, _own(arguments).values()
        self.trajectories: int | None = next(iter(own)).shape[0]
        first = self._of(slice(0, 1))
        self.sizes, self.inputs, self.B, self.parameters = first.sizes, first.inputs, first.B, first.parameters
        self.parameters.series = next((value.series for value in own if value.series is not None), None)

    def _of(self, block: slice) -> StateSpaceEngine:
        rows = np.arange(block.start, block.stop)
        some = {name: value.take(rows, 0) for name, value in _own(self._arguments).items()}
        made = {name: Varying(value.values, True, value.by_step) for name, value in some.items()}
        return StateSpaceEngine(self._arguments | made)

    def system(self, horizon: Horizon, u: np.ndarray | None = None) -> tuple[Horizon, np.ndarray | None]:
        return horizon, u

    def run(self, request: Request, system: tuple[Horizon, np.ndarray | None], batch: Batch) -> Outcome:
        (horizon, u), cov, status = system, None, Status()
        for block in blocks(len(batch.y), max(BLOCK_ENTRIES // self.sizes.n**2, 8)):
            engine, part = self._of(block), Batch(batch.y[block], batch.mean[block], batch.has_cov)
            found = engine.run(request, engine.system(horizon, select(u, block)), part)
            status |= {block.start + i: cause for i, cause in found.status.items()}
            if found.cov is not None:
                cov = memory.empty((len(batch.y), *found.cov.shape[-3:])) if cov is None else cov
                cov[block] = found.cov
        return Outcome(cov, status)

    def stream(self, model: object, trajectories: int | None) -> Stream:
        return StateSpaceEngine(self._arguments).stream(model, trajectories)
