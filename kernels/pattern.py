"""Constant folding for small matrices: the entries that are always 0 or 1 become part of a kernel's type.

The other entries of all tables are packed into one. A kernel then finds the matrices of a step at one address, and
skips the products with zeros and ones.
"""

from typing import ClassVar

import numpy as np

from fastest.kernels.base.aliases import Table
from fastest.kernels.base.matrix import Matrix, small
from fastest.kernels.base.path import arrays, mapped
from fastest.kernels.base.static import Static
from fastest.kernels.graph.function import Function
from fastest.kernels.graph.node import Node, ordered


def _spelled(known: Table) -> str:
    if isinstance(known, tuple):
        return f"({' '.join(map(_spelled, known))})"
    if isinstance(known, np.ndarray):
        return "/".join("".join("01"[int(a)] if a == a else "x" for a in row) for row in known.tolist())
    return known.name if isinstance(known, Static) else str(known)


def entries_known(table: np.ndarray) -> np.ndarray:
    """The matrix of a shared table's entries that are 0 or 1 at every step, with NaN for the rest."""
    first = table[0]
    return np.where((table == first).all(axis=0) & ((first == 0) | (first == 1)), first, np.nan)


def columns_known(table: np.ndarray) -> np.ndarray:
    """Likewise, but only the columns of zeros. Single zeros of a computed table come and go with its rounding."""
    return np.where(table.any(axis=(0, 1)), np.nan, np.zeros(table.shape[1:]))


class Pattern(Static):
    """Nested tuples of what is known of each table. Their other members are part of the pattern as they are."""

    _made: ClassVar[dict[str, "Pattern"]] = {}

    def __init__(self, name: str, known: Table) -> None:
        super().__init__(name)
        self.known = known

    @classmethod
    def of(cls, known: Table) -> "Pattern":
        """Equal patterns are one object, by which their machine code is found."""
        name = f"pattern{_spelled(known)}"
        return cls._made.get(name) or cls._made.setdefault(name, cls(name, known))

    def packed(self, tables: Table) -> np.ndarray:
        """The table, (steps, numbers, 1), of the entries of `tables` that are not constants."""
        free = [a[:, np.isnan(known)] for a, known in zip(arrays(tables), arrays(self.known), strict=True)]
        steps = np.arange(max(map(len, free)))
        columns = [a.take(steps, axis=0, mode="clip") for a in free]
        return np.ascontiguousarray(np.concatenate([*columns, np.zeros((len(steps), 1))], axis=1)[..., None])

    def unpacked(self, row: Matrix) -> Table:
        """In `@algebra` code: the matrices of one step. What is computed from them must go through `simplified`."""
        free = iter(row.flat)
        return mapped(
            lambda known: small([[Node("kept", a) if a == a else next(free) for a in r] for r in known]), self.known
        )


def simplified(results: Matrix) -> Matrix:
    """Nested tuples of matrices, without the operations on zeros and ones.

    Dropping these only now leaves every other operation as it was, so finite results keep their bits.
    """
    entries = [entry for matrix in arrays(results) for entry in matrix.flat]
    inputs = [node for node in ordered(entries) if node.op == "input"]
    shortened = iter(Function(inputs, entries)(inputs))

    def rebuilt(matrix: Matrix) -> Matrix:
        """At the width that it had, even if it is now a constant."""
        out = [[next(shortened) for _ in row] for row in matrix]
        if getattr(matrix[0, 0], "wide", False) and not getattr(out[0][0], "wide", False):
            out[0][0] = Node(lambda _, value: value, out[0][0], wide=True)
        return small(out)

    return mapped(rebuilt, results)
