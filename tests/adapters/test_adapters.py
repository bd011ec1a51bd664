"""Converted models give the numbers of the libraries they came from, on the data that statsmodels ships."""

import contextlib
import functools
import subprocess
import sys

import filterpy.kalman
import numpy as np
import pandas as pd
import pykalman
import pykalman.sqrt
import pytest
import simdkalman
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from junk import ODD, outcome_is_finite_or_a_clear_error
from numpy.testing import assert_allclose
from oracles import dense
from statsmodels.tsa.statespace._quarterly_ar1 import QuarterlyAR1
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing
from statsmodels.tsa.statespace.initialization import Initialization

import fastest as fe

pytestmark = pytest.mark.usefixtures("large_path")

NILE = pd.Series(sm.datasets.nile.load().data["volume"].to_numpy(), pd.period_range("1871", periods=100, freq="Y"))
CO2 = sm.datasets.co2.load().data["co2"].resample("MS").mean()[:150]  # with gaps of its own
LEVELS = 100 * np.log(sm.datasets.macrodata.load().data[["realgdp", "realcons", "realinv"]])
LEVELS.index = pd.period_range("1959Q1", periods=len(LEVELS), freq="Q")
GROWTH = LEVELS.diff()[1:81]
GAPPY = GROWTH.mask(np.random.default_rng(1).random(GROWTH.shape) < 0.15)
GAPPY.iloc[0, 1] = GAPPY.iloc[1] = np.nan
EXACT = {"use_exact_diffuse": True}


def assert_close(ours, expected, tolerance=1e-8):
    assert_allclose(np.reshape(ours, np.shape(expected)), expected, 0, tolerance * np.abs(expected).max())


def assert_same_as_statsmodels(model, results, tolerance=1e-8):
    """During the diffuse steps statsmodels reports only the finite part of a filtered covariance."""
    y, record = results.model.endog, results.filter_results
    filtered, smoothed, d = model.filter(y), model.smooth(y), results.nobs_diffuse
    assert_close(filtered.mean, results.filtered_state.T, tolerance)
    assert_allclose(filtered.cov[d:], results.filtered_state_cov.T[d:], tolerance, tolerance)
    assert_close(model.predict(y, observations=True).mean, results.forecasts.T, tolerance)
    assert_close(smoothed.mean, results.smoothed_state.T, tolerance)
    assert_allclose(smoothed.cov, results.smoothed_state_cov.T, tolerance, tolerance)
    assert_close(model.loglik(y), record.llf_obs.sum(), tolerance)


def smoothed(peer, params=None):
    """Without statsmodels' short cut for settled gains, which costs it digits."""
    peer.ssm.tolerance = 0
    return peer.smooth(peer.start_params if params is None else params, cov_type="none")


def mixed_frequencies(**options):
    monthly = pd.DataFrame(100 + GAPPY.to_numpy()[:60] * [1, 2, 3], pd.period_range("2000-01", periods=60, freq="M"))
    quarterly = pd.DataFrame(
        {"gdp": 50 + GROWTH.realgdp.to_numpy()[:20]}, pd.period_range("2000Q1", periods=20, freq="Q")
    )
    return sm.tsa.DynamicFactorMQ(monthly.add_prefix("m"), endog_quarterly=quarterly, **options)


