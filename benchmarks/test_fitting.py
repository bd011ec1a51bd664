"""A fit for each series, EM and gradients. Our times include standard errors and the fitted model."""

import warnings

import numpy as np
import pykalman
import pytest
import statsmodels.api as sm

import fastest as fe

AIRLINE = (0, 1, 1), (0, 1, 1, 12)
# The family, its true parameters, the size of the fleet, the target, and statsmodels' model.
FLEETS = {
    "local_level": (
        fe.families.structural(),
        [1, 0.1],
        (2048, 200),
        200,
        lambda y: sm.tsa.UnobservedComponents(y, "llevel"),
    ),
    "arma": (
        fe.families.arima((2, 0, 1)),
        [0.5, -0.3, 0.4, 1],
        (2048, 200),
        150,
        lambda y: sm.tsa.SARIMAX(y, order=(2, 0, 1)),
    ),
    "airline": (
        fe.families.arima(*AIRLINE),
        [-0.4, -0.6, 1],
        (256, 144),
        100,
        lambda y: sm.tsa.SARIMAX(y, order=AIRLINE[0], seasonal_order=AIRLINE[1]),
    ),
    "trend_and_season": (
        fe.families.structural(slope=True, seasonal=12),
        [1, 0.3, 0.01, 0.1],
        (256, 144),
        50,
        lambda y: sm.tsa.UnobservedComponents(y, "lltrend", seasonal=12),
    ),
}


def simulated(family, params, count, steps):
    model = family(params)
    if not isinstance(model.P0, str) or model.P0 == "diffuse":
        model = model.replace(P0=1.0 if isinstance(model.P0, str) else np.where(np.isinf(model.P0), 1.0, model.P0))
    return model.simulate(steps, count, seed=1).observations[..., 0]


def in_statsmodels(peer, rows):
    """Without the smoother and the standard errors."""
    with warnings.catch_warnings(action="ignore"):
        return [peer(row).fit(disp=False, return_params=True) for row in rows]


@pytest.mark.parametrize("name", FLEETS)
def test_a_fit_for_each_series(race, name):
    family, params, (count, steps), target, peer = FLEETS[name]
    y = simulated(family, params, race.size(count, 8), steps)
    sample = y[: race.size(6, 1)]
    result = fe.fit(family, y, each=True)
    for ours, row, theirs in zip(result.loglik, sample, in_statsmodels(peer, sample), strict=False):
        assert ours > family(theirs).loglik(row) - 1e-6
    race.ours(lambda: fe.fit(family, y, each=True), 3)
    lead = race.lead(lambda: in_statsmodels(peer, sample), 3)
    race.report("times statsmodels", lead * len(y) / len(sample), at_least=target)


@pytest.mark.parametrize("name", FLEETS)
def test_one_series_alone(race, name):
    family, params, (_, steps), _, peer = FLEETS[name]
    y = simulated(family, params, race.size(4, 1), steps)
    race.ours(lambda: [fe.fit(family, row) for row in y], 5)
    race.report("times statsmodels", race.lead(lambda: in_statsmodels(peer, y), 3), at_least=5)


