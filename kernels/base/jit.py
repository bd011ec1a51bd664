"""The decorator that compiles a kernel: Numba's `njit`, with our options, compiler and disk cache."""

from collections.abc import Callable
from typing import Any, NoReturn

import numba

from fastest.kernels.base import interrupts
from fastest.kernels.base.aliases import Kernel
from fastest.kernels.base.cache import DiskCache
from fastest.kernels.base.compiler import KernelCompiler


class Uncompiled:
    """A kernel while Numba is switched off. The library can still be imported, and models built."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.py_func = function

    def compile(self, *args: object) -> NoReturn:
        raise RuntimeError(
            "fastest cannot run with NUMBA_DISABLE_JIT set: its kernels exist only as machine code. "
            "Unset the variable, or set it to 0, before Python starts"
        )

    __call__ = compile


def jit(function: Callable[..., Any], compiler: type = KernelCompiler) -> Kernel:
    """Compile `function` on first use, without the GIL, and keep the result on disk.

    There are no fast-math flags: NaN carries meaning, and the compiler never fuses a product into a sum
    by itself. Matrix algebra asks for each fused multiply-add explicitly, so its bits do not depend on
    the vector width. A closure must be given a `__qualname__` that tells what it captured.
    """
    if numba.config.DISABLE_JIT:
        return Uncompiled(function)
    options = {"nogil": True, "fastmath": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(pipeline_class=compiler, **options)(function)
    dispatcher._cache = DiskCache(dispatcher)
    dispatcher.compile = interrupts.deferred()(dispatcher.compile)
    return dispatcher
