"""The fused kernel gives the bits of the separate ones, whose scores the other tests check against NumPy."""

import pickle
from functools import partial

import cloudpickle
import numpy as np
import pytest
from study_models import EVERYTHING, assert_same_bits, assert_scores

import fastest as fe
from fastest.study import fusion
from fastest.study.measures import MeasureOptions
from fastest.study.trial import Trial

LEVEL = fe.StateSpace(F=0.95, H=1.0, Q=0.1, R=0.5, P0="stationary")


@pytest.fixture
def fused(monkeypatch):
    """A study by the fused kernel, however short, with the names that this scored and the same study without it."""
    score = fusion.FusedKernel.score

    def run(*arguments, **options):
        names = set()

        def spy(self, first, block, sums, survey):
            draws = score(self, first, block, sums, survey)
            names.update(key.name for key in sums.of if first)
            return draws

        plain = fe.monte_carlo(*arguments, **options)
        with monkeypatch.context() as patch:
            patch.setattr(fusion, "WORTH_COMPILING", 0)
            patch.setattr(fusion.FusedKernel, "score", spy)
            study = fe.monte_carlo(*arguments, **options)
        assert_same_bits(study, plain)
        return study, names

    return run


@pytest.mark.parametrize(("steps", "trajectories"), [(1, 16), (7, 101), (151, 5003)])
def test_a_filter_is_scored_on_the_draws_of_simulate(fused, steps, trajectories):
    study, names = fused(LEVEL, steps, trajectories, seed=4)
    x, y = LEVEL.simulate(steps, trajectories, seed=4)
    assert names == {"filter"}
    assert_scores(study["filter"], LEVEL.filter(y).mean - x)


def test_every_kind_of_estimator_shares_a_study_with_all_the_measures(fused):
    model = fe.StateSpace(
        [[1, 1], [0, 0.9]], [1, 0], np.diag([0.1, 0.2]), 0.5, P0=2.0, x0=[1, 2], B=[0.5, 1], S=[[0.1], [0]]
    )
    ours = {
        "filter": model.filter,
        "mistuned": partial(model.replace(R=2.0, x0=0).predict, cov=False),
        "ahead": partial(model.predict, ahead=3),
        "lag": partial(model.smooth, lag=2),
        "smoother": model.smooth,
        "point": partial(model.fixed_point, at=4),
    }
    estimators = {"other": lambda y, u: 0.9 * y * [1, 0]} | ours
    options = {"u": np.sin(np.arange(70)), "measure": EVERYTHING, "components": {"level": [0]}}
    assert fused(model, 70, 203, estimators, **options)[1] == set(ours)


def test_a_channel_loses_and_delays_the_same_observations(fused):
    """The first is so long that its gains settle, after which the separate kernels take eight steps at a time."""
    signal = fe.cov.arma([0.9], [], 0.1)
    model = fe.SignalModel(signal, 0.5, presence=0.72, presence_again=0.8)
    estimators = {"filter": model.filter, "back": partial(model.filter, backward=True)}
    assert fused(model, 151, 64, estimators)[1] == {"filter"}
    assert fused(fe.SignalModel(signal, 0.5, delay=0.2), 9, 64, {"plain": LEVEL.filter})[1] == {"plain"}


def test_complex_errors_have_the_same_moments(fused):
    model = fe.SignalModel(fe.cov.exponential(1.0, 3.0, pseudo=0.5), 0.5)
    estimators = {"widely": model.filter, "strictly": model.strictly_linear().filter}
    assert "widely" in fused(model, 21, 64, estimators, measure=["nees"])[1]


def test_a_diffuse_prior_and_inputs_by_trajectory_go_the_plain_way(fused):
    assert not fused(LEVEL, 5, 32, {"diffuse": LEVEL.replace(P0="diffuse").filter})[1]
    assert not fused(LEVEL.replace(B=1.0), 5, 32, u=np.arange(160.0).reshape(32, 5, 1))[1]


def test_an_overflow_in_a_later_block_is_reported_as_without_the_kernel(monkeypatch):
    model = LEVEL.replace(F=1e77, P0=1.0, Q=0.0, x0=0.0)
    monkeypatch.setattr(fusion, "WORTH_COMPILING", 0)
    with pytest.raises(fe.EstimationError, match="the simulation overflows at step 4"):
        fe.monte_carlo(model, 5, 4000, {"filter": LEVEL.filter})


def test_another_process_makes_its_own_kernel():
    trial = Trial(LEVEL, 9, {"filter": LEVEL.filter}, 0, None, None, MeasureOptions(frozenset(), {}), 10**9)
    info = trial.begin(8).info
    assert info.is_fused
    np.testing.assert_equal(pickle.loads(cloudpickle.dumps(trial)).sums(info, 64, 64), trial.sums(info, 64, 64))
