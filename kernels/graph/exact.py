"""Python's own rounding on the way to a jump. `floor(log10(x))` must be 3 at 1000, as it is in Python."""

from fastest.kernels.graph.elementary import EXPANSIONS
from fastest.kernels.graph.function import Function
from fastest.kernels.graph.node import LIBRARY, Entry, Node, apply, multiply, ordered
from fastest.kernels.graph.simplify import simplified


def with_exact_jumps(function: Function) -> Function:
    """In all that leads to an "exact" marker, no sum is fused with a product, and the maths is the C library's."""
    exact = set(ordered([node for node in function.nodes if node.op == "exact"], function.inputs))

    def rule(node: Node, args: list[Entry]) -> Entry:
        if node in exact:
            if node.op == "exact":
                return args[0]
            if node.op == "fmuladd":
                return apply("fadd", multiply(*args[:2]), args[2])
            if f"{LIBRARY}{node.op}" in EXPANSIONS:
                return apply(LIBRARY + node.op, *args)
        return simplified(node, args)

    return function.rebuilt(rule)
