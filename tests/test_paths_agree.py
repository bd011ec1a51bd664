"""Every way to a likelihood, a gradient or a filtered state gives that of a filter in 250 digits, on awkward models.

For a long run on fresh seeds: `FASTEST_SEEDS=1000:1050 pytest tests/test_paths_agree.py`.
"""

import functools
import os
import warnings
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import decimals

import fastest as fe
from fastest.fitting.arma_likelihood import ArmaFunction, columns_of, shape_of
from fastest.fitting.family import unbounded_region

SEEDS = range(*map(int, os.environ.get("FASTEST_SEEDS", "0:1").split(":")))
PRIORS = ["finite", "stationary", "diffuse", "partly diffuse", "huge", "huge and correlated"]
TOLERANCE = 1e-6
BATCH = 5  # enough for the lanes


def rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def dense(rng, n=3, m=2):
    """A singular Q, and perhaps one exact sensor."""
    poles, shocks = np.linspace(0.95, 0.4, n) * rng.choice([-1, 1], n), rng.normal(size=(n, n - 1))
    basis = rotation(rng, n) * rng.uniform(1, 2, n) @ rotation(rng, n)
    R = np.diag(rng.uniform(0.5, 2, m) * [rng.integers(2), 1])
    return basis * poles @ np.linalg.inv(basis), rng.normal(size=(m, n)), shocks @ shocks.T, R


def moving_average(rng):
    """An ARMA(2, 1) without sensor noise, whose MA part is not invertible."""
    poles, shock = rng.uniform(0.4, 0.9, 2) * [1, -1], np.array([1, rng.choice([-1, 1]) * rng.uniform(1.5, 4)])
    return np.array([[poles.sum(), 1], [-poles.prod(), 0]]), np.eye(1, 2), np.outer(shock, shock), np.zeros((1, 1))


def line(rng):
    """No process noise, and no sensor noise at two steps."""
    R = rng.uniform(0.5, 2, (60, 1, 1))
    R[rng.choice(20, 2, replace=False)] = 0.0
    return np.array([[1.0, 1.0], [0.0, 1.0]]) * rng.choice([0.95, 0.99]), np.eye(1, 2), np.zeros((2, 2)), R


def chain(rng, n=14):
    """Large and sparse: each state feeds the one before, and the first is seen."""
    F = np.eye(n, k=1) * rng.uniform(0.9, 1.0, n)
    F[-1, 0], F[0, 0] = rng.uniform(0.4, 0.7), rng.uniform(-0.2, 0.2)
    return F, np.eye(1, n), np.diag(rng.uniform(0.1, 1, n) * (rng.random(n) < 0.5)), np.ones((1, 1))


MODELS = {model.__name__: model for model in (dense, moving_average, line, chain)}


def prior(rng, kind, n):
    spread = rotation(rng, n) * rng.uniform(0.5, 2, n)
    some = (np.arange(n) == n - 1) | (rng.random(n) < 0.3)
    return {
        "finite": spread @ spread.T,
        "stationary": "stationary",
        "diffuse": np.diag(np.full(n, np.inf)),
        "partly diffuse": np.diag(np.where(some, np.inf, 1.0)),
        "huge": np.diag(np.where(some, 10 ** rng.uniform(8, 20), 1.0)),
        "huge and correlated": spread @ spread.T * 10 ** rng.uniform(8, 20),
    }[kind]


