"""Markov covariances: their order, their models, and estimation from the future."""

import numpy as np
import pytest
from channels import assert_moments
from numpy.testing import assert_allclose
from oracles import channel

import fastest as fe


def r(t, s):
    return (t / 100 + 1) ** (1 / 6) * (s / 100) ** 4


def pseudo(t, s):
    return 1j * (s / 100) ** 4


def both_rates(sign):
    return lambda t, s: (np.exp(-3 * (t - s)) + sign * np.exp(-(t - s))) / 2


def of_lag(cov, pseudo=False):
    column = cov.dense(range(40), pseudo=pseudo)[:, 0]
    return lambda t, s: column[np.asarray(t - s, int)]


@pytest.mark.parametrize(
    ("noise_pseudo", "expected"), [(0.25, [0.0399453184, 0.0306209988]), (0.8, [0.0279395265, 0.0228439969])]
)
def test_markov_signal_figures(large_path, noise_pseudo, expected):
    signal, y = fe.cov.markov(r, np.arange(1, 101), pseudo=pseudo), np.zeros(100)
    assert signal.order == 1
    assert_allclose(np.asarray(signal.forward.F)[[0, 49]], [1.4963026553, 1.0087647625], atol=5e-11, rtol=0)
    assert_allclose(np.asarray(signal.forward.F_conj)[[0, 49]], [-0.4954802748j, -0.0081920315j], atol=5e-11, rtol=0)
    model = fe.SignalModel(signal, 1, noise_pseudo=noise_pseudo)
    ours = model.filter(y), model.filter(y, backward=True), model.strictly_linear().filter(y, backward=True)
    assert_allclose([e.var[49] for e in ours], [*expected, 0.0366275750], atol=5e-11, rtol=0)
    backward = signal.backward.replace(R=1, R_pseudo=noise_pseudo)
    ours = backward.filter(y), backward.strictly_linear().filter(y)
    assert_allclose([e.var[50] for e in ours], [expected[1], 0.0366275750], atol=5e-11, rtol=0)


def test_a_signal_can_be_markov_only_with_its_conjugate():
    signal = fe.cov.markov(both_rates(1), range(30), pseudo=both_rates(-1))
    assert signal.order == 1
    assert_allclose(signal.forward.F, both_rates(1)(1, 0))
    assert_allclose(signal.forward.F_conj, both_rates(-1)(1, 0))
    with pytest.raises(ValueError, match="not Markov of any order up to 8"):
        fe.cov.markov(both_rates(1), range(30))


AR3 = fe.cov.arma([0.5, -0.3, 0.2], [], 1.0)
WIDE_AR2 = fe.cov.arma([0.5j], [], 1.0, ar_conj=[0.1, 0.3], noise_pseudo=0.4)


@pytest.mark.parametrize("case", ["real", "complex", "real as complex", "bridge", "sinusoid"])
def test_both_models_have_the_covariance_that_they_came_from(large_path, case):
    function, other, order = {
        "real": (of_lag(AR3), None, 3),
        "complex": (of_lag(WIDE_AR2), of_lag(WIDE_AR2, True), 2),
        "real as complex": (of_lag(AR3), of_lag(AR3), 3),
        "bridge": (lambda t, s: s * (11 - t), None, 1),
        "sinusoid": (lambda t, s: np.cos(t - s), None, 2),
    }[case]
    times = np.arange(12.0)
    signal, K = fe.cov.markov(function, times, pseudo=other), channel.covariance(function, times)
    J = K if other is None else channel.covariance(other, times, conjugate=False)
    assert signal.order == order
    assert_allclose(signal.dense(times), K, atol=1e-11)
    assert_allclose(signal.dense(times[2::3], pseudo=True), J[2::3, 2::3], atol=1e-11)
    for model, direction in ((signal.forward, 1), (signal.backward, -1)):
        z = model.simulate(12, 5000, seed=0).observations[:, ::direction]
        assert_moments(z, z, K)
        assert_moments(z, z.conj(), J)


def test_a_given_order_is_checked():
    assert fe.cov.markov(of_lag(AR3), range(20), order=4).order == 4
    with pytest.raises(ValueError, match="not Markov of order 2: at t = 3"):
        fe.cov.markov(of_lag(AR3), range(20), order=2)


def test_many_times_are_tested_at_a_spread_of_lags():
    assert fe.cov.markov(lambda t, s: np.exp(s - t), np.arange(2000) / 10).order == 1
    with pytest.raises(ValueError, match="not Markov"):
        fe.cov.markov(lambda t, s: np.exp(s - t) + 1e-3 * (t - s > 100), np.arange(2000) / 10, order=1)


def test_moments_that_no_process_has_are_refused():
    with pytest.raises(ValueError, match=r"at least 0 and \|pseudo"):
        fe.cov.markov(r, [1, 2, 3], pseudo=lambda t, s: 2 * r(t, s))
    with pytest.raises(ValueError, match="covariance of no process"):
        fe.cov.markov(lambda t, s: np.exp(t - s), [1, 2, 3])
    with pytest.raises(ValueError, match="times must be those of the Markov covariance"):
        fe.SignalModel(fe.cov.markov(r, [1, 2, 3]), 1, times=[1, 3])
