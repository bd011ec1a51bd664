"""Elementary functions of lanes, good to a few units in the last place.

LLVM would call the maths library once for each lane. These are polynomials with no table, so they vectorise,
and they give the same bits at both widths. Only extreme arguments go to the library.
"""

import functools
import math
import struct
from collections.abc import Callable

from fastest.kernels.graph.node import LIBRARY, Entry, Node, apply, equal, select

GUARD = "guard."  # before a function of the C library: see `_guarded`
ONE = 1023 << 52
_MANTISSA = (1 << 52) - 1
ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
# Constants in parts, whose leading ones are so short that their multiples are exact.
_HALF_PI = (1.57079632673412561417e00, 6.07710050630396597660e-11, 2.02226624879595063154e-21)
_LOG_TWO = (6.93147180369123816490e-01, 1.90821492927058770002e-10)


def bits(op: str, a: Entry, b: Entry) -> Node:
    """An integer operation on the bits of a lane, and of another lane or an int."""
    return apply(f"bits.{op}", a, struct.unpack("d", struct.pack("Q", b))[0] if isinstance(b, int) else b)


def _polynomial(x: Node, coefficients: list[float]) -> Node:
    """Horner's rule in x², on the even and the odd terms, which halves the chain of dependent operations."""
    square = x * x
    even, odd = (functools.reduce(lambda total, c: total * square + c, coefficients[i::2][::-1]) for i in (0, 1))
    return even + x * odd


def _guarded(name: str, rare: Entry, fast: Entry, *args: Node) -> Node:
    """`fast`, but in the `rare` lanes the library's function `name`."""
    return apply(GUARD + name, rare, fast, *args)


def _is_extreme(x: Node) -> Node:
    """Whether x is near zero or overflow, or is negative. A NaN is not: gaps in the data make those common."""
    return select(x <= 1e-300, 1.0, x >= 1e300)


def _is_nan(x: Node) -> Node:
    return equal(equal(x, x), 0.0)


def _reduced(x: Node, period: tuple[float, ...]) -> tuple[Node, Node]:
    """x = k period + r. Returns r, and a lane whose low bits hold k."""
    shifted = x * (1 / sum(period)) + ROUNDER
    k = shifted - ROUNDER
    return functools.reduce(lambda r, part: r - k * part, period, x), shifted


def near_axis(angle: Node) -> tuple[Node, Node]:
    """The cosine and the sine of an angle within π/4 of zero."""
    square = angle * angle
    cosine = _polynomial(square, [(-1) ** i / math.factorial(2 * i) for i in range(9)])
    return cosine, angle * _polynomial(square, [(-1) ** i / math.factorial(2 * i + 1) for i in range(8)])


def _sine(name: str, x: Node, quarter_turns: int) -> Node:
    r, k = _reduced(x, _HALF_PI)
    turns = bits("shl", bits("add", k, quarter_turns), 62)
    value = select(bits("and_", turns, 1 << 62), *near_axis(r))
    return _guarded(name, abs(x) >= 1e6, bits("xor", value, bits("and_", turns, 1 << 63)), x)


def sin(x: Node) -> Node:
    return _sine("sin", x, 0)


def cos(x: Node) -> Node:
    return _sine("cos", x, 1)


def _exponential(x: Node, less: float) -> Node:
    """exp x - less = 2ᵏ (exp r - 1) + (2ᵏ - less)."""
    r, k = _reduced(x, _LOG_TWO)
    scale = bits("shl", bits("add", k, 1023), 52)
    return scale * (r * r * _polynomial(r, [1 / math.factorial(i) for i in range(2, 14)]) + r) + (scale - less)


def exp_of_moderate(x: Node) -> Node:
    """For |x| < 700."""
    return _exponential(x, 0.0)


def exp(x: Node) -> Node:
    return _guarded("exp", abs(x) >= 700.0, exp_of_moderate(x), x)


def expm1(x: Node) -> Node:
    return _guarded("expm1", abs(x) >= 700.0, _exponential(x, 1.0), x)


