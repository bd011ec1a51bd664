"""The posterior Cramér–Rao bound."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from junk import JUNK, outcome_is_finite_or_a_clear_error
from nonlinear_models import PRIOR, Q, R, linear_pair, radar, radar_jacobian, swing, swing_jacobian
from numpy.testing import assert_allclose

import fastest as fe

PENDULUM = fe.Nonlinear(swing, radar, Q, R, **PRIOR)


@pytest.mark.parametrize(
    "changes", [{}, {"Q": np.ones((2, 2))}, {"Q": 0.0, "P0": np.diag([1.0, 0])}, {"Q": fe.per_step(np.arange(6.0))}]
)
@pytest.mark.parametrize("steps", [0, 1, 7])
def test_on_a_linear_model_it_is_the_kalman_filters_covariance(changes, steps):
    ours, kalman = linear_pair(**changes)
    assert_allclose(ours.crlb(steps, 9), kalman.filter(np.zeros((steps, 2))).cov, atol=1e-13)


def test_it_is_the_last_block_of_the_inverse_information_of_the_whole_path(monkeypatch):
    monkeypatch.setattr("fastest.nonlinear.bound.BLOCK_BYTES", 4000)
    u, information = np.linspace(0, 1, 4), np.zeros((8, 8))
    information[:2, :2] = np.linalg.inv(PRIOR["P0"])
    got, paths = PENDULUM.crlb(4, 50, seed=3, u=u), PENDULUM.simulate(4, 50, seed=3, u=u).signal
    for k in range(4):
        for x in paths:
            sensed, moved = np.zeros((2, 2, 8))
            sensed[:, 2 * k : 2 * k + 2] = radar_jacobian(x[k], k, None)
            if k:
                moved[:, 2 * k - 2 : 2 * k + 2] = np.hstack([-swing_jacobian(x[k - 1], k, None), np.eye(2)])
            information += (sensed.T @ np.linalg.solve(R, sensed) + moved.T @ np.linalg.solve(Q, moved)) / 50
        assert_allclose(got[k], np.linalg.inv(information[: 2 * k + 2, : 2 * k + 2])[-2:, -2:], rtol=1e-10)


@pytest.mark.parametrize("P0", [1e8, 1e16, 1e20])
@pytest.mark.parametrize("H", [[[1.0, 0.0], [0.0, 0.0]], [[1.0, 0.7], [2.0, 1.4]], [[1.0, 0.3], [0.0, 1.0]]])
def test_under_a_huge_prior_it_is_the_covariance_of_exact_arithmetic(P0, H):
    F, H = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array(H)
    model = fe.Nonlinear(lambda x, t, u: F @ x, lambda x, t, u: H @ x, 0.25, 1.0, x0=[0, 0], P0=P0)
    with mpmath.workdps(80):
        move, sensor, B = mpmath.matrix(F), mpmath.matrix(H), P0 * mpmath.eye(2)
        for got in model.crlb(6, 1000):
            B = (B**-1 + sensor.T * sensor) ** -1
            assert_allclose(got, np.array(B.tolist(), float), rtol=1e-5, atol=1e-12)
            B = move * B * move.T + mpmath.eye(2) / 4


def test_a_prior_too_large_for_its_digits_gives_a_warning():
    with pytest.warns(RuntimeWarning, match="lost digits"):
        linear_pair(P0=1e40)[0].crlb(3, 9)


def test_a_singular_q_is_harmless_where_the_dynamics_are_linear():
    singular, nearly = (PENDULUM.replace(Q=np.diag([q, 0.2])).crlb(5, 50, u=np.ones(5)) for q in (0.0, 1e-20))
    assert_allclose(singular, nearly, rtol=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": np.diag([0.2, 0.0])}, "noise in every direction in which f is not linear"),
        ({"R": 0.0}, "positive definite R"),
        ({"Q": lambda x, t, u: 1.0}, "Q that is not a function"),
        ({"P0": fe.per_trajectory([1.0, 2.0])}, "per_trajectory"),
    ],
)
def test_a_model_without_a_bound_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        PENDULUM.replace(**changes).crlb(3, 9, u=np.ones(3))


def test_a_model_whose_draws_diverge_is_refused():
    with pytest.raises(fe.EstimationError, match=r"in one of them the state.* stopped being finite"):
        PENDULUM.crlb(5, 9, u=np.append(1.0, 1.7e308 * np.sign(np.cos(np.arange(1, 5)))))


@settings(max_examples=150)
@given(st.sampled_from(["steps", "trajectories", "seed", "u"]), JUNK)
def test_any_argument_gives_a_bound_or_a_clear_error(name, value):
    if name == "trajectories" and isinstance(value, int):
        value = min(value, 9)  # more are only slow
    arguments = {"steps": 3, "trajectories": 9, "seed": 0, "u": np.ones(3)} | {name: value}
    assert outcome_is_finite_or_a_clear_error(lambda **given: [PENDULUM.crlb(**given)], arguments, [name, "u", "crlb"])
