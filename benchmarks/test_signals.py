"""Signals known by their covariance, complex models, and the Levinson recursion."""

import celerite2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cholesky, solve_triangular, toeplitz

import fastest as fe
from fastest.core.complexes import lower_cov, lower_map

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("method", ["filter", "smooth"])
def test_signal_batch(race, method):
    """Three internal states: the signal, the coloured noise and the delayed observation."""
    y = RNG.normal(size=race.size((4096, 1000), (16, 20)))

    def ours():
        signal, coloured = fe.cov.arma([0.95], [], 0.1), fe.cov.arma([0.5], [], 0.075)
        return getattr(fe.SignalModel(signal, 0.9, coloured=coloured, presence=0.8, delay=0.3), method)(y)

    def state_space():
        return getattr(fe.StateSpace(np.diag([0.95, 0.5, 0.1]), [1, 1, 1], 0.1, 0.9, P0=1), method)(y)

    state_space()
    race.ours(ours)
    race.report("times a StateSpace of three states", 1 / race.lead(state_space), at_most=1.5)


def uneven(count):
    return np.cumsum(RNG.exponential(size=count) + 1e-3), RNG.normal(size=count)


def two_exponentials(times, y):
    return fe.SignalModel(fe.cov.exponential(1.5, 20.0) + fe.cov.exponential(0.5, 2.0), 0.3, times=times).loglik(y)


def test_uneven_likelihood(race):
    times, y = uneven(race.size(500_000, 100))

    def theirs():
        kernel = celerite2.terms.RealTerm(a=1.5, c=1 / 20) + celerite2.terms.RealTerm(a=0.5, c=1 / 2)
        return celerite2.GaussianProcess(kernel, t=times, diag=0.3).log_likelihood(y)

    assert_allclose(two_exponentials(times, y), theirs(), rtol=1e-10)
    race.ours(lambda: two_exponentials(times, y))
    race.report("times faster than celerite2", race.lead(theirs), at_least=2)


def test_signal_growth(race):
    short, long = uneven(race.size(500_000, 20)), uneven(race.size(5_000_000, 200))
    race.growth(lambda: two_exponentials(*short), lambda: two_exponentials(*long))


@pytest.mark.parametrize("method", ["filter", "smooth"])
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
    race.ours(ours)
    race.report("times the real model", 1 / race.lead(twice_the_size), at_most=1.25)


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


def test_levinson(race):
    y = RNG.normal(size=race.size((4096, 1000), (16, 20)))
    autocov, steps = long_memory(y.shape[1]), y.shape[1]
    factor = cholesky(toeplitz(autocov[:steps]), lower=True)
    weights = np.eye(steps) - solve_triangular(factor / np.diag(factor), np.eye(steps), lower=True)

    def ours():
        return fe.Stationary(autocov).predict(y).mean

    assert_allclose(ours(), numpy_levinson(autocov, y), atol=1e-10)
    assert_allclose(ours(), y @ weights.T, atol=1e-10)
    race.ours(ours)
    race.report("times faster than a NumPy recursion", race.lead(lambda: numpy_levinson(autocov, y), 3))
    race.report("times faster than one BLAS product", race.lead(lambda: y @ weights.T), at_least=1)


def test_levinson_growth(race):
    def job(steps):
        autocov, y = long_memory(steps), RNG.normal(size=(64, steps))
        return lambda: fe.Stationary(autocov).predict(y)

    race.ours(job(race.size(8000, 40)), 5)
    race.report("time at 4 times the steps", 1 / race.lead(job(race.size(2000, 10))), at_most=1.3 * 16)