def log_of_normal(u: Node) -> Node:
    """log u = e log 2 + 2 atanh((f - 1)/(f + 1)), where u = 2ᵉ f and f is within √2 of 1."""
    root_half = struct.unpack("Q", struct.pack("d", math.sqrt(0.5)))[0]
    shifted = bits("add", u, ONE - root_half)
    e = bits("or_", bits("lshr", shifted, 52), (1023 + 52) << 52) - (2.0**52 + 1023)
    f = bits("add", bits("and_", shifted, _MANTISSA), root_half)
    s = (f - 1.0) / (f + 1.0)
    return s * _polynomial(s * s, [2 / (2 * i + 1) for i in range(10)]) + e * math.log(2)


def log(x: Node) -> Node:
    return _guarded("log", _is_extreme(x), select(equal(x, x), log_of_normal(x), x), x)


def log2(x: Node) -> Node:
    return log(x) * (1 / math.log(2))


def log10(x: Node) -> Node:
    return log(x) * (1 / math.log(10))


def log1p(x: Node) -> Node:
    u = 1.0 + x
    return _guarded("log1p", _is_extreme(u), log_of_normal(u) + (x - (u - 1.0)) / u, x)


def power(a: Node, b: Node) -> Node:
    """Its relative error grows with the logarithm of the result."""
    x = b * log_of_normal(a)
    return _guarded("pow", select(abs(x) < 700.0, _is_extreme(a) + _is_nan(a), 1.0), _exponential(x, 0.0), a, b)


def cbrt(x: Node) -> Node:
    """Its relative error grows as that of a power does."""
    root = _exponential(log_of_normal(abs(x)) * (1 / 3), 0.0)
    return _guarded("cbrt", _is_extreme(abs(x)) + _is_nan(x), apply("copysign", root, x), x)


def hypot(a: Node, b: Node) -> Node:
    square = a * a + b * b
    return _guarded("hypot", _is_extreme(square) + _is_nan(square), apply("sqrt", square), a, b)


def arctan2(y: Node, x: Node) -> Node:
    """By symmetry the angle is within π/8 of 0 or of π/4."""
    steep = abs(y) > abs(x)
    low, high = select(steep, abs(x), abs(y)), select(steep, abs(y), abs(x))
    turned = low > math.tan(math.pi / 8) * high
    z = select(turned, low - high, low) / select(turned, low + high, high)
    angle = z * _polynomial(z * z, [(-1) ** i / (2 * i + 1) for i in range(20)]) + select(turned, math.pi / 4, 0.0)
    angle = select(steep, math.pi / 2 - angle, angle)
    angle = apply("copysign", select(x < 0.0, math.pi - angle, angle), y)
    return _guarded("atan2", _is_extreme(low + high) + _is_nan(low + high), angle, y, x)


def fmod(a: Node, b: Node) -> Node:
    """Near a multiple of b, the rounding of the quotient could pick the wrong side."""
    rest, margin = a - apply("trunc", a / b) * b, 1e-12 * abs(a)
    return _guarded("fmod", select(abs(rest) < abs(b) - margin, abs(rest) < margin, 1.0), rest, a, b)


def _library(name: str) -> Callable[..., Node]:
    return lambda *args: _guarded(name, 1.0, 0.0, *args)


def _library_if_round(name: str, fast: Node, x: Node) -> Node:
    """`fast`, but the library's last bit where that is within rounding of a number as round as 1/2."""
    return _guarded(name, abs(256.0 * fast - apply("rint", 256.0 * fast)) <= 1e-12, fast, x)


def _whole_if_cube(x: Node) -> Node:
    """The C library's cube root of 27 is not 3. NumPy's is with AVX-512, and is the library's without."""
    root = _library("cbrt")(x)
    whole = apply("rint", root)
    return select(equal(whole * whole * whole, x), whole, root)


# How each operation that is no instruction is written out.
EXPANSIONS: dict[str, Callable[..., Node]] = {
    **{f.__name__: f for f in (sin, cos, exp, expm1, log, log2, log10, log1p, cbrt)},
    **{f.__name__: f for f in (arctan2, hypot, power, fmod)},
    **{LIBRARY + name: _library(name) for name in ("exp", "log", "log2", "log10", "hypot")},
    LIBRARY + "power": _library("pow"),
    LIBRARY + "sin": lambda x: _library_if_round("sin", sin(x), x),
    LIBRARY + "cos": lambda x: _library_if_round("cos", cos(x), x),
    LIBRARY + "cbrt": _whole_if_cube,
}
