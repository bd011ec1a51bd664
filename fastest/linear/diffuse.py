"""Estimation from a diffuse or a huge prior.

The *diffuse phase* lasts until δ collapses into the state, and goes through the sequential kernels. The *regular phase*
after it is an ordinary job, and so has the speed of one.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from fastest.core import memory
from fastest.core.parameters import block, diagonal_blocks, with_steps
from fastest.core.requests import Filter, FixedPoint, Forecast, Likelihood, Predict, Request, Smooth
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import mapped, step_count
from fastest.kernels.linear.form import Form
from fastest.kernels.linear.riccati import Uncertainty
from fastest.kernels.sequential.backward import SmootherState
from fastest.kernels.sequential.workspace import CANCELLED, CONTRADICTED, NEVER, OVERFLOWED, FilterState
from fastest.linear import structured
from fastest.linear.covariances import require_finite
from fastest.linear.job import Job
from fastest.linear.planner import overflowed
from fastest.linear.sequential import HISTORY_BYTES, NO_LATER_DATA, NONE, FilterResult, SequentialFilter
from fastest.linear.system import System

Ordinary = Callable[[Request, Job], SmootherState]
BRIEF = 1.5e5  # nanoseconds: a shorter job is not worth a second call for its regular phase
AMPLIFIED = 1e6  # the most that a state's dependence on δ may exceed its size, if δ is to be given


def uncertainty(known: FilterState, exact: bool) -> Uncertainty:
    """The covariance at the end of the diffuse phase, as the planner takes it."""
    return Uncertainty(known.P, known.peak * np.eye(known.P.shape[-1]) if exact else ZERO)


def _with_copy(system: System, at: int) -> System:
    """The system whose state is followed by a copy of itself, which stands still from step `at` on."""
    form, n = system.form, system.states
    steps = max(at + 1, *map(step_count, (form.F, form.Q, form.W, system.c)))
    copies = (np.arange(steps) == at - 1)[:, None, None] * np.eye(n)
    into = block([[np.eye(n)[None]], [copies]]) if at else np.eye(2 * n, n)[None]
    F, Q, W, c = (with_steps(table, steps) for table in (form.F, form.Q, form.W, system.c))
    kept = diagonal_blocks([np.zeros((1, n, n)), (np.arange(steps) >= at)[:, None, None] * np.eye(n)])
    plain, first = np.eye(n, 2 * n), np.vstack([np.eye(n), np.eye(n) * (not at)])
    form = Form(into @ F @ plain + kept, form.C @ plain, into @ Q @ into.mT, form.D, into @ W)
    start = mapped(lambda P: first @ P @ first.T, system.start)
    return System(
        form, into @ c, system.d, first @ system.x0, start, mapped(first.__matmul__, system.diffuse), system.vague
    )


class _TwoPhases:
    """One request, on one job."""

    def __init__(self, request: Request, job: Job, ordinary: Ordinary) -> None:
        self.request, self.job, self.ordinary, self.sequential = request, job, ordinary, SequentialFilter(job)

    def _accept(self, result: FilterResult) -> bool:
        """In a shared job one trajectory's data may be to blame for an overflow, so all are then run again apart."""
        if result.status & OVERFLOWED:
            if not self.sequential.shared or len(self.job.y) == 1:
                raise overflowed(self.job.first + result.steps[:, 0].min())
            self.job.x[...] = np.nan
            return False
        if isinstance(self.request, Likelihood):
            self.job.mean += result.loglik
            self.job.diagnostics.contradicted |= bool(result.status & CONTRADICTED)
        return True

    def _diffuse_phase(self, earliest: int) -> tuple[int, FilterState] | None:
        """The step by which every trajectory has collapsed, or the end, and the state there."""
        request = self.request if isinstance(self.request, Filter | Likelihood) else None
        result = self.sequential.forward(request, slice(0, self.job.steps), earliest=earliest, stops=True)
        if not self._accept(result):
            return None
        stop = int(result.steps[:, 0].max())
        if stop > result.steps[:, 0].min():
            result = self.sequential.forward(request, slice(0, stop), result.end._replace(X=NONE), resumes=result.steps)
            if not self._accept(result):
                return None
        return stop, result.end

    def _regular_phase(self, request: Request, stop: int, known: FilterState, rows: slice) -> SmootherState:
        job = self.job
        regular = job.segment(stop)
        start = uncertainty(known, job.system.start.X is not ZERO)
        regular.system = regular.system._replace(start=start, diffuse=None, vague=0)
        regular.x, regular.mean, regular.plan_cache = known.x, job.mean[:, rows], job.plan_cache
        cov = regular.cov = None if job.cov is None else job.cov[..., rows, :, :]
        try:
            carried = self.ordinary(request, regular)
        finally:
            job.failed_to_plan = regular.failed_to_plan
        job.x[...] = regular.x
        if cov is not None and regular.cov is not cov:
            cov[...] = regular.cov
        return carried

    def _at_once(self) -> bool:
        """Try both phases in one call, if that is quicker."""
        request, job, sequential = self.request, self.job, self.sequential
        is_large = len(job.y) * (not sequential.shared) <= 3 and structured.suits(job)
        if isinstance(request, FixedPoint) or not (is_large or sequential.cost(job.steps) < BRIEF):
            return False
        if isinstance(request, Smooth):
            if job.steps > sequential.segment:
                return False
            lag = job.steps if request.lag is None else request.lag
            end, _, status = sequential.smooth(slice(0, job.steps), job.steps, lag, NO_LATER_DATA)
        else:
            end, _, status, _ = result = sequential.forward(request, slice(0, job.steps))
            if not status & structured.TROUBLE:
                self._accept(result)
        if not status & structured.TROUBLE:
            job.x[...] = end.x
        return not status & structured.TROUBLE

    def _smooth_given_delta(self) -> bool:
        """Try the smoothed means in two passes, if the history of the columns would be large.

        They are linear in δ, so they are those of the finite prior in which δ is fixed at its final mean.
        """
        job, X = self.job, self.job.system.diffuse
        assert X is not None
        if job.cov is not None or min(X.shape[-1], job.steps) * self.sequential.step_bytes < 4 * HISTORY_BYTES:
            return False
        delta = np.empty((len(job.y), 1, X.shape[-1], 1))
        first = SequentialFilter(dataclasses.replace(job, mean=delta))
        end, _, status, _ = first.forward(None, slice(0, job.steps), earliest=NEVER, whole=True, delta=True)
        columns, deviations = end.X[..., : X.shape[-1]], np.sqrt(abs(end.P.diagonal(0, -2, -1)))[..., None]
        with np.errstate(all="ignore"):
            is_amplified = abs(columns) @ abs(delta) > AMPLIFIED * (abs(end.x + columns @ delta) + deviations)
            if status or is_amplified.any():
                return False
            start = job.x + X @ delta + 0.0 * end.x  # NaN where the gaps are not the typical ones
        given = dataclasses.replace(job, system=job.system._replace(diffuse=None, vague=0), x=start, plan_cache=None)
        self.ordinary(self.request, given)
        job.x[...] = given.x
        return True

    def _smooth(self, lag: int | None) -> None:
        """If later data tell so much more that the diffuse phase's variances cancel, δ collapses later."""
        job, earliest, status = self.job, 0, CANCELLED
        while status & CANCELLED and earliest <= 8 * job.steps and (phase := self._diffuse_phase(earliest)) is not None:
            (stop, known), later = phase, NO_LATER_DATA
            if stop < job.steps:
                later = self._regular_phase(Smooth(lag).checked(job.steps - stop), stop, known, slice(stop, None))
            else:
                job.x[...] = known.x
            if lag is None:
                status = self.sequential.smooth(slice(0, stop), stop, stop, later, earliest=earliest)[2]
            else:
                steps = slice(0, min(stop + lag, job.steps))
                status = self.sequential.smooth(steps, stop, lag, NO_LATER_DATA, earliest=earliest)[2]
            earliest = NEVER if earliest > job.steps else min(8 * stop, job.steps + 1)

    def _fixed_point_in_diffuse_phase(self, at: int) -> None:
        job, n = self.job, self.job.system.states
        system, shape = _with_copy(job.system, at), (job.steps, 2 * n, 2 * n)
        both = dataclasses.replace(job, system=system, plan_cache=None, mean=memory.empty((len(job.y), *shape[:2], 1)))
        both.x = np.concatenate([job.x, job.x * (not at)], axis=2)
        both.path = system.applying_path(len(job.y)) if self.sequential.shared else system.planning_path(len(job.y))
        both.cov = None if job.cov is None else memory.empty((*job.cov.shape[:-3], *shape), what="the covariance")
        estimate(Filter(), both, self.ordinary)
        job.x[...], job.mean[...] = both.x[:, :, :n], both.mean[:, at:, n:]
        if job.cov is not None and both.cov is not None:
            job.cov[...] = both.cov[..., at:, n:, n:]

    def run(self) -> None:
        request, job = self.request, self.job
        if self._at_once():
            return
        if isinstance(request, Smooth):
            if request.lag is not None or not self._smooth_given_delta():
                self._smooth(request.lag)
            return
        if (phase := self._diffuse_phase(0)) is None:
            return
        stop, known = phase
        if isinstance(request, FixedPoint):
            if request.at < stop:
                self._fixed_point_in_diffuse_phase(request.at)
            else:
                self._regular_phase(FixedPoint(request.at - stop), stop, known, slice(None))
            return
        if stop < job.steps:
            self._regular_phase(
                request, stop, known, slice(None if isinstance(request, Forecast | Likelihood) else stop, None)
            )
        else:
            job.x[...] = known.x
        if isinstance(request, Predict):  # the rows that look back into the diffuse phase
            self.sequential.forward(request, slice(0, min(stop + request.ahead - 1, job.steps)))
        elif isinstance(request, Forecast) and stop == job.steps:
            self.sequential.forward(request, slice(0, stop))


def estimate(request: Request, job: Job, ordinary: Ordinary) -> None:
    """`ordinary` estimates from a finite prior."""
    if not len(job.y):
        return
    _TwoPhases(request, job, ordinary).run()
    if not job.looks_finite(request):
        require_finite(job.mean[np.isfinite(job.x).all(axis=(1, 2, 3))], job.first, "the prediction")
        if job.cov is not None and np.isnan(job.cov).any():
            raise overflowed(job.first + job.steps + int(np.isnan(job.cov).any(axis=(-2, -1)).argmax(axis=-1).max()))
