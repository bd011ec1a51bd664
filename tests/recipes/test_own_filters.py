"""The studies of filters that are written as a step."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import fastest as fe
from fastest.recipes import catalogue, inertial


def test_robust_filters_lie_between_the_particles_and_the_best_linear_filter():
    study = catalogue()["outliers"].run(1000, changes={"particles": 500})
    particles, student, huber, kalman = (score.mse.mean() for score in study.values())
    assert 0.99 * particles < min(student, huber) <= max(student, huber) < 1.15 * particles < kalman
    assert_allclose(study["particles"].predicted.mean(), particles, rtol=0.04)


def test_a_surprise_is_worth_more_than_a_schedule_that_sends_as_much():
    study = catalogue()["triggered"].run(2000, changes={"share": (0.1, 0.5, 1.0)})
    for score in study.values():
        assert_allclose(score.average("sent").mean, [0.1, 0.5, 1], atol=0.01)
        assert_allclose(score.mse, score.predicted, rtol=0.05)
    assert np.all(study["on surprise"].mse[:2] < 0.7 * study["on schedule"].mse[:2])
    kalman = fe.StateSpace(0.95, 1.0, 1 - 0.95**2, 0.1, P0=1.0).filter(np.zeros(200)).var.mean()
    assert_allclose([score.predicted[2] for score in study.values()], kalman)


def test_the_error_of_an_attitude_is_scipys_rotation_vector():
    first, second = Rotation.from_rotvec([[0.3, -0.2, 0.5], [0.1, 0.4, 0.9]])
    estimate, truth = (np.r_[np.zeros(6), a.as_quat(scalar_first=True), np.zeros(6)] for a in (first, second))
    assert_allclose(inertial.error(estimate, truth)[6:9], (second.inv() * first).as_rotvec())
    assert_allclose(inertial.shifted(truth, inertial.error(estimate, truth)), estimate)
    assert_allclose(inertial.rotation(truth[6:10]), second.as_matrix())


def test_the_inertial_filter_is_honest():
    score = catalogue()["inertial"].run(200, changes={"steps": 100})["error-state filter"]
    assert score.mse.shape == (100, 15)
    assert np.all(abs(score.nees - 15) < 4 * np.sqrt(2 * 15 / 200))
    assert np.all(abs(score.mse - score.predicted) < 5 * score.predicted * np.sqrt(2 / 200))
