"""The studies of signals known by their covariance measure the errors that theory predicts."""

import numpy as np
import pytest

from fastest.recipes import catalogue


@pytest.mark.parametrize("name", ["white-noise", "uncertain", "delayed", "correlated", "improper", "markov", "arma"])
def test_measured_errors_meet_the_predicted_ones_and_the_simpler_estimator_loses(name):
    study = catalogue()[name].run(10_000)
    errors = {key if isinstance(key, str) else " ".join(key): score for key, score in study.items()}
    for key, score in errors.items():
        if "plain Kalman" in key:
            assert score.mse.mean() > errors[key.replace("plain Kalman", "filter")].mse.mean()
        else:
            assert np.abs((score.mse - score.predicted) / score.stderr).max() < 5, key
        if "strictly" in key:
            assert score.mse.mean() > errors[key.replace("strictly", "widely")].mse.mean()
