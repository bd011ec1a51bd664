"""Checks on the arguments of maps and of their methods, and the layout in which kernels get them."""

import math

import numpy as np
from numpy.typing import DTypeLike

from fastest.core import memory
from fastest.core.arguments import Numbers, finite, increasing, is_from, number, numbers, position, real
from fastest.core.data import refuse_infinity
from fastest.core.labelled import scalar_series, unlabelled
from fastest.core.labels import Labels
from fastest.core.matching import Names
from fastest.kernels.base.matrix import EPSILON
from fastest.kernels.chaos.branches import BRANCH

ADVICE = "use fewer trajectories or samples at a time"
_FARTHEST = 1e50  # widths of the domain; with _WIDTHS, no sum of squares can overflow
_WIDTHS = 1e-100, 1e90


def empty(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    # NumPy refuses huge axes even beside an empty one.
    memory.require(math.prod(max(size, 1) for size in shape) * np.dtype(dtype).itemsize, advice=ADVICE)
    return np.empty(shape, dtype)


def rows(array: np.ndarray) -> np.ndarray:
    """(..., T) as the (trajectories, T) array that kernels take. One that is laid out so already is not copied."""
    if not array.flags.carray:
        array, source = empty(array.shape, array.dtype), array
        array[...] = source
    return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])


def in_row(name: str, row: int, lead: tuple[int, ...]) -> str:
    """One of the `rows` of an argument, as `name[i, j]`."""
    return f"{name}[{', '.join(map(str, np.unravel_index(row, lead)))}]" if lead else name


def parameter(name: str, value: Numbers, low: float, high: float, *, closed: bool) -> float:
    """A number above `low` and below `high`, or equal to `high` if `closed`."""
    result = number(name, value)
    if not (low < result < high or (closed and result == high)):
        raise ValueError(f"{name} must be above {low} and {'at most' if closed else 'below'} {high}; got {result}")
    return result


def noise_variance(value: Numbers) -> float:
    noise = number("noise", value)
    if noise < 0:
        raise ValueError(f"noise is a variance, so it must be at least 0; got {noise}")
    return noise


def resolved_noise(value: Numbers, branches: np.ndarray) -> float:
    """A variance whose deviation is more than what the map takes for a single point."""
    if (noise := noise_variance(value)) < (least := float(branches["tolerance"][0]) ** 2):
        raise ValueError(f"noise must be at least {least:.1e}, or rounding would outweigh it; got {noise}")
    return noise


def initial_branches(value: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The checked edges, and a record for each branch, with only the fields that follow from the edges."""
    edges = increasing("edges", reals("edges", value))
    if len(edges) < 2:
        raise ValueError(f"edges must hold at least the two ends of the domain; got {len(edges)} values")
    low, high = float(edges[0]), float(edges[-1])
    size = max(abs(low), abs(high))
    if not max(_WIDTHS[0], 1e-9 * size) <= high - low <= _WIDTHS[1]:
        raise ValueError(
            f"edges must span from {_WIDTHS[0]} to {_WIDTHS[1]}, and at least 1e-9 of their size; got {low} to {high}"
        )
    branches = np.zeros(len(edges) - 1, BRANCH)
    branches["left"], branches["right"], branches["low"], branches["high"] = edges[:-1], edges[1:], low, high
    branches["rounding"] = np.minimum(32 * EPSILON * size, np.diff(edges) / 4)
    branches["tolerance"] = max(1e-12 * (high - low), 64 * EPSILON * size)
    return edges, branches


def stays_inside(
    branches: np.ndarray, index: np.ndarray, x: np.ndarray, fx: np.ndarray, rounding: Numbers = 0.0
) -> None:
    """Refuse a map whose branches `index` send the points x out of the domain. The three have one shape."""
    low, high, margin = branches["low"][0], branches["high"][0], branches["tolerance"][0] + rounding
    if (bad := ~((low - margin <= fx) & (fx <= high + margin) & np.isfinite(fx))).any():
        fault = f"branch {index[bad][0]} takes {x[bad][0]} to {fx[bad][0]}"
        raise ValueError(f"the map must stay in its domain, {low} to {high}; {fault}")


def reals(name: str, value: Numbers) -> np.ndarray:
    """An array of real numbers that fits in memory, as a memory map or a broadcast view may not."""
    if value is None:
        raise TypeError(f"{name} must hold numbers; got None")
    if isinstance(value, np.ndarray):
        memory.require(16 * value.size, f"the work on {name}", ADVICE)
    return real(name, numbers(name, value))


def points(name: str, value: Numbers, branches: np.ndarray) -> np.ndarray:
    """Points of the domain. Those that rounding has left just outside are moved in."""
    x = finite(name, reals(name, value))
    low, high, margin = branches["low"][0], branches["high"][0], branches["tolerance"][0]
    if (bad := (x < low - margin) | (x > high + margin)).any():
        raise ValueError(f"{name} must be in the map's domain, {low} to {high}; {position(name, bad)} is {x[bad][0]}")
    return np.asarray(np.clip(x, low, high))


def _is_bare(table: Numbers) -> bool:
    """Whether it is a pandas table with no labels at all, which the maps have always read as the array in it."""
    if not is_from(table, "pandas", "DataFrame") or table.shape[1] < 2:
        return False
    return all(is_from(axis, "pandas", "RangeIndex") and axis.name is None for axis in table.axes)


def series(name: str, value: Numbers) -> np.ndarray:
    """(..., T), from an array or a table."""
    array = reals(name, value if _is_bare(value) else scalar_series(name, value))
    if not array.ndim:
        raise ValueError(f"{name} must have shape (..., T); got one number")
    return array


def labels(value: Numbers) -> tuple[Labels, Names]:
    """Those of the steps and of the series, if `series` reads it as a table."""
    if isinstance(value, np.ndarray) or _is_bare(value):
        return None, None
    data = unlabelled("y", value, 1)
    return data.labels, data.names


def observations(value: Numbers, branches: np.ndarray) -> np.ndarray:
    y = series("y", value)
    limit = _FARTHEST * (branches["high"].item(0) - branches["low"].item(0))
    if y.size and (np.fmax.reduce(y, None) > limit or np.fmin.reduce(y, None) < -limit):
        refuse_infinity(y)
        bad = abs(y) > limit
        raise ValueError(f"y must be within {_FARTHEST} widths of the domain; {position('y', bad)} is {y[bad][0]}")
    return y


def symbols(value: Numbers, branches: np.ndarray) -> np.ndarray:
    """An itinerary, (..., length), as integers."""
    given = finite("itinerary", reals("itinerary", value))
    if not given.ndim:
        raise ValueError("itinerary must be a sequence of branches; got one number")
    if (bad := (given < 0) | (given >= len(branches)) | (given != np.floor(given))).any():
        where, last = position("itinerary", bad), len(branches) - 1
        raise ValueError(f"itinerary must hold whole numbers from 0 to {last}; {where} is {given[bad][0]:g}")
    return given.astype(np.intp)


def paired(itinerary: np.ndarray, length: int, name: str, lead: tuple[int, ...]) -> np.ndarray:
    """An itinerary of `length` branches, broadcast against `lead`, the axes of trajectories of another argument."""
    try:
        shape = (*np.broadcast_shapes(lead, itinerary.shape[:-1]), length)
    except ValueError:
        shape = None
    if shape is None or itinerary.shape[-1] != length:
        expected = f"({length},) or {(*lead, length)}" if lead else f"({length},)"
        raise ValueError(f"itinerary must have shape {expected} to match {name}; got {itinerary.shape}")
    out = empty(shape, np.intp)
    out[...] = itinerary
    return out
