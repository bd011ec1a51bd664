"""Cutting a study into tasks, and collecting their sums in order."""

import collections
import time
from collections.abc import Generator, Sequence
from concurrent.futures import Future, wait
from typing import NamedTuple, TypeVar

from fastest.study.point import Point
from fastest.study.tally import Sums, block_at, power_of_two
from fastest.study.trial import FirstBlock, Trial
from fastest.study.workers import Workers

TASK_SECONDS = 0.5  # long beside a scheduler's cost for a task; short beside a person's patience
SHORTEST = 0.005  # the share of that time to which tasks may shrink towards the end
MANY_WORKERS = 25  # beyond this many workers tasks lengthen, up to twentyfold, so that a scheduler gets no more of them
TASKS_PER_WORKER = 3  # in flight: enough that no worker idles while the oldest task is awaited

Result = TypeVar("Result")


def _is_ready(future: Future[Result]) -> bool:
    """Wait, but not so long that Ctrl-C goes unseen."""
    if not future.done():
        wait([future], timeout=0.1)
    if future.cancelled():
        raise RuntimeError("the executor cancelled a task of the study: it was shut down, or lost its scheduler")
    return future.done()


def first_blocks(
    workers: Workers, trials: Sequence[Trial], count: int
) -> Generator[tuple[FirstBlock, float], None, None]:
    """The first block of each trial, and the seconds that it took."""
    waiting, pending = collections.deque(trials), collections.deque[Future[tuple[FirstBlock, float]]]()
    try:
        while waiting or pending:
            while waiting and len(pending) < TASKS_PER_WORKER * workers.size():
                pending.append(workers.submit(Trial.begin, waiting.popleft(), count))
            if _is_ready(pending[0]):
                yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


class Goal(NamedTuple):
    """When a run stops."""

    trajectories: int
    precision: float | None

    def left(self, point: Point) -> int:
        """The most trajectories that a point still needs."""
        return 0 if point.progress.enough_at(self.precision) else self.trajectories - point.done


class _Pending(NamedTuple):
    point: Point
    future: Future[tuple[Sums, float]]
    whole: bool  # whether it is a subtree, and not a last block that is cut short


def advance(workers: Workers, points: Sequence[Point], goal: Goal) -> Generator[int, None, None]:
    """Bring the points to their goal. Yields, at least every tenth of a second, how many trajectories are left.

    Tasks are subtrees of a tally, so their length can follow the measured speed and change no bit. They are handed
    out point after point, with no pause between two.
    """
    pending: collections.deque[_Pending] = collections.deque()
    unsent = {point: left for point in points if (left := goal.left(point))}
    rates = {point: point.least_rate for point in unsent}  # trajectories a second, of one worker
    left = all_unsent = sum(unsent.values())
    clock = time.perf_counter()
    try:
        while pending or unsent:
            size = workers.size()
            while unsent and len(pending) < TASKS_PER_WORKER * size:
                point = next(iter(unsent))
                first, info = goal.trajectories - unsent[point], point.first_block.info
                block = block_at(first, info.largest_leaf)
                affordable = TASK_SECONDS * min(max(size / MANY_WORKERS, 1), 20) * rates[point]
                fair = max(all_unsent / (2 * size), SHORTEST * affordable)  # so that workers finish together
                count = min(
                    unsent[point], max(block, power_of_two(min(affordable, fair, first & -first, unsent[point])))
                )
                future = workers.submit(Trial.sums, point.trial, info, first, count)
                pending.append(_Pending(point, future, count >= block))
                unsent[point], all_unsent = unsent[point] - count, all_unsent - count
                if not unsent[point]:
                    del unsent[point]
            if _is_ready(pending[0].future):
                point, future, whole = pending.popleft()
                (sums, seconds), before, earlier, clock = future.result(), goal.left(point), clock, time.perf_counter()
                rates[point] = sums.trajectories / max(seconds, 1e-6)
                point.add(sums, whole, clock - earlier)
                left -= before - goal.left(point)
                if not goal.left(point):  # it may be precise enough, with more on the way
                    all_unsent -= unsent.pop(point, 0)
                    while pending and pending[0].point is point:
                        pending.popleft().future.cancel()
            yield left
    finally:
        for task in pending:
            task.future.cancel()
