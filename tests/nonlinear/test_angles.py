"""Sensors and states that are angles."""

import pickle

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from nonlinear_models import CALLS, assert_same
from numpy.testing import assert_allclose, assert_array_equal

import fastest as fe


def wrap(angle):
    return np.angle(np.exp(1j * angle))


FLIGHT = np.eye(4) + np.eye(4, k=2)


def polar(x, t, u):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])


def polar_jacobian(x):
    place = x * [1, 1, 0, 0]
    return np.array([place / np.hypot(*x[:2]), [-x[1], x[0], 0, 0] / (place @ place)])


def radar(side, **changes):
    """A target that wanders about the axis, to the west or the east. Its kernels are those of `bearings`."""
    prior = {"x0": [20.0 * side, 0, 0, 0], "P0": 4.0}
    return fe.Nonlinear(lambda x, t, u: FLIGHT @ x, polar, 0.5, np.diag([0.5, 0.01]), **prior, angles=[1]).replace(
        **changes
    )


def compass(start, **changes):
    """A heading that turns. Its functions wrap nothing, so that without angles the model is linear."""
    model = fe.Nonlinear(lambda x, t, u: x + 0.5, lambda x, t, u: x, 0.01, 0.02, x0=start, P0=0.1)
    return model.replace(**{"angles": [0], "state_angles": [0]} | changes)


WEST = np.random.default_rng(0).normal([20, np.pi], [0.7, 0.15], (5, 15, 2))
WEST[..., 1] = wrap(WEST[..., 1])
HEADINGS = 3.0 + 0.5 * np.arange(20) + np.random.default_rng(1).normal(0, 0.15, (4, 20))
HEADINGS[:, 7] = np.nan
LINEAR = fe.StateSpace(1.0, 1.0, 0.01, 0.02, state_offset=0.5, x0=3.0, P0=0.1)


def test_a_radar_agrees_with_filterpy_when_that_wraps_its_residual():
    got, peer = radar(-1).filter(WEST), ExtendedKalmanFilter(4, 2)
    peer.x, peer.P, peer.Q, peer.R = np.array([-20.0, 0, 0, 0]), 4 * np.eye(4), 0.5 * np.eye(4), np.diag([0.5, 0.01])
    peer.F = FLIGHT
    for k, y in enumerate(WEST[3]):
        peer.update(
            y, polar_jacobian, lambda x: polar(x, 0, 0), residual=lambda a, b: [1, 0] * (a - b) + [0, 1] * wrap(a - b)
        )
        assert_allclose(got.mean[3, k], peer.x, atol=1e-11)
        assert_allclose(got.cov[3, k], peer.P, atol=1e-11)
        peer.predict()


@pytest.mark.parametrize("method", ["iterated", "unscented"])
def test_a_track_due_west_is_the_mirror_of_one_due_east(method):
    east = np.stack([WEST[..., 0], wrap(WEST[..., 1] - np.pi)], axis=-1)
    got, expected = radar(-1, method=method).smooth(WEST), radar(1, method=method).smooth(east)
    assert_allclose(got.mean, -expected.mean, atol=1e-6)
    assert_allclose(got.cov, expected.cov, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "calls"), [("extended", CALLS), ("linearized", CALLS[:1]), ("unscented", [CALLS[0], CALLS[6]])]
)
def test_a_wrapped_heading_has_the_estimates_of_the_unwrapped_one(method, calls):
    model = compass(3.0, method=method)
    for name, args, options in calls:
        got, expected = (
            getattr(m, name)(y, *args, **options) for m, y in [(model, wrap(HEADINGS)), (LINEAR, HEADINGS)]
        )
        expected.mean = wrap(expected.mean)
        assert_same(got, expected)
    assert_allclose(model.loglik(wrap(HEADINGS)), LINEAR.loglik(HEADINGS))


def test_sigma_points_may_spread_over_more_than_half_a_turn():
    got = compass(3.0, method="unscented", P0=16.0).filter(wrap(HEADINGS))
    assert_allclose(got.mean, wrap(LINEAR.replace(P0=16.0).filter(HEADINGS).mean), atol=1e-11)


