"""The choice of ARIMA orders, after Hyndman and Khandakar (2008), for many series in step.

Tests choose the differences. Then each series moves to the best neighbour of its orders, until none is better. All
candidates of a round that have as many parameters are fitted together, whatever their orders and their series.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import integer
from fastest.core.pickles import stored
from fastest.fitting.arima import Arima
from fastest.fitting.arma_likelihood import MOST_INPUTS, MOST_STATES, ORDER, ArmaFunction, columns_of, shape_of
from fastest.fitting.candidates import Block, Candidates, Choices
from fastest.fitting.family import MOST_STATES as MOST_FAMILY_STATES
from fastest.fitting.family import require_at_most
from fastest.fitting.gradient_search import standard_errors
from fastest.fitting.moments import differenced, has_gaps, lengths_of, mean_square, regress
from fastest.fitting.region import INSIDE_CIRCLE, bounds_transform, to_partial, unconstrain
from fastest.fitting.searches import Unconstrained, constrained, descend, has_converged
from fastest.fitting.unit_roots import differences, is_flat
from fastest.kernels.base import threads
from fastest.kernels.steps.arma import Shape, from_partial

SEASONS = 2  # the highest P and Q
LEAST_ROOT = 1.01  # of each polynomial, in its own lag. Nearer to the circle, a model forecasts badly
LEAST_VALUES = 4  # after the differences, or noise about a mean has no AICc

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

    @np.errstate(all="ignore")
    def _fit_alike(self, series: np.ndarray, models: np.ndarray, starts: np.ndarray) -> Fitted:
        """Candidates that share a step, a number of coefficients, and whether they have a constant."""
        orders, has_constant, (y, u, _) = models[:, :4], bool(models[0, 4]), self._block.take(series)
        shape, columns = (
            shape_of(orders[0].tolist(), self._period, self._inputs),
            columns_of(self.shape, has_constant, orders),
        )
        assert shape is not None
        (count, k), firsts = columns.shape, self.shape.firsts
        limit = np.where((columns[0] >= firsts[0]) & (columns[0] < firsts[-1]), INSIDE_CIRCLE, np.inf)
        transform = bounds_transform(np.append(-limit[:-1], 0.0), limit, np.zeros((1, k)))
        function = ArmaFunction(shape, columns_of(shape, has_constant, orders), y, u)
        z = unconstrain(transform, np.take_along_axis(starts, columns[None], axis=2))
        best = descend(Unconstrained(function, transform), np.arange(count), z, np.full(count, 50 + 30 * k))

        x, slope = constrained(transform, best.z)
        table, stderr = np.zeros((2, count, firsts[-1] + 1))
        np.put_along_axis(table, columns, x, axis=1)
        nudged = table[:, None] + 1e-30j * (columns[..., None] == np.arange(table.shape[1]))  # a complex step
        jacobian = np.take_along_axis(self._coefficients(nudged).imag.mT * 1e30, columns[..., None], axis=1)
        np.put_along_axis(stderr, columns, standard_errors(jacobian, slope, best.C, best.status), axis=1)
        loglik = -best.scalars["f"] - self._lags[series] * math.log(math.tau) / 2  # as a diffuse start counts
        score = np.where(self._has_safe_roots(table), self._block.score(loglik, self._counts[series], k), np.inf)
        converged = has_converged(best)
        stderr[~converged] = np.nan
        return Fitted(models, score, loglik, converged, table, self._coefficients(table), stderr)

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

    def run(self, moving: np.ndarray) -> Fitted:
        """The best for each series. Those that are not among the `moving`, or have no model, get an infinite score."""
        count, size = self.white.shape[1:]
        flags, tables = np.zeros(count, bool), np.zeros((3, count, size))
        best = Fitted(np.zeros((count, 5), int), np.full(count, np.inf), np.full(count, np.nan), flags, *tables)
        series, models = self._untried(moving, np.minimum(FIRST, self._most[moving, None]))
        neighbours = None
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
        return best


@stored("auto arima")
@dataclasses.dataclass(frozen=True)
class AutoArima(Candidates):
    period: int
    takes_inputs = True

    def __str__(self) -> str:
        return f"auto_arima({self.period})"

    def _lags(self, d: int, D: int) -> list[int]:
        return [1] * d + [self.period] * D

    def _differenced(self, block: Block, d: np.ndarray, D: np.ndarray) -> Block:
        """Each series by its own orders, and padded to its old length."""
        w, u = np.full(block.y.shape, np.nan), None if block.u is None else np.zeros(block.u.shape)
        for pair in np.unique([d, D], axis=1).T.tolist():
            rows, lags = (d == pair[0]) & (pair[1] == D), self._lags(*pair)
            w[rows, : -sum(lags) or None] = differenced(block.y[rows], lags)
            if u is not None and block.u is not None:
                u[rows, : -sum(lags) or None] = differenced(block.u[rows], lags)
        return block._replace(y=w, u=u)

    @np.errstate(all="ignore")
    def _choose(self, block: Block) -> Choices:
        (y, u, _), choices = block, Choices(len(block.y))
        inputs = 0 if u is None else u.shape[2]
        require_at_most("the inputs of auto_arima", inputs, MOST_INPUTS, "give select a list of families")
        errors = y if u is None else regress(y, np.concatenate([np.ones((len(y), 1, y.shape[1])), u.mT], axis=1))[1]
        d, D = differences(errors, self.period, LEAST_VALUES + inputs)
        stationary, lags = self._differenced(block, d, D), d + D * self.period
        is_enough = np.isfinite(stationary.y).sum(axis=1) >= LEAST_VALUES + inputs
        search = Stepwise(stationary, self.period, lags, d + D < 2)
        best = search.run(np.flatnonzero(is_enough & ~is_flat(stationary.y, y)))
        best.model[is_unfit := np.isinf(best.score)] = 0, 0, 0, 0, 1  # these get noise about a constant
        nobs, is_gapped = (y == y).sum(axis=1) - lags, has_gaps(y)
        kinds, which = np.unique(np.column_stack([best.model, d, D, is_unfit]), axis=0, return_inverse=True)
        for number, (p, q, P, Q, constant, d, D, lacks_fit) in enumerate(kinds.tolist()):
            seasonal = (P, D, Q, self.period) if P + D + Q else (0, 0, 0, 0)
            family = Arima((p, d, q), seasonal, constant > d + D, inputs, bool(constant and d + D))
            rows, (columns,) = (
                np.flatnonzero(which == number),
                columns_of(search.shape, constant, np.array([[p, q, P, Q]])),
            )
            if lacks_fit:
                choices.fall_back(rows, family, search.white[1][np.ix_(rows, columns)], nobs[rows])
                continue
            gapped, rows = rows[is_gapped[rows]], rows[~is_gapped[rows]]
            if len(gapped):
                exact = block.take(gapped).fit(family, best.params[np.ix_(gapped, columns)])
                choices.offer(block, gapped, family, exact)
            tables = {name: getattr(best, name)[np.ix_(rows, columns)] for name in ("params", "stderr")}
            numbers = {name: getattr(best, name)[rows] for name in ("score", "loglik", "converged")}
            choices.assign(rows, families=family, nobs=nobs[rows], **tables, **numbers)
        return choices


def auto_arima(period: int = 1) -> Candidates:
    """For `select`: the ARIMA models with p, q <= 5, d <= 2, P, Q <= 2 and D <= 1, with a season of this period.

    Tests choose d and D for each series, and a stepwise search the rest. The inputs `u` of `select` are regressors.
    """
    period = integer("period", period, least=1)
    require_at_most("period", period, MOST_FAMILY_STATES - 2 * ORDER, "pass sines and cosines as inputs")
    return AutoArima(period)
