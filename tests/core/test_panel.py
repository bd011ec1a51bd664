"""Long tables as people have them. The expected times come from the date ranges of pandas."""

import datetime
import io
import pickle

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fastest as fe

WALK = fe.StateSpace(F=1.0, H=1.0, Q=4.0, R=1.0, P0=9.0)
DRIVEN = WALK.replace(D=2.0)
SPANS = {"a": slice(0, 30), "b": slice(7, 19), "c": slice(3, 40)}
VALUES = np.random.default_rng(0).normal(size=44).cumsum()
MONTHS = pd.date_range("2020-01-01", periods=44, freq="MS")


def arrow(table):
    return pa.Table.from_pandas(table, preserve_index=False)


LIBRARIES = pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, arrow], ids=["pandas", "polars", "arrow"])


def long(times=MONTHS, absent=(10,)):
    """Shuffled, and with an extra column."""
    whole = pd.DataFrame({"ds": times, "y": VALUES, "note": "x"})
    parts = [whole[span].drop(list(absent)).assign(unique_id=id) for id, span in SPANS.items()]
    return pd.concat(parts).sample(frac=1, random_state=0)


def expected():
    values = np.full((3, 37), np.nan)
    for row, span in zip(values, SPANS.values(), strict=True):
        row[: span.stop - span.start] = np.where(np.arange(44) == 10, np.nan, VALUES)[span]
    return values


def following(times):
    return [time for span in SPANS.values() for time in times[span.stop : span.stop + 4]]


def ranged(start, freq, **options):
    return pd.date_range(start, periods=44, freq=freq, **options)


TIMES = {
    **{
        freq: ranged("2020-01-01", freq)
        for freq in ["MS", "ME", "QS", "QE", "YE", "2MS", "BME", "BMS", "W-WED", "4W", "D", "B", "h", "15min", "250ms"]
    },
    "the 30th": pd.DatetimeIndex([pd.Timestamp("2020-01-30 09:00") + pd.DateOffset(months=k) for k in range(44)]),
    "days over a change of clocks": ranged("2024-02-20", "D", tz="Europe/Madrid"),
    "days before a change of clocks": ranged("2024-02-19", "D", tz="Europe/Madrid"),
    "hours over a change of clocks": ranged("2024-10-26 12:00", "h", tz="Europe/Madrid"),
    "days without a midnight": ranged("2018-10-04", "D").tz_localize("America/Sao_Paulo", nonexistent="shift_forward"),
    "months in a zone": ranged("2020-01-31", "ME", tz="America/New_York"),
    "durations": pd.timedelta_range("1h", periods=44, freq="30min"),
    "years": pd.Index(np.arange(1980, 2024)),
    "small integers": pd.Index(np.arange(-20, 200, 5, dtype=np.int16)),
    "whole floats": pd.Index(np.arange(44.0)),
}


@LIBRARIES
@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_a_forecast_continues_each_series_own_times_in_its_own_library(library, times):
    data = fe.panel(table := library(long(times)))
    assert_array_equal(data.values, expected())
    assert (data.ids, data.lengths.tolist()) == (["a", "b", "c"], [30, 12, 37])
    frame = WALK.forecast(data, 4).to_frame()
    assert type(frame) is type(table)
    frame, table = nw.from_native(frame), nw.from_native(table)
    assert frame.columns == ["unique_id", "ds", "mean", "std"]
    assert frame["ds"].to_list() == following(times)
    assert frame["unique_id"].to_list() == [*"aaaabbbbcccc"]
    assert all(frame.schema[name] == table.schema[name] for name in ("ds", "unique_id"))


@pytest.mark.parametrize(
    "times",
    [MONTHS.to_period("M"), pd.Index(MONTHS.date), pd.Index(MONTHS.date, dtype="date32[pyarrow]")],
    ids=["periods", "dates", "arrow"],
)
def test_the_other_times_of_pandas_keep_their_type(times):
    data = fe.panel(long(times))
    assert_array_equal(data.values, expected())
    found = WALK.forecast(data, 4).to_frame().ds
    assert (found.tolist(), found.dtype) == (following(times), times.dtype)


