"""`select`, its searches, and the quick ARMA likelihood behind one of them."""

import _thread
import contextlib
import pickle
import threading
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.seasonal import STL
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.stattools import kpss

import fastest as fe
from fastest.fitting import selection, unit_roots
from fitting.test_families import NILE, PASSENGERS

arima, ets, auto_arima, auto_ets = (getattr(fe.families, name) for name in ("arima", "ets", "auto_arima", "auto_ets"))
SEARCHES = pytest.mark.parametrize("search", [auto_ets(4), auto_arima(4)], ids=str)


def quarterly(seed, steps=60):
    rng = np.random.default_rng(seed)
    return 100 + (0.5 + rng.normal(size=steps)).cumsum() + np.resize([6, -9, 1, 2], steps) + rng.normal(size=steps)


FLEET = [quarterly(seed, steps) for seed, steps in enumerate([60, 37, 48])]


def test_a_drift_is_the_mean_of_the_differences():
    family, params = arima((1, 1, 0), (0, 1, 1, 12), drift=True), [0.003, -0.3, -0.5, 0.0015]
    assert family.names == ("drift", "ar1", "sma1", "variance")
    w = np.diff(PASSENGERS[12:] - PASSENGERS[:-12])
    theirs = SARIMAX(w - params[0], order=(1, 0, 0), seasonal_order=(0, 0, 1, 12), tolerance=0).filter(params[1:])
    assert_allclose(family(params).loglik(PASSENGERS), theirs.llf - 6.5 * np.log(2 * np.pi), rtol=1e-9)
    y = np.append(PASSENGERS, family(params).forecast(PASSENGERS, 15, observations=True).mean)
    assert_allclose(np.diff(y[12:] - y[:-12])[-15:], params[0] + theirs.forecast(15), atol=1e-9)


@pytest.mark.parametrize("gaps", [[], [10, 11]])
def test_a_drift_is_fitted_as_the_step_would_be_as_an_input(gaps):
    y = NILE.copy()
    y[gaps] = np.nan
    found, expected = fe.fit(arima((0, 1, 1), drift=True), y), fe.fit(arima((0, 1, 1), inputs=1), y, u=np.arange(100))
    assert_allclose([*found.params, *found.stderr], [*expected.params, *expected.stderr], rtol=1e-3)
    assert_allclose(found.loglik, expected.loglik, rtol=1e-9)
    with pytest.raises(ValueError, match="use mean=True"):
        arima((1, 0, 0), drift=True)


def test_the_tests_for_differences_are_statsmodels():
    series = [PASSENGERS, NILE, *FLEET]
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        expected = [kpss(y, nlags=int(3 * len(y) ** 0.5 / 13))[0] for y in series]
        assert_allclose(unit_roots.kpss(fe.panel(series).values), expected, rtol=1e-10)
        found = unit_roots.seasonal_strength(fe.panel(series).values, 12)
    parts = [STL(y, 12, seasonal=11, seasonal_deg=0).fit() for y in series]
    assert_allclose(found, [1 - a.resid.var() / (a.resid + a.seasonal).var() for a in parts], atol=0.05)


def test_the_classic_series_get_their_known_models():
    airline = fe.select(auto_arima(12), PASSENGERS)
    assert airline.names == ["ARIMA(0,1,1)(0,1,1)[12]"]
    assert_allclose(airline.of(0).params, [-0.4018, -0.5569, 0.001348], rtol=1e-3)
    assert_allclose(airline.of(0).stderr, [0.0896, 0.0731, 0.000167], rtol=5e-3)
    assert fe.select(auto_arima(), NILE).names == ["ARIMA(1,1,1)"]
    assert fe.select(auto_ets(), NILE).names == ["ETS(M,N,N)"]


@pytest.mark.parametrize("criterion", ["aic", "aicc", "bic"])
def test_a_list_gives_each_series_its_lowest_criterion(criterion):
    families, data = [ets(), ets("A", "A"), ets("A", None, "A", 4)], fe.panel([*FLEET, NILE])
    best, fits = (
        fe.select(families, data, each=True, criterion=criterion),
        [fe.fit(f, data, each=True) for f in families],
    )
    values = np.array([getattr(found, criterion) for found in fits])
    assert best.names == [str(families[j]) for j in values.argmin(axis=0)]
    assert len(set(best.names)) > 1
    assert_allclose(best.criterion, values.min(axis=0))


def test_without_each_all_series_share_one_model():
    y = arima((1, 0, 0))([0.7, 1.0]).simulate(30, 20, seed=1).observations
    best = fe.select([arima((0, 0, 0)), arima((1, 0, 0))], y)
    assert best.names == ["ARIMA(1,0,0)"]
    assert_allclose(best.criterion, fe.fit(arima((1, 0, 0)), y).aicc)
    assert_allclose(best.forecast(y[:3], 1).mean, best.of(0).params[0] * y[:3, -1])


@SEARCHES
def test_each_series_gets_what_it_would_alone_in_any_units_and_blocks(search, monkeypatch):
    monkeypatch.setattr(selection, "BLOCK", 3)
    gapped = np.where(np.isin(np.arange(60), [0, 1, 20, 59]), np.nan, FLEET[0])
    series, units = [*FLEET, gapped], np.array([1, 1e60, 1e-60, 1])
    data = fe.panel([y * unit for y, unit in zip(series, units, strict=True)])
    best = pickle.loads(pickle.dumps(fe.select(search, data, each=True)))
    forecast = best.forecast(data, 6)
    for i, y in enumerate(series):
        alone = fe.select(search, y)
        assert alone.names == [best.names[i]]
        one, own = alone.of(0), alone.forecast(y, 6)
        assert_allclose([forecast.mean[i], forecast.std[i]], units[i] * np.array([own.mean, own.std]), rtol=1e-5)
        assert_allclose(alone.criterion, one.aicc)
    one, expected = best.of(0), best.of(0).model.forecast(series[0], 6, observations=True)
    assert_allclose(one.model.loglik(series[0]), one.loglik, rtol=1e-10)
    assert_allclose([forecast.mean[0], forecast.var[0]], [expected.mean.ravel(), expected.var.ravel()], rtol=1e-9)
    assert_allclose(best.of(3).model.loglik(gapped), best.of(3).loglik, rtol=1e-10)


