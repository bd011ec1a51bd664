"""The engine of a switching model: the systems of its modes, side by side."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from fastest.core import memory
from fastest.core.engine import Batch, Outcome
from fastest.core.requests import FixedPoint, Horizon, Likelihood, Request
from fastest.core.simulation import Draws
from fastest.core.stream import Memory, Stream
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.steps import imm
from fastest.kernels.steps.imm import NEVER, Mixture, Modes
from fastest.kernels.switching.modes import Affine, Chosen
from fastest.nonlinear import angles
from fastest.nonlinear import system as nonlinear
from fastest.nonlinear.engine import NonlinearEngine, in_blocks, recalled, remembered
from fastest.nonlinear.lowering import FunctionEngine
from fastest.nonlinear.system import NonlinearSystem, prior
from fastest.statespace.engine import StateSpaceEngine
from fastest.switching import smoother
from fastest.switching.chain import Chain
from fastest.switching.stream import SwitchingStream

ModeEngine: TypeAlias = StateSpaceEngine | FunctionEngine


def _shared(what: str, values: Sequence[int | None]) -> int | None:
    """The one number that the modes have, where they have any."""
    if len(given := {value for value in values if value is not None}) > 1:
        raise ValueError(f"models must have the same number of {what}; got {', '.join(map(str, sorted(given)))}")
    return given.pop() if given else None


def _union(declared: Sequence[angles.Declared]) -> angles.Declared:
    return tuple(sorted({i for each in declared for i in each or ()})) or None


def _logs(chances: np.ndarray) -> np.ndarray:
    return np.log(chances, out=np.full(chances.shape, NEVER), where=chances > 0).reshape(1, len(chances), -1)


class SwitchingEngine(NonlinearEngine):
    ends_filtered = True

    def __init__(self, modes: Sequence[ModeEngine], chain: Chain) -> None:
        self._modes, self.chain, sizes = modes, chain, [mode.sizes for mode in modes]
        _shared("states", [size.n for size in sizes])
        _shared("sensors", [size.m for size in sizes])
        if len({size.is_complex for size in sizes}) > 1:
            raise ValueError("models must be all real or all complex")
        self.sizes = sizes[0]._replace(scalar=all(size.scalar for size in sizes))
        self.trajectories = _shared("trajectories", [mode.trajectories for mode in modes])
        functional = [mode for mode in modes if isinstance(mode, FunctionEngine)]
        self.inputs = _shared("inputs", [mode.inputs or None for mode in modes]) or (None if functional else 0)
        self.angles = _union([mode.angles for mode in functional])
        self.state_angles = _union([mode.state_angles for mode in functional])
        self._angle_masks = angles.angle_masks(self.angles, self.state_angles, self.sizes)
        self._jumps = angles.JumpWatch(self.sizes.is_complex)

    def _linear(self, mode: StateSpaceEngine, horizon: Horizon, u: np.ndarray | None) -> NonlinearSystem:
        system = mode.system(horizon, u if mode.inputs else None)
        form, start = system.form, prior(system.x0, system.start.P, exact=system.start.X is not ZERO)
        setting = Affine(form.F, system.c, form.Q, form.C, system.d, form.D, self._angle_masks)
        is_eager = max(system.states, system.sensors) > nonlinear.LARGEST_GRAPH
        return NonlinearSystem(setting, start, system.sensors, system.states, is_eager)

    def _each(self, horizon: Horizon, u: np.ndarray | None, simulates: bool) -> list[NonlinearSystem]:
        """The systems of the modes, all eager or none, and with the angles of all."""

        def lowered(mode: ModeEngine, is_eager: bool) -> NonlinearSystem:
            if isinstance(mode, StateSpaceEngine):
                return self._linear(mode, horizon, u)
            return (mode.simulator if simulates else mode.system)(horizon, u, is_eager, self._angle_masks)

        systems = [lowered(mode, False) for mode in self._modes]
        if not any(system.is_eager for system in systems):
            return systems
        return [lowered(mode, True)._replace(is_eager=True) for mode in self._modes]

    def system(self, horizon: Horizon, u: np.ndarray | None = None) -> NonlinearSystem:
        systems = self._each(horizon, u, simulates=False)
        starts = [system.start for system in systems]
        X = next((start.X for start in starts if start.X is not ZERO), ZERO)
        start = Mixture(tuple(start._replace(X=X) for start in starts), _logs(self.chain.initial), starts[0].status)
        modes = Modes(tuple(system.setting for system in systems), _logs(self.chain.transition), self._angle_masks)
        return systems[0]._replace(setting=modes, start=start, kind=imm)

    def simulator(self, asked: Draws, u: np.ndarray | None) -> NonlinearSystem:
        """The system that follows one point through the modes of these draws."""
        systems = self._each(Horizon(asked.steps, asked.steps), u, simulates=True)
        path = np.pad(self.chain.draw(asked), ((0, 0), (0, 1))).astype(float)[..., None, None]
        x, P = (
            np.select([path[:, :1] == j for j in range(len(systems))], tables)
            for tables in zip(*[(system.start.x, system.start.P) for system in systems], strict=True)
        )
        chosen = Chosen(tuple(system.setting for system in systems), path, path[:, 1:], self._angle_masks)
        return systems[0]._replace(setting=chosen, start=prior(x, P, exact=False))

    def resume(
        self, request: Request, system: NonlinearSystem, batch: Batch, numbers: Memory
    ) -> tuple[Outcome, Memory]:
        if isinstance(request, FixedPoint):
            raise ValueError("a Switching model has no fixed_point: use smooth(y), or smooth(y, lag)")
        if numbers:
            beliefs = tuple(recalled(start, numbers, f" {j}") for j, start in enumerate(system.start.beliefs))
            system = system._replace(start=Mixture(beliefs, numbers["logs"], numbers["fate"]))
        rows = 0 if isinstance(request, Likelihood) else batch.mean.shape[1]
        chances = memory.empty((len(batch.y), rows, len(self._modes), 1))
        outcome, end = in_blocks(request, system, batch, chances, smoother.estimate)
        numbers = {"logs": end.logs, "fate": end.status}
        for j, belief in enumerate(end.beliefs):
            self._jumps.check(belief.jump)
            numbers |= remembered(belief, f" {j}")
        return outcome, numbers

    def stream(self, model: object, trajectories: int | None) -> Stream:
        return SwitchingStream(model, self, trajectories)
