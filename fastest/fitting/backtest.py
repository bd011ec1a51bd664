"""Forecasts from origins in the past, each by a fit to the data before it."""

from typing import Any

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Numbers, integer
from fastest.core.errors import is_muted, setting, warn
from fastest.core.frames import levels_of, with_intervals
from fastest.core.panel import Panel
from fastest.core.pickles import Contents, stored
from fastest.core.progress import progress_bar
from fastest.core.wide import as_panel, with_times
from fastest.fitting.arima import Arima
from fastest.fitting.candidates import Candidates, Listed
from fastest.fitting.progress import DELAY
from fastest.fitting.selection import read_candidates, select
from fastest.fitting.structural import Structural


def _average(a: np.ndarray) -> np.ndarray:
    """For each series, of what is not NaN."""
    a = a.reshape(len(a), -1)
    return np.nansum(a, axis=1) / (a == a).sum(axis=1)


@stored("backtest")
class Backtest:
    """What `backtest` returns. `mean`, `std` and the true `y` are (series, windows, steps).

    `origins`, (series, windows), has the number of steps before each forecast.
    """

    def __init__(self, data: Panel, period: int, origins: np.ndarray, mean: np.ndarray, std: np.ndarray) -> None:
        self._data, self._period, self.origins, self.mean, self.std = data, period, origins, mean, std

    def _stored(self) -> Contents:
        return {name.lstrip("_"): value for name, value in vars(self).items()}

    @property
    def _steps(self) -> np.ndarray:
        return self.origins[..., None] + np.arange(self.mean.shape[2])

    @property
    def y(self) -> np.ndarray:
        values = np.pad(self._data.values, ((0, 0), (0, 1)), constant_values=np.nan)
        return values[np.arange(len(values))[:, None, None], np.where(self._steps < 0, -1, self._steps)]

    def to_frame(self, level: Numbers = ()) -> Any:
        """A long table of the forecasts, with `y` and the `cutoff`, which is the last time that each has seen."""
        index, has_row = self._data._index, np.broadcast_to(self.origins[..., None] > 0, self.mean.shape)
        series, windows, _ = np.nonzero(has_row)
        times = {index.time: self._steps[has_row], "cutoff": self.origins[series, windows] - 1}
        name = self._data._y_names[0] if self._data._y_names else "y"
        values = {name: self.y[has_row]} | with_intervals(self.mean[has_row], self.std[has_row], level)
        return index.table(series, times, values)

    @np.errstate(all="ignore")
    def scores(self, level: Numbers = (80, 95), period: int | None = None) -> Any:
        """A row for each series: `mase`, `rmse`, and the share of y within each interval, such as `coverage-80`.

        MASE divides each error by the mean absolute change over `period` steps in the data before its origin. By
        default that is the period of the models' season, or 1: give it, to compare models with and without a season.
        """
        period = self._period if period is None else integer("period", period, least=1)
        y, values = self.y, self._data.values
        changes = abs(values[:, period:] - values[:, :-period])
        ends = np.arange(changes.shape[1]) + period
        scales = np.transpose([_average(np.where(ends < at[:, None], changes, np.nan)) for at in self.origins.T])
        errors = y - self.mean
        scaled = abs(errors) / np.where(scales > 0, scales, np.nan)[..., None]
        found = {"mase": _average(scaled), "rmse": np.sqrt(_average(errors**2))}
        bounds = with_intervals(self.mean, self.std, level)
        for percent in levels_of(level):
            is_inside = (bounds[f"lo-{percent:g}"] <= y) & (y <= bounds[f"hi-{percent:g}"])
            found[f"coverage-{percent:g}"] = _average(np.where(np.isnan(errors), np.nan, is_inside))
        return self._data._index.table(np.arange(len(y)), {}, found)

    def __repr__(self) -> str:
        return "<backtest of {:,} series: {:,} windows of {:,} steps>".format(*self.mean.shape)


def _period(candidates: Candidates) -> int:
    """The longest season that any has; of a model with several, the shortest."""
    periods = [1.0]
    for each in candidates.families if isinstance(candidates, Listed) else [candidates]:
        if isinstance(each, Structural):
            periods.append(min((season.period for season in each._seasons), default=1))
        elif isinstance(each, Arima):
            periods.append(each.seasonal[3] * any(each.seasonal[:3]))
        else:
            periods.append(each.period)  # type: ignore[union-attr]
    return round(max(periods))


def backtest(
    candidates: object, y: Numbers, steps: int, windows: int, *, stride: int = 1, u: Numbers = None
) -> Backtest:
    """Forecast so many `steps` from each of several origins, refitting a family or selecting anew for each series.

    The last of the `windows` ends with its series, and each begins `stride` steps after the one before. Inputs are
    taken as known in advance. The result has `to_frame(level=)` of the forecasts, and the `scores()` of each series.

    >>> walk = fe.families.arima((0, 1, 0))
    >>> fe.backtest(walk, [1.0, 2.0, 1.0, 2.0, 3.0, 6.0], steps=1, windows=2).to_frame().round(3)
       unique_id  ds  cutoff    y  mean  std
    0          0   4       3  3.0   2.0  1.0
    1          0   5       4  6.0   3.0  1.0
    """
    search, given = read_candidates(candidates), as_panel(y)
    steps, windows, stride = map(integer, ("steps", "windows", "stride"), (steps, windows, stride), (1, 1, 1))
    if (held_out := steps + (windows - 1) * stride) >= given.lengths.max():
        raise ValueError(
            f"these windows take the last {held_out:,} steps, and the longest series has {given.lengths.max():,}: "
            "use fewer windows or steps, or a shorter stride"
        )
    inputs = given._inputs_for(u) if search.takes_inputs or u is not None else None
    data, origins = with_times(given), given.lengths[:, None] - held_out + stride * np.arange(windows)
    mean, std = memory.empty((2, len(data), windows, steps))
    is_doubtful = np.zeros(len(data), bool)
    with progress_bar(None if windows > 1 else False, 0, windows, "windows", DELAY) as show:
        for window in range(windows):
            past = data._cut(origins[:, window])
            with setting(is_muted, True):
                best = select(search, past, u=inputs, each=True)
                forecast = best.forecast(past, steps, u=inputs)
            mean[:, window], std[:, window] = np.where(np.isfinite(forecast.std), [forecast.mean, forecast.std], np.nan)
            is_doubtful |= np.isnan(best.criterion) | ~best._choices.converged | np.isnan(mean[:, window]).any(axis=1)
            show(window + 1)
    if is_doubtful.any():
        warn(
            f"{is_doubtful.sum():,} of {len(data):,} series, such as {data._index.name(int(is_doubtful.argmax()))}, "
            "have no proper fit at some origin, being too short, constant or hard to fit. There they get the simplest "
            "valid model, the best that was found, or NaN, which the scores leave out"
        )
    result = Backtest(data, _period(search), origins, mean, std)
    if inputs is not None:  # at a gap, they may be unknown
        mean[np.isnan(result.y)] = std[np.isnan(result.y)] = np.nan
    return result
