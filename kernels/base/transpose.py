"""Between memory, where each trajectory's numbers are adjacent, and lanes, where each number's trajectories are.

Runs of 8, 4, 2 or 1 numbers move with one load or store for each trajectory and a few rounds of shuffles.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir

from fastest.kernels.base.lanes import DOUBLE, INDEX, WIDTH, shuffle


def _runs(count: int) -> Iterator[tuple[int, int]]:
    """Cover `count` numbers with (offset, length) runs whose lengths are powers of two."""
    offset = 0
    while offset < count:
        length = min(WIDTH, 1 << ((count - offset).bit_length() - 1))
        yield offset, length
        offset += length


def _pointer(builder: Any, start: Any, offset: int, length: int) -> Any:
    return builder.bitcast(builder.gep(start, [INDEX(offset)]), ir.VectorType(DOUBLE, length).as_pointer())


def gather(builder: Any, starts: list[Any], count: int) -> list[Any]:
    """`count` vectors; lane i of vector j is `starts[i][j]`."""
    entries = []
    for offset, length in _runs(count):
        parts = [builder.load(_pointer(builder, start, offset, length), align=8) for start in starts]
        while len(parts) > length:  # join neighbours into whole vectors
            both = range(2 * parts[0].type.count)
            parts = [shuffle(builder, a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        for _ in range(length.bit_length() - 1):  # each round takes the even places, then the odd ones
            pairs = list(zip(parts[::2], parts[1::2], strict=True))
            parts = [shuffle(builder, a, b, range(odd, 2 * WIDTH, 2)) for odd in (0, 1) for a, b in pairs]
        entries += parts
    return entries


def scatter(builder: Any, starts: list[Any], entries: list[Any]) -> None:
    """The inverse of `gather`."""
    zipped = [lane + side for lane in range(WIDTH) for side in (0, WIDTH)]
    for offset, length in _runs(len(entries)):
        parts = entries[offset : offset + length]
        for _ in range(length.bit_length() - 1):
            pairs = zip(parts[: length // 2], parts[length // 2 :], strict=True)
            parts = [shuffle(builder, a, b, half) for a, b in pairs for half in (zipped[:WIDTH], zipped[WIDTH:])]
        for lane, start in enumerate(starts):
            part, first = divmod(lane * length, WIDTH)
            run = shuffle(builder, parts[part], parts[part], range(first, first + length))
            builder.store(run, _pointer(builder, start, offset, length), align=8)