STATSMODELS = {
    "local level": lambda: smoothed(sm.tsa.UnobservedComponents(NILE, "llevel", **EXACT), [15099, 1469.1]),
    "trend, season and autoregression": lambda: smoothed(
        sm.tsa.UnobservedComponents(CO2, "lltrend", seasonal=12, autoregressive=1, **EXACT),
        [0.02, 0.05, 1e-4, 1e-3, 0.03, 0.5],
    ),
    "regression in the state": lambda: smoothed(
        sm.tsa.UnobservedComponents(GAPPY.realgdp, "llevel", exog=GROWTH.realinv, mle_regression=False, **EXACT),
        [0.5, 0.1],
    ),
    "seasonal ARIMA": lambda: smoothed(
        sm.tsa.SARIMAX(CO2, order=(1, 1, 1), seasonal_order=(0, 1, 1, 12), **EXACT), [0.3, -0.4, -0.8, 0.1]
    ),
    "ARMA with a constant": lambda: smoothed(sm.tsa.SARIMAX(NILE, order=(1, 0, 1), trend="c"), [130, 0.86, -0.5, 2e4]),
    "ARMA with trend and regressors": lambda: smoothed(
        sm.tsa.SARIMAX(GAPPY.realgdp, GROWTH[["realcons", "realinv"]], order=(2, 0, 1), trend="ct"),
        [0.1, 0.002, 0.5, 0.15, 0.2, 0.1, -0.3, 0.2],
    ),
    "concentrated scale": lambda: smoothed(
        sm.tsa.SARIMAX(NILE, order=(1, 1, 0), concentrate_scale=True, **EXACT), [-0.4]
    ),
    "differenced beforehand": lambda: smoothed(sm.tsa.SARIMAX(NILE, order=(1, 1, 0), simple_differencing=True)),
    "ARIMA": lambda: smoothed(sm.tsa.ARIMA(NILE, order=(1, 0, 0))),
    "exponential smoothing": lambda: smoothed(ExponentialSmoothing(NILE, trend=True)),
    "VARMAX with trend and regressors": lambda: smoothed(
        sm.tsa.VARMAX(GAPPY[["realgdp", "realcons"]], GROWTH.realinv, order=(2, 0), trend="ct", measurement_error=True)
    ),
    "vector moving average": lambda: smoothed(sm.tsa.VARMAX(GAPPY, order=(0, 1))),
    "dynamic factor": lambda: smoothed(
        sm.tsa.DynamicFactor(GAPPY, k_factors=1, factor_order=2, error_order=1, exog=np.ones(80))
    ),
    "dynamic factor of mixed frequencies": lambda: smoothed(mixed_frequencies(standardize=False)),
    "exponential smoothing with a damped trend and a season": lambda: smoothed(
        ExponentialSmoothing(CO2[80:], True, True, 4, initialization_method="heuristic", concentrate_scale=False)
    ),
    "recursive least squares": lambda: sm.RecursiveLS(GROWTH.realgdp, sm.add_constant(GROWTH.realinv)).fit(),
    "quarterly autoregression": lambda: smoothed(QuarterlyAR1(GAPPY.realgdp.to_numpy()), [0.5, 0.2]),
    "ARIMA with a drift, concentrated": lambda: smoothed(
        sm.tsa.ARIMA(NILE, order=(1, 0, 1), trend="ct", concentrate_scale=True), [1000, -2, 0.5, 0.2]
    ),
    "concentrated, with a parameter of zero": lambda: smoothed(sm.tsa.SARIMAX(NILE, concentrate_scale=True), [0.0]),
    "concentrated, with no parameters": lambda: smoothed(
        sm.tsa.SARIMAX(NILE, order=(0, 1, 0), concentrate_scale=True, **EXACT), []
    ),
    "a smooth trend without noise": lambda: smoothed(sm.tsa.UnobservedComponents(NILE, "random trend", **EXACT), [1e4]),
}


@functools.cache
def results_of(name):
    return STATSMODELS[name]()


@pytest.mark.parametrize("name", STATSMODELS)
def test_statsmodels_results_and_models_convert(name):
    results = results_of(name)
    assert_same_as_statsmodels(fe.from_statsmodels(results), results)
    assert_same_as_statsmodels(fe.from_statsmodels(results.model), results)


def test_every_state_space_class_of_statsmodels_has_a_case():
    def family(cls):
        return {cls}.union(*map(family, cls.__subclasses__()))

    shipped = {cls for cls in family(sm.tsa.statespace.MLEModel) if cls.__module__.startswith("statsmodels")}
    assert shipped - {type(results_of(name).model) for name in STATSMODELS} == {sm.tsa.statespace.MLEModel}


def test_a_model_is_converted_without_running_its_filter(monkeypatch):
    results = STATSMODELS["seasonal ARIMA"]()
    monkeypatch.setattr(results.model.ssm, "_filter", None)
    assert_close(fe.from_statsmodels(results.model).loglik(CO2), results.llf_obs.sum())


