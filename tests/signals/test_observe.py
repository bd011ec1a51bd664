"""`SignalModel(observe=h)` against the linear models, and against dense projection."""

import pickle

import numpy as np
import pytest
from nonlinear_models import CALLS, assert_same, assert_same_estimators, with_gaps
from numpy.testing import assert_allclose
from oracles.nonlinear import observed_signal

import fastest as fe
from fastest.recipes import catalogue

rng = np.random.default_rng(0)
TIMES = np.arange(1, 14) / 20
REAL = with_gaps(rng.normal(size=(5, 10)))
COMPLEX = 1 + 0.5 * (REAL + 1j * rng.normal(size=(5, 10)))
FEW_CALLS = [CALLS[0], CALLS[6]]


@pytest.fixture(autouse=True)
def linear_twins_on_the_large_path(monkeypatch):
    """Which is compiled once for all sizes. The models under test stay on their own path."""
    monkeypatch.setattr("fastest.linear.system.System.is_large", True)
    monkeypatch.setattr("fastest.linear.system.UNROLLED_APPLY", 0)


def test_a_linear_function_is_a_gain_with_coloured_and_correlated_noise():
    cross = fe.cov.factorized(lambda t: 0.1 * t, lambda s: s)
    noises = {"noise": 0.5, "coloured": fe.cov.exponential(0.2, 0.1), "cov_zv": cross, "cov_vz": cross, "times": TIMES}
    ours = fe.SignalModel(fe.cov.exponential(1, 1), observe=lambda z, t: (1 + t) * z, **noises)
    theirs = fe.SignalModel(fe.cov.exponential(1, 1), gain=fe.per_step(1 + TIMES), **noises)
    backwards = [(name, (), {"backward": True}) for name in ("filter", "predict")]
    assert_same_estimators(ours, theirs, REAL, calls=CALLS + backwards)


def test_a_real_signal_may_have_several_nonlinear_sensors():
    signal, y = fe.cov.arma([0.6, 0.2], [], 0.3), with_gaps(rng.normal(size=(5, 10, 2)))
    model = fe.SignalModel(signal, 0.2, observe=lambda z, t: [np.sin(z + t), np.exp(z)])
    got = model.smooth(y)
    project = observed_signal(
        signal.dense(np.arange(10)),
        0.2 * np.eye(20),
        lambda z, k: np.r_[np.sin(z + k), np.exp(z)],
        lambda z, k: np.array([np.cos(z + k), np.exp(z)]),
        y[0],
    )
    mean, cov = zip(*[project(k, 10) for k in range(10)], strict=True)
    assert_allclose(got.mean[0], np.ravel(mean), atol=1e-11)
    assert_allclose(got.cov[0], np.ravel(cov), atol=1e-11)


def twisted(z, t):
    return np.exp(1j * z) + 0.3 * np.conj(z)


@pytest.mark.parametrize("strict", [False, True])
def test_a_complex_signal_is_the_projection_on_its_linearised_observations(strict):
    def parts(z, k):
        return np.array([twisted(complex(*z), k)]).view(float)

    def jacobian(z, k):
        slope = 1j * np.exp(1j * complex(*z))
        return np.array([[slope.real + 0.3, -slope.imag], [slope.imag, slope.real - 0.3]])

    model = fe.SignalModel(fe.cov.wiener(2.0, pseudo=0.6), 1.0, noise_pseudo=0.4, times=TIMES, observe=twisted)
    model, J = model.strictly_linear() if strict else model, np.kron(np.eye(10), [[0, -1], [1, 0]])
    Kzz = np.kron(np.minimum.outer(TIMES[:10], TIMES[:10]), np.diag([1.3, 0.7]))
    y = np.where(np.isnan(COMPLEX[0]), complex(np.nan, np.nan), COMPLEX[0]).view(float).reshape(10, 2)
    averaged = (lambda K: (K + J @ K @ J.T) / 2) if strict else None
    project = observed_signal(Kzz, np.kron(np.eye(10), np.diag([0.7, 0.3])), parts, jacobian, y, averaged)
    for got, spans in [
        (model.predict(COMPLEX), [(k, k) for k in range(10)]),
        (model.filter(COMPLEX), [(k, k + 1) for k in range(10)]),
        (model.fixed_point(COMPLEX, 2), [(2, k + 1) for k in range(2, 10)]),
    ]:
        mean, cov = zip(*[project(*span) for span in spans], strict=True)
        assert_allclose(got.mean[0], np.array(mean) @ [1, 1j], atol=1e-11)
        assert_allclose(got.var[0], np.trace(cov, axis1=1, axis2=2), atol=1e-11)
        assert (got.pseudo_cov is None) == strict


