"""Warnings about labels which show that the rows of y are not consecutive, equal steps of one series."""

import sys
import weakref
from collections.abc import Iterator, Sequence

import numpy as np

from fastest.core.arguments import is_from
from fastest.core.errors import warn
from fastest.core.labels import Labels, as_dates, spelled
from fastest.core.matching import Axis

YEARS = range(1500, 2300)  # evenly spaced whole numbers in here are taken for years
JITTER = 0.02  # by which share of a step a time may miss its place
TIME_NAMES = {"time", "t", "step", "date", "datetime", "year", "quarter", "month", "week", "day", "hour", "period"}

_latest: list[tuple[weakref.ref[Labels], str]] = []  # a search by likelihoods passes one index many times


def _has_dates(index: Labels) -> bool:
    return is_from(index, "pandas", "DatetimeIndex", "PeriodIndex", "TimedeltaIndex")


def _has_years(index: Labels) -> bool:
    return index.dtype.kind in "iuf" and len(index) > 1 and YEARS.start <= index.min() < index.max() < YEARS.stop


def _scales(index: Labels) -> Iterator[tuple[np.ndarray, str]]:
    """Each way to count the time of a rising index, with the name of its unit."""
    if not is_from(index, "pandas", "DatetimeIndex"):
        yield index.asi8 if _has_dates(index) else index.to_numpy(float if index.dtype.kind == "f" else np.int64), ""
        return
    local = index.tz_localize(None).to_numpy()
    days, months = local.astype("M8[D]"), local.astype("M8[M]").view(np.int64)
    if np.diff(days).min() >= np.timedelta64(25, "D") and np.diff(months).all():
        yield months, "months"
    yield index.asi8, ""
    yield local.view(np.int64), ""  # a day may have 23 or 25 hours
    if np.diff(days.view(np.int64)).all() and np.is_busday(days).all():
        yield np.busday_count(days[0], days), "weekdays"


def _following(index: Labels, row: int, spacing: int, unit: str, even_row: int) -> object:
    """The label one step after this row's. `even_row` is followed by exactly one step."""
    pandas = sys.modules["pandas"]
    if unit == "months":
        return index[row] + (
            pandas.offsets.MonthEnd(spacing) if index.is_month_end.all() else pandas.DateOffset(months=spacing)
        )
    if unit == "weekdays":
        return index[row] + pandas.offsets.BDay(spacing)
    return index[row] + (index[even_row + 1] - index[even_row])


def _first_absent(index: Labels) -> object:
    """Of a rising index that keeps to a regular grid, but for some places. None if there is no grid, or it is full."""
    found = []
    for times, unit in _scales(index):
        if not (spacing := (intervals := np.diff(times)).min()) > 0:
            continue
        steps = np.round(intervals / spacing)
        if (abs(intervals / spacing - steps) > JITTER * (steps if not unit else 0)).any():
            continue
        if steps.max() == 1:
            return None
        if np.argmax(np.unique(steps, return_counts=True)[1]) == 0:  # one step is the commonest interval
            found.append((steps.sum(), int(np.argmax(steps > 1)), int(spacing), unit, int(np.argmin(steps))))
    return _following(index, *min(found, key=lambda each: each[0])[1:]) if found else None


def _fault(index: Labels) -> str:
    if is_from(index, "pandas", "MultiIndex"):
        levels = [as_dates(index.get_level_values(level)) for level in range(index.nlevels)]
        times = [level for level in levels if _has_dates(level)]
        if any(not level.is_unique for level in times) or any(
            _has_years(level) and not level.is_monotonic_increasing for level in levels
        ):
            return "has several levels, and seems to stack several series: unstack it, or use fe.panel"
        return _fault(times[0]) if times else ""
    index = as_dates(index)
    if len(index) < 2 or not (_has_dates(index) or index.dtype.kind in "iuf") or index.hasnans:
        return ""
    if not (is_rising := index[1:] > index[:-1]).all():
        if not (_has_dates(index) or (_has_years(index) and index.is_monotonic_decreasing)):
            return ""  # row numbers, as sorting a table leaves them
        row = int(np.argmin(is_rising))
        cure = "give each time one row" if index[row + 1] == index[row] else "use sort_index()"
        return f"does not increase, since {spelled(index[row + 1])} follows {spelled(index[row])}: {cure}"
    if is_from(index, "pandas", "DatetimeIndex") and index.freq is not None:
        return ""
    absent = _first_absent(index)
    return "" if absent is None else f"has no row for {spelled(absent)}: add rows of NaN with asfreq() or reindex()"


def warn_of_uneven_steps(index: Labels) -> None:
    if not is_from(index, "pandas", "Index") or (is_from(index, "pandas", "RangeIndex") and index.step > 0):
        return
    fault = next((found for known, found in _latest if known() is index), None)
    if fault is None:
        _latest[:] = [(weakref.ref(index), fault := _fault(index))]
    if fault:
        warn(f"the rows of y are taken as consecutive steps, but its index {fault}. Or pass a plain array")


def _looks_like_time(axis: Axis) -> bool:
    if str(axis.dimension).lower().removesuffix("s") in TIME_NAMES:
        return True
    if not is_from(index := axis.labels, "pandas", "Index"):
        return False
    index = as_dates(index)
    return _has_dates(index) or (_has_years(index) and len(np.unique(np.diff(index))) == 1)


def warn_if_transposed(name: str, axes: Sequence[Axis], time: int) -> None:
    """If another axis looks like time, and the one that is read as time does not."""
    if len(axes) < 2 or _looks_like_time(axes[time]):
        return
    for axis in axes:
        if _looks_like_time(axis):
            if axis.dimension is None:
                warn(f"the rows of {name} are taken as its steps, but its columns look like times: transpose it")
            else:
                warn(
                    f"the dimension {axes[time].dimension!r} of {name} is taken as time, but {axis.dimension!r} looks "
                    "like it: rename the right one to 'time'"
                )
            return
