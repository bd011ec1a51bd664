"""The second-order filter against closed forms, and against exact Gaussian moments by quadrature."""

import pickle

import numpy as np
import pytest
from nonlinear_models import PRIOR, Q, R, assert_same, assert_same_estimators, linear_pair, with_gaps
from numpy.testing import assert_allclose
from oracles import nonlinear as oracle
from scipy import special
from scipy.integrate import solve_ivp

import fastest as fe

Y = with_gaps(np.random.default_rng(0).normal(0.5, 0.7, (5, 8, 2)))


def f(x, t, u=None):
    return np.array([0.5 * x[0] + 0.2 * x[0] * x[1], 0.1 * x[0] ** 2 - 0.15 * x[1] ** 2 + np.cos(t)])


def h(x, t, u=None):
    return np.array([x[0] ** 2 + x[1], (x[0] - x[1]) * x[1]])


QUADRATIC = fe.Nonlinear(f, h, Q, R, method="second_order", **PRIOR)


def scalar(h, x0, P0, **changes):
    return fe.Nonlinear(lambda x, t, u: x, h, 0.0, 1.0, x0=x0, P0=P0, method="second_order").replace(**changes)


def test_on_a_linear_model_it_is_the_kalman_filter_and_smoother():
    assert_same_estimators(*linear_pair(method="second_order"), Y)


def test_the_moments_of_quadratic_functions_are_exact_in_every_estimator():
    found = {"filtered": QUADRATIC.filter(Y), "predicted": QUADRATIC.predict(Y), "smoothed": QUADRATIC.smooth(Y)}
    for i, loglik in enumerate(QUADRATIC.loglik(Y)):
        expected = oracle.run(oracle.gauss_hermite(f, Q), oracle.gauss_hermite(h, R), *PRIOR.values(), Y[i])
        assert_allclose(loglik, expected.loglik, atol=1e-11)
        for name, got in found.items():
            for ours, theirs in zip((got.mean[i], got.cov[i]), zip(*getattr(expected, name), strict=True), strict=True):
                assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize(
    ("h", "x0", "value", "slope", "bend"),
    [
        (lambda x, t, u: np.exp(2 * x), 0.3, np.exp(0.6), 2 * np.exp(0.6), 4 * np.exp(0.6)),
        (lambda x, t, u: x * abs(x), -2.0, -4.0, 4.0, -2.0),
        (lambda x, t, u: special.gammaln(x), 3.0, np.log(2), special.digamma(3), special.polygamma(1, 3)),
        (lambda x, t, u: 1 / (1 + np.exp(x)), 800.0, 0.0, 0.0, 0.0),
        (lambda x, t, u: x**2.5, 0.0, 0.0, 0.0, 0.0),
    ],
)
def test_the_moments_are_those_of_the_taylor_polynomial(h, x0, value, slope, bend):
    got = scalar(h, x0, 0.5).forecast([], 1, observations=True)
    assert_allclose([got.mean[0], got.cov[0]], [value + bend / 4, 1 + slope**2 / 2 + bend**2 / 8], atol=1e-12)


def test_a_given_jacobian_is_differentiated_in_place_of_the_function():
    model = scalar(lambda x, t, u: x * x, 1.0, 1.0, h_jacobian=lambda x, t, u: 6 * x)
    assert_allclose(model.forecast([], 1, observations=True).mean, 1 + 3)


def test_the_power_of_an_improper_complex_state_has_its_exact_variance():
    model = scalar(lambda z, t, u: z * np.conj(z), 0j, 2.0, P0_pseudo=1j, R_pseudo=1.0)
    got = model.forecast([], 1, observations=True)
    assert_allclose([got.mean[0], got.cov[0]], [2.0, 2.0**2 + abs(1j) ** 2 + 1.0])


def test_a_sensor_need_not_be_defined_at_its_gap():
    model = QUADRATIC.replace(h=lambda x, t, u: [x[0] ** 2 + x[1], np.log(x[1] - 100)])
    y = np.where([False, True], np.nan, Y)
    assert_same(model.filter(y), QUADRATIC.filter(y))


def test_a_stream_is_the_batch_through_pickles():
    stream, whole = QUADRATIC.stream(5), QUADRATIC.filter(Y)
    for k in range(8):
        stream = pickle.loads(pickle.dumps(stream))
        assert_allclose(stream.update(Y[:, k]).cov, whole.cov[:, k], atol=1e-14)


def test_it_is_a_mode_of_a_switching_model():
    assert_same(fe.Switching([QUADRATIC, QUADRATIC], np.full((2, 2), 0.5)).smooth(Y), QUADRATIC.smooth(Y))


def test_in_continuous_time_the_mean_feels_the_covariance():
    def rates(t, moments):
        x, P = moments
        return [x - x * x - P, 2 * (1 - 2 * x) * P + 0.02]

    times, given = [0.0, 0.5, 2.0], {"x0": 0.3, "P0": 0.01, "method": "second_order"}
    model = fe.ContinuousDiscrete(lambda x, t, u: x - x * x, lambda x, t, u: x, 0.02, 1.0, times=times, **given)
    got = model.forecast([], 3)
    exact = solve_ivp(rates, (0, 2), [0.3, 0.01], t_eval=times, rtol=1e-12, atol=0).y
    assert_allclose([got.mean, got.cov], exact, rtol=1e-8)


def test_without_a_graph_differences_give_the_same_even_at_the_cut_of_an_angle(monkeypatch):
    def radar(x, t, u):
        return [np.hypot(x[0] - 4, x[1] - 0.5), np.arctan2(x[1] - 0.5, x[0] - 4)]

    model, y = QUADRATIC.replace(h=radar, angles=[1]), Y + 3
    expected = model.smooth(y)
    with pytest.warns(RuntimeWarning, match="f cannot be compiled"):
        assert_same(model.replace(f=lambda x, t, u: f(x, t) + 0 * special.j0(t)).smooth(y), expected, 1e-5)
    monkeypatch.setattr("fastest.nonlinear.system.LARGEST_GRAPH", 0)
    assert_same(model.smooth(y), expected, 1e-5)


def test_a_study_finds_that_it_removes_the_bias_of_the_extended_filter():
    model = scalar(lambda x, t, u: x * x, 3.0, 1.0)
    study = fe.monte_carlo(model, 1, 20_000, {"second": model.filter, "first": model.replace(method="extended").filter})
    assert_allclose([study["second"].bias[0], study["first"].bias[0]], [0, 6 / 37], atol=0.01)
    assert_allclose(study["second"].mse, study["second"].predicted, rtol=0.15)
