"""A fit for each series, EM and gradients. Our times include standard errors and the fitted model."""

from importlib.util import find_spec
from typing import NamedTuple

import fitting_peers as peers
import numpy as np
import pykalman
import pytest
from harness import quickest
from numpy.testing import assert_allclose

import fastest as fe


class Fleet(NamedTuple):
    title: str
    kind: peers.Arima | peers.Structural
    params: list[float]
    shape: tuple[int, int]
    goal: float  # over statsmodels
    guards: dict[str, float]  # over each peer that has the model
    guard_alone: float


FLEETS = {
    "local_level": Fleet(
        "local level", peers.Structural(), [1, 0.1], (2048, 200), 200, {"statsmodels": 110, "ssfortran": 8}, 3
    ),
    "arma": Fleet(
        "ARMA(2, 1)",
        peers.Arima((2, 0, 1)),
        [0.5, -0.3, 0.4, 1],
        (2048, 200),
        150,
        {"statsmodels": 80, "ssfortran": 10, "rustima": 1.7},
        2.8,
    ),
    "airline": Fleet(
        "airline",
        peers.Arima((0, 1, 1), (0, 1, 1, 12)),
        [-0.4, -0.6, 1],
        (256, 144),
        100,
        {"statsmodels": 32, "ssfortran": 18, "rustima": 3.5},
        1.7,
    ),
    "trend_and_season": Fleet(
        "trend and monthly season",
        peers.Structural(slope=True, period=12),
        [1, 0.3, 0.01, 0.1],
        (256, 144),
        50,
        {"statsmodels": 80, "ssfortran": 5},
        4.4,
    ),
}
NAMES = [pytest.param(name, marks=[pytest.mark.quick] * (name in ("local_level", "airline"))) for name in FLEETS]


def simulated(family, params, count, steps):
    model = family(params)
    if not isinstance(model.P0, str) or model.P0 == "diffuse":
        model = model.replace(P0=1.0 if isinstance(model.P0, str) else np.where(np.isinf(model.P0), 1.0, model.P0))
    return model.simulate(steps, count, seed=1).observations[..., 0]


def quickest_fit(peer, kind, y, ours):
    """The peer's estimates must score within 0.01 of our log-likelihoods `ours` in nine series of ten, and never more.

    In the others it may stop early, or at a lower maximum.
    """
    family = kind.family()

    def check(params):
        leads = ours[: len(y)] - [family(theirs).loglik(row) for theirs, row in zip(params, y, strict=True)]
        assert leads.min() > -1e-6
        assert np.mean(leads < 0.01) >= 0.9

    return quickest(getattr(peers, peer)(kind, y), check)


