"""Vague and diffuse priors, and exact sensors, against high-precision arithmetic."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense, precise

import fastest as fe

TREND = np.array([[1.0, 1.0], [0.0, 1.0]])


def trend_and_season(period):
    n = period + 1
    F, H, Q = np.zeros((n, n)), np.zeros((1, n)), np.zeros((n, n))
    F[:2, :2], F[2, 2:], F[3:, 2:-1] = TREND, -1.0, np.eye(period - 2)
    H[0, [0, 2]] = 1.0
    Q[[0, 1, 2], [0, 1, 2]] = 0.1, 0.01, 0.05
    return F, H, Q, np.eye(1)


def assert_precise(F, H, Q, R, P0, y, tolerance, count=1):
    """Each variance is right to `tolerance` of itself, and each mean to that much of its deviation."""
    model = fe.StateSpace(F, H, Q, R, P0=P0)
    cases = [case for case in dense.cases(len(y)) if not case[2]]
    spans = [(step, last) for case in cases for step, _, last in case[3]]
    means, covs, loglik = precise.project(F, H, Q, R, P0, y, spans)
    if count > 1:
        model = model.replace(R=fe.per_trajectory([R] * count))
    for method, arguments, _, rows in cases:
        (mean, means), (cov, covs) = np.split(means, [len(rows)]), np.split(covs, [len(rows)])
        estimate = getattr(model, method)(y, **arguments)
        var = np.diagonal(cov, axis1=1, axis2=2)
        known, std = np.isfinite(var), np.sqrt(abs(var)) + 1e-3
        both = known[:, :, None] & known[:, None, :]
        ours_mean, ours_cov = estimate.mean.reshape(-1, *mean.shape)[-1], estimate.cov.reshape(-1, *cov.shape)[-1]
        message = f"{method} {arguments}"
        assert (np.isfinite(estimate.var) == known).all(), message
        assert (abs(ours_mean - mean)[known] <= tolerance * (std + abs(mean))[known]).all(), message
        assert (abs(ours_cov[both] - cov[both]) <= tolerance * (std[:, :, None] * std[:, None])[both]).all(), message
    assert_allclose(model.loglik(y), loglik, rtol=tolerance)


@pytest.mark.parametrize(("vague", "tolerance"), [(1e6, 1e-8), (1e8, 1e-6), (1e10, 1e-4), (np.inf, 1e-10)])
def test_a_trend_with_a_season_keeps_its_digits_under_a_vague_prior(large_path, vague, tolerance):
    y = np.random.default_rng(0).normal(size=(14, 1))
    assert_precise(*trend_and_season(7), np.diag([vague] * 8), y, tolerance)


@pytest.mark.parametrize("vague", [1e14, 1e18, np.inf])
def test_two_noisy_sensors_both_count_however_vague_the_prior(large_path, vague):
    y = np.array([[1.0, 3.0], [np.nan, np.nan], [2.0, 2.5], [np.nan, 1.0]])
    H, R = np.array([[1.0], [0.7]]), np.array([[0.3, 0.1], [0.1, 1.7]])
    assert_precise(np.eye(1), H, np.eye(1), R, np.array([[vague]]), y, 1e-8)


@pytest.mark.parametrize("prior", [1.0, 1e6, np.inf])
def test_an_arima_model_without_noise_is_smoothed_accurately(large_path, prior):
    """Its predicted covariance tends to a singular one, where the backward chain alone amplifies rounding."""
    F, H = np.array([[1.0, 1.0, 0.0], [0.0, 0.5, 1.0], [0.0, 0.0, 0.0]]), np.array([[1.0, 1.0, 0.0]])
    Q = np.outer([0, 1, 0.3], [0, 1, 0.3])
    y = np.random.default_rng(1).normal(size=(22, 1)).cumsum(axis=0)
    assert_precise(F, H, Q, np.zeros((1, 1)), np.diag([prior, 2.0, 0.5]), y, 1e-7 if prior == 1e6 else 1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_the_diffuse_start_is_the_limit_of_a_vague_one(large_path, seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 5), rng.integers(1, 4)
    F, H = np.eye(n) + 0.4 * rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.5), rng.normal(size=(m, n))
    H[:, 1:] *= rng.random((m, n - 1)) < 0.6
    R = dense.random_covariance(rng, m, rank=m - 1 if seed % 3 == 0 else None)
    P0 = np.diag(np.where(rng.random(n) < 0.7, np.inf, 2.0))
    y = dense.with_gaps(rng, rng.normal(size=(1, 7, m)), "own")[0]
    assert_precise(F, H, dense.random_covariance(rng, n), R, P0, y, 1e-7)


def test_a_state_that_is_never_observed_stays_diffuse(large_path):
    y = np.random.default_rng(2).normal(size=(12, 1))
    F = np.diag([1.0, 1.0, 0.5, 0.0])
    assert_precise(F, np.array([[1.0, 2.0, 1.0, 0.0]]), np.eye(4), np.eye(1), np.diag([np.inf] * 4), y, 1e-10)


@pytest.mark.parametrize("count", [1, 9])
def test_the_diffuse_start_runs_on_the_lanes(count):
    y = np.array([[np.nan], [1.0], [np.nan], [2.5], [2.0], [4.0], [3.0]])
    assert_precise(TREND, np.array([[1.0, 0.0]]), np.eye(2), np.eye(1), np.diag([np.inf] * 2), y, 1e-11, count)


@pytest.mark.parametrize("vague", [1e6, 1e8])
def test_early_observations_that_nearly_repeat_each_other_are_smoothed_accurately(large_path, vague):
    """Their gains are large, so the smoother's sums hold terms far above their results."""
    F = np.array([[[1.0, dt], [0.0, 1.0]] for dt in (1.0, 0.003, 1.0, 1.0, 1.0, 1.0)])
    H, y = np.array([[1.0, 0.7]]), np.array([np.nan, 1.0, 2.0, np.nan, 1.0, 3.0])
    noises, zeros = (np.eye(2)[None], np.eye(1)[None]), (np.zeros((1, 2, 1)), np.zeros((1, 2)), np.zeros((1, 1)))
    joint, used = dense.state_space(6, F, H[None], *noises, vague * np.eye(2), np.zeros(2), *zeros), ~np.isnan(y)
    cross = joint.Kzy[:, used]
    expected = np.diag(joint.Kzz - cross @ np.linalg.solve(joint.Kyy[np.ix_(used, used)], cross.T))
    assert_allclose(fe.StateSpace(fe.per_step(F), H, 1.0, 1.0, P0=vague).smooth(y).var.ravel(), expected, rtol=1e-4)
