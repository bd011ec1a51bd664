"""Holding Ctrl-C back while Numba compiles.

A `KeyboardInterrupt` at an arbitrary line leaves Numba's registries half loaded, or is swallowed by a callback from
LLVM, and the kernel then fails for the rest of the process. So the signal is only noted, and is raised at the next
point where a compilation may fail anyway.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType


class _State(threading.local):
    """Only the main thread gets signals."""

    handler: object = None  # the user's, while ours is in its place
    is_pending = False


_state = _State()


def _note(number: int, frame: FrameType | None) -> None:
    _state.is_pending = True


def raise_pending() -> None:
    """A safe point. A handler of the user's own waits for the end, since Numba would catch and remember its errors."""
    if _state.is_pending and _state.handler is signal.default_int_handler:
        _state.is_pending = False
        raise KeyboardInterrupt


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Within this, Ctrl-C takes effect only at `raise_pending`, or at the end."""
    is_main = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGINT) if is_main and _state.handler is None else None
    try:
        if callable(handler):
            signal.signal(signal.SIGINT, _note)
    except ValueError:  # an interpreter that gets no signals
        handler = None
    if not callable(handler):
        yield
        return
    _state.handler = handler
    try:
        yield
    finally:
        _state.handler = None
        signal.signal(signal.SIGINT, handler)
        if _state.is_pending:
            _state.is_pending = False
            handler(signal.SIGINT, None)
