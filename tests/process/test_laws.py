"""Each method of a process's `rng`, against SciPy's distribution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fastest as fe

TAILS = np.array([1e-5, 1e-4, 1e-3, 0.01])
LEVELS = np.concatenate([TAILS, np.linspace(0.05, 0.95, 19), 1 - TAILS[::-1]])


def drawing(draw):
    """A process whose observations are independent draws. Their parameter is the input."""
    return fe.Process(0.0, lambda x, t, u, rng: x, lambda x, t, u, rng: draw(rng, u[0]))


def sample(draw, parameter=1.0, steps=500, trajectories=2000):
    y = drawing(draw).simulate(steps, trajectories, seed=1, u=np.full(steps, parameter)).observations
    return y.reshape(steps * trajectories, *y.shape[2:])


def assert_follows(values, law):
    """The counts below quantiles that reach far into both tails are those of binomial laws."""
    edges = law.ppf(LEVELS)
    counts, chances = np.searchsorted(np.sort(values), edges, "right"), law.cdf(edges)
    low, high = stats.binom.ppf([[1e-6], [1 - 1e-6]], len(values), chances)
    assert np.all((low <= counts) & (counts <= high)), (counts - chances * len(values)).round()
    ranks = stats.rankdata(values[:50_000])
    assert abs(np.corrcoef(ranks[1:], ranks[:-1])[0, 1]) < 5 / np.sqrt(len(ranks))


CASES = {
    "random": (lambda rng, a: rng.random(), lambda a: stats.uniform(), [1]),
    "uniform": (lambda rng, a: rng.uniform(-2, a), lambda a: stats.uniform(-2, a + 2), [5]),
    "integers": (lambda rng, a: rng.integers(-3, a), lambda a: stats.randint(-3, a), [4, 10**9]),
    "endpoint": (lambda rng, a: rng.integers(a, endpoint=True), lambda a: stats.randint(0, a + 1), [2]),
    "normal": (lambda rng, a: rng.normal(3, a), lambda a: stats.norm(3, a), [2]),
    "standard_normal": (lambda rng, a: rng.standard_normal(), lambda a: stats.norm(), [1]),
    "standard_t": (lambda rng, a: rng.standard_t(a), stats.t, [0.3, 1, 3, 1e12]),
    "laplace": (lambda rng, a: rng.laplace(1, a), lambda a: stats.laplace(1, a), [3]),
    "exponential": (lambda rng, a: rng.exponential(a), lambda a: stats.expon(0, a), [3]),
    "gamma": (lambda rng, a: rng.gamma(a, 2), lambda a: stats.gamma(a, 0, 2), [0.05, 0.99, 1, 7.5, 1e6]),
    "poisson": (lambda rng, a: rng.poisson(a), stats.poisson, [0.01, 3, 9.99, 10, 14, 300, 1e6]),
}


@pytest.mark.parametrize(("name", "parameter"), [(name, a) for name, case in CASES.items() for a in case[2]])
def test_a_law_is_scipys_into_the_tails(name, parameter):
    draw, law, _ = CASES[name]
    assert_follows(sample(draw, parameter), law(parameter))


def test_a_count_with_a_huge_mean_is_normal():
    assert_follows(sample(CASES["poisson"][0], 1e15), stats.norm(1e15, 1e15**0.5))


def test_the_limits_of_a_law_are_constants():
    values = sample(lambda rng, a: [rng.poisson(a), rng.gamma(a), rng.normal(2, a), rng.uniform(a, a)], 0.0, 3, 9)
    assert_array_equal(values, np.broadcast_to([0, 0, 2, 0], values.shape))


def test_a_multivariate_normal_may_be_singular_and_depend_on_the_state():
    root = np.array([[2.0, 0], [1, 0], [-1, 3]])
    values = sample(lambda rng, a: rng.multivariate_normal([1, a, 0], a * root @ root.T), 4.0, 100)
    assert_allclose(values[:, 0] - 1, 2 * (values[:, 1] - 4), atol=1e-12)
    for direction in np.eye(3)[0], np.array([1.0, -3, 2]):
        assert_follows(values @ direction, stats.norm(direction @ [1, 4, 0], 2 * np.linalg.norm(direction @ root)))


def test_choices_have_their_probabilities():
    values = sample(lambda rng, a: rng.choice([-1.5, 2.0, 3.0, 7.0], p=[a, 0.0, 0.9 - a, 0.1]), 0.3, 100)
    assert_array_equal(np.unique(values), [-1.5, 3, 7])
    assert_follows(values, stats.rv_discrete(values=([-1.5, 3, 7], [0.3, 0.6, 0.1])))


def test_choices_without_replacement_come_one_after_another():
    p = np.array([0.5, 0.3, 0.2])
    pairs = sample(lambda rng, a: rng.choice(3, 2, replace=False, p=p), steps=50)
    counts, chances = np.bincount((pairs @ [3, 1]).astype(int), minlength=9), np.outer(p / (1 - p), p).ravel()
    is_pair = ~np.eye(3, dtype=bool).ravel()
    assert not counts[~is_pair].any()
    assert stats.chisquare(counts[is_pair], len(pairs) * chances[is_pair]).pvalue > 1e-4


TABLE = np.arange(6.0).reshape(2, 3)
SHAPED = [
    lambda rng: rng.normal([0, 1], [[1], [2], [3]]),
    lambda rng: rng.uniform(0, [1, 2], size=(3, 2)),
    lambda rng: rng.random((2, 1)),
    lambda rng: rng.standard_normal(out=np.zeros(3)),
    lambda rng: rng.poisson([1, 20]),
    lambda rng: rng.integers(5, size=2),
    lambda rng: rng.gamma(2, [1, 2]),
    lambda rng: rng.multivariate_normal([0, 1], np.eye(2), size=3),
    lambda rng: rng.choice(TABLE),
    lambda rng: rng.choice(TABLE, 4, axis=1),
    lambda rng: rng.choice(TABLE, (1, 4)),
]


@pytest.mark.parametrize("draw", SHAPED)
def test_arguments_broadcast_as_in_numpy(draw):
    shape = np.shape(draw(np.random.default_rng(0)))
    assert_array_equal(sample(lambda rng, a: draw(rng).shape, steps=1, trajectories=1), [shape])


def test_the_draws_of_one_step_are_independent():
    def draw(rng, a):
        return [*rng.normal(size=3), rng.random(), rng.gamma(0.5), rng.gamma(0.5), rng.poisson(30), rng.standard_t(3)]

    ranks = stats.rankdata(sample(draw, steps=10), axis=0)
    for values in ranks, abs(ranks - ranks.mean()):
        assert abs(np.corrcoef(values.T) - np.eye(8)).max() < 5 / np.sqrt(len(ranks))
