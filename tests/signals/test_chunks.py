"""The likelihood of a long series, which is taken in chunks, against the dense Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import fastest as fe
from fastest.signals import chunks

RNG = np.random.default_rng(0)
TIMES = np.cumsum(RNG.exponential(size=900) * (RNG.random(900) < 0.9))
APART, NOISE = abs(TIMES[:, None] - TIMES), RNG.uniform(0.1, 0.5, 900)
Y = np.where(RNG.random(900) < 0.1, np.nan, RNG.normal(size=900))
TWO = fe.cov.exponential(1.5, 1) + fe.cov.exponential(0.5, 0.3)
K = 1.5 * np.exp(-APART) + 0.5 * np.exp(-APART / 0.3)


@pytest.fixture(autouse=True)
def runs(monkeypatch):
    """The first steps of the groups of chunks that were run, and of the chunks that were run alone."""
    firsts = {"_parallel_chunks": [], "_one_chunk": []}
    monkeypatch.setattr(chunks, "LONGEST", 450)
    monkeypatch.setattr(chunks, "WARM_UP", 50)
    for name, found in firsts.items():
        run = getattr(chunks, name)
        monkeypatch.setattr(chunks, name, lambda *a, run=run, found=found: found.append(a[2].start) or run(*a))
    return tuple(firsts.values())


def dense(K, y):
    seen = np.flatnonzero(~np.isnan(y))
    return multivariate_normal(cov=K[np.ix_(seen, seen)]).logpdf(y[seen])


@pytest.mark.parametrize("unit", [1.0, 1e-30])
def test_a_filter_that_forgets_runs_each_chunk_once(runs, unit):
    model = fe.SignalModel(unit**2 * TWO, fe.per_step(unit**2 * NOISE), times=TIMES)
    assert_allclose(model.loglik(unit * Y), dense(unit**2 * (K + np.diag(NOISE)), unit * Y), 1e-12)
    assert runs == ([52, 476], [0])
    assert model.loglik(unit * Y[None, :777]).shape == (1,)


@pytest.mark.parametrize("unit", [1.0, 1e-30])
def test_a_filter_that_remembers_goes_on_from_the_chunk_before(runs, unit):
    signal = fe.cov.wiener(1e-4) + fe.cov.exponential(1, 1e4)
    total = 1e-4 * np.minimum.outer(TIMES, TIMES) + np.exp(-APART / 1e4) + np.eye(900)
    model = fe.SignalModel(unit**2 * signal, unit**2, times=TIMES)
    assert_allclose(model.loglik(unit * Y), dense(unit**2 * total, unit * Y), 1e-12)
    assert runs[1] == [0, *range(52, 900, 53)]


def test_losses_and_delays_reach_across_the_seams(runs):
    model = fe.SignalModel(fe.cov.exponential(1, 1), 0.3, presence=0.8, delay=fe.per_step(NOISE), times=TIMES)
    moves = np.diag(1 - NOISE) + np.diag(NOISE[1:], -1)
    moves[0, 0] = 1
    total = moves @ (0.64 * np.exp(-APART) + 0.46 * np.eye(900)) @ moves.T
    np.fill_diagonal(total, 1.1)
    assert_allclose(model.loglik(Y), dense(total, Y), 1e-12)
    assert runs[0]


@pytest.mark.parametrize(
    ("noise", "y", "message"),
    [
        (0.3, np.where(np.arange(900) == 170, np.inf, Y), r"y\[170\] is infinite"),
        (0.3, 1e200 * Y, "overflows"),
        (0.3, np.zeros(950), "times must hold at least 950 times"),
        (fe.per_step(NOISE[:300]), Y, "noise must have at least 900 steps"),
    ],
)
def test_a_fault_is_named_as_in_a_short_series(noise, y, message):
    with pytest.raises(ValueError, match=message):
        fe.SignalModel(TWO, noise, times=TIMES).loglik(y)
