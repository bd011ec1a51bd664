"""The lane type: a number of each of eight trajectories, as one LLVM vector.

Arithmetic on `Lane` objects computes nothing. It records a graph, which `emit` turns into instructions:
vector ones where an operand is wide, scalar ones elsewhere. So one source serves both widths, with the
same bits. A mask is a lane that holds 1.0 or 0.0.
"""

import itertools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from fastest.kernels.base.aliases import Builder, Operand

WIDTH = 8
DOUBLE = ir.DoubleType()
VECTOR = ir.VectorType(DOUBLE, WIDTH)
INDEX = ir.IntType(32)

Entry: TypeAlias = Any  # a `Lane`, or a number that is known while compiling
Operation: TypeAlias = Any  # the name of an instruction, or a function


class Node:
    """An operation and its operands. Nodes are numbered as they are made, which is an order to run them."""

    __slots__ = ("args", "number", "op")
    _numbers = itertools.count()

    def __init__(self, op: Operation, *args: Entry) -> None:
        self.op, self.args, self.number = op, args, next(Node._numbers)

    def __bool__(self) -> bool:
        raise TypeError("a value that is known only at run time cannot steer an `if`")


def needed(results: Iterable[Entry]) -> list[Entry]:
    """The nodes that `results` depend on, operands first."""
    found: dict[int, Node] = {}
    pending = list(results)
    while pending:
        node = pending.pop()
        if isinstance(node, Node) and node.number not in found:
            found[node.number] = node
            pending.extend(node.args)
    return [found[number] for number in sorted(found)]


def _operator(function: Callable[[Entry, Entry], Entry]) -> Entry:
    def method(self: Entry, other: Entry) -> Entry:
        return function(self, other) if isinstance(other, Lane | int | float) else NotImplemented

    return method


def is_exactly(a: Entry, constant: float) -> bool:
    return not isinstance(a, Lane) and a == constant


def _is_product(a: Entry) -> bool:
    return isinstance(a, Lane) and a.op == "fmul"


def _add(a: Entry, b: Entry) -> Entry:
    if is_exactly(a, 0) or is_exactly(b, 0):
        return b if is_exactly(a, 0) else a
    if _is_product(b):
        return Lane("fmuladd", *b.args, a)
    return Lane("fmuladd", *a.args, b) if _is_product(a) else Lane("fadd", a, b)


def _subtract(a: Entry, b: Entry) -> Entry:
    if is_exactly(a, 0) or is_exactly(b, 0):
        return a if is_exactly(b, 0) else -b
    if _is_product(b):
        return Lane("fmuladd", -b.args[0], b.args[1], a)
    return Lane("fmuladd", *a.args, -b) if _is_product(a) else Lane("fsub", a, b)


def _multiply(a: Entry, b: Entry) -> Entry:
    if is_exactly(a, 0) or is_exactly(b, 0):
        return 0.0
    return b if is_exactly(a, 1) else a if is_exactly(b, 1) else Lane("fmul", a, b)


class Lane(Node):
    """One number, or one for each trajectory of a group if it is `wide`.

    `op` names an instruction, or is a function of a builder and the operands that writes some.
    """

    __slots__ = ("wide",)

    def __init__(self, op: Operation, *args: Entry, wide: bool = False) -> None:
        super().__init__(op, *args)
        self.wide: bool = wide or any(isinstance(a, Lane) and a.wide for a in args)

    __add__ = __radd__ = _operator(_add)
    __mul__ = __rmul__ = _operator(_multiply)
    __sub__ = _operator(_subtract)
    __rsub__ = _operator(lambda a, b: _subtract(b, a))
    __truediv__ = _operator(lambda a, b: Lane("fdiv", a, b))
    __rtruediv__ = _operator(lambda a, b: Lane("fdiv", b, a))
    __lt__ = _operator(lambda a, b: Lane("<", a, b))
    __le__ = _operator(lambda a, b: Lane("<=", a, b))
    __gt__ = _operator(lambda a, b: Lane("<", b, a))
    __ge__ = _operator(lambda a, b: Lane("<=", b, a))

    def __neg__(self) -> "Lane":
        return Lane("fneg", self)

    def __abs__(self) -> "Lane":
        return Lane("fabs", self)


