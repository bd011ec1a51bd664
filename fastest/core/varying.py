"""Wrappers that say along which axes a parameter varies, so that no shape is ever guessed."""

from contextvars import ContextVar

import numpy as np
from numpy.typing import DTypeLike

from fastest.core.arguments import Numbers, frozen, numbers
from fastest.core.pickles import Contents, stored

# Whether a fit is calling a user's function on stand-ins for numbers, which are then kept as they come.
is_tracing = ContextVar("is_tracing", default=False)


def stands_in(value: Numbers) -> bool:
    return is_tracing.get() and value is not None and np.asarray(value).dtype == object


@stored("varying")
class Varying:
    """An array with a leading axis of trajectories, of steps, or both. `np.asarray` unwraps it."""

    __slots__ = ("by_step", "by_trajectory", "values")

    def __init__(self, values: np.ndarray, by_trajectory: bool, by_step: bool) -> None:
        self.values, self.by_trajectory, self.by_step = frozen(values), by_trajectory, by_step
        if values.ndim < by_trajectory + by_step:
            axes = " and then of ".join(["trajectories"] * by_trajectory + ["steps"] * by_step)
            raise ValueError(f"{self._call('a')} needs a leading axis of {axes}; got shape {values.shape}")

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def _stored(self) -> Contents:
        return {name: getattr(self, name) for name in self.__slots__}

    def __repr__(self) -> str:
        return self._call(f"<array of shape {self.values.shape}>")

    def _call(self, inner: str) -> str:
        inner = f"per_step({inner})" if self.by_step else inner
        return f"per_trajectory({inner})" if self.by_trajectory else inner


def per_step(a: Numbers) -> Varying:
    """Mark the first axis of a parameter as steps.

    >>> per_step([0.5, 0.5, 2.0])
    per_step(<array of shape (3,)>)
    """
    if isinstance(a, Varying):
        raise TypeError(f"per_step cannot wrap {a!r}; for both axes write per_trajectory(per_step(a))")
    return Varying(np.asarray(a) if stands_in(a) else numbers("the argument of per_step", a), False, True)


def per_trajectory(a: Numbers) -> Varying:
    """Mark the first axis of a parameter as trajectories. Around `per_step`, the second axis is steps.

    >>> per_trajectory(per_step(np.ones((8, 100))))
    per_trajectory(per_step(<array of shape (8, 100)>))
    """
    if isinstance(a, Varying) and a.by_trajectory:
        raise TypeError(f"per_trajectory cannot wrap {a!r}")
    return Varying(numbers("the argument of per_trajectory", a), True, isinstance(a, Varying))
