"""The log-likelihood of one long series at uneven times, in stretches that run side by side.

The tables of the whole series would cost more than its filter, and that would have one thread. But a filter forgets:
started afresh a little before a stretch, it reaches it in the state that it would have had. Each seam is checked, and
a stretch whose filter had not forgotten is run again from the end of the one before.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from fastest.core.errors import EstimationError
from fastest.core.requests import Horizon
from fastest.kernels.base import threads
from fastest.kernels.base.path import Path, window
from fastest.kernels.linear.riccati import Uncertainty
from fastest.linear.estimators import directly
from fastest.linear.system import System
from fastest.signals.channel import Channel

LONGEST = 1 << 16  # steps, whose tables stay in the cache
RUN_UP = 1 << 11
SEAMLESS = 1e-13  # relative to the deviations of the state


class _Seam(NamedTuple):
    x: np.ndarray
    P: np.ndarray

    def meets(self, other: "_Seam") -> bool:
        size = np.sqrt(abs(self.P[0, 0].diagonal()))[:, None]
        scales = size, size * size.T
        return all((abs(a - b) <= SEAMLESS * scale).all() for a, b, scale in zip(self, other, scales, strict=True))


class _Stretch(NamedTuple):
    start: _Seam
    loglik: float
    end: _Seam


def _filtered(system: System, y: np.ndarray, start: _Seam) -> _Stretch:
    end, total = _Seam(start.x.copy(), start.P.copy()), np.zeros((1, 1, 1, 1))
    system = system._replace(start=Uncertainty(start.P[0]))
    sound = not y.size or directly(system, Path(False), y, end.x, total, True, end.P)
    if not (sound and np.isfinite(total + end.x).all()):
        raise EstimationError("the filter fails")
    return _Stretch(start, total.item(), end)


def _stretch(channel: Channel, y: np.ndarray, steps: slice, start: _Seam | None = None) -> _Stretch:
    run_up = min(RUN_UP, steps.start) if start is None else 0
    system = channel.stretch(Horizon(steps.stop, steps.stop, first=steps.start - run_up))
    if start is None:  # generators have one prior, at whichever step the data begin
        prior = _Seam(system.x0[None], system.start.P[None])
        start = _filtered(system, y[:, steps.start - run_up : steps.start], prior).end
    return _filtered(window(system, run_up), y[:, steps], start)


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
    blocks = threads.blocks(steps, math.ceil(steps / math.ceil(steps / LONGEST)))
    try:
        found = threads.each(functools.partial(_stretch, channel, y), blocks, steps * 2 * sample.planning_cost)
        for i in range(1, len(found)):
            if not found[i - 1].end.meets(found[i].start):
                found[i] = _stretch(channel, y, blocks[i], found[i - 1].end)
    except EstimationError:
        return None
    total = sum(stretch.loglik for stretch in found)
    return total if math.isfinite(total) else None
