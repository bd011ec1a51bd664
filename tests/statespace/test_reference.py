"""`StateSpace` against known figures, real data and the cases that break textbook filters."""

import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_discrete_lyapunov

import fastest as fe

TREND = [[1.0, 1.0], [0.0, 1.0]]


def test_one_step_by_hand():
    model = fe.StateSpace([[0, 1], [-1, 1]], [1, 1], 1, 1, x0=[10, -1], P0=np.diag([2, 1]))
    estimate, predicted = model.filter([np.nan, 15]), model.predict([np.nan, 15])
    assert_allclose(estimate.mean[1], [8, 4])
    assert_allclose(estimate.cov[1], [[1, -2 / 3], [-2 / 3, 11 / 9]])
    assert_allclose(model.replace(P0=predicted.cov[1]).gains(1), [[[1 / 3], [5 / 9]]])


def test_a_falling_body():
    F, Q, B = fe.discretize([[0, 1], [0, 0]], 0, 1, B=[[0], [-1]])
    assert_allclose(F, TREND)
    assert_allclose(B, [[-0.5], [-1]])
    model, g = fe.StateSpace(F, [1, 0], Q, 0, B=B, x0=[-1, 2], P0=0), 9.81
    assert_allclose(model.simulate(6, u=np.full(6, g)).signal[5], [9 - 12.5 * g, 2 - 5 * g])
    assert_allclose(model.forecast([], 6, u=np.full(6, g)).mean[5], [9 - 12.5 * g, 2 - 5 * g])


def test_the_nile():
    flow = sm.datasets.nile.load().data["volume"]
    model = fe.StateSpace(1, 1, 1469.1, 15099, P0=1e7)
    assert_allclose(model.loglik(flow), -641.5855784594, atol=5e-11, rtol=0)
    assert_allclose(model.smooth(flow).mean[[0, 27]], [1111.22025757, 999.58511676], atol=5e-9, rtol=0)
    assert_allclose(model.smooth(flow).var[[0, 27]], [4030.53276734, 2326.75695802], atol=5e-9, rtol=0)
    assert_allclose(model.filter(flow).mean[-1], 798.3702926084, atol=5e-11, rtol=0)


def test_weekly_co2_with_its_real_gaps_agrees_with_statsmodels():
    co2 = sm.datasets.co2.load().data["co2"]
    assert co2.isna().sum() > 50
    peer = sm.tsa.UnobservedComponents(co2, "lltrend", freq_seasonal=[{"period": 52.18, "harmonics": 1}])
    peer.ssm.initialize_known(np.array([316.0, 0, 0, 0]), np.eye(4))
    peer.ssm.tolerance = 0  # or it stops its covariances before they have converged
    expected = peer.smooth([0.1, 0.02, 1e-6, 1e-3], return_ssm=True)
    Q = peer["selection"] @ peer["state_cov"] @ peer["selection"].T
    model = fe.StateSpace(peer["transition"], peer["design"], Q, peer["obs_cov"], x0=[316, 0, 0, 0], P0=1)
    estimate = model.smooth(co2)
    assert_allclose(estimate.mean, expected.smoothed_state.T, atol=1e-9)
    assert_allclose(estimate.cov, expected.smoothed_state_cov.transpose(2, 0, 1), atol=1e-10)
    assert_allclose(model.loglik(co2), expected.llf_obs.sum(), rtol=1e-11)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("units", [(1e-12,) * 4, (1e12,) * 4, (1, 1, 1e9, 1), (1e-9, 1, 1, 1e-9)])
def test_units_change_nothing(large_path, units, exact):
    rng, (a, b) = np.random.default_rng(0), np.reshape(units, (2, 2, 1))
    F, H = np.array([[0.9, 0.3], [-0.2, 0.7]]), rng.normal(size=(2, 2))
    Q, R = np.array([[1, 0.5], [0.5, 1]]), np.array([[1, 1], [1, 1 if exact else 2]])
    model = fe.StateSpace(F, H, Q, R, P0="stationary")
    scaled = fe.StateSpace(a * F / a.T, b * H / a.T, a * Q * a.T, b * R * b.T, P0="stationary")
    x, y = model.simulate(150, seed=0)
    assert_allclose(scaled.simulate(150, seed=0).signal / a.T, x, atol=1e-12)
    y[3, 0] = np.nan
    assert_allclose(scaled.smooth(y * b.T).mean / a.T, model.smooth(y).mean, atol=1e-11)
    assert_allclose(scaled.smooth(y * b.T).cov / a / a.T, model.smooth(y).cov, atol=1e-11)


def test_a_sensor_listed_twice_without_noise_counts_once(large_path):
    once = fe.StateSpace(TREND, [0.3, 0.1], 0.1, 0, P0=1)
    twice = once.replace(H=[[0.3, 0.1]] * 2)
    y = twice.simulate(30, seed=0).observations
    assert_array_equal(y[:, 0], y[:, 1])
    assert_allclose(twice.smooth(y).mean, once.smooth(y[:, 0]).mean)
    assert_allclose(twice.loglik(y), once.loglik(y[:, 0]))


