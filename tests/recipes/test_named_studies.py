"""The studies of signals known by their covariance measure the errors that theory predicts."""

import numpy as np
import pytest

from fastest.recipes import catalogue


@pytest.mark.parametrize("name", ["white-noise", "uncertain", "delayed", "correlated", "improper", "markov", "arma"])
def test_measured_errors_meet_the_predicted_ones_and_the_simpler_estimator_loses(name):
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
    if name == "delayed":
        mean, stderr = study.difference("plain Kalman", "filter")
        assert (mean[30:] > 3 * stderr[30:]).all()
