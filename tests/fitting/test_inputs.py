"""Inputs that the data do not determine, or that have gaps."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastest as fe
from fitting.test_families import NILE, PASSENGERS, arima, structural

pytestmark = pytest.mark.usefixtures("large_path")
MONTHS = np.arange(156)


def airline(inputs):
    return arima((0, 1, 1), (0, 1, 1, 12), inputs=inputs)


def waves(years):
    return np.column_stack([np.sin(2 * np.pi * years), np.cos(4 * np.pi * years)])


@pytest.mark.parametrize(
    "family",
    [airline, lambda k: structural(seasonal=12, inputs=k), lambda k: structural(seasonal=12, harmonics=2, inputs=k)],
)
@pytest.mark.parametrize("first_year", [0, 1949])
@pytest.mark.parametrize("gaps", [[], [3, 40, 41, 143]])
def test_waves_that_the_season_explains_change_nothing(family, first_year, gaps):
    y, u = PASSENGERS.copy(), waves(first_year + MONTHS / 12)
    y[gaps] = np.nan
    result, without = fe.fit(family(2), y, u=u), fe.fit(family(0), y)
    assert_allclose([result.loglik, result.model.loglik(y, u=u)], without.loglik, rtol=1e-9)
    assert_allclose(result.stderr, [np.inf, np.inf, *without.stderr], rtol=1e-3)
    assert_array_equal(family(2).start(y, u)[:2], 0)
    assert_allclose(result.model.forecast(y, 12, u=u).mean, without.model.forecast(y, 12).mean, atol=1e-5)


@pytest.mark.parametrize("padding", [0.0, np.nan])
@pytest.mark.parametrize("family", [lambda k: arima((0, 1, 1), inputs=k), lambda k: structural(inputs=k)])
def test_an_input_that_is_constant_where_y_is_seen_is_undetermined(family, padding):
    y, u = np.tile(NILE, (2, 1)), np.full((2, 100, 1), 3.3)
    y[0, 90:], u[0, 90:], u[1, 28:] = np.nan, padding, 0.0
    result = fe.fit(family(1), y, u=u, each=True)
    assert_allclose(result.loglik, [fe.fit(family(0), y[0]).loglik, fe.fit(family(1), y[1], u=u[1]).loglik])
    assert_array_equal(np.isinf(result.stderr[:, 0]), [True, False])


def own_level(p):
    return fe.StateSpace(1.0, 1.0, p[2], p[3], D=p[:2], P0="diffuse")


@pytest.mark.parametrize(("build", "start"), [(structural(inputs=2), None), (own_level, [0, 0, 1e3, 1e4])])
@pytest.mark.parametrize("second", [lambda x: 0 * x, lambda x: 0 * x + 0.3, lambda x: 2 * x + 1])
def test_a_forecast_warns_if_it_depends_on_an_undetermined_effect(build, start, second):
    x = np.random.default_rng(0).normal(size=102)
    u, changed = (np.column_stack([x, second(x) + step * (np.arange(102) > 100)]) for step in (0, 1))
    result = fe.fit(build, NILE, start, u=u)
    assert np.isinf(result.stderr[1])
    for model in (result.model, pickle.loads(pickle.dumps(result)).model):
        model.forecast(NILE, 2, u=u, observations=True)
        with pytest.warns(RuntimeWarning, match="could not determine the effect of input 2"):
            model.forecast(NILE, 2, u=changed, observations=True)


@pytest.mark.parametrize("wrap", [np.asarray, pd.Series])
def test_an_input_may_be_missing_where_y_is(wrap):
    y, u, family = NILE.copy(), np.random.default_rng(0).normal(size=102), structural(inputs=1)
    y[[0, 50, 99]] = np.nan
    gappy = np.where(np.isin(np.arange(102), [0, 50, 99]), np.nan, u)
    result, expected = fe.fit(family, wrap(y), u=wrap(gappy)), fe.fit(family, y, u=u)
    assert_allclose([*result.params, result.model.loglik(y, u=gappy)], [*expected.params, expected.loglik], rtol=1e-6)
    assert_allclose(*[result.model.forecast(y, 2, u=a, observations=True).mean for a in (gappy, u)])
    assert_allclose(*[fe.em(result.model, y, ["D"], u=a).loglik for a in (wrap(gappy), u)])
    for call in (
        lambda: result.model.predict(y, u=gappy, observations=True),
        lambda: fe.fit(family, wrap(NILE), u=wrap(gappy)),
        lambda: fe.fit(family, np.stack([y, NILE]), u=gappy, each=True),
        lambda: result.model.replace(B=[1.0]).loglik(y, u=gappy),
    ):
        with pytest.raises(ValueError, match=r"u\[0\] is nan"):
            call()


def test_an_input_that_drives_the_state_may_be_missing_in_the_padding():
    model, u = fe.StateSpace(0.9, 1.0, 1.0, 1.0, B=2.0, P0=1.0), np.array([1.0, 2.0, 3.0, np.nan])
    assert_allclose(model.loglik([1.0, 2.0, 0.0, np.nan], u=u), model.loglik([1.0, 2.0, 0.0], u=u[:3]))
