"""Fits of panels, and their criteria."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import fastest as fe

RNG = np.random.default_rng(0)
SERIES = [(RNG.normal(size=n).cumsum() + RNG.normal(size=n)) for n in (60, 25, 41, 25)]
SERIES[2][[0, 7]] = np.nan
LEVEL = fe.families.structural()


def long(series=SERIES, **columns):
    parts = [
        pd.DataFrame({"unique_id": f"s{i}", "ds": np.arange(len(y)) + i, "y": y} | {k: columns[k][i] for k in columns})
        for i, y in enumerate(series)
    ]
    return pd.concat(parts).sample(frac=1, random_state=0)


@pytest.mark.parametrize("family", [LEVEL, fe.families.arima((0, 1, 1)), fe.families.arima((1, 0, 0), mean=True)])
def test_each_series_is_fitted_and_forecast_as_it_would_be_alone(family):
    data = fe.panel(long())
    fit = fe.fit(family, data, each=True)
    forecast = fit.model.forecast(data, 3, observations=True)
    for i, y in enumerate(SERIES):
        alone, one = fe.fit(family, y), fit.of(id=f"s{i}")
        assert_allclose(one.params, alone.params, rtol=1e-4)
        assert_allclose([one.loglik, one.aicc, one.nobs], [alone.loglik, alone.aicc, alone.nobs], rtol=1e-8)
        own = one.model.forecast(y, 3, observations=True)
        assert_allclose([forecast.mean[i], forecast.std[i]], [own.mean, own.std], rtol=1e-9)
        assert_array_equal(forecast.steps[i], own.steps)


def test_a_fleets_model_finds_its_series_by_id():
    table = long()
    model = fe.fit(LEVEL, data := fe.panel(table), each=True).model
    for ids, rows in ((["s3", "s0"], [0, 3]), (["s2"], [2])):
        some = fe.panel(pl.from_pandas(table[table.unique_id.isin(ids)]))
        assert_allclose(model.forecast(some, 2).mean, model.forecast(data, 2).mean[rows])
    with pytest.raises(ValueError, match="no parameters for series 'other'"):
        model.forecast(fe.panel(table.replace({"unique_id": {"s1": "other"}})), 2)


def test_a_pooled_fit_and_em_take_a_panel_with_its_inputs():
    u = [np.sin(np.arange(len(y))) for y in SERIES]
    data, family = fe.panel(long(price=u), inputs="price"), fe.families.structural(inputs=1)
    fit = fe.fit(family, data)
    assert_allclose(fit.loglik, sum(fit.model.loglik(y, u=own) for y, own in zip(SERIES, u, strict=True)))
    assert (fit.nobs, len(fit.to_frame())) == (151 - 2 - 4, 1)
    learned = fe.em(LEVEL([1.0, 1.0]), data, ["Q", "R", "D"], each=True, iterations=5, tolerance=0)
    alone = fe.em(LEVEL([1.0, 1.0]), SERIES[1], ["Q", "R", "D"], u=u[1], iterations=5, tolerance=0)
    assert_allclose(learned.history[1], alone.history)
    assert_allclose(learned.model.loglik(data.take([3, 1])), learned.loglik[[3, 1]])


@pytest.mark.parametrize("family", [LEVEL, fe.families.arima((0, 1, 1)), fe.families.arima((1, 0, 0), mean=True)])
def test_series_that_cannot_be_fitted_spoil_no_other_and_are_counted_once(family):
    data = fe.panel([*SERIES, [], [np.nan] * 9, [2.0], [5.0] * 30, [0.0] * 8])
    with pytest.warns(RuntimeWarning) as caught:
        fit = fe.fit(family, data, each=True)
    assert [str(warning.message) for warning in caught] == [
        "5 of 9 fits have not converged: 2 empty (such as series 4), 1 too short (such as series 6), "
        "2 constant (such as series 7)"
    ]
    clean = fe.fit(family, fe.panel(SERIES), each=True)
    assert_allclose(fit.params[:4], clean.params, rtol=1e-6)
    frame = fit.model.forecast(data, 1, observations=True).to_frame(level=80)
    assert_allclose(frame[:4], clean.model.forecast(fe.panel(SERIES), 1, observations=True).to_frame(80), rtol=1e-6)
    assert_allclose(frame["mean"][4:], [np.nan, np.nan, np.nan, 5, 0], atol=1e-6)


def test_the_criteria_are_those_of_statsmodels():
    y = SERIES[0]
    fit = fe.fit(fe.families.arima((1, 0, 0), mean=True), y)
    theirs = sm.tsa.ARIMA(y, order=(1, 0, 0)).filter(fit.params)
    assert_allclose([fit.nobs, fit.aic, fit.aicc, fit.bic], [theirs.nobs, theirs.aic, theirs.aicc, theirs.bic])
    params, stderr, model, loglik, converged = fit
    assert (params, stderr, model, loglik, converged) == tuple(fit)


def test_a_fixed_parameter_is_not_counted():
    fit = fe.fit(LEVEL, SERIES[0], bounds=[(1, 1), (0, None)])
    assert_allclose([fit.aic, fit.bic], [2 - 2 * fit.loglik, np.log(59) - 2 * fit.loglik])


def test_nobs_counts_the_innovations_of_finite_variance():
    y = np.where(RNG.random((40, 30)) < np.linspace(0, 0.9, 40)[:, None], np.nan, RNG.normal(size=(40, 30)))
    y[0, ::4] = np.nan  # one season is never seen
    family = fe.families.structural(slope=True, seasonal=4)
    with pytest.warns(RuntimeWarning, match="not converged"):
        fit = fe.fit(family, y, each=True)
    variances = family([1.0] * 4).innovations(y).var[..., 0]
    assert_array_equal(fit.nobs, (np.isfinite(variances) & ~np.isnan(y)).sum(axis=1))


def test_two_sensors_of_one_diffuse_level_use_up_one_observation():
    y = RNG.normal(size=(20, 2))
    assert fe.fit(lambda p: fe.StateSpace(1.0, [[1.0], [1.0]], 0.1, p[0], P0="diffuse"), y, [1.0]).nobs == 39


def test_the_table_of_a_fit_has_a_row_for_each_series_also_after_a_pickle():
    fit = fe.fit(LEVEL, fe.panel(pl.from_pandas(long())), each=True)
    frame = pickle.loads(pickle.dumps(fit)).to_frame()
    assert frame.columns == [
        *["unique_id", "noise", "level", "stderr-noise", "stderr-level"],
        *["loglik", "nobs", "aic", "aicc", "bic", "converged"],
    ]
    assert (frame["unique_id"].to_list(), frame["nobs"].to_list()) == (["s0", "s1", "s2", "s3"], [59, 24, 38, 24])
    assert_array_equal(frame["noise", "level", "bic"], np.column_stack([fit.params, fit.bic]))


def test_one_series_of_a_wide_table_is_found_by_its_column():
    fit = fe.fit(LEVEL, pd.DataFrame({"north": SERIES[1], "south": SERIES[3]}), each=True)
    assert_array_equal([fit.of(id="south").params, fit.of(-1).params], fit.params[[1, 1]])
    assert fit.to_frame().unique_id.tolist() == ["north", "south"]
    for call, message in [
        (lambda: fit.of(id="east"), "no series 'east'"),
        (lambda: fit.of("south"), r"write of\(id='south'\)"),
        (lambda: fit.of(2), "at most 1"),
        (fit.of, "either a position or id"),
        (lambda: fit.of(0).of(0), "each=True"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
