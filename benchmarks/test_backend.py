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
    race.lead("filterpy", lambda: with_filterpy(y[::5]), scale=5, guard=13)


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
    race.lead("statsmodels", theirs, goal=1, guard=1)
