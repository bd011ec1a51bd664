"""The named studies find what theory predicts."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize_scalar

import fastest as fe
from fastest.recipes import catalogue


@pytest.mark.parametrize("name", ["white-noise", "uncertain", "delayed", "correlated", "improper", "markov", "arma"])
def test_measured_errors_meet_the_predicted_ones_and_the_simpler_estimator_loses(name, shared_kernels):
    study = catalogue()[name].run(10_000)
    errors = {key if isinstance(key, str) else " ".join(key): score for key, score in study.items()}
    for key, score in errors.items():
        if "z(t)" in key:  # a moment, which only the widely linear model keeps
            true = (np.arange(1, 101) / 100) ** 4 * ("widely" in key)
            assert np.abs((score.bias - true) / np.sqrt(score.variance / 10_000)).max() < 5, key
            continue
        if "plain Kalman" in key:
            assert score.mse.mean() > errors[key.replace("plain Kalman", "filter")].mse.mean()
        else:
            assert np.abs((score.mse - score.predicted) / score.stderr).max() < 5, key
        if "strictly" in key:
            assert score.mse.mean() > errors[key.replace("strictly", "widely")].mse.mean()
    if name == "correlated":  # the errors to expect in the paper's Table 1
        averages = [study[f"noise {noise}, step 14", "fixed point"].predicted[1:].mean() for noise in (0.25, 1.0, 3.0)]
        np.testing.assert_allclose(averages, [0.0354, 0.0733, 0.1371], atol=5e-5)
    if name == "uncertain":
        assert (
            errors["presence_again 0.72 switching filter"].mse.mean()
            < 0.95 * errors["presence_again 0.72 filter"].mse.mean()
        )
    if name == "delayed":
        mean, stderr = study.difference("plain Kalman", "filter")
        assert (mean[30:] > 3 * stderr[30:]).all()


def test_a_plot_has_words_for_names_and_a_panel_for_a_false_claim(tmp_path):
    catalogue()["uncertain"].run(40, changes={"presence_again": (0.8,)}).save(tmp_path / "study")
    study = fe.Study.load(tmp_path / "study")
    shared, own = study.plot()
    assert shared.get_title() == "chance of presence again 0.8"
    assert shared.get_legend_handles_labels()[1] == [
        "predictor",
        "filter",
        "smoother of lag 8",
        "smoother",
        "claimed MSE",
    ]
    assert own.get_legend_handles_labels()[1] == ["plain Kalman", "claimed MSE"]
    assert [text.get_text() for text in own.texts] == ["its claim"]
    np.testing.assert_allclose(
        own.lines[1].get_ydata(), 10 * np.log10(study["presence_again 0.8", "plain Kalman"].predicted)
    )
    assert "plain Kalman" in study.plot(plt.figure().add_subplot()).get_legend_handles_labels()[1]
    plt.close("all")


def steady_variance(F, Q, R):
    """Of the Kalman filter of one number."""
    predicted = solve_discrete_are([[F]], [[1.0]], [[Q]], [[R]]).item()
    return predicted * R / (predicted + R)


def test_quaternion_finds_the_errors_of_four_filters_of_one_number(large_path):
    study = catalogue()["quaternion"].run(4000, changes={"impropriety": (0.0, 0.9)}).of("the four parts together")
    powers = {"widely": [3.7, 0.1, 0.1, 0.1], "semi-widely": [1.9, 1.9, 0.1, 0.1], "strictly": [1.0] * 4}
    for kind, shares in powers.items():
        expected = [sum(steady_variance(0.9, 0.19 * share / 4, 0.5) for share in each) for each in ([1] * 4, shares)]
        score = study[f"{kind} linear"]
        np.testing.assert_allclose(score.predicted, expected, rtol=1e-3)
        assert np.abs((score.mse - expected) / score.stderr).max() < 5


def test_sensors_finds_a_second_sensor_worth_from_nothing_to_its_precision(large_path):
    study = catalogue()["sensors"].run(4000, changes={"presence": (0.0, 0.6, 1.0)})
    alone, together = steady_variance(0.9, 0.19, 0.5), steady_variance(0.9, 0.19, 1 / (1 / 0.5 + 1 / 0.1))
    np.testing.assert_allclose(study["second sensor on time", "both sensors"].predicted[::2], [alone, together])
    for case in ("second sensor on time", "second sensor late at random"):
        both, trusting = study[case, "both sensors"], study[case, "plain Kalman, both"]
        assert np.abs((both.mse - both.predicted) / both.stderr).max() < 5
        np.testing.assert_allclose(study[case, "first sensor alone"].predicted, alone)
        assert both.predicted[1] < alone < trusting.mse[1]


def test_the_paired_difference_shows_a_gain_that_neither_mse_can():
    study = catalogue()["phase-modulation"].run(2000)
    widely, strictly = (("fixed point", f"{kind} linear") for kind in ("widely", "strictly"))
    mean, stderr = (array[-1] for array in study.difference(strictly, widely))
    assert 2 * stderr < mean < study[widely].stderr[-1]
    assert mean == pytest.approx(0.0005, abs=3 * stderr)


def test_ar_bias_scores_the_maximum_of_the_exact_likelihood():
    def coefficient(y):
        def cost(rho):
            squares = (1 - rho**2) * y[0] ** 2 + np.sum((y[1:] - rho * y[:-1]) ** 2)
            return len(y) * np.log(squares) - np.log(1 - rho**2)

        return minimize_scalar(cost, bounds=(-1, 1), options={"xatol": 1e-9}).x

    study = catalogue()["ar-bias"].run(200, changes={"samples": (20,)})
    _, series = fe.StateSpace(F=0.8, H=1.0, Q=1.0, R=0.0, P0="stationary").simulate(20, 200, 0)
    errors, score = np.array([coefficient(y) for y in series]) - 0.8, study["maximum likelihood"]
    np.testing.assert_allclose([score.bias, score.variance], [[errors.mean()], [errors.var()]], rtol=1e-4)
    assert (score.failed, study.references["−2ρ/T"].tolist()) == (0, [-0.08])
