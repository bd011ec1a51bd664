"""`SignalModel` against known figures, other libraries, and bad input."""

import math

import celerite2
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastest as fe

AR1 = fe.cov.arma([0.95], [], 0.1)


def error_variances(model, y, step, lag):
    return [e.var[step] for e in (model.predict(y), model.filter(y), model.smooth(y, lag), model.smooth(y))]


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        (0.16, [0.2990113263, 0.1042279558, 0.0914904263, 0.0911124180]),
        (0.25, [0.3182292851, 0.1400091888, 0.1196067108, 0.1185560329]),
        (0.81, [0.3956806125, 0.2658260345, 0.2177778756, 0.2093435970]),
    ],
)
def test_white_noise_figures(large_path, noise, expected):
    signal = fe.cov.arma([0.35, 0.55], [], 0.25)
    assert_allclose(signal.dense([0]), 0.9072580645, atol=5e-11, rtol=0)
    assert_allclose(error_variances(fe.SignalModel(signal, noise), np.zeros(40), 19, 3), expected, atol=5e-11, rtol=0)


@pytest.mark.parametrize(
    ("again", "expected"),
    [
        (0.72, [0.3531411757, 0.2804886111, 0.1854964603, 0.1844359152]),
        (0.7926, [0.3960479427, 0.3280308966, 0.2481823659, 0.2475845185]),
        (0.88333, [0.4412616691, 0.3781292613, 0.3136320010, 0.3133517279]),
    ],
)
def test_uncertain_observation_figures(large_path, again, expected):
    model = fe.SignalModel(AR1, 0.5, presence=0.72, presence_again=again)
    assert_allclose(error_variances(model, np.zeros(50), 24, 8), expected, atol=5e-11, rtol=0)


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (1, [1.0256410256, 0.5115092502, 0.2667504393, 0.2646249196]),
        (15, [0.3615105193, 0.2907311451, 0.1941148956, 0.1928033469]),
        (30, [0.3925898336, 0.3245226636, 0.2067063369, 0.2047062024]),
    ],
)
def test_random_delay_figures(large_path, step, expected):
    delay = fe.per_step(np.repeat([0.1, 0.2, 0.5], [12, 12, 27]))
    model = fe.SignalModel(AR1, 0.9, coloured=fe.cov.arma([0.5], [], 0.075), delay=delay)
    assert_allclose(error_variances(model, [np.nan] + [0] * 50, step, 8), expected, atol=5e-11, rtol=0)


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        (0.25, [0.0595761828, 0.0349963110, 0.0349958885]),
        (1, [0.1264748586, 0.0713792087, 0.0713755998]),
        (3, [0.2364437708, 0.1305948220, 0.1303145418]),
    ],
)
def test_correlated_noise_figures(large_path, noise, expected):
    model = fe.SignalModel(
        fe.cov.exponential(1, 1),
        noise,
        times=np.arange(1, 101) / 100,
        cov_zv=fe.cov.factorized(lambda t: 0.1 * t**2, lambda s: s**3),
        cov_vz=fe.cov.factorized(lambda t: t**3, lambda s: 0.1 * s**2),
    )
    assert_allclose(model.fixed_point(np.zeros(100), 14).var[[0, 35, 85]], expected, atol=5e-11, rtol=0)


def test_uneven_times_agree_with_celerite2():
    rng = np.random.default_rng(0)
    times, noise = np.cumsum(rng.exponential(size=2000)), rng.uniform(0.1, 0.5, 2000)
    model = fe.SignalModel(fe.cov.exponential(1.5, 20) + fe.cov.exponential(0.5, 2), fe.per_step(noise), times=times)
    y = model.simulate(2000, seed=1).observations
    kernel = celerite2.terms.RealTerm(a=1.5, c=1 / 20) + celerite2.terms.RealTerm(a=0.5, c=1 / 2)
    peer = celerite2.GaussianProcess(kernel, t=times, diag=noise)
    assert_allclose(model.loglik(y), peer.log_likelihood(y), rtol=1e-12)
    assert_allclose(model.smooth(y).mean, peer.predict(y), atol=1e-10)


@pytest.mark.parametrize("times", [None, np.arange(1e6)])
def test_an_ar1_signal_over_a_million_steps_equals_its_state_space_twin(times):
    twin = fe.StateSpace(0.5, 1.0, 0.75, 0.5, P0="stationary")
    model = fe.SignalModel(fe.cov.exponential(1.0, -1 / np.log(0.5)), 0.5, times=times)
    y = twin.simulate(1_000_000, seed=0).observations
    ours, expected = model.smooth(y), twin.smooth(y)
    assert_allclose(ours.mean, expected.mean, atol=1e-12)
    assert_allclose(ours.var, expected.var, rtol=1e-12)
    assert_allclose(model.loglik(y), twin.loglik(y), rtol=1e-11)
    assert_allclose(model.gains(50), twin.gains(50), rtol=1e-12)


