"""A block of trajectories on its way through the kernels."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from fastest.core import memory
from fastest.kernels.base.aliases import Rule, Table
from fastest.kernels.base.path import Path, mapped, window
from fastest.kernels.linear.form import Density, Gains, Hindsight, Plan, Uncertainty
from fastest.kernels.nonlinear import sweep
from fastest.kernels.nonlinear.belief import Belief
from fastest.kernels.nonlinear.sweep import Record, Transcript
from fastest.linear import system as linear
from fastest.linear.planner import Planned, Planner, Wants
from fastest.nonlinear.system import NonlinearSystem


def arrays(tables: Table) -> Iterator[np.ndarray]:
    """All those in nested tuples."""
    if isinstance(tables, np.ndarray):
        yield tables
    elif isinstance(tables, tuple):
        for member in tables:
            yield from arrays(member)


def _plan(
    path: Path, count: int, N: int, m: int, n: int, steps: int, transcribed: int
) -> tuple[Table, Table, Hindsight, Transcript]:
    """The last parts of a `Record`, for N states, m sensors and n targets."""

    def scratch(steps: int, *shapes: tuple[int, int]) -> list[np.ndarray]:
        return [path.scratch(count, steps, *shape) for shape in shapes]

    nu, C, *hindsight = scratch(steps, (m, 1), (m, N), (n, N), (N, N), (N, m))
    return nu, C, Hindsight(*hindsight), Transcript(*scratch(transcribed, (N, N), (N, N), (m, m), (N, m), (n, m)))


_no_plan = functools.lru_cache(maxsize=16)(_plan)  # tables of no steps can be shared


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

    def record(self, steps: int = 0, transcribed: int = 0) -> Record:
        """Room for the smoother's plan and for the transcript, over so many steps, and for nothing else."""
        n = self.system.targets
        sizes = self.path, len(self.y), self.system.states, self.system.sensors, n
        plan = _plan(*sizes, steps, transcribed) if steps or transcribed else _no_plan(*sizes, 0, 0)
        return Record(False, self.table(0, n), self.table(0, n, n), self.beliefs(0), self.table(0, 1), *plan)

    def restart(self) -> None:
        if not self.is_fresh:
            for part, first in zip(arrays(self.end), arrays(self.system.start), strict=True):
                part[...] = first
        self.is_fresh = False

    def sweep(self, record: Record | None = None, **outputs: Table) -> None:
        """Run the filter from the start, and write the outputs that are not None."""
        self.restart()
        wanted = {name: table for name, table in outputs.items() if table is not None}
        out, setting = (record or self.record())._replace(**wanted), self.system.setting
        self.path.run(sweep.sweep, self.rule, setting, self.y, setting.moves(self.steps), self.end, out)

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
        numbers = Wants(M=True, hindsight=True, filtered=True, predicted=True).numbers(block.system)  # type: ignore[arg-type]
        memory.require(16 * numbers * block.steps * len(block.y), "the smoother's plan", "use fewer steps at a time")
        self.block, self.filtered, self.record = block, filtered, block.record(block.steps, block.steps)
        form = block.system.setting.recorded(self.record.C, self.record.transcript)
        start = block.system.start
        system = linear.System(form, start.x, start.x, start.x, Uncertainty(start.P))
        super().__init__(system, block.y, len(block.y), block.path)

    def plan(self, wants: Wants, filtered: np.ndarray | None = None) -> Planned:
        block, record, n = self.block, self.record, self.filtered.shape[2]
        cov, predicted = block.table(block.steps * wants.filtered, n, n), block.beliefs(block.steps * wants.predicted)
        transcript = record.transcript if wants.predicted else block.record().transcript
        block.sweep(record, mean=self.filtered, cov=cov, predicted=predicted, transcript=transcript)
        plan = Plan(Gains(record.nu, transcript.G, transcript.M), Density(None, None, None), record.hindsight, cov)
        return Planned(plan, Uncertainty(predicted.P), Uncertainty(block.end.P))
