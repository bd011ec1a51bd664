"""Numbers and grids for loops that are compiled once for all sizes, at either width.

A *number* is a float on the narrow path, and a `VectorType` of eight trajectories' floats on the wide one. Numbers have
`+ - * /`, `abs` and comparisons, and a float beside a vector stands in every lane. A *grid* is a matrix of numbers in
memory that the kernel owns. Its rows are made of *chunks* of eight floats: one number if wide, eight if narrow. So a
loop over chunks is vector code at both widths. Nothing here checks a bound.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand, Signature
from fastest.kernels.base.lanes import DOUBLE, INDEX, VECTOR, WIDTH, any_lane, is_set, named, shuffle, widen
from fastest.kernels.base.static import Static
from fastest.kernels.base.table import TableType

Grid: TypeAlias = Any
Number: TypeAlias = Any
ONE_LANE, ALL_LANES = Static("one lane"), Static("all lanes")
INT = cgutils.intp_t


class VectorType(types.Type):
    pass


class GridType(types.Type):
    def __init__(self, wide: bool) -> None:
        self.wide = wide
        self.number: Kind = _VECTOR if wide else types.float64
        super().__init__("wide_grid" if wide else "narrow_grid")


_VECTOR = VectorType("vector")
register_model(VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))
register_model(GridType)(  # the stride counts floats
    lambda manager, kind: models.StructModel(
        manager, kind, [("data", types.CPointer(types.float64)), ("stride", types.intp)]
    )
)


def writes(result: Kind, *kinds: Kind) -> Callable[[Callable[..., Operand]], Intrinsic]:
    """The answer of an intrinsic, from a function of a builder and the arguments. Integers of any type are indices."""

    def answer(write: Callable[..., Operand]) -> Intrinsic:
        def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
            value = write(builder, *args)
            return context.get_dummy_value() if result == types.none else value

        return result(*[types.intp if isinstance(kind, types.Integer) else kind for kind in kinds]), build

    return answer


def _alike(builder: Builder, args: Sequence[Operand]) -> list[Operand]:
    return [widen(builder, a) for a in args] if any(a.type == VECTOR for a in args) else list(args)


def _widest(*kinds: Kind) -> Kind:
    return _VECTOR if _VECTOR in kinds else types.float64


def _overload(function: Callable[..., object], count: int, write: Callable[..., Operand]) -> None:
    def typer(*kinds: Kind) -> Kind:
        return _VECTOR if _VECTOR in kinds and set(kinds) <= {_VECTOR, types.float64} else None

    type_callable(function)(lambda _: (lambda a: typer(a)) if count == 1 else (lambda a, b: typer(a, b)))
    pairs = [(VectorType, VectorType), (VectorType, types.Float), (types.Float, VectorType)]
    for kinds in [(VectorType,)] if count == 1 else pairs:
        lower_builtin(function, *kinds)(lambda _, builder, __, args: write(builder, *_alike(builder, args)))


for _name, _op in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _overload(getattr(operator, _prefix + _name), 2, getattr(ir.IRBuilder, _op))
for _name, _op in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():  # a mask holds 1.0 or 0.0
    _overload(getattr(operator, _name), 2, lambda b, x, y, op=_op: b.uitofp(b.fcmp_ordered(op, x, y), VECTOR))
_overload(operator.neg, 1, ir.IRBuilder.fneg)
_overload(abs, 1, lambda builder, a: named(builder, "fabs", a))


@intrinsic
def choose(_: Context, mask: Kind, a: Kind, b: Kind) -> Intrinsic:
    """`a` where the mask, or the number, is not zero, and `b` elsewhere."""

    @writes(_widest(mask, a, b), mask, a, b)
    def write(builder: Builder, flags: Operand, *options: Operand) -> Operand:
        return builder.select(is_set(builder, flags), *_alike(builder, [*options, flags][: 2 + (mask == _VECTOR)])[:2])

    return write


@intrinsic
def some(_: Context, mask: Kind) -> Intrinsic:
    """Whether a mask, or a number, is other than zero in any lane."""
    return writes(types.boolean, mask)(any_lane)


@intrinsic
def fma(_: Context, a: Kind, b: Kind, c: Kind) -> Intrinsic:
    return writes(_widest(a, b, c), a, b, c)(lambda builder, *args: named(builder, "fmuladd", *_alike(builder, args)))


@intrinsic
def logarithm(_: Context, a: Kind) -> Intrinsic:
    return writes(a, a)(lambda builder, a: named(builder, "log", a))


@intrinsic
def square_root(_: Context, a: Kind) -> Intrinsic:
    return writes(a, a)(lambda builder, a: named(builder, "sqrt", a))


def address(builder: Builder, A: Operand, i: Operand, j: Operand, size: int, kind: ir.Type) -> Operand:
    """Of a `kind` in row i, after j things of `size` floats."""
    at = builder.add(builder.mul(i, builder.extract_value(A, 1)), builder.mul(j, INT(size)))
    return builder.bitcast(builder.gep(builder.extract_value(A, 0), [at]), kind.as_pointer())


def number_at(builder: Builder, wide: bool, A: Operand, i: Operand, j: Operand) -> Operand:
    return address(builder, A, i, j, *((WIDTH, VECTOR) if wide else (1, DOUBLE)))


def _entry(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
    pair = zip(cgutils.unpack_tuple(builder, args[1], 2), signature.args[1], strict=True)
    return number_at(builder, signature.args[0].wide, args[0], *[context.cast(builder, *i, types.intp) for i in pair])


type_callable(operator.getitem)(lambda _: lambda A, at: A.number if isinstance(A, GridType) else None)
type_callable(operator.setitem)(lambda _: lambda A, at, value: types.none if isinstance(A, GridType) else None)


@lower_builtin(operator.getitem, GridType, types.BaseTuple)
def _get(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
    return builder.load(_entry(context, builder, signature, args), align=8)


@lower_builtin(operator.setitem, GridType, types.BaseTuple, types.Any)
def _set(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
    value = widen(builder, args[2]) if signature.args[0].wide else args[2]
    builder.store(value, _entry(context, builder, signature, args), align=8)
    return context.get_dummy_value()


def _grid(builder: Builder, data: Operand, stride: Operand) -> Operand:
    return cgutils.make_anonymous_struct(builder, [data, stride])


def _chunks(builder: Builder, A: Kind, columns: Operand) -> Operand:
    return columns if A.wide else builder.ashr(builder.add(columns, INT(WIDTH - 1)), INT(3))


def row_floats(wide: bool, columns: int) -> int:
    """The stride that `after` gives a grid of so many columns."""
    return WIDTH * (columns if wide else -(-columns // WIDTH))


@intrinsic
def origin(_: Context, width: Kind, at: Kind) -> Intrinsic:
    """A grid of no rows at the first cache line from this address. `after` lays out others from it."""

    @writes(GridType(width.value is ALL_LANES), width, at)
    def write(builder: Builder, _: Operand, at: Operand) -> Operand:
        line = builder.and_(builder.add(at, INT(63)), INT(-64))
        return _grid(builder, builder.inttoptr(line, DOUBLE.as_pointer()), INT(0))

    return write


@intrinsic
def after(_: Context, A: Kind, rows: Kind, columns: Kind) -> Intrinsic:
    """A grid of so many `columns` that starts after so many `rows` of A."""

    @writes(A, A, rows, columns)
    def write(builder: Builder, grid: Operand, rows: Operand, columns: Operand) -> Operand:
        stride = builder.mul(_chunks(builder, A, columns), INT(WIDTH))
        return _grid(builder, address(builder, grid, rows, INT(0), 1, DOUBLE), stride)

    return write


@intrinsic
def corner(_: Context, A: Kind, i: Kind, j: Kind) -> Intrinsic:
    """The part of A from row i and column j on."""

    @writes(A, A, i, j)
    def write(builder: Builder, grid: Operand, i: Operand, j: Operand) -> Operand:
        return builder.insert_value(grid, address(builder, grid, i, j, WIDTH if A.wide else 1, DOUBLE), 0)

    return write


@intrinsic
def address_of(_: Context, A: Kind) -> Intrinsic:
    """The address of a grid."""
    return writes(types.intp, A)(lambda builder, A: builder.ptrtoint(builder.extract_value(A, 0), INT))


@intrinsic
def lanes(_: Context, A: Kind) -> Intrinsic:
    """The trajectories in one of A's numbers."""
    return writes(types.intp, A)(lambda *_: INT(WIDTH if A.wide else 1))


