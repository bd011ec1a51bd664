"""One step serves every size, however it is run."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastest as fe
from fastest.kernels.scan import matrices, scan


def network(n, **options):
    rng = np.random.default_rng(n)
    A, C = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(3, n))
    return (
        fe.Nonlinear(lambda x, t, u: A @ np.tanh(x), lambda x, t, u: C @ x, 0.1, 0.5, x0=np.ones(n), P0=1, **options),
        A,
        C,
    )


@pytest.mark.parametrize("n", [13, 30, 70])
def test_the_extended_filter_of_any_size_is_the_textbook_one(n):
    model, A, C = network(n)
    y = model.simulate(6, 2, seed=0).observations
    found, x, P = model.filter(y), np.ones(n), np.eye(n)
    for k, row in enumerate(y[1]):
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + 0.5 * np.eye(3))
        x, P = x + gain @ (row - C @ x), P - gain @ C @ P
        assert_allclose(found.mean[1, k], x, atol=1e-11)
        assert_allclose(found.cov[1, k], P, atol=1e-11)
        F = A / np.cosh(x) ** 2
        x, P = A @ np.tanh(x), F @ P @ F.T + 0.1 * np.eye(n)


def models():
    def rate(x, t, u):
        return [x[1], -np.sin(x[0])]

    for method in ("extended", "iterated", "unscented", "linearized"):
        yield network(2, method=method, angles=[0])[0]
        yield fe.ContinuousDiscrete(
            rate, lambda x, t, u: x[0], 0.1, 0.5, times=np.arange(9) / 4, x0=[1, 0], P0=1, method=method
        )
    yield fe.Switching([network(2)[0], fe.StateSpace(np.eye(2), np.ones((3, 2)), 1, 1, P0=1)], [[0.8, 0.2], [0.3, 0.7]])


def results(model):
    draws = model.simulate(5, 2, seed=0)
    y = draws.observations.copy()
    y[0, 2] = np.nan
    estimates = model.filter(y), model.predict(y, 2, observations=True), model.forecast(y, 2)
    estimates += (model.smooth(y), model.smooth(y, 2)) if isinstance(model, fe.Switching) else ()
    return [*draws, model.loglik(y), *(a for estimate in estimates for a in (estimate.mean, estimate.cov))]


@pytest.mark.parametrize("index", range(9))
def test_a_step_gives_the_same_as_a_graph_and_eagerly(index, monkeypatch):
    expected = results(model := list(models())[index])
    monkeypatch.setattr("fastest.nonlinear.system.LARGEST_GRAPH", 0)
    rtol = 1e-6 if getattr(model, "method", "") == "iterated" else 1e-9  # its search stops at 1e-7 of a step
    for ours, theirs in zip(results(model), expected, strict=True):
        assert_allclose(ours, theirs, rtol=rtol, atol=1e-12)


@pytest.mark.parametrize("index", [2, 5, 8])
def test_a_step_has_the_same_bits_unrolled_and_in_batches(index, monkeypatch):
    found = []
    for most in (0, 15_000):
        monkeypatch.setattr(matrices, "_scans", matrices.Recent(8))
        monkeypatch.setattr(scan, "MOST_UNROLLED", most)
        monkeypatch.setattr(scan, "EAGERNESS", 1e12)
        model = list(models())[index]
        found.append(model.filter(np.arange(12.0).reshape(2, 2, 3)[..., : 1 if index % 2 else 3] / 7))
    assert_array_equal(found[0].mean, found[1].mean)
    assert_array_equal(found[0].cov, found[1].cov)
