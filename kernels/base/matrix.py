"""The matrix helpers that `@algebra` functions are written in.

A `Small` matrix is a NumPy array of a graph's nodes, so its algebra unrolls. A `Large` one stands for an array whose
size is known only at run time, and its algebra becomes calls to the loops and products in `dense`. Both
have `@`, `.T`, and elementwise `+ - * / < > <= >= & | ~ abs` that broadcast. A vector is one column.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias, cast

import numpy as np

from fastest.kernels.base import dense
from fastest.kernels.base.aliases import Kernel, Rule
from fastest.kernels.base.jit import jit
from fastest.kernels.base.static import Static
from fastest.kernels.graph import node, products
from fastest.kernels.graph.node import Entry, Graph, Node, Operation

Matrix: TypeAlias = Any
LARGEST = float(np.finfo(float).max)
EPSILON = float(np.finfo(float).eps)
MOST_IN_PYTHON = 100  # floats; for a matrix of more, a loop is worth compiling


def _elementwise(on_lanes: Callable[..., Entry], on_arrays: Kernel, on_floats: Rule = None) -> Rule:
    on_floats = on_floats or on_lanes

    def apply(*args: Matrix) -> Matrix:
        if any(isinstance(a, Static) for a in args):
            return NotImplemented
        if (large := next((a for a in args if isinstance(a, Large)), None)) is not None:
            return Large(on_arrays, *map(large.operand, args))
        if {a.dtype.kind for a in args if isinstance(a, np.ndarray)} == {"f"} and Node not in map(type, args):
            return np.array(on_floats(*map(np.asarray, args)), float, ndmin=2).view(Small)
        return small(np.frompyfunc(on_lanes, len(args), 1)(*args))

    return apply


def _swapped(function: Rule) -> Rule:
    return lambda a, b: function(b, a)


where = _elementwise(node.select, dense.where, np.where)
equal = _elementwise(node.equal, dense.equal, np.equal)
sqrt = _elementwise(node.sqrt, dense.sqrt, np.sqrt)
log = _elementwise(node.log, dense.log, np.log)


class _Masks:
    __lt__ = _elementwise(operator.lt, dense.less)
    __le__ = _elementwise(operator.le, dense.at_most)
    __gt__ = _swapped(__lt__)
    __ge__ = _swapped(__le__)

    def __and__(self, other: Matrix) -> Matrix:
        return where(self, other, 0.0)

    def __or__(self, other: Matrix) -> Matrix:
        return where(self, 1.0, other)

    def __invert__(self) -> Matrix:
        return equal(self, 0.0)


class Small(_Masks, np.ndarray):
    """A matrix of nodes and numbers. One of floats alone is computed at once, so a step can also run in Python."""

    def __matmul__(self, other: Matrix) -> Matrix:
        if not isinstance(other, np.ndarray):
            return NotImplemented
        is_numeric = self.dtype != object and other.dtype != object
        return (np.asarray(self) @ np.asarray(other) if is_numeric else products.matmul(self, other)).view(Small)


def small(entries: Matrix) -> Matrix:
    """The matrix with these rows of lanes or numbers."""
    return np.array(entries, dtype=object, ndmin=2).view(Small)


class Large(_Masks, Node):
    """A node whose value is a whole array: what the compiled function `op` will return for `args`."""

    def __new__(cls, op: Operation, *args: Matrix, graph: Graph | None = None) -> "Large":
        """Asking twice gives the same node."""
        if graph is None:
            graph = next((a.graph for a in args if isinstance(a, Node)), Graph())
        if (found := graph.get((op, *args))) is None:
            found = graph[op, *args] = super().__new__(cls)
            Node.__init__(found, op, *args, graph=graph)
        return cast(Large, found)

    def __init__(self, op: Operation, *args: Matrix, graph: Graph | None = None) -> None:
        pass

    def operand(self, other: Matrix) -> "Large":
        """`other` as an array."""
        return other if isinstance(other, Large) else Large(dense.constant, other, graph=self.graph)

    __add__ = __radd__ = _elementwise(operator.add, dense.add)
    __mul__ = __rmul__ = _elementwise(operator.mul, dense.multiply)
    __sub__ = _elementwise(operator.sub, dense.subtract)
    __rsub__ = _swapped(__sub__)
    __truediv__ = _elementwise(operator.truediv, dense.divide)
    __rtruediv__ = _swapped(__truediv__)
    __abs__ = _elementwise(abs, dense.absolute)

    def __neg__(self) -> Matrix:
        return -1.0 * self

    def __matmul__(self, other: Matrix) -> Matrix:
        if not isinstance(other, Large):
            return NotImplemented
        flip = self.op is dense.transpose  # a product transposes its left factor for free, but not its right one
        return Large(dense.product, self.args[0] if flip else self, other, flip)

    @property
    def T(self) -> Matrix:
        return self.args[0] if self.op is dense.transpose else Large(dense.transpose, self)


class _Structure(Static):
    """A symmetric matrix that fits any size, and costs nothing at run time."""

    __array_ufunc__ = None

    @property
    def T(self) -> Matrix:
        return self

    def __abs__(self) -> Matrix:
        return self


class _Zero(_Structure):
    def __matmul__(self, other: Matrix) -> Matrix:
        return self

    def __add__(self, other: Matrix) -> Matrix:
        return other

    def __sub__(self, other: Matrix) -> Matrix:
        return self if other is self else -other

    __rmatmul__ = __mul__ = __rmul__ = __matmul__
    __radd__ = __rsub__ = __add__


class _Identity(_Structure):
    def __matmul__(self, other: Matrix) -> Matrix:
        return other

    def __sub__(self, other: Matrix) -> Matrix:
        return self if other is ZERO else with_diagonal(-other, 1.0 - diagonal(other))

    def __add__(self, other: Matrix) -> Matrix:
        return self if other is ZERO else with_diagonal(other, 1.0 + diagonal(other))

    __rmatmul__ = __matmul__


ZERO: Matrix = _Zero("zero")
IDENTITY: Matrix = _Identity("identity")


@jit
def _call(function: Kernel, args: tuple[np.ndarray, ...]) -> np.ndarray:
    return function(*args)


def _loop(function: Kernel) -> Callable[..., Matrix]:
    """A loop of `dense`: called for large matrices, and unrolled, by running it in Python, for small ones."""

    def apply(A: Matrix, *others: Matrix) -> Matrix:
        if A is ZERO:
            return A
        if isinstance(A, Large):
            return Large(function, A, *others)
        if A.dtype != object and A.size > MOST_IN_PYTHON:
            return _call(function, tuple(np.array(B, order="C") for B in (A, *others))).view(Small)
        return function.py_func(A, *others).view(Small)

    return apply


diagonal = _loop(dense.diagonal)
with_diagonal = _loop(dense.with_diagonal)
symmetric = _loop(dense.symmetric)
column_sums = _loop(dense.column_sums)
eliminate = _loop(dense.eliminate)
solve = _loop(dense.solve)


def _marked(marker: str) -> Callable[[Matrix], Matrix]:
    """See `node.MARKERS`."""

    def apply(A: Matrix) -> Matrix:
        is_graph = isinstance(A, Small) and A.dtype == object
        return small([[Node(marker, a) for a in row] for row in A]) if is_graph else A

    return apply


kept, detached = _marked("kept"), _marked("detach")


def filled(A: Matrix, value: float) -> Matrix:
    """`value` in the shape, and at the width, of A."""
    return where(A, value, value)


def maximum(a: Matrix, b: Matrix) -> Matrix:
    """The larger of each pair; `a` where either is NaN."""
    return where(a < b, b, a)


def observed(y: Matrix) -> Matrix:
    """The mask of entries that are not NaN."""
    return equal(y, y)


def finite(A: Matrix) -> Matrix:
    return abs(A) <= LARGEST


def deviations(P: Matrix) -> Matrix:
    """A column s with |P[i, j]| <= s[i] s[j], for a P that is semidefinite of either sign."""
    return sqrt(abs(diagonal(P)))


def covariance(P: Matrix) -> Matrix:
    """P made exactly symmetric, and without the negative variances that rounding leaves around zero."""
    return with_diagonal(symmetric(P), maximum(diagonal(P), 0.0))
