"""The choice of an ARIMA model: tests choose the differences, and a stepwise search the other orders."""

import dataclasses

import numpy as np

from fastest.core.arguments import integer
from fastest.core.pickles import stored
from fastest.fitting.arima import Arima
from fastest.fitting.arma_likelihood import MOST_INPUTS, ORDER, columns_of
from fastest.fitting.candidates import Block, Candidates, Choices, Progress
from fastest.fitting.collinear import vanishes
from fastest.fitting.family import MOST_STATES, require_at_most
from fastest.fitting.moments import differenced, has_gaps, regress
from fastest.fitting.stepwise import Stepwise
from fastest.fitting.unit_roots import differences, is_flat

LEAST_VALUES = 4  # after the differences, or noise about a mean has no AICc


@stored("auto arima")
@dataclasses.dataclass(frozen=True)
class AutoArima(Candidates):
    period: int
    takes_inputs = True

    def __str__(self) -> str:
        return f"auto_arima({self.period})"

    def _differenced(self, block: Block, d: np.ndarray, D: np.ndarray) -> Block:
        """Each series by its own orders, padded to its old length. An input of which only rounding is left is zero."""
        w, v = np.full(block.y.shape, np.nan), None if block.u is None else np.zeros(block.u.shape)
        for orders in np.unique([d, D], axis=1).T:
            rows = np.flatnonzero((d == orders[0]) & (orders[1] == D))
            (y, u, _), lags = block.take(rows), np.repeat([1, self.period], orders).tolist()
            w[rows, : -sum(lags) or None] = differenced(y, lags)
            if u is not None and v is not None:
                is_lost = vanishes(np.where(np.isnan(y)[..., None], np.nan, u), lags) & bool(lags)
                v[rows, : -sum(lags) or None] = np.where(is_lost[:, None], 0.0, differenced(u, lags))
        return block._replace(y=w, u=v)

    def _family(self, model: list[int], inputs: int) -> Arima:
        p, q, P, Q, has_constant, d, D = model
        seasonal = (P, D, Q, self.period) if P + D + Q else (0, 0, 0, 0)
        return Arima((p, d, q), seasonal, bool(has_constant and not d + D), inputs, bool(has_constant and d + D))

    @np.errstate(all="ignore")
    def _choose(self, block: Block, show: Progress) -> Choices:
        (y, u, _), choices = block, Choices(len(block.y))
        inputs = 0 if u is None else u.shape[2]
        require_at_most("the inputs of auto_arima", inputs, MOST_INPUTS, "give select a list of families")
        errors = y if u is None else regress(y, np.concatenate([np.ones((len(y), 1, y.shape[1])), u.mT], axis=1))[1]
        d, D = differences(errors, self.period, LEAST_VALUES + inputs)
        stationary, lags = self._differenced(block, d, D), d + D * self.period
        is_enough = np.isfinite(stationary.y).sum(axis=1) >= LEAST_VALUES + inputs
        search = Stepwise(stationary, self.period, lags, d + D < 2)
        best = search.run(np.flatnonzero(is_enough & ~is_flat(stationary.y, y)), show)
        best.model[is_unfit := np.isinf(best.score)] = 0, 0, 0, 0, 1  # these get noise about a constant

        nobs, is_gapped = (y == y).sum(axis=1) - lags, has_gaps(y)
        kinds, which = np.unique(np.column_stack([best.model, d, D, is_unfit, is_gapped]), axis=0, return_inverse=True)
        for number, (*model, lacks_fit, has_gap) in enumerate(kinds.tolist()):
            rows, family = np.flatnonzero(which == number), self._family(model, inputs)
            cells = np.ix_(rows, columns_of(search.shape, model[4], np.array([model[:4]]))[0])
            if lacks_fit:
                choices.fall_back(rows, family, search.white[1][cells], nobs[rows])
            elif has_gap:  # the search had only an approximate likelihood
                choices.offer(block, rows, family, block.take(rows).fit(family, best.params[cells]))
            else:
                choices.assign(rows, families=family, params=best.params[cells], stderr=best.stderr[cells])
                choices.assign(rows, nobs=nobs[rows], loglik=best.loglik[rows])
                choices.assign(rows, score=best.score[rows], converged=best.converged[rows])
        return choices


def auto_arima(period: int = 1) -> Candidates:
    """For `select`: the ARIMA models with p, q <= 5, d <= 2, P, Q <= 2 and D <= 1, with a season of this period.

    Tests choose d and D for each series, and a stepwise search the rest. The inputs `u` of `select` are regressors.
    """
    period = integer("period", period, least=1)
    require_at_most("period", period, MOST_STATES - 2 * ORDER, "pass sines and cosines as inputs")
    return AutoArima(period)
