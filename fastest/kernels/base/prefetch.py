"""Asking for memory before it is needed, where the processor cannot guess the address."""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand, Signature
from fastest.kernels.base.lanes import INDEX

_HINTS = (0, 2, 1)  # to read, from the second cache, as data


@intrinsic
def prefetch(_: Context, array: Kind, index: Kind) -> Intrinsic:
    """Start to fetch the cache line of `array.flat[index]`. An index past the end does no harm."""

    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        address = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INDEX, INDEX, INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch")
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *map(INDEX, _HINTS)])
        return context.get_dummy_value()

    return types.none(array, types.intp), build
