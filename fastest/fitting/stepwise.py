"""Hyndman and Khandakar's (2008) search over seasonal ARMA orders, for many series in step.

Each series moves to the best neighbour of its orders, until none is better. All candidates of a round that have as many
parameters are fitted together, whatever their orders and their series.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from fastest.fitting.arma_likelihood import MOST_STATES, ORDER, ArmaFunction, columns_of, shape_of
from fastest.fitting.candidates import Block, Progress
from fastest.fitting.gradient_search import standard_errors
from fastest.fitting.moments import lengths_of, mean_square, regress
from fastest.fitting.region import INSIDE_CIRCLE, bounds_transform, to_partial, unconstrain
from fastest.fitting.searches import Unconstrained, constrained, descend, has_converged
from fastest.kernels.base import threads
from fastest.kernels.fitting.state import Search
from fastest.kernels.steps.arma import Shape, from_partial

SEASONS = 2  # the highest P and Q
LEAST_ROOT = 1.01  # of each polynomial, in its own lag. Nearer to the circle, a model forecasts badly

# A model is a row (p, q, P, Q, whether it has a constant).
FIRST = np.array([[0, 0, 0, 0, 0], [0, 0, 0, 0, 1], [1, 0, 1, 0, 1], [0, 1, 0, 1, 1], [2, 2, 1, 1, 1]])
_PAIRS = [pair for pair in itertools.product((-1, 0, 1), repeat=2) if any(pair)]
MOVES = np.array([*([*pair, 0, 0, 0] for pair in _PAIRS), *([0, 0, *pair, 0] for pair in _PAIRS), [0, 0, 0, 0, 1]])
_ALL = ORDER + 1, ORDER + 1, SEASONS + 1, SEASONS + 1, 2


class Fitted(NamedTuple):
    """A row for each candidate. The three tables have the columns of the largest `Shape`."""

    model: np.ndarray
    score: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray
    x: np.ndarray  # with partial autocorrelations
    params: np.ndarray
    stderr: np.ndarray


class Stepwise:
    """The search for the differenced series in a block. After a gap in one, the likelihood is only approximate."""

    def __init__(self, block: Block, period: int, lags: np.ndarray, may_drift: np.ndarray) -> None:
        """`lags` counts the steps that each series has lost to its differences."""
        self._block, self._period, self._lags, self._counts = block, period, lags, (block.y == block.y).sum(axis=1)
        (count, steps), self._inputs = block.y.shape, 0 if block.u is None else block.u.shape[2]
        self.shape = Shape(ORDER, SEASONS, period, self._inputs)
        order = np.minimum(self._counts // 3, ORDER if period == 1 else min(ORDER, period - 1))
        seasons = np.minimum(self._counts // (3 * period), min(SEASONS, (MOST_STATES - ORDER - 1) // period))
        self._most = np.column_stack([order, order, *[seasons * (period > 1)] * 2, may_drift])
        self._is_tried = np.zeros((count, math.prod(_ALL)), bool)
        self._lengths = lengths_of(block.y)
        self.white = np.zeros((2, count, self.shape.firsts[-1] + 1))  # the fits of noise, without a constant and with
        u = np.zeros((1, steps, 0)) if block.u is None else block.u
        for constant, x in enumerate(self.white):
            X = np.concatenate([np.full((len(u), 1, steps), float(constant)), u.mT], axis=1)
            x[:, : 1 + self._inputs], residuals = regress(block.y, X)
            x[:, -1] = mean_square(residuals)

    def _coefficients(self, x: np.ndarray) -> np.ndarray:
        params, firsts = x.copy(), self.shape.firsts
        for first, stop, sign in zip(firsts, firsts[1:], (1, -1, 1, -1), strict=False):
            params[..., first:stop] = sign * np.stack(from_partial(np.moveaxis(x[..., first:stop], -1, 0)), axis=-1)
        return params

    def _has_safe_roots(self, x: np.ndarray) -> np.ndarray:
        partial = []
        for first, stop in itertools.pairwise(self.shape.firsts):
            partial += to_partial([c * LEAST_ROOT**j for j, c in enumerate(from_partial(x.T[first:stop]), 1)])
        return np.abs(partial).max(axis=0) < 1

    def _stderr(self, table: np.ndarray, columns: np.ndarray, slope: np.ndarray, best: Search) -> np.ndarray:
        """Of the coefficients, whose derivatives by the partial autocorrelations come from a complex step."""
        nudged = table[:, None] + 1e-30j * (columns[..., None] == np.arange(table.shape[1]))
        jacobian = np.take_along_axis(self._coefficients(nudged).imag.mT * 1e30, columns[..., None], axis=1)
        return np.where(has_converged(best)[:, None], standard_errors(jacobian, slope, best.C, best.status), np.nan)

    @np.errstate(all="ignore")
    def _fit_alike(self, series: np.ndarray, models: np.ndarray, starts: np.ndarray) -> Fitted:
        """Candidates that share a step, a number of coefficients, and whether they have a constant."""
        orders, has_constant, some = models[:, :4], bool(models[0, 4]), self._block.take(series)
        shape = shape_of(orders[0].tolist(), self._period, self._inputs)
        assert shape is not None
        function = ArmaFunction(shape, columns_of(shape, has_constant, orders), some.y, some.u)
        columns, firsts = columns_of(self.shape, has_constant, orders), self.shape.firsts
        count, k = columns.shape
        limit = np.where((columns[0] >= firsts[0]) & (columns[0] < firsts[-1]), INSIDE_CIRCLE, np.inf)
        transform = bounds_transform(np.append(-limit[:-1], 0.0), limit, np.zeros((1, k)))
        z = unconstrain(transform, np.take_along_axis(starts, columns[None], axis=2))
        best = descend(Unconstrained(function, transform), np.arange(count), z, np.full(count, 50 + 30 * k))

        (x, slope), (table, stderr) = constrained(transform, best.z), np.zeros((2, count, firsts[-1] + 1))
        np.put_along_axis(table, columns, x, axis=1)
        np.put_along_axis(stderr, columns, self._stderr(table, columns, slope, best), axis=1)
        loglik = -best.scalars["f"] - self._lags[series] * math.log(math.tau) / 2  # as a diffuse start counts
        score = np.where(self._has_safe_roots(table), some.score(loglik, self._counts[series], k), np.inf)
        return Fitted(models, score, loglik, has_converged(best), table, self._coefficients(table), stderr)

    def _fit(self, series: np.ndarray, models: np.ndarray, neighbours: np.ndarray | None) -> Fitted:
        """Each candidate from white noise, and from the point of its neighbour."""
        white = self.white[models[:, 4], series]
        starts = white[None] if neighbours is None else np.array([neighbours, white])
        kinds = np.column_stack([models[:, 2:4].max(axis=1), models[:, :4].sum(axis=1), models[:, 4]])
        order = np.lexsort([self._lengths[series], *kinds.T[::-1]])[::-1]
        groups = np.split(order, np.flatnonzero(np.diff(kinds[order], axis=0).any(axis=1)) + 1)
        nanoseconds = 3e3 * self._lengths[series].sum()
        parts = threads.each(lambda g: self._fit_alike(series[g], models[g], starts[:, g]), groups, nanoseconds)
        return Fitted(*(np.concatenate(field)[np.argsort(order)] for field in zip(*parts, strict=True)))

    def _untried(self, series: np.ndarray, models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs that are allowed and new, from `models` of shape (series, moves, 5)."""
        at, move = np.nonzero(((models >= 0) & (models <= self._most[series, None])).all(axis=2))
        places = np.unique(np.ravel_multi_index((series[at], *models[at, move].T), (len(self._most), *_ALL)))
        places = places[~self._is_tried.flat[places]]
        self._is_tried.flat[places] = True
        found, *columns = np.unravel_index(places, (len(self._most), *_ALL))
        return found, np.column_stack(columns)

    def run(self, moving: np.ndarray, show: Progress) -> Fitted:
        """The best for each series. Those that are not among the `moving`, or have no model, get an infinite score."""
        count, size = self.white.shape[1:]
        flags, tables = np.zeros(count, bool), np.zeros((3, count, size))
        best = Fitted(np.zeros((count, 5), int), np.full(count, np.inf), np.full(count, np.nan), flags, *tables)
        series, models = self._untried(moving, np.minimum(FIRST, self._most[moving, None]))
        neighbours, left = None, 1.0
        while len(series):
            found = self._fit(series, models, neighbours)
            order = np.lexsort([found.score, series])
            lowest = order[np.unique(series[order], return_index=True)[1]]
            lowest = lowest[found.score[lowest] < best.score[series[lowest]]]
            moving = series[lowest]
            for field, new in zip(best, found, strict=True):
                field[moving] = new[lowest]
            models = best.model[moving, None] + MOVES
            models[..., 4] %= 2
            series, models = self._untried(moving, models)
            neighbours = best.x[series]
            left *= 0.5 + 0.3 * len(moving) / count  # a guess, which falls faster once series have stopped
            show(1 - left)
        return best
