"""The particle filter against the Kalman filter and against quadrature."""

import functools
import pickle
import re
import tracemalloc
import warnings

import numpy as np
import pytest
from nonlinear_models import CALLS, linear_pair, with_gaps
from numpy.testing import assert_allclose, assert_array_equal
from oracles.nonlinear import quadrature
from scipy import special

import fastest as fe

GAUSSIAN, KALMAN = linear_pair()
MODEL = GAUSSIAN.replace(method="particle", particles=501)
Y = with_gaps(KALMAN.simulate(12, 5, seed=0).observations)
SUPPORTED = [*(call for call in CALLS if call[0] != "fixed_point"), ("smooth", (50,), {})]


def assert_near(got, expected, tolerance):
    assert_array_equal(got.steps, expected.steps)
    assert_allclose(got.mean, expected.mean, atol=tolerance)
    assert_allclose(got.cov, expected.cov, atol=tolerance)


@pytest.mark.parametrize(("name", "args", "options"), SUPPORTED)
def test_on_a_linear_model_it_tends_to_the_kalman_filter(name, args, options):
    models = MODEL.replace(particles=200_001), KALMAN
    assert_near(*(getattr(model, name)(Y, *args, **options) for model in models), 0.025)


def test_its_likelihood_is_unbiased():
    ratios = np.exp([MODEL.replace(seed=seed).loglik(Y) - KALMAN.loglik(Y) for seed in range(200)])
    assert_allclose(ratios.mean(axis=0), 1, atol=4 * ratios.std(axis=0).max() / np.sqrt(200))
    assert ratios.std() > 0.01


PARTS = {"f": lambda x: 0.5 * x + 2 * np.sin(x), "h": lambda x: x * x / 4, "Q": lambda x: 0.3 + 0.1 * x * x}
PARTS["R"] = lambda x: 0.5 + 0.2 * x * x
SCALAR = fe.Nonlinear(
    **{name: lambda x, t, u, part=part: part(x) for name, part in PARTS.items()}, x0=0.5, P0=2.0, method="particle"
)


def test_it_agrees_with_quadrature_where_the_posterior_has_two_peaks():
    y, grid, model = [1.0, 2.0, np.nan, 0.3, 3.0, 1.5], np.linspace(-14, 14, 1401), SCALAR.replace(particles=200_000)
    filtered, lagged, loglik = quadrature(*PARTS.values(), 0.5, 2.0, y, grid)
    for got, chances in (model.filter(y), filtered), (model.smooth(y, 1), lagged):
        assert_allclose(got.mean, chances @ grid, atol=0.03)
        assert_allclose(got.cov, chances @ grid**2 - (chances @ grid) ** 2, rtol=0.02)
    assert_allclose(model.loglik(y), loglik, atol=0.02)


def test_on_the_large_path_it_takes_complex_states_and_parameters_that_vary(request):
    noises = {"Q": fe.per_step([0.3, 0.1, 0.6]), "R": 0.5, "R_pseudo": 0.2, "x0": fe.per_trajectory([1j, 2]), "P0": 1.0}
    model = fe.Nonlinear(lambda z, t, u: 0.7j * z, lambda z, t, u: z, **noises, method="particle", particles=20_000)
    y = np.array([[1j, -0.5, np.nan, 0.3], [2, 1j, -1, 0]])
    exact = fe.StateSpace(0.7j, 1.0, **noises)
    expected, whole = exact.smooth(y, 1), exact.smooth(y)
    request.getfixturevalue("large_path")
    assert_near(model.smooth(y, 1), expected, 0.025)
    assert_near(model.smooth(y), whole, 0.025)
    assert_allclose(model.sample(y, 20_000, seed=0).mean(axis=0), whole.mean, atol=0.03)
    with pytest.warns(RuntimeWarning, match="h cannot be compiled"):
        slow = model.replace(h=lambda z, t, u: z + 0 * special.j0(t), particles=100).filter(y)
    assert_allclose(slow.mean, model.replace(particles=100).filter(y).mean, atol=1e-12)


def test_a_result_depends_on_the_seed_and_its_own_data_alone():
    whole = MODEL.filter(Y)
    assert_array_equal(MODEL.filter(Y[3]).mean, whole.mean[3])
    assert_array_equal(MODEL.filter(np.tile(Y[::-1], (40, 1, 1)), cov=False).mean[-5:], whole.mean[::-1])
    assert_array_equal(MODEL.filter(Y[:, :7]).cov, whole.cov[:, :7])
    assert_array_equal(MODEL.predict(Y, 3).mean[:, 9], MODEL.forecast(Y[:, :7], 3).mean[:, 2])
    assert not np.isin(MODEL.replace(seed=1).filter(Y).mean, whole.mean).any()


def test_trajectories_share_no_random_numbers_with_each_other_or_with_a_simulation():
    model = MODEL.replace(particles=1, P0=1.0)
    x, y = model.simulate(3, 4000, seed=0)
    with pytest.warns(RuntimeWarning, match="collapsed in 4,000"):
        particle = model.filter(y).mean
    assert_allclose(np.cov(particle[:, 0].T, x[:, 0].T), np.eye(4), atol=0.1)
    assert_allclose(np.cov((particle[:, 2] - particle[:, 1] @ KALMAN.F.T).T), KALMAN.Q, atol=0.02)