@pytest.mark.parametrize("source", ["results", "model"])
@pytest.mark.parametrize("idiosyncratic", [True, False])
def test_a_model_that_standardises_gives_either_units(source, idiosyncratic):
    peer = mixed_frequencies(idiosyncratic_ar1=idiosyncratic)
    results = peer.fit(tolerance=1e3, em_initialization=False) if source == "results" else smoothed(peer)
    m, y, expected = results if source == "results" else peer, peer.data.orig_endog, results.get_forecast(3)
    model = fe.from_statsmodels(m, standardized=False)
    assert_close(model.forecast(y, 3, observations=True).mean, expected.predicted_mean.to_numpy())
    assert_close(model.forecast(y, 3, observations=True).cov, expected.var_pred_mean, 1e-7)
    assert_close(model.smooth(y).mean, results.smoothed_state.T, 1e-7)
    assert_close(model.loglik(y), results.llf - y.count() @ np.log(y.std()))
    assert_close(fe.from_statsmodels(m, standardized=True).loglik(peer.endog), results.llf)
    with pytest.warns(RuntimeWarning, match="standardized=False"):
        assert_close(fe.from_statsmodels(m).loglik(peer.endog), results.llf)


@pytest.mark.parametrize("standardized", [True, False])
def test_units_mean_nothing_to_a_model_that_does_not_standardise(standardized):
    results = STATSMODELS["local level"]()
    assert_close(fe.from_statsmodels(results, standardized=standardized).loglik(NILE), results.llf_obs.sum())


@pytest.mark.filterwarnings("ignore:m standardises")
def test_odd_units_give_a_finite_model_or_a_clear_error():
    def convert(**options):
        return [fe.from_statsmodels(results, **options).H]

    results = smoothed(mixed_frequencies())
    for value in ODD:
        assert outcome_is_finite_or_a_clear_error(convert, {"standardized": value}, ["standardized"]), value


def test_a_concentrated_start_comes_from_results_alone():
    peer = ExponentialSmoothing(NILE, initialization_method="concentrated")
    for results in (peer.filter([0.245]), peer.smooth([0.245])):
        assert_allclose(fe.from_statsmodels(results).loglik(NILE), [results.llf, -638.03], 1e-5)
    with pytest.raises(ValueError, match=r"concentrated start.*m\.filter\(params\)"):
        fe.from_statsmodels(peer)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sm.tsa.SARIMAX(NILE),
        lambda: sm.tsa.SARIMAX(NILE, concentrate_scale=True),
        lambda: sm.tsa.SARIMAX(NILE, order=(0, 1, 1), simple_differencing=True, concentrate_scale=True),
        lambda: sm.tsa.SARIMAX(GROWTH.realgdp, GROWTH.realinv, order=(0, 0, 0), concentrate_scale=True),
        lambda: sm.tsa.ARIMA(GROWTH.realgdp, GROWTH.realinv, order=(1, 0, 0), trend="ct", concentrate_scale=True),
        lambda: sm.tsa.UnobservedComponents(NILE, "llevel"),
        lambda: sm.tsa.VARMAX(GROWTH),
        lambda: sm.tsa.DynamicFactor(GROWTH, k_factors=1, factor_order=1),
        lambda: sm.tsa.DynamicFactor(GROWTH, k_factors=1, factor_order=1, error_order=1),
        lambda: ExponentialSmoothing(NILE, trend=True),
        lambda: ExponentialSmoothing(NILE, initialization_method="known", initial_level=1000),
        lambda: ExponentialSmoothing(NILE, initialization_method="heuristic", concentrate_scale=False),
        mixed_frequencies,
    ],
)
def test_a_model_whose_parameters_were_never_set_is_refused(make):
    with pytest.raises(ValueError, match=r"m\.update\(params\)"):
        fe.from_statsmodels(make())


def test_results_without_their_data_name_the_cause():
    results = STATSMODELS["local level"]()
    results.remove_data()
    for m in (results, results.model):
        with pytest.raises(ValueError, match=r"remove_data\(\)"):
            fe.from_statsmodels(m)


@pytest.mark.parametrize("ma", [-0.1, -0.3, -0.4, -0.5, -0.7])
def test_every_smoother_keeps_its_digits_over_the_diffuse_steps_of_a_model_without_noise(ma):
    def until(end):
        peer = sm.tsa.SARIMAX(CO2[:end], order=(1, 1, 1), seasonal_order=(0, 1, 1, 12), **EXACT)
        return smoothed(peer, [0.3, ma, -0.8, 0.1])

    model, y = fe.from_statsmodels(until(50)), CO2[:50]
    lagged, point = model.smooth(y, lag=25).cov, model.fixed_point(y, 3).cov
    assert_close(model.smooth(y).cov, until(50).smoothed_state_cov.T, 1e-9)
    assert_close(lagged[5], until(31).smoothed_state_cov[..., 5], 1e-9)
    for last in (19, 25, 49):
        assert_close(point[last - 3], until(last + 1).smoothed_state_cov[..., 3], 1e-7)


