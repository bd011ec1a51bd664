"""EM, against pykalman's steps and against the maximum that `fit` finds."""

import pickle
import warnings

import numpy as np
import pykalman
import pytest
from hypothesis import given
from hypothesis import strategies as st
from junk import JUNK, outcome_is_finite_or_a_clear_error
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense
from statespace.test_gradient import dense_loglik, random_arguments

import fastest as fe
from fastest.fitting import em_check
from fitting.test_fit import NILE

pytestmark = pytest.mark.usefixtures("large_path")
LEVEL = fe.StateSpace(1.0, 1.0, 1.0, 1.0, P0="diffuse")


def drawn(seed, count, steps=40, gaps="own"):
    rng = np.random.default_rng(seed)
    a, u = random_arguments(rng, 3, 2) | {"S": np.zeros((3, 2))}, rng.normal(size=(steps, 2))
    y = rng.normal(size=(count, steps, 2)).cumsum(axis=1) / 3 + rng.normal(size=(count, steps, 2)) + u
    return a, dense.with_gaps(rng, y, gaps), u


def test_three_iterations_are_pykalmans():
    a, (y,), _ = drawn(0, 1, gaps="none")
    theirs = {"F": "transition_matrices", "H": "observation_matrices", "Q": "transition_covariance"}
    theirs |= {"R": "observation_covariance", "x0": "initial_state_mean", "P0": "initial_state_covariance"}
    peer = pykalman.KalmanFilter(**{theirs[name]: a[name] for name in theirs})
    peer.em(y, n_iter=3, em_vars=list(theirs.values()))
    result = fe.em(fe.StateSpace(**{name: a[name] for name in theirs}), y, list(theirs), iterations=3, tolerance=0)
    for name in theirs:
        assert_allclose(getattr(result.model, name), getattr(peer, theirs[name]), 1e-9, 1e-11, err_msg=name)
    assert result.history.shape == (4,)
    assert_allclose([result.loglik, result.history[-1]], peer.loglikelihood(y), rtol=1e-11)
    assert pickle.loads(pickle.dumps(result)).loglik == result.loglik


@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("by_step", [False, True])
def test_with_masks_gaps_and_inputs_it_climbs_to_where_the_free_slopes_vanish(by_step, diffuse):
    a, _, u = drawn(1, 1)
    a |= {"R": a["R"] + 3 * np.eye(2), "Q": a["Q"] + np.eye(3)}
    y = fe.StateSpace(**a).simulate(40, 9, seed=0, u=u).observations
    first = 2 * diffuse  # a singular F could hide a diffuse state behind early gaps, and then there is no maximum
    y[:, first:] = dense.with_gaps(np.random.default_rng(0), y[:, first:], "own")
    free = {"F": np.eye(3, k=1, dtype=bool), "D": np.ones((2, 2), bool), "B": np.eye(3, 2, dtype=bool)}
    free |= {"obs_offset": np.array([True, False]), "R": np.ones((2, 2), bool)}
    a["Q"] = a["Q"] * np.linspace(0.7, 1.3, 39)[:, None, None] if by_step else a["Q"]
    a["P0"] = np.zeros((3, 3)) if diffuse else a["P0"]
    model = fe.StateSpace(
        **a | {"Q": fe.per_step(a["Q"]) if by_step else a["Q"]} | ({"P0": "diffuse"} if diffuse else {})
    )
    result = fe.em(model, y, free, u=u, iterations=3000, tolerance=1e-10)
    assert result.converged
    assert (np.diff(result.history) >= 0).all()
    ends = [a, a | {name: getattr(result.model, name) for name in free}]
    expected = [sum(dense_loglik(end, row, u, range(3 * diffuse)) for row in y) for end in ends]
    assert_allclose(result.history[[0, -1]], expected, rtol=1e-9)
    gradient = result.model.loglik_gradient(y, u)[1]
    for name, mask in free.items():
        assert_array_equal(getattr(result.model, name)[~mask], a[name][~mask])
        assert abs(gradient[name].sum(axis=0)[mask]).max() < 5e-2


def test_each_series_climbs_as_it_would_alone_beside_one_that_is_empty():
    rng = np.random.default_rng(2)
    y = (rng.normal(size=(6, 60)).cumsum(axis=1) + rng.normal(size=(6, 60))) * np.logspace(-3, 3, 6)[:, None]
    y[1], y[2, 40:] = np.nan, np.nan
    result = fe.em(LEVEL, y, ["Q", "R"], each=True, tolerance=1e-10)
    assert list(result.converged) == [True, False, True, True, True, True]
    for i in (0, 2, 5):
        alone = fe.em(LEVEL, y[i], ["Q", "R"], tolerance=1e-10)
        assert_allclose(result.history[i, : len(alone.history)], alone.history, rtol=1e-12)
        assert (result.history[i, len(alone.history) :] == result.loglik[i]).all()
        best = fe.fit(fe.families.structural(), y[i])
        assert_allclose([np.asarray(result.model.R)[i], np.asarray(result.model.Q)[i]], best.params, rtol=2e-3)


