"""The pandas index of the steps of data: reading it as dates, and continuing it into a forecast."""

import contextlib
import re
import sys
from typing import Any, TypeAlias

import numpy as np

from fastest.core import extras

Labels: TypeAlias = Any  # a pandas index, or None


def as_dates(index: Labels) -> Labels:
    """A `DatetimeIndex` in place of an index of date objects, or of text in the form 2024-01 or 2024-01-31."""
    pandas = sys.modules["pandas"]
    if index.dtype.kind != "O" or not len(index) or isinstance(index, pandas.PeriodIndex | pandas.MultiIndex):
        return index
    is_text = isinstance(index[0], str) and re.match(r"\d{4}-\d\d\b", index[0])
    if is_text or index.inferred_type == "date":
        with contextlib.suppress(TypeError, ValueError):
            return pandas.to_datetime(index, format="ISO8601" if is_text else None)
    return index


def spelled(label: object) -> str:
    """A label in a message."""
    return str(label).removesuffix(" 00:00:00")


def continued(index: Labels, length: int) -> Labels:
    """A regular index continued to `length` labels. None if it has no rule."""
    pandas = sys.modules["pandas"]
    if not len(index) or isinstance(index, pandas.MultiIndex) or index.hasnans:
        return None
    if isinstance(index, pandas.RangeIndex):
        return pandas.RangeIndex(index.start, index.start + length * index.step, index.step)
    if index.inferred_type == "date":
        dates = continued(pandas.DatetimeIndex(index), length)
        return None if dates is None else pandas.Index(dates.date)
    if isinstance(index, pandas.DatetimeIndex | pandas.TimedeltaIndex):
        frequency = index.freq or type(index)(index.copy(deep=True), freq="infer").freq
        make = pandas.date_range if isinstance(index, pandas.DatetimeIndex) else pandas.timedelta_range
        return None if frequency is None else make(index[0], periods=length, freq=frequency, unit=index.unit)
    if isinstance(index, pandas.PeriodIndex):
        ordinals = index.asi8 if len(index) > 1 else index.asi8[0] + np.array([0, index.freq.n])
        longer = _progression(ordinals, length)
        return None if longer is None else pandas.PeriodIndex.from_ordinals(longer, freq=index.freq)
    if index.dtype.kind in "iuf":
        longer = _progression(index.to_numpy(float if index.dtype.kind == "f" else np.int64), length)
        return None if longer is None else pandas.Index(longer)
    return None


def _progression(values: np.ndarray, length: int) -> np.ndarray | None:
    """Evenly spaced numbers, continued. Those that are not whole may be even only to a millionth of the spacing."""
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    whole = values.dtype.kind == "i"
    spacing = values[1] - values[0] if whole else (values[-1] - values[0]) / (len(values) - 1)
    if not spacing or (np.abs(np.diff(values) - spacing) > (0 if whole else 1e-6 * abs(spacing))).any():
        return None
    return np.concatenate([values, values[-1] + spacing * np.arange(1, length - len(values) + 1)])


def of_steps(labels: Labels, steps: np.ndarray) -> Labels:
    """The labels of these steps. The steps themselves if there are no labels, or none can be found past their end."""
    pandas = extras.require("pandas", "to_frame")
    if labels is not None and len(steps) and steps.max() >= len(labels):
        longer = continued(labels, int(steps.max()) + 1)
        labels = None if longer is None else longer.rename(labels.name)
    if labels is None:
        return pandas.Index(steps, name="step")
    consecutive = len(steps) and (np.diff(steps) == 1).all()
    return labels[steps[0] : steps[-1] + 1] if consecutive else labels[steps]  # a slice keeps the frequency
