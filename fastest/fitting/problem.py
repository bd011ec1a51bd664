"""The arguments of `fit`, checked: where its parameters may lie, and where they start."""

from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Numbers, finite, numbers, position, real
from fastest.core.errors import is_muted, setting
from fastest.fitting.family import Family, region_of, require_valid
from fastest.fitting.region import Region
from fastest.fitting.surface import NO_MODEL
from fastest.fitting.traced_model import Build

NEARLY_ZERO = 1e-9


class Problem(NamedTuple):
    build: Build
    region: Region
    start: np.ndarray | None  # points of the region: one row, or one for each series. A family may choose
    y: Numbers
    u: Numbers


def _bounds(bounds: Numbers, size: int) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(bounds, "lb"):  # SciPy's Bounds
        bounds = np.column_stack([bounds.lb, bounds.ub]).repeat(size if np.size(bounds.lb) == 1 else 1, axis=0)
    if bounds is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    pairs = real("bounds", numbers("bounds", bounds))
    if pairs.shape != (size, 2):
        raise ValueError(f"bounds must be {size} (low, high) pairs, one for each parameter; got shape {pairs.shape}")
    low, high = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
    if (wrong := (low > high) | (low == np.inf) | (high == -np.inf)).any():
        raise ValueError(f"bounds must have low <= high; {position('bounds', wrong)} is {pairs[wrong][0].tolist()}")
    return low, high


def _start(start: Numbers, family: Family | None, each: bool) -> np.ndarray:
    if start is None:
        raise TypeError("start is needed, unless build is one of fastest.families")
    start = np.atleast_1d(real("start", finite("start", start)))
    if start.ndim > 1 + each or not start.size:
        rows = ", or a row of them for each series" * each
        raise ValueError(f"start must be a 1-D array of at least one parameter{rows}; got shape {start.shape}")
    if family and start.shape[-1] != len(family.names):
        raise ValueError(f"start must hold {', '.join(family.names)}; got shape {start.shape}")
    return start


def _inside(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Off the bounds, and off zero, where a model is often degenerate."""
    nudge = NEARLY_ZERO * np.minimum(np.where(x == 0, 1.0, abs(x)), high - low)
    return np.where(x == high, x - nudge, np.where((x == low) | (x == 0), x + nudge, x))


def _with_signs(build: Build, params: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The lower bounds, with 0 for a parameter that gives a model just above zero and none just below: a variance."""

    def builds(i: int, value: float) -> bool:
        try:
            build(np.where(np.arange(len(low)) == i, value, params[0]))
        except NO_MODEL:
            return False
        return True

    low = low.copy()
    with np.errstate(all="ignore"), setting(is_muted, True):
        for i in np.flatnonzero((low < 0) & (low < high) & (params > 0).all(axis=0)).tolist():
            if not builds(i, max(-params[0, i] / 1000, low[i])) and builds(i, NEARLY_ZERO * params[0, i]):
                low[i] = 0.0
    return low


def read_problem(build: Build, y: Numbers, start: Numbers, bounds: Numbers, u: Numbers, each: bool) -> Problem:
    family = build if isinstance(build, Family) else None
    start = None if family and start is None else _start(start, family, each)
    low, high = _bounds(bounds, len(family.names) if family else start.shape[-1])
    if start is not None and (wrong := (start < low) | (start > high)).any():
        raise ValueError(f"start must lie within bounds; {position('start', wrong)} is {start[wrong][0]}")
    if family:
        region = region_of(family, tuple(low), tuple(high))
        if start is not None:
            require_valid(family, start)
            start = _inside(region.points(np.atleast_2d(start)), *region.box)
        return Problem(build, region, start, y, u)
    start = _inside(np.atleast_2d(start), low, high)
    region = Region(tuple(_with_signs(build, start, low, high)), tuple(high))
    return Problem(build, region, start[:, region.free], y, u)


def start_of(problem: Problem, row: int = 0) -> np.ndarray:
    """Where that series starts. A family that chooses gets here only if no parameter is free."""
    return np.zeros(0) if problem.start is None else problem.start[row % len(problem.start)]
