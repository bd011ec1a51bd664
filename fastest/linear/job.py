"""A job: trajectories that go through one plan together, with the arrays that they read and write."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from fastest.core import memory
from fastest.core.requests import Forecast, Predict, Request
from fastest.kernels.base import threads
from fastest.kernels.base.aliases import Table
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import Path, select, step_count, window
from fastest.kernels.base.threads import Result
from fastest.kernels.linear.apply import TILE, Outputs, Tiles, forward
from fastest.kernels.linear.form import Plan
from fastest.linear.planner import Planned, Planner, Wants
from fastest.linear.system import System

BLOCK_BYTES = 4 << 20  # of data and results, where a block needs scratch tables as long as they are
PLAN_BYTES = 64 << 20  # a longer plan is made and used in segments, if no covariances are wanted


def _is_tight(table: np.ndarray) -> bool:
    return not table.size or table[0].flags.c_contiguous


def _tiled(table: np.ndarray, tiles: int) -> np.ndarray:
    return table[:, : TILE * tiles].reshape(len(table), tiles, TILE * table.shape[2], *table.shape[3:])


@dataclasses.dataclass(slots=True)
class Diagnostics:
    """What the jobs of one call have noticed."""

    contradicted: bool = False  # data that an exact model cannot give
    shrunk: bool = False  # a variance so far below an earlier one that digits may have been lost
    barely_determined: bool = False  # a diffuse prior that rounding hides in part

    def note(self, shrunk: bool, barely_determined: bool = False) -> None:
        """Threads share the diagnostics, so none may write back a False that it has read."""
        if shrunk:
            self.shrunk = True
        if barely_determined:
            self.barely_determined = True


@dataclasses.dataclass(slots=True)
class Job:
    system: System
    y: np.ndarray
    x: np.ndarray  # the predicted state: of the first step before the job has run, and of the next one after
    mean: np.ndarray
    cov: np.ndarray | None  # by trajectory; for a shared plan it only gives the shape until it is planned
    pattern: np.ndarray | None  # data with the gaps to share one plan for, or None to plan for each trajectory
    path: Path
    plan_cache: dict[object, Table] | None = None  # earlier plans for this model, length and pattern
    first: int = 0
    diagnostics: Diagnostics = dataclasses.field(default_factory=Diagnostics)
    failed_to_plan: bool = False  # the shared plan, so that no trajectory with its gaps can be estimated

    @property
    def steps(self) -> int:
        return self.y.shape[1]

    def prepare(self, function: Callable[..., Result], *args: object, passes: int = 1) -> Result:
        """`function(planner, cov, *args)`: a plan, and the covariances as a side effect.

        `passes` is about how many steps of work the covariances take for each step of the data.
        """
        if self.pattern is None:
            planner = Planner(self.system, self.y, len(self.y), self.path, self.first)
            result = function(planner, self.cov, *args)
            self.diagnostics.note(planner.has_shrunk)
            return result
        key = (function, args, self.first, None if self.cov is None else self.cov.shape)
        found = None if self.plan_cache is None else self.plan_cache.get(key)
        if found is None:
            cov = None if self.cov is None else memory.empty(self.cov.shape, what="the covariance")
            planner = Planner(self.system, self.pattern, None, self.system.planning_path(1), self.first)
            self.failed_to_plan = True
            found = planner.run(lambda _: function(planner, cov, *args), 1 if cov is None else passes), cov
            found += (planner.has_shrunk,)
            self.failed_to_plan = False
            if self.plan_cache is not None:
                self.plan_cache[key] = found
        result, self.cov, has_shrunk = found
        self.diagnostics.note(has_shrunk)
        return result

    def each(self, work: Callable[["Job", slice], None], passes: int = 1, block_bytes: int = 1 << 62) -> None:
        """`work(part, its trajectories)` over blocks of the trajectories, in parallel."""
        count = len(self.y)
        if self.pattern is None or count == 1:
            cost = 0 if self.pattern is None else self.steps * self.system.applying_cost * passes * WIDTH
            threads.alone(cost, work, self, slice(None))
            return
        cost = max(count, WIDTH) * self.steps * self.system.applying_cost * passes
        most = block_bytes // (8 * max(self.steps, 1) * (self.system.sensors + self.system.targets))
        threads.spread(lambda rows: work(self._part(rows), rows), count, cost, width=self.path.width, most=most)

    def _part(self, rows: slice) -> "Job":
        system = self.system
        if system.c.ndim > 3 or system.d.ndim > 3:
            system = select(system, rows)
        tables = self.y[rows], self.x[rows], self.mean[rows]
        return Job(system, *tables, None, self.pattern, self.path, None, self.first, self.diagnostics)

    def looks_finite(self, request: Request) -> bool:
        """A prediction can overflow where the filter does not."""
        if not isinstance(request, Forecast | Predict) or (isinstance(request, Predict) and request.ahead == 1):
            return True
        last = [self.mean[:, -1:], *([] if self.cov is None else [self.cov[..., -1:, :, :]])]
        return all(np.isfinite(table).all() for table in last)

    def scratch(self, rows: int, steps: int | None = None) -> np.ndarray:
        return self.path.scratch(len(self.y), self.steps if steps is None else steps, rows)

    def reused(self, rows: int) -> np.ndarray:
        """A `scratch` table in which every group has the same memory."""
        one = self.path.scratch(1, self.steps, rows)
        return np.ndarray((len(self.scratch(rows, 0)), *one.shape[1:]), buffer=one, strides=(0, *one.strides[1:]))

    def forward(
        self,
        plan: Plan,
        smoother: Table = None,
        *,
        state: Table = None,
        mean: Table = None,
        nu: Table = None,
        loglik: Table = None,
    ) -> None:
        """Run the innovation recursion, and write the outputs that are given."""
        out = Outputs(
            self.scratch(self.x.shape[2], 0) if state is None else state,
            np.empty((len(self.y), 0, self.system.targets, 1)) if mean is None else mean,
            self.scratch(self.y.shape[2], 0) if nu is None else nu,
            self.scratch(1, 0) if loglik is None else loglik,
        )
        tiles, size = None, max(self.system.states, self.system.sensors, self.system.targets)
        if self.path.wide and not self.path.large and size <= 2:
            tables = self.y, out.mean, out.innovation
            fits = (
                mean is not None
                and state is loglik is None
                and step_count(plan.gains.M)
                and all(map(_is_tight, tables))
            )
            tiles = Tiles(*(_tiled(table, step_count(table) // TILE * bool(fits)) for table in tables))
        self.path.run(forward, self.system.dynamics, plan.gains, plan.density, self.y, self.x, out, smoother, tiles)

    def segment_length(self, wants: Wants) -> int:
        if self.cov is not None:
            return self.steps
        copies = 1 if self.pattern is not None else len(self.y)
        return max(PLAN_BYTES // (8 * wants.numbers(self.system) * copies), 64)

    def segment(self, start: int, stop: int | None = None) -> "Job":
        """The steps from `start` to `stop`, going on from this job's `x` and uncertainty."""
        system, mean = window((self.system, self.mean), start, stop)
        pattern = None if self.pattern is None else self.pattern[start:stop]
        y, first = self.y[:, start:stop], self.first + start
        return Job(system, y, self.x, mean, None, pattern, self.path, None, first, self.diagnostics)

    def run_segments(self, length: int, work: Callable[["Job"], Planned]) -> Iterator["Job"]:
        """Do `work` on one segment after another. Yields each before its turn."""
        uncertainty = self.system.start
        for start in range(0, step_count(self.y), length):
            segment = self.segment(start, start + length)
            segment.system = segment.system._replace(start=uncertainty)
            yield segment
            uncertainty = work(segment).end
