"""Tables and labelled arrays give what the plain array of the same meaning gives."""

import datetime
import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fastest as fe

pytestmark = pytest.mark.usefixtures("large_path")

SERIES = np.array([[0.1, 0.2, 0.4, 0.8], [0.9, 0.3, 0.5, 0.7]])
DAYS = pd.date_range("2024-01-01", periods=4, name="day")
COLUMNS = dict(zip("ab", SERIES, strict=True))
KINDS = {
    "pandas": pd.DataFrame(COLUMNS, DAYS),
    "polars": pl.DataFrame(COLUMNS),
    "time first": xr.DataArray(SERIES.T, {"shop": ["a", "b"]}, ("time", "shop")),
    "time last": xr.DataArray(SERIES, {"shop": ["a", "b"]}, ("shop", "time")),
    "dates": xr.DataArray(SERIES.T, {"day": DAYS, "shop": ["a", "b"]}),
    "dataset": xr.Dataset({name: ("time", values) for name, values in COLUMNS.items()}),
    "dataset of a table": pd.DataFrame(COLUMNS).to_xarray(),
    "struct": pl.DataFrame(COLUMNS).to_struct(),
    "coordinate": xr.DataArray(SERIES.T, {"time": ("visit", range(4)), "shop": ["a", "b"]}, ("visit", "shop")),
}
SCALAR = fe.StateSpace(0.9, 1, 0.1, 0.5, P0=1)
TREND = fe.StateSpace([[1, 1], [0, 1]], [1, 0], 0.1, 0.5, P0=1)
PAIR = TREND.replace(H=np.eye(2))
CALLS = {
    "smooth": lambda y: SCALAR.smooth(y).mean,
    "loglik": TREND.loglik,
    "sample": lambda y: SCALAR.sample(y, 2, seed=0),
    "signal": lambda y: fe.SignalModel(fe.cov.exponential(1, 2), 0.5).filter(y).mean,
    "stationary": lambda y: fe.Stationary(0.5 ** np.arange(5)).predict(y).mean,
    "chaos": lambda y: fe.chaos.tent(2).estimate(y).sequence,
    "itinerary": fe.chaos.tent(2).itinerary,
    "bound": lambda x: fe.chaos.tent(2).crlb(x, 1.0),
    "orbit loglik": fe.chaos.NoisyOrbit(fe.chaos.tent(2), noise=0.1).loglik,
    "inputs": lambda u: SCALAR.replace(B=1.0).filter(SERIES, u=u).mean,
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("call", CALLS)
def test_one_sensor_takes_a_column_for_each_series(kind, call):
    assert_array_equal(CALLS[call](KINDS[kind]), CALLS[call](SERIES[..., None] if call == "inputs" else SERIES))


@pytest.mark.parametrize("kind", KINDS)
def test_several_sensors_or_inputs_take_a_column_for_each(kind):
    driven = PAIR.replace(B=np.eye(2))
    assert_array_equal(driven.smooth(KINDS[kind], u=KINDS[kind]).mean, driven.smooth(SERIES.T, u=SERIES.T).mean)


@pytest.mark.parametrize(
    "array",
    [
        xr.Variable(("time", "shop"), SERIES.T),
        xr.DataArray(SERIES.T, {"day": DAYS.to_period(), "shop": [0, 1]}),
        xr.DataArray(SERIES.T, {"date": ("visit", DAYS.to_numpy())}, ("visit", "shop")),
        xr.DataArray(SERIES.T, {"day": DAYS, "lead": np.diff(DAYS[:3].to_numpy())}, ("day", "lead")),
        xr.DataArray(SERIES.T, {"age": (DAYS - DAYS[0]).to_numpy()}, ("age", "shop")),
        xr.DataArray(SERIES.T, {"born": DAYS[:2].to_numpy()}, ("time", "born")),
        xr.DataArray(SERIES, dims=("shop", "visit")),
    ],
)
def test_time_is_known_by_its_name_or_its_coordinates_and_is_otherwise_last(array):
    assert_array_equal(CALLS["smooth"](array), CALLS["smooth"](SERIES))


def test_a_fit_counts_each_column_as_a_series():
    def build(params):
        return SCALAR.replace(x0=params[0])

    assert_allclose(fe.fit(build, KINDS["polars"], [0.0]).params, fe.fit(build, SERIES, [0.0]).params)


@pytest.mark.parametrize("order", list(itertools.permutations(["shop", "time", "sensor"])))
def test_the_dimensions_may_come_in_any_order(order):
    y = np.random.default_rng(0).normal(size=(3, 4, 2))
    array = xr.DataArray(y, dims=("shop", "time", "sensor")).transpose(*order)
    assert_array_equal(PAIR.filter(array).mean, PAIR.filter(y).mean)


def test_one_row_one_column_and_lists_of_tables_keep_their_meaning():
    table = KINDS["polars"]
    assert_array_equal(SCALAR.filter(table[:1]).mean, SCALAR.filter(SERIES[:, :1, None]).mean)
    assert_array_equal(SCALAR.filter(table.select("a")).mean, SCALAR.filter(SERIES[0]).mean)
    assert_array_equal(CALLS["chaos"](table.select("a")), CALLS["chaos"](SERIES[0]))
    assert_array_equal(SCALAR.filter([table, KINDS["time first"]]).mean, SCALAR.filter([SERIES, SERIES]).mean)


def test_nulls_are_gaps_whatever_the_type_of_their_column():
    columns = {"a": [1, None, 3], "b": [True, False, None], "c": [None, None, None]}
    expected = SCALAR.smooth([[1, np.nan, 3], [1, 0, np.nan], [np.nan] * 3]).mean
    assert_array_equal(SCALAR.smooth(pl.DataFrame(columns)).mean, expected)
    assert_array_equal(SCALAR.smooth(pd.DataFrame(columns).convert_dtypes()).mean, expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", [SCALAR, TREND])
def test_a_frame_keeps_the_names_of_the_series(kind, model):
    frame = pickle.loads(pickle.dumps(model.forecast(KINDS[kind], 2))).to_frame()
    assert frame["mean"].columns.unique(0).tolist() == ["a", "b"]
    assert frame.index.tolist() == (list(DAYS.shift(4)[:2]) if kind in ("pandas", "dates") else [4, 5])
    assert_allclose(frame["mean"]["b"], model.forecast(SERIES[1], 2).mean)
    assert_allclose(frame["std"]["b"], model.forecast(SERIES[1], 2).std)


def test_names_may_repeat_or_have_levels():
    for columns in (pd.Index(["a", "a"]), pd.MultiIndex.from_tuples([("x", 1), ("x", 2)], names=["p", "q"])):
        table = pd.DataFrame(SERIES.T, columns=columns)
        pd.testing.assert_index_equal(SCALAR.filter(table).to_frame()["mean"].columns, columns)
        assert_allclose(TREND.filter(table).to_frame()["mean"].iloc[:, 2:], TREND.filter(SERIES[1]).mean)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SCALAR.filter(KINDS["pandas"].reset_index()), "column 'day' does not"),
        (lambda: SCALAR.filter(KINDS["polars"].with_columns(day=datetime.date(2024, 1, 1))), "column 'day' does not"),
        (lambda: SCALAR.filter(KINDS["polars"].with_columns(shop=pl.lit("x"))), "column 'shop' does not"),
        (lambda: SCALAR.filter(pd.DataFrame(index=DAYS)), "got 0 columns"),
        (lambda: SCALAR.filter(pl.DataFrame({"a": [1.0, 2, 3], "b": [1.0, 2, np.inf]})), r"y\[2, 1\] is infinite"),
        (lambda: PAIR.filter(xr.DataArray(np.ones((3, 2)), dims=("shop", "time"))), "dimension of length 2"),
        (lambda: SCALAR.replace(B=1.0).filter(SERIES[0], u=KINDS["pandas"]), "u must have shape"),
    ],
)
def test_a_table_that_does_not_fit_is_refused_by_its_fault(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("call", ["smooth", "stationary", "chaos"])
@pytest.mark.parametrize("wrap", [list, pd.Series, pl.Series, lambda rows: [np.ma.array(row) for row in rows]])
def test_series_of_different_lengths_are_shown_the_way(call, wrap):
    with pytest.raises(ValueError, match=r"differ in length: pass fe.panel"):
        CALLS[call](wrap([[0.1, 0.2, 0.3], [0.4, 0.5]]))


@pytest.mark.parametrize(
    "dates",
    [
        *(
            DAYS,
            DAYS.to_numpy(),
            DAYS.tz_localize("UTC"),
            DAYS.to_period(),
            list(DAYS.date),
            pl.Series(DAYS.date.tolist()),
        ),
        *(DAYS.diff()[1:], datetime.timedelta(1), np.timedelta64(1, "s"), [None, np.timedelta64(1, "s")]),
    ],
)
def test_dates_and_durations_are_shown_the_way(dates):
    for call in (lambda: fe.SignalModel(fe.cov.wiener(1), 1, times=dates), lambda: fe.discretize(0, 1, dates)):
        with pytest.raises(TypeError, match=r"divide by a unit of time.*timedelta64"):
            call()
