"""A user's function inside a kernel.

It arrives as a program: straight-line instructions for its values and its Jacobian. For small matrices the
program is expanded onto the lanes. For large ones it is interpreted, by code that is compiled once for all
functions. A function that has no program is called back, in Python.
"""

import ctypes
import functools
import hashlib
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastest.kernels.base import elementary, lanes
from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand, Signature
from fastest.kernels.base.jit import jit
from fastest.kernels.base.lanes import Entry, Lane
from fastest.kernels.base.matrix import ZERO, Large, Matrix, small
from fastest.kernels.base.static import Static

# An instruction is an operation and its operands. Those of LITERAL are a number, of the next four an index into
# that input, and of the others the positions of earlier instructions.
LITERAL, STATE, TIME, INPUT, CONSTANT = range(5)
ADD, SUBTRACT, MULTIPLY, DIVIDE, NEGATE, SELECT, LESS, AT_MOST, EQUAL, ABS, FLOOR, RINT = range(5, 17)
SQRT, SIN, COS, EXP, EXPM1, LOG, LOG1P, ARCTAN2, POWER, FMOD = range(17, 27)
VALUE, DERIVATIVE = 27, 28  # only in the interpreter's code: these write a result

_FOLDING: dict[int, Callable[..., Entry]] = {  # these keep track of exact zeros and ones
    ADD: operator.add,
    SUBTRACT: operator.sub,
    MULTIPLY: operator.mul,
    NEGATE: operator.neg,
    SELECT: lanes.select,
    LESS: operator.lt,
    AT_MOST: operator.le,
}
_ON_LANES: dict[int, Callable[..., Entry]] = {
    DIVIDE: operator.truediv,
    EQUAL: lanes.equal,
    ABS: abs,
    FLOOR: functools.partial(Lane, "floor"),
    RINT: functools.partial(Lane, "rint"),
    SQRT: lanes.sqrt,
    SIN: elementary.sin,
    COS: elementary.cos,
    EXP: elementary.exp,
    EXPM1: elementary.expm1,
    LOG: elementary.log,
    LOG1P: elementary.log1p,
    ARCTAN2: elementary.arctan2,
    POWER: elementary.power,
    FMOD: elementary.fmod,
}

CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.c_ssize_t] * 6)  # x, t, u, the result, the columns of x, `derive`

Instruction = tuple[Any, ...]


class Program(Static):
    """`values` and `jacobian` hold positions in `code`. The constants are data, so they can change freely."""

    def __init__(
        self, code: tuple[Instruction, ...], values: tuple[int, ...], jacobian: tuple[tuple[int, ...], ...]
    ) -> None:
        super().__init__("program_" + hashlib.sha256(repr((code, values, jacobian)).encode()).hexdigest()[:32])
        self.code, self.values, self.jacobian = code, values, jacobian

    def expand(self, inputs: dict[int, Matrix], length: int) -> list[Entry]:
        """The lanes of the first `length` instructions."""
        found: list[Entry] = []
        for op, *operands in self.code[:length]:
            if op <= CONSTANT:
                found.append(operands[0] if op == LITERAL else inputs[op][operands[0]])
            elif op in _FOLDING:
                result = _FOLDING[op](*[found[i] for i in operands])
                found.append(result if isinstance(result, Lane) else float(result))
            else:
                args = [found[i] if isinstance(found[i], Lane) else Lane("fadd", found[i], 0.0) for i in operands]
                found.append(_ON_LANES[op](*args))
        return found

    @functools.cached_property
    def table(self) -> np.ndarray:
        """The interpreter's code: the instructions, the results, and a last row that says what is where."""
        rows = [(*instruction, 0, 0)[:4] for instruction in self.code]
        rows += [(VALUE, at, i, 0) for i, at in enumerate(self.values)]
        rows += [(DERIVATIVE, at, i, j) for i, row in enumerate(self.jacobian) for j, at in enumerate(row)]
        return np.array([[*rows, (len(self.values), len(self.code), max(self.values) + 1, 0)]], float)


class Opaque(Static):
    """A function of `rows` results that is called back, one trajectory at a time. Its constant is its address."""

    def __init__(self, rows: int) -> None:
        super().__init__(f"opaque_{rows}")
        self.rows = rows
        self.table = np.array([[[rows, 0, 0, 0]]], float)

    def call(self, address: Lane, X: Matrix, t: Matrix, u: Matrix, derive: bool) -> Matrix:
        """What `interpret` returns, for small matrices."""
        columns, inputs = 1 + len(X) if derive else X.shape[1], [] if u is ZERO else list(u.flat)

        def write(builder: Builder, address: Operand, *given: Kind) -> Operand:
            numbers = [*given, *[lanes.DOUBLE(np.nan)] * (self.rows * columns)]
            memory = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, numbers))
            base, word = builder.ptrtoint(memory, cgutils.intp_t), cgutils.intp_t
            starts = [builder.add(base, word(8 * at)) for at in (0, X.size, X.size + 1, len(given))]
            _call_back(builder, address, [*starts, word(X.shape[1]), word(int(derive))])
            return cgutils.unpack_tuple(builder, builder.load(memory))[len(given) :]

        results = Lane(write, address, *X.flat, t[0, 0], *inputs)
        picks = [Lane(lambda _, found, i=i: found[i], results) for i in range(self.rows * columns)]
        return small(picks).reshape(self.rows, columns)


