"""Allocation that refuses at once what the machine cannot hold."""

import functools
import math
import os

import numpy as np
from numpy.typing import DTypeLike

from fastest.core import quotas
from fastest.core.arguments import Shape

ADVICE = "use fewer trajectories at a time, cov=False, or fastest.monte_carlo, which keeps only sums"


@functools.cache
def capacity() -> int:
    """The bytes of physical memory, or the limit of the container or the job if that is lower."""
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows, which refuses an impossible allocation by itself
        return 2**60
    return min(limit, quotas.memory() or limit)


def require(size: int, what: str = "the result", advice: str = ADVICE) -> None:
    """Raise if `size` bytes cannot fit. Linux would grant them, and kill the process when it used them."""
    if size > capacity():
        raise MemoryError(f"{what} needs {size / 1e9:,.1f} GB, and there are {capacity() / 1e9:,.1f} GB: {advice}")


def empty(shape: Shape, dtype: DTypeLike = float, what: str = "the result") -> np.ndarray:
    require(math.prod(shape) * np.dtype(dtype).itemsize, what)
    return np.empty(shape, dtype)
