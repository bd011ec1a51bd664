"""The parts that stand in for another library's, against that library."""

import filterpy.kalman
import numba
import numpy as np
import pytest
import scipy.linalg
import statsmodels.api as sm
from numpy.testing import assert_allclose

import fastest as fe

F, H = np.eye(4) + np.eye(4, k=2), np.eye(2, 4)
Q, R = 0.01 * np.eye(4), np.array([[1.0, 0.2], [0.2, 2.0]])


def tracker():
    kf = filterpy.kalman.KalmanFilter(dim_x=4, dim_z=2)
    kf.F, kf.H, kf.Q, kf.R, kf.x = F, H, Q, R, np.zeros(4)
    return kf


def with_filterpy(y):
    kf = tracker()
    for row in y:
        kf.predict()
        kf.update(row)
    return kf.x


@pytest.mark.quick
def test_dare_of_1000_systems_of_4_states(race):
    rng, count = np.random.default_rng(1), race.size(1000, 10)
    A, B = 0.6 * rng.normal(size=(count, 4, 4)), rng.normal(size=(count, 4, 2))
    root = rng.normal(size=(count, 4, 6))
    costs = root @ root.mT
    share = count // 10

    def with_scipy():
        return [scipy.linalg.solve_discrete_are(A[i], B[i], costs[i], R) for i in range(share)]

    assert_allclose(fe.dare(A, B, costs, R)[:share], with_scipy(), rtol=1e-8, atol=1e-9)
    race.ours("`dare`: 1,000 systems of 4 states", lambda: fe.dare(A, B, costs, R))
    race.lead("a SciPy loop", with_scipy, scale=count / share, goal=100, guard=170)


@pytest.mark.parametrize("by_step", [pytest.param(False, marks=pytest.mark.quick), True], ids=["constant", "per_step"])
def test_stream_updates_from_python(race, by_step):
    model = fe.from_filterpy(tracker())
    y = list(model.simulate(race.size(10_000, 20), seed=1).observations)
    if by_step:
        model = model.replace(R=fe.per_step([R] * len(y)))

    def streamed():
        stream = model.stream()
        for row in y:
            estimate = stream.update(row)
        return estimate.mean

    assert_allclose(streamed(), with_filterpy(y), rtol=1e-9)
    race.ours("a stream: 10,000 updates from Python" + ", with R given per step" * by_step, streamed)
    race.lead("filterpy", lambda: with_filterpy(y[::5]), scale=5, goal=3, guard=2.5)


@numba.njit
def plain_loops(y, F, Q, H, R):
    """For 4 states and 2 sensors alone, with no gaps, checks or likelihood."""
    x, P, moved, FP, PH, S = np.zeros(4), np.eye(4), np.empty(4), np.empty((4, 4)), np.empty((4, 2)), np.empty((2, 2))
    for k in range(len(y)):
        for i in range(4):
            moved[i] = F[i, 0] * x[0] + F[i, 1] * x[1] + F[i, 2] * x[2] + F[i, 3] * x[3]
            for j in range(4):
                FP[i, j] = F[i, 0] * P[0, j] + F[i, 1] * P[1, j] + F[i, 2] * P[2, j] + F[i, 3] * P[3, j]
        for i in range(4):
            for j in range(4):
                P[i, j] = Q[i, j] + FP[i, 0] * F[j, 0] + FP[i, 1] * F[j, 1] + FP[i, 2] * F[j, 2] + FP[i, 3] * F[j, 3]
            for j in range(2):
                PH[i, j] = P[i, 0] * H[j, 0] + P[i, 1] * H[j, 1] + P[i, 2] * H[j, 2] + P[i, 3] * H[j, 3]
        first, second = y[k, 0], y[k, 1]
        for i in range(2):
            for j in range(2):
                S[i, j] = R[i, j] + H[i, 0] * PH[0, j] + H[i, 1] * PH[1, j] + H[i, 2] * PH[2, j] + H[i, 3] * PH[3, j]
        for i in range(4):
            first, second = first - H[0, i] * moved[i], second - H[1, i] * moved[i]
        scale = 1 / (S[0, 0] * S[1, 1] - S[0, 1] * S[1, 0])
        for i in range(4):
            a, b = (PH[i, 0] * S[1, 1] - PH[i, 1] * S[1, 0]) * scale, (PH[i, 1] * S[0, 0] - PH[i, 0] * S[0, 1]) * scale
            x[i] = moved[i] + a * first + b * second
            for j in range(i + 1):
                P[j, i] = P[i, j] = P[i, j] - a * PH[j, 0] - b * PH[j, 1]
    return x


def test_steps_inside_a_compiled_loop(race):
    y = fe.from_filterpy(tracker()).simulate(race.size(10_000, 20), seed=1).observations

    @numba.njit
    def loop(y, F, Q, H, R):
        x, P = np.zeros(4), np.eye(4)
        for row in y:
            fe.jit.predict(x, P, F, Q)
            fe.jit.update(x, P, row, H, R)
        return x

    assert_allclose(loop(y, F, Q, H, R), with_filterpy(y), rtol=1e-9)
    race.ours("`fe.jit`: 10,000 steps in a compiled loop", lambda: loop(y, F, Q, H, R))
    race.lead("filterpy", lambda: with_filterpy(y[::5]), scale=5, goal=13, guard=20)
    assert_allclose(plain_loops(y, F, Q, H, R), with_filterpy(y), rtol=1e-9)
    race.cost("plain Numba loops", lambda: plain_loops(y, F, Q, H, R), goal=2, guard=16)


def test_fitting_the_nile(race):
    """Both start from statsmodels' guess, and both work out standard errors."""
    y = sm.datasets.nile.load().data["volume"].to_numpy()
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    peer.ssm.filter_univariate, start = True, peer.start_params

    def level(params):
        return fe.StateSpace(F=1.0, H=1.0, R=params[0], Q=params[1], P0="diffuse")

    def fitted():
        return fe.fit(level, y, start, bounds=[(0, None)] * 2)

    def theirs():  # its plain `fit` would smooth too
        return peer.filter(peer.fit(start, disp=False, return_params=True), cov_type="opg")

    result, expected = fitted(), theirs()
    assert_allclose(result.params, expected.params, rtol=0.02)
    assert 0 <= result.loglik - expected.llf_obs.sum() < 1e-3
    race.ours("`fit` of the Nile's two variances, from a plain `build`", fitted)
    race.lead("statsmodels", theirs, goal=1, guard=0.8)
