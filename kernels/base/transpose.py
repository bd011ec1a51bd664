"""Between memory, where each trajectory's numbers are adjacent, and lanes, where each number's trajectories are.

Runs of 8, 4, 2 or 1 numbers move with one load or store for each trajectory and a few rounds of shuffles.
"""

from collections.abc import Iterator

from llvmlite import ir

from fastest.kernels.base.aliases import Builder, Operand
from fastest.kernels.base.lanes import DOUBLE, INDEX, WIDTH, shuffle


def _runs(count: int) -> Iterator[tuple[int, int]]:
    """Cover `count` numbers with (offset, length) runs whose lengths are powers of two."""
    offset = 0
    while offset < count:
        length = min(WIDTH, 1 << ((count - offset).bit_length() - 1))
        yield offset, length
        offset += length


def _pointer(builder: Builder, start: Operand, offset: int, length: int) -> Operand:
    return builder.bitcast(builder.gep(start, [INDEX(offset)]), ir.VectorType(DOUBLE, length).as_pointer())


def _transposed(builder: Builder, parts: list[Operand]) -> list[Operand]:
    """Transpose each of the squares that lie side by side in these vectors.

    Each round swaps the off-diagonal blocks of one size. None splits a block, so it is cheap at any register width.
    """
    for size in (1 << level for level in range(len(parts).bit_length() - 1)):
        upper = [WIDTH + lane - size if lane & size else lane for lane in range(WIDTH)]
        lower = [pick + size for pick in upper]
        parts = [
            shuffle(builder, parts[i & ~size], parts[i | size], lower if i & size else upper) for i in range(len(parts))
        ]
    return parts


def gather(builder: Builder, starts: list[Operand], count: int) -> list[Operand]:
    """`count` vectors; lane i of vector j is `starts[i][j]`."""
    entries = []
    for offset, length in _runs(count):
        parts = [builder.load(_pointer(builder, start, offset, length), align=8) for start in starts]
        while len(parts) > length:  # vector i is to hold the runs of trajectories i, i + length, ...
            both = range(2 * parts[0].type.count)
            parts = [shuffle(builder, a, parts[i | length], both) for i, a in enumerate(parts) if not i & length]
        entries += _transposed(builder, parts)
    return entries


def scatter(builder: Builder, starts: list[Operand], entries: list[Operand]) -> None:
    """The inverse of `gather`."""
    for offset, length in _runs(len(entries)):
        parts = _transposed(builder, entries[offset : offset + length])
        for lane, start in enumerate(starts):
            square, row = divmod(lane, length)
            run = shuffle(builder, parts[row], parts[row], range(square * length, (square + 1) * length))
            builder.store(run, _pointer(builder, start, offset, length), align=8)
