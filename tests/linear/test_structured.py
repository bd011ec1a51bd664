"""Large models with few entries, or with many sensors, which are swept by their entries."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense
from statespace.test_oracle import random_problem
from statespace.test_precision import trend_and_season

import fastest as fe
from fastest.kernels.base import path


def problem(rng, F, H, T, count, own):
    """With `own`, each trajectory has its own noises and its own F, in which some entries vanish or appear."""
    (m, n), lead = H.shape, count if own else 1
    F = np.repeat(F[None], lead, axis=0)
    F[1::2, 0, 0], F[2::3, -1, 1] = 0.0, 0.3
    Q = rng.uniform(0.1, 1, (lead, n, 1)) * np.diag(np.arange(n) < 3)
    R, c, d = rng.uniform(0.5, 2, (lead, m, 1)) * np.eye(m), rng.normal(size=(1, n)), rng.normal(size=(1, m))
    P0, x0, S = dense.random_covariance(rng, n), rng.normal(size=n), np.zeros((1, n, m))
    joints = [
        dense.state_space(T + dense.EXTRA, F[i, None], H[None], Q[i, None], R[i, None], P0, x0, S, c, d)
        for i in range(lead)
    ] * (count // lead)
    F, Q, R = (fe.per_trajectory(A) if own else A[0] for A in (F, Q, R))
    model = fe.StateSpace(F, H, Q, R, P0=P0, x0=x0, state_offset=c[0], obs_offset=d[0])
    return model, joints, np.array([joint.draw(rng)[:T] for joint in joints])


def seasonal(period):
    F, H, *_ = trend_and_season(period)
    return np.array(F, float), np.atleast_2d(H)


@pytest.mark.parametrize(
    ("count", "own", "gaps"), [(1, False, "shared"), (9, False, "few"), (9, False, "own"), (9, True, "own")]
)
@pytest.mark.parametrize("history", [0, 1 << 20], ids=["in segments", "at once"])
def test_a_seasonal_model_is_projected(monkeypatch, count, own, gaps, history):
    monkeypatch.setattr("fastest.linear.sequential.HISTORY_BYTES", history)
    rng = np.random.default_rng(0)
    model, joints, y = problem(rng, *seasonal(12), 18, count, own)
    dense.assert_projects(model, joints, dense.with_gaps(rng, y, gaps))


@pytest.mark.parametrize(("count", "own"), [(1, False), (5, True)])
@pytest.mark.parametrize("full", [7, 21])
def test_the_full_rows_of_a_transition_may_end_within_a_tile(count, own, full):
    rng = np.random.default_rng(full)
    F = np.vstack([rng.normal(size=(full, 21)) / 6, np.eye(21 - full, 21)])
    model, joints, y = problem(rng, F, rng.normal(size=(2, 21)), 4, count, own)
    dense.assert_projects(model, joints, dense.with_gaps(rng, y, "own"))


@pytest.mark.parametrize(("count", "own"), [(2, False), (5, True)])
def test_many_sensors_with_ragged_gaps_are_projected(count, own):
    rng = np.random.default_rng(1)
    model, joints, y = problem(rng, 0.8 * np.eye(3), rng.normal(size=(30, 3)), 4, count, own)
    dense.assert_projects(model, joints, dense.with_gaps(rng, y, "own"))


@pytest.mark.parametrize("P0", [2.0, 1e13, "diffuse", np.diag([np.inf] * 2 + [1.0] * 11)], ids=lambda P0: str(P0)[:9])
def test_each_likelihood_of_a_fleet_is_that_of_its_series_alone(P0):
    """Among them are series that are empty, too short to show every state, or seen without noise."""
    rng, (F, H) = np.random.default_rng(4), seasonal(12)
    Q, R = rng.uniform(0.1, 1, (11, 13, 1)) * np.diag(np.arange(13) < 3), np.append(0, rng.uniform(0.1, 1, 10))
    y = dense.with_gaps(rng, rng.normal(size=(11, 90, 1)).cumsum(axis=1), "own")
    y[3], y[4, 8:], y[5, ::12], y[6, :40] = np.nan, np.nan, np.nan, np.nan
    model = fe.StateSpace(F, H, fe.per_trajectory(Q), fe.per_trajectory(R), P0=P0, obs_offset=1.0)
    assert_allclose(model.loglik(y), [model.replace(Q=Q[i], R=R[i]).loglik(y[i]) for i in range(11)], rtol=1e-11)
    y[7, 5] = np.inf
    with pytest.raises(ValueError, match=r"y\[7, 5, 0\] is infinite"):
        model.loglik(y)


@pytest.mark.parametrize("by_step", [False, True])
def test_correlated_noises_are_taken_apart_in_each_lane(by_step):
    rng = np.random.default_rng(5)
    model, joints, y, inputs = random_problem(rng, 13, 3, 5, 9, by_step=by_step, by_trajectory=True, inputs=True)
    dense.assert_projects(model, joints, dense.with_gaps(rng, y, "own"), **inputs)


def test_a_middling_model_with_gaps_of_its_own_is_filtered_by_loops():
    rng = np.random.default_rng(6)
    model, joints, y, _ = random_problem(rng, 6, 3, 8, 9)
    y = dense.with_gaps(rng, y, "own")
    for mean, loglik, joint, row in zip(model.filter(y, cov=False).mean, model.loglik(y), joints, y, strict=True):
        assert_allclose(mean, joint.rows(row, [(k, 0, k) for k in range(8)])[0], atol=1e-10)
        assert_allclose(loglik, joint.loglik(row), rtol=1e-11)


def test_a_stray_gap_is_noticed_by_a_sensor_that_sees_no_state():
    rng, (F, H) = np.random.default_rng(2), seasonal(12)
    model, joints, y = problem(rng, F, np.vstack([H, 0 * H]), 5, 5, False)
    y[1, 2, 1] = np.nan
    dense.assert_projects(model, joints, y)


def test_another_size_or_pattern_compiles_nothing():
    def kernels_after(F, H):
        fe.StateSpace(F, H, 0.1, 1.0, P0=1.0).smooth(np.ones(9))
        return set(path._entries.values())

    F, H = seasonal(12)
    assert kernels_after(F, H) == kernels_after(F.T / 2, H) == kernels_after(*seasonal(30))


def test_smoothed_means_take_far_less_memory_than_a_covariance_for_each_step():
    model, y = fe.StateSpace(*seasonal(52), 0.1, 1.0, P0="diffuse"), np.sin(np.arange(5000.0))
    model.smooth(y[:400], cov=False)
    tracemalloc.start()
    mean = model.smooth(y, cov=False).mean
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert mean.nbytes < peak < 6 * mean.nbytes


@pytest.mark.parametrize("steps", [397, 400])
def test_one_state_in_tiles_follows_the_plain_recursion(steps):
    y = np.random.default_rng(3).normal(size=(19, steps))
    y[5, 300] = np.nan
    x, P, expected = np.zeros(19), np.ones(19), np.empty(y.shape)
    for k, row in enumerate(y.T):
        gain = np.where(np.isnan(row), 0, P / (P + 0.5))
        expected[:, k] = x + gain * np.nan_to_num(row - x)
        x, P = 0.9 * expected[:, k], 0.81 * (1 - gain) * P + 0.1
    assert_allclose(fe.StateSpace(0.9, 1.0, 0.1, 0.5, P0=1.0).filter(y).mean, expected, atol=1e-13)
