"""The models that people use, against statsmodels: seasonal, with gaps, and from an exact diffuse start.

Our model is built inside the timing. statsmodels' is ready, and is asked only for what we return.
"""

import kalman_peers as peers
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace import kalman_filter
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV

import fastest as fe


def co2(monthly):
    weekly = sm.datasets.co2.load().data["co2"]
    return (weekly.resample("MS").mean() if monthly else weekly).to_numpy()


def with_parameters(model, params):
    model.update(params)
    return model


def seasonal_arima(y):
    model = sm.tsa.SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), use_exact_diffuse=True)
    return with_parameters(model, [-0.35, -0.85, 0.09])


def trend_and_season(y, period=12, variances=(0.02, 0.05, 1e-5, 1e-4)):
    return with_parameters(
        sm.tsa.UnobservedComponents(y, "lltrend", seasonal=period, use_exact_diffuse=True), variances
    )


SEASONAL = {
    "arima-27": (seasonal_arima, True),
    "monthly-13": (trend_and_season, True),
    "weekly-53": (lambda y: trend_and_season(y, 52), False),
}


@pytest.mark.parametrize(("method", "target"), [("loglik", 5), ("smooth", 3)])
@pytest.mark.parametrize("name", SEASONAL)
def test_co2(race, name, method, target):
    make, monthly = SEASONAL[name]
    peer = make(y := co2(monthly)[: race.size(None, 200)])
    if method == "loglik":
        ours, theirs = lambda: fe.from_statsmodels(peer).loglik(y), peer.ssm.loglike
        assert_allclose(ours(), peer.ssm.filter().llf_obs.sum(), rtol=1e-8)
    else:
        ours = lambda: fe.from_statsmodels(peer).smooth(y)  # noqa: E731
        theirs = lambda: peer.ssm.smooth(SMOOTHER_STATE | SMOOTHER_STATE_COV)  # noqa: E731
        assert_allclose(ours().mean, theirs().smoothed_state.T, atol=1e-6)
        assert_allclose(ours().cov[120:], theirs().smoothed_state_cov.T[120:], atol=1e-7)
    race.ours(ours)
    race.report("times faster than statsmodels", race.lead(theirs, 5), at_least=target)


@pytest.mark.parametrize("prior", ["known", "diffuse"])
def test_a_fleet_of_likelihoods(race, prior):
    """statsmodels is timed on 32 of the series, and scaled."""
    rng, count = np.random.default_rng(0), race.size(2048, 9)
    y = rng.normal(size=(count, 240)).cumsum(axis=1) + np.sin(np.arange(240) * np.pi / 6)
    y[rng.random(y.shape) < 0.05] = np.nan
    variances = rng.uniform(0.5, 2, (count, 4)) * [1, 0.5, 1e-3, 1e-2]
    models = [trend_and_season(series, 12, own).ssm for series, own in zip(y[:32], variances, strict=False)]
    for model in models * (prior == "known"):
        model.initialize_known(np.zeros(13), 10 * np.eye(13))
    F, H, Q = models[0]["transition"], models[0]["design"], np.zeros((count, 13, 13))
    Q[:, [0, 1, 2], [0, 1, 2]] = variances[:, 1:]

    def ours():
        noises = fe.per_trajectory(Q), fe.per_trajectory(variances[:, 0])
        return fe.StateSpace(F, H, *noises, P0=10.0 if prior == "known" else prior).loglik(y)

    assert_allclose(ours()[:32], [model.filter().llf_obs.sum() for model in models], rtol=1e-8)
    race.ours(ours)
    lead = race.lead(lambda: [model.loglike() for model in models], 5) * count / len(models)
    race.report("times faster than a loop of statsmodels", lead, at_least=40)


@pytest.mark.parametrize(("sizes", "target"), [((1, 1), 3), ((4, 2), 3.5), ((8, 4), 12)], ids=str)
def test_own_gaps(race, sizes, target):
    whole, gapped = (peers.problem(*sizes, race.size(4096, 16), race.size(1000, 20), missing=p) for p in (0.0, 0.05))
    expected = peers.statsmodels(gapped._replace(y=gapped.y[:2]), False)()
    assert_allclose(gapped.model().filter(gapped.y, cov=False).mean[:2], expected, atol=1e-8)
    race.ours(lambda: gapped.model().filter(gapped.y, cov=False), 5)
    ratio = 1 / race.lead(lambda: whole.model().filter(whole.y, cov=False), 5)
    race.report("time over the same without gaps", ratio, at_most=target)


def test_a_factor_model_of_100_sensors(race):
    """Two factors, each an autoregression of order four. The series start and end at different times, and have gaps."""
    rng, steps = np.random.default_rng(0), race.size(500, 20)
    F, H, Q = np.eye(8, k=-2), np.zeros((100, 8)), np.diag([1.0] * 2 + [0.0] * 6)
    F[:2], H[:, :2], R = 0.15 * rng.normal(size=(2, 8)), rng.normal(size=(100, 2)), np.diag(rng.uniform(0.5, 2, 100))
    H[:, 2:] = 0.3 * rng.normal(size=(100, 6))
    y, k = fe.StateSpace(F, H, Q, R, P0=1.0).simulate(steps, seed=1).observations, np.arange(steps)[:, None]
    y[(k < rng.integers(steps // 5, size=100)) | (k >= steps - rng.integers(6, size=100))] = np.nan
    y[rng.random(y.shape) < 0.05] = np.nan

    def ours():
        return fe.StateSpace(F, H, Q, R, P0=1.0).loglik(y)

    race.ours(ours)
    leads = []
    for method in (kalman_filter.FILTER_CONVENTIONAL, kalman_filter.FILTER_UNIVARIATE):
        for collapsed in (0, kalman_filter.FILTER_COLLAPSED):
            peer = peers.statsmodels_model(F, H, Q, R, y)
            peer.set_filter_method(method | collapsed)
            try:
                agrees = np.isclose(peer.loglike(), ours(), rtol=1e-8)
            except np.linalg.LinAlgError:
                agrees = False
            assert agrees or collapsed
            leads += [race.lead(peer.loglike, 3)] if agrees else []
    race.report("times faster than statsmodels' quickest setting", min(leads), at_least=3)
