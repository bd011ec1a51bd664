"""Tracing a fit's `build` into the matrices of one step of its model.

The matrices are functions of the parameters and of some *columns*: the numbers, such as a time step, that differ from
step to step or from trajectory to trajectory. So the graph does not grow with the length of the series.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastest.core.errors import setting
from fastest.core.listed import Listed
from fastest.core.recording import recorder
from fastest.core.varying import Varying, is_tracing
from fastest.kernels.graph.function import Function, Loop
from fastest.kernels.graph.node import Entry, Graph, Node, apply, at_most, equal, less, ordered
from fastest.kernels.graph.simplify import select
from fastest.kernels.linear.definite import ROUNDING
from fastest.kernels.scan.recurrence import Tables, entries
from fastest.tracing.attempts import first_that_works, is_deliberate, prepared
from fastest.tracing.pairs import Pair, paired
from fastest.tracing.tape import Tape, Untraceable, merged
from fastest.tracing.tracers import Array, Traced, Tracer, as_array, from_operands, operand, operands

PARAMS, CAPTURED, _STATE, _ESTIMATE = "params", "captured", "state", "estimate"
MOST_FORMULAS = 16  # among the steps of one entry

Matrices = dict[str, np.ndarray]


def _number(a: Entry) -> float | None:
    """The value of an entry that is known while it is traced."""
    return a if type(a) is not Node else a.args[0] if a.op == "constant" else None


class TableRecorder:
    """The `Recorder` of a trace."""

    def __init__(self, tape: Tape, params: list[Node]) -> None:
        self.columns: dict[Node, np.ndarray] = {}  # each (trajectories or 1, steps)
        self.is_valid: Entry = 1.0
        self.state: list[Node] = []  # the values of all recursions at the step before
        self.following: list[Entry] = []  # and those at the current step
        self.unknowns: list[Node] = []  # see `estimate`
        self._tape, self._params, self._known = tape, set(params), dict[Hashable, Node]()

    def array(self, a: np.ndarray) -> np.ndarray:
        return np.asarray(as_array(a), object).view(Array)

    def _require(self, condition: Entry) -> None:
        """One that does not involve the parameters has been checked in the model at the start."""
        if not self._params.isdisjoint(ordered([condition])):
            self.is_valid = select(condition, self.is_valid, 0.0)

    def forbid(self, mask: Traced) -> None:
        for a in np.asarray(mask).flat:
            self._require(equal(operand(a), 0.0))

    def require_covariances(self, table: np.ndarray) -> None:
        """By Gaussian elimination, with the allowance for rounding that `definite.classify` makes."""
        n = table.shape[-1]
        for A in operands(table)[0].reshape(-1, n, n).tolist():
            for i in range(n):
                for j in range(i):
                    if A[i][j] is not A[j][i]:
                        gap = A[i][j] - A[j][i]
                        self._require(at_most(gap * gap, (n * ROUNDING) ** 2 * A[i][i] * A[j][j]))
            for i in range(n):
                A[i][i] = A[i][i] * (1 + n * ROUNDING)
            for j in range(n):
                pivot, below = A[j][j], [i for i in range(j + 1, n) if _number(A[i][j]) != 0]
                is_positive = less(0.0, pivot)
                self._require(select(is_positive, 1.0, equal(sum(abs(A[i][j]) for i in [j, *below]), 0.0)))
                for i in below:
                    ratio = select(is_positive, apply("fdiv", A[i][j], pivot), 0.0)
                    A[i][j + 1 : i + 1] = [A[i][k] - ratio * A[k][j] for k in range(j + 1, i + 1)]

    def _column(self, values: np.ndarray) -> Entry:
        values = np.atleast_2d(np.asarray(values, float))
        values = values[:, :1] if (values == values[:, :1]).all() else values
        if values.size == 1:
            return self._tape.captured(values.item())
        if (node := self._known.get(key := (values.shape, values.tobytes()))) is None:
            node = self._known[key] = self._tape.inputs(1)[0]
            self.columns[node] = values
        return node

    def _rolled(self, by_step: Sequence[Entry]) -> Entry:
        """One entry for all steps. Where their formulas differ only in some numbers, those become columns."""
        if len(set(by_step)) == 1:
            return self._tape.captured(by_step[0])
        formulas = [None if _number(a) is not None else a if a.op in ("input", "item") else a.op for a in by_step]
        examples = dict(zip(formulas, by_step, strict=True))
        if len(examples) > MOST_FORMULAS or any(type(op) is Loop or op == "dot" for op in examples):
            raise Untraceable("a per_step parameter has too many different formulas")
        result = None
        for formula, example in examples.items():
            chosen = [each == formula for each in formulas]
            alike = [a if is_chosen else example for a, is_chosen in zip(by_step, chosen, strict=True)]
            if formula is None:
                entry = self._column(np.array(list(map(_number, alike))))
            elif formula is example:
                entry = example
            else:
                entry = apply(formula, *map(self._rolled, zip(*[a.args for a in alike], strict=True)))
            result = entry if result is None else select(self._column(np.array(chosen)), entry, result)
        return result

    def _one_step(self, values: np.ndarray) -> Traced:
        """Of one entry, (trajectories or 1, steps)."""
        if values.dtype != object:
            real = self._column(values.real)
            return Pair(real, self._column(values.imag)) if values.dtype.kind == "c" else real
        if len(values) > 1:
            raise Untraceable("a per_trajectory value depends on the parameters")
        by_step = values[0].tolist()
        found = list(map(operand, by_step if len(set(map(id, by_step))) > 1 else by_step[:1]))
        if Pair not in map(type, found):
            return self._rolled(found)
        return Pair(self._rolled([paired(a).real for a in found]), self._rolled([paired(a).imag for a in found]))

    def window(self, values: np.ndarray, length: int = 1, by_trajectory: bool = False) -> np.ndarray:
        values = np.asarray(values if by_trajectory else np.asarray(values)[None])
        steps, core = np.arange(values.shape[1]), values.shape[2:]
        found = np.empty((length, *core), object)
        for k, *at in np.ndindex(found.shape):
            found[k, *at] = self._one_step(values[:, :, *at][:, np.maximum(steps - (length - 1 - k), 0)])
        return from_operands(found, np.complex128 if Pair in map(type, found.flat) else np.float64)

    def recursion(self, first: np.ndarray, following: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        at = len(self.following)
        self.state += self._tape.inputs(max(at + first.size - len(self.state), 0))  # another branch may have made them
        before = from_operands(np.array(self.state[at : at + first.size], object).reshape(first.shape), np.float64)
        now = np.where(self.window(np.array([0.0, 1.0]))[0], following(before), first)
        self.following += operands(now)[0].ravel().tolist()
        return [before, now]

    def estimate(self, size: int) -> np.ndarray:
        """The filter's predicted state, for a model that is linearised about it."""
        self.unknowns += self._tape.inputs(max(size - len(self.unknowns), 0))
        return from_operands(np.array(self.unknowns[:size], object), np.float64)

    def argument(self, value: Any, length: int = 1) -> Any:
        """A model's argument, with a window in place of any axes of trajectories and steps."""
        if isinstance(value, Listed):
            return value.mapped(lambda member: self.argument(member, length))
        if not isinstance(value, Varying):
            return value
        if value.by_step:
            return Varying(self.window(value.values, length, value.by_trajectory), False, True)
        return self.window(value.values[:, None], 1, True)[0]


