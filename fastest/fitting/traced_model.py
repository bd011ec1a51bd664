"""Tracing `build`: which entries of its state-space model depend on the parameters, and a program for them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Arguments, Numbers
from fastest.core.errors import setting
from fastest.core.immutable import arguments_of
from fastest.core.model import engine_of
from fastest.core.sizes import Sizes
from fastest.core.varying import Varying, is_tracing
from fastest.fitting.collinear import Response, is_explained
from fastest.fitting.region import Region
from fastest.fitting.surface import NO_MODEL
from fastest.kernels.base.threads import blocks
from fastest.kernels.fitting.build import BuildProgram, evaluate_build
from fastest.kernels.gradient.likelihood import SparsityPattern
from fastest.statespace.deferred import Deferred
from fastest.statespace.engine import StateSpaceEngine
from fastest.statespace.gradient import prior_of, tables_of
from fastest.statespace.model import StateSpace
from fastest.statespace.prior import stationary_cov
from fastest.statespace.slots import MARKS, Prior, Slots, used_slots
from fastest.tracing.attempts import is_deliberate
from fastest.tracing.function import Probe, UserFunction
from fastest.tracing.tape import Untraceable
from fastest.tracing.trace import Trace, trace
from fastest.tracing.tracers import Traced, Tracer

Build = Callable[[np.ndarray], object]
LARGE, LARGE_IN_ALL = 400, 2**18  # the entries of a matrix, and of a fleet's, from which it is not kept in full


class PartlyStationary(NamedTuple):
    """A prior that is stationary for so many leading `states`, which the others do not act on, and else diffuse.

    While a model is traced this stands for its P0, which the kernels then find by themselves.
    """

    states: int

    def cov(self, F: Numbers, Q: Numbers) -> Numbers:
        F, Q = (np.asarray(a)[..., : self.states, :] for a in (F, Q))
        block = stationary_cov(F[..., : self.states], Q[..., : self.states], "the AR coefficients must be stationary")
        P0 = np.tile(np.diag(np.full(F.shape[-1], np.inf)), (*block.shape[:-2], 1, 1))
        P0[..., : self.states, : self.states] = block
        return P0


def _form(value: Numbers) -> object:
    """What must not depend on the parameters."""
    if value is None or isinstance(value, str):
        return value
    return np.shape(value), getattr(value, "by_step", False), getattr(value, "by_trajectory", False)


class DependentEntries:
    """The entries of a model's arguments that have been seen to differ from those at the start."""

    def __init__(self, arguments: Arguments) -> None:
        self.start, self.masks = arguments, dict[str, np.ndarray]()
        self.prior: PartlyStationary | None = None
        self._forms = {name: _form(value) for name, value in arguments.items()}

    @property
    def count(self) -> int:
        return sum(map(np.count_nonzero, self.masks.values()))

    def __call__(self, model: object, params: Traced) -> list[Traced]:
        """Those entries of this model, and then the parameters."""
        if type(model) is not StateSpace:
            raise Untraceable("it does not always return a StateSpace")
        arguments, entries = arguments_of(model), []
        if isinstance(arguments["P0"], PartlyStationary):
            self.prior = arguments["P0"]
        for name, value in arguments.items():
            if name == "P0" and self.prior:
                continue
            if _form(value) != self._forms[name]:
                raise Untraceable(f"the shape of {name} depends on the parameters")
            if value is not None and not isinstance(value, str):
                entries += self._entries(name, np.asarray(value))
        return [*entries, *params]

    def _entries(self, name: str, array: np.ndarray) -> list[Traced]:
        start = np.asarray(self.start[name])
        if array.dtype == object:
            pairs = zip(array.ravel().tolist(), start.ravel().tolist(), strict=True)
            moves = np.array([type(a) is Tracer or a != b for a, b in pairs]).reshape(start.shape)
        else:
            moves = array != start
        if moves.any():
            self.masks[name] = moves | self.masks.get(name, False)
        return list(array[self.masks[name]]) if name in self.masks else []

    def sources(self) -> dict[str, np.ndarray]:
        """For each argument that moves, the place of each of its entries among those, or -1."""
        found, first = {}, 0
        for name in filter(self.masks.__contains__, self.start):
            mask = np.asarray(self.masks[name])
            found[name] = np.where(mask, first + np.cumsum(mask).reshape(mask.shape) - 1, -1)
            first += int(mask.sum())
        return found