def select(mask: Entry, a: Entry, b: Entry) -> Entry:
    """`a` in the lanes where `mask` is set, else `b`."""
    return Lane("select", mask, a, b) if isinstance(mask, Lane) else a if mask else b


def call(name: str, on_numbers: Callable[..., Entry]) -> Callable[..., Entry]:
    """The operation `name` on lanes, which is `on_numbers` where all operands are constants."""

    def apply(*args: Entry) -> Entry:
        return Lane(name, *args) if any(isinstance(a, Lane) for a in args) else float(on_numbers(*args))

    return apply


equal = call("==", operator.eq)
sqrt = call("sqrt", np.sqrt)
log = call("log", np.log)


def shuffle(builder: Builder, a: Operand, b: Operand, picks: Iterable[int]) -> Operand:
    """Chosen entries of the vectors `a` and `b` laid end to end."""
    mask = [INDEX(pick) for pick in picks]
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INDEX, len(mask)), mask))


def widen(builder: Builder, value: Operand, width: int = WIDTH) -> Operand:
    """`value` in every lane."""
    if value.type != DOUBLE:
        return value
    first = builder.insert_element(ir.VectorType(DOUBLE, width)(ir.Undefined), value, INDEX(0))
    return shuffle(builder, first, first, [0] * width)


def named(builder: Builder, name: str, *args: Operand) -> Operand:
    """LLVM's function of this name, on floats or on vectors."""
    kind = args[0].type
    name = f"llvm.{name}.{'' if kind == DOUBLE else f'v{kind.count}'}f64"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * len(args)), name)
    return builder.call(function, args)


def is_set(builder: Builder, mask: Operand) -> Operand:
    """A mask or a number as LLVM's flags, which are set where it is not zero."""
    return builder.fcmp_unordered("!=", mask, mask.type(None)) if mask.type in (DOUBLE, VECTOR) else mask


def any_lane(builder: Builder, mask: Operand) -> Operand:
    flags = is_set(builder, mask)
    packed = builder.bitcast(flags, ir.IntType(WIDTH)) if isinstance(flags.type, ir.VectorType) else flags
    return builder.icmp_unsigned("!=", packed, packed.type(0))


def _constant(value: float, kind: ir.Type) -> Operand:
    return VECTOR([float(value)] * WIDTH) if kind == VECTOR else DOUBLE(float(value))


def _instruction(builder: Builder, op: Operation, args: list[Operand]) -> Operand:
    if callable(op):
        return op(builder, *args)
    kind = args[0].type
    if op in ("fadd", "fsub", "fmul", "fdiv", "fneg"):
        return getattr(builder, op)(*args)
    if op in ("<", "<=", "=="):
        return builder.uitofp(builder.fcmp_ordered(op, *args), kind)
    if op == "select":
        return builder.select(is_set(builder, args[0]), *args[1:])
    if op.startswith("bits."):  # the 64 bits of each operand as an integer
        word = ir.VectorType(ir.IntType(64), WIDTH) if kind == VECTOR else ir.IntType(64)
        return builder.bitcast(getattr(builder, op[5:])(*[builder.bitcast(a, word) for a in args]), kind)
    return named(builder, op, *args)


def _align_stack(function: ir.Function) -> None:
    """LLVM spills vectors to a stack that it aligns to 16 bytes, where many straddle two cache lines."""
    function.attributes.add("nounwind")  # as all kernels are; llvmlite writes no alignment without another attribute
    function.attributes.alignstack = 8 * WIDTH


def emit(builder: Builder, results: list[Entry], inputs: dict[int, Operand]) -> Callable[[Entry, bool], Operand]:
    """Write the code for `results`, given the input lanes' values by number.

    Returns a function that gives the LLVM value of a result, wide or narrow.
    """
    values, widened = dict(inputs), {}

    def value(a: Entry, wide: bool) -> Entry:
        if not isinstance(a, Lane):
            return _constant(a, VECTOR if wide else DOUBLE)
        if a.wide or not wide:
            return values[a.number]
        if a.number not in widened:
            widened[a.number] = widen(builder, values[a.number])
        return widened[a.number]

    nodes = needed(results)
    if any(node.wide for node in nodes):
        _align_stack(builder.function)
    for node in nodes:
        if node.op != "input":
            values[node.number] = _instruction(builder, node.op, [value(a, node.wide) for a in node.args])
    return value
