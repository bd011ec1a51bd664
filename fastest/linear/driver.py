"""Running an estimator over a batch: through one plan where that is possible, else with a plan for each.

The batch is taken to have the gaps of one typical trajectory, and is not scanned. Those that prove to have
others are run again, planning on the lanes.
"""

import contextlib
from typing import Any

import numpy as np

from fastest.core import memory
from fastest.core.arguments import all_finite
from fastest.core.engine import Batch, Outcome
from fastest.core.errors import EstimationError, Status, failures_are_counted, is_muted, warn
from fastest.core.requests import Filter, Likelihood, Request
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.matrix import IDENTITY
from fastest.kernels.base.path import mapped, select, window
from fastest.linear.estimators import estimate, overflow
from fastest.linear.job import Diagnostics, Job
from fastest.linear.system import System

OWN_PLAN_BYTES = 16 << 20  # for the plans of one block of trajectories
KEPT_PLANS = 8
NOTICEABLE = 1e-6  # a rounding error in a log-likelihood, beyond ten digits of its size


class PlanCache:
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


def typical(y: np.ndarray) -> np.ndarray | None:
    """A trajectory with the gaps that most of the first, the middle and the last have. None if all three differ."""
    if len(y) < 3:
        return y[0] if len(y) else np.zeros(y.shape[1:])
    first, middle, last = (np.isnan(y[i]).tobytes() for i in (0, len(y) // 2, -1))
    return y[0] if first in (middle, last) else y[-1] if middle == last else None


def _prior_states(system: System, count: int) -> np.ndarray:
    x = np.empty((count, 1, system.states, 1))
    x[...] = system.x0
    return x


def _unsound(x: np.ndarray) -> np.ndarray:
    return np.empty(0, int) if all_finite(x) else np.flatnonzero(~np.isfinite(x).all(axis=(1, 2, 3)))


def _with_own_plans(
    request: Request, system: System, y: np.ndarray, mean: np.ndarray, cov: np.ndarray | None, diagnostics: Diagnostics
) -> Status:
    """Plan for each trajectory. A block that fails is halved, until the trajectories at fault stand alone."""
    count, steps = len(y), max(y.shape[1], 1)
    path, status = system.planning_path(count), Status()

    def work(block: slice) -> None:
        pending = [block]  # a function that called itself would keep the arrays until the next garbage collection
        while pending:
            part = select(system, rows := pending.pop())
            x = _prior_states(part, rows.stop - rows.start)
            try:
                estimate(
                    request, Job(part, y[rows], x, mean[rows], select(cov, rows), None, path, diagnostics=diagnostics)
                )
            except EstimationError as error:
                if len(x) == 1:
                    status[rows.start] = str(error)
                else:
                    pending += slice(middle := rows.start + len(x) // 2, rows.stop), slice(rows.start, middle)
            else:
                for i in (rows.start + _unsound(x)).tolist():
                    status[i] = _overflow(select(system, slice(i, i + 1)), y[i : i + 1])

    cost = steps * system.planning_cost * (count / path.width + mean.shape[1] / steps)
    seldom_plans = cov is None and isinstance(request, Filter | Likelihood)
    most = OWN_PLAN_BYTES * (1 + 7 * seldom_plans) // (16 * steps * system.states * (system.sensors + 1))
    threads.spread(work, count, cost, width=WIDTH if system.form.L is IDENTITY else path.width, most=most, fixed=True)
    return status


def _overflow(system: System, y: np.ndarray) -> str:
    """Why the state of one trajectory is not finite."""
    mean, step = np.full((1, y.shape[1], system.targets, 1), np.nan), 0
    with contextlib.suppress(EstimationError):
        estimate(Filter(), Job(system, y, _prior_states(system, 1), mean, None, None, system.planning_path(1)))
        step = int(np.argmin(np.append(np.isfinite(mean).all(axis=(0, 2, 3)), False)))
    return overflow(step)


def _with_shared_plan(
    request: Request, system: System, batch: Batch, plan_cache: PlanCache, diagnostics: Diagnostics
) -> tuple[Outcome, np.ndarray]:
    """Through the plan for the typical gaps. Also returns the trajectories that need plans of their own."""
    y, mean, has_cov = batch
    if (pattern := typical(y)) is None:
        return Outcome(None, {}), np.arange(len(y))
    x = _prior_states(system, len(y))
    blank = np.broadcast_to(0.0, (mean.shape[1], mean.shape[2], mean.shape[2])) if has_cov else None
    job = Job(
        system,
        y,
        x,
        mean,
        blank,
        pattern,
        system.applying_path(len(y)),
        plan_cache.plans(pattern),
        diagnostics=diagnostics,
    )
    try:
        estimate(request, job)
    except EstimationError as error:
        if not len(y):
            raise
        usual = (np.isnan(y) == np.isnan(pattern)).all(axis=(1, 2, 3)) & (job.failed_to_plan or len(y) == 1)
        return Outcome(blank, dict.fromkeys(np.flatnonzero(usual).tolist(), str(error))), np.flatnonzero(~usual)
    return Outcome(job.cov, {}), _unsound(x)


def _solve(request: Request, system: System, batch: Batch, plan_cache: PlanCache, diagnostics: Diagnostics) -> Outcome:
    (y, mean, has_cov), shares_plan = batch, system.shares_plan
    (cov, status, _), atypical = (
        _with_shared_plan(request, system, batch, plan_cache, diagnostics)
        if shares_plan
        else (Outcome(None, {}), np.arange(len(y)))
    )
    if len(atypical) or not shares_plan:
        shared, shape = cov, (mean.shape[1], mean.shape[2], mean.shape[2])
        cov = memory.empty((len(y), *shape), what="a covariance for each trajectory") if has_cov else None
        system = window(system, 0, y.shape[1] + mean.shape[1] + 1)
        if 2 * len(atypical) >= len(y) and not status:
            status = _with_own_plans(request, system, y, mean, cov, diagnostics)
        else:
            own = np.empty((len(atypical), *mean.shape[1:])), np.empty((len(atypical), *shape)) if has_cov else None
            failed = _with_own_plans(request, select(system, atypical), y[atypical], *own, diagnostics)
            status |= {int(atypical[i]): cause for i, cause in failed.items()}
            mean[atypical] = own[0]
            if cov is not None:
                cov[...], cov[atypical] = shared, own[1]
    if type(request) is Likelihood:
        too_large = "the log-likelihood overflows: y is too large for the model's variances"
        status = dict.fromkeys(_unsound(mean).tolist(), too_large) | status
    if status:
        mean[list(status)] = np.nan
    return Outcome(cov, status)


def _in_other_units(system: System) -> System:
    """The same model of y, but for the rounding of all its numbers."""
    units, form = np.sqrt(1.1 + np.arange(system.states) * 0.618 % 1)[:, None], system.form
    form = form._replace(F=units * form.F / units.T, C=form.C / units.T, Q=units * units.T * form.Q, W=units * form.W)
    start = mapped((units * units.T).__mul__, system.start)
    c, x0, diffuse = mapped(units.__mul__, (system.c, system.x0, system.diffuse))
    return system._replace(form=form, c=c, x0=x0, start=start, diffuse=diffuse)


def _lost_digits(system: System, y: np.ndarray) -> np.ndarray:
    """The trajectories whose log-likelihood changes with the rounding."""
    logliks = np.empty((2, len(y), 1, 1, 1))
    for model, loglik in zip((system, _in_other_units(system)), logliks, strict=True):
        _solve(Likelihood(), model, Batch(y, loglik, False), PlanCache(), Diagnostics())
    first, second = logliks.reshape(2, -1)
    return np.flatnonzero(np.isfinite(first) & ~(abs(first - second) <= NOTICEABLE + 1e-10 * abs(first)))


def solve(request: Request, system: System, batch: Batch, plan_cache: PlanCache) -> Outcome:
    """The means of the trajectories that fail are NaN."""
    outcome = _solve(request, system, batch, plan_cache, diagnostics := Diagnostics())
    if failures_are_counted.get() or is_muted.get():
        return outcome
    if diagnostics.contradicted and type(request) is Likelihood:
        warn(
            "the data contradict an exact model: an entry with no noise differs from what the earlier ones make "
            "it. The log-likelihood leaves such entries out, so it is too high; give Q or R some variance"
        )
    if diagnostics.barely_determined:
        warn(
            "the data barely determine the diffuse start: rounding hides a part of it, so the results have lost "
            "digits. Use more steps, fewer diffuse states, or a moderate P0"
        )
    elif diagnostics.shrunk and not outcome.status and len(lost := _lost_digits(system, batch.y)):
        warn(
            f"the results{f' of trajectory {lost[0]}' * (len(batch.y) > 1)} have lost digits to rounding: a variance "
            "grows far beyond the noise, as when an unstable state goes unobserved, or the data barely determine the "
            "start. Leave out such states or gaps"
        )
    return outcome
