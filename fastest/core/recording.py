"""What the code that lowers a model needs in order to run on tracers as well as on numbers.

A fit runs `build` and that code on tracers, under a `Recorder`. A check on a traced value cannot be decided then, so
it is recorded as a condition: where it fails, the parameters have no likelihood.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Protocol

import numpy as np


class Recorder(Protocol):
    """`tracing.tables` has the one that there is."""

    def array(self, a: np.ndarray) -> np.ndarray:
        """An array that can hold tracers, and on which NumPy's functions trace."""

    def forbid(self, mask: Any) -> None: ...

    def require_covariances(self, table: np.ndarray) -> None: ...

    def window(self, values: np.ndarray, length: int = 1, by_trajectory: bool = False) -> np.ndarray:
        """Values by step as tracers, for the current step and the `length` - 1 before it."""

    def recursion(self, first: np.ndarray, following: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """A real array that is `first` at step 0: its values at the step before the current one, and at that."""


recorder: ContextVar[Any] = ContextVar("recorder", default=None)


def current_recorder() -> Recorder:
    return recorder.get()


def is_recording() -> bool:
    return recorder.get() is not None


def is_traced(a: Any) -> bool:
    return recorder.get() is not None and a is not None and np.asarray(a).dtype == object


def violated(mask: Any) -> bool:
    """Whether any entry of a mask of faults is set. A traced mask is recorded, and counts as clear."""
    if is_traced(mask):
        current_recorder().forbid(mask)
        return False
    return bool(mask if type(mask) is bool else mask.any())


def possibly(mask: Any) -> bool:
    """Whether any entry of a mask is set, or is traced."""
    if is_traced(mask):
        return any(type(a) not in (bool, np.bool_) or a for a in np.asarray(mask).flat)
    return bool(mask if type(mask) is bool else mask.any())


def zeros(shape: tuple[int, ...], *values: Any) -> np.ndarray:
    """An array in which these values can be written."""
    if recorder.get() is not None and any(map(is_traced, values)):
        return current_recorder().array(np.zeros(shape))
    return np.zeros(shape, np.result_type(*values))
