"""Functions of entries that the derivatives and the tracer share."""

import math

from fastest.kernels.graph.node import Entry, Node, apply, divide, equal, less, operation, sqrt

sin, cos, exp = map(operation, ("sin", "cos", "exp"))


def sign(a: Entry) -> Entry:
    return less(0.0, a) - less(a, 0.0)


def is_infinite(a: Entry) -> Entry:
    return equal(abs(a), math.inf)


def whole_power(a: Entry, exponent: int) -> Entry:
    if exponent < 2:
        return a
    half = whole_power(a, exponent // 2)
    return half * half * a if exponent % 2 else half * half


def is_simple_exponent(b: Entry) -> bool:
    """Whether the power is made of products and a square root."""
    return not isinstance(b, Node) and abs(b) <= 64 and float(2 * b).is_integer()


def power(a: Entry, b: Entry) -> Entry:
    if not isinstance(a, Node) or not is_simple_exponent(b):
        return apply("power", a, b)
    whole = whole_power(a, int(abs(b))) if abs(b) >= 1 else 1.0
    result = whole if float(b).is_integer() else whole * sqrt(a)
    return result if b >= 0 else divide(1.0, result)
