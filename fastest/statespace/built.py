"""The log-likelihood of a `build` whose `StateSpace` is complex, or comes through `discretize`.

One scan computes the entries of the model's real tables from the parameters. The filter's kernel gives the gradient by
those entries, and a second scan takes it to the parameters by the chain rule.
"""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from fastest.core.arguments import Arguments, Numbers
from fastest.core.immutable import arguments_of, copied
from fastest.core.scanned import ScannedLikelihood
from fastest.core.varying import Varying
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import FEW
from fastest.kernels.base.recent import Recent
from fastest.kernels.gradient.likelihood import EXACT, FREEDOM, GRADIENT, LOGLIK, SHRINKAGE
from fastest.kernels.graph.derivative import Forward
from fastest.kernels.graph.function import split
from fastest.kernels.graph.node import Entry, Graph, Node, equal
from fastest.kernels.scan.gradient import TOTAL, by, part_of
from fastest.kernels.scan.recurrence import Recurrence, entries
from fastest.kernels.scan.scan import Rows, Scan, Table
from fastest.statespace.differentiator import Differentiator, kernel_config
from fastest.statespace.engine import StateSpaceEngine
from fastest.statespace.gradient import SHRUNK, prior_of, real_series, tables_of
from fastest.statespace.model import StateSpace
from fastest.statespace.slots import COVARIANCES, NAMES, Slots, used_slots
from fastest.tracing.tables import PARAMS, Matrices, TableRecorder, TracedTables, trace_tables
from fastest.tracing.tape import Untraceable
from fastest.tracing.tracers import Tracer

EVALUATIONS = 40  # that a likelihood is taken to get, in deciding whether to unroll its kernel
BLOCK_FLOATS = 2**16  # of the entries that are computed at a time, so that they are used from the cache
_STEPPED, _CONSTANT, _FAULTS, _OWN, _Y, _U = "stepped", "constant", "faults", "own", "y", "u"
_PRIOR = "P0", "P0_pseudo"


def _without_infinities(value: Numbers, at_start: Numbers) -> Numbers:
    is_infinite = np.isinf(at_start)
    if [type(a) is not Tracer and np.isinf(a) for a in np.asarray(value).flat] != is_infinite.ravel().tolist():
        raise Untraceable("its model is diffuse only for some parameters")
    return np.where(is_infinite, 0.0, value) if is_infinite.any() else value


def _lowered(start: StateSpace, model: Any, recording: TableRecorder) -> Matrices:
    """The real matrices of one step, by their `NAMES`, and the real and imaginary parts of each argument."""
    if type(model) is not StateSpace:
        raise Untraceable("it does not always return a StateSpace")
    given, found, at_start = dict(arguments_of(model)), {}, arguments_of(start)
    for name, value in given.items():
        if value is None or isinstance(value, str):
            if value is not at_start[name] and value != at_start[name]:
                raise Untraceable(f"the form of {name} depends on the parameters")
            continue
        given[name] = value = recording.argument(copied(name, value))
        parts = recording.array(np.asarray(value))
        found[f"{name}.real"], found[f"{name}.imag"] = parts.real, parts.imag

    # The kernel finds a stationary prior by itself, and knows which states are diffuse from the start.
    is_complex = start._engine.sizes.is_complex
    engine = StateSpaceEngine(given | {"P0": 0j if is_complex else 0.0, "P0_pseudo": None})
    form, x0, c, d = engine.whole.form, engine.whole.x0, engine.whole.c, engine.whole.d
    P0 = None
    if not isinstance(given["P0"], str) and not any(isinstance(at_start[name], Varying) for name in _PRIOR):
        finite = [None if given[name] is None else _without_infinities(given[name], at_start[name]) for name in _PRIOR]
        P0 = engine.parameters.covariance("P0", finite[0], finite[1], engine.sizes.n, "to match F")
    tables = form.F, form.C, form.Q, form.D, form.W, engine.B, engine.D, x0, P0, c, d
    return found | {name: table[0] for name, table in zip(NAMES, tables, strict=True) if table is not None}


