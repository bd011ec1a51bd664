"""A fit for each series, against closed forms and against each series alone."""

import _thread
import gc
import pickle
import struct
import threading
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastest as fe
from fastest.fitting import gradient_search, traced_model
from fastest.kernels.base import threads
from fastest.statespace import deferred
from fitting.test_fit import NILE, level, surface

pytestmark = pytest.mark.usefixtures("large_path")
LEVEL = fe.families.structural()


def walks(count, steps=60, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(count, steps)).cumsum(axis=1) + rng.normal(size=(count, steps))


@pytest.mark.parametrize(
    ("build", "start"),
    [(LEVEL, None), (level, [1, 1]), (fe.families.arima((0, 1, 1)), None)],
    ids=["a family", "a function", "a family with a smaller model"],
)
def test_each_series_is_fitted_as_it_would_be_alone_beside_hopeless_ones(build, start):
    y = walks(19) * np.logspace(-30, 30, 19)[:, None]
    y[1], y[4], y[7, 3], y[2, 30:], y[3, ::3], y[5, :9] = np.nan, 7.0, np.inf, np.nan, np.nan, np.nan
    y[6] = (-1.0) ** np.arange(60)  # its maximum is at a bound
    with pytest.warns(RuntimeWarning, match="3 of 19 fits have not converged, first among them number 1") as caught:
        result = fe.fit(build, y, start, each=True)
    assert len(caught) == 1
    assert_array_equal(np.flatnonzero(~result.converged), [1, 4, 7])
    assert np.isnan(result.stderr[[1, 4, 7]]).all()
    assert np.isnan(result.stderr[6]).sum() == 1
    for i in np.flatnonzero(result.converged):
        alone = fe.fit(build, y[i], start)
        assert_allclose([result.params[i], result.stderr[i]], [alone.params, alone.stderr], rtol=1e-4)
        assert_allclose(result.loglik[i], build(result.params[i]).loglik(y[i]), rtol=1e-10)
    assert repr(result).startswith("19 series, 16 converged")
    y[7, 3] = np.nan
    forecast = result.model.forecast(y, 2, observations=True)
    assert_allclose(forecast.mean[9], build(result.params[9]).forecast(y[9], 2, observations=True).mean)


def test_each_regression_is_least_squares_on_its_own_inputs_from_its_own_start():
    rng = np.random.default_rng(1)
    u, noise = rng.normal(size=(9, 30, 2)), rng.normal(size=(9, 30))
    y = np.vecdot(u, rng.normal(size=(9, 1, 2))) + noise
    start = np.column_stack([np.zeros((9, 2)), np.arange(1, 10)])
    result = fe.fit(lambda p: fe.StateSpace(0.0, 0.0, 0.0, p[2], D=p[:2], P0=0.0), y, start, u=u, each=True)
    for X, row, params, stderr in zip(u, y, result.params, result.stderr, strict=True):
        slopes, (squares,), *_ = np.linalg.lstsq(X, row)
        assert_allclose(params, [*slopes, squares / 30], rtol=1e-6)
        assert_allclose(stderr[:2] ** 2, squares / 30 * np.diag(np.linalg.inv(X.T @ X)), rtol=1e-3)


def test_known_numbers_may_vary_by_series_and_fitted_ones_by_step():
    y, gains, weights = walks(5, 20), np.arange(1.0, 6), np.linspace(1, 3, 20)

    def build(p):
        return fe.StateSpace(0.0, 0.0, 0.0, fe.per_step(p[0] * weights), P0=0.0, obs_offset=fe.per_trajectory(gains))

    result = fe.fit(build, y, [1.0], each=True)
    assert_allclose(result.params[:, 0], ((y - gains[:, None]) ** 2 / weights).mean(axis=1), rtol=1e-6)
    assert_allclose(result.model.loglik(y), result.loglik)


def opaque(params):
    return level(struct.unpack("2d", struct.pack("2d", *params)))


def test_a_build_that_cannot_be_traced_gives_the_same_fits_and_says_once_that_it_is_slow():
    y = walks(3, 30)
    with pytest.warns(RuntimeWarning, match="far slower") as caught:
        result = fe.fit(opaque, y, [1, 1], each=True)
    expected = fe.fit(level, y, [1, 1], each=True)
    assert len(caught) == 1
    assert_allclose([result.params, result.stderr], [expected.params, expected.stderr], rtol=2e-3)
    assert_allclose(result.model.loglik(y), expected.loglik, rtol=1e-8)


def test_models_of_the_user_s_own_kind_come_back_as_a_tuple():
    with pytest.warns(RuntimeWarning, match="SimpleNamespace"):
        result = fe.fit(surface(lambda p: -((p[0] - 2) ** 2) / 2), np.ones((2, 3)), [0], each=True)
    assert len(result.model) == 2
    assert_allclose([result.params, result.stderr], [[[2], [2]], [[1], [1]]], rtol=1e-4)


