"""A number that a step captures is data: changing it always takes effect, and compiles nothing."""

import collections
import dataclasses
import enum
import functools
import math
import types

import numba
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from recursions import data, in_python, kalman_filter

import fastest as fe
from fastest.kernels.scan.scan import Scan

Y = data(2, 3)


@pytest.fixture
def scans(monkeypatch):
    made, original = [], Scan.__init__
    monkeypatch.setattr(Scan, "__init__", lambda *args: made.append(original(*args)))
    return made


# How the number is set up, how the step reads it, and how it is changed.
PLACES = [
    ("a = 0.5", "a", "a = new"),
    ("a = np.array([0.5, 2])", "a[0]", "a[0] = new"),
    ("a = np.full(300_000, 0.5)", "a[-1]", "a[-1] = new"),
    ("a = np.array([0.5], object)", "a[0]", "a[0] = new"),
    ("a = np.ma.array([0.5])", "a[0]", "a[0] = new"),
    ("a = {'k': [0.5]}", "a['k'][0]", "a['k'][0] = new"),
    ("a = collections.deque([0.5])", "a[0]", "a[0] = new"),
    ("a = pd.Series([0.5])", "a.iloc[0]", "a.iloc[0] = new"),
    ("a = types.SimpleNamespace(k=0.5)", "a.k", "a.k = new"),
    ("a = types.ModuleType('settings'); a.k = 0.5", "a.k", "a.k = new"),
    ("a = types.ModuleType('settings'); a.k = 0.5", "getattr(a, 'k')", "a.k = new"),
    ("a = types.ModuleType('a'); a.b = types.ModuleType('b'); a.b.k = 0.5", "a.b.k", "a.b.k = new"),
    ("a = 0.5", "globals()['a']", "a = new"),
    ("a = 0.5", "eval('a')", "a = new"),
    ("import recursions as m\nm.k = 0.5\ndef f():\n import recursions\n return recursions.k", "f()", "m.k = new"),
    ("class A: k = 0.5", "A.k", "A.k = new"),
    ("class A: k = 0.5\nclass B(A): pass\na = B()", "a.k", "A.k = new"),
    ("a = dataclasses.make_dataclass('A', ['k'])(0.5)", "a.k", "a.k = new"),
    ("a = dataclasses.make_dataclass('A', ['k'], slots=True)(0.5)", "a.k", "a.k = new"),
    ("a = collections.namedtuple('A', 'k')([0.5])", "a.k[0]", "a.k[0] = new"),
    ("A = enum.Enum('A', dict(p=0.5, q=0.7, r=-0.3)); a = A.p", "a.value", "a = A(new)"),
    ("k = 0.5\nclass A:\n def __rmul__(self, y): return y * k\na = A()", "(2 * a)", "k = new"),
    ("k = 0.5\nclass A:\n k = property(lambda self: k)\na = A()", "a.k", "k = new"),
    ("k = 0.5\ndef f(): return k", "f()", "k = new"),
    ("def f(k=0.5): return k", "f()", "f.__defaults__ = (new,)"),
    ("def f(): return f.k\nf.k = 0.5", "f()", "f.k = new"),
    ("f = functools.partial(lambda k: k[0], a := [0.5])", "f()", "a[0] = new"),
    ("f = (a := dict(k=0.5)).get", "f('k')", "a['k'] = new"),
    ("k = 0.5\nf = np.vectorize(lambda a: a * k)", "f(2.0)", "k = new"),
    ("k = 0.5\nf = np.frompyfunc(lambda a: a * k, 1, 1)", "f(2.0)", "k = new"),
    ("k = 0.5\n@np.errstate(all='ignore')\ndef f(): return k", "f()", "k = new"),
    ("k = 0.5\n@functools.wraps(math.sin)\ndef f(): return k", "f()", "k = new"),
    ("k = 0.5\n@functools.singledispatch\ndef f(a): return k", "f(1)", "k = new"),
    ("a = fe.StateSpace(0.5, 1, 1, 1, P0=1)", "float(a.F)", "a = a.replace(F=new)"),
]


@pytest.mark.parametrize(("setup", "read", "change"), PLACES, ids=[f"{i} {place[1]}" for i, place in enumerate(PLACES)])
def test_a_changed_number_takes_effect_and_compiles_nothing(setup, read, change, scans):
    modules = collections, dataclasses, enum, functools, math, types
    space = {module.__name__: module for module in modules} | {"np": np, "pd": pd, "fe": fe, "__name__": "user"}
    exec(f"{setup}\ndef step(x, y, t, u): return x + y * {read}, dict(mean=x)", space)
    model = fe.Recursion(space["step"], 0.0)
    results = [model.filter(Y).mean]
    scans.clear()
    for new in (0.7, -0.3):
        space["new"] = new
        exec(change, space)
        results.append(model.filter(Y).mean)
        assert_allclose(results[-1], in_python(model, Y)["mean"], rtol=1e-14)
    assert len(np.unique(results, axis=0)) == 3
    assert not scans


def test_a_number_that_passes_through_zero_one_and_another_number_takes_effect():
    def step(x, y, t, u):
        return a * x + 0.5 * y, {"mean": x}

    model = fe.Recursion(step, 0.25)
    for a in (0.9, 0.0, 1.0, 0.5, 0.25, 1, True):  # noqa: B007
        assert_allclose(model.filter(Y).mean, in_python(model, Y)["mean"], rtol=1e-14)


def test_a_function_of_numbas_is_traced_through():
    twice = numba.njit(lambda a: 2 * a)
    assert_allclose(fe.Recursion(lambda x, y, t, u: (x, {"mean": twice(y)}), ()).filter(Y).mean, 2 * Y)


def test_new_parameters_and_a_new_start_compile_nothing(scans):
    y = data(2, 3, 2)
    model = kalman_filter().replace(start=(np.array([2.0, 3.0]), 4 * np.eye(2)))
    model.loglik_gradient(y)
    scans.clear()
    for changes in [{"F": np.eye(2)}, {"Q": np.zeros((2, 2))}, {"start": (np.array([5.0, 7.0]), 9 * np.eye(2))}]:
        changed = model.replace(**changes)
        assert_allclose(changed.loglik_gradient(y)[0], in_python(changed, y)["loglik"].sum(axis=1))
    assert not scans


def test_a_parameter_that_counts_a_loop_takes_effect():
    def step(x, y, t, u, count):
        for _ in range(count):
            x = np.sin(x + y)
        return x, {"mean": x}

    model = fe.Recursion(step, 0.0, params={"count": 2})
    for each in (model, model.replace(count=4)):
        assert_allclose(each.filter(Y).mean, in_python(each, Y)["mean"], rtol=1e-13)
