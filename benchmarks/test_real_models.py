"""The models that people use, against statsmodels: seasonal, with gaps, and from an exact diffuse start.

Our model is built inside the timing. statsmodels' is ready, at the quickest of its settings that agrees.
"""

import kalman_peers as peers
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels_peer
from harness import quickest
from numpy.testing import assert_allclose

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


SEASONAL = {  # the title, statsmodels' model, whether the data are monthly, and the guards of each method
    "monthly-13": ("trend and season, monthly, 13 states", trend_and_season, True, {"loglik": 1.6, "smooth": 1.5}),
    "arima-27": ("SARIMA (0,1,1)(0,1,1,12), monthly, 27 states", seasonal_arima, True, {"loglik": 2.2, "smooth": 1.2}),
    "weekly-53": (
        "trend and season, weekly, 53 states",
        lambda y: trend_and_season(y, 52),
        False,
        {"loglik": 2.2, "smooth": 1.4},
    ),
}


def quickest_loglik(models, expected):
    settings = statsmodels_peer.settings(statsmodels_peer.loglik, models)
    return quickest(settings, lambda found: assert_allclose(found, expected, rtol=1e-8, equal_nan=False))


@pytest.mark.parametrize("method", ["loglik", "smooth"])
@pytest.mark.parametrize("name", [pytest.param("monthly-13", marks=pytest.mark.quick), "arima-27", "weekly-53"])
def test_co2(race, name, method):
    title, make, monthly, guards = SEASONAL[name]
    source = make(y := co2(monthly)[: race.size(None, 200)])

    def ours():
        return getattr(fe.from_statsmodels(source), method)(y)

    def check_smoothed(found):
        ((mean, cov),) = found
        assert_allclose(expected.mean, mean, atol=1e-6)
        assert_allclose(expected.cov[120::7], cov[120::7], atol=1e-7)

    expected = ours()
    if method == "loglik":
        title, goal, theirs = f"CO₂ likelihood: {title}", 10, quickest_loglik(lambda: [make(y).ssm], expected)
    else:
        settings = statsmodels_peer.settings(statsmodels_peer.smoothed, lambda: [make(y).ssm])
        title, goal, theirs = f"CO₂ smoother: {title}", 7, quickest(settings, check_smoothed)
    race.ours(title, ours)
    race.lead("statsmodels", theirs, goal=goal, guard=guards[method])


@pytest.mark.parametrize("prior", ["known", pytest.param("diffuse", marks=pytest.mark.quick)])
def test_a_fleet_of_likelihoods(race, prior):
    rng, count, share = np.random.default_rng(0), race.size(2048, 9), race.size(32, 4)
    y = rng.normal(size=(count, 240)).cumsum(axis=1) + np.sin(np.arange(240) * np.pi / 6)
    y[rng.random(y.shape) < 0.05] = np.nan
    variances = rng.uniform(0.5, 2, (count, 4)) * [1, 0.5, 1e-3, 1e-2]

    def models():
        made = [trend_and_season(y[i], 12, variances[i]).ssm for i in range(share)]
        for model in made * (prior == "known"):
            model.initialize_known(np.zeros(13), 10 * np.eye(13))
        return made

    first = models()[0]
    F, H, Q = first["transition"], first["design"], np.zeros((count, 13, 13))
    Q[:, [0, 1, 2], [0, 1, 2]] = variances[:, 1:]

    def ours():
        noises = fe.per_trajectory(Q), fe.per_trajectory(variances[:, 0])
        return fe.StateSpace(F, H, *noises, P0=10.0 if prior == "known" else prior).loglik(y)

    theirs = quickest_loglik(models, ours()[:share])
    race.ours(f"2,048 likelihoods of 240 steps and 13 states, with own variances and 5% of gaps; {prior} prior", ours)
    race.lead("statsmodels", theirs, scale=count / share, goal=120, guard=30 if prior == "known" else 20)


@pytest.mark.parametrize(
    ("sizes", "goal", "guard"),
    [((1, 1), 2.5, 6), pytest.param((4, 2), 3, 10, marks=pytest.mark.quick), ((8, 4), 10, 30)],
    ids=["(1, 1)", "(4, 2)", "(8, 4)"],
)
def test_own_gaps(race, sizes, goal, guard):
    whole, gapped = (peers.problem(*sizes, race.size(4096, 16), race.size(1000, 20), missing=p) for p in (0.0, 0.05))

    def means(problem):
        return problem.model().filter(problem.y, cov=False).mean

    expected = next(peers.statsmodels(gapped._replace(y=gapped.y[:2]), False))()
    assert_allclose(means(gapped)[:2], expected, atol=1e-8)
    race.ours(f"filter, one model, 5% of gaps for each trajectory: {sizes[0]}, {sizes[1]}", lambda: means(gapped))
    race.cost("no gaps", lambda: means(whole), goal=goal, guard=guard)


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

    theirs = quickest_loglik(lambda: [statsmodels_peer.model(F, H, Q, R, y)], ours())
    race.ours("likelihood of a factor model: 100 sensors, 8 states, 500 steps, ragged gaps", ours)
    race.lead("statsmodels", theirs, goal=3, guard=2.5)
