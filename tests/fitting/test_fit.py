"""Maximum likelihood, against closed forms, published figures and statsmodels."""

import struct
import types

import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statespace.test_precision import trend_and_season

import fastest as fe

pytestmark = pytest.mark.usefixtures("large_path")
NILE = sm.datasets.nile.load().data["volume"].to_numpy()
POSITIVE = [(0, None)] * 2


def level(params):
    return fe.StateSpace(F=1.0, H=1.0, R=params[0], Q=params[1], P0="diffuse")


def surface(function):
    """A user's own kind of model, with this log-likelihood."""
    return lambda params: types.SimpleNamespace(loglik=lambda y: function(params))


def test_the_nile_has_its_published_variances_and_statsmodels_standard_errors():
    result = fe.fit(level, NILE, [10_000, 1000], bounds=POSITIVE)
    assert result.converged
    assert f"{result.params[0]:.1f} {result.params[1]:.2f}" == "15098.5 1469.18"
    peer = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True).smooth(result.params, cov_type="approx")
    assert_allclose(result.stderr, peer.bse, rtol=1e-4)
    assert_allclose([result.loglik, result.model.loglik(NILE)], peer.llf_obs.sum(), rtol=1e-10)


@pytest.mark.parametrize("bounds", [None, POSITIVE])
@pytest.mark.parametrize("start", [(1, 1), (0, 0), (1e12, 1e12), (1e-8, 1e8), (1e8, 1e-8), (1e-20, 1e-20), (0, 5)])
def test_poor_starting_values_lead_to_the_same_maximum(start, bounds):
    result = fe.fit(level, NILE, start, bounds=bounds)
    assert result.converged
    assert_allclose(result.params, [15098.5, 1469.18], rtol=1e-4)


@pytest.mark.parametrize(
    ("variances", "start"),
    [
        (np.exp, [0, 0]),
        (np.exp, [25, -5]),
        (np.exp, [-40, 10]),
        (np.square, [0, 0]),
        (np.square, [-1, 1e4]),
        (lambda p: p * [1e12, 1e-9], [1, 1]),
        (lambda p: -p, [-1, -1]),
        (lambda p: np.array([p[0], p[0] * p[1]]), [1, 1]),
    ],
)
def test_the_maximum_does_not_depend_on_how_it_is_parametrised(variances, start):
    result = fe.fit(lambda params: level(variances(params)), NILE, start)
    assert result.converged
    assert_allclose(variances(result.params), [15098.5, 1469.18], rtol=1e-4)


@pytest.mark.parametrize("by_differences", [False, True])
def test_an_arma_model_steps_back_from_unit_roots_and_agrees_with_statsmodels(by_differences):
    y = sm.datasets.macrodata.load().data["infl"].to_numpy()
    peer = sm.tsa.SARIMAX(y, order=(2, 0, 1), trend="c")
    refused = []

    def arma(params):
        c, first, second, ma, noise = params
        refused.append(by_differences and struct.pack("d", first) and first + second >= 1)
        Q = noise * np.outer([1, ma], [1, ma])
        return fe.StateSpace([[first, 1], [second, 0]], [1, 0], Q, 0.0, P0="stationary", state_offset=[c, 0])

    result = fe.fit(arma, y, [0, 0.9, 0, 0, 1])
    expected = peer.fit(disp=False, pgtol=1e-9, factr=10, cov_type="approx", maxiter=500)
    assert any(refused) == by_differences
    assert result.converged
    assert result.loglik >= expected.llf - 1e-7
    assert_allclose(result.params, expected.params, atol=1e-3)
    assert_allclose(result.stderr, expected.bse, rtol=2e-3)


def test_a_batch_with_inputs_and_gaps_is_pooled_into_least_squares():
    rng = np.random.default_rng(1)
    u = np.column_stack([np.ones(40), np.arange(1980.0, 2020)])  # nearly collinear
    y = u @ [-3e6, 2e3] + 1e3 * rng.normal(size=(9, 40))
    y[rng.random(y.shape) < 0.1] = np.nan
    result = fe.fit(lambda p: fe.StateSpace(0.0, 0.0, 0.0, p[2], D=p[:2], P0=0.0), y, [0, 0, 1], u=u)
    X, seen = np.tile(u, (9, 1))[~np.isnan(y.ravel())], y[~np.isnan(y)]
    slopes, (squares,), *_ = np.linalg.lstsq(X, seen)
    variance = squares / len(seen)
    errors = np.sqrt([*variance * np.diag(np.linalg.inv(X.T @ X)), 2 * variance**2 / len(seen)])
    assert result.converged
    assert_allclose((result.params - [*slopes, variance]) / errors, 0, atol=1e-4)
    assert_allclose(result.stderr, errors, rtol=1e-3)


