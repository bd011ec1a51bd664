"""The online filter of a linear model.

A step is a job of one observation. Its tables are then bound to one kernel, which takes the following steps
with little Python in between, until something out of the ordinary sends a step the general way again.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Numbers
from fastest.core.data import refuse_infinity
from fastest.core.engine import Batch
from fastest.core.errors import first_failure
from fastest.core.inputs import step_input
from fastest.core.requests import Forecast, Horizon
from fastest.core.stream import Memory, Stream
from fastest.kernels.base import threads
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import FEW, Path, mapped, step_count, unpack, window
from fastest.kernels.linear import riccati
from fastest.kernels.linear.apply import Outputs
from fastest.kernels.linear.form import Plan, Uncertainty
from fastest.kernels.linear.online import DONE, Prediction, filter_step
from fastest.kernels.linear.plan import BAD_PIVOT
from fastest.linear import covariances, estimators
from fastest.linear.job import Job
from fastest.linear.system import System

if TYPE_CHECKING:
    from fastest.linear.engine import LinearEngine

WINDOW = 512  # the steps of the model that are fetched at a time
WINDOW_NUMBERS = 1 << 20  # fewer are, if each of their tables would hold more than this


class _Window(NamedTuple):
    start: int
    stop: int
    system: System


class _Bound(NamedTuple):
    """The kernel, its arguments for even and for odd steps, and the tables that it writes."""

    entry: Callable[..., int]
    arguments: list[tuple[Any, ...]]
    mean: np.ndarray
    cov: np.ndarray


def _at(table: np.ndarray, k: int) -> np.ndarray:
    return table if step_count(table) == 1 else window(table, k, k + 1)


class LinearStream(Stream):
    """Trajectories share their covariances for as long as they have had the same parameters and gaps."""

    _engine: "LinearEngine"

    def __init__(self, model: object, engine: "LinearEngine", trajectories: int | None) -> None:
        super().__init__(model, engine, trajectories)
        system, self._is_careful = engine.stretch(Horizon(1, 1)), False
        self._window, self._length = _Window(0, 0, system), WINDOW
        if not system.shares_plan:
            numbers = max(self._count, 1) * (system.states + system.sensors) ** 2
            self._length = min(max(WINDOW_NUMBERS // numbers, 1), WINDOW)
        self._offsets = [  # c and d of this step, where an input adds to them
            None if matrix is None else np.empty((self._count, 1, matrix.shape[-2], 1))
            for matrix in (engine.B, engine.D)
        ]
        self._has_inputs = bool(engine.inputs)
        state = Prediction(np.empty((self._count, 1, system.states, 1)), system.start)
        state.x[...] = system.x0
        self._hold(state if system.shares_plan else self._apart(state))

    def _hold(self, state: Prediction) -> None:
        """Even and odd steps have their own tables, so a step that fails has changed nothing."""
        self._states = [mapped(np.copy, state), mapped(np.copy, state)]
        self._bound: _Bound | None = None

    def _memory(self) -> Memory:
        x, uncertainty = self._states[self._step % 2]
        return {"x": x} | {
            name: None if a is ZERO else unpack(a, self._count) for name, a in uncertainty._asdict().items()
        }

    def _resume(self, numbers: Memory) -> None:
        self._window = self._window._replace(start=self._step, stop=self._step)
        tables = (numbers[name] for name in Uncertainty._fields)
        state = Prediction(numbers["x"], Uncertainty(*(ZERO if a is None else unpack(a, self._count) for a in tables)))
        self._hold(state if state.uncertainty.P.ndim == 3 else self._apart(state))

    def _apart(self, state: Prediction) -> Prediction:
        """The state with an uncertainty for each trajectory."""
        system = self._window.system
        memory.require(64 * self._count * system.states**2, "a covariance for each trajectory", "use fewer of them")
        pack = system.planning_path(self._count).pack
        each = mapped(lambda a: pack(np.broadcast_to(a, (self._count, *a.shape[-3:])).copy()), state.uncertainty)
        return state._replace(uncertainty=each)

    def _fetch(self) -> None:
        """Move the window on to this step. It shrinks where the model ends, and only a step beyond that fails."""
        while self._step >= (start := self._window.stop):
            try:
                system = self._engine.stretch(Horizon(start + self._length, start + self._length, first=start))
            except Exception:
                if self._length == 1:
                    raise
                self._length //= 2
            else:
                self._bound, self._window = None, _Window(start, start + self._length, system)

    def _drive(self, u: Numbers) -> None:
        if u is None:
            self._engine.require_inputs()
        table, (start, _, system) = step_input(self._engine, u, self._lead, self._inputs), self._window
        for matrix, offset, out in zip(
            (self._engine.B, self._engine.D), (system.c, system.d), self._offsets, strict=True
        ):
            if matrix is not None:
                np.add(_at(matrix, self._step) @ table, _at(offset, self._step - start), out=out)

    def _driven(self) -> System:
        system, (c, d) = self._window.system, self._offsets
        return system._replace(c=system.c if c is None else c, d=system.d if d is None else d)

    def _advance(self, u: Numbers) -> tuple[np.ndarray, np.ndarray]:
        step = self._step
        if step >= self._window.stop:
            self._fetch()
        if self._has_inputs or u is not None:
            self._drive(u)
        if (bound := self._bound) is not None:
            status = bound.entry(step - self._window.start, *bound.arguments[step % 2])
            if status == DONE:
                return bound.mean.copy(), unpack(bound.cov, self._count).copy()
            self._is_careful |= status == BAD_PIVOT
        return self._general_step()

    def _job(self, system: System, state: Prediction, y: np.ndarray, mean: np.ndarray, has_cov: bool) -> Job:
        shared, shape = state.uncertainty.P.ndim == 3, (mean.shape[1], mean.shape[2], mean.shape[2])
        path, pattern = system.planning_path(self._count), None
        if shared:
            path, pattern = Path(self._count > FEW, path.large), y[0] if len(y) else np.zeros(y.shape[1:])
        cov = memory.empty(shape if shared else (self._count, *shape), what="the covariance") if has_cov else None
        system = system._replace(start=state.uncertainty)
        return Job(system, y, state.x.copy(), mean, cov, pattern, path, None, self._step)

    def _general_step(self) -> tuple[np.ndarray, np.ndarray]:
        refuse_infinity(self._given)
        state, gaps, k = self._states[self._step % 2], np.isnan(self._y), self._step - self._window.start
        if state.uncertainty.P.ndim == 3 and (gaps != gaps[:1]).any():
            state = self._apart(state)
        mean = np.empty((self._count, 1, self._window.system.targets, 1))
        job = self._job(window(self._driven(), k, k + 1), state, self._y, mean, True)
        planned = job.prepare(covariances.filtered)
        job.forward(planned.plan, mean=mean)
        if not (sound := np.isfinite(job.x).all(axis=(1, 2, 3))).all():
            raise first_failure({int(np.argmin(sound)): estimators.overflow(self._step)})
        following = Prediction(job.x, planned.end)
        self._bound, self._states[1 - self._step % 2] = None, following
        if not planned.is_diffuse:  # else the next step has other tables
            self._states[self._step % 2] = mapped(np.copy, state)
            self._bound = self._bind(job, planned.plan)
        assert job.cov is not None
        return mean, job.cov.copy()  # it may be the plan's own table, which later steps overwrite

    def _bind(self, job: Job, plan: Plan) -> _Bound:
        system, mean = self._driven(), np.empty_like(job.mean)
        rule = riccati.careful if self._is_careful or job.system.start.X is not ZERO else riccati.quick
        unwanted = [job.scratch(rows, 0) for rows in (system.states, system.sensors, 1)]
        out = plan, Outputs(unwanted[0], mean, *unwanted[1:])
        given = rule, (system.form, system.dynamics), (self._y if job.pattern is None else job.pattern, self._y)
        even, odd = (*given, *self._states, out), (*given, *self._states[::-1], out)
        halt = np.zeros_like(threads.halt_flag())
        return _Bound(job.path.bind(filter_step, 0, *even), [(*even, halt), (*odd, halt)], mean, plan.filtered)

    def _look_ahead(self, request: Forecast, u: np.ndarray | None, batch: Batch) -> np.ndarray | None:
        horizon = request.horizon(self._step)._replace(first=self._step)
        system = self._engine.system(horizon, u)
        job = self._job(system, self._states[self._step % 2], *batch)
        cost = request.steps * self._count * system.planning_cost if job.pattern is None else 0
        threads.alone(cost, estimators.estimate, request, job)
        return job.cov
