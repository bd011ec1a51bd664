"""The mass, mean and variance of exp(-((a s - b)² + c s) / 2) on 0 ≤ s ≤ 1: a Gaussian that is cut at both ends.

The textbook formulas cancel where the peak lies far outside the interval, and where the density is nearly level. So
the moments here are taken about the highest point, from those of the Gaussian's tails; or else by a Taylor series.
"""

import math
from typing import NamedTuple

from fastest.kernels.graph.elementary import exp_of_moderate
from fastest.kernels.graph.node import Entry, select

LEVEL = 0.1  # the steepest slope of the exponent that takes the series
TERMS = 12  # of the series
ROOT_TAU = math.sqrt(math.tau)
# Chebyshev's approximation to (z + 4) J₂ / J₁ for z ≥ 0, in powers of (z - 4) / (z + 4). See `_tail`.
_RATIO = (
    3.459869934984984, -1.8535921784840184, 0.1495019949760058, 0.4457430557372073, -0.15868676372194826,
    -0.13000728110169513, 0.08245713458234898, 0.04192779312996015, -0.03849620549031536, -0.014672816536026641,
    0.017241534386274283, 0.005568947485594625, -0.007503531043123571, -0.0022756427331393036, 0.0031652195209747117,
    0.0009744287473284118, -0.0012724400914746255, -0.0004157265612505017, 0.0004661869320482156,
    0.0001635283932208365, -0.00014210940058380486, -5.29893134358705e-05, 3.068949432880963e-05,
    1.195865846705303e-05, -3.370498545806792e-06, -1.3520532247269193e-06,
)  # fmt: skip

Integrals = tuple[Entry, ...]  # of 1, t and t², each times a density


class Truncated(NamedTuple):
    """The integral is `mass` times exp(`log_scale`)."""

    log_scale: Entry
    mass: Entry
    mean: Entry
    variance: Entry


def decayed(drop: Entry) -> Entry:
    """exp(-drop). It is zero below 1e-130, since products that underflow are slow."""
    return select(drop < 300.0, exp_of_moderate(-drop), 0.0)


def _polynomial(x: Entry, coefficients: tuple[float, ...]) -> Entry:
    """By Estrin's scheme, whose products do not wait for each other."""
    terms: list[Entry] = list(coefficients)
    while len(terms) > 1:
        terms, x = [low + x * high for low, high in zip(terms[::2], [*terms[1::2], 0.0], strict=False)], x * x
    return terms[0]


def _tail(z: Entry) -> Integrals:
    """Jₙ = ∫ tⁿ exp(-z t - t² / 2) dt over t > 0, for z ≥ 0. J₀ is Mills' ratio, a multiple of erfcx(z / √2).

    J₁ = 1 - z J₀ and J₂ = J₀ - z J₁ cancel for large z. Solved from the ratio J₂ / J₁, they do not.
    """
    inverse = 1.0 / (z + 4.0)
    ratio = _polynomial(1.0 - 8.0 * inverse, _RATIO) * inverse
    first = 1.0 / (z * (z + ratio) + 1.0)
    return (z + ratio) * first, first, ratio * first


def _beyond(tail: Integrals, distance: Entry, drop: Entry) -> Integrals:
    """A tail that starts at some distance from the highest point, and lower by `drop` in the exponent."""
    (J0, J1, J2), height = tail, decayed(drop)
    first = J1 + distance * J0
    return height * J0, height * first, height * (J2 + distance * (J1 + first))


def _higher_end(a: Entry, b: Entry, c: Entry) -> tuple[Entry, Entry]:
    """Whether the density is higher at 1 than at 0, and how steeply it falls from that end, in the exponent."""
    at_0, at_1 = 0.5 * c - a * b, 0.5 * c + a * (a - b)
    return at_0 + at_1 < 0.0, select(at_0 + at_1 < 0.0, -at_1, at_0)


def _about(s: Entry, integrals: Integrals, unit: Entry, a: Entry, b: Entry, c: Entry) -> Truncated:
    """From the integrals over t, where s + `unit` t runs through the interval."""
    (mass, first, second), residual = integrals, a * s - b
    shift, square = first * (1.0 / mass), second * (1.0 / mass)
    variance = (square - shift * shift) * (unit * unit)
    return Truncated(-0.5 * (residual * residual + c * s), mass * abs(unit), s + unit * shift, variance)


def is_level(a: Entry, b: Entry, c: Entry) -> Entry:
    """Whether to take `by_series`. As in all these, a is not negative."""
    return _higher_end(a, b, c)[1] + a * a < LEVEL


def by_tails(a: Entry, b: Entry, c: Entry) -> Truncated:
    """The interval is that from `near` to `far` of a standard Gaussian, starting at its higher end."""
    (is_flipped, slope), inverse = _higher_end(a, b, c), 1.0 / a
    near = slope * inverse
    far, to_peak, tail = near + a, select(near < 0.0, -near, 0.0), _tail(abs(near))
    left = _beyond(tail, to_peak, 0.5 * (near * near))
    right = _beyond(_tail(far), length := a - to_peak, length * (far - 0.5 * length))
    whole = ROOT_TAU - left[0], left[1], ROOT_TAU - left[2]
    integrals = tuple(select(near < 0.0, *either) - cut for *either, cut in zip(whole, tail, right, strict=True))
    unit = select(is_flipped, -inverse, inverse)
    return _about(is_flipped + unit * to_peak, integrals, unit, a, b, c)


def by_series(a: Entry, b: Entry, c: Entry) -> Truncated:
    """About the middle, where the density's derivatives follow the recursion of Hermite."""
    derivatives = [1.0, a * (b - 0.5 * a) - 0.5 * c]
    for n in range(1, TERMS - 1):
        derivatives.append(derivatives[1] * derivatives[n] - (n * (a * a)) * derivatives[n - 1])

    def integral(power: int) -> Entry:
        orders = range(power % 2, TERMS, 2)[::-1]
        return sum(derivatives[n] * (0.5 ** (n + power) / (n + power + 1) / math.factorial(n)) for n in orders)

    return _about(0.5, tuple(map(integral, range(3))), 1.0, a, b, c)