def test_results_keep_their_parameters_when_their_model_moves_on():
    results = sm.tsa.UnobservedComponents(NILE, "llevel", **EXACT).fit(disp=False)
    results.model.update([1.0, 1.0])
    assert_same_as_statsmodels(fe.from_statsmodels(results), results)


def test_the_log_likelihood_of_an_approximately_diffuse_model_burns_no_steps():
    results = smoothed(sm.tsa.UnobservedComponents(NILE, "llevel"), [15099, 1469.1])
    assert results.loglikelihood_burn == 1
    assert_same_as_statsmodels(fe.from_statsmodels(results), results)


def custom(y, rng, by_step=False, **options):
    """Two random walks and an autoregression, seen by three sensors."""
    peer, lead = sm.tsa.statespace.MLEModel(y.to_numpy(), k_states=3, k_posdef=2, **options), (len(y),) * by_step
    peer["design"], peer["selection"] = rng.normal(size=(3, 3, *lead)), rng.normal(size=(3, 2, *lead))
    peer["transition"] = (np.diag([1, 1, 0.5]) + by_step * 0.1 * rng.normal(size=(*lead, 3, 3))).T
    peer["state_cov"], peer["obs_cov"] = (dense.random_covariance(rng, size, lead).T for size in (2, 3))
    peer["state_intercept"], peer["obs_intercept"] = rng.normal(size=(2, 3, *lead))
    return peer


@given(seed=st.integers(0, 2**32), diffuse=st.integers(1, 3), by_step=st.booleans())
def test_some_or_all_states_are_exactly_diffuse_with_gaps_and_several_sensors(seed, diffuse, by_step):
    peer = custom(GAPPY[:12], np.random.default_rng(seed), by_step)
    peer["obs_cov"] = (peer["obs_cov"].T * np.eye(3)).T  # statsmodels warns of any other
    peer["transition"] = np.diag([1, 1, 0.5])  # its diffuse smoother is wrong for one that varies
    peer.ssm.initialization = start = Initialization(3)
    start.set((0, diffuse), "diffuse")
    if diffuse < 3:
        start.set((diffuse, 3), "known", constant=np.ones(3 - diffuse), stationary_cov=np.eye(3 - diffuse))
    results = smoothed(peer, [])
    model, y = fe.from_statsmodels(peer if by_step else results), peer.endog
    assert_close(model.filter(y).mean, results.filtered_state.T, 1e-6)
    assert_close(model.smooth(y).mean, results.smoothed_state.T, 1e-6)
    assert_close(model.smooth(y).cov, results.smoothed_state_cov.T, 1e-6)
    assert_close(model.loglik(y), results.llf_obs.sum(), 1e-6)


@pytest.mark.parametrize("by_step", [False, True])
@pytest.mark.parametrize("before", [False, True])
def test_a_statsmodels_prior_may_describe_the_step_before(by_step, before):
    peer = custom(GAPPY, np.random.default_rng(2), by_step)
    peer.ssm.timing_init_filtered = before
    peer.initialize_known(np.ones(3), np.eye(3))
    results = peer.filter([], cov_type="none")
    model = fe.from_statsmodels(peer)
    assert_close(model.filter(GAPPY).mean, results.filtered_state.T)
    assert_close(model.loglik(GAPPY), results.llf)


@pytest.mark.parametrize(
    ("P0", "loglik", "means", "variances"),
    [
        (1e7, -641.5855784594, [1111.22025757, 999.58511676], [4030.53276734, 2326.75695802]),
        ("diffuse", -633.4645636489, [1111.66831913, 999.58521871], [4032.15794181, 2326.7569581]),
    ],
)
def test_the_nile_has_its_published_figures(P0, loglik, means, variances):
    model = fe.StateSpace(F=1.0, H=1.0, Q=1469.1, R=15099.0, P0=P0)
    assert_allclose(model.loglik(NILE), loglik, 0, 1e-10)
    assert_allclose(model.smooth(NILE).mean[[0, 27]], means, 0, 1e-8)
    assert_allclose(model.smooth(NILE).var[[0, 27]], variances, 0, 1e-8)
    assert_allclose(model.filter(NILE).mean[-1], 798.3702926084, 0, 1e-10)


