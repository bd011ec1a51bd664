"""The arguments of one call of a recursion, as tables of real numbers."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fastest.core.arguments import Arguments, Numbers, frozen, numbers, position
from fastest.core.parameters import Parameters, core_shape, require_steps
from fastest.core.varying import Varying
from fastest.recursive.layout import Leaf, Tree

Y, U = "y", "u"
Tables = dict[str, np.ndarray]  # (trajectories or 1, steps, size); without the steps for what does not change


def table_of(name: str, at_start: bool = False) -> str:
    """The name of a parameter's table, or of the one with its value at step 0."""
    return f"{'first' if at_start else 'param'} {name}"


class Param(NamedTuple):
    name: str
    leaf: Leaf
    by_step: bool

    @property
    def tables(self) -> list[str]:
        return [table_of(self.name), *[table_of(self.name, at_start=True)] * self.by_step]


class Signature(NamedTuple):
    """The shapes and types of what a step is given, besides its state."""

    y: Leaf
    u: Leaf | None
    params: tuple[Param, ...]

    def leaves(self) -> dict[str, Leaf]:
        """By the name of their table."""
        found = {Y: self.y} | ({} if self.u is None else {U: self.u})
        return found | {name: p.leaf for p in self.params for name in p.tables}

    @property
    def stepped(self) -> list[str]:
        """The tables that have steps."""
        return [Y, *[U] * (self.u is not None), *(table_of(p.name) for p in self.params if p.by_step)]

    def keywords(self, values: Mapping[str, Any], at_start: bool = False) -> Arguments:
        return {p.name: values[table_of(p.name, at_start and p.by_step)] for p in self.params}


class Call(NamedTuple):
    step: Callable[..., Any]
    start: Tree
    signature: Signature
    tables: Tables
    trajectories: int
    steps: int
    first: int = 0  # the number of the first step

    def alone(self, i: int) -> "Call":
        """That of trajectory i."""
        return self._replace(tables={name: t[i % len(t)][None] for name, t in self.tables.items()}, trajectories=1)

    def row(self, i: int, k: int) -> Tables:
        """What trajectory i is given at one step."""
        return {name: t[i % len(t)][k] if t.ndim > 2 else t[i % len(t)] for name, t in self.tables.items()}


def kept(name: str, value: Numbers) -> Numbers:
    """A parameter as a recursion keeps it. Booleans and whole numbers stay what they are."""
    if value is None:
        raise TypeError(f"params[{name!r}] must be a number or an array; got None")
    array = value.values if isinstance(value, Varying) else numbers(f"params[{name!r}]", value)
    if (bad := np.isnan(array)).any() and not isinstance(value, Varying):
        raise ValueError(f"params must not be NaN; {position(name, bad)} is")
    if isinstance(value, Varying):
        return value
    array = given if (given := np.asarray(value)).dtype.kind in "biu" and not np.ma.is_masked(value) else array
    return frozen(array) if array.ndim else array.item()


class ParamTables:
    """A recursion's parameters."""

    def __init__(self, params: Arguments) -> None:
        self.parameters, self._tables = Parameters(), dict[str, np.ndarray]()
        found = []
        for name, value in params.items():
            is_varying = isinstance(value, Varying)
            array = np.asarray(value)
            leaf = Leaf.of(name, array)._replace(shape=core_shape(value if is_varying else array))
            found.append(Param(name, leaf, is_varying and value.by_step))
            if is_varying:
                self.parameters.note_varying(name, value)
            count = len(array) if is_varying and value.by_trajectory else 1
            steps = [self.parameters.steps[name]] if found[-1].by_step else []
            self._tables[name] = leaf.reals(array).reshape(count, *steps, leaf.size)
        self.params, self.trajectories = tuple(found), self.parameters.trajectories

    def tables(self, first: int, stop: int) -> Tables:
        found = {table_of(name): table for name, table in self._tables.items()}
        for name, steps in self.parameters.steps.items():
            require_steps(name, steps, max(stop, 1))
            found |= {table_of(name): self._tables[name][:, first:stop], table_of(name, True): self._tables[name][:, 0]}
        return found


def as_rows(table: np.ndarray) -> np.ndarray:
    """A table of the other engines, which has a last axis of columns, with the steps of each trajectory adjacent."""
    rows = (table if table.ndim > 3 else table[None])[..., 0]
    if len(rows) > 1 and not rows.strides[0]:
        rows = rows[:1]
    return rows if rows[:1].flags.c_contiguous else np.ascontiguousarray(rows)
