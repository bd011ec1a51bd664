"""Seasonal ARIMA models, with regressors."""

import dataclasses
import functools
import itertools
import math

import numpy as np

from fastest.core.arguments import Numbers, flag, integer
from fastest.core.pickles import stored
from fastest.fitting.arima_starts import arma_starts
from fastest.fitting.family import MOST_INPUTS, MOST_STATES, Family, Reduction, require_at_most
from fastest.fitting.moments import differenced, mean_square, regress, rough_variance
from fastest.fitting.region import Polynomial
from fastest.fitting.traced_model import PartlyStationary
from fastest.kernels.gradient.forward import RESOLUTION
from fastest.statespace.model import StateSpace
from fastest.tracing.tracers import Traced


def _product(factors: list[tuple[Traced, int]]) -> dict[int, Traced]:
    """By power, the terms of Π (1 + Σ c[j] L^(j step)), for the pairs (c, step)."""
    terms: dict[int, Traced] = {0: 1.0}
    for coefficients, step in factors:
        for (power, a), (j, c) in itertools.product(list(terms.items()), enumerate(coefficients, 1)):
            terms[power + j * step] = terms.get(power + j * step, 0.0) + a * c
    return terms


@stored("arima family")
@dataclasses.dataclass(frozen=True)
class Arima(Family):
    """The state is that of the differenced series in Harvey's form, and then the last values of the series itself."""

    order: tuple[int, int, int]
    seasonal: tuple[int, int, int, int]
    mean: bool
    inputs: int
    _variances = 1

    @property
    def _counts(self) -> dict[str, int]:
        (p, _, q), (P, _, Q, _) = self.order, self.seasonal
        return {"input": self.inputs, "ar": p, "ma": q, "sar": P, "sma": Q}

    @functools.cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        numbered = [f"{name}{j + 1}" for name, count in self._counts.items() for j in range(count)]
        return (*["mean"] * self.mean, *numbered, "variance")

    @functools.cached_property
    def _parts(self) -> list[Polynomial]:
        """ar, ma, sar and sma."""
        inputs, *orders = self._counts.values()
        firsts = itertools.accumulate(orders, initial=self.mean + inputs)
        return list(map(Polynomial, firsts, orders, (1.0, -1.0, 1.0, -1.0)))

    @property
    def _polynomials(self) -> tuple[Polynomial, ...]:  # type: ignore[override]
        return tuple(part for part in self._parts if part.order)

    @property
    def _differences(self) -> list[int]:
        return [1] * self.order[1] + [self.seasonal[3]] * self.seasonal[1]

    def _model(self, params: Traced) -> StateSpace:
        (ar, ma, sar, sma), period = (params[part.span] for part in self._parts), self.seasonal[3]
        phi, theta = _product([(-ar, 1), (-sar, period)]), _product([(ma, 1), (sma, period)])
        r, lags = max(max(phi), max(theta) + 1), sum(self._differences)
        F, H, Q = (
            np.eye(r + lags, k=1).astype(params.dtype),
            np.eye(1, r + lags),
            np.zeros((r + lags,) * 2, params.dtype),
        )
        for power in phi.keys() - {0}:
            F[power - 1, 0] = -phi[power]
        for (i, a), (j, b) in itertools.combinations_with_replacement(theta.items(), 2):
            Q[i, j] = Q[j, i] = params[-1] * a * b
        P0: Numbers = "stationary"
        if lags:
            for power, a in list(_product([([-1.0], lag) for lag in self._differences]).items())[1:]:
                H[0, r + power - 1] = -a
            F[r - 1, r], F[r], F[r + 1 :] = 0.0, H[0], np.eye(lags - 1, r + lags, r)
            P0 = PartlyStationary(r) if params.dtype == object else PartlyStationary(r).cov(F, Q)
        D = params[None, self.mean : self.mean + self.inputs] if self.inputs else None
        return StateSpace(F, H, Q, 0.0, P0=P0, D=D, obs_offset=params[0] if self.mean else None)

    def _reduction(self, y: np.ndarray, u: np.ndarray | None) -> Reduction | None:
        """Where there are no gaps but padding, the diffuse likelihood is that of the differences."""
        (p, _, q), (P, _, Q, period), lags = self.order, self.seasonal, self._differences
        if not 0 < sum(lags) < y.shape[1]:
            return None
        w, is_seen = differenced(y, lags), ~np.isnan(y[..., 0, 0])
        runs = is_seen[:, 0] + (is_seen[:, 1:] > is_seen[:, :-1]).sum(axis=1)
        size, change = (np.fmax.reduce(abs(a[..., 0, 0]), axis=1) for a in (y, w))
        applies = (runs == 1) & (change > 1e3 * RESOLUTION * size)  # differences may be nothing but rounding
        if u is not None:
            u = np.ascontiguousarray(differenced(u, lags) if u.ndim > 3 else differenced(u[None], lags)[0])
        stationary = dataclasses.replace(self, order=(p, 0, q), seasonal=(P, 0, Q, period))
        return Reduction(stationary, applies, w, u, -sum(lags) * math.log(math.tau) / 2)

    def _guesses(self, y: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        X = differenced(np.concatenate([np.ones((*u.shape[:2], int(self.mean))), u], axis=-1), self._differences)
        slopes, w = regress(differenced(y, self._differences), X.mT)
        variance = mean_square(w)
        variance = np.where(variance > 0, variance, rough_variance(y))
        (p, _, q), (P, _, Q, period) = self.order, self.seasonal
        return [np.column_stack([slopes, *start]) for start in arma_starts(w, variance, (p, q, P, Q), period)]


def _orders(name: str, given: Numbers, letters: list[str]) -> Numbers:
    if (
        not isinstance(given, tuple | list | np.ndarray)
        or np.ndim(np.array(given, object)) != 1
        or len(given) != len(letters)
    ):
        raise TypeError(f"{name} must be ({', '.join(letters)}); got {given!r:.40}")
    return tuple(
        integer(f"{letter} in {name}", value, most=10**6) for letter, value in zip(letters, given, strict=True)
    )


def arima(order: Numbers, seasonal: Numbers = None, *, mean: bool = False, inputs: int = 0) -> Family:
    """The family of ARIMA(p, d, q)(P, D, Q, period) errors about a `mean`, or about so many `inputs`.

    Signs are those of R and statsmodels: (1 - ar1 L) y = (1 + ma1 L) e. The limits are p + q <= 60, P + Q <= 8,
    d + D <= 6, and 2,500 states.

    >>> fe.families.arima((0, 1, 1), (0, 1, 1, 12)).names
    ('ma1', 'sma1', 'variance')
    """
    p, d, q = order = _orders("order", order, ["p", "d", "q"])
    P, D, Q, period = seasonal = _orders("seasonal", (0, 0, 0, 0) if seasonal is None else seasonal, [*"PDQ", "period"])
    if P + D + Q and period < 2:
        raise ValueError(f"the period in seasonal must be at least 2; got {period}")
    if flag("mean", mean) and d + D:
        raise ValueError("mean cannot be told from differenced data: for a drift, pass the step's number as an input")
    states = max(p + P * period, q + Q * period + 1) + d + D * period
    require_at_most("p + q in order", p + q, 60, "for a long lag, use seasonal")
    require_at_most("P + Q in seasonal", P + Q, 8, "use lower orders")
    require_at_most("d + D", d + D, 6, "use fewer differences")
    require_at_most("the states of this order and period", states, MOST_STATES, "pass sines and cosines as inputs")
    return Arima(order, seasonal, bool(mean), integer("inputs", inputs, most=MOST_INPUTS))
