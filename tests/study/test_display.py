"""What people see of a study: its table, frame, plot and progress bar."""

import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from junk import JUNK, outcome_is_finite_or_a_clear_error
from scipy import stats
from study_models import EVERYTHING, Walk, raw, shrunk

import fastest as fe
from fastest.recipes import NamedStudy


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def honest(y):
    return fe.Estimate(y, np.broadcast_to(np.eye(2), (*y.shape, 2)), np.arange(y.shape[1]), False)


@pytest.fixture(scope="module")
def study():
    return fe.monte_carlo(Walk(shape=(2,)), 30, 1200, {"honest": honest, "<shrunk>": shrunk})


@pytest.fixture(scope="module")
def swept():
    return fe.sweep(
        lambda noise: (Walk(noise), {"raw": raw}),
        {"noise": [0.5, 2, 8]},
        3,
        100,
        at=1,
        references={"bound": [0.25, 4, 64]},
    )


def presented(result, at=None):
    """As a named study shows what it returns."""
    return NamedStudy(lambda **_: result, at, False, True, "").run()


def cells(study, name):
    return [line.split() for line in str(study).splitlines() if line.split()[:1] == [name]]


def test_the_table_gives_the_average_mse_with_its_true_standard_error(study):
    x, y = Walk(shape=(2,)).simulate(30, 1200, 0)
    averages = np.mean((0.9 * y - x) ** 2, axis=(1, 2))  # the steps of this error are strongly correlated
    assert str(study).startswith("1,200 trajectories of 30 steps, seed 0")
    assert cells(study, "<shrunk>")[0][1:3] == [f"{averages.mean():.4f}", f"{averages.std(ddof=1) / 1200**0.5:#.2g}"]
    assert cells(study, "honest")[0][3] == "1.000"
    assert str(study).endswith(("trajectories/s", "million steps/s"))


def test_a_notebook_gets_the_same_cells_escaped(study):
    html = study._repr_html_()
    assert ">&lt;shrunk&gt;</td>" in html
    assert all(f">{cell}</td>" in html for cell in cells(study, "honest")[0])


def test_the_table_can_show_one_entry(study):
    assert cells(presented(study, at=(4, 1)), "honest")[0][1] == f"{study['honest'].mse[4, 1]:#.4g}"


def test_an_unknown_name_lists_the_known_ones(study):
    with pytest.raises(KeyError, match="no estimator 'filter'; it has 'honest', '<shrunk>'"):
        study["filter"]


def test_a_frame_has_a_row_for_each_estimator_step_and_component(study):
    frame = study.to_frame().set_index(["estimator", "step", "component"])
    assert frame.shape == (2 * 30 * 2, 5)
    for field in ("mse", "stderr", "predicted", "bias", "variance"):
        assert frame.loc[("honest", 7, 1), field] == getattr(study["honest"], field)[7, 1]
    assert frame["predicted"].isna().sum() == 60


def test_a_sweep_has_a_row_for_each_value(swept):
    x, y = Walk().simulate(3, 100, 0)
    expected = np.array([0.25, 4, 64]) * np.mean((y - x)[:, 1] ** 2)
    np.testing.assert_allclose(swept["raw"].mse, expected)
    assert [(row[1], row[4]) for row in cells(swept, "raw")] == [("0.5", "0.2500"), ("2", "4.000"), ("8", "64.00")]
    assert "3 runs of 100 trajectories" in str(swept)
    assert str(presented((swept, ["Found."]))).startswith("Found.")
    frame = presented({"a": swept, "b": swept}).to_frame()
    assert frame.loc[4, ["case", "estimator", "noise", "bound"]].tolist() == ["b", "raw", 2, 4]


def test_a_reference_hides_no_column_of_its_name():
    names = ["estimator", "step", "MSE", "mse", "variance"]
    plain, study = (fe.monte_carlo(Walk(), 2, 9, {"raw": raw}, references=dict.fromkeys(n, 7)) for n in ([], names))
    assert [cell for cell in cells(study, "raw")[0] if cell != "7.000"] == cells(plain, "raw")[0]
    assert cells(study, "raw")[0].count("7.000") == len(names)
    assert study.to_frame()[plain.to_frame().columns].equals(plain.to_frame())
    assert study.to_frame()["mse_"].tolist() == [7, 7]


