"""Tables: arrays of matrices by trajectory and step, as a kernel sees them.

`table[g, k]` reads or writes the matrix of group g at step k. A group is eight trajectories on a wide
path and one on a narrow path. The number of axes tells what a NumPy array holds:

    (steps, rows, columns)                      one matrix for all trajectories
    (trajectories, steps, rows, columns)        one for each, transposed into lanes on the fly
    (groups, steps, rows, columns, WIDTH)       one for each, already packed into lanes

Each matrix is contiguous, and the other axes may have any stride. A step past the end means the last one,
so a constant is a table of one step. Lanes past the last trajectory repeat it. A table of no steps is an
output that nobody wants: it is false, and writing to it does nothing. A tuple of tables is read and written
as a whole; None and `Static` members read as themselves.
"""

import operator
from collections.abc import Sequence
from typing import Any

from numba import config, types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
    unbox,
)
from numba.np.arrayobj import _empty_nd_impl, populate_array

from fastest.kernels.base import prefetch, transpose
from fastest.kernels.base.algebra import SmallType
from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand, Signature
from fastest.kernels.base.calls import ARRAY
from fastest.kernels.base.lanes import DOUBLE, VECTOR, WIDTH, widen
from fastest.kernels.base.loops import rolled
from fastest.kernels.base.static import StaticType

NARROW, GATHERED, PACKED = "narrow", "gathered", "packed"
_SIZES = ("count", "steps", "rows", "columns", "count_stride", "step_stride")
_INT = cgutils.intp_t


class TableType(types.Type):
    """`shape` is None for large matrices. These are wide only as vectors: one column for each lane."""

    def __init__(self, layout: str, shape: tuple[int, int] | None) -> None:
        self.layout, self.shape = layout, shape
        super().__init__(f"{layout}_table{'' if shape is None else f'{shape[0]}x{shape[1]}'}")

    @property
    def matrix(self) -> Kind:
        return ARRAY if self.shape is None else SmallType(*self.shape, self.layout != NARROW)


@register_model(TableType)
class _TableModel(models.StructModel):
    def __init__(self, manager: object, kind: TableType) -> None:
        super().__init__(manager, kind, [("data", types.voidptr)] + [(size, types.intp) for size in _SIZES])


@unbox(TableType)
def _unbox(kind: TableType, obj: Operand, c: Any) -> NativeValue:
    """Borrow the array's memory: the caller holds the array for as long as the kernel runs."""
    builder = c.builder
    pointers = builder.bitcast(builder.gep(builder.bitcast(obj, cgutils.voidptr_t), [_INT(object.__basicsize__)]),
                               cgutils.voidptr_t.as_pointer())  # fmt: skip
    # NumPy's stable C layout: the object header, then data, ndim, shape and strides, a word each.
    data, ndim, shape, strides = [builder.gep(pointers, [_INT(i)]) for i in range(4)]
    ndim = builder.sext(builder.load(builder.bitcast(ndim, cgutils.int32_t.as_pointer())), _INT)
    shared = builder.icmp_signed("==", ndim, _INT(3))
    steps_axis = builder.select(shared, _INT(0), _INT(1))

    def read(field: Operand, axis: Operand) -> Operand:
        return builder.load(builder.gep(builder.bitcast(builder.load(field), _INT.as_pointer()), [axis]))

    table = c.context.make_helper(builder, kind)
    table.data = builder.load(data)
    table.count = builder.select(shared, _INT(1), read(shape, _INT(0)))
    table.count_stride = builder.select(shared, _INT(0), read(strides, _INT(0)))
    table.steps, table.step_stride = read(shape, steps_axis), read(strides, steps_axis)
    table.rows, table.columns = [read(shape, builder.add(steps_axis, _INT(i))) for i in (1, 2)]
    return NativeValue(table._getvalue())


def _at_most(builder: Builder, index: Operand, size: Operand) -> Operand:
    last = builder.sub(size, _INT(1))
    return builder.select(builder.icmp_signed("<", index, last), index, last)


def _addresses(
    context: Context, builder: Builder, kind: TableType, table: Operand, g: Operand, k: Operand
) -> list[Operand]:
    """Where the matrix starts: one address, or one for each lane of a gathered table."""
    k = _at_most(builder, k, table.steps)
    first = builder.mul(g, _INT(WIDTH)) if kind.layout == GATHERED else g
    if config.BOUNDSCHECK:
        shared = builder.icmp_signed("==", table.count_stride, _INT(0))
        cgutils.do_boundscheck(context, builder, builder.select(shared, _INT(0), first), table.count)
        cgutils.do_boundscheck(context, builder, k, table.steps)
    indices = [first]
    if kind.layout == GATHERED:
        indices = [_at_most(builder, builder.add(first, _INT(lane)), table.count) for lane in range(WIDTH)]
    row = builder.gep(table.data, [builder.mul(k, table.step_stride)])
    starts = [builder.gep(row, [builder.mul(index, table.count_stride)]) for index in indices]
    return [builder.bitcast(start, DOUBLE.as_pointer()) for start in starts]


