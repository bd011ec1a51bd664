"""Elementary functions of lanes, good to a few units in the last place.

LLVM would call the maths library once for each lane. These are polynomials with no table, so they vectorise,
and they give the same bits at both widths. Only extreme arguments go to the library.
"""

import functools
import math
import struct

from llvmlite import ir
from numba.core import cgutils

from fastest.kernels.base.aliases import Builder, Operand
from fastest.kernels.base.lanes import DOUBLE, INDEX, WIDTH, Entry, Lane, any_lane, select

ONE = 1023 << 52
_MANTISSA = (1 << 52) - 1
ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
# Constants in parts, whose leading ones are so short that their multiples are exact.
_HALF_PI = (1.57079632673412561417e00, 6.07710050630396597660e-11, 2.02226624879595063154e-21)
_LOG_TWO = (6.93147180369123816490e-01, 1.90821492927058770002e-10)


def bits(op: str, a: Entry, b: Entry) -> Lane:
    """An integer operation on the bits of a lane, and of another lane or an int."""
    return Lane(f"bits.{op}", a, struct.unpack("d", struct.pack("Q", b))[0] if isinstance(b, int) else b)


def _polynomial(x: Lane, coefficients: list[float]) -> Lane:
    """Horner's rule in x², on the even and the odd terms, which halves the chain of dependent operations."""
    square = x * x
    even, odd = (functools.reduce(lambda total, c: total * square + c, coefficients[i::2][::-1]) for i in (0, 1))
    return even + x * odd


def _guarded(name: str, usual: Entry, fast: Entry, *args: Lane) -> Lane:
    """`fast` in the `usual` lanes, and in the others the library's function `name`."""

    def write(builder: Builder, mask: Operand, value: Operand, *operands: Operand) -> Operand:
        kind = ir.FunctionType(DOUBLE, [DOUBLE] * len(operands))
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        rare, wide = builder.fcmp_ordered("==", mask, mask.type(None)), mask.type != DOUBLE
        result = cgutils.alloca_once_value(builder, value)
        with builder.if_then(any_lane(builder, rare), likely=False):
            if wide:
                with cgutils.for_range(builder, INDEX(WIDTH), intp=INDEX) as loop:
                    exact = builder.call(function, [builder.extract_element(a, loop.index) for a in operands])
                    builder.store(builder.insert_element(builder.load(result), exact, loop.index), result)
                builder.store(builder.select(rare, builder.load(result), value), result)
            else:
                builder.store(builder.call(function, operands), result)
        return builder.load(result)

    return Lane(write, usual, fast, *args)


def library(name: str, *args: Lane) -> Lane:
    """The library's function, to the last bit. It is called for each lane."""
    return _guarded(name, 0.0, 0.0, *args)


def library_if_round(name: str, fast: Lane, *args: Lane) -> Lane:
    """`fast`, but the library's last bit where that is within rounding of a number as round as 1/2."""
    return _guarded(name, abs(256.0 * fast - Lane("rint", 256.0 * fast)) > 1e-12, fast, *args)


def _is_normal(x: Lane) -> Lane:
    return select(x > 1e-300, x < 1e300, 0.0)


def _reduced(x: Lane, period: tuple[float, ...]) -> tuple[Lane, Lane]:
    """x = k period + r. Returns r, and a lane whose low bits hold k."""
    shifted = x * (1 / sum(period)) + ROUNDER
    k = shifted - ROUNDER
    return functools.reduce(lambda r, part: r - k * part, period, x), shifted


def near_axis(angle: Lane) -> tuple[Lane, Lane]:
    """The cosine and the sine of an angle within π/4 of zero."""
    square = angle * angle
    cosine = _polynomial(square, [(-1) ** i / math.factorial(2 * i) for i in range(9)])
    return cosine, angle * _polynomial(square, [(-1) ** i / math.factorial(2 * i + 1) for i in range(8)])


def _sine(name: str, x: Lane, quarter_turns: int) -> Lane:
    r, k = _reduced(x, _HALF_PI)
    turns = bits("shl", bits("add", k, quarter_turns), 62)
    value = select(bits("and_", turns, 1 << 62), *near_axis(r))
    return _guarded(name, abs(x) < 1e6, bits("xor", value, bits("and_", turns, 1 << 63)), x)


