"""The regular grid of times that the rows of a long table keep to: finding it, and counting steps along it."""

import dataclasses
import datetime
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fastest.core.errors import warn
from fastest.core.pickles import stored
from fastest.core.spacing import JITTER
from fastest.kernels.base.threads import blocks

DAY = np.timedelta64(1, "D")
BLOCK = 1 << 20  # rows
RARE = 0.1  # a shortest interval with less than this share of all intervals is a stray row, and not the step
SPARSEST = 5  # steps for each row, if the step is no interval that occurs often
LEAP = 20  # a gap is suspect if it is so many times the most rows that any series has
CONVINCING = 6  # so many equal intervals show a series' own step

# The abbreviations of pandas and polars.
_MONTHS = {"M": 1, "mo": 1, "Q": 3, "q": 3, "Y": 12, "A": 12, "y": 12}
_UNITS = {"W": "W", "w": "W", "D": "D", "d": "D", "H": "h", "h": "h", "min": "m", "T": "m", "m": "m", "S": "s"}
_UNITS |= {unit: unit for unit in ("s", "ms", "us", "ns")}


class Frequency(NamedTuple):
    scale: str  # "months", "weekdays", or "even" for a fixed length of time or a number
    step: Any  # a whole number of the first two


def frequency(freq: object, times: np.ndarray) -> Frequency:
    """The argument `freq`, for times of this kind."""
    freq, found = getattr(freq, "freqstr", freq), None
    if times.dtype.kind in "if":
        if isinstance(freq, bool) or not isinstance(freq, int | float | np.number) or not 0 < freq < np.inf:
            raise ValueError(f"freq must be a positive number, since the times are not dates; got {freq!r:.40}")
        return Frequency("even", int(freq) if freq == int(freq) else float(freq))
    if isinstance(freq, datetime.timedelta | np.timedelta64):
        step = np.timedelta64(freq)
        is_months = np.datetime_data(step.dtype)[0] in ("M", "Y")
        found = Frequency("months", int(step.astype("m8[M]").view(np.int64))) if is_months else Frequency("even", step)
    elif isinstance(freq, str) and (match := re.fullmatch(r"(\d{0,9})([A-Za-z]+)(-[A-Za-z]{3})?", freq)):
        count, unit = int(match[1] or 1), match[2]
        if months := _MONTHS.get(re.sub(r"B?([MQYA])[SE]?", r"\1", unit)):
            found = Frequency("months", count * months)
        elif unit == "B":
            found = Frequency("weekdays", count)
        elif unit in _UNITS:
            found = Frequency("even", np.timedelta64(count, _UNITS[unit]))  # type: ignore[call-overload]
    if found is None or not found.step > 0 * found.step or (times.dtype.kind == "m" and found.scale != "even"):
        raise ValueError(f"freq must be a duration, or such as '15min', 'h', 'D', 'B', 'W', 'MS'; got {freq!r:.40}")
    return found


def _days(times: np.ndarray) -> np.ndarray:
    return times.astype("M8[D]")


def _day_of_month(days: np.ndarray) -> np.ndarray:
    return (days - _days(days.astype("M8[M]"))).astype(np.int8) + 1


