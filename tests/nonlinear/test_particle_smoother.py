"""Backward sampling against the Kalman smoother and against a grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles.nonlinear import quadrature, smoothed_on_grid

import fastest as fe
from nonlinear.test_particles import GAUSSIAN, KALMAN, MODEL, PARTS, SCALAR, Y


def test_the_start_of_a_long_series_is_as_good_as_its_end_where_ancestors_are_not():
    y = KALMAN.simulate(400, 20, seed=1).observations
    exact = KALMAN.smooth(y)

    def early_error(estimate):
        return np.sqrt(np.mean(((estimate.mean - exact.mean) / exact.std)[:, :50] ** 2))

    got = MODEL.smooth(y)
    assert early_error(got) < 0.15 < 0.5 < early_error(MODEL.smooth(y, lag=400))
    assert_allclose(np.mean(got.var / exact.var), 1, atol=0.02)
    assert_array_equal(got.mean[:, -1], MODEL.filter(y).mean[:, -1])


def test_moments_and_paths_agree_with_a_grid_where_the_noise_depends_on_the_state():
    y, grid, model = [1.0, 2.0, np.nan, 0.3, 3.0, 1.5], np.linspace(-14, 14, 1401), SCALAR.replace(particles=200_000)
    filtered, *_ = quadrature(*PARTS.values(), 0.5, 2.0, y, grid)
    chances, products = smoothed_on_grid(PARTS["f"], PARTS["Q"], filtered, grid)
    got, paths = model.smooth(y), model.sample(y, 100_000, seed=0)
    for mean, variance in (got.mean, got.cov), (paths.mean(axis=0), paths.var(axis=0)):
        assert_allclose(mean, chances @ grid, atol=0.03)
        assert_allclose(variance, chances @ grid**2 - (chances @ grid) ** 2, rtol=0.02)
    assert_allclose(np.mean(paths[:, 1:] * paths[:, :-1], axis=0), products, rtol=0.02)


def test_a_result_depends_on_the_seeds_and_its_own_data_alone_and_more_draws_extend_fewer():
    whole, paths = MODEL.smooth(Y), MODEL.sample(Y, 21, seed=1)
    assert paths.shape == (21, *Y.shape)
    assert_array_equal(MODEL.smooth(np.tile(Y[::-1], (40, 1, 1)), cov=False).mean[-5:], whole.mean[::-1])
    assert_array_equal(MODEL.sample(Y[3], 5, seed=1), paths[:5, 3])
    assert np.mean(MODEL.sample(Y, 21, seed=2) == paths) < 0.05


@pytest.mark.parametrize("shape", [(0, 3), (2, 0), (1,), (2, 3, 2)])
def test_any_number_of_trajectories_and_steps_has_the_shapes_of_the_linear_model(shape):
    y = np.zeros((*shape, 2))
    assert MODEL.smooth(y).cov.shape == KALMAN.smooth(y).cov.shape
    for draws in (0, 3):
        assert MODEL.sample(y, draws).shape == KALMAN.sample(y, draws).shape


def test_a_heading_is_smoothed_across_the_cut_and_with_inputs():
    u, noises = np.full(12, 0.5), {"Q": 0.05, "R": 0.1, "x0": 2.0, "P0": 0.1}
    line = fe.StateSpace(1.0, 1.0, B=1.0, **noises)
    circle = fe.Nonlinear(lambda x, t, u: x + u[0], lambda x, t, u: x, **noises, angles=[0], state_angles=[0])
    y = line.simulate(12, seed=0, u=u).observations
    got, exact = circle.replace(method="particle", particles=20_000).smooth(y, u=u), line.smooth(y, u=u)
    assert_allclose(np.exp(1j * got.mean), np.exp(1j * exact.mean), atol=0.015)
    assert_allclose(got.cov, exact.cov, rtol=0.08)


def test_a_trajectory_fails_alone_and_whole_if_it_is_lost_or_its_noise_vanishes():
    model = SCALAR.replace(h=lambda x, t, u: np.sqrt(x), Q=lambda x, t, u: u[0], R=1e6, x0=0.0, P0=1.0)
    y, u = np.ones((3, 4)), np.ones((3, 4, 1))
    y[2, 1], u[1, 1] = 1e300, 0.0
    for call in (lambda: model.smooth(y, u=u).cov), (lambda: model.sample(y, 2, u=u)[1]):
        with pytest.warns(RuntimeWarning, match=r"2 of 3 .* Q is not .* definite\) at step 1.* no particle"):
            assert_array_equal(np.isnan(call()).sum(axis=1), [0, 4, 4])


def test_a_study_finds_the_error_that_it_reports():
    study = fe.monte_carlo(MODEL, 6, 1000, {"particles": MODEL.smooth})
    assert_allclose(study["particles"].mse, KALMAN.smooth(np.zeros((6, 2))).var, rtol=0.2)
    assert_allclose(study["particles"].mse, study["particles"].predicted, rtol=0.2)


SINGULAR = MODEL.replace(Q=np.ones((2, 2)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SINGULAR.smooth(Y), r"Q must be positive definite.*smooth\(y, lag=10\)"),
        (lambda: SINGULAR.sample(Y, 1), "Q must be positive definite"),
        (lambda: GAUSSIAN.sample(Y, 1), 'sample needs method="particle"'),
        (lambda: MODEL.sample(Y, -1), "draws must be at least 0"),
        (lambda: MODEL.sample(Y, 10**13), "the draws needs .* GB"),
        (lambda: MODEL.sample(np.full((2, 2), np.inf), 1), "is infinite"),
        (lambda: MODEL.replace(particles=10**6).smooth(np.zeros((10**6, 2))), "1,000,000 clouds of 1,000,000 .* GB"),
    ],
)
def test_what_it_cannot_do_is_refused(call, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        call()


def test_a_lag_needs_no_density_however_long_it_is():
    assert_array_equal(SINGULAR.smooth(Y, lag=50).mean, SINGULAR.smooth(Y, lag=11).mean)
