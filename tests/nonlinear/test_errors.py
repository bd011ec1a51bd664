"""Bad arguments, bad functions and trajectories that diverge."""

import contextlib
import math
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nonlinear_models import CALLS, PRIOR, Q, R, linear_pair, radar, swing
from numpy.testing import assert_allclose, assert_array_equal

import fastest as fe

MODEL = linear_pair()[0]
Y = np.random.default_rng(0).normal(size=(9, 6, 2))


def same(x, t, u):
    return x


def fails_later(x, t, u):
    if t == 3:
        raise KeyError("no entry")
    return x


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"f": None}, TypeError, "f must be a function"),
        ({"h_jacobian": np.eye(2)}, TypeError, "h_jacobian must be a function"),
        ({"f": lambda x: x}, TypeError, "f raised TypeError"),
        ({"f": lambda x, t, u: x[:1]}, ValueError, r"f must return 2 values to match x0; got shape \(1,\)"),
        ({"h": lambda x, t, u: 1.0}, ValueError, "h must return 2 values to match R; got one number"),
        ({"h": lambda x, t, u: x[5]}, ValueError, "h raised IndexError at x = "),
        ({"h": lambda x, t, u: x[5], "R": 1.0}, ValueError, "h raised IndexError at x = "),
        ({"h": lambda x, t, u: [], "R": 1.0}, ValueError, "h must return at least one value"),
        ({"f": lambda x, t, u: None}, TypeError, "f must return numbers; got None"),
        ({"f": lambda x, t, u: ["a", "b"]}, TypeError, "the result of f must hold numbers"),
        ({"f": lambda x, t, u: [x, 1.0]}, ValueError, "the result of f must be a rectangular array"),
        ({"f": lambda x, t, u: 1j * x}, TypeError, "f returned complex values, but the model is real"),
        ({"f": swing}, TypeError, "f raised TypeError.*pass u="),
        ({"f_jacobian": same}, ValueError, r"f_jacobian must return shape \(2, 2\); got \(2,\)"),
        ({"f_jacobian": same, "Q_pseudo": 0}, ValueError, "f_jacobian is only for real models"),
        ({"R_pseudo": 0}, ValueError, "nothing says whether the state is"),
        ({"method": "ekf"}, ValueError, "method must be"),
        ({"nominal": np.ones((6, 2))}, ValueError, "nominal is used only by"),
        ({"nominal": np.ones((6, 3)), "method": "linearized"}, ValueError, r"nominal must have shape \(T, 2\)"),
        ({"nominal": np.ones((5, 2)), "method": "linearized"}, ValueError, "nominal must have at least 6 steps"),
        ({"times": [0, 2, 1]}, ValueError, "times must increase"),
        ({"times": np.arange("2020-01", "2021-01", dtype="M8[M]")}, TypeError, "divide by a unit of time"),
        ({"times": [0, 1]}, ValueError, "times must have at least 6"),
        ({"Q": fe.per_step([1, 1])}, ValueError, "Q must have at least 5 steps"),
        ({"Q": -1}, ValueError, "Q must be positive semidefinite"),
        ({"P0": "diffuse"}, ValueError, "P0 of a nonlinear model must be a finite covariance"),
        ({"x0": np.ones((2, 2))}, ValueError, "x0 must be a number or a 1-D array"),
    ],
)
def test_a_bad_argument_or_function_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        MODEL.replace(**changes).filter(Y)


@pytest.mark.parametrize(
    ("f", "message"),
    [(fails_later, "f raised KeyError at .* t = 3"), (lambda x, t, u: x if t < 3 else x[0], "f must return 2 values")],
)
def test_a_function_that_fails_at_a_later_step_is_named(f, message):
    with pytest.warns(RuntimeWarning, match="cannot be compiled"), pytest.raises(ValueError, match=message):
        MODEL.replace(f=f).filter(Y)


def test_an_infinite_observation_is_an_error_that_gives_its_position():
    y = Y.copy()
    y[4, 5, 1] = np.inf
    with pytest.raises(ValueError, match=r"y\[4, 5, 1\] is infinite"):
        MODEL.smooth(y)