@pytest.mark.parametrize(("name", "differences"), [("arma", False), ("airline", False), ("airline", True)])
def test_a_fit_for_each_series_against_rustima(race, name, differences):
    rustima = pytest.importorskip("rustima")
    family, params, (count, steps), *_ = FLEETS[name]
    y = simulated(family, params, race.size(count // 4, 8), steps)

    def theirs():
        return rustima.sarimax_batch_fit(list(y), family.order, family.seasonal, simple_differencing=differences)

    race.ours(lambda: fe.fit(family, y, each=True), 3)
    race.report("times rustima", race.lead(theirs, 3), at_least=1)


@pytest.mark.parametrize("name", FLEETS)
def test_a_fit_for_each_series_against_ssfortran(race, name):
    ss = pytest.importorskip("ssfortran")
    family, params, (count, steps), *_ = FLEETS[name]
    y = simulated(family, params, race.size(count // 8, 8), steps)
    components = {
        "local_level": [ss.Irregular(), ss.Level()],
        "arma": [ss.ARIMA((2, 0, 1))],
        "airline": [ss.ARIMA(*AIRLINE)],
        "trend_and_season": [ss.Irregular(), ss.Trend(), ss.Seasonal(12)],
    }
    race.ours(lambda: fe.fit(family, y, each=True), 3)
    lead = race.lead(lambda: ss.fit_many([ss.StructuralModel(row, components[name]) for row in y]), 3)
    race.report("times ssfortran", lead, at_least=1)


@pytest.mark.parametrize("call", ["fit", "em", "loglik_gradient"])
@pytest.mark.parametrize("axis", ["series", "steps"])
def test_time_and_memory_grow_no_faster_than_the_job(race, call, axis):
    family, params, *_ = FLEETS["local_level"]
    count, steps = race.size(1024, 8), race.size(200, 20)
    y = simulated(family, params, *((10 * count, steps) if axis == "series" else (count, 10 * steps)))
    work = {
        "fit": lambda y: fe.fit(family, y, each=True),
        "em": lambda y: fe.em(family(params), y, ["Q", "R"], iterations=10, tolerance=0, each=True),
        "loglik_gradient": family(params).loglik_gradient,
    }[call]
    part = y[:count, :steps].copy()
    race.growth(lambda: work(part), lambda: work(y))


def learning_problem(steps):
    rng = np.random.default_rng(1)
    truth = fe.StateSpace(0.9 * np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(2, 3)), 0.1, 0.5, P0=1.0)
    guess = truth.replace(F=np.eye(3) / 2, Q=np.eye(3), R=np.eye(2), P0=np.eye(3))
    return guess, truth.simulate(steps, seed=1).observations


def test_em_against_pykalman(race):
    (guess, y), iterations = learning_problem(race.size(1000, 20)), race.size(100, 2)
    names = ["transition_matrices", "observation_matrices", "transition_covariance", "observation_covariance"]

    def theirs():
        return pykalman.KalmanFilter(guess.F, guess.H, guess.Q, guess.R).em(y, n_iter=2, em_vars=names)

    assert np.allclose(fe.em(guess, y, [*"FHQR"], iterations=2).model.F, theirs().transition_matrices)
    race.ours(lambda: fe.em(guess, y, [*"FHQR"], iterations=iterations, tolerance=0), 5)
    race.report("times pykalman", race.lead(theirs, 3) * iterations / 2, at_least=200)


def test_em_against_dynamax(race):
    jax, lgssm = pytest.importorskip("jax"), pytest.importorskip("dynamax.linear_gaussian_ssm")
    jax.config.update("jax_enable_x64", True)
    (guess, y), iterations = learning_problem(race.size(1000, 20)), race.size(100, 2)
    peer = lgssm.LinearGaussianSSM(3, 2, has_dynamics_bias=False, has_emissions_bias=False)
    given = {"dynamics_weights": guess.F, "dynamics_covariance": guess.Q}
    given |= {"emission_weights": guess.H, "emission_covariance": guess.R}
    start, free = peer.initialize(jax.random.PRNGKey(0), **{name: jax.numpy.array(a) for name, a in given.items()})

    @jax.jit
    def step(params):  # compiled once, which its own `fit_em` does in every call
        sums, _ = jax.vmap(lambda one: peer.e_step(params, one))(jax.numpy.array(y)[None])
        return peer.m_step(params, free, sums, None)[0]

    def theirs():
        params = start
        for _ in range(iterations):
            params = step(params)
        return jax.block_until_ready(params)

    theirs()
    race.ours(lambda: fe.em(guess, y, [*"FHQR", "x0", "P0"], iterations=iterations, tolerance=0), 5)
    race.report("times dynamax", race.lead(theirs, 3), at_least=1)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (4, 2), (13, 1)])
def test_the_gradient_with_a_model_for_each_trajectory(race, n, m):
    rng, count = np.random.default_rng(1), race.size(4096 // n, 8)
    F = fe.per_trajectory(0.9 * np.linalg.qr(rng.normal(size=(count, n, n)))[0])
    model = fe.StateSpace(F, rng.normal(size=(m, n)), fe.per_trajectory(rng.uniform(0.1, 1, count)), 1.0, P0=1.0)
    y = model.simulate(200, seed=1).observations
    assert np.allclose(model.loglik_gradient(y)[0], model.loglik(y))
    race.ours(lambda: model.loglik_gradient(y), 5)
    race.report("times the time of loglik", 1 / race.lead(lambda: model.loglik(y), 5), at_most=4)


def test_the_gradient_of_a_sparse_model_for_each_trajectory(race):
    family, params, (count, steps), *_ = FLEETS["trend_and_season"]
    model = family(params).replace(P0=1.0, R=fe.per_trajectory(np.linspace(1, 2, race.size(count, 8))))
    y = model.simulate(steps, seed=1).observations
    assert np.allclose(model.loglik_gradient(y)[0], model.loglik(y))
    race.ours(lambda: model.loglik_gradient(y), 5)
    race.report("times the time of loglik", 1 / race.lead(lambda: model.loglik(y), 5), at_most=4)
    race.report("with F and H, over without", race.lead(lambda: dict(model.loglik_gradient(y)[1]), 5))
