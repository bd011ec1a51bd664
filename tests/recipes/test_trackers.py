"""What the studies of nonlinear and switching filters find."""

import numpy as np
from numpy.testing import assert_allclose

from fastest.recipes import catalogue


def test_growth_has_the_published_errors():
    study = catalogue()["growth"].run(400, changes={"steps": 500})
    errors = [study[name].mse.mean() for name in ("extended", "unscented", "particle")]
    assert_allclose(errors, [126, 72, 10], rtol=0.1)  # the manual of the EKF/UKF toolbox
    assert_allclose(study["particle"].predicted.mean(), errors[-1], rtol=0.05)


def test_bearings_finds_no_filter_below_the_bound_and_tracks_lost_without_angles():
    study, findings = catalogue()["bearings"].recipe(2000)
    bound = study.references["Cramér–Rao bound"][:, :2].sum(axis=1)
    for score in study.of("position").values():
        assert (score.mse > bound - 4 * score.stderr).all()
        assert score.mse[5:].sum() < 1.3 * bound[5:].sum()
        assert not score.beyond(10.0)[5:].any()
    assert_allclose(study["iterated"].nees, 4, atol=5 * np.sqrt(8 / 2000))
    assert study["extended"].nees[0] > 8
    assert float(findings[-1].split("up to ")[1].partition("%")[0]) > 10


def test_manoeuvre_finds_switching_better_than_the_best_linear_filter():
    cases, _ = catalogue()["manoeuvre"].recipe(2000)
    switching, best, *others = cases["random manoeuvres"].of("position").values()
    assert np.abs((best.mse - best.predicted) / best.stderr).max() < 5
    assert switching.mse.mean() < 0.8 * best.mse.mean()
    assert best.mse.mean() < min(score.mse.mean() for score in others)
