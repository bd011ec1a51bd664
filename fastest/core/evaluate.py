"""Calling a user's function of time: once on whole arrays if it can take them, else point by point."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from fastest.core.arguments import Numbers, numbers

OfTime: TypeAlias = Callable[..., Numbers]  # a user's function of one time, or of two
PROBES = 7


def _at(name: str, function: OfTime, point: list[float]) -> np.ndarray:
    try:
        value = function(*point)
    except OverflowError:
        value = np.inf
    except Exception as error:
        raise ValueError(f"{name}({', '.join(map(str, point))}) raised {type(error).__name__}: {error}") from error
    if value is None:
        raise TypeError(f"{name} must return numbers; got None")
    return numbers(f"the value of {name}", value)


def _pointwise(name: str, function: OfTime, points: np.ndarray) -> np.ndarray:
    values = [_at(name, function, point) for point in points.tolist()]
    shape = values[0].shape
    for point, value in zip(points, values, strict=True):
        if value.shape != shape and (value.ndim or np.isfinite(value)):
            raise ValueError(f"{name} must keep one shape; it has {shape}, then {value.shape} at {point[0]}")
    return np.array([value[()] if value.shape == shape else np.broadcast_to(value, shape) for value in values])


def evaluate(name: str, function: OfTime, *times: np.ndarray) -> np.ndarray:
    """The values at each of the times, along the first axis. They may have overflowed."""
    points = np.stack(times, axis=1)
    with np.errstate(all="ignore"):
        if len(points) <= PROBES:
            return _pointwise(name, function, points)
        probes = np.linspace(0, len(points) - 1, PROBES).astype(int)
        expected = _pointwise(name, function, points[probes])
        shape = (len(points), *expected.shape[1:])
        try:
            whole = numbers(name, function(*[t.copy() for t in times]))
        except Exception:
            return _pointwise(name, function, points)
        # Time may come out as the last axis, as the first, or not at all. The probes tell which.
        guess = np.broadcast_to(whole, shape) if whole.shape == shape[1:] else np.moveaxis(np.atleast_1d(whole), -1, 0)
        for values in (guess, whole):
            if values.shape == shape and np.allclose(values[probes], expected, rtol=1e-12, atol=0, equal_nan=True):
                return values
        return _pointwise(name, function, points)
