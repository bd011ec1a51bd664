"""Arrays without reference counts. Numba counts each view atomically, which costs more than a search's arithmetic."""

from collections.abc import Sequence

from numba.core import cgutils
from numba.extending import intrinsic

from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand, Signature


@intrinsic
def unowned(_: Context, arrays: Kind) -> Intrinsic:
    """The same tuple of arrays, whose views count no references. The kernel's caller must keep them alive."""

    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        members = []
        for kind, value in zip(arrays.types, cgutils.unpack_tuple(builder, args[0]), strict=True):
            array = context.make_array(kind)(context, builder, value)
            array.meminfo = cgutils.get_null_value(array.meminfo.type)
            members.append(array._getvalue())
        return context.make_tuple(builder, arrays, members)

    return arrays(arrays), build