def _slots(builder: Builder, kind: Kind, start: Operand) -> list[Operand]:
    if kind.layout == PACKED:
        start = builder.bitcast(start, VECTOR.as_pointer())
    return [builder.gep(start, [_INT(i)]) for i in range(kind.shape[0] * kind.shape[1])]


def _lane_slots(builder: Builder, data: Operand, starts: list[Operand], row: Operand) -> list[tuple[Operand, Operand]]:
    """For one row of a large wide vector, the pairs of addresses in the matrix and in the table."""
    first = builder.gep(data, [builder.mul(row, _INT(WIDTH))])
    return [(builder.gep(first, [_INT(i)]), builder.gep(start, [row])) for i, start in enumerate(starts)]


def _load_large(context: Context, builder: Builder, kind: TableType, table: Operand, starts: list[Operand]) -> Operand:
    shape = [table.rows, table.columns if kind.layout == NARROW else _INT(WIDTH)]
    if kind.layout == GATHERED:
        array = _empty_nd_impl(context, builder, ARRAY, shape)
        with rolled(builder, _INT(0), table.rows) as row:
            for inside, outside in _lane_slots(builder, array.data, starts, row):
                builder.store(builder.load(outside), inside)
    else:  # a view
        array = context.make_array(ARRAY)(context, builder)
        strides = [builder.mul(shape[1], _INT(8)), _INT(8)]
        populate_array(array, starts[0], shape, strides, _INT(8), meminfo=None)
    return array._getvalue()


def _store_large(
    context: Context, builder: Builder, kind: TableType, table: Operand, starts: list[Operand], value: Operand
) -> None:
    array = context.make_array(ARRAY)(context, builder, value)
    if config.BOUNDSCHECK:
        size = builder.mul(table.rows, table.columns if kind.layout == NARROW else _INT(WIDTH))
        cgutils.do_boundscheck(context, builder, builder.sub(array.nitems, size), _INT(1))
    if kind.layout == GATHERED:
        with rolled(builder, _INT(0), table.rows) as row:
            for inside, outside in _lane_slots(builder, array.data, starts, row):
                builder.store(builder.load(inside), outside)
    else:
        cgutils.raw_memmove(builder, starts[0], array.data, array.nitems, _INT(8))


def _read_type(kind: Kind) -> Kind:
    if isinstance(kind, types.BaseTuple):
        cls = kind.instance_class if isinstance(kind, types.BaseNamedTuple) else None
        return types.BaseTuple.from_types([_read_type(member) for member in kind], cls)
    return kind.matrix if isinstance(kind, TableType) else kind


def _load(context: Context, builder: Builder, kind: Kind, value: Operand, g: Operand, k: Operand) -> Operand:
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        return context.make_tuple(builder, _read_type(kind), [_load(context, builder, *m, g, k) for m in members])
    if not isinstance(kind, TableType):
        return value
    table = context.make_helper(builder, kind, value)
    starts = _addresses(context, builder, kind, table, g, k)
    if kind.shape is None:
        return _load_large(context, builder, kind, table, starts)
    if kind.layout == GATHERED:
        return kind.matrix.pack(builder, transpose.gather(builder, starts, kind.shape[0] * kind.shape[1]))
    return kind.matrix.pack(builder, [builder.load(slot, align=8) for slot in _slots(builder, kind, starts[0])])


def _store(
    context: Context, builder: Builder, kind: Kind, value: Operand, g: Operand, k: Operand, given: Kind, matrix: Operand
) -> None:
    if isinstance(kind, types.BaseTuple):
        for i, member in enumerate(kind):
            table, part = builder.extract_value(value, i), builder.extract_value(matrix, i)
            _store(context, builder, member, table, g, k, given[i], part)
    if not isinstance(kind, TableType):
        return
    if kind.matrix != given and not (kind.shape and given == SmallType(*kind.shape, False)):
        raise TypeError(f"cannot store a {given} in a {kind}")
    table = context.make_helper(builder, kind, value)
    with builder.if_then(builder.icmp_signed(">", table.steps, _INT(0))):
        starts = _addresses(context, builder, kind, table, g, k)
        if kind.shape is None:
            _store_large(context, builder, kind, table, starts, matrix)
            return
        entries = [v if kind.layout == NARROW else widen(builder, v) for v in given.unpack(builder, matrix)]
        if kind.layout == GATHERED:
            transpose.scatter(builder, starts, entries)
        else:
            for entry, slot in zip(entries, _slots(builder, kind, starts[0]), strict=True):
                builder.store(entry, slot, align=8)


