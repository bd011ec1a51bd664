"""Large records, passed by their address.

Numba passes a tuple as all its words, and copies them at each assignment. For a record of many tables or grids, that
is most of the code to compile.
"""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, models, register_model

from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand, Signature


class ReferenceType(types.Type):
    def __init__(self, record: Kind) -> None:
        self.record = record
        super().__init__(f"lent_{record}")


register_model(ReferenceType)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = ReferenceType

    def generic_resolve(self, kind: ReferenceType, name: str) -> Kind:
        return kind.record[kind.record.fields.index(name)] if name in kind.record.fields else None


@lower_getattr_generic(ReferenceType)
def _field(context: Context, builder: Builder, kind: ReferenceType, address: Operand, name: str) -> Operand:
    record = builder.bitcast(address, context.get_value_type(kind.record).as_pointer())
    field = builder.load(cgutils.gep_inbounds(builder, record, 0, kind.record.fields.index(name)))
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field


@intrinsic
def by_reference(_: Context, record: Kind) -> Intrinsic:
    """A named tuple without arrays, to be read by its fields' names until the caller returns. Not for a loop."""

    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        address = builder.bitcast(cgutils.alloca_once_value(builder, args[0]), cgutils.voidptr_t)
        # The address comes out of an empty instruction, so that no read of a field is moved above the write.
        return builder.asm(ir.FunctionType(address.type, [address.type]), "", "=r,0,~{memory}", [address], True)

    return ReferenceType(record)(record), build
