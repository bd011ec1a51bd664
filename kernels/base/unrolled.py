"""Unrolled code from the loops of a routine, once their bounds are known.

The routine's own source is run in Python, on stand-ins for the numbers and grids of `vectors`. They record each
operation as it is written, so the bits are those of the loops. What goes is the work on indices, and every trip through
memory but the first load and the last store of a number. The source may not branch on a number.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import FunctionType
from typing import Any

from numba import types
from numba.extending import intrinsic

from fastest.kernels.base import vectors
from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand, Signature
from fastest.kernels.base.lanes import DOUBLE, VECTOR, WIDTH
from fastest.kernels.base.routines import Routine, vectorised
from fastest.kernels.base.static import Static
from fastest.kernels.base.vectors import ALL_LANES, INT, Grid, GridType
from fastest.kernels.graph.emit import emit
from fastest.kernels.graph.node import Entry, Node


class Literal(Node):
    """A lane whose products are not fused into sums, nor its zeros and ones left out."""

    __slots__ = ()


for _name, _op in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    setattr(Literal, f"__{_name}__", lambda a, b, op=_op: Literal(op, a, b))
    setattr(Literal, f"__r{_name}__", lambda a, b, op=_op: Literal(op, b, a))
for _name, _op in {"eq": "==", "neg": "fneg"}.items():
    setattr(Literal, f"__{_name}__", lambda *args, op=_op: Literal(op, *args))


class Memory:
    """What lies after one address, by its distance in floats."""

    def __init__(self, start: Operand, wide: bool) -> None:
        self._start, self.wide = start, wide
        self.known: dict[int, Entry] = {}
        self.stores: dict[int, Node] = {}
        self.mirrors: dict[int, int] = {}  # places that stand for others

    def _pointer(self, builder: Builder, at: int) -> Operand:
        return builder.bitcast(builder.gep(self._start, [INT(at)]), (VECTOR if self.wide else DOUBLE).as_pointer())

    def load(self, at: int) -> Entry:
        at = self.mirrors.get(at, at)
        if at not in self.known:
            self.known[at] = Literal(lambda b: b.load(self._pointer(b, at), align=8), wide=self.wide)
        return self.known[at]

    def store(self, at: int, value: Entry) -> None:
        at = self.mirrors.get(at, at)
        self.known[at] = value
        self.stores[at] = Node(lambda b, value: b.store(value, self._pointer(b, at), align=8), value, wide=self.wide)


@dataclass(frozen=True)
class SymbolicMatrix:
    """The stand-in for a grid."""

    memory: Memory
    start: int = 0
    stride: int = 0

    def _place(self, i: int, j: int) -> int:
        return self.start + i * self.stride + j * (WIDTH if self.memory.wide else 1)

    def __getitem__(self, at: tuple[int, int]) -> Entry:
        return self.memory.load(self._place(*at))

    def __setitem__(self, at: tuple[int, int], value: Entry) -> None:
        self.memory.store(self._place(*at), value)

    def corner(self, i: int, j: int) -> "SymbolicMatrix":
        return replace(self, start=self._place(i, j))

    def after(self, rows: int, columns: int) -> "SymbolicMatrix":
        return SymbolicMatrix(self.memory, self._place(rows, 0), vectors.row_floats(self.memory.wide, columns))

    def assume(self, i: int, j: int, value: float) -> None:
        """This entry is known to hold this number."""
        self.memory.known[self._place(i, j)] = value

    def keep_lower(self, size: int) -> None:
        """The matrix is symmetric, so its upper triangle is neither read nor written."""
        self.memory.mirrors |= {self._place(j, i): self._place(i, j) for i in range(size) for j in range(i)}

    def discard(self, rows: int) -> None:
        """Nothing will read what was written to these rows."""
        for at in range(self.start, self._place(rows, 0)):
            self.memory.stores.pop(at, None)


def blank() -> SymbolicMatrix:
    """For whole numbers, which steer the loops and leave no trace in the code."""
    return SymbolicMatrix(Memory(None, False))


_STAND_INS: dict[object, Callable[..., Any]] = {
    vectors.after: SymbolicMatrix.after,
    vectors.corner: SymbolicMatrix.corner,
    vectors.integer_at: lambda A, i, j: A[i, j],
    vectors.put_integer: lambda A, i, j, value: A.__setitem__((i, j), int(value)),
    vectors.number: lambda _, value: value,
    vectors.fma: functools.partial(Literal, "fmuladd"),
    vectors.choose: functools.partial(Literal, "select"),
}


@functools.cache
def interpreted(routine: Routine) -> Callable[..., Any]:
    """The routine as a Python function of stand-ins."""
    function, names = routine.py_func, {}
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        names[name] = interpreted(value) if isinstance(value, Routine) else _STAND_INS.get(value, value)
    return FunctionType(function.__code__, {name: value for name, value in names.items() if value is not None})


class UnrolledFunction(Static):
    """A function of two grids, which lie apart. Of each it is given the corner, from which to lay out others."""

    def __init__(self, function: Callable[..., None], name: str) -> None:
        super().__init__(f"{function.__module__}.{name}")
        self.function = function

    def address(self, width: Static) -> int:
        """For `call_at`."""
        grid = GridType(width is ALL_LANES)
        return _run.address((self._numba_type_, grid, grid))


@intrinsic
def _write(_: Context, code: Kind, A: Kind, B: Kind) -> Intrinsic:
    @vectors.writes(types.none, code, A, B)
    def write(builder: Builder, _: Operand, *grids: Operand) -> None:
        memories = [Memory(builder.extract_value(grid, 0), A.wide) for grid in grids]
        code.value.function(*map(SymbolicMatrix, memories))
        emit(builder, [store for memory in memories for store in memory.stores.values()], {})

    return write


@vectorised
def _run(code: UnrolledFunction, A: Grid, B: Grid) -> None:
    _write(code, A, B)


@intrinsic
def call_at(_: Context, address: Kind, A: Kind, B: Kind) -> Intrinsic:
    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        kinds, nothing = (types.none, A, B), context.get_dummy_value()
        callee = builder.inttoptr(args[0], context.call_conv.get_function_type(types.none, kinds).as_pointer())
        context.call_conv.call_function(builder, callee, types.none, kinds, (nothing, *args[1:]))
        return nothing

    return types.none(address, A, B), build
