"""`@algebra`: straight-line matrix code, written once and expanded in place for each size and width.

When a kernel calls such a function, it runs as ordinary Python on stand-ins for its arguments (see
`matrix`), and the operations that reach its result are compiled. So it may use any Python to choose among
formulas, but cannot branch on a value. Its arguments are matrices, floats, None, `Static` objects and
tuples of these; so are its results, but for floats. Loops and branches stay in the kernel.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model

from fastest.kernels.base import calls, dense, lanes
from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand, Rule, Signature
from fastest.kernels.base.calls import ARRAY
from fastest.kernels.base.matrix import Large, Matrix, Small, small
from fastest.kernels.base.static import Static, StaticType
from fastest.kernels.graph.emit import emit
from fastest.kernels.graph.node import Node


class SmallType(types.Type):
    """A matrix held by value, so that LLVM can keep it in registers."""

    def __init__(self, rows: int, columns: int, wide: bool) -> None:
        self.rows, self.columns, self.wide = rows, columns, wide
        super().__init__(f"{'wide' if wide else 'narrow'}{rows}x{columns}")

    def pack(self, builder: Builder, entries: list[Operand]) -> Operand:
        return cgutils.pack_array(builder, entries, lanes.VECTOR if self.wide else lanes.DOUBLE)

    def unpack(self, builder: Builder, value: Operand) -> list[Operand]:
        return cgutils.unpack_tuple(builder, value, self.rows * self.columns)


@register_model(SmallType)
class _SmallModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: SmallType) -> None:
        entry = lanes.VECTOR if kind.wide else lanes.DOUBLE
        super().__init__(manager, kind, ir.ArrayType(entry, kind.rows * kind.columns))


def _stand_in(kind: Kind) -> Matrix:
    if isinstance(kind, SmallType):
        row = range(kind.columns)
        return small([[Node("input", wide=kind.wide) for _ in row] for _ in range(kind.rows)])
    if isinstance(kind, types.BaseTuple):
        members = [_stand_in(member) for member in kind]
        return kind.instance_class(*members) if isinstance(kind, types.BaseNamedTuple) else tuple(members)
    if isinstance(kind, StaticType):
        return kind.value
    return {ARRAY: Large("input"), types.float64: Node("input"), types.none: None}[kind]


def _type_of(value: Matrix) -> Kind:
    if isinstance(value, Small):
        return SmallType(len(value), value.shape[1], any(getattr(a, "wide", False) for a in value.flat))
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([_type_of(member) for member in value], type(value))
    return ARRAY if isinstance(value, Large) else typeof(value)


def _nodes(value: Matrix) -> Iterator[Matrix]:
    if isinstance(value, Small):
        yield from value.flat
    elif isinstance(value, tuple):
        for member in value:
            yield from _nodes(member)
    elif isinstance(value, Node):
        yield value


def _values(builder: Builder, kind: Kind, value: Operand) -> Iterator[Operand]:
    """The LLVM values that match the nodes of a stand-in."""
    if isinstance(kind, SmallType):
        yield from kind.unpack(builder, value)
    elif isinstance(kind, types.BaseTuple):
        for index, member in enumerate(kind):
            yield from _values(builder, member, builder.extract_value(value, index))
    elif kind in (ARRAY, types.float64):
        yield value


class _Expansion(NamedTuple):
    arguments: tuple[Matrix, ...]
    result: Matrix


class Algebra(Static):
    """See `algebra`. It can also be passed to a kernel, as a rule that the kernel is specialised for."""

    def __init__(self, function: Callable[..., Matrix], name: str) -> None:
        super().__init__(name)
        self._function = function
        self._trace = functools.lru_cache(maxsize=4)(self._run)  # typing asks several times
        lower_builtin(self, types.VarArg(types.Any))(self._expand)

    def __call__(self, *args: Matrix) -> Matrix:
        return self._function(*args)

    def _run(self, kinds: tuple[Kind, ...]) -> _Expansion:
        arguments = tuple(_stand_in(kind) for kind in kinds)
        with np.errstate(all="ignore"):
            return _Expansion(arguments, self._function(*arguments))

    def signature(self, context: Context, args: tuple[Kind, ...]) -> Signature:
        kinds = tuple(types.unliteral(kind) for kind in args)
        return _type_of(self._trace(kinds).result)(*kinds)

    def _expand(self, context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        trace = self._trace(tuple(signature.args))
        given = [v for kind, arg in zip(signature.args, args, strict=True) for v in _values(builder, kind, arg)]
        values = dict(zip(_nodes(trace.arguments), given, strict=True))
        results = list(_nodes(trace.result))
        lane = emit(builder, [node for node in results if not isinstance(node, Large)], values)
        owned = calls.emit(context, builder, [node for node in results if isinstance(node, Large)], values)

        def assemble(value: Matrix, kind: Kind) -> Operand:
            if isinstance(value, Small):
                return kind.pack(builder, [lane(entry, kind.wide) for entry in value.flat])
            if isinstance(value, tuple):
                return context.make_tuple(builder, kind, list(map(assemble, value, kind)))
            return values[value] if isinstance(value, Large) else context.get_dummy_value()

        result = assemble(trace.result, signature.return_type)
        context.nrt.incref(builder, signature.return_type, result)
        for array in owned:
            context.nrt.decref(builder, ARRAY, array)
        return result


def algebra(function: Callable[..., Matrix]) -> Rule:
    """Make a function of matrices callable from kernels, and from other such functions."""
    return Algebra(function, f"{function.__module__}.{function.__qualname__}")


@intrinsic
def anywhere(_: Context, mask: Kind) -> Intrinsic:
    """Whether any entry of a mask is set, in any lane."""

    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        if isinstance(mask, StaticType):  # ZERO
            return cgutils.false_bit
        if mask == ARRAY:
            return calls.call(context, builder, dense.any_set, [ARRAY], args)
        tests = [lanes.is_set(builder, entry) for entry in mask.unpack(builder, args[0])]
        return lanes.any_lane(builder, functools.reduce(builder.or_, tests))

    return types.boolean(mask), build
