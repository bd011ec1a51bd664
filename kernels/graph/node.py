"""The node of a graph: one operation on numbers that are known only at run time.

Arithmetic on nodes computes nothing, and makes further nodes. The same operation on the same operands gives the same
node, an operation with an exact zero or one is left out, and a sum that takes a product becomes a fused multiply-add.
So the rounding is fixed as the graph is built, and is the same however the graph is run. A mask holds 1.0 or 0.0.
"""

import itertools
import math
import operator
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeAlias

import numpy as np

Entry: TypeAlias = Any  # a `Node`, or a number that is known while the graph is built
Operation: TypeAlias = Any  # a name; a `Loop`; or a function of an LLVM builder and the operands, which writes code

# What each operation means. Those from "sin" on are written out as arithmetic by `elementary`.
ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "fadd": operator.add,
    "fsub": operator.sub,
    "fmul": operator.mul,
    "fmuladd": lambda a, b, c: a * b + c,
    "fdiv": np.divide,
    "fneg": operator.neg,
    "fabs": abs,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "select": np.where,
    "minnum": np.fmin,
    **{name: getattr(np, name) for name in ("sqrt", "floor", "rint", "trunc", "copysign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "arctan2", "hypot", "exp", "expm1", "power", "cbrt")},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "fmod")},
}
# These return their first operand, and say something about it to a later pass.
MARKERS = (
    "exact",  # it leads to a jump, such as a floor, where the last bit counts
    "detach",  # its derivative counts as zero
    "variable",  # a derivative will be taken by it
    "kept",  # it is treated as if read from memory: neither left out, nor fused into a sum
)
ON_NUMBERS |= dict.fromkeys(MARKERS, lambda a, *_: a)
COMPARISONS = "<", "<=", "=="
LIBRARY = "libm."  # before the name of an elementary function: with the last bit of the C library
ON_NUMBERS |= {LIBRARY + name: function for name, function in ON_NUMBERS.items()}


class Graph(dict[tuple[Any, ...], "Node"]):
    """The nodes that have been made from some inputs, by their operation and operands."""

    fuses = True  # whether a sum that takes a product becomes a fused multiply-add

    def inputs(self, count: int) -> list["Node"]:
        return [Node("input", graph=self) for _ in range(count)]

    def node(self, *key: Any) -> "Node":
        """The one node of this operation and these operands."""
        if (found := self.get(key)) is None:
            found = self[key] = Node(*key, graph=self)
        return found


def apply(op: Operation, *args: Entry) -> Entry:
    """The node of an operation, or its value if all operands are numbers."""
    for a in args:
        if isinstance(a, Node):
            return a.graph.node(op, *args)
    if op not in ON_NUMBERS:
        return Node(op, *args)
    with np.errstate(all="ignore"):
        value = float(ON_NUMBERS[op](*args))
    return value if value == value else math.nan  # one NaN, which a dict can find again


def operation(op: str) -> Callable[..., Entry]:
    return lambda *args: apply(op, *args)


def is_exactly(a: Entry, constant: float) -> bool:
    return not isinstance(a, Node) and a == constant


def _is_product(a: Entry) -> bool:
    return isinstance(a, Node) and a.op == "fmul" and a.graph.fuses


def add(a: Entry, b: Entry) -> Entry:
    if is_exactly(a, 0) or is_exactly(b, 0):
        return b if is_exactly(a, 0) else a
    if _is_product(b):
        return apply("fmuladd", *b.args, a)
    return apply("fmuladd", *a.args, b) if _is_product(a) else apply("fadd", a, b)


def subtract(a: Entry, b: Entry) -> Entry:
    if is_exactly(a, 0) or is_exactly(b, 0):
        return a if is_exactly(b, 0) else -b
    if _is_product(b):
        return apply("fmuladd", -b.args[0], b.args[1], a)
    return apply("fmuladd", *a.args, -b) if _is_product(a) else apply("fsub", a, b)


def multiply(a: Entry, b: Entry) -> Entry:
    if is_exactly(a, 0) or is_exactly(b, 0):
        return 0.0
    return b if is_exactly(a, 1) else a if is_exactly(b, 1) else apply("fmul", a, b)


def select(mask: Entry, a: Entry, b: Entry) -> Entry:
    """`a` where `mask` is set, else `b`."""
    return apply("select", mask, a, b) if isinstance(mask, Node) else a if mask else b


divide, less, at_most, equal = map(operation, ("fdiv", "<", "<=", "=="))
sqrt, log, detach = map(operation, ("sqrt", "log", "detach"))


def _operators(function: Callable[[Entry, Entry], Entry]) -> tuple[Entry, Entry]:
    """The method, and the one with the operands swapped."""

    def method(self: Entry, other: Entry) -> Entry:
        return function(self, other) if isinstance(other, (Node, float, int)) else NotImplemented

    def swapped(self: Entry, other: Entry) -> Entry:
        return function(other, self) if isinstance(other, (Node, float, int)) else NotImplemented

    return method, swapped


class Node:
    """Nodes are numbered as they are made, which is an order in which to compute them.

    In a kernel that mixes widths, a `wide` node has a value for each lane, and any other one value for all.
    """

    __slots__ = ("args", "graph", "number", "op", "wide")
    _numbers = itertools.count()

    def __init__(self, op: Operation, *args: Entry, wide: bool = False, graph: Graph | None = None) -> None:
        for a in args:
            if isinstance(a, Node):
                wide, graph = wide or a.wide, a.graph if graph is None else graph
        self.op, self.args, self.number = op, args, next(Node._numbers)
        self.wide: bool = wide
        self.graph: Graph = Graph() if graph is None else graph

    __add__, __radd__ = _operators(add)
    __sub__, __rsub__ = _operators(subtract)
    __mul__, __rmul__ = _operators(multiply)
    __truediv__, __rtruediv__ = _operators(divide)
    __lt__, __gt__ = _operators(less)
    __le__, __ge__ = _operators(at_most)

    def __neg__(self) -> Entry:
        return apply("fneg", self)

    def __abs__(self) -> Entry:
        return apply("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a value that is known only at run time cannot steer an `if`")


def ordered(results: Iterable[Entry], given: Collection[Node] = ()) -> list[Node]:
    """The nodes that `results` need beyond those that are `given`, operands first."""
    seen, found, pending = set(given), [], list(results)
    while pending:
        node = pending.pop()
        if isinstance(node, Node) and node not in seen:
            seen.add(node)
            found.append(node)
            pending += node.args
    return sorted(found, key=operator.attrgetter("number"))
