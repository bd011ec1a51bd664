"""Exponential smoothing models, with additive or multiplicative errors and seasons."""

import dataclasses
import functools

import numpy as np

from fastest.core.arguments import Numbers, finite, integer, real
from fastest.core.pickles import stored
from fastest.core.varying import Varying
from fastest.fitting.ets_fit import EtsRegion, first_start, read
from fastest.fitting.ets_model import ExponentialSmoothing
from fastest.fitting.family import Family, require_at_most
from fastest.fitting.region import Region
from fastest.kernels.steps.ets import Shape

LONGEST_PERIOD = 366
LIMITS = {"alpha": (1e-4, 0.9999), "beta": (0.0, 1.0), "gamma": (0.0, 1.0), "phi": (0.8, 0.98)}
_STEP_PARAMS = "alpha", "beta", "gamma", "phi", "level", "slope"


@stored("ets family")
@dataclasses.dataclass(frozen=True)
class Ets(Family):
    error: str
    trend: str | None
    seasonal: str | None
    period: int  # 1 without a season
    inputs = 0
    _variances = 1
    _diffuse = 0

    def __str__(self) -> str:
        return f"ETS({self.error},{self.trend or 'N'},{self.seasonal or 'N'})"

    @functools.cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        has = {"beta": self.trend, "gamma": self.seasonal, "phi": self.trend == "Ad", "slope": self.trend}
        seasons = [f"season{j}" for j in range(1, self.period)]
        return (*(name for name in _STEP_PARAMS if has.get(name, True)), *seasons, "variance")

    @property
    def bounds(self) -> list[tuple[float | None, float | None]]:
        """The usual ones. Beyond them, beta <= alpha and gamma <= 1 - alpha."""
        return [*(LIMITS.get(name, (None, None)) for name in self.names[:-1]), (0.0, None)]

    @property
    def _shape(self) -> Shape:
        return Shape(self.error, self.seasonal, self.period)

    @property
    def _needs_positive(self) -> bool:
        return "M" in (self.error, self.seasonal)

    @functools.cached_property
    def _columns(self) -> np.ndarray:
        """Where the parameters are in the step's table."""
        first = [j for j, name in enumerate(_STEP_PARAMS) if name in self.names]
        return np.array([*first, *range(len(_STEP_PARAMS), self._shape.size)])

    def _table(self, params: np.ndarray) -> np.ndarray:
        table = np.zeros((len(params), self._shape.size))
        table[:, _STEP_PARAMS.index("phi")] = 1.0
        table[:, self._columns] = params
        return table

    def __call__(self, params: Numbers) -> ExponentialSmoothing:  # type: ignore[override]
        return ExponentialSmoothing(self, real("params", finite("params", params)))

    def _models(self, params: np.ndarray) -> ExponentialSmoothing:
        return ExponentialSmoothing(self, Varying(params, True, False))

    def _region(self, low: tuple[float, ...], high: tuple[float, ...]) -> Region:
        """A bound that is given replaces the usual one, within 0 and 1."""
        lows, highs = list(low), list(high)
        for j, name in enumerate(self.names):
            if name in LIMITS:
                least, most = LIMITS[name]
                lows[j] = max(low[j], 0.0) if low[j] > -np.inf or high[j] <= least else least
                highs[j] = min(high[j], 1.0) if high[j] < np.inf or low[j] >= most else most
        lows[-1] = max(low[-1], 0.0)
        region = EtsRegion(tuple(lows), tuple(highs), names=self.names)
        if np.greater(lows, highs).any() or np.greater(*region.alpha_range) or not np.less(*region.box).all():
            raise ValueError("bounds must leave room for 0 <= beta <= alpha, 0 <= gamma <= 1 - alpha, phi and variance")
        return region

    def start(self, y: Numbers, u: Numbers = None) -> np.ndarray:
        """Starting values from the first steps of the data, with a row for each trajectory."""
        data = read(y, u)
        return first_start(self, data.table[..., 0, 0]).reshape(*data.lead, len(self.names))


def _choice(name: str, value: object, *allowed: str | None) -> None:
    if not (isinstance(value, str | None) and value in allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r:.40}")


def ets(error: str = "A", trend: str | None = None, seasonal: str | None = None, period: int | None = None) -> Family:
    """The family of exponential smoothing models. `error` and `seasonal` are "A", additive, or "M", multiplicative.

    `trend` is "A", or "Ad" if it is damped. `level` and `slope` are the state before the first observation, which has
    `season1`. The last season is no parameter: all sum to 0, or if they are multiplicative, average 1.

    >>> fe.families.ets("M", "Ad", "M", 4).names
    ('alpha', 'beta', 'gamma', 'phi', 'level', 'slope', 'season1', 'season2', 'season3', 'variance')
    """
    _choice("error", error, "A", "M")
    _choice("trend", trend, None, "A", "Ad")
    _choice("seasonal", seasonal, None, "A", "M")
    if seasonal and period is None:
        raise ValueError("a season needs its period, such as period=12")
    period = 1 if period is None else integer("period", period, least=1 + bool(seasonal))
    if seasonal:
        require_at_most("period", period, LONGEST_PERIOD, "use structural, with harmonics")
    return Ets(error, trend, seasonal, period if seasonal else 1)
