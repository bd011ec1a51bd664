"""Means or log-likelihoods without a stored plan, where no other trajectory or call would use it.

Both functions add the log-likelihood to `mean`, or write the filter's means there, and move x on. At anything
unusual they return False, and leave x and the log-likelihood to the planner.
"""

import numpy as np

from fastest.kernels.base import threads
from fastest.kernels.base.aliases import Rule, Table
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import Path, mapped
from fastest.kernels.linear import riccati
from fastest.kernels.linear.direct import filter_directly
from fastest.kernels.scan.matrices import Job
from fastest.kernels.steps import linear
from fastest.linear.system import System


def _rule(system: System) -> Rule:
    return riccati.standard if system.start.X is ZERO else riccati.robust


def scanned(system: System, y: np.ndarray, x: np.ndarray, mean: np.ndarray, is_loglik: bool) -> bool:
    """For trajectories that need new gains at every step."""
    (count, steps, sensors, _), zero = y.shape, np.zeros((1, 1, 1))
    start = linear.State(x, system.start, np.zeros((1, sensors, 1)), zero, zero if is_loglik else None)
    end = mapped(lambda table: np.empty((count, 1, *table.shape[-2:])), start)
    model = linear.Model(_rule(system), system.form, system.c, system.d)
    Job(linear.step, model, y, start, steps, linear.begin).run(count, {} if is_loglik else {"mean": mean}, end)
    if end.faults.any():
        return False
    x[...] = end.x
    if is_loglik:
        mean += end.loglik
    return True


def directly(
    system: System, path: Path, y: np.ndarray, x: np.ndarray, mean: np.ndarray, is_loglik: bool, P: Table = None
) -> bool:
    """For a few trajectories, or for gains that settle. `P` gets the covariance that goes with x."""
    (count, steps, _, _), start = y.shape, system.start
    if not (count and steps):
        return False
    if path.wide:
        start = mapped(lambda a: a if a.ndim == 5 else path.pack(np.broadcast_to(a, (count, *a.shape[-3:]))), start)
    last, total = np.empty(x.shape), np.empty((count, 1, 1, 1))
    out = (last, np.empty((count, 0, system.targets, 1)), total) if is_loglik else (last, mean, total[:, :0])
    args = _rule(system), system.form, system.c, system.d, x, start, y, *out, P
    if not threads.alone(steps * system.planning_cost, path.run, filter_directly, *args):
        return False
    x[...] = last
    if is_loglik:
        mean += total
    return True
