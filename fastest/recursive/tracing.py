"""From a step in NumPy to its graph, which is checked against the step itself."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from fastest.kernels.graph.node import Entry, Node
from fastest.kernels.scan.recurrence import entries
from fastest.recursive import python
from fastest.recursive.call import Call, Tables, U, Y, table_of
from fastest.recursive.compiled import CompiledStep, StepGraph
from fastest.recursive.layout import Layout, Widened
from fastest.recursive.python import Failed, Layouts
from fastest.tracing.attempts import Invalid, first_that_works, prepared
from fastest.tracing.check import Trial, check, scattered
from fastest.tracing.tape import Tape, Untraceable, current, merged
from fastest.tracing.tracers import Traced, Tracer


@contextlib.contextmanager
def refusing() -> Iterator[None]:
    """What the step returns on some branch is wrong, in Python too. With no branch, only the trace can be wrong."""
    try:
        yield
    except (TypeError, ValueError, Widened) as error:
        if isinstance(error, Widened) or ((tape := current.get()) is not None and tape.has_branched):
            raise Invalid(error) from None
        raise Untraceable(f"its trace returns other shapes or types than it does: {error}") from None


def _run(
    call: Call, layouts: Layouts, leaves: dict[str, list[Node]], t: Node | None, state: list[Node], fixed: Tables
) -> list[Entry]:
    """The next state and the outputs, or with no `t` the start."""
    values: dict[str, Traced] = {
        name: leaf.values(fixed[name]) if name in fixed else leaf.tracers(leaves[name])
        for name, leaf in call.signature.leaves().items()
    }
    if t is None:
        start = prepared(call.start)(**call.signature.keywords(values, True)) if callable(call.start) else call.start
        with refusing():
            return layouts.state.entries(start)
    given = layouts.state.tracers(state), values[Y], Tracer(t, int), values.get(U)
    result = prepared(call.step)(*given, **call.signature.keywords(values))
    with refusing():
        following, outputs = python.unpacked(result)
        return layouts.state.entries(following) + layouts.outputs.entries(outputs)


def _trial(call: Call, layouts: Layouts, rows: list[Tables], fixed: Tables) -> Trial:
    """The first steps of a trajectory, and gaps. Further points keep each matrix's form, such as its symmetry."""
    leaves, points = call.signature.leaves(), []
    state = layouts.state.reals(python.start_of(call, rows[0]))
    gap = np.where(np.arange(leaves[Y].size) <= (leaves[Y].kind is np.complex128), np.nan, rows[-1][Y])
    for t, row in enumerate([*rows, rows[-1] | {Y: gap}, rows[-1] | {Y: gap + np.nan}]):
        points.append(np.concatenate([*(row[name] for name in leaves), [t], state]))
        with contextlib.suppress(Failed):
            state = python.results(call, layouts, state, t, row)[1] if t < len(rows) else state
    named = [*leaves.items(), *Layout.of("t", 0).leaves(), *layouts.state.leaves()]
    ends = np.cumsum([leaf.size for _, leaf in named])

    def far(marks: np.ndarray, count: int) -> np.ndarray:
        near = points[len(rows) - 1]
        found, chosen = scattered(near, marks, count)
        for (name, leaf), end in zip(named, ends, strict=True):
            at = slice(end - leaf.size, end)
            if name in fixed or len(leaf.shape) > 1:
                found[at] = near[at, None] * (1.0 if name in fixed else np.geomspace(0.1, 10, count))
            if leaf.kind in (np.int64, np.bool_) and name not in fixed:
                found[at, ::2] = chosen[at, ::2]  # a count is often tested for equality
                found[at] = found[at] > 0 if leaf.kind is np.bool_ else abs(np.rint(found[at]))
        return found

    def in_python(point: np.ndarray) -> np.ndarray | None:
        *given, t, state = np.split(point, ends[: len(leaves) + 1])
        try:
            return np.concatenate(
                python.results(call, layouts, state, int(t[0]), dict(zip(leaves, given, strict=True)))
            )
        except (Failed, Widened, TypeError, ValueError):
            return None

    return Trial(np.transpose(points), far, in_python)


def _attempt(call: Call, layouts: Layouts, rows: list[Tables], fixed: Tables, tape: Tape) -> CompiledStep:
    leaves = {name: tape.inputs(leaf.size) for name, leaf in call.signature.leaves().items()}
    t, *state = tape.inputs(1 + layouts.state.size)
    wanted = [
        a
        for when in (None, t)
        for a in tape.explore(functools.partial(_run, call, layouts, leaves, when, state, fixed), merged)
    ]
    inputs = [*entries(leaves), t, *state]
    function, constants = tape.function(inputs, wanted)
    graph = StepGraph.of(function, call.signature, layouts)
    is_known = (code := getattr(call.step, "__code__", None)) in graph.checked
    trial = _trial(call, layouts, rows[:1] if is_known else rows, fixed)
    # Other numbers cannot make a known graph wrong, unless they are random, which one point shows.
    check(tape, inputs, wanted, trial._replace(probes=trial.probes[:, :1], far=None) if is_known else trial)
    graph.checked.update([code] if code else [])
    return CompiledStep(graph, np.array([constants]))


def traced(call: Call, layouts: Layouts, rows: list[Tables]) -> CompiledStep:
    """Parameters that are whole or boolean are taken as fixed if that helps, as for the length of a loop."""
    whole = [table_of(p.name) for p in call.signature.params if p.leaf.kind in (np.int64, np.bool_)]
    while True:
        try:
            try:
                return first_that_works(functools.partial(_attempt, call, layouts, rows, {}))
            except Untraceable:
                if not whole:
                    raise
            return first_that_works(
                functools.partial(_attempt, call, layouts, rows, {name: rows[0][name] for name in whole})
            )
        except Widened as widened:
            layouts = layouts.widened(*widened.args)
