"""The two steps of a sweep, unrolled for one pattern of entries. They serve once no lane has columns for δ."""

import functools
import hashlib

import numpy as np

from fastest.kernels.base.static import Static
from fastest.kernels.base.unrolled import Sheet, Straightened, blank, interpreted
from fastest.kernels.gradient.backward import retreat
from fastest.kernels.gradient.forward import advance
from fastest.kernels.gradient.room import STRIDE, WORDS, Dimensions, laid_out, listed

LOOPS = 0, 0  # in place of the addresses
LARGEST = 4000  # operations in a step; longer code no longer fits the processor's caches


def operations(size: Dimensions, words: np.ndarray) -> int:
    """Roughly, in a step there and back."""
    return len(words) * (size.n + size.m)


def can_unroll(size: Dimensions, words: np.ndarray) -> bool:
    return operations(size, words) <= LARGEST and not words[:, STRIDE].any()


@functools.cache
def addresses(width: Static, size: Dimensions, words: bytes, there_and_back: bool) -> tuple[int, int]:
    def compiled(is_back: bool) -> int:
        def step(start: Sheet, tape: Sheet) -> None:
            room = interpreted(laid_out)(start, size, 0)
            lists = interpreted(listed)(blank(), np.frombuffer(words, int).reshape(-1, len(WORDS)))
            tape = Sheet(tape.memory, 0, room.tape.stride)
            interpreted(retreat if is_back else advance)(room, lists, size, 0, tape, size.diffuse)
            room.B.discard(size.n + size.m)

        return Straightened(step, hashlib.sha256(repr((is_back, size, words)).encode()).hexdigest()).address(width)

    return compiled(False), compiled(True) if there_and_back else 0
