"""Signals known by their covariance, complex models, and the Levinson recursion."""

import celerite2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cholesky, solve_triangular, toeplitz

import fastest as fe
from fastest.core.complexes import lower_cov, lower_map

RNG = np.random.default_rng(0)
METHODS = [pytest.param("filter", marks=pytest.mark.quick), "smooth"]


@pytest.mark.parametrize("method", METHODS)
def test_signal_batch(race, method):
    """Three internal states: the signal, the coloured noise and the delayed observation."""
    y = RNG.normal(size=race.size((4096, 1000), (16, 20)))

    def ours():
        signal, coloured = fe.cov.arma([0.95], [], 0.1), fe.cov.arma([0.5], [], 0.075)
        return getattr(fe.SignalModel(signal, 0.9, coloured=coloured, presence=0.8, delay=0.3), method)(y)

    def state_space():
        return getattr(fe.StateSpace(np.diag([0.95, 0.5, 0.1]), [1, 1, 1], 0.1, 0.9, P0=1), method)(y)

    race.ours(f"`{method}` of a signal with coloured noise and uncertain, delayed observations", ours)
    race.cost("a real `StateSpace`", state_space, goal=1.5, guard=1.2)


def uneven(count):
    return np.cumsum(RNG.exponential(size=count) + 1e-3), RNG.normal(size=count)


def two_exponentials(times, y):
    return fe.SignalModel(fe.cov.exponential(1.5, 20.0) + fe.cov.exponential(0.5, 2.0), 0.3, times=times).loglik(y)


@pytest.mark.quick
def test_uneven_likelihood(race):
    times, y = uneven(race.size(500_000, 100))

    def theirs():
        kernel = celerite2.terms.RealTerm(a=1.5, c=1 / 20) + celerite2.terms.RealTerm(a=0.5, c=1 / 2)
        return celerite2.GaussianProcess(kernel, t=times, diag=0.3).log_likelihood(y)

    assert_allclose(two_exponentials(times, y), theirs(), rtol=1e-10)
    race.ours("likelihood of two exponentials at 500,000 uneven times", lambda: two_exponentials(times, y))
    race.lead("celerite2", theirs, goal=2, guard=1.1)


def test_signal_growth(race):
    short, long = uneven(race.size(500_000, 20)), uneven(race.size(5_000_000, 200))
    race.growth("the uneven times of a likelihood", lambda: two_exponentials(*short), lambda: two_exponentials(*long))


@pytest.mark.parametrize("method", METHODS)
def test_complex_batch(race, method):
    y = RNG.normal(size=(*race.size((4096, 1000), (16, 20)), 2))
    F, F_conj, H = (0.3 * (RNG.normal(size=(k, 2)) + 1j * RNG.normal(size=(k, 2))) for k in (2, 2, 1))
    real = lower_map(F, F_conj), lower_map(H), 0.5, lower_cov(np.eye(1), 0.5j)

    def ours():
        return getattr(fe.StateSpace(F, H, 1.0, 1.0, P0=2.0, F_conj=F_conj, R_pseudo=0.5j), method)(
            y.view(complex)
        ).mean

    def twice_the_size():
        return getattr(fe.StateSpace(*real, P0=1.0), method)(y).mean

    assert_allclose(ours().view(float), twice_the_size(), atol=1e-10)
    race.ours(f"`{method}` of a widely linear model of 2 complex states", ours)
    race.cost("a real `StateSpace`", twice_the_size, goal=1.25, guard=2.4)


@pytest.fixture
def any_size(race, monkeypatch):
    """A run that is not timed takes the path that is compiled once for all sizes."""
    for limit in () if race.timed else ("UNROLLED_PLAN", "UNROLLED_APPLY"):
        monkeypatch.setattr(f"fastest.linear.system.{limit}", 0)


def dense_model(states, y, method):
    F, H = 0.25 * RNG.normal(size=(states, states)), RNG.normal(size=(y.shape[-1], states))
    return lambda: getattr(fe.StateSpace(F, H, 0.1, 0.9, P0=1), method)(y)


