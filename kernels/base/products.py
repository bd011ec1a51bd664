"""Products of large matrices: in register tiles while they fit in the cache, and by BLAS beyond.

On matrices that are already in the cache, BLAS spends a quarter of its time copying them into its own layout.
The tiles read them in place, add a third matrix on the way out, and can skip the upper triangle.
"""

import functools
from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand, Signature
from fastest.kernels.base.blas import gemm
from fastest.kernels.base.lanes import DOUBLE, named, widen
from fastest.kernels.base.loops import rolled
from fastest.kernels.base.routines import vectorised

Array = np.ndarray
TILED = 100**3  # the most multiplications for which tiles beat BLAS
SPARSE = 10  # with fewer than one entry in so many, a factor's zeros are skipped
_SMALL = 16  # up to this, nothing is skipped: so a NaN in a mean, which marks a stray gap, survives a zero
TILE_ROWS = 6  # of two registers each: enough independent sums to keep the multipliers busy
_INT = cgutils.intp_t


def tile_width() -> int:
    """The floats in a row of a tile."""
    return 16 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 8


@intrinsic
def _widest(_: Context) -> Intrinsic:
    return types.intp(), lambda *_: _INT(tile_width())


def _write_tile(
    builder: Builder,
    width: int,
    arrays: list[Operand],
    alpha: Operand,
    flip: Operand,
    beta: Operand,
    i: Operand,
    j: Operand,
) -> None:
    (X, A, B, out), vector = arrays, ir.VectorType(DOUBLE, width)
    (rows, columns), inner = cgutils.unpack_tuple(builder, out.shape), builder.extract_value(B.shape, 0)
    down, across = builder.select(flip, _INT(1), inner), builder.select(flip, rows, _INT(1))
    spread = functools.partial(widen, builder, width=width)

    def run(array: Operand, row: Operand) -> Operand:
        return builder.bitcast(
            builder.gep(array.data, [builder.add(builder.mul(row, columns), j)]), vector.as_pointer()
        )

    last, below = builder.sub(rows, _INT(1)), [builder.add(i, _INT(r)) for r in range(TILE_ROWS)]
    tile = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in below]
    sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in tile]
    with rolled(builder, _INT(0), inner) as k:
        b, column = builder.load(run(B, k), align=8), builder.gep(A.data, [builder.mul(k, across)])
        for row, total in zip(tile, sums, strict=True):
            a = builder.load(builder.gep(column, [builder.mul(row, down)]))
            builder.store(named(builder, "fmuladd", spread(a), b, builder.load(total)), total)
    for row, total in zip(tile, sums, strict=True):
        builder.store(builder.fmul(spread(alpha), builder.load(total)), total)
        with builder.if_then(builder.fcmp_ordered("!=", beta, DOUBLE(0))):
            terms = [spread(beta), builder.load(run(X, row), align=8), builder.load(total)]
            builder.store(named(builder, "fmuladd", *terms), total)
        builder.store(builder.load(total), run(out, row), align=8)


@intrinsic
def _tile(
    _: Context, X: Kind, A: Kind, B: Kind, out: Kind, alpha: Kind, flip: Kind, beta: Kind, i: Kind, j: Kind, width: Kind
) -> Intrinsic:
    """`width` columns from j, and `TILE_ROWS` rows from i, of the result. Rows past the last one repeat it."""

    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> None:
        arrays = [context.make_array(signature.args[k])(context, builder, args[k]) for k in range(4)]
        for size in (2**power for power in range(tile_width().bit_length())):
            with builder.if_then(builder.icmp_signed("==", args[-1], _INT(size))):
                _write_tile(builder, size, arrays, *args[4:-1])

    return types.none(X, A, B, out, types.float64, types.boolean, types.float64, *[types.intp] * 3), build


@vectorised
def _is_sparse(A: Array) -> bool:
    count = 0
    for i in range(A.size):
        count += A.flat[i] != 0
    return SPARSE * count <= A.size


@vectorised
def _add_sparse(alpha: float, A: Array, B: Array, flip: bool, is_left: bool, out: Array) -> None:
    """Add alpha A B, or with Aᵀ, by the entries of the left or the right factor that are not zero."""
    for k in range(len(B)):
        for e in range(out.shape[0] if is_left else out.shape[1]):
            entry = alpha * (B[k, e] if not is_left else A[k, e] if flip else A[e, k])
            if entry != 0 and is_left:
                for j in range(out.shape[1]):
                    out[e, j] += entry * B[k, j]
            elif entry != 0:
                for i in range(out.shape[0]):
                    out[i, e] += entry * (A[k, i] if flip else A[i, k])


@vectorised
def product(alpha: float, A: Array, B: Array, flip: bool, beta: float, X: Array, lower: bool) -> Array:
    """alpha A B + beta X, or with Aᵀ. X is not read if beta is 0. `lower` leaves a square's upper triangle unset."""
    rows, columns = A.shape[1] if flip else A.shape[0], B.shape[1]
    is_big = min(rows, columns, len(B)) > _SMALL
    is_left = is_big and _is_sparse(A)
    if is_left or (is_big and _is_sparse(B)):
        out = X.copy() if beta else np.zeros((rows, columns))
        _add_sparse(alpha, A, B, flip, is_left, out)
        return out
    if rows * B.size > TILED:
        out = X.copy() if beta else np.empty((rows, columns))
        gemm(alpha, A, B, flip, beta, out)
        return out
    out = np.empty((rows, columns))
    for i in range(0, rows, TILE_ROWS):
        done, width = 0, _widest()
        wanted = min(i + TILE_ROWS, columns) if lower and rows == columns else columns
        while done < wanted:
            while width > columns or width >= 2 * (wanted - done):
                width //= 2
            j = min(done, columns - width)  # the last tile may overlap the one before
            _tile(X, A, B, out, alpha, flip, beta, i, j, width)
            done = j + width
    return out
