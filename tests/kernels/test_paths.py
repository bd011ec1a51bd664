"""The foundation: lanes, tables and the three size paths."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastest as fe
from fastest.kernels.base import path as paths
from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import IDENTITY, ZERO, diagonal, filled
from fastest.kernels.base.path import Path
from fastest.kernels.base.table import groups
from fastest.kernels.linear import apply, plan, simulate
from fastest.kernels.linear.factor import factor


@algebra
def solve_twice(S, x):
    everything = filled(diagonal(S), 1.0)
    return 2.0 * factor(IDENTITY @ S + ZERO, everything, 0.0).solve(x.T).T


def over_tables(S, x, out, halt):
    for g in range(groups(x)):
        for k in range(len(x)):
            out[g, k] = solve_twice(S[g, k], x[g, k])


@pytest.fixture(scope="module")
def kernel():
    dispatcher = jit(over_tables)
    dispatcher._cache.save_overload = lambda *_: None  # the cache cannot see an edit to this file
    return dispatcher


@pytest.mark.parametrize("n", [1, 2, 7, 11])
def test_one_source_gives_the_same_bits_at_both_widths_and_the_same_values_when_large(kernel, n):
    rng = np.random.default_rng(n)
    A, x = rng.normal(size=(2, n, n + 2)), rng.normal(size=(11, 3, n, 1))
    S = A @ A.mT  # two steps, so the third repeats the second
    results = {}
    for path in (Path(False), Path(True), Path(False, True), Path(True, True)):
        padded = np.full((12, 3, n, 1), np.nan)
        path.run(kernel, S, x, padded[:11])
        results[path] = padded[:11]
        assert np.isnan(padded[11]).all()
        assert_allclose(padded[:11], 2 * np.linalg.solve(S[[0, 1, 1]], x), rtol=1e-9)
    assert_array_equal(results[Path(True)], results[Path(False)])


def test_a_table_that_a_kernel_would_misread_is_refused(kernel):
    x = np.ones((2, 1, 2, 1))
    for S in (np.ones((1, 2, 2), np.float32), np.ones((1, 2, 4))[:, :, ::2]):
        with pytest.raises(TypeError, match="contiguous float64"):
            Path(False).run(kernel, S, x, x)


def test_the_hot_kernels_compile_to_vector_arithmetic(monkeypatch):
    """Compiled afresh, since a kernel from the disk cache cannot be inspected."""
    fresh = {}

    def bind(path, kernel, *args):
        if path.wide and kernel not in fresh:
            fresh[kernel] = jit(kernel.py_func)
            fresh[kernel]._cache.load_overload = lambda *_: None
            original(path, fresh[kernel], *args)
        return original(path, kernel, *args)

    original = paths.Path.bind
    monkeypatch.setattr(paths.Path, "bind", bind)
    model = fe.StateSpace(0.5 * np.eye(4), np.eye(2, 4), fe.per_trajectory(np.ones(8)), 1.0, P0=1.0)
    model.smooth(model.simulate(3).observations, cov=False)
    for kernel in (plan.plan_steps, apply.forward, simulate.simulate):
        code = fresh[kernel].inspect_llvm(fresh[kernel].signatures[0])
        wide = re.findall(r"fmul <8 x double>|call <8 x double> @llvm.fmuladd", code)
        narrow = re.findall(r"fmul double|call double @llvm.fmuladd", code)
        assert len(wide) >= 20, kernel
        assert not narrow, kernel
