"""One scan gives the bits of separate calls, whose scores the other tests check against NumPy."""

import pickle
from functools import partial

import cloudpickle
import numpy as np
import pytest
from processes import triggered, volatility
from study_models import EVERYTHING, Walk, assert_same_bits, assert_scores

import fastest as fe
from fastest.study import fusion
from fastest.study.measures import MeasureOptions
from fastest.study.trial import Trial

LEVEL = fe.StateSpace(F=0.95, H=1.0, Q=0.1, R=0.5, P0="stationary")
DRAWS = "the draws"


@pytest.fixture
def fused(monkeypatch):
    """A study, which must equal the one without fusion, and what ran within its scan after the first block."""
    score = Trial._fused_sums

    def run(*arguments, **options):
        names = set()

        def spy(self, scorer, fused, first, *others):
            found = score(self, scorer, fused, first, *others)
            names.update([*fused.blocks, *[DRAWS] * bool(fused.generators)] if first and found else [])
            return found

        with monkeypatch.context() as patch:
            patch.setattr(Trial, "_fused_sums", spy)
            study = fe.monte_carlo(*arguments, **options)
            patch.setattr(fusion, "fuse", lambda *_: None)
            assert_same_bits(study, fe.monte_carlo(*arguments, **options))
        return study, names

    return run


@pytest.mark.parametrize(("steps", "trajectories"), [(1, 16), (7, 101), (151, 3003)])
def test_a_filter_is_scored_on_the_draws_of_simulate(fused, steps, trajectories):
    study, names = fused(LEVEL, steps, trajectories, seed=4)
    x, y = LEVEL.simulate(steps, trajectories, seed=4)
    assert names == {"filter", DRAWS}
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
    assert fused(model, 70, 203, estimators, **options)[1] == {"filter", "mistuned"}


def test_linear_smoothers_of_a_long_study_run_between_two_scans(fused, monkeypatch):
    monkeypatch.setattr("fastest.study.trial.BLOCK_BYTES", 1 << 14)
    monkeypatch.setattr("fastest.study.fusion.BATCH_BYTES", 1 << 14)
    estimators = {"filter": LEVEL.filter, "lag": partial(LEVEL.smooth, lag=2), "smoother": LEVEL.smooth}
    assert fused(LEVEL, 9, 256, estimators, measure=EVERYTHING)[1] == {"filter"}
    assert fused(LEVEL, 9, 300, estimators, measure=EVERYTHING)[1] == {*estimators, DRAWS}
    assert fused(Walk(), 9, 300, estimators)[1] == {"filter"}
    x, y = LEVEL.simulate(9, 1003, seed=0)
    study = fe.monte_carlo(LEVEL, 9, 1003, estimators, error=lambda estimate, truth: 2 * estimate - truth)
    assert_scores(study["smoother"], 2 * LEVEL.smooth(y).mean - x)


def test_a_channel_loses_and_delays_the_same_observations(fused):
    """The first is so long that its gains settle, after which the separate kernels take eight steps at a time."""
    signal = fe.cov.arma([0.9], [], 0.1)
    model = fe.SignalModel(signal, 0.5, presence=0.72, presence_again=0.8)
    estimators = {"filter": model.filter, "back": partial(model.filter, backward=True)}
    assert fused(model, 151, 64, estimators)[1] == {"filter"}
    assert fused(fe.SignalModel(signal, 0.5, delay=0.2), 9, 64, {"plain": LEVEL.filter})[1] == {"plain", DRAWS}
    assert fused(model, 9, 64)[1] == fused(fe.SignalModel(signal, 0.5), 9, 64)[1] == {"filter", DRAWS}


def test_complex_errors_have_the_same_moments(fused):
    model = fe.SignalModel(fe.cov.exponential(1.0, 3.0, pseudo=0.5), 0.5)
    estimators = {"widely": model.filter, "strictly": model.strictly_linear().filter}
    assert "widely" in fused(model, 21, 64, estimators, measure=EVERYTHING)[1]
    assert fused(model, 21, 64)[1] == {"filter", DRAWS}


def test_a_model_that_shows_only_a_part_of_its_state_goes_the_plain_way(fused):
    model = fe.StateSpace(0.9, 1.0, 0.1, 0.5, P0=1.0, F_conj=0.05, Q_pseudo=0.05)
    assert fused(model, 5, 32, {"widely": model.filter, "strictly": model.strictly_linear().filter})[1] == {"widely"}


def test_a_diffuse_prior_and_inputs_by_trajectory_go_the_plain_way(fused):
    assert not fused(LEVEL, 5, 32, {"diffuse": LEVEL.replace(P0="diffuse").filter})[1]
    assert not fused(LEVEL.replace(B=1.0), 5, 32, u=np.arange(160.0).reshape(32, 5, 1))[1]


