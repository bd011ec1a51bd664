"""A traced step, and the scans that are made from it as they are needed."""

import functools
import math
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from fastest.core.errors import Status
from fastest.kernels.base.recent import Recent
from fastest.kernels.graph.function import Function
from fastest.kernels.graph.maths import is_infinite
from fastest.kernels.graph.node import Entry, Graph, Node, equal
from fastest.kernels.graph.rounding import fused
from fastest.kernels.graph.simplify import select
from fastest.kernels.scan.gradient import TOTAL, Gradient, by
from fastest.kernels.scan.recurrence import Recurrence, entries
from fastest.kernels.scan.scan import Scan
from fastest.recursive.call import Call, Signature, Tables, Y
from fastest.recursive.python import Layouts

WATCHED = "mean", "cov", "loglik"  # the outputs that have no reason to be NaN at a gap
CAPTURED, TERM = "captured", "output loglik"
_FIRST, _BEFORE, _AFTER, _LOST = "first", "before", "after", "lost"


def _output(name: str) -> str:
    return f"output {name}"


def _nan_if_infinite(y: list[Entry]) -> Entry:
    """Else zero. A step may absorb an infinity, which must still be refused, and with no pass over the data."""
    return functools.reduce(lambda rest, a: select(is_infinite(a), math.nan, rest), y, 0.0)


class StepGraph:
    """Steps that differ only in the numbers that they capture share one."""

    _made: Recent[Hashable, "StepGraph"] = Recent(64)

    def __init__(self, function: Function, signature: Signature, layouts: Layouts) -> None:
        self._function, self._signature, self.layouts = fused(function), signature, layouts
        self.checked: set[object] = set()  # the code of the functions that it has been checked against
        self.scan = functools.lru_cache(maxsize=32)(self._scan)
        self.gradient = functools.lru_cache(maxsize=8)(self._gradient)

    @classmethod
    def of(cls, function: Function, signature: Signature, layouts: Layouts) -> "StepGraph":
        return cls._made.get((function.digest, signature, layouts), lambda: cls(function, signature, layouts))

    def recurrence(self, names: Iterable[str], resumes: bool) -> Recurrence:
        """The step's number is the last entry of the state. One that `resumes` takes and gives the whole state."""
        graph, size, stepped = Graph(), self.layouts.state.size, self._signature.stepped
        tables = {name: graph.inputs(leaf.size) for name, leaf in self._signature.leaves().items()}
        given = [*entries(tables), t := Node("input", graph=graph), *(state := graph.inputs(size))]
        tables[CAPTURED] = graph.inputs(len(self._function.inputs) - len(given))
        found = iter(self._function([*given, *tables[CAPTURED]]))
        start, following = ([next(found) for _ in state] for _ in range(2))
        outputs = {name: [next(found) for _ in range(leaf.size)] for name, leaf in self.layouts.named.items()}
        first: Entry = 0.0
        if resumes:
            tables |= {_FIRST: graph.inputs(1), _BEFORE: graph.inputs(size)}
            first = tables[_FIRST][0]
            start = [select(equal(first, 0.0), a, b) for a, b in zip(start, tables[_BEFORE], strict=True)]
        constants, inputs = ({k: a for k, a in tables.items() if (k in stepped) == b} for b in (False, True))
        wanted = {_output(name): outputs[name] for name in names}
        recurrence = Recurrence(constants, inputs, state, start, following, wanted, {_AFTER: state} if resumes else {})
        return recurrence.carrying(t, first, t + 1.0)

    def _scan(self, names: tuple[str, ...], resumes: bool) -> Scan:
        """Its result `_LOST` is not finite if a watched output is not; or, where there is none, the last state."""
        r = self.recurrence(names, resumes).simplified()
        watched = [a for name in WATCHED for a in r.outputs.get(_output(name), ())]
        others = [] if watched else r.state
        r = r.with_sum(
            _LOST, select(abs(sum(dict.fromkeys(watched))) < math.inf, _nan_if_infinite(r.inputs[Y]), math.nan)
        )
        return Scan(r._replace(results=r.results | {_LOST: [sum(others, r.results[_LOST][0])]}))

    def _terms(self) -> Recurrence:
        r = self.recurrence(["loglik"], False)
        return r._replace(outputs={TERM: [r.outputs[TERM][0] + _nan_if_infinite(r.inputs[Y])]})

    @functools.cached_property
    def total(self) -> Scan:
        r = self._terms().simplified()
        return Scan(r._replace(outputs={}).with_sum(TOTAL, r.outputs[TERM][0]))

    def _gradient(self, wanted: tuple[str, ...]) -> Gradient:
        return Gradient(self._terms(), TERM, wanted, [Y])


class CompiledStep(NamedTuple):
    graph: StepGraph
    constants: np.ndarray

    @property
    def layouts(self) -> Layouts:
        return self.graph.layouts

    def tables(self, call: Call) -> Tables:
        return call.tables | {CAPTURED: self.constants}

    def run(self, call: Call, outputs: Tables, state: np.ndarray | None = None) -> Status:
        """Fill these tables, by the outputs' names. It goes on from any `state`, except at step 0, and renews it.

        Returns the trajectories in which something has stopped being finite, with no cause.
        """
        tables = self.tables(call) | {_output(name): table for name, table in outputs.items()}
        if state is not None:
            tables |= {_FIRST: np.array([[call.first]], float), _BEFORE: state, _AFTER: state}
        scan, lost = self.graph.scan(tuple(outputs), state is not None), np.empty((call.trajectories, 1))
        scan(call.trajectories, call.steps, tables | {_LOST: lost})
        return dict.fromkeys(np.flatnonzero(~np.isfinite(lost)).tolist(), "")

    def loglik(self, call: Call, total: np.ndarray) -> None:
        self.graph.total(call.trajectories, call.steps, self.tables(call) | {TOTAL: total})

    def gradient(self, call: Call, total: np.ndarray, gradients: Tables) -> None:
        """Fill `total`, and the gradient by each of these tables."""
        tables = self.tables(call) | {TOTAL: total} | {by(name): table for name, table in gradients.items()}
        self.graph.gradient(tuple(gradients))(call.trajectories, call.steps, tables)
