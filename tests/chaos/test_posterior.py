"""The posterior of an orbit against quadrature, and against high precision."""

import numpy as np
import pandas as pd
import pytest
from chaos_maps import FLAT_TOP, LINEAR, ROTATION, random_map
from numpy.testing import assert_allclose, assert_array_equal
from oracles.chaos import iterate
from oracles.chaos_posterior import posterior

from fastest import chaos, panel, recipes

TENT = chaos.skew_tent(0.3)


def noisy(map_, steps, noise, rng, count=()):
    x = map_.orbit(rng.uniform(map_.edges[0], map_.edges[-1], count), steps)
    return x, x + rng.normal(0, np.sqrt(noise), x.shape)


def assert_precise(map_, y, noise, tolerance=1e-9):
    got, (mean, variance), width = map_.posterior(y, noise), posterior(map_, y, noise), np.ptp(map_.edges)
    assert (abs(got.mean - mean) <= tolerance * np.sqrt(abs(variance)) + 1e-14 * width).all()
    assert_allclose(got.cov, variance, rtol=tolerance, atol=(1e-14 * width) ** 2)


@pytest.mark.parametrize("name", LINEAR)
def test_it_agrees_with_quadrature_over_the_first_sample(name):
    map_, rng = LINEAR[name], np.random.default_rng(0)
    (low, high), y = map_.edges[[0, -1]], noisy(map_, 4, 0.02, rng)[1] + [0, 0, np.nan, 0]
    x = iterate(map_, low, high, low + (high - low) * (np.arange(200_000) + 0.5) / 200_000, 4)
    w = np.exp(-np.nansum((x - y) ** 2, axis=1) / 0.04)
    got, mean = map_.posterior(y, 0.02), w @ x / w.sum()
    assert_allclose([got.mean, got.cov], [mean, w @ (x - mean) ** 2 / w.sum()], atol=5e-5)


@pytest.mark.parametrize("db", [-60, -20, -5, 10, 30, 60])
def test_on_any_map_and_with_gaps_it_agrees_with_high_precision(db):
    rng = np.random.default_rng(100 + db)
    for map_ in [TENT, FLAT_TOP, *(random_map(rng) for _ in range(6))]:
        noise = np.ptp(map_.edges) ** 2 * 10 ** (-db / 10) / 3
        y = noisy(map_, rng.integers(1, 6), noise, rng)[1]
        assert_precise(map_, np.where(rng.random(len(y)) < 0.25, np.nan, y), noise)


@pytest.mark.parametrize(
    ("y", "noise", "tolerance"),
    [
        ([0.3, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0], 1e-7, 1e-9),  # on the edges, where many itineraries meet
        ([0.9, 0.9, 0.1, 0.9, 0.9], 1e-6, 1e-9),  # far from every orbit
        ([np.nan, np.nan, 0.12, 0.4], 1e-18, 1e-6),  # four orbits tie
        ([np.nan, np.nan, -1e6, np.nan], 1e-2, 1e-6),
        ([0.5, 1e40, 0.5], 1e40, 1e-9),
        ([0.2, 0.4, 0.6], 1e100, 1e-12),
        ([np.nan] * 5, 1.0, 1e-12),
    ],
)
def test_it_keeps_its_digits_in_the_extremes(y, noise, tolerance):
    assert_precise(TENT, np.array(y), noise, tolerance)


def test_at_a_high_snr_it_is_maximum_likelihood_with_the_variance_of_the_bound():
    x, y = noisy(TENT, 16, 1e-12, np.random.default_rng(0), 20)
    got = TENT.posterior(y, 1e-12)
    assert_allclose(got.mean, TENT.estimate(y).sequence, atol=1e-13)
    assert_allclose(got.cov, TENT.crlb(x, 1e-12), rtol=1e-9)


def test_a_long_orbit_is_in_reach_if_the_map_has_few_itineraries():
    x, y = noisy(ROTATION, 200, 0.05, np.random.default_rng(0), 40)
    got = ROTATION.posterior(y, 0.05)
    assert 0.5 < np.mean((got.mean - x) ** 2) / got.cov.mean() < 2


def test_a_result_depends_on_neither_its_neighbours_nor_the_units():
    y = noisy(TENT, 7, 1e-3, np.random.default_rng(0), (3, 111))[1]
    y[0, 5, 2] = np.nan
    whole, unit = TENT.posterior(y, 1e-3), 2.0**-200
    for i in (4, 5, 110):
        assert_array_equal(TENT.posterior(y[0, i], 1e-3).cov, whole.cov[0, i])
    small = chaos.PiecewiseLinear(unit * TENT.edges, TENT.slopes, unit * TENT.intercepts)
    assert_array_equal(small.posterior(unit * y, 1e-3 * unit**2).mean, unit * whole.mean)


@pytest.mark.parametrize("shape", [(0,), (0, 4), (3, 0), (1,), (2, 3, 1)])
def test_any_shape_is_kept(shape):
    got = TENT.posterior(np.zeros(shape), 0.1)
    assert got.mean.shape == got.std.shape == shape
    assert_array_equal(got.steps, np.arange(shape[-1]))


def test_a_table_keeps_its_labels():
    table = pd.DataFrame({"a": [0.1, 0.3, 0.9], "b": [0.5, 0.7, 0.4]}, pd.date_range("2020", periods=3))
    frame = TENT.posterior(table["b"], 0.1).to_frame()
    assert frame.index.equals(table.index)
    assert_array_equal(frame["mean"], TENT.posterior(table, 0.1).mean[1])


def test_its_named_study_finds_the_error_that_it_reports_and_less_than_that_of_maximum_likelihood():
    study = recipes.catalogue()["chaos-posterior"].run(5000, changes={"snr_db": (0.0, 10.0, 20.0)})
    ours, theirs = (study["typical orbits", name] for name in ("posterior mean", "maximum likelihood"))
    assert (abs(ours.mse - ours.predicted) < 4 * ours.stderr).all()
    assert (ours.mse < theirs.mse).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TENT.posterior(np.zeros(41), 0.1), "the posterior would go through 1,099,511,627,776 itineraries"),
        (lambda: TENT.posterior([0.5], 0.0), "noise must be at least 1.0e-24"),
        (lambda: TENT.posterior([0.5], -1.0), "noise is a variance"),
        (lambda: TENT.posterior([0.5], np.nan), "noise"),
        (lambda: TENT.posterior([np.inf], 1.0), "infinite"),
        (lambda: TENT.posterior(0.5, 1.0), "y must have shape"),
        (lambda: chaos.logistic(4).posterior([0.5], 1.0), "piecewise-linear"),
    ],
)
def test_what_it_cannot_do_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_each_series_of_a_panel_gives_what_it_would_alone():
    tent, series = chaos.tent(2), [[0.1, 0.2, 0.4], [0.3, 0.5], [0.8]]
    data = panel(series)
    best, found, fixed = tent.estimate(data), tent.posterior(data, 0.01), tent.estimate(data, itinerary=[0, 0])
    for i, y in enumerate(series):
        padding = [np.nan] * (3 - len(y))
        assert_allclose(best.sequence[i], [*tent.estimate(y).sequence, *padding])
        assert_allclose(fixed.cost[i], tent.estimate(y, itinerary=[0] * (len(y) - 1)).cost, atol=1e-15)
        assert_allclose(found.var[i], [*tent.posterior(y, 0.01).var, *padding])
    assert len(found.to_frame()) == 6
