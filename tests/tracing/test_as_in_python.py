"""Compiled code gives what the function gives in Python: for each type, on each branch, at jumps and far out."""

import cmath
import contextlib
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from traces import T, U, interpreted, on_lanes, traced

import fastest as fe

START = np.array([0.5])


def of_one_number(formulas):
    """One function of all the formulas, so that they are one compilation."""
    return eval(f"lambda v, t, u: (lambda x: [{', '.join(formulas)}])(v[0])", globals() | {"cmath": cmath})


def or_else(function, x, errors=ValueError):
    try:
        return function(x)
    except errors:
        return -7.0


def suppressed(x):
    with contextlib.suppress(ValueError):
        return math.acos(x)
    return 9.0


def assigned(a, *values):
    for i, value in enumerate(values):
        a[i] = value
    return a


def masked(a, mask, value):
    a[mask] = value
    return a


TYPED = [
    "1.0 * ((x > 5) + (x > 10))",
    "(x > 5) * (x > 10) + (x > 0)",
    "(x > 5) + True",
    "(x > 5) ^ (x > 10)",
    "(x > 5) ** 2 + (x > 10)",
    "abs(x > 5) + np.maximum(x > 7, x > 10)",
    "np.where(x > 0, x > 5, x > -2) + (x > 10)",
    "(float(x) > 5) + (float(x) > 10)",
    "(math.exp(x) > 5) - (math.exp(x) > 1e4)",
    "~(float(x) > 5)",
    "(t > 0) + (t > -1)",
    "sum([x > 5, x > 10])",
    "np.sum([x > 5, x > 10])",
    "np.mean([x > 5, x > 10])",
    "np.array([x > 5, x > 10]).sum()",
    "*(x > np.array([[5, 10], [0, 1]])).mean(axis=1)",
    "*np.cumsum(x > np.array([0, 5, 10]))",
    "*np.diff(x > np.array([0, 5, 10, 20]))",
    "*np.diff(x > np.array([0, 20, 0, 5]), 2)",
    "*np.diff([x > 5, x > 20, 1.0])",
    "np.dot([x > 5, x > 10], [x > 0, x > 1])",
    "np.array([x > 5, x > 10]) @ np.array([True, True])",
    "*(np.array([x > 5, 1.0]) + np.array([x > 10, 1.0]))",
    "*(np.concatenate([[x > 5], [0.5]]) + (x > 10))",
    "*(assigned(np.zeros(1), x > 5) + (x > 10))",
    "(x > np.array([5, 10])).any() + (x > np.array([5, 10])).all()",
    "np.array([x], dtype=int)[0] if x > 5 else x",
    "np.asarray(v, int)[0] if x < 0 else x",
    "v.astype(int)[0] + v.astype(bool)[0] + int(x) + np.int64(x) + math.trunc(x)",
    "*assigned(np.array([int(x), 1]), x / 3)",
    "*assigned(np.zeros_like(v), x / 3), *assigned(np.zeros(2, v.dtype), x / 3, x)",
    "*assigned(np.full(2, t), x), *np.full(2, x, int), *np.full_like(v, x)",
    "*masked(v * [1, -1], v * [1, -1] < 0, 0), *masked(np.array([int(x), 1]), x > np.array([0, 5]), x / 3)",
    "np.array([int(x)])[0] // np.array([int(x / 9)])[0]",
    "np.array([2 ** -abs(int(x))])[0]",
    "x if isinstance(x, float) and not isinstance(x, int) else 0.0",
    "math.log(x, 10) if x > 5 else x",
    "math.hypot(x, 2, 3), math.hypot(x)",
    "round(x, 1) if x > 5 else x",
    "round(x), round(x, -1), round(float(x), 1), round(float(x), -1), x.round(2), np.around(x, 1), *divmod(x, 2)",
    "np.nan_to_num(np.sqrt(x))",
    "*np.nan_to_num([np.sqrt(x), np.log(x), 1 / x], nan=2.0)",
    "*np.nan_to_num(np.array([np.sign(np.sqrt(x)), -1 / x]), nan=3.0, neginf=-5.0)",
    "*np.divide(1.0, v, out=np.zeros(1), where=v != 0)",
    "cmath.sqrt(x).real, cmath.sqrt(x).imag, cmath.log(x - 0.1).imag, cmath.phase(x)",
    "np.sqrt(np.array([x], dtype=complex))[0].imag, np.sqrt(np.array([x, 1j]))[0].imag, np.sqrt(complex(x)).imag",
    "np.sqrt(assigned(np.zeros(1, complex), x)).imag[0], abs((x + 0j) ** 0.5)",
    "or_else(math.sqrt, x), or_else(math.log, x), suppressed(x)",
    "or_else(math.exp, 100 * x, OverflowError), or_else(lambda a: 10.0 ** float(a), 30 * x, OverflowError)",
    "or_else(lambda a: 1 / float(a), x, ZeroDivisionError), or_else(lambda a: math.pow(a, -0.5), x)",
    "or_else(lambda a: np.linalg.inv(np.array([[a, 1], [0, 1]]))[0, 0], x, np.linalg.LinAlgError)",
    "or_else(int, np.sqrt(x)), or_else(np.sqrt, x), or_else(math.sin, np.where(x > 5, np.inf, x))",
    "or_else(lambda a: 1 / a, v.tolist()[0], ZeroDivisionError)",
    "(v > 5).item() + (v > 10).reshape(1, 1).tolist()[0][0]",
]