def test_a_stream_has_the_bits_of_the_batch_through_pickles():
    stream, whole = MODEL.stream(5), MODEL.filter(Y)
    assert_array_equal(stream.forecast(2).mean, MODEL.forecast(Y[:, :0], 2).mean)
    for k in range(Y.shape[1]):
        stream = pickle.loads(pickle.dumps(stream))
        got = stream.update(Y[:, k])
        assert_array_equal(got.mean, whole.mean[:, k])
        assert_array_equal(got.cov, whole.cov[:, k])
        ahead = stream.forecast(2, observations=True)
        assert_array_equal(ahead.cov, MODEL.forecast(Y[:, : k + 1], 2, observations=True).cov)


def test_it_survives_an_observation_far_outside_the_cloud_and_says_so():
    y = np.zeros((3, 60, 2))
    y[1, 4] = 1e6
    with pytest.warns(RuntimeWarning, match="collapsed in 1 of 3 trajectories, first in number 1 at step 4"):
        got, loglik = MODEL.filter(y), MODEL.loglik(y)
    assert_allclose(got.mean[1, -1], 0, atol=0.15)
    assert -np.inf < loglik[1] < -1e11


def test_it_warns_when_a_state_without_noise_has_one_value_left():
    model = MODEL.replace(Q=0.0, particles=16, R=4.0)
    y = np.random.default_rng(0).normal(size=(400, 2)) + np.cos(np.arange(400) / 3)[:, None] * 40
    with pytest.warns(RuntimeWarning, match="collapsed"):
        model.filter(y)


CONSTANT = fe.Nonlinear(
    lambda x, t, u: x, lambda x, t, u: x, 0.0, 1.0, x0=0.0, P0=1.0, method="particle", particles=100
)


def test_it_warns_whenever_the_spread_of_a_constant_is_far_below_the_exact_one():
    exact, collapsed = 2001**-0.5, 0
    for y in CONSTANT.simulate(2000, 40, seed=0).observations:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            is_narrow = CONSTANT.filter(y).std[-1] < exact / 10
        collapsed += is_narrow
        assert not is_narrow or "collapsed" in str(caught[0].message)
    assert collapsed > 5


def test_a_constant_with_enough_particles_gives_no_warning():
    y = CONSTANT.simulate(50, seed=0).observations
    assert_allclose(CONSTANT.replace(particles=20_000).filter(y).std[-1], 51**-0.5, rtol=0.1)


def test_a_study_counts_the_collapses_that_a_call_warns_of(tmp_path):
    with pytest.warns(RuntimeWarning, match="collapsed") as caught:
        CONSTANT.filter(CONSTANT.simulate(500, 70, seed=0).observations)
    count = int(re.search(r"in (\d+) of 70", str(caught[0].message))[1])
    estimators = {"own": CONSTANT.filter, "wrapped": lambda y: CONSTANT.filter(y).mean, "raw": lambda y: y}
    for trajectories in (40, 70):  # the second call resumes
        study = fe.monte_carlo(CONSTANT, 500, trajectories, estimators, checkpoint=tmp_path / "file")
    for each in (study, fe.Study.load(tmp_path / "file"), pickle.loads(pickle.dumps(study))):
        assert [score.collapsed for score in each.values()] == [count, count, 0]
        assert "collapsed" in str(each)


def test_a_stream_counts_the_step_of_a_collapse_from_its_start():
    stream = MODEL.stream()
    for _ in range(3):
        stream.update([0.0, 0.0])
    with pytest.warns(RuntimeWarning, match="collapsed in 1 of 1 .* at step 3"):
        stream.update([1e6, 0.0])


def test_a_trajectory_fails_alone_and_a_particle_outside_the_domain_has_no_weight():
    model = SCALAR.replace(
        h=lambda x, t, u: np.sqrt(x), Q=lambda x, t, u: u[0], R=1e6, x0=0.0, P0=1.0, particles=20_000
    )
    u = np.ones((3, 4, 1))
    u[1, 2] = -1.0
    with pytest.warns(RuntimeWarning, match="2 of 3 .* Q is not .* at step 2.* no particle .* at step 1"):
        got = model.filter([[1, 1, 1, 1], [1, 1, 1, 1], [1, 1e300, 1, 1]], u=u)
    assert_array_equal(np.isnan(got.mean).sum(axis=1), [0, 1, 3])
    assert_allclose(got.mean[:, 0], np.sqrt(2 / np.pi), atol=0.02)


def test_its_memory_is_that_of_the_clouds_in_hand():
    y, model = np.zeros((40, 100, 2)), MODEL.replace(particles=2000)
    model.smooth(y[0], 3)
    tracemalloc.start()
    model.smooth(y, 3, cov=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * 2000 * 2 * 8 * 4


def test_a_study_finds_the_error_that_it_reports():
    estimators = {"filter": MODEL.filter, "lag": functools.partial(MODEL.smooth, lag=2)}
    for score in fe.monte_carlo(MODEL, 6, 1000, estimators).values():
        assert_allclose(score.mse, score.predicted, rtol=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.fixed_point(Y, 1), "no fixed_point"),
        (lambda: MODEL.replace(R=0.0), "R must be positive definite"),
        (lambda: MODEL.replace(particles=0), "particles must be at least 1"),
        (lambda: MODEL.replace(particles=10**13).filter(Y), "fewer particles"),
        (lambda: MODEL.filter(np.full((2, 2), np.inf)), "is infinite"),
        (lambda: fe.ContinuousDiscrete(abs, abs, 1, 1, times=[0], x0=0, P0=1, method="particle"), "is for Nonlinear"),
    ],
)
def test_what_it_cannot_do_is_refused(call, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        call()
