"""A model as a step that draws its own random numbers, for the scan of a study."""

from typing import NamedTuple

import numpy as np

from fastest.core.inputs import input_table
from fastest.core.model import Model, engine_of
from fastest.core.requests import Horizon
from fastest.core.simulation import Draws
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import window
from fastest.kernels.scan.matrices import Job
from fastest.kernels.steps import planned, simulate
from fastest.linear import system
from fastest.nonlinear import draw
from fastest.nonlinear.lowering import FunctionEngine
from fastest.nonlinear.model import ContinuousDiscrete, Nonlinear
from fastest.nonlinear.system import transitions
from fastest.process.model import Process
from fastest.signals import sampling
from fastest.signals.channel import Channel
from fastest.signals.model import SignalModel
from fastest.statespace.engine import StateSpaceEngine
from fastest.statespace.model import StateSpace


class Source(NamedTuple):
    job: Job
    generators: tuple[np.ndarray, ...]  # those of its tables, in the order of their purposes


def _generator() -> np.ndarray:
    """It stands for the table of each block's own."""
    return np.full((1, 1, 4, 1), np.nan)


def _linear_source(engine: StateSpaceEngine | Channel, steps: int, u: np.ndarray | None) -> Source | None:
    if isinstance(engine, StateSpaceEngine):
        whole = engine.system(Horizon(steps, steps), u)
        (dynamics, x0), (roots, root), law = (whole.dynamics, whole.x0), engine.roots, None
    else:
        dynamics, roots, root, x0 = sampling.source(engine, engine.time_grid(0, steps, steps))
        law = sampling.law(engine, steps)
    if max(x0.shape[1], roots.v.shape[1]) > system.UNROLLED_APPLY:
        return None
    is_random = law is not None and bool((law.presence < 1).any() or law.delay.any())
    start = planned.Start(root, x0, _generator(), _generator() if is_random else None)
    model = window(planned.Source(dynamics, roots, law), 0, steps)
    return Source(Job(planned.drawing, model, (), start, steps, planned.begin), start[2 : 3 + is_random])


def _nonlinear_source(engine: FunctionEngine, steps: int, u: np.ndarray | None) -> Source | None:
    if (lowered := engine.simulator(Horizon(steps, steps), u)).is_eager:
        return None
    model = simulate.Source(lowered.setting, 1 if lowered.setting.span is ZERO else draw.PARTS, lowered.sensors)
    start = lowered.start, _generator(), _generator()
    moves = transitions(steps, steps - 1)
    return Source(Job(simulate.drawing, model, moves, start, steps, simulate.begin_drawing), start[1:])


def source_of(model: object, steps: int, u: np.ndarray | None) -> Source | None:
    """What draws the numbers of `simulate`."""
    if type(model) is Process:
        job = model._engine.simulation(*model._engine.inputs_of(Draws(steps, (), 0, 0), u))
        return None if job is None else Source(job._replace(start=(start := _generator())), (start,))
    if not isinstance(model, Model) or type(model) not in (StateSpace, SignalModel, Nonlinear, ContinuousDiscrete):
        return None
    table = input_table(engine := engine_of(model), u, steps, ())[0]
    if isinstance(engine, StateSpaceEngine) or (isinstance(engine, Channel) and sampling.has_one_draw(engine)):
        return _linear_source(engine, steps, table)
    return _nonlinear_source(engine, steps, table) if isinstance(engine, FunctionEngine) else None
