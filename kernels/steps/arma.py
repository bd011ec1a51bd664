"""The exact likelihood of a seasonal ARMA model, by Chandrasekhar's recursion (Mélard's algorithm).

The state a holds the predictions of the next n values, and moves by the companion matrix F of the AR polynomial. From a
stationary start and without gaps, the change in its covariance has rank one: P[k+1] - P[k] = -L L' / S. So a step costs
n operations, not n². With K = F P H', the innovation v and its variance S, and r = L[0] / S:

    a ← F a + K v / S        K ← K - r F L        L ← F L - r K        S ← S - r L[0]

It starts from the autocovariances: S = γ[0] and K = L = γ[1..n]. A zero among the coefficients is data like any other,
so one scan serves all orders up to those of its `Shape`.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fastest.kernels.graph.node import Entry, Graph, equal, less, log, select
from fastest.kernels.scan.gradient import Gradient
from fastest.kernels.scan.recurrence import Recurrence

# S comes down to about 1 from the variance of the model, and that from the variance of its AR part, by subtractions
# whose errors stay. Where those variances are above these, the likelihood is NaN.
LARGEST, LARGEST_AR = 1e5, 1e9


class Shape(NamedTuple):
    """The table "params" holds the mean, the inputs' coefficients, ar, ma, sar, sma, and the variance.

    Each polynomial is given by its partial autocorrelations.
    """

    order: int  # of ar and of ma
    seasons: int  # the order of sar and of sma
    period: int
    inputs: int

    @property
    def states(self) -> int:
        return self.order + self.seasons * self.period + 1

    @property
    def firsts(self) -> list[int]:
        """Where ar, ma, sar, sma and the variance are in the table."""
        return list(itertools.accumulate([1 + self.inputs, self.order, self.order, self.seasons, self.seasons]))


def from_partial(partial: Iterable[Entry]) -> list[Entry]:
    """The coefficients of an autoregression with these partial autocorrelations, by Levinson's recursion."""
    c: list[Entry] = []
    for r in partial:
        c = [*(a - r * b for a, b in zip(c, c[::-1], strict=True)), r]
    return c


def _dot(a: Iterable[Entry], b: Iterable[Entry]) -> Entry:
    """Over the length of the shorter."""
    return sum((x * y for x, y in zip(a, b, strict=False)), 0.0)


def _next(phi: Sequence[Entry], values: Sequence[Entry]) -> Entry:
    """What the autoregression makes of these values. The latest is added last, since it is the last to be known."""
    return _dot(phi[::-1], values[len(values) - len(phi) :])


def _product(ar: list[Entry], sar: list[Entry], period: int) -> list[Entry]:
    """The coefficients of the product of both autoregressions."""
    phi = [*ar, *[0.0] * (len(sar) * period)]
    for j, c in enumerate(sar, 1):
        for i, a in enumerate([-1.0, *ar]):
            phi[j * period + i - 1] -= c * a
    return phi


def _autoregressive_covariances(phi: list[Entry], count: int) -> list[Entry]:
    """At so many lags from 0, for shocks of variance 1. Levinson's recursion, backwards, gives each lower order."""
    orders, variance = [phi], 1.0
    while c := orders[-1]:
        *rest, r = c
        growth = 1.0 / (1.0 - r * r)
        orders.append([(a + r * b) * growth for a, b in zip(rest, rest[::-1], strict=True)])
        variance *= growth
    gamma = [variance]
    for lag in range(1, count):
        gamma.append(_next(orders[max(len(phi) - lag, 0)], gamma))
    return gamma


def _averaged(gamma: list[Entry], c: list[Entry], step: int) -> list[Entry]:
    """The autocovariances after the filter 1 - Σ c[j] L^(j step). There are fewer, by its length."""
    theta = [-1.0, *c]
    weights = [_dot(theta, theta[j:]) for j in range(len(theta))]
    return [
        _dot(weights, [gamma[lag], *(gamma[lag + j * step] + gamma[abs(lag - j * step)] for j in range(1, len(theta)))])
        for lag in range(len(gamma) - len(c) * step)
    ]


def recurrence(shape: Shape) -> Recurrence:
    """A gap adds nothing to the likelihood, which is exact only if no observation follows it."""
    graph, n, firsts = Graph(), shape.states, shape.firsts
    params, (y,), u = graph.inputs(firsts[-1] + 1), graph.inputs(1), graph.inputs(shape.inputs)
    ar, ma, sar, sma = (from_partial(params[first:stop]) for first, stop in itertools.pairwise(firsts))
    phi, variance = _product(ar, sar, shape.period), params[-1]
    autoregressive = _autoregressive_covariances(phi, 2 * n)
    gamma = _averaged(_averaged(autoregressive, sma, shape.period), ma, 1)
    is_accurate = less(0.0, gamma[0]) * less(gamma[0], LARGEST) * less(abs(autoregressive[0]), LARGEST_AR)
    start = [*[0.0] * n, *gamma[1:], *gamma[1:], gamma[0] + select(is_accurate, 0.0, math.nan)]

    a, K, L, (S,) = (graph.inputs(size) for size in (n, n, n, 1))
    Fa, FL = ([*x[1:], _next(phi, x)] for x in (a, L))
    is_seen, precision = equal(y, y), 1.0 / S
    v = select(is_seen, y - _dot(params, [1.0, *u]) - a[0], 0.0)
    weighted, r = v * precision, L[0] * precision
    following = [
        *(x + k * weighted for x, k in zip(Fa, K, strict=True)),
        *(k - r * x for x, k in zip(FL, K, strict=True)),
        *(x - r * k for x, k in zip(FL, K, strict=True)),
        S - r * L[0],
    ]
    loglik = select(is_seen, -0.5 * (log(S) + log(math.tau * variance) + v * (1.0 / variance) * weighted), 0.0)
    inputs = {"y": [y]} | ({"u": u} if u else {})
    return Recurrence({"params": params}, inputs, [*a, *K, *L, S], start, following, {"loglik": [loglik]}, {})


@functools.lru_cache(maxsize=16)
def gradient(shape: Shape) -> Gradient:
    return Gradient(recurrence(shape), "loglik", ["params"], ["y"], starts_finite=True)
