"""The filter's step and its adjoint, unrolled for one sparsity pattern. They serve after the diffuse phase."""

import functools
import hashlib

import numpy as np

from fastest.kernels.base.static import Static
from fastest.kernels.base.unrolled import SymbolicMatrix, UnrolledFunction, blank, interpreted
from fastest.kernels.gradient.backward import step_adjoint
from fastest.kernels.gradient.forward import step
from fastest.kernels.gradient.likelihood import SparsityPattern
from fastest.kernels.gradient.workspace import SLOT, STRIDE, WORDS, Dimensions, layout, read_lists

LOOPS = 0, 0  # in place of the addresses
LARGEST = 4000  # operations in a step; longer code no longer fits the processor's caches


def operations(size: Dimensions, words: np.ndarray) -> int:
    """Roughly, in a step there and back."""
    return len(words) * (size.n + size.m)


def can_unroll(size: Dimensions, words: np.ndarray) -> bool:
    return operations(size, words) <= LARGEST and not words[:, STRIDE].any()


def _signs(sparsity: SparsityPattern) -> tuple[tuple[int, float], ...]:
    """The slots of F and H that always hold 1 or -1, as most do in a seasonal model. A product by one is left out."""
    is_sign = abs(sparsity.shared) == 1
    is_sign[sparsity.own] = is_sign[sparsity.wanted] = False
    slots = sparsity.words[1 : sparsity.words[0, 0], SLOT]
    return tuple((int(slot), float(sparsity.shared[slot])) for slot in slots[is_sign[slots]])


def addresses(width: Static, sparsity: SparsityPattern) -> tuple[int, int]:
    """Of the step, and of its adjoint if any gradient is wanted."""
    return _addresses(width, sparsity.size, sparsity.words.tobytes(), _signs(sparsity), len(sparsity.wanted) > 0)


@functools.cache
def _addresses(
    width: Static, size: Dimensions, words: bytes, signs: tuple[tuple[int, float], ...], there_and_back: bool
) -> tuple[int, int]:
    def compiled(is_back: bool) -> int:
        def symbolic_step(start: SymbolicMatrix, tape: SymbolicMatrix) -> None:
            workspace = interpreted(layout)(start, size, 0)
            lists = interpreted(read_lists)(blank(), np.frombuffer(words, int).reshape(-1, len(WORDS)))
            tape = SymbolicMatrix(tape.memory, 0, workspace.tape.stride)
            for slot, sign in signs:
                workspace.values.assume(0, slot, sign)
            if not is_back:  # the adjoint's upper triangle is read again, by the loops of the diffuse phase
                workspace.W.corner(0, size.diffuse + 1).keep_lower(size.n + size.m)
            interpreted(step_adjoint if is_back else step)(workspace, lists, size, 0, tape, size.diffuse)
            workspace.B.discard(size.n + size.m)

        return UnrolledFunction(
            symbolic_step, hashlib.sha256(repr((is_back, size, words, signs)).encode()).hexdigest()
        ).address(width)

    return compiled(False), compiled(True) if there_and_back else 0