class _Entries:
    """The scans for those entries of some matrices that depend on the parameters.

    `stepped` says of each matrix whether it has steps. The entries are listed matrix by matrix, in C order.
    """

    _made: Recent[Hashable, "_Entries"] = Recent(32)

    def __init__(self, traced: TracedTables, stepped: Mapping[str, bool]) -> None:
        self._graph = graph = traced.graph()
        self.masks, self._entries = dict[str, np.ndarray](), {_STEPPED: list[Entry](), _CONSTANT: list[Entry]()}
        matrices = {name: graph.matrices[name] for name in stepped}
        everything = [a for A in matrices.values() for a in A.flat]
        params, inputs = graph.constants[PARAMS], entries(graph.inputs)
        moving, varying = ({*given, *split(given, everything)[0].nodes} for given in (params, inputs))
        for name, A in matrices.items():
            mask = np.array([a in moving for a in A.flat], bool).reshape(A.shape)
            self.masks[name] = mask = np.tril(mask) if name in COVARIANCES else mask  # the kernel reads no more
            if not stepped[name] and not varying.isdisjoint(A[mask]):
                raise Untraceable(f"its {name} is made from one step of a per_step value")
            self._entries[_STEPPED if stepped[name] else _CONSTANT] += list(A[mask])
        self.stepped, self.constant = map(len, self._entries.values())

    @classmethod
    def of(cls, traced: TracedTables, stepped: Mapping[str, bool]) -> "_Entries":
        return cls._made.get((traced.key, *stepped.items()), lambda: cls(traced, stepped))

    @functools.cached_property
    def values(self) -> Scan:
        """Its result `_FAULTS` is zero where the parameters give a model."""
        graph, (stepped, constant) = self._graph, self._entries.values()
        r = Recurrence(graph.constants, graph.inputs, [], [], [], {_STEPPED: stepped} if stepped else {}, {})
        r = r._replace(results={_CONSTANT: constant} if constant else {})
        return Scan(r.with_sum(_FAULTS, equal(graph.is_valid, 0.0)))

    @functools.cached_property
    def chain_rule(self) -> Scan:
        """From the gradient by the entries to that by the parameters. These are few, so it goes forwards."""
        graph, params = self._graph, self._graph.constants[PARAMS]
        given = {name: Graph().inputs(len(each)) for name, each in self._entries.items()}
        forward = Forward({node: {j: 1.0} for j, node in enumerate(params)})
        forward(entries(self._entries))

        def slope(name: str, j: int) -> Entry:
            pairs = zip(given[name], self._entries[name], strict=True)
            return sum((weight * forward.of(a).get(j, 0.0) for weight, a in pairs), 0.0)

        sums: list[Node] = Graph().inputs(len(params))
        return Scan(
            Recurrence(
                graph.constants | {by(_CONSTANT): given[_CONSTANT]},
                graph.inputs | {by(_STEPPED): given[_STEPPED]},
                sums,
                [slope(_CONSTANT, j) for j in range(len(params))],
                [total + slope(_STEPPED, j) for j, total in enumerate(sums)],
                {},
                {by(PARAMS): list(sums)},
            )
        )

    def tables(self, rows: np.ndarray, steps: int) -> dict[str, np.ndarray]:
        """Views of rows that hold the stepped entries, step by step, and then the constant ones."""
        middle = steps * self.stepped
        stepped = rows[:, :middle].reshape(len(rows), steps, self.stepped)
        return {_STEPPED: stepped, _CONSTANT: rows[:, middle : middle + self.constant]}


def _gathered(table: Table) -> np.ndarray:
    return table.array[table.rows] if isinstance(table, Rows) else table


