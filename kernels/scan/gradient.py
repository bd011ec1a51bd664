"""The sum of a term over the steps, and its gradient: a scan forwards that keeps each state, then one backwards.

The backward step computes the forward one again, and then its adjoint. Each group of trajectories goes there and back
before the next, so its states stay in the cache. Where those of all steps would not fit, only those at the start of
some segments are kept, and each segment is run forwards again in its turn.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.graph.adjoint import Cotangent, adjoint, influenced
from fastest.kernels.graph.function import split
from fastest.kernels.graph.node import COMPARISONS, Entry, Graph, Node, apply, equal, ordered
from fastest.kernels.scan import loop
from fastest.kernels.scan.recurrence import Recurrence, entries, refilled
from fastest.kernels.scan.scan import RESUME, STATE, BoundScan, Rows, Scan, Table, aligned
from fastest.kernels.scan.workspace import SLOT

HISTORY_BYTES = 1 << 21
LEAST_SEGMENT = 64  # steps, however large the state
TOTAL, _HISTORY = "total", "history"


def by(name: str) -> str:
    """The name of the table that holds the gradient by a constant or an input."""
    return f"by {name}"


def _lost_at_gaps(r: Recurrence, gapped: Collection[Node]) -> set[Node]:
    """The entries of the state that are NaN after a gap, as a remembered observation is."""
    nodes, lost = ordered(r.following), set[Node]()
    while True:
        known: dict[Entry, float] = dict.fromkeys([*gapped, *lost], math.nan)
        for node in nodes:
            args = [known.get(a) if isinstance(a, Node) else a for a in node.args]
            if node.op == "select" and args[0] is not None:
                found = args[1] if args[0] else args[2]
            elif any(a != a for a in args):
                found = 0.0 if node.op in COMPARISONS else math.nan
            else:
                found = apply(node.op, *args) if args and None not in args else None
            if isinstance(found, float):
                known[node] = found
        if (now := {a for a, b in zip(r.state, r.following, strict=True) if math.isnan(known.get(b, 0.0))}) <= lost:
            return lost
        lost |= now


def _unless_zero(cotangent: Node) -> Cotangent:
    """That of a value which may be NaN where nothing depends on it."""
    return Cotangent(cotangent, frozenset({(equal(cotangent, 0.0), False)}))


def _backward(
    r: Recurrence, term: Entry, wanted: Collection[str], gapped: Collection[str], starts_finite: bool
) -> Recurrence:
    constants, inputs = ({name: tables[name] for name in wanted if name in tables} for tables in r[:2])
    nodes, variables = ordered([*r.start, *r.following, term]), {*entries(constants), *entries(inputs)}
    while True:
        active = influenced(nodes, variables)
        moved = [i for i, node in enumerate(r.state) if r.start[i] in active or r.following[i] in active]
        if variables.issuperset(r.state[i] for i in moved):
            break
        variables.update(r.state[i] for i in moved)
    state, start, following = ([each[i] for i in moved] for each in (r.state, r.start, r.following))
    fixed = [node for node in split([*r.state, *entries(r.inputs)], [*following, term])[1] if node in active]

    # The backward state: the cotangents of the forward one, and the sums of those of all that is fixed.
    carried = Graph().inputs(len(state) + len(fixed))
    lost = _lost_at_gaps(r, [node for name in gapped for node in r.inputs.get(name, ())])
    seeds = [_unless_zero(bar) if node in lost else Cotangent(bar) for node, bar in zip(state, carried, strict=False)]
    found = adjoint([*following, term], [*seeds, Cotangent(1.0)], [*state, *fixed, *entries(inputs)])
    sums = [total + more for total, more in zip(carried[len(state) :], found[len(state) :], strict=False)]
    final = adjoint(
        [*start, *fixed], list(map(Cotangent if starts_finite else _unless_zero, carried)), entries(constants)
    )
    outputs, results = refilled(inputs, found[len(carried) :]), refilled(constants, final)
    return Recurrence(
        r.constants,
        r.inputs | {_HISTORY: r.state},
        carried,
        [0.0] * len(carried),
        [*found[: len(state)], *sums],
        {by(name): table for name, table in outputs.items()},
        {by(name): table for name, table in results.items()},
    ).simplified()


def part_of(table: Table, rows: slice, steps: slice) -> Table:
    """Some trajectories, and some steps if the table has any."""
    if isinstance(table, Rows):
        return Rows(table.array[:, steps] if table.array.ndim > 2 else table.array, table.rows[rows])
    table = table[rows] if len(table) > 1 else table
    return table[:, steps] if table.ndim > 2 else table


class Gradient:
    """Of the sum of the output `term`, by the `wanted` tables. The inputs that are `gapped` may hold NaN.

    `starts_finite` promises that all that is computed before the first step is finite if the sum is. That saves masks.
    """

    def __init__(
        self,
        recurrence: Recurrence,
        term: str,
        wanted: Collection[str],
        gapped: Collection[str],
        starts_finite: bool = False,
    ) -> None:
        r = recurrence._replace(outputs={term: recurrence.outputs[term]}, results={}).simplified()
        backward = _backward(r, r.outputs[term][0], wanted, gapped, starts_finite)
        used = set(ordered([*backward.following, *entries(backward.outputs)]))
        kept = [i for i, node in enumerate(backward.inputs[_HISTORY]) if node in used]
        backward.inputs[_HISTORY] = [backward.inputs[_HISTORY][i] for i in kept]
        forward = r._replace(outputs={_HISTORY: [r.state[i] for i in kept]}).with_sum(TOTAL, r.outputs[term][0])
        self._forward, self._backward, self._kept = Scan(forward, (_HISTORY,)), Scan(backward, (_HISTORY,)), len(kept)
        self._segment = max(HISTORY_BYTES // (SLOT * max(len(kept), 1)), LEAST_SEGMENT)
        self.nanoseconds = self._forward.nanoseconds + self._backward.nanoseconds

    def prepare(self, groups: float, steps: int) -> None:
        self._forward.prepare(groups, steps)
        self._backward.prepare(groups, steps)

    def _in_segments(self, tables: Mapping[str, Table], steps: int, rows: slice, history: np.ndarray) -> None:
        """For one group."""
        count = rows.stop - rows.start
        cotangents = np.zeros((count, self._backward.states))

        def between(first: int, stop: int, state: np.ndarray | None) -> dict[str, Table]:
            found = {name: part_of(table, rows, slice(first, stop)) for name, table in tables.items()}
            if stop < steps:
                del found[TOTAL]
            return found if state is None else found | {RESUME: state}

        def reverse(first: int, stop: int, state: np.ndarray | None) -> None:
            """Carry the cotangents from step `stop` back to `first`, given the state there."""
            if stop - first <= self._segment:
                part = between(first, stop, state) | {_HISTORY: history[:, : stop - first]}
                self._forward(count, stop - first, part)
                self._backward(count, stop - first, part | {RESUME: cotangents, STATE: cotangents}, backward=True)
                return
            length = max(self._segment, -(-(stop - first) // self._segment))
            starts = {first: state}
            for at in range(first, stop - length, length):
                starts[at + length] = following = np.empty((count, self._forward.states))
                self._forward(count, length, between(at, at + length, starts[at]) | {STATE: following})
            for at in reversed(starts):
                reverse(at, min(at + length, stop), starts[at])

        reverse(0, steps, None)

    def __call__(self, count: int, steps: int, tables: Mapping[str, Table]) -> None:
        """Fill the table `TOTAL`, and those named `by` each wanted one."""
        groups, lengths = -(-count // WIDTH), np.full(count, steps, np.int64)
        self.prepare(groups, steps)

        def work(rows: slice) -> None:
            if steps <= self._segment:
                _Passes(self, count, steps, tables)(rows.start, rows.stop, lengths)
                return
            history = aligned(1, self._segment, self._kept, WIDTH)
            with threads.serial():
                for first in range(rows.start, rows.stop, WIDTH):
                    self._in_segments(tables, steps, slice(first, min(first + WIDTH, rows.stop)), history)

        threads.spread(work, count, groups * (steps + 4) * self.nanoseconds, width=WIDTH, effort=4)


class _Passes:
    """One thread's forward and backward scans, of series that need no segments. All groups use the same history."""

    def __init__(self, gradient: Gradient, count: int, steps: int, tables: Mapping[str, Table]) -> None:
        history = aligned(1, steps, gradient._kept, WIDTH)
        tables = {**tables, _HISTORY: np.broadcast_to(history, (-(-count // WIDTH), *history.shape[1:]))}
        self._forward = BoundScan(gradient._forward, count, steps, tables)
        self._backward, self._steps = BoundScan(gradient._backward, count, steps, tables, backward=True), steps

    def __call__(self, first: int, stop: int, lengths: np.ndarray, groups: float = 0) -> None:
        """So many `groups` count as work that may repay unrolling."""
        self._forward.prepare(groups, self._steps)
        self._backward.prepare(groups, self._steps)
        loop.in_turns()(first, stop, lengths.ctypes.data, self._forward.address, self._backward.address)
        threads.check_halt()


class BoundGradient:
    """The gradient by one constant, for one thread that wants it at many points. A call costs far less Python.

    `tables` are all the others, with a row for each series. After its `lengths`, a series must add nothing to the sum.
    """

    def __init__(self, gradient: Gradient, name: str, tables: Mapping[str, np.ndarray], lengths: np.ndarray) -> None:
        self._gradient, self._name, self._lengths, self._steps = gradient, name, lengths, int(lengths.max(initial=0))
        self._data = {name: a[:, : self._steps] if a.ndim > 2 else a for name, a in tables.items()}
        self._index = np.zeros(0, np.int64)

    def choose(self, series: np.ndarray) -> None:
        """From now on, point i belongs to the series number `series[i]`."""
        self._series, self._chosen_lengths = series, self._lengths[series].astype(np.int64)
        if len(series) <= len(self._index):
            self._index[: len(series)] = series

    def _bind(self, count: int, size: int) -> None:
        gradient, self._index = self._gradient, self._series.astype(np.int64)
        self._points, self._total, self._found = (np.empty((count, columns)) for columns in (size, 1, size))
        self._tables: dict[str, Table] = {k: Rows(a, self._index) if len(a) > 1 else a for k, a in self._data.items()}
        self._tables |= {self._name: self._points, TOTAL: self._total, by(self._name): self._found}
        fits = self._steps <= gradient._segment
        self._passes = _Passes(gradient, count, self._steps, self._tables) if fits else None

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums and their gradients, which the next call overwrites."""
        if not (count := len(points)):
            return np.empty(0), np.empty(points.shape)
        if count > len(self._index):
            self._bind(*points.shape)
        self._points[:count] = points
        if self._passes is None:
            self._gradient(count, self._steps, self._tables)
        else:
            self._passes(0, count, self._chosen_lengths, -(-count // WIDTH))
        return self._total[:count, 0], self._found[:count]
