"""Every model takes a panel, and each series gives what it gives alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastest as fe

RNG = np.random.default_rng(1)
SERIES = [RNG.normal(size=n) for n in (7, 12, 3, 7)]
DATA = fe.panel(SERIES)
AR = fe.StateSpace(F=0.8, H=1.0, Q=0.5, R=1.0, P0=1.0)
NOISES = [0.5, 1.0, 2.0, 3.0]
MODELS = {
    "state space": AR,
    "diffuse": fe.families.structural(slope=True)([1.0, 0.5, 0.1]),
    "complex": AR.replace(F=0.5 + 0.3j, Q_pseudo=0.2),
    "strictly linear": AR.replace(F=0.5 + 0.3j, Q_pseudo=0.2).strictly_linear(),
    "signal": fe.SignalModel(fe.cov.wiener(1.0), 1.0, presence=0.8),
    "nonlinear": fe.Nonlinear(lambda x, t, u: np.sin(x), lambda x, t, u: x, 0.5, 1.0, x0=0.0, P0=1.0),
    "switching": fe.Switching([AR, AR.replace(Q=4.0)], [[0.9, 0.1], [0.2, 0.8]]),
    "stationary": fe.Stationary(0.7 ** np.arange(20)),
}
CALLS = [
    ("filter", {}),
    ("filter", {"backward": True}),
    ("predict", {"ahead": 4}),
    ("forecast", {"steps": 3}),
    ("smooth", {"lag": 4}),
    ("fixed_point", {"at": 2}),
    ("innovations", {"cov": False}),
]


def applies(name, method, options):
    if name == "switching":
        return method in ("filter", "forecast") and "backward" not in options
    return hasattr(MODELS[name], method) and (name == "signal" or "backward" not in options)


def assert_starts_with(found, alone):
    assert (found is None) == (alone is None)
    if alone is not None:
        assert_allclose(found[: len(alone)], alone, rtol=1e-10, atol=1e-12)
        assert np.isnan(found[len(alone) :]).all()


@pytest.mark.parametrize(
    ("name", "method", "options"), [(name, *call) for name in MODELS for call in CALLS if applies(name, *call)]
)
def test_each_series_is_estimated_as_it_is_alone(name, method, options):
    estimator = getattr(MODELS[name], method)
    whole = estimator(DATA, **options)
    for i, y in enumerate(SERIES):
        alone = estimator(y, **options)
        for field in ("mean", "cov", "pseudo_cov", "probabilities"):
            found = getattr(whole, field)
            assert_starts_with(found if found is None else found[i], getattr(alone, field))


def test_parameters_by_trajectory_stay_with_their_series():
    model, out = AR.replace(R=fe.per_trajectory(NOISES)), np.empty((4, 12))
    assert model.smooth(DATA, out=out).mean is out
    (loglik, gradient), paths = model.loglik_gradient(DATA), model.sample(DATA, 2, seed=1)
    assert_allclose(model.loglik(DATA), loglik)
    for i, (y, R) in enumerate(zip(SERIES, NOISES, strict=True)):
        assert_starts_with(out[i], AR.replace(R=R).smooth(y).mean)
        alone = AR.replace(R=R).loglik_gradient(y)
        assert_allclose([loglik[i], gradient["Q"][i]], [alone[0], alone[1]["Q"]])
        assert_array_equal(np.isnan(paths[:, i]), [np.arange(12) >= len(y)] * 2)
    with pytest.raises(ValueError, match="a series for each of the model's 4 trajectories; got 2"):
        model.filter(DATA.take([0, 1]))


def test_a_series_that_ends_before_a_fixed_point_has_no_rows():
    estimate = AR.fixed_point(DATA, 5)
    assert np.isnan(estimate.mean[2]).all()
    assert estimate.to_frame().unique_id.value_counts().to_dict() == {1: 7, 0: 2, 3: 2}


def test_padding_cannot_overflow():
    model = AR.replace(F=fe.per_trajectory([1e30, 0.5]))
    assert np.isfinite(model.forecast(fe.panel([[1.0], np.ones(50)]), 1).std).all()


def test_failures_are_told_once_and_by_series():
    data = fe.panel([[1.0] * 5, [1.0] * 3, [1.0] * 4])
    with pytest.raises(fe.EstimationError, match="series 1"):
        AR.replace(F=fe.per_trajectory([0.5, 1e200, 0.5])).forecast(data, 4)
    root = fe.Recursion(lambda x, y, t, u: (x, {"mean": np.sqrt(y)}), ())
    with pytest.warns(RuntimeWarning, match="2 of 3 trajectories failed, first among them series 1") as caught:
        root.filter(fe.panel([[1.0], [1.0, -1.0], [-1.0, 1.0, 1.0]]))
    assert len(caught) == 1


def smoothing(state, y, t, u, gain, variance):
    """It knows nothing of gaps."""
    error = y - state["level"]
    level = state["level"] + gain * error
    return {"level": level}, {"mean": level, "loglik": -(error**2 / variance + np.log(variance)) / 2}


def smoother(params):
    return fe.Recursion(smoothing, {"level": 0.0}, params={"gain": params[0], "variance": params[1]})


def test_a_recursion_never_meets_the_padding():
    model = smoother([0.3, 2.0])
    mean, outputs, (loglik, gradient) = model.filter(DATA).mean, model.run(DATA), model.loglik_gradient(DATA)
    assert_allclose(model.loglik(DATA), loglik)
    for i, y in enumerate(SERIES):
        assert_starts_with(mean[i], model.filter(y).mean)
        assert_starts_with(outputs["loglik"][i], model.run(y)["loglik"])
        assert_allclose([loglik[i], gradient["gain"][i]], [model.loglik(y), model.loglik_gradient(y)[1]["gain"]])
    total, slope = fe.objective(smoother, DATA)([0.3, 2.0])
    assert_allclose([total, slope[0]], [loglik.sum(), gradient["gain"].sum()])


def test_nor_does_its_fit():
    series = [RNG.normal(size=n).cumsum() + RNG.normal(size=n) for n in (40, 70, 55)]
    options = {"start": [0.5, 1.0], "bounds": [(0, 1.5), (0, None)]}
    fits, pooled = (fe.fit(smoother, fe.panel(series), each=each, **options) for each in (True, False))
    assert_allclose(fits.params, [fe.fit(smoother, y, **options).params for y in series], rtol=1e-4)
    assert_allclose([fits.of(1).model.loglik(series[1]), fits.nobs[1]], [fits.loglik[1], 70])
    assert_allclose(pooled.loglik, sum(map(pooled.model.loglik, series)))


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        ([], {}, "at least one series"),
        ([1.0, 2.0], {}, r"an array for each series; table\[0\] has shape \(\)"),
        ([[1.0], [2.0, np.inf]], {}, r"table\[1\]\[1\] is infinite"),
        ([[1.0], np.ones((2, 2))], {}, "differ only in length"),
        ([[1.0]], {"freq": "D"}, "freq is for a table"),
        ([[1.0]], {"inputs": [[1.0, 2.0]]}, "of the same lengths"),
        ("sales.csv", {}, "a long table of pandas, polars or Arrow, or a list of arrays; got str"),
    ],
)
def test_a_wrong_list_is_refused(series, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fe.panel(series, **options)
