"""The iterated filter against the Kalman filter and SciPy's least squares."""

import numpy as np
import pytest
from nonlinear_models import CALLS, assert_same_estimators, linear_pair, with_gaps
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

import fastest as fe
from nonlinear.test_angles import polar, polar_jacobian, radar, wrap


def test_on_a_linear_model_it_is_the_kalman_filter():
    y = with_gaps(np.random.default_rng(0).normal(size=(9, 12, 2)))
    assert_same_estimators(*linear_pair(method="iterated"), y, calls=[CALLS[0], CALLS[6]])


@pytest.mark.parametrize("deviations", [(0.1, 0.01), (1e-3, 0.3), (3.0, 1e-4)])
def test_its_update_is_the_minimum_of_the_cost_with_the_curvature_there(deviations):
    x0, P0, s = np.array([-5.0, 1, 0, 0]), np.kron([[1, 0.1], [0.1, 0.1]], [[30, 5], [5, 10]]), np.array(deviations)
    y = np.random.default_rng(1).normal([7, np.pi], [1, 0.8], (9, 1, 2))
    model = radar(-1, method="iterated", x0=x0, P0=P0, R=np.diag(s**2))
    got, whiten = model.filter(y), np.linalg.inv(np.linalg.cholesky(P0))
    for i, (distance, bearing) in enumerate(y[:, 0]):

        def residuals(x, y=y[i, 0]):
            error = y - polar(x, 0, 0)
            return [*whiten @ (x - x0), error[0] / s[0], wrap(error[1]) / s[1]]

        start = distance * np.array([np.cos(bearing), np.sin(bearing), 0, 0])
        best = least_squares(residuals, start, jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x
        C = polar_jacobian(best) / s[:, None]
        assert_allclose(got.mean[i, 0], best, atol=1e-5)
        assert_allclose(got.cov[i, 0], np.linalg.inv(np.linalg.inv(P0) + C.T @ C), atol=1e-4)
    assert_array_equal(model.filter(y[::-1]).mean, got.mean[::-1])


@pytest.mark.parametrize("R", [1e-6, 0.0])
def test_its_steps_are_shortened_where_full_ones_would_diverge(R):
    model = fe.Nonlinear(lambda x, t, u: x, lambda x, t, u: np.arctan(x), 0.0, R, x0=4.0, P0=1e4, method="iterated")
    assert_allclose(model.filter([0.3]).mean, [np.tan(0.3)], atol=1e-8)
