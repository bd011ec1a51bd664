"""Nonlinear estimators against the Kalman filter, filterpy, the textbook and SciPy's integrator."""

import pickle

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from nonlinear_models import (
    CALLS,
    PRIOR,
    F,
    H,
    Q,
    R,
    assert_same,
    assert_same_estimators,
    linear_pair,
    radar,
    radar_jacobian,
    swing,
    swing_jacobian,
    with_gaps,
)
from numpy.testing import assert_allclose, assert_array_equal
from oracles import nonlinear as oracle
from oracles import precise
from scipy import special
from scipy.integrate import solve_ivp

import fastest as fe

METHODS = ["extended", "linearized", "unscented"]
rng = np.random.default_rng(0)
TIMES, INPUTS = np.cumsum(rng.uniform(0.05, 1.0, 15)), rng.normal(0, 0.3, (15, 1))
Y = with_gaps(rng.normal(size=(9, 12, 2)))
SEEN = with_gaps(rng.normal([6, 0], 0.5, (5, 12, 2)))
DRIFT = F - np.eye(2)
FILTER_AND_SMOOTHER = [CALLS[0], CALLS[6]]


def pendulum(method="extended", **changes):
    return fe.Nonlinear(swing, radar, Q, R, times=TIMES, method=method, **PRIOR).replace(**changes)


def flowing(method="extended", A=DRIFT, Q=Q, R=R, times=TIMES, **prior):
    step, prior = fe.discretize(A, Q, np.diff(times)), PRIOR | prior
    ours = fe.ContinuousDiscrete(
        lambda x, t, u: A @ x, lambda x, t, u: H @ x, Q, R, times=times, method=method, **prior
    )
    return ours, fe.StateSpace(step.F, H, step.Q, R, **prior)


def assert_textbook(model, move, sense, tolerance):
    estimates = {
        "filtered": model.filter(SEEN, u=INPUTS),
        "smoothed": model.smooth(SEEN, u=INPUTS),
    }
    for i, loglik in enumerate(model.loglik(SEEN, u=INPUTS)):
        expected = oracle.run(move, sense, PRIOR["x0"], PRIOR["P0"], SEEN[i])
        assert_allclose(loglik, expected.loglik, rtol=tolerance)
        for name, got in estimates.items():
            mean, cov = zip(*getattr(expected, name), strict=True)
            assert_allclose(got.mean[i], mean, atol=tolerance, rtol=0)
            assert_allclose(got.cov[i], cov, atol=tolerance, rtol=0)


def by_step(function):
    return lambda x, k: function(x, TIMES[k], INPUTS[k])


@pytest.mark.parametrize("method", METHODS)
def test_on_a_linear_model_every_method_is_the_kalman_filter_and_smoother(method):
    assert_same_estimators(*linear_pair(method=method), Y)


@pytest.mark.parametrize("shape", [(12,), (0, 12), (1, 12), (7, 1), (8, 0), (2, 4, 3)])
def test_any_number_of_trajectories_and_steps_has_the_shapes_and_values_of_the_linear_model(shape):
    y = np.random.default_rng(1).normal(size=(*shape, 2))
    assert_same_estimators(*linear_pair(), y, calls=[c for c in CALLS if c[0] != "fixed_point" or shape[-1] > 2])


def test_noises_and_priors_may_vary_by_step_and_by_trajectory():
    scale = np.random.default_rng(2).uniform(0.5, 2, (9, 15, 1, 1))
    varying = {"Q": fe.per_step(Q * scale[0, :14]), "R": fe.per_trajectory(fe.per_step(R * scale))}
    prior = {"x0": fe.per_trajectory(scale[:, :2, 0, 0]), "P0": fe.per_trajectory(scale[:, 0, 0, 0])}
    assert_same_estimators(*linear_pair(**varying, **prior), Y, calls=[CALLS[4], *FILTER_AND_SMOOTHER])


def test_the_extended_filter_agrees_with_filterpy():
    y = np.random.default_rng(3).normal([6, 0], 0.5, (5, 12, 2))
    got = pendulum().filter(y, u=INPUTS)
    peer = ExtendedKalmanFilter(2, 2)
    peer.x, peer.P, peer.Q, peer.R = PRIOR["x0"], PRIOR["P0"], Q, R
    for k, when in enumerate(zip(TIMES[:12], INPUTS, strict=False)):
        peer.update(y[4, k], radar_jacobian, radar, args=when, hx_args=when)
        assert_allclose(got.mean[4, k], peer.x, rtol=1e-11)
        assert_allclose(got.cov[4, k], peer.P, rtol=1e-11)
        x, peer.F = swing(peer.x, *when), swing_jacobian(peer.x, *when)
        peer.predict()
        peer.x = x


