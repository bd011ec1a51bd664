"""Settings of a process that scores blocks, each of them on one core."""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h


class _BlasSetting:
    """BLAS has one setting for the whole process: the first task to come lowers it, and the last restores it."""

    def __init__(self) -> None:
        self.lock, self.users, self.restore = threading.Lock(), 0, contextlib.ExitStack()


_limit = _BlasSetting()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _BlasSetting.__init__(_limit))


@functools.lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """The search is slow, so it is repeated only when the number of imported `modules` has changed."""
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@functools.cache
def _keep_freed_memory() -> None:
    """Stop glibc from returning each block's arrays to the system, only to fault them in for the next block.

    These are the values to which it raises its thresholds by itself, unless they are pinned, as Dask pins them.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Keep BLAS from starting threads of its own: every core has a task already."""
    _keep_freed_memory()
    with _limit.lock:
        if not _limit.users:
            _limit.restore.enter_context(_libraries(len(sys.modules)).limit(limits=1))
        _limit.users += 1
    try:
        yield
    finally:
        with _limit.lock:
            _limit.users -= 1
            if not _limit.users:
                _limit.restore.close()
