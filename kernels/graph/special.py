"""Special functions, as formulas in the graph's own operations. So they vectorise, and have all derivatives."""

import functools
import math
from collections.abc import Sequence

from fastest.kernels.graph.maths import cos, exp, sin
from fastest.kernels.graph.node import Entry, apply, at_most, divide, equal, less, log, operation
from fastest.kernels.graph.simplify import select

_log1p = operation("log1p")
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B₂, B₄, ...
_EULER = 0.5772156649015329
_FAR = 10  # from here on, the asymptotic series are good to rounding
# Chebyshev's approximation to (1 + 2x) exp(x²) erfc(x) for x ≥ 0, in powers of (x - 3.75) / (x + 3.75).
_ERFCX = (
    1.2375126308378275, -0.14024059858554702, 0.003585415485479575, 0.08227673849014977, -0.10880393014246645,
    0.09230432116025894, -0.05869339857631061, 0.028362277420377335, -0.00974657968596217, 0.001755625843431864,
    0.000293714390578856, -0.00029015404203352704, 5.164649341002877e-05, 2.2384138525656757e-05,
    -1.1437980374495534e-05, -9.733875167494142e-07, 1.7419011945194367e-06, -5.741076073013916e-08,
    -2.4851108650210706e-07, 2.3398534313040898e-08, 3.195398612057818e-08, -3.798189797736207e-09,
    -2.618520156503145e-09, 3.2052623379289157e-10,
)  # fmt: skip


def _polynomial(x: Entry, coefficients: Sequence[float]) -> Entry:
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1])


def _size(x: Entry) -> Entry:
    """|x|, with the slope of x at zero."""
    return select(less(x, 0.0), -x, x)


def _zeta_less_one(k: int) -> float:
    """ζ(k) - 1, with the tail of the sum by the Euler–Maclaurin formula."""
    n, terms = 20, enumerate(_BERNOULLI, 1)
    tail = [b * math.perm(k + 2 * j - 2, 2 * j - 1) / math.factorial(2 * j) * n ** (1 - k - 2 * j) for j, b in terms]
    return math.fsum([*(i**-k for i in range(2, n)), n ** (1 - k) / (k - 1), n**-k / 2, *tail])


def _gammaln_of_positive(x: Entry) -> Entry:
    """Near 2 by Taylor's series, to which Γ(x + 1) = x Γ(x) brings all small x. Beyond those, by Stirling's."""
    z = select(less(x, _FAR), x - apply("rint", x), 0.0)
    series = z * _polynomial(z, [1 - _EULER, *[(-1) ** k * _zeta_less_one(k) / k for k in range(2, 28)]])
    whole, product = x - z, 1.0
    for k in range(2, _FAR):
        product = product * select(less(k, whole), z + k, 1.0)
    near = series + select(less(whole, 2.0), -_log1p(z), 0.0)
    inverse = divide(1.0, x)
    stirling = inverse * _polynomial(
        inverse * inverse, [b / (2 * j * (2 * j - 1)) for j, b in enumerate(_BERNOULLI, 1)]
    )
    ln = log(select(less(x, _FAR), select(less(whole, 1.0), x, product), x))
    far = (x - 0.5) * (ln - 1.0) + (math.log(math.tau) - 1) / 2 + stirling
    return select(less(x, _FAR), select(less(whole, 1.0), near - ln, near + ln), far)


def gammaln(x: Entry) -> Entry:
    """log |Γ(x)|. For x < 0 it uses Γ(x) Γ(-x) = -π / (x sin πx)."""
    value = _gammaln_of_positive(_size(x))
    reflected = -log(select(less(x, 0.0), abs(x * sin(math.pi * (x - apply("rint", x))) / math.pi), 1.0)) - value
    return select(less(x, 0.0), reflected, value)


def gamma(x: Entry) -> Entry:
    """It changes sign at each pole."""
    is_positive = select(less(x, 0.0), equal(apply("fmod", apply("floor", x), 2.0), 0.0), 1.0)
    is_pole = less(x, 0.0) * equal(x, apply("floor", x))
    return select(is_pole, math.nan, select(is_positive, 1.0, -1.0) * exp(gammaln(x)))


def digamma(x: Entry) -> Entry:
    """By ψ(x) = ψ(x + 1) - 1 / x and the asymptotic series. For x < 0 it uses ψ(1 - x) - ψ(x) = π cot πx."""
    a = select(less(x, 0.0), 1.0 - x, x)
    inverse, angle = divide(1.0, a + _FAR), math.pi * (x - apply("rint", x))
    series = _polynomial(inverse * inverse, [0.0, *[b / (2 * j) for j, b in enumerate(_BERNOULLI, 1)]])
    value = log(a + _FAR) - 0.5 * inverse - series - sum(divide(1.0, a + k) for k in reversed(range(_FAR)))
    reflected = select(equal(angle, 0.0), math.nan, value - math.pi * divide(cos(angle), sin(angle)))
    return select(less(x, 0.0), reflected, value)


def _erfcx_of_positive(x: Entry) -> Entry:
    return _polynomial(1.0 - divide(7.5, x + 3.75), _ERFCX) * divide(0.5, x + 0.5)


def _bell(x: Entry, scale: float) -> Entry:
    """exp(-scale x²), which is zero before the exponential leaves its fast range."""
    return select(less(750.0, scale * (x * x)), 0.0, exp(-scale * (x * x)))


def erfc(x: Entry) -> Entry:
    tail = _bell(x, 1.0) * _erfcx_of_positive(_size(x))
    return select(less(x, 0.0), 2.0 - tail, tail)


def erfcx(x: Entry) -> Entry:
    value = _erfcx_of_positive(_size(x))
    return select(less(x, 0.0), 2.0 * exp(select(less(x, 0.0), x * x, 0.0)) - value, value)


def erf(x: Entry) -> Entry:
    series = [2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(15)]
    return select(less(abs(x), 0.7), x * _polynomial(x * x, series), 1.0 - erfc(x))


def ndtr(x: Entry) -> Entry:
    tail = 0.5 * _bell(x, 0.5) * _erfcx_of_positive(_size(x) * math.sqrt(0.5))
    return select(less(x, 0.0), tail, 1.0 - tail)


def log_ndtr(x: Entry) -> Entry:
    scaled = 0.5 * _erfcx_of_positive(_size(x) * math.sqrt(0.5))
    return select(less(x, 0.0), log(scaled) - 0.5 * x * x, _log1p(-_bell(x, 0.5) * scaled))


def expit(x: Entry) -> Entry:
    small = exp(-_size(x))
    return divide(select(less(x, 0.0), small, 1.0), 1.0 + small)


def log_expit(x: Entry) -> Entry:
    return select(less(x, 0.0), x, 0.0) - _log1p(exp(-_size(x)))


def logit(p: Entry) -> Entry:
    """Near 1/2 the two logarithms would cancel."""
    return select(at_most(abs(p - 0.5), 0.25), _log1p(divide(2.0 * p - 1.0, 1.0 - p)), log(p) - _log1p(-p))


def xlogy(x: Entry, y: Entry) -> Entry:
    """Zero where x is, even if the logarithm is not finite."""
    return select(
        less(abs(log(y)), math.inf), x * log(y), select(equal(x, 0.0), select(equal(y, y), 0.0, y), x * log(y))
    )
