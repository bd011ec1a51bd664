"""Each estimator, as what it does with a job: prepare a plan, then apply it to blocks of trajectories."""

from collections.abc import Callable

import numpy as np

from fastest.core.requests import Filter, FixedPoint, Forecast, Innovations, Likelihood, Predict, Request, Smooth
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


def project_mean(job: Job, first: int, predicted: np.ndarray, ahead: int, observations: bool) -> None:
    """Predict from the states `predicted`, whose row 0 is step `first`."""
    F, C, L, c, d = window(job.system.dynamics, first)
    readout = (affine, C, d) if observations else (affine, L, np.zeros((1, job.mean.shape[2], 1)))
    job.path.run(project, (affine, F, c), readout, predicted, ahead, job.mean)
    sound = np.isfinite(job.x).all(axis=(1, 2, 3))  # the others will be run again
    covariances.require_finite(job.mean if sound.all() else job.mean[sound], first, "the prediction")


def _predict(job: Job, ahead: int, observations: bool) -> None:
    plan = job.prepare(covariances.predicted, ahead, observations, passes=ahead).plan

    def work(part: Job, _: slice) -> None:
        if ahead == 1 and not observations:
            part.forward(plan, mean=part.mean)
        elif part.steps:
            states = part.scratch(part.system.states)
            part.forward(plan, state=states)
            project_mean(part, 0, states, ahead, observations)

    job.each(work, ahead, BLOCK_BYTES)


def _forecast(job: Job, observations: bool) -> None:
    plan = job.prepare(covariances.forecast, observations, passes=job.mean.shape[1] + 1).plan

    def work(part: Job, _: slice) -> None:
        part.forward(plan)
        project_mean(part, part.steps, part.x, part.mean.shape[1], observations)

    job.each(work, passes=1 + job.mean.shape[1])


def _pass_over(job: Job) -> Planned:
    planned = job.prepare(covariances.forecast, False)
    job.each(lambda part, _: part.forward(planned.plan))
    return planned


def _planned_again(job: Job, length: int, overlap: int) -> list[Job]:
    """For a plan too long to keep: filter once, and return segments that know where they start."""
    segments = []
    for part in job.run_segments(length, _pass_over):
        segment = job.segment(part.first, part.first + length + overlap)
        segment.x, segment.system = part.x.copy(), segment.system._replace(start=part.system.start)
        segments.append(segment)
    return segments


def _smooth(job: Job, lag: int, carried: np.ndarray) -> None:
    passes = 2 + (lag if lag < job.steps else 0)
    plan = job.prepare(covariances.lagged, lag, passes=passes).plan

    def work(part: Job, rows: slice) -> None:
        smoother = plan.hindsight, lag, select(carried, rows)
        part.forward(plan, smoother, mean=part.mean, nu=part.reused(part.system.sensors))

    job.each(work, passes)


def _smooth_in_segments(job: Job, lag: int) -> None:
    """A `lag` of the number of steps gives the fixed-interval smoother."""
    length, lam = job.segment_length(Wants(M=True, hindsight=True)), np.zeros(job.x.shape)
    if length >= job.steps:
        _smooth(job, lag, lam)
        return
    whole = lag >= job.steps
    segments = _planned_again(job, length, 0 if whole else lag)
    for segment in reversed(segments) if whole else segments:
        _smooth(segment, lag, lam if whole else np.zeros(lam.shape))


def _fix(job: Job, at: int, earlier: np.ndarray | None = None) -> np.ndarray:
    """With `earlier`, the first row of the mean is already known."""
    planned, gains, X = job.prepare(covariances.fixed_point, at, earlier)

    def work(part: Job, _: slice) -> None:
        nu, filtered = part.scratch(part.system.sensors), np.empty((*part.y.shape[:2], part.system.targets, 1))
        part.forward(planned.plan, mean=filtered, nu=nu)
        start = window(filtered, at) if earlier is None else part.mean
        part.path.run(accumulate, gains, window(nu, at), start, part.mean)

    job.each(work, 2, BLOCK_BYTES)
    return X


def _fix_in_segments(job: Job, at: int) -> None:
    length, earlier = job.segment_length(Wants(M=True, hindsight=True, filtered=True)), None
    if length >= job.steps:
        _fix(job, at)
        return
    for segment in _planned_again(job, length, 1):
        if (stop := segment.first + segment.steps) > at:
            segment.mean = job.mean[:, max(segment.first - at, 0) : stop - at]
            earlier = _fix(segment, max(at - segment.first, 0), earlier)


def estimate(request: Request, job: Job) -> None:
    match request:
        case Filter():
            _in_segments(job, Wants(M=True), _filter)
        case Likelihood():
            job.mean[...] = 0.0
            _in_segments(job, Wants(density=True), _add_loglik)
        case Predict(ahead, observations):
            _predict(job, ahead, observations)
        case Innovations():
            _predict(job, 1, True)
            with np.errstate(invalid="ignore"):  # an infinity in y is reported later
                np.subtract(job.y, job.mean, out=job.mean)
        case Forecast(_, observations):
            _forecast(job, observations)
        case Smooth(lag):
            _smooth_in_segments(job, job.steps if lag is None else lag)
        case FixedPoint(at):
            _fix_in_segments(job, at)


def overflow(step: int) -> str:
    return (
        f"the estimate of {{trajectory}} overflows at step {step}: an unstable part of the model is not observed, "
        "or the data are too large"
    )
