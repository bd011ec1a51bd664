"""Averages of the NIS and of a recursion's outputs, and errors by a function of the user's."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from processes import triggered, volatility
from study_models import EVERYTHING, Fixed, assert_same_bits, assert_scores, raw

import fastest as fe

LEVEL = fe.StateSpace(F=0.95, H=1.0, Q=0.1, R=0.5, P0="stationary")
OWN = triggered(0.7)


@pytest.fixture(scope="module")
def study():
    estimators = {"Kalman": LEVEL.filter, "own": OWN.filter, "raw": raw}
    return fe.monte_carlo(LEVEL, 6, 203, estimators, measure=["nis", "sent", "pair"])


def assert_average(average, values):
    count = np.sum(~np.isnan(values), axis=0)
    assert_allclose(average.mean, np.nanmean(values, axis=0), rtol=1e-11, atol=1e-14)
    assert_allclose(average.stderr, np.nanstd(values, axis=0, ddof=1) / np.sqrt(count), rtol=1e-9, atol=1e-14)


def test_outputs_are_averaged_where_they_are_not_nan(study):
    outputs = OWN.run(LEVEL.simulate(6, 203, seed=0).observations)
    assert np.isnan(outputs["pair"]).any()
    for name in ("nis", "sent", "pair"):
        assert_average(study["own"].average(name), outputs[name].astype(float))
    for name, output in [("raw", "nis"), ("Kalman", "sent")]:
        with pytest.raises(ValueError, match=f"no average of '{output}'"):
            study[name].average(output)


def normalised_innovations(model, y):
    """By dense algebra on the entries that are observed."""
    found, nis = model.innovations(y), np.empty(y.shape[:2])
    nu = found.mean.reshape(*y.shape[:2], -1)
    for at, S in zip(np.ndindex(nis.shape), found.cov.reshape(-1, nu.shape[2], nu.shape[2]), strict=True):
        seen = ~np.isnan(nu[at])
        nis[at] = np.vdot(nu[at][seen], np.linalg.solve(S[np.ix_(seen, seen)], nu[at][seen])).real
    return nis * (1 + np.iscomplexobj(nu))


TWO_SENSORS = fe.StateSpace(0.9, [[1.0], [2.0]], 0.1, [[0.5, 0.2], [0.2, 1.0]], P0=1.0)
CURVED = fe.Nonlinear(lambda x, t, u: 0.9 * x, lambda x, t, u: [x, np.sin(x)], 0.1, TWO_SENSORS.R, x0=0.0, P0=1.0)
LOSSY = fe.Process(
    0.0, lambda x, t, u, rng: x + rng.normal(), lambda x, t, u, rng: np.where(rng.random(2) < 0.3, np.nan, [x, x])
)


@pytest.mark.parametrize(
    ("source", "model"),
    [
        (TWO_SENSORS, TWO_SENSORS),
        (LOSSY, TWO_SENSORS),
        (LOSSY, CURVED),
        (complex_model := fe.StateSpace(0.9j, 1, 0.1, 0.5, P0=1), complex_model),
        (complex_model, complex_model.strictly_linear()),
    ],
)
def test_the_nis_of_a_gaussian_filter_is_that_of_its_innovations(source, model):
    score = fe.monte_carlo(source, 6, 43, {"filter": model.filter}, measure=["nis"])["filter"]
    assert_average(score.average("nis"), normalised_innovations(model, source.simulate(6, 43, seed=0).observations))


def test_a_failed_trajectory_is_left_out_of_an_average():
    y = np.random.default_rng(0).normal(size=(50, 3))
    y[[2, 30], 1] = 5.0
    own = fe.Recursion(lambda _, y, t, u: ((), {"mean": np.sqrt(4 - y), "far": 1e9 + y}), ())
    score = fe.monte_carlo(Fixed(y), 3, 50, {"own": own.filter}, measure=["far"])["own"]
    assert score.failed == 2
    kept = np.delete(1e9 + y, [2, 30], axis=0) - 1e9
    assert_allclose(score.average("far"), [1e9 + kept.mean(0), kept.std(0, ddof=1) / 48**0.5], rtol=1e-7)


def test_a_name_that_no_estimator_has_is_an_error():
    for estimator in (LEVEL.smooth, OWN.filter, lambda y: OWN.filter(y)):
        with pytest.raises(ValueError, match="no estimator has 'lost'"):
            fe.monte_carlo(LEVEL, 6, 10**9, {"it": estimator}, measure=["nis", "lost"])


def test_the_table_the_frame_the_plot_and_the_file_have_the_averages(study, tmp_path):
    mean, stderr = study["own"].average("sent")
    shares = OWN.run(LEVEL.simulate(6, 203, seed=0).observations)["sent"].mean(axis=1)
    assert f"{shares.mean():#.4g} ± {shares.std(ddof=1) / 203**0.5:#.2g}" in str(study)
    assert all(word in str(study).splitlines()[2] for word in ("NIS", "sent", "pair"))
    frame = study.to_frame().set_index("estimator")
    assert_array_equal(frame.loc["own", ["sent", "sent_stderr"]].T, [mean, stderr])
    assert_array_equal(frame.loc["own", "pair[1]"], study["own"].average("pair").mean[:, 1])
    assert frame.loc["Kalman", "sent"].isna().all()
    axes = {ax.get_ylabel(): ax for ax in study.plot()}
    assert list(axes) == ["MSE", "NIS", "pair", "sent"]
    assert_array_equal(axes["sent"].lines[0].get_ydata(), mean)
    plt.close("all")
    study.save(tmp_path / "study")
    assert_same_bits(fe.Study.load(tmp_path / "study"), study)
    assert_same_bits(pickle.loads(pickle.dumps(study)), study)


def test_a_plot_can_show_the_root_and_leave_out_the_claims(study):
    rooted, bare = (study.plot(plt.subplots()[1], **options) for options in ({"rmse": True}, {"claimed": False}))
    assert rooted.get_ylabel() == "RMSE"
    assert_allclose(
        [a.get_ydata() for a in rooted.lines[:2]], np.sqrt([study["Kalman"].mse, study["Kalman"].predicted])
    )
    assert [line.get_label() for line in bare.lines] == list(study)
    plt.close("all")


@pytest.mark.parametrize("at", [None, -1])
def test_a_sweep_has_a_row_of_averages_for_each_value_and_resumes(at, tmp_path):
    def swept(count, **options):
        options |= {"at": at, "measure": ["sent"], "components": {"it": [0]}}
        return fe.sweep(lambda a: (LEVEL, {"own": triggered(a).filter}), {"a": [0.5, 2.0]}, 6, count, **options)

    swept(37, checkpoint=tmp_path / "file")
    assert_same_bits(study := swept(100, checkpoint=tmp_path / "file"), swept(100))
    y = LEVEL.simulate(6, 100, seed=0).observations
    sent = np.stack([triggered(a).run(y)["sent"] for a in (0.5, 2.0)], axis=1).astype(float)
    assert_average(study["own"].average("sent"), sent.mean(axis=2) if at is None else sent[..., at])
    assert "sent" in str(study)


def on_a_circle(angle, y, t, u):
    """It estimates a direction as a unit vector, whose error is one angle."""
    angle = angle + 0.5 * np.sin(y - angle)
    return angle, {"mean": np.array([np.cos(angle), np.sin(angle)]), "cov": np.array([[0.2 + 0.1 * y**2]])}


def angle_between(direction, angle):
    return np.arctan2(direction[1], direction[0]) - angle


@pytest.mark.parametrize("is_opaque", [False, True])
def test_an_error_may_be_shorter_than_the_estimate_and_cov_is_then_its_own(is_opaque):
    own, (x, y) = fe.Recursion(on_a_circle, 0.0), LEVEL.simulate(6, 43, seed=0)
    outputs = own.run(y)
    errors, var = angle_between(outputs["mean"].T, x.T).T, outputs["cov"][..., 0, 0]
    estimators = {"own": (lambda y: fe.Estimate(*own.run(y).values())) if is_opaque else own.filter}
    score = fe.monte_carlo(LEVEL, 6, 43, estimators, error=angle_between, measure=EVERYTHING)["own"]
    assert_scores(score, errors)
    assert_allclose([score.predicted, score.nees], [var.mean(axis=0), np.mean(errors**2 / var, axis=0)])


def test_a_covariance_of_another_size_is_not_that_of_the_error():
    model = fe.StateSpace([[1, 1], [0, 0.9]], [1, 0], np.diag([0.1, 0.2]), 0.5, P0=2.0)
    x, y = model.simulate(6, 43, seed=0)
    study = fe.monte_carlo(model, 6, 43, {"a": model.filter, "b": model.smooth}, error=lambda a, b: a[0] > b[0])
    assert_scores(study["a"], 1.0 * (model.filter(y).mean > x)[..., 0])
    assert study["a"].predicted is study["b"].predicted is None
    with pytest.raises(ValueError, match="cov of an error of 1 entries, which needs error="):
        fe.monte_carlo(model, 6, 43, {"own": fe.Recursion(on_a_circle, 0.0).filter})


def test_an_error_that_cannot_be_traced_runs_in_python_and_a_faulty_one_is_named():
    x, y = LEVEL.simulate(3, 20, seed=0)
    with pytest.warns(RuntimeWarning, match="cannot be compiled"):
        score = fe.monte_carlo(LEVEL, 3, 20, error=lambda a, b: np.linalg.svd([[a - b]])[1][0])["filter"]
    assert_scores(score, abs(LEVEL.filter(y).mean - x))
    with pytest.raises(ValueError, match=r"error failed on trajectories 0 to 7.*IndexError at line"):
        fe.monte_carlo(LEVEL, 3, 20, error=lambda a, b: a[3])
    with pytest.raises(TypeError, match="error must be a function"):
        fe.monte_carlo(LEVEL, 3, 20, error=1.0)


def test_a_study_says_that_a_draw_had_an_invalid_argument():
    process = volatility().replace(move=lambda x, t, u, rng: rng.normal(0, x + 2))
    with pytest.warns(RuntimeWarning, match="count as failed, because a draw was given a scale that is negative"):
        score = fe.monte_carlo(process, 3, 100, {"own": OWN.filter})["own"]
    with pytest.warns(RuntimeWarning, match="diverged"):
        assert score.failed == np.isnan(process.simulate(3, 100, seed=0).signal).any(axis=1).sum() > 0