@pytest.mark.parametrize("method", [*METHODS, "about a given path"])
def test_filters_smoothers_and_likelihoods_are_those_of_the_textbook(method):
    path = [PRIOR["x0"]]
    for k in range(11):
        path.append(by_step(swing)(path[-1], k))
    about = {"linearized": path, "about a given path": np.array(path) + 0.3}.get(method)
    model = pendulum(method) if method in METHODS else pendulum("linearized", nominal=about)
    move, sense = (
        oracle.unscented(by_step(f), noise)
        if method == "unscented"
        else oracle.tangent(by_step(f), by_step(jacobian), noise, about)
        for f, jacobian, noise in ((swing, swing_jacobian, Q), (radar, radar_jacobian, R))
    )
    assert_textbook(model, move, sense, 1e-11)


def test_predictors_and_partial_smoothers_are_filters_and_smoothers_of_fewer_data():
    model, u = pendulum(), INPUTS
    cut = np.where(np.arange(15)[:, None] <= 5, np.pad(SEEN, ((0, 0), (0, 3), (0, 0))), np.nan)
    filtered, smoothed = model.filter(cut, u=u), model.smooth(SEEN[:, :6], u=u)
    for got, row, expected, step in [
        (model.predict(SEEN, 3, u=u), 8, filtered, 8),
        (model.forecast(SEEN[:, :6], 9, u=u), 8, filtered, 14),
        (model.smooth(SEEN, 2, u=u), 3, smoothed, 3),
        (model.fixed_point(SEEN, 1, u=u), 4, smoothed, 1),
    ]:
        assert_allclose(got.mean[:, row], expected.mean[:, step], atol=1e-12)
        assert_allclose(got.cov[:, row], expected.cov[:, step], atol=1e-12)


def test_each_trajectory_may_have_its_own_inputs_and_has_the_same_bits_alone():
    model, u = pendulum(), np.random.default_rng(4).normal(size=(5, 12, 1))
    together = model.smooth(SEEN, u=u)
    for i in range(5):
        alone = model.smooth(SEEN[i], u=u[i, :, 0])
        assert_array_equal(alone.mean, together.mean[i])
        assert_array_equal(alone.cov, together.cov[i])


def test_a_given_jacobian_is_the_one_that_is_used():
    def wrong(x, t, u):
        return 0.5 * swing_jacobian(x, t, u)

    move = oracle.tangent(by_step(swing), by_step(wrong), Q)
    sense = oracle.tangent(by_step(radar), by_step(radar_jacobian), R)
    assert_textbook(pendulum(f_jacobian=wrong, h_jacobian=radar_jacobian), move, sense, 1e-11)
    slow = pendulum(f_jacobian=lambda x, t, u: wrong(x, t, u) + 0 * special.j0(t))
    with pytest.warns(RuntimeWarning, match="f cannot be compiled"):
        assert_textbook(slow, move, sense, 1e-11)


@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_functions_that_cannot_be_traced_give_the_same_answers_with_one_warning(method):
    def slow(function):
        return lambda x, t, u: function(x, t, u) + 0 * special.j0(x[0])

    model = pendulum(method, f=slow(swing), h=slow(radar))
    with pytest.warns(RuntimeWarning, match="f cannot be compiled, because it calls j0.*h cannot") as caught:
        assert_same_estimators(model, pendulum(method), SEEN, 1e-8, FILTER_AND_SMOOTHER, u=INPUTS)
    assert [warning.filename.endswith("nonlinear_models.py") for warning in caught] == [True]


@pytest.mark.parametrize(("offset", "unit"), [(0, 1e-12), (0, 1e12), (1e4, 1)])
def test_differences_find_the_scale_of_a_function(offset, unit):
    def sense(x, t, u):
        return unit * np.tanh((x - offset) / unit)

    fast = fe.Nonlinear(lambda x, t, u: x, sense, 0.1 * unit**2, unit**2, x0=offset, P0=unit**2)
    slow, y = fast.replace(h=lambda x, t, u: sense(x, t, u) * ([1.0] * 12)[int(t)]), Y[0, :, 0] * unit
    with pytest.warns(RuntimeWarning, match="index"):
        got = slow.filter(y)
    assert_allclose(got.cov, fast.filter(y).cov, rtol=1e-6)
    assert_allclose(got.mean - offset, fast.filter(y).mean - offset, atol=1e-6 * unit)


