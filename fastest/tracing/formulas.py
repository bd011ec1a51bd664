"""NumPy's functions of numbers, in terms of the operations that a graph has.

An operand is a float, a node, or a `Pair` of them. Operations on floats alone are done at once.
"""

import math
import operator
from collections.abc import Callable
from typing import TypeAlias

from fastest.kernels.graph import special
from fastest.kernels.graph.maths import cos, exp, is_infinite, power, sign, sin, whole_power
from fastest.kernels.graph.node import Entry, Node, add, at_most, equal, less, log, multiply, operation, sqrt, subtract
from fastest.kernels.graph.simplify import select
from fastest.tracing.pairs import Pair, conjugate
from fastest.tracing.pairs import quotient as divide

Real: TypeAlias = Entry

floor, rint, cbrt, arctan2, _hypot = map(operation, ("floor", "rint", "cbrt", "arctan2", "hypot"))
expm1, log1p, log2, log10, fmod, exact = map(operation, ("expm1", "log1p", "log2", "log10", "fmod", "exact"))


def _odd(of_positive: Callable[[Real], Real]) -> Callable[[Real], Real]:
    """Without `abs`, whose slope at zero is zero."""

    def function(a: Real) -> Real:
        side = select(less(a, 0.0), -1.0, 1.0)
        return side * of_positive(side * a)

    return function


def _maximum(a: Real, b: Real) -> Real:
    return select(less(a, b), b, select(equal(b, b), a, b))


def _minimum(a: Real, b: Real) -> Real:
    return select(less(b, a), b, select(equal(b, b), a, b))


def is_nan(a: Real) -> Real:
    return 1.0 - equal(a, a)


def _or_nan(a: Real, result: Real) -> Real:
    return select(equal(a, a), result, a)


def _is_negative(a: Real) -> Real:
    """-0.0 is, too."""
    return less(a + divide(1.0, a), 0.0)


def _truth(a: Real) -> Real:
    return select(a, 1.0, 0.0)


def _wraps(a: Real, b: Real) -> Real:
    """Whether C's remainder has the wrong sign for Python's."""
    return less(fmod(a, b) * sign(b), 0.0)


def _floor_divide(a: Real, b: Real) -> Real:
    return select(equal(b, 0.0), divide(a, b), rint(divide(a - fmod(a, b), b)) - _wraps(a, b))


def hypot(a: Real, b: Real) -> Real:
    return abs(a) if b == 0 else abs(b) if a == 0 else _hypot(a, b)


def _logaddexp(a: Real, b: Real) -> Real:
    high, low = select(less(a, b), b, a), select(less(a, b), a, b)
    return select(is_infinite(high) * equal(low, low), high, high + log1p(exp(low - high)))


# These two go by half the argument, since its exponential overflows before they do.
def _sinh(a: Real) -> Real:
    up, down = expm1(0.5 * a), expm1(-(0.5 * a))
    return 0.5 * (up - down) * (up + down + 2.0)


def _cosh(a: Real) -> Real:
    span = expm1(0.5 * a) - expm1(-(0.5 * a))
    return 1.0 + 0.5 * span * span


def _area(a: Real, excess: Real) -> Real:
    """log(1 + excess), which is log 2a where the `excess` would overflow."""
    far = less(1e150, a)
    return log1p(select(far, a, excess)) + far * math.log(2)


def sinc(a: Real) -> Real:
    """Near zero the slope of the quotient is all rounding, so there it is a series."""
    y = math.pi * a
    series = 1.0 + y * y * (-1 / 6 + y * y * (1 / 120 - y * y * (1 / 5040)))
    return select(less(y * y, 1e-3), series, divide(sin(y), y))