@intrinsic
def chunks(_: Context, A: Kind, columns: Kind) -> Intrinsic:
    """How many chunks of a row of A hold so many columns."""
    return writes(types.intp, A, columns)(lambda builder, _, columns: _chunks(builder, A, columns))


@intrinsic
def chunk(_: Context, A: Kind, i: Kind, v: Kind) -> Intrinsic:
    return writes(_VECTOR, A, i, v)(lambda b, A, i, v: b.load(address(b, A, i, v, WIDTH, VECTOR), align=8))


@intrinsic
def put(_: Context, A: Kind, i: Kind, v: Kind, value: Kind) -> Intrinsic:
    """Write chunk v of row i."""

    @writes(types.none, A, i, v, value)
    def write(builder: Builder, A: Operand, i: Operand, v: Operand, value: Operand) -> None:
        builder.store(widen(builder, value), address(builder, A, i, v, WIDTH, VECTOR), align=8)

    return write


@intrinsic
def integer_at(_: Context, A: Kind, i: Kind, j: Kind) -> Intrinsic:
    """Word j of row i, as an integer."""
    return writes(types.intp, A, i, j)(lambda b, A, i, j: b.load(address(b, A, i, j, 1, INT)))


@intrinsic
def put_integer(_: Context, A: Kind, i: Kind, j: Kind, value: Kind) -> Intrinsic:
    return writes(types.none, A, i, j, value)(lambda b, A, i, j, value: b.store(value, address(b, A, i, j, 1, INT)))


