"""Asking for memory before it is needed, where the processor cannot guess the address."""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand, Signature
from fastest.kernels.base.lanes import INDEX

LINE = 64  # bytes of the cache
SECOND, FIRST = 2, 3  # LLVM's numbers for the caches


def request(builder: Builder, address: Operand, offset: int, cache: int) -> None:
    """Start to fetch the line so many bytes after an address. One that is not ours does no harm."""
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INDEX, INDEX, INDEX])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch")
    line = builder.gep(builder.bitcast(address, cgutils.voidptr_t), [INDEX(offset)])
    builder.call(function, [line, INDEX(0), INDEX(cache), INDEX(1)])  # to read, as data


@intrinsic
def prefetch(_: Context, array: Kind, index: Kind) -> Intrinsic:
    """Start to fetch `array.flat[index]`."""

    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        request(builder, builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]]), 0, SECOND)
        return context.get_dummy_value()

    return types.none(array, types.intp), build