def test_a_result_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match="cov=False"):
        MODEL.filter(np.broadcast_to(np.zeros(2), (10**6, 10**6, 2)))
    with pytest.raises(MemoryError):
        MODEL.simulate(10**13)


ROOT = fe.Nonlinear(lambda x, t, u: np.sqrt(x), same, 0.1, 0.1, x0=1.0, P0=1.0)


@pytest.mark.parametrize(("name", "args", "options"), CALLS)
def test_a_trajectory_that_diverges_is_counted_and_leaves_its_neighbours_alone(name, args, options):
    y = 1 + 0.1 * np.random.default_rng(1).normal(size=(9, 10))
    expected = getattr(ROOT, name)(y, *args, **options)
    y[[2, 8], 4] = -50.0  # the estimate of step 4 is negative, so that of step 5 is NaN
    with pytest.warns(RuntimeWarning, match="2 of 9 trajectories diverged.*number 2") as caught:
        got = getattr(ROOT, name)(y, *args, **options)
    assert len(caught) == 1
    ahead = args[0] if args else 1
    first = {"filter": 5, "innovations": 5, "predict": 4 + ahead, "forecast": 0, "fixed_point": 3}
    first = first.get(name, 3 if args else 0)
    for part, sound in ((got.mean, expected.mean), (got.cov, expected.cov)):
        assert_array_equal(np.delete(part, [2, 8], axis=0), np.delete(sound, [2, 8], axis=0))
        assert np.isfinite(part[[2, 8], :first]).all()
        assert np.isnan(part[[2, 8], first:]).all()


def test_streams_likelihoods_and_simulations_report_divergence_once():
    stream = ROOT.stream(4)
    stream.update([1, -50, 1, 1])
    with pytest.warns(RuntimeWarning, match="1 of 4"):
        stream.update(np.ones(4))
    assert_array_equal(np.isnan(stream.update(np.ones(4)).mean), [0, 1, 0, 0])
    with pytest.warns(RuntimeWarning, match="1 of 4"):
        assert_array_equal(np.isnan(ROOT.loglik([[1, 1], [-50, 1], [1, 1], [1, 1]])), [0, 1, 0, 0])
    with pytest.warns(RuntimeWarning, match="of 40 trajectories") as caught:
        x, y = ROOT.simulate(5, 40, seed=0)
    assert_array_equal(np.isnan(y[:, 1:]), np.logical_or.accumulate(x[:, :-1] < 0, axis=1))
    assert str(caught[0].message).startswith(f"{np.isnan(x[:, -1]).sum()} of")


def test_a_function_need_not_be_defined_at_a_gap_or_after_the_last_step():
    model = ROOT.replace(h=lambda x, t, u: np.log(x), x0=-1.0)
    assert model.filter([np.nan]).mean == [-1.0]


def test_an_overflow_in_python_is_divergence():
    model = fe.Nonlinear(lambda x, t, u: math.gamma(x), same, 0, 1e9, x0=6.0, P0=1e-9)
    with pytest.warns(RuntimeWarning) as caught:
        mean = model.filter(np.full(5, np.nan)).mean
    assert "1 of 1 trajectories diverged" in str(caught[-1].message)
    assert_allclose(mean[:2], [6, 120])
    assert np.isnan(mean[3:]).all()


def test_an_exploding_or_stiff_equation_ends_with_a_message_and_alone():
    model = fe.ContinuousDiscrete(
        lambda x, t, u: u[0] * x * x - u[1] * (x - 1), same, 0, 1, times=[0, 0.5, 2], x0=1, P0=0.1
    )
    u = np.repeat([[[-1, 0]], [[1, 0]], [[0, 1e9]], [[0.25, 0]]], 3, axis=1)
    with pytest.warns(RuntimeWarning, match="2 of 4 .* in 1, the equation is too stiff.* in 1, the solution explodes"):
        mean = model.filter(np.full(3, np.nan), u=u).mean
    assert_allclose(mean, [[1, 2 / 3, 1 / 3], [1, 2, np.nan], [1, np.nan, np.nan], [1, 8 / 7, 2]], rtol=1e-8)


