"""The particle filter on two models, against the same filter in NumPy, vectorised over all particles and runs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastest as fe


def grow(x, t, u=None):
    return x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * t)


def sense(x, t=None, u=None):
    return x * x / 20


GROWTH = fe.Nonlinear(grow, sense, Q=1.0, R=1.0, x0=0.1, P0=1.0, method="particle")


VOLATILITY = fe.Process(
    start=lambda rng: rng.normal(),
    move=lambda x, t, u, rng: 0.9 * x + rng.normal(0, 0.5),
    observe=lambda x, t, u, rng: np.exp(x / 2) * rng.normal(),
    log_density=lambda y, x, t, u: -(x + y**2 * np.exp(-x) + np.log(2 * np.pi)) / 2,
)
# For NumPy: the mean of the first state, the move given standard normals, and the log-density up to a constant.
IN_NUMPY = {
    GROWTH: (0.1, lambda x, k, normal: grow(x, k) + normal, lambda y, x: -0.5 * (y - sense(x)) ** 2),
    VOLATILITY: (0.0, lambda x, k, normal: 0.9 * x + 0.5 * normal, lambda y, x: -0.5 * (x + y**2 * np.exp(-x))),
}


def numpy_filter(y, particles, model=GROWTH):
    """The means and the variances. Only the clouds whose effective size is below a half are resampled."""
    rng, (count, steps), (x0, move, log_density) = np.random.default_rng(0), y.shape, IN_NUMPY[model]
    x, logs = x0 + rng.standard_normal((count, particles)), np.zeros((count, particles))
    mean, var = np.empty((2, count, steps))
    for k in range(steps):
        logs += log_density(y[:, k, None], x)
        logs -= logs.max(axis=1, keepdims=True)
        w = np.exp(logs)
        w /= w.sum(axis=1, keepdims=True)
        mean[:, k] = np.vecdot(w, x)
        var[:, k] = np.vecdot(w, (x - mean[:, k, None]) ** 2)
        if len(thin := np.flatnonzero(np.vecdot(w, w) > 2 / particles)):
            ends = (w[thin].cumsum(axis=1) * particles + rng.random((len(thin), 1))).astype(int)
            ends[:, -1] = particles
            children = np.diff(np.minimum(ends, particles), prepend=0)
            x[thin], logs[thin] = np.repeat(x[thin], children.ravel()).reshape(-1, particles), 0.0
        x = move(x, k, rng.standard_normal(x.shape))
    return mean, var


@pytest.mark.quick
def test_the_growth_model(race, recwarn):
    x, y = GROWTH.simulate(race.size(200, 50), race.size(64, 9), seed=1)
    ours, theirs = GROWTH.filter(y).mean, numpy_filter(y, 1000)[0]
    assert_allclose(np.mean((ours - x) ** 2), np.mean((theirs - x) ** 2), rtol=0.2)
    assert np.median(abs(ours - theirs)) < 0.1
    race.ours("1,000 particles, growth model: 64 × 200 steps", lambda: GROWTH.filter(y))
    race.lead("NumPy", lambda: numpy_filter(y[:, :50], 1000), scale=y.shape[1] / 50, goal=10, guard=4.7)


def test_stochastic_volatility(race, recwarn):
    y = VOLATILITY.simulate(race.size(200, 50), race.size(64, 9), seed=1).observations
    assert np.median(abs(VOLATILITY.filter(y[:, :50]).mean - numpy_filter(y[:, :50], 1000, VOLATILITY)[0])) < 0.05
    race.ours("1,000 particles, stochastic volatility: 64 × 200 steps", lambda: VOLATILITY.filter(y))
    race.lead("NumPy", lambda: numpy_filter(y[:, :50], 1000, VOLATILITY), scale=y.shape[1] / 50, goal=15, guard=4.5)


def test_ten_times_the_particles(race, recwarn):
    y = GROWTH.simulate(race.size(100, 20), race.size(16, 2), seed=1).observations
    few, many = (GROWTH.replace(particles=race.size(2000, 100) * factor) for factor in (1, 10))
    race.growth("the particles of a smoother", lambda: few.smooth(y, lag=3), lambda: many.smooth(y, lag=3))


def test_ten_times_the_particles_over_the_whole_interval(race, recwarn):
    x, y = GROWTH.simulate(race.size(50, 20), race.size(4, 2), seed=1)
    few, many = (GROWTH.replace(particles=race.size(2000, 100) * factor) for factor in (1, 10))
    assert np.mean((many.smooth(y).mean - x) ** 2) < np.mean((many.filter(y).mean - x) ** 2)
    race.growth("the particles of backward sampling", lambda: few.smooth(y), lambda: many.smooth(y))
