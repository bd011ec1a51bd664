"""Seeded random expressions over all that the manual lists as traced, against the same expressions in Python.

Python's own value is only as good as its rounding. So each operation's result passes through `r`, which does nothing
while the function is traced, and otherwise may shake it by a few units in the last place.
"""

import cmath
import functools
import math
import re
from pathlib import Path

import numpy as np
import pytest
from traces import T, U, interpreted, on_lanes, traced

UNARY = """abs sqrt cbrt square reciprocal exp exp2 expm1 log log2 log10 log1p sin cos tan sinh cosh tanh arcsin arccos
    arctan arcsinh arccosh arctanh sinc deg2rad rad2deg sign floor ceil rint round trunc nan_to_num"""
BINARY = "power hypot logaddexp arctan2 maximum minimum heaviside fmod"
COMPLEX = "conj exp log sqrt sin cos tan sinh cosh tanh"
MATH = "sqrt exp expm1 log log2 log10 log1p sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh fabs floor ceil"
FORMS = [  # each # is an expression
    *(f"np.{name}(#)" for name in UNARY.split()),
    *(f"np.{name}(#, #)" for name in BINARY.split()),
    *(f"(# {operator} #)" for operator in ("+", "-", "*", "/", "//", "%", "**")),
    *(f"(#) ** {exponent}" for exponent in (2, 3, -1, -2, 0.5, 1.5, -0.5, 0.3)),
    *(f"r(np.{name}(complex(#, #))).{part}" for name in COMPLEX.split() for part in ("real", "imag")),
    *("np.angle(complex(#, #))", "np.abs(complex(#, #))", "r(np.complex128(complex(#, #)) / complex(#, #)).real"),
    *(
        "np.where((# < #) | ~(# >= #), #, #)",
        "1.0 * ((# > #) + ((# <= #) & (# != #)))",
        "np.clip(#, -1, 2)",
        "np.copysign(#, np.nan_to_num(#))",
        "-(#)",
    ),
    *("np.interp(#, [-1, 0.3, 2], [3, 1, 2])", "np.polyval([2, -1, 3], #)", "np.round(#, 1)", "round(#, 2)"),
    *(f"np.{name}(np.array([#, #]))" for name in ("sum", "prod", "mean", "max", "min", "linalg.norm")),
    *(f"np.{name}([#, #])[-1]" for name in ("cumsum", "diff")),
    *("np.roll(np.concatenate([x[1:], [#]]), 1)[0]", "np.stack([x, x * #]).reshape(-1)[3]", "np.dot(x, [#, #])"),
    *("np.outer(x, [#])[1, 0]", "np.cross([1, #, 2], [#, 3, 1])[2]", "np.einsum('i,i', x, np.array([#, #]))"),
    *("(x @ (np.eye(2) * #))[0]", "(np.zeros(2) + #)[1]"),
    *(
        "np.linalg.solve(np.array([[atan(#), 3], [2, 0.5]]), x)[0]",
        "np.linalg.inv(np.array([[atan(#), 3], [2, 1]]))[0, 1]",
    ),
]
BRANCHING = [
    *(f"caught(math.{name}, #)" for name in MATH.split() if name not in ("sin", "cos", "tan")),
    *(f"math.{name}(r(atan(#)))" for name in ("sin", "cos", "tan")),
    *(f"caught(math.{name}, #, #)" for name in ("log", "pow", "atan2", "hypot", "fmod")),
    *("cmath.sqrt(#).imag", "caught(int, #)", "float(#)", "min(#, #)", "max(#, #)", "(# if # > # else #)"),
]
LEAVES = ["x[0]", "x[1]"] * 4 + ["t", "u[1]", "np.float64(0.3)", "np.float64(-2.5)", "np.float64(100.0)"]
EXTREMES = [0.0, 1.0, -1.0, 1e-300, -1e-160, 1e-20, 1e-8, 20.0, -40.0, 709.0, 710.0, -800.0, 1e10, -1e160, 1e300]
JUMP = re.compile("//|%|floor|ceil|int|round|trunc|fmod")


def caught(function, *args):
    try:
        return function(*args)
    except (ValueError, ArithmeticError):
        return 0.25


def expression(rng, form, forms, depth):
    def operand(_):
        return (
            expression(rng, rng.choice(forms), forms, depth - 1) if depth and rng.random() < 0.7 else rng.choice(LEAVES)
        )

    return f"r(np.float64({re.sub('#', operand, form)}))"