def _by_day(function: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> np.ndarray:
    """Calendars are slow, and millions of rows have few days between them."""
    days = _days(times)
    if not len(days) or np.ptp(days) > len(days) * DAY:
        return function(days)
    first = days.min()
    return function(np.arange(first, days.max() + 1))[(days - first).view(np.int64)]


def _count(scale: str, times: np.ndarray) -> np.ndarray:
    """Times in the unit of a scale."""
    if scale == "months":
        return _by_day(lambda days: days.astype("M8[M]").view(np.int64), times)
    return _by_day(lambda days: np.busday_count(np.datetime64(0, "D"), days), times) if scale == "weekdays" else times


@stored("timeline")
@dataclasses.dataclass(frozen=True)
class Timeline:
    """Step k of series i is at `first[i]` plus k times `step`."""

    first: np.ndarray
    step: Any = 1
    scale: str = "even"
    day: np.ndarray | None = None  # of the month, for each series. A month that is too short has its last day
    roll: str | None = None  # where such a day goes if it falls on a weekend: "forward" or "backward"

    def take(self, rows: np.ndarray) -> "Timeline":
        return dataclasses.replace(self, first=self.first[rows], day=None if self.day is None else self.day[rows])

    def at(self, series: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The times of these steps of these series."""
        if self.scale == "even":
            return self.first[series] + steps * self.step
        if self.day is None:
            days = np.busday_offset(_days(self.first)[series], steps * self.step, "forward")
        else:
            months = self.first.astype("M8[M]")[series] + steps * self.step
            days = np.minimum(_days(months) + (self.day[series] - 1), _days(months + 1) - 1)
            days = np.busday_offset(days, 0, self.roll) if self.roll else days  # type: ignore[call-overload]
        return days + (self.first - _days(self.first))[series]

    def steps(self, series: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The steps that these times fall on, and the mask of those that fall on none."""
        steps, is_off = np.empty(len(times), np.int64), np.empty(len(times), bool)
        origins = _count(self.scale, self.first)
        for rows in blocks(len(times), BLOCK):
            since = _count(self.scale, times[rows]) - origins[series[rows]]
            if since.dtype.kind == "f" or isinstance(self.step, float):
                steps[rows] = np.round(since / self.step)
                is_off[rows] = abs(since / self.step - steps[rows]) > JITTER
            else:
                steps[rows] = since // self.step
                is_off[rows] = self.at(series[rows], steps[rows]) != times[rows]
        return steps, is_off


def first_rows(series: np.ndarray) -> np.ndarray:
    """Of each series, among rows that are sorted."""
    return np.flatnonzero(np.append(True, series[1:] != series[:-1]))


def _intervals(scale: str, series: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.diff(_count(scale, times))[series[1:] == series[:-1]]


def _step(intervals: np.ndarray) -> Any:
    """The shortest interval, or else the commonest, if that one is rare."""
    if intervals.dtype.kind == "f":  # times such as 1949 + k / 12 may have been rounded
        rough = np.quantile(intervals, RARE, method="lower")
        return float(intervals.sum() / np.round(intervals / rough).sum())
    if (intervals == intervals.min()).mean() >= RARE:
        return intervals.min()
    values, counts = np.unique(intervals, return_counts=True)
    return values[counts.argmax()]


def _common_divisor(intervals: np.ndarray) -> Any:
    """The step of rows so sparse that few are neighbours. None if one interval prevails, or most steps are absent."""
    middle = len(intervals) // 2
    if intervals.dtype.kind == "f" or (intervals == np.partition(intervals, middle)[middle]).mean() > 0.75:
        return None
    divisor = np.gcd.reduce(intervals.view(np.int64)).astype(intervals.dtype)
    return divisor if intervals.mean() <= SPARSEST * divisor else None


def _skips_weekends(series: np.ndarray, times: np.ndarray) -> bool:
    """Whether no row is on a weekend, though rows close by stand on both sides of one."""
    if not _by_day(np.is_busday, times).all():
        return False
    weekdays = _intervals("weekdays", series, times)
    return bool(((weekdays <= 2) & (_intervals("even", series, times) > weekdays * DAY)).any())


def _frequencies(series: np.ndarray, times: np.ndarray) -> Iterator[Frequency]:
    """Those that the times may have, with the likeliest first."""
    intervals = _intervals("even", series, times)
    if not len(intervals):
        if times.dtype.kind != "i":
            raise ValueError("no series has two rows, so the step between times is unknown: give freq")
        yield Frequency("even", 1)
        return
    step, longest = _step(intervals), intervals.max()
    divisor = _common_divisor(intervals)
    del intervals  # a generator would keep it
    if times.dtype.kind == "M":
        if step >= 25 * DAY and (months := _step(_intervals("months", series, times))):
            yield Frequency("months", int(months))
        if step == DAY and longest >= 3 * DAY and _skips_weekends(series, times):
            yield Frequency("weekdays", 1)
    yield Frequency("even", step)
    if divisor is not None and divisor != step:
        yield Frequency("even", divisor)


def _timelines(freq: Frequency, times: np.ndarray, starts: np.ndarray) -> Iterator[Timeline]:
    """Each way in which series that begin at these rows may keep to a frequency."""
    first, (scale, step) = times[starts], freq
    if scale != "months":
        yield Timeline(first, step, scale)
        return
    ends_months = np.logical_and.reduceat(_by_day(lambda days: _day_of_month(days + 1) == 1, times), starts)
    day = _by_day(_day_of_month, times)
    usual = np.where(day[starts] < 28, day[starts], np.maximum.reduceat(day, starts))  # the first month may be short
    yield Timeline(first, step, scale, np.where(ends_months, 31, usual))
    yield Timeline(first, step, scale, np.full(len(first), 31), "backward")
    yield Timeline(first, step, scale, np.full(len(first), 1), "forward")


def _require_one_step(series: np.ndarray, steps: np.ndarray, row_name: Callable[[int], str]) -> None:
    """A quarterly series among monthly ones would otherwise be read as two thirds missing."""
    if np.diff(steps).max(initial=1) == 1:
        return
    rows = np.flatnonzero(series[1:] == series[:-1])
    intervals = np.diff(steps)[rows]
    starts = first_rows(series[rows])
    least, most = np.minimum.reduceat(intervals, starts), np.maximum.reduceat(intervals, starts)
    if (slower := (least == most) & (least > 1) & (np.diff(starts, append=len(rows)) >= CONVINCING)).any():
        i = slower.argmax()
        raise ValueError(
            f"the series differ in frequency: the one that begins with {row_name(rows[starts[i]])} has a row for every "
            f"{least[i]} steps of the others. Make a panel for each frequency, or give freq to read the rest as gaps"
        )


def _warn_of_leap(steps: np.ndarray, most_rows: int, row_name: Callable[[int], str]) -> None:
    """A mistyped year would otherwise move a series' forecast, unseen."""
    if steps.max() > LEAP * most_rows and (intervals := np.diff(steps)).max() > LEAP * most_rows:
        row = int(intervals.argmax())
        warn(
            f"there is a gap of {intervals[row] - 1:,} steps between {row_name(row)} and {row_name(row + 1)}: "
            "correct the times, or give freq if they are right"
        )


def find_timeline(
    series: np.ndarray, times: np.ndarray, freq: object, row_name: Callable[[int], str]
) -> tuple[Timeline, np.ndarray]:
    """The timeline of rows that are sorted by series and time, and the step of each row."""
    starts, misfits = first_rows(series), []
    for candidate in _frequencies(series, times) if freq is None else [frequency(freq, times)]:
        for timeline in _timelines(candidate, times, starts):
            steps, is_off = timeline.steps(series, times)
            is_off[1:] |= (steps[1:] == steps[:-1]) & (series[1:] == series[:-1])
            if not is_off.any():
                if freq is None:
                    _require_one_step(series, steps, row_name)
                    _warn_of_leap(steps, np.diff(starts, append=len(steps)).max(), row_name)
                return timeline, steps
            misfits.append((is_off.sum(), int(is_off.argmax())))
    raise ValueError(
        f"the times must be whole steps apart, and {row_name(min(misfits)[1])} is not a whole number of steps"
        f"{'' if freq is None else f' of {freq}'} after the first row of its series: "
        f"correct or round the times, or give {'the' if freq is None else 'another'} step as freq"
    )
