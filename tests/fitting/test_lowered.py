"""Exact gradients for linear models that are lowered first: complex ones, discretised ones, and signal models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastest as fe

pytestmark = pytest.mark.filterwarnings("error:build cannot be compiled")

T = 60
RNG = np.random.default_rng(5)
DT = RNG.choice([0.03, 0.4, 1.0, 2.2], T - 1)
TIMES = np.concatenate([[0.3], 0.3 + np.cumsum(DT)])
TIED = np.where(np.arange(T) == 8, TIMES[7], TIMES)
WEIGHTS = RNG.choice([0.0, 1.0, 2.5, 4.0], T)
U = RNG.normal(size=(T, 1))
cov = fe.cov


def rotating(p, **others):
    return fe.StateSpace(p[0] * np.exp(1j * p[1]), 1.0, p[2], p[3], **{"P0": "stationary"} | others)


def tracked(p, dt, P0="diffuse"):
    F, Q, _ = fe.discretize([[0, 1], [0, 0]], np.diag([0, p[0]]), dt)
    return fe.StateSpace(F, [1, 0], Q, p[1], P0=P0)


def oscillator(p, dt, P0=1.0):
    F, Q, _ = fe.discretize([[0, 1], [-(p[0] ** 2), -p[1]]], [[0, 0], [0, p[2]]], dt)
    return fe.StateSpace(F, [1, 0], Q, p[3], P0=P0)


def driven(p):
    F, Q, B = fe.discretize(-p[0], p[1], DT, p[2])
    return fe.StateSpace(F, 1.0, Q, fe.per_step(0.1 + p[3] * WEIGHTS), B=B, x0=p[2], P0=p[1] / (2 * p[0]))


def spiral(p):
    F, Q, _ = fe.discretize(-p[0] + 1j * p[1], p[2], DT)
    return fe.StateSpace(F, 1.0, Q, p[3], P0=1.0)


def branching(p):
    if p[0] > 5:
        raise ValueError("too fast")
    return fe.SignalModel(cov.exponential(1.0, p[0]), p[1] if p[1] > 0.1 else 0.05 + p[1] / 2, times=TIMES)


def signal(make, **fixed):
    return lambda p: fe.SignalModel(make(p), p[-1], **fixed)


def channel(make, times=None):
    return lambda p: fe.SignalModel(cov.exponential(p[0], p[1]), **{"noise": 0.3, "times": times} | make(p))


CASES = {
    "complex": (rotating, [0.9, 0.5, 1.0, 0.5]),
    "complex, diffuse": (lambda p: rotating(p, P0="diffuse"), [0.9, 0.5, 1.0, 0.5]),
    "widely linear": (
        lambda p: rotating(p, F_conj=p[4] * 1j, Q_pseudo=p[2] * p[4], H_conj=p[4], state_offset=p[1] + 1j, D=1j * p[0]),
        [0.7, 0.5, 1.0, 0.5, 0.2],
    ),
    "complex prior": (
        lambda p: rotating(p, P0=p[2], P0_pseudo=0.5j * p[2], x0=1j * p[1], S=0.2j * p[3]),
        [0.9, 0.5, 1, 0.5],
    ),
    "integrator": (lambda p: tracked(p, 0.5), [0.4, 1.0]),
    "integrator, uneven": (lambda p: tracked(p, DT), [0.4, 1.0]),
    "partly diffuse": (lambda p: tracked(p, DT, np.diag([np.inf, p[0]])), [0.4, 1.0]),
    "a time scale": (lambda p: tracked([1.0, p[1]], p[0] * DT), [0.4, 1.0]),
    "oscillator": (lambda p: oscillator(p, 0.5, "stationary"), [1.5, 0.4, 2.0, 0.2]),
    "oscillator, uneven": (lambda p: oscillator(p, DT), [1.5, 0.4, 2.0, 0.2]),
    "stiff": (lambda p: oscillator(p, DT), [30.0, 2000.0, 4e6, 0.2]),
    "driven": (driven, [0.5, 1.0, 0.7, 0.2]),
    "complex, uneven": (spiral, [0.2, 1.0, 1.0, 0.3]),
    "exponential": (signal(lambda p: cov.exponential(p[0], p[1])), [2.0, 4.0, 0.5]),
    "matern, uneven": (signal(lambda p: cov.matern(1.5, p[0], p[1]), times=TIMES), [2.0, 3.0, 0.3]),
    "a sum, with a tie": (
        signal(lambda p: p[0] * cov.matern(2.5, 1.0, p[1]) + cov.wiener(p[2]), times=TIED),
        [2.0, 3.0, 0.2, 0.3],
    ),
    "wiener": (signal(lambda p: cov.wiener(p[0])), [0.5, 1.0]),
    "arma": (signal(lambda p: cov.arma(p[:2], [p[2]], p[3])), [0.9, -0.4, 0.3, 1.0, 0.2]),
    "state space": (signal(lambda p: cov.state_space([[p[0], 1], [0, 0.5]], [1, p[1]], p[2])), [0.6, 0.3, 1.0, 0.4]),
    "fixed factors": (signal(lambda p: cov.factorized(lambda t: 1 / (1 + t), lambda s: 1 + s) * p[0]), [2.0, 0.4]),
    "factors": (
        signal(lambda p: cov.factorized(lambda t: np.exp(-p[0] * t), lambda s: p[1] * np.sinh(p[0] * s)), times=TIMES),
        [8.0, 2.0, 0.4],
    ),
    "complex factors by step": (
        signal(
            lambda p: cov.factorized(
                lambda t: np.exp(1j * p[0] * t), fe.per_step(p[1] * TIMES * np.exp(1j * p[0] * np.arange(T)))
            )
        ),
        [0.5, 0.3, 0.4],
    ),
    "state space from a prior": (
        signal(lambda p: cov.state_space([[1, 1], [0, p[0]]], [1, 0], np.diag([0, p[1]]), P0=p[2]), delay=0.2),
        [0.6, 0.3, 1.0, 0.4],
    ),
    "coloured": (channel(lambda p: {"coloured": cov.arma([p[2]], [], p[3])}, TIMES), [2.0, 4.0, -0.5, 0.4]),
    "presence": (channel(lambda p: {"presence": p[2], "gain": p[3]}), [2.0, 4.0, 0.7, 1.3]),
    "dependent presence": (channel(lambda p: {"presence": p[2], "presence_again": p[3]}), [2.0, 4.0, 0.7, 0.8]),
    "delay": (channel(lambda p: {"delay": p[2]}), [2.0, 4.0, 0.3]),
    "delay, uneven": (
        channel(lambda p: {"delay": p[2], "noise": fe.per_step(p[3] + p[0] * WEIGHTS / 9), "presence": 0.8}, TIMES),
        [2.0, 4.0, 0.3, 0.2],
    ),
    "two sensors": (channel(lambda p: {"gain": [[1.0], [p[2]]], "noise": np.diag(p[3:])}), [2.0, 4.0, 0.5, 0.3, 0.6]),
    "lags": (channel(lambda p: {"delay": fe.per_lag([p[2], fe.per_step(p[3] * WEIGHTS / 4)])}), [2.0, 4.0, 0.3, 0.2]),
    "sensors that fail apart": (
        channel(
            lambda p: {
                "gain": [[1.0], [0.7]],
                "presence": fe.per_sensor(p[2:4]),
                "delay": fe.per_sensor([fe.per_trajectory([0.1, 0.5, 0.0]), fe.per_lag([0.1, p[4]])]),
            }
        ),
        [2.0, 4.0, 0.9, 0.6, 0.3],
    ),
    "per trajectory": (channel(lambda p: {"noise": fe.per_trajectory([0.1, 0.5, 2.0])}), [2.0, 4.0]),
    "improper": (
        signal(lambda p: cov.exponential(p[0], p[1], p[0] * p[2] * 1j) + cov.wiener(p[2]).as_proper(), times=TIMES),
        [2.0, 4.0, 0.4, 0.3],
    ),
    "complex arma": (signal(lambda p: cov.arma([p[0] + 1j * p[1]], [], p[2], ar_conj=[0.1])), [0.5, 0.4, 1.0, 0.3]),
    "branches": (branching, [2.0, 0.3]),
}

CASES |= {
    "observed through a function": (
        lambda p: fe.SignalModel(cov.exponential(p[0], p[1]), p[2], observe=lambda z, t: np.sin(z + t) * p[3]),
        [0.3, 8.0, 0.1, 0.9],
    ),
    "complex and observed, at uneven times": (
        lambda p: fe.SignalModel(
            cov.exponential(p[0], 3.0, pseudo=0.1),
            p[1],
            coloured=cov.exponential(0.1, p[2]),
            times=TIMES,
            observe=lambda z, t: z + p[3] * np.cos(t) * z.conjugate() ** 2,
        ),
        [0.5, 0.2, 2.0, 0.1],
    ),
}


def data(name, count=3):
    """Series with gaps, and any inputs."""
    build, params = CASES[name]
    model = build(np.array(params, float))
    inputs = {"u": U} if isinstance(model, fe.StateSpace) and (model.B is not None or model.D is not None) else {}
    model = (
        model.replace(P0=1.0, P0_pseudo=None, Q_pseudo=model.Q_pseudo) if isinstance(model, fe.StateSpace) else model
    )
    y = model.simulate(T, count, seed=2, **inputs).observations
    y[0, 10:13] = y[1, 0] = np.nan
    return y, inputs


def slopes(function, x):
    """By central differences of the sixth order."""
    weights = {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}
    return [
        sum(w * (function(x + k * step) - function(x - k * step)) for k, w in weights.items()) / step.sum()
        for step in np.diag(2e-3 * x)
    ]


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_that_of_loglik(name):
    (build, params), (y, inputs) = CASES[name], data(name)
    objective = fe.objective(build, y, **inputs)
    for x in np.array(params) * [[1.0], [0.9]]:  # it is traced at the first
        value, gradient = objective(x)
        assert_allclose(value, build(x).loglik(y, **inputs).sum(), rtol=1e-11)
        assert_allclose(gradient * x, slopes(lambda p: build(p).loglik(y, **inputs).sum(), x) * x, rtol=1e-7, atol=1e-7)


def untraceable(build):
    return lambda p: build(np.frombuffer(p.tobytes()) if p.dtype == float else None)


FITTED = [
    "complex",
    "complex, diffuse",
    "integrator, uneven",
    "oscillator",
    "complex, uneven",
    "matern, uneven",
    "wiener",
]


@pytest.mark.parametrize("name", [*FITTED, "observed through a function", "driven", "improper", "per trajectory"])
def test_a_pooled_fit_is_that_by_differences(name, monkeypatch):
    (build, params), (y, inputs) = CASES[name], data(name)
    expected = fe.fit(untraceable(build), y, params, **inputs)
    monkeypatch.setattr("fastest.fitting.fit.fit_by_differences", None)
    result = fe.fit(build, y, params, **inputs)
    assert result.converged
    assert expected.converged
    assert_allclose([result.loglik, result.model.loglik(y, **inputs).sum()], expected.loglik, atol=1e-4, rtol=0)
    assert (abs(result.params - expected.params) < 0.02 * expected.stderr).all()
    assert_allclose(result.stderr, expected.stderr, rtol=0.01)


@pytest.mark.parametrize("name", ["complex", "integrator, uneven", "complex, uneven", "matern, uneven"])
def test_each_series_gets_the_fit_by_differences_and_its_own_model(name):
    (build, params), (y, _) = CASES[name], data(name, 4)
    result = fe.fit(build, y, params, each=True)
    with pytest.warns(RuntimeWarning, match="one by one"):
        expected = fe.fit(untraceable(build), y, params, each=True)
    assert result.converged.all()
    assert expected.converged.all()
    assert_allclose(result.loglik, expected.loglik, atol=1e-4, rtol=0)
    assert_allclose(result.stderr, expected.stderr, rtol=0.02)
    own = [build(row).loglik(one) for row, one in zip(result.params, y, strict=True)]
    assert_allclose(result.loglik, own, rtol=1e-10)
    models = result.model
    assert type(models) is type(expected.model)
    found = [a.loglik(one) for a, one in zip(models, y, strict=True)] if type(models) is tuple else models.loglik(y)
    assert_allclose(found, own, rtol=1e-10)


def test_the_fitted_models_keep_the_steps_beyond_the_data():
    (build, params), y = CASES["integrator, uneven"], data("integrator, uneven")[0][:, :50]
    result = fe.fit(build, y, params, each=True)
    assert_allclose(result.model.forecast(y, 10).cov[1], build(result.params[1]).forecast(y[1], 10).cov, rtol=1e-10)


@pytest.mark.parametrize("name", ["integrator, uneven", "matern, uneven"])
def test_a_series_that_is_empty_or_infinite_spoils_no_other(name):
    (build, params), y = CASES[name], data(name)[0]
    expected = fe.fit(build, y, params, each=True)
    y[0], y[1, 5] = np.nan, np.inf
    with pytest.warns(RuntimeWarning, match="2 of 3 fits have not converged"):
        result = fe.fit(build, y, params, each=True)
    assert_allclose(result.params[2], expected.params[2], rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("complex", 0, 1.01),
        ("complex", 3, -1e-3),
        ("widely linear", 4, 1.01),
        ("complex prior", 3, 30.0),
        ("integrator, uneven", 0, -1e-6),
        ("a time scale", 0, -0.1),
        ("oscillator", 1, -0.1),
        ("driven", 3, -0.03),
        ("exponential", 0, -0.01),
        ("exponential", 1, -1e4),
        ("a sum, with a tie", 0, -0.01),
        ("arma", 1, -1.01),
        ("presence", 2, 1.01),
        ("dependent presence", 3, 0.5),
        ("delay", 2, -0.01),
        ("improper", 2, 1.01),
        ("branches", 0, 6.0),
    ],
)
def test_parameters_that_give_no_model_have_no_likelihood(name, place, value):
    (build, params), (y, inputs) = CASES[name], data(name)
    wrong = np.where(np.arange(len(params)) == place, value, params)
    with pytest.raises(ValueError):  # noqa: PT011
        build(wrong)
    values, _ = fe.objective(build, y, **inputs)([params, wrong])
    assert np.isfinite(values[0])
    assert values[1] == -np.inf


def test_the_other_branch_of_build_is_traced_too():
    y, x = data("branches")[0], np.array([2.0, 0.04])
    values, gradients = fe.objective(branching, y)([[2.0, 0.3], x])
    assert_allclose(values[1], branching(x).loglik(y).sum(), rtol=1e-11)
    assert_allclose(gradients[1], slopes(lambda p: branching(p).loglik(y).sum(), x), rtol=1e-7)


def backwards(p):
    F, Q, _ = fe.discretize(-p[0], p[1], DT)
    return fe.StateSpace(fe.per_step(np.asarray(F)[::-1]), 1.0, Q, 0.3, P0=1.0)


def varying(p):
    F, Q, _ = fe.discretize(lambda t: -p[0] / (1 + t), p[1], DT[:3])
    return fe.StateSpace(np.asarray(F)[2], 1.0, np.asarray(Q)[2], 0.3, P0=1.0)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (backwards, "its trace gives another likelihood"),
        (lambda p: tracked(p, DT, np.inf if p[0] < 1 else 1.0), "diffuse only for some"),
        (lambda p: fe.SignalModel(cov.wiener(p[0]), fe.per_trajectory(p[1] * DT[:3])), "per_trajectory value"),
        (varying, "beside a function of time"),
        (signal(lambda p: cov.state_space(p[0], fe.per_step(1 + WEIGHTS), 1.0, P0=2.0)), "per_step matrices"),
        (lambda p: fe.SignalModel(cov.wiener(1.0), p[0], times=p[1] * TIMES), "its times depend on the parameters"),
    ],
)
def test_what_cannot_be_traced_gets_differences_and_a_warning(build, reason):
    y, x = data("exponential")[0], np.array([0.5, 0.8])
    with pytest.warns(RuntimeWarning, match=f"build cannot be compiled, because .*{reason}"):
        value, gradient = fe.objective(build, y)(x)
    assert_allclose(value, build(x).loglik(y).sum(), rtol=1e-12)
    assert_allclose(gradient, slopes(lambda p: build(p).loglik(y).sum(), x), rtol=1e-4)
