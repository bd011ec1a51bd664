"""The Levinson recursion against dense projection."""

import numpy as np
import pytest
from channels import normal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import channel, dense
from scipy.linalg import solve_toeplitz

import fastest as fe

T = 6
STEPS = T + dense.EXTRA


def moving_average(rng, size, is_complex):
    """The covariances and pseudo-covariances of a random stationary process, in blocks by time."""
    taps = normal(rng, (4, size, 2 * size + 1), is_complex)
    A = sum(np.kron(np.eye(STEPS, STEPS + 4, k=j), tap) for j, tap in enumerate(taps))
    return [K.reshape(STEPS, size, STEPS, size) for K in (A @ A.conj().T, A @ A.T)]


@given(
    seed=st.integers(0, 2**32),
    n=st.integers(0, 2),
    m=st.integers(1, 3),
    kind=st.sampled_from(["real", "widely", "strictly"]),
)
def test_estimates_are_projections(monkeypatch, seed, n, m, kind):
    """n = 0 estimates y itself."""
    monkeypatch.setattr("fastest.signals.stationary.ROWS", 4)
    rng, is_complex = np.random.default_rng(seed), kind != "real"
    (K, J), x, sensors = moving_average(rng, n + m, is_complex), slice(n or m), slice(n, None)
    arguments = {"pseudo": J[:, sensors, 0, sensors]} if is_complex else {}
    if n:
        arguments |= {"cross": K[:, x, 0, sensors], "target_var": K[0, x, 0, x]}
        arguments |= {"cross_pseudo": J[:, x, 0, sensors]} if is_complex else {}
    model = fe.Stationary(K[:, sensors, 0, sensors], **arguments)
    model = model.strictly_linear() if kind == "strictly" else model

    def moments(a, b):
        pair = [A[:, a, :, b].reshape(-1, STEPS * len(range(n + m)[b])) for A in (K, J)]
        return channel.augmented(*pair, STEPS) if kind == "widely" else pair[0]

    y, size, copies = normal(rng, (3, T, m), is_complex), n or m, 1 + (kind == "widely")
    means = np.zeros((STEPS, copies * size)), np.zeros((STEPS, copies * m))
    joint = dense.Joint(*means, moments(x, x), moments(x, sensors), moments(sensors, sensors))
    for method, options, of_y, spans in dense.cases(T):
        if hasattr(model, method) and not of_y:
            options.pop("observations", None)
            estimate = getattr(model, method)(y, **options)
            mean, cov = joint.rows(np.concatenate([y[2], y[2].conj()][:copies], axis=-1), spans)
            assert_allclose(estimate.mean[2], mean[:, :size], atol=1e-9)
            assert_allclose(estimate.cov[2], cov[:, :size, :size], atol=1e-9)
            if kind == "widely" and not n:
                assert_allclose(estimate.pseudo_cov[2], cov[:, :size, size:], atol=1e-9)
            else:
                assert estimate.pseudo_cov is None


def test_a_long_memory_forecast_agrees_with_scipy():
    lags = np.arange(1001.0)
    autocov = (abs(lags + 1) ** 1.6 - 2 * lags**1.6 + abs(lags - 1) ** 1.6) / 2
    y = np.random.default_rng(0).normal(size=1000)
    weights, model = solve_toeplitz(autocov[:-1], autocov[1:]), fe.Stationary(autocov)
    for estimate in (model.forecast(y, 1), model.predict(np.append(y, 0.0))):
        assert_allclose(estimate.mean[-1], weights @ y[::-1], rtol=1e-10)
        assert_allclose(estimate.var[-1], 1 - weights @ autocov[1:], rtol=1e-12)


def test_singular_processes_are_valid():
    lags = np.arange(50)
    wave = np.cos(0.7 * lags + 1)
    for model in (fe.Stationary(np.cos(0.7 * lags)), fe.Stationary(np.cos(0.7 * lags), pseudo=np.cos(0.7 * lags))):
        estimate = model.predict(wave)
        assert_allclose(estimate.mean[2:], wave[2:], atol=1e-12)
        assert_allclose(estimate.var[2:], 0, atol=1e-12)


def test_without_the_target_variance_there_is_no_error_covariance():
    estimate = fe.Stationary([2.0, 0.0], cross=[1.0, 0.0]).filter([4.0, 6.0])
    assert_allclose(estimate.mean, [2.0, 3.0])
    assert estimate.cov is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fe.Stationary([1, 0.9, -0.9]).filter(np.zeros(3)), "autocov is not positive"),
        (lambda: fe.Stationary([1, 1, 0]).predict(np.zeros(3)), "autocov is not positive"),
        (lambda: fe.Stationary([1, 2]).forecast([0], 1), "autocov is not positive"),
        (lambda: fe.Stationary([-1, 0]), r"autocov\[0\] must be positive"),
        (lambda: fe.Stationary([1, 0], pseudo=[2, 0]), r"pseudo\[0\] is too large"),
        (lambda: fe.Stationary([1, 0.5]).filter(np.zeros(3)), "autocov is too short.* 3 lags"),
        (lambda: fe.Stationary([1, 0], cross=[1, 0]).forecast([0, 0], 1), "cross is too short"),
        (lambda: fe.Stationary([1, 0], cross=[2, 0], target_var=1).filter([0, 0]), "cross is too large"),
        (lambda: fe.Stationary([1, 0.5]).filter([0, np.nan]), r"cannot take gaps, and y\[1\]"),
        (lambda: fe.Stationary([1, 0.5]).filter([0, np.inf]), r"y\[1\] is infinite"),
        (lambda: fe.Stationary(np.eye(3)), "autocov must have shape"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
