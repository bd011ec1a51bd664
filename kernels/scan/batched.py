"""A stage as loops on the lanes, which takes no compiling: for a short job, or a graph too large to unroll.

Nodes that are equally far from the inputs and have the same operation form one batch, and the sums of a matrix
product form tiles. Every value lies in a slot, which is used again once the value is no longer needed. The operations
are those of the unrolled code, so the bits are too.
"""

import collections
import struct
from collections.abc import Iterable, Sequence

import numpy as np

from fastest.kernels.graph.function import Function, Loop
from fastest.kernels.graph.node import MARKERS, Entry, Node
from fastest.kernels.scan import instructions, native
from fastest.kernels.scan.workspace import SLOT, Cell, Program, Stage

COPY = MARKERS[0], 1  # an operation that returns its operand


def _batches(function: Function) -> list[list[Node]]:
    depths = dict.fromkeys(function.inputs, 0)
    found: dict[tuple[int, object, int], list[Node]] = collections.defaultdict(list)
    for node in function.nodes:
        depth = max([depths[a] for a in node.args if isinstance(a, Node)], default=0)
        depths[node] = depth = depth + (node.op != "vector")
        if node.op != "vector":
            found[depth, node.op, len(node.args)].append(node)
    return [found[key] for key in sorted(found, key=lambda key: key[0])]


def _operands(batch: list[Node]) -> Iterable[Entry]:
    found = dict.fromkeys(a for node in batch for a in node.args)
    return (a for vector in found for a in vector.args) if batch[0].op == "dot" else found


def _blocks(vectors: Iterable[Node], size: int) -> dict[Node, tuple[Node, ...]]:
    """The block of so many vectors of one length that each belongs to. A last block is filled up with repeats."""
    by_length = collections.defaultdict(list)
    for vector in sorted(set(vectors), key=lambda vector: vector.number):
        by_length[len(vector.args)].append(vector)
    blocks = [
        (*alike[i : i + size], *alike[-1:] * size)[:size]
        for alike in by_length.values()
        for i in range(0, len(alike), size)
    ]
    return {vector: block for block in blocks for vector in block}


