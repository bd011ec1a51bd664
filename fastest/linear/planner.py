"""The gains and covariances of a system: which rule computes them, for how many steps, and what its faults mean."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.core import memory
from fastest.core.errors import EstimationError
from fastest.kernels.base import threads
from fastest.kernels.base.aliases import Rule, Table
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import Path, mapped, step_count, window
from fastest.kernels.base.threads import Result
from fastest.kernels.linear import plan as kernel
from fastest.kernels.linear import riccati
from fastest.kernels.linear.chain import Link, plan_chain
from fastest.kernels.linear.form import Density, Gains, Plan, SmootherGains
from fastest.kernels.linear.riccati import Uncertainty
from fastest.linear.system import System, tables

FIRST_RUN = 100  # steps after the last gap before the first look at whether the gains have settled


@dataclasses.dataclass(frozen=True, kw_only=True)
class Wants:
    """The parts of a plan to store, beside the gain G."""

    M: bool = False
    density: bool = False
    smoother_gains: bool = False
    filtered: bool = False
    predicted: bool = False

    def numbers(self, system: System) -> int:
        """How many numbers one step of the plan holds."""
        N, m, n = system.states, system.sensors, system.targets
        sizes = (n * m, m * m + m + 1, N * (n + N + m), n * n, N * N)
        return N * m + m + sum(size for size, wanted in zip(sizes, vars(self).values(), strict=True) if wanted)


class Planned(NamedTuple):
    """A plan whose tables stop once they have settled: a table's last step stands for all later ones."""

    plan: Plan
    states: Uncertainty  # before each step, if that was wanted
    end: Uncertainty  # after the last step
    Lam: np.ndarray | None = None  # a smoother's Λ at the first step


def overflowed(step: int) -> EstimationError:
    return EstimationError(
        f"the error covariance overflows at step {step}: an unstable part of the model is not observed"
    )