def test_particles_take_their_means_on_the_circle():
    model, exact = compass(3.0, method="particle", particles=20_000), LINEAR.filter(HEADINGS)
    got = model.filter(wrap(HEADINGS))
    assert abs(got.mean).max() <= np.pi
    assert_allclose(wrap(got.mean - exact.mean), 0, atol=0.01)
    assert_allclose(got.cov, exact.cov, rtol=0.1)
    assert_allclose(model.innovations(wrap(HEADINGS)).mean, LINEAR.innovations(HEADINGS).mean, atol=0.015)


def test_a_differential_equation_goes_round_and_two_readings_at_one_time_both_count():
    times, functions = np.array([0, 0, 1, 1, 1, 3, 3, 4]), (lambda x, t, u: 0.5, lambda x, t, u: x)
    model = fe.ContinuousDiscrete(*functions, 0.01, 0.02, times=times, x0=3.0, P0=0.1, angles=[0], state_angles=[0])
    same = LINEAR.replace(Q=fe.per_step(0.01 * np.diff(times)), state_offset=fe.per_step(0.5 * np.diff(times)))
    y, stream = HEADINGS[:, 8:16] + 0.5 * (times - np.arange(8, 16)), model.stream(4)
    assert_allclose(model.smooth(wrap(y)).mean, wrap(same.smooth(y).mean), atol=1e-12)
    assert_allclose([stream.update(row).mean for row in wrap(y).T], wrap(same.filter(y).mean).T, atol=1e-12)


def test_a_stream_goes_round_and_survives_a_pickle():
    stream, means = compass(3.0).stream(4), []
    for y in wrap(HEADINGS).T:
        stream = pickle.loads(pickle.dumps(stream))
        means.append(stream.update(y).mean)
    assert_allclose(np.transpose(means), wrap(LINEAR.filter(HEADINGS).mean), atol=1e-12)


def test_draws_are_the_wrapped_draws_and_a_study_wraps_their_errors():
    plain = compass(3.0, angles=None, state_angles=np.arange(0)).simulate(20, 9, seed=0)
    assert_allclose(compass(3.0).simulate(20, 9, seed=0), wrap(np.array(plain)), atol=1e-12)
    score = fe.monte_carlo(compass(3.0), 20, 2000, {"filter": compass(3.0).filter})["filter"]
    assert_allclose(score.mse, LINEAR.filter(np.zeros(20)).cov, rtol=0.15)


def test_minus_pi_is_pi():
    assert_array_equal(compass(-np.pi, P0=0.0).filter(np.full((4, 1, 1), np.nan)).mean, np.pi)


def test_an_undeclared_bearing_warns_once_when_it_jumps():
    radar(1, angles=None).filter(np.random.default_rng(0).normal([20, 0], 0.1, (5, 9, 2)))
    model = radar(-1, angles=None)
    with pytest.warns(RuntimeWarning, match=r"Declare it with angles=\[1\]") as caught:
        model.filter(WEST), model.filter(WEST)
    assert len(caught) == 1


def test_particles_warn_of_an_undeclared_angle_too():
    model = fe.Nonlinear(
        lambda x, t, u: x, lambda x, t, u: np.angle(x[0] + 1j * x[1]), 0.1, 1.0, x0=[-5, 0], P0=1.0, method="particle"
    )
    with pytest.warns(RuntimeWarning, match=r"Declare it with angles=\[0\]"):
        model.filter([3.1, -3.1])


def test_an_arctan_is_no_bearing():
    model = fe.Nonlinear(lambda x, t, u: x, lambda x, t, u: np.arctan(x), 0.0, 1.0, x0=0.0, P0=1.0)
    assert_allclose(model.filter([10.0]).mean, [5.0])


@pytest.mark.parametrize("changes", [{"angles": [2]}, {"state_angles": [0.5]}, {"angles": "a"}, {"angles": True}])
def test_bad_positions_are_named(changes):
    with pytest.raises((ValueError, TypeError), match=f"{next(iter(changes))} must"):
        radar(1, **changes)
