"""The types of traced numbers. All are floats in a program, but `a + b` is not the same for each.

NumPy's booleans add as `or`, and Python's as integers; Python's floats raise where NumPy's give NaN. No table of such
rules is kept here: the operation is tried on an example of each type.
"""

import functools
from collections.abc import Callable

import numpy as np

from fastest.tracing.tape import Untraceable

BOOLEANS, INTEGERS = (bool, np.bool_), (int, np.int64, np.longlong)
FLOATS, COMPLEXES = (float, np.float64), (complex, np.complex128)
PYTHONS = bool, int, float, complex
_SUPPORTED = frozenset(BOOLEANS + INTEGERS + FLOATS + COMPLEXES)


def supported(kind: type) -> type:
    if kind not in _SUPPORTED:
        raise Untraceable(f"it computes in {kind.__name__}, which has no compiled form")
    return kind


@functools.cache
def of_result(operation: Callable[..., object], *kinds: type) -> type:
    """It raises the operation's own `TypeError`, if it has one for these types."""
    with np.errstate(all="ignore"):
        result = operation(*[kind(1) for kind in kinds])
    kind = result.dtype.type if isinstance(result, np.ndarray) else type(result)
    return np.int64 if kind is np.int8 and kinds[0] in BOOLEANS else supported(kind)  # as for the square of a mask


@functools.cache
def common(kinds: frozenset[type]) -> type:
    """The type of an array that holds numbers of these."""
    return supported(np.result_type(*kinds).type) if kinds else np.float64
