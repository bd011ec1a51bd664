"""The filter's step and its adjoint, unrolled for one sparsity pattern. They serve after the diffuse phase."""

import functools
import hashlib

import numpy as np

from fastest.kernels.base.static import Static
from fastest.kernels.base.unrolled import SymbolicMatrix, UnrolledFunction, blank, interpreted
from fastest.kernels.gradient.backward import step_adjoint
from fastest.kernels.gradient.forward import step
from fastest.kernels.gradient.workspace import STRIDE, WORDS, Dimensions, layout, read_lists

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
        def symbolic_step(start: SymbolicMatrix, tape: SymbolicMatrix) -> None:
            workspace = interpreted(layout)(start, size, 0)
            lists = interpreted(read_lists)(blank(), np.frombuffer(words, int).reshape(-1, len(WORDS)))
            tape = SymbolicMatrix(tape.memory, 0, workspace.tape.stride)
            interpreted(step_adjoint if is_back else step)(workspace, lists, size, 0, tape, size.diffuse)
            workspace.B.discard(size.n + size.m)

        return UnrolledFunction(
            symbolic_step, hashlib.sha256(repr((is_back, size, words)).encode()).hexdigest()
        ).address(width)

    return compiled(False), compiled(True) if there_and_back else 0
