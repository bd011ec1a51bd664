"""An estimator as a part of the scan of a study."""

import functools
from typing import NamedTuple

import numpy as np

from fastest.core.errors import EstimationError
from fastest.core.inputs import input_table
from fastest.core.model import Call, engine_of
from fastest.core.requests import Filter, Horizon, Predict, Request, Smooth
from fastest.core.simulation import Simulation
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import window
from fastest.kernels.linear import riccati
from fastest.kernels.linear.form import Plan, SmootherGains
from fastest.kernels.scan.compose import Part, Wires
from fastest.kernels.scan.matrices import Job
from fastest.kernels.steps import planned, scoring
from fastest.kernels.steps.scoring import table_of
from fastest.linear import system
from fastest.linear.engine import LinearEngine
from fastest.linear.job import PLAN_BYTES
from fastest.linear.planner import Planner, Wants
from fastest.linear.prior import with_moderate_prior
from fastest.nonlinear.block import filtering
from fastest.nonlinear.engine import NonlinearEngine
from fastest.nonlinear.particles import ParticleEngine
from fastest.recursive.call import Y
from fastest.recursive.compiled import CompiledStep
from fastest.study.error import ErrorFunction
from fastest.study.estimators import RecursionFilter
from fastest.study.measures import Block

SOURCE = "source/"
SIGNAL, OBSERVATIONS = "signal 0", "y 0"  # the source's outputs


def reals(array: np.ndarray) -> np.ndarray:
    """(trajectories, steps, real numbers)."""
    rows = array.reshape(*array.shape[:2], -1)
    return np.ascontiguousarray(rows, np.result_type(rows, float)).view(float)


class Smoother(NamedTuple):
    """A linear smoother: the part that filters, and what the pass backwards needs."""

    filter: Part
    gains: SmootherGains
    lag: int


class Step(NamedTuple):
    """A smoother is no part of the scan. It takes its place beside the draws, among the outputs of the source."""

    part: Part | Smoother
    output: str  # the name of each of its outputs, with braces for what it is


def _part(name: str, job: Job, y: np.ndarray, outputs: tuple[str, ...]) -> Part:
    return Part.of(name, job, outputs, ((job.name_of(y), (SOURCE + OBSERVATIONS,)),))


def _linear_step(
    name: str, engine: LinearEngine, request: Request, y: np.ndarray, u: np.ndarray | None, outputs: tuple[str, ...]
) -> Step | None:
    """If the model is small, has a known prior, and one plan of it serves all trajectories and steps."""
    steps, is_smoother = y.shape[1], isinstance(request, Smooth)
    wants = Wants(M=not isinstance(request, Predict), density="nis" in outputs, smoother_gains=is_smoother)
    lowered = engine.system(Horizon(steps, steps), u)
    if (
        "cov" in outputs
        or np.isnan(y).any()
        or max(lowered.states, lowered.sensors, lowered.targets) > system.UNROLLED_PLAN
        or 8 * steps * wants.numbers(lowered) > PLAN_BYTES
        or with_moderate_prior(lowered).diffuse is not None
    ):
        return None
    try:
        plan: Plan = Planner.uniform(lowered, steps, 0.0).run(lambda planner: planner.plan(wants)).plan
    except EstimationError:  # the engine itself used another algorithm
        return None
    gains = plan.gains.G, plan.gains.M if wants.M else None, plan.density if wants.density else None
    model = window(planned.PlannedFilter(lowered.dynamics, *gains), 0, steps)
    job = Job(planned.filtering, model, y, lowered.x0, steps)
    if not isinstance(request, Smooth):
        return Step(_part(name, job, y, outputs), name + "{} 0")
    lag = steps if request.lag is None else request.lag
    return Step(Smoother(_part(name, job, y, ("mean", "nu")), plan.smoother_gains, lag), SOURCE + name + "{} 0")


def _nonlinear_step(
    name: str, engine: NonlinearEngine, request: Request, y: np.ndarray, u: np.ndarray | None, outputs: tuple[str, ...]
) -> Step | None:
    """Unless it runs in Python, or watches a sensor for the jumps of an angle."""
    lowered = engine.system(request.horizon(y.shape[1]), u)
    beliefs = getattr(lowered.start, "beliefs", [lowered.start])
    if lowered.is_eager or any(belief.jump is not ZERO for belief in beliefs):
        return None
    rule = riccati.standard if lowered.start.X is ZERO else riccati.robust
    job = filtering(lowered, y, rule, None if isinstance(request, Filter) else False)
    return Step(_part(name, job, y, outputs), name + "{} 0")


def _library_step(
    name: str,
    call: Call,
    y: np.ndarray,
    mean: np.ndarray,
    u: np.ndarray | None,
    outputs: tuple[str, ...],
    may_smooth: bool,
) -> Step | None:
    engine, request, table = engine_of(call.model), call.request.checked(y.shape[1]), reals(y)[..., None]
    is_forward = isinstance(request, Filter) or (isinstance(request, Predict) and request.ahead == 1)
    if (
        request.backward
        or request.observations
        or engine.trajectories is not None
        or engine.sizes.is_complex != np.iscomplexobj(y)
        or call.model._batch_engine is not engine
        or (engine.sizes.n, engine.sizes.m) != (mean[0, 0].size, y[0, 0].size)  # a model may show only a part
    ):
        return None
    if isinstance(engine, LinearEngine) and (is_forward or (may_smooth and isinstance(request, Smooth))):
        return _linear_step(name, engine, request, table, input_table(engine, u, y.shape[1], ())[0], outputs)
    if isinstance(engine, NonlinearEngine) and is_forward and not isinstance(engine, ParticleEngine):
        return _nonlinear_step(name, engine, request, table, input_table(engine, u, y.shape[1], ())[0], outputs)
    return None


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
    if "cov" in outputs and runner.layouts.named["cov"].kind is np.complex128:
        return None
    recurrence = functools.partial(runner.graph.recurrence, outputs, False)
    return Step(Part(name, (runner.graph, outputs), recurrence, runner.tables(call), ((Y, data),)), name + "output {}")


class Candidate(NamedTuple):
    """An estimator of ours, with what it gave for the first block when it ran by itself."""

    call: Call | RecursionFilter
    mean: np.ndarray
    block: Block


class Fused(NamedTuple):
    parts: list[Part | Smoother]  # its own, and that of any error function
    wires: Wires  # from these to the scoring
    block: Block  # with only the tables that all trajectories share


def fused(
    index: int,
    candidate: Candidate,
    draws: Simulation,
    u: np.ndarray | None,
    error: ErrorFunction | None,
    may_smooth: bool,
) -> Fused | None:
    """None if it has no step."""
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
        step = _library_step(name, call, draws.observations, mean, u, outputs, may_smooth)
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
    return Fused(parts, tuple(wires.items()), block._replace(scored=scored, tables=tables))
