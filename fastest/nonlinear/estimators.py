"""Each estimator, as what it does with a job. The smoothers are the linear ones, on the filter's linearisations."""

import numpy as np

from fastest.kernels.base.path import window
from fastest.kernels.linear.apply import accumulate, backward
from fastest.linear import covariances
from fastest.nonlinear.job import Job, Linearizer


def filtering(job: Job) -> None:
    job.sweep(mean=job.mean, cov=job.cov)


def likelihood(job: Job) -> None:
    job.mean[...] = 0.0
    job.sweep(loglik=job.mean)


def predicting(job: Job, ahead: int, observations: bool) -> None:
    if ahead == 1 and not observations:
        job.sweep(predicts=True, mean=job.mean, cov=job.cov)
        return
    predicted = job.beliefs(job.steps)
    job.sweep(predicted=predicted)
    if job.steps:
        job.look_ahead(0, predicted, ahead, 0, observations)


def innovating(job: Job) -> None:
    predicting(job, 1, True)
    with np.errstate(over="ignore", invalid="ignore"):
        np.subtract(job.y, job.mean, out=job.mean)


def forecasting(job: Job, observations: bool) -> None:
    job.sweep()
    behind = job.system.setting.behind(job.steps)
    job.look_ahead(job.steps - behind, job.end, job.mean.shape[1] + 1, behind, observations)


def smoothing(job: Job, lag: int) -> None:
    if not lag:
        filtering(job)
        return
    planner = Linearizer(job, job.mean)
    hindsight = covariances.lagged(planner, job.cov, lag).plan.hindsight
    job.path.run(backward, hindsight, planner.record.nu, lag, np.zeros(job.end.x.shape), job.mean)


def fixing(job: Job, at: int) -> None:
    planner = Linearizer(job, job.table(job.steps, job.mean.shape[2]))
    _, gains, _ = covariances.fixed_point(planner, job.cov, at)
    job.path.run(accumulate, gains, *window((planner.record.nu, planner.filtered), at), job.mean)
