"""A block of trajectories on its way through the kernels."""

import dataclasses

import numpy as np

from fastest.core import memory
from fastest.kernels.base.aliases import Rule, Table
from fastest.kernels.base.path import Path, arrays, mapped, window
from fastest.kernels.linear.form import Density, Gains, Plan, SmootherGains
from fastest.kernels.linear.riccati import Uncertainty
from fastest.kernels.nonlinear import sweep
from fastest.kernels.nonlinear.belief import Belief
from fastest.kernels.nonlinear.sweep import Record, Trail, Transcript
from fastest.linear import system as linear
from fastest.linear.planner import Planned, Planner, Wants
from fastest.nonlinear.system import NonlinearSystem


@dataclasses.dataclass(slots=True)
class Block:
    system: NonlinearSystem
    y: np.ndarray
    mean: np.ndarray
    cov: np.ndarray | None
    chances: np.ndarray | None  # of the modes, if there are any
    end: Table  # where the filter stops: a `Belief`, or what the system has in its place
    path: Path
    rule: Rule
    is_fresh: bool = False  # whether `end` is still the start

    @property
    def steps(self) -> int:
        return self.y.shape[1]

    def table(self, steps: int, rows: int, columns: int = 1) -> np.ndarray:
        shape = len(self.y), steps, rows, columns
        return memory.empty(shape, what="the filter's history") if steps else np.empty(shape)

    def beliefs(self, steps: int) -> Table:
        return mapped(lambda part: self.table(steps, *part.shape[-2:]), self.end)

    def trail(self) -> Trail:
        N, m, n = self.system.states, self.system.sensors, self.system.targets
        shapes = (m, 1), (m, N), (n, N), (N, N), (N, m), (N, N), (N, N), (m, m), (N, m), (n, m)
        nu, C, *tables = (self.path.scratch(len(self.y), self.steps, *shape) for shape in shapes)
        return Trail(nu, C, SmootherGains(*tables[:3]), Transcript(*tables[3:]))

    def restart(self) -> None:
        if not self.is_fresh:
            for part, first in zip(arrays(self.end), arrays(self.system.start), strict=True):
                part[...] = first
        self.is_fresh = False

    def sweep(self, trail: Trail | None = None, **outputs: Table) -> None:
        """Run the filter from the start, and write the outputs that are not None."""
        self.restart()
        wanted = {name: table for name, table in outputs.items() if table is not None}
        n, setting = self.system.targets, self.system.setting
        out = Record(False, self.table(0, n), self.table(0, n, n), self.beliefs(0), self.table(0, 1))._replace(**wanted)
        self.path.run(sweep.sweep, self.rule, setting, self.y, setting.moves(self.steps), self.end, out, trail)

    def look_ahead(self, first: int, predicted: Belief, ahead: int, skip: int, observations: bool) -> None:
        """Predict from `predicted`, whose row 0 is step `first`."""
        size, fates = self.mean.shape[2], np.zeros(self.end.fate.shape)
        out = self.mean, self.table(0, size, size) if self.cov is None else self.cov, fates
        read = sweep.read_observation if observations else sweep.read_target
        self.path.run(sweep.look_ahead, read, window(self.system.setting, first), predicted, ahead, skip, out)
        np.copyto(self.end.fate, fates, where=self.end.fate == 0)


class Linearizer(Planner):
    """Gives the linear smoothers the plan that the nonlinear filter made, and writes its means to `filtered`."""

    def __init__(self, block: Block, filtered: np.ndarray) -> None:
        numbers = Wants(M=True, smoother_gains=True, filtered=True, predicted=True).numbers(block.system)  # type: ignore[arg-type]
        memory.require(16 * numbers * block.steps * len(block.y), "the smoother's plan", "use fewer steps at a time")
        self.block, self.filtered, self.trail = block, filtered, block.trail()
        form = block.system.setting.recorded(self.trail.C, self.trail.transcript)
        start = block.system.start
        system = linear.System(form, start.x, start.x, start.x, Uncertainty(start.P))
        super().__init__(system, block.y, len(block.y), block.path)

    def plan(self, wants: Wants, filtered: np.ndarray | None = None) -> Planned:
        block, trail, n = self.block, self.trail, self.filtered.shape[2]
        cov, predicted = block.table(block.steps * wants.filtered, n, n), block.beliefs(block.steps * wants.predicted)
        transcript = trail.transcript if wants.predicted else mapped(lambda table: table[:, :0], trail.transcript)
        block.sweep(trail._replace(transcript=transcript), mean=self.filtered, cov=cov, predicted=predicted)
        plan = Plan(Gains(trail.nu, transcript.G, transcript.M), Density(None, None, None), trail.smoother_gains, cov)
        return Planned(plan, Uncertainty(predicted.P), Uncertainty(block.end.P))
