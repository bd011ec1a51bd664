"""Pairing two arguments by their labels.

Labels of one kind (dates, numbers or names) are matched. Where that fails there is a warning, and the arguments are
paired by position. So they are, without a warning, if either has no labels or the kinds differ.
"""

import datetime
import numbers
import sys
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from fastest.core.arguments import is_from
from fastest.core.errors import warn
from fastest.core.labels import Labels, as_dates, continued, spelled

Names: TypeAlias = Sequence[Hashable] | None  # the labels of one axis: a pandas index, or a list


class Axis(NamedTuple):
    labels: Names = None
    dimension: Hashable = None  # its name in xarray


Axes: TypeAlias = tuple[Axis, ...]  # of an array; empty if none has labels


def _kind(label: Hashable) -> type:
    if isinstance(label, datetime.date | np.datetime64) or is_from(label, "pandas", "Period"):
        return datetime.date
    return next((kind for kind in (numbers.Number, str, tuple) if isinstance(label, kind)), type(label))


def _are_comparable(a: Names, b: Names) -> bool:
    return a is not None and b is not None and len(a) > 0 and len(b) > 0 and _kind(a[0]) is _kind(b[0])


def _are_equal(a: Labels, b: Labels) -> bool:
    return a is b or (a.equals(b) if hasattr(a, "equals") and hasattr(b, "equals") else list(a) == list(b))


def _positions(given: Labels, wanted: Labels) -> np.ndarray:
    """Where each wanted label is among those given: -1 if it is absent, or there twice."""
    places: dict[Hashable, int] = {}
    for place, label in enumerate(given):
        places[label] = -1 if label in places else place
    return np.array([places.get(label, -1) for label in wanted], int)


def _warn_unmatched(name: str, what: str, label: Hashable, other: str) -> None:
    warn(
        f"{name} has no single {what} for {spelled(label)}, so it is paired with {other} by position. "
        "Give both the same labels, or pass a plain array"
    )


def holds_all(given: Names, wanted: Names) -> bool:
    """Whether every wanted label is among those given."""
    return _are_comparable(given, wanted) and (
        _are_equal(given, wanted) or bool((_positions(given, wanted) >= 0).all())
    )


def series_order(name: str, given: Labels, wanted: Labels, other: str = "y") -> np.ndarray | None:
    """Which of the series of the argument `name` goes with each wanted one. None means by position."""
    if not _are_comparable(given, wanted) or len(given) == 1 or _are_equal(given, wanted):
        return None
    order = _positions(given, wanted)
    if (order >= 0).all():
        return order
    if len(given) == len(wanted):  # other lengths are refused for their shape
        _warn_unmatched(name, "series", wanted[int(np.argmin(order))], other)
    return None


def warn_of_one_series(name: Hashable, series: Labels) -> None:
    """One series is run through every model of a fleet, which is seldom meant if it is one of the fleet's own."""
    if name is not None and series is not None and len(series) > 1 and name in (names := list(series)):
        warn(
            f"y is the one series {name!r}, and it is run through the models of all {len(names):,} series: "
            f"its own result is number {names.index(name)}. Pass the whole table, or a plain array"
        )


def _in_units_of(index: Labels, other: Labels) -> Labels:
    """Dates as periods, if `other` holds periods."""
    if is_from(other, "pandas", "PeriodIndex") and is_from(index, "pandas", "DatetimeIndex"):
        return index.tz_localize(None).to_period(other.freq)
    return index


def _rows(given: Labels, wanted: Labels) -> np.ndarray:
    """`_positions` of two pandas indexes of time."""
    given, wanted = _in_units_of(given, wanted), _in_units_of(wanted, given)
    if given[: len(wanted)].equals(wanted):  # also where labels repeat
        return np.arange(len(wanted))
    if given.dtype.kind == "f" and len(given) > 1 and (spacing := np.diff(given).min()) > 0:
        return given.get_indexer(wanted, "nearest", tolerance=1e-6 * spacing)  # such as 1949 + k / 12, however rounded
    if given.is_unique and not is_from(given, "pandas", "MultiIndex"):
        return given.get_indexer(wanted)
    return _positions(given, wanted)


