"""A user's function as a table of instructions, which one kernel runs for any function, one point at a time.

A row is an operation and its operands. That of LITERAL is a number, those of the next four an index into that input,
and those of the others the positions of earlier rows. The rows after the instructions write the results.
"""

import ctypes
import functools
from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand, Signature
from fastest.kernels.base.jit import jit
from fastest.kernels.base.routines import vectorised
from fastest.kernels.graph import jacobian
from fastest.kernels.graph.function import Function
from fastest.kernels.graph.node import MARKERS, Entry, Node, ordered

LITERAL, STATE, TIME, INPUT, CONSTANT = range(5)
ADD, SUBTRACT, MULTIPLY, DIVIDE, NEGATE, SELECT, LESS, AT_MOST, EQUAL, ABS, FLOOR, RINT = range(5, 17)
SQRT, SIN, COS, EXP, EXPM1, LOG, LOG1P, ARCTAN2, POWER, FMOD, LOG2, LOG10, CBRT, HYPOT = range(17, 31)
VALUE, DERIVATIVE = 31, 32
_NAMES = "fadd fsub fmul fdiv fneg select < <= == fabs floor rint sqrt sin cos exp expm1 log log1p arctan2 power fmod"
_CODES = {name: code for code, name in enumerate([*_NAMES.split(), "log2", "log10", "cbrt", "hypot"], ADD)}

CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.c_ssize_t] * 6)  # x, t, u, the result, the columns of x, `derive`
_beside = jit(jacobian.beside)


def encoded(function: Function, rows: int, counts: Sequence[int], singular: int) -> np.ndarray:
    """The table of a traced function whose outputs are `rows` values and their Jacobian.

    `counts` has the lengths of its four inputs. The last row says what is where.
    """
    code: list[tuple[float, ...]] = [(op, i) for op, count in enumerate(counts, STATE) for i in range(count)]
    places: dict[Entry, int] = {node: i for i, node in enumerate(function.inputs)}

    def added(*row: float) -> int:
        code.append(row)
        return len(code) - 1

    def place(a: Entry) -> int:
        return places[a] if a in places else places.setdefault(a, added(LITERAL, a))

    def written(results: Sequence[Entry]) -> list[int]:
        for node in ordered(results, [a for a in places if isinstance(a, Node)]):
            if node.op == "dot":
                products = [
                    added(MULTIPLY, place(a), place(b)) for a, b in zip(*[v.args for v in node.args], strict=True)
                ]
                places[node] = functools.reduce(functools.partial(added, ADD), products)
            elif node.op in MARKERS:
                places[node] = place(node.args[0])
            elif node.op != "vector":
                places[node] = added(_CODES[node.op], *map(place, node.args))
        return list(map(place, results))

    values, for_values = written(function.outputs[:rows]), len(code)
    slopes = written(function.outputs[rows:])
    table = [(*row, 0, 0)[:4] for row in code] + [(VALUE, at, i, 0) for i, at in enumerate(values)]
    table += [(DERIVATIVE, at, *divmod(i, counts[0])) for i, at in enumerate(slopes)]
    return np.array([[*table, (rows, len(code), for_values, singular)]], float)


def call_back(builder: Builder, address: Operand, words: Operand) -> None:
    """`address` is a float that holds the bits of a pointer."""
    kind = ir.FunctionType(ir.VoidType(), [word.type for word in words])
    builder.call(builder.inttoptr(builder.bitcast(address, ir.IntType(64)), kind.as_pointer()), words)


@intrinsic
def _call_at(_: Context, address: Kind, words: Kind) -> Intrinsic:
    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        call_back(builder, args[0], cgutils.unpack_tuple(builder, args[1]))
        return context.get_dummy_value()

    return types.none(address, words), build


@vectorised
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
        elif op == CBRT:  # the root of a whole cube is whole
            root = np.cbrt(a)
            found[i] = np.rint(root) if np.rint(root) ** 3 == a else root
        else:
            found[i] = np.hypot(a, b)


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
    for attempt in range(2 if derive and code[-1, 3] else 0):  # see `jacobian.with_limits`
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
