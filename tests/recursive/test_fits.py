"""`fit` and `objective`, against closed forms, `StateSpace` and differences."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recursions import data, kalman, slope, untraceable

import fastest as fe

Y = 3 + 2 * data(9, 50, gaps=0.1)
BOUNDS = [(None, None), (0, None)]


def normal(state, y, t, u, mean, variance):
    loglik = -((y - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
    return state, {"loglik": np.where(np.isnan(y), 0, loglik), "mean": mean}


def by_params(p):
    return fe.Recursion(normal, (), params={"mean": p[0], "variance": p[1]})


def by_closure(p):
    return fe.Recursion(lambda *args: normal(*args, *p), ())


def by_the_start(p):
    return fe.Recursion(lambda state, *args: normal(state, *args, **state), {"mean": p[0], "variance": p[1]})


def by_replacing(p, model=by_params([0.0, 1.0])):  # noqa: B008
    return model.replace(mean=p[0], variance=p[1])


def by_a_vector(p):
    if p[1] <= 0:
        raise ValueError(f"the variance is {p[1]}")
    return fe.Recursion(lambda *args, both: normal(*args, *both), (), params={"both": p})


def by_step(p):
    return by_params([fe.per_step(p[0] * np.ones(50)), p[1]])


def in_python(p, step=untraceable(normal)):  # noqa: B008
    return by_params(p).replace(step=step)


def by_choosing_a_table(p):
    return by_params([fe.per_step(np.full(50, 1.0 if p[0] > 1 else 2.0)), p[0] * p[1]])


BUILDS = [by_params, by_closure, by_the_start, by_replacing, by_a_vector]


def assert_is_the_closed_form(fit, y, axis):
    n, mean, variance = (f(y, axis=axis) for f in (lambda y, axis: np.sum(y == y, axis), np.nanmean, np.nanvar))
    assert np.all(fit.converged)
    assert_allclose(fit.params, np.stack([mean, variance], -1), rtol=2e-4)
    assert_allclose(fit.stderr, np.stack([np.sqrt(variance / n), variance * np.sqrt(2 / n)], -1), rtol=2e-3)
    assert_allclose(fit.loglik, -n * (np.log(2 * np.pi * variance) + 1) / 2, rtol=1e-8)
    assert_allclose(np.sum(fit.model.loglik(y), axis and ()), fit.loglik, rtol=1e-12)


@pytest.mark.parametrize("each", [False, True])
@pytest.mark.parametrize("build", BUILDS)
def test_a_fit_and_its_standard_errors_are_the_closed_forms(build, each, monkeypatch):
    monkeypatch.setattr("fastest.fitting.fit.fit_by_differences", None)
    fit = fe.fit(build, Y, [0.0, 1.0], bounds=BOUNDS, each=each)
    assert_is_the_closed_form(fit, Y, 1 if each else None)
    assert_array_equal(pickle.loads(pickle.dumps(fit)).model.loglik(Y), fit.model.loglik(Y))


@pytest.mark.filterwarnings("ignore:.* cannot be compiled")
@pytest.mark.parametrize("each", [False, True])
@pytest.mark.parametrize("build", [by_step, in_python])
def test_a_build_that_cannot_be_traced_is_still_fitted(build, each):
    y = Y[:2, :12]
    assert_is_the_closed_form(fe.fit(build, y, [2.0, 3.0], bounds=BOUNDS, each=each), y, 1 if each else None)


@pytest.mark.parametrize("each", [False, True])
@pytest.mark.parametrize("bounds", [(1.0, 1.0), (None, 1.0)], ids=["fixed", "at a bound"])
def test_a_parameter_that_is_held(bounds, each):
    fit = fe.fit(by_params, Y, [1.0, 1.0], bounds=[bounds, (0, None)], each=each)
    assert_allclose(fit.params[..., 0], 1.0, rtol=1e-6)
    assert_allclose(fit.params[..., 1], np.nanmean((Y - 1) ** 2, axis=1 if each else None), rtol=2e-4)


def test_each_series_meets_its_own_inputs_and_parameters():
    def build(p):
        params = {"shift": fe.per_trajectory(np.arange(9.0)), "variance": fe.per_step(np.linspace(1, 2, 50))}
        return fe.Recursion(
            lambda x, y, t, u, shift, variance: normal(x, y, t, u, shift + p[0] * u[0], variance), (), params=params
        )

    u, weights = data(9, 50, 1, seed=1), (Y == Y) / np.linspace(1, 2, 50)
    products, squares = (
        np.nansum(weights * u[..., 0] * (Y - np.arange(9)[:, None]), 1),
        np.sum(weights * u[..., 0] ** 2, 1),
    )
    fit = fe.fit(build, Y, [0.0], u=u, each=True)
    assert_allclose(fit.params[:, 0], products / squares, atol=1e-4)
    assert_allclose(fit.model.loglik(Y, u), fit.loglik)
    assert_allclose(fe.fit(build, Y, [0.0], u=u).params, products.sum() / squares.sum(), atol=1e-5)


def test_the_fits_of_a_table_find_their_columns_by_name():
    table = pd.DataFrame(Y.T, columns=list("abcdefghi"))
    fit = fe.fit(by_params, table, [0.0, 1.0], bounds=BOUNDS, each=True)
    assert_allclose(fit.model.loglik(table[["c", "a"]]), fit.loglik[[2, 0]])


def test_a_series_that_cannot_be_fitted_spoils_no_other():
    y = np.vstack([Y[:3], np.full(50, np.nan), np.ones(50)])
    with pytest.warns(RuntimeWarning):
        fit = fe.fit(by_params, y, [0.0, 1.0], bounds=BOUNDS, each=True)
    assert_array_equal(fit.converged, [True, True, True, False, False])
    assert_allclose(fit.params[:3, 0], np.nanmean(Y[:3], 1), rtol=2e-4)


def level(p):
    return fe.StateSpace(1.0, 1.0, p[0], p[1], P0=1.0)


def own_level(p):
    return fe.Recursion(kalman, (0.0, 1.0), params={"F": 1.0, "H": 1.0, "Q": p[0], "R": p[1]})


def test_a_kalman_step_is_fitted_as_its_state_space_is():
    y = level([0.5, 1.0]).simulate(100, 9, seed=1).observations
    ours, theirs = (fe.fit(build, y, [1.0, 1.0], bounds=[(0, None)] * 2, each=True) for build in (own_level, level))
    assert_allclose(ours.loglik, theirs.loglik, rtol=1e-8)
    assert_allclose(ours.stderr, theirs.stderr, rtol=1e-2)


POINTS = 0.5 + np.random.default_rng(0).random((2, 5, 2))


def assert_objective(build, y, points=POINTS, u=None):
    def plain(p):
        return np.sum(build(p).loglik(y, **({} if u is None else {"u": u})))

    function = fe.objective(build, y, u)
    loglik, gradient = function(points)
    assert (loglik.shape, gradient.shape) == (points.shape[:-1], points.shape)
    assert_allclose(loglik, np.apply_along_axis(plain, -1, points), rtol=1e-10)
    last, steps = points.reshape(-1, points.shape[-1])[-1], np.eye(points.shape[-1])
    expected = [slope(lambda h, step=step: plain(last + h * step)) for step in steps]
    for found in (
        gradient.reshape(-1, len(last))[-1],
        function(last)[1],
        pickle.loads(pickle.dumps(function))(last)[1],
    ):
        assert_allclose(found, expected, rtol=1e-6)
    assert np.ndim(function(list(last))[0]) == 0


@pytest.mark.parametrize("y", [Y, Y[0]], ids=["many series", "one"])
@pytest.mark.parametrize("build", [*BUILDS, own_level, level, fe.families.structural()])
def test_an_objective_is_the_summed_likelihood_and_its_gradient(build, y):
    assert_objective(build, y)


def test_an_objective_of_other_models_and_with_inputs():
    assert_objective(lambda p: fe.SignalModel(fe.cov.exponential(p[0], 3.0), p[1]), Y)
    assert_objective(fe.families.arima((1, 0, 0)), Y, POINTS / 2)
    assert_objective(lambda p: level([p[0], 1.0]).replace(D=p[1]), Y, u=data(50))
    assert_objective(
        lambda p: fe.Recursion(lambda x, y, t, u: normal(x, y, t, u, p[0] * u[0], p[1]), ()), Y, u=data(50)
    )


@pytest.mark.filterwarnings("ignore:step cannot be compiled")
@pytest.mark.parametrize("build", [in_python, by_step, by_choosing_a_table])
def test_an_objective_that_cannot_be_traced_says_so_and_takes_differences(build):
    with pytest.warns(RuntimeWarning, match="build cannot be compiled"):
        assert_objective(build, Y[0, :9], POINTS[0, :2])


@pytest.mark.parametrize("build", [by_params, by_a_vector, level, fe.families.structural()])
def test_parameters_that_give_no_model_have_no_likelihood(build):
    function = fe.objective(build, Y)
    assert function([1.0, -1.0])[0] == -np.inf
    loglik, gradient = function([[1.0, -1.0], [np.nan, 1.0], [1.0, 1.0]])
    assert_allclose(loglik, [-np.inf, -np.inf, build([1.0, 1.0]).loglik(Y).sum()])
    assert_array_equal(np.isnan(gradient).all(axis=1), [True, True, False])
    assert function(np.empty((0, 2)))[1].shape == (0, 2)


def test_an_objective_keeps_the_data_that_it_was_given():
    y = Y.copy()
    function, expected = fe.objective(by_params, y), by_params([1.0, 2.0]).loglik(y).sum()
    y[:] = 0
    assert_allclose(function([1.0, 2.0])[0], expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fe.objective(by_params([0, 1]), Y), "build must be a function"),
        (lambda: fe.objective(lambda p: p, Y)([1.0]), "build must return a model"),
        (lambda: fe.objective(fe.families.structural(), Y)([1.0]), r"params must have shape \(..., 2\)"),
        (lambda: fe.objective(by_params, [1.0, np.inf])([1.0, 1.0]), r"y\[1\] is infinite"),
        (lambda: fe.fit(lambda p: fe.Recursion(lambda x, y, t, u: (x, {}), ()), Y, [1.0]), "needs the output 'loglik'"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
