"""`fit`: its arguments, and its result."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastest.core.arguments import finite, numbers, position, real
from fastest.core.pickles import stored
from fastest.fitting.curvature import LEFT_TO_GAIN, Verdict
from fastest.fitting.search import search
from fastest.fitting.surface import NO_MODEL, Surface

NEARLY_ZERO = 1e-9


@stored("fit")
class Fit(NamedTuple):
    """`stderr` is `inf` for a parameter that the data do not determine, and NaN at a bound or without convergence."""

    params: np.ndarray
    stderr: np.ndarray
    model: Any
    loglik: float
    converged: bool


def _bounds(bounds: Any, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(bounds, "lb"):  # SciPy's Bounds
        bounds = np.column_stack([bounds.lb, bounds.ub]).repeat(len(start) if np.size(bounds.lb) == 1 else 1, axis=0)
    pairs = np.full((len(start), 2), np.nan) if bounds is None else real("bounds", numbers("bounds", bounds))
    if pairs.shape != (len(start), 2):
        raise ValueError(f"bounds must be {len(start)} (low, high) pairs to match start; got shape {pairs.shape}")
    low, high = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
    if (wrong := low > high).any():
        raise ValueError(f"bounds must have low <= high; {position('bounds', wrong)} is {pairs[wrong][0].tolist()}")
    if (wrong := (start < low) | (start > high)).any():
        raise ValueError(f"start must lie within bounds; {position('start', wrong)} is {start[wrong][0]}")
    return low, high


def _inside(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Off the bounds, and off zero, where a model is often degenerate."""
    nudge = NEARLY_ZERO * np.minimum(np.where(x == 0, 1.0, abs(x)), high - low)
    return np.where(x == high, x - nudge, np.where((x == low) | (x == 0), x + nudge, x))


def _with_signs(x: np.ndarray, low: np.ndarray, builds: Callable[[np.ndarray], bool]) -> np.ndarray:
    """The lower bounds, with 0 for a parameter that gives a model just above zero and none just below: a variance."""
    low = low.copy()
    for i in np.flatnonzero((low < 0) & (x > 0)):
        above, below = x.copy(), x.copy()
        above[i], below[i] = NEARLY_ZERO * x[i], max(-x[i] / 1000, low[i])
        if not builds(below) and builds(above):
            low[i] = 0.0
    return low


def fit(build: Callable[[np.ndarray], Any], y: Any, start: Any, *, bounds: Any = None, u: Any = None) -> Fit:
    """Maximise `build(params).loglik(y)`, summed over trajectories, from the 1-D `start`.

    `bounds` has a (low, high) pair for each parameter, with None for no limit. Parameters for which `build` or
    `loglik` raises `ValueError` are stepped back from. The result has `params`, their `stderr` from the Hessian,
    the `model`, its `loglik`, and `converged`, which says that `params` was checked to be a local maximum.

    >>> noise = lambda params: fe.StateSpace(F=0.0, H=0.0, Q=0.0, R=params[0], P0=0.0)
    >>> result = fe.fit(noise, [1.0, -3.0], start=[1.0])
    >>> result.params.round(3), result.stderr.round(2), result.converged
    (array([5.]), array([5.]), True)
    """
    if not callable(build):
        raise TypeError(f"build must be a function from the parameters to a model; got {type(build).__name__}")
    start = np.atleast_1d(real("start", finite("start", start)))
    if start.ndim > 1 or not start.size:
        raise ValueError(f"start must be a 1-D array of at least one parameter; got shape {start.shape}")
    low, high = _bounds(bounds, start)
    free, inputs = low < high, {} if u is None else {"u": u}

    def whole(x: np.ndarray, fixed: Any = start) -> np.ndarray:
        params = np.full(len(start), fixed)
        params[free] = x
        return params

    def builds(x: np.ndarray) -> bool:
        try:
            build(whole(x))
        except NO_MODEL:
            return False
        return True

    def loglik(x: np.ndarray) -> float:
        model = build(whole(x))
        if not hasattr(model, "loglik"):
            raise TypeError(f"build must return a model that has loglik; got {type(model).__name__}")
        return float(np.asarray(model.loglik(y, **inputs)).sum())

    low, high = low[free], high[free]
    # The search tries wild parameters on purpose, so what they overflow or diverge is no news.
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        x = _inside(start[free], low, high)
        surface = Surface(loglik, x, _with_signs(x, low, builds), high)
        if not math.isfinite(surface.lowest):
            raise ValueError(f"start must give a finite log-likelihood; got {-surface.lowest}")
        converged, stderr, edge, _ = search(surface) if free.any() else Verdict(True, x, x > 0)
        x, lowest = surface.x, surface.lowest
        if edge.any():
            bound = np.where(edge, np.where(x - surface.low < high - x, surface.low, high), x)
            if abs((there := surface.unbounded(bound)) - lowest) < LEFT_TO_GAIN / 100:
                x, lowest = bound, there
    return Fit(whole(x), whole(stderr, np.nan), build(whole(x)), -lowest, converged)