def test_an_if_on_the_state_is_compiled_and_right():
    def bounce(x, t, u):
        if x < 0:
            return -0.5 * x
        return x - 0.3

    model, y = fe.Nonlinear(bounce, lambda x, t, u: x, 0.1, 0.5, x0=0.2, P0=1.0), Y[0, :, 1]
    move = oracle.tangent(lambda x, k: bounce(x, k, None), lambda x, k: np.where(x < 0, -0.5, 1.0)[None], 0.1)
    expected = oracle.run(
        move, oracle.tangent(lambda x, k: x, lambda x, k: np.eye(1), 0.5), np.array([0.2]), np.eye(1), y[:, None]
    )
    assert_allclose(model.smooth(y).mean, [x[0] for x, _ in expected.smoothed], atol=1e-12)
    assert model.smooth(y).cov.shape == (12,)


def test_a_changed_constant_or_formula_never_gets_a_stale_kernel():
    matrix, transposed = F.copy(), []
    model = linear_pair()[0].replace(f=lambda x, t, u: (matrix.T if transposed else matrix) @ x)
    for change in (lambda: None, lambda: matrix.__imul__(0.7), lambda: transposed.append(1), lambda: matrix.fill(0)):
        change()
        assert_same(model.filter(Y), linear_pair(F=matrix.T if transposed else matrix)[1].filter(Y))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_only_rescale_the_answer(unit):
    scaled = {"Q": Q * unit**2, "R": R * unit**2, "x0": PRIOR["x0"] * unit, "P0": PRIOR["P0"] * unit**2}
    for ours, theirs in (linear_pair(method="unscented", **scaled), flowing(**scaled)):
        assert_same(ours.smooth(Y * unit), theirs.smooth(Y * unit), 1e-8)


@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_exact_sensors_and_singular_covariances_give_the_kalman_filter(method):
    singular = np.outer([0.3, 0.2], [0.3, 0.2])
    for changes in (
        {"R": 0.0},
        {"R": np.diag([0.0, 1.0]), "Q": singular},
        {"R": 0.0, "Q": 0.0},
        {"Q": 0.0, "P0": singular},
    ):
        ours, theirs = linear_pair(method=method, **changes)
        y = with_gaps(theirs.simulate(12, 9, seed=1).observations)
        assert_same_estimators(ours, theirs, y, 1e-7, FILTER_AND_SMOOTHER)


def test_the_unscented_filter_stays_finite_on_a_curved_sensor_without_noise():
    model = fe.Nonlinear(
        lambda x, t, u: np.sin(x), lambda x, t, u: x + 0.1 * x**3, 0.1, 0, x0=0, P0=1, method="unscented"
    )
    x, y = model.simulate(30, 100, seed=1)
    got = model.filter(y)
    assert (got.var >= 0).all()
    assert np.mean((got.mean - x) ** 2) < 0.01


def test_two_sensors_of_one_state_both_count_under_a_vague_prior():
    twice, P0 = np.array([[1.0, 0.0], [1.0, 0.0]]), np.diag([1e14, 1.0])
    model = linear_pair(H=twice, x0=[0, 0], P0=P0)[0]
    smoothed, forecast, logliks = model.smooth(Y[:-1]), model.forecast(Y[:-1], 1), model.loglik(Y[:-1])
    for i, y in enumerate(Y[:-1]):
        mean, cov, loglik = precise.project(F, twice, Q, R, P0, y, [(k, 11) for k in range(13)])
        assert_allclose([*smoothed.mean[i], *forecast.mean[i]], mean, rtol=0, atol=1e-9 * abs(mean).max())
        assert_allclose([*smoothed.cov[i], *forecast.cov[i]], cov, rtol=0, atol=1e-9 * abs(cov).max())
        assert_allclose(logliks[i], loglik, rtol=1e-8)


def test_smoothed_variances_survive_a_vague_prior():
    model, y = linear_pair(P0=1e10)[0], Y[:4].copy()
    y[:, :3] = np.nan
    smoothed, fixed, spans = (
        model.smooth(y),
        model.fixed_point(y, 0),
        [*((k, 11) for k in range(12)), *((0, k) for k in range(12))],
    )
    for i in range(4):
        _, cov, _ = precise.project(F, H, Q, R, 1e10 * np.eye(2), y[i], spans)
        assert_allclose([*smoothed.var[i], *fixed.var[i]], np.diagonal(cov, axis1=1, axis2=2), rtol=1e-4)