@SEARCHES
def test_bad_series_spoil_no_other_and_one_warning_counts_them(search):
    data = fe.panel([FLEET[0], [], [np.nan] * 9, [3.0], [4.0, 6.0, 5.0], [7.0] * 30, FLEET[0] - 120, 1e200 * FLEET[0]])
    with pytest.warns(RuntimeWarning, match="6 of 8 series .* 2 empty .* 1 constant .* 2 too short") as caught:
        best = fe.select(search, data, each=True)
    assert len(caught) == 1
    forecast = best.forecast(data, 2)
    assert_array_equal(forecast.mean[0], fe.select(search, fe.panel([FLEET[0]]), each=True).forecast(FLEET[0], 2).mean)
    assert_allclose(forecast.mean[1:6, 0], [np.nan, np.nan, 3, 5, 7])
    assert_array_equal(np.isnan(best.criterion), [0, 1, 1, 1, 1, 1, 0, 1])
    assert best.names[1] is best.of(1).model is None
    assert not best._choices.families[6]._needs_positive


def test_a_series_that_no_candidate_can_give_is_nan():
    with pytest.warns(RuntimeWarning, match="1 not positive .* is NaN for 1$"):
        best = fe.select([ets("M")], data := fe.panel([NILE, NILE - 900]), each=True)
    assert_array_equal(np.isnan(best.forecast(data, 1).mean[:, 0]), [False, True])


@pytest.mark.parametrize("library", [pd, pl])
def test_a_long_table_with_inputs_gives_long_tables(library):
    rng = np.random.default_rng(2)
    price, steps = rng.normal(size=(2, 64)), np.tile(np.arange(64), 2)
    y = [[3.0], [-5.0]] * price + 0.2 * rng.normal(size=(2, 64)).cumsum(axis=1)
    columns = {"unique_id": np.repeat(["b", "a"], 64), "ds": steps, "y": y.ravel(), "price": price.ravel()}
    past, future = (library.DataFrame({k: v[at] for k, v in columns.items()}) for at in (steps < 60, steps >= 60))
    best = fe.select(auto_arima(), data := fe.panel(past, inputs="price"), each=True)
    assert_allclose(best.of(id="a").params[best.of(id="a")._names.index("input1")], -5, atol=0.1)
    table, chosen = best.forecast(data.take([1]), 4, u=future).to_frame(level=95), best.to_frame()
    assert type(table) is type(chosen) is library.DataFrame
    assert list(chosen["model"]) == best.names
    assert_allclose(table["mean"], y[0, 60:], atol=1.5)
    with pytest.raises(ValueError, match="'price' is missing"):
        best.forecast(data, 4)


def test_inputs_that_the_differences_remove_do_not_reach_the_forecast():
    y, steps = np.random.default_rng(3).normal(size=70).cumsum().cumsum().cumsum(), np.arange(75)
    best = fe.select(auto_arima(), y, u=(u := np.column_stack([0.1 * steps + 0.7, 0 * steps]))[:70])
    assert ",2," in best.names[0]
    assert_array_equal([best.of(0).params[:2], best.of(0).stderr[:2]], [[0, 0], [np.inf, np.inf]])
    assert_allclose(best.forecast(y, 5, u=u).mean, best.forecast(y, 5, u=u + 1).mean)


def test_a_series_with_an_index_keeps_it():
    y = pd.Series(FLEET[0], pd.period_range("2000Q1", periods=60, freq="Q"))
    assert str(fe.select(auto_ets(4), y).forecast(y, 2).to_frame().index[-1]) == "2015Q2"


@SEARCHES
def test_a_search_counts_its_series_and_obeys_ctrl_c(search, monkeypatch):
    done = []

    def add(count):
        if not done:
            threading.Timer(0.02, _thread.interrupt_main).start()
        done.append(count)

    monkeypatch.setattr(selection, "BLOCK", 8)
    monkeypatch.setattr(selection, "counting", lambda total: contextlib.nullcontext(add))
    with pytest.raises(KeyboardInterrupt):
        fe.select(search, np.resize(FLEET[0], (800, 60)), each=True)
    assert 0 < sum(done) < 400


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fe.select([arima((1, 0, 0)), arima((0, 1, 1))], NILE), "0 and 1 diffuse states"),
        (lambda: fe.select([ets(), fe.families.structural(slope=True)], NILE), "0 and 2 diffuse states"),
        (lambda: fe.select([], NILE), "candidates must be"),
        (lambda: fe.select(auto_ets, NILE), "candidates must be"),
        (lambda: fe.select(auto_ets(), NILE, criterion="mse"), "criterion must be"),
        (lambda: fe.select(auto_ets(), NILE, u=NILE), "no candidate has inputs"),
        (lambda: fe.select(auto_ets(), [NILE, NILE]), "each=True"),
        (lambda: fe.select(auto_ets(), [1.0, np.inf]), r"y\[1\] is infinite"),
        (lambda: fe.select(auto_ets(), [NILE, NILE], each=True).forecast([NILE] * 3, 1), "the 2 series"),
        (lambda: fe.fit(auto_ets(), NILE), "select"),
        (lambda: auto_arima(0), "period"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
