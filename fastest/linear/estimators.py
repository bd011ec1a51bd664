"""Each estimator, as what it does with a job: prepare a plan, then apply it to blocks of trajectories."""

from collections.abc import Callable

import numpy as np

from fastest.kernels.base.path import select, unpack, window
from fastest.kernels.linear.apply import accumulate, affine
from fastest.kernels.linear.project import project
from fastest.linear import covariances
from fastest.linear.job import BLOCK_BYTES, Job
from fastest.linear.planner import Planned, Planner, Wants


def _in_segments(job: Job, wants: Wants, work: Callable[[Job], Planned]) -> None:
    length = job.segment_length(wants)
    if length >= job.steps:
        work(job)
    else:
        for _ in job.run_segments(length, work):
            pass


def _filter(job: Job) -> Planned:
    planned = job.prepare(covariances.filtered)
    job.each(lambda part, _: part.forward(planned.plan, mean=part.mean))
    return planned


def filtering(job: Job) -> None:
    _in_segments(job, Wants(M=True), _filter)


def _plan_density(planner: Planner, _: None) -> Planned:
    return planner.plan(Wants(density=True))


def _add_loglik(job: Job) -> Planned:
    planned = job.prepare(_plan_density)

    def work(part: Job, _: slice) -> None:
        total = part.scratch(1, steps=1)
        total.fill(0.0)
        part.forward(planned.plan, loglik=total)
        part.mean += unpack(total, len(part.y))

    job.each(work)
    return planned


def likelihood(job: Job) -> None:
    """The mean is one number for each trajectory."""
    job.mean[...] = 0.0
    _in_segments(job, Wants(density=True), _add_loglik)


def project_mean(job: Job, first: int, predicted: np.ndarray, ahead: int, observations: bool) -> None:
    """Predict from the states `predicted`, whose row 0 is step `first`."""
    F, C, L, c, d = window(job.system.dynamics, first)
    readout = (affine, C, d) if observations else (affine, L, np.zeros((1, job.mean.shape[2], 1)))
    job.path.run(project, (affine, F, c), readout, predicted, ahead, job.mean)
    sound = np.isfinite(job.x).all(axis=(1, 2, 3))  # the others will be run again
    covariances.require_finite(job.mean if sound.all() else job.mean[sound], first, "the prediction")


def predicting(job: Job, ahead: int, observations: bool) -> None:
    plan = job.prepare(covariances.predicted, ahead, observations, passes=ahead).plan

    def work(part: Job, _: slice) -> None:
        if ahead == 1 and not observations:
            part.forward(plan, mean=part.mean)
        elif part.steps:
            states = part.scratch(part.system.states)
            part.forward(plan, state=states)
            project_mean(part, 0, states, ahead, observations)

    job.each(work, ahead, BLOCK_BYTES)


def innovating(job: Job) -> None:
    predicting(job, 1, True)
    with np.errstate(invalid="ignore"):  # an infinity in y is reported later
        np.subtract(job.y, job.mean, out=job.mean)


def forecasting(job: Job, observations: bool) -> None:
    plan = job.prepare(covariances.forecast, observations, passes=job.mean.shape[1] + 1).plan

    def work(part: Job, _: slice) -> None:
        part.forward(plan)
        project_mean(part, part.steps, part.x, part.mean.shape[1], observations)

    job.each(work, passes=1 + job.mean.shape[1])


def _smooth(job: Job, lag: int, carried: np.ndarray) -> None:
    passes = 2 + (lag if lag < job.steps else 0)
    plan = job.prepare(covariances.lagged, lag, passes=passes).plan

    def work(part: Job, rows: slice) -> None:
        smoother = plan.hindsight, lag, select(carried, rows)
        part.forward(plan, smoother, mean=part.mean, nu=part.reused(part.system.sensors))

    job.each(work, passes)


def smoothing(job: Job, lag: int) -> None:
    """A `lag` of the number of steps gives the fixed-interval smoother."""
    length, lam = job.segment_length(Wants(M=True, hindsight=True)), np.zeros(job.x.shape)
    if length >= job.steps:
        _smooth(job, lag, lam)
        return
    # The plan is too long to keep. Filter once, noting where each segment starts, and plan each again.
    starts = [(part.first, part.x.copy(), part.system.start) for part in job.run_segments(length, _filter)]
    whole = lag >= job.steps
    for first, x, uncertainty in reversed(starts) if whole else starts:
        segment = job.segment(first, first + length + (0 if whole else lag))
        segment.x, segment.system = x, segment.system._replace(start=uncertainty)
        _smooth(segment, lag, lam if whole else np.zeros(lam.shape))


def fixing(job: Job, at: int) -> None:
    planned, gains = job.prepare(covariances.fixed_point, at)

    def work(part: Job, _: slice) -> None:
        nu, filtered = part.scratch(part.system.sensors), np.empty((*part.y.shape[:2], part.system.targets, 1))
        part.forward(planned.plan, mean=filtered, nu=nu)
        part.path.run(accumulate, gains, *window((nu, filtered), at), part.mean)

    job.each(work, 2, BLOCK_BYTES)
