"""Cutting a study into tasks, and collecting their sums in order."""

import collections
from collections.abc import Generator
from concurrent.futures import Future, wait

from fastest.study.tally import Sums, Tally, block_at, power_of_two
from fastest.study.workers import Workers

TASK_SECONDS = 0.5  # long beside a scheduler's cost for a task; short beside a person's patience
CROWD = 25  # beyond this many workers tasks lengthen, up to twentyfold, so that a scheduler gets no more of them
TASKS_PER_WORKER = 3  # in flight: enough that no worker idles while the oldest task is awaited


def tallies(workers: Workers, tally: Tally, trajectories: int, largest_block: int) -> Generator[Tally, None, None]:
    """The growing tally, at least every tenth of a second, until it holds all `trajectories`.

    Tasks are subtrees of the tally, so their length can follow the measured speed and change no bit.
    """
    pending: collections.deque[tuple[Future[tuple[Sums, float]], bool]] = collections.deque()
    first, affordable = tally.trajectories, 0.0
    try:
        while pending or first < trajectories:
            size = workers.size()
            while first < trajectories and len(pending) < TASKS_PER_WORKER * size:
                left, block = trajectories - first, block_at(first, largest_block)
                fair = left / (2 * size)  # tasks shorten towards the end, so that workers finish together
                count = min(left, max(block, power_of_two(min(affordable, fair, first & -first))))
                pending.append((workers.submit(first, count), count >= block))
                first += count
            oldest, whole = pending[0]
            wait([oldest], timeout=0.1)
            if oldest.cancelled():
                raise RuntimeError(
                    "the executor cancelled a task of the study: it was shut down, or lost its scheduler"
                )
            if oldest.done():
                sums, seconds = oldest.result()
                pending.popleft()
                affordable = TASK_SECONDS * min(max(size / CROWD, 1), 20) * sums.trajectories / max(seconds, 1e-6)
                tally = tally.add(sums, whole)
            yield tally
    finally:
        for future, _ in pending:
            future.cancel()