def test_strictly_linear_estimators_of_a_real_signal_with_a_complex_gain_are_the_linear_ones():
    arguments = {"signal": fe.cov.exponential(1, 1).as_real(), "noise": 0.5, "noise_pseudo": 0.2j, "times": TIMES}
    arguments["cov_zv"] = fe.cov.factorized(lambda t: 0.1, lambda s: s, lambda s: s)
    ours, theirs = fe.SignalModel(observe=lambda z, t: 2j * z, **arguments), fe.SignalModel(gain=2j, **arguments)
    assert_same_estimators(ours.strictly_linear(), theirs.strictly_linear(), COMPLEX, calls=FEW_CALLS)


def test_a_stream_is_the_batch_filter_also_after_pickling():
    widely = fe.SignalModel(fe.cov.wiener(2.0, pseudo=0.6), 1.0, times=TIMES, observe=lambda z, t: twisted(z, t))
    for model in (widely, widely.strictly_linear()):
        stream, whole = model.stream(5), model.filter(COMPLEX)
        for k in range(10):
            stream = pickle.loads(pickle.dumps(stream))
            assert_allclose(stream.update(COMPLEX[:, k]).mean, whole.mean[:, k], atol=1e-13)
        assert_same(stream.forecast(3), model.forecast(COMPLEX, 3))


def test_a_simulation_is_the_function_of_the_signal_plus_the_noise_of_the_linear_model():
    linear = fe.SignalModel(fe.cov.wiener(2.0, pseudo=0.6), 1.0, noise_pseudo=0.4, times=TIMES)
    (z, y), expected = linear.replace(observe=twisted).simulate(13, 9, seed=3), linear.simulate(13, 9, seed=3)
    assert_allclose(z, expected.signal)
    assert_allclose(y - twisted(z, TIMES), expected.observations - z, atol=1e-13)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"observe": 3}, TypeError, "observe must be a function"),
        ({"observe": lambda z: z}, TypeError, "observe raised TypeError"),
        ({"observe": lambda z, t: np.exp(1j * z)}, TypeError, "observe returned complex values"),
        ({"noise": np.eye(2)}, ValueError, "observe must return 2 values"),
        ({"gain": 2}, ValueError, "gain cannot be combined"),
        ({"presence": 0.5}, ValueError, "presence cannot be combined"),
        ({"delay": fe.per_step([0, 0.5])}, ValueError, "delay cannot be combined"),
    ],
)
def test_a_bad_function_or_combination_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        fe.SignalModel(fe.cov.wiener(1.0), 1.0, observe=lambda z, t: z).replace(**changes).filter(np.ones((3, 2)))


def test_a_phase_that_is_lost_diverges_alone():
    model = fe.SignalModel(fe.cov.wiener(2.0, pseudo=0.6), 1.0, noise_pseudo=0.4, times=TIMES, observe=twisted)
    y = COMPLEX.copy()
    y[1, 3:5] = 1e9, 1
    with pytest.warns(RuntimeWarning, match="1 of 5 trajectories diverged"):
        got = model.fixed_point(y, 2).mean
    assert np.isnan(got[1, -1])
    assert_allclose(np.delete(got, 1, axis=0), np.delete(model.fixed_point(COMPLEX, 2).mean, 1, axis=0), rtol=1e-14)


def test_there_are_no_gains_without_data():
    with pytest.raises(TypeError, match="depend on the data"):
        fe.SignalModel(fe.cov.wiener(1.0), 1.0, observe=lambda z, t: z).gains(3)


def test_in_the_phase_modulation_study_widely_linear_beats_strictly_linear():
    study = catalogue()["phase-modulation"].run()
    assert study.trajectories == 5000
    for case in ("filter", "fixed point"):
        widely, strictly = study[case, "widely linear"], study[case, "strictly linear"]
        assert widely.mse.mean() < strictly.mse.mean()
        assert_allclose(widely.mse.mean(), widely.predicted.mean(), rtol=0.1)
