"""A user's function inside a model's step.

It arrives as a `Program`: graphs for its values and its Jacobian, which join the graph of the step. With large
matrices it is interpreted instead. A function that could not be traced is called back, in Python.
"""

import functools
import itertools
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numba.core import cgutils

from fastest.kernels.base import lanes
from fastest.kernels.base.aliases import Builder, Kind, Operand
from fastest.kernels.base.matrix import ZERO, Large, Matrix, Small, small
from fastest.kernels.base.routines import vectorised
from fastest.kernels.base.static import Static
from fastest.kernels.graph.function import Function
from fastest.kernels.graph.jacobian import Jacobian, jacobian, with_limits
from fastest.kernels.graph.node import Entry, Graph, Node
from fastest.kernels.graph.rounding import fused
from fastest.kernels.nonlinear.interpreter import call_back, encoded, interpret


class Program(Static):
    """A function of x, t, u and some constants. Those are data, so they can change freely.

    The function that was traced gives `rows` values, and then their Jacobian if the user has written one.
    """

    _made: ClassVar[dict[str, "Program"]] = {}

    def __init__(self, name: str, traced: Function, rows: int, counts: tuple[int, ...]) -> None:
        super().__init__(name)
        graph, n, variables = Graph(), counts[0], sum(counts[:3])
        graph.fuses = False
        inputs = [*graph.inputs(variables), *[graph.node("constant", i) for i in range(counts[3])]]
        outputs = traced(inputs)
        given = [outputs[i : i + n] for i in range(rows, len(outputs), n or 1)]
        self._traced, self._counts = Function(inputs, outputs[:rows]), counts
        self._jacobian = Jacobian(given, []) if given else jacobian(self._traced.outputs, inputs[:n])
        self._derived, self.values = self._with(self._jacobian.rows), fused(self._traced)
        self.size = len(self._derived.nodes)

    @classmethod
    def of(cls, traced: Function, rows: int, states: int, inputs: int) -> "Program":
        """Equal programs are one object, by which their machine code is found."""
        counts = states, 1, inputs, len(traced.inputs) - states - 1 - inputs
        name = f"program_{traced.digest}_{rows}_{states}_{inputs}"
        return cls._made.get(name) or cls._made.setdefault(name, cls(name, traced, rows, counts))

    def _with(self, rows: list[list[Entry]]) -> Function:
        return Function(self._traced.inputs, [*self._traced.outputs, *(slope for row in rows for slope in row)])

    @functools.cached_property
    def tangent(self) -> Function:
        """The values, and then the Jacobian row by row."""
        x = self._traced.inputs[: self._counts[0]]
        return fused(self._with(with_limits(self._traced.outputs, x, self._jacobian)))

    @functools.cached_property
    def hessians(self) -> Function:
        """That of each value, row by row. They are the derivatives of the Jacobian, also of one that the user gave."""
        x = self._traced.inputs[: (n := self._counts[0])]
        found = jacobian([slope for row in self._jacobian.rows for slope in row], x)
        rows = with_limits([value for value in self._traced.outputs for _ in x], x, found)
        places = itertools.product(range(0, len(rows), n), range(n), range(n))
        return fused(Function(self._traced.inputs, [rows[i + max(a, b)][min(a, b)] for i, a, b in places]))

    @functools.cached_property
    def table(self) -> np.ndarray:
        return encoded(self._derived, len(self.values.outputs), self._counts, len(self._jacobian.singular))


class Opaque(Static):
    """A function of `rows` results that is called back, one trajectory at a time. Its constant is its address."""

    def __init__(self, rows: int) -> None:
        super().__init__(f"opaque_{rows}")
        self.rows = rows
        self.table = np.array([[[rows, 0, 0, 0]]], float)

    def call(self, address: Node, X: Matrix, t: Matrix, u: Matrix, derive: bool) -> Matrix:
        """What `interpret` returns, for small matrices."""
        columns, inputs = 1 + len(X) if derive else X.shape[1], [] if u is ZERO else list(u.flat)

        def write(builder: Builder, address: Operand, *given: Kind) -> Operand:
            numbers = [*given, *[lanes.DOUBLE(np.nan)] * (self.rows * columns)]
            memory = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, numbers))
            base, word = builder.ptrtoint(memory, cgutils.intp_t), cgutils.intp_t
            starts = [builder.add(base, word(8 * at)) for at in (0, X.size, X.size + 1, len(given))]
            call_back(builder, address, [*starts, word(X.shape[1]), word(int(derive))])
            return cgutils.unpack_tuple(builder, builder.load(memory))[len(given) :]

        results = Node(write, address, *X.flat, t[0, 0], *inputs)
        picks = [Node(lambda _, found, i=i: found[i], results) for i in range(self.rows * columns)]
        return small(picks).reshape(self.rows, columns)


class ModelFunction(NamedTuple):
    code: Any  # a `Program` or `Opaque`, or the `table` of one; or for a step that runs eagerly, a Python function
    constants: Matrix

    def values(self, X: Matrix, t: Matrix, u: Matrix) -> Matrix:
        """The function of each column of X."""
        if not isinstance(self.code, Program):
            return self._call(X, t, u, False)
        return small([self.code.values(self._inputs(x, t, u)) for x in X.T]).T

    def tangent(self, x: Matrix, t: Matrix, u: Matrix) -> tuple[Matrix, Matrix]:
        """The function of x, and its Jacobian."""
        if isinstance(self.code, Program):
            both, rows = small(self.code.tangent(self._inputs(x[:, 0], t, u))), len(self.code.values.outputs)
            return both[:, :rows].T, both[:, rows:].reshape(rows, len(x))
        both = self._call(x, t, u, True)
        if isinstance(both, Large):
            return Large(_columns, both, False), Large(_columns, both, True)
        return both[:, :1], both[:, 1:]

    def hessians(self, x: Matrix, t: Matrix, u: Matrix) -> list[Matrix]:
        """One for each result of a `Program`."""
        return list(small(self.code.hessians(self._inputs(x[:, 0], t, u))).reshape(-1, len(x), len(x)))

    def _call(self, X: Matrix, t: Matrix, u: Matrix, derive: bool) -> Matrix:
        if isinstance(X, Large):
            return Large(_interpret, self.code, self.constants, X, t, t if u is ZERO else u, derive)
        if isinstance(self.code, Opaque):
            return self.code.call(self.constants[0, 0], X, t, u, derive)
        given = [np.array(A, order="C") for A in (X, t, np.empty((0, 1)) if u is ZERO else u)]
        if callable(self.code):
            return self.code(*given, derive).view(Small)
        return interpret(np.asarray(self.code), np.asarray(self.constants), *given, derive).view(Small)

    def _inputs(self, x: Matrix, t: Matrix, u: Matrix) -> list[Entry]:
        """A table cannot be empty, so there is one constant to spare."""
        return [*x, t[0, 0], *([] if u is ZERO else u.flat), *self.constants[:-1, 0]]


@vectorised
def _columns(both: np.ndarray, later: bool) -> np.ndarray:
    """The first column, or the `later` ones."""
    out = np.empty((len(both), both.shape[1] - 1 if later else 1))
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = both[i, j + later]
    return out


@vectorised
def _interpret(
    code: np.ndarray, constants: np.ndarray, X: np.ndarray, t: np.ndarray, u: np.ndarray, derive: bool
) -> np.ndarray:
    """The same as a routine, which is what the algebra of large matrices calls."""
    return interpret(code, constants, X, t, u, derive)