class StepMatrices(NamedTuple):
    """A traced model, in a graph of its own."""

    constants: Tables
    inputs: Tables
    is_valid: Entry
    matrices: Matrices
    state: list[Node]  # of the model's own recursions, which may start anywhere
    following: list[Entry]
    estimate: list[Node]


class TracedTables(NamedTuple):
    function: Function  # of the parameters, columns, state, estimate and captured numbers: `is_valid` and matrices
    size: int  # of the parameters
    shapes: dict[str, tuple[int, ...]]
    columns: dict[str, np.ndarray]
    captured: tuple[float, ...]
    unknowns: int  # the size of the estimate

    @property
    def key(self) -> Hashable:
        """The same for traces that differ only in their numbers."""
        by_step = tuple(a.shape[1] > 1 for a in self.columns.values())
        return self.function.digest, self.size, tuple(self.shapes.items()), by_step

    @property
    def has_steps(self) -> bool:
        return any(a.shape[1] > 1 for a in self.columns.values())

    def graph(self) -> StepMatrices:
        graph = Graph()
        sizes = {PARAMS: self.size} | dict.fromkeys(self.columns, 1)
        sizes |= {_STATE: self.shapes[_STATE][0], _ESTIMATE: self.unknowns, CAPTURED: len(self.captured)}
        tables = {name: graph.inputs(size) for name, size in sizes.items()}
        found = iter(self.function(entries(tables)))
        is_valid = next(found)
        matrices = {k: np.fromiter(found, object, math.prod(shape)).reshape(shape) for k, shape in self.shapes.items()}
        inputs = {name: tables.pop(name) for name, a in self.columns.items() if a.shape[1] > 1}
        state, following = tables.pop(_STATE), matrices.pop(_STATE).tolist()
        return StepMatrices(tables, inputs, is_valid, matrices, state, following, tables.pop(_ESTIMATE))

    def tables(self, steps: int) -> dict[str, np.ndarray]:
        """What a scan of the `graph` takes, but for the parameters. A column's last step stands for later ones."""
        found = {CAPTURED: np.array([self.captured], float)}
        for name, a in self.columns.items():
            found[name] = a.take(np.arange(steps), axis=1, mode="clip")[..., None] if a.shape[1] > 1 else a.copy()
        return found