def _traced(build: Build, region: Region, x: np.ndarray, dependent: DependentEntries) -> Trace:
    """A run that shows more entries to move is of no further use, so it is repeated."""
    transform = region.params

    def function(x: Traced, t: Traced, u: Traced) -> list[Traced]:
        params = transform(x)
        try:
            return dependent(build(params.copy()), params)
        except NO_MODEL as error:
            if not is_deliberate(error):
                raise
            return [np.nan] * (dependent.count + len(params))

    def probes() -> list[Probe]:
        normal, size = np.random.default_rng(0).normal, np.where(x == 0, 1.0, abs(x))
        return [Probe(np.clip(normal(x, share * size), *region.box), 0.0, np.zeros(0)) for share in (0.01, 0.3)]

    with setting(is_tracing, True):
        while True:
            count = dependent.count
            sizes = Sizes(len(x), count + len(region.low), False, False)
            try:
                found = trace(UserFunction("build", function, None, sizes, "", False), 0, probes, None)
                if dependent.count == count:
                    return found
            except Untraceable:
                if dependent.count == count:
                    raise


def _spread(sources: np.ndarray, by_step: bool, slots: np.ndarray, is_vector: bool) -> np.ndarray:
    """The sources of an argument's entries, in the shape of its slots. A number fills a vector, or a diagonal."""
    sources = sources.take(np.arange(len(slots)), axis=0, mode="clip") if by_step else sources[None]
    if sources.ndim > 1:
        return sources.reshape(slots.shape)
    return np.where(np.eye(slots.shape[1], slots.shape[2]) + is_vector, sources[:, None, None], -1)


