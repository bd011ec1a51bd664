"""A user's own model in plain NumPy, and the obvious scoring that studies are compared with."""

import numpy as np

from fastest.study.score import details

FIELDS = ("mse", "bias", "variance", "stderr", "predicted", "steps", "nees", "nees_band", "coverage")
EVERYTHING = ("nees", "coverage", "quantiles", "differences")


class Walk:
    """A random walk in white noise. Trajectory i depends on (seed, i) alone, and a longer draw continues it."""

    def __init__(self, noise=1.0, shape=(), unit=1.0):
        self.noise, self.shape, self.unit = noise, shape, unit

    def simulate(self, steps, trajectories, seed, *, first=0, u=None):
        size = (steps, 2, *self.shape)
        draws = np.array([np.random.default_rng([seed, first + i]).normal(size=size) for i in range(trajectories)])
        moves = self.unit * draws[:, :, 0] + (0 if u is None else np.reshape(u, (-1, steps)))
        signal = moves.cumsum(axis=1)
        return signal, signal + self.noise * draws[:, :, 1]


class Fixed:
    """A model whose signal is zero and whose observations are the given errors."""

    def __init__(self, errors):
        self.errors = errors

    def simulate(self, steps, trajectories, seed, *, first=0):
        y = self.errors[first : first + trajectories]
        return np.zeros(y.shape), y


def raw(y):
    return y


def shrunk(y):
    return 0.9 * y


def assert_scores(score, errors):
    """`errors` has an axis of trajectories first."""
    squares = np.abs(errors) ** 2
    np.testing.assert_allclose(score.mse, squares.mean(axis=0), rtol=1e-12)
    np.testing.assert_allclose(score.bias, errors.mean(axis=0), rtol=0, atol=1e-13 * np.abs(errors).max())
    np.testing.assert_allclose(score.variance, errors.var(axis=0), rtol=1e-11)
    np.testing.assert_allclose(score.stderr, squares.std(axis=0, ddof=1) / np.sqrt(len(errors)), rtol=1e-10)
    assert score.mse.shape == score.bias.shape == score.variance.shape == score.stderr.shape == errors.shape[1:]


def _assert_same_score(score, other):
    assert score.failed == other.failed
    for field in FIELDS:
        np.testing.assert_array_equal(getattr(score, field), getattr(other, field), strict=True)
    ours, theirs = details(score), details(other)
    np.testing.assert_equal([ours.histogram, ours.differences], [theirs.histogram, theirs.differences])
    np.testing.assert_equal(ours.averages, theirs.averages)
    for part in ours.parts.keys() | theirs.parts.keys():
        _assert_same_score(score.of(part), other.of(part))


def assert_same_bits(study, other):
    assert list(study) == list(other)
    assert (study.trajectories, study.steps, study.seed) == (other.trajectories, other.steps, other.seed)
    for name, score in study.items():
        _assert_same_score(score, other[name])
    assert str(study).splitlines()[:-1] == str(other).splitlines()[:-1]  # the last line holds the time