@pytest.mark.parametrize("name", ["ARMA with a constant", "seasonal ARIMA", "vector moving average"])
def test_pandas_goes_in_and_a_forecast_continues_its_index(name):
    results = results_of(name)
    model, y, expected = fe.from_statsmodels(results), results.model.data.orig_endog, results.get_forecast(5)
    pd.testing.assert_index_equal(model.smooth(y).to_frame().index, y.index)
    frame = model.forecast(y, 5, observations=True).to_frame()
    pd.testing.assert_index_equal(frame.index, expected.predicted_mean.index, check_names=False)
    assert_close(frame["mean"].to_numpy(), expected.predicted_mean.to_numpy())
    assert_close(frame["std"].to_numpy(), np.asarray(expected.se_mean))


def matrices(rng, lead=()):
    F, H = 0.5 * rng.normal(size=(*lead, 2, 2)), rng.normal(size=(*lead, 3, 2))
    return F, H, dense.random_covariance(rng, 2, lead), dense.random_covariance(rng, 3, lead)


def whole_rows_missing():
    y = GROWTH.to_numpy().copy()
    y[[0, 7, 8, 79]] = np.nan
    return y


def assert_same_as_pykalman(kf, y):
    model, masked = fe.from_pykalman(kf), np.ma.masked_invalid(y)
    for method in ("filter", "smooth"):
        ours, (mean, cov) = getattr(model, method)(masked), getattr(kf, method)(masked)
        assert_close(ours.mean, mean)
        assert_close(ours.cov, cov)
    if np.ndim(kf.observation_covariance) < 3:  # pykalman's likelihood does not index one that varies
        assert_close(model.loglik(masked), kf.loglikelihood(masked))


@pytest.mark.parametrize("by_step", [False, True])
def test_pykalman_converts_with_offsets_and_gaps(by_step):
    rng, lead = np.random.default_rng(3), (80,) * by_step
    F, H, Q, R = matrices(rng, lead)
    c, d, transitions = rng.normal(size=(*lead, 2)), rng.normal(size=(*lead, 3)), slice(79)
    kf = pykalman.KalmanFilter(F[transitions], H, Q[transitions], R, c[transitions], d, [1, 2], [[2, 1], [1, 2]])
    assert_same_as_pykalman(kf, whole_rows_missing())
    assert_same_as_pykalman(changed(kf, observation_covariance=np.eye(3)), whole_rows_missing())


def test_pykalman_converts_with_its_defaults_and_after_em():
    assert_same_as_pykalman(pykalman.KalmanFilter(n_dim_state=2, n_dim_obs=3), whole_rows_missing())
    assert_same_as_pykalman(pykalman.KalmanFilter(1, initial_state_mean=1e3).em(NILE.to_numpy(), n_iter=2), NILE.values)
    assert_same_as_pykalman(pykalman.sqrt.CholeskyKalmanFilter(observation_covariance=0.3), CO2.to_numpy()[:3])


@pytest.mark.parametrize("form", ["columns", "flat", "numbers", "inputs"])
def test_filterpy_converts_from_where_it_stands(form):
    rng, y = np.random.default_rng(4), whole_rows_missing()
    kf, u = filterpy.kalman.KalmanFilter(2, 3), rng.normal(size=(80, 1))
    kf.F, kf.H, kf.Q, kf.R = matrices(rng)
    kf.x = np.array([[1.0], [2.0]] if form == "columns" else [1.0, 2.0])
    if form == "numbers":
        kf.P, kf.Q = 3.0, 0.5
    if form == "inputs":
        kf.B = np.array([[1.0], [0.5]])
    with pytest.warns(RuntimeWarning, match="two readings") if form == "numbers" else contextlib.nullcontext():
        model, inputs = fe.from_filterpy(kf), {"u": u} if form == "inputs" else {}
    ours, loglik = model.filter(y, **inputs), 0.0
    for k, row in enumerate(y):
        kf.predict(u[k - 1] if k else None)
        kf.update(None if np.isnan(row[0]) else row)
        loglik += 0 if np.isnan(row[0]) else kf.log_likelihood
        assert_close(ours.mean[k], kf.x)
        assert_close(ours.cov[k], kf.P)
    assert_close(model.loglik(y, **inputs), loglik)


