"""Running a kernel over rows, on all threads."""

from collections.abc import Callable, Sequence

import numpy as np

from fastest.kernels.base import threads
from fastest.kernels.base.aliases import Kernel
from fastest.kernels.base.threads import Result

_BLOCK_TIME = 2e6  # nanoseconds: short, since rows differ in cost, yet long beside the overhead of a block


def in_blocks(work: Callable[[slice], Result], count: int, nanoseconds: float, size: int | None = None) -> list[Result]:
    """`work` on slices of `count` rows that take about `nanoseconds` each."""
    return threads.spread(work, count, count * nanoseconds, most=size or int(_BLOCK_TIME / max(nanoseconds, 1.0)))


def over_rows(
    kernel: Kernel, fixed: tuple[object, ...], arrays: Sequence[np.ndarray], nanoseconds: float
) -> tuple[int, int] | None:
    """`kernel(*fixed, *arrays)` in blocks. Returns the first (row, step) that it reports as failed, or None."""

    def work(block: slice) -> tuple[int, int] | None:
        row, step = threads.call(kernel, *fixed, *(array[block] for array in arrays)) or (-1, -1)
        return None if row < 0 else (block.start + row, step)

    return next(filter(None, in_blocks(work, len(arrays[0]), nanoseconds)), None)
