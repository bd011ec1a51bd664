"""The switching smoother against every sequence of modes, and against statsmodels."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import fastest as fe
from switching.test_switching import ALIKE, CALM, FULL, MODEL, WILD, Y


def over_all_sequences(model, y):
    """The exact means, covariances and chances of the second mode. Each sequence is a linear model of its own."""
    at = np.array(list(itertools.product(range(2), repeat=len(y))))
    each = {name: np.array([getattr(mode, name) for mode in model.models]) for name in ("F", "Q", "H", "R", "x0", "P0")}
    by_step = {name: fe.per_step(each[name][np.roll(at, -1, 1) if name in "FQ" else at]) for name in "FQHR"}
    given = by_step | {name: each[name][at[:, 0]] for name in ("x0", "P0")}
    linear = fe.StateSpace(**{name: fe.per_trajectory(value) for name, value in given.items()})
    with np.errstate(divide="ignore"):
        priors = np.log(model.initial[at[:, 0]] * model.transition[at[:, :-1], at[:, 1:]].prod(axis=1))
    w, found = softmax(priors + linear.loglik(y)), linear.smooth(y)
    mean = np.tensordot(w, found.mean, 1)
    errors = (found.mean - mean)[..., None]
    return mean, np.tensordot(w, found.cov + errors * errors.swapaxes(-1, -2), 1), w @ at


FORGETFUL = MODEL.replace(models=[mode.replace(F=np.zeros((2, 2))) for mode in MODEL.models])
THEN_GAPS = np.concatenate([Y[:, :1], np.full((9, 4, 2), np.nan)], axis=1)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (MODEL, Y[:, :1]),
        (ALIKE, Y[:, :2]),
        (MODEL, THEN_GAPS),
        (FORGETFUL, Y[:, :6]),
        (MODEL.replace(transition=np.eye(2)), Y[:, :6]),
        (MODEL.replace(transition=1 - np.eye(2)), Y[:, :6]),
    ],
)
def test_it_is_exact_wherever_the_filter_is(model, y):
    got = model.smooth(y)
    for i in (0, 1, 8):
        ours = got.mean[i], got.cov[i], got.probabilities[i, :, 1]
        for a, b in zip(ours, over_all_sequences(model, y[i]), strict=True):
            assert_allclose(a, b, atol=1e-12)


def test_elsewhere_it_is_far_nearer_to_the_exact_smoother_than_the_filter_is():
    y = ALIKE.simulate(7, 12, seed=0).observations
    mean, cov, chances = map(np.array, zip(*[over_all_sequences(ALIKE, one) for one in y], strict=True))

    def distances(got):
        return np.array([abs(a).mean() for a in (got.mean - mean, got.cov - cov, got.probabilities[..., 1] - chances)])

    assert (distances(ALIKE.smooth(y)) < 0.06 * distances(ALIKE.filter(y))).all()


@pytest.mark.parametrize("regimes", [2, 3])
def test_the_chances_of_a_switching_regression_of_real_data_are_those_of_statsmodels(regimes):
    data = sm.datasets.macrodata.load().data
    y, u = data["tbilrate"].to_numpy(), data["infl"].to_numpy()
    transition = 0.8 * np.eye(regimes) + 0.2 * np.random.default_rng(0).dirichlet(np.ones(regimes), regimes)
    offsets, slopes, variances = np.array([[2.0, 5.0, 8.0], [0.4, 0.3, 0.5], [2.0, 1.0, 4.0]])[:, :regimes]
    peer = sm.tsa.MarkovRegression(y, regimes, exog=u, switching_variance=True)
    theirs = peer.smooth(np.concatenate([transition.T[:-1].ravel(), offsets, slopes, variances]))
    modes = [fe.StateSpace(0, 0, 0, R, P0=0, D=D, obs_offset=d) for d, D, R in zip(offsets, slopes, variances)]  # noqa: B905
    got = fe.Switching(modes, transition).smooth(y, u=u)
    assert_allclose(got.probabilities, theirs.smoothed_marginal_probabilities, atol=1e-12)


def test_with_a_lag_each_row_is_that_of_the_data_so_far():
    for lag in (0, 1, 3, 9):
        got = MODEL.smooth(Y, lag)
        for k in range(10):
            expected = MODEL.smooth(Y[:, : k + lag + 1])
            for name in ("mean", "cov", "probabilities"):
                assert_allclose(getattr(got, name)[:, k], getattr(expected, name)[:, k], atol=1e-12)


TREND = fe.StateSpace([[1, 1], [0, 1]], [1, 0], np.diag([0.0, 0.01]), 1.0, P0=1e8)
MOVING_AVERAGE = fe.StateSpace([[0.5, 1], [0, 0]], [1, 0], np.outer([1, 0.6], [1, 0.6]), 0.0, P0="stationary")


@pytest.mark.parametrize("mode", [TREND, MOVING_AVERAGE, TREND.replace(Q=0.0, P0=np.diag([1.0, 0.0]))])
def test_equal_modes_keep_their_digits_under_a_vague_prior_and_as_the_covariance_turns_singular(mode):
    y = np.random.default_rng(0).normal(size=60)
    got, expected = MODEL.replace(models=[mode, mode]).smooth(y), mode.smooth(y)
    assert_allclose(got.mean, expected.mean, atol=1e-6)
    assert_allclose(got.cov, expected.cov, atol=1e-6)


def test_it_stays_stable_where_a_mode_decays_with_next_to_no_noise():
    rng = np.random.default_rng(0)
    for _ in range(12):
        F, H, (quiet, loud) = rng.normal(size=(2, 2)), rng.normal(size=(2, 2)), rng.normal(size=(2, 2, 1))
        mode = CALM.replace(F=0.8 * F / abs(np.linalg.eigvals(F)).max(), H=H, Q=1e-6 * quiet * quiet.T, R=0.01 * CALM.R)
        model = fe.Switching([mode, mode.replace(Q=loud * loud.T)], [[0.95, 0.05], [0.3, 0.7]])
        x, y = model.simulate(150, 32, seed=0)
        smoothed, filtered = model.smooth(y), model.filter(y)
        assert np.mean((smoothed.mean - x) ** 2) < np.mean((filtered.mean - x) ** 2)
        assert smoothed.var.mean() < filtered.var.mean()


def test_a_result_depends_on_neither_its_neighbours_nor_the_units():
    whole, unit = MODEL.smooth(Y), 2.0**-70
    assert_array_equal(MODEL.smooth(Y[3]).cov, whole.cov[3])
    modes = [m.replace(x0=unit * m.x0, H=m.H / unit, Q=unit**2 * m.Q, P0=unit**2 * m.P0) for m in (CALM, WILD)]
    assert_allclose(MODEL.replace(models=modes).smooth(Y, cov=False).mean / unit, whole.mean, atol=1e-12)


@pytest.mark.parametrize("shape", [(0, 3), (2, 0), (1,), (2, 3, 2)])
def test_any_number_of_trajectories_and_steps_has_the_shapes_of_the_filter(shape):
    for lag in (None, 1):
        got, expected = MODEL.smooth(y := np.zeros((*shape, 2)), lag), MODEL.filter(y)
        assert (got.cov.shape, got.probabilities.shape) == (expected.cov.shape, expected.probabilities.shape)


def test_only_the_rows_that_use_a_failed_step_are_lost():
    y = FULL.copy()
    y[1, 6] = 1e300
    for lag, lost in (None, 10), (2, 6):
        with pytest.warns(RuntimeWarning, match="1 of 9"):
            got = MODEL.smooth(y, lag)
        assert_array_equal(np.isnan(got.probabilities[..., 0]).sum(axis=1), lost * (np.arange(9) == 1))


def test_a_study_finds_the_error_that_it_reports():
    study = fe.monte_carlo(ALIKE, 30, 2000, {"filter": ALIKE.filter, "smoother": ALIKE.smooth})
    assert_allclose(study["smoother"].mse.mean(), study["smoother"].predicted.mean(), rtol=0.03)
    assert study["smoother"].mse.mean() < 0.85 * study["filter"].mse.mean()
