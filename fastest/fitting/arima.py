"""Seasonal ARIMA models, with regressors."""

import dataclasses
import functools
import itertools
import math

import numpy as np

from fastest.core.arguments import Numbers, flag, integer
from fastest.core.pickles import stored
from fastest.fitting.arima_starts import arma_starts
from fastest.fitting.arma_likelihood import ORDER, QuickObjective, columns_of, shape_of
from fastest.fitting.family import MOST_INPUTS, MOST_STATES, Family, Reduction, require_at_most, unbounded_region
from fastest.fitting.moments import differenced, has_gaps, mean_square, regress, rough_variance
from fastest.fitting.objective import Objective
from fastest.fitting.region import Polynomial, Region
from fastest.fitting.traced_model import PartlyStationary
from fastest.kernels.gradient.forward import RESOLUTION
from fastest.linear.system import UNROLLED_PLAN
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
    drift: bool = False
    _variances = 1

    def __str__(self) -> str:
        season = "({},{},{})[{}]".format(*self.seasonal) * any(self.seasonal[:3])
        return "ARIMA({},{},{})".format(*self.order) + season + " with mean" * self.mean + " with drift" * self.drift

    @property
    def _constants(self) -> int:
        return self.mean + self.drift

    @property
    def _orders(self) -> tuple[int, int, int, int]:
        (p, _, q), (P, _, Q, _) = self.order, self.seasonal
        return p, q, P, Q

    @property
    def _counts(self) -> dict[str, int]:
        return dict(zip(("input", "ar", "ma", "sar", "sma"), (self.inputs, *self._orders), strict=True))

    @functools.cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        numbered = [f"{name}{j + 1}" for name, count in self._counts.items() for j in range(count)]
        return (*["mean"] * self.mean, *["drift"] * self.drift, *numbered, "variance")

    @functools.cached_property
    def _parts(self) -> list[Polynomial]:
        """ar, ma, sar and sma."""
        inputs, *orders = self._counts.values()
        firsts = itertools.accumulate(orders, initial=self._constants + inputs)
        return list(map(Polynomial, firsts, orders, (1.0, -1.0, 1.0, -1.0)))

    @property
    def _polynomials(self) -> tuple[Polynomial, ...]:  # type: ignore[override]
        return tuple(part for part in self._parts if part.order)

    @property
    def _differences(self) -> list[int]:
        return [1] * self.order[1] + [self.seasonal[3]] * self.seasonal[1]

    @property
    def _diffuse(self) -> int:
        return sum(self._differences)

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
        D = params[None, self._constants : self._constants + self.inputs] if self.inputs else None
        constant, offset = params[0] if self._constants else None, None
        if self.drift:  # it is part of y, and so of the state that remembers y
            offset = np.zeros(r + lags, params.dtype)
            offset[r] = constant
        return StateSpace(F, H, Q, 0.0, P0=P0, D=D, state_offset=offset, obs_offset=constant)

    def _padded(self) -> "Arima":
        """It has enough states for the kernels that are compiled once for all sizes."""
        (p, d, q), (P, D, Q, period) = self.order, self.seasonal
        seasons = max(P, Q)
        order = max(p, q, ORDER, UNROLLED_PLAN - seasons * period)
        return Arima((order, d, order), (seasons, D, seasons, period), not d + D, self.inputs, bool(d + D))

    def _quickened(self, general: Objective, region: Region, y: np.ndarray, u: np.ndarray | None) -> Objective:
        """Chandrasekhar's recursion, where it applies. Without a season the general kernel is as quick."""
        shape = shape_of(self._orders, self.seasonal[3], self.inputs)
        if self._differences or not (shape and shape.seasons) or region != unbounded_region(self):
            return general
        inputs = None if u is None else u[..., 0].reshape(-1, *u.shape[-3:-1])
        columns = columns_of(shape, self.mean, np.array([self._orders]))
        return QuickObjective(shape, columns, y[..., 0, 0], inputs, general)

    def _reduction(self, y: np.ndarray, u: np.ndarray | None) -> Reduction | None:
        """Where there are no gaps but padding, the diffuse likelihood is that of the differences."""
        (p, _, q), (P, _, Q, period), lags = self.order, self.seasonal, self._differences
        if not 0 < sum(lags) < y.shape[1]:
            return None
        w = differenced(y, lags)
        size, change = (np.fmax.reduce(abs(a[..., 0, 0]), axis=1) for a in (y, w))
        applies = ~has_gaps(y[..., 0, 0]) & (
            change > 1e3 * RESOLUTION * size
        )  # differences may be nothing but rounding
        if u is not None:
            u = np.ascontiguousarray(differenced(u, lags) if u.ndim > 3 else differenced(u[None], lags)[0])
        stationary = dataclasses.replace(
            self, order=(p, 0, q), seasonal=(P, 0, Q, period), mean=self.drift, drift=False
        )
        return Reduction(stationary, applies, w, u, -sum(lags) * math.log(math.tau) / 2)

    def _guesses(self, y: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        X = differenced(u, self._differences)
        X = np.concatenate([np.ones((*X.shape[:2], self._constants)), X], axis=-1)
        slopes, w = regress(differenced(y, self._differences), X.mT)
        variance = mean_square(w)
        variance = np.where(variance > 0, variance, rough_variance(y))
        return [np.column_stack([slopes, *s]) for s in arma_starts(w, variance, self._orders, self.seasonal[3])]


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


def arima(
    order: Numbers, seasonal: Numbers = None, *, mean: bool = False, drift: bool = False, inputs: int = 0
) -> Family:
    """The family of ARIMA(p, d, q)(P, D, Q, period) errors about a `mean`, or about so many `inputs`.

    `drift` is the mean of the differenced series: with a seasonal difference, the change over one period.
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
        raise ValueError("mean cannot be told from differenced data: use drift=True for the mean of the differences")
    if flag("drift", drift) and not d + D:
        raise ValueError("drift is the mean of the differences, and these orders take none: use mean=True")
    states = max(p + P * period, q + Q * period + 1) + d + D * period
    require_at_most("p + q in order", p + q, 60, "for a long lag, use seasonal")
    require_at_most("P + Q in seasonal", P + Q, 8, "use lower orders")
    require_at_most("d + D", d + D, 6, "use fewer differences")
    require_at_most("the states of this order and period", states, MOST_STATES, "pass sines and cosines as inputs")
    return Arima(order, seasonal, bool(mean), integer("inputs", inputs, most=MOST_INPUTS), bool(drift))
