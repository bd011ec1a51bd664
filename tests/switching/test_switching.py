"""The switching filter against filterpy, and against every sequence of modes."""

import itertools
import pickle

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st
from junk import JUNK, outcome_is_finite_or_a_clear_error
from nonlinear_models import CALLS, PRIOR, F, H, Q, R, assert_same, assert_same_estimators, linear_pair, with_gaps
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

import fastest as fe

CALM = fe.StateSpace(F, H, Q, R, **PRIOR)
WILD = fe.StateSpace(F.T, -H, 9 * Q, 2 * R, x0=[0.0, -1.0], P0=2 * np.eye(2))
TRANSITION, INITIAL = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.4, 0.6])
MODEL = fe.Switching([CALM, WILD], TRANSITION, INITIAL)
FULL = np.random.default_rng(0).normal(0, 1.5, (9, 10, 2))
Y = with_gaps(FULL)
SUPPORTED = [call for call in CALLS if call[0] != "fixed_point"]


def test_it_agrees_with_filterpy():
    got, filters = MODEL.filter(FULL), [KalmanFilter(2, 2), KalmanFilter(2, 2)]
    for peer, mode in zip(filters, MODEL.models, strict=True):
        peer.F, peer.H, peer.Q, peer.R, peer.x, peer.P = mode.F, mode.H, mode.Q, mode.R, mode.x0, mode.P0
    peer = IMMEstimator(filters, INITIAL, TRANSITION)
    peer.cbar = INITIAL  # it would make a transition before step 0
    for k, y in enumerate(FULL[8]):
        peer.update(y)
        assert_allclose(got.mean[8, k], peer.x, atol=1e-12)
        assert_allclose(got.cov[8, k], peer.P, atol=1e-12)
        assert_allclose(got.probabilities[8, k], peer.mu, atol=1e-12)
        peer.predict()


def along(models, modes):
    """The linear model of one sequence of modes."""
    into, at = [models[j] for j in [*modes[1:], 0]], [models[j] for j in modes]
    by_step = {name: fe.per_step([getattr(mode, name) for mode in (into if name in "FQ" else at)]) for name in "FHQR"}
    return at[0].replace(**by_step)


def over_all_sequences(model, y):
    """The exact mean, covariance and chances at the last step, and the log-likelihood."""
    sequences = np.array(list(itertools.product(range(2), repeat=len(y))))
    with np.errstate(divide="ignore"):
        logs = np.log(
            model.initial[sequences[:, 0]] * model.transition[sequences[:, :-1], sequences[:, 1:]].prod(axis=1)
        )
    logs += [along(model.models, modes).loglik(y) for modes in sequences]
    estimates, w = [along(model.models, modes).filter(y) for modes in sequences], softmax(logs)
    means = np.array([each.mean[-1] for each in estimates])
    cov = np.tensordot(w, [each.cov[-1] for each in estimates], 1) + np.cov(means.T, aweights=w, ddof=0)
    return w @ means, cov, np.bincount(sequences[:, -1], w), logsumexp(logs)


ALIKE = MODEL.replace(models=[CALM, CALM.replace(F=F.T, Q=9 * Q)])


@pytest.mark.parametrize(
    ("model", "steps"),
    [(MODEL, 1), (ALIKE, 2), (MODEL.replace(transition=np.eye(2)), 5), (MODEL.replace(transition=1 - np.eye(2)), 5)],
)
def test_it_is_exact_until_it_has_merged_unlike_histories(model, steps):
    got, logliks = model.filter(Y[:, :steps]), model.loglik(Y[:, :steps])
    for i in (0, 1, 8):
        ours = got.mean[i, -1], got.cov[i, -1], got.probabilities[i, -1], logliks[i]
        for a, b in zip(ours, over_all_sequences(model, Y[i, :steps]), strict=True):
            assert_allclose(a, b, atol=1e-12)


def test_a_forecast_from_the_prior_has_the_exact_moments():
    mean, cov, chances, _ = over_all_sequences(MODEL, np.full((4, 2), np.nan))
    got = MODEL.forecast(Y[:, :0], 4)
    for a, b in (got.mean, mean), (got.cov, cov), (got.probabilities, chances):
        assert_allclose(a[0, -1], b, atol=1e-12)