def test_a_large_model_is_interpreted_or_called_back_with_the_same_results():
    def lorenz(x, t, u):
        return x + 0.02 * ((np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8)

    def jacobian(x, k):
        return np.transpose([lorenz(x + 1e-30j * e, k, None).imag * 1e30 for e in np.eye(20)])

    generator = np.random.default_rng(5)
    x0, y = generator.normal(size=20), with_gaps(generator.normal(size=(2, 6, 10)))[0]
    model = fe.Nonlinear(lorenz, lambda x, t, u: np.sin(x[::2]), 0.1, 0.5, x0=x0, P0=1.0)
    move = oracle.tangent(lambda x, k: lorenz(x, k, None), jacobian, 0.1 * np.eye(20))
    sense = oracle.tangent(lambda x, k: np.sin(x[::2]), lambda x, k: np.diag(np.cos(x))[::2], 0.5 * np.eye(10))
    mean, cov = zip(*oracle.run(move, sense, x0, np.eye(20), y).smoothed, strict=True)
    assert_allclose(model.smooth(y).mean, mean, atol=1e-11)
    assert_allclose(model.smooth(y).cov, cov, atol=1e-11)
    with pytest.warns(RuntimeWarning, match="h cannot be compiled"):
        slow = model.replace(h=lambda x, t, u: np.sin(x[::2]) + 0 * special.j0(t)).smooth(y)
    assert_allclose(slow.mean, mean, atol=1e-8)


def test_a_widely_linear_model_is_the_complex_kalman_filter():
    noises = {"Q": 0.3, "Q_pseudo": 0.1j, "R": 0.5, "R_pseudo": 0.2, "x0": 1 - 1j, "P0": 1.0, "P0_pseudo": 0.4}
    ours = fe.Nonlinear(lambda z, t, u: 0.7j * z + 0.2 * np.conj(z) + 2 * u, lambda z, t, u: z.real, **noises)
    theirs = fe.StateSpace(F=0.7j, F_conj=0.2, B=2.0, H=0.5, H_conj=0.5, **noises)
    assert_same_estimators(ours, theirs, Y[..., 0] + 1j * Y[..., 1], u=INPUTS * (1 + 2j))


def test_a_complex_model_is_the_real_model_of_its_parts():
    def in_parts(function):
        return lambda x, t, u: [np.real(value := function(x[0] + 1j * x[1], t, u)), np.imag(value)]

    def f(z, t, u):
        return z * np.exp(0.1j * abs(z)) * 0.9

    def h(z, t, u):
        return z * z.conjugate() + 1j * z

    got = fe.Nonlinear(f, h, 0.2, 0.6, x0=1 + 0.5j, P0=1.0).smooth(Y[..., 0] + 1j * Y[..., 1])
    y = np.where(np.isnan(Y).any(axis=-1, keepdims=True), np.nan, Y)
    parts = fe.Nonlinear(in_parts(f), in_parts(h), 0.1, 0.3, x0=[1, 0.5], P0=0.5).smooth(y)
    assert_allclose(got.mean, parts.mean @ [1, 1j], atol=1e-12)
    assert_allclose(got.cov, parts.var.sum(axis=-1), atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_a_linear_differential_equation_equals_its_discretization(method):
    assert_same_estimators(*flowing(method), Y, 2e-9, CALLS if method == "extended" else FILTER_AND_SMOOTHER)


@pytest.mark.parametrize(
    "changes",
    [
        {"A": np.array([[-400.0, 2], [3, -1.5]])},
        {"A": np.array([[0.1, 30], [-29, -0.2]])},
        {"x0": [0, 0], "P0": 0.0},
        {"x0": [1e6, 0]},
    ],
)
@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_the_integrator_keeps_its_accuracy_on_fast_modes_and_from_awkward_starts(method, changes):
    ours, theirs = flowing(method, **changes)
    assert_same(ours.smooth(Y), theirs.smooth(Y), 2e-7)


def test_a_chain_of_integrators_can_start_from_nothing():
    A, density = np.eye(4, k=1), np.diag([0, 0, 0, 1.0])
    model = fe.ContinuousDiscrete(
        lambda x, t, u: A @ x, lambda x, t, u: x[0], density, 1, times=[0, 3], x0=[0] * 4, P0=0
    )
    assert_allclose(model.filter([np.nan] * 2).cov[1], fe.discretize(A, density, 3.0).Q, rtol=1e-8)


def heart(x, t, u):
    return np.array([x[1], u[0] * np.cos(t) - x[1] - x[0] - x[0] ** 2 * x[1]])


@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_a_nonlinear_differential_equation_agrees_with_scipy(method):
    def jacobian(x, t, k):
        return np.array([[0, 1], [-1 - 2 * x[0] * x[1], -1 - x[0] ** 2]])

    model = fe.ContinuousDiscrete(heart, radar, Q, R, times=TIMES, method=method, **PRIOR)
    move = oracle.flow(lambda x, t, k: heart(x, t, INPUTS[k]), jacobian, Q, TIMES, method)
    extended = oracle.tangent(by_step(radar), by_step(radar_jacobian), R)
    assert_textbook(model, move, extended if method == "extended" else oracle.unscented(by_step(radar), R), 1e-8)


def test_the_error_of_a_long_path_follows_rtol():
    times, x0 = np.array([0, 7, 30.0]), np.array([2.0, 0.0])
    expected = solve_ivp(lambda t, x: heart(x, t, [3]), (0, 30), x0, "DOP853", times, rtol=1e-13, atol=1e-13).y.T
    for rtol in (1e-5, 1e-8, 1e-11):
        model = fe.ContinuousDiscrete(heart, radar, 0, R, times=times, x0=x0, P0=0, rtol=rtol)
        error = abs(model.filter(np.full((4, 3, 2), np.nan), u=[3] * 3).mean - expected).max()
        assert rtol / 1000 < error < 5 * rtol


@pytest.mark.parametrize("pair", [linear_pair, flowing])
def test_simulations_have_the_moments_of_the_model_and_belong_to_their_trajectory(pair):
    ours, theirs = pair()
    x, y = ours.simulate(4, 40_000, seed=1)
    for draws, observations in ((x, False), (y, True)):
        prior = theirs.forecast(np.empty((0, 2)), 4, observations=observations)
        assert_allclose(draws.mean(axis=0), prior.mean, atol=0.02)
        assert_allclose([np.cov(step.T) for step in draws.swapaxes(0, 1)], prior.cov, atol=0.03)
    whitened = theirs.innovations(y).mean / theirs.innovations(y).std
    assert abs(np.mean(whitened[:, 1:] * whitened[:, :-1])) < 0.01
    assert_array_equal(ours.simulate(3, 5, seed=1, first=11).observations, y[11:16, :3])


def test_a_long_simulation_without_noise_follows_the_functions():
    u, model = np.sin(np.arange(2100.0)), pendulum(Q=0, R=0, P0=0, times=None)
    x, y = model.simulate(2100, seed=0, u=u)
    assert_allclose(x[1:], swing(x[:-1].T, np.arange(2099), [u[:-1]]).T, atol=1e-13)
    assert_allclose(y, radar(x.T, None, [u]).T, atol=1e-13)


def test_a_simulated_double_well_reaches_its_stationary_law():
    model = fe.ContinuousDiscrete(
        lambda x, t, u: x - x**3, lambda x, t, u: x, 0.5, 1, times=np.arange(40) / 4, x0=0, P0=1
    )
    grid = np.linspace(-4, 4, 2001)
    density = np.exp((grid**2 / 2 - grid**4 / 4) * 2 / 0.5)
    assert_allclose(
        np.mean(model.simulate(40, 8000, seed=2).signal[:, 20:] ** 2), density @ grid**2 / density.sum(), rtol=0.02
    )


@pytest.mark.parametrize(
    "model", [pendulum(), pendulum("linearized"), fe.ContinuousDiscrete(heart, radar, Q, R, times=TIMES, **PRIOR)]
)
def test_a_stream_is_the_batch_filter_also_after_pickling(model):
    stream, whole = model.stream(5), model.filter(SEEN, u=INPUTS)
    for k in range(12):
        if k in (0, 7):
            stream = pickle.loads(pickle.dumps(stream))
            assert_same(stream.forecast(3, u=INPUTS[k:]), model.forecast(SEEN[:, :k], 3, u=INPUTS))
        now = stream.update(SEEN[:, k], u=np.tile(INPUTS[k], (5, 1)) if k % 3 == 2 else INPUTS[k])
        assert_array_equal(now.mean, whole.mean[:, k])
        assert_array_equal(now.cov, whole.cov[:, k])


def test_a_scalar_stream_runs_to_its_last_time_and_survives_an_error():
    model = fe.ContinuousDiscrete(lambda x, t, u: x - x**3, lambda x, t, u: x, 0.5, 1, times=[0, 1], x0=0.5, P0=1)
    stream = model.stream()
    stream.update(1.0)
    with pytest.raises(ValueError, match="infinite"):
        stream.update(np.inf)
    assert stream.update(2.0).mean == model.filter([1, 2]).mean[1]
    with pytest.raises(ValueError, match="times must have at least 3"):
        stream.update(0.0)