def steady_from(system: System, y: np.ndarray) -> int:
    """The step from which neither the model nor the gaps change."""
    steps = step_count(y)
    if steps <= FIRST_RUN or (constant := system.constant_from) + FIRST_RUN >= steps:
        return steps
    gaps = np.isnan(y)
    if not gaps.any():
        return constant
    gaps = (gaps if y.ndim == 3 else gaps.any(axis=0)).ravel()
    return max(constant, (gaps.size - int(np.argmax(gaps[::-1])) - 1) // system.sensors + 1)


def impossible(step: int, quantity: str) -> EstimationError:
    return EstimationError(
        f"the {quantity} variance at step {step} is negative, or lost to rounding: either the covariances belong to "
        "no process (a cross-covariance is too large, or factors are swapped), or the signal's variance is so much "
        "larger that float64 cannot hold the difference (write the model as a StateSpace)"
    )


def _joined(parts: list[Table]) -> Table:
    """Tables, or tuples of them, end to end."""
    first = parts[0]
    if len(parts) == 1 or not isinstance(first, np.ndarray | tuple):
        return first
    if isinstance(first, tuple):
        return type(first)(*[_joined(list(members)) for members in zip(*parts, strict=True)])
    return np.concatenate([part for part in parts if part is not ZERO], axis=int(first.ndim > 3))


class Planner:
    """Plans for the gaps in `y`: a shared table if `count` is None, else one for each of `count` trajectories.

    `first` is the step that the system starts from, for error messages.
    """

    def __init__(self, system: System, y: np.ndarray, count: int | None, path: Path, first: int = 0) -> None:
        self.system, self.y, self.count, self.path, self.first = system, y, count, path, first
        self.steps = step_count(y)
        self.has_shrunk = False  # see `riccati.shrunk`

    @classmethod
    def uniform(cls, system: System, steps: int, value: float) -> "Planner":
        """A planner, one trajectory at a time, for data that are complete (0.0) or all missing (NaN)."""
        count = next((len(table) for table in tables(system.form + system.start) if table.ndim > 3), None)
        shape = (steps, system.sensors, 1) if count is None else (count, steps, system.sensors, 1)
        return cls(system, np.broadcast_to(np.full(shape[-2:], value), shape), count, system.planning_path(1))

    def run(self, work: Callable[["Planner"], Result], passes: int = 1) -> Result:
        """`work(self)`, in a way that Ctrl-C can end."""
        return threads.alone(self.steps * (self.count or 1) * self.system.planning_cost * passes, work, self)

    def table(self, steps: int, rows: int, columns: int = 1) -> np.ndarray:
        return self.path.scratch(self.count, steps, rows, columns)

    def plan(self, wants: Wants, filtered: np.ndarray | None = None) -> Planned:
        """Plan in runs of growing length, to stop as early as may be.

        `filtered` is a table for the plan to keep its filtered covariances in, where it has the right layout.
        """
        filtered = None if self.path.wide else filtered
        memory.require(8 * wants.numbers(self.system) * self.steps, "the plan", "use cov=False, or fewer steps")
        state, done, length = self.system.start, 0, FIRST_RUN
        plans: list[Plan] = []
        histories: list[Uncertainty] = []
        steady, rule = steady_from(self.system, self.y), riccati.standard if state.X is ZERO else riccati.robust
        while True:
            stop = min(self.steps, max(done, steady) + length)
            status, step, plan, states = self._run(rule, state, done, stop, wants, filtered)
            if status == kernel.BAD_PIVOT and rule is riccati.standard:
                rule = riccati.robust
                continue
            if status not in (kernel.SETTLED, kernel.MOVING):
                raise self._error(status, self.first + done + step)
            plans.append(plan if filtered is None else plan._replace(filtered=None))
            histories.append(window(states, 1) if histories else states)
            state, done = window(states, stop - done), stop
            if done == self.steps or status == kernel.SETTLED:
                plan = (
                    _joined(plans) if filtered is None else _joined(plans)._replace(filtered=window(filtered, 0, done))
                )
                return Planned(plan, _joined(histories), mapped(np.copy, state))
            length *= 3

    def _run(
        self, rule: Rule, state: Uncertainty, start: int, stop: int, wants: Wants, filtered: Table
    ) -> tuple[int, int, Plan, Uncertainty]:
        N, m, n, steps = self.system.states, self.system.sensors, self.system.targets, stop - start

        def table(wanted: bool, rows: int, columns: int = 1) -> np.ndarray:
            return self.path.scratch(self.count, steps if wanted else 0, rows, columns)

        def started(first: Table, keep: bool) -> Table:
            if first is ZERO:
                return ZERO
            out = self.table(steps + 1 if keep else 1, N, N)
            window(out, 0, 1)[...] = first[..., None] if out.ndim == 5 and first.ndim == 3 else first
            return out

        plan = Plan(
            Gains(table(True, m), table(True, N, m), table(wants.M, n, m)),
            Density(table(wants.density, m, m), table(wants.density, m), table(wants.density, 1)),
            SmootherGains(
                table(wants.smoother_gains, n, N), table(wants.smoother_gains, N, N), table(wants.smoother_gains, N, m)
            ),
            table(wants.filtered, n, n) if filtered is None else window(filtered, start, stop),
        )
        states = Uncertainty(started(state.P, wants.predicted), started(state.X, False))
        form, y = (self.system.form, self.y) if steps == self.steps else window((self.system.form, self.y), start, stop)
        status, step, has_shrunk = self.path.run(kernel.plan_steps, rule, form, y, states, plan)
        self.has_shrunk |= has_shrunk
        return status, step, plan, states

    def _error(self, status: int, step: int) -> EstimationError:
        if status == kernel.OVERFLOW:
            return overflowed(step)
        if self.system.form.Z is not ZERO:
            return impossible(step, "innovation" if status == kernel.BAD_PIVOT else "error")
        return EstimationError(
            f"the innovation variance at step {step} is lost to rounding or overflow: the variances differ by more "
            'than float64 can hold (for a vague prior, use P0="diffuse")'
        )

    def chain(self, planned: Planned) -> Link:
        """The backward chain of a plan that has M, the smoother's gains and the predicted covariances."""
        N, rows = self.system.states, step_count(planned.plan.gains.G)
        chain = Link(self.table(rows, N, N), self.table(rows, N, N), self.table(rows, N))
        self.path.run(plan_chain, self.system.form, planned.states.P, planned.plan, chain)
        return chain
