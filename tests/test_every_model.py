"""One model of each kind, end to end. It needs no optional library, so it also runs on the oldest dependencies."""

import gc
import multiprocessing
import weakref
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from channels import EFFECTS, assert_channel_projects, random_channel
from matplotlib.figure import Figure
from nonlinear_models import growth
from numpy.testing import assert_allclose
from oracles import chaos, dense
from scipy.linalg import solve_discrete_are
from statespace.test_oracle import random_problem
from study_models import assert_same_bits

import fastest as fe

MODELS = {
    "state space": lambda: fe.StateSpace(0.9, 1, 0.1, 0.5, P0="stationary"),
    "complex": lambda: fe.StateSpace(0.9j, 1, 0.1, 0.5, P0=1, Q_pseudo=0.05),
    "signal": lambda: fe.SignalModel(fe.cov.factorized(lambda t: 1.0, lambda s: s + 1), 0.5, presence=0.8),
    "observed signal": lambda: fe.SignalModel(fe.cov.wiener(0.1), 0.5, observe=lambda z, t: np.sin(z)),
    "nonlinear": lambda: fe.Nonlinear(lambda x, t, u: np.sin(x), lambda x, t, u: x, 0.1, 0.5, x0=0.0, P0=1.0),
    "continuous": lambda: fe.ContinuousDiscrete(
        lambda x, t, u: -(x**3), lambda x, t, u: x, 0.1, 0.5, times=np.arange(10) / 5, x0=0.0, P0=0.1
    ),
    "particle": lambda: growth(method="particle", particles=100),
    "switching": lambda: fe.Switching([fe.StateSpace(0.9, H, 0.1, 0.5, P0=1) for H in (1, 0)], [[0.7, 0.3]] * 2),
    "chaos": lambda: fe.chaos.NoisyOrbit(fe.chaos.tent(1.8), snr_db=20),
}


def test_kalman_estimators_on_the_lanes_meet_the_oracle():
    rng = np.random.default_rng(0)
    model, joints, y, _ = random_problem(rng, 4, 2, 5, 11, by_step=True)
    dense.assert_projects(model, joints, dense.with_gaps(rng, y, "own"))


def test_a_channel_with_every_effect_is_projected_on_the_large_path(large_path):
    rng = np.random.default_rng(0)
    model, joint = random_channel(rng, EFFECTS, 2, 1, 4 + dense.EXTRA, is_complex=True)
    assert_channel_projects(rng, model, joint, 4, 9, "few", widely=True)


def test_a_nonlinear_filter_of_a_linear_model_meets_the_oracle():
    model = fe.Nonlinear(lambda x, t, u: 0.9 * x, lambda x, t, u: np.log(np.exp(x)), 0.1, 0.5, x0=0.0, P0=1.0)
    one = np.ones((1, 1, 1))
    joint = dense.state_space(6, 0.9 * one, one, 0.1 * one, 0.5 * one, one[0], [0.0], 0 * one, [[0.0]], [[0.0]])
    y = model.simulate(6, 9, seed=0).observations
    assert_allclose(model.smooth(y).mean[8], joint.rows(y[8], [(k, 0, 6) for k in range(6)])[0][:, 0])


@pytest.mark.parametrize("method", ["envelope", "exhaustive"])
def test_chaotic_searches_meet_the_oracle(method):
    model = MODELS["chaos"]()
    y = model.simulate(6, 9, seed=0).observations
    assert_allclose(model.map.estimate(y, method=method).cost, [chaos.least_cost(model.map, row) for row in y])


def test_the_steady_state_the_stream_and_levinson_agree_on_an_ar1_signal():
    model, y = MODELS["state space"](), np.sin(np.arange(50))
    autocov, stream = 0.9 ** np.arange(50) * 0.1 / 0.19, model.stream()
    levinson = fe.Stationary(autocov + 0.5 * np.eye(50)[0], cross=autocov).filter(y)
    assert_allclose([stream.update(value).mean for value in y], levinson.mean, atol=1e-12)
    assert_allclose(model.steady_state().predicted_cov, solve_discrete_are(0.9, 1, 0.1, 0.5)[0, 0])


@pytest.mark.filterwarnings("ignore:the cloud of particles collapsed")
@pytest.mark.parametrize("kind", [kind for kind in MODELS if kind != "chaos"])
def test_the_data_and_the_result_are_freed_at_once_when_dropped(kind):
    model = MODELS[kind]()
    y = model.simulate(10, 9, seed=0).observations.copy()
    np.fill_diagonal(y, np.nan)  # each trajectory has its own gap
    model.filter(y.copy())  # the compiler's garbage may hold its arguments
    gc.disable()
    try:
        held = [weakref.ref(array) for array in (y, model.filter(y).mean)]
        del y
        assert [array() is None for array in held] == [True, True]
    finally:
        gc.enable()


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize("kind", MODELS)
def test_a_study_has_the_same_bits_in_another_process_and_after_a_resume(kind, pool, tmp_path):
    model, checkpoint = MODELS[kind](), tmp_path / "checkpoint.npz"
    study = fe.monte_carlo(model, 10, 501, seed=3)
    fe.monte_carlo(model, 10, 99, seed=3, checkpoint=checkpoint)
    assert_same_bits(fe.monte_carlo(model, 10, 501, seed=3, checkpoint=checkpoint, executor=pool), study)
    assert study.plot(Figure().subplots()).lines
