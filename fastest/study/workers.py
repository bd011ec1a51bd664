"""Where a study's tasks run: on this process's threads, on a user's executor, or on a Dask cluster."""

import contextlib
import functools
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from fastest.core import memory
from fastest.kernels.base import threads
from fastest.study.cores import one_core
from fastest.study.trial import Trial

WORKING_SET = 6  # the memory that a thread needs, in draws of one block: estimates, sums and results in waiting


Pool: TypeAlias = Any  # a `concurrent.futures.Executor`, a Dask client, or None for this process's threads
Result = TypeVar("Result")


class Workers(NamedTuple):
    submit: Callable[..., Future]  # (a method of Trial, the trial, its arguments) -> the result, and the seconds taken
    size: Callable[[], int]  # how many tasks can run at once, which may change


class _SentTrial:
    """A trial for a worker. It is pickled only if it leaves the process, and then only once."""

    def __init__(self, trial: Trial, halt: np.ndarray) -> None:
        self.trial, self.halt = trial, halt

    @functools.cached_property
    def packed(self) -> bytes:
        import cloudpickle

        try:
            return cloudpickle.dumps(self.trial)
        except Exception as error:
            culprit, named = "the model", {f"estimator {name!r}": f for name, f in self.trial.estimators.items()}
            for name, function in {"truth": self.trial.truth, "error": self.trial.error, **named}.items():
                try:
                    cloudpickle.dumps(function)
                except Exception:
                    culprit = name
            raise TypeError(f"{culprit} cannot be sent to another process: {error}") from error

    def __reduce__(self) -> tuple[object, ...]:
        return bytes, (self.packed,)


@functools.lru_cache(maxsize=2)
def _unpacked(packed: bytes) -> Trial:
    """A worker keeps the trial from task to task, and with it the gains that its models have planned."""
    import cloudpickle

    return cloudpickle.loads(packed)


def work(method: Callable[..., Result], sent_trial: _SentTrial | bytes, *arguments: object) -> tuple[Result, float]:
    trial, halt = (
        (_unpacked(sent_trial), None) if isinstance(sent_trial, bytes) else (sent_trial.trial, sent_trial.halt)
    )
    with one_core(), threads.serial(halt):
        start = time.perf_counter()
        return method(trial, *arguments), time.perf_counter() - start


def _dask_client(executor: Pool) -> Pool:
    """The client, if `executor` is one or came from one's `get_executor()`."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    client = getattr(executor, "_client", None) if isinstance(executor, Executor) else executor  # no public way to ask
    return client if isinstance(client, distributed.Client) and not client.asynchronous else None


def check_executor(executor: Pool) -> None:
    if not (executor is None or isinstance(executor, Executor) or _dask_client(executor)):
        expected = "a concurrent.futures.Executor or a synchronous dask.distributed.Client"
        raise TypeError(f"executor must be {expected}; got {executor!r:.60}")


@contextlib.contextmanager
def start_workers(executor: Pool, block_bytes: int) -> Iterator[Workers]:
    """Workers for one study. Those in this process stop when it ends, however it ends."""
    halt, client, pool = np.zeros(1, np.int64), _dask_client(executor), executor
    if executor is None:
        most = memory.capacity() // (WORKING_SET * block_bytes)  # blocks that fit in memory at once
        pool = threads.ThreadPool(max(1, min(threads.count(), most)), "fastest-study")
    elif executor is client:
        pool = client.get_executor(pure=False)

    @functools.lru_cache(maxsize=1)
    def sent(trial: Trial) -> object:
        """Dask gets a trial once, as the result of a task: unlike scattered data, that survives a lost worker."""
        sent_trial = _SentTrial(trial, halt)
        return sent_trial if client is None else client.submit(bytes, sent_trial.packed, pure=False)

    @functools.lru_cache(maxsize=1)
    def size(second: int) -> int:
        if client is not None:
            return max(1, sum(client.nthreads().values()))
        return getattr(pool, "_max_workers", None) or os.cpu_count() or 1  # the interface has no public way to ask

    try:
        yield Workers(
            lambda method, trial, *arguments: pool.submit(work, method, sent(trial), *arguments),
            lambda: size(int(time.monotonic())),
        )
    finally:
        halt[0] = 1
        if executor is None:
            pool.shutdown(wait=False)
