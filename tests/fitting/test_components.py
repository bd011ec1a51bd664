"""Several seasons, and components by name, against statsmodels."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import fastest as fe

RNG, T = np.random.default_rng(0), np.arange(120)
Y = RNG.normal(size=120).cumsum() / 3 + np.array([2.0, -1.0, -1.0])[T % 3] + 3 * np.sin(T / 4) + RNG.normal(size=120)
FAMILY = fe.families.structural(slope=True, seasonal=[3, 25.1], harmonics=[None, 2])
PARAMS = [1.0, 0.1, 0.001, 0.02, 0.005]
THEIRS = sm.tsa.UnobservedComponents(
    Y, "lltrend", seasonal=3, freq_seasonal=[{"period": 25.1, "harmonics": 2}], use_exact_diffuse=True
)


def test_several_seasons_and_their_components_are_those_of_statsmodels():
    assert FAMILY.names == ("noise", "level", "slope", "seasonal1", "seasonal2")
    results, model = THEIRS.filter(PARAMS), FAMILY(PARAMS)
    estimate = model.filter(Y)
    assert_allclose(model.loglik(Y), results.llf, rtol=1e-7)
    parts = results.level, results.trend, results.seasonal, results.freq_seasonal[0]
    for name, part in zip(["level", "slope", "season1", "season2"], parts, strict=True):
        assert_allclose(estimate.take(name).mean[30:], part.filtered[30:], atol=1e-6)
    weights = THEIRS["design"][0] * (np.arange(8) > 0)
    both = estimate.take(["season", "level"])
    assert_allclose(both.mean[30:, 0], (weights @ results.filtered_state)[30:], atol=1e-6)
    assert_allclose(both.cov[30:, 0, 0], (weights @ results.filtered_state_cov.T @ weights)[30:], rtol=1e-6)
    assert_allclose(both.cov[30:, 0, 1], (weights @ results.filtered_state_cov[0])[30:], rtol=1e-6)
    assert estimate.take("season").var[0] == np.inf


def test_their_fit_is_a_maximum_at_least_as_high_as_that_of_statsmodels():
    fit = fe.fit(FAMILY, Y)
    assert (fit.converged, fit.nobs) == (True, 112)
    assert fit.loglik > THEIRS.fit(disp=False).llf - 1e-5


def test_a_harmonic_that_two_seasons_share_is_diffuse_only_once():
    model = fe.families.structural(seasonal=[3, 6], harmonics=[None, 3])([1.0, 0.1, 0.02, 0.01])
    smoothed, wholly = model.smooth(Y), model.replace(P0="diffuse")
    assert np.isfinite(smoothed.take(["season1", "season2"]).cov).all()
    ours, other = (each.forecast(Y, 6, observations=True) for each in (model, wholly))
    assert_allclose([ours.mean, ours.std], [other.mean, other.std], rtol=1e-8)


def test_the_names_survive_a_fleets_fit_a_pickle_and_a_change():
    data = fe.panel([Y, Y[:70]])
    fit = pickle.loads(pickle.dumps(fe.fit(fe.families.structural(seasonal=3), data, each=True)))
    smoothed = pickle.loads(pickle.dumps(fit.model.smooth(data)))
    assert_array_equal(smoothed.take("season").mean, smoothed.mean[..., 1])
    assert len(smoothed.take("level").to_frame()) == 190
    assert fit.of(1).model.replace(R=2.0).forecast(Y, 4).take("level").std.shape == (4,)
    with pytest.raises(ValueError, match="no component 'slope': this estimate has 'level', 'season'"):
        smoothed.take("slope")
    with pytest.raises(ValueError, match="has no names"):
        fit.model.forecast(data, 1, observations=True).take("level")


def test_panels_draw_each_component_on_its_own_axes():
    dates = pd.date_range("2020-01-01", periods=120)
    estimate = FAMILY(PARAMS).smooth(fe.panel(pd.DataFrame({"unique_id": "a", "ds": dates, "y": Y})))
    axes = estimate.plot(panels=True)
    assert [ax.get_ylabel() for ax in axes] == ["level", "slope", "season1", "season2"]
    for ax in axes:
        (line,) = ax.lines
        assert_array_equal(line.get_ydata(), estimate.take(ax.get_ylabel()).mean[0])
        assert_array_equal(line.get_xdata(), dates)
    plain = FAMILY(PARAMS).smooth(Y).take([0, 2])
    assert [len(ax.lines) for ax in plain.plot(panels=True, truth=plain.mean)] == [2, 2]
    plt.close("all")


@pytest.mark.parametrize(
    ("seasonal", "harmonics", "message"),
    [
        ([7, 365.25], None, "whole number, unless harmonics"),
        ([7, 30], 3, "for each of the 2 periods"),
        ([7, 30], [4, 2], "at most 3"),
        ([24, 168], None, "cannot be told apart"),
        ([7, 1], None, "at least 2 steps"),
    ],
)
def test_wrong_seasons_are_refused(seasonal, harmonics, message):
    with pytest.raises(ValueError, match=message):
        fe.families.structural(seasonal=seasonal, harmonics=harmonics)