def test_threads_share_a_model_and_do_not_change_the_result():
    y = np.random.default_rng(2).normal(size=(300, 400, 2))
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda part: MODEL.smooth(part).mean, np.split(y, 3)))
    assert_array_equal(np.concatenate(results), MODEL.smooth(y).mean)


JUNK = st.sampled_from(
    [
        *(None, "a", True, -1, 0, 1, 2, 2.5, 1e300, np.nan, np.inf, 10**30, {}, [], [[]], [1, [2]], [None, 1], print),
        *(np.ones(shape) for shape in [1, 2, 6, (0, 2), (2, 0), (2, 2), (3, 3), (6, 1), (6, 2), (9, 6, 1), (2, 6, 2)]),
        *(np.arange(9.0), -np.eye(2), np.eye(2) * np.nan, fe.per_step([]), fe.per_step(np.ones(2))),
        *(fe.per_step(np.ones((9, 2))), fe.per_trajectory([1, 2]), fe.per_trajectory([]), lambda: 0),
    ]
)


@contextlib.contextmanager
def clear_errors_only():
    """Yields the warnings. An error must be raised by the library's own checks."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield caught
        except (ValueError, TypeError, MemoryError) as error:
            place = pytest.ExceptionInfo.from_exception(error).traceback[-1]
            if "fastest" not in place.path.parts or "raise" not in str(place.statement):
                raise
    assert all(re.search("diverged|collapsed", str(warning.message)) for warning in caught)


@settings(max_examples=400)
@given(st.booleans(), st.sampled_from([*MODEL._arguments, "rtol"]), JUNK)
def test_any_argument_of_a_model_gives_a_model_or_a_clear_error(continuous, name, value):
    arguments = {"f": swing, "h": radar, "Q": Q, "R": R, "times": np.arange(9.0), **PRIOR}
    arguments |= {"method": "linearized"} if name == "nominal" else {}
    arguments |= {"method": "particle"} if name in ("particles", "seed") else {}
    continuous = name == "rtol" or (continuous and name not in ("particles", "seed"))
    with clear_errors_only():
        model = (fe.ContinuousDiscrete if continuous else fe.Nonlinear)(**arguments | {name: value})
        assert model.filter(np.empty((0, 6, 2)), u=np.ones(6)).mean.size == 0


OPTIONS = {"filter": {}, "predict": {"ahead": 2, "observations": False}, "forecast": {"steps": 2}, "smooth": {"lag": 2}}
OPTIONS |= {"fixed_point": {"at": 1}, "innovations": {}}


MODELS = {
    "extended": fe.Nonlinear(swing, radar, Q, R, **PRIOR),
    "particle": MODEL.replace(method="particle", particles=50),
    "switching": fe.Switching([linear_pair()[1]] * 2, np.full((2, 2), 0.5)),
}


@pytest.mark.parametrize("kind", MODELS)
@settings(max_examples=500)
@given(st.sampled_from([*OPTIONS, "loglik", "simulate", "stream"]), st.data(), JUNK)
def test_any_argument_of_a_call_gives_numbers_a_warning_or_a_clear_error(kind, method, data, value):
    model, u = MODELS[kind], np.ones(8) if kind == "extended" else None
    arguments = {"y": Y, "u": u}
    if method in OPTIONS:
        arguments |= OPTIONS[method] | {"cov": True, "out": None}
    elif method != "loglik":
        arguments = {"steps": 6, "trajectories": 9, "seed": 0, "first": 0, "u": u}
        arguments = (
            {"trajectories": 9, "y": Y[:, 0], "u": None if u is None else [1], "steps": 2}
            if method == "stream"
            else arguments
        )
    names = [name for name in arguments if name != "u" or kind != "particle"]  # each size of u is a compilation
    arguments[data.draw(st.sampled_from(names))] = value
    with clear_errors_only() as caught:
        if method == "stream":
            stream = model.stream(arguments["trajectories"])
            stream.update(arguments["y"], u=arguments["u"])
            result = stream.forecast(arguments["steps"], u=u).mean
        else:
            result = getattr(model, method)(**arguments)
            result = result.observations if method == "simulate" else result if method == "loglik" else result.cov
        assert result is None or caught or np.isfinite(result).all()
