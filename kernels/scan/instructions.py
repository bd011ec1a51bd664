"""The instructions of a batched program. Each is a short loop on the lanes, compiled once for all graphs.

Operands name slots by their distance in bytes, and other places in the program by their distance in words.
"""

import functools
from collections.abc import Callable

from llvmlite import ir
from numba.core import cgutils

from fastest.kernels.base.aliases import Builder, Operand
from fastest.kernels.base.lanes import VECTOR, any_lane, named
from fastest.kernels.graph.emit import align_stack, instruction
from fastest.kernels.scan import native
from fastest.kernels.scan.workspace import (
    DIRECTION,
    END,
    INSTRUCTION,
    LONG,
    ROW,
    is_halted,
    row_of,
    shared_number,
    slot,
    word,
    words,
)


class _Writer:
    def __init__(self, builder: Builder, operands: Operand, workspace: Operand) -> None:
        self.builder, self.operands, self.workspace = builder, operands, workspace
        align_stack(builder.function)

    def number(self, at: Operand, index: int) -> Operand:
        return self.builder.sext(self.builder.load(self.builder.gep(at, [LONG(index)])), LONG)

    def slot(self, at: Operand, index: int) -> Operand:
        return slot(self.builder, self.workspace, self.number(at, index))

    def load(self, at: Operand, index: int) -> Operand:
        return self.builder.load(self.slot(at, index))

    def after(self, at: Operand, header: int, count: Operand, length: int) -> Operand:
        """What follows a header and so many records of this length."""
        return self.builder.gep(at, [self.builder.add(LONG(header), self.builder.mul(count, LONG(length)))])

    def jump(self, condition: Operand, length: int) -> None:
        """End with a jump by the first operand if the condition holds, and else go on."""
        distance = self.builder.select(condition, self.number(self.operands, 0), LONG(length))
        self.builder.ret(self.builder.gep(self.operands, [distance]))


def _instruction(write: Callable[..., None]) -> Callable[..., list[int]]:
    """A function that gives the words of the instruction's address, for each variant of it."""

    @functools.cache
    def address(*variant: object) -> list[int]:
        name = repr((write.__name__, variant))
        return words(native.address(name, INSTRUCTION, lambda *args: write(_Writer(*args), *variant)))

    return address


@_instruction
def batch(w: _Writer, op: str, arity: int) -> None:
    """One operation, many times. The operands: a count; then for each, the result and the arguments."""
    count = w.number(w.operands, 0)
    with cgutils.for_range(w.builder, count) as loop:
        at = w.after(w.operands, 1, loop.index, 1 + arity)
        value = instruction(w.builder, op, [w.load(at, 1 + i) for i in range(arity)])
        w.builder.store(value, w.slot(at, 0))
    w.builder.ret(w.after(w.operands, 1, count, 1 + arity))


@_instruction
def tiles(w: _Writer, rows: int, columns: int) -> None:
    """Blocks of a matrix product, whose sums stay in registers.

    The operands: a count, and the instruction's length; then for each tile its number of terms, where its rows and its
    columns are listed, and its results; then those lists, which go term by term.
    """
    builder = w.builder
    with cgutils.for_range(builder, w.number(w.operands, 0)) as tile:
        at = w.after(w.operands, 2, tile.index, 3 + rows * columns)
        lists = [builder.gep(w.operands, [w.number(at, i)]) for i in (1, 2)]

        def pairs(term: Operand) -> list[tuple[Operand, Operand]]:
            sides = [(w.after(start, 0, term, size), size) for start, size in zip(lists, (rows, columns), strict=True)]
            left, right = ([w.load(start, i) for i in range(size)] for start, size in sides)
            return [(a, b) for a in left for b in right]

        sums = [cgutils.alloca_once(builder, VECTOR) for _ in range(rows * columns)]
        for total, pair in zip(sums, pairs(LONG(0)), strict=True):
            builder.store(builder.fmul(*pair), total)
        with cgutils.for_range(builder, w.number(at, 0), start=LONG(1)) as term:
            for total, pair in zip(sums, pairs(term.index), strict=True):
                builder.store(named(builder, "fmuladd", *pair, builder.load(total)), total)
        for i, total in enumerate(sums):
            builder.store(builder.load(total), w.slot(at, 3 + i))
    builder.ret(builder.gep(w.operands, [w.number(w.operands, 1)]))


@_instruction
def cells(w: _Writer, reads: bool, is_shared: bool) -> None:
    """Between a table's current row and slots.

    The operands: a count, the table, the length of a row; then for each its distance in the row, and its slot.
    """
    builder, (count, table, length) = w.builder, (w.number(w.operands, i) for i in range(3))
    row = row_of(builder, w.workspace, table, length, builder.load(word(builder, w.workspace, ROW)))
    with cgutils.for_range(builder, count) as loop:
        at = w.after(w.operands, 3, loop.index, 2)
        ends = slot(builder, row, w.number(at, 0)), w.slot(at, 1)
        value = shared_number(builder, row, w.number(at, 0)) if is_shared else builder.load(ends[not reads])
        builder.store(value, ends[reads])
    builder.ret(w.after(w.operands, 3, count, 2))


@_instruction
def next_row(w: _Writer) -> None:
    """Jump, unless the chunk has ended."""
    builder, (row, end, direction) = w.builder, (word(w.builder, w.workspace, i) for i in (ROW, END, DIRECTION))
    builder.store(following := builder.add(builder.load(row), builder.load(direction)), row)
    w.jump(builder.icmp_signed("!=", following, builder.load(end)), 1)


@_instruction
def jump_if(w: _Writer, is_set: bool) -> None:
    """Jump if the slot that is the second operand is set in any lane, or else if in none. Ctrl-C clears all lanes."""
    goes_on = w.builder.and_(
        any_lane(w.builder, w.load(w.operands, 1)), w.builder.not_(is_halted(w.builder, w.workspace))
    )
    w.jump(w.builder.icmp_unsigned("==", goes_on, ir.IntType(1)(is_set)), 2)
