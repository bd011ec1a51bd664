"""A study as one scan: the steps of the model and of its forward estimators, composed with the step that scores them.

What has no step, such as a smoother or an opaque function, is run on the whole block, and joins the scan as a table.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fastest.core.errors import EstimationError
from fastest.core.inputs import input_table
from fastest.core.model import Call, Model, engine_of
from fastest.core.requests import Filter, Horizon, Predict
from fastest.core.simulation import Draws, Simulation
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import window
from fastest.kernels.linear import riccati
from fastest.kernels.linear.form import Plan
from fastest.kernels.random import generators
from fastest.kernels.scan.compose import Part, Wires, passing, tables_of
from fastest.kernels.scan.matrices import Job
from fastest.kernels.steps import linear, scoring, simulate
from fastest.kernels.steps.scoring import table_of
from fastest.linear import system
from fastest.linear.engine import LinearEngine
from fastest.linear.job import PLAN_BYTES
from fastest.linear.planner import Planner, Wants
from fastest.linear.prior import with_moderate_prior
from fastest.nonlinear import draw
from fastest.nonlinear.block import filtering
from fastest.nonlinear.engine import NonlinearEngine
from fastest.nonlinear.lowering import FunctionEngine
from fastest.nonlinear.model import ContinuousDiscrete, Nonlinear
from fastest.nonlinear.particles import ParticleEngine
from fastest.nonlinear.system import transitions
from fastest.process.model import Process
from fastest.recursive.call import Y
from fastest.recursive.compiled import CompiledStep
from fastest.signals import sampling
from fastest.signals.channel import Channel
from fastest.signals.model import SignalModel
from fastest.statespace.engine import StateSpaceEngine
from fastest.statespace.model import StateSpace
from fastest.study.error import ErrorFunction
from fastest.study.estimators import RecursionFilter
from fastest.study.measures import Block, Tables
from fastest.study.scorer import Upstream

SOURCE = "source/"
SIGNAL, OBSERVATIONS = "signal 0", "y 0"  # the source's outputs


def _reals(array: np.ndarray) -> np.ndarray:
    """(trajectories, steps, real numbers)."""
    rows = array.reshape(*array.shape[:2], -1)
    return np.ascontiguousarray(rows, np.result_type(rows, float)).view(float)


# The model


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
    start = linear.Start(root, x0, _generator(), _generator() if is_random else None)
    model = window(linear.Source(dynamics, roots, law), 0, steps)
    return Source(Job(linear.drawing, model, (), start, steps, linear.begin), start[2 : 3 + is_random])


def _nonlinear_source(engine: FunctionEngine, steps: int, u: np.ndarray | None) -> Source | None:
    if (lowered := engine.simulator(Horizon(steps, steps), u)).is_eager:
        return None
    model = simulate.Source(lowered.setting, 1 if lowered.setting.span is ZERO else draw.PARTS, lowered.sensors)
    start = lowered.start, _generator(), _generator()
    moves = transitions(steps, steps - 1)
    return Source(Job(simulate.drawing, model, moves, start, steps, simulate.begin_drawing), start[1:])


def _source(model: object, steps: int, u: np.ndarray | None) -> Source | None:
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


# The estimators


class Step(NamedTuple):
    """An estimator as a part of the scan."""

    part: Part
    output: str  # the name of each of its outputs, with braces for what it is


def _of_job(name: str, job: Job, y: np.ndarray, outputs: tuple[str, ...]) -> Step:
    return Step(Part.of(name, job, outputs, ((job.name_of(y), (SOURCE + OBSERVATIONS,)),)), name + "{} 0")


def _linear_job(engine: LinearEngine, call: Call, y: np.ndarray, u: np.ndarray | None, has_nis: bool) -> Job | None:
    """If the model is small, has a known prior, and one plan of it serves all trajectories and steps."""
    steps, wants = y.shape[1], Wants(M=type(call.request) is Filter, density=has_nis)
    lowered = engine.system(Horizon(steps, steps), u)
    if (
        np.isnan(y).any()
        or max(lowered.states, lowered.sensors, lowered.targets) > system.UNROLLED_PLAN
        or 8 * steps * wants.numbers(lowered) > PLAN_BYTES
        or with_moderate_prior(lowered).diffuse is not None
    ):
        return None
    try:
        plan: Plan = Planner.uniform(lowered, steps, 0.0).run(lambda planner: planner.plan(wants)).plan
    except EstimationError:  # the engine itself used another algorithm
        return None
    gains = plan.gains.G, plan.gains.M if wants.M else None, plan.density if has_nis else None
    return Job(linear.filtering, window(linear.PlannedFilter(lowered.dynamics, *gains), 0, steps), y, lowered.x0, steps)


def _nonlinear_job(engine: NonlinearEngine, call: Call, y: np.ndarray, u: np.ndarray | None) -> Job | None:
    """Unless it runs in Python, or watches a sensor for the jumps of an angle."""
    lowered = engine.system(call.request.horizon(y.shape[1]), u)
    beliefs = getattr(lowered.start, "beliefs", [lowered.start])
    if lowered.is_eager or any(belief.jump is not ZERO for belief in beliefs):
        return None
    rule = riccati.standard if lowered.start.X is ZERO else riccati.robust
    return filtering(lowered, y, rule, None if type(call.request) is Filter else False)


def _library_step(
    name: str, call: Call, draws: Simulation, u: np.ndarray | None, outputs: tuple[str, ...]
) -> Step | None:
    engine, y = engine_of(call.model), _reals(draws.observations)[..., None]
    request, sizes = call.request.checked(y.shape[1]), engine.sizes
    if (
        not (type(request) is Filter or (type(request) is Predict and request.ahead == 1))
        or request.backward
        or request.observations
        or engine.trajectories is not None
        or sizes.is_complex != (draws.observations.dtype.kind == "c")
        or call.model._batch_engine is not engine
    ):
        return None
    job, call, table = None, call._replace(request=request), input_table(engine, u, y.shape[1], ())[0]
    if isinstance(engine, LinearEngine) and "cov" not in outputs:
        job = _linear_job(engine, call, y, table, "nis" in outputs)
    elif isinstance(engine, NonlinearEngine) and not isinstance(engine, ParticleEngine):
        job = _nonlinear_job(engine, call, y, table)
    return None if job is None else _of_job(name, job, y, outputs)


def _recursion_step(
    name: str,
    own: RecursionFilter,
    y: np.ndarray,
    u: np.ndarray | None,
    outputs: tuple[str, ...],
    data: tuple[str, ...],
) -> Step | None:
    """`data` are the outputs of other parts that make up y."""
    call, runner = own.traced(y, u)
    if not isinstance(runner, CompiledStep) or own.model._engine.trajectories is not None:
        return None
    recurrence = functools.partial(runner.graph.recurrence, outputs, False)
    return Step(Part(name, (runner.graph, outputs), recurrence, runner.tables(call), ((Y, data),)), name + "output {}")


class Candidate(NamedTuple):
    """An estimator of ours, with what it gave for the first block when it ran by itself."""

    call: Call | RecursionFilter
    mean: np.ndarray
    block: Block


def _fused(
    index: int, candidate: Candidate, draws: Simulation, u: np.ndarray | None, error: ErrorFunction | None
) -> tuple[list[Part], Wires, Block] | None:
    """Its parts, their wires to the scoring, and what is left of its block."""
    call, mean, block = candidate
    name, scored, is_complex = f"estimator {index}/", block.scored, mean.dtype.kind == "c"
    is_shared = block.prepared is not None and block.prepared.is_shared
    if is_complex != (draws.signal.dtype.kind == "c") or (block.prepared is not None and not is_shared):
        return None
    wired = [("mean", table_of("estimate", scored.name))]
    wired += [(output, table_of("output", scored.name, output)) for output, _ in scored.averages]
    if scored.cov in (scoring.VARIANCES, scoring.FULL):
        scored = scored._replace(cov=scoring.FULL)
        wired.append(("cov", table_of("cov", scored.name)))
    outputs = tuple(dict.fromkeys(output for output, _ in wired))
    if isinstance(call, Call):
        step = _library_step(name, call, draws, u, outputs)
    else:
        step = _recursion_step(name, call, draws.observations, u, outputs, (SOURCE + OBSERVATIONS,))
    if step is None:
        return None
    parts, wires = [step.part], {table: (step.output.format(output),) for output, table in wired}
    if error is None:
        wires[scored.truth] = (SOURCE + SIGNAL,)
    else:
        (recursion, y), table = error.with_data(mean, draws.signal), table_of("estimate", scored.name)
        traced, data = RecursionFilter(recursion, False), (*wires[table], SOURCE + SIGNAL)
        if (step := _recursion_step(f"error {index}/", traced, y, None, ("error",), data)) is None:
            return None
        parts, wires[table] = [*parts, step.part], (step.output.format("error"),)
    tables = {key: table for key, table in block.tables.items() if key not in wires}
    return parts, tuple(wires.items()), block._replace(scored=scored, tables=tables)


class Fusion(NamedTuple):
    upstream: Upstream
    blocks: dict[str, Block]  # of the estimators that run in the scan: the tables that all trajectories share
    shared: Tables
    generators: tuple[str, ...]  # the names of their tables; none if the draws are given

    def tables(self, seed: int, first: int, count: int, draws: Simulation | None) -> Tables:
        if draws is not None:
            return self.shared | {
                SOURCE + SIGNAL: _reals(draws.signal),
                SOURCE + OBSERVATIONS: _reals(draws.observations),
            }
        own = enumerate(self.generators)
        return self.shared | {name: generators(seed, first, count, i).reshape(count, 4) for i, name in own}


def fuse(
    model: object,
    draws: Simulation,
    u: np.ndarray | None,
    candidates: Mapping[str, Candidate],
    error: ErrorFunction | None,
    total: int,
) -> Fusion | None:
    """With those `candidates` that have a step, if any do. `draws` are the first block of `total` estimators."""
    found = {name: _fused(i, each, draws, u, error) for i, (name, each) in enumerate(candidates.items())}
    if not (fused := {name: each for name, each in found.items() if each is not None}):
        return None
    if len(fused) == total and (source := _source(model, draws.signal.shape[1], u)):
        job, tables = source
        first, names = Part.of(SOURCE, job, ("signal", "y")), tuple(SOURCE + job.name_of(table) for table in tables)
    else:
        sizes = {SIGNAL: _reals(draws.signal).shape[2], OBSERVATIONS: _reals(draws.observations).shape[2]}
        first, names = Part(SOURCE, tuple(sizes.items()), functools.partial(passing, sizes), {}), ()
    parts = [first, *(part for own, _, _ in fused.values() for part in own)]
    upstream = Upstream.of(parts, tuple(wire for _, wires, _ in fused.values() for wire in wires))
    return Fusion(upstream, {name: block for name, (_, _, block) in fused.items()}, tables_of(parts), names)
