"""Loops in generated code that LLVM is to leave as they are."""

import contextlib
from collections.abc import Iterator

from llvmlite import ir
from numba.core import cgutils

from fastest.kernels.base.aliases import Builder, Operand

_INT = cgutils.intp_t


@contextlib.contextmanager
def rolled(builder: Builder, start: Operand, stop: Operand, step: int = 1) -> Iterator[Operand]:
    """Yields the index. Unrolling a short loop gains nothing, and takes long to compile."""
    with cgutils.for_range_slice(builder, start, stop, _INT(step)) as (index, _):
        yield index
        latch = builder.block
    module = builder.module
    hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.disable_nonforced")])
    loop = ir.MDValue(module, [], str(len(module.metadata)))
    loop.operands = loop, hint  # LLVM knows a loop's metadata by its reference to itself
    latch.terminator.set_metadata("llvm.loop", loop)
