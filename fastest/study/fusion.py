"""Preparing a linear model and its linear estimators for the fused kernel, `kernels/fused.py`.

That kernel gives the same bits as simulating, estimating and scoring separately, only faster. Any estimator or block
that it does not support is run separately.
"""

import threading
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from fastest.core import simulation
from fastest.core.data import as_table
from fastest.core.errors import EstimationError
from fastest.core.inputs import input_table
from fastest.core.model import Call, Model, engine_of
from fastest.core.requests import Filter, FixedPoint, Horizon, Predict, Request, Smooth
from fastest.core.simulation import Draws, Simulation
from fastest.core.sizes import Sizes
from fastest.kernels import fused, moments
from fastest.kernels.base import threads
from fastest.kernels.base.aliases import Table
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import Path, mapped, window
from fastest.kernels.fused import InitialState, NormalBuffers, ScoreBuffers, SharedFilter, StepModel
from fastest.kernels.linear.apply import affine
from fastest.kernels.linear.channel import ChannelLaw
from fastest.kernels.pattern import Pattern, columns_known, entries_known
from fastest.kernels.random import initial_states
from fastest.linear import covariances, system
from fastest.linear.draw import Source
from fastest.linear.engine import LinearEngine
from fastest.linear.job import PLAN_BYTES
from fastest.linear.planner import Planner, Wants
from fastest.linear.prior import with_moderate_prior
from fastest.linear.system import System
from fastest.signals import sampling
from fastest.signals.channel import Channel
from fastest.signals.model import SignalModel
from fastest.statespace.engine import StateSpaceEngine
from fastest.statespace.model import StateSpace
from fastest.study.measures import BlockMeasures, Errors, MeasureOptions, Measurer
from fastest.study.tally import FIRST_BLOCK, ErrorMoments, Key, Sums, power_of_two

WORTH_COMPILING = 2_000_000  # steps of all trajectories
MOST_PRODUCTS = 1500  # in one step of the unrolled kernel, whose time to compile grows with them
NORMALS = 64  # that are drawn at a time for each trajectory
SUMMED = 1 << 14  # entries of all the blocks of one call
WIDE = Path(wide=True)


class Candidate(NamedTuple):
    """An estimator of ours, and its result on the first block when run separately."""

    call: Call
    moments: ErrorMoments
    errors: Errors | None  # if optional measures are asked for


class FusedEstimator(NamedTuple):
    """An estimator in the kernel, with the number of the filter whose outputs it uses."""

    candidate: Candidate
    request: Request
    filter_index: int
    system: System
    plan: Table  # what its second pass needs

    @property
    def outputs(self) -> list[tuple[str, int]]:
        match self.request:
            case Filter() | Predict(1):
                return [("filtered error" if type(self.request) is Filter else "predicted error", self.filter_index)]
            case Predict():
                return [("state", self.filter_index), ("signal", 0)]
        return [("filtered", self.filter_index), ("innovation", self.filter_index), ("signal", 0)]


def _view(buffer: np.ndarray, *shape: int) -> np.ndarray:
    return np.ndarray(shape, buffer=buffer)


