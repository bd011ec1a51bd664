"""What a search for exponential smoothing parameters needs: its region, its starts and its objective."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np

from fastest.core.arguments import Numbers, Values
from fastest.core.data import Data, observations
from fastest.fitting.family import typical, unbounded_region
from fastest.fitting.moments import cycles, has_gaps, left_aligned, lengths_of, mean_square, regress
from fastest.fitting.objective import Cost, Report, Summed, Task, varies
from fastest.fitting.region import Region
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.scan.gradient import BoundGradient
from fastest.kernels.steps import ets

if TYPE_CHECKING:
    from fastest.fitting.ets import Ets

# The likelihood often has one maximum where the state follows the data, and one where it hardly moves. The first
# start takes its state from the first few steps, and the second from all.
FOLLOWING = {"alpha": 0.5, "beta": 0.05, "gamma": 0.05, "phi": 0.95}
STEADY = {"alpha": 0.05, "beta": 0.005, "gamma": 0.02, "phi": 0.97}
FIRST_STEPS, FIRST_PERIODS = 10, 3
CORNER = 1e-3  # of the span of the bounds. A search could not confirm a maximum at a sharp one


@dataclasses.dataclass(frozen=True)
class EtsRegion(Region):
    """x has beta and gamma as shares of the room that alpha leaves them: beta <= alpha, and gamma <= 1 - alpha."""

    names: tuple[str, ...] = ()

    @functools.cached_property
    def _shares(self) -> list[tuple[int, float, float]]:
        """For each its place, and (a, b) of its ceiling a + b alpha."""
        ceilings = {"beta": (0.0, 1.0), "gamma": (1.0, -1.0)}
        return [(j, *ceilings[name]) for j, name in enumerate(self.names) if name in ceilings and self.free[j]]

    @property
    def alpha_range(self) -> tuple[float, float]:
        lows = dict(zip(self.names, self.low, strict=True))
        return max(self.low[0], lows.get("beta", 0.0)), min(self.high[0], 1 - lows.get("gamma", 0.0))

    @functools.cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.array(self.low), np.array(self.high)
        low[0], high[0] = self.alpha_range
        for j, _, _ in self._shares:
            low[j], high[j] = 0.0, 1.0
        return low[self.free], high[self.free]

    def _filled(self, x: np.ndarray) -> np.ndarray:
        filled = np.empty((*x.shape[:-1], len(self.low)))
        filled[...], filled[..., self.free] = self.low, x
        return filled

    def _room(self, alpha: np.ndarray, j: int, a: float, b: float) -> tuple[np.ndarray, Values]:
        """Above the lower bound, and its derivative by alpha. The corner where a bound meets the ceiling is rounded."""
        ceiling, low, high = a + b * alpha, self.low[j], self.high[j]
        if high >= 1:
            return ceiling - low, b
        width = CORNER * (high - low)
        share = np.clip((high + width - ceiling) / (2 * width), 0.0, 1.0)
        return np.where(share < 1, high - width * share**2, ceiling) - low, b * share

    def params(self, x: np.ndarray) -> np.ndarray:
        """Of one point, or of each row."""
        params = self._filled(x)
        for j, a, b in self._shares:
            params[..., j] = self.low[j] + params[..., j] * self._room(params[..., 0], j, a, b)[0]
        return params

    def chained(self, x: np.ndarray, by_params: np.ndarray) -> np.ndarray:
        """Derivatives by x, from those by the parameters, which are overwritten."""
        filled = x if self.free.all() else self._filled(x)
        for j, a, b in self._shares:
            room, slope = self._room(filled[..., 0], j, a, b)
            by_params[..., 0] += by_params[..., j] * filled[..., j] * slope
            by_params[..., j] *= room
        return by_params if self.free.all() else np.ascontiguousarray(by_params[..., self.free])

    @np.errstate(all="ignore")
    def points(self, params: np.ndarray) -> np.ndarray:
        x = np.clip(params, self.low, self.high)
        x[..., 0] = np.clip(x[..., 0], *self.alpha_range)
        for j, a, b in self._shares:
            x[..., j] = np.nan_to_num((x[..., j] - self.low[j]) / self._room(x[..., 0], j, a, b)[0])
        return np.clip(x[..., self.free], *self.box)


def _phase_means(a: np.ndarray, period: int) -> np.ndarray:
    """(series, period), with NaN for a phase that is never seen."""
    a = cycles(a, period)
    return np.nansum(a, axis=1) / (a == a).sum(axis=1)


def _guess(family: "Ets", y: np.ndarray, smoothing: dict[str, float]) -> np.ndarray:
    """With the line and the season that fit these series."""
    period, is_ratio, steps = family.period, family.seasonal == "M", np.arange(y.shape[1])
    line, seasons, adjusted = np.stack([steps**0, steps + 1.0])[None], np.zeros((len(y), period)), y
    for _ in range(2 * bool(family.seasonal)):
        scale = np.log if is_ratio else np.asarray
        seasons = seasons + np.nan_to_num(_phase_means(regress(scale(adjusted), line)[1], period))
        seasons -= seasons.mean(axis=1, keepdims=True)
        adjusted = y / np.exp(seasons)[:, steps % period] if is_ratio else y - seasons[:, steps % period]
    if is_ratio:
        adjusted = adjusted * (mean := np.exp(seasons).mean(axis=1, keepdims=True))
        seasons = np.exp(seasons) / mean
    state, residuals = regress(adjusted, line[:, : 1 + bool(family.trend)])
    if family.trend and family._needs_positive:  # a line may leave the positive numbers, which the model cannot
        is_negative = (state[:, 0] <= 0) | (state[:, 0] + state[:, 1] * lengths_of(y) <= 0)
        state[is_negative] = adjusted[is_negative, :1] * [1.0, 0.0]
    variance = mean_square(residuals / y if family.error == "M" else residuals)
    weights = [np.full(len(y), smoothing[name]) for name in family.names if name in smoothing]
    return np.column_stack([*weights, state, seasons[:, :-1], variance])


@np.errstate(all="ignore")
def _starts(family: "Ets", y: np.ndarray) -> np.ndarray:
    """(starts, series, parameters), for y of shape (series, T), whose rows start with an observation."""
    first = y[:, : max(FIRST_STEPS, FIRST_PERIODS * family.period)]
    found = np.nan_to_num([_guess(family, first, FOLLOWING), _guess(family, y, STEADY)], posinf=0.0, neginf=0.0)
    found[..., -1] = np.where(found[1, :, -1] > 0, found[1, :, -1], 1.0)
    return found


class EtsObjective:
    """An `Objective` with a series for each row of y, which starts with an observation."""

    def __init__(self, family: "Ets", region: EtsRegion, y: np.ndarray, is_gapped: bool) -> None:
        tables = {"y": np.ascontiguousarray(y)[..., None], "first": np.zeros((1, 1))}
        self._gradient = BoundGradient(ets.gradient(family._shape, is_gapped), "params", tables, lengths_of(y))
        self._family, self._region, self._counts = family, region, (y == y).sum(axis=1)
        self.choose = self._gradient.choose

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loglik, gradient = self._gradient(self._family._table(self._region.params(x)))
        return -loglik, self._region.chained(x, -gradient.take(self._family._columns, axis=1))

    def report(self, x: np.ndarray) -> Report:
        params = self._region.params(x)
        jacobian = self._region.chained(x[:, None], np.tile(np.eye(params.shape[1]), (len(x), 1, 1)))
        return Report(params, jacobian, -self(x)[0], np.ones(len(x), bool), np.zeros(len(x), bool))

    def with_best_variance(self, x: np.ndarray) -> np.ndarray:
        """A point for each series, with the variance that its errors have. The gradient gives their sum of squares."""
        if not self._region.free[-1]:
            return x
        self.choose(np.arange(len(x)))
        best = x[:, -1] * (1 - 2 * x[:, -1] * self(x)[1][:, -1] / self._counts)
        low, high = self._region.box
        return np.column_stack(
            [x[:, :-1], np.clip(np.where((best > 0) & (best < np.inf), best, x[:, -1]), low[-1], high[-1])]
        )


def read(y: Numbers, u: Numbers) -> Data:
    if u is not None:
        raise TypeError("u was given, but the model has no inputs")
    return observations(y, 1)


def is_usable(family: "Ets", y: np.ndarray) -> np.ndarray:
    """Whether each series has observations, and all are such as the model can give."""
    return (y == y).any(axis=1) & ~(np.isinf(y) | (y <= 0) & family._needs_positive).any(axis=1)


def cost(family: "Ets", steps: int) -> Cost:
    return Cost(steps * ets.gradient(family._shape, False).nanoseconds / WIDTH, steps, WIDTH)


@np.errstate(all="ignore")
def tasks(family: "Ets", region: Region, y: np.ndarray, rows: np.ndarray, start: np.ndarray | None) -> list[Task]:
    """For these rows of the fleet y, which must be usable. `start` has a point for all its series, or for each."""
    assert isinstance(region, EtsRegion)
    y, found = left_aligned(y[rows])[0], []
    for is_gapped in np.unique(gapped := has_gaps(y)).tolist():
        chosen = np.flatnonzero(gapped == is_gapped)
        objective = EtsObjective(family, region, y[chosen], is_gapped)
        if start is None:
            x = np.array([objective.with_best_variance(x) for x in region.points(_starts(family, y[chosen]))])
        else:
            x = start[None, rows[chosen] % len(start)]
        found.append(Task(objective, rows[chosen], x, varies(y[chosen])))
    return found


@np.errstate(all="ignore")
def first_start(family: "Ets", y: np.ndarray) -> np.ndarray:
    """The parameters from which each series' first search starts."""
    region, rows = unbounded_region(family), np.flatnonzero(is_usable(family, y))
    params = np.tile(region.params(region.points(typical(family))), (len(y), 1))
    for task in tasks(family, region, y, rows, None):
        params[task.rows] = region.params(task.starts[0])
    return params


def pooled_task(family: "Ets", region: Region, y: np.ndarray, start: np.ndarray | None) -> Task:
    """For parameters that all these series share. They start from the medians of the series' own starts."""
    assert isinstance(region, EtsRegion)
    own = np.concatenate([task.starts for task in tasks(family, region, y, np.arange(len(y)), start)], axis=1)
    objective = Summed(EtsObjective(family, region, left_aligned(y)[0], bool(has_gaps(y).any())), len(y))
    return Task(objective, np.arange(1), np.median(own, axis=1, keepdims=True), varies(y[None]))