class Function(NamedTuple):
    code: Any  # a `Program` or `Opaque`, or for large matrices its `table`
    constants: Matrix

    def values(self, X: Matrix, t: Matrix, u: Matrix) -> Matrix:
        """The function of each column of X."""
        if not isinstance(self.code, Program):
            return self._call(X, t, u, False)
        columns = [self._expand(x, t, u, max(self.code.values) + 1) for x in X.T]
        return small([[found[i] for found in columns] for i in self.code.values])

    def tangent(self, x: Matrix, t: Matrix, u: Matrix) -> tuple[Matrix, Matrix]:
        """The function of x, and its Jacobian."""
        if isinstance(self.code, Program):
            found = self._expand(x[:, 0], t, u, len(self.code.code))
            jacobian = [[found[i] for i in row] for row in self.code.jacobian]
            return small([[found[i]] for i in self.code.values]), small(jacobian)
        both = self._call(x, t, u, True)
        if isinstance(both, Large):
            return Large(_columns, both, False), Large(_columns, both, True)
        return both[:, :1], both[:, 1:]

    def _call(self, X: Matrix, t: Matrix, u: Matrix, derive: bool) -> Matrix:
        if isinstance(X, Large):
            return Large(interpret, self.code, self.constants, X, t, t if u is ZERO else u, derive)
        return self.code.call(self.constants[0, 0], X, t, u, derive)

    def _expand(self, x: Matrix, t: Matrix, u: Matrix, length: int) -> list[Entry]:
        inputs = {STATE: x, TIME: t[0], INPUT: None if u is ZERO else u[:, 0], CONSTANT: self.constants[:, 0]}
        return self.code.expand(inputs, length)


def _call_back(builder: Builder, address: Operand, words: Operand) -> None:
    """`address` is a float that holds the bits of a pointer."""
    kind = ir.FunctionType(ir.VoidType(), [word.type for word in words])
    builder.call(builder.inttoptr(builder.bitcast(address, ir.IntType(64)), kind.as_pointer()), words)


@intrinsic
def _call_at(_: Context, address: Kind, words: Kind) -> Intrinsic:
    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        _call_back(builder, args[0], cgutils.unpack_tuple(builder, args[1]))
        return context.get_dummy_value()

    return types.none(address, words), build


@jit
def _columns(both: np.ndarray, later: bool) -> np.ndarray:
    """The first column, or the `later` ones."""
    out = np.empty((len(both), both.shape[1] - 1 if later else 1))
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = both[i, j + later]
    return out


@jit
def execute(
    code: np.ndarray, constants: np.ndarray, X: np.ndarray, column: int, t: np.ndarray, u: np.ndarray, found: np.ndarray
) -> None:
    """Fill `found` with the results of the first instructions, for one column of X."""
    for i in range(len(found)):
        op = int(code[i, 0])
        if op == LITERAL:
            found[i] = code[i, 1]
            continue
        j = int(code[i, 1])
        if op <= CONSTANT:
            found[i] = X[j, column] if op == STATE else (t if op == TIME else u if op == INPUT else constants)[j, 0]
            continue
        a, b = found[j], found[int(code[i, 2])]
        if op == ADD:
            found[i] = a + b
        elif op == SUBTRACT:
            found[i] = a - b
        elif op == MULTIPLY:
            found[i] = a * b
        elif op == DIVIDE:
            found[i] = a / b
        elif op == NEGATE:
            found[i] = -a
        elif op == SELECT:
            found[i] = b if a != 0 else found[int(code[i, 3])]
        elif op <= EQUAL:
            found[i] = a < b if op == LESS else a <= b if op == AT_MOST else a == b
        elif op <= SQRT:
            found[i] = abs(a) if op == ABS else np.floor(a) if op == FLOOR else np.rint(a) if op == RINT else np.sqrt(a)
        elif op <= COS:
            found[i] = np.sin(a) if op == SIN else np.cos(a)
        elif op <= EXPM1:
            found[i] = np.exp(a) if op == EXP else np.expm1(a)
        elif op <= LOG1P:
            found[i] = np.log(a) if op == LOG else np.log1p(a)
        else:
            found[i] = np.arctan2(a, b) if op == ARCTAN2 else np.power(a, b) if op == POWER else np.fmod(a, b)


@jit
def interpret(
    code: np.ndarray, constants: np.ndarray, X: np.ndarray, t: np.ndarray, u: np.ndarray, derive: bool
) -> np.ndarray:
    """The function of each column of X; or, to `derive`, that of its one column and then the Jacobian."""
    rows, length, for_values = int(code[-1, 0]), int(code[-1, 1]), int(code[-1, 2])
    out = np.full((rows, 1 + len(X) if derive else X.shape[1]), np.nan)
    if length == 0:
        x_at, t_at, u_at = np.intp(X.ctypes.data), np.intp(t.ctypes.data), np.intp(u.ctypes.data)
        _call_at(constants[0, 0], (x_at, t_at, u_at, np.intp(out.ctypes.data), X.shape[1], np.intp(derive)))
        return out
    found = np.zeros(length if derive else for_values)
    for column in range(X.shape[1]):
        execute(code, constants, X, column, t, u, found)
        for i in range(length, len(code) - 1 if derive else length + rows):
            out[int(code[i, 2]), column if code[i, 0] == VALUE else 1 + int(code[i, 3])] = found[int(code[i, 1])]
    return out
