"""What a study measures on request, against NumPy and SciPy on all the draws at once."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from junk import JUNK, outcome_is_finite_or_a_clear_error
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from study_models import EVERYTHING, Fixed, Walk, assert_same_bits, assert_scores, raw, shrunk

import fastest as fe
from fastest.fitting.fit import Fit

Z = stats.norm.ppf(0.975)
P = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
PARTS = {"ends": [2, 0], "middle": [1]}


def shared(y):
    return fe.Estimate(y, np.broadcast_to(P, (*y.shape, 3)), np.arange(y.shape[1]), False)


def own(y):
    """It fails on some trajectories, and each has its own covariance."""
    mean = np.where(y[:, :1, :1] > 2, np.nan, 0.9 * y)
    return fe.Estimate(mean, P * (1 + y[..., :1, None] ** 2), np.arange(y.shape[1]), False)


def measured(trajectories=700, **options):
    estimators = {"shared": shared, "own": own, "bare": shrunk}
    return fe.monte_carlo(
        Walk(shape=(3,)), 5, trajectories, estimators, **{"measure": EVERYTHING, "components": PARTS} | options
    )


@pytest.fixture(scope="module")
def study():
    return measured()


def errors_of(estimator):
    x, y = Walk(shape=(3,)).simulate(5, 700, 0)
    estimate = estimator(y)
    kept = np.isfinite(estimate.mean).all(axis=(1, 2))
    return (estimate.mean - x)[kept], estimate.cov[kept], kept


def distances(e, cov):
    return (e * np.linalg.solve(cov, e[..., None])[..., 0]).sum(axis=-1)


@pytest.mark.parametrize("estimator", [shared, own])
def test_nees_and_coverage_are_those_of_the_reported_covariance(study, estimator):
    (e, cov, _), score = errors_of(estimator), study[estimator.__name__]
    inside = abs(e) <= Z * np.sqrt(np.diagonal(cov, axis1=2, axis2=3))
    assert_allclose(score.nees, distances(e, cov).mean(axis=0), rtol=1e-12)
    assert_allclose(score.nees_band, stats.chi2.ppf([0.025, 0.975], 3 * len(e)) / len(e))
    assert_allclose(score.coverage, inside.mean(axis=0), rtol=1e-14)
    ends = score.of("ends")
    assert_allclose(ends.nees, distances(e[..., ::2], cov[..., ::2, ::2]).mean(axis=0), rtol=1e-12)
    assert_allclose(ends.nees_band, stats.chi2.ppf([0.025, 0.975], 2 * len(e)) / len(e))
    assert_allclose(ends.coverage, inside[..., ::2].mean(axis=(0, 2)))


def test_a_part_is_scored_by_its_squared_length(study):
    (e, cov, kept), ends = errors_of(own), study["own"].of("ends")
    squares = (e[..., ::2] ** 2).sum(axis=2)
    assert_allclose([ends.mse, ends.rmse**2], [squares.mean(axis=0)] * 2, rtol=1e-12)
    assert_allclose(ends.stderr, stats.sem(squares), rtol=1e-10)
    assert_allclose(ends.predicted, (cov[..., 0, 0] + cov[..., 2, 2]).mean(axis=0), rtol=1e-12)
    assert_allclose(ends.bias, np.linalg.norm(e[..., ::2].mean(axis=0), axis=1), rtol=1e-10)
    assert_allclose(ends.quantile(0.9), np.quantile(np.sqrt(squares), 0.9, axis=0), rtol=0.01)
    assert 0 < ends.failed == 700 - kept.sum()


def test_a_difference_pairs_the_trajectories_on_which_neither_failed(study):
    (a, _, kept), (b, _, _) = errors_of(own), errors_of(shared)
    gap = a**2 - b[kept] ** 2
    assert_allclose(study.difference("own", "shared"), [gap.mean(axis=0), stats.sem(gap)], rtol=1e-10)
    assert_allclose(study.difference("shared", "own").mean, -gap.mean(axis=0), rtol=1e-10)
    assert_allclose(study.of("ends").difference("own", "shared").stderr, stats.sem(gap[..., ::2].sum(axis=2)))
    average = gap[..., 1].mean(axis=1)
    assert f"{average.mean():+#.3g} ± {stats.sem(average):#.2g}" in str(study)


def test_what_was_not_measured_is_none_or_a_clear_error(study):
    plain = measured(measure=(), components=None)
    for score in (plain["own"], study["bare"]):
        assert (score.nees, score.nees_band, score.coverage) == (None, None, None)
    assert_array_equal([plain["own"].mse, plain["own"].stderr], [study["own"].mse, study["own"].stderr])
    for call, message in [
        (lambda: plain["own"].quantile(0.5), "quantiles"),
        (lambda: plain["own"].beyond(1), "quantiles"),
        (lambda: plain.difference("own", "bare"), "differences"),
        (lambda: plain["own"].of("ends"), "components="),
        (lambda: study["own"].of("end"), "it has 'ends', 'middle'"),
        (lambda: plain.run(noise=1), "sweep"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_estimators_of_other_steps_have_no_difference():
    estimators = {"raw": raw, "back": lambda y: fe.Estimate(y[:, ::-1], None, np.arange(3)[::-1], True)}
    with pytest.raises(ValueError, match="same steps"):
        fe.monte_carlo(Walk(), 3, 20, estimators, measure=["differences"]).difference("raw", "back")


@given(st.integers(1, 600), st.sampled_from([1e-200, 1.0, 1e200]), st.sampled_from([0.1, 30.0]), st.floats(0, 1))
def test_quantiles_hold_to_one_percent_at_any_scale(count, unit, spread, q):
    random = np.random.default_rng(count)
    errors = unit * random.lognormal(0, spread, (count, 11)) * random.integers(-1, 2, (count, 11))
    score = fe.monte_carlo(Fixed(errors), 11, count, {"raw": raw}, measure=["quantiles"])["raw"]
    assert_allclose(score.quantile([0, q, 1]), np.quantile(abs(errors), [0, q, 1], axis=0), rtol=0.01)
    fewest, most = ((abs(errors) > unit * factor).mean(axis=0) for factor in (1 + 1 / 64, 1 - 1 / 64))
    assert (abs(score.beyond(unit) - (fewest + most) / 2) <= (most - fewest) / 2 + 1e-12).all()
    assert_array_equal([score.beyond(0), score.beyond(np.inf)], [(errors != 0).mean(axis=0), np.zeros(11)])


def test_errors_at_a_limit_are_not_beyond_it():
    errors = np.arange(40.0).reshape(20, 2) % 5
    score = fe.monte_carlo(Fixed(errors), 2, 20, {"raw": raw}, measure="quantiles")["raw"]
    assert_array_equal(score.beyond([1, 3]), (errors > [1, 3]).mean(axis=0))


def test_complex_errors_count_two_real_dimensions_and_an_ellipse():
    model = fe.StateSpace(F=0.9j, H=1.0, Q=1.0, Q_pseudo=0.5, R=1.0, P0=1.0)
    score = fe.monte_carlo(model, 4, 2000, measure=EVERYTHING)["filter"]
    x, y = model.simulate(4, 2000, 0)
    estimate = model.filter(y)
    e, K, J = estimate.mean - x, estimate.cov, estimate.pseudo_cov
    squares = 2 * (K * abs(e) ** 2 - (J.conj() * e**2).real) / (K**2 - abs(J) ** 2)
    assert_allclose(score.nees, squares.mean(axis=0), rtol=1e-12)
    assert_allclose(score.nees_band, stats.chi2.ppf([0.025, 0.975], 4000) / 2000)
    assert_allclose(score.coverage, (squares <= stats.chi2.ppf(0.95, 2)).mean(axis=0))
    assert_allclose(score.coverage, 0.95, atol=0.02)
    assert_allclose(score.quantile(0.5), np.median(abs(e), axis=0), rtol=0.01)


def test_exact_and_unknown_directions_add_nothing_to_the_nees():
    cov = np.array([np.diag([0, 4, np.inf]), [[1, 1, 0], [1, 1, 0], [0, 0, 1e-30]]])
    errors = np.array([[[0, 2, 7], [3, 3, 2e-15]]] * 9)
    estimators = {"claims": lambda y: fe.Estimate(y, np.broadcast_to(cov, (len(y), 2, 3, 3)), np.arange(2), False)}
    score = fe.monte_carlo(Fixed(errors), 2, 9, estimators, measure=EVERYTHING)["claims"]
    assert_allclose(score.nees, [1, 13])
    assert score.coverage.tolist() == [[1, 1, 1], [0, 0, 0]]


def test_an_estimator_that_always_fails_has_no_measures():
    estimators = {"lost": lambda y: own(y + 100), "shared": shared}
    study = fe.monte_carlo(Walk(shape=(3,)), 2, 30, estimators, measure=EVERYTHING, components=PARTS)
    lost = study["lost"]
    for array in (lost.nees, lost.coverage, lost.quantile(0.5), lost.beyond(1), *study.difference("lost", "shared")):
        assert np.isnan(array).all()
    assert "nan" in str(study)


def test_every_measure_has_the_same_bits_on_any_workers_after_a_resume_and_from_a_file(study, tmp_path):
    with ThreadPoolExecutor(5) as pool:
        measured(205, checkpoint=tmp_path / "checkpoint", executor=pool)
    study.save(tmp_path / "study")
    resumed = measured(checkpoint=tmp_path / "checkpoint")
    for other in (resumed, *map(fe.Study.load, tmp_path.iterdir()), pickle.loads(pickle.dumps(study))):
        assert_same_bits(other, study)
    for changes in ({"measure": ["nees"]}, {"components": {"ends": [0, 1], "middle": [1]}}):
        with pytest.raises(ValueError, match=f"different study: it has {next(iter(changes))}"):
            measured(checkpoint=tmp_path / "checkpoint", **changes)


def test_the_errors_of_angles_are_taken_on_the_circle():
    model = Fixed(np.random.default_rng(0).uniform(-20, 20, (50, 3, 2)))
    model.state_angles = [1]
    wrapped = np.stack([model.errors[..., 0], np.angle(np.exp(1j * model.errors[..., 1]))], axis=-1)
    score = fe.monte_carlo(model, 3, 50, {"raw": raw}, measure=["quantiles"])["raw"]
    assert_scores(score, wrapped)
    assert_allclose(score.quantile(1), abs(wrapped).max(axis=0), rtol=0.01)


@pytest.mark.parametrize("shape", [(), (1,), (2,), (2, 3)])
def test_an_estimator_of_a_constant_is_scored_against_the_truth(shape, tmp_path):
    truth = np.arange(np.prod(shape)).reshape(shape)

    def guess(y):
        return y[:, : truth.size].reshape(len(y), *shape)

    study = fe.monte_carlo(Walk(), 6, 90, {"guess": guess}, truth=truth, measure=EVERYTHING)
    assert_scores(study["guess"], guess(Walk().simulate(6, 90, 0)[1]) - truth)
    study.save(tmp_path / "study")
    assert_same_bits(fe.Study.load(tmp_path / "study"), study)
    assert len(study.to_frame()) == truth.size


def test_the_truth_may_be_a_function_of_the_signal():
    x, y = Walk().simulate(7, 90, 0)
    peak = fe.monte_carlo(Walk(), 6, 90, {"peak": lambda y: y.max(axis=1)}, truth=lambda x: x.max(axis=1))["peak"]
    assert_scores(peak, y[:, :6].max(axis=1) - x[:, :6].max(axis=1))
    estimators = {"ahead": lambda y: fe.Estimate(y[:, -1:] ** 2, None, [6], True), "now": np.square}
    study = fe.monte_carlo(Walk(), 6, 90, estimators, truth=np.square)
    assert_scores(study["ahead"], y[:, 5:6] ** 2 - x[:, 6:] ** 2)
    assert_scores(study["now"], (y**2 - x**2)[:, :6])


def fitted(y):
    """Some do not converge, and some are at a bound, with no standard error."""
    return Fit(y[:, :2], np.where(y[:, 2:4] > 1, np.nan, abs(y[:, 2:4])), None, y[:, 0], y[:, 4] < 2)


def test_a_fit_is_scored_by_its_parameters_and_its_standard_errors():
    score = fe.monte_carlo(Walk(), 5, 300, {"fit": fitted}, truth=[0, 1], measure=EVERYTHING)["fit"]
    fit = fitted(Walk().simulate(5, 300, 0)[1])
    e, stderr = fit.params[fit.converged] - [0, 1], fit.stderr[fit.converged]
    assert_scores(score, e)
    assert 0 < score.failed == 300 - len(e)
    assert_allclose(score.predicted, np.nanmean(stderr**2, axis=0))
    assert_allclose(score.nees, np.nanmean((e / stderr) ** 2, axis=0))
    assert_allclose(score.coverage, (abs(e) <= Z * stderr).mean(axis=0))


@pytest.mark.parametrize(
    ("estimator", "truth", "message"),
    [
        (fitted, None, "truth must give"),
        (lambda y: Fit(y[0], y[0], None, 0.0, True), np.zeros(5), "each=True"),
        (raw, [1, 2], r"shape \(8, 2\), like the truth; got \(8, 5\)"),
        (raw, lambda x: x[0], r"truth must return shape \(8, \.\.\.\)"),
        (raw, lambda x: int("x"), "truth failed on trajectories 0 to 7"),
        (lambda y: fe.Estimate(y, None, np.arange(5), True), [1, 2], "truth must reach step 4"),
    ],
)
def test_a_truth_that_does_not_fit_is_explained(estimator, truth, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fe.monte_carlo(Walk(), 5, 20, {"guess": estimator}, truth=truth)


def test_precision_stops_at_the_first_power_of_two_that_has_it(tmp_path):
    errors = np.random.default_rng(0).normal(size=(20_000, 2))

    def study(trajectories=20_000, **options):
        return fe.monte_carlo(
            Fixed(errors), 2, trajectories, {"raw": raw, "square": np.square, "exact": np.zeros_like}, **options
        )

    averages = (errors**4).mean(axis=1)
    enough = next(n for n in 2 ** np.arange(10, 15) if stats.sem(averages[:n]) <= 0.04 * averages[:n].mean())
    assert enough == 4096
    study(3000, checkpoint=tmp_path / "file")
    for options in ({}, {"checkpoint": tmp_path / "file"}, {"checkpoint": tmp_path / "file"}):
        assert_same_bits(study(precision=0.04, **options), study(enough))
    assert [study(n, precision=p).trajectories for n, p in [(20_000, 0.5), (500, 0.5), (3000, 1e-9)]] == [
        1024,
        500,
        3000,
    ]
    with pytest.raises(ValueError, match="holds 4,096 trajectories, more than the 1,024 that this precision needs"):
        study(precision=0.5, checkpoint=tmp_path / "file")


def test_references_are_given_back_and_summed_over_a_part():
    curve = np.arange(15.0).reshape(5, 3)
    study = measured(20, references={"bound": curve, "floor": 0.5})
    assert_array_equal(list(study.references.values()), [curve, np.full((5, 3), 0.5)])
    assert_array_equal(study.of("ends").references["bound"], curve[:, 0] + curve[:, 2])
    assert "14.00" in str(study)


@given(st.sampled_from(["measure", "components", "truth", "precision", "references"]), JUNK, st.booleans())
def test_a_bad_option_gets_an_error_that_names_it(name, value, is_inside):
    def call(**options):
        return [fe.monte_carlo(Walk(shape=(3,)), 2, 9, {"shared": shared}, **options)["shared"].steps]

    inside = {"a": value} if name in ("components", "references") else [value]
    assert outcome_is_finite_or_a_clear_error(call, {name: inside if is_inside else value}, [name])


@given(st.sampled_from([("quantile", "q"), ("beyond", "limit"), ("of", "part")]), JUNK)
def test_a_bad_question_to_a_score_gets_an_error_that_names_it(study, names, value):
    method, name = names
    assert outcome_is_finite_or_a_clear_error(lambda: [getattr(study["own"], method)(value)], {}, [name])


@pytest.mark.parametrize(
    "spoilt", [-P, np.nan * P, P - np.diag([0, 1.001, 0]), P + 3 * (1 - np.eye(3)), np.where(np.eye(3), P, np.nan)]
)
def test_an_impossible_covariance_fails_its_trajectory_with_a_warning(spoilt, tmp_path):
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(3), P, (100, 4))
    good = errors[errors[:, 0, 0] < 0]

    def half(y):
        cov = np.tile(P, (*y.shape[:2], 1, 1))
        cov[y[:, 0, 0] >= 0, 2] = spoilt
        return fe.Estimate(y, cov, np.arange(4), False)

    for _ in range(2):  # the second call only reads the checkpoint
        with pytest.warns(RuntimeWarning, match=f"'half' gave a variance .* in {100 - len(good)} of 100"):
            score = fe.monte_carlo(Fixed(errors), 4, 100, {"half": half}, measure="nees", checkpoint=tmp_path / "a")[
                "half"
            ]
        assert score.failed == 100 - len(good)
        assert_scores(score, good)
        assert_allclose(score.nees, np.einsum("tki,ij,tkj->k", good, np.linalg.inv(P), good) / len(good))


def test_a_shared_negative_variance_fails_all_unless_it_is_the_rounding_of_an_exact_estimate():
    def claiming(variance, scale):
        return lambda y: fe.Estimate(scale * y, np.broadcast_to(variance, y.shape), np.arange(2), True)

    estimators = {"wrong": claiming(-1e-17, 1e-9), "exact": claiming(-1e-17, 1e-16), "vague": claiming(np.inf, 1)}
    with pytest.warns(RuntimeWarning, match="'wrong' gave"):
        study = fe.monte_carlo(Fixed(np.ones((20, 2))), 2, 20, estimators)
    assert [score.failed for score in study.values()] == [20, 0, 0]


@pytest.mark.parametrize("measure", [EVERYTHING, EVERYTHING[1:]])
def test_wide_rows_get_the_scores_that_narrow_ones_do(measure, monkeypatch):
    """Their covariances are checked and factored outside the scan. Without the NEES each entry is a step of it."""
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(43, 4, 3))

    def claiming(y):
        return fe.Estimate(y, y[..., None] * y[..., None, :] + np.eye(3) * np.where(y[..., :1, None] > 2, -0.5, 0.5))

    def study():
        with pytest.warns(RuntimeWarning, match="negative or NaN"):
            return fe.monte_carlo(Fixed(errors), 4, 43, {"own": claiming, "half": lambda y: y / 2}, measure=measure)

    narrow = study()
    monkeypatch.setattr("fastest.study.measures.WIDEST", 2)
    monkeypatch.setattr("fastest.study.scorer.WIDEST", 2)
    wide = study()
    assert wide["own"].failed == narrow["own"].failed > 0
    for field in ["mse", "stderr", "predicted", "coverage"] + ["nees"] * ("nees" in measure):
        np.testing.assert_allclose(getattr(wide["own"], field), getattr(narrow["own"], field), rtol=1e-12)
    np.testing.assert_array_equal(wide["own"].quantile(0.7), narrow["own"].quantile(0.7))
    np.testing.assert_allclose(wide.difference("own", "half"), narrow.difference("own", "half"), rtol=1e-12)
