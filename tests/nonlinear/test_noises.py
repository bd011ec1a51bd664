"""Covariances that are functions of the state."""

import numpy as np
import pytest
from nonlinear_models import PRIOR, F, H, Q, R, assert_same, linear_pair, with_gaps
from numpy.testing import assert_allclose, assert_array_equal
from oracles import nonlinear as oracle

import fastest as fe

Y = with_gaps(np.random.default_rng(0).normal(size=(5, 8, 2)))


def Q_of(x, t, u):
    return Q * (1 + x[0] ** 2) + np.diag([0.01 * t, x[1] ** 2])


def R_of(x, t, u):
    return 0.2 + x[1] ** 2


def model_of(method):
    return linear_pair(method=method)[0].replace(Q=Q_of, R=R_of)


@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_filters_take_them_at_the_estimate_or_over_the_points(method):
    def transform(A, noise):
        def apply(x, P, k):
            arms = np.sqrt(2) * np.linalg.cholesky(P).T * (method == "unscented")
            return A @ x, A @ P @ A.T + np.mean([noise(point, k) for point in [*x + arms, *x - arms]], axis=0), P @ A.T

        return apply

    move, sense = transform(F, lambda x, k: Q_of(x, k, None)), transform(H, lambda x, k: R_of(x, k, None) * np.eye(2))
    got, logliks = model_of(method).smooth(Y), model_of(method).loglik(Y)
    for i, y in enumerate(Y):
        expected = oracle.run(move, sense, PRIOR["x0"], PRIOR["P0"], y)
        mean, cov = zip(*expected.smoothed, strict=True)
        assert_allclose(got.mean[i], mean, atol=1e-11)
        assert_allclose(got.cov[i], cov, atol=1e-11)
        assert_allclose(logliks[i], expected.loglik)


def test_draws_have_the_covariances_of_their_own_states():
    x, y = model_of("extended").simulate(2, 20_000, seed=0)
    roots = np.linalg.cholesky([Q_of(state, 0, None) for state in x[:, 0]])
    w = np.linalg.solve(roots, (x[:, 1] - x[:, 0] @ F.T)[..., None])[..., 0]
    v = (y[:, 1] - x[:, 1] @ H.T) / np.sqrt(R_of(x[:, 1].T, 1, None))[:, None]
    assert_allclose(np.cov(w.T, v.T), np.eye(4), atol=0.04)


def test_a_density_that_depends_on_time_is_integrated_and_equal_times_both_count():
    model = fe.ContinuousDiscrete(
        lambda x, t, u: 0.0, lambda x, t, u: x, lambda x, t, u: 2 * t, 1.0, times=[1, 2, 2, 4], x0=0.0, P0=1.0
    )
    same = fe.StateSpace(1.0, 1.0, fe.per_step([3.0, 0.0, 12.0]), 1.0, P0=1.0)
    assert_same(model.smooth([1.0, 2.0, 4.0, 3.0]), same.smooth([1.0, 2.0, 4.0, 3.0]), 1e-9)
    with pytest.warns(RuntimeWarning, match="Q is not .* at step 2"):
        model.replace(times=[4, 5, 6, 8], Q=lambda x, t, u: 2 * (7 - t)).filter(np.zeros(4))


@pytest.mark.parametrize(
    ("name", "entries", "first"),
    [("Q", [1, 2, 2, 1], 4), ("Q", [0, 1e-9, 1e-9, 0], 4), ("R", [1, 0, 0, -1e-20], 3), ("R", [1, 0.5, 0, 1], 3)],
)
def test_one_that_is_no_covariance_fails_its_own_trajectory_at_its_step(name, entries, first):
    model = linear_pair()[0].replace(Q=lambda x, t, u: u[:4].reshape(2, 2), R=lambda x, t, u: u[4:].reshape(2, 2))
    y, u = np.ones((5, 6, 2)), np.tile(np.append([1.0, 1.0, 1.0, 1.0], R), (5, 6, 1))
    sound = model.filter(y, u=u).mean
    u[2, 3, slice(4) if name == "Q" else slice(4, 8)] = entries
    with pytest.warns(RuntimeWarning, match=f"1 of 5 .* number 2: {name} is not symmetric and positive.* at step 3"):
        got = model.filter(y, u=u).mean
    sound[2, first:] = np.nan
    assert_array_equal(got, sound)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": lambda x, t, u: x}, r"Q raised .* shape \(2, 2\); got \(2,\); for a diagonal matrix use np.diag"),
        ({"R": lambda x, t, u: None}, "R must return numbers"),
        ({"Q": Q_of, "P0_pseudo": 0}, "Q can be a function only in a real model"),
    ],
)
def test_a_bad_function_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        linear_pair()[0].replace(**changes).filter(Y)