def sin(x: Lane) -> Lane:
    return _sine("sin", x, 0)


def cos(x: Lane) -> Lane:
    return _sine("cos", x, 1)


def _exponential(x: Lane, less: float) -> Lane:
    """exp x - less = 2ᵏ (exp r - 1) + (2ᵏ - less)."""
    r, k = _reduced(x, _LOG_TWO)
    scale = bits("shl", bits("add", k, 1023), 52)
    return scale * (r * r * _polynomial(r, [1 / math.factorial(i) for i in range(2, 14)]) + r) + (scale - less)


def exp_of_moderate(x: Lane) -> Lane:
    """For |x| < 700."""
    return _exponential(x, 0.0)


def exp(x: Lane) -> Lane:
    return _guarded("exp", abs(x) < 700.0, exp_of_moderate(x), x)


def expm1(x: Lane) -> Lane:
    return _guarded("expm1", abs(x) < 700.0, _exponential(x, 1.0), x)


def log_of_normal(u: Lane) -> Lane:
    """log u = e log 2 + 2 atanh((f - 1)/(f + 1)), where u = 2ᵉ f and f is within √2 of 1."""
    root_half = struct.unpack("Q", struct.pack("d", math.sqrt(0.5)))[0]
    shifted = bits("add", u, ONE - root_half)
    e = bits("or_", bits("lshr", shifted, 52), (1023 + 52) << 52) - (2.0**52 + 1023)
    f = bits("add", bits("and_", shifted, _MANTISSA), root_half)
    s = (f - 1.0) / (f + 1.0)
    return s * _polynomial(s * s, [2 / (2 * i + 1) for i in range(10)]) + e * math.log(2)


def log(x: Lane) -> Lane:
    return _guarded("log", _is_normal(x), log_of_normal(x), x)


def log2(x: Lane) -> Lane:
    return log(x) * (1 / math.log(2))


def log10(x: Lane) -> Lane:
    return log(x) * (1 / math.log(10))


def log1p(x: Lane) -> Lane:
    u = 1.0 + x
    return _guarded("log1p", _is_normal(u), log_of_normal(u) + (x - (u - 1.0)) / u, x)


def power(a: Lane, b: Lane) -> Lane:
    """Its relative error grows with the logarithm of the result."""
    x = b * log_of_normal(a)
    return _guarded("pow", select(_is_normal(a), abs(x) < 700.0, 0.0), _exponential(x, 0.0), a, b)


def cbrt(x: Lane) -> Lane:
    """Its relative error grows as that of a power does."""
    root = _exponential(log_of_normal(abs(x)) * (1 / 3), 0.0)
    return _guarded("cbrt", _is_normal(abs(x)), Lane("copysign", root, x), x)


def hypot(a: Lane, b: Lane) -> Lane:
    square = a * a + b * b
    return _guarded("hypot", _is_normal(square), Lane("sqrt", square), a, b)


def arctan2(y: Lane, x: Lane) -> Lane:
    """By symmetry the angle is within π/8 of 0 or of π/4."""
    steep = abs(y) > abs(x)
    low, high = select(steep, abs(x), abs(y)), select(steep, abs(y), abs(x))
    turned = low > math.tan(math.pi / 8) * high
    z = select(turned, low - high, low) / select(turned, low + high, high)
    angle = z * _polynomial(z * z, [(-1) ** i / (2 * i + 1) for i in range(20)]) + select(turned, math.pi / 4, 0.0)
    angle = select(steep, math.pi / 2 - angle, angle)
    angle = Lane("copysign", select(x < 0.0, math.pi - angle, angle), y)
    return _guarded("atan2", _is_normal(low + high), angle, y, x)


def fmod(a: Lane, b: Lane) -> Lane:
    """Near a multiple of b, the rounding of the quotient could pick the wrong side."""
    rest, margin = a - Lane("trunc", a / b) * b, 1e-12 * abs(a)
    return _guarded("fmod", select(abs(rest) >= margin, abs(rest) < abs(b) - margin, 0.0), rest, a, b)