def test_fractions_of_years_may_be_rounded():
    times = 1949 + np.arange(44) / 12
    data = fe.panel(long(times.round(3)))
    assert_array_equal(data.values, expected())
    assert_allclose(WALK.forecast(data, 4).to_frame().ds, following(times), rtol=0, atol=2e-3)


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv], ids=["pandas", "polars"])
@pytest.mark.parametrize(
    ("times", "form"),
    [
        (MONTHS, "%Y-%m-%d"),
        (MONTHS, "%Y-%m"),
        (MONTHS, "%b %Y"),
        (TIMES["ME"], "%d/%m/%Y"),
        (TIMES["h"], "%Y-%m-%dT%H:%M:%S"),
        (TIMES["hours over a change of clocks"], None),
    ],
)
def test_dates_may_be_text(read, times, form):
    data = fe.panel(read(io.StringIO(long(times).to_csv(date_format=form))))
    assert_array_equal(data.values, expected())
    assert list(map(pd.Timestamp, WALK.forecast(data, 4).to_frame()["ds"])) == following(times)


@LIBRARIES
@pytest.mark.parametrize("ids", [pd.Series([2, 10, 33]), pd.Series(pd.Categorical([*"abc"], [*"zcba"]))])
def test_ids_are_sorted_by_value_and_keep_their_type(library, ids):
    table = long()
    table["unique_id"] = ids.iloc[table.unique_id.map([*"abc"].index)].array
    data = fe.panel(table := library(table))
    assert_array_equal(data.values, expected())
    found = nw.from_native(WALK.forecast(data, 1).to_frame())["unique_id"]
    assert (found.to_list(), found.dtype) == (ids.tolist(), nw.from_native(table).schema["unique_id"])


@LIBRARIES
@pytest.mark.parametrize("kind", ["Int64", "float32", "str"])
def test_nulls_are_gaps_and_blank_rows_are_skipped(library, kind):
    table = pd.DataFrame({"unique_id": [*"aaaa", None], "ds": [1, 2, 3, 4, None], "y": [None, 5, None, 7, None]})
    assert_array_equal(fe.panel(library(table.astype({"y": kind}))).values, [[np.nan, 5, np.nan, 7]])


def test_keys_may_be_in_the_index_and_a_table_may_be_lazy():
    assert_array_equal(fe.panel(long().set_index(["unique_id", "ds"]).y).values, expected())
    table = pl.from_pandas(long()).rename({"unique_id": "shop", "ds": "month", "y": "sales"}).lazy()
    frame = WALK.filter(fe.panel(table, "shop", "month", "sales")).to_frame()
    assert (frame.columns, len(frame)) == (["shop", "month", "mean", "std"], 79)


@pytest.mark.parametrize(
    ("freq", "lengths"), [("MS", 7), ("1mo", 7), ("QS", 3), (pd.offsets.MonthBegin(2), None), ("D", 183), ("13w", 3)]
)
def test_freq_sets_the_step(freq, lengths):
    table = pd.DataFrame({"unique_id": 1, "ds": ["2024-01-01", "2024-04-01", "2024-07-01"], "y": 1.0})
    if lengths is None:
        with pytest.raises(ValueError, match="series 1 at 2024-04-01 is not a whole number of steps"):
            fe.panel(table, freq=freq)
    else:
        assert fe.panel(table, freq=freq).lengths == [lengths]


def test_sparse_rows_have_the_step_that_divides_their_intervals():
    days = np.datetime64("2024-01-01") + np.array([0, 2, 5, 7, 12])
    assert fe.panel(pd.DataFrame({"unique_id": 1, "ds": days, "y": 1.0})).lengths == [13]