class _Assembler:
    def __init__(self, size: int) -> None:
        self.code: list[int] = []
        self.size, self._free = size, list[int]()
        self._literals: dict[bytes, int] = {}  # by their bits, which tell -0.0 from 0.0

    def new_slot(self) -> int:
        self.size += SLOT
        return self.size - SLOT

    def slot(self) -> int:
        return self._free.pop() if self._free else self.new_slot()

    def literal(self, value: float) -> int:
        key = struct.pack("d", value)
        return self._literals.get(key) or self._literals.setdefault(key, self.new_slot())

    def batch(self, op: str, arity: int, records: Sequence[Sequence[int]]) -> None:
        if records:
            self.code += [*instructions.batch(op, arity), len(records), *(a for record in records for a in record)]

    def copy(self, targets: Sequence[int], sources: Sequence[int]) -> None:
        """As if all at once."""
        moves = [(target, source) for target, source in zip(targets, sources, strict=True) if target != source]
        overwritten = {target for target, _ in moves}
        spare = {source: self.new_slot() for _, source in moves if source in overwritten}
        self.batch(*COPY, [(at, source) for source, at in spare.items()] + [(to, spare.get(a, a)) for to, a in moves])

    def cells(self, reads: bool, pairs: Iterable[tuple[object, int]]) -> None:
        by_table: dict[Cell, list[int]] = collections.defaultdict(list)
        for cell, at in pairs:
            if isinstance(cell, Cell):
                by_table[cell._replace(entry=0)] += [cell.entry * cell.width, at]
        for first, records in by_table.items():
            header = len(records) // 2, first.table, first.size * first.width
            self.code += [*instructions.cells(reads, first.is_shared), *header, *records]

    def jump(self, instruction: list[int], target: int, *operands: int) -> int:
        """Returns the place of its distance."""
        self.code += instruction
        self.code += [target - len(self.code), *operands]
        return len(self.code) - 1 - len(operands)

    def function(self, function: Function, inputs: Sequence[int]) -> list[int]:
        """Write its instructions, given the slots of its inputs. Returns those of its outputs."""
        slots, batches = dict(zip(function.inputs, inputs, strict=True)), _batches(function)
        results: dict[Node, list[int]] = {}  # of the loops
        last_use = {a: i for i, batch in enumerate(batches) for a in _operands(batch)}
        kept, expiring = {*function.inputs, *function.outputs}, collections.defaultdict(list)
        for a, i in last_use.items():
            if isinstance(a, Node) and a not in kept and type(a.op) is not Loop:
                expiring[i].append(a)

        def of(entries: Iterable[Entry]) -> list[int]:
            return [slots[a] if isinstance(a, Node) else self.literal(a) for a in entries]

        for i, batch in enumerate(batches):
            op = batch[0].op
            if type(op) is Loop:
                results |= {node: self.loop(op, of(node.args)) for node in batch}
            elif op == "item":
                slots |= {node: results[node.args[0]][node.args[1]] for node in batch}
            else:
                slots |= {node: self.slot() for node in batch}
                if op == "dot":
                    self.products(batch, slots, {a: of(a.args) for a in {a for node in batch for a in node.args}})
                else:
                    arity = 1 if op in MARKERS else len(batch[0].args)
                    self.batch(op, arity, [of([node, *node.args[:arity]]) for node in batch])
            self._free += of(reversed(expiring[i]))
        return of(function.outputs)

    def loop(self, loop: Loop, args: list[int]) -> list[int]:
        carried = [self.slot() for _ in range(loop.carried)]
        self.copy(carried, args[: loop.carried])
        skip, top = self.jump(instructions.jump_if(False), 0, carried[0]), len(self.code)
        self.copy(carried, self.function(loop.body, [*carried, *args[loop.carried :]]))
        self.jump(instructions.jump_if(True), top, carried[0])
        self.code[skip] = len(self.code) - skip
        return carried

    def products(self, dots: list[Node], slots: dict[Node, int], vectors: dict[Node, list[int]]) -> None:
        """In the largest tiles of which more than a third is wanted. AVX-512 has the registers for 4 by 4."""
        side, unwanted = 4 if "+avx512f" in native.processor()[1] else 2, self.slot()
        for rows, columns in ((side, side), (side, 1), (1, side), (1, 1)):
            left, right = (_blocks((node.args[i] for node in dots), size) for i, size in enumerate((rows, columns)))
            tiles: dict[tuple[tuple[Node, ...], ...], dict[tuple[Entry, ...], Node]] = collections.defaultdict(dict)
            for node in dots:
                tiles[left[node.args[0]], right[node.args[1]]][node.args] = node
            full = {sides: wanted for sides, wanted in tiles.items() if 3 * len(wanted) > rows * columns}
            dots = [node for sides, wanted in tiles.items() if sides not in full for node in wanted.values()]
            header, records, lists = 2 + len(full) * (3 + rows * columns), [], list[int]()
            starts: dict[tuple[Node, ...], int] = {}
            for block in dict.fromkeys(block for sides in full for block in sides):
                starts[block] = header + len(lists)
                lists += [at for term in zip(*[vectors[vector] for vector in block], strict=True) for at in term]
            for (first, second), wanted in full.items():
                results = [slots[wanted[a, b]] if (a, b) in wanted else unwanted for a in first for b in second]
                records += [len(first[0].args), starts[first], starts[second], *results]
            if full:
                self.code += [*instructions.tiles(rows, columns), len(full), header + len(lists), *records, *lists]
        self._free.append(unwanted)

    def program(self) -> Program:
        literals = {at: struct.unpack("d", bits)[0] for bits, at in self._literals.items()}
        return Program(np.array([*self.code, 0, 0], np.int32), self.size, literals)


def batched(stage: Stage, size: int) -> Program:
    """Its own slots come after the first `size` bytes of the workspace."""
    assembler = _Assembler(size)
    inputs = [assembler.new_slot() if isinstance(place, Cell) else place for place in stage.inputs]
    assembler.cells(True, zip(stage.inputs, inputs, strict=True))
    found = list(zip(stage.outputs, assembler.function(stage.function, inputs), strict=True))
    assembler.cells(False, found)
    moves = [(place, at) for place, at in found if not isinstance(place, Cell)]
    assembler.copy([place for place, _ in moves], [at for _, at in moves])
    if stage.repeats:
        assembler.jump(instructions.next_row(), 0)
    return assembler.program()