@functools.lru_cache(1)
class Case:
    """A model and its data in plain units, for the oracle, and the same in awkward ones."""

    def __init__(self, model, kind, seed):
        rng = np.random.default_rng([seed, zlib.crc32(f"{model} {kind}".encode())])
        F, H, Q, R = MODELS[model](rng)
        (m, n), gaps = H.shape, rng.choice([0, 0, 3, 8, 25])
        self.plain = {"F": F, "H": H, "Q": Q, "R": R, "x0": rng.normal(size=n), "P0": prior(rng, kind, n)}
        self.y = rng.normal(size=(60, m))
        self.y[:gaps], self.y[rng.random((60, m)) < 0.05] = np.nan, np.nan
        self.may_fade = kind.startswith("huge") and gaps == 25
        decades = rng.choice([0, 5, 50])
        self.states, self.sensors = s, t = [10 ** rng.uniform(-decades, decades, size) for size in (n, m)]
        self.units = {"F": np.outer(s, 1 / s), "H": np.outer(t, 1 / s), "Q": np.outer(s, s), "R": np.outer(t, t)}
        self.units |= {"x0": s, "P0": np.outer(s, s)}
        self.data = self.y * t
        self.loglik, self.mean, self.var = decimals.kalman(self.plain, self.y)
        self.loglik -= (self.y == self.y).sum(axis=0) @ np.log(t)
        self.loglik += 0 if kind == "stationary" else np.log(s) @ np.isinf(self.plain["P0"].diagonal())

    def model(self, **neighbours):
        """With `neighbours`, ours is the first of a batch, in which the others have these arguments."""
        given = {name: a if isinstance(a, str) else a * self.units[name] for name, a in self.plain.items()}
        for name, a in given.items():
            if name in neighbours:
                a = np.array([a, *[np.broadcast_to(neighbours[name] * self.units[name], a.shape)] * (BATCH - 1)])
            varying = fe.per_step(a) if name == "R" and self.plain["R"].ndim > 2 else a
            given[name] = fe.per_trajectory(varying) if name in neighbours else varying
        return fe.StateSpace(**given)

    def fleet(self):
        """Unlike neighbours, with gaps of their own."""
        (m, n), data = self.plain["H"].shape, np.array([self.data] * BATCH)
        for i in range(1, BATCH):
            data[i, 30 + i] = np.nan
        return self.model(Q=np.eye(n) * 1e3, R=np.zeros((m, m)) if m == 1 else np.eye(m)), data

    def check_loglik(self, found):
        assert_allclose(found, self.loglik, rtol=1e-9, atol=TOLERANCE)

    def check_filter(self, mean, var):
        """In the oracle's units. A mean is compared once it has a moderate variance."""
        mean, var, is_known = mean / self.states, var / self.states**2, self.var < 1e6
        assert_allclose(var, self.var, rtol=10 * TOLERANCE, atol=TOLERANCE)
        is_known &= np.isfinite(self.var).all(axis=1, keepdims=True)
        assert_allclose(mean[is_known], self.mean[is_known], rtol=TOLERANCE, atol=10 * TOLERANCE)


def likelihoods(case):
    model, (fleet, data) = case.model(), case.fleet()
    case.check_loglik(model.loglik(case.data))
    case.check_loglik(model.loglik(np.array([case.data] * BATCH)))
    case.check_loglik(fleet.loglik(data)[0])


def gradients(case):
    """Under a huge prior that has faded in a long gap, those by F and P0 may instead come with a warning."""
    (fleet, data), rng = case.fleet(), np.random.default_rng(0)
    (loglik, gradient), (logliks, gradients) = case.model().loglik_gradient(case.data), fleet.loglik_gradient(data)
    case.check_loglik([loglik, logliks[0]])
    with warnings.catch_warnings(record=True) as lost:
        if case.may_fade:
            warnings.filterwarnings("always", "the gradient by .* has only about")
        gradient, gradients = dict(gradient), dict(gradients)
    for name in sorted(gradient.keys() & case.plain.keys() - ({"F", "P0"} if lost else set())):
        a = case.plain[name]
        direction = rng.normal(size=a.shape) * (a != 0)
        if name in ("Q", "R", "P0"):  # a direction that keeps the rank
            direction = (direction + direction.mT) * a if name == "P0" else a * rng.normal()
        expected = decimals.slope(case.plain, case.y, name, direction) if direction.any() else 0.0
        for G in (gradient[name], gradients[name][0]):
            terms = G * case.units[name] * direction
            assert abs(terms.sum() - expected) <= 10 * TOLERANCE * (1 + abs(terms).sum()), name


def em(case):
    learn = ["R"] if case.plain["R"].ndim == 2 else ["Q"]
    learned = fe.em(case.model(), case.data, learn, iterations=0)
    case.check_loglik(learned.history[0])


