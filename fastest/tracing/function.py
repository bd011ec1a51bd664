"""A user's function, called on real vectors, with errors that name it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastest.core.arguments import numbers
from fastest.core.sizes import Sizes


class Probe(NamedTuple):
    """The arguments in real form. `u` is empty if there is none."""

    x: np.ndarray
    t: float
    u: np.ndarray


class UserFunction(NamedTuple):
    """A function from `sizes.n` numbers to `sizes.m`. `why` finishes the sentence that refuses another length."""

    name: str
    function: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    sizes: Sizes
    why: str
    counts_steps: bool  # whether t is an integer

    @property
    def rows(self) -> int:
        return self.sizes.m * (1 + self.sizes.is_complex)

    @property
    def columns(self) -> int:
        return self.sizes.n * (1 + self.sizes.is_complex)

    def call(self, name: str, function: Any, point: Probe) -> np.ndarray:
        """Its result as it comes. The function gets copies, which it may change."""
        dtype = complex if self.sizes.is_complex else float
        x, u = point.x.copy().view(dtype), point.u.copy().view(dtype) if len(point.u) else None
        t = int(point.t) if self.counts_steps else np.float64(point.t)
        try:
            with np.errstate(all="ignore"):
                result = function(x[0] if self.sizes.scalar else x, t, u)
        except Exception as error:
            where = f"at x = {np.array2string(point.x.view(dtype), threshold=8)}, t = {t}"
            hint = "; if it needs inputs, pass u=" * (u is None and "NoneType" in str(error))
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{name} raised {type(error).__name__} {where}: {error}{hint}") from error
        if result is None:
            raise TypeError(f"{name} must return numbers; got None")
        array = numbers(f"the result of {name}", result)
        if array.dtype.kind == "c" and not self.sizes.is_complex:
            raise TypeError(
                f"{name} returned complex values, but the model is real; give it a complex or _pseudo argument"
            )
        return array

    def value(self, x: np.ndarray, t: float, u: np.ndarray) -> np.ndarray:
        result, m = self.call(self.name, self.function, Probe(x, t, u)), self.sizes.m
        if result.size != m or max(result.shape, default=1) != m:
            got = f"shape {result.shape}" if result.ndim else "one number"
            raise ValueError(f"{self.name} must return {m} value{'s' * (m > 1)} {self.why}; got {got}")
        return result.astype(complex if self.sizes.is_complex else float).ravel().view(float)

    def slope(self, x: np.ndarray, t: float, u: np.ndarray) -> np.ndarray:
        """The Jacobian that the user gave."""
        name, shape = f"{self.name}_jacobian", (self.rows, self.columns)
        result = self.call(name, self.jacobian, Probe(x, t, u))
        if result.shape != shape and not (result.ndim < 2 and 1 in shape and result.size == max(shape)):
            raise ValueError(f"{name} must return shape {shape}; got {result.shape}")
        return result.reshape(shape)