def test_build_is_not_called_for_each_series():
    calls = []
    for count in (8, 200):
        calls.append(0)

        def build(params):
            calls[-1] += 1
            if params[1] > 100 * params[0] + 100:
                raise ValueError("no model")
            return level(params)

        fe.fit(build, walks(count), [1, 1], each=True)
    assert calls[0] == calls[1]


def test_memory_does_not_grow_with_the_number_of_series(monkeypatch):
    monkeypatch.setattr(gradient_search, "BLOCK", 32)
    peaks = []
    for y in (walks(256, 200), walks(256, 200), walks(2560, 200)):
        tracemalloc.start()
        with threads.serial():
            fe.fit(LEVEL, y, each=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < y.nbytes / 8


def test_ctrl_c_ends_a_long_fit_and_the_next_is_sound(ctrl_c, monkeypatch):
    y, begun, descend = walks(20_000), [], gradient_search.descend

    def interrupted(*args):
        begun.append(threading.current_thread())
        if len(begun) == 2:
            _thread.interrupt_main()
        return descend(*args)

    expected = fe.fit(LEVEL, y[:8], each=True)
    monkeypatch.setattr(gradient_search, "descend", interrupted)
    monkeypatch.setattr(gradient_search, "BLOCK", 8)
    with pytest.raises(KeyboardInterrupt):
        fe.fit(LEVEL, y, each=True)
    assert len(begun) < 2000
    assert_array_equal(fe.fit(LEVEL, y[:8], each=True).params, expected.params)


def test_fits_on_several_threads_leave_the_warning_filters_alone():
    before = list(warnings.filters), np.geterr()
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda build: fe.fit(build, NILE, [1e4, 1e3]), [level, opaque, LEVEL] * 2))
    assert (warnings.filters, np.geterr()) == before
    assert_allclose([result.params for result in results], [[15098.5, 1469.18]] * 6, rtol=1e-4)


@pytest.mark.parametrize(
    ("y", "start", "reason"),
    [
        (NILE, [1, 1], "one leading axis"),
        (np.ones((2, 2, 5)), [1, 1], "one leading axis"),
        (np.ones((0, 5)), [1, 1], "at least one series"),
        (np.ones((2, 5)), np.ones((3, 2)), "each of the 2 series"),
        (np.ones((2, 5)), [[1, 1], [1, -1]], "a model for each series"),
    ],
)
def test_data_and_starts_that_are_not_one_for_each_are_refused(y, start, reason):
    with pytest.raises(ValueError, match=reason):
        fe.fit(level, y, start, each=True)


def test_a_table_of_one_column_is_a_fleet_of_one():
    table = pd.DataFrame({"flow": NILE})
    result = fe.fit(LEVEL, table, each=True)
    assert_allclose(result.params, [[15098.5, 1469.18]], rtol=1e-4)
    assert_allclose(fe.em(result.model, table, ["Q"], each=True).loglik, result.loglik)


@pytest.mark.parametrize("order", [((0, 1, 1), (0, 1, 1, 12)), ((1, 0, 0), (2, 0, 0, 12))])
def test_a_fleet_of_large_models_keeps_only_their_parameters(order, monkeypatch):
    family, y = fe.families.arima(*order, inputs=1), pd.DataFrame(walks(12).T)
    u = np.random.default_rng(1).normal(size=(12, 63, 1))
    monkeypatch.setattr(traced_model, "LARGE_IN_ALL", 0)
    monkeypatch.setattr(deferred, "BLOCK_ENTRIES", 0)
    fe.fit(family, y, u=u, each=True)
    tracemalloc.start()
    result = fe.fit(family, y, u=u, each=True)
    gc.collect()
    arrays = tracemalloc.take_snapshot().filter_traces([tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)])
    tracemalloc.stop()
    assert sum(trace.size for trace in arrays.traces) < np.asarray(result.model.Q).nbytes / 2

    alone = [family(params) for params in result.params]
    expected = [model.forecast(y[i], 3, u=u[i], observations=True) for i, model in enumerate(alone)]
    forecast = result.model.forecast(y.iloc[:, ::-1], 3, u=u[::-1], observations=True)
    assert_allclose(forecast.mean[::-1], [each.mean for each in expected])
    assert_allclose(forecast.cov[::-1], [each.cov for each in expected])
    assert_allclose(result.model.Q, [model.Q for model in alone])
    for model in (result.model, pickle.loads(pickle.dumps(result.model))):
        assert_allclose([model.loglik(y, u=u), model.loglik_gradient(y, u)[0]], [result.loglik] * 2)
    y.iloc[5, 10] = np.inf
    with pytest.raises(ValueError, match=r"y\[5, 10\] is infinite"):
        result.model.loglik(y, u=u)
