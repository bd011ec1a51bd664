"""Fits with exact gradients, of one series or a fleet, for any `Objective`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.fitting.flat_points import escape_flat_points, follow_valleys
from fastest.fitting.objective import Cost, Task
from fastest.fitting.progress import counting
from fastest.fitting.region import Region, unconstrain
from fastest.fitting.searches import Unconstrained, constrained, descend, has_converged
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.fitting.bounds import BoundsTransform
from fastest.kernels.fitting.state import AT_BOUND, UNDETERMINED

EVALUATIONS = 40  # in a typical search
BLOCK = 512  # series; the last few of a block leave lanes empty
BLOCK_FLOATS = 2**22
RIDGE_GAIN = 1.0  # a smaller gain beyond a margin, with no maximum, is that of a ridge on which roots cancel


class Found(NamedTuple):
    """A row for each series."""

    x: np.ndarray
    params: np.ndarray
    stderr: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray
    needs_check: np.ndarray  # as in `Report`


def standard_errors(by_x: np.ndarray, slope: np.ndarray, C: np.ndarray, status: np.ndarray) -> np.ndarray:
    """From the parameters' derivatives by x, and dx/dz. One that is fixed, or held by a bound, has none."""
    by_z, is_free, at_bound = by_x * slope[:, None], (status == UNDETERMINED)[:, None], (status == AT_BOUND)[:, None]
    size = (abs(by_z) * np.sqrt(abs(C.diagonal(0, 1, 2)))[:, None]).max(axis=-1, keepdims=True)
    scaled = by_z / np.where(size > 0, size, 1.0)  # the square of an error may be beyond float64
    stderr = size[..., 0] * np.sqrt(abs(np.vecdot(scaled @ C, scaled)))
    stderr[((by_z != 0) & is_free).any(axis=-1)] = np.inf
    # With a root on the circle, other partial autocorrelations can change and leave the coefficients as they are.
    stderr[np.isinf(stderr) & ((by_x != 0) & at_bound).any(axis=-1)] = np.nan
    stderr[((by_z != 0) & at_bound).any(axis=-1) | ~by_z.any(axis=-1)] = np.nan
    return stderr


def _maximise(task: Task, transform: BoundsTransform, series: np.ndarray, starts: np.ndarray) -> Found:
    function, p = Unconstrained(task.objective, transform), starts.shape[-1]
    budget = np.where(task.varies[series], 400 + 100 * p, 50 + 10 * p)
    best = descend(function, series, unconstrain(transform, starts), budget)
    escape_flat_points(function, series, best, budget)
    if (best.status == UNDETERMINED).any():
        follow_valleys(function, series, best)
    function.choose(series)
    x, slope = constrained(transform, best.z)
    report = task.objective.report(x)
    converged = has_converged(best) & report.is_accurate
    stderr = standard_errors(report.jacobian, slope, best.C, best.status)
    stderr[~converged] = np.nan
    return Found(x, report.params.copy(), stderr, report.loglik, converged, report.needs_check)


@np.errstate(all="ignore")
def maximise(task: Task, transform: BoundsTransform) -> Found:
    """The highest maximum that the starts of each series lead to."""
    found, wider = _maximise(task, transform, np.arange(task.starts.shape[1]), task.starts), task.wider
    if wider is None:
        return found

    def is_at_margin(x: np.ndarray, box: BoundsTransform) -> np.ndarray:
        below, above = transform.low - wider.low, wider.high - transform.high
        return ((x - box.low < 1e-6 * below) & (below > 0) | (box.high - x < 1e-6 * above) & (above > 0)).any(axis=1)

    if len(series := np.flatnonzero(is_at_margin(found.x, transform) & task.varies)):
        again = _maximise(task, wider, series, found.x[None, series])
        again.converged[is_at_margin(again.x, wider)] = False
        again.stderr[~again.converged] = np.nan
        is_higher = again.loglik > found.loglik[series] + np.where(again.converged, 0.01, RIDGE_GAIN)
        for field, new in zip(found, again, strict=True):
            field[series[is_higher]] = new[is_higher]
    return found


def maximise_each(
    count: int, tasks: Callable[[slice], list[Task]], region: Region, transform: BoundsTransform, cost: Cost
) -> Found:
    """Fit a fleet on all threads. `tasks` gives those for a block of its series. One that is in none gets NaN."""
    p, size = len(transform.shape), len(region.low)
    (params, stderr), flags = np.full((2, count, size), np.nan), np.zeros((2, count), bool)
    found = Found(np.full((count, p), np.nan), params, stderr, np.full(count, np.nan), *flags)

    @np.errstate(all="ignore")
    def run(block: slice) -> None:
        for task in tasks(block):
            for whole, part in zip(found, maximise(task, transform), strict=True):
                whole[task.rows] = part
        add(block.stop - block.start)

    floats, nanoseconds = cost.floats + 2 * p * (p + 1), EVALUATIONS * cost.nanoseconds
    most = int(min(BLOCK, BLOCK_FLOATS / floats, max(5e8 / max(nanoseconds, 1), 8 * WIDTH)))
    with counting(count) as add:
        threads.spread(run, count, count * nanoseconds, width=cost.width, most=most)
    return found
