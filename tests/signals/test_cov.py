"""Covariance functions against their formulas."""

import math

import numpy as np
import pytest
from channels import assert_moments
from numpy.testing import assert_allclose
from oracles import channel
from scipy.special import gamma, kv
from statsmodels.tsa.arima_process import arma_acovf

import fastest as fe

TIMES = np.cumsum(np.random.default_rng(0).exponential(size=10))
STEPS = range(10)
VARIANCE = np.array([[2.0, 0.5], [0.5, 1.0]])
F, H = np.array([[0.5, 0.7], [-0.3, 0.9]]), np.array([[1.0, 0.0], [0.4, -1.0]])


def matern(order):
    def function(t, s):
        x = np.sqrt(2 * order) * (t - s) / 3
        return 2 * (x**order * kv(order, x) * 2 ** (1 - order) / gamma(order) if x else 1.0)

    return function


def state_cov(t, s):
    V = sum(np.linalg.matrix_power(F, j) @ VARIANCE @ np.linalg.matrix_power(F, j).T for j in range(s + 1))
    return H @ np.linalg.matrix_power(F, t - s) @ V @ H.T


def circle(t):
    return np.array([np.cos(np.pi * t), np.sin(np.pi * t)])


CASES = {
    "exponential": (fe.cov.exponential(2, 3), lambda t, s: 2 * np.exp((s - t) / 3), TIMES),
    "vector": (fe.cov.exponential(VARIANCE, 3), lambda t, s: VARIANCE * np.exp((s - t) / 3), TIMES),
    "wiener": (fe.cov.wiener(2), lambda t, s: 2 * s, TIMES),
    **{f"matern{order}": (fe.cov.matern(order, 2, 3), matern(order), TIMES) for order in (0.5, 1.5, 2.5)},
    "arma": (
        fe.cov.arma([0.5, -0.3], [0.4, 0.1, 0.2], 2),
        lambda t, s: arma_acovf([1, -0.5, 0.3], [1, 0.4, 0.1, 0.2], 10, 2)[t - s],
        STEPS,
    ),
    "white": (fe.cov.arma([], [], 2), lambda t, s: 2.0 * (t == s), STEPS),
    "state_space": (fe.cov.state_space(F, H, VARIANCE, P0=VARIANCE), state_cov, STEPS),
    "stationary": (fe.cov.state_space(F, H, VARIANCE), lambda t, s: state_cov(t + 200, s + 200), STEPS),
    "vector arma": (
        fe.cov.arma([F], [], VARIANCE),
        lambda t, s: np.linalg.solve(H, np.linalg.solve(H, state_cov(t + 200, s + 200)).T).T,
        STEPS,
    ),
    "sum": (0.5 * fe.cov.wiener(2) + fe.cov.exponential(1, 1) * 3, lambda t, s: s + 3 * np.exp(s - t), TIMES),
    "through zero": (fe.cov.factorized(circle, circle), lambda t, s: np.cos(np.pi * (t - s)), np.arange(10) / 2),
    "pointwise": (
        fe.cov.factorized(lambda t: [1, math.exp(-t)], lambda s: [s, math.exp(s)]),
        lambda t, s: s + np.exp(s - t),
        TIMES,
    ),
    "constant": (fe.cov.factorized(lambda t: 1, lambda s: max(s, 3)), lambda t, s: max(s, 3), TIMES),
}


@pytest.mark.parametrize("case", CASES)
def test_the_dense_matrix_is_the_formula_and_the_covariance_of_simulation(large_path, case):
    cov, function, times = CASES[case]
    expected = channel.covariance(function, times)
    assert_allclose(cov.dense(times), expected, atol=1e-12)
    z = fe.SignalModel(cov, 0.0, times=times).simulate(10, 5000, seed=0).signal
    assert_moments(z, z, expected)


def test_a_smooth_signal_is_simulated_at_times_much_closer_than_its_scale(large_path):
    times = np.arange(2001) / 1000
    z = fe.SignalModel(fe.cov.matern(2.5, 2, 3), 0.0, times=times).simulate(2001, 400, seed=0).signal[:, ::1000]
    assert_moments(z, z, channel.covariance(matern(2.5), times[::1000]))


def test_a_function_that_takes_arrays_is_not_called_for_each_step():
    calls = []
    fe.cov.factorized(lambda t: calls.append(t) or circle(t), circle).dense(np.arange(500))
    assert len(calls) < 20


def test_a_function_that_misreads_an_array_is_called_for_each_step():
    cov = fe.cov.factorized(lambda t: 1.0, lambda s: np.sum(s))
    assert_allclose(cov.dense(TIMES), np.minimum.outer(TIMES, TIMES))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fe.cov.arma([0.3, 0.7], [], 1), "ar must be stationary"),
        (lambda: fe.cov.arma([0.6], [], 1, ar_conj=[0.6]), "ar must be stationary"),
        (lambda: fe.cov.exponential(-1, 1), "variance must be positive"),
        (lambda: fe.cov.exponential(1, 0), "scale must be positive"),
        (lambda: fe.cov.exponential(1, 1, pseudo=1.1j), "pseudo is too large for variance"),
        (lambda: fe.cov.matern(1, 1, 1), "order must be 0.5"),
        (lambda: fe.cov.wiener(1).dense([-1, 0]), "times must not be negative"),
        (lambda: -1 * fe.cov.wiener(1), "must not be negative"),
        (lambda: (fe.cov.wiener(1) + fe.cov.wiener(VARIANCE)).dense([1]), "must have one size"),
        (lambda: fe.cov.factorized([1, 2], circle), "A must be a function of time or a per_step"),
        (lambda: fe.cov.factorized(math.cos, circle).dense([1]), "same number of terms"),
        (lambda: fe.cov.factorized(math.log, math.cos).dense([0]), r"A\(0.0\) raised ValueError"),
        (lambda: fe.cov.state_space(1, 1, 1), "stationary"),
        (lambda: fe.cov.state_space(1, 1, 1, P0="diffuse"), "P0 must be finite"),
        (lambda: fe.cov.wiener(1, pseudo=0).as_real(), "this one is complex"),
    ],
)
def test_a_bad_covariance_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
