"""The switching filter against filterpy's, and its smoother, on a target that cruises or manoeuvres."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastest as fe

kalman = pytest.importorskip("filterpy.kalman")

PLANE = np.eye(2)
CRUISE = fe.StateSpace(
    F=np.kron([[1, 1], [0, 1]], PLANE),
    H=np.kron([[1, 0]], PLANE),
    Q=0.01 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], PLANE),
    R=PLANE,
    x0=[0, 0, 1, 1],
    P0=np.eye(4),
)
MODEL = fe.Switching([CRUISE, CRUISE.replace(Q=400 * CRUISE.Q)], [[0.95, 0.05], [0.2, 0.8]], [0.8, 0.2])


def filterpy_filter(y):
    """The means, the covariances and the modes' chances of one trajectory."""
    filters = [kalman.KalmanFilter(4, 2) for _ in MODEL.models]
    for peer, mode in zip(filters, MODEL.models, strict=True):
        peer.F, peer.H, peer.Q, peer.R, peer.x, peer.P = mode.F, mode.H, mode.Q, mode.R, mode.x0, mode.P0
    peer, rows = kalman.IMMEstimator(filters, MODEL.initial, MODEL.transition), []
    for row in y:
        peer.update(row)
        rows.append((peer.x.copy(), peer.P.copy(), peer.mu.copy()))
        peer.predict()
    return [np.array(part) for part in zip(*rows, strict=True)]


@pytest.mark.quick
def test_two_modes_of_four_states(race):
    y = MODEL.simulate(race.size(100, 20), race.size(2048, 9), seed=1).observations
    got, few = MODEL.filter(y), y[:4]  # filterpy takes one trajectory after another, so a few give its time
    for ours, theirs in zip((got.mean, got.cov, got.probabilities), filterpy_filter(y[0]), strict=True):
        assert_allclose(ours[0], theirs, atol=1e-9)
    race.ours("two modes of 4 states: 2,048 × 100 steps", lambda: MODEL.filter(y))
    race.lead("filterpy", lambda: [filterpy_filter(one) for one in few], scale=len(y) / len(few), goal=1000, guard=2200)


def test_the_switching_smoother(race):
    x, y = MODEL.simulate(race.size(100, 20), race.size(2048, 9), seed=1)
    assert np.mean((MODEL.smooth(y).mean - x) ** 2) < 0.6 * np.mean((MODEL.filter(y).mean - x) ** 2)
    race.ours("smoothing two modes of 4 states: 2,048 × 100 steps", lambda: MODEL.smooth(y))
    race.cost("its filter", lambda: MODEL.filter(y), goal=4, guard=10)
