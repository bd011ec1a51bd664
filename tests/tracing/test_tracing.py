"""Traces and their Jacobians against the functions themselves, and the elementary functions of the lanes."""

import cmath
import functools
import math
from math import atan2

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from traces import T, U, interpreted, traced

from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import small
from fastest.kernels.base.path import Path
from fastest.kernels.base.table import groups
from fastest.kernels.graph import elementary
from fastest.tracing.formulas import COMPLEX
from fastest.tracing.tape import Untraceable

A = np.array([[0.9, 0.2, 0.0], [-0.1, 0.8, 0.3], [0.5, 0.0, 1.0]])


def check(user, x, value, jacobian):
    def difference(step):
        return np.transpose([user.value(x + d, T, U) - user.value(x - d, T, U) for d in step * np.eye(len(x))]) / step

    assert_allclose(value, user.value(x, T, U), rtol=1e-12, atol=1e-14)
    assert_allclose(jacobian, (4 * difference(1e-5) - difference(2e-5)) / 6, rtol=1e-7, atol=1e-8)


def filled_in(x, t, u):
    out = np.zeros(3)
    out[0] = x[1] * t
    out[1:] += x[:2] ** 2
    return out


def matrix_filled_in(x, t, u):
    F = np.eye(3)
    F[0, 1] = math.cos(x[2])
    return F @ x


def changes_its_argument(x, t, u):
    x *= 2
    x[0] += u[1]
    return x


def branches(x, t, u):
    if x[0] > 0 and t < 2:
        return [x[0] ** 2, 1]
    return [-x[0], np.sqrt(x[1])] if x[1] > 0 else [x[2], max(x[0], x[1], -0.2)]


def helper(a, scale=2.0):
    return scale * math.sin(a) + atan2(a, 2.0)


def runge_kutta(x, t, u):
    def rate(s):
        return np.array([s[1], -math.sin(s[0]), u[0]], dtype=float)

    for _ in range(2):
        x = x + 0.1 * rate(x + 0.05 * rate(x))
    return x


class Pendulum:
    length = 2.0

    def __call__(self, x, t, u):
        return math.sin(x[0]) / self.length


