"""Where a study's tasks run: on this process's threads, on a user's executor, or on a Dask cluster."""

import contextlib
import functools
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from fastest.core import memory
from fastest.kernels.base import threads
from fastest.study.cores import one_core
from fastest.study.tally import Sums
from fastest.study.trial import Trial

WORKING_SET = 6  # the memory that a thread needs, in draws of one block: estimates, sums and results in waiting


class Workers(NamedTuple):
    submit: Callable[[int, int], Future[tuple[Sums, float]]]  # (first, count) -> their sums, and the seconds taken
    size: Callable[[], int]  # how many tasks can run at once, which may change


class _Parcel:
    """A trial on its way to a worker. It turns into bytes only if it leaves the process, and then only once."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self.halt = np.zeros(1, np.int64)

    @functools.cached_property
    def packed(self) -> bytes:
        import cloudpickle

        try:
            return cloudpickle.dumps(self.trial)
        except Exception as error:
            culprit = "the model"
            for name, estimator in self.trial.estimators.items():
                try:
                    cloudpickle.dumps(estimator)
                except Exception:
                    culprit = f"estimator {name!r}"
            raise TypeError(f"{culprit} cannot be sent to another process: {error}") from error

    def __reduce__(self) -> tuple[Any, ...]:
        return bytes, (self.packed,)


@functools.lru_cache(maxsize=2)
def _unpacked(packed: bytes) -> Trial:
    """A worker keeps the trial from task to task, and with it the gains that its models have planned."""
    import cloudpickle

    return cloudpickle.loads(packed)


def score_trajectories(parcel: _Parcel | bytes, first: int, count: int) -> tuple[Sums, float]:
    trial, halt = (_unpacked(parcel), None) if isinstance(parcel, bytes) else (parcel.trial, parcel.halt)
    with one_core(), threads.serial(halt):
        start = time.perf_counter()
        return trial.sums(first, count), time.perf_counter() - start


def _is_dask(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client) and not executor.asynchronous


def check_executor(executor: Any) -> None:
    if not (executor is None or isinstance(executor, Executor) or _is_dask(executor)):
        expected = "a concurrent.futures.Executor or a synchronous dask.distributed.Client"
        raise TypeError(f"executor must be {expected}; got {executor!r:.60}")


def _on_dask(client: Any, parcel: _Parcel) -> Workers:
    # The trial travels once, as the result of a task: unlike scattered data, that outlives the worker holding it.
    sent = client.submit(bytes, parcel.packed, pure=False)
    submit = functools.partial(client.get_executor(pure=False).submit, score_trajectories, sent)
    at_second = functools.lru_cache(maxsize=1)(lambda _: max(1, sum(client.nthreads().values())))
    return Workers(submit, lambda: at_second(int(time.monotonic())))


@contextlib.contextmanager
def employ(executor: Any, trial: Trial) -> Iterator[Workers]:
    """Workers for one study. Those in this process stop when it ends, however it ends."""
    parcel = _Parcel(trial)
    if _is_dask(executor):
        yield _on_dask(executor, parcel)
        return
    room = memory.capacity() // (WORKING_SET * trial.block_bytes)  # for how many blocks at once, if series are long
    pool = ThreadPoolExecutor(max(1, min(threads.count(), room)), "fastest-study") if executor is None else executor
    size = getattr(pool, "_max_workers", None) or os.cpu_count() or 1  # the interface has no public way to ask
    try:
        yield Workers(lambda first, count: pool.submit(score_trajectories, parcel, first, count), lambda: size)
    finally:
        parcel.halt[0] = 1
        if executor is None:
            pool.shutdown(wait=False)
