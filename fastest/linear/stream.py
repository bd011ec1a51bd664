"""The online filter of a linear model.

A step is a job of one observation. Its tables are then bound to one kernel, which takes the following steps
with little Python in between, until something out of the ordinary sends a step the general way again.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Arguments, Numbers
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
from fastest.kernels.linear.form import Plan
from fastest.kernels.linear.online import DONE, Prediction, filter_step
from fastest.kernels.linear.plan import BAD_PIVOT
from fastest.kernels.linear.riccati import Uncertainty
from fastest.kernels.sequential.workspace import FilterState
from fastest.linear import covariances, estimators
from fastest.linear.diffuse_phase import DiffusePhase
from fastest.linear.job import Job
from fastest.linear.prior import with_moderate_prior
from fastest.linear.system import System, tables

if TYPE_CHECKING:
    from fastest.linear.engine import LinearEngine

WINDOW = 512  # the steps of the model that are fetched at a time
WINDOW_NUMBERS = 1 << 20  # fewer are, if each of their tables would hold more than this


class _Window(NamedTuple):
    start: int
    stop: int
    system: System


class _Bound(NamedTuple):
    """The kernel, and its arguments for even and for odd steps."""

    entry: Callable[..., int]
    arguments: list[tuple[object, ...]]


class _State(NamedTuple):
    """What is known before one step."""

    predicted: Prediction | DiffusePhase
    # The step before, for a move that is given late: its filtered mean and covariance, its c, and if it was diffuse,
    # all that was known after its sensors.
    mean: np.ndarray | None = None
    cov: np.ndarray | None = None
    c: np.ndarray | None = None
    updated: DiffusePhase | None = None


def _at(table: np.ndarray, k: int) -> np.ndarray:
    return table if step_count(table) == 1 else window(table, k, k + 1)


class LinearStream(Stream):
    """Trajectories share their covariances for as long as they have had the same parameters and gaps."""

    _engine: "LinearEngine"

    def __init__(self, model: object, engine: "LinearEngine", trajectories: int | None) -> None:
        super().__init__(model, engine, trajectories)
        system, self._is_robust = engine.tables_from(Horizon(1, 1)), False
        self._window, self._length = _Window(0, 0, system), WINDOW
        if not system.shares_plan:
            numbers = max(self._count, 1) * (system.states + system.sensors) ** 2
            self._length = min(max(WINDOW_NUMBERS // numbers, 1), WINDOW)
        self._offsets = [  # c and d of this step, where an input adds to them
            None if matrix is None else np.empty((self._count, 1, matrix.shape[-2], 1))
            for matrix in (engine.B, engine.D)
        ]
        self._has_inputs = bool(engine.inputs)
        self._start(window(with_moderate_prior(engine.tables(Horizon(1, 1))), 0, 1))

    def _start(self, system: System) -> None:
        if system.diffuse is not None:
            self._hold(_State(DiffusePhase.of(system, self._count)))
            return
        state = Prediction(np.empty((self._count, 1, system.states, 1)), system.start)
        state.x[...] = system.x0
        self._hold(_State(state if system.shares_plan and system.start.P.ndim == 3 else self._apart(state)))

    def _hold(self, state: _State) -> None:
        """Even and odd steps have their own tables, so a step that fails has changed nothing."""
        self._states = [mapped(np.copy, state), mapped(np.copy, state)]
        self._bound: _Bound | None = None

    def _memory(self) -> Memory:
        predicted, mean, cov, c, updated = self._states[self._step % 2]
        if isinstance(predicted, DiffusePhase):
            found = {f"diffuse {name}": table for name, table in predicted.known._asdict().items()}
        else:
            found = {"x": predicted.x, "P": predicted.uncertainty.P, "X": predicted.uncertainty.X}
        found |= {"mean": mean, "cov": cov, "c": c}
        found |= {} if updated is None else {f"updated {name}": a for name, a in updated.known._asdict().items()}
        return {name: unpack(a, self._count) if isinstance(a, np.ndarray) else None for name, a in found.items()}

    def _resume(self, numbers: Memory) -> None:
        self._window = self._window._replace(start=self._step, stop=self._step)
        system = self._window.system
        found = {name: unpack(a, self._count) for name, a in numbers.items() if a is not None}
        predicted, updated = (
            DiffusePhase(
                FilterState(*(found[f"{kind} {name}"] for name in FilterState._fields)), system.start.X is not ZERO
            )
            if f"{kind} x" in found
            else None
            for kind in ("diffuse", "updated")
        )
        if predicted is None:  # release 0.1.0 kept a factor R of the diffuse part
            start = Uncertainty(found["P"], found.get("X", ZERO))
            self._start(system._replace(x0=found["x"], start=start, diffuse=found.get("R")))
        state = self._states[0].predicted if predicted is None else predicted
        self._hold(_State(state, found.get("mean"), found.get("cov"), found.get("c"), updated))

    def _apart(self, state: Prediction) -> Prediction:
        """The state with an uncertainty for each trajectory."""
        system = self._window.system
        memory.require(64 * self._count * system.states**2, "a covariance for each trajectory", "use fewer of them")
        pack, shape = system.planning_path(self._count).pack, (self._count, 1, system.states, system.states)
        each = mapped(lambda a: pack(np.broadcast_to(a, shape).copy()), state.uncertainty)
        return state._replace(uncertainty=each)

    def _fetch(self) -> None:
        """Move the window on to this step. It shrinks where the model ends, and only a step beyond that fails."""
        while self._step >= (start := self._window.stop):
            try:
                system = self._engine.tables_from(Horizon(start + self._length, start + self._length, first=start))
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

    def _advance_with(self, u: Numbers, given: Arguments) -> tuple[np.ndarray, np.ndarray]:
        return self._advance(u, given) if self._engine.takes_matrices else super()._advance_with(u, given)

    def _advance(self, u: Numbers, given: Arguments | None = None) -> tuple[np.ndarray, np.ndarray]:
        step = self._step
        if step >= self._window.stop:
            self._fetch()
        if self._has_inputs or u is not None:
            self._drive(u)
        if (bound := self._bound) is None or given:
            self._general_step(given or {})
        elif (status := bound.entry(step - self._window.start, *bound.arguments[step % 2])) != DONE:
            self._is_robust |= status == BAD_PIVOT
            self._general_step({})
        _, mean, cov, c, _ = self._states[1 - step % 2]
        assert mean is not None
        assert cov is not None
        if c is not None:
            c[...] = _at(self._driven().c, step - self._window.start)
        return mean.copy(), unpack(cov, self._count).copy()

    def _job(self, system: System, state: Prediction, y: np.ndarray, mean: np.ndarray, has_cov: bool) -> Job:
        shared, shape = state.uncertainty.P.ndim == 3, (mean.shape[1], mean.shape[2], mean.shape[2])
        path, pattern = system.planning_path(self._count), None
        if shared:
            path, pattern = Path(self._count > FEW, path.large), y[0] if len(y) else np.zeros(y.shape[1:])
        cov = memory.empty(shape if shared else (self._count, *shape), what="the covariance") if has_cov else None
        system = system._replace(start=state.uncertainty, diffuse=None)
        return Job(system, y, state.x.copy(), mean, cov, pattern, path, None, self._step)

    def _predicted_again(self, state: _State, system: System, given: Arguments) -> Prediction | DiffusePhase:
        """The prediction of this step, under the given F or Q. Step 0 has no move."""
        if not self._step or given.keys().isdisjoint("FQ"):
            return state.predicted
        if state.mean is None or state.cov is None:
            raise ValueError("a stream that was pickled by fastest 0.1.0 must take one step before F or Q is given")
        before = self._engine.tables_from(Horizon(self._step + 1, self._step - 1, first=self._step - 1))
        F, _, Q, *_ = self._engine.replaced(window(before, 0, 1), given).form
        c = np.zeros((1, system.states, 1)) if state.c is None else state.c
        if state.updated is not None:
            gap = np.full(self._y.shape, np.nan)
            moving = system._replace(form=system.form._replace(F=F, Q=Q), c=c)
            return state.updated.run(None, moving, gap, (gap, None), self._step - 1)
        assert isinstance(state.predicted, Prediction)
        P, X = (a if a is ZERO else unpack(a, self._count) for a in (state.cov, state.predicted.uncertainty.X))
        with np.errstate(over="ignore", invalid="ignore"):  # the step reports an overflow
            X = X if X is ZERO else X + (F * F @ np.diagonal(P, axis1=-2, axis2=-1)[..., None]) * np.eye(system.states)
            P, x = F @ P @ F.mT + Q, F @ state.mean + c
            moved = Prediction(x, Uncertainty((P + P.mT) / 2, X))
        return moved if all(a.ndim == 3 for a in tables(moved.uncertainty)) else self._apart(moved)

    def _general_step(self, given: Arguments) -> None:
        refuse_infinity(self._given)
        before, k = self._states[self._step % 2], self._step - self._window.start
        system = window(self._driven(), k)
        if given:
            system = window(system, 0, 1)
            now = self._engine.replaced(system, given)
            if counts := {len(table) for table in tables(now.form) if table.ndim > 3} - {self._count}:
                raise ValueError(
                    f"a per_trajectory matrix must have the stream's {self._count} trajectories; got {min(counts)}"
                )
            system = now._replace(form=now.form._replace(F=system.form.F, Q=system.form.Q))
        state, n = self._predicted_again(before, system, given), system.states
        c = np.empty((self._count, 1, n, 1)) if self._offsets[0] is not None or self._window.system.c.any() else None
        if isinstance(state, DiffusePhase) and state.is_collapsed:
            state = state.prediction(system.shares_plan)
            state = state if state.uncertainty.P.ndim == 3 else self._apart(state)
        self._bound = None
        if isinstance(state, DiffusePhase):
            mean, cov, phase = state.step(system, self._y, self._step)
            self._states[1 - self._step % 2] = _State(phase, mean, cov, c, state.updated(system, self._y, self._step))
            return
        gaps = np.isnan(self._y)
        if state.uncertainty.X is ZERO and system.start.X is not ZERO:  # an exact sensor has turned up
            state = state._replace(uncertainty=state.uncertainty._replace(X=np.zeros_like(state.uncertainty.P)))
        if state.uncertainty.P.ndim == 3 and ((gaps != gaps[:1]).any() or not system.shares_plan):
            state = self._apart(state)
        job = self._job(window(system, 0, 1), state, self._y, np.empty((self._count, 1, system.targets, 1)), True)
        planned = job.prepare(covariances.filtered)
        job.forward(planned.plan, mean=job.mean)
        if not (sound := np.isfinite(job.x).all(axis=(1, 2, 3))).all():
            raise first_failure({int(np.argmin(sound)): estimators.overflow(self._step)})
        following = _State(Prediction(job.x, planned.end), job.mean, planned.plan.filtered, c)
        self._states[1 - self._step % 2] = following
        if not given:
            self._states[self._step % 2] = mapped(np.copy, following)
            self._bound = self._bind(job, planned.plan)

    def _bind(self, job: Job, plan: Plan) -> _Bound:
        system, halt = self._driven(), np.zeros_like(threads.halt_flag())
        rule = riccati.robust if self._is_robust or job.system.start.X is not ZERO else riccati.standard
        unwanted = [job.scratch(rows, 0) for rows in (system.states, system.sensors, 1)]
        given = rule, (system.form, system.dynamics), (self._y if job.pattern is None else job.pattern, self._y)
        even, odd = (
            (
                *given,
                a.predicted,
                b.predicted,
                (plan._replace(filtered=b.cov), Outputs(unwanted[0], b.mean, *unwanted[1:])),
            )
            for a, b in (self._states, self._states[::-1])
        )
        return _Bound(job.path.bind(filter_step, 0, *even), [(*even, halt), (*odd, halt)])

    def _look_ahead(self, request: Forecast, u: np.ndarray | None, batch: Batch) -> np.ndarray | None:
        system = self._engine.system(request.horizon(self._step)._replace(first=self._step), u)
        state, size = self._states[self._step % 2].predicted, batch.mean.shape[2]
        if isinstance(state, DiffusePhase):
            cov = memory.empty((*batch.mean.shape[:3], size), what="the covariance") if batch.has_cov else None
            state.run(request, system, batch.y, (batch.mean, cov), self._step)
            covariances.require_finite(batch.mean, self._step, "the prediction")
            return cov
        job = self._job(system, state, *batch)
        cost = request.steps * self._count * system.planning_cost if job.pattern is None else 0
        threads.alone(cost, estimators.estimate, request, job)
        return job.cov
