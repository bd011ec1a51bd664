"""A recurrence, ready to run on arrays.

It has three stages: `begin` computes the start and all that does not change from step to step, `step` is repeated, and
`end` computes the results. Each runs batched until the work that it has been given would repay unrolling it.
"""

import functools
import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.graph.elementary import EXPANSIONS
from fastest.kernels.graph.function import Function, Loop, split
from fastest.kernels.graph.node import Entry, Node, ordered
from fastest.kernels.scan import loop
from fastest.kernels.scan.batched import batched
from fastest.kernels.scan.loop import Job, Transfer
from fastest.kernels.scan.recurrence import Recurrence, entries
from fastest.kernels.scan.unrolled import unrolled
from fastest.kernels.scan.workspace import BUFFERS, DIRECTION, HALT, SLOT, Cell, Place, Program, Stage

MOST_UNROLLED = 15_000  # operations; more take too long to compile, and overflow the cache of instructions
EAGERNESS = 12  # a stage is unrolled once batches have lost this share of the time to compile it: a job is rarely alone
CHUNK_BYTES = 20_000  # of the tables' buffers, which are to stay in the first cache
# Two further tables hold the scan's own state: one to start from instead of the start, and one to keep the last in.
RESUME, STATE = "resume", "state"


class Rows(NamedTuple):
    """A table in which trajectory i reads row `rows[i]`."""

    array: np.ndarray
    rows: np.ndarray


Table = np.ndarray | Rows  # (trajectories or 1, steps, size); without the steps for a constant or a result


def aligned(*shape: int) -> np.ndarray:
    """An empty array that starts on a line of the cache."""
    memory = np.empty((size := int(np.prod(shape))) + WIDTH)
    skip = -memory.ctypes.data // memory.itemsize % WIDTH
    return memory[skip : skip + size].reshape(shape)


def operations(function: Function, repeats: int = 1) -> int:
    """About how many instructions it is, if each loop counts so many times."""

    def cost(node: Node) -> int:
        if type(node.op) is Loop:
            return repeats * operations(node.op.body, repeats)
        return len(node.args[0].args) if node.op == "dot" else 30 if node.op in EXPANSIONS else node.op != "vector"

    return sum(map(cost, function.nodes))


class _Programs(NamedTuple):
    addresses: tuple[int, ...]
    size: int
    slots: np.ndarray  # of the literals
    literals: np.ndarray
    owners: list[Program]