def _covariances(slots: Slots, used: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The slots of the matrices that may cease to be covariances, cut to their rows that are not zero."""
    Q, S, R, P0 = (slots.of[name] for name in ("Q", "S", "R", "P0"))
    stacks = [Q, R, P0]
    if used[S].any():
        Q, S, R = (np.broadcast_to(a, (max(len(Q), len(S), len(R)), *a.shape[1:])) for a in (Q, S, R))
        stacks = [np.block([[Q, S], [S.mT, R]]), P0]
    parts = [np.zeros((0, 1, 1), int)]
    for stack in filter(lambda stack: moves[stack].any(), stacks):
        pattern = np.asarray(used[stack].any(axis=0))
        rows = np.flatnonzero((pattern | pattern.T).any(axis=0))
        is_diagonal = np.count_nonzero(pattern) == np.count_nonzero(pattern.diagonal())
        parts.append(stack[:, rows, rows].reshape(-1, 1, 1) if is_diagonal else stack[:, rows[:, None], rows])
    size = max(block.shape[-1] for block in parts)
    stack, first = np.zeros((sum(map(len, parts)), size, size), int), 0
    for block in parts:
        stack[first : first + len(block), : block.shape[1], : block.shape[1]] = block
        first += len(block)
    return stack


def real_engine(model: object) -> StateSpaceEngine:
    engine = engine_of(model) if type(model) is StateSpace else None
    if not isinstance(engine, StateSpaceEngine) or engine.sizes.is_complex:
        raise Untraceable(f"it returns a {'complex model' if engine else type(model).__name__}, and no real StateSpace")
    return engine


class TracedModel:
    """`build`, in a form that kernels can evaluate. It raises `Untraceable` if there is none.

    `model` is what `build` gives at the point x of the region.
    """

    def __init__(self, build: Build, region: Region, x: np.ndarray, model: object, steps: int) -> None:
        self.engine = engine = real_engine(model)
        assert isinstance(model, StateSpace)
        self._dependent = DependentEntries(arguments_of(model))
        found = _traced(build, region, x, self._dependent)
        self.size = len(region.low)  # the parameters, which are the last of the results
        self.results = self._dependent.count + self.size
        arguments, partly = self._dependent.start, self._dependent.prior
        tables = tables_of(engine, arguments)
        if partly:
            tables["P0"] = np.zeros_like(tables["P0"])
        slots = Slots(tables, steps)
        shared, own_slots, self.own = slots.row(tables)
        source = np.full(slots.count, -1)
        for name, sources in self._dependent.sources().items():
            if name not in slots.of or getattr(arguments[name], "by_trajectory", False):
                raise Untraceable(f"its per_trajectory {name} depends on the parameters")
            by_step, is_vector = isinstance(arguments[name], Varying), name.endswith(("x0", "offset"))
            source[slots.of[name]] = _spread(sources, by_step, slots.of[name], is_vector)
        self._slots, self._tables, self._source = slots, tables, source
        source[self._absorbed()] = -1  # rounding would give these a gradient, and a search would follow it
        moves = source >= 0
        if not moves.any() or (moves[slots.of["P0"]].diagonal(0, 1, 2) & (tables[MARKS][..., 0] != 0)).any():
            raise Untraceable("its model does not depend on the parameters, or is diffuse only for some")
        used, wanted = used_slots(shared, own_slots, self.own) | moves, np.flatnonzero(moves)
        prior = Prior(partly.states) if partly else prior_of(arguments, engine.sizes.n)
        self.sparsity: SparsityPattern = slots.sparsity_pattern(
            shared, np.append(wanted, own_slots), used, wanted, prior
        )
        checked, constants = _covariances(slots, used, moves), np.array(found.constants)[:, None]
        self.program = BuildProgram(found.program.table[0], constants, source[wanted], shared[checked], source[checked])

    def depends(self, name: str) -> np.ndarray:
        """The mask of the entries of this argument that depend on the parameters, at any step."""
        return self._source[self._slots.of[name]].max(axis=0) >= 0

    def _response(self, states: np.ndarray) -> Response | None:
        """None unless there is one sensor, and what the masked states do to it is constant and known."""
        F, H = self._tables["F"], self._tables["H"]
        if F.shape[:-2] != (1,) or H.shape[:-1] != (1, 1):
            return None
        reached, links = states, (F[0] != 0) | self.depends("F")
        while ((more := reached | links[:, reached].any(axis=1)) != reached).any():
            reached = more
        if self.depends("F")[:, reached].any() or self.depends("H")[:, reached].any():
            return None
        return Response(F[0][np.ix_(reached, reached)], H[0, 0, reached], states[reached])

    @functools.cached_property
    def _diffuse(self) -> np.ndarray:
        """The mask of the states that are diffuse in every trajectory."""
        marks = self._tables[MARKS]
        return marks.reshape(-1, marks.shape[-2]).min(axis=0) > 0

    @functools.cached_property
    def diffuse_response(self) -> Response | None:
        return self._response(self._diffuse) if self._diffuse.any() else None

    def _absorbed(self) -> np.ndarray:
        """The slots of the prior mean and the offsets that cannot change the likelihood, given the diffuse states."""
        of, n = self._slots.of, len(self._diffuse)
        found, steps, drifts = [of["x0"][0, self._diffuse, 0]], 2 * n + 2, self.depends("state_offset")[:, 0]
        if (drifts.any() or self.depends("obs_offset").any()) and self.diffuse_response:
            basis = self.diffuse_response.over(steps)
            if len(of["obs_offset"]) == 1 and is_explained(np.ones((steps, 1)), basis)[0]:
                found.append(of["obs_offset"].ravel())
            if len(of["state_offset"]) == 1 and (response := self._response(drifts)):
                effect = np.vstack([np.zeros(drifts.sum()), response.over(steps - 1).cumsum(axis=0)])
                found.append(of["state_offset"][0, drifts, 0][is_explained(effect, basis)])
        return np.concatenate(found)

    def at(self, x: np.ndarray) -> np.ndarray:
        """The program's results for each row of x."""
        values = np.empty((len(x), self.results))
        for block in blocks(len(x), 512):  # the kernel finds their derivatives too
            results = np.empty((*values[block].shape, 1 + x.shape[1]))
            evaluate_build(self.program, x[block], results, np.empty((len(results), len(self.program.sources))))
            values[block] = results[..., 0]
        return values

    def of(self, model: object, params: np.ndarray) -> list[float]:
        """The same, read from a model that `build` has made."""
        return self._dependent(model, params)

    def models(self, results: np.ndarray) -> StateSpace:
        """One model, with a trajectory for each row of the program's results. Large matrices are made when needed."""
        start, sources, prior = self._dependent.start, self._dependent.sources(), self._dependent.prior

        def make(name: str, rows: np.ndarray) -> np.ndarray:
            if name == "P0" and prior:
                return prior.cov(make("F", rows), make("Q", rows))
            values = np.repeat(np.asarray(start[name], float)[None], len(rows), axis=0)
            if name in sources:
                at = sources[name].ravel()
                values.reshape(len(rows), at.size)[:, at >= 0] = results[np.ix_(rows, at[at >= 0])]
            return values

        arguments, rows = dict(start), np.arange(len(results))
        for name in {*sources, *["P0"] * bool(prior)}:
            shape, by_step = np.shape(start[name]), isinstance(start[name], Varying)
            if not by_step and math.prod(shape) >= LARGE and len(rows) * math.prod(shape) >= LARGE_IN_ALL:
                arguments[name] = Deferred(functools.partial(make, name), rows, shape)
            else:
                arguments[name] = Varying(make(name, rows), True, by_step)
        return StateSpace(**arguments)