def test_a_sweep_is_drawn_from_left_to_right():
    study = fe.sweep(Walk, {"noise": [2, 1, 3]}, 2, 9, estimators={"raw": raw}, references={"bound": [4, 1, 9]})
    measured, bound = study.plot().lines
    np.testing.assert_array_equal(measured.get_data(), [[1, 2, 3], study["raw"].mse[[1, 0, 2]]])
    assert bound.get_xydata().tolist() == [[1, 1], [2, 4], [3, 9]]


def test_a_plot_shows_measured_against_predicted_with_a_band(study):
    _, ax = plt.subplots()
    assert study.plot(ax, component=1) is ax
    score = study["honest"]
    assert ax.get_legend_handles_labels()[1] == ["honest", "<shrunk>", "claimed MSE"]
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines[:2]], [score.mse[:, 1], np.ones(30)])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((score.mse + 1.96 * score.stderr)[:, 1].max(), rel=1e-4)


def test_a_plot_in_decibels_averages_the_components(study):
    ax = study.plot(db=True)
    np.testing.assert_allclose(10 ** (ax.lines[0].get_ydata() / 10), study["honest"].mse.mean(axis=1))
    assert ax.get_ylabel() == "MSE, dB"


def test_each_case_has_its_own_axes(swept):
    both = presented({"a": swept, "b": swept})
    axes = both.plot()
    assert [(ax.get_title(), ax.get_xlabel(), ax.get_xscale()) for ax in axes] == [(c, "noise", "log") for c in "ab"]
    assert axes[1].lines[1].get_xydata().tolist() == [[0.5, 0.25], [2, 4], [8, 64]]
    given = plt.subplots(2)[1]
    assert list(both.plot(given)) == list(given)
    with pytest.raises(TypeError, match="ax must be 2 Matplotlib axes"):
        both.plot(given[0])


@pytest.fixture(scope="module")
def measured():
    def modest(y):
        return fe.Estimate(y, 4 * honest(y).cov, np.arange(y.shape[1]), False)

    estimators, parts = {"honest": honest, "modest": modest, "shrunk": shrunk}, {"one": [0], "two": [1]}
    return fe.monte_carlo(Walk(shape=(2,)), 4, 500, estimators, measure=EVERYTHING, components=parts)


def test_the_table_shows_each_part_with_its_measures(measured):
    one, _, whole = (" ".join(row) for row in cells(measured, "modest"))
    score = measured["modest"].of("one")
    assert one.startswith(f"modest {score.mse.mean():#.4g}")
    assert f"low {score.nees.mean():.4f} {score.nees_band[0]:.4f} to {score.nees_band[1]:.3f}" in one
    assert f"{score.coverage.mean():.2%}" in one
    assert whole.startswith(f"modest low {measured['modest'].nees.mean():.4f}")
    assert {"one", "two", "all components"} < set(str(measured).splitlines())


def test_each_part_and_each_measure_has_a_panel(measured):
    one, two, difference, _, nees, coverage = measured.plot()
    assert (one.get_title(), two.get_title()) == ("one", "two")
    for ax, curve in [
        (two, measured["honest"].of("two").mse),
        (difference, measured.of("one").difference("modest", "honest").mean),
        (nees, measured["honest"].nees),
        (coverage, 100 * measured["honest"].coverage.mean(axis=1)),
    ]:
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), curve)
    assert nees.patches[0].get_y() == measured["honest"].nees_band[0]
    assert list(coverage.lines[-1].get_ydata()) == [95, 95]
    assert coverage.patches[0].get_y() == pytest.approx(stats.binom.ppf(0.025, 500, 0.95) / 5, abs=0.2)
    _, ax = plt.subplots()
    assert measured.of("two").plot(ax) is ax


def test_a_label_tells_studies_on_one_axes_apart(study, swept):
    ax = study.plot(swept.plot(label="first"), label="second")
    assert ax.get_legend_handles_labels()[1] == ["first", "bound", "second: honest", "second: <shrunk>", "claimed MSE"]
    assert ax.lines[0].get_color() != ax.lines[2].get_color()