class ThreadBuffers:
    """One thread's memory for the kernel, and its machine code."""

    def __init__(self, fusion: "FusedKernel") -> None:
        (states, size), steps = fusion.step_model.roots.w.shape[1:], fusion.steps
        chunk = max(NORMALS // size // 2, 1) * 2  # even, so that the stream does not depend on it
        pairs = WIDE.scratch(1, max(chunk * size, states + 1) // 2, 2)
        self.normals = (
            pairs,
            _view(pairs, 1, 1, states, 1, WIDTH),
            _view(pairs, 1, chunk, size, 1, WIDTH),
            states,
            size,
        )
        self.outputs: list[np.ndarray] = []
        self.passes: dict[type, list[Table]] = {Smooth: [], Predict: [], FixedPoint: []}
        self.scorings: list[ScoreBuffers] = []
        self.errors: list[np.ndarray] = []  # of one group
        self.code: Callable[..., None] | None = None
        workspace, shared = WIDE.scratch(1, steps * fusion.sizes.n, 1), dict[tuple[str, int], np.ndarray]()
        for estimator in fusion.estimators.values():
            N, m, n = estimator.system.states, estimator.system.sensors, estimator.system.targets
            own = [WIDE.scratch(1, steps, {"state": N, "innovation": m}.get(what, n)) for what, _ in estimator.outputs]
            own[1:] = [
                shared.setdefault(output, buffer) for output, buffer in zip(estimator.outputs[1:], own[1:], strict=True)
            ]
            self.outputs += own
            buffer, truth = self._second_pass(estimator, *own) if own[1:] else (own[0], own[0][:, :0])
            parts, entries = 1 + fusion.sizes.is_complex, buffer.shape[1] * fusion.sizes.n
            by_entry, transposed = (
                _view(buffer, 1, entries, parts, 1, WIDTH),
                _view(buffer, entries, 1, parts * WIDTH, 1),
            )
            sums = WIDE.scratch(entries, fusion.most_blocks, 2 * parts + 3)
            self.errors.append(_view(WIDE.scratch(1, entries, 1), WIDTH, buffer.shape[1], fusion.sizes.n))
            self.scorings.append(ScoreBuffers(buffer, truth, by_entry, transposed, sums, workspace, None, None))
        # Every group writes to the same memory.
        self.outputs = [np.broadcast_to(buffer, (2**20, *buffer.shape[1:])) for buffer in self.outputs]

    def _second_pass(
        self, estimator: FusedEstimator, first: np.ndarray, *others: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Set up the pass that follows the filter. Returns the buffers of the estimates and of their truth."""
        signal, (F, _, L, c, _), arguments = others[-1], estimator.system.dynamics, self.passes[type(estimator.request)]
        steps, n = signal.shape[1:3]
        match estimator.request:
            case Smooth(lag):
                carried = WIDE.scratch(1, 1, estimator.system.states)
                arguments.append((estimator.plan, others[0], steps if lag is None else lag, carried, first))
                return first, signal
            case Predict(ahead):
                buffer = WIDE.scratch(1, steps, n)
                arguments.append(((affine, F, c), (affine, L, np.zeros((1, n, 1))), first, ahead, buffer))
            case FixedPoint(at):
                buffer, signal = WIDE.scratch(1, steps - at, n), signal[:, at : at + 1]
                arguments.append((estimator.plan, others[0][:, at:], first[:, at:], buffer))
        return buffer, signal


class FusedKernel:
    """The kernel for one study. `has_others` says that estimators outside it need the draws too."""

    def __init__(
        self,
        sizes: Sizes,
        draws: Draws,
        step_model: StepModel,
        start: InitialState,
        estimators: dict[str, FusedEstimator],
        has_others: bool,
    ) -> None:
        self.sizes, self.steps, self.step_model, self.estimators = sizes, draws.steps, step_model, estimators
        self._seed, self._start, self._has_others, self._local = draws.seed, start, has_others, threading.local()
        self.most_blocks = min(power_of_two(SUMMED / (self.steps * sizes.n)), 64)  # in one call
        law = step_model.law
        self._has_uniforms = law is not None and bool((law.presence < 1).any() or law.delay.any())
        filters = [(mapped(entries_known, each[0]), *mapped(columns_known, each[1:])) for each in step_model.filters]
        known = (
            mapped(entries_known, step_model.dynamics),
            mapped(columns_known, step_model.roots),
            mapped(entries_known, law),
        )
        self._pattern = Pattern.of(StepModel(*known, tuple(map(SharedFilter._make, filters)), step_model.outputs))
        self._rows = self._pattern.packed(step_model)

    @property
    def _buffers(self) -> ThreadBuffers:
        if not hasattr(self._local, "buffers"):
            self._local.buffers = ThreadBuffers(self)
        return self._local.buffers

    def _generators(self, first: int, count: int, purpose: int) -> np.ndarray:
        return initial_states(self._seed, first, count, purpose).view(float).reshape(count, 1, 4, 1)

    def block_measures(self, measurer: Measurer, count: int) -> BlockMeasures:
        """Buffers for the optional measures of a block.

        The kernel takes them group by group. It returns the whole block's errors instead if these are complex, or
        are to be paired with those of an estimator that it does not run.
        """
        returns_errors = self.sizes.is_complex or (self._has_others and "differences" in measurer.options.measures)
        kept, estimators = np.arange(count), self.estimators.items()
        samples = {
            name: estimator.candidate.errors._replace(kept=kept)
            for name, estimator in estimators
            if estimator.candidate.errors is not None
        }
        block_measures = BlockMeasures(samples, {}, {}) if returns_errors else measurer.prepare(samples)
        for (name, sample), group in zip(samples.items(), self._buffers.errors, strict=False):
            buffer = np.empty((count, *sample.values.shape[1:]), sample.values.dtype) if returns_errors else group
            block_measures.errors[name] = sample._replace(values=buffer)
        return block_measures

    def score(self, first: int, block: int, sums: Sums, block_measures: BlockMeasures) -> Simulation | None:
        """Put the moments of a subtree of blocks in `sums`, and fill the buffers of `block_measures`.

        Returns its draws if others need them. It leaves `sums` empty if the blocks are not of whole groups, or if
        anything in them is not finite.
        """
        if (count := sums.trajectories) % WIDTH:
            return None
        buffers = self._buffers
        blank = (
            simulation.blank(Draws(self.steps, (count,), self._seed, first), self.sizes) if self._has_others else None
        )
        draws, shown = (None, ()) if blank is None else (blank[0], blank[1:])
        errors = block_measures.errors
        unwanted: np.ndarray = np.empty((WIDTH, 0, self.sizes.n), self.sizes.dtype)
        tables = [as_table(errors[name].values if errors else unwanted) for name in self.estimators]
        scorings = tuple(
            scoring._replace(squares=WIDE.scratch(count, 1, 1), errors=table)
            for scoring, table in zip(buffers.scorings, tables, strict=True)
        )
        partial_sums = tuple((errors[name].flat, partial) for name, partial in block_measures.partial_sums.items())
        differences = tuple(
            (errors[a].flat, errors[b].flat, differences) for (a, b), differences in block_measures.differences.items()
        )
        arguments = (
            *(
                self._pattern,
                self._rows,
                self._start,
                NormalBuffers(self._generators(first, count, 0), *buffers.normals),
            ),
            self._generators(first, count, 1) if self._has_uniforms else None,
            (*buffers.outputs, *shown),
            *(tuple(each) or None for each in buffers.passes.values()),
            *(scorings, partial_sums or None, differences or None, self.steps, block // WIDTH),
        )
        buffers.code = buffers.code or WIDE.bind(fused.study, *arguments)
        threads.call(buffers.code, *arguments)
        tables = [moments.from_transposed(s.sums, s.squares.reshape(-1, block), s.entries.shape[1]) for s in scorings]
        if not all(np.isfinite(table[moments.BIAS, -1]) for table in tables):
            return None
        for (name, estimator), table in zip(self.estimators.items(), tables, strict=True):
            table[moments.PREDICTED] = estimator.candidate.moments.table[moments.PREDICTED]
            sums.of[Key("errors", name)] = ErrorMoments(count, table)
        return draws


def _system(engine: LinearEngine, steps: int, u: np.ndarray | None) -> System:
    return engine.system(Horizon(steps, steps), input_table(engine, u, steps, ())[0])


def _source(model: object, steps: int, u: np.ndarray | None) -> tuple[Source, ChannelLaw | None] | None:
    """What the model's own `simulate` draws from."""
    engine = engine_of(model) if isinstance(model, Model) and type(model) in (StateSpace, SignalModel) else None
    if isinstance(engine, StateSpaceEngine):
        whole = _system(engine, steps, u)
        return Source(whole.dynamics, *engine.roots, whole.x0), None
    if isinstance(engine, Channel) and sampling.has_one_draw(engine):
        return sampling.source(engine, engine.time_grid(0, steps, steps)), sampling.law(engine, steps)
    return None


def _is_supported(lowered: System, steps: int) -> bool:
    """Whether it is small, has a known prior, and one plan of it serves all trajectories and steps."""
    size = 8 * steps * Wants(M=True, smoother_gains=True, filtered=True).numbers(lowered)
    is_small = max(lowered.states, lowered.sensors, lowered.targets) <= system.UNROLLED_PLAN and size <= PLAN_BYTES
    return is_small and with_moderate_prior(lowered).diffuse is None


def _planned(request: Request) -> Callable[[Planner], Table]:
    """What gives the filter's gains, and the tables of the request's second pass."""

    def plan(planner: Planner) -> Table:
        if isinstance(request, FixedPoint):
            planned, gains, _ = covariances.fixed_point(planner, None, request.at)
            return planned.plan.gains, gains
        whole = planner.plan(Wants(M=True, smoother_gains=isinstance(request, Smooth))).plan
        return whole.gains, whole.smoother_gains

    return plan


def _products(shared: SharedFilter) -> int:
    return sum(table[0].size for table in system.tables((*shared.dynamics, *shared[1:])))


def fuse(
    model: object,
    steps: int,
    seed: int,
    u: np.ndarray | None,
    candidates: Mapping[str, Candidate],
    total: int,
    options: MeasureOptions,
) -> FusedKernel | None:
    """The kernel for the `candidates` that it supports, or None. The study has `total` estimators in all."""
    if not candidates or (u is not None and u.ndim == 3) or (drawn := _source(model, steps, u)) is None:
        return None
    assert isinstance(model, Model)
    (source, law), sizes = drawn, engine_of(model).sizes
    if max(source.x0.shape[1], source.roots.v.shape[1]) > system.UNROLLED_PLAN:
        return None
    estimators, filters, priors = dict[str, FusedEstimator](), dict[object, SharedFilter](), list[np.ndarray]()
    for name, candidate in candidates.items():
        engine, request = engine_of(candidate.call.model), candidate.call.request.checked(steps)
        if (
            not (isinstance(engine, LinearEngine) and isinstance(request, Filter | Predict | Smooth | FixedPoint))
            or candidate.moments.scored < FIRST_BLOCK
            or request.backward
            or request.observations
            or engine.trajectories is not None
            or (engine.sizes.n, engine.sizes.m, engine.sizes.is_complex) != (sizes.n, sizes.m, sizes.is_complex)
            or sum(map(_products, filters.values())) > MOST_PRODUCTS
            or not _is_supported(lowered := _system(engine, steps, u), steps)
        ):
            continue
        try:
            gains, plan = Planner.uniform(lowered, steps, 0.0).run(_planned(request))
        except EstimationError:  # the engine itself used another algorithm
            continue
        if engine not in filters:
            filters[engine] = SharedFilter(lowered.dynamics, gains.G, gains.M)
            priors.append(lowered.x0)
        estimators[name] = FusedEstimator(candidate, request, list(filters).index(engine), lowered, plan)
    if not estimators:
        return None
    outputs = [output for estimator in estimators.values() for output in estimator.outputs]
    outputs += [("signal", 0), ("observations", 0)] * (has_others := len(estimators) < total)
    step_model = StepModel(source.dynamics, source.roots, law, tuple(filters.values()), tuple(outputs))
    start = InitialState(source.prior, source.x0, tuple(priors))
    fusion = FusedKernel(sizes, Draws(steps, (), seed, 0), window(step_model, 0, steps), start, estimators, has_others)

    # An engine may use another algorithm, as it does for a huge prior. So compare the bits of the first block.
    fusion.score(0, FIRST_BLOCK, sums := Sums(FIRST_BLOCK, {}), fusion.block_measures(Measurer(options), FIRST_BLOCK))
    found = {key.name: each.table for key, each in sums.of.items()}
    agrees = all(
        np.array_equal(found.get(name, ()), estimator.candidate.moments.table) for name, estimator in estimators.items()
    )
    return fusion if agrees else None