@pytest.mark.parametrize("formula", TYPED)
def test_types_and_errors_are_pythons_on_every_branch(formula):
    for counts_steps, t in [(False, T), (True, 1)]:
        user, found = traced(of_one_number([formula]), START, counts_steps=counts_steps)
        for x in np.array([[-25, -4, -0.75, 0, 0.15, 0.25, 0.35, 0.5, 2.5, 6.45, 7.75, 12, 15, 25.5]]).T:
            assert_allclose(interpreted(found, x, t)[0], user.value(x, t, U), rtol=1e-14, err_msg=f"at {x}")


class Steps:
    def count(self, x):
        return np.sum([x > 5, x > 10]) + np.nan_to_num([np.sqrt(x)])[0]

    def __call__(self, x, t, u):
        return self.count(x[0])


def test_a_method_that_the_tracer_cannot_see_into_takes_the_slow_path_and_says_so():
    model = fe.Nonlinear(lambda x, t, u: x, Steps(), 0.0, 1.0, x0=[16.0], P0=0.0)
    with pytest.warns(RuntimeWarning, match="h cannot be compiled, because it adds booleans"):
        assert model.innovations([7.0]).mean == 1.0


JUMPS = [
    "np.floor(np.log10(x))",
    "np.ceil(np.log10(x))",
    "np.floor(np.log2(x))",
    "np.log10(x) % 1 == 0",
    "np.floor(np.log(x) / np.log(10))",
    "math.floor(math.log(x, 10))",
    "np.floor(np.exp2(np.minimum(x, 60)))",
    "10.0 ** np.floor(np.log10(x)) == x",
    "np.floor(np.hypot(x, 4))",
    "np.sign(0.1 * x - 0.30000000000000004)",
    "np.floor(x * 0.1 + 0.7)",
    "np.floor(2 * np.sin(np.deg2rad(x)))",
    "x // 0.1",
    "round(x / 100, 1)",
    "round(float(x / 100), 1)",
]


def test_a_jump_falls_where_it_does_in_python():
    points = np.concatenate(
        [10.0 ** np.arange(-9, 16), 2.0 ** np.arange(-20, 40), np.arange(1, 400), np.arange(1, 99) ** 3]
    )
    user, found = traced(of_one_number(JUMPS), START)
    expected = [user.value(x, T, U) for x in points[:, None]]
    assert_array_equal([interpreted(found, x)[0] for x in points], expected)
    assert_array_equal(on_lanes(user, found, points[:, None])[0], expected)


def test_the_cube_root_of_a_whole_cube_is_whole_though_python_gives_that_only_on_some_processors():
    roots = [k for k in range(-999, 1000) if abs(k) > 1]
    points = np.array([[k**3 + off] for k in roots for off in (-1, 0, 1)], float)
    expected = [[k - (off < 0), k + (off > 0)] for k in roots for off in (-1, 0, 1)]
    user, found = traced(of_one_number(["np.floor(np.cbrt(x))", "np.ceil(np.cbrt(x))"]), START)
    assert_array_equal([interpreted(found, x[0])[0] for x in points], expected)
    assert_array_equal(on_lanes(user, found, points)[0], expected)


LIMITS = [  # a formula, a point, and the slope there
    ("x ** 1.5", 0, 0),
    ("(x - 1) ** 2.5", 1, 0),
    ("x * np.sqrt(x) + x * np.cbrt(x)", 0, 0),
    ("np.sqrt(x) ** 2", 0, 1),
    ("np.sqrt(-x) ** 2", 0, -1),
    ("np.cos(np.sqrt(x))", 0, -0.5),
    ("np.arccos(x) ** 2", 1, -2),
    ("np.sqrt(x)", 0, np.inf),
    ("3 / (1 + 2 / x)", 0, 1.5),
    ("3 / (1 + 2 / x)", 1e-200, 1.5),
    ("1 / (1 + (2 / x) ** 4)", 0, 0),
    ("np.exp(-1 / x**2)", 0, 0),
    ("1 / (1 + np.exp(-100 * x))", -8, 0),
    ("1 / (1 + np.exp(-100 * x))", -7.09, 0),
    ("np.log(1 + np.exp(100 * x))", 7.09, 100),
    ("1 / (1 + 1 / np.exp(x))", -800, 0),
    ("1 / np.cosh(x)", 800, 0),
    ("1 / np.cosh(x) ** 2", -2000, 0),
    ("np.exp(-np.exp(x)) + np.tanh(np.exp(x)) + np.arctan(np.sinh(x))", 800, 0),
    ("1 / (1 + x**4) + x**-3", 1e200, 0),
    ("np.hypot(x, 1)", 1e200, 1),
    ("1e200 * np.arcsinh(x)", 1e200, 1),
    ("np.sinc(x)", 1e-13, 0),
    ("cmath.sqrt(x).imag", -4, -0.25),
]


def test_a_slope_is_its_limit_at_a_root_at_a_pole_and_past_an_overflow():
    formulas, points, slopes = zip(*LIMITS, strict=True)
    user, found = traced(of_one_number(formulas), START)
    points = np.array(points, float)[:, None]
    wide = on_lanes(user, found, points)[1][:, :, 0]
    assert_allclose(wide.diagonal(), slopes, rtol=1e-12, atol=1e-12)
    assert_array_equal(wide, on_lanes(user, found, points, wide=False)[1][:, :, 0])
    assert_allclose([interpreted(found, x)[1][i, 0] for i, x in enumerate(points)], slopes, rtol=1e-12, atol=1e-12)
