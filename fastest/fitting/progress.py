"""How far a fit has come."""

import contextlib
import threading
from collections.abc import Callable, Iterator

from fastest.core.errors import failures_are_counted
from fastest.core.progress import progress_bar

DELAY = 1.0  # seconds before a bar appears


@contextlib.contextmanager
def counting(total: int, unit: str = "series") -> Iterator[Callable[[int], None]]:
    """A function by which any thread tells that so many more are done. A study has a bar of its own."""
    lock, done = threading.Lock(), 0
    with progress_bar(False if failures_are_counted.get() or total < 2 else None, 0, total, unit, DELAY) as show:

        def add(more: int) -> None:
            nonlocal done
            with lock:
                done += more
                show(done)

        yield add