def test_a_number_as_filterpys_q_has_one_reading_if_it_is_zero_or_there_is_one_state():
    assert not fe.from_filterpy(changed(filterpy.kalman.KalmanFilter(2, 1), Q=0.0)).Q.any()
    assert fe.from_filterpy(changed(filterpy.kalman.KalmanFilter(1, 1), Q=0.5)).Q == 0.5


@pytest.mark.parametrize("batched", [False, True])
def test_simdkalman_converts_and_leaves_out_the_constant_that_we_keep(batched):
    rng, y = np.random.default_rng(5), np.stack([whole_rows_missing(), GROWTH.to_numpy()[::-1]])
    F, H, Q, R = matrices(rng, (2,) * batched)
    x0, P0 = (rng.normal(size=(2, 2, 1)), Q) if batched else ([1.0, 2.0], 3.0)
    kf = simdkalman.KalmanFilter(F, Q, H, R)
    expected = kf.compute(y, 4, x0, P0, filtered=True, log_likelihood=True)
    model = fe.from_simdkalman(kf, x0, P0)
    pairs = {"filtered": model.filter(y), "smoothed": model.smooth(y), "predicted": model.forecast(y, 4)}
    for name, ours in pairs.items():
        assert_close(ours.mean, getattr(expected, name).states.mean)
        assert_close(ours.cov, getattr(expected, name).states.cov)
    assert_close(model.loglik(y), expected.log_likelihood - np.log(2 * np.pi) / 2 * (~np.isnan(y)).sum(axis=(1, 2)))


def changed(kf, **attributes):
    for name, value in attributes.items():
        setattr(kf, name, value)
    return kf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fe.from_statsmodels(sm.OLS(NILE, np.ones(100)).fit()), "got OLSResults"),
        (lambda: fe.from_statsmodels(sm.tsa.ETSModel(NILE)), "got ETSModel"),
        (lambda: fe.from_statsmodels(STATSMODELS["ARIMA"](), standardized="no"), "standardized must be True or False"),
        (lambda: fe.from_statsmodels(custom(GROWTH, np.random.default_rng(0))), "no initialization"),
        (lambda: fe.from_pykalman(pykalman.UnscentedKalmanFilter()), "UnscentedKalmanFilter"),
        (lambda: fe.from_pykalman(filterpy.kalman.KalmanFilter(1, 1)), "got filterpy's KalmanFilter"),
        (lambda: fe.from_filterpy(filterpy.kalman.ExtendedKalmanFilter(1, 1)), "ExtendedKalmanFilter"),
        (lambda: fe.from_filterpy(changed(filterpy.kalman.KalmanFilter(1, 1), alpha=1.02)), "kf.alpha"),
        (lambda: fe.from_filterpy(changed(filterpy.kalman.KalmanFilter(1, 1), M=np.ones((1, 1)))), "kf.M"),
        (lambda: fe.from_filterpy(changed(filterpy.kalman.KalmanFilter(2, 2), R=5.0)), "kf.R must have shape"),
        (lambda: fe.from_filterpy(changed(filterpy.kalman.KalmanFilter(2, 2), x=np.ones(3))), "kf.x must have shape"),
        (lambda: fe.from_simdkalman(simdkalman.KalmanFilter(1, 1, 1, 1), None, 1), "x0 must be given"),
        (lambda: fe.from_simdkalman(simdkalman.KalmanFilter(1, 1, 1, 1), [1, 2], 1), "x0 must have shape"),
    ],
)
def test_what_cannot_be_converted_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("value", [None, 1.0, "a", np.eye(2), NILE, pykalman.KalmanFilter, sm.tsa.SARIMAX])
def test_anything_else_is_a_type_error(value):
    for adapter in (fe.from_statsmodels, fe.from_pykalman, fe.from_filterpy, lambda kf: fe.from_simdkalman(kf, 0, 1)):
        with pytest.raises(TypeError, match="must be"):
            adapter(value)


def test_no_library_is_imported_for_the_adapters_sake():
    code = "import sys, fastest; print({'statsmodels', 'pykalman', 'filterpy', 'simdkalman'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"
