"""Running a step that is written in the algebra of `base.matrix` over tables of matrices.

    step(now, datum, state) -> the next state, and by name a function that gives each output

`now`, `datum` and `state` are nested tuples of matrices: those of one step of the model, of the data, and what is
carried. Members that are no tables are part of the step's definition. The step is built into a graph once for each
form of its arguments. The model's zeros and ones, and the zeros of the start, are then left out, which changes no bits.

A step can also be run `eagerly`, on NumPy's matrices, one trajectory at a time. That serves where a graph cannot: for
matrices of many thousands of entries, and for functions that must be called in Python.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fastest.kernels.base import threads
from fastest.kernels.base.aliases import Table
from fastest.kernels.base.matrix import Matrix, Small, small, where
from fastest.kernels.base.path import arrays, mapped, step_count
from fastest.kernels.base.recent import Recent
from fastest.kernels.graph.function import repeat
from fastest.kernels.graph.node import Entry, Graph, Node
from fastest.kernels.scan.recurrence import Recurrence
from fastest.kernels.scan.scan import Scan

Outputs = Mapping[str, Callable[[], Matrix]]
Step = Callable[[Matrix, Matrix, Matrix], tuple[Matrix, Outputs]]
_scans: Recent[Hashable, Scan] = Recent(128)


def _entries(matrices: Matrix) -> list[Entry]:
    return [a for matrix in arrays(matrices) for a in matrix.flat]


def _refilled(like: Matrix, entries: Iterable[Entry]) -> Matrix:
    """Matrices of the same shapes, with these entries."""
    entries = iter(entries)
    return mapped(lambda A: np.fromiter(entries, object, A.size).reshape(A.shape).view(Small), like)


def while_active(first: Matrix, body: Callable[[Matrix], Matrix]) -> Matrix:
    """A loop within a step, on a tuple that has the mask `active`. The body must not change the other lanes."""
    if first.active.dtype != object:
        while first.active.any():
            threads.check_halt()
            first = body(first)
        return first

    def on_entries(carried: list[Node]) -> list[Entry]:
        following = body(_refilled(first, carried[1:]))
        return [following.active[0, 0], *_entries(following)]

    return _refilled(first, repeat([first.active[0, 0], *_entries(first)], on_entries)[1:])


def only_if(mask: Matrix, compute: Callable[[], Matrix], otherwise: Matrix) -> Matrix:
    """A choice between two tuples of matrices. A graph computes both."""
    if mask.dtype != object:
        return compute() if mask.any() else otherwise
    others = arrays(otherwise)
    return mapped(lambda A: where(mask, A, next(others)), compute())


def unchanged(now: Matrix, start: Matrix) -> Matrix:
    return start


class Job(NamedTuple):
    """`model`, `data` and `start` hold tables. `begin` makes the first state from the model and `start`."""

    step: Step
    model: Table
    data: Table
    start: Table
    steps: int
    begin: Callable[[Matrix, Matrix], Matrix] = unchanged

    def _given(self) -> list[tuple[str, np.ndarray]]:
        roles = zip(("model", "data", "start"), self[1:4], strict=True)
        return [named for role, tables in roles for named in _named(role, tables)]

    def name_of(self, table: np.ndarray) -> str:
        return next(name for name, other in self._given() if other is table)

    def key(self, free: str = "") -> Hashable:
        """All that its graph depends on. The table that is named `free` may later be given any values."""
        known = tuple(_known(name, table, free) for name, table in self._given())
        return self.step, self.begin, _form(self[1:4]), known

    def recurrence(self, outputs: Iterable[str], keeps_state: bool, free: str = "") -> Recurrence:
        graph, constants, inputs, values = Graph(), {}, {}, dict[Node, Entry]()
        leaves = []
        for name, table in self._given():
            leaves.append(nodes := graph.inputs(math.prod(_shape(table))))
            if (known := _known(name, table, free)) is None:
                inputs[name] = nodes
            else:
                constants[name] = nodes
                for value, marks in enumerate(known):
                    values |= dict.fromkeys(itertools.compress(nodes, marks), float(value))
        each = iter(leaves)
        now, datum, start = mapped(lambda table: small(next(each)).reshape(_shape(table)), self[1:4])
        first = self.begin(now, start)
        state = _refilled(first, carried := graph.inputs(len(_entries(first))))
        following, found = self.step(now, datum, state)
        written = {key: list(A.flat) for name in outputs for key, A in _named(name, found[name]())}
        results = {key: list(A.flat) for key, A in _named("end", state)} if keeps_state else {}
        whole = Recurrence(constants, inputs, carried, _entries(first), _entries(following), written, results)
        return whole.rebuilt(values)

    def tables(self) -> dict[str, np.ndarray]:
        """As a scan reads them. A step past the end of a table is its last one."""
        found = {}
        for name, table in self._given():
            rows = _rows(table)
            if not name.startswith("data") and rows.shape[1] == 1:
                rows = rows[:, 0]
            elif rows.shape[1] < self.steps:
                rows = rows.take(np.arange(self.steps), axis=1, mode="clip")
            else:
                rows = rows[:, : self.steps]
            found[name] = rows if rows[:1].flags.c_contiguous else np.ascontiguousarray(rows)
        return found

    def run(
        self, count: int, outputs: Mapping[str, Table], end: Table = None, eagerly: bool = False, backward: bool = False
    ) -> None:
        """Fill the tables of some outputs, and those of the last state. They may be packed into lanes."""
        if eagerly or not self.steps:
            threads.alone(1e6 * count * self.steps, self._eagerly, count, outputs, end, backward)
        elif count:
            written = {key: table for name, tables in outputs.items() for key, table in _named(name, tables)}
            packed = tuple(key for key, table in [*self._given(), *written.items()] if table.ndim == 5)

            def scan() -> Scan:
                return Scan(self.recurrence(outputs, end is not None).simplified(), packed)

            tables = {key: _rows(table) for key, table in written.items()}
            adjacent = {key: np.empty(a.shape) for key, a in tables.items() if not a[:1].flags.c_contiguous}
            tables |= self.tables() | adjacent | {key: _rows(table)[:, 0] for key, table in _named("end", end)}
            _scans.get((self.key(), tuple(outputs), packed, end is None), scan)(count, self.steps, tables, backward)
            for key, table in adjacent.items():
                written[key][...] = table.reshape(written[key].shape)

    @np.errstate(all="ignore")
    def _eagerly(self, count: int, outputs: Mapping[str, Table], end: Table, backward: bool) -> None:
        if not self.steps:
            for table, first in zip(arrays(end), arrays(self.start), strict=False):
                table[...] = first
            return
        for i in range(count):
            state = self.begin(_at(self.model, i, 0), mapped(Small.copy, _at(self.start, i, 0)))
            for k in range(self.steps)[:: -1 if backward else 1]:
                threads.check_halt()
                state, found = self.step(_at(self.model, i, k), _at(self.data, i, k), state)
                for name, tables in outputs.items():
                    for table, matrix in zip(arrays(tables), arrays(found[name]()), strict=True):
                        table[i, k] = matrix
            for table, matrix in zip(arrays(end), arrays(state), strict=False):
                table[i, 0] = matrix


def _known(name: str, table: np.ndarray, free: str) -> tuple[bytes, ...] | None:
    """Marks of the entries of a constant that the graph may take to be zero, and one. None if the table has steps."""
    if name.startswith("data") or step_count(table) != 1:
        return None
    marks = (table == value for value in (() if name == free else (0, 1) if name.startswith("model") else (0,)))
    return tuple((found if len(table) == 1 else found.all(axis=0)).tobytes() for found in marks)


def _named(name: str, tables: Table) -> Iterator[tuple[str, np.ndarray]]:
    return zip((f"{name} {i}" for i in itertools.count()), arrays(tables), strict=False)


def _shape(table: np.ndarray) -> tuple[int, ...]:
    """Of its matrices."""
    return table.shape[2:4] if table.ndim == 5 else table.shape[-2:]


def _form(tables: Table) -> Hashable:
    if isinstance(tables, tuple):
        return type(tables), *map(_form, tables)
    return _shape(tables) if isinstance(tables, np.ndarray) else tables


def _rows(table: np.ndarray) -> np.ndarray:
    """With each matrix as one row, and an axis of trajectories."""
    table = table[None] if table.ndim == 3 else table
    return table.reshape(*table.shape[:2], table.shape[2] * table.shape[3], *table.shape[4:])


def _at(tables: Table, i: int, k: int) -> Matrix:
    def matrix(table: np.ndarray) -> Matrix:
        own = table if table.ndim == 3 else table[i]
        return own[min(k, len(own) - 1)].view(Small)

    return mapped(matrix, tables)