def test_equal_modes_give_the_kalman_filter_and_the_chains_own_chances():
    model = MODEL.replace(models=[CALM, CALM])
    assert_same_estimators(model, CALM, Y, calls=SUPPORTED)
    assert_allclose(model.predict(Y, 2).probabilities[0, 5], INITIAL @ np.linalg.matrix_power(TRANSITION, 5))


def test_nonlinear_modes_of_any_method_stand_beside_linear_ones():
    model = MODEL.replace(models=[linear_pair(method="iterated")[0], WILD])
    assert_same(model.filter(Y), MODEL.filter(Y))
    assert_same(model.smooth(Y), MODEL.smooth(Y))
    assert_allclose(model.simulate(5, 9, seed=1), MODEL.simulate(5, 9, seed=1), atol=1e-13)


def test_exact_sensors_and_three_modes_on_the_large_path(request):
    exact = CALM.replace(R=np.diag([0.0, 1.0]))
    model = fe.Switching([exact, exact, WILD], [[0.5, 0.5, 0], [0.2, 0.8, 0], [0.1, 0.1, 0.8]])
    filtered, smoothed = exact.filter(Y), exact.smooth(Y)
    request.getfixturevalue("large_path")
    assert_same(model.filter(Y), filtered, 1e-9)
    assert_same(model.smooth(Y), smoothed, 1e-9)


def test_a_mode_whose_likelihood_underflows_comes_back():
    model = MODEL.replace(
        models=[CALM.replace(P0=1e-6, Q=1e-6, x0=0), CALM.replace(P0=1e-6, Q=1e-6, x0=0, obs_offset=100)],
        transition=np.eye(2),
    )
    y = np.tile(np.repeat([0.0, 100.0], [2, 3])[:, None], (4, 1, 2))
    assert_allclose(model.filter(y).probabilities[0, :, 1], [0, 0, 0, 0.6, 1], atol=0.2)
    assert_allclose(model.smooth(y).probabilities[0, :, 1], 1)
    logliks = np.log(INITIAL) + [mode.loglik(y[0]) for mode in model.models]
    assert_allclose(model.loglik(y), logsumexp(logliks))
    assert_allclose(MODEL.filter(np.full((4, 3, 2), 1e8)).probabilities.sum(axis=-1), 1)


def test_modes_are_mixed_on_the_circle():
    turning = fe.Nonlinear(lambda x, t, u: x + 0.5, lambda x, t, u: x, 0.01, 0.02, x0=3.0, P0=0.1)
    straight = fe.StateSpace(1.0, 1.0, 0.01, 0.02, x0=3.0, P0=0.1)
    flat = MODEL.replace(models=[turning, straight])
    round_ = MODEL.replace(models=[turning.replace(angles=[0], state_angles=[0]), straight])
    y = 3 + np.cumsum(np.random.default_rng(0).uniform(0, 0.5, 30))
    for name in ("filter", "smooth"):
        got, expected = getattr(round_, name)(np.angle(np.exp(1j * y))), getattr(flat, name)(y)
        expected.mean = np.angle(np.exp(1j * expected.mean))
        assert_same(got, expected)
    assert round_.state_angles == (0,)


def test_a_stream_is_the_batch_through_pickles_with_inputs():
    model, u = MODEL.replace(models=[CALM.replace(B=[1, 0], D=[0, 1]), WILD]), np.arange(12.0)
    stream, whole = model.stream(9), model.filter(Y, u=u)
    for k in range(10):
        stream = pickle.loads(pickle.dumps(stream))
        got = pickle.loads(pickle.dumps(stream.update(Y[:, k], u=u[k])))
        for name in ("mean", "cov", "probabilities"):
            assert_allclose(getattr(got, name), getattr(whole, name)[:, k], atol=1e-13)
    got, expected = stream.forecast(2, u=u[10:]), model.forecast(Y, 2, u=u)
    assert_same(got, expected)
    assert_allclose(got.probabilities, expected.probabilities)