def filters(case):
    model, (fleet, data) = case.model(), case.fleet()
    alone, among_others, stream = model.filter(case.data), fleet.filter(data), model.stream()
    case.check_filter(alone.mean, alone.var)
    case.check_filter(among_others.mean[0], among_others.var[0])
    case.check_filter(fleet.filter(data, cov=False).mean[0], among_others.var[0])
    steps = [stream.update(row) for row in case.data]
    case.check_filter(np.array([step.mean for step in steps]), np.array([step.var for step in steps]))


# Without noise, a stationary line would stay at zero.
KINDS = [(model, kind) for model in MODELS for kind in PRIORS if (model, kind) != ("line", "stationary")]


@pytest.mark.parametrize("path", [likelihoods, gradients, em, filters])
@pytest.mark.parametrize(("model", "kind"), KINDS)
@pytest.mark.parametrize("seed", SEEDS)
def test_every_path_gives_the_numbers_of_high_precision(seed, model, kind, path):
    path(Case(model, kind, seed))


@pytest.mark.parametrize(("seed", "kind"), [(5003, "diffuse"), (5014, "diffuse"), (5008, "huge and correlated")])
def test_gradients_where_the_columns_of_the_prior_merge_in_a_long_gap(seed, kind):
    gradients(Case("dense", kind, seed))


@pytest.mark.parametrize(
    ("seed", "kind"), [(5001, "diffuse"), (5011, "partly diffuse"), (5029, "diffuse"), (7031, "diffuse")]
)
def test_which_variances_are_infinite_where_the_diffuse_states_are_faintly_linked(seed, kind):
    filters(Case("chain", kind, seed))


@pytest.mark.parametrize("orders", [(2, 2, 1, 1), (5, 0, 0, 2), (0, 3, 2, 0), (1, 1, 0, 0)])
@pytest.mark.parametrize("seed", SEEDS)
def test_chandrasekhars_recursion_gives_the_general_likelihood_and_gradient(seed, orders):
    """With an input, with padding at both ends, and with a period that the other lags overlap."""
    rng, (p, q, P, Q) = np.random.default_rng([seed, *orders]), orders
    family = fe.families.arima((p, 0, q), (P, 0, Q, 4), mean=True, inputs=1)
    y, u, unit = rng.normal(size=60), rng.normal(size=(60, 1)), 10 ** rng.uniform(-50, 50)
    y[:3], y[-5:] = np.nan, np.nan
    x, region = np.r_[rng.normal(size=2), rng.uniform(-0.8, 0.8, sum(orders)), 1.5], unbounded_region(family)
    units, shape = np.r_[unit, unit, np.ones(sum(orders)), unit**2], shape_of(orders, 4, 1)
    quick = ArmaFunction(shape, columns_of(shape, True, np.array([orders])), unit * y[None], u[None])
    quick.choose(np.arange(1))
    (value,), (gradient,) = quick((x * units)[None])

    def exact(x):
        model = family(params := region.params(x))
        plain = {"F": model.F, "H": model.H, "Q": model.Q, "R": np.zeros((1, 1)), "x0": np.zeros(len(model.F))}
        return decimals.kalman(plain | {"P0": "stationary"}, (y - params[0] - params[1] * u[:, 0])[:, None])[0]

    assert_allclose(-value + 52 * np.log(unit), exact(x), rtol=1e-9)
    direction = rng.normal(size=len(x))
    slope = (exact(x + 1e-6 * direction) - exact(x - 1e-6 * direction)) / 2e-6
    assert_allclose(-(gradient * units) @ direction, slope, rtol=10 * TOLERANCE)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_fleet_of_seasonal_fits_gives_the_general_fits(seed):
    """The second series has a gap, and the third has too large a variance for the quick recursion."""
    family, rng = fe.families.arima((1, 0, 0), (1, 0, 0, 12)), np.random.default_rng(seed)
    y = family([0.6, 0.5, 1.0]).simulate(100, 3, seed=seed).observations[..., 0]
    y[1, 40], y[2] = np.nan, 3000 + rng.normal(size=100).cumsum()
    fits = fe.fit(family, y, each=True)
    for i, alone in enumerate(fe.fit(family, series) for series in y):
        assert_allclose(fits.loglik[i], alone.loglik, atol=TOLERANCE)
        assert_allclose([fits.params[i], fits.stderr[i]], [alone.params, alone.stderr], rtol=1e-2, atol=1e-5)
