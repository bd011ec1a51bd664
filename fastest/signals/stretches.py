"""The log-likelihood of one long series at uneven times, in stretches that run side by side.

The tables of the whole series would cost more than its filter, and that would have one lane of one thread. But a filter
forgets: started afresh a little before a stretch, it reaches it in the state that it would have had. Each seam is
checked, and a stretch whose filter had not forgotten is run again from the end of the one before.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastest.core.errors import EstimationError
from fastest.core.parameters import fitted
from fastest.core.requests import Horizon
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import mapped
from fastest.kernels.linear.riccati import Uncertainty
from fastest.linear.estimators import directly
from fastest.linear.system import System
from fastest.signals.channel import Channel

LONGEST = 1 << 16  # steps of a group of stretches, whose tables stay in the cache
RUN_UP = 1 << 11  # no more than the shortest stretch
SEAMLESS = 1e-13  # relative to the deviations of the state


class _Seam(NamedTuple):
    x: np.ndarray
    P: np.ndarray

    def meets(self, other: "_Seam") -> bool:
        if self.x.tobytes() == other.x.tobytes() and self.P.tobytes() == other.P.tobytes():  # as is usual
            return True
        size = np.sqrt(abs(self.P[0].diagonal()))[:, None]
        scales = size, size * size.T
        return all((abs(a - b) <= SEAMLESS * scale).all() for a, b, scale in zip(self, other, scales, strict=True))


class _Stretch(NamedTuple):
    start: _Seam
    loglik: float
    end: _Seam


def _filtered(system: System, y: np.ndarray, starts: Sequence[_Seam]) -> list[_Stretch]:
    x, P = map(np.array, zip(*starts, strict=True))
    totals, system = np.zeros((len(y), 1, 1, 1)), system._replace(start=Uncertainty(P.copy()))
    if not (directly(system, system.planning_path(len(y)), y, x, totals, True, P) and np.isfinite(totals + x).all()):
        raise EstimationError("the filter fails")
    return list(map(_Stretch, starts, totals.ravel(), map(_Seam, x, P)))


def _alone(channel: Channel, y: np.ndarray, steps: slice, start: _Seam | None = None) -> _Stretch:
    system = channel.stretch(Horizon(steps.stop, steps.stop, first=steps.start))
    return _filtered(system, y[:, steps], [start or _Seam(system.x0, system.start.P)])[0]


def _side_by_side(channel: Channel, y: np.ndarray, steps: slice) -> list[_Stretch]:
    """These steps, as a stretch for each lane."""
    first, length = steps.start - RUN_UP, (steps.stop - steps.start) // WIDTH
    system = channel.stretch(Horizon(steps.stop, steps.stop, first=first))

    def part(skipped: int, count: int, starts: Sequence[_Seam]) -> list[_Stretch]:
        def on_lanes(table: np.ndarray) -> np.ndarray:
            if len(table) == 1:
                return table
            steps = fitted(table, RUN_UP + WIDTH * length)[skipped : skipped + WIDTH * length]
            return steps.reshape(WIDTH, length, *table.shape[1:])[:, :count]

        return _filtered(mapped(on_lanes, system), on_lanes(y[0, first:]), starts)

    priors = [_Seam(system.x0, system.start.P)] * WIDTH  # generators have one, at whichever step the data begin
    return part(RUN_UP, length, [stretch.end for stretch in part(0, RUN_UP, priors)])


def suit(channel: Channel) -> bool:
    if channel.times is None or len(channel.times) <= LONGEST or channel.exact or channel.trajectories is not None:
        return False
    return all(part.term.is_local for terms in channel.covariances.values() for part in terms.parts)


def loglik(channel: Channel, y: np.ndarray) -> float | None:
    """Of a table of one trajectory. None for a short one, and at any fault, which the plain way then explains."""
    steps = y.shape[1]
    channel.clock(0, steps, steps)  # which checks that the model reaches so far
    if steps <= LONGEST or (sample := channel.stretch(Horizon(1, 1))).is_large:
        return None
    count = math.ceil(steps / LONGEST)
    length = (steps - RUN_UP) // (count * WIDTH)
    head = steps - count * WIDTH * length
    groups = [slice(first, first + WIDTH * length) for first in range(head, steps, WIDTH * length)]
    try:
        found = [_alone(channel, y, slice(0, head))]
        later = threads.each(functools.partial(_side_by_side, channel, y), groups, steps * sample.planning_cost)
        for first, stretch in zip(range(head, steps, length), itertools.chain(*later), strict=True):
            fits = (seam := found[-1].end).meets(stretch.start)
            found.append(stretch if fits else _alone(channel, y, slice(first, first + length), seam))
    except EstimationError:
        return None
    total = sum(stretch.loglik for stretch in found)
    return total if math.isfinite(total) else None
