"""Wiring a linear model and its linear estimators into the fused kernel.

It gives the bits of the plain way, so taking it is a matter of speed alone. Whatever is unusual goes the plain way.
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
from fastest.kernels.fused import Circuit, Normals, Recursion, Scoring, Start
from fastest.kernels.linear.apply import affine
from fastest.kernels.linear.channel import Law
from fastest.kernels.pattern import Pattern, columns_known, entries_known
from fastest.kernels.random import initial_states
from fastest.linear import covariances, system
from fastest.linear.diffuse import with_vague_part
from fastest.linear.draw import Source
from fastest.linear.engine import LinearEngine
from fastest.linear.job import PLAN_BYTES
from fastest.linear.planner import Planner, Wants
from fastest.linear.system import System
from fastest.signals import sampling
from fastest.signals.channel import Channel
from fastest.signals.model import SignalModel
from fastest.statespace.engine import StateSpaceEngine
from fastest.statespace.model import StateSpace
from fastest.study.measures import Asked, Errors, Survey, Surveyor
from fastest.study.tally import FIRST_BLOCK, ErrorMoments, Key, Sums, power_of_two

WORTH_COMPILING = 2_000_000  # steps of all trajectories
MOST_PRODUCTS = 1500  # in one step of the unrolled kernel, whose time to compile grows with them
NORMALS = 64  # that are drawn at a time for each trajectory
SUMMED = 1 << 14  # entries of all the blocks of one call
WIDE = Path(wide=True)


class Pilot(NamedTuple):
    """An estimator of ours, and what it gave on the first block in the plain way."""

    call: Call
    moments: ErrorMoments
    errors: Errors | None  # if further measures are asked for


class Wire(NamedTuple):
    """How an estimator hangs on a recursion."""

    head: Pilot
    request: Request
    recursion: int
    system: System
    plan: Table  # what its second pass needs

    @property
    def taps(self) -> list[tuple[str, int]]:
        match self.request:
            case Filter() | Predict(1):
                return [("filtered error" if type(self.request) is Filter else "predicted error", self.recursion)]
            case Predict():
                return [("state", self.recursion), ("signal", 0)]
        return [("filtered", self.recursion), ("innovation", self.recursion), ("signal", 0)]


def _aliased(room: np.ndarray, *shape: int) -> np.ndarray:
    return np.ndarray(shape, buffer=room)


class Bench:
    """One thread's memory for the kernel, and its machine code."""

    def __init__(self, fusion: "Fusion") -> None:
        (states, size), steps = fusion.circuit.roots.w.shape[1:], fusion.steps
        chunk = max(NORMALS // size // 2, 1) * 2  # even, so that the stream does not depend on it
        pairs = WIDE.scratch(1, max(chunk * size, states + 1) // 2, 2)
        self.normals = (
            pairs,
            _aliased(pairs, 1, 1, states, 1, WIDTH),
            _aliased(pairs, 1, chunk, size, 1, WIDTH),
            states,
            size,
        )
        self.taps: list[np.ndarray] = []
        self.passes: dict[type, list[Table]] = {Smooth: [], Predict: [], FixedPoint: []}
        self.scorings: list[Scoring] = []
        self.errors: list[np.ndarray] = []  # of one group
        self.code: Callable[..., None] | None = None
        folds, shared = WIDE.scratch(1, steps * fusion.sizes.n, 1), dict[tuple[str, int], np.ndarray]()
        for wire in fusion.wires.values():
            N, m, n = wire.system.states, wire.system.sensors, wire.system.targets
            own = [WIDE.scratch(1, steps, {"state": N, "innovation": m}.get(what, n)) for what, _ in wire.taps]
            own[1:] = [shared.setdefault(tap, room) for tap, room in zip(wire.taps[1:], own[1:], strict=True)]
            self.taps += own
            room, truth = self._second_pass(wire, *own) if own[1:] else (own[0], own[0][:, :0])
            parts, entries = 1 + fusion.sizes.is_complex, room.shape[1] * fusion.sizes.n
            by_entry, crossed = (
                _aliased(room, 1, entries, parts, 1, WIDTH),
                _aliased(room, entries, 1, parts * WIDTH, 1),
            )
            sums = WIDE.scratch(entries, fusion.most_blocks, 2 * parts + 3)
            self.errors.append(_aliased(WIDE.scratch(1, entries, 1), WIDTH, room.shape[1], fusion.sizes.n))
            self.scorings.append(Scoring(room, truth, by_entry, crossed, sums, folds, None, None))
        # Every group has the same room.
        self.taps = [np.broadcast_to(room, (2**20, *room.shape[1:])) for room in self.taps]

    def _second_pass(self, wire: Wire, first: np.ndarray, *others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the room of the estimates, and of their truth."""
        signal, (F, _, L, c, _), arguments = others[-1], wire.system.dynamics, self.passes[type(wire.request)]
        steps, n = signal.shape[1:3]
        match wire.request:
            case Smooth(lag):
                carried = WIDE.scratch(1, 1, wire.system.states)
                arguments.append((wire.plan, others[0], steps if lag is None else lag, carried, first))
                return first, signal
            case Predict(ahead):
                room = WIDE.scratch(1, steps, n)
                arguments.append(((affine, F, c), (affine, L, np.zeros((1, n, 1))), first, ahead, room))
            case FixedPoint(at):
                room, signal = WIDE.scratch(1, steps - at, n), signal[:, at : at + 1]
                arguments.append((wire.plan, others[0][:, at:], first[:, at:], room))
        return room, signal


class Fusion:
    """`has_others` says that some estimators need the draws."""

    def __init__(
        self, sizes: Sizes, draws: Draws, circuit: Circuit, start: Start, wires: dict[str, Wire], has_others: bool
    ) -> None:
        self.sizes, self.steps, self.circuit, self.wires = sizes, draws.steps, circuit, wires
        self._seed, self._start, self._has_others, self._local = draws.seed, start, has_others, threading.local()
        self.most_blocks = min(power_of_two(SUMMED / (self.steps * sizes.n)), 64)  # in one call
        law = circuit.law
        self._has_lots = law is not None and bool((law.presence < 1).any() or law.delay.any())
        recursions = [(mapped(entries_known, each[0]), *mapped(columns_known, each[1:])) for each in circuit.recursions]
        known = (
            mapped(entries_known, circuit.dynamics),
            mapped(columns_known, circuit.roots),
            mapped(entries_known, law),
        )
        self._pattern = Pattern.of(Circuit(*known, tuple(map(Recursion._make, recursions)), circuit.taps))
        self._rows = self._pattern.packed(circuit)

    @property
    def _bench(self) -> Bench:
        if not hasattr(self._local, "bench"):
            self._local.bench = Bench(self)
        return self._local.bench

    def _generators(self, first: int, count: int, purpose: int) -> np.ndarray:
        return initial_states(self._seed, first, count, purpose).view(float).reshape(count, 1, 4, 1)

    def survey(self, surveyor: Surveyor, count: int) -> Survey:
        """Room for the further measures of a block.

        The kernel takes them group by group. It hands on the whole block's errors instead if these are complex, or
        are to be paired with those of an estimator that it does not run.
        """
        hands_on = self.sizes.is_complex or (self._has_others and "differences" in surveyor.asked.measures)
        kept, wires = np.arange(count), self.wires.items()
        samples = {name: wire.head.errors._replace(kept=kept) for name, wire in wires if wire.head.errors is not None}
        survey = Survey(samples, {}, {}) if hands_on else surveyor.prepare(samples)
        for (name, sample), group in zip(samples.items(), self._bench.errors, strict=False):
            room = np.empty((count, *sample.values.shape[1:]), sample.values.dtype) if hands_on else group
            survey.errors[name] = sample._replace(values=room)
        return survey

    def score(self, first: int, block: int, sums: Sums, survey: Survey) -> Simulation | None:
        """Enter the moments of a subtree of blocks in `sums`, and fill what `survey` has room for.

        Returns its draws if others need them. It enters no sums if the blocks are not of whole groups, or if
        anything in them is not finite.
        """
        if (count := sums.trajectories) % WIDTH:
            return None
        bench = self._bench
        blank = (
            simulation.blank(Draws(self.steps, (count,), self._seed, first), self.sizes) if self._has_others else None
        )
        draws, shown = (None, ()) if blank is None else (blank[0], blank[1:])
        errors = survey.errors
        unwanted: np.ndarray = np.empty((WIDTH, 0, self.sizes.n), self.sizes.dtype)
        tables = [as_table(errors[name].values if errors else unwanted) for name in self.wires]
        scorings = tuple(
            rooms._replace(squares=WIDE.scratch(count, 1, 1), errors=table)
            for rooms, table in zip(bench.scorings, tables, strict=True)
        )
        digests = tuple((errors[name].flat, digest) for name, digest in survey.digests.items())
        pairs = tuple((errors[a].flat, errors[b].flat, gaps) for (a, b), gaps in survey.gaps.items())
        arguments = (
            *(self._pattern, self._rows, self._start, Normals(self._generators(first, count, 0), *bench.normals)),
            self._generators(first, count, 1) if self._has_lots else None,
            (*bench.taps, *shown),
            *(tuple(each) or None for each in bench.passes.values()),
            *(scorings, digests or None, pairs or None, self.steps, block // WIDTH),
        )
        bench.code = bench.code or WIDE.bind(fused.study, *arguments)
        threads.call(bench.code, *arguments)
        tables = [moments.of_crossed(s.sums, s.squares.reshape(-1, block), s.entries.shape[1]) for s in scorings]
        if not all(np.isfinite(table[moments.BIAS, -1]) for table in tables):
            return None
        for (name, wire), table in zip(self.wires.items(), tables, strict=True):
            table[moments.PREDICTED] = wire.head.moments.table[moments.PREDICTED]
            sums.of[Key("errors", name)] = ErrorMoments(count, table)
        return draws


def _system(engine: LinearEngine, steps: int, u: np.ndarray | None) -> System:
    return engine.system(Horizon(steps, steps), input_table(engine, u, steps, ())[0])


def _source(model: object, steps: int, u: np.ndarray | None) -> tuple[Source, Law | None] | None:
    """What the model's own `simulate` draws from."""
    engine = engine_of(model) if isinstance(model, Model) and type(model) in (StateSpace, SignalModel) else None
    if isinstance(engine, StateSpaceEngine):
        whole = _system(engine, steps, u)
        return Source(whole.dynamics, *engine.roots, whole.x0), None
    if isinstance(engine, Channel):
        return sampling.source(engine, engine.clock(0, steps, steps)), sampling.law(engine, steps)
    return None


def _is_plain(lowered: System, steps: int) -> bool:
    """Whether it is small, has a known prior, and one plan of it serves all trajectories and steps."""
    size = 8 * steps * Wants(M=True, hindsight=True, filtered=True).numbers(lowered)
    is_small = max(lowered.states, lowered.sensors, lowered.targets) <= system.UNROLLED_PLAN and size <= PLAN_BYTES
    return is_small and with_vague_part(lowered).diffuse is None


def _planned(request: Request) -> Callable[[Planner], Table]:
    """What gives the recursion's gains, and the tables of the request's second pass."""

    def plan(planner: Planner) -> Table:
        if isinstance(request, FixedPoint):
            planned, gains, _ = covariances.fixed_point(planner, None, request.at)
            return planned.plan.gains, gains
        whole = planner.plan(Wants(M=True, hindsight=isinstance(request, Smooth))).plan
        return whole.gains, whole.hindsight

    return plan


def _products(recursion: Recursion) -> int:
    return sum(table[0].size for table in system.tables((*recursion.dynamics, *recursion[1:])))


def fuse(
    model: object, steps: int, seed: int, u: np.ndarray | None, heads: Mapping[str, Pilot], total: int, asked: Asked
) -> Fusion | None:
    """The kernel for those that it suits among `heads`, which are some of the `total` estimators of a study."""
    if not heads or (u is not None and u.ndim == 3) or (drawn := _source(model, steps, u)) is None:
        return None
    assert isinstance(model, Model)
    (source, law), sizes = drawn, engine_of(model).sizes
    if max(source.x0.shape[1], source.roots.v.shape[1]) > system.UNROLLED_PLAN:
        return None
    wires, recursions, priors = dict[str, Wire](), dict[object, Recursion](), list[np.ndarray]()
    for name, head in heads.items():
        engine, request = engine_of(head.call.model), head.call.request.checked(steps)
        if (
            not (isinstance(engine, LinearEngine) and isinstance(request, Filter | Predict | Smooth | FixedPoint))
            or head.moments.scored < FIRST_BLOCK
            or request.backward
            or request.observations
            or engine.trajectories is not None
            or (engine.sizes.n, engine.sizes.m, engine.sizes.is_complex) != (sizes.n, sizes.m, sizes.is_complex)
            or sum(map(_products, recursions.values())) > MOST_PRODUCTS
            or not _is_plain(lowered := _system(engine, steps, u), steps)
        ):
            continue
        try:
            gains, plan = Planner.uniform(lowered, steps, 0.0).run(_planned(request))
        except EstimationError:  # the engine served it in some other way
            continue
        if engine not in recursions:
            recursions[engine] = Recursion(lowered.dynamics, gains.G, gains.M)
            priors.append(lowered.x0)
        wires[name] = Wire(head, request, list(recursions).index(engine), lowered, plan)
    if not wires:
        return None
    taps = [tap for wire in wires.values() for tap in wire.taps]
    taps += [("signal", 0), ("observations", 0)] * (has_others := len(wires) < total)
    circuit = Circuit(source.dynamics, source.roots, law, tuple(recursions.values()), tuple(taps))
    start = Start(source.prior, source.x0, tuple(priors))
    fusion = Fusion(sizes, Draws(steps, (), seed, 0), window(circuit, 0, steps), start, wires, has_others)

    # An engine may serve a model in some other way, as it does a vague prior: the first block tells.
    fusion.score(0, FIRST_BLOCK, sums := Sums(FIRST_BLOCK, {}), fusion.survey(Surveyor(asked), FIRST_BLOCK))
    found = {key.name: each.table for key, each in sums.of.items()}
    agrees = all(np.array_equal(found.get(name, ()), wire.head.moments.table) for name, wire in wires.items())
    return fusion if agrees else None