@intrinsic
def everywhere(_: Context, value: Kind) -> Intrinsic:
    """A chunk with this number in each place."""
    return writes(_VECTOR, value)(widen)


@intrinsic
def number(_: Context, A: Kind, value: Kind) -> Intrinsic:
    """A float as one of A's numbers."""
    return writes(A.number, A, value)(lambda builder, _, value: widen(builder, value) if A.wide else value)


@intrinsic
def summed(_: Context, A: Kind, part: Kind) -> Intrinsic:
    """The sum of the numbers in a chunk of A."""

    @writes(A.number, A, part)
    def write(builder: Builder, _: Operand, part: Operand) -> Operand:
        if A.wide:
            return part
        for size in (4, 2, 1):
            part = builder.fadd(*[shuffle(builder, part, part, range(at, at + size)) for at in (0, size)])
        return builder.extract_element(part, INDEX(0))

    return write


def _cells(builder: Builder, count: int, table: Operand, *at: Operand) -> list[Operand]:
    """The addresses of an entry in `count` trajectories of a large table. Past the end is the last."""
    data, trajectories, steps, _, columns, by_trajectory, by_step = cgutils.unpack_tuple(builder, table, 7)
    first, k, i, j = at

    def within(index: Operand, size: Operand, stride: Operand) -> Operand:
        last = builder.sub(size, INT(1))
        return builder.mul(builder.select(builder.icmp_signed("<", index, last), index, last), stride)

    row, entry = builder.gep(data, [within(k, steps, by_step)]), builder.add(builder.mul(i, columns), j)
    starts = [builder.gep(row, [within(builder.add(first, INT(n)), trajectories, by_trajectory)]) for n in range(count)]
    return [builder.gep(builder.bitcast(start, DOUBLE.as_pointer()), [entry]) for start in starts]


@intrinsic
def fetch(_: Context, A: Kind, table: Kind, first: Kind, k: Kind, i: Kind, j: Kind) -> Intrinsic:
    """Entry (i, j) at step k of a large table, from trajectory `first` on, as one of A's numbers."""
    assert isinstance(table, TableType)

    @writes(A.number, A, table, first, k, i, j)
    def write(builder: Builder, _: Operand, *args: Operand) -> Operand:
        values = [builder.load(cell) for cell in _cells(builder, WIDTH if A.wide else 1, *args)]
        vector = VECTOR(ir.Undefined)
        for lane, value in enumerate(values * A.wide):
            vector = builder.insert_element(vector, value, INDEX(lane))
        return vector if A.wide else values[0]

    return write


@intrinsic
def store(_: Context, value: Kind, table: Kind, first: Kind, k: Kind, i: Kind, j: Kind) -> Intrinsic:
    """The inverse of `fetch`."""

    @writes(types.none, value, table, first, k, i, j)
    def write(builder: Builder, values: Operand, *args: Operand) -> None:
        for lane, cell in enumerate(_cells(builder, WIDTH if value == _VECTOR else 1, *args)):
            builder.store(builder.extract_element(values, INDEX(lane)) if value == _VECTOR else values, cell)

    return write


@intrinsic
def sizes(_: Context, table: Kind) -> Intrinsic:
    """The trajectories of a large table, and the rows and the columns of its matrices."""

    @writes(types.UniTuple(types.intp, 3), table)
    def write(builder: Builder, table: Operand) -> Operand:
        return cgutils.pack_array(builder, [builder.extract_value(table, i) for i in (1, 3, 4)])

    return write
