"""A user's function inside a kernel.

It arrives as a program: straight-line instructions for its values and its Jacobian. For small matrices the
program is expanded onto the lanes. For large ones it is interpreted, by code that is compiled once for all
functions. A function that has no program is called back, in Python.
"""

import collections
import ctypes
import functools
import hashlib
import math
import operator
from collections.abc import Callable, Iterable, Sequence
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
from fastest.kernels.base.routines import vectorised
from fastest.kernels.base.static import Static
from fastest.kernels.nonlinear import rarely

# An instruction is an operation and its operands. Those of LITERAL are a number, of the next four an index into
# that input, and of the others the positions of earlier instructions.
LITERAL, STATE, TIME, INPUT, CONSTANT = range(5)
ADD, SUBTRACT, MULTIPLY, DIVIDE, NEGATE, SELECT, LESS, AT_MOST, EQUAL, ABS, FLOOR, RINT = range(5, 17)
SQRT, SIN, COS, EXP, EXPM1, LOG, LOG1P, ARCTAN2, POWER, FMOD = range(17, 27)
LOG2, LOG10, CBRT, HYPOT = range(27, 31)
SHARP = 31  # its operand, on the way to a jump such as a floor, where the last bit counts
VALUE, DERIVATIVE = 32, 33  # only in the interpreter's code: these write a result

_FOLDING: dict[int, Callable[..., Entry]] = {  # these keep track of exact zeros and ones
    ADD: operator.add,
    SUBTRACT: operator.sub,
    MULTIPLY: operator.mul,
    NEGATE: operator.neg,
    SELECT: lanes.select,
    LESS: operator.lt,
    AT_MOST: operator.le,
    SHARP: lambda a: a,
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
    LOG2: elementary.log2,
    LOG10: elementary.log10,
    CBRT: elementary.cbrt,
    HYPOT: elementary.hypot,
}
_IN_LIBRARY = {EXP: "exp", LOG: "log", LOG2: "log2", LOG10: "log10", POWER: "pow", HYPOT: "hypot"}
_AS_IN_PYTHON: dict[int, Callable[..., Entry]] = {  # no sum is fused with a product, and the maths is the library's
    ADD: functools.partial(Lane, "fadd"),
    SUBTRACT: functools.partial(Lane, "fsub"),
    SIN: lambda a: elementary.library_if_round("sin", elementary.sin(a), a),
    COS: lambda a: elementary.library_if_round("cos", elementary.cos(a), a),
    CBRT: lambda a: _whole_if_cube(elementary.library("cbrt", a), a),
    **{op: functools.partial(elementary.library, name) for op, name in _IN_LIBRARY.items()},
}

CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.c_ssize_t] * 6)  # x, t, u, the result, the columns of x, `derive`

Instruction = tuple[Any, ...]


def ancestors(code: Sequence[Instruction], positions: Iterable[int]) -> set[int]:
    """These positions, and those of all that they are computed from."""
    found = set(positions)
    for at in reversed(range(len(code))):
        if at in found and code[at][0] > CONSTANT:
            found.update(code[at][1:])
    return found


@jit
def _beside(x: Entry, index: int, side: Entry) -> Entry:
    """An entry of the state, moved by next to nothing. Each moves by its own amount, so their differences move too."""
    return x + side * (index + 1.0) * (abs(x) * 2.0**-51 + 2.0**-130)


class Program(Static):
    """`values` and `jacobian` hold positions in `code`. The constants are data, so they can change freely.

    In the `singular` rows the chain rule may meet 0 · ∞, as it does for cos √x at 0. Such a slope is taken just beside
    the point.
    """

    def __init__(
        self,
        code: tuple[Instruction, ...],
        values: tuple[int, ...],
        jacobian: tuple[tuple[int, ...], ...],
        singular: tuple[int, ...] = (),
    ) -> None:
        digest = hashlib.sha256(repr((code, values, jacobian, singular)).encode()).hexdigest()
        super().__init__("program_" + digest[:32])
        self.code, self.values, self.jacobian, self.singular = code, values, jacobian, singular

    @functools.cached_property
    def _sharp(self) -> set[int]:
        return ancestors(self.code, [at for at, (op, *_) in enumerate(self.code) if op == SHARP])

    def expand(self, inputs: dict[int, Matrix], length: int) -> list[Entry]:
        """The lanes of the first `length` instructions."""
        found: list[Entry] = []
        for at, (op, *operands) in enumerate(self.code[:length]):
            if op <= CONSTANT:
                found.append(operands[0] if op == LITERAL else inputs[op][operands[0]])
            elif op in _AS_IN_PYTHON and at in self._sharp:
                found.append(_AS_IN_PYTHON[op](*[_lane(found[i]) for i in operands]))
            elif op in _FOLDING:
                result = _FOLDING[op](*[found[i] for i in operands])
                found.append(result if isinstance(result, Lane) else float(result))
            else:
                found.append(_ON_LANES[op](*[_lane(found[i]) for i in operands]))
        return found

    def tangent(self, inputs: dict[int, Matrix]) -> tuple[list[Entry], list[list[Entry]]]:
        """The lanes of the values and of the Jacobian."""
        found = self.expand(inputs, len(self.code))
        values, jacobian = [found[at] for at in self.values], [[found[at] for at in row] for row in self.jacobian]
        places = [(i, j) for i in self.singular for j, slope in enumerate(jacobian[i]) if isinstance(slope, Lane)]
        if not places:
            return values, jacobian
        lost = sum(_is_lost(values[i], sum(jacobian[i])) for i in self.singular)
        leaves = [instruction for instruction in self.code if LITERAL < instruction[0] <= CONSTANT]

        def from_side(side: Lane, *given: Lane) -> list[Entry]:
            moved: dict[int, Matrix] = collections.defaultdict(dict)
            for (op, index), a in zip(leaves, given, strict=False):
                moved[op][index] = _beside.py_func(a, index, side) if op == STATE else a
            near, pairs = self.expand(moved, len(self.code)), given[len(leaves) :]
            slopes = [near[self.jacobian[i][j]] for i, j in places]
            return [
                lanes.select(_is_lost(value, old) * (abs(new) < math.inf), new, old)
                for value, old, new in zip(pairs, pairs[len(places) :], slopes, strict=False)
            ]

        fixed = [inputs[op][index] for op, index in leaves] + [values[i] for i, _ in places]
        mended = rarely.mend(self.name, lost, from_side, (1.0, -1.0), fixed, [jacobian[i][j] for i, j in places])
        for (i, j), slope in zip(places, mended, strict=True):
            jacobian[i][j] = slope
        return values, jacobian

    @functools.cached_property
    def table(self) -> np.ndarray:
        """The interpreter's code: the instructions, the results, and a last row that says what is where."""
        rows = [(*instruction, 0, 0)[:4] for instruction in self.code]
        rows += [(VALUE, at, i, 0) for i, at in enumerate(self.values)]
        rows += [(DERIVATIVE, at, i, j) for i, row in enumerate(self.jacobian) for j, at in enumerate(row)]
        layout = len(self.values), len(self.code), max(self.values) + 1, len(self.singular)
        return np.array([[*rows, layout]], float)


