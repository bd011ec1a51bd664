"""Estimation from a diffuse or a very vague prior.

The *head* of the series, until δ is folded into the state, goes through the sequential kernels. The *tail* is an
ordinary job, and so has the speed of one.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from fastest.core import memory
from fastest.core.parameters import block, diagonal_blocks, fitted
from fastest.core.requests import Filter, FixedPoint, Forecast, Likelihood, Predict, Request, Smooth
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import mapped, step_count
from fastest.kernels.linear.form import Form
from fastest.kernels.linear.riccati import Uncertainty
from fastest.kernels.sequential.backward import Carried
from fastest.kernels.sequential.room import CANCELLED, CONTRADICTED, NEVER, OVERFLOWED, Knowledge
from fastest.linear import structured
from fastest.linear.covariances import require_finite
from fastest.linear.job import Job
from fastest.linear.planner import overflowed
from fastest.linear.sweeper import HISTORY_BYTES, NONE, NOTHING_CARRIED, Sweeper, Swept
from fastest.linear.system import System

Ordinary = Callable[[Request, Job], Carried]
BRIEF = 1.5e5  # nanoseconds: a shorter job is not worth a second call for its tail
AMPLIFIED = 1e6  # the most that a state's dependence on δ may exceed its size, if δ is to be given


def uncertainty(known: Knowledge, exact: bool) -> Uncertainty:
    """What a planner goes on from, after the fold."""
    return Uncertainty(known.P, known.peak * np.eye(known.P.shape[-1]) if exact else ZERO)


def _with_copy(system: System, at: int) -> System:
    """The system whose state is followed by a copy of itself, which stands still from step `at` on."""
    form, n = system.form, system.states
    steps = max(at + 1, *map(step_count, (form.F, form.Q, form.W, system.c)))
    copies = (np.arange(steps) == at - 1)[:, None, None] * np.eye(n)
    into = block([[np.eye(n)[None]], [copies]]) if at else np.eye(2 * n, n)[None]
    F, Q, W, c = (fitted(table, steps) for table in (form.F, form.Q, form.W, system.c))
    kept = diagonal_blocks([np.zeros((1, n, n)), (np.arange(steps) >= at)[:, None, None] * np.eye(n)])
    plain, first = np.eye(n, 2 * n), np.vstack([np.eye(n), np.eye(n) * (not at)])
    form = Form(into @ F @ plain + kept, form.C @ plain, into @ Q @ into.mT, form.D, into @ W)
    start = mapped(lambda P: first @ P @ first.T, system.start)
    return System(
        form, into @ c, system.d, first @ system.x0, start, mapped(first.__matmul__, system.diffuse), system.vague
    )


class _Passage:
    """One request, on one job."""

    def __init__(self, request: Request, job: Job, ordinary: Ordinary) -> None:
        self.request, self.job, self.ordinary, self.sweeper = request, job, ordinary, Sweeper(job)

    def _accept(self, swept: Swept) -> bool:
        """In a shared job one trajectory's data may be to blame for an overflow, so all are then run again apart."""
        if swept.met & OVERFLOWED:
            if not self.sweeper.shared or len(self.job.y) == 1:
                raise overflowed(self.job.first + swept.steps[:, 0].min())
            self.job.x[...] = np.nan
            return False
        if isinstance(self.request, Likelihood):
            self.job.mean += swept.loglik
            self.job.remarks.contradicted |= bool(swept.met & CONTRADICTED)
        return True

    def _head(self, earliest: int) -> tuple[int, Knowledge] | None:
        """The step by which every trajectory has folded, or the end, and what is known there."""
        request = self.request if isinstance(self.request, Filter | Likelihood) else None
        swept = self.sweeper.forward(request, slice(0, self.job.steps), earliest=earliest, stops=True)
        if not self._accept(swept):
            return None
        stop = int(swept.steps[:, 0].max())
        if stop > swept.steps[:, 0].min():
            swept = self.sweeper.forward(request, slice(0, stop), swept.end._replace(X=NONE), resumes=swept.steps)
            if not self._accept(swept):
                return None
        return stop, swept.end

    def _tail(self, request: Request, stop: int, known: Knowledge, rows: slice) -> Carried:
        job = self.job
        tail = job.segment(stop)
        start = uncertainty(known, job.system.start.X is not ZERO)
        tail.system = tail.system._replace(start=start, diffuse=None, vague=0)
        tail.x, tail.mean, tail.memo = known.x, job.mean[:, rows], job.memo
        cov = tail.cov = None if job.cov is None else job.cov[..., rows, :, :]
        try:
            carried = self.ordinary(request, tail)
        finally:
            job.failed_to_plan = tail.failed_to_plan
        job.x[...] = tail.x
        if cov is not None and tail.cov is not cov:
            cov[...] = tail.cov
        return carried

    def _at_once(self) -> bool:
        """Try head and tail in one call, if that is quicker."""
        request, job, sweeper = self.request, self.job, self.sweeper
        is_large = len(job.y) * (not sweeper.shared) <= 3 and structured.suits(job)
        if isinstance(request, FixedPoint) or not (is_large or sweeper.cost(job.steps) < BRIEF):
            return False
        if isinstance(request, Smooth):
            if job.steps > sweeper.segment:
                return False
            lag = job.steps if request.lag is None else request.lag
            end, _, met = sweeper.smooth(slice(0, job.steps), job.steps, lag, NOTHING_CARRIED)
        else:
            end, _, met, _ = swept = sweeper.forward(request, slice(0, job.steps))
            if not met & structured.TROUBLE:
                self._accept(swept)
        if not met & structured.TROUBLE:
            job.x[...] = end.x
        return not met & structured.TROUBLE

    def _smooth_given_delta(self) -> bool:
        """Try the smoothed means in two passes, if the history of the columns would be large.

        They are linear in δ, so they are those of the finite prior in which δ is fixed at its final mean.
        """
        job, X = self.job, self.job.system.diffuse
        assert X is not None
        if job.cov is not None or min(X.shape[-1], job.steps) * self.sweeper.step_bytes < 4 * HISTORY_BYTES:
            return False
        delta = np.empty((len(job.y), 1, X.shape[-1], 1))
        first = Sweeper(dataclasses.replace(job, mean=delta))
        end, _, met, _ = first.forward(None, slice(0, job.steps), earliest=NEVER, whole=True, delta=True)
        columns, deviations = end.X[..., : X.shape[-1]], np.sqrt(abs(end.P.diagonal(0, -2, -1)))[..., None]
        with np.errstate(all="ignore"):
            is_amplified = abs(columns) @ abs(delta) > AMPLIFIED * (abs(end.x + columns @ delta) + deviations)
            if met or is_amplified.any():
                return False
            start = job.x + X @ delta + 0.0 * end.x  # NaN where the gaps are not the typical ones
        given = dataclasses.replace(job, system=job.system._replace(diffuse=None, vague=0), x=start, memo=None)
        self.ordinary(self.request, given)
        job.x[...] = given.x
        return True

    def _smooth(self, lag: int | None) -> None:
        """If the later data tell so much more that the head's variances cancel, δ is folded later."""
        job, earliest, met = self.job, 0, CANCELLED
        while met & CANCELLED and earliest <= 8 * job.steps and (head := self._head(earliest)) is not None:
            (stop, known), later = head, NOTHING_CARRIED
            if stop < job.steps:
                later = self._tail(Smooth(lag).checked(job.steps - stop), stop, known, slice(stop, None))
            else:
                job.x[...] = known.x
            if lag is None:
                met = self.sweeper.smooth(slice(0, stop), stop, stop, later, earliest=earliest)[2]
            else:
                steps = slice(0, min(stop + lag, job.steps))
                met = self.sweeper.smooth(steps, stop, lag, NOTHING_CARRIED, earliest=earliest)[2]
            earliest = NEVER if earliest > job.steps else min(8 * stop, job.steps + 1)

    def _fix_in_head(self, at: int) -> None:
        job, n = self.job, self.job.system.states
        system, shape = _with_copy(job.system, at), (job.steps, 2 * n, 2 * n)
        both = dataclasses.replace(job, system=system, memo=None, mean=memory.empty((len(job.y), *shape[:2], 1)))
        both.x = np.concatenate([job.x, job.x * (not at)], axis=2)
        both.path = system.applying_path(len(job.y)) if self.sweeper.shared else system.planning_path(len(job.y))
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
        if (head := self._head(0)) is None:
            return
        stop, known = head
        if isinstance(request, FixedPoint):
            if request.at < stop:
                self._fix_in_head(request.at)
            else:
                self._tail(FixedPoint(request.at - stop), stop, known, slice(None))
            return
        if stop < job.steps:
            self._tail(request, stop, known, slice(None if isinstance(request, Forecast | Likelihood) else stop, None))
        else:
            job.x[...] = known.x
        if isinstance(request, Predict):  # the rows that look back into the head
            self.sweeper.forward(request, slice(0, min(stop + request.ahead - 1, job.steps)))
        elif isinstance(request, Forecast) and stop == job.steps:
            self.sweeper.forward(request, slice(0, stop))


def estimate(request: Request, job: Job, ordinary: Ordinary) -> None:
    """`ordinary` estimates from a finite prior."""
    if not len(job.y):
        return
    _Passage(request, job, ordinary).run()
    if not job.looks_finite(request):
        require_finite(job.mean[np.isfinite(job.x).all(axis=(1, 2, 3))], job.first, "the prediction")
        if job.cov is not None and np.isnan(job.cov).any():
            raise overflowed(job.first + job.steps + int(np.isnan(job.cov).any(axis=(-2, -1)).argmax(axis=-1).max()))
