"""Each estimator, as what it does with a job: prepare a plan, then apply it to blocks of trajectories."""

from collections.abc import Callable

import numpy as np

from fastest.core.parameters import with_steps
from fastest.core.requests import Filter, FixedPoint, Forecast, Innovations, Likelihood, Predict, Request, Smooth
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import mapped, select, unpack, window
from fastest.kernels.linear.apply import accumulate, affine
from fastest.kernels.linear.form import Plan
from fastest.kernels.linear.project import project
from fastest.kernels.sequential.backward import SmootherState
from fastest.kernels.sequential.information import AGREEMENT
from fastest.linear import covariances, diffuse, structured, unplanned
from fastest.linear.job import BLOCK_BYTES, Job
from fastest.linear.planner import FIRST_RUN, Planned, Planner, Wants
from fastest.linear.sequential import NO_LATER_DATA, NONE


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


def _is_contradicted(plan: Plan, y: np.ndarray, nu: np.ndarray) -> bool:
    """Whether an entry that the others determine is not what they say."""
    T, w, seen = (with_steps(unpack(table, len(y)), y.shape[1]) for table in (*plan.density[:2], plan.gains.seen))
    with np.errstate(invalid="ignore", over="ignore"):
        terms = abs(T) @ np.fmax.reduce(abs(y) + abs(nu), axis=1, keepdims=True, initial=0.0)
        return bool(((abs(T @ nu) > AGREEMENT * terms) & (seen > 0) & (w == 0)).any())


def _add_loglik(job: Job) -> Planned:
    plan = (planned := job.prepare(_plan_density)).plan
    ignores = job.system.start.X is not ZERO and ((plan.gains.seen > 0) & (plan.density.w == 0)).any()

    def work(part: Job, _: slice) -> None:
        total, nu = part.scratch(1, steps=1), part.scratch(part.system.sensors) if ignores else None
        total.fill(0.0)
        part.forward(plan, loglik=total, nu=nu)
        part.mean += unpack(total, len(part.y))
        if nu is not None and _is_contradicted(plan, part.y, unpack(nu, len(part.y))):
            part.diagnostics.contradicted = True

    job.each(work, block_bytes=BLOCK_BYTES if ignores else 1 << 62)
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
        start = part.first - job.first
        segment = job.segment(start, start + length + overlap)
        segment.x, segment.system = part.x.copy(), segment.system._replace(start=part.system.start)
        segments.append(segment)
    return segments


def _smooth(job: Job, lag: int, carried: np.ndarray) -> Planned:
    passes = 2 + (lag if lag < job.steps else 0)
    planned = job.prepare(covariances.lagged, lag, passes=passes)
    plan = planned.plan

    def work(part: Job, rows: slice) -> None:
        smoother = plan.smoother_gains, lag, select(carried, rows)
        part.forward(plan, smoother, mean=part.mean, nu=part.reused(part.system.sensors))

    job.each(work, passes)
    return planned


def _smooth_in_segments(job: Job, lag: int) -> SmootherState:
    """A `lag` of the number of steps gives the fixed-interval smoother."""
    length, lam = job.segment_length(Wants(M=True, smoother_gains=True)), np.zeros(job.x.shape)
    if length >= job.steps:
        Lam = _smooth(job, lag, lam).Lam
        return SmootherState(lam, NONE if job.cov is None else Lam)
    whole = lag >= job.steps
    segments = _planned_again(job, length, 0 if whole else lag)
    for segment in reversed(segments) if whole else segments:
        _smooth(segment, lag, lam if whole else np.zeros(lam.shape))
    return SmootherState(lam, NONE)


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
    length, earlier = job.segment_length(Wants(M=True, smoother_gains=True, filtered=True)), None
    if length >= job.steps:
        _fix(job, at)
        return
    for segment in _planned_again(job, length, 1):
        start = segment.first - job.first
        if (stop := start + segment.steps) > at:
            segment.mean = job.mean[:, max(start - at, 0) : stop - at]
            earlier = _fix(segment, max(at - start, 0), earlier)


def _may_not_settle(job: Job) -> bool:
    """Whether the model changes, or the first group has gaps, until near the end."""
    late = job.steps - FIRST_RUN
    return late <= job.system.constant_from or bool(np.isnan(job.y[:WIDTH, late:]).any())


def _from_finite_prior(request: Request, job: Job) -> SmootherState:
    is_loglik = isinstance(request, Likelihood)
    needs_no_plan = job.pattern is None and (is_loglik or (isinstance(request, Filter) and job.cov is None))
    needs_new_gains = needs_no_plan and _may_not_settle(job)
    if structured.suits(job, needs_new_gains) and (carried := structured.estimate(request, job)) is not None:
        return carried
    is_scanned = needs_new_gains and job.path.wide
    if is_scanned and unplanned.scanned(job.system, job.y, job.x, job.mean, is_loglik):
        return NO_LATER_DATA
    if job.pattern is None:
        system, pack = job.system, job.path.pack
        job.system = system._replace(form=mapped(pack, system.form), start=mapped(pack, system.start))
    if (needs_no_plan and not is_scanned) or (is_loglik and len(job.y) == 1):
        path = job.system.planning_path(1) if job.pattern is not None else job.path
        if unplanned.directly(job.system, path, job.y, job.x, job.mean, is_loglik):
            return NO_LATER_DATA
    match request:
        case Filter():
            _in_segments(job, Wants(M=True), _filter)
        case Likelihood():
            _in_segments(job, Wants(density=True), _add_loglik)
        case Predict(ahead, observations):
            _predict(job, ahead, observations)
        case Forecast(_, observations):
            _forecast(job, observations)
        case Smooth(lag):
            return _smooth_in_segments(job, job.steps if lag is None else lag)
        case FixedPoint(at):
            _fix_in_segments(job, at)
    return NO_LATER_DATA


def estimate(request: Request, job: Job) -> None:
    if isinstance(request, Innovations):
        estimate(Predict(1, True), job)
        with np.errstate(invalid="ignore", over="raise"):  # an infinity in y is reported later
            try:
                np.subtract(job.y, job.mean, out=job.mean)
            except FloatingPointError:
                job.x[np.isinf(job.mean).any(axis=(1, 2, 3))] = np.nan
        return
    if isinstance(request, Likelihood):
        job.mean[...] = 0.0
    if job.system.diffuse is None:
        _from_finite_prior(request, job)
    else:
        diffuse.estimate(request, job, _from_finite_prior)


def overflow(step: int) -> str:
    return (
        f"the estimate of {{trajectory}} overflows at step {step}: an unstable part of the model is not observed, "
        "or the data are too large"
    )
