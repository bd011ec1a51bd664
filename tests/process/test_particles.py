"""The particle filter of a process, against a filter on a fine grid."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from processes import volatility
from scipy import special, stats

import fastest as fe

GRID = np.linspace(-7, 7, 701)
VOLATILITY = volatility(particles=100_000)


def on_a_grid(start, transition, likelihoods):
    """Each step's predicted and filtered chances, and the log-likelihood. `transition(k)` has a row by origin."""
    predicted, filtered, loglik = [start / start.sum()], [], 0.0
    for k, likelihood in enumerate(likelihoods):
        joint = predicted[-1] * likelihood
        filtered.append(joint / joint.sum())
        predicted.append(filtered[-1] @ transition(k))
        loglik += np.log(joint.sum())
    return np.array(predicted), np.array(filtered), loglik


def normalised(densities):
    return densities / densities.sum(axis=1, keepdims=True)


def assert_moments(estimate, chances, values=GRID):
    mean = chances @ values
    var = chances @ values**2 - mean**2
    assert np.all(abs(estimate.mean - mean) < 0.03 * np.sqrt(var))
    assert_allclose(estimate.var, var, rtol=0.06)


@pytest.fixture(scope="module")
def exact():
    y = VOLATILITY.simulate(20, seed=2).observations
    y[[0, 7, 8]] = np.nan
    move = normalised(stats.norm.pdf(GRID, 0.9 * GRID[:, None], 0.5))
    likelihoods = np.nan_to_num(stats.norm.pdf(y[:, None], 0, np.exp(GRID / 2)), nan=1.0)
    return y, move, likelihoods, *on_a_grid(stats.norm.pdf(GRID), lambda k: move, likelihoods)


def test_stochastic_volatility_with_gaps(exact):
    y, move, likelihoods, predicted, filtered, loglik = exact
    assert_moments(VOLATILITY.filter(y), filtered)
    assert_moments(VOLATILITY.predict(y), predicted[:-1])
    assert_moments(VOLATILITY.forecast(y, 2), np.array([predicted[-1], predicted[-1] @ move]))
    lagged = normalised(filtered * np.vstack([likelihoods[1:] @ move.T, np.ones(len(GRID))]))
    assert_moments(VOLATILITY.smooth(y, lag=1), lagged)
    assert_allclose(VOLATILITY.loglik(y), loglik, atol=0.05)


def test_observations_are_predicted_by_drawing_them(exact):
    y, _, _, predicted, *_ = exact
    expected, var = VOLATILITY.predict(y, observations=True), predicted[:-1] @ np.exp(GRID)
    assert np.all(abs(expected.mean) < 0.02 * np.sqrt(var))
    assert_allclose(expected.var, var, rtol=0.06)
    assert_array_equal(VOLATILITY.innovations(y).mean, y - expected.mean)


def test_a_stream_and_a_batch_give_each_series_its_own_result():
    model = volatility(particles=100)
    y = model.simulate(10, 3, seed=0).observations
    whole, stream = model.filter(y).mean, model.stream()
    assert_array_equal(model.filter(y[1]).mean, whole[1])
    for k, value in enumerate(y[1]):
        stream = pickle.loads(pickle.dumps(stream))
        assert stream.update(value).mean == whole[1, k]


def log_counts(y, x, t, u):
    rate = np.exp(x[0]) * np.array([1.0, 3.0])
    return np.nansum(special.xlogy(y, rate) - rate - special.gammaln(y + 1))


COUNTS = fe.Process(
    lambda rng: [rng.uniform(-1, 1), 0],
    lambda x, t, u, rng: [0.8 * x[0] + 0.2 * np.log(rng.gamma(u[0])) + 0.3 * rng.normal(), rng.integers(2)],
    lambda x, t, u, rng: rng.poisson(np.exp(x[0]) * np.array([1.0, 3.0])),
    signal=lambda x: 2 * x[0],
    log_density=log_counts,
    particles=100_000,
)


def test_poisson_counts_with_inputs_a_signal_and_a_sensor_that_is_missing():
    u, shifts = np.tile([0.7, 5.0], 6), np.linspace(-30, 5, 701)
    y = COUNTS.simulate(12, seed=1, u=u).observations
    y[3, 0] = y[5] = np.nan
    moves = []
    for shape in u[:2]:
        noise = stats.norm.pdf(GRID[:, None], 0.2 * shifts, 0.3) @ stats.loggamma.pdf(shifts, shape)
        moves.append(normalised(np.interp(GRID - 0.8 * GRID[:, None], GRID, noise)))
    likelihoods = np.nanprod(stats.poisson.pmf(y[:, None], np.exp(GRID)[:, None] * [1, 3]), axis=2)
    start = np.clip((1.01 - abs(GRID)) / 0.02, 0, 1)
    _, filtered, loglik = on_a_grid(start, lambda k: moves[k % 2], likelihoods)
    assert_moments(COUNTS.filter(y, u=u), filtered, 2 * GRID)
    assert_allclose(COUNTS.loglik(y, u=u), loglik, atol=0.05)


def test_an_invalid_argument_or_an_impossible_observation_fails_its_trajectory():
    y, u = np.ones((3, 4, 2)), np.ones((3, 4, 1))
    u[1, 2], y[2, 1] = -1.0, -1.0
    with pytest.warns(RuntimeWarning, match=r"move gave a draw an invalid argument at step 2; .*no particle .* step 1"):
        mean = COUNTS.replace(particles=200).filter(y, u=u).mean
    assert_array_equal(np.isnan(mean), [[0, 0, 0, 0], [0, 0, 0, 1], [0, 1, 1, 1]])


def test_what_a_process_cannot_estimate_is_refused():
    with pytest.raises(ValueError, match="smooths only over a lag"):
        VOLATILITY.smooth([1.0, 2.0])
    plain = VOLATILITY.replace(log_density=None)
    for call in (lambda: plain.filter([1.0]), plain.stream, lambda: fe.monte_carlo(plain, 5, 10)):
        with pytest.raises(TypeError, match="log_density"):
            call()
    with pytest.raises(ValueError, match="log_density must return one real number"):
        COUNTS.replace(log_density=lambda y, x, t, u: -y).filter(np.ones((1, 2)), u=[1.0])
