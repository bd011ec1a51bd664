"""Running an estimator over a batch: through one plan where that is possible, else with a plan for each.

The batch is taken to have the gaps of one typical trajectory, and is not scanned. Those that prove to have
others are run again, planning on the lanes.
"""

from collections.abc import Callable
from math import isfinite
from typing import Any

import numpy as np

from fastest import memory
from fastest.data import Data
from fastest.errors import EstimationError
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import Path, mapped, select, window
from fastest.kernels.linear import riccati
from fastest.kernels.linear.likelihood import series_loglik
from fastest.linear.estimators import filtering
from fastest.linear.job import Job
from fastest.linear.system import System

Estimator = Callable[[Job], None]

OWN_PLAN_BYTES = 16 << 20  # for the plans of one block of trajectories
KEPT_PLANS = 8


class Memo:
    """A model's latest plans: those of a few estimators, for one length and pattern of gaps."""

    def __init__(self) -> None:
        self._latest: tuple[Any, dict[Any, Any]] = (None, {})

    def plans(self, pattern: np.ndarray) -> dict[Any, Any]:
        gaps = np.isnan(pattern).tobytes()
        known, plans = self._latest
        if known != gaps or len(plans) > KEPT_PLANS:
            plans = {}
            self._latest = gaps, plans
        return plans


def _typical(y: np.ndarray) -> np.ndarray:
    """A trajectory with the gaps that most of the first, the middle and the last have."""
    if len(y) < 3:
        return y[0] if len(y) else np.zeros(y.shape[1:])
    return y[-1] if np.array_equal(np.isnan(y[len(y) // 2]), np.isnan(y[-1])) else y[0]


def _prior_states(system: System, count: int) -> np.ndarray:
    x = np.empty((count, 1, system.states, 1))
    x[...] = system.x0
    return x


def _unsound(x: np.ndarray) -> np.ndarray | None:
    sound = np.isfinite(x)
    return None if sound.all() else np.flatnonzero(~sound.all(axis=(1, 2, 3)))


def _apart(system: System, estimator: Estimator, y: np.ndarray, mean: np.ndarray, cov: Any) -> np.ndarray:
    """Plan for each trajectory, and return the final states. The blocks do not depend on the threads."""
    count, steps = len(y), max(y.shape[1], 1)
    path, x = system.planning_path(count), _prior_states(system, count)
    width = WIDTH if path.wide else 1
    group_cost = steps * system.planning_cost
    fitting = OWN_PLAN_BYTES // (16 * width * steps * system.states * (system.sensors + 1))
    groups = min(fitting, max(count // (4 * width), int(1e6 / group_cost)))

    def work(rows: slice) -> None:
        part = select(system, rows)
        part = part._replace(form=mapped(path.pack, part.form), start=mapped(path.pack, part.start))
        estimator(Job(part, y[rows], x[rows], mean[rows], select(cov, rows), None, path))

    cost = group_cost * (count / width + mean.shape[1] / steps)
    threads.each(work, threads.blocks(count, max(groups, 1) * width), cost)
    return x


def _overflow(system: System, y: np.ndarray, trajectory: int) -> EstimationError:
    rows, mean = slice(trajectory, trajectory + 1), np.full((1, y.shape[1], system.targets, 1), np.nan)
    _apart(select(system, rows), filtering, y[rows], mean, None)
    step = np.argmin(np.append(np.isfinite(mean).all(axis=(0, 2, 3)), False))
    return EstimationError(
        f"the estimate of trajectory {trajectory} overflows at step {step}: an unstable part of the model is "
        "not observed, or the data are too large"
    )


def lone_loglik(system: System, y: np.ndarray, total: np.ndarray) -> bool:
    """Try the short way for one trajectory. It gives way to `solve` at anything unusual, bad input included."""
    total.fill(0.0)
    start = system.start
    rules = None if start.R is ZERO else riccati.diffuse, riccati.quick if start.X is ZERO else riccati.careful
    arguments = *rules, (system.form, (system.c, system.d), (system.x0, start)), y, system.constant_from, total

    def work(path: Path) -> bool:
        return path.run(series_loglik, *arguments)

    return threads.each(work, [system.planning_path(1)], y.shape[1] * system.planning_cost)[0] and isfinite(
        total.item()
    )


def solve(system: System, estimator: Estimator, data: Data, mean: np.ndarray, has_cov: bool, memo: Memo) -> Any:
    """Write the means to their table. Returns the covariances, shared or by trajectory, or None."""
    y, shape = data.table, (mean.shape[1], mean.shape[2], mean.shape[2])
    shared, stray = None, None
    if system.shares_plan:
        pattern, x = _typical(y), _prior_states(system, len(y))
        blank = np.broadcast_to(0.0, shape) if has_cov else None
        job = Job(system, y, x, mean, blank, pattern, system.applying_path(len(y)), memo.plans(pattern))
        estimator(job)
        shared, stray = job.cov, _unsound(x)
        if stray is None:
            return shared
    cov = memory.empty((len(y), *shape), what="a covariance for each trajectory") if has_cov else None
    system = window(system, 0, y.shape[1] + mean.shape[1] + 1)
    if stray is None or 2 * len(stray) > len(y):
        stray = _unsound(_apart(system, estimator, y, mean, cov))
    else:
        own_mean, own_cov = np.empty((len(stray), *mean.shape[1:])), np.empty((len(stray), *shape)) if has_cov else None
        failed = _unsound(_apart(select(system, stray), estimator, y[stray], own_mean, own_cov))
        mean[stray] = own_mean
        if cov is not None:
            cov[...], cov[stray] = shared, own_cov
        stray = None if failed is None else stray[failed]
    if stray is not None:
        data.refuse_infinity()
        raise _overflow(system, y, int(stray[0]))
    return cov
