"""Fixing the rounding of a traced function, whose graph is built with no fused multiply-adds."""

from fastest.kernels.graph.elementary import EXPANSIONS
from fastest.kernels.graph.function import Function
from fastest.kernels.graph.node import LIBRARY, Entry, Node, add, apply, ordered, subtract
from fastest.kernels.graph.simplify import simplified

_FUSING = {"fadd": add, "fsub": subtract}


def fused(function: Function) -> Function:
    """With sums fused with their products, except on the way to an "exact" marker.

    There the maths is also the C library's, so that `floor(log10(x))` is 3 at 1000, as it is in Python.
    """
    exact = set(ordered([node for node in function.nodes if node.op == "exact"], function.inputs))

    def rule(node: Node, args: list[Entry]) -> Entry:
        if node not in exact:
            return _FUSING[node.op](*args) if node.op in _FUSING else simplified(node, args)
        if f"{LIBRARY}{node.op}" in EXPANSIONS:
            return apply(LIBRARY + node.op, *args)
        return args[0] if node.op == "exact" else simplified(node, args)

    return function.rebuilt(rule)