def _lane(a: Entry) -> Lane:
    return a if isinstance(a, Lane) else Lane("fadd", a, 0.0)


def _whole_if_cube(root: Lane, a: Lane) -> Entry:
    """The C library's cube root of 27 is not 3. NumPy's is with AVX-512, and is the library's without."""
    whole = Lane("rint", root)
    return lanes.select(lanes.equal(whole * whole * whole, a), whole, root)


def _is_lost(value: Entry, slope: Entry) -> Entry:
    """Whether the slope is NaN though the value is not."""
    return lanes.select(lanes.equal(slope, slope), 0.0, lanes.equal(value, value))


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
        columns = [self.code.expand(self._inputs(x, t, u), max(self.code.values) + 1) for x in X.T]
        return small([[found[i] for found in columns] for i in self.code.values])

    def tangent(self, x: Matrix, t: Matrix, u: Matrix) -> tuple[Matrix, Matrix]:
        """The function of x, and its Jacobian."""
        if isinstance(self.code, Program):
            values, jacobian = self.code.tangent(self._inputs(x[:, 0], t, u))
            return small([[value] for value in values]), small(jacobian)
        both = self._call(x, t, u, True)
        if isinstance(both, Large):
            return Large(_columns, both, False), Large(_columns, both, True)
        return both[:, :1], both[:, 1:]

    def _call(self, X: Matrix, t: Matrix, u: Matrix, derive: bool) -> Matrix:
        if isinstance(X, Large):
            return Large(_interpret, self.code, self.constants, X, t, t if u is ZERO else u, derive)
        return self.code.call(self.constants[0, 0], X, t, u, derive)

    def _inputs(self, x: Matrix, t: Matrix, u: Matrix) -> dict[int, Matrix]:
        return {STATE: x, TIME: t[0], INPUT: None if u is ZERO else u[:, 0], CONSTANT: self.constants[:, 0]}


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


@vectorised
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
        elif op <= FMOD:
            found[i] = np.arctan2(a, b) if op == ARCTAN2 else np.power(a, b) if op == POWER else np.fmod(a, b)
        elif op <= LOG10:
            found[i] = np.log2(a) if op == LOG2 else np.log10(a)
        elif op == CBRT:  # see `_whole_if_cube`
            root = np.cbrt(a)
            found[i] = np.rint(root) if np.rint(root) ** 3 == a else root
        else:
            found[i] = np.hypot(a, b) if op == HYPOT else a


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
    for attempt in range(2 if derive and code[-1, 3] else 0):  # see `Program.singular`
        has_moved = False
        for i in range(length + rows, len(code) - 1):
            at, row, column = int(code[i, 1]), int(code[i, 2]), 1 + int(code[i, 3])
            if np.isnan(out[row, column]) and not np.isnan(out[row, 0]):
                if not has_moved:
                    near, has_moved = np.empty((len(X), 1)), True
                    for j in range(len(X)):
                        near[j, 0] = _beside(X[j, 0], j, 1.0 - 2.0 * attempt)
                    execute(code, constants, near, np.intp(0), t, u, found)
                if np.isfinite(found[at]):
                    out[row, column] = found[at]
    return out


@vectorised
def _interpret(
    code: np.ndarray, constants: np.ndarray, X: np.ndarray, t: np.ndarray, u: np.ndarray, derive: bool
) -> np.ndarray:
    """The same as a routine, which is what the algebra of large matrices calls."""
    return interpret(code, constants, X, t, u, derive)
