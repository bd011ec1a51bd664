"""What the loop over steps shares with the code of a step.

A *workspace* is one thread's memory: a few words that steer the loop, and then slots that each hold a number for
every lane. A *program* is an array of 32-bit words: instructions, and a null address to end them. An instruction is
the address of a function, followed by its operands. The function is given the operands and the workspace, and returns
where the next instruction starts.
"""

from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from fastest.kernels.base.aliases import Builder, Operand
from fastest.kernels.base.lanes import DOUBLE, VECTOR, WIDTH, widen
from fastest.kernels.graph.function import Function

SLOT = 8 * WIDTH  # bytes
BYTES, WORD, LONG = ir.IntType(8).as_pointer(), ir.IntType(32), ir.IntType(64)
INSTRUCTION = ir.FunctionType(WORD.as_pointer(), [WORD.as_pointer(), BYTES])

# The words at the start of a workspace. The steps are taken a chunk at a time, from ROW to before END, which may be
# downwards. HALT is the address of the flag that Ctrl-C sets. From BUFFERS on is the address of each table's chunk.
ROW, END, DIRECTION, HALT, BUFFERS = range(5)


class Cell(NamedTuple):
    """An entry of a table, in the current row."""

    table: int
    size: int  # of a row
    entry: int
    is_shared: bool = False  # whether it is one number for all lanes, and not a slot

    @property
    def width(self) -> int:
        """In bytes."""
        return SLOT // WIDTH if self.is_shared else SLOT


Place = int | Cell  # a slot's distance in bytes, or a cell


class Stage(NamedTuple):
    """A function, with the places of its inputs and outputs.

    If it `repeats`, it runs for each row of the chunk, and its first `carried` outputs become its first inputs.
    """

    function: Function
    inputs: list[Place]
    outputs: list[Place]
    repeats: bool = False
    carried: int = 0


class Program(NamedTuple):
    code: np.ndarray
    size: int  # the bytes of workspace that it needs
    literals: dict[int, float]  # by slot: what must be there before it runs


def words(address: int) -> list[int]:
    return np.array([address], np.uint64).view(np.int32).tolist()


def word(builder: Builder, workspace: Operand, index: int | Operand) -> Operand:
    """A pointer to one of the words that steer the loop."""
    return builder.gep(builder.bitcast(workspace, LONG.as_pointer()), [LONG(index) if type(index) is int else index])


def slot(builder: Builder, start: Operand, distance: Operand) -> Operand:
    """A pointer to the slot so many bytes after `start`."""
    return builder.bitcast(builder.gep(start, [distance]), VECTOR.as_pointer())


def shared_number(builder: Builder, start: Operand, distance: Operand) -> Operand:
    """In every lane, the number so many bytes after `start`."""
    return widen(builder, builder.load(builder.bitcast(builder.gep(start, [distance]), DOUBLE.as_pointer())))


def row_of(builder: Builder, workspace: Operand, table: Operand, length: Operand, row: Operand) -> Operand:
    """For rows of this length in bytes."""
    start = builder.inttoptr(builder.load(word(builder, workspace, builder.add(table, LONG(BUFFERS)))), BYTES)
    return builder.gep(start, [builder.mul(row, length)])


def is_halted(builder: Builder, workspace: Operand) -> Operand:
    flag = builder.inttoptr(builder.load(word(builder, workspace, HALT)), LONG.as_pointer())
    return cgutils.is_not_null(builder, builder.load_atomic(flag, "monotonic", 8))
