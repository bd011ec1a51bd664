"""Wrappers that say along which axes a parameter varies, so that no shape is ever guessed."""

from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fastest.core.arguments import Numbers, Shape, frozen, numbers
from fastest.core.labelled import axes_of
from fastest.core.matching import Names
from fastest.core.pickles import Contents, stored

# Whether a fit is calling a user's function on tracers in place of numbers, which are then kept as they come.
is_tracing = ContextVar("is_tracing", default=False)


def is_symbolic(value: Numbers) -> bool:
    return is_tracing.get() and value is not None and np.asarray(value).dtype == object


def taken_labels(labels: tuple[Any, ...], chosen: np.ndarray, axis: int) -> tuple[Names, ...]:
    def taken(names: Any) -> Names:
        return names.take(chosen) if hasattr(names, "take") else names and [names[i] for i in chosen]

    return tuple(taken(each) if number == axis else each for number, each in enumerate(labels))


@stored("varying")
class Varying:
    """An array with a leading axis of trajectories, of steps, or both. `np.asarray` unwraps it."""

    labels: tuple[Names, ...] = ()  # of the first axes, where they came from a table

    def __init__(self, values: np.ndarray, by_trajectory: bool, by_step: bool, labels: tuple[Names, ...] = ()) -> None:
        if any(each is not None for each in labels):
            self.labels = labels
        self.values, self.by_trajectory, self.by_step = frozen(values), by_trajectory, by_step
        if values.ndim < by_trajectory + by_step:
            axes = " and then of ".join(["trajectories"] * by_trajectory + ["steps"] * by_step)
            raise ValueError(f"{self._call('a')} needs a leading axis of {axes}; got shape {values.shape}")

    @property
    def series(self) -> Names:
        return self.labels[0] if self.labels and self.by_trajectory else None

    @property
    def steps(self) -> Names:
        return self.labels[self.by_trajectory] if self.by_step and len(self.labels) > self.by_trajectory else None

    @property
    def shape(self) -> Shape:
        return self.values.shape

    def with_labels(self, labels: tuple[Names, ...]) -> "Varying":
        return Varying(self.values, self.by_trajectory, self.by_step, labels)

    def take(self, chosen: np.ndarray, axis: int) -> "Varying":
        """Some of its trajectories or steps, with their labels."""
        labels = taken_labels(self.labels, chosen, axis)
        return Varying(self.values.take(chosen, axis), self.by_trajectory, self.by_step, labels)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def _stored(self) -> Contents:
        return dict(vars(self))

    def __repr__(self) -> str:
        return self._call(f"<array of shape {self.shape}>")

    def _call(self, inner: str) -> str:
        inner = f"per_step({inner})" if self.by_step else inner
        return f"per_trajectory({inner})" if self.by_trajectory else inner


def _labels(a: Numbers) -> tuple[Names, ...]:
    if type(a) is np.ndarray:
        return ()
    return a.labels if isinstance(a, Varying) else tuple(axis.labels for axis in axes_of(a)[:2])


def per_step(a: Numbers) -> Varying:
    """Mark the first axis of a parameter as steps.

    >>> per_step([0.5, 0.5, 2.0])
    per_step(<array of shape (3,)>)
    """
    if isinstance(a, Varying):
        raise TypeError(f"per_step cannot wrap {a!r}; for both axes write per_trajectory(per_step(a))")
    return Varying(np.asarray(a) if is_symbolic(a) else numbers("the argument of per_step", a), False, True, _labels(a))


def per_trajectory(a: Numbers) -> Varying:
    """Mark the first axis of a parameter as trajectories. Around `per_step`, the second axis is steps.

    >>> per_trajectory(per_step(np.ones((8, 100))))
    per_trajectory(per_step(<array of shape (8, 100)>))
    """
    if isinstance(a, Varying) and a.by_trajectory:
        raise TypeError(f"per_trajectory cannot wrap {a!r}")
    return Varying(numbers("the argument of per_trajectory", a), True, isinstance(a, Varying), _labels(a))
