"""The one decorator that compiles a kernel."""

from collections.abc import Callable
from typing import Any

import numba

from fastest.kernels.base.aliases import Kernel
from fastest.kernels.base.cache import DiskCache


def jit(function: Callable[..., Any]) -> Kernel:
    """Compile `function` on first use, without the GIL, and keep the result on disk.

    There are no fast-math flags: NaN carries meaning, and the compiler never fuses a product into a sum
    by itself. Matrix algebra asks for each fused multiply-add explicitly, so its bits do not depend on
    the vector width. A closure must be given a `__qualname__` that tells what it captured.
    """
    dispatcher = numba.njit(nogil=True, fastmath=False, error_model="numpy", no_cfunc_wrapper=True)(function)
    dispatcher._cache = DiskCache(function)
    return dispatcher
