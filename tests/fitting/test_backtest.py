"""Backtests, against loops over single fits and the closed forms of a random walk."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastest as fe

RNG = np.random.default_rng(0)
SERIES = {id: 50 + RNG.normal(size=n).cumsum() + RNG.normal(size=n) for id, n in {"a": 60, "b": 35, "c": 48}.items()}
DAYS = pd.date_range("2024-01-01", periods=70)
TABLE = pd.concat(
    pd.DataFrame({"unique_id": id, "ds": DAYS[i : i + len(y)], "y": y, "price": RNG.normal(size=len(y))})
    for i, (id, y) in enumerate(SERIES.items())
)
WALK = fe.families.arima((0, 1, 0))


def test_each_window_is_a_fit_to_the_past_alone():
    family = fe.families.structural(inputs=1)
    frame = fe.backtest(family, fe.panel(TABLE, inputs="price"), 4, 3, stride=5).to_frame(level=80)
    assert frame.columns.tolist() == ["unique_id", "ds", "cutoff", "y", "mean", "std", "lo-80", "hi-80"]
    for id, own in TABLE.groupby("unique_id"):
        windows = frame[frame.unique_id == id].groupby("cutoff")
        for origin, (cutoff, found) in zip(len(own) - np.array([14, 9, 4]), windows, strict=True):
            y, u = own.y.to_numpy()[:origin], own.price.to_numpy()
            alone = fe.fit(family, y, u=u).model.forecast(y, 4, u=u, observations=True).take(0)
            assert cutoff == own.ds[origin - 1]
            assert_array_equal(found[["ds", "y"]], own[["ds", "y"]][origin : origin + 4])
            assert_allclose(found[["mean", "std"]].T, [alone.mean, alone.std], rtol=1e-4)


@pytest.mark.parametrize(("family", "lag"), [(WALK, 1), (fe.families.arima((0, 0, 0), (0, 1, 0, 4)), 4)])
def test_the_scores_of_a_random_walk_have_closed_forms(family, lag):
    result = pickle.loads(pickle.dumps(fe.backtest(family, fe.panel(pl.from_pandas(TABLE)), 1, 12)))
    scores = result.scores(level=50)
    assert scores.columns == ["unique_id", "mase", "rmse", "coverage-50"]
    for y, (_, *found), mase in zip(SERIES.values(), scores.rows(), result.scores(period=2)["mase"], strict=True):
        changes, origins = y[lag:] - y[:-lag], range(len(y) - 12, len(y))
        errors, pasts = changes[-12:], [changes[: origin - lag] for origin in origins]
        is_inside = abs(errors) < 0.6744897501960817 * np.sqrt([np.mean(past**2) for past in pasts])
        scaled = abs(errors) / [abs(past).mean() for past in pasts]
        assert_allclose(found, [scaled.mean(), np.sqrt(np.mean(errors**2)), is_inside.mean()])
        assert_allclose(mase, np.mean(abs(errors) / [abs(y[2:at] - y[: at - 2]).mean() for at in origins]))


def test_candidates_are_selected_anew_at_each_origin():
    candidates, data = [WALK, fe.families.arima((0, 1, 1))], fe.panel(TABLE)
    result = fe.backtest(candidates, data, 2, 2, stride=20)
    for window, held_out in enumerate([22, 2]):
        past = fe.panel([y[:-held_out] for y in SERIES.values()])
        assert_allclose(result.mean[:, window], fe.select(candidates, past, each=True).forecast(past, 2).mean)


def test_short_series_and_gaps_spoil_no_score_and_are_counted_once():
    gappy = np.where(np.arange(60) == 58, np.nan, SERIES["a"])
    with pytest.warns(RuntimeWarning, match="3 of 5 series, such as series 2, have no proper fit") as caught:
        result = fe.backtest(WALK, fe.panel([SERIES["b"], gappy, [1.0, 2.0], [], [3.0] * 20]), 3, 2)
    scores = result.scores()
    assert len(caught) == 1
    assert_allclose(scores[:1], fe.backtest(WALK, SERIES["b"], 3, 2).scores())
    assert_allclose(scores.rmse[1] ** 2, np.nanmean([(gappy[at : at + 3] - gappy[at - 1]) ** 2 for at in (56, 57)]))
    assert scores[2:4].drop(columns="unique_id").isna().all(axis=None)
    assert_allclose(scores.loc[4, ["mase", "rmse"]], [np.nan, 0], atol=1e-12)
    assert result.to_frame().unique_id.unique().tolist() == [0, 1, 4]


def test_a_wide_table_keeps_its_dates_and_columns_and_matches_its_inputs():
    wide = pd.DataFrame({"z": SERIES["a"][:35], "b": SERIES["b"]}, DAYS[5:40].rename("day"))
    family, u = fe.families.structural(inputs=1), pd.Series(np.sin(np.arange(70)), DAYS)
    frame = fe.backtest(family, wide, 2, 1, u=u).to_frame()
    assert (frame.unique_id.tolist(), frame.day.tolist()) == ([*"zzbb"], [*DAYS[38:40]] * 2)
    assert_array_equal(frame["mean"], fe.backtest(family, wide.to_numpy().T, 2, 1, u=u.to_numpy()[5:]).mean.ravel())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((WALK, SERIES["b"], 30, 6), "take the last 35 steps, and the longest series has 35"),
        ((WALK, SERIES["b"], 0, 1), "steps must be at least 1"),
        ((WALK, TABLE, 1, 1), r"fe\.panel"),
        ((lambda params: None, SERIES["b"], 1, 1), "fastest.families"),
    ],
)
def test_wrong_arguments_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fe.backtest(*arguments)
