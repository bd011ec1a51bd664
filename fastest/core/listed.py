"""Probabilities of a channel that are listed by sensor, or by the length of a delay."""

from collections.abc import Callable, Mapping, Set
from typing import Any, Self

import numpy as np

from fastest.core.arguments import Numbers
from fastest.core.immutable import copied
from fastest.core.pickles import Contents, stored
from fastest.core.varying import Varying, is_symbolic


class Listed:
    """Several `values` in the place of one parameter. Each is a number, or is wrapped in its turn."""

    name: str  # of the function that makes it

    def __init__(self, values: tuple[Any, ...]) -> None:
        self._values = values

    @property
    def values(self) -> tuple[Any, ...]:
        return self._values

    def mapped(self, change: Callable[[Any], Any]) -> Self:
        """With each value changed. It is the same object if none changes."""
        values = tuple(map(change, self.values))
        return self if all(a is b for a, b in zip(values, self.values, strict=True)) else type(self)(values)

    def _stored(self) -> Contents:
        return {"values": self.values}

    def __repr__(self) -> str:
        return f"{self.name}({list(self.values)})"


@stored("per sensor")
class PerSensor(Listed):
    name = "per_sensor"


@stored("per lag")
class PerLag(Listed):
    name = "per_lag"


def _members(name: str, values: Numbers) -> tuple[Any, ...]:
    if isinstance(values, Listed):
        raise TypeError(f"{name} takes a list; got {values!r:.60}")
    if isinstance(values, Varying) and values.values.ndim == values.by_trajectory + values.by_step + 1:
        axes = values.by_trajectory, values.by_step, values.labels[: values.values.ndim - 1]
        values = [Varying(values.values[..., i], *axes) for i in range(values.shape[-1])]
    if isinstance(values, str | Mapping | Set) or not np.iterable(values):
        raise TypeError(f"{name} takes a list, with a value for each {name.removeprefix('per_')}; got {values!r:.60}")
    members = tuple(a if isinstance(a, Listed) or is_symbolic(a) else copied(f"a value of {name}", a) for a in values)
    members = tuple(float(a) if type(a) is np.float64 else a for a in members)
    if not members:
        raise ValueError(f"{name} needs at least one value")
    for member in members:
        if isinstance(member, PerSensor) or (isinstance(member, PerLag) and name == "per_lag"):
            raise TypeError(f"{name} cannot hold {member.name}; for both write per_sensor([per_lag(a), per_lag(b)])")
    return members


def per_sensor(values: Numbers) -> PerSensor:
    """A `SignalModel`'s `presence`, `presence_again` or `delay` for each of its sensors, which fail independently.

    Each value may be `per_step` or `per_trajectory`, and that of a delay may be `per_lag`.

    >>> fe.per_sensor([0.3, fe.per_lag([0.2, 0.1])])
    per_sensor([0.3, per_lag([0.2, 0.1])])
    """
    return PerSensor(_members("per_sensor", values))


def per_lag(chances: Numbers) -> PerLag:
    """A `SignalModel`'s `delay` as the chances of a delay of 1, 2, ... steps. The rest is the chance of none.

    Each may be `per_step` or `per_trajectory`.

    >>> fe.SignalModel(fe.cov.wiener(1.0), noise=0.5, delay=fe.per_lag([0.2, 0.1])).delay
    per_lag([0.2, 0.1])
    """
    return PerLag(_members("per_lag", chances))
