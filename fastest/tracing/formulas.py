"""NumPy's functions of numbers, in terms of the operations that a program has.

An operand is a float, a `Value` on a tape, or a complex number: Python's, or a `Pair`. Operations on floats
alone are done at once, and so are those with a zero or a one.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from fastest.kernels.nonlinear import program as p
from fastest.tracing.tape import Tape

Real: TypeAlias = Any  # a float, or a `Value`


def _operator(function: Callable[[Real, Real], Real]) -> tuple[Real, Real]:
    return (lambda a, b: function(a, b)), (lambda a, b: function(b, a))


def _primitive(op: int, on_numbers: Callable[..., Real]) -> Callable[..., Real]:
    def apply(*args: Real) -> Real:
        for a in args:
            if type(a) is Value:
                tape = a.tape
                return Value(tape, tape.record(op, *[b.at if type(b) is Value else tape.number(b) for b in args]))
        return float(on_numbers(*args))

    return apply


_add, _subtract = _primitive(p.ADD, operator.add), _primitive(p.SUBTRACT, operator.sub)
_multiply, _divide = _primitive(p.MULTIPLY, operator.mul), _primitive(p.DIVIDE, np.divide)
_select, _power = _primitive(p.SELECT, np.where), _primitive(p.POWER, np.power)
negative, absolute = _primitive(p.NEGATE, operator.neg), _primitive(p.ABS, abs)
less, at_most = _primitive(p.LESS, operator.lt), _primitive(p.AT_MOST, operator.le)
equal, sqrt = _primitive(p.EQUAL, operator.eq), _primitive(p.SQRT, np.sqrt)
floor, rint = _primitive(p.FLOOR, np.floor), _primitive(p.RINT, np.rint)
sin, cos, arctan2 = _primitive(p.SIN, np.sin), _primitive(p.COS, np.cos), _primitive(p.ARCTAN2, np.arctan2)
exp, expm1 = _primitive(p.EXP, np.exp), _primitive(p.EXPM1, np.expm1)
log, log1p, fmod = _primitive(p.LOG, np.log), _primitive(p.LOG1P, np.log1p), _primitive(p.FMOD, np.fmod)


def add(a: Real, b: Real) -> Real:
    return b if a == 0 else a if b == 0 else _add(a, b)


def subtract(a: Real, b: Real) -> Real:
    return a if b == 0 else -b if a == 0 else _subtract(a, b)


def multiply(a: Real, b: Real) -> Real:
    return 0.0 if a == 0 or b == 0 else b if a == 1 else a if b == 1 else _multiply(a, b)


def divide(a: Real, b: Real) -> Real:
    return a if b == 1 else _divide(a, b)


def select(mask: Real, a: Real, b: Real) -> Real:
    if type(mask) is not Value:
        return a if mask else b
    same = a.at == b.at if type(a) is type(b) is Value else a == b
    return a if same else _select(mask, a, b)


class Value:
    """The result of one instruction."""

    __slots__ = ("at", "tape")

    def __init__(self, tape: Tape, at: int) -> None:
        self.tape, self.at = tape, at

    __add__, __radd__ = _operator(add)
    __sub__, __rsub__ = _operator(subtract)
    __mul__, __rmul__ = _operator(multiply)
    __truediv__, __rtruediv__ = _operator(divide)

    def __neg__(self) -> Real:
        return negative(self)


def _whole_power(a: Real, exponent: int) -> Real:
    if exponent < 2:
        return a
    half = _whole_power(a, exponent // 2)
    return half * half * a if exponent % 2 else half * half


def power(a: Real, b: Real) -> Real:
    if type(a) is not Value or type(b) is Value or not (abs(b) <= 64 and (2 * b).is_integer()):
        return _power(a, b)
    whole = _whole_power(a, int(abs(b))) if abs(b) >= 1 else 1.0
    result = whole if b.is_integer() else whole * sqrt(a)
    return result if b >= 0 else 1.0 / result


def sign(a: Real) -> Real:
    return less(0.0, a) - less(a, 0.0)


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


def _truth(a: Real) -> Real:
    return select(a, 1.0, 0.0)


def _remainder(a: Real, b: Real) -> Real:
    return select(less(fmod(a, b) * sign(b), 0.0), fmod(a, b) + b, fmod(a, b))


def hypot(a: Real, b: Real) -> Real:
    return sqrt(a * a + b * b)


def _sinh(a: Real) -> Real:
    return 0.5 * (expm1(a) - expm1(-a))


def _cosh(a: Real) -> Real:
    return 0.5 * (exp(a) + exp(-a))


REAL: dict[str, Callable[..., Real]] = {
    "add": add,
    "subtract": subtract,
    "multiply": multiply,
    "divide": divide,
    "negative": negative,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "real": lambda a: a,
    "imag": lambda a: 0.0,
    "reciprocal": lambda a: divide(1.0, a),
    "square": lambda a: a * a,
    "sqrt": sqrt,
    "cbrt": _odd(lambda a: power(a, 1 / 3)),
    "power": power,
    "float_power": power,
    "hypot": hypot,
    "absolute": absolute,
    "fabs": absolute,
    "sign": sign,
    "copysign": lambda a, b: select(less(b, 0.0), -absolute(a), absolute(a)),
    "heaviside": lambda a, b: select(equal(a, 0.0), b, less(0.0, a)),
    "maximum": _maximum,
    "minimum": _minimum,
    "fmax": lambda a, b: select(less(a, b), b, select(equal(a, a), a, b)),
    "fmin": lambda a, b: select(less(b, a), b, select(equal(a, a), a, b)),
    "floor": floor,
    "ceil": lambda a: -floor(-a),
    "rint": rint,
    "trunc": lambda a: sign(a) * floor(absolute(a)),
    "floor_divide": lambda a, b: rint(divide(a - _remainder(a, b), b)),
    "remainder": _remainder,
    "fmod": fmod,
    "exp": exp,
    "exp2": lambda a: exp(a * math.log(2)),
    "expm1": expm1,
    "log": log,
    "log2": lambda a: log(a) / math.log(2),
    "log10": lambda a: log(a) / math.log(10),
    "log1p": log1p,
    "logaddexp": lambda a, b: select(less(a, b), b + log1p(exp(a - b)), a + log1p(exp(b - a))),
    "sin": sin,
    "cos": cos,
    "tan": lambda a: sin(a) / cos(a),
    "arcsin": lambda a: arctan2(a, sqrt((1.0 - a) * (1.0 + a))),
    "arccos": lambda a: arctan2(sqrt((1.0 - a) * (1.0 + a)), a),
    "arctan": lambda a: arctan2(a, 1.0),
    "arctan2": arctan2,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _odd(lambda a: -expm1(-2.0 * a) / (2.0 + expm1(-2.0 * a))),
    "arcsinh": _odd(lambda a: log1p(a + a * a / (1.0 + hypot(a, 1.0)))),
    "arccosh": lambda a: log1p((a - 1.0) + sqrt((a - 1.0) * (a + 1.0))),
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
    "isnan": lambda a: 1.0 - equal(a, a),
    "isfinite": lambda a: less(absolute(a), math.inf),
    "logical_and": lambda a, b: select(a, _truth(b), 0.0),
    "logical_or": lambda a, b: select(a, 1.0, _truth(b)),
    "logical_not": lambda a: equal(a, 0.0),
    "where": select,
}
REAL |= {"bitwise_and": REAL["logical_and"], "bitwise_or": REAL["logical_or"], "invert": REAL["logical_not"]}


class Pair:
    """A complex number as two real ones. So a function of it need not be holomorphic."""

    __slots__ = ("imag", "real")

    def __init__(self, real: Real, imag: Real) -> None:
        self.real, self.imag = real, imag

    def __add__(self, other: "Pair") -> "Pair":
        return Pair(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Pair") -> "Pair":
        return Pair(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Pair") -> "Pair":
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Pair(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: "Pair") -> "Pair":
        if other.imag == 0:
            return Pair(divide(self.real, other.real), divide(self.imag, other.real))
        size = other.real * other.real + other.imag * other.imag
        return self * Pair(divide(other.real, size), divide(-other.imag, size))


def _polar(size: Real, angle: Real) -> Pair:
    return Pair(size * cos(angle), size * sin(angle))


def _complex_exp(z: Pair) -> Pair:
    return _polar(exp(z.real), z.imag)


def _complex_log(z: Pair) -> Pair:
    return Pair(0.5 * log(z.real * z.real + z.imag * z.imag), arctan2(z.imag, z.real))


def _complex_power(z: Pair, w: Pair) -> Pair:
    one = Pair(1.0, 0.0)
    if w.imag != 0 or type(w.real) is Value or not (abs(w.real) <= 64 and w.real.is_integer()):
        return _complex_exp(w * _complex_log(z))
    result = _whole_power(z, int(abs(w.real))) if w.real else one
    return result if w.real >= 0 else one / result


def _complex_sin(z: Pair) -> Pair:
    return Pair(sin(z.real) * _cosh(z.imag), cos(z.real) * _sinh(z.imag))


def _complex_cos(z: Pair) -> Pair:
    return Pair(cos(z.real) * _cosh(z.imag), -sin(z.real) * _sinh(z.imag))


def _complex_tanh(z: Pair) -> Pair:
    a, b = REAL["tanh"](z.real), REAL["tan"](z.imag)
    return Pair(a, b) / Pair(1.0, a * b)


_J, _MINUS_J = Pair(0.0, 1.0), Pair(0.0, -1.0)
COMPLEX: dict[str, Callable[..., Real]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": lambda z: Pair(-z.real, -z.imag),
    "positive": lambda z: z,
    "conjugate": lambda z: Pair(z.real, -z.imag),
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "reciprocal": lambda z: Pair(1.0, 0.0) / z,
    "square": lambda z: z * z,
    "sqrt": lambda z: _polar(sqrt(hypot(z.real, z.imag)), 0.5 * arctan2(z.imag, z.real)),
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
    "where": lambda mask, z, w: Pair(select(mask.real, z.real, w.real), select(mask.real, z.imag, w.imag)),
}