class _Outcome(NamedTuple):
    """Of one branch through `build`."""

    is_valid: Entry
    shapes: dict[str, tuple[int, ...]] | None = None  # None where it raises
    entries: Sequence[Entry] = ()


def _merged(condition: Node, first: _Outcome, second: _Outcome) -> _Outcome:
    is_valid = select(condition, first.is_valid, second.is_valid)
    if first.shapes is None or second.shapes is None:
        return (second if first.shapes is None else first)._replace(is_valid=is_valid)
    if list(first.shapes.items()) != list(second.shapes.items()):
        raise Untraceable("the form of its model depends on the parameters")
    return _Outcome(is_valid, first.shapes, merged(condition, list(first.entries), list(second.entries)))


def trace_tables(
    build: Callable[[Traced], Any], size: int, lower: Callable[[Any, TableRecorder], Matrices]
) -> TracedTables:
    """`build` takes so many parameters, and `lower` gives the real matrices of the model that it returns."""

    def branch(tape: Tape, params: list[Node], recording: TableRecorder) -> _Outcome:
        recording.is_valid, recording.following = 1.0, []
        try:
            model = prepared(build)(np.fromiter(map(Tracer, params), object).view(Array))
        except (ValueError, ArithmeticError) as error:
            if not is_deliberate(error):
                raise
            return _Outcome(0.0)
        matrices = {name: np.asarray(A) for name, A in lower(model, recording).items()}
        found = [tape.captured(operand(a)) for A in matrices.values() for a in A.flat]
        shapes = {name: A.shape for name, A in matrices.items()} | {_STATE: (len(recording.following),)}
        return _Outcome(recording.is_valid, shapes, found + recording.following)

    def attempt(tape: Tape) -> TracedTables:
        recording = TableRecorder(tape, params := tape.inputs(size))
        with setting(is_tracing, True), setting(recorder, recording):
            is_valid, shapes, found = tape.explore(functools.partial(branch, tape, params, recording), _merged)
        if shapes is None:
            raise Untraceable("it raises an error for all traced parameters")
        used = set(ordered(outputs := [is_valid, *found]))
        columns = {node: values for node, values in recording.columns.items() if node in used}
        function, captured = tape.function([*params, *columns, *recording.state, *recording.unknowns], outputs)
        named = {f"column {i}": a for i, a in enumerate(columns.values())}
        return TracedTables(function, size, shapes, named, captured, len(recording.unknowns))

    return first_that_works(attempt)
