"""The log-likelihood of one long series at uneven times, in chunks that are filtered in parallel.

The tables of the whole series would cost more than its filter, which would use one lane of one thread. But a Kalman
filter forgets its start: begun from the prior a little before a chunk, it reaches the chunk in the right state. That
state is compared with the end of the chunk before, and if they differ the chunk is filtered again from there.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastest.core.errors import EstimationError
from fastest.core.parameters import with_steps
from fastest.core.requests import Horizon
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import mapped
from fastest.kernels.linear.riccati import Uncertainty
from fastest.linear import unplanned
from fastest.linear.system import System
from fastest.signals.channel import Channel

LONGEST = 1 << 16  # steps of a group of chunks, whose tables stay in the cache
WARM_UP = 1 << 11  # no more than the shortest chunk
TOLERANCE = 1e-13  # relative to the deviations of the state


class _FilterState(NamedTuple):
    x: np.ndarray
    P: np.ndarray

    def is_close(self, other: "_FilterState") -> bool:
        if self.x.tobytes() == other.x.tobytes() and self.P.tobytes() == other.P.tobytes():  # as is usual
            return True
        size = np.sqrt(abs(self.P[0].diagonal()))[:, None]
        scales = size, size * size.T
        return all((abs(a - b) <= TOLERANCE * scale).all() for a, b, scale in zip(self, other, scales, strict=True))


class _Chunk(NamedTuple):
    start: _FilterState
    loglik: float
    end: _FilterState


def _filtered(system: System, y: np.ndarray, starts: Sequence[_FilterState]) -> list[_Chunk]:
    x, P = map(np.array, zip(*starts, strict=True))
    totals, system = np.zeros((len(y), 1, 1, 1)), system._replace(start=Uncertainty(P.copy()))
    is_done = unplanned.directly(system, system.planning_path(len(y)), y, x, totals, True, P)
    if not (is_done and np.isfinite(totals + x).all()):
        raise EstimationError("the filter fails")
    return list(map(_Chunk, starts, totals.ravel(), map(_FilterState, x, P)))


def _one_chunk(channel: Channel, y: np.ndarray, steps: slice, start: _FilterState | None = None) -> _Chunk:
    system = channel.tables_from(Horizon(steps.stop, steps.stop, first=steps.start))
    return _filtered(system, y[:, steps], [start or _FilterState(system.x0, system.start.P)])[0]


def _parallel_chunks(channel: Channel, y: np.ndarray, steps: slice) -> list[_Chunk]:
    """Filter these steps as one chunk on each lane."""
    first, length = steps.start - WARM_UP, (steps.stop - steps.start) // WIDTH
    system = channel.tables_from(Horizon(steps.stop, steps.stop, first=first))

    def part(skipped: int, count: int, starts: Sequence[_FilterState]) -> list[_Chunk]:
        def on_lanes(table: np.ndarray) -> np.ndarray:
            if len(table) == 1:
                return table
            steps = with_steps(table, WARM_UP + WIDTH * length)[skipped : skipped + WIDTH * length]
            return steps.reshape(WIDTH, length, *table.shape[1:])[:, :count]

        return _filtered(mapped(on_lanes, system), on_lanes(y[0, first:]), starts)

    priors = [_FilterState(system.x0, system.start.P)] * WIDTH  # a covariance model has the same prior at every step
    return part(WARM_UP, length, [chunk.end for chunk in part(0, WARM_UP, priors)])


def applies(channel: Channel) -> bool:
    """Whether the model is long enough, and its tables can be made one chunk at a time."""
    if channel.times is None or len(channel.times) <= LONGEST or channel.exact or channel.trajectories is not None:
        return False
    return all(part.term.is_local for terms in channel.covariances.values() for part in terms.parts)


def loglik(channel: Channel, y: np.ndarray) -> float | None:
    """For a table of one trajectory. None if it is short or anything fails: the ordinary filter then takes it."""
    steps = y.shape[1]
    channel.time_grid(0, steps, steps)  # which checks that the model reaches so far
    if steps <= LONGEST or (sample := channel.tables_from(Horizon(1, 1))).is_large:
        return None
    count = math.ceil(steps / LONGEST)
    length = (steps - WARM_UP) // (count * WIDTH)
    lead_in = steps - count * WIDTH * length
    groups = [slice(first, first + WIDTH * length) for first in range(lead_in, steps, WIDTH * length)]
    try:
        found = [_one_chunk(channel, y, slice(0, lead_in))]
        later = threads.each(functools.partial(_parallel_chunks, channel, y), groups, steps * sample.planning_cost)
        for first, chunk in zip(range(lead_in, steps, length), itertools.chain(*later), strict=True):
            fits = (state := found[-1].end).is_close(chunk.start)
            found.append(chunk if fits else _one_chunk(channel, y, slice(first, first + length), state))
    except EstimationError:
        return None
    total = sum(chunk.loglik for chunk in found)
    return total if math.isfinite(total) else None
