"""The Levinson recursion against dense projection."""

import numpy as np
import pytest
from channels import normal
from hypothesis import given
from hypothesis import strategies as st
from junk import JUNK, outcome_is_finite_or_a_clear_error
from numpy.testing import assert_allclose, assert_array_equal
from oracles import channel, dense
from scipy.linalg import solve_toeplitz, toeplitz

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
        (lambda: fe.Stationary([1, 0], cross=[1, 0], target_var=fe.per_step([1])).filter([0, 0]), "at least 2 steps"),
        (lambda: fe.Stationary([1, 0], cross=[1, 0], target_var=fe.per_step([1, 0.5])).filter([0, 0]), "at step 1"),
        (lambda: fe.Stationary([1, 0], cross=[1, 0]).simulate(2), "simulate needs target_var"),
        (lambda: fe.Stationary([1, 0.5]).simulate(3), "autocov is too short"),
        (lambda: fe.Stationary(np.eye(3)), "autocov must have shape"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_target_may_change_its_variance():
    """A stationary part, plus one of its own that y does not see."""
    lags, y = np.arange(9), np.sin(np.arange(6))
    cross, own = 0.8**lags, 1e8 * (lags == 3) + lags
    model = fe.Stationary(cross + 0.5 * (lags == 0), cross=cross, target_var=fe.per_step(1 + own))
    K, C = toeplitz(model.autocov), toeplitz(cross)
    for estimate, seen in [
        (model.filter(y), range(1, 7)),
        (model.predict(y, 2), [0, 0, 1, 2, 3, 4]),
        (model.forecast(y, 3), [6] * 3),
    ]:
        for row, (k, end) in enumerate(zip(estimate.steps, seen, strict=True)):
            weights = np.linalg.solve(K[:end, :end], C[k, :end])
            assert_allclose(estimate.mean[row], weights @ y[:end], atol=1e-13)
            assert_allclose(estimate.var[row], 1 + own[k] - weights @ C[k, :end], 1e-13)


@pytest.mark.parametrize(("n", "m", "is_complex"), [(0, 1, False), (2, 2, False), (0, 2, True), (2, 1, True)])
def test_draws_have_every_moment_that_the_model_states(monkeypatch, n, m, is_complex):
    monkeypatch.setattr("fastest.signals.stationary.ROWS", 4)
    (K, J), x, s = moving_average(np.random.default_rng(n), n + m, is_complex), slice(n or m), slice(n, None)
    variances = K[0, x, 0, x] * (1 + bool(n) * np.arange(T))[:, None, None]
    arguments = {"cross": K[:, x, 0, s], "target_var": fe.per_step(variances)} if n else {}
    if is_complex:
        arguments |= {"pseudo": J[:, s, 0, s]} | ({"cross_pseudo": J[:, x, 0, s]} if n else {})
    model = fe.Stationary(K[:, s, 0, s], **arguments)
    signal, y = model.simulate(T, 100_000, seed=1)
    past, allowed = np.tri(T)[:, None, :, None], 0.02 * abs(K).max()

    def moments(a, b):
        return np.tensordot(a, b, (0, 0)) / len(a)

    for truth, other in [(K, y.conj()), (J, y)]:
        assert_allclose(moments(y, other), truth[:T, s, :T, s], atol=allowed)
        assert_allclose(past * moments(signal, other), past * truth[:T, x, :T, s], atol=3 * allowed)
    assert_allclose(np.einsum("kikj->kij", moments(signal, signal.conj())), variances, 0.03, 3 * allowed)
    for whole, part in zip((signal, y), model.simulate(T - 2, seed=1, first=70), strict=True):
        assert_array_equal(part, whole[70, : T - 2])


def test_a_study_of_a_real_target_in_complex_noise_meets_the_errors_that_are_reported():
    cross = 0.9 ** np.arange(12)
    model = fe.Stationary(cross + 0.3 * np.eye(12)[0], pseudo=cross, cross=cross, cross_pseudo=cross, target_var=1)
    estimators = {"widely": model.filter, "strictly": model.strictly_linear().filter}
    study = fe.monte_carlo(model, 10, 20_000, estimators | {"ahead": lambda y: model.forecast(y, 2)}, seed=0)
    for name in (*estimators, "ahead"):
        assert_allclose(study[name].mse, study[name].predicted, 0.05)


def test_a_singular_process_is_drawn_on_its_own_curve():
    y = fe.Stationary(np.cos(0.7 * np.arange(50))).simulate(50, 4, seed=0).observations
    assert_allclose(y[:, 2:], 2 * np.cos(0.7) * y[:, 1:-1] - y[:, :-2], atol=1e-6)
    assert y.std() > 0.1


@given(st.dictionaries(st.sampled_from(["target_var", "steps", "trajectories", "seed", "first"]), JUNK, max_size=2))
def test_odd_arguments_give_finite_draws_or_a_clear_error(changes):
    def call(target_var=1.0, steps=2, **options):
        return fe.Stationary([1.0, 0.5], cross=[0.1, 0.1], target_var=target_var).simulate(steps, **options)

    assert outcome_is_finite_or_a_clear_error(call, changes, [*changes, "autocov", "overflows"])