def _holds_tables(kind: Kind) -> bool:
    return isinstance(kind, TableType) or (isinstance(kind, types.BaseTuple) and any(map(_holds_tables, kind)))


def _indexes_tables(kind: Kind, index: Kind) -> bool:
    is_pair = isinstance(index, types.BaseTuple) and len(index) == 2
    return is_pair and (_holds_tables(kind) or isinstance(kind, StaticType))


type_callable(operator.getitem)(
    lambda _: lambda kind, index: _read_type(kind) if _indexes_tables(kind, index) else None
)
type_callable(operator.setitem)(
    lambda _: lambda kind, index, matrix: types.none if _indexes_tables(kind, index) else None
)
type_callable(len)(lambda _: lambda kind: types.intp if isinstance(kind, TableType) else None)
type_callable(bool)(lambda _: lambda kind: types.boolean if isinstance(kind, TableType) else None)


def _getitem(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
    return _load(context, builder, signature.args[0], args[0], *cgutils.unpack_tuple(builder, args[1], 2))


def _setitem(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
    g, k = cgutils.unpack_tuple(builder, args[1], 2)
    _store(context, builder, signature.args[0], args[0], g, k, signature.args[2], args[2])
    return context.get_dummy_value()


for _kind in (TableType, StaticType, types.BaseTuple):
    lower_builtin(operator.getitem, _kind, types.BaseTuple)(_getitem)
    lower_builtin(operator.setitem, _kind, types.BaseTuple, types.Any)(_setitem)


@lower_builtin(len, TableType)
def _steps(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
    return context.make_helper(builder, signature.args[0], args[0]).steps


@lower_builtin(bool, TableType)
def _wanted(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
    return builder.icmp_signed(">", _steps(context, builder, signature, args), _INT(0))


@intrinsic
def read_ahead(_: Context, table: Kind, g: Kind, k: Kind) -> Intrinsic:
    """Ask for the steps that follow `table[g, k]`. The processor is slow to find eight short streams by itself."""
    size = 8 * table.shape[0] * table.shape[1] if table.layout == GATHERED and table.shape else 0

    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        if 2 * size >= prefetch.LINE:  # smaller steps would ask for each line too often
            for start in _addresses(context, builder, table, context.make_helper(builder, table, args[0]), *args[1:]):
                for offset in range(0, size, prefetch.LINE):
                    prefetch.request(builder, start, 4 * prefetch.LINE + offset, prefetch.FIRST)
        return context.get_dummy_value()

    return types.none(table, types.intp, types.intp), build


@intrinsic
def groups(_: Context, table: Kind) -> Intrinsic:
    """The number of groups in a table."""

    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        count = context.make_helper(builder, table, args[0]).count
        return builder.sdiv(builder.add(count, _INT(WIDTH - 1)), _INT(WIDTH)) if table.layout == GATHERED else count

    return types.intp(table), build


@intrinsic
def longest(_: Context, tables: Kind) -> Intrinsic:
    """The most steps that any table in a tuple has."""

    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        most = _INT(0)
        for kind, member in zip(tables, cgutils.unpack_tuple(builder, args[0], len(tables)), strict=True):
            if isinstance(kind, TableType):
                steps = context.make_helper(builder, kind, member).steps
                most = builder.select(builder.icmp_signed(">", steps, most), steps, most)
        return most

    return types.intp(tables), build


def _from_step(context: Context, builder: Builder, kind: Kind, value: Operand, k: Operand) -> Operand:
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        return context.make_tuple(builder, kind, [_from_step(context, builder, *member, k) for member in members])
    if not isinstance(kind, TableType):
        return value
    table = context.make_helper(builder, kind, value)
    k = _at_most(builder, k, table.steps)
    table.data = builder.gep(table.data, [builder.mul(k, table.step_stride)])
    table.steps = builder.sub(table.steps, k)
    return table._getvalue()


@intrinsic
def from_step(_: Context, tables: Kind, k: Kind) -> Intrinsic:
    """Tables, each of at least one step, without their first k steps."""

    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        return _from_step(context, builder, tables, *args)

    return tables(tables, types.intp), build
