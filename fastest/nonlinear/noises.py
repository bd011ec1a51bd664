"""A covariance that is a function, as a function that can be traced like f and h."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastest.tracing.function import UserFunction


def covariance_function(name: str, given: Callable[..., Any], size: int, like: UserFunction) -> UserFunction:
    """It returns the entries row by row. A number multiplies the identity."""
    function = given if hasattr(given, "__name__") or hasattr(given, "func") else given.__call__  # type: ignore[operator]

    def entries(x: Any, t: Any, u: Any) -> Any:
        if (result := function(x, t, u)) is None:
            return None
        C = np.array(result, object)
        if C.shape == (size, size) or C.size == size == 1:
            return list(C.flat)
        if C.ndim:
            hint = "; for a diagonal matrix use np.diag" * (C.shape == (size,))
            raise ValueError(f"it must return a number, or shape {(size, size)}; got {C.shape}{hint}")
        return [C.flat[0] if i == j else 0.0 for i in range(size) for j in range(size)]

    return like._replace(name=name, function=entries, jacobian=None, sizes=like.sizes._replace(m=size * size))
