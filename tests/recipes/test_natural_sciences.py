"""The studies of differential equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastest.recipes import catalogue


@pytest.mark.parametrize("name", ["heart-cell", "river", "reaction"])
def test_in_the_named_studies_the_extended_filter_knows_its_error(name):
    study = catalogue()[name].run(trajectories=400)
    extended, smoother = study["extended"], study["extended smoother"]
    assert not any(score.failed for score in study.values())
    assert_allclose(extended.mse[-10:].mean(axis=0), extended.predicted[-10:].mean(axis=0), rtol=0.25)
    assert smoother.mse.mean() < extended.mse.mean() <= 1.01 * study["linearized"].mse.mean()
    if name == "river":
        assert study["linear Kalman"].mse[12:15].min() > 20 * extended.mse[12:15].max()
        assert_allclose(study["linear Kalman"].mse[:4], extended.mse[:4], rtol=0.05)  # before the storm
        assert_allclose(study["the storm", "mean flow"].bias[[0, -1]], 4, atol=0.2)
    if name == "reaction":  # the rate, whose prior deviation is 0.2, is recovered
        assert np.sqrt(extended.mse[-1, 0]) < 0.01