@pytest.mark.parametrize("name", NAMES)
def test_a_fit_for_each_series(race, name):
    """ssfortran and rustima run if they are installed. They use all cores, so they get more series than statsmodels."""
    title, kind, params, (count, steps), goal, guards, _ = FLEETS[name]
    y = simulated(family := kind.family(), params, race.size(count, 8), steps)
    loglik = fe.fit(family, y, each=True).loglik
    race.ours(f"{title}: {count:,} × {steps}", lambda: fe.fit(family, y, each=True))
    for peer in filter(find_spec, guards):
        share = y[: {"statsmodels": race.size(4, 1), "ssfortran": count // 16, "rustima": count // 4}[peer]]
        theirs, scale = quickest_fit(peer, kind, share, loglik), len(y) / len(share)
        race.lead(peer, theirs, scale=scale, goal=goal if peer == "statsmodels" else 10, guard=guards[peer])


@pytest.mark.parametrize("name", NAMES)
def test_one_series_alone(race, name):
    fleet = FLEETS[name]
    y = simulated(family := fleet.kind.family(), fleet.params, race.size(4, 1), fleet.shape[1])

    def ours():
        return np.array([fe.fit(family, row).loglik for row in y])

    theirs = quickest_fit("statsmodels", fleet.kind, y, ours())
    race.ours(f"{fleet.title}: four series, one at a time", ours)
    race.lead("statsmodels", theirs, goal=5, guard=fleet.guard_alone)


@pytest.mark.parametrize("call", ["fit", "em", "loglik_gradient"])
@pytest.mark.parametrize("axis", ["series", "steps"])
def test_time_and_memory_grow_no_faster_than_the_job(race, call, axis):
    family, params = FLEETS["local_level"].kind.family(), FLEETS["local_level"].params
    count, steps = race.size(1024, 8), race.size(200, 20)
    y = simulated(family, params, *((10 * count, steps) if axis == "series" else (count, 10 * steps)))
    work = {
        "fit": lambda y: fe.fit(family, y, each=True),
        "em": lambda y: fe.em(family(params), y, ["Q", "R"], iterations=10, tolerance=0, each=True),
        "loglik_gradient": family(params).loglik_gradient,
    }[call]
    part = y[:count, :steps].copy()
    race.growth(f"the {axis} of `{call}`", lambda: work(part), lambda: work(y))


def learning_problem(steps):
    rng = np.random.default_rng(1)
    truth = fe.StateSpace(0.9 * np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(2, 3)), 0.1, 0.5, P0=1.0)
    guess = truth.replace(F=np.eye(3) / 2, Q=np.eye(3), R=np.eye(2), P0=np.eye(3))
    return guess, truth.simulate(steps, seed=1).observations


EM = "100 iterations of `em`: 3 states, 1,000 steps"


def test_em_against_pykalman(race):
    (guess, y), iterations = learning_problem(race.size(1000, 20)), race.size(100, 2)
    names = ["transition_matrices", "observation_matrices", "transition_covariance", "observation_covariance"]

    def theirs():
        return pykalman.KalmanFilter(guess.F, guess.H, guess.Q, guess.R).em(y, n_iter=1, em_vars=names)

    assert np.allclose(fe.em(guess, y, [*"FHQR"], iterations=1).model.F, theirs().transition_matrices)
    race.ours(EM, lambda: fe.em(guess, y, [*"FHQR"], iterations=iterations, tolerance=0))
    race.lead("pykalman", theirs, scale=iterations, goal=200, guard=140)


@pytest.mark.quick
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

    def ours():
        return fe.em(guess, y, [*"FHQR", "x0", "P0"], iterations=iterations, tolerance=0).model

    model, (initial, dynamics, emissions) = ours(), theirs()
    found = dynamics.weights, emissions.weights, dynamics.cov, emissions.cov, initial.mean, initial.cov
    for name, value in zip([*"FHQR", "x0", "P0"], found, strict=True):
        assert_allclose(getattr(model, name), value, atol=1e-5, err_msg=name)  # dynamax adds 1e-9 to what it inverts
    race.ours(f"{EM}, with the prior", ours)
    race.lead("dynamax", theirs, goal=1, guard=2.3)


@pytest.mark.parametrize(
    ("n", "m", "guard"), [(1, 1, 5.5), pytest.param(4, 2, 6.5, marks=pytest.mark.quick), (13, 1, 8)]
)
def test_the_gradient_with_a_model_for_each_trajectory(race, n, m, guard):
    rng, count = np.random.default_rng(1), race.size(4096 // n, 8)
    F = fe.per_trajectory(0.9 * np.linalg.qr(rng.normal(size=(count, n, n)))[0])
    model = fe.StateSpace(F, rng.normal(size=(m, n)), fe.per_trajectory(rng.uniform(0.1, 1, count)), 1.0, P0=1.0)
    y = model.simulate(200, seed=1).observations
    assert np.allclose(model.loglik_gradient(y)[0], model.loglik(y))
    race.ours(f"`loglik_gradient`, a dense model for each trajectory: {n}, {m}", lambda: model.loglik_gradient(y))
    race.cost("`loglik`", lambda: model.loglik(y), goal=4, guard=guard)


def test_the_gradient_of_a_sparse_model_for_each_trajectory(race):
    _, kind, params, (count, steps), *_ = FLEETS["trend_and_season"]
    model = kind.family()(params).replace(P0=1.0, R=fe.per_trajectory(np.linspace(1, 2, race.size(count, 8))))
    y = model.simulate(steps, seed=1).observations
    assert np.allclose(model.loglik_gradient(y)[0], model.loglik(y))

    def usual():
        return model.loglik_gradient(y)

    race.ours("`loglik_gradient`, a sparse model for each trajectory: 13, 1", usual)
    race.cost("`loglik`", lambda: model.loglik(y), goal=4, guard=5.5)
    race.at_most("time with `F` and `H` over without", lambda: race.ratio(lambda: dict(usual()[1]), usual), guard=6)