compiled_helper = numba.njit(lambda a: math.cos(a) * a)
WRITTEN = {
    "matrices": lambda x, t, u: A @ x + x @ A + np.dot(A, x) + A.dot(x) + x.dot(x) + np.outer(x, x).T @ x,
    "slices": lambda x, t, u: np.concatenate([x[::-1], x[1:] - x[:-1], np.roll(x, 1), x[[0, 2]], np.diff(x), [t]]),
    "stacks": lambda x, t, u: np.r_[np.hstack([x, 1.0]), np.stack([x, 2 * x]).sum(axis=0), np.append(x, u)],
    "reductions": lambda x, t, u: [x.sum(), np.mean(x), np.prod(x), x.max(), np.min(x), sum(x), np.cumsum(x)[1]],
    "norms": lambda x, t, u: [np.linalg.norm(x - 1), np.linalg.norm(x, 1), *np.linalg.norm(A - x, axis=1)],
    "constants beside values": lambda x, t, u: [np.hypot(1.0, x[1]), *np.sin(np.array([x[0], 1.0])), 2 ** x[0], 3],
    "powers": lambda x, t, u: [x[0] ** 3, x[0] ** -2, abs(x[1]) ** 1.5, abs(x[1]) ** 0.3, abs(x[0]) ** x[1], x[0] ** 0],
    "choices": lambda x, t, u: [*np.where((x > 0) & ~(x > 1), x, x**2), *np.clip(x, -0.5, 0.5), *x.clip(min=0)],
    "angles": lambda x, t, u: [(5 * x[0] + np.pi) % (2 * np.pi) - np.pi, x[1] // 0.3, np.angle(x[0] + 1j * x[1])],
    "solving": lambda x, t, u: np.linalg.solve(A + np.diag(x), x) + np.linalg.inv(A * x[0]) @ x + np.cross(x, A[0]),
    "curves": lambda x, t, u: [*np.interp(x, [-1, 0, 1], [3, 1, 2]), np.polyval([1, 2, 3], x[0]), np.sinc(x[1])],
    "conversions": lambda x, t, u: np.asarray(x, dtype=np.float64) * float(x[0]) + x.astype(float) + np.atleast_1d(t),
    "like": lambda x, t, u: np.zeros_like(x) + np.ones_like(x) * x + np.full(3, t) + np.einsum("ij,j", A, x),
    "helpers": lambda x, t, u: (helper(x[0]), compiled_helper(x[1])),
    "partial": functools.partial(lambda x, t, u, k: math.exp(k * x[0]), k=0.5),
    "object": Pendulum(),
} | {f.__name__: f for f in (filled_in, matrix_filled_in, changes_its_argument, branches, runge_kutta)}


@pytest.mark.parametrize("function", WRITTEN.values(), ids=WRITTEN)
def test_what_people_write_is_traced_with_its_jacobian(function):
    points = np.random.default_rng(0).normal(size=(8, 3))
    user, found = traced(function, points[0])
    for x in points:
        check(user, x, *interpreted(found, x))


def test_odd_functions_have_their_slope_at_zero_and_a_speed_has_one_at_rest():
    def function(x, t, u):
        return [np.tanh(x[0]), np.arcsinh(x[0]), np.sinh(x[0]), x[0] * np.hypot(*x), abs(x[0]) ** 1.7, abs(x[0])]

    _, found = traced(function, np.ones(2))
    assert_array_equal(interpreted(found, np.zeros(2))[1][:, 0], [1, 1, 1, 0, 0, 0])


COMPLEX_UFUNCS = [getattr(np, name) for name in COMPLEX if isinstance(getattr(np, name), np.ufunc)]


@pytest.mark.parametrize(
    "function",
    [
        lambda z, t, u: [1.0 * ufunc(*z[: ufunc.nin]) for ufunc in COMPLEX_UFUNCS],
        lambda z, t, u: [*z.real, *z.imag, *z.conj(), *np.angle(z), np.linalg.norm(z), z[0] ** -2, z[1].conjugate()],
        lambda z, t, u: np.where(abs(z) > 1, z * u[0], 2j) + cmath.exp(1j * z[0]) + complex(z[0].imag, t),
        lambda z, t, u: np.array([z[0] * z[1], 1j]).real,
    ],
)
def test_complex_functions_need_not_be_holomorphic(function):
    points = np.random.default_rng(3).normal(size=(6, 4))
    user, found = traced(function, points[0], is_complex=True, probed=True)
    for x in points:
        check(user, x, *interpreted(found, x))


def wraps(x, t, u):
    while x[0] > 1:
        x[0] -= 2
    return x


def swallows(x, t, u):
    try:
        return math.ulp(2 + x[0])
    except Exception:
        return 0.0


def asks_numpy_to_raise(x, t, u):
    try:
        with np.errstate(invalid="raise"):
            return np.sqrt(x[0])
    except FloatingPointError:
        return 0.0


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (wraps, "loop"),
        (swallows, "plain float"),
        (lambda x, t, u: A.tolist()[int(t)], "integer"),
        (lambda x, t, u: x * (int(t) & 1), "bits"),
        (lambda x, t, u: [1.0 if a > i else a for a in x for i in range(5)], "branches"),
        (lambda x, t, u: x[0] if type(t) is np.float64 else x[1], "other values"),
        (lambda x, t, u: x[0] if x[0] < 50 or type(t) is np.float64 else x[1], "other values"),
        (lambda x, t, u: x + (np.random.default_rng().random() if t == 40 else 0), "other values"),
        (lambda x, t, u: np.minimum(x[0] if type(t) is np.float64 else x[1], 1e30), "other values"),
        (lambda x, t, u: x.astype(np.float32) if x[0] > 9 else x, "float32"),
        (lambda x, t, u: x * np.sin(x[0] > 9) if x[0] > 9 else x, "float16"),
        (lambda x, t, u: np.nan_to_num(A @ np.sqrt(x)), "use a NaN"),
        (lambda x, t, u: np.argsort(np.array([np.sqrt(x[0]), x[0] - 9]))[0], "use a NaN"),
        (lambda x, t, u: (float(x[0]) ** 0.5).imag, "use a NaN"),
        (lambda x, t, u: np.sum([x[0], 2.5], dtype=int), "list of floats"),
        (asks_numpy_to_raise, "NumPy raise"),
        (lambda x, t, u: np.linalg.eigvalsh(np.outer(x, x)), "eigvalsh has no compiled form"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_a_reason(function, reason):
    with pytest.raises(Untraceable, match=reason):
        traced(function, np.array([0.3, 0.5, 0.7]), probed=True)


def test_constants_are_data_and_the_formula_names_the_program():
    def name(function):
        return traced(function, np.ones(1))[1].program.name

    assert name(lambda x, t, u: 0.3 * x + 2) == name(lambda x, t, u: 0.4 * x + 5)
    assert name(lambda x, t, u: 0.3 * x + 2) != name(lambda x, t, u: 0.3 * x - 2)
    assert name(lambda x, t, u: x**2) != name(lambda x, t, u: x**3)


ELEMENTARY = (
    "sin",
    "cos",
    "exp",
    "expm1",
    "log",
    "log2",
    "log10",
    "log1p",
    "cbrt",
    "hypot",
    "arctan2",
    "power",
    "fmod",
)


@algebra
def _elementary(x):
    return small([[getattr(elementary, name)(*x[: getattr(np, name).nin, 0])] for name in ELEMENTARY])


@jit
def _elementaries(x, out, halt):
    for g in range(groups(x)):
        out[g, 0] = _elementary(x[g, 0])


def test_elementary_functions_match_numpy_over_all_floats_with_the_same_bits_at_both_widths():
    rng = np.random.default_rng(4)
    special = [0.0, -0.0, 1.0, -1.0, 0.1, np.pi, np.inf, -np.inf, np.nan, 5e-324, 1.7e308, 709.0, -745.0, 1e6]
    sizes = np.concatenate([10 ** rng.uniform(-e, e, (5000, 2)) for e in (1, 6, 300)])
    x = np.concatenate([[(a, b) for a in special for b in special], sizes * rng.choice([-1, 1], sizes.shape)])
    wide, narrow = np.empty((2, len(x), 1, len(ELEMENTARY), 1))
    Path(True).run(_elementaries, x.reshape(-1, 1, 2, 1), wide)
    Path(False).run(_elementaries, x.reshape(-1, 1, 2, 1), narrow)
    assert_array_equal(wide, narrow)
    for name, ours in zip(ELEMENTARY, wide[:, 0, :, 0].T, strict=True):
        with np.errstate(all="ignore"):
            expected = getattr(np, name)(*x.T[: getattr(np, name).nin])
            # The error of a power grows with its logarithm, and that of a remainder is one of the dividend.
            growth = 1 + abs(np.log(abs(expected)))
            spread = {"power": growth, "cbrt": growth, "fmod": 1 + abs(x[:, 0] / expected)}.get(name, 1)
            close = abs(ours - expected) <= 8e-16 * spread * abs(expected)
        assert (close | (ours == expected) | (np.isnan(ours) & np.isnan(expected))).all(), name
