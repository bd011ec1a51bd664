"""Models that the tests of nonlinear estimators share, since each distinct function is a compilation."""

import numpy as np
from numpy.testing import assert_allclose

import fastest as fe

F, H = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[1.0, 0.5], [0.3, -0.7]])
Q, R = np.array([[0.1, 0.02], [0.02, 0.2]]), np.array([[0.3, 0.11], [0.11, 0.4]])
PRIOR = {"x0": np.array([1.0, 0.5]), "P0": np.array([[0.5, 0.1], [0.1, 0.3]])}
CALLS = [
    ("filter", (), {}),
    ("predict", (), {}),
    ("predict", (3,), {}),
    ("predict", (2,), {"observations": True}),
    ("forecast", (3,), {}),
    ("forecast", (3,), {"observations": True}),
    ("smooth", (), {}),
    ("smooth", (2,), {}),
    ("fixed_point", (2,), {}),
    ("innovations", (), {}),
]


def linear_pair(F=F, H=H, Q=Q, R=R, method="extended", **prior):
    """A linear model written with functions, and the same one written with matrices."""
    prior = PRIOR | prior
    ours = fe.Nonlinear(lambda x, t, u: F @ x, lambda x, t, u: H @ x, Q, R, method=method, **prior)
    return ours, fe.StateSpace(F, H, Q, R, **prior)


def swing(x, t, u):
    return np.array([x[0] + 0.2 * x[1], 0.9 * x[1] - 0.3 * np.sin(x[0]) + u[0] * np.cos(t)])


def swing_jacobian(x, t, u):
    return np.array([[1, 0.2], [-0.3 * np.cos(x[0]), 0.9]])


def radar(x, t, u):
    return np.array([np.hypot(x[0] + 5, x[1]), np.arctan2(x[1], x[0] + 5) + u[0]])


def radar_jacobian(x, t, u):
    a, b = x[0] + 5, x[1]
    return np.array([[a, b] / np.hypot(a, b), [-b, a] / (a * a + b * b)])


def growth(**changes):
    """The model of the named study."""
    model = fe.Nonlinear(
        lambda x, t, u: x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * t),
        lambda x, t, u: x * x / 20,
        1,
        1,
        x0=0.1,
        P0=1,
    )
    return model.replace(**changes)


def with_gaps(y, seed=0):
    y = np.where(np.random.default_rng(seed).random(y.shape) < 0.2, np.nan, y)
    y[-1] = np.nan
    return y


def assert_same(got, expected, tolerance=1e-11):
    for name in ("mean", "cov", "pseudo_cov", "steps"):
        a, b = getattr(got, name), getattr(expected, name)
        assert (a is None) == (b is None), name
        if a is not None:
            assert np.shape(a) == np.shape(b), name
            assert_allclose(a, b, rtol=0, atol=tolerance * np.nanmax(abs(b), initial=0.0), err_msg=name)


def assert_same_estimators(ours, theirs, y, tolerance=1e-11, calls=CALLS, **inputs):
    for name, args, options in calls:
        got, expected = (getattr(model, name)(y, *args, **options, **inputs) for model in (ours, theirs))
        assert_same(got, expected, tolerance)
    assert_allclose(ours.loglik(y, **inputs), theirs.loglik(y, **inputs), rtol=10 * tolerance)
