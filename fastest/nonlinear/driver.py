"""Running an estimator, or a simulation, over a batch. A trajectory that fails does so alone."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastest import memory
from fastest.data import Data
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import select, window
from fastest.kernels.linear import riccati
from fastest.kernels.nonlinear.belief import DOUBTFUL, Belief
from fastest.kernels.nonlinear.simulate import simulate
from fastest.kernels.random import Streams
from fastest.nonlinear.estimators import innovating
from fastest.nonlinear.job import Job
from fastest.nonlinear.notices import IMPOSSIBLE, report_failures
from fastest.nonlinear.system import System
from fastest.simulation import Request

PARTS = 8  # of each interval, in the simulation of a differential equation
STEPS = 1024  # simulated at a time; even, so that the random numbers do not depend on it


def run(system: System, estimator: Callable[[Job], None], y: np.ndarray, mean: np.ndarray, has_cov: bool) -> Any:
    """Write the means to their table. Returns the covariances or None, and the last beliefs."""
    count, size = len(y), mean.shape[2]
    cov = memory.empty((*mean.shape[:3], size), what="a covariance for each trajectory") if has_cov else None
    memory.require(16 * count * system.states**2, "a covariance for each trajectory", "use fewer of them")
    path, end = system.path(count), system.beliefs(count)

    def job(rows: Any, rule: Any) -> Job:
        return Job(system.part(rows), y[rows], mean[rows], select(cov, rows), select(end, rows), path, rule)

    def work(rows: slice) -> None:
        if system.start.X is ZERO:
            estimator(job(rows, riccati.quick))
            doubtful = rows.start + np.flatnonzero(end.fate[rows] == DOUBTFUL)
            if not len(doubtful):
                return
            again = job(doubtful, riccati.careful)
            estimator(again)
            for whole, part in zip((mean, cov, *end), (again.mean, again.cov, *again.end), strict=True):
                if isinstance(whole, np.ndarray):
                    whole[doubtful] = part
        else:
            estimator(job(rows, riccati.careful))
        end.fate[rows][end.fate[rows] == DOUBTFUL] = IMPOSSIBLE

    reach = getattr(estimator, "keywords", {})  # the estimators that have arguments look back or ahead
    passes = 1 + max(reach.get("ahead", 0), reach.get("lag", 0) % max(y.shape[1], 1))
    system.each(work, count, max(y.shape[1], mean.shape[1]), passes, stores=bool(reach) or estimator is innovating)
    return cov, end


def solve(system: System, estimator: Callable[[Job], None], data: Data, mean: np.ndarray, has_cov: bool) -> Any:
    cov, end = run(system, estimator, data.table, mean, has_cov)
    if end.fate.any():
        data.refuse_infinity()
        report_failures(end.fate)
    return cov


def draw(system: System, request: Request, signal: np.ndarray, y: np.ndarray) -> None:
    """Fill the tables `signal` and `y`."""
    count, steps = y.shape[:2]
    path, parts = system.path(count), 1 if system.setting.span is ZERO else PARTS
    beliefs: Belief = system.beliefs(count)

    def work(rows: slice) -> None:
        first, size = request.first + rows.start, rows.stop - rows.start
        w, v = (Streams(path, request.seed, first, size, purpose) for purpose in (0, 1))
        for start in range(0, steps, STEPS):
            setting, out = window((select(system.setting, rows), (signal[rows], y[rows])), start, start + STEPS)
            length = min(STEPS, steps - start)
            normals = w.normal(length * parts, system.states), v.normal(length, system.sensors)
            path.run(simulate, setting, *normals, steps - 1 - start, select(beliefs, rows), out)

    system.each(work, count, steps, parts)
    report_failures(beliefs.fate)