class _Gradient:
    """What `ScannedLikelihood` needs. `own` holds the numbers of the model that are `per_trajectory`."""

    def __init__(self, traced: TracedTables, model: StateSpace, count: int, steps: int) -> None:
        engine, arguments = model._engine, arguments_of(model)
        tables = tables_of(engine, arguments)
        slots = Slots(tables, steps)
        shared, own_slots, self.own = slots.row(tables)
        stepped = {name: len(slots.of[name]) > 1 for name in NAMES if name in traced.shapes}
        self._entries = found = _Entries.of(traced, stepped)
        parts = {
            kind: [slots.of[k][:, found.masks[k]] for k in stepped if stepped[k] == kind] for kind in (True, False)
        }
        wanted = np.concatenate([np.hstack(part).ravel() for part in parts.values() if part])
        if not len(wanted) or np.isin(wanted, own_slots).any():
            raise Untraceable("its model does not depend on the parameters, or does so in a per_trajectory argument")
        used = used_slots(shared, own_slots, self.own)
        used[wanted] = True
        prior = prior_of(arguments, engine.whole.states)
        self._sparsity = slots.sparsity_pattern(shared, np.append(wanted, own_slots), used, wanted, prior)
        self._configs = [kernel_config(self._sparsity, each, steps, EVALUATIONS) for each in (1, max(count, WIDTH))]
        self._idle: list[list[Differentiator]] = [[], []]  # kept for their memory, for each of those
        self._steps = steps if found.stepped or traced.has_steps else 1
        scans = found.values.nanoseconds + found.chain_rule.nanoseconds
        self.nanoseconds = (WIDTH * self._configs[1].nanoseconds + self._steps * scans) / max(steps, 1)

    def prepare(self, groups: float, steps: int) -> None:
        self._entries.values.prepare(groups, self._steps)
        self._entries.chain_rule.prepare(groups, self._steps)

    def _block(self, differentiator: Differentiator, count: int, tables: Mapping[str, Table]) -> None:
        found, wanted, faults = self._entries, len(self._sparsity.wanted), np.empty((count, 1))
        own = np.empty((count, wanted + self.own.shape[1]))
        own[:, wanted:] = _gathered(tables[_OWN])
        found.values(count, self._steps, {**tables, **found.tables(own, self._steps), _FAULTS: faults})
        y, u = _gathered(tables[_Y]), _gathered(tables[_U]) if _U in tables else None
        results = differentiator(
            own, np.broadcast_to(y, (count, *y.shape[1:])), u[0] if u is not None and len(u) == 1 else u
        )
        slopes = {by(name): table for name, table in found.tables(results[:, GRADIENT:], self._steps).items()}
        found.chain_rule(count, self._steps, {**tables, **slopes})
        # An observation without variance counts as missing, so there the likelihood is no limit of its neighbours'.
        is_sound = (faults[:, 0] == 0) & (results[:, EXACT] == 0) & (results[:, FREEDOM] > 0)
        is_sound &= results[:, SHRINKAGE] >= SHRUNK
        _gathered(tables[TOTAL])[:, 0] = np.where(is_sound, results[:, LOGLIK], np.nan)

    def __call__(self, count: int, steps: int, tables: Mapping[str, Table]) -> None:
        config, size = self._configs[count > FEW], WIDTH * max(BLOCK_FLOATS // (WIDTH * len(self._sparsity.own)), 1)
        idle = self._idle[count > FEW]
        self.prepare(-(-count // WIDTH), steps)

        def work(rows: slice) -> None:
            try:
                differentiator = idle.pop()
            except IndexError:
                differentiator = Differentiator(self._sparsity, steps, config)
            with threads.serial():
                for first in range(rows.start, rows.stop, size):
                    block = slice(first, min(first + size, rows.stop))
                    part = {name: part_of(table, block, slice(None)) for name, table in tables.items()}
                    self._block(differentiator, block.stop - first, part)
            idle.append(differentiator)

        threads.spread(work, count, count * steps * self.nanoseconds / WIDTH, width=WIDTH, effort=4)


def _side_by_side(traced: TracedTables, start: StateSpace, params: np.ndarray) -> StateSpace:
    """One model, with a trajectory for each row."""
    arguments: Arguments = dict(arguments_of(start))
    parts = {key: arguments[key.partition(".")[0]] for key in traced.shapes if "." in key}
    stepped = {key: isinstance(value, Varying) and value.by_step for key, value in parts.items()}
    steps = max((value.shape[value.by_trajectory] for key, value in parts.items() if stepped[key]), default=1)
    found = _Entries.of(traced, stepped)
    tables = found.tables(np.empty((len(params), steps * found.stepped + found.constant)), steps)
    found.values(len(params), steps, traced.tables(steps) | tables | {PARAMS: np.ascontiguousarray(params)})
    made: dict[str, np.ndarray] = {}
    for key, mask in found.masks.items():
        kind, size = _STEPPED if stepped[key] else _CONSTANT, np.count_nonzero(mask)
        values, tables[kind] = tables[kind][..., :size], tables[kind][..., size:]
        if size:
            name, _, part = key.partition(".")
            if name not in made:
                made[name] = np.repeat(np.asarray(arguments[name])[None], len(params), axis=0)
            made[name] = made[name].astype(complex) if part == "imag" else made[name]
            target = getattr(made[name], part)
            target[..., mask[0] if stepped[key] else mask] = values[:, : target.shape[1]] if stepped[key] else values
    return StateSpace(**arguments | {name: Varying(a, True, stepped[f"{name}.real"]) for name, a in made.items()})


def likelihood(
    build: Callable[[Any], Any], params: np.ndarray, model: StateSpace, y: Numbers, u: Numbers
) -> ScannedLikelihood:
    """`model` is what `build` gives for `params`."""
    data, inputs = real_series(model._engine, y, u)
    traced = trace_tables(build, len(params), functools.partial(_lowered, model))
    gradient = _Gradient(traced, model, len(data.table), data.steps)
    tables = traced.tables(data.steps) | {_Y: data.table, _OWN: gradient.own}
    if inputs is not None:
        tables[_U] = inputs if inputs.ndim > 3 else inputs[None]
    return ScannedLikelihood(gradient, PARAMS, tables, data, functools.partial(_side_by_side, traced, model))
