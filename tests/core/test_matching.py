"""Arguments with labels are paired by them: each call gives what the plain arrays in the right order give."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import fastest as fe

pytestmark = [pytest.mark.usefixtures("large_path"), pytest.mark.filterwarnings("ignore:EM has stopped short")]

RNG = np.random.default_rng(0)
MONTHS = pd.date_range("2020-01-01", periods=40, freq="MS")
U = pd.DataFrame(RNG.normal(size=(40, 3)), MONTHS, list("abc"))
Y = U * [1.0, -2.0, 3.0] + RNG.normal(size=(40, 3)) * [0.3, 1.0, 2.0]
PLAIN_Y, PLAIN_U = Y.to_numpy().T, U.to_numpy().T[..., None]
LEVEL = fe.StateSpace(0.9, 1, 0.1, 0.5, P0=1)
DRIVEN = LEVEL.replace(D=1.0)
WHITE = fe.families.arima((0, 0, 0))
CALLS = {
    "smooth": lambda model, y, u: model.smooth(y, u=u).mean,
    "loglik": lambda model, y, u: model.loglik(y, u=u),
    "gradient": lambda model, y, u: model.loglik_gradient(y, u)[1]["R"],
    "sample": lambda model, y, u: model.sample(y, 2, 0, u=u),
    "fit": lambda model, y, u: fe.fit(lambda p: model.replace(D=p[0]), y, [0.5], u=u).params,
    "em": lambda model, y, u: fe.em(model, y, ["D"], u=u, iterations=2).model.D,
}
INDEXES = {
    "dates": MONTHS,
    "periods": MONTHS.to_period(),
    "text": MONTHS.strftime("%Y-%m"),
    "date objects": pd.Index(MONTHS.date),
    "row numbers": pd.RangeIndex(40),
    "years": pd.Index(np.arange(1950, 1990)),
    "fractions of years": pd.Index(1949 + np.arange(40) / 12),
    "weekdays": pd.DatetimeIndex(pd.bdate_range("2024-01-01", periods=40).to_numpy()),
    "days over a change of the clock": pd.DatetimeIndex(list(pd.date_range("2024-03-20", periods=40, tz="CET"))),
    "ends of quarters": pd.DatetimeIndex(pd.date_range("2000", periods=40, freq="QE").to_numpy()),
    "hours": pd.DatetimeIndex(pd.date_range("2000", periods=40, freq="h").to_numpy()),
}


@pytest.mark.parametrize("call", CALLS)
def test_inputs_are_matched_by_their_rows_and_columns(call):
    u = U[list("cab")].assign(other=0.0)
    u.iloc[0] = np.nan  # in a row that is not used
    assert_allclose(CALLS[call](DRIVEN, Y[12:], u), CALLS[call](DRIVEN, PLAIN_Y[:, 12:], PLAIN_U[:, 12:]), rtol=1e-12)


@pytest.mark.parametrize("kind", INDEXES)
def test_a_forecast_takes_the_inputs_that_follow_its_data(kind):
    y, u = Y["a"].set_axis(INDEXES[kind])[12:30], U["a"].set_axis(INDEXES[kind])
    expected = DRIVEN.forecast(PLAIN_Y[0, 12:30], 5, u=PLAIN_U[0, 12:], observations=True).mean
    assert_array_equal(DRIVEN.forecast(y, 5, u=u, observations=True).mean, expected)


def test_inputs_may_be_periods_or_finer_or_in_another_order():
    expected = DRIVEN.forecast(PLAIN_Y[0, 12:30], 5, u=PLAIN_U[0, 12:], observations=True).mean
    for u in (U["a"].to_period(), U["a"].asfreq("D"), U["a"][::-1], U["a"].to_xarray()):
        assert_array_equal(DRIVEN.forecast(Y["a"][12:30], 5, u=u, observations=True).mean, expected)


def test_a_family_finds_the_effect_of_an_input_that_starts_earlier():
    family = fe.families.arima((0, 0, 0), inputs=1)
    y, x = PLAIN_Y[1, 12:], PLAIN_U[1, 12:, 0]
    assert_allclose(fe.fit(family, Y["b"][12:], u=U[["b"]]).params[0], x @ y / (x @ x), rtol=1e-6)
    assert_array_equal(family.start(Y["b"][12:], U["b"]), family.start(y, x))


@pytest.mark.parametrize(
    ("u", "message"),
    [(U.shift(1, freq="MS"), "row for 2020-01-01"), (U.add_prefix("x"), "series for a"), (U.tz_localize("UTC"), "row")],
)
def test_labels_that_do_not_correspond_go_by_position_with_a_warning(u, message):
    with pytest.warns(RuntimeWarning, match=message):
        assert_array_equal(DRIVEN.loglik(Y, u=u), DRIVEN.loglik(PLAIN_Y, u=PLAIN_U))


def test_inputs_that_end_before_the_forecast_go_by_position_with_a_warning():
    with pytest.warns(RuntimeWarning, match="no single row for 2023-05-01"):
        got = DRIVEN.forecast(Y[12:], 2, u=U, observations=True)
    assert_array_equal(got.mean, DRIVEN.forecast(PLAIN_Y[:, 12:], 2, u=PLAIN_U, observations=True).mean)


def test_plain_arrays_and_labels_of_another_kind_go_by_position():
    for y, u in ((Y, PLAIN_U), (PLAIN_Y, U), (Y, pd.DataFrame(U.to_numpy()))):
        assert_array_equal(DRIVEN.loglik(y, u=u), DRIVEN.loglik(PLAIN_Y, u=PLAIN_U))


@pytest.mark.parametrize("dims", [("lon", "lat", "time"), ("time", "lon", "lat"), ("lat", "time")])
def test_the_dimensions_and_coordinates_of_xarray_are_matched(dims):
    coordinates = {"lat": [10, 20], "lon": [1, 2], "time": MONTHS}
    y, u = (xr.DataArray(RNG.normal(size=(2, 2, 40)), coordinates) for _ in range(2))
    u = u if "lon" in dims else u.isel(lon=0, drop=True)
    expected = DRIVEN.loglik(y.to_numpy()[..., 5:], u=u.broadcast_like(y).to_numpy()[..., 5:, None])
    assert_array_equal(DRIVEN.loglik(y[..., 5:], u=u.transpose(*dims).sel(lat=[20, 10])), expected)


def test_the_tables_of_a_list_are_matched_with_the_first():
    assert_array_equal(LEVEL.loglik([Y, Y[list("bca")]]), [LEVEL.loglik(PLAIN_Y)] * 2)


FLEETS = {
    "fit": lambda y: fe.fit(lambda p: DRIVEN.replace(D=p[0]), y, [0.5], u=PLAIN_U, each=True).model,
    "em": lambda y: fe.em(DRIVEN, y, ["D"], u=PLAIN_U, each=True, iterations=3).model,
}


@pytest.mark.parametrize("fitted", FLEETS)
@pytest.mark.parametrize("columns", ["cab", "cb"])
def test_each_series_of_a_fleet_keeps_its_own_model(fitted, columns):
    order, plain = ["abc".index(name) for name in columns], FLEETS[fitted](PLAIN_Y)
    expected = plain.smooth(PLAIN_Y, u=PLAIN_U).mean[order]
    for y in (Y, pl.DataFrame(Y.to_dict("list"))):
        model = pickle.loads(pickle.dumps(FLEETS[fitted](y))).replace(x0=0.0)
        assert_allclose(model.smooth(y[list(columns)], u=U).mean, expected, rtol=1e-9)


@pytest.mark.parametrize("call", CALLS)
def test_labelled_parameters_are_matched_with_the_data_and_each_other(call):
    R, Q = pd.Series({"c": 3.0, "a": 1.0, "b": 2.0}), pd.Series({"b": 0.2, "a": 0.1, "c": 0.3})
    model = DRIVEN.replace(R=fe.per_trajectory(R), Q=fe.per_trajectory(Q))
    plain = DRIVEN.replace(R=fe.per_trajectory([1.0, 2, 3]), Q=fe.per_trajectory([0.1, 0.2, 0.3]))
    if call != "fit":
        assert_allclose(CALLS[call](model, Y, U), CALLS[call](plain, PLAIN_Y, PLAIN_U), rtol=1e-12)
    else:
        got, expected = (fe.fit(lambda p, m=m: m.replace(D=p[0]), Y, [0.5], u=U, each=True) for m in (model, plain))
        assert_allclose(got.params, expected.params, rtol=1e-12)


def test_a_list_of_series_is_matched_and_one_series_alone_is_told_its_place():
    model = DRIVEN.replace(R=fe.per_trajectory(pd.Series([1.0, 2, 3], list("abc"))))
    expected = model.loglik(PLAIN_Y[:, 5:], u=PLAIN_U[:, 5:])
    assert_array_equal(model.loglik([Y[name][5:] for name in "cab"], u=U), expected[[2, 0, 1]])
    for y in (Y["b"][5:], Y[["b"]][5:]):
        with pytest.warns(RuntimeWarning, match="own result is number 1"):
            assert_allclose(model.loglik(y, u=U)[1], expected[1])


def test_a_stream_and_a_simulation_match_their_rows_with_the_model():
    model = DRIVEN.replace(R=fe.per_trajectory(pd.Series([1.0, 2, 3], list("abc"))))
    got = model.stream().update(Y.iloc[0][list("cab")], U[:1].T.loc[list("bca")].set_axis([0], axis=1))
    assert_array_equal(got.mean, model.stream().update(PLAIN_Y[:, 0], PLAIN_U[:, 0]).mean)
    assert_array_equal(model.simulate(9, seed=0, u=U[list("cab")])[1], model.simulate(9, seed=0, u=PLAIN_U)[1])


def test_a_per_step_parameter_starts_where_the_data_do():
    R = U["a"] ** 2
    expected = LEVEL.replace(R=fe.per_step(R.to_numpy()[12:])).forecast(PLAIN_Y[0, 12:30], 5, observations=True)
    got = LEVEL.replace(R=fe.per_step(R)).forecast(Y["a"][12:30], 5, observations=True)
    assert_array_equal((got.mean, got.var), (expected.mean, expected.var))


@pytest.mark.parametrize("kind", INDEXES)
def test_a_warning_names_the_first_absent_row(kind):
    y = Y["a"].set_axis(index := INDEXES[kind])
    with pytest.warns(RuntimeWarning, match=f"no row for {str(index[8]).removesuffix(' 00:00:00')[:13]}"):
        got = LEVEL.loglik(y.drop(index[[8, 9, 20]]))
    assert got == LEVEL.loglik(np.delete(PLAIN_Y[0], [8, 9, 20]))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y["a"][::-1], "2023-03-01 follows 2023-04-01"),
        (Y["a"].iloc[[0, 1, 1, 2]], "each time one row"),
        (Y.unstack(), "stack several series"),
        (Y.stack(), "stack several series"),
        (Y[["a"]].drop(MONTHS[3]).unstack(), "no row for 2020-04-01"),
        (Y.T, "columns look like times"),
        (xr.DataArray(PLAIN_Y.T, {"year": np.arange(1950, 1990), "series": [1, 2, 3]}), "'year' looks like"),
        (xr.DataArray(PLAIN_Y.T, {"when": np.arange(1950.0, 1990), "series": list("abc")}), "'when' looks like"),
    ],
)
def test_rows_that_are_not_the_steps_of_one_series_give_a_warning(y, message):
    for call in (LEVEL.loglik, fe.Stationary(0.5 ** np.arange(200)).predict, lambda y: fe.fit(WHITE, y)):
        with pytest.warns(RuntimeWarning, match=message):
            call(y)


def test_uneven_times_give_no_warning_where_the_model_knows_them_or_there_is_no_grid():
    y, times = Y["a"].drop(MONTHS[5]), np.delete(np.arange(40.0), 5)
    scattered = y.set_axis(pd.to_datetime(np.sort(RNG.integers(0, 10**9, 39)), unit="s"))
    for model, data in (
        (fe.SignalModel(fe.cov.exponential(1, 2), 0.5, times=times), y),
        (LEVEL.replace(F=fe.per_step(0.9 ** np.diff(times))), y),
        (LEVEL, scattered),
        (LEVEL, y.set_axis(RNG.permutation(39))),
    ):
        assert model.loglik(data) == model.loglik(y.to_numpy())


def test_em_learns_one_input_for_each_series_from_a_table_with_their_names():
    got = fe.em(LEVEL, Y, ["D"], u=U[list("bca")], each=True, iterations=3).model.D
    assert_array_equal(got, fe.em(LEVEL, PLAIN_Y, ["D"], u=PLAIN_U, each=True, iterations=3).model.D)
    assert np.shape(fe.em(LEVEL, Y, ["D"], u=U.add_prefix("x"), iterations=1).model.D) == (1, 3)


@pytest.mark.filterwarnings("ignore:build cannot be compiled")
@pytest.mark.parametrize("u", [U[list("cab")], xr.DataArray(U, dims=("time", "shop"))])
def test_the_search_by_differences_reads_labelled_inputs(u):
    def build(params):
        return DRIVEN.replace(D=float(params[0]))

    expected = fe.fit(build, PLAIN_Y[:, 5:], [0.5], u=PLAIN_U[:, 5:], each=True).params
    assert_allclose(fe.fit(build, Y[5:], [0.5], u=u, each=True).params, expected)


@pytest.mark.parametrize("u", [U, xr.DataArray(U, dims=("time", "run"))])
def test_a_study_reads_labelled_inputs(u):
    model = LEVEL.replace(B=1.0)
    estimators = {"zero": lambda y, u: 0 * y}
    expected = (model.simulate(40, 3, 0, u=PLAIN_U).signal ** 2).mean(axis=0)
    assert_allclose(fe.monte_carlo(model, 40, 3, estimators, u=u)["zero"].mse, expected)
    swept = fe.sweep(lambda k: model, {"k": [1]}, 40, 3, estimators=estimators, u=u)
    assert_allclose(swept.run(k=1)["zero"].mse, expected)


@pytest.mark.filterwarnings("ignore:.*BDay|.*Period.*B")
@pytest.mark.parametrize("freq", ["MS", "ME", "QS", "YS", "W", "D", "2D", "B", "h"])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo", "periods"])
def test_a_forecast_continues_a_plot_by_pandas(freq, zone):
    index = pd.date_range("2020", periods=40, freq=freq, tz=None if zone == "periods" else zone)
    y = Y["a"].set_axis(index.to_period() if zone == "periods" else index)
    expected = y.plot(ax=pyplot.figure().add_subplot()).lines[0].get_xydata()[30:, 0]
    ax = y[:30].plot(ax=pyplot.figure().add_subplot())
    formatter = type(ax.xaxis.get_major_formatter())
    LEVEL.forecast(y[:30], 10).plot(ax)
    pyplot.close("all")
    assert_array_equal(ax.lines[1].get_xydata()[:, 0], expected)
    assert type(ax.xaxis.get_major_formatter()) is formatter
    assert ax.get_xlim()[1] >= expected[-1]


def test_the_truth_in_a_plot_is_matched_by_its_dates():
    ax = LEVEL.forecast(Y["a"][12:30], 5).plot(truth=U["a"])
    pyplot.close("all")
    assert_array_equal(ax.lines[-1].get_ydata(), U["a"][30:35])
