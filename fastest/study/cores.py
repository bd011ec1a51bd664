"""Settings of a process while it scores blocks, each of them on one core. None outlasts the study."""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

# By glibc's variables: the number of each setting in malloc.h, and the value to which glibc would itself raise it.
_THRESHOLDS = {"MALLOC_TRIM_THRESHOLD_": (-1, 64 << 20), "MALLOC_MMAP_THRESHOLD_": (-3, 32 << 20)}
_DEFAULT_THRESHOLD = 128 << 10


class _Settings:
    """They hold for the whole process: the first task to start makes them, and the last undoes them."""

    def __init__(self) -> None:
        self.lock, self.users, self.undo = threading.RLock(), 0, contextlib.ExitStack()

    def reset_after_fork(self) -> None:
        """Undo them in a forked child, which has the settings but none of the tasks that would undo them."""
        self.lock, self.users = threading.RLock(), 0
        self.undo.close()


_settings = _Settings()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _settings.lock.acquire(),
        after_in_parent=lambda: _settings.lock.release(),
        after_in_child=_settings.reset_after_fork,
    )


@functools.lru_cache(maxsize=1)
def _libraries(modules: int) -> "ThreadpoolController":
    """The search is slow, so it is repeated only when the number of imported `modules` has changed."""
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@functools.cache
def _allocator() -> ctypes.CDLL | None:
    """glibc, once it has freed one large block: from that it learns to keep such blocks, as in any NumPy program."""
    if sys.platform != "linux" or not hasattr(libc := ctypes.CDLL(None), "mallopt"):
        return None
    libc.malloc.restype, libc.free.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
    libc.free(libc.malloc(ctypes.c_size_t(16 << 20)))
    return libc


def _keep_freed_memory(undo: contextlib.ExitStack) -> None:
    """Stop glibc from returning each block's arrays to the system, only to fault them in for the next block.

    Where the environment pins its thresholds, as Dask's does, it cannot learn. Only then are they set, for only
    then is it known what to set them back to.
    """
    if (libc := _allocator()) is not None and not _THRESHOLDS.keys().isdisjoint(os.environ):
        for variable, (setting, value) in _THRESHOLDS.items():
            pinned = os.environ.get(variable, "")
            libc.mallopt(setting, value)
            undo.callback(libc.mallopt, setting, int(pinned) if pinned.isdecimal() else _DEFAULT_THRESHOLD)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Keep BLAS from starting threads of its own: every core has a task already."""
    with _settings.lock:
        if not _settings.users:
            _settings.undo.enter_context(_libraries(len(sys.modules)).limit(limits=1))
            _keep_freed_memory(_settings.undo)
        _settings.users += 1
    try:
        yield
    finally:
        with _settings.lock:
            _settings.users = max(_settings.users - 1, 0)
            if not _settings.users:
                _settings.undo.close()
