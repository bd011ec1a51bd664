"""The thread pool, and the flag by which Ctrl-C reaches a running kernel.

Kernels release the GIL, so Python threads run them in parallel. Numba's `parallel=True` is not used: its
default back end aborts when two threads call in, and OpenMP hangs after a fork.
"""

import collections
import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from typing import Any, TypeVar

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand, Signature

Item = TypeVar("Item")
Result = TypeVar("Result")

SMALL_JOB = 3e5  # nanoseconds; waking the pool would cost a good part of this
SHORT_JOB = 3e7  # nanoseconds; the caller can work on this itself, and still see Ctrl-C in time
_NEVER_SET = np.zeros(1, np.int64)


class Halted(BaseException):
    """Ends a worker's share of a call that was interrupted, or that failed elsewhere."""


class ThreadPool(Executor):
    """A `ThreadPoolExecutor` that still works after the main thread has ended.

    Python then refuses to give a pool new tasks, so each runs at once on the thread that submits it.
    """

    def __init__(self, size: int, name: str) -> None:
        self._max_workers = size
        self._executor: Executor | None = None
        with contextlib.suppress(RuntimeError):  # even its import is refused by then
            from concurrent.futures import ThreadPoolExecutor

            self._executor = ThreadPoolExecutor(size, name)

    def submit(self, function: Callable[..., Result], /, *args: Any, **keywords: Any) -> Future[Result]:
        try:
            if self._executor is not None:
                return self._executor.submit(function, *args, **keywords)
        except RuntimeError as error:
            if "interpreter shutdown" not in str(error):
                raise
        future = Future[Result]()
        try:
            future.set_result(function(*args, **keywords))
        except Exception as error:
            future.set_exception(error)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        if self._executor is not None:
            self._executor.shutdown(wait, cancel_futures=cancel_futures)


class _Local(threading.local):
    serial = False
    flag = _NEVER_SET


_local = _Local()
_count: int = numba.config.NUMBA_NUM_THREADS
_pools: dict[int, ThreadPool] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pools.clear)  # a child inherits none of the threads


def set_count(count: int) -> None:
    global _count
    _count = count
    _pools.clear()  # the workers of a dropped pool end when they fall idle


def count() -> int:
    """How many threads a job started here may use."""
    return 1 if _local.serial else _count


def halt_flag() -> np.ndarray:
    """The flag of the call that this thread works for. A long kernel takes it and polls `halted`."""
    return _local.flag


@intrinsic
def halted(_: Context, flag: Kind) -> Intrinsic:
    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        data = context.make_array(flag)(context, builder, args[0]).data
        value = builder.load_atomic(data, "monotonic", 8)  # atomic, so that it is not hoisted out of a loop
        return builder.icmp_signed("!=", value, value.type(0))

    return types.boolean(flag), build


def check_halt() -> None:
    """Leave if the call was halted: what a halted kernel wrote is incomplete."""
    if _local.flag[0]:
        raise Halted


def call(kernel: Callable[..., Result], *args: object) -> Result:
    """Call a kernel whose last parameter is the halt flag."""
    result = kernel(*args, _local.flag)
    check_halt()
    return result


@contextlib.contextmanager
def serial(flag: np.ndarray | None = None) -> Iterator[None]:
    """Keep all work started inside on this thread, which is already one worker among several."""
    before = _local.serial, _local.flag
    _local.serial, _local.flag = True, before[1] if flag is None else flag
    try:
        yield
    finally:
        _local.serial, _local.flag = before


def each(work: Callable[[Item], Result], items: Sequence[Item], nanoseconds: float) -> list[Result]:
    """`work(item)` for all items, in parallel if the whole job, of about `nanoseconds`, is worth it.

    Even a single long item goes to the pool, which leaves the caller free to see Ctrl-C.
    If several items fail, the error is that of the first.
    """
    if _local.serial or nanoseconds < (SMALL_JOB if min(len(items), _count) > 1 else SHORT_JOB):
        return [work(item) for item in items]
    flag = np.zeros(1, np.int64)
    queue = collections.deque(range(len(items)))  # unlike an iterator, it is thread-safe without the GIL
    results: list[Any] = [None] * len(items)
    errors: dict[int, Exception] = {}

    def drain() -> None:
        with serial(flag), contextlib.suppress(Halted):
            while not errors:
                try:
                    index = queue.popleft()
                except IndexError:
                    return
                check_halt()
                try:
                    results[index] = work(items[index])
                except Exception as error:
                    errors[index] = error

    size = _count
    pool = _pools.get(size) or _pools.setdefault(size, ThreadPool(size, "fastest"))
    try:
        caller_helps = nanoseconds < SHORT_JOB
        workers = [pool.submit(drain) for _ in range(min(size, len(items)) - caller_helps)]
        if caller_helps:
            drain()
            workers = [worker for worker in workers if not worker.cancel()]  # the pool may be busy with other calls
        while wait(workers, timeout=0.1).not_done:  # an endless wait does not see Ctrl-C everywhere
            pass
    except BaseException:
        flag[0] = 1
        raise
    for worker in workers:
        worker.result()
    if errors:
        raise errors[min(errors)]
    return results


def blocks(total: int, size: int) -> list[slice]:
    """Consecutive slices of `size` that cover `total` items."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def alone(nanoseconds: float, work: Callable[..., Result], *args: object) -> Result:
    """`work(*args)`, on the pool if it takes long, so that the caller stays free to see Ctrl-C."""
    return work(*args) if nanoseconds < SHORT_JOB else each(lambda _: work(*args), [None], nanoseconds)[0]


def spread(
    work: Callable[[slice], Result],
    total: int,
    nanoseconds: float,
    *,
    width: int = 1,
    most: int | None = None,
    fixed: bool = False,
    effort: float = 1.0,
) -> list[Result]:
    """Split `total` items into blocks, and run `work(block)` in parallel. The whole job takes about `nanoseconds`.

    A block's size is a multiple of `width`, and at most about `most`. There are as few blocks as keep the threads
    busy, since each runs some Python under the GIL. With `fixed`, the sizes do not depend on the number of threads,
    for work whose rounding depends on its block. `effort` scales the time, but not the sizes.
    """
    if fixed:  # of 1 to 20 milliseconds
        parts = max(min(int(nanoseconds / 1e6), 4), int(nanoseconds / 2e7), 1)
    else:
        parts = 1 if nanoseconds < SMALL_JOB else count() * (1 if nanoseconds < SHORT_JOB or count() == 1 else 4)
    size = max(min(-(-total // parts), total if most is None else most), 1)
    return each(work, blocks(total, -(-size // width) * width), nanoseconds * effort)
