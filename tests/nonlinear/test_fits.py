"""Nonlinear and switching models are fitted by the exact gradient of their own likelihood."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import fastest as fe

TRUTH, U = np.array([2.0, 0.3, 0.01, 0.05]), np.random.default_rng(0).normal(size=60)


def pendulum(p, **changes):
    def f(x, t, u):
        return [x[0] + 0.1 * x[1], x[1] - 0.1 * (p[0] * np.sin(x[0]) + p[1] * x[1])]

    given = {"f": f, "h": lambda x, t, u: np.sin(x[0]), "Q": np.diag([1e-4, p[2]]), "R": p[3], "x0": [1, 0], "P0": 0.1}
    return fe.Nonlinear(**given | changes)


def swinging(p, **changes):
    def f(x, t, u):
        return [x[1], u[0] - p[0] * np.sin(x[0]) - p[1] * x[1]]

    times = np.cumsum(0.1 * abs(U))
    return fe.ContinuousDiscrete(
        f, lambda x, t, u: x[0], np.diag([0, p[2]]), p[3], times=times, x0=[1, 0], P0=0.1, **changes
    )


def radar(p):
    def h(x, t, u):
        return [np.hypot(*x), np.arctan2(x[1], x[0])]

    return fe.Nonlinear(
        lambda x, t, u: [x[0], x[1] - p[1] / 3], h, p[2], np.diag([p[3], p[2]]), x0=[-3 * p[0], 3], P0=p[1], angles=[1]
    )


def rotor(p):
    def f(z, t, u):
        return 0.45 * p[0] * z * np.exp(1j * p[1] * abs(z)) + u[0]

    return fe.Nonlinear(f, lambda z, t, u: z, p[2], p[3], R_pseudo=0.1j * p[3], x0=1 + 1j * p[1], P0=1)


def mixed(p):
    linear = fe.StateSpace(
        np.diag([p[1], 0.2]), [1, 0], p[2], 0.1, P0="stationary", B=[[p[0]], [0]], state_offset=[p[1], 0]
    )
    return fe.Switching([pendulum(p), linear], [[0.9, 0.1], [p[1], 1 - p[1]]])


BUILDS = {
    "extended": pendulum,
    "unscented": lambda p: pendulum(p, method="unscented"),
    "second order": lambda p: pendulum(p, method="second_order"),
    "linearized": lambda p: pendulum(p, method="linearized", x0=[p[0] / 2, 0]),
    "noises that are functions": lambda p: pendulum(p, R=lambda x, t, u: p[3] * (1 + x[1] ** 2)),
    "a noise by step": lambda p: pendulum(p, R=fe.per_step(0.1 + U**2), P0=p[3]),
    "a noise by trajectory": lambda p: pendulum(p, R=fe.per_trajectory([0.1, 0.2, 0.3]), P0=p[3]),
    "a given Jacobian": lambda p: pendulum(p, h_jacobian=lambda x, t, u: [p[0] * np.cos(x[0]) / 2, 0]),
    "a changed model": lambda p, model=pendulum(TRUTH): model.replace(Q=p[0] * p[2], R=p[3] + p[1]),  # noqa: B008
    "angles": radar,
    "complex": rotor,
    "continuous": swinging,
    "continuous and unscented": lambda p: swinging(p, method="unscented"),
    "switching": mixed,
}


def observations(model):
    y = model.simulate(len(U), 3, seed=1, u=U).observations
    y[0, 5] = y[1, :2] = y[2, -1] = np.nan
    return y


def slopes(function, x):
    """By differences of the fourth order."""
    rises = np.array([[function(x + k * step) - function(x - k * step) for k in (1, 2)] for step in np.diag(5e-5 * x)])
    return (8 * rises[:, 0] - rises[:, 1]) / (60e-5 * x)


@pytest.mark.parametrize("name", [*BUILDS, "iterated"])
def test_the_gradient_is_that_of_the_likelihood(name):
    build = BUILDS.get(name, lambda p: pendulum(p, method="iterated"))
    y = observations(build(TRUTH))
    loglik, gradient = fe.objective(build, y, U)(TRUTH)  # differences would warn
    assert_allclose(loglik, build(TRUTH).loglik(y, u=U).sum(), rtol=1e-11)
    expected = slopes(lambda p: build(p).loglik(y, u=U).sum(), TRUTH)
    assert_allclose(gradient, expected, rtol=1e-4 if name == "iterated" else 1e-6)  # its search stops at 1e-7 of a step


def test_parameters_that_give_no_model_have_no_likelihood():
    def build(p):
        if p[0] > 3:
            raise ValueError("too steep")
        return mixed(p)

    points = TRUTH * [[1, 1, 1, 1], [2, 1, 1, 1], [1, 4, 1, 1], [1, 1, -1e-3, 1], [1, 1, 1, -1e-3]]
    assert np.isfinite(fe.objective(build, observations(mixed(TRUTH)), U)(points)[0]).tolist() == [True] + [False] * 4


def test_each_series_reaches_the_maximum_and_the_errors_that_differences_find():
    def opaque(p):
        return pendulum(p + 0 * special.j0(p))

    y = pendulum(TRUTH).simulate(300, 3, seed=2).observations
    fits, expected = fe.fit(pendulum, y, 0.7 * TRUTH, each=True), fe.fit(opaque, y[1], 0.7 * TRUTH)
    assert fits.converged.all()
    assert expected.converged
    assert_allclose(fits.loglik[1], expected.loglik, atol=1e-6)
    assert_allclose(fits.stderr[1], expected.stderr, rtol=1e-2)
    assert_allclose([model.loglik(one) for model, one in zip(fits.model, y, strict=True)], fits.loglik, rtol=1e-12)


def test_a_switching_regression_of_real_data_is_that_of_statsmodels():
    data = sm.datasets.macrodata.load().data
    y, u = data["tbilrate"].to_numpy(), data["infl"].to_numpy()

    def build(p):
        modes = [fe.StateSpace(0, 0, 0, p[6 + j], P0=0, D=p[4 + j], obs_offset=p[2 + j]) for j in (0, 1)]
        return fe.Switching(modes, [[p[0], 1 - p[0]], [p[1], 1 - p[1]]])

    peer = sm.tsa.MarkovRegression(y, 2, exog=u, switching_variance=True)
    start = [0.9, 0.1, 2.0, 5.0, 0.4, 0.4, 2.0, 4.0]
    theirs = peer.fit(start, cov_type="approx", gtol=1e-8)
    ours = fe.fit(build, y, start, bounds=[(0, 1)] * 2 + [(None, None)] * 6, u=u)
    assert ours.converged
    assert_allclose(ours.loglik, theirs.llf, atol=1e-5)
    assert_allclose(ours.params, theirs.params, rtol=2e-3)
    assert_allclose(ours.stderr, theirs.bse, rtol=1e-2)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda p: pendulum(p, method="particle", particles=50), "particle"),
        (lambda p: pendulum(p, R=fe.per_step(p[3] * (1 + U**2))), "its R depends on the parameters"),
    ],
)
def test_what_has_no_gradient_gets_differences_and_says_why(build, reason):
    with pytest.warns(RuntimeWarning, match=reason):
        assert np.isfinite(fe.objective(build, observations(pendulum(TRUTH)))(TRUTH)[0])
