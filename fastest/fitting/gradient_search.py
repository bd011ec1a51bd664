"""Fits with exact gradients. Each round evaluates all the searches that are still going, in one call."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.fitting.objective import Cost, Objective, Task
from fastest.fitting.progress import counting
from fastest.fitting.region import Region, unconstrain
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.fitting.bounds import UNBOUNDED, BoundsTransform, constrain
from fastest.kernels.fitting.descent import advance
from fastest.kernels.fitting.hessian import FLAT
from fastest.kernels.fitting.state import AT_BOUND, CONVERGED, UNDETERMINED, Search, new_searches

EVALUATIONS = 40  # in a typical search
BLOCK = 512  # series; the last few of a block leave lanes empty
BLOCK_FLOATS = 2**22
LONGEST = 1e15  # the square of a valley's length, in its widths, beyond which its slope is rounding
TIE = 1e-4  # a search that has converged beats one that is only so much higher


class Found(NamedTuple):
    """A row for each series."""

    x: np.ndarray
    params: np.ndarray
    stderr: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray
    needs_check: np.ndarray  # as in `Report`


def _constrained(transform: BoundsTransform, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x and dx/dz."""
    x, slope = np.empty(z.shape), np.empty(z.shape)
    constrain(transform, z, x, slope)
    return x, slope


class Unconstrained:
    """The objective in the coordinates z, for searches that belong to these `series`."""

    def __init__(self, objective: Objective, transform: BoundsTransform, series: np.ndarray) -> None:
        self.objective, self.transform, self.series = objective, transform, series

    def choose(self, searches: np.ndarray) -> None:
        self.objective.choose(self.series[searches])

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, slope = _constrained(self.transform, z)
        f, g = self.objective(x)
        return f, g * slope


class Rotated:
    """The objective of some `searches`, each in coordinates w of its own: z = origin + w axes."""

    def __init__(self, function: Unconstrained, searches: np.ndarray, origin: np.ndarray, axes: np.ndarray) -> None:
        self.transform, self._function, self._all = function.transform, function, (searches, origin, axes)

    def choose(self, searches: np.ndarray) -> None:
        chosen, self._origin, self._axes = (a[searches] for a in self._all)
        self._function.choose(chosen)

    def __call__(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, g = self._function(self._origin + (w[:, None] @ self._axes)[:, 0])
        return f, np.vecdot(self._axes, g[:, None])


def _descend(function: Unconstrained | Rotated, z: np.ndarray, budget: np.ndarray | int, count: int) -> Search:
    """Run a search from each row of z. Those that are a multiple of `count` apart belong to one series."""
    searches, active, going = new_searches(z, budget), np.arange(len(z)), 0
    work = np.empty((3, z.shape[1], z.shape[1]))
    while len(active):
        if going != len(active):
            function.choose(active)
        going, found = len(active), function(searches.trial[active])
        active = active[: advance(searches, count, active, function.transform.shape, found, work)]
    return searches


def _follow_valleys(function: Unconstrained, searches: Search, ended: np.ndarray) -> None:
    """Search again along the axes of a valley that seemed flat, as that of a mean beside the calendar year does.

    The result is kept if it confirms the first. A valley that bends looks far steeper along a straight line.
    """
    is_open = function.transform.shape == UNBOUNDED
    (at,), (p,) = is_open.nonzero(), is_open.shape
    flat, curvatures = searches.status[ended][:, at] == UNDETERMINED, abs(searches.H[ended][:, at, at])
    if not (chosen := (flat.sum(axis=1) > 1) & (curvatures > 0).all(axis=1)).any():
        return
    ended, flat, units = ended[chosen], flat[chosen], curvatures[chosen, None] ** -0.5
    H = searches.H[np.ix_(ended, at, at)] * units * units.mT
    values, vectors = np.linalg.eigh((H + H.mT) / 2)
    axes, origin = np.tile(np.eye(p), (len(ended), 1, 1)), searches.z[ended] * is_open
    axes[:, at[:, None], at] = vectors.mT * units / np.sqrt(np.maximum(abs(values), 1 / LONGEST))[..., None]
    again = _descend(Rotated(function, ended, origin, axes), searches.z[ended] - origin, 20 * p, len(ended))
    C = axes.mT @ again.C @ axes
    length = C[:, at, at] / units[:, 0] ** 2
    kept = (~flat | ((length > 0.01 / FLAT) & (length < LONGEST))).all(axis=1) & (again.scalars["phase"] == CONVERGED)
    kept &= (again.status[:, at] != UNDETERMINED).all(axis=1)
    z = origin + (again.z[:, None] @ axes)[:, 0]
    for field, new in ((searches.z, z), (searches.C, C), (searches.status, again.status)):
        field[ended[kept]] = new[kept]


def _standard_errors(jacobian: np.ndarray, C: np.ndarray, status: np.ndarray) -> np.ndarray:
    """From the parameters' derivatives by z. One that is fixed, or depends on a coordinate at a bound, has none."""
    depends = jacobian != 0
    stderr = np.sqrt(abs(((jacobian @ C) * jacobian).sum(axis=-1)))
    stderr[(depends & (status == UNDETERMINED)[:, None]).any(axis=-1)] = np.inf
    stderr[(depends & (status == AT_BOUND)[:, None]).any(axis=-1) | ~depends.any(axis=-1)] = np.nan
    return stderr


@np.errstate(all="ignore")
def maximise(task: Task, transform: BoundsTransform) -> Found:
    """The highest maximum that the starts of each series lead to."""
    objective, (starts, count, p) = task.objective, task.starts.shape
    function = Unconstrained(objective, transform, np.tile(np.arange(count), starts))
    budget = np.where(task.varies, 400 + 100 * p, 50 + 10 * p)[function.series]
    searches = _descend(function, unconstrain(transform, task.starts.reshape(-1, p)), budget, count)
    converged = searches.scalars["phase"] == CONVERGED
    best = (searches.scalars["f"] - TIE * converged).reshape(-1, count).argmin(axis=0) * count + np.arange(count)
    if (searches.status == UNDETERMINED).any():
        _follow_valleys(function, searches, best[converged[best]])
    function.choose(best)
    x, slope = _constrained(transform, searches.z[best])
    report = objective.report(x)
    converged = converged[best] & report.is_accurate
    stderr = _standard_errors(report.jacobian * slope[:, None], searches.C[best], searches.status[best])
    stderr[~converged] = np.nan
    return Found(x, report.params, stderr, report.loglik, converged, report.needs_check)


def maximise_each(
    count: int, tasks: Callable[[slice], list[Task]], region: Region, transform: BoundsTransform, cost: Cost
) -> Found:
    """Fit a fleet on all threads. `tasks` gives those that cover a block of its series."""
    p, size = len(transform.shape), len(region.low)
    (params, stderr), flags = np.empty((2, count, size)), np.empty((2, count), bool)
    found = Found(np.empty((count, p)), params, stderr, np.empty(count), *flags)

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
