"""Models that are valid but badly scaled or nearly singular: a right answer, or an error that says why not."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastest as fe

Y = np.sin(np.arange(30.0))
ACCELERATING = fe.StateSpace(np.eye(3) + np.eye(3, k=1), [1, 0, 0], 0.01, 1.0, P0="diffuse")


def assert_least_squares(X, y, tolerance):
    n = X.shape[1]
    inverse = np.linalg.pinv(X / abs(X).max(axis=0)) / abs(X).max(axis=0)[:, None]
    model, std = fe.StateSpace(np.eye(n), fe.per_step(X), 0.0, 1.0, P0="diffuse"), np.linalg.norm(inverse, axis=1)
    for mean, var in ((model.smooth(y).mean, model.smooth(y).var), (model.fixed_point(y, 0).mean[-1], std**2)):
        assert_allclose((mean - inverse @ y) / std, 0, atol=tolerance)
        assert_allclose(var / std**2, 1, rtol=tolerance)


@pytest.mark.parametrize("scale", [1, 1e3, 1e5])
@pytest.mark.parametrize("n", [3, 4])
def test_a_diffuse_regression_is_least_squares_at_every_step_in_any_units(large_path, n, scale):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        assert_least_squares(rng.normal(size=(12, n)) * [1, scale, 1, 1][:n], rng.normal(size=12), 1e-6)


def test_a_diffuse_regression_on_the_year_is_least_squares(large_path):
    assert_least_squares(np.stack([np.ones(30), np.arange(1990, 2020)], axis=1), Y, 1e-5)


@pytest.mark.parametrize("dt", [1e-3, 1e3])
def test_a_diffuse_tracker_does_not_depend_on_the_unit_of_time(large_path, dt):
    def position(dt):
        F, Q, _ = fe.discretize(np.eye(3, k=1), np.diag([0, 0, 0.01 / dt**5]), dt)
        estimate = ACCELERATING.replace(F=F, Q=Q).smooth(Y)
        return estimate.mean[:, 0], estimate.var[:, 0]

    assert_allclose(position(dt), position(1.0), rtol=1e-7)


@pytest.mark.parametrize("count", [1, 5])
def test_a_leading_gap_leaves_a_diffuse_prior_diffuse(count):
    y = np.concatenate([np.full(100, np.nan), Y])
    ours, expected = ACCELERATING.replace(R=fe.per_trajectory([1.0] * count)).smooth(y), ACCELERATING.smooth(Y)
    assert_allclose(ours.mean[-1, 100:], expected.mean, atol=1e-6)
    assert_allclose(ours.var[-1, 100:], expected.var, rtol=1e-6)


@pytest.mark.parametrize("poles", [[0.999] * 2, [0.99] * 3, [0.95] * 4, [0.9] * 5, [0.8] * 6])
def test_an_autoregression_with_clustered_poles_has_its_own_innovation_variance(large_path, poles):
    model = fe.SignalModel(fe.cov.arma(-np.poly(poles)[1:], [], 1.0), 0.0)
    assert_allclose(model.predict(np.zeros(50)).var[-1], 1, rtol=1e-3)


def test_a_signal_whose_variance_drowns_its_innovations_is_refused(large_path):
    model = fe.SignalModel(fe.cov.state_space(1.1, 1.0, 1.0, 1.0), 1.0)
    assert_allclose(
        model.filter(np.zeros(100)).var, fe.StateSpace(1.1, 1, 1, 1, P0=1).filter(np.zeros(100)).var, rtol=1e-6
    )
    with pytest.raises(fe.EstimationError, match=r"at step 1\d\d .*lost to rounding.*StateSpace"):
        model.filter(np.zeros(200))


@pytest.mark.parametrize("rates", [[0.05, 0.1], [0.1, 0.2, 0.3]])
def test_sinusoids_without_noise_are_valid(large_path, rates):
    def waves(t):
        return np.concatenate([np.cos(np.multiply.outer(rates, t)), np.sin(np.multiply.outer(rates, t))])

    y = waves(np.arange(200)).sum(axis=0)
    assert_allclose(fe.SignalModel(fe.cov.factorized(waves, waves), 0.0).filter(y).mean, y, atol=1e-3)


def test_a_band_limited_autocovariance_is_valid():
    y = np.sin(0.3 * np.arange(300))
    assert_allclose(fe.Stationary(np.sinc(0.2 * np.arange(400))).predict(y).mean[20:], y[20:], atol=1e-3)


def test_a_variance_may_miss_zero_by_rounding(large_path):
    bridge = fe.cov.factorized(lambda t: 1 - t, lambda s: s)
    estimate = fe.SignalModel(bridge, 1.0, times=[0.5, 1 + 2**-52]).smooth([1.0, 1.0])
    assert_allclose(estimate.var, [0.2, 0], atol=1e-15)


def test_a_model_that_rounding_would_falsify_is_not_reversed(large_path):
    model = fe.StateSpace([[0.9, 0.3], [0.1, 0.5]], [1, 0], 0.0, 1.0, P0=1.0)
    assert_allclose(model.reversed(5).filter(np.full(5, np.nan)).cov[-1], np.eye(2), atol=1e-10)
    for call in (lambda: model.reversed(25), lambda: fe.StateSpace(0.5, 1, 0, 1, P0=1).reversed(520)):
        with pytest.raises(fe.EstimationError, match="cannot be reversed over"):
            call()


@pytest.mark.parametrize(
    "A", [[[0, 1e12], [-1e-12, -0.1]], [[-1e9, 0], [0, -1]], [[0, 1e12], [0, -0.1]], [[-40, 1], [0, -50]]]
)
def test_discretize_keeps_its_digits_in_any_units(A):
    with mpmath.workdps(80):
        expected = np.array(mpmath.expm(mpmath.matrix(A)).tolist(), float)
    assert_allclose(fe.discretize(A, 1.0, 1.0, B=0).F, expected, rtol=1e-12)
