"""Which sensors and states are angles, and which only look like them."""

import functools
from typing import TypeAlias

import numpy as np

from fastest.core.arguments import Numbers, indices
from fastest.core.errors import is_muted, warn
from fastest.core.sizes import Sizes
from fastest.kernels.base.aliases import Table
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.graph.node import LIBRARY, Entry, Node
from fastest.kernels.nonlinear.angles import AngleMasks, wrapping
from fastest.kernels.nonlinear.program import Program
from fastest.kernels.scan.matrices import Job

Declared: TypeAlias = tuple[int, ...] | None


def declared(name: str, given: Numbers, size: int) -> Declared:
    if given is None or (isinstance(given, list | tuple | range) and not given) or getattr(given, "shape", ()) == (0,):
        return None
    if isinstance(given, bool | np.bool_):
        raise TypeError(f"{name} must list the positions of the angles, as in [0]; got {given}")
    return tuple(np.unique(indices(name, given, size)).tolist())


def mask(angles: Declared, size: int, is_complex: bool = False) -> Table:
    """The angle of a complex sensor is its real part."""
    if not angles:
        return ZERO
    table = np.zeros((size, 1 + is_complex))
    table[list(angles), 0] = 1.0
    return table.reshape(1, -1, 1)


def angle_masks(angles: Declared, state_angles: Declared, sizes: Sizes) -> AngleMasks:
    if state_angles and sizes.is_complex:
        raise ValueError("state_angles is only for real models")
    return AngleMasks(mask(angles, sizes.m, sizes.is_complex), mask(state_angles, sizes.n))


def _is_bearing(a: Entry) -> bool:
    """Whether an entry is an `arctan2` that goes all the way round, unlike arcsin, arctan or an elevation."""
    if not isinstance(a, Node):
        return False
    if a.op == "select":
        return any(map(_is_bearing, a.args[1:]))
    lengths = "sqrt", "hypot", LIBRARY + "hypot"
    return a.op == "arctan2" and all(isinstance(b, Node) and b.op not in lengths for b in a.args)


@functools.lru_cache(maxsize=64)
def _bearings(h: Program) -> tuple[int, ...]:
    return tuple(i for i, a in enumerate(h.values.outputs) if _is_bearing(a))


def undeclared(h: Program | None, sensors: Table) -> Table:
    """The start of `angles.widest`: zero for the results of h that look like angles, and are not among these."""
    if h is None or not (found := [i for i in _bearings(h) if sensors is ZERO or not sensors[0, i, 0]]):
        return ZERO
    return np.array([[[0.0 if i in found else np.nan] for i in range(len(h.values.outputs))]])


def wrap_table(table: np.ndarray, angles: Table) -> None:
    if angles is not ZERO and table.size:
        Job(wrapping, angles, table, (), table.shape[1]).run(len(table), {"wrapped": table})


class JumpWatch:
    """Warns once for a model."""

    def __init__(self, is_complex: bool) -> None:
        self._parts, self._has_warned = 1 + is_complex, False

    def check(self, jump: Table) -> None:
        if jump is ZERO or self._has_warned or is_muted.get() or not (jumped := jump > np.pi).any():
            return
        self._has_warned = True
        sensors = (np.flatnonzero(jumped.any(axis=(0, 1, 3))) // self._parts).tolist()
        warn(
            f"h ends in arctan2 or angle for sensor {', '.join(map(str, sensors))}, whose innovation exceeded π: "
            f"the estimates are wrong where it crosses ±π. Declare it with angles={sensors}"
        )
