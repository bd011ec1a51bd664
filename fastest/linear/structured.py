"""Large state-space models with a finite prior: when the sequential kernels are quicker than a plan, and their use."""

import numpy as np

from fastest.core.requests import FixedPoint, Likelihood, Request, Smooth
from fastest.kernels.base.matrix import IDENTITY
from fastest.kernels.sequential.backward import Carried
from fastest.kernels.sequential.room import CANCELLED, DOUBTED, OVERFLOWED
from fastest.linear.job import Job
from fastest.linear.planner import steady_from
from fastest.linear.sweeper import NOTHING_CARRIED, Sweeper

TROUBLE = CANCELLED | DOUBTED | OVERFLOWED  # the planner has the means to cope with these, or to name the cause
UNROLLED_RESTLESS = 8  # states and sensors: beyond, an unrolled step on the lanes outgrows the cache of instructions
SETTLING = 400  # steps without gaps or changes in which a plan for a dense model has usually settled


def suits(job: Job, is_restless: bool = False) -> bool:
    """A plan multiplies F out in full, but it serves any number of trajectories, and stops once it has settled.

    A job `is_restless` if each trajectory needs new gains at each step, and no plan need be kept.
    """
    system = job.system
    if system.form.L is not IDENTITY:
        return False
    if not system.is_large:
        return is_restless and job.path.wide and system.states + system.sensors > UNROLLED_RESTLESS
    F = system.form.F
    if job.pattern is None or system.sensors > system.states or 4 * np.count_nonzero(F) < F.size:
        return True
    return len(job.y) <= 16 and steady_from(system, job.pattern) + SETTLING > job.steps


def _smooth(sweeper: Sweeper, lag: int | None) -> Carried | None:
    """In segments, the last one first."""
    job, length, starts = sweeper.job, max(sweeper.segment, lag or 0), [sweeper.start]
    for first in range(length, job.steps, length):
        swept = sweeper.forward(None, slice(first - length, first), starts[-1])
        if swept.met & TROUBLE:
            return None
        starts.append(swept.end)
    later, last = NOTHING_CARRIED, None
    for first, start in reversed(list(zip(range(0, job.steps, length), starts, strict=True))):
        steps, shown = slice(first, min(first + length + (lag or 0), job.steps)), min(length, job.steps - first)
        end, earlier, met = sweeper.smooth(steps, shown, job.steps if lag is None else lag, later, start)
        if met & TROUBLE:
            return None
        later, last = earlier if lag is None else later, last or end
    job.x[...] = last.x  # type: ignore[union-attr]
    return later


def estimate(request: Request, job: Job) -> Carried | None:
    """What all the data tell of the first step, if the request is to smooth. None if the job is left to the planner."""
    if isinstance(request, FixedPoint) or not (job.steps and len(job.y)):
        return None
    sweeper = Sweeper(job)
    if isinstance(request, Smooth):
        return _smooth(sweeper, request.lag)
    swept = sweeper.forward(request, slice(0, job.steps))
    if swept.met & TROUBLE or not job.looks_finite(request):
        return None
    job.x[...] = swept.end.x
    if isinstance(request, Likelihood):
        job.mean += swept.loglik
    return NOTHING_CARRIED