def _time_indexes(given: Names, wanted: Names) -> tuple[Labels, Labels]:
    """Both as pandas indexes, or None if they are not of one kind."""
    if given is None or wanted is None or (pandas := sys.modules.get("pandas")) is None:
        return None, None
    given, wanted = (as_dates(a if isinstance(a, pandas.Index) else pandas.Index(a)) for a in (given, wanted))
    return (given, wanted) if _are_comparable(given, wanted) else (None, None)


def input_rows(given: Labels, wanted: Labels, steps: int, name: str = "u") -> np.ndarray | None:
    """Which row of u goes with each of `steps` steps, of which the first have the labels `wanted`.

    Later steps continue a regular index, and else take the rows that follow. None means by position.
    """
    given, wanted = _time_indexes(given, wanted)
    if given is None or not 0 < steps <= len(given):  # too few are refused for their shape
        return None
    known = min(len(wanted), steps)
    longer = continued(wanted, steps) if steps > known else None
    labels = wanted[:known] if longer is None else longer
    rows = _rows(given, labels)
    absent = labels[int(np.argmin(rows))] if (rows < 0).any() else None
    if (rows[:known] >= 0).all() and (absent is not None or len(rows) < steps):
        rows = np.append(rows[:known], rows[known - 1] + np.arange(1, steps - known + 1))
        if rows[-1] >= len(given):
            absent, rows = "the steps after y" if absent is None else absent, np.arange(steps)
    if absent is not None:
        _warn_unmatched(name, "row", absent, "y" if (rows < 0).any() or not rows[0] else "the forecast")
    return None if (rows < 0).any() or np.array_equal(rows, np.arange(steps)) else rows


def parameter_rows(name: str, given: Labels, wanted: Labels) -> np.ndarray | None:
    """The rows of a `per_step` parameter from the first step of y on, as far as it reaches. None means by position."""
    given, wanted = _time_indexes(given, wanted)
    if given is None or len(given) < len(wanted) - 1:
        return None
    rows = _rows(given, wanted)
    if (
        len(given) == len(wanted) - 1
        and (  # a value for each move, labelled by where it starts or ends
            given.equals(wanted[:-1]) or given.equals(wanted[1:])
        )
    ):
        return None
    if len(rows) > 1 and rows[-1] < 0 and rows[-2] == len(given) - 1:
        rows = rows[:-1]
    if (rows < 0).any():
        _warn_unmatched(name, "row", wanted[int(np.argmin(rows))], "y")
        return None
    strides = np.unique(np.diff(rows))
    stride = strides[0] if len(strides) == 1 and strides[0] else 1
    rows = np.append(rows, np.arange(rows[-1] + stride, len(given) if stride > 0 else -1, stride))
    return None if np.array_equal(rows, np.arange(len(given))) else rows


def with_series_of(values: np.ndarray, given: Axes, wanted: Axes) -> np.ndarray:
    """The inputs `values`, whose leading axes are `given`, with the dimensions and the series of `wanted`."""
    ours, theirs = [axis.dimension for axis in given], [axis.dimension for axis in wanted]
    if ours and theirs and None not in ours + theirs:
        if set(ours) <= set(theirs) or set(theirs) <= set(ours):
            order = [dimension for dimension in ours if dimension not in theirs] + theirs
            values = np.expand_dims(values, tuple(range(len(order) - len(ours))))
            now = [dimension for dimension in order if dimension not in ours] + ours
            values = values.transpose(*map(now.index, order), -2, -1)
            given = tuple(given[ours.index(dimension)] if dimension in ours else Axis() for dimension in order)
        elif any(ours[::-1].index(name) != theirs[::-1].index(name) for name in set(ours) & set(theirs)):
            warn(f"u has the dimensions {ours} and y has {theirs}, so they are paired by position. Rename those of u")
    for back, (a, b) in enumerate(zip(given[::-1], wanted[::-1], strict=False)):
        if (chosen := series_order("u", a.labels, b.labels)) is not None:
            values = values.take(chosen, axis=-3 - back)
    return values