def test_an_odd_number_of_normals_in_a_step_keeps_the_draws(fused):
    model = fe.StateSpace([[1, 1], [0, 0.9]], [1, 0], np.diag([0.1, 0.2]), 0.5, P0=2.0)
    assert fused(model, 70, 43, measure=EVERYTHING, components={"level": [0]})[1] == {"filter", DRAWS}


def test_nonlinear_models_and_their_filters_compose(fused):
    turn = fe.Nonlinear(lambda x, t, u: x + u[0], lambda x, t, u: np.sin(x), 0.1, 0.5, x0=3.0, P0=1.0, state_angles=[0])
    estimators = {"extended": turn.filter, "ahead": turn.replace(method="unscented").predict}
    assert fused(turn, 9, 43, estimators, u=np.arange(9), measure=EVERYTHING)[1] == {*estimators, DRAWS}
    flow = fe.ContinuousDiscrete(lambda x, t, u: -(x**3), lambda x, t, u: x, 0.1, 0.5, times=range(5), x0=0.0, P0=0.1)
    assert fused(flow, 5, 20)[1] == {"filter", DRAWS}


def test_a_process_and_a_recursion_compose_with_an_error_function(fused):
    estimators = {"own": triggered(1.0).filter, "Kalman": LEVEL.filter}
    options = {"measure": [*EVERYTHING, "sent"], "error": lambda estimate, truth: np.sin(estimate - truth)}
    assert fused(volatility(), 9, 43, estimators, **options)[1] == {*estimators, DRAWS}


def test_filters_run_within_the_scan_on_draws_from_elsewhere(fused):
    switching = fe.Switching([LEVEL, LEVEL.replace(H=0.0)], [[0.7, 0.3]] * 2)
    assert fused(switching, 9, 43)[1] == {"filter"}
    assert fused(Walk(), 9, 43, {"own": triggered(1.0).filter, "raw": lambda y: y})[1] == {"own"}


def test_rare_failures_and_gaps_are_left_to_separate_calls(fused):
    process = fe.Process(
        0.0,
        lambda x, t, u, rng: np.inf if rng.random() < 2e-4 else rng.normal(),
        lambda x, t, u, rng: np.nan if rng.random() < 2e-4 else x + rng.normal(),
    )
    study, names = fused(process, 9, 2000, {"filter": LEVEL.filter})
    with pytest.warns(RuntimeWarning, match="diverged"):
        x, y = process.simulate(9, 2000, seed=0)
    is_kept = np.isfinite(x).all(axis=1)
    assert names == {"filter", DRAWS}
    assert study["filter"].failed == np.sum(~is_kept) > 0
    assert np.isnan(y[is_kept]).any()
    assert_scores(study["filter"], (LEVEL.filter(y).mean - x)[is_kept])


def test_long_runs_of_the_scan_sum_the_same_trajectories(monkeypatch):
    monkeypatch.setattr("fastest.study.trial.BLOCK_BYTES", 1 << 12)
    x, y = LEVEL.simulate(7, 1003, seed=0)
    assert_scores(fe.monte_carlo(LEVEL, 7, 1003)["filter"], LEVEL.filter(y).mean - x)


def test_an_overflow_in_a_later_block_is_reported_as_without_the_scan():
    model = LEVEL.replace(F=1e77, P0=1.0, Q=0.0, x0=0.0)
    with pytest.raises(fe.EstimationError, match="the simulation overflows at step 4"):
        fe.monte_carlo(model, 5, 4000, {"filter": LEVEL.filter})


def test_another_process_makes_its_own_scan():
    trial = Trial(LEVEL, 9, {"filter": LEVEL.filter}, 0, None, None, MeasureOptions(frozenset(), {}), 10**9)
    info = trial.begin(8).info
    assert info.fused
    np.testing.assert_equal(pickle.loads(cloudpickle.dumps(trial)).sums(info, 64, 64), trial.sums(info, 64, 64))


@pytest.mark.parametrize("by_trajectory", [False, True])
def test_an_opaque_estimator_sees_three_shapes_of_block(by_trajectory):
    shapes, model, count = set(), LEVEL.replace(B=1.0), 5003
    u = np.random.default_rng(0).normal(size=(count, 200, 1) if by_trajectory else (200, 1))

    def opaque(y, u):
        shapes.add((y.shape, u.shape))
        return model.filter(y, u=u)

    study = fe.monte_carlo(model, 200, count, {"opaque": opaque, "ours": model.filter}, u=u, measure=["nees"])
    assert len(shapes) == 3
    for field in ("mse", "stderr", "predicted", "nees"):
        np.testing.assert_allclose(getattr(study["opaque"], field), getattr(study["ours"], field), rtol=1e-12)
