"""The extended filter of larger models, and fits of nonlinear and switching ones: against JAX and statsmodels."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastest as fe

jax = pytest.importorskip("jax")
jax.config.update("jax_enable_x64", True)
sm = pytest.importorskip("statsmodels.api")


def lorenz(n, xp):
    """Lorenz's ring of 1996, whose Jacobian has four entries in a row. Every third state is observed."""

    def f(x, t=0, u=0):
        return x + 0.01 * ((xp.roll(x, -1) - xp.roll(x, 2)) * xp.roll(x, 1) - x + 8)

    return f, lambda x, t=0, u=0: x[::3], 8 + np.sin(np.arange(n))


def dense(n, xp):
    """A network in which every state acts on every other, read by four dense sensors."""
    rng = np.random.default_rng(n)
    A, C = 0.9 * rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(4, n)) / np.sqrt(n)
    return lambda x, t=0, u=0: A @ xp.tanh(x), lambda x, t=0, u=0: C @ x, np.full(n, 0.1)


def inertial(n, xp):
    """Position, velocity, a quaternion, and the biases of two inertial sensors. The position and a heading are read."""

    def turned(q, v):
        return v + 2 * xp.cross(q[1:], xp.cross(q[1:], v) + q[0] * v)

    def f(x, t=0, u=0):
        p, v, q = x[:3], x[3:6], x[6:10]
        force, rate = np.array([0.3, 0.1, 9.81]) - x[10:13], np.array([0.02, -0.01, 0.1]) - x[13:]
        change = xp.concatenate([xp.array([-q[1:] @ rate]), q[0] * rate + xp.cross(q[1:], rate)])
        q = q + 0.005 * change
        return xp.concatenate(
            [p + 0.01 * v, v + 0.01 * (turned(q, force) - np.array([0, 0, 9.81])), q / xp.sqrt(q @ q), x[10:]]
        )

    def h(x, t=0, u=0):
        return xp.concatenate([x[:3], turned(x[6:10], np.array([0.6, 0.1, 0.8]))])

    return f, h, np.eye(n)[6]


def jax_filter(f, h, model):
    """The shortest form of the update, and Jacobians by forward differentiation."""
    Q, R = model.Q * np.eye(len(model.x0)), model.R * np.eye(len(h(model.x0)))

    def step(state, y):
        x, P = state
        H = jax.jacfwd(h)(x)
        HP = H @ P
        gain = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(HP @ H.T + R), HP).T
        x, P = x + gain @ (y - h(x)), P - gain @ HP
        F = jax.jacfwd(f)(x)
        return (f(x), F @ ((P + P.T) / 2) @ F.T + Q), x

    return jax.jit(jax.vmap(lambda y: jax.lax.scan(step, (model.x0, model.P0 * np.eye(len(Q))), y)[1]))


@pytest.mark.parametrize(
    ("kind", "n", "goal", "guard"),
    [
        pytest.param(lorenz, 13, 10, 5, marks=pytest.mark.quick),
        (lorenz, 24, 10, 3),
        (inertial, 16, 10, 3),
        (dense, 16, 3, 1.5),
        pytest.param(dense, 40, 1.5, 1.2, marks=pytest.mark.quick),
    ],
    ids=["sparse-13", "sparse-24", "inertial-16", "dense-16", "dense-40"],
)
def test_large_extended_filter(race, kind, n, goal, guard):
    f, h, x0 = kind(n, np)
    model = fe.Nonlinear(f, h, 1e-4 if kind is inertial else 0.01, 0.1, x0=x0, P0=0.01)
    y = model.simulate(race.size(100, 10), race.size(256, 9), seed=1).observations
    theirs, on_device = jax_filter(*kind(n, jax.numpy)[:2], model), jax.numpy.asarray(y)
    assert_allclose(model.filter(y, cov=False).mean, theirs(on_device), atol=1e-8)
    title = {lorenz: "a sparse Jacobian", inertial: "inertial, with a quaternion", dense: "dense"}[kind]
    race.ours(f"{n} states, {title}", lambda: model.filter(y, cov=False))
    race.lead("JAX", lambda: theirs(on_device).block_until_ready(), goal=goal, guard=guard)


def pendulum(params):
    gravity, damping, noise, error = params

    def f(x, t, u):
        return [x[0] + 0.1 * x[1], x[1] - 0.1 * (gravity * np.sin(x[0]) + damping * x[1])]

    return fe.Nonlinear(f, lambda x, t, u: np.sin(x[0]), np.diag([1e-4, noise]), error, x0=[1, 0], P0=0.1)


def swinging(params):
    gravity, damping, noise, error = params

    def f(x, t, u):
        return [x[1], -gravity * np.sin(x[0]) - damping * x[1]]

    times = 0.1 * np.arange(200)
    return fe.ContinuousDiscrete(
        f, lambda x, t, u: np.sin(x[0]), np.diag([0, noise]), error, times=times, x0=[1, 0], P0=0.1
    )


def regression(params):
    """In statsmodels' order: the chances of regime 0 after each; then each one's mean, slope and variance."""
    first, second, means, slopes, variances = *params[:2], params[2:4], params[4:6], params[6:]
    modes = [fe.StateSpace(0, 0, 0, variances[j], P0=0, D=slopes[j], obs_offset=means[j]) for j in (0, 1)]
    return fe.Switching(modes, [[first, 1 - first], [second, 1 - second]])


REGIMES, CHANCES = np.array([0.9, 0.2, 0.0, 2.0, 1.0, -1.0, 1.0, 0.5]), [(0, 1)] * 2 + [(None, None)] * 6


@pytest.mark.parametrize(
    ("build", "guard"),
    [pytest.param(pendulum, 120, marks=pytest.mark.quick), (swinging, 200)],
    ids=["pendulum", "continuous"],
)
def test_nonlinear_fits(race, build, guard):
    truth = np.array([2.0, 0.3, 0.01, 0.05])
    model = build(truth)
    y = model.simulate(race.size(200, 60), race.size(64, 8), seed=1).observations
    fits = fe.fit(build, y, 0.8 * truth, each=True)
    assert fits.converged.all()
    assert (fits.loglik >= model.loglik(y)).all()
    title = "a pendulum" + ", in continuous time" * (build is swinging)
    race.ours(f"{title}: 64 × 200 steps", lambda: fe.fit(build, y, 0.8 * truth, each=True))
    race.cost("the fleet's likelihood", lambda: model.loglik(y), goal=500, guard=guard)


def test_switching_fits(race):
    u = np.random.default_rng(0).normal(size=200)
    model, start = regression(REGIMES), 0.8 * REGIMES
    y = model.simulate(len(u), race.size(64, 8), seed=1, u=u).observations

    def ours():
        return fe.fit(regression, y, start, bounds=CHANCES, u=u, each=True)

    def theirs():
        """From our start, and with neither its EM steps nor its standard errors."""
        peers = [sm.tsa.MarkovRegression(one, 2, exog=u, switching_variance=True) for one in y[:2]]
        with warnings.catch_warnings(action="ignore"):
            return [peer.loglike(peer.fit(start, em_iter=0, return_params=True)) for peer in peers]

    assert_allclose(ours().loglik[:2], theirs(), atol=1e-4)
    race.ours("a Markov-switching regression: 64 × 200 steps", ours)
    race.cost("the fleet's likelihood", lambda: model.loglik(y, u=u), goal=500, guard=120)
    race.lead("statsmodels", theirs, scale=len(y) / 2, goal=50, guard=40)
