"""The rules that shorten a graph once some of its inputs are known, mostly to be zeros and ones.

None of them changes the rounding of what is left, so finite results keep their bits. A zero times anything is zero.
"""

from collections.abc import Callable

from fastest.kernels.graph import products
from fastest.kernels.graph.node import Entry, Node, Operation, apply, is_exactly, multiply
from fastest.kernels.graph.products import Vector


def _add(a: Entry, b: Entry) -> Entry:
    return a if is_exactly(b, 0) else b if is_exactly(a, 0) else apply("fadd", a, b)


def _subtract(a: Entry, b: Entry) -> Entry:
    return a if is_exactly(b, 0) else _negate(b) if is_exactly(a, 0) else apply("fsub", a, b)


def _negate(a: Entry) -> Entry:
    return a.args[0] if isinstance(a, Node) and a.op == "fneg" else apply("fneg", a)


def _multiply_add(a: Entry, b: Entry, c: Entry) -> Entry:
    if (not isinstance(a, Node) and a in (0, 1)) or (not isinstance(b, Node) and b in (0, 1)) or is_exactly(c, 0):
        return _add(multiply(a, b), c)
    return apply("fmuladd", a, b, c)


def _divide(a: Entry, b: Entry) -> Entry:
    return a if is_exactly(b, 1) or (is_exactly(a, 0) and isinstance(b, Node)) else apply("fdiv", a, b)


def select(mask: Entry, a: Entry, b: Entry) -> Entry:
    if not isinstance(mask, Node):
        return a if mask else b
    return a if a is b or (not isinstance(b, Node) and is_exactly(a, b)) else apply("select", mask, a, b)


def less(a: Entry, b: Entry) -> Entry:
    """No size is below zero. So a zero is never a candidate for a pivot."""
    return 0.0 if is_exactly(b, 0) and isinstance(a, Node) and a.op == "fabs" else apply("<", a, b)


def _dot(a: Vector, b: Vector) -> Entry:
    if (node := products.long_dot(a, b, products.SHORT)) is not None:
        return node
    total = 0.0
    for pair in products.terms(a, b):
        total = _multiply_add(*pair, total)
    return total


_RULES: dict[Operation, Callable[..., Entry]] = {
    "fadd": _add,
    "fsub": _subtract,
    "fmul": multiply,
    "fmuladd": _multiply_add,
    "fdiv": _divide,
    "fneg": _negate,
    "select": select,
    "<": less,
    "vector": lambda *entries: Vector(entries),
    "dot": _dot,
    "item": lambda results, index: results[index] if isinstance(results, list) else apply("item", results, index),
    "kept": lambda a: a,
    "variable": lambda a, *_: a,
}


def simplified(node: Node, args: list[Entry]) -> Entry:
    """The operation of `node`, on other operands."""
    rule = _RULES.get(node.op)
    return apply(node.op, *args) if rule is None else rule(*args)
