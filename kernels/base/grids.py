"""Products and transposes of the grids of `vectors`.

A sparse matrix is two grids: row i of one holds its entries that are not zero, and row i of the other, as whole
numbers, their count and then their columns.
"""

from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand
from fastest.kernels.base.lanes import DOUBLE, VECTOR, WIDTH, named, shuffle, widen
from fastest.kernels.base.loops import rolled
from fastest.kernels.base.products import TILE_ROWS, tile_width
from fastest.kernels.base.vectors import INT, address, number_at, writes

_PANEL = 4  # chunks that are summed at a time: with AVX2 they take half the registers


def _rolled(builder: Builder, start: Operand, stop: Operand, body: Callable[..., None], step: int = 1) -> None:
    with rolled(builder, start, stop, step) as index:
        body(index)


def _product(height: int, panel: int, kinds: tuple[Kind, ...]) -> Intrinsic:
    """The sums of `height` rows by `panel` chunks stay in registers. Only a dense A can have more than one such row."""
    is_dense, wide = isinstance(kinds[3], types.BaseTuple), kinds[0].wide

    @writes(types.none, *kinds[:3], types.UniTuple(types.intp, 2) if is_dense else kinds[3], *kinds[4:])
    def write(builder: Builder, *args: Operand) -> None:
        out, base, A, terms, B, rows, first, last = args

        def tile(top: Operand, v: Operand, size: int) -> None:
            def places(grid: Operand, *lines: Operand) -> list[Operand]:
                across = [builder.add(v, INT(c)) for c in range(size)]
                return [address(builder, grid, i, c, WIDTH, VECTOR) for i in lines for c in across]

            def term(e: Operand) -> None:
                j = e if is_dense else builder.load(address(builder, terms, top, builder.add(e, INT(1)), 1, INT))
                right = [builder.load(at, align=8) for at in places(B, j)]
                for r, i in enumerate(own):
                    a = widen(builder, builder.load(number_at(builder, wide, A, i, e), align=8))
                    for total, b in zip(sums[r * size :], right, strict=False):
                        builder.store(named(builder, "fmuladd", a, b, builder.load(total)), total)

            own = [builder.add(top, INT(r)) for r in range(height)]
            sums = [cgutils.alloca_once_value(builder, builder.load(at, align=8)) for at in places(base, *own)]
            if is_dense:
                _rolled(builder, builder.extract_value(terms, 0), builder.extract_value(terms, 1), term)
            else:
                _rolled(builder, INT(0), builder.load(address(builder, terms, top, INT(0), 1, INT)), term)
            for total, at in zip(sums, places(out, *own), strict=True):
                builder.store(builder.load(total), at, align=8)

        def column(v: Operand) -> None:
            for size in range(1, panel + 1):
                is_it = builder.icmp_signed("==" if size < panel else ">=", builder.sub(last, v), INT(size))
                with builder.if_then(is_it):
                    _rolled(builder, INT(0), rows, lambda i, size=size: tile(i, v, size), height)

        _rolled(builder, first, last, column, panel)

    return write


@intrinsic
def product(
    _: Context, out: Kind, base: Kind, A: Kind, terms: Kind, B: Kind, rows: Kind, first: Kind, last: Kind
) -> Intrinsic:
    """out = base + A B, in so many `rows` and in the chunks from `first` to `last`.

    `terms` is the grid of a sparse A's columns, or the range (start, stop) of a dense one's.
    """
    return _product(1, _PANEL, (out, base, A, terms, B, rows, first, last))


@intrinsic
def tiled_product(
    _: Context, out: Kind, base: Kind, A: Kind, terms: Kind, B: Kind, rows: Kind, first: Kind, last: Kind
) -> Intrinsic:
    """The same for a dense A, of a multiple of `TILE_ROWS` rows. It has the same bits, and loads a third as much."""
    return _product(TILE_ROWS, tile_width() // WIDTH, (out, base, A, terms, B, rows, first, last))


@intrinsic
def transpose(_: Context, out: Kind, A: Kind, n: Kind) -> Intrinsic:
    """The first n columns of `out` become the transpose of those of A. Its other columns stay."""
    wide = out.wide

    @writes(types.none, out, A, n)
    def write(builder: Builder, out: Operand, A: Operand, n: Operand) -> None:
        def entry(i: Operand, j: Operand) -> None:
            value = builder.load(number_at(builder, wide, A, j, i), align=8)
            builder.store(value, number_at(builder, wide, out, i, j), align=8)

        def square(*at: Operand) -> None:
            """Four by four. The last may overlap the one before."""
            last, four = builder.sub(n, INT(4)), ir.VectorType(DOUBLE, 4)
            i, j = (builder.select(builder.icmp_signed("<", a, last), a, last) for a in at)
            a, b, c, d = (
                builder.load(address(builder, A, builder.add(j, INT(r)), i, 1, four), align=8) for r in range(4)
            )
            pairs = [
                [shuffle(builder, *two, picks) for two in ((a, b), (c, d))] for picks in ([0, 4, 2, 6], [1, 5, 3, 7])
            ]
            rows = [
                shuffle(builder, pair[0], pair[1], picks) for picks in ([0, 1, 4, 5], [2, 3, 6, 7]) for pair in pairs
            ]
            for r, row in enumerate(rows):
                builder.store(row, address(builder, out, builder.add(i, INT(r)), j, 1, four), align=8)

        def over(body: Callable[..., None], step: int) -> None:
            _rolled(builder, INT(0), n, lambda i: _rolled(builder, INT(0), n, lambda j: body(i, j), step), step)

        if wide:
            over(entry, 1)
            return
        with builder.if_else(builder.icmp_signed("<", n, INT(4))) as (small, large):
            with small:
                over(entry, 1)
            with large:
                over(square, 4)

    return write


@intrinsic
def copy(_: Context, out: Kind, A: Kind, rows: Kind, span: Kind) -> Intrinsic:
    """The first `span` chunks of so many rows. With None for A, they are cleared."""
    clears = isinstance(A, types.NoneType)

    @writes(types.none, out, A, rows, span)
    def write(builder: Builder, out: Operand, A: Operand, rows: Operand, span: Operand) -> None:
        def one(i: Operand, v: Operand) -> None:
            value = VECTOR(None) if clears else builder.load(address(builder, A, i, v, WIDTH, VECTOR), align=8)
            builder.store(value, address(builder, out, i, v, WIDTH, VECTOR), align=8)

        _rolled(builder, INT(0), rows, lambda i: _rolled(builder, INT(0), span, lambda v: one(i, v)))

    return write
