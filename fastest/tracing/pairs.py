"""A complex number as two real entries of a graph. So a function of it need not be holomorphic."""

from typing import Any, TypeAlias

from fastest.kernels.graph.node import Entry, Node, divide, is_exactly
from fastest.kernels.graph.simplify import less, select

Number: TypeAlias = Any  # an entry, or a `Pair`


def paired(a: Number) -> "Pair":
    return a if type(a) is Pair else Pair(a, 0.0)


def parts(a: Number) -> tuple[Entry, ...]:
    return (a.real, a.imag) if type(a) is Pair else (a,)


def node_of(a: Number) -> Node | None:
    """One of its parts that is known only at run time."""
    return a if type(a) is Node else next((part for part in parts(a) if type(part) is Node), None)


def conjugate(a: Number) -> Number:
    return Pair(a.real, -a.imag) if type(a) is Pair else a


def choose(mask: Entry, a: Number, b: Number) -> Number:
    if Pair not in (type(a), type(b)):
        return select(mask, a, b)
    return Pair(*[select(mask, *both) for both in zip(parts(paired(a)), parts(paired(b)), strict=True)])


def quotient(a: Number, b: Number) -> Number:
    return paired(a) / b if Pair in (type(a), type(b)) else a if is_exactly(b, 1) else divide(a, b)


class Pair:
    __slots__ = ("imag", "real")

    def __init__(self, real: Entry, imag: Entry) -> None:
        self.real, self.imag = real, imag

    def __add__(self, other: Number) -> "Pair":
        other = paired(other)
        return Pair(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Number) -> "Pair":
        other = paired(other)
        return Pair(self.real - other.real, self.imag - other.imag)

    def __rsub__(self, other: Number) -> "Pair":
        return paired(other) - self

    def __neg__(self) -> "Pair":
        return Pair(-self.real, -self.imag)

    def __mul__(self, other: Number) -> "Pair":
        (a, b), (c, d) = parts(self), parts(paired(other))
        return Pair(a * c - b * d, a * d + b * c)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Number) -> "Pair":
        other = paired(other)
        if is_exactly(other.imag, 0):
            return Pair(quotient(self.real, other.real), quotient(self.imag, other.real))
        # Smith's method, which squares nothing: both are turned so that the divisor's real part is its larger one.
        turn = less(abs(other.real), abs(other.imag))
        z, w = (Pair(select(turn, a.imag, a.real), select(turn, -a.real, a.imag)) for a in (self, other))
        ratio = quotient(w.imag, w.real)
        return z * Pair(1.0, -ratio) * quotient(1.0, w.real + w.imag * ratio)