class Scan:
    """The inputs and outputs that are `packed` are (groups, steps, size, WIDTH), and come from `aligned`.

    Those that are `shared` are (1, steps, size). Such an input is the same for all trajectories, and to such an output
    all of theirs are added, in their order.
    """

    def __init__(self, recurrence: Recurrence, packed: tuple[str, ...] = (), shared: tuple[str, ...] = ()) -> None:
        r = recurrence
        used = set(ordered([*r.start, *r.following, *entries(r.outputs), *entries(r.results)]))
        constants, inputs = ({k: t for k, t in tables.items() if not used.isdisjoint(t)} for tables in r[:2])
        stepped = {name: len(table) for name, table in (inputs | r.outputs).items()}
        row = sum(
            size for name, size in stepped.items() if name not in packed and not (name in shared and name in inputs)
        )
        self.states, self.chunk = (
            len(r.state),
            min(max(CHUNK_BYTES // (SLOT * WIDTH * max(row, 1)) * WIDTH, WIDTH), 256),
        )
        self._size = SLOT * -(-(BUFFERS + len(stepped)) // WIDTH)
        self._transfers: dict[str, Transfer] = {}
        places: dict[Node, Place] = {}
        cells: dict[str, list[Place]] = {}
        for j, (name, size) in enumerate(stepped.items()):
            when = loop.PACKED if name in packed else loop.INPUT if name in inputs else loop.OUTPUT
            when = when if name not in shared else loop.SHARED if name in inputs else loop.SUMMED
            self._transfers[name] = Transfer(when, size, self._reserve(size * self.chunk)[0])
            cells[name] = [Cell(j, size, i, when == loop.SHARED) for i in range(size)]
            places |= zip(inputs.get(name, ()), cells[name], strict=False)
        places |= zip(r.state, self._table(RESUME, loop.RESUMED, self.states), strict=True)
        self._transfers[STATE] = self._transfers[RESUME]._replace(when=loop.RESULT)
        varying = [*r.state, *filter(used.__contains__, entries(inputs))]
        step, fixed = split(varying, [*r.following, *entries(r.outputs)])
        hoisted = list(self._reserve(len(fixed))[: len(fixed)])  # so the step's code owes nothing to the other stages
        for name, table in constants.items():
            places |= zip(table, self._table(name, loop.CONSTANT, len(table)), strict=True)
        results = [at for name, table in r.results.items() for at in self._table(name, loop.RESULT, len(table))]

        def stage(given: list[Node], wanted: list[Entry], targets: Sequence[Place]) -> Stage:
            return Stage(Function(given, wanted), [places[node] for node in given], list(targets))

        state, outputs = [places[node] for node in r.state], [at for name in r.outputs for at in cells[name]]
        self._stages = (
            stage(entries(constants), [*r.start, *fixed], [*state, *hoisted]),
            Stage(step, [*(places[node] for node in varying), *hoisted], [*state, *outputs], True, self.states),
            stage([*entries(constants), *r.state], entries(r.results), results),
        )
        self._buffers = [self._transfers[name].place for name in stepped]
        self._operations = [operations(s.function) + len(s.outputs) for s in self._stages]
        self._lost = [0.0] * 3  # nanoseconds, by each stage, for not being unrolled
        self._unrolled: list[Program | None] = [None] * 3
        self._programs: _Programs | None = None
        self._lock, self._is_summed = threading.Lock(), not r.outputs.keys().isdisjoint(shared)
        self.nanoseconds = 0.3 * operations(step, 100) + row + 2  # for a step of a group, roughly

    def _reserve(self, count: int) -> range:
        """The places of so many new slots, and at least one."""
        first, self._size = self._size, self._size + SLOT * max(count, 1)
        return range(first, self._size, SLOT)

    def _table(self, name: str, when: int, size: int) -> range:
        self._transfers[name] = Transfer(when, size, (places := self._reserve(size))[0])
        return places[:size]

    @property
    def is_unrolled(self) -> bool:
        return self._unrolled[1] is not None

    @property
    def can_unroll(self) -> bool:
        return self._operations[1] <= MOST_UNROLLED

    def uses(self, name: str) -> bool:
        return name in self._transfers

    def prepare(self, groups: float, steps: int) -> _Programs:
        """The programs for a job of this size. If the step is worth unrolling, so are stages that are no larger."""
        with self._lock:
            changed = False
            for i in (1, 0, 2):
                stage, size = self._stages[i], self._operations[i]
                if self._unrolled[i] is None and 0 < size <= MOST_UNROLLED:
                    self._lost[i] += groups * (steps if stage.repeats else 1) * (0.6 * size + 20)
                    repays = EAGERNESS * self._lost[i] > 2e7 + 2e5 * size
                    repays |= self.is_unrolled and size <= self._operations[1]
                    if repays or self._programs is None:
                        self._unrolled[i] = unrolled(stage, self._size, only_if_cached=not repays)
                        changed |= self._unrolled[i] is not None
            if changed or self._programs is None:
                self._programs = self._linked()
            return self._programs

    def _linked(self) -> _Programs:
        programs, size = [], self._size
        for stage, program in zip(self._stages, self._unrolled, strict=True):
            programs.append(program or batched(stage, size))
            size = max(size, programs[-1].size)
        literals = {at // SLOT: value for program in programs for at, value in program.literals.items()}
        addresses = tuple(program.code.ctypes.data for program in programs)
        loop.loop()
        return _Programs(
            addresses, size, np.array(list(literals), int), np.array([*literals.values()])[:, None], programs
        )

    def _described(self, tables: Mapping[str, Table], count: int, steps: int) -> np.ndarray:
        """The transfers. The loop checks no bounds, so this does."""
        rows: list[tuple[int, ...]] = []
        for name, transfer in self._transfers.items():
            if name not in tables and transfer.when not in (loop.CONSTANT, loop.INPUT, loop.SHARED):
                rows.append(transfer._replace(when=loop.UNUSED))
                continue
            array, index = table if isinstance(table := tables[name], Rows) else (table, None)
            is_single = transfer.when in (loop.SHARED, loop.SUMMED)
            has_steps = is_single or transfer.when in (loop.INPUT, loop.OUTPUT)
            inner: tuple[int, ...] = (steps, transfer.size) if has_steps else (transfer.size,)
            needed = 1 if is_single else count if index is None else int(index[:count].max()) + 1
            if transfer.when == loop.PACKED:
                inner, needed = (steps, transfer.size, WIDTH), -(-count // WIDTH)
            is_shared = len(array) == 1 and transfer.when <= loop.INPUT
            if (
                array.shape[1:] != inner
                or array.dtype != float
                or not array[:1].flags.c_contiguous
                or (len(array) < needed and not is_shared)
            ):
                raise TypeError(
                    f"table {name} must hold {needed} contiguous blocks of {inner} floats; got {array.shape}"
                )
            where = array.ctypes.data, 0 if is_shared else array.strides[0], 0 if index is None else index.ctypes.data
            rows.append((*transfer[:3], *where))
        return np.array(rows, np.int64)

    def _workspace(self, programs: _Programs, direction: int) -> np.ndarray:
        """For this thread."""
        workspace = aligned(programs.size // SLOT, WIDTH)
        workspace[programs.slots] = programs.literals
        start, words = workspace.ctypes.data, workspace.reshape(-1).view(np.int64)
        words[DIRECTION], words[HALT] = direction, threads.halt_flag().ctypes.data
        words[BUFFERS : BUFFERS + len(self._buffers)] = [start + place for place in self._buffers]
        return workspace

    def _run(self, programs: _Programs, transfers: np.ndarray, steps: int, direction: int, rows: slice) -> None:
        workspace = self._workspace(programs, direction)
        start = workspace.ctypes.data
        job = Job(
            start, transfers.ctypes.data, len(transfers), rows.start, rows.stop, steps, self.chunk, *programs.addresses
        )
        loop.loop()(*job)
        threads.check_halt()

    def __call__(self, count: int, steps: int, tables: Mapping[str, Table], backward: bool = False) -> None:
        """Run so many trajectories. Outputs and results that have no table are dropped."""
        if count:
            groups = -(-count // WIDTH)
            programs, transfers = self.prepare(groups, steps), self._described(tables, count, steps)
            work = functools.partial(self._run, programs, transfers, steps, -1 if backward else 1)
            nanoseconds = groups * (steps + 4) * self.nanoseconds
            if self._is_summed:
                threads.alone(4 * nanoseconds, work, slice(0, count))
            else:
                threads.spread(work, count, nanoseconds, width=WIDTH, effort=4)


class BoundScan:
    """A scan whose tables are checked once, for one thread that runs it often and refills them in between.

    Each run is of at most `count` trajectories, which may be any of the tables'. Packed tables hold only those.
    """

    def __init__(self, scan: Scan, count: int, steps: int, tables: Mapping[str, Table], backward: bool = False) -> None:
        self._scan, self._tables, self._direction = scan, tables, -1 if backward else 1
        self._transfers = scan._described(tables, count, steps)
        rows = map(Transfer._make, self._transfers.tolist())
        self._packed = {j: transfer for j, transfer in enumerate(rows) if transfer.when == loop.PACKED}
        self._programs: _Programs | None = None

    def prepare(self, groups: float, steps: int) -> None:
        if (programs := self._scan.prepare(groups, steps)) is not self._programs:
            self._programs, self._workspace = programs, self._scan._workspace(programs, self._direction)
            where = self._workspace.ctypes.data, self._transfers.ctypes.data, len(self._transfers)
            self._job = Job(*where, 0, 0, 0, self._scan.chunk, *programs.addresses)
            self._fields = np.array(self._job, np.int64)
            self.address = self._fields.ctypes.data  # for `loop.in_turns`

    def __call__(self, first: int, stop: int, steps: int) -> None:
        for j, packed in self._packed.items():
            self._transfers[j, Transfer._fields.index("address")] = packed.address - first // WIDTH * packed.stride
        loop.loop()(*self._job._replace(first=first, stop=stop, steps=steps))
        threads.check_halt()
