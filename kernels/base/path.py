"""The size paths, and how a kernel that takes tables is run on one."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numba import typeof, types

from fastest.kernels.base import blas, threads
from fastest.kernels.base.aliases import Kernel, Kind, Table
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.static import Static
from fastest.kernels.base.table import GATHERED, NARROW, PACKED, TableType

FEW = 3  # up to this many trajectories, filling the other lanes with copies costs more than it saves
_FLOAT = np.dtype(np.float64)
_entries: dict[object, Callable[..., Any]] = {}


class Unrolled(tuple[Table, ...]):
    """Tables that a kernel sees as small matrices on every path."""


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty array in which no vector straddles two cache lines."""
    if not (size := math.prod(shape)):
        return np.empty(shape)
    memory = np.empty(size + WIDTH)
    skip = -memory.ctypes.data // memory.itemsize % WIDTH
    return memory[skip : skip + size].reshape(shape)


class Path(NamedTuple):
    """`wide`: eight trajectories at a time, else one. `large`: loops for any size, else unrolled for this one."""

    wide: bool
    large: bool = False

    @property
    def width(self) -> int:
        return WIDTH if self.wide else 1

    def run(self, kernel: Kernel, *args: object) -> Any:
        """Call a kernel whose last parameter is the halt flag. Arrays of three or more axes become tables."""
        return threads.call(self.bind(kernel, *args), *args)

    def bind(self, kernel: Kernel, *args: object) -> Callable[..., Any]:
        """The machine code for arguments like these, and a halt flag. Calling it checks nothing."""
        key = (kernel, self, self._key(args))
        entry = _entries.get(key)
        if entry is None:
            if self.large:
                blas.link()
            entry = _entries[key] = kernel.compile((*map(self._type, args), typeof(threads.halt_flag())))
        return entry

    def _key(self, args: tuple[object, ...]) -> tuple[object, ...]:
        """All that the types and the validity of the arguments depend on, cheaply."""
        key: list[object] = [type(args)]
        for a in args:
            if type(a) is not np.ndarray:
                key.append(self._key(a) if isinstance(a, tuple) else a if isinstance(a, Static) else type(a))
            elif (ndim := a.ndim) < 3:
                key.append((ndim, a.dtype, a.flags.num))
            else:
                inner = -3 if ndim == 5 else -2
                key.append((ndim, a.dtype, a.shape[inner:], a.strides[inner:]))
        return tuple(key)

    def _type(self, a: object) -> Kind:
        if isinstance(a, Unrolled):
            return types.Tuple([Path(self.wide)._type(member) for member in a])
        if isinstance(a, tuple):
            return types.BaseTuple.from_types([self._type(member) for member in a], type(a))
        if not isinstance(a, np.ndarray) or a.ndim < 3:
            return typeof(a)
        lead = 1 if a.ndim == 3 else 2
        if a.dtype != _FLOAT or (a.size and not a[(0,) * lead].flags.c_contiguous):
            raise TypeError("a table must hold contiguous float64 matrices")
        layout = PACKED if a.ndim == 5 else GATHERED if a.ndim == 4 and self.wide else NARROW
        return TableType(layout, None if self.large else (a.shape[lead], a.shape[lead + 1]))

    def scratch(self, count: int | None, steps: int, rows: int, columns: int = 1) -> np.ndarray:
        """An empty table for `count` trajectories, or one shared by all, in the layout that is fastest."""
        if count is None:
            return np.empty((steps, rows, columns))
        if self.wide:
            return _aligned((-(-count // WIDTH), steps, rows, columns, WIDTH))
        return np.empty((count, steps, rows, columns))

    def pack(self, table: np.ndarray) -> np.ndarray:
        """A table of parameters in the layout of `scratch`, if it has one for each trajectory."""
        if not self.wide or table.ndim != 4:
            return table
        lanes = np.minimum(np.arange(-(-len(table) // WIDTH) * WIDTH), len(table) - 1).reshape(-1, WIDTH)
        return np.ascontiguousarray(table[lanes].transpose(0, 2, 3, 4, 1))


@functools.cache
def table_entry(kernel: Kernel, tables: int, *statics: Static) -> Callable[..., Any]:
    """The machine code of a short kernel that takes the `statics`, so many tables of any size, and a workspace.

    Calling it checks nothing.
    """
    return kernel.compile((*map(typeof, statics), *[TableType(NARROW, None)] * tables, types.float64[::1]))


def unpack(table: np.ndarray, count: int) -> np.ndarray:
    """A table with one trajectory after another, from any layout."""
    if table.ndim < 5:
        return table
    return table.transpose(0, 4, 1, 2, 3).reshape(len(table) * WIDTH, *table.shape[1:4])[:count]


def arrays(tables: Table) -> Iterator[np.ndarray]:
    """All those in nested tuples."""
    if isinstance(tables, np.ndarray):
        yield tables
    elif isinstance(tables, tuple):
        for member in tables:
            yield from arrays(member)


def mapped(function: Callable[[np.ndarray], np.ndarray], tables: Table) -> Table:
    """`function` of a table, or of each one in a tuple. Other members stay as they are."""
    if isinstance(tables, np.ndarray):
        return function(tables)
    if not isinstance(tables, tuple):
        return tables
    return tuple.__new__(type(tables), [mapped(function, member) for member in tables])


def window(tables: Table, start: int, stop: int | None = None) -> Table:
    """The steps from `start` to `stop` of tables. Past the end of one, its last step."""

    def cut(table: np.ndarray) -> np.ndarray:
        count = step_count(table)
        if count <= 1:
            return table
        steps = slice(min(start, count - 1), stop)
        return table[steps] if table.ndim == 3 else table[:, steps]

    return mapped(cut, tables)


def select(tables: Table, trajectories: slice | np.ndarray) -> Table:
    """Some of the trajectories of tables that are shared or hold one trajectory after another."""
    return mapped(lambda table: table if table.ndim == 3 else table[trajectories], tables)


def step_count(table: np.ndarray) -> int:
    return table.shape[table.ndim > 3]
