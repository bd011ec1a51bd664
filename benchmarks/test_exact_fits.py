"""Fits by exact gradients, against the time of one likelihood of the same fleet."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastest as fe


def rotating(p, times):
    return fe.StateSpace(p[0] * np.exp(1j * p[1]), 1.0, p[2], p[3], P0="stationary")


def oscillator(p, dt):
    F, Q, _ = fe.discretize([[0, 1], [-(p[0] ** 2), -p[1]]], [[0, 0], [0, p[2]]], dt)
    return fe.StateSpace(F, [1, 0], Q, p[3], P0=1.0)


def tracked(p, times):
    F, Q, _ = fe.discretize([[0, 1], [0, 0]], np.diag([0, p[0]]), np.diff(times))
    return fe.StateSpace(F, [1, 0], Q, p[1], P0="diffuse")


def matern(p, times):
    return fe.SignalModel(fe.cov.matern(1.5, p[0], p[1]), p[2], times=times)


def lossy(p, times):
    return fe.SignalModel(fe.cov.arma([p[0]], [], p[1]), p[2], presence=0.8, delay=0.2)


def improper(p, times):
    return fe.SignalModel(fe.cov.exponential(p[0], p[1], pseudo=0.5j * p[0]), p[2], times=times)


LINEAR = {
    "complex AR(1) in noise": (rotating, [0.9, 0.5, 1.0, 0.5]),
    "oscillator through discretize": (lambda p, times: oscillator(p, 0.5), [1.5, 0.4, 2.0, 0.2]),
    "oscillator, uneven times": (lambda p, times: oscillator(p, np.diff(times)), [1.5, 0.4, 2.0, 0.2]),
    "constant velocity, uneven times, diffuse": (tracked, [0.4, 1.0]),
    "Matern 3/2, uneven times": (matern, [2.0, 3.0, 0.3]),
    "AR(1) signal, lost and delayed": (lossy, [0.9, 0.5, 1.0]),
    "improper exponential, uneven times": (improper, [2.0, 4.0, 0.5]),
}


@pytest.mark.parametrize("name", LINEAR)
def test_linear_models_that_are_lowered(race, name):
    """A search has to build each model. One that is already built shares its matrices and gains among all series."""
    (make, truth), count, steps = LINEAR[name], race.size(64, 4), race.size(1000, 300)
    times = np.random.default_rng(0).exponential(0.5, steps).round(2).cumsum()
    model = make(truth, times)
    y = (model.replace(P0=1.0) if make is tracked else model).simulate(steps, count, seed=1).observations

    def fit():
        return fe.fit(lambda p: make(p, times), y, 0.8 * np.array(truth), each=True)

    result = fit()
    assert result.converged.all()
    assert (result.loglik >= model.loglik(y)).all()
    assert_allclose(result.loglik[0], make(result.params[0], times).loglik(y[0]), rtol=1e-10)
    race.ours(f"{name}: {count} × {steps:,}", fit)
    race.cost("building a model, and its likelihood", lambda: make(truth, times).loglik(y), goal=500, guard=350)
    race.cost("the likelihood alone", lambda: model.replace().loglik(y), goal=500, guard=1300)