def interpolated(x: Real, *knots: Real) -> Real:
    """`knots` are the places, and then the values."""
    xp, fp = knots[: len(knots) // 2], knots[len(knots) // 2 :]
    result = _or_nan(x, fp[0])
    for left, right, low, high in zip(xp, xp[1:], fp, fp[1:], strict=False):
        result = select(at_most(left, x), low + (x - left) * divide(high - low, right - left), result)
    return select(at_most(xp[-1], x), fp[-1], result)


def _halves(a: Real) -> tuple[Real, Real]:
    """Two numbers of 26 bits that add up to a."""
    high = (2.0**27 + 1) * a - ((2.0**27 + 1) * a - a)
    return high, a - high


def _product_error(a: Real, b: Real) -> Real:
    """What rounding takes from a b, by Dekker's method."""
    (a1, a2), (b1, b2) = _halves(a), _halves(b)
    return a1 * b1 - a * b + a1 * b2 + a2 * b1 + a2 * b2


def rounded(a: Real, digits: int, in_decimal: bool) -> Real:
    """NumPy scales and rounds. Python's floats round `in_decimal`: 0.15 is below the tie that 10 × 0.15 makes."""
    scale = 10.0 ** abs(digits)
    scaled = exact(a * scale if digits >= 0 else divide(a, scale))
    whole = rint(scaled)
    if in_decimal:
        error = exact(_product_error(a, scale) if digits >= 0 else a - scaled * scale - _product_error(scaled, scale))
        whole = select(equal(abs(exact(scaled - whole)), 0.5), rint(scaled + 0.25 * sign(error)), whole)
    result = divide(whole, scale) if digits >= 0 else whole * scale
    return select(less(abs(scaled), 2.0**52), result, a) if in_decimal else result


REAL: dict[str, Callable[..., Real]] = {
    "add": add,
    "subtract": subtract,
    "multiply": multiply,
    "divide": divide,
    "negative": operator.neg,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "real": lambda a: a,
    "imag": lambda a: 0.0,
    "reciprocal": lambda a: divide(1.0, a),
    "square": lambda a: a * a,
    "sqrt": sqrt,
    "cbrt": cbrt,
    "power": power,
    "float_power": power,
    "hypot": hypot,
    "absolute": abs,
    "fabs": abs,
    "sign": lambda a: _or_nan(a, sign(a)),
    "copysign": lambda a, b: select(_is_negative(b), -abs(a), abs(a)),
    "heaviside": lambda a, b: select(equal(a, 0.0), b, _or_nan(a, less(0.0, a))),
    "maximum": _maximum,
    "minimum": _minimum,
    "fmax": lambda a, b: select(less(a, b), b, select(equal(a, a), a, b)),
    "fmin": lambda a, b: select(less(b, a), b, select(equal(a, a), a, b)),
    "floor": floor,
    "ceil": lambda a: -floor(-a),
    "rint": rint,
    "trunc": lambda a: sign(a) * floor(abs(a)),
    "floor_divide": _floor_divide,
    "remainder": lambda a, b: select(_wraps(a, b), fmod(a, b) + b, fmod(a, b)),
    "fmod": fmod,
    "exp": exp,
    "exp2": lambda a: power(2.0, a),
    "expm1": expm1,
    "log": log,
    "log2": log2,
    "log10": log10,
    "log1p": log1p,
    "logaddexp": _logaddexp,
    "sin": sin,
    "cos": cos,
    "tan": lambda a: sin(a) / cos(a),
    "arcsin": lambda a: arctan2(a, sqrt((1.0 - a) * (1.0 + a))),
    "arccos": lambda a: arctan2(sqrt((1.0 - a) * (1.0 + a)), a),
    "arctan": lambda a: arctan2(a, 1.0),
    "arctan2": arctan2,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _odd(lambda a: divide(-expm1(-2.0 * a), 2.0 + expm1(-2.0 * a))),
    "arcsinh": _odd(lambda a: _area(a, a + a * a / (1.0 + sqrt(a * a + 1.0)))),
    "arccosh": lambda a: _area(a, (a - 1.0) + sqrt(a - 1.0) * sqrt(a + 1.0)),
    "arctanh": lambda a: 0.5 * (log1p(a) - log1p(-a)),
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    "less": less,
    "less_equal": at_most,
    "greater": lambda a, b: less(b, a),
    "greater_equal": lambda a, b: at_most(b, a),
    "equal": equal,
    "not_equal": lambda a, b: 1.0 - equal(a, b),
    "isnan": is_nan,
    "isinf": is_infinite,
    "isfinite": lambda a: less(abs(a), math.inf),
    "logical_and": lambda a, b: select(a, _truth(b), 0.0),
    "logical_or": lambda a, b: select(a, 1.0, _truth(b)),
    "logical_xor": lambda a, b: 1.0 - equal(_truth(a), _truth(b)),
    "logical_not": lambda a: equal(a, 0.0),
    "where": select,
}
REAL |= {f"bitwise_{name}": REAL[f"logical_{name}"] for name in ("and", "or", "xor")} | {"invert": REAL["logical_not"]}

# The ufuncs of scipy.special, by their names.
SPECIAL = {name: getattr(special, name) for name in ("gammaln", "erf", "erfc", "erfcx", "ndtr", "log_ndtr")}
SPECIAL |= {name: getattr(special, name) for name in ("gamma", "expit", "log_expit", "logit", "xlogy")}
SPECIAL |= {"psi": special.digamma}
REAL |= SPECIAL


def _jumping(formula: Callable[..., Real]) -> Callable[..., Real]:
    return lambda *args: formula(*map(exact, args))


_JUMPS = "sign heaviside floor ceil rint trunc floor_divide remainder fmod less less_equal greater greater_equal"
REAL |= {name: _jumping(REAL[name]) for name in (*_JUMPS.split(), "equal", "not_equal")}


def _complex_exp(z: Pair) -> Pair:
    return Pair(exp(z.real) * cos(z.imag), exp(z.real) * sin(z.imag))


def _complex_log(z: Pair) -> Pair:
    return Pair(log(hypot(z.real, z.imag)), arctan2(z.imag, z.real))


def _complex_sqrt(z: Pair) -> Pair:
    left, side = less(z.real, 0.0), select(_is_negative(z.imag), -1.0, 1.0)
    large = sqrt(0.5 * hypot(z.real, z.imag) + 0.5 * select(left, -z.real, z.real))
    small = select(equal(large, 0.0), 0.0, z.imag * divide(0.5, large))
    return Pair(select(left, side * small, large), select(left, side * large, small))


def _complex_power(z: Pair, w: Pair) -> Pair:
    one = Pair(1.0, 0.0)
    if w.imag != 0 or type(w.real) is Node or not (abs(w.real) <= 64 and w.real.is_integer()):
        result, vanishes = _complex_exp(w * _complex_log(z)), equal(hypot(z.real, z.imag), 0.0) * less(0.0, w.real)
        return Pair(select(vanishes, 0.0, result.real), select(vanishes, 0.0, result.imag))
    result = whole_power(z, int(abs(w.real))) if w.real else one
    return result if w.real >= 0 else one / result


def _complex_sin(z: Pair) -> Pair:
    return Pair(sin(z.real) * _cosh(z.imag), cos(z.real) * _sinh(z.imag))


def _complex_cos(z: Pair) -> Pair:
    return Pair(cos(z.real) * _cosh(z.imag), -sin(z.real) * _sinh(z.imag))


def _complex_tanh(z: Pair) -> Pair:
    """(sinh x cosh x + i sin y cos y) / (sinh² x + cos² y), with both divided by cosh² x."""
    a, sech = REAL["tanh"](z.real), divide(1.0, _cosh(z.real))
    b, c = sin(z.imag) * sech, cos(z.imag) * sech
    return Pair(a, b * c) / Pair(a * a + c * c, 0.0)


_J, _MINUS_J = Pair(0.0, 1.0), Pair(0.0, -1.0)
COMPLEX: dict[str, Callable[..., Real]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "positive": lambda z: z,
    "conjugate": conjugate,
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "reciprocal": lambda z: Pair(1.0, 0.0) / z,
    "square": lambda z: z * z,
    "sqrt": _complex_sqrt,
    "power": _complex_power,
    "absolute": lambda z: hypot(z.real, z.imag),
    "exp": _complex_exp,
    "log": _complex_log,
    "sin": _complex_sin,
    "cos": _complex_cos,
    "tan": lambda z: _MINUS_J * _complex_tanh(_J * z),
    "sinh": lambda z: _MINUS_J * _complex_sin(_J * z),
    "cosh": lambda z: _complex_cos(_J * z),
    "tanh": _complex_tanh,
    "equal": lambda z, w: equal(z.real, w.real) * equal(z.imag, w.imag),
    "not_equal": lambda z, w: 1.0 - equal(z.real, w.real) * equal(z.imag, w.imag),
    "isnan": lambda z: _truth(is_nan(z.real) + is_nan(z.imag)),
    "isfinite": lambda z: REAL["isfinite"](z.real) * REAL["isfinite"](z.imag),
    "where": lambda mask, z, w: Pair(select(mask.real, z.real, w.real), select(mask.real, z.imag, w.imag)),
}
