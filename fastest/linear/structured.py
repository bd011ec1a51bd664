"""Large state-space models with a finite prior: when the sequential kernels are quicker than a plan, and their use."""

import numpy as np

from fastest.core.requests import FixedPoint, Likelihood, Request, Smooth
from fastest.kernels.base.matrix import IDENTITY
from fastest.kernels.sequential.backward import SmootherState
from fastest.kernels.sequential.workspace import CANCELLED, DOUBTED, OVERFLOWED
from fastest.linear.job import Job
from fastest.linear.planner import steady_from
from fastest.linear.sequential import NO_LATER_DATA, SequentialFilter

TROUBLE = CANCELLED | DOUBTED | OVERFLOWED  # the planner has the means to cope with these, or to name the cause
UNROLLED_NEW_GAINS = 8  # states and sensors: beyond, an unrolled step on the lanes outgrows the cache of instructions
SETTLING = 400  # steps without gaps or changes in which a plan for a dense model has usually settled


def suits(job: Job, needs_new_gains: bool = False) -> bool:
    """A plan multiplies F out in full, but it serves any number of trajectories, and stops once it has settled.

    A job `needs_new_gains` if each trajectory needs new gains at each step, and no plan need be kept.
    """
    system = job.system
    if system.form.L is not IDENTITY:
        return False
    if not system.is_large:
        return needs_new_gains and job.path.wide and system.states + system.sensors > UNROLLED_NEW_GAINS
    F = system.form.F
    if job.pattern is None or system.sensors > system.states or 4 * np.count_nonzero(F) < F.size:
        return True
    return len(job.y) <= 16 and steady_from(system, job.pattern) + SETTLING > job.steps


def _smooth(sequential: SequentialFilter, lag: int | None) -> SmootherState | None:
    """In segments, the last one first."""
    job, length, starts = sequential.job, max(sequential.segment, lag or 0), [sequential.start]
    for first in range(length, job.steps, length):
        result = sequential.forward(None, slice(first - length, first), starts[-1])
        if result.status & TROUBLE:
            return None
        starts.append(result.end)
    later, last = NO_LATER_DATA, None
    for first, start in reversed(list(zip(range(0, job.steps, length), starts, strict=True))):
        steps, shown = slice(first, min(first + length + (lag or 0), job.steps)), min(length, job.steps - first)
        end, earlier, status = sequential.smooth(steps, shown, job.steps if lag is None else lag, later, start)
        if status & TROUBLE:
            return None
        later, last = earlier if lag is None else later, last or end
    job.x[...] = last.x  # type: ignore[union-attr]
    return later


def estimate(request: Request, job: Job) -> SmootherState | None:
    """What all the data tell of the first step, if the request is to smooth. None if the job is left to the planner."""
    if isinstance(request, FixedPoint) or not (job.steps and len(job.y)):
        return None
    sequential = SequentialFilter(job)
    if isinstance(request, Smooth):
        return _smooth(sequential, request.lag)
    result = sequential.forward(request, slice(0, job.steps))
    if result.status & TROUBLE or not job.looks_finite(request):
        return None
    job.x[...] = result.end.x
    if isinstance(request, Likelihood):
        job.mean += result.loglik
    return NO_LATER_DATA
