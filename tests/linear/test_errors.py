"""Bad input gets a right answer or a clear error, from every public call of the linear models."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from junk import JUNK, ODD, outcome_is_finite_or_a_clear_error

import fastest as fe

Y = [0.2, 0.5, 0.9]
STATE_SPACE = {"F": [[0.5, 1], [0, 0.3]], "H": [1, 0], "Q": 1, "R": 1, "P0": 1}
OPTIONAL = "x0 S state_offset obs_offset F_conj H_conj Q_pseudo R_pseudo S_pseudo P0_pseudo"
CHANNEL = {"signal": fe.cov.exponential(1, 2), "noise": 1, "gain": 1, "presence": 0.8, "delay": 0.1}
WRAPPED = [fe.per_trajectory([0.5, 0.6]), fe.per_step([]), fe.per_trajectory([]), fe.cov.wiener(1), "stationary"]


def finite_parts(estimate):
    """A variance may be infinite, under a diffuse prior, but never NaN."""
    return estimate.mean, np.where(estimate.cov == np.inf, 0, estimate.cov) if estimate.cov is not None else 0


def use_model(model):
    y = np.full((3, model._engine.sizes.m), 0.5)
    return (
        *finite_parts(model.filter(y)),
        *finite_parts(model.strictly_linear().forecast(y, 0)),
        *model.simulate(3, seed=1),
    )


def use_cov(cov):
    return [cov.dense([1, 2, 3])]


def built(make, use):
    return lambda **arguments: use(make(**arguments))


def methods(model, names, **inputs):
    common = {"y": Y, "cov": True, "out": None, **inputs}
    arguments = {
        "filter": {},
        "predict": {"ahead": 2},
        "forecast": {"steps": 1},
        "smooth": {"lag": 1},
        "fixed_point": {"at": 1},
    }
    return {name: (built(getattr(model, name), finite_parts), common | arguments[name]) for name in names}


def linear_methods(model, **inputs):
    return methods(model, ["filter", "predict", "forecast", "smooth", "fixed_point"], **inputs) | {
        "predict y": (built(model.predict, finite_parts), {"y": Y, "observations": True, **inputs}),
        "innovations": (built(model.innovations, lambda e: [e.cov]), {"y": Y, **inputs}),
        "loglik": (built(model.loglik, lambda value: [value]), {"y": Y, **inputs}),
        "gains": (built(model.gains, list), {"steps": 2}),
        "simulate": (model.simulate, {"steps": 3, "trajectories": 2, "seed": 1, "first": 0, **inputs}),
    }


def second_update(**arguments):
    stream = DRIVEN.stream()
    stream.update(0.5, 1.0)
    return stream.update(**arguments)


DRIVEN = fe.StateSpace(**STATE_SPACE, B=[1, 0])
METHODS = {
    "StateSpace": linear_methods(DRIVEN, u=[1, 2, 3, 4]),
    "SignalModel": linear_methods(fe.SignalModel(**CHANNEL)),
    "Stationary": methods(fe.Stationary(0.5 ** np.arange(6)), ["filter", "predict", "forecast"]),
}
CALLS = {f"{kind} {name}": call for kind, calls in METHODS.items() for name, call in calls.items()} | {
    "StateSpace": (built(fe.StateSpace, use_model), STATE_SPACE | dict.fromkeys(OPTIONAL.split())),
    "scalar": (built(fe.StateSpace, use_model), {"F": 0.5, "H": 1, "Q": 1, "R": 1, "P0": "stationary"}),
    "inputs": (built(DRIVEN.replace, lambda model: model.simulate(2, seed=1, u=[1, 2])), {"B": [1, 0], "D": 1}),
    "reversed": (built(fe.StateSpace(**STATE_SPACE).reversed, lambda model: model.simulate(1, seed=1)), {"steps": 3}),
    "update": (built(second_update, finite_parts), {"y": 0.5, "u": 1.0, "F": np.eye(2), "Q": 1, "H": [0, 1], "R": 1}),
    "SignalModel": (
        built(fe.SignalModel, use_model),
        CHANNEL | dict.fromkeys(["coloured", "presence_again", "cov_zv", "cov_vz", "noise_pseudo", "times"]),
    ),
    "Stationary": (
        built(fe.Stationary, lambda model: finite_parts(model.filter([0.5]))),
        {"autocov": [2, 1], "pseudo": None, "cross": [1, 0], "cross_pseudo": None, "target_var": 1},
    ),
    "discretize": (built(fe.discretize, lambda d: [d.F, d.Q]), {"A": -1, "Q": 1, "dt": 1, "B": 1}),
    "regression": (fe.widely_linear_regression, {"R": 2, "C": 1, "r": 1, "s": 1, "target_var": 1}),
    "exponential": (built(fe.cov.exponential, use_cov), {"variance": 1, "scale": 1, "pseudo": None}),
    "matern": (built(fe.cov.matern, use_cov), {"order": 2.5, "variance": 1, "scale": 1}),
    "wiener": (built(fe.cov.wiener, use_cov), {"variance": 1, "pseudo": None}),
    "arma": (
        built(fe.cov.arma, use_cov),
        {"ar": [0.5], "ma": [0.1], "noise": 1, "ar_conj": None, "ma_conj": None, "noise_pseudo": None},
    ),
    "state_space": (built(fe.cov.state_space, use_cov), {"F": 0.5, "H": 1, "Q": 1, "P0": 1}),
    "factorized": (built(fe.cov.factorized, use_cov), {"A": np.cos, "B": np.cos, "B_pseudo": None}),
    "markov": (built(fe.cov.markov, use_cov), {"r": min, "times": [1, 2, 3], "pseudo": None, "order": None}),
    "dense": (built(fe.cov.wiener(1).dense, list), {"times": [1, 2], "pseudo": False}),
}
# A fault may be reported against another argument that it contradicts, or against a step.
WORDS = ["step", "overflows", "must", "needs?", "too large", "no inputs", "covariance"]


@pytest.mark.parametrize(("call", "good"), CALLS.values(), ids=CALLS)
def test_each_odd_value_in_each_place_gives_a_finite_answer_or_a_clear_error(large_path, call, good):
    call(**good)
    cases = [(name, value) for name in good for value in ODD + WRAPPED]
    assert [
        case for case in cases if not outcome_is_finite_or_a_clear_error(call, good | dict([case]), [case[0], *WORDS])
    ] == []


@pytest.mark.parametrize(("call", "good"), CALLS.values(), ids=CALLS)
@given(data=st.data())
def test_random_shapes_types_and_values_give_a_finite_answer_or_a_clear_error(large_path, call, good, data):
    changes = data.draw(st.dictionaries(st.sampled_from(list(good)), JUNK, min_size=1, max_size=2))
    assert outcome_is_finite_or_a_clear_error(call, good | changes, [*changes, *WORDS])


@pytest.mark.parametrize("n", [1, 13])
@pytest.mark.parametrize("P0", [1.0, "diffuse"])
def test_an_impossible_model_in_a_batch_is_named_by_its_trajectory(large_path, n, P0):
    F = np.tile(0.5 * np.eye(n), (11, 1, 1))
    F[6] *= 1e30
    y = np.ones((11, 40))
    y[:, 1:] = np.nan
    with pytest.raises(fe.EstimationError, match=r"trajectory 6\b.*step \d"):
        fe.StateSpace(fe.per_trajectory(F), np.ones(n), 1.0, 1.0, P0=P0).filter(y)


@pytest.mark.parametrize("count", [None, 9])
def test_an_observation_that_overflows_in_the_middle_of_a_simulation_is_refused(count):
    model = fe.StateSpace(F=0.5, H=fe.per_step([1, 1e300, 1]), Q=1.0, R=1.0, x0=1e10, P0=1.0)
    with pytest.raises(fe.EstimationError, match="the simulation overflows at step 1"):
        model.simulate(3, count, seed=1)


@pytest.mark.parametrize("method", ["filter", "smooth", "loglik"])
@pytest.mark.parametrize("P0", [1.0, np.diag([1.0, np.inf])], ids=["known", "diffuse"])
def test_a_sensor_whose_variance_overflows_is_not_taken_for_a_gap(large_path, method, P0):
    with pytest.raises(fe.EstimationError, match="overflow"):
        getattr(fe.StateSpace(F=np.eye(2) / 2, H=[1e200, 1], Q=1.0, R=1.0, P0=P0), method)([0.5, 0.5, 0.5])