@pytest.mark.parametrize("name", ["R", "obs_offset", "P0"])
def test_a_pooled_fit_may_have_known_numbers_that_vary_by_series(name):
    y, known = np.random.default_rng(0).normal(size=(4, 50)).cumsum(axis=1), np.arange(1.0, 5)

    def build(p, value=fe.per_trajectory(known)):  # noqa: B008
        return fe.StateSpace(**{"F": p[0], "H": 1.0, "Q": p[1], "R": 1.0, "P0": 1.0} | {name: value})

    def cost(p):
        return -sum(build(p, value).loglik(row) for value, row in zip(known, y, strict=True))

    result = fe.fit(build, y, [0.5, 1])
    best = scipy.optimize.minimize(cost, [0.9, 1], method="Nelder-Mead", bounds=POSITIVE, tol=1e-8)
    assert result.converged
    assert_allclose([*result.params, result.loglik], [*best.x, -best.fun], rtol=1e-5)


@pytest.mark.parametrize("bounds", [None, POSITIVE, scipy.optimize.Bounds(0, np.inf)])
def test_a_variance_whose_best_value_is_zero_ends_there_without_a_standard_error(bounds):
    y = (-1.0) ** np.arange(30)
    result = fe.fit(level, y, [1, 1], bounds=bounds)
    assert result.converged
    assert result.params[1] == 0
    assert_allclose(result.params[0], y.var(ddof=1), rtol=1e-5)
    assert_allclose(result.stderr, [y.var(ddof=1) * np.sqrt(2 / 29), np.nan], rtol=1e-3)


@pytest.mark.parametrize("bounds", [[(0, None), (0, 500)], [(None, None), (500, 500)]])
def test_a_parameter_stays_within_its_bounds(bounds):
    result = fe.fit(level, NILE, [1, 500], bounds=bounds)
    best = scipy.optimize.minimize_scalar(lambda R: -level([R, 500.0]).loglik(NILE), bounds=(1e3, 1e5))
    assert result.converged
    assert_allclose(result.params, [best.x, 500], rtol=1e-5)


def test_parameters_that_the_data_do_not_determine_have_infinite_errors():
    result = fe.fit(lambda p: level([p[0], p[1] + p[2]]), NILE, [1e4, 100, 100, 7])
    assert result.converged
    assert_allclose([result.params[0], result.params[1:3].sum(), result.params[3]], [15098.5, 1469.18, 7], rtol=1e-4)
    assert_allclose(result.stderr[0], 3145.5, rtol=1e-2)
    assert (result.stderr[1:] > 1e5).all()


def test_a_flat_valley_that_bends_is_undetermined_too():
    result = fe.fit(
        lambda p: fe.StateSpace(0.0, 0.0, 0.0, p[2], P0=0.0, obs_offset=p[0] * p[1]), NILE[None], [9, 7, 1], each=True
    )
    assert_allclose([result.params[0, :2].prod(), result.params[0, 2]], [NILE.mean(), NILE.var()], rtol=1e-6)
    assert np.isinf(result.stderr[0, :2]).all()


@pytest.mark.parametrize("each", [False, True])
def test_a_diffuse_state_that_dies_away_unseen_still_counts(each):
    def decaying(params):
        return fe.StateSpace(0.5, 1.0, params[0], 0.0, P0="diffuse")

    y = np.concatenate([np.full(600, np.nan), NILE[:20]])
    result = fe.fit(decaying, y[None], [1.0], each=each)
    assert_allclose(result.params, np.mean((NILE[1:20] - NILE[:19] / 2) ** 2), rtol=1e-4)
    squares = np.sum((NILE[1:20] - NILE[:19] / 2) ** 2)
    assert_allclose(decaying([1.0]).loglik_gradient(y)[1]["Q"], (squares - 19) / 2, rtol=1e-10)
    assert_allclose(fe.em(decaying([1.0]), y[500:], ["Q"]).model.Q, squares / 19, rtol=1e-3)


