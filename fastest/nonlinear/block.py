"""A block of trajectories on its way through the filter's passes."""

import dataclasses

import numpy as np

from fastest.core import memory
from fastest.kernels.base.aliases import Rule, Table
from fastest.kernels.base.path import Path, arrays, mapped, window
from fastest.kernels.linear.form import Density, Gains, Plan, SmootherGains
from fastest.kernels.linear.riccati import Uncertainty
from fastest.kernels.scan.matrices import Job
from fastest.kernels.steps import passes
from fastest.kernels.steps.gaussian import Linearized
from fastest.kernels.steps.passes import Progress
from fastest.linear import system as linear
from fastest.linear.planner import Planned, Planner, Wants
from fastest.nonlinear.system import NonlinearSystem, transitions

_NOTHING = np.zeros((1, 1, 1))


def filtering(
    system: NonlinearSystem, y: np.ndarray, rule: Rule, observations: bool | None = None, sums: bool = False
) -> Job:
    """The filter from its start. With `observations` it predicts those, or else the state."""
    model, steps = passes.Filter(system.kind, rule, system.setting, observations), y.shape[1]
    start = Progress(system.start, _NOTHING, _NOTHING if sums else None)
    return Job(passes.filtering, model, (y, transitions(steps, steps - 1)), start, steps, passes.begin)


@dataclasses.dataclass(slots=True)
class Block:
    system: NonlinearSystem
    y: np.ndarray
    mean: np.ndarray
    cov: np.ndarray | None
    chances: np.ndarray | None  # of the modes, if there are any
    end: Table  # where the filter stops: a `Belief`, or what the system has in its place
    path: Path  # of the smoothers
    rule: Rule

    @property
    def steps(self) -> int:
        return self.y.shape[1]

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        tables = {"mean": self.mean, "cov": self.cov, "chances": self.chances}
        return {name: table for name, table in tables.items() if table is not None}

    def table(self, steps: int, rows: int, columns: int = 1) -> np.ndarray:
        return memory.empty((len(self.y), steps, rows, columns), what="the filter's history")

    def beliefs(self, steps: int) -> Table:
        return mapped(lambda part: self.table(steps, *part.shape[-2:]), self.end)

    def _run(self, job: Job, outputs: dict[str, Table], end: Table = None) -> None:
        job.run(len(self.y), outputs, end, self.system.is_eager)

    def fail(self, statuses: np.ndarray) -> None:
        np.copyto(self.end.status, statuses, where=self.end.status == 0)

    def filter(
        self, outputs: dict[str, Table], observations: bool | None = None, loglik: np.ndarray | None = None
    ) -> None:
        job, statuses = filtering(self.system, self.y, self.rule, observations, loglik is not None), self.table(1, 1)
        self._run(job, outputs, Progress(self.end, statuses, loglik))
        self.fail(statuses)

    def _model(self, observations: bool, first: int = 0) -> passes.Filter:
        return passes.Filter(self.system.kind, None, window(self.system.setting, first), observations)

    def predict(self, ahead: int, observations: bool) -> None:
        """Each pass moves all the predictions on by one step, and so by one row."""
        model, (predicted, moved) = self._model(observations), (self.beliefs(self.steps) for _ in range(2))
        self.filter({"predicted": predicted})
        for table, first in zip(arrays(moved), arrays(predicted), strict=True):
            table[:, :1] = first[:, :1]
        for _ in range(ahead - 1):
            later = mapped(lambda table: table[:, 1:], moved)
            self._run(Job(passes.moving, model, predicted, (), self.steps - 1), {"predicted": later})
            predicted, moved = moved, predicted
        self._run(
            Job(passes.reading, model, predicted, _NOTHING, self.steps), self.estimates, statuses := self.table(1, 1)
        )
        self.fail(statuses)

    def forecast(self, observations: bool) -> None:
        """From where the filter has ended, which may be short of its last transition."""
        behind, rows = self.system.setting.behind(self.steps), self.mean.shape[1]
        start, end = Progress(self.end, _NOTHING, None), Progress(self.beliefs(1), self.table(1, 1), None)
        if behind and rows:
            start = start._replace(belief=end.belief)
            job = Job(passes.moving, self._model(observations, self.steps - 1), self.end, (), 1)
            self._run(job, {"predicted": start.belief})
        model = self._model(observations, self.steps)
        self._run(
            Job(passes.forecasting, model, transitions(rows, rows - 1), start, rows, passes.begin), self.estimates, end
        )
        self.fail(end.status)


class Linearizer(Planner):
    """Gives the linear smoothers the plan that the nonlinear filter made, and writes its means to `filtered`."""

    def __init__(self, block: Block, filtered: np.ndarray) -> None:
        numbers = Wants(M=True, smoother_gains=True, filtered=True, predicted=True).numbers(block.system)  # type: ignore[arg-type]
        memory.require(16 * numbers * block.steps * len(block.y), "the smoother's plan", "use fewer steps at a time")
        N, m, n = block.system.states, block.system.sensors, block.system.targets
        shapes = (m, 1), (m, N), (n, N), (N, N), (N, m), (N, N), (N, N), (m, m), (N, m), (n, m)
        self.nu, self._C, *tables = (block.path.scratch(len(block.y), block.steps, *shape) for shape in shapes)
        self._smoother_gains, self._linearized = SmootherGains(*tables[:3]), Linearized(*tables[3:])
        self.block, self.filtered, start = block, filtered, block.system.start
        form = block.system.setting.recorded(self._C, self._linearized)
        system = linear.System(form, start.x, start.x, start.x, Uncertainty(start.P))
        super().__init__(system, block.y, len(block.y), block.path)

    def plan(self, wants: Wants, filtered: np.ndarray | None = None) -> Planned:
        block, n = self.block, self.filtered.shape[2]
        cov, predicted = block.table(block.steps * wants.filtered, n, n), block.beliefs(block.steps * wants.predicted)
        linearized = self._linearized if wants.predicted else mapped(lambda table: table[:, :0], self._linearized)
        outputs = {"mean": self.filtered, "nu": self.nu, "C": self._C, "smoother_gains": self._smoother_gains}
        outputs |= {"cov": cov} if wants.filtered else {}
        block.filter(outputs | ({"predicted": predicted, "linearized": linearized} if wants.predicted else {}))
        plan = Plan(Gains(self.nu, linearized.G, linearized.M), Density(None, None, None), self._smoother_gains, cov)
        return Planned(plan, Uncertainty(predicted.P), Uncertainty(block.end.P))
