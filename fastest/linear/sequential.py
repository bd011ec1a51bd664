"""The filter and the smoother of a job by the sequential kernels, in groups and on threads."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.core import memory
from fastest.core.requests import Filter, Forecast, Likelihood, Predict, Request
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import FEW, Path, select, window
from fastest.kernels.base.static import Static
from fastest.kernels.base.vectors import ALL_LANES, ONE_LANE
from fastest.kernels.sequential import workspace
from fastest.kernels.sequential.backward import SmootherState, smooth, step_floats
from fastest.kernels.sequential.forward import forward_pass
from fastest.kernels.sequential.workspace import FilterState, Matrices, Results, Task
from fastest.linear.job import Job
from fastest.linear.system import System

COLUMNS = 64  # trajectories that share one pass over P; more would scatter their results over too many pages
HISTORY_BYTES = 3 << 20  # of one group's smoother: beyond this, filtering a segment again is quicker than keeping it
DENSE = 24  # but not with so many products for each entry of P, if the covariances take memory of that order anyway
NONE = np.empty((0, 1, 1))
NO_LATER_DATA = SmootherState(NONE, NONE)
ANY_SIZE = Path(False, True)


class FilterResult(NamedTuple):
    end: FilterState
    steps: np.ndarray  # for each group, the step that it came to and that of its collapse
    status: int  # see `workspace`
    loglik: np.ndarray


def _is_diagonal(R: np.ndarray) -> bool:
    return R.shape[-1] == 1 or np.count_nonzero(R) == np.count_nonzero(R.diagonal(axis1=-2, axis2=-1))


def lowered(system: System, x: np.ndarray, columns: int) -> tuple[Matrices, FilterState, Task]:
    """A system as the kernels take it, from the predicted states `x`."""
    form, X, is_exact = system.form, system.diffuse, system.start.X is not ZERO
    S = form.W if np.count_nonzero(form.W) else NONE
    peak = system.start.X.diagonal(axis1=-2, axis2=-1)[..., None].copy() if is_exact else NONE
    q, informed = 0 if X is None else X.shape[-1], NONE
    if X is not None:
        informed = np.zeros((1, q, 1))
        informed[0, q - system.vague :] = 1.0
    return (
        Matrices(form.F, form.C, form.Q, form.D, S, system.c, system.d),
        FilterState(x, system.start.P, peak, NONE if X is None else X, informed),
        Task(columns, q, S is not NONE or not _is_diagonal(form.D), is_exact),
    )


class SequentialFilter:
    """The covariances go to `job.cov`. Nothing else of the job changes unless a method is given its table."""

    def __init__(self, job: Job) -> None:
        self.job, self.count, self.shared = job, len(job.y), job.pattern is not None
        columns = min(self.count, COLUMNS) if self.shared else 1
        self._model, self.start, self._task = lowered(job.system, job.x.copy(), columns)
        wide = not (self.shared or self._task.q) and self.count > FEW
        self._width: tuple[Static, bool | None] = (ALL_LANES, None) if wide else (ONE_LANE, True)
        self._group = WIDTH if wide else self._task.columns
        if job.cov is not None and not job.cov.flags.writeable:
            job.cov = memory.empty(job.cov.shape, what="the covariance")

    @property
    def step_bytes(self) -> int:
        """Of one group's history."""
        return 8 * step_floats(self._width[1] is None, self.job.system.states, self.job.system.sensors, self._task)

    @property
    def segment(self) -> int:
        """The steps that a smoother keeps at a time. For means alone, memory is then of order T n."""
        job, F = self.job, self._model.F
        is_dense = np.count_nonzero(F) * job.system.states / F.size + job.system.sensors > DENSE
        if is_dense and job.cov is not None and 8 * job.steps * self.step_bytes * threads.count() < memory.capacity():
            return job.steps
        return max(HISTORY_BYTES // self.step_bytes, math.isqrt(self.job.steps) + 1)

    def cost(self, steps: int) -> float:
        """Roughly, in nanoseconds."""
        return -(-self.count // self._group) * steps * (60 + self.step_bytes * self.job.system.sensors**0.5 / 6)

    def _each(self, work: Callable[[slice, bool], int], nanoseconds: float) -> int:
        """`work(rows, has_cov)`. Covariances that are shared come from the first group alone."""
        if not self.shared or self.count <= self._group:
            return threads.alone(nanoseconds, work, slice(0, self.count), True)

        def part(rows: slice) -> int:
            if rows.start:
                return work(rows, False)
            rest = slice(self._group, rows.stop)
            return work(slice(0, self._group), True) | (work(rest, False) if rest.stop > rest.start else 0)

        return int(np.bitwise_or.reduce(threads.spread(part, self.count, nanoseconds, width=self._group)))

    def _noted(self, status: int, steps: slice) -> int:
        """What is known of δ counts only at the end of the data."""
        is_last = steps.stop >= self.job.steps
        self.job.diagnostics.note(
            bool(status & workspace.SHRUNK), is_last and bool(status & workspace.BARELY_DETERMINED)
        )
        return status

    def _tables(self, rows: slice, steps: slice, start: FilterState) -> tuple[object, ...]:
        job = self.job
        model, y = window(self._model, steps.start) if steps.start else self._model, job.y[rows, steps]
        if rows.stop - rows.start < self.count:
            model, start = select((model, start), rows)
        return model, (y if job.pattern is None else job.pattern[steps], y), start

    def table(self, rows: int, columns: int = 1) -> np.ndarray:
        """Of one step, for what does not depend on the data."""
        return np.empty((1, rows, columns) if self.shared else (self.count, 1, rows, columns))

    def _end(self, whole: bool) -> FilterState:
        n, q = self.job.system.states, self._task.q
        rest = (self.table(n, 2 * q), self.table(q + 7, q + 1)) if whole else (NONE, NONE)
        return FilterState(np.empty((self.count, 1, n, 1)), self.table(n, n), self.table(n), *rest)

    def _out(self, rows: slice, kept: slice, has_cov: bool, loglik: np.ndarray = NONE) -> Results:
        cov = self.job.cov if has_cov else None
        cov = NONE if cov is None else cov[kept] if self.shared else cov[rows, kept]
        return Results(self.job.mean[rows, kept], cov, loglik)

    def forward(
        self,
        request: Request | None,
        steps: slice,
        start: FilterState | None = None,
        *,
        earliest: int = 0,
        stops: bool = False,
        resumes: np.ndarray | None = None,
        whole: bool = False,
        delta: bool = False,
    ) -> FilterResult:
        """Filter these steps, and report what is requested of them.

        With `stops`, each group stops at its collapse; `resumes` says where they did. With `whole`, the result also
        has what is needed to go on before that. With `delta`, the means are those of δ given all these steps.
        """
        start, end, task = start or self.start, self._end(whole), self._task._replace(earliest=earliest, stops=stops)
        task, kept = task._replace(q=task.q * bool(len(start.X))), steps
        if isinstance(request, Predict):
            task = task._replace(reports=workspace.PREDICTED, ahead=request.ahead, observations=request.observations)
        elif isinstance(request, Forecast):
            task, kept = task._replace(reports=workspace.FORECAST, observations=request.observations), slice(None)
        elif isinstance(request, Filter):
            task = task._replace(reports=workspace.FILTERED)
        elif delta:
            task, kept = task._replace(reports=workspace.DELTA), slice(None)
        predicts = task.reports in (workspace.PREDICTED, workspace.FORECAST) or None
        loglik = np.zeros((self.count, int(isinstance(request, Likelihood)), 1, 1))
        reached = np.zeros((-(-self.count // self._group), 2), np.intp) if resumes is None else resumes.copy()

        def work(rows: slice, has_cov: bool) -> int:
            groups = reached[rows.start // self._group : -(-rows.stop // self._group)]
            out = self._out(rows, kept if task.reports else slice(0), has_cov, loglik[rows])
            own = end if rows.stop - rows.start == self.count else select(end, rows)
            return ANY_SIZE.run(
                forward_pass, *self._width, predicts, *self._tables(rows, steps, start), own, groups, task, out
            )

        cost = self.cost(steps.stop - steps.start) * (1 if request is None else request.passes(steps.stop))
        return FilterResult(end, reached, self._noted(self._each(work, cost), steps), loglik)

    def smooth(
        self,
        steps: slice,
        shown: int,
        lag: int,
        later: SmootherState,
        start: FilterState | None = None,
        earliest: int = 0,
    ) -> tuple[FilterState, SmootherState, int]:
        """Smooth the first `shown` of these steps, with what `later` ones tell. Also returns what these tell."""
        n, m, length = self.job.system.states, self.job.system.sensors, steps.stop - steps.start
        floats = length * step_floats(self._width[1] is None, n, m, self._task, lag < length) + 2 * WIDTH
        memory.require(8 * floats * threads.count(), "the smoother's history", "use fewer steps")
        start, end, task = start or self.start, self._end(False), self._task._replace(earliest=earliest)
        earlier = SmootherState(np.empty((self.count, 1, n, 1)), NONE if self.job.cov is None else self.table(n, n))

        def work(rows: slice, has_cov: bool) -> int:
            own, *carried = select((end, later, earlier), rows)
            links = tuple(link if has_cov else link._replace(Lam=NONE) for link in carried)
            groups = -(-(rows.stop - rows.start) // self._group)
            out = self._out(rows, slice(steps.start, steps.start + shown), has_cov)
            tables, past = self._tables(rows, steps, start), np.empty(floats)
            return ANY_SIZE.run(smooth, *self._width, *tables, own, groups, task, lag, links, out, past)

        return end, earlier, self._noted(self._each(work, self.cost(length) * (4 + lag * (lag < length))), steps)