def test_an_autoregression_without_sensor_noise_is_learned_as_least_squares():
    y = np.random.default_rng(3).normal(size=80).cumsum()
    model = fe.StateSpace([[0.1, 0.1], [1, 0]], [1, 0], np.diag([1.0, 0]), 0.0, P0=0.0, x0=y[1::-1])
    learned = fe.em(model, y[1:], {"F": [[True, True], [False, False]], "Q": "diagonal"}).model
    slopes, (squares,), *_ = np.linalg.lstsq(np.column_stack([y[1:-1], y[:-2]]), y[2:])
    assert_allclose(learned.F, [slopes, [1, 0]], rtol=1e-8)
    assert_allclose(learned.Q, np.diag([squares / 78, 0]), rtol=1e-8)


TWO = fe.StateSpace(np.eye(2) / 2, [1, 1], [[1, 0.5], [0.5, 1]], 1.0, P0=1.0)


@pytest.mark.parametrize(
    ("model", "learn", "reason"),
    [
        (TWO.replace(Q=np.diag([1, 0])), ["F"], "row 1 of F, because Q is singular"),
        (TWO.replace(R=0.0), ["H"], "R is singular"),
        (TWO.replace(P0="stationary"), ["Q"], "stationary"),
        (TWO.replace(P0="diffuse"), ["P0"], "diffuse"),
        (TWO.replace(S=[[0.1], [0]]), ["R"], "without S"),
        (TWO.replace(R=fe.per_step([1, 2, 3])), ["R"], "per_step"),
        (TWO.replace(R=fe.per_trajectory([1, 2])), ["R"], "each=True"),
        (TWO, {"Q": "diagonal"}, "start it at zero"),
        (TWO, {"Q": [[True, True], [True, False]]}, "whole blocks"),
        (TWO, {"H": "diagonal"}, r"mask of shape \(1, 2\)"),
        (TWO, ["S"], "may name"),
    ],
)
def test_what_em_cannot_do_is_refused_with_the_reason(model, learn, reason):
    with pytest.raises(ValueError, match=reason):
        fe.em(model, [1.0, 2.0, 0.0], learn)


@pytest.mark.filterwarnings("ignore:EM has stopped short")
@given(name=st.sampled_from(["model", "y", "learn", "mask", "u", "iterations", "tolerance", "each"]), junk=JUNK)
def test_junk_gives_a_model_or_a_clear_error(name, junk):
    def call(mask, learn=(), **arguments):
        return [fe.em(learn=learn if name == "learn" else {"R": mask}, **arguments).history]

    usual = {"model": LEVEL, "y": [1.0, 3.0, 2.0], "mask": True, "iterations": 2, "tolerance": 1e-3}
    assert outcome_is_finite_or_a_clear_error(call, usual | {name: junk}, [name, "learn", "y", "units"])


@pytest.mark.parametrize(
    ("model", "learn"),
    [
        (fe.StateSpace(1.0, 1.0, 1.0, 1.0, P0=1.0, x0=1.0), ["Q", "R", "x0"]),
        (LEVEL.replace(Q=1.0, R=1e10), ["Q", "R"]),
        (LEVEL.replace(Q=1e9, R=1e-3), ["Q", "R"]),
    ],
    ids=["a tight prior", "a tiny Q", "a tiny R"],
)
@pytest.mark.parametrize("each", [False, True])
def test_tiny_steps_on_a_steep_likelihood_are_no_convergence(model, learn, each):
    with pytest.warns(RuntimeWarning, match="stopped short of a maximum"):
        result = fe.em(model, 1000 * NILE[None], learn, each=each)
    assert result.history.shape[-1] < 1000
    assert result.loglik < model.replace(Q=1469e6, R=15099e6, x0=1.1e6).loglik(1000 * NILE) - 1
    assert not np.any(result.converged)


def test_running_out_of_iterations_is_told():
    with pytest.warns(RuntimeWarning, match="raise iterations"):
        assert not fe.em(LEVEL, NILE, ["Q", "R"], iterations=3).converged


def test_many_free_entries_are_checked_together(monkeypatch):
    monkeypatch.setattr(em_check, "MOST_COORDINATES", 2)
    assert fe.em(LEVEL.replace(P0=1e4, x0=1e3), NILE, ["Q", "R", "x0"]).converged
    with pytest.warns(RuntimeWarning, match="stopped short of a maximum"):
        fe.em(LEVEL.replace(P0=1.0, x0=1.0), 1000 * NILE, ["Q", "R", "x0"])


@pytest.mark.parametrize("learn", [["F"], ["H"]])
def test_where_hiding_a_diffuse_state_has_no_bound_the_likelihood_is_still_the_model_s_own(learn):
    model = fe.StateSpace([[0.9, 0.1], [0, 0.5]], [1, 1], 1.0, 1.0, P0="diffuse")
    y = np.stack([model.replace(P0=1.0).simulate(60, seed=seed).observations for seed in range(8)])
    with pytest.warns(RuntimeWarning, match="stopped short of a maximum"):
        result = fe.em(model, y, learn, each=True, iterations=200)
    with warnings.catch_warnings(action="ignore"):  # of lost digits
        assert_allclose(result.loglik, result.model.loglik(y), rtol=1e-6)
    assert not result.converged.any()
