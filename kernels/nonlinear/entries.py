"""More helpers for `@algebra` functions: elementary functions of a matrix's entries, and ways to rearrange them."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from numba import types
from numba.extending import intrinsic

from fastest.kernels.base import lanes
from fastest.kernels.base.algebra import SmallType
from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand, Signature
from fastest.kernels.base.matrix import Large, Matrix, filled, maximum, small, where
from fastest.kernels.base.routines import vectorised
from fastest.kernels.graph.node import Node, operation


def _of_entries(ufunc: np.ufunc) -> Callable[..., Matrix]:
    """For matrices of one shape."""

    def of_one(A: np.ndarray) -> np.ndarray:
        return ufunc(A)

    def of_two(A: np.ndarray, B: np.ndarray) -> np.ndarray:
        return ufunc(A, B)

    on_arrays = of_one if ufunc.nin == 1 else of_two
    on_arrays.__qualname__ = ufunc.__name__
    loop = vectorised(on_arrays)

    def apply(*args: Matrix) -> Matrix:
        if isinstance(args[0], Large):
            return Large(loop, *args)
        if args[0].dtype != object:
            return ufunc(*args)
        return small(np.frompyfunc(operation(ufunc.__name__), len(args), 1)(*args))

    return apply


sin, cos, arctan2, _exp = map(_of_entries, (np.sin, np.cos, np.arctan2, np.exp))


def weight(logs: Matrix) -> Matrix:
    """exp of what is not positive. It is zero below 1e-130, since products that underflow are slow."""
    return where(logs < -300.0, 0.0, _exp(maximum(logs, filled(logs, -300.0))))


@vectorised
def _square(entries: np.ndarray) -> np.ndarray:
    size = round(np.sqrt(len(entries)))
    return entries.copy().reshape(size, size)


def square(entries: Matrix) -> Matrix:
    """The matrix whose rows stand one after another in a column."""
    return Large(_square, entries) if isinstance(entries, Large) else entries.reshape(round(len(entries) ** 0.5), -1)


def _pick(lane: Node, index: int) -> Node:
    picked = Node(lambda builder, vector: builder.extract_element(vector, lanes.INDEX(index)), lane)
    picked.wide = False
    return picked


def across(combine: Callable[[Matrix, Matrix], Matrix], A: Matrix) -> Matrix:
    """The matrices of all the lanes, combined into a narrow one."""
    if isinstance(A, Large) or not any(getattr(a, "wide", False) for a in A.flat):
        return A
    each = [[[_pick(a, i) if getattr(a, "wide", False) else a for a in row] for row in A] for i in range(lanes.WIDTH)]
    return functools.reduce(combine, map(small, each))


@intrinsic
def as_float(_: Context, matrix: Kind) -> Intrinsic:
    """In a kernel, the first entry of a narrow matrix."""

    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        if isinstance(matrix, SmallType):
            return matrix.unpack(builder, args[0])[0]
        return builder.load(context.make_array(matrix)(context, builder, args[0]).data)

    return types.float64(matrix), build
