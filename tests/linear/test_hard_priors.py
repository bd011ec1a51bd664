"""Priors and units that once gave a wrong number in silence."""

import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import decimals

import fastest as fe

NOISE = np.random.default_rng(0).normal(size=200)
TREND = np.array([[1.0, 1.0], [0.0, 1.0]])


def arguments_of(model, P0=None):
    n = len(model.F)
    given = {"F": model.F, "H": np.atleast_2d(model.H), "Q": model.Q, "R": np.atleast_2d(model.R), "x0": np.zeros(n)}
    return given | {"P0": model.P0 if P0 is None else P0}


def assert_exact(arguments, y, tolerance=1e-8):
    model, (loglik, mean, _) = fe.StateSpace(**arguments), decimals.kalman(arguments, y[:, None])
    assert_allclose([model.loglik(y), model.loglik_gradient(y)[0]], loglik, rtol=tolerance)
    assert_allclose(model.forecast(y, 1).mean[0], arguments["F"] @ mean[-1], atol=100 * tolerance)


@pytest.mark.parametrize("prior", [1e6, 1e12, np.inf])
def test_an_ma_part_that_is_not_invertible_under_a_large_prior(prior):
    airline = fe.families.arima((0, 1, 1), (0, 1, 1, 12))([-2.0, -0.5569, 0.000337])
    variances = np.full(27, prior) if prior < np.inf else np.where(np.arange(27) < 14, 1e6, np.inf)
    assert_exact(arguments_of(airline, np.diag(variances)), 5 + 0.04 * NOISE[:144].cumsum())


def test_an_ma_part_that_is_not_invertible_under_a_stationary_prior():
    y = 0.04 * NOISE[:144]
    assert_exact(arguments_of(fe.families.arima((1, 0, 1), (0, 0, 1, 12))([1 - 1e-8, -2.0, -1.5, 1e-3])), y, 1e-7)


def test_a_diffuse_line_with_two_exact_points_has_the_gradient_of_its_likelihood():
    R, y = np.ones((20, 1, 1)), NOISE[:20]
    R[[5, 12]] = 0.0
    given = {"F": TREND, "H": np.eye(1, 2), "Q": np.zeros((2, 2)), "R": R, "x0": [0, 0], "P0": np.diag([np.inf] * 2)}
    gradient = fe.StateSpace(**given | {"R": fe.per_step(R)}).loglik_gradient(y)[1]
    assert_allclose((gradient["R"] * R).sum(), decimals.slope(given, y[:, None], "R", R), rtol=1e-10)


@pytest.mark.parametrize("unit", [1e45, 1e-45, 1e120])
def test_a_stationary_prior_does_not_depend_on_the_units(unit):
    plain = fe.StateSpace([[0.9, 0.3], [0, 0.8]], [1, 0], np.eye(2), 1.0, P0="stationary")
    scaled = plain.replace(F=[[0.9, 0.3 / unit], [0, 0.8]], Q=np.diag([1, unit**2]))
    expected = decimals.kalman(arguments_of(plain), NOISE[:20, None])[0]
    assert_allclose([scaled.loglik(NOISE[:20]), scaled.loglik_gradient(NOISE[:20])[0]], expected, rtol=1e-12)


@pytest.mark.parametrize(("F", "P0"), [(TREND, [1e16, 1e16]), (np.eye(14) / 2 + np.eye(14, k=1), [1] * 13 + [1e13])])
def test_a_huge_prior_is_judged_for_each_trajectory(F, P0):
    n, y = len(F), NOISE[:30]
    given = {"F": F, "H": np.eye(1, n), "Q": np.zeros((n, n)), "R": np.ones((1, 1)), "x0": [0] * n, "P0": np.diag(P0)}
    both = fe.StateSpace(**given | {"Q": fe.per_trajectory([0.0, 1.0]), "R": fe.per_trajectory([1.0, 0.0])})
    assert_allclose(both.filter(y).var[0], decimals.kalman(given, y[:, None])[2], rtol=1e-6)


def test_a_start_that_the_data_barely_determine_is_reported():
    model = fe.families.structural(slope=True, seasonal=365.25, harmonics=6)([1.0, 0.1, 0.01, 0.001])
    for call in (model.loglik, model.smooth, model.filter):
        with pytest.warns(RuntimeWarning, match="barely determine"):
            call(NOISE[:60])
    y = np.tile(NOISE, 2)
    assert_allclose(model.loglik(y), decimals.kalman(arguments_of(model, np.diag([np.inf] * 14)), y[:, None])[0], 1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_diffuse_prior_after_gaps_does_not_depend_on_the_units(seed):
    rng = np.random.default_rng(seed)
    F, H = rng.normal(size=(14, 14)) / 4, rng.normal(size=(2, 14))
    y, units = rng.normal(size=(40, 2)), rng.permutation(np.geomspace(1e-5, 1e5, 14))
    y[:8] = np.nan
    plain = fe.StateSpace(F, H, np.eye(14), np.eye(2), P0=np.diag([np.inf] * 14))
    loglik, _, var = decimals.kalman(arguments_of(plain), y)
    scaled = plain.replace(F=F * np.outer(units, 1 / units), H=H / units, Q=np.diag(units**2))
    assert_allclose([scaled.loglik(y), scaled.loglik_gradient(y)[0]], loglik + np.log(units).sum(), rtol=1e-8)
    assert_allclose(scaled.filter(y).var / units**2, var, rtol=1e-6)


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("n", [2, 14])
@pytest.mark.parametrize("cause", ["a gap", "no sensor"])
@pytest.mark.parametrize("steps", [10, 35, 60])
def test_an_unstable_state_that_goes_unobserved_is_right_or_reported(steps, cause, n, count):
    F, H, turn = np.diag([1.5, *np.linspace(0.5, 0.9, n - 1)]), np.ones((1, n)), np.eye(n)
    turn[:2, :2], y = [[1, 1], [-1, 1]], NOISE[: steps + 10].copy()
    if cause == "a gap":
        y[1:steps] = np.nan
    else:
        H[0, 0] = 0.0
    back = np.linalg.inv(turn)
    given = {"F": turn @ F @ back, "H": H @ back, "Q": np.eye(n), "R": np.eye(1), "x0": [0] * n, "P0": np.eye(n)}
    model, expected = fe.StateSpace(**given), decimals.kalman(given, y[:, None])[0]
    for call in (model.loglik, lambda y: model.loglik_gradient(y)[0]):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                is_right = np.allclose(call(np.array([y] * count)), expected, rtol=0, atol=1e-5)
            except fe.EstimationError as error:
                caught.append(error)
        assert caught or is_right
        assert steps > 10 or not caught


def test_the_smoothed_means_of_a_long_season_take_little_memory():
    model, y = fe.families.structural(seasonal=100)([1.0, 0.1, 0.01]), np.tile(NOISE, 2)[:300]
    expected = model.smooth(y).mean
    tracemalloc.start()
    found = model.smooth(y, cov=False).mean
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(found, expected, atol=1e-9)
    assert peak < 10e6  # the filter's history is 25 MB up to the first year alone