def test_modes_may_vary_by_step_in_a_stream_too():
    varying = CALM.replace(Q=fe.per_step(np.arange(1.0, 10)), R=fe.per_step(np.arange(1.0, 11)))
    model, expected = MODEL.replace(models=[varying, varying]), varying.filter(Y)
    assert_same(model.filter(Y), expected)
    assert_same_estimators(model, varying, Y, calls=CALLS[6:8])
    stream = model.stream(9)
    assert_allclose(np.stack([stream.update(y).mean for y in Y.swapaxes(0, 1)], 1), expected.mean, atol=1e-12)


def test_complex_modes_have_the_likelihood_of_complex_models():
    modes = [fe.StateSpace(F, 1.0, 0.3, 0.5, R_pseudo=0.2, x0=1j, P0=1.0) for F in (0.7j, -0.5)]
    y, model = FULL @ [1, 1j], MODEL.replace(models=modes, transition=np.eye(2))
    assert_allclose(model.loglik(y), logsumexp([mode.loglik(y) for mode in modes], axis=0, b=INITIAL[:, None]))


def test_draws_follow_the_modes_that_it_names():
    (x, y), modes = MODEL.simulate(3, 40_000, seed=2), MODEL.modes(3, 40_000, 2)
    assert_allclose(modes[:, 0].mean(), INITIAL[1], atol=0.01)
    for j, mode in enumerate(MODEL.models):
        at = modes[:, 1] == j
        assert_allclose(modes[at, 2].mean(), TRANSITION[j, 1], atol=0.015)
        assert_allclose(x[modes[:, 0] == j, 0].mean(axis=0), mode.x0, atol=0.04)
        assert_allclose(np.cov((x[at, 1] - x[at, 0] @ mode.F.T).T), mode.Q, atol=0.04 * mode.Q.max())
        assert_allclose(np.cov((y[at, 1] - x[at, 1] @ mode.H.T).T), mode.R, atol=0.04 * mode.R.max())
    assert_array_equal(MODEL.simulate(2, 9, seed=2, first=7).observations, y[7:16, :2])


@pytest.mark.parametrize(
    ("transition", "expected"),
    [(TRANSITION, [0.75, 0.25]), ([[1, 1e-30], [3e-30, 1]], [0.75, 0.25]), ([[0.5, 0.5], [0, 1]], [0, 1])],
)
def test_the_chain_starts_stationary(transition, expected):
    got = fe.Switching([CALM, WILD], transition).filter(np.full((4, 1, 2), np.nan))
    assert_allclose(got.probabilities[0, 0], expected)


def test_where_it_is_exact_a_study_finds_the_error_that_it_reports():
    score = fe.monte_carlo(MODEL.replace(transition=np.eye(2)), 6, 4000)["filter"]
    assert_allclose(score.mse, score.predicted, rtol=0.15)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"models": [CALM, "a"]}, r"models\[1\] is a str"),
        ({"models": [CALM, fe.StateSpace(1, 1, 1, 1, P0=1)]}, "same number of states; got 1, 2"),
        ({"models": [CALM, CALM.replace(P0="diffuse")]}, "diffuse P0"),
        ({"models": [CALM, CALM.replace(S=0.01)]}, "has an S"),
        ({"models": [CALM, CALM.replace(Q_pseudo=0)]}, "all real or all complex"),
        ({"models": [CALM, linear_pair(method="particle")[0]]}, "a mean and a covariance"),
        ({"transition": TRANSITION.T}, r"each row of transition must sum to 1; transition\[0\] sums to 1.2"),
        ({"transition": np.eye(2), "initial": None}, "initial is needed"),
        ({"initial": [1.5, -0.5]}, r"initial\[0\] is 1.5"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MODEL.replace(**changes)


def test_it_has_no_fixed_point():
    with pytest.raises(ValueError, match="no fixed_point"):
        MODEL.fixed_point(Y, 2)


@settings(max_examples=200)
@given(st.sampled_from(["models", "transition", "initial", "steps", "trajectories", "seed"]), JUNK)
def test_any_argument_gives_numbers_or_a_clear_error(name, value):
    def call(models, transition, initial, **draws):
        model = fe.Switching(models, transition, initial)
        return model.filter(Y).probabilities, model.modes(**draws)

    arguments = {"models": [CALM, WILD], "transition": TRANSITION, "initial": None, "steps": 2, "trajectories": 2}
    assert outcome_is_finite_or_a_clear_error(call, arguments | {"seed": 0, name: value}, [name])