@pytest.mark.parametrize("method", ["filter", "smooth"])
def test_sensors_batch(race, any_size, method):
    """Seven internal states: the signal, and two earlier observations of each of three sensors."""
    y = RNG.normal(size=(*race.size((4096, 1000), (3, 20)), 3))

    def ours():
        presence, delay = fe.per_sensor([0.9, 0.6, 0.8]), fe.per_sensor([0.1, fe.per_lag([0.2, 0.1]), 0.4])
        model = fe.SignalModel(fe.cov.arma([0.95], [], 0.1), 0.9, gain=np.ones((3, 1)), presence=presence, delay=delay)
        return getattr(model, method)(y)

    race.ours(f"`{method}` of a signal from 3 sensors with their own losses and delays", ours)
    race.cost("a real `StateSpace`", dense_model(7, y, method), goal=1.5, guard=1.3)


@pytest.mark.parametrize("method", ["filter", "smooth"])
@pytest.mark.parametrize(("kind", "states"), [("strict", 4), ("semi", 8)])
def test_quaternion_batch(race, any_size, method, kind, states):
    """The semi-widely linear estimator is of a model that acts on xʲ, which takes two copies of the state."""
    y, q = RNG.normal(size=(*race.size((4096, 1000), (3, 20)), 4)), fe.quaternion

    def ours():
        move = q.matrix([0.7, 0.2, 0.3, 0.1], j=[0.1 * (kind == "semi"), 0, 0, 0])
        model = fe.StateSpace(move, 1.0, q.covariance([1, 0, 0, 0], k=[0.8, 0, 0, 0]), 0.9, P0=1)
        return getattr(q.restricted(model, kind), method)(y)

    race.ours(f'`{method}` of a quaternion, restricted to "{kind}": {states} internal states', ours)
    race.cost("a real `StateSpace`", dense_model(states, y, method), goal=1.5, guard=2.8)


def long_memory(steps):
    lags = np.arange(steps + 1.0)
    return (abs(lags + 1) ** 1.6 - 2 * lags**1.6 + abs(lags - 1) ** 1.6) / 2


def numpy_levinson(autocov, y):
    out, weights, error = np.zeros(y.shape[::-1]), np.zeros(0), autocov[0]
    for k in range(1, y.shape[1]):
        reflection = (autocov[k] - weights @ autocov[1:k]) / error
        weights, error = np.append(reflection, weights - reflection * weights[::-1]), error * (1 - reflection**2)
        out[k] = y[:, :k] @ weights
    return out.T


@pytest.mark.quick
def test_levinson(race):
    y = RNG.normal(size=race.size((4096, 1000), (16, 20)))
    autocov, steps = long_memory(y.shape[1]), y.shape[1]
    factor = cholesky(toeplitz(autocov[:steps]), lower=True)
    weights = np.eye(steps) - solve_triangular(factor / np.diag(factor), np.eye(steps), lower=True)

    def ours():
        return fe.Stationary(autocov).predict(y).mean

    assert_allclose(ours(), numpy_levinson(autocov, y), atol=1e-10)
    assert_allclose(ours(), y @ weights.T, atol=1e-10)
    race.ours("Levinson predictor: 4,096 × 1,000 steps", ours)
    race.lead("the recursion in NumPy", lambda: numpy_levinson(autocov, y), guard=2.4)
    race.lead("one BLAS product with ready weights", lambda: y @ weights.T, goal=1, guard=0.6)


def test_levinson_growth(race):
    def job(steps):
        autocov, y = long_memory(steps), RNG.normal(size=(64, steps))
        return lambda: fe.Stationary(autocov).predict(y)

    race.ours("the steps of Levinson's recursion, which is quadratic", job(race.size(8000, 40)))
    race.cost("a quarter", job(race.size(2000, 10)), goal=20.8, guard=28)
