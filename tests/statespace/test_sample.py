"""Draws of the path given the data have the moments of the dense posterior."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense

import fastest as fe
from statespace.test_oracle import GAPS, random_problem

pytestmark = pytest.mark.usefixtures("large_path")
LEVEL = fe.StateSpace(F=1.0, H=1.0, Q=0.5, R=2.0, P0=3.0)


def posterior(joint, y):
    """The mean and the covariance of the whole path."""
    used, size = np.flatnonzero(~np.isnan(y.ravel())), len(y) * joint.z.shape[1]
    cross = joint.Kzy[:size, used]
    gain = np.linalg.solve(joint.Kyy[np.ix_(used, used)], cross.T).T
    mean = joint.z.ravel()[:size] + gain @ (y.ravel()[used] - joint.y.ravel()[used])
    return mean, joint.Kzz[:size, :size] - gain @ cross.T


def assert_drawn_from(paths, mean, cov):
    """Whitened draws have zero mean and unit covariance, to five standard errors."""
    white = np.linalg.solve(np.linalg.cholesky(cov), (paths.reshape(len(paths), -1) - mean).T)
    error, identity = 5 / np.sqrt(len(paths)), np.eye(len(cov))
    assert abs(white.mean(axis=1)).max() < error
    assert (abs(white @ white.T / len(paths) - identity) < error * np.sqrt(1 + identity)).all()


@given(
    seed=st.integers(0, 2**32),
    sizes=st.tuples(st.integers(1, 3), st.integers(1, 2), st.integers(1, 4), st.integers(1, 2)),
    gaps=st.sampled_from(GAPS),
    options=st.fixed_dictionaries({name: st.booleans() for name in ("by_step", "by_trajectory", "inputs")}),
)
def test_draws_follow_the_posterior_with_offsets_inputs_and_gaps(seed, sizes, gaps, options):
    rng = np.random.default_rng(seed)
    model, joints, y, inputs = random_problem(rng, *sizes, **options)
    y = dense.with_gaps(rng, y, gaps)
    paths = model.sample(y, 600, seed, **inputs)
    assert paths.shape == (600, *y.shape[:2], sizes[0])
    for i, joint in enumerate(joints):
        assert_drawn_from(paths[:, i], *posterior(joint, y[i]))


def chain_posterior(F, Q, R, y):
    """Under a flat prior, from the precision matrix of a scalar chain."""
    steps, seen = np.eye(len(y))[1:] - F * np.eye(len(y))[:-1], ~np.isnan(y)
    cov = np.linalg.inv(steps.T @ steps / Q + np.diag(seen / R))
    return cov @ np.nan_to_num(y) / R, cov


@pytest.mark.parametrize(("F", "T"), [(1.0, 8), (3.0, 80)], ids=["random walk", "explosive"])
def test_a_diffuse_prior_gives_the_posterior_of_a_flat_one(F, T):
    y = 50 + np.sin(np.arange(T))
    y[[0, 4]] = np.nan
    assert_drawn_from(LEVEL.replace(F=F, P0="diffuse").sample(y, 20_000, seed=1), *chain_posterior(F, 0.5, 2.0, y))


def test_a_diffuse_state_that_the_data_do_not_pin_down_is_refused():
    model = fe.StateSpace([[1, 1], [0, 1]], [1, 0], 1.0, 1.0, P0="diffuse")
    with pytest.raises(fe.EstimationError, match="does not pin down"):
        model.sample([[1.0, 2.0], [1.0, np.nan]], 5)


def test_draws_pass_through_exact_observations():
    paths = LEVEL.replace(R=0.0).sample([1.0, np.nan, 3.0], 20_000, seed=2)
    assert_allclose(paths[:, ::2], np.broadcast_to([1.0, 3.0], (20_000, 2)), rtol=1e-12)
    assert_drawn_from(paths[:, 1], 2.0, [[0.25]])


def test_complex_draws_have_the_smoother_s_variance_and_pseudo_variance():
    model = fe.StateSpace(F=0.5 + 0.6j, F_conj=0.1, H=1j, Q=1.0, Q_pseudo=0.8j, R=3.0, P0=2.0)
    y = model.simulate(5, seed=1).observations
    smoothed = model.smooth(y)
    errors = model.sample(y, 40_000, seed=1) - smoothed.mean
    assert_allclose(errors.mean(axis=0), 0, atol=0.03)
    assert_allclose((abs(errors) ** 2).mean(axis=0), smoothed.var, rtol=0.04)
    assert_allclose((errors**2).mean(axis=0), smoothed.pseudo_cov, atol=0.05)


def test_draws_depend_on_the_seed_alone_and_trajectories_are_independent(monkeypatch):
    y = np.ones((2, 3, 4))
    paths = LEVEL.sample(y, 2000, seed=5)
    assert_array_equal(paths, LEVEL.sample(y, 2000, seed=5))
    assert abs(np.corrcoef(paths[..., 0].reshape(2000, 6).T) - np.eye(6)).max() < 0.1
    assert not np.allclose(LEVEL.sample(y, 2), LEVEL.sample(y, 2))
    monkeypatch.setattr("fastest.statespace.posterior.BLOCK_BYTES", 0)
    assert_allclose(LEVEL.sample(y, 7, seed=5), paths[:7], atol=1e-13)


def test_nothing_to_draw_gives_an_empty_array():
    assert LEVEL.sample([1.0, 2.0], 0).shape == (0, 2)
    assert LEVEL.sample([], 3).shape == (3, 0)
    assert LEVEL.sample(np.ones((0, 4)), 3).shape == (3, 0, 4)


@given(
    wrong=st.sampled_from(
        [("y", bad) for bad in (None, "a", [1j], [np.inf], 1.0)]
        + [("draws", bad) for bad in (None, -1, 2.0, True, "3")]
        + [("seed", bad) for bad in (-1, 0.5, "a")]
        + [("u", [1.0])]
    )
)
def test_a_wrong_argument_is_refused_by_name(wrong):
    with pytest.raises((ValueError, TypeError), match=f"^{wrong[0]}"):
        LEVEL.sample(**{"y": [1.0], "draws": 2} | dict([wrong]))


def test_too_many_draws_are_refused_at_once():
    with pytest.raises(MemoryError, match="GB"):
        LEVEL.sample([1.0], 10**15)
