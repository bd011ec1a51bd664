"""A channel's probabilities, read into tables.

A table has one row if the sensors fail together, and else a row for each real number in y. That of a delay has a
column for each lag.
"""

from collections.abc import Callable

import numpy as np

from fastest.core.arguments import Numbers, numbers, position
from fastest.core.listed import Listed, PerLag, PerSensor
from fastest.core.parameters import Parameters, aligned, block, core_shape, is_complex
from fastest.core.recording import possibly, violated
from fastest.kernels.base.matrix import EPSILON

MOST_LAGS = 256  # each adds a state for each sensor, and the work grows as the cube of the states

Reader = Callable[[Parameters, str, Numbers], np.ndarray]


def _probability(read: Parameters, name: str, value: Numbers) -> np.ndarray:
    if isinstance(value, Listed):
        raise TypeError(f"{name} cannot be {value.name}, which is for a delay")
    if is_complex(value):
        raise TypeError(f"{name} must be a probability; got complex values")
    if shape := core_shape(value):
        raise ValueError(
            f"{name} must be one probability, or wrapped in per_step or per_trajectory; got {shape}. For several "
            "sensors use per_sensor" + ", and for several lags per_lag" * name.startswith("delay")
        )
    table, given = read.read(name, value, (1,), ""), numbers(name, np.asarray(value))
    if violated(bad := (given < 0) | (given > 1)):
        raise ValueError(f"{name} must be a probability, from 0 to 1; {position(name, bad)} is {given[bad][0]}")
    return table


def _by_lag(read: Parameters, name: str, value: Numbers) -> np.ndarray:
    if not isinstance(value, PerLag):
        return _probability(read, name, value)
    if len(value.values) > MOST_LAGS:
        raise ValueError(f"{name} can have at most {MOST_LAGS} lags; it has {len(value.values):,}")
    table = block([aligned(*[_probability(read, f"{name}[{i}]", each) for i, each in enumerate(value.values)])])
    summed = table.sum(axis=(-2, -1))
    if violated(bad := summed > 1 + table.shape[-1] * EPSILON):
        *trajectory, step = np.argwhere(bad)[0]
        place = f" at step {step}" * (bad.shape[-1] > 1) + "".join(f" for trajectory {i}" for i in trajectory)
        raise ValueError(f"the chances in {name} must sum to at most 1; they sum to {summed[bad][0]:.15g}{place}")
    return table


def _by_sensor(reader: Reader, read: Parameters, name: str, value: Numbers, sensors: int) -> np.ndarray:
    if not isinstance(value, PerSensor):
        return reader(read, name, value)
    if len(value.values) != sensors:
        raise ValueError(f"{name} must have a value for each of the {sensors} sensors; it has {len(value.values)}")
    rows = aligned(*[reader(read, f"{name}[{i}]", each) for i, each in enumerate(value.values)])
    lags = max(row.shape[-1] for row in rows)
    padded = [block([[row, np.zeros((1, lags - row.shape[-1]))]]) for row in rows]
    return block([[row] for row in padded for _ in range(1 + read.is_complex)])


def presences(
    read: Parameters, presence: Numbers, again: Numbers, sensors: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """The tables of `presence` and of `presence_again`, which is None if it adds nothing. They have the same rows."""
    first = _by_sensor(_probability, read, "presence", presence, sensors)
    if again is None:
        return first, None
    later = _by_sensor(_probability, read, "presence_again", again, sensors)
    rows = max(first.shape[-2], later.shape[-2])
    first, later = (table.repeat(rows // table.shape[-2], axis=-2) for table in (first, later))
    a, p = np.broadcast_arrays(*aligned(later, first))
    if violated(bad := a * p < 2 * p - 1 - 4 * EPSILON):
        a, p, place = a[bad][0], p[bad][0], f" at sensor {np.argwhere(bad)[0, -2] * sensors // rows}" * (rows > 1)
        raise ValueError(
            f"no law has presence_again = {a} with presence = {p}{place}: it must be at least {2 - 1 / p:.6g}"
        )
    return first, later if possibly(a != p) else None


def delays(read: Parameters, delay: Numbers, sensors: int) -> np.ndarray:
    return _by_sensor(_by_lag, read, "delay", delay, sensors)


def may_always_delay(delay: np.ndarray) -> bool:
    """Whether some observation is never on time, but for the rounding of a sum."""
    return possibly(delay.sum(axis=-1) >= 1 - (delay.shape[-1] - 1) * EPSILON)
