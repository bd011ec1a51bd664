"""Several observations at one time all count."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import fastest as fe

pytestmark = pytest.mark.usefixtures("large_path")

TIMES = np.array([0.5, 0.5, 1.0, 2.5, 2.5, 2.5, 3.0])
Y = np.array([0.3, 0.9, -0.2, 1.0, 1.4, 0.6, 0.1])
APART, EARLIER = abs(TIMES[:, None] - TIMES), np.minimum(TIMES[:, None], TIMES)
SIGNALS = {
    "exponential": (fe.cov.exponential(2.0, 1.5), 2 * np.exp(-APART / 1.5)),
    "matern": (fe.cov.matern(1.5, 1.0, 3**0.5), (1 + APART) * np.exp(-APART)),
    "wiener": (fe.cov.wiener(0.7), 0.7 * EARLIER),
    "factorized": (fe.cov.factorized(lambda t: 4 - t, lambda s: s), (4 - EARLIER - APART) * EARLIER),
    "markov": (fe.cov.markov(np.minimum, TIMES), EARLIER),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_estimates_and_draws_are_those_of_the_dense_covariance(name):
    signal, K = SIGNALS[name]
    model, total = fe.SignalModel(signal, 0.4, times=TIMES), K + 0.4 * np.eye(len(K))
    assert_allclose(signal.dense(TIMES), K)
    assert_allclose(signal.dense(TIMES[[0, 3, 3]]), K[np.ix_([0, 3, 3], [0, 3, 3])])
    assert_allclose(model.smooth(Y).mean, K @ np.linalg.solve(total, Y))
    assert_allclose(model.smooth(Y).var, np.diag(K - K @ np.linalg.solve(total, K)))
    assert_allclose(model.loglik(Y), multivariate_normal(cov=total).logpdf(Y))
    stream = model.stream()
    assert_allclose([stream.update(value).mean for value in Y][-1], model.smooth(Y).mean[-1])
    z, y = model.simulate(len(Y), seed=0)
    assert_allclose(z[[1, 4, 5]], z[[0, 3, 3]], atol=1e-7)
    assert len(set(y)) == len(y)


def test_noise_that_is_correlated_with_the_signal_needs_distinct_times():
    with pytest.raises(ValueError, match=r"times cannot repeat with cov_zv.*0\.5 does"):
        fe.SignalModel(fe.cov.wiener(1), 1, times=TIMES, cov_zv=fe.cov.wiener(0.1))
