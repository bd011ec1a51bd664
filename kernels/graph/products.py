"""Matrix products. A long sum of products stays one node, "dot", whose operands are two "vector" nodes.

So a product of n by n matrices has n² nodes and not n³, and can be run by loops. The terms are added from first to
last, each by a fused multiply-add, and those with an exact zero are left out.
"""

from collections.abc import Iterable

import numpy as np

from fastest.kernels.graph.node import Entry, Graph, Node, add, multiply

LONG = 13  # terms from which a sum is one node
SHORT = 4  # the same, in a product of more than `MANY` multiplications
MANY = 12**3


class Vector:
    """A row or a column. Bit i of `support` is set unless entry i is an exact zero."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        self.entries = tuple(entries)
        self.support = sum(1 << i for i, a in enumerate(self.entries) if isinstance(a, Node) or a != 0)
        self.graph = next((a.graph for a in self.entries if isinstance(a, Node)), None)
        self._nodes: dict[int, Node] = {}

    def part(self, places: int) -> list[Entry]:
        found = []
        while places:
            found.append(self.entries[(places & -places).bit_length() - 1])
            places &= places - 1
        return found

    def node(self, places: int, graph: Graph) -> Node:
        if places not in self._nodes:
            self._nodes[places] = graph.node("vector", *self.part(places))
        return self._nodes[places]


def long_dot(a: Vector, b: Vector, least: int) -> Node | None:
    """The "dot" node, if it would have at least so many terms."""
    common, graph = a.support & b.support, b.graph if a.graph is None else a.graph
    if graph is None or common.bit_count() < least:
        return None
    return graph.node("dot", a.node(common, graph), b.node(common, graph))


def terms(a: Vector, b: Vector) -> Iterable[tuple[Entry, Entry]]:
    return zip(a.part(a.support & b.support), b.part(a.support & b.support), strict=True)


def dot(a: Vector, b: Vector, least: int = LONG) -> Entry:
    if (node := long_dot(a, b, least)) is not None:
        return node
    total = 0.0
    for pair in terms(a, b):
        total = add(total, multiply(*pair))
    return total


def matmul(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Of two matrices of entries."""
    if A.shape[1] != len(B):
        raise ValueError(f"shapes {A.shape} and {B.shape} are not aligned")
    least = SHORT if A.size * B.shape[1] > MANY else LONG
    rows, columns = (list(map(Vector, np.asarray(M).tolist())) for M in (A, B.T))
    products = (dot(row, column, least) for row in rows for column in columns)
    return np.fromiter(products, object, len(rows) * len(columns)).reshape(len(rows), len(columns))
