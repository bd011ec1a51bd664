"""`fe.jit.predict` and `fe.jit.update`, from compiled code and from Python."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core.errors import TypingError
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense

import fastest as fe


def run(x, P, F, Q, y, H, R):
    means, loglik = np.empty((len(y), len(x))), 0.0
    for k in range(len(y)):
        if k:
            fe.jit.predict(x, P, F, Q)
        loglik += fe.jit.update(x, P, y[k], H, R)
        for i in range(len(x)):
            means[k, i] = x[i]
    return means, loglik


compiled = numba.njit(run)
BOTH = pytest.mark.parametrize("loop", [run, compiled], ids=["python", "compiled"])


@BOTH
@given(seed=st.integers(0, 2**32), n=st.integers(1, 5), m=st.integers(1, 4), exact=st.booleans())
def test_a_loop_with_gaps_is_the_projection(loop, seed, n, m, exact):
    rng, T = np.random.default_rng(seed), 5
    F, H, x = rng.normal(size=(n, n)) / n, rng.normal(size=(m, n)), rng.normal(size=n)
    P, Q = dense.random_covariance(rng, n, (2,))
    R = dense.random_covariance(rng, m, rank=m // 2 if exact else None)
    zeros = np.zeros((1, n, m)), np.zeros((1, n)), np.zeros((1, m))
    joint = dense.state_space(T, F[None], H[None], Q[None], R[None], P, x, *zeros)
    y = rng.multivariate_normal(joint.y.ravel(), joint.Kyy, method="eigh").reshape(1, T, m)
    y = dense.with_gaps(rng, y, "own")[0]
    means, loglik = loop(x, P, F, Q, y, H, R)
    mean, cov = joint.rows(y, [(k, 0, k) for k in range(T)])
    assert_allclose(means, mean, atol=1e-6 if exact else 1e-10)
    assert_allclose(P, cov[-1], atol=1e-9)
    assert_array_equal(P, P.T)
    if not exact:
        assert_allclose(loglik, joint.loglik(y), rtol=1e-10)


@BOTH
def test_numbers_and_a_row_stand_for_matrices(loop):
    x, P, F = np.array([10.0, -1]), np.diag([2.0, 1]), np.array([[0, 1], [-1, 1]])
    loop(x, P, F, 1, np.array([np.nan, 15]), np.ones(2), 1.0)
    assert_allclose(x, [8, 4])
    assert_allclose(P, [[1, -2 / 3], [-2 / 3, 11 / 9]])


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_two_noisy_sensors_both_count_under_a_vague_prior(unit):
    x, P = np.zeros(1), np.array([[1e14 * unit**2]])
    fe.jit.update(x, P, [unit, 3 * unit], [[1], [1]], unit**2)
    assert_allclose([x[0] / unit, P[0, 0] / unit**2], [2, 0.5], rtol=1e-12)


def test_an_exact_sensor_that_tells_nothing_new_counts_as_missing():
    x, P = np.zeros(1), np.array([[0.7]])
    loglik = fe.jit.update(x, P, [0.6, 0.6], [[0.3], [0.3]], 0)
    assert_allclose(loglik, -0.5 * (np.log(2 * np.pi * 0.063) + 0.36 / 0.063))
    assert fe.jit.update(x, P, 0.6, 0.3, 0) == 0
    assert_allclose([x[0], P[0, 0]], [2, 0])


def test_views_are_changed_in_place():
    states, covariances = np.ones((2, 3)), np.ones((2, 2, 3))
    fe.jit.predict(states[:, 1], covariances[..., 1], 2, 1)
    assert states.tolist() == [[1, 2, 1]] * 2
    assert covariances[..., 1].tolist() == [[5, 4], [4, 5]]


GOOD = {"F": np.eye(2), "Q": np.eye(2), "y": np.full((2, 3), np.nan), "H": np.ones((3, 2)), "R": np.eye(3)}


@BOTH
@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"F": np.eye(3)}, r"F must have shape \(2, 2\) to match x; got \(3, 3\)"),
        ({"Q": np.ones((2, 1))}, "Q must have shape"),
        ({"H": np.ones((2, 3))}, r"H must have shape \(3, 2\) to match x and y; got \(2, 3\)"),
        ({"R": np.eye(2)}, "R must have shape"),
        ({"P": np.eye(3)}, "P must have shape"),
        ({"y": np.array([[1, 1, np.inf]])}, "infinity"),
        ({"F": np.full((2, 2), 1e200)}, "overflows"),
        ({"y": np.ones((1, 3)), "H": np.full((3, 2), np.nan)}, "NaN outside y"),
        ({"y": np.ones((1, 3)), "R": -np.eye(3)}, "positive semidefinite"),
        ({"y": np.ones((1, 3)), "P": -np.eye(2)}, "positive semidefinite"),
    ],
)
def test_a_wrong_step_raises_and_changes_nothing(loop, wrong, message):
    arguments = {"x": np.ones(2), "P": np.eye(2)} | GOOD | wrong
    before = arguments["P"].copy()
    with pytest.raises(ValueError, match=message):
        loop(**arguments)
    assert_array_equal(arguments["x"], 1)
    assert_array_equal(arguments["P"], before)


def test_a_wrong_type_is_named_when_the_loop_is_compiled():
    with pytest.raises(TypingError, match="x must be a writeable 1-D float64 array"):
        compiled(np.ones(2, int), np.eye(2), **GOOD)


@given(
    name=st.sampled_from(["x", "P", "y", "H", "R"]),
    value=st.sampled_from([None, "a", 1j, [[[1.0]]], np.ones((2, 2, 2)), np.ones(2, complex), [[1], [1, 2]], {}]),
)
def test_a_wrong_type_from_python_is_refused_by_name(name, value):
    with pytest.raises((ValueError, TypeError), match=f"^{name} must"):
        fe.jit.update(**{"x": np.ones(2), "P": np.eye(2), "y": [1, 2], "H": 1, "R": 1} | {name: value})