@functools.cache
def code(*formulas):
    return compile(f"lambda x, t, u: [{', '.join(formulas)}]", "<formulas>", "eval")


def function(formulas, r=lambda a: a):
    names = {"np": np, "math": math, "cmath": cmath, "atan": np.arctan, "caught": caught, "r": r}
    return eval(code(*formulas), names)


def peak(formula, x):
    """The largest number on the way. Differences take a staircase of very many steps for a slope."""
    sizes = []
    function([formula], lambda a: sizes.append(abs(a)) or a)(x, T, U)
    return np.nanmax([1.0, *sizes, *1 / abs(x[x != 0])])


def points(rng, count):
    ordinary = rng.normal(size=(count, 2)) * rng.choice([0.5, 3], (count, 1))
    return np.where(
        rng.random((count, 2)) < np.linspace(-0.5, 1, count)[:, None], rng.choice(EXTREMES, (count, 2)), ordinary
    )


@np.errstate(all="ignore")
def compare(formulas, x, rng, *results):
    """Assert what Python settles, and return how many values and slopes that is."""

    def shaken(a):
        return a * (1 + rng.choice([-2e-15, 2e-15]) * rng.uniform(0.5, 1))

    exact, rough = function(formulas), function(formulas, shaken)
    value = np.array(exact(x, T, U))
    noise = np.max([abs(rough(np.array([*map(shaken, x)]), T, U) - value) for _ in range(6)], axis=0)
    noise += 1e-15 * abs(value) + 1e-300
    known = np.isfinite(value + noise) & (noise < 1e-4 * abs(value) + 1e-299)
    settled = np.array([known.sum(), 0])
    for ours, _ in results:
        wrong = known & ~(abs(ours - value) <= 1e3 * noise)
        assert not wrong.any(), (np.compress(wrong, formulas), x, ours[wrong], value[wrong])
    if (abs(np.log10(abs(x[x != 0]))) > 100).any():  # the slopes of the parts are out of range
        return settled
    steps_are_wide = np.array([not JUMP.search(formula) or peak(formula, x) < 1e4 for formula in formulas])
    for j, step in enumerate(np.diag(1e-6 * np.where(x == 0, 1, abs(x)))):
        sides = np.array([(exact(x + k * step, T, U) - value) / (k * step[j]) for k in (-1, 1, -0.1, 0.1)])
        slope, rounding = sides[:2].mean(axis=0), 1e3 * noise / step[j]
        smooth = known & steps_are_wide & (np.ptp(sides, axis=0) <= 1e-4 * abs(slope)) & (abs(slope) < 1e290)
        settled[1] += smooth.sum()
        for _, jacobian in results:
            wrong = smooth & ~(abs(jacobian[:, j] - slope) <= 1e-5 * abs(slope) + rounding + 1e-14)
            assert not wrong.any(), (np.compress(wrong, formulas), x, j, jacobian[wrong, j], slope[wrong])
    return settled


def test_the_forms_hold_every_function_that_the_manual_lists():
    manual = (Path(__file__).parents[2] / "docs/tracing.md").read_text("utf-8")
    rows = re.findall(r"^\| (?:powers|angles|pieces|complex|arrays|algebra) \|.*", manual, re.MULTILINE)
    listed = set(re.findall(r"[a-z]\w+", " ".join(re.findall("`(.*?)`", "".join(rows)))))
    assert len(listed) > 60
    assert listed <= set(re.findall(r"\w+", " ".join(FORMS)))


@pytest.mark.parametrize("seed", range(3))
def test_random_expressions_have_pythons_values_and_slopes_when_interpreted(seed):
    rng, settled = np.random.default_rng(seed), np.zeros(2)
    for form in FORMS + BRANCHING:
        formulas = [expression(rng, form, FORMS, seed % 3)]
        found = traced(function(formulas), np.ones(2), probed=True)[1]
        for x in points(rng, 10):
            settled += compare(formulas, x, rng, interpreted(found, x))
    assert (settled > [900, 1400]).all(), settled


def test_random_expressions_have_pythons_values_and_slopes_on_the_lanes():
    """Every form is in the one program, half of them around another."""
    rng = np.random.default_rng(3)
    formulas = [expression(rng, form, FORMS[:60], i % 2) for i, form in enumerate(FORMS)]
    user, found = traced(function(formulas), np.ones(2))
    xs = points(rng, 64)
    settled = sum(compare(formulas, x, rng, ours) for x, *ours in zip(xs, *on_lanes(user, found, xs), strict=True))
    assert (settled > [5000, 9000]).all(), settled
