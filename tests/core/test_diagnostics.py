"""The tests of innovations, against those of statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import fastest as fe

NILE = sm.datasets.nile.load().data.volume.to_numpy()
LEVEL = fe.families.structural()([15099.0, 1469.1])


def theirs(results, lags):
    return [
        results.test_serial_correlation("ljungbox", lags=lags)[..., -1],
        results.test_normality("jarquebera")[:, :2],
        results.test_heteroskedasticity("breakvar"),
    ]


@pytest.mark.parametrize(("steps", "lags", "used"), [(100, 9, 9), (100, None, 10), (33, None, 6)])
def test_they_are_those_of_statsmodels_after_a_diffuse_start(steps, lags, used):
    results = sm.tsa.UnobservedComponents(NILE[:steps], "llevel", use_exact_diffuse=True).smooth([15099.0, 1469.1])
    assert_allclose(LEVEL.diagnostics(NILE[:steps], lags), np.squeeze(theirs(results, used)), rtol=1e-8)


def test_each_of_several_sensors_is_standardised_given_those_before_it():
    y = np.random.default_rng(0).normal(size=(60, 2))
    other = sm.tsa.VARMAX(y, order=(1, 0), trend="n")
    results = other.smooth([0.5, 0.1, -0.2, 0.3, 1.0, 0.7, 0.5])
    assert_allclose(fe.from_statsmodels(other).diagnostics(y, 5), np.transpose(theirs(results, 5), (0, 2, 1)))


def test_a_true_model_is_rejected_as_often_as_the_level_says_even_with_gaps():
    model, rng = fe.StateSpace(F=0.8, H=1.0, Q=0.5, R=1.0, P0=1.0), np.random.default_rng(0)
    y = model.simulate(400, 4000, seed=1).observations
    y[rng.random(y.shape) < 0.4] = np.nan
    assert_allclose([np.mean(test.pvalue < 0.05) for test in model.diagnostics(y)], 0.05, atol=0.012)


def test_each_series_of_a_panel_has_its_own_and_a_short_one_has_nan():
    with pytest.warns(RuntimeWarning, match="NaN for 2 of 4 series, such as series 1"):
        found = np.array(LEVEL.diagnostics(fe.panel([NILE, NILE[:1], NILE[:30], []])))
    assert_allclose(found[..., 0], LEVEL.diagnostics(NILE))
    assert_allclose(found[..., 2], LEVEL.diagnostics(NILE[:30]))
    assert np.isnan(found[..., [1, 3]]).all()
