"""Several recurrences as one, in which the outputs of a step of some are the inputs of that step of others.

Each keeps its own rounding, so the whole gives the bits that they would give one after another.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from fastest.kernels.graph.function import Function
from fastest.kernels.graph.node import Graph
from fastest.kernels.scan.matrices import Job
from fastest.kernels.scan.recurrence import Recurrence, Tables, entries, refilled

Wires: TypeAlias = tuple[tuple[str, tuple[str, ...]], ...]  # some inputs, each with the outputs that make it up


class Part(NamedTuple):
    """Within the whole, the names of its tables and its outputs start with its own."""

    name: str
    key: Hashable  # all that its graph depends on
    recurrence: Callable[[], Recurrence]
    tables: Mapping[str, np.ndarray]
    wires: Wires = ()

    @classmethod
    def of(cls, name: str, job: Job, outputs: tuple[str, ...], wires: Wires = ()) -> "Part":
        recurrence = functools.partial(job.recurrence, outputs, False)
        return cls(name, (job.key(), outputs), recurrence, job.tables(), wires)


def key_of(parts: Iterable[Part]) -> Hashable:
    return tuple((part.name, part.key, part.wires) for part in parts)


def tables_of(parts: Iterable[Part]) -> dict[str, np.ndarray]:
    return {part.name + name: table for part in parts for name, table in part.tables.items()}


def passing(sizes: Mapping[str, int]) -> Recurrence:
    """The recurrence whose outputs are its inputs."""
    graph = Graph()
    tables = {name: graph.inputs(size) for name, size in sizes.items()}
    return Recurrence({}, tables, [], [], [], tables, {})


def composed(parts: Iterable[Part]) -> Recurrence:
    """A part is wired to earlier ones. The outputs and the results are those of the last."""
    graph, whole, found = Graph(), Recurrence({}, {}, [], [], [], {}, {}), Tables()
    for part in parts:
        own, wires, given = part.recurrence(), dict(part.wires), []
        for tables, into in ((own.constants, whole.constants), (own.inputs, whole.inputs)):
            for name, table in tables.items():
                if name in wires:
                    given += [a for output in wires[name] for a in found[output]]
                else:
                    given += into.setdefault(part.name + name, graph.inputs(len(table)))
        state, leaves = graph.inputs(len(own.state)), [*entries(own.constants), *entries(own.inputs), *own.state]
        computed = [*own.start, *own.following, *entries(own.outputs), *entries(own.results)]
        values = iter(Function(leaves, computed)([*given, *state]))
        whole.state.extend(state)
        for each in (whole.start, whole.following):
            each.extend(next(values) for _ in state)
        whole = whole._replace(outputs=refilled(own.outputs, values), results=refilled(own.results, values))
        found |= {part.name + name: table for name, table in whole.outputs.items()}
    return whole