def test_a_mistyped_year_is_pointed_out():
    table = pd.DataFrame({"unique_id": 1, "ds": ["2024-01-01", "2024-01-02", "2042-01-03"], "y": 1.0})
    with pytest.warns(RuntimeWarning, match="gap of 6,575 steps between series 1 at 2024-01-02 and series 1 at 2042"):
        fe.panel(table)


def test_periods_may_have_their_own_freq():
    assert_array_equal(fe.panel(long(TIMES["QS"].to_period("Q")), freq="Q").values, expected())


def changed(column, value, row=5):
    table = long().sort_values(["unique_id", "ds"], ignore_index=True)
    table = table.astype({column: "str"}) if isinstance(value, str) else table
    table.loc[row, column] = value
    return table


def quarterly_among_monthly():
    table = long(absent=())
    return table[(table.unique_id != "c") | (table.ds.dt.month % 3 == 0)]


@LIBRARIES
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed("ds", MONTHS[4]), "repeated rows for series 'a' at 2020-05-01"),
        (changed("ds", pd.Timestamp("2020-06-15")), "series 'a' at 2020-06-15 is not a whole number of steps"),
        (changed("ds", None), "'ds' of table is null in row 5"),
        (changed("unique_id", None), "'unique_id' of table is null in row 5"),
        (changed("ds", "soon"), "the time 'soon' cannot be read"),
        (changed("y", "1,5"), "has '1,5' for series 'a' at 2020-06-01"),
        (changed("y", np.inf), "'y' is infinite for series 'a' at 2020-06-01"),
        (long(MONTHS.strftime("%d/%m/%Y")), r"the time '01/\d\d/202\d' is ambiguous"),
        (long(MONTHS.strftime("%Y%m").astype(int)), "look like dates"),
        (long(TIMES["4W"].strftime("%G%V").astype(int)), "look like dates"),
        (long(MONTHS.strftime("%Y%m%d").astype(int)), "look like dates"),
        (long().rename(columns={"ds": "date"}), "no column 'ds': name the right one by time=. Its columns are 'date'"),
        (long().rename(columns={"ds": " DS"}), "no column 'ds': rename ' DS', or name"),
        (pd.DataFrame({"unique_id;ds;y": ["a;1;2"]}), "with ';' as the separator"),
        (changed("unique_id", "a "), "the ids 'a' and 'a ' of table differ only in spaces"),
        (long()[:0], "at least one row"),
        (long().drop_duplicates("unique_id"), "give freq"),
        (quarterly_among_monthly(), "differ in frequency: .* series 'c' at 2020-06-01 has a row for every 3 steps"),
    ],
)
def test_a_table_that_cannot_be_read_is_refused_by_its_cause(library, table, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fe.panel(library(table))


def test_ragged_rows_and_long_tables_point_to_the_panel():
    for y in (
        [[1.0, 2.0], [3.0]],
        long(),
        pl.from_pandas(long()),
        long(TIMES["years"]).drop(columns="note").replace({"unique_id": dict(zip("abc", range(3), strict=True))}),
    ):
        with pytest.raises((ValueError, TypeError), match=r"fe\.panel"):
            WALK.filter(y)


def test_intervals_are_those_of_the_normal_law():
    frame = WALK.forecast(fe.panel([[1.0, 2.0], [3.0]]), 2).to_frame(level=[80, 99.5])
    assert frame.columns.tolist() == ["unique_id", "ds", "mean", "std", "lo-80", "hi-80", "lo-99.5", "hi-99.5"]
    assert (frame.unique_id.tolist(), frame.ds.tolist()) == ([0, 0, 1, 1], [2, 3, 1, 2])
    assert_allclose(frame[["lo-80", "hi-80"]].T, stats.norm.interval(0.8, frame["mean"], frame["std"]))
    alone = WALK.forecast([3.0], 2).to_frame(level=99.5)
    assert_allclose(alone[["lo-99.5", "hi-99.5"]], frame[["lo-99.5", "hi-99.5"]][2:])
    with pytest.raises(ValueError, match="in percent"):
        WALK.filter([1.0]).to_frame(level=0.95)


@LIBRARIES
def test_future_inputs_are_matched_by_id_and_time(library):
    prices = pd.concat(
        [
            pd.DataFrame({"unique_id": id, "ds": MONTHS, "price": np.sin(np.arange(44) + i)})
            for i, id in enumerate("abcd")
        ]
    )
    data = fe.panel(library(long().merge(prices)), inputs=["price"])
    future = prices[prices.ds > MONTHS[17]].sample(frac=1, random_state=1)
    found = DRIVEN.forecast(data, 4, u=library(future), observations=True)
    for i, (span, y) in enumerate(zip(SPANS.values(), expected(), strict=True)):
        u = np.sin(np.arange(44) + i)[span.start :]
        assert_allclose(found.mean[i], DRIVEN.forecast(y[: span.stop - span.start], 4, u=u, observations=True).mean)
    assert_array_equal(
        DRIVEN.forecast(fe.panel(library(long())), 4, u=library(prices), observations=True).mean, found.mean
    )
    stale = future.assign(price=future.price.where((future.unique_id != "c") | (future.ds >= MONTHS[40]), 9.0))
    assert_array_equal(DRIVEN.forecast(data, 4, u=library(stale), observations=True).mean, found.mean)
    with pytest.raises(ValueError, match="input 'price' is missing for series 'c' at 2023-09-01: pass the future"):
        DRIVEN.forecast(data, 5, u=library(future))
    with pytest.raises(ValueError, match="input 'price' is missing for series 'a' at 2022-07-01: pass the future"):
        DRIVEN.forecast(data, 1)
    with pytest.raises(ValueError, match="input 'price' is missing for series 'a' at 2020-11-01: fill it in"):
        WALK.replace(B=1.0).filter(data)
    assert_array_equal(WALK.filter(data).mean, WALK.filter(fe.panel(long())).mean)


def test_inputs_without_ids_are_shared_and_those_of_a_list_are_lists():
    calendar, data = pd.DataFrame({"ds": MONTHS.strftime("%Y-%m-%d"), "holiday": MONTHS.month == 12}), fe.panel(long())
    u = [calendar.holiday[span.start : span.stop + 4].to_numpy() for span in SPANS.values()]
    found = DRIVEN.forecast(data, 4, u=calendar).mean
    assert_array_equal(DRIVEN.forecast(data, 4, u=u).mean, found)
    listed = fe.panel([y[:n] for y, n in zip(data.values, data.lengths, strict=True)], inputs=[a[:-4] for a in u])
    assert_array_equal(DRIVEN.forecast(listed, 4, u=[a[-4:] for a in u]).mean, found)


def test_several_columns_are_sensors():
    data = fe.panel(long().assign(twice=lambda table: 2 * table.y), y=["y", "twice"])
    assert_array_equal(data.values, expected()[..., None] * [1, 2])
    frame = fe.StateSpace(np.eye(2), 1.0, 1.0, 0.0, P0=1.0).forecast(data, 1).to_frame()
    assert frame.component.tolist() == [0, 1] * 3
    assert_allclose(frame["mean"], np.outer(VALUES[[29, 18, 39]], [1, 2]).ravel())


@LIBRARIES
def test_panels_and_their_estimates_pickle(library):
    data = fe.panel(library(long(TIMES["months in a zone"]))).take([2, 0])
    found = [WALK.forecast(pickle.loads(pickle.dumps(data)), 4), pickle.loads(pickle.dumps(WALK.forecast(data, 4)))]
    for estimate in found:
        times = following(TIMES["months in a zone"])
        assert nw.from_native(estimate.to_frame())["ds"].to_list() == times[8:] + times[:4]


def test_a_date_column_stays_one():
    table = pl.from_pandas(long()).with_columns(pl.col("ds").cast(pl.Date))
    for given in (table, table.to_arrow()):
        assert nw.from_native(WALK.forecast(fe.panel(given), 1).to_frame())["ds"][0] == datetime.date(2022, 7, 1)