def test_a_signal_model_is_fitted_like_its_state_space_twin():
    y = (NILE - NILE.mean()) / 100
    signal = fe.fit(lambda p: fe.SignalModel(fe.cov.arma([p[0]], [], p[1]), p[2]), y, [0.5, 1, 1])
    twin = fe.fit(lambda p: fe.StateSpace(p[0], 1.0, p[1], p[2], P0="stationary"), y, [0.1, 5, 5])
    assert signal.converged
    assert_allclose([signal.params, signal.stderr], [twin.params, twin.stderr], rtol=1e-3)


@pytest.mark.parametrize("vague", [1e6, 1e8])
def test_the_digits_that_a_vague_prior_costs_do_not_spoil_the_standard_errors(vague):
    F, H, Q, R = trend_and_season(7)
    y = fe.StateSpace(F, H, Q, R, P0=1.0).simulate(150, seed=1).observations

    def fitted(P0):
        return fe.fit(lambda p: fe.StateSpace(F, H, np.diag([*p[:3], 0, 0, 0, 0, 0]), p[3], P0=P0), y, np.ones(4))

    result, exact = fitted(vague), fitted("diffuse")
    assert result.converged
    assert_allclose([result.params, result.stderr], [exact.params, exact.stderr], rtol=0.02)


def test_a_saddle_is_not_taken_for_a_maximum():
    result = fe.fit(surface(lambda p: 3 * p[0] * p[1] - (p**2).sum() - (p**4).sum()), None, [0, 0])
    assert result.converged
    assert_allclose(abs(result.params), 0.5, rtol=1e-4)


@pytest.mark.parametrize(
    ("build", "start"),
    [
        (level, [1, 1]),
        (surface(lambda p: p[0]), [1]),
        (surface(lambda p: -abs(p[0] - 1) - 1e3 * abs(p[1] - p[0] ** 2) + np.sin(1e9 * p[0])), [3, 3]),
        (surface(lambda p: p[0] if p[0] < 2 else np.nan), [1]),
    ],
    ids=["constant data", "unbounded", "rough", "a wall that is no bound"],
)
def test_a_fit_without_a_maximum_says_so(build, start):
    with pytest.warns(RuntimeWarning, match="the fit has not converged"):
        result = fe.fit(build, np.ones(10), start)
    assert not result.converged
    assert np.isnan(result.stderr).all()
    assert result.loglik == build(result.params).loglik(np.ones(10)) > build(np.array(start, float)).loglik(np.ones(10))


@pytest.mark.filterwarnings("ignore:the fit has not converged")
@pytest.mark.parametrize("roughness", [1e-3, 1e-1])
def test_a_dent_in_a_rough_likelihood_is_never_taken_for_its_maximum(roughness):
    for phase in range(10):
        build = surface(lambda p, phase=phase: -((p - 1) ** 2).sum() + roughness * np.sin(1e7 * p.prod() + phase))
        result = fe.fit(build, None, [3.0, 2.0])
        assert not result.converged or abs(result.params - 1).max() < 1e-2


def test_the_slow_path_of_a_model_s_function_is_told_once():
    def h(x, t, u):
        return struct.unpack("d", struct.pack("d", x))[0]

    with pytest.warns(RuntimeWarning, match="h cannot be compiled") as caught:
        result = fe.fit(lambda p: fe.Nonlinear(lambda x, t, u: 0 * x, h, 1.0, p[0], x0=0.0, P0=1.0), [1.0, -3.0], [1.0])
    assert len(caught) == 1
    assert_allclose(result.params, 4, rtol=1e-4)


def test_an_error_at_the_start_or_in_the_user_s_code_is_not_hidden():
    with pytest.raises(ValueError, match="R must be positive semidefinite"):
        fe.fit(level, NILE, [-1, 1])
    with pytest.raises(IndexError):
        fe.fit(lambda p: level(p if p[0] < 5 else []), NILE, [1, 1])


@given(
    wrong=st.sampled_from(
        [("build", bad) for bad in (None, level([1, 1]), lambda params: 3)]
        + [("y", bad) for bad in (None, "a", [1j], [np.inf])]
        + [("start", bad) for bad in (None, [], [[1, 1]], [1, np.nan], [1j, 1], "a")]
        + [("bounds", bad) for bad in ([(0, 1)], (0, 1), [(2, 0), (0, 2)], [(0,), (0, 2)], "ab", [(2, 3), (0, 2)])]
        + [("u", [1.0])]
    )
)
def test_a_wrong_argument_is_refused_by_name(wrong):
    with pytest.raises((ValueError, TypeError), match=rf"\b{wrong[0]}\b"):
        fe.fit(**{"build": level, "y": [1.0], "start": [1, 1]} | dict([wrong]))
