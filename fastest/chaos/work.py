"""Running a kernel over rows, on all threads."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastest.kernels.base import threads

_SHARE = 2e6  # nanoseconds: enough work to hide the cost of handing it over


def call(kernel: Callable[..., Any], *args: Any) -> Any:
    """Call a kernel whose last parameter is the halt flag."""
    result = kernel(*args, threads.halt_flag())
    threads.check_halt()
    return result


def interruptibly(nanoseconds: float, kernel: Callable[..., Any], *args: Any) -> Any:
    """`call`, leaving this thread free to see Ctrl-C if it may take long."""
    return threads.each(lambda _: call(kernel, *args), [None], nanoseconds)[0]


def in_blocks(work: Callable[[slice], Any], count: int, nanoseconds: float, size: int | None = None) -> list[Any]:
    """`work` on slices of `count` rows that take about `nanoseconds` each."""
    if size is None:
        size = max(1, min(int(_SHARE / max(nanoseconds, 1.0)), -(-count // threads.count())))
    return threads.each(work, threads.blocks(count, size), count * nanoseconds)


def over_rows(
    kernel: Callable[..., Any], fixed: tuple[Any, ...], arrays: Sequence[np.ndarray], nanoseconds: float
) -> Any:
    """`kernel(*fixed, *arrays)` in blocks. Returns the first (row, step) that it reports as failed, or None."""

    def work(block: slice) -> tuple[int, int] | None:
        row, step = call(kernel, *fixed, *(array[block] for array in arrays)) or (-1, -1)
        return None if row < 0 else (block.start + row, step)

    return next(filter(None, in_blocks(work, len(arrays[0]), nanoseconds)), None)
