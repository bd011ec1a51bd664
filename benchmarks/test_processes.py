"""Studies that are not linear and Gaussian, against the same by hand in NumPy and in JAX, and against their filter."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from harness import quickest
from numpy.testing import assert_allclose

import fastest as fe

jax.config.update("jax_enable_x64", True)

F, Q, R, DF, LIMIT, STEPS = 0.95, 0.1, 0.5, 3.0, 2.0, 200
HEAVY_TAILS = fe.Process(
    lambda rng: rng.normal(),
    lambda x, t, u, rng: F * x + rng.normal(0, Q**0.5),
    lambda x, t, u, rng: x + R**0.5 * rng.standard_t(DF),
)


def huber(x, P, y, xp=np):
    """The estimate and its variance, where an innovation counts for at most LIMIT deviations."""
    gain, reach = P / (P + R), LIMIT * xp.sqrt(P + R)
    return x + gain * xp.clip(y - x, -reach, reach), (1 - gain) * P


def step(state, y, t, u):
    x, P = huber(*state, y)
    return (F * x, F * F * P + Q), {"mean": x, "cov": P}


def in_numpy(trajectories):
    """One step at a time across all trajectories, which share their variance. It finds only the MSE."""
    rng, mse = np.random.Generator(np.random.SFC64(0)), np.empty(STEPS)
    x, estimate, P = rng.standard_normal(trajectories), np.zeros(trajectories), 1.0
    for k in range(STEPS):
        estimate, P = huber(estimate, P, x + R**0.5 * rng.standard_t(DF, trajectories))
        mse[k] = np.vecdot(error := estimate - x, error) / trajectories
        x, estimate, P = F * x + rng.normal(0, Q**0.5, trajectories), F * estimate, F * F * P + Q
    return mse


def in_jax(trajectories, generator):
    """Likewise. Its own `random.t` rejects, and is far slower than the formula that we use, so it gets that."""

    def advance(state, key):
        (x, estimate, P), (first, second) = state, jax.random.split(key)
        u, v = jax.random.uniform(first, (2, trajectories), minval=1e-300)
        noise = jnp.sqrt(DF * (jnp.exp(-2 / DF * jnp.log(u)) - 1)) * jnp.cos(2 * np.pi * v)
        estimate, P = huber(estimate, P, x + R**0.5 * noise, jnp)
        moved = F * x + Q**0.5 * jax.random.normal(second, x.shape)
        return (moved, F * estimate, F * F * P + Q), jnp.mean((estimate - x) ** 2)

    @jax.jit
    def study(key):
        keys = jax.random.split(key, STEPS + 1)
        start = jax.random.normal(keys[0], (trajectories,)), jnp.zeros(trajectories), 1.0
        return jax.lax.scan(advance, start, keys[1:])[1]

    return lambda: np.asarray(study(jax.random.key(0, impl=generator)))


def test_student_study(race):
    trajectories, share = race.size(100_000, 500), race.size(20, 1)
    estimators = {"Huber": fe.Recursion(step, (0.0, 1.0)).filter}
    ours = partial(fe.monte_carlo, HEAVY_TAILS, STEPS, trajectories, estimators, progress=False)
    score, count = ours()["Huber"], trajectories // share

    def check(mse):  # each has its own draws
        assert abs(np.mean(mse - score.mse)) < 3 * share**0.5 * score.stderr.mean()

    check(in_numpy(count))
    race.ours("Student-t noise and a user's scalar filter: 100,000 trajectories of 200 steps", ours)
    race.lead("NumPy", partial(in_numpy, count), scale=share, goal=10, guard=3.5)
    generators = race.size(["threefry2x32", "rbg"], ["rbg"])
    race.lead("JAX", quickest((in_jax(count, name) for name in generators), check), scale=share, goal=10, guard=5)


def turn(x, t, u):
    """The state is (x, vx, y, vy, the rate of turn)."""
    sin, cos = np.sin(x[4]), np.cos(x[4])
    along, across = sin / x[4], (1 - cos) / x[4]
    east, north = x[0] + along * x[1] - across * x[3], x[2] + across * x[1] + along * x[3]
    return [east, cos * x[1] - sin * x[3], north, sin * x[1] + cos * x[3], x[4]]


RADAR = fe.Nonlinear(
    turn,
    lambda x, t, u: [np.hypot(x[0], x[2]), np.arctan2(x[2], x[0])],
    np.diag([0.03, 0.1, 0.03, 0.1, 1e-6]),
    np.diag([10.0, 0.003]) ** 2,
    x0=[3000, 100, 3000, 0, 0.05],
    P0=np.diag([10, 3, 10, 3, 0.003]) ** 2,
    angles=[1],
)


def test_radar_study(race):
    trajectories, parts = race.size(32_768, 64), {"position": [0, 2], "velocity": [1, 3], "turn": [4]}
    ours = partial(fe.monte_carlo, RADAR, 100, trajectories, measure=["nees"], components=parts, progress=False)
    x, y = RADAR.simulate(100, trajectories, seed=0)
    assert_allclose(ours()["filter"].mse, np.mean((RADAR.filter(y, cov=False).mean - x) ** 2, axis=0))
    race.ours("a coordinated turn, with NEES and three parts: 32,768 trajectories of 100 steps", ours)
    race.cost("its filter(cov=False)", partial(RADAR.filter, y, cov=False, out=x), goal=4, guard=6)