def test_an_estimate_is_drawn_with_a_label_the_truth_and_no_band():
    truth, estimate = (
        np.arange(12.0).reshape(6, 2),
        fe.Estimate(np.ones((2, 2)), np.ones((2, 2, 2)), np.array([4, 5]), False),
    )
    for signal in (truth, truth[4:]):
        ax = estimate.plot(component=1, label="ahead", truth=signal, band=False)
        assert ([text.get_text() for text in ax.get_legend().texts], len(ax.collections)) == (["ahead", "truth"], 0)
        assert ax.lines[1].get_xydata().tolist() == [[4, 9], [5, 11]]
    for name, value in [("truth", truth[:3]), ("truth", truth.T), ("truth", 1j * truth), ("label", 1), ("band", "no")]:
        with pytest.raises((TypeError, ValueError), match=f"{name} must"):
            estimate.plot(**{name: value})


@pytest.mark.parametrize("db", [False, True])
@pytest.mark.parametrize(("steps", "trajectories"), [(1, 1), (3, 20)])
def test_exact_failed_and_unbounded_scores_print_and_plot_without_warnings(db, steps, trajectories):
    def vague(y):
        return fe.Estimate(y + 1e200, np.full(y.shape, np.inf), np.zeros(steps, int), True)

    study = fe.monte_carlo(
        Walk(0), steps, trajectories, {"exact": raw, "lost": lambda y: np.nan * y, "vague": vague}, measure=EVERYTHING
    )
    np.ravel(study.plot(db=db))[0].figure.canvas.draw()
    assert [cells(study, name)[0][1] for name in study] == ["0.000", "nan", "inf"]


@given(st.sampled_from(["label", "truth", "band"]), JUNK)
def test_a_bad_argument_of_an_estimates_plot_gets_an_error_that_names_it(name, value):
    estimate, ax = fe.Estimate(np.ones((2, 2)), np.ones((2, 2, 2)), np.arange(2), False), plt.gca()
    assert outcome_is_finite_or_a_clear_error(lambda: [len(estimate.plot(ax, **{name: value}).lines)], {}, [name])


@pytest.mark.parametrize("name", ["ax", "db", "component", "label"])
@given(st.sampled_from([-1, 2, 0.5, "x", b"x", [], [[1], [1, 2]], object()]))
def test_a_bad_argument_of_plot_gets_an_error_that_names_it(study, name, value):
    assume((name, value) != ("label", "x"))
    with pytest.raises((TypeError, ValueError), match=f"{name} must be"):
        study.plot(**{name: value})
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("method", "package", "advice"), [("plot", "matplotlib", "[plot]"), ("to_frame", "pandas", "")]
)
def test_a_missing_extra_says_what_to_install(study, monkeypatch, method, package, advice):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, package, None)
        with pytest.raises(ImportError, match=f"needs {package}: pip install") as caught:
            getattr(study, method)()
    assert advice in str(caught.value)


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(False, None, False), (True, None, True), (True, False, False), (False, True, True)],
)
def test_the_bar_shows_on_a_terminal_and_is_silent_in_a_pipe(monkeypatch, capsys, terminal, progress, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    fe.monte_carlo(Walk(), 3, 2000, {"raw": raw}, progress=progress)
    assert ("trajectories/s" in stream.getvalue(), bool(stream.getvalue())) == (shown, shown)
    assert ("2.00k/2.00k" in stream.getvalue()) or not progress
    assert not capsys.readouterr().out


@pytest.mark.parametrize("measure", [(), ["differences"]])
def test_names_are_drawn_as_text(measure):
    estimators, curves = {"$x^$": raw, "_mine": shrunk}, {"_$b^$": 1.0}
    grid = {"$p^$": ["$v^$", "w"], "$c^$": [1]}
    study = fe.sweep(lambda **_: Walk(), grid, 3, 8, estimators=estimators, measure=measure, references=curves)
    figure = np.ravel(study.plot())[0].figure
    figure.canvas.draw()
    legend = figure.legends[0] if measure else figure.axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [*estimators, *curves]


class Logger:
    def write(self, text):
        pytest.fail(f"{text!r} was written")


@pytest.mark.parametrize("kind", ["logger", "closed", "none"])
def test_a_stderr_that_cannot_say_whether_it_is_a_terminal_gets_no_bar(kind, monkeypatch):
    (closed := io.StringIO()).close()
    monkeypatch.setattr("sys.stderr", {"logger": Logger(), "closed": closed, "none": None}[kind])
    assert fe.monte_carlo(Walk(), 3, 20, {"raw": raw}).trajectories == 20