def test_without_any_noise_the_state_is_known_for_good(large_path):
    turn = [[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]]
    model = fe.StateSpace(turn, [1.0, 0.4], 0, 0, P0=1)
    x, y = model.simulate(500, seed=0)
    assert_allclose(model.smooth(y).mean, x, atol=1e-11)
    assert_allclose(model.smooth(y).var, 0, atol=1e-14)
    assert_allclose(model.loglik(y), model.loglik(y[:2]))


def test_an_unstable_model_that_is_observed_stays_sound_for_a_million_steps():
    y = np.sin(np.arange(1e6))
    y[-5] = np.nan  # so that the gains are planned to the end
    estimate = fe.StateSpace([[1.3, 1], [0, 1.1]], [1, 0], 0.1, 1, P0=1).smooth(y)
    assert np.isfinite(estimate.mean).all()
    assert_array_equal(estimate.cov, estimate.cov.mT)
    assert (np.linalg.eigvalsh(estimate.cov) > 0).all()


def test_an_unstable_state_that_is_not_observed_is_reported_with_its_step(large_path):
    model = fe.StateSpace(np.diag([0.5, 2.0]), [1, 0], 1, 1, P0=1)
    with pytest.raises(fe.EstimationError, match="covariance overflows at step 512"):
        model.filter(np.zeros(600))
    with pytest.raises(fe.EstimationError, match="covariance overflows at step 512"):
        model.forecast(np.zeros(5), 600)
    with pytest.raises(fe.EstimationError, match=r"trajectory 0 overflows at step 102[34]"):
        model.replace(Q=0, P0=0, x0=[0, 1]).filter(np.zeros(2000))
    with pytest.raises(fe.EstimationError, match=r"simulation overflows at step 10\d\d"):
        model.simulate(2000, seed=0)


@pytest.mark.parametrize("method", ["filter", "smooth"])
def test_means_need_memory_in_proportion_to_the_result(monkeypatch, method):
    monkeypatch.setattr("fastest.linear.job.PLAN_BYTES", 1 << 20)
    n, y = 30, np.random.default_rng(0).normal(size=6000)
    y[::20] = np.nan
    estimator = getattr(fe.StateSpace(0.9 * np.eye(n, k=1), np.ones(n), 1, 1, P0=1), method)
    estimator(y[:200], cov=False)
    tracemalloc.start()
    mean = estimator(y, cov=False).mean
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * mean.nbytes < n * mean.nbytes / 5


def test_the_stationary_prior_is_the_limit_of_the_moments():
    rng = np.random.default_rng(0)
    F, Q = np.array([[0.999, 5.0], [0.0, -0.8]]), np.array([[1.0, 0.2], [0.2, 0.5]])
    c = rng.normal(size=2)
    prior = fe.StateSpace(F, [1, 0], Q, 1, P0="stationary", state_offset=c).predict([0.0])
    assert_allclose(prior.cov[0], solve_discrete_lyapunov(F, Q), rtol=1e-11)
    assert_allclose(prior.mean[0], F @ prior.mean[0] + c)


@pytest.mark.parametrize("A", [[[0.1, 1.0], [-2.0, -0.3]], [[-1000.0, 1.0], [0.0, -0.5]], [[0.2j, 1.0], [0.0, -1.0]]])
def test_discretize_gives_the_integrals(A):
    A, Q, B, times = np.array(A), np.array([[1.0, 0.3], [0.3, 2.0]]), np.array([1.0, -1.0]), [0.5, 0.0, 3.0, 0.5]
    ours = [np.asarray(part) for part in fe.discretize(A, 1e20 * Q, times, B)]
    for k, dt in enumerate(times):
        assert_allclose(ours[0][k], expm(A * dt), atol=1e-12)
        assert_allclose(
            ours[1][k] / 1e20,
            quad_vec(lambda t: expm(A * t) @ Q @ expm(A * t).conj().T, 0, dt, 1e-13, 1e-12, points=[0.01])[0],
            atol=1e-10,
        )
        assert_allclose(
            ours[2][k], quad_vec(lambda t: expm(A * t) @ B, 0, dt, 1e-13, 1e-12, points=[0.01])[0], atol=1e-10
        )


def test_discretize_keeps_numbers_and_wraps_arrays():
    F, Q, B = fe.discretize(-2, 3, 0.5)
    assert (np.ndim(F), B) == (0, None)
    assert_allclose([F, Q], [np.exp(-1), 0.75 * (1 - np.exp(-2))])
    F, Q, _ = fe.discretize(-2, 3, [0.5, 1.0])
    assert fe.StateSpace(F, 1, Q, 1, P0=1).filter([1, 2, 3]).mean.shape == (3,)
    with pytest.raises(ValueError, match="dt must be"):
        fe.discretize(-2, 3, -1)
    with pytest.raises(fe.EstimationError, match="overflows"):
        fe.discretize(2, 3, 1000)