def test_factors_work_for_as_long_as_their_values_are_finite(large_path):
    """The textbook recursion on these factors overflows at step 513."""
    model = fe.SignalModel(fe.cov.factorized(lambda t: 0.5**t, lambda s: 2.0**s), 0.5)
    y = np.random.default_rng(0).normal(size=1100)
    expected = fe.StateSpace(0.5, 1.0, 0.75, 0.5, P0="stationary").smooth(y[:1000])
    assert_allclose(model.smooth(y[:1000]).mean, expected.mean, atol=1e-12)
    with pytest.raises(fe.EstimationError, match=r"factor B overflows.* step 1024.*named covariances"):
        model.smooth(y)


def test_factors_that_underflow_are_refused(large_path):
    signal = fe.cov.factorized(lambda t: 1e-100 * 0.5**t, lambda s: 2.0**s)
    with pytest.raises(fe.EstimationError, match=r"factor A underflows at step"):
        fe.SignalModel(signal, 1e-100).filter(np.zeros(1000))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_a_signal_do_not_matter(large_path, unit):
    def estimate(unit):
        model = fe.SignalModel(unit**2 * AR1, 0.0, presence=0.8, delay=0.3, coloured=fe.cov.exponential(unit**2, 2))
        return model.smooth(unit * np.sin(np.arange(30)))

    assert_allclose(estimate(unit).mean, unit * estimate(1.0).mean, rtol=1e-10)
    assert_allclose(estimate(unit).var, unit**2 * estimate(1.0).var, rtol=1e-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"presence": 1.2}, r"presence must be a probability.* 1\.2"),
        ({"delay": fe.per_step([0.1, -0.1])}, r"delay\[1\] is -0\.1"),
        ({"delay": [0.1, 0.2]}, "delay must be one probability, or wrapped"),
        ({"presence": 0.9, "presence_again": 0.5}, "no law has presence_again"),
        ({"times": [0, 1, 0.5]}, r"times must increase; times\[2\]"),
        ({"noise": -1}, "noise must be positive"),
        ({"signal": 1.0}, "signal must be a covariance"),
        ({"coloured": fe.cov.wiener(np.eye(2))}, r"coloured must be a covariance of size \(1, 1\)"),
        ({"gain": np.ones((2, 2))}, r"gain must have shape \(2, 1\)"),
        ({"gain": 1j}, r"as_proper\(\) or signal.as_real"),
        ({"noise_pseudo": 0.1}, r"as_proper\(\) or signal.as_real"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fe.SignalModel(**{"signal": AR1, "noise": 0.5, **arguments})


def test_a_model_that_is_too_short_for_the_call_says_which_argument_is():
    with pytest.raises(ValueError, match="times must hold at least 5 times"):
        fe.SignalModel(AR1, 0.5, times=[1, 2, 3]).forecast(np.zeros(3), 2)
    with pytest.raises(ValueError, match="presence must have at least 3 steps"):
        fe.SignalModel(AR1, 0.5, presence=fe.per_step([0.5, 0.5])).filter(np.zeros(3))


def test_simulate_refuses_probabilities_that_it_has_no_law_for():
    with pytest.raises(ValueError, match="no law for these probabilities"):
        fe.SignalModel(AR1, 0.5, presence=0.6, presence_again=0.5).simulate(5)


@pytest.mark.parametrize("method", ["filter", "loglik", "smooth"])
def test_a_cross_covariance_that_is_too_large_is_reported_with_its_step(large_path, method):
    cross = fe.cov.factorized(lambda t: 5.0 * (t >= 3), lambda s: 1.0 * (s >= 3))
    with pytest.raises(fe.EstimationError, match="error variance at step 3 is negative"):
        getattr(fe.SignalModel(fe.cov.exponential(1, 1), 1.0, cov_zv=cross), method)(np.zeros(6))


def test_swapped_factors_belong_to_no_process(large_path):
    with pytest.raises(fe.EstimationError, match=r"at step 1 is negative.*no process"):
        fe.SignalModel(fe.cov.factorized(math.exp, lambda s: math.exp(-s)), 0.1).filter(np.zeros(6))
    with pytest.raises(fe.EstimationError, match="variance of signal is not positive semidefinite at step 2"):
        fe.SignalModel(fe.cov.factorized(lambda t: 1.5 - t, lambda s: s), 0.1).filter(np.zeros(6))
