"""A study's `error`: a function of one step's estimate and truth. It is traced as a recursion that has no state."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastest.core.arguments import Shape
from fastest.recursive.model import Recursion
from fastest.tracing.attempts import prepared

Function = Callable[[Any, Any], Any]


def _recursion(function: Function, *given: tuple[Shape, bool]) -> Recursion:
    """Its data are the estimate and the truth side by side. Each is given by its shape, and whether it is complex."""
    first = math.prod(given[0][0])

    def step(state: tuple[()], y: Any, t: int, u: None) -> tuple[tuple[()], dict[str, Any]]:
        pairs = zip((y[:first], y[first:]), given, strict=True)
        estimate, truth = ((a if is_complex else a.real).reshape(shape)[()] for a, (shape, is_complex) in pairs)
        return state, {"error": prepared(function)(estimate, truth)}

    return Recursion(step, (), first + math.prod(given[1][0]))


class ErrorFunction:
    def __init__(self, function: Function) -> None:
        self.function, self._recursion = function, functools.cache(functools.partial(_recursion, function))

    def __reduce__(self) -> tuple[object, ...]:
        return ErrorFunction, (self.function,)

    def with_data(self, estimate: np.ndarray, truth: np.ndarray) -> tuple[Recursion, np.ndarray]:
        """For arrays of (trajectories, rows, ...)."""
        pair = estimate, truth
        y = np.concatenate([a.reshape(*a.shape[:2], -1) for a in pair], axis=2)
        y[np.isinf(y)] = np.nan
        return self._recursion(*((a.shape[2:], a.dtype.kind == "c") for a in pair)), y

    def __call__(self, estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
        """A trajectory whose estimate or truth is not finite has no error either."""
        recursion, y = self.with_data(estimate, truth)
        errors = recursion.run(y)["error"]
        errors = errors.astype(np.result_type(errors, float), copy=False)
        if errors.ndim > 3 or not errors.size:
            raise ValueError(f"error must return a number or a vector; got shape {errors.shape[2:]}")
        errors[np.isnan(y).any(axis=2)] = np.nan
        return errors
