"""Tracing a function of (x, t, u) into a program for its values and its Jacobian."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.kernels.graph.node import Entry, Node
from fastest.kernels.nonlinear.program import Program
from fastest.tracing.attempts import WAYS, Way, first_that_works, prepared
from fastest.tracing.check import Trial, check, scattered
from fastest.tracing.function import Probe, UserFunction
from fastest.tracing.pairs import Pair, paired, parts
from fastest.tracing.tape import Tape, Untraceable, merged
from fastest.tracing.tracers import Array, Operation, Traced, Tracer, operand


class Trace(NamedTuple):
    program: Program
    constants: tuple[float, ...]
    way: Way


def results(user: UserFunction, function: Operation, count: int, tape: Tape, given: list[Node]) -> list[Entry]:
    """The `count` real results of the user's function, or of its Jacobian. `given` holds x, t and u in real form."""
    n, is_complex = user.columns, user.sizes.is_complex

    def tracers(reals: list[Node]) -> Traced:
        return np.fromiter(map(Tracer, map(Pair, reals[::2], reals[1::2]) if is_complex else reals), object).view(Array)

    x, t, u = tracers(given[:n]), Tracer(given[n], int if user.counts_steps else np.float64), tracers(given[n + 1 :])
    result = prepared(function)(x[0] if user.sizes.scalar else x, t, u if len(u) else None)
    entries = [operand(a) for a in np.array(result, object).flat]
    if is_complex:
        entries = [part for a in entries for part in parts(paired(a))]
    if len(entries) != count or Pair in map(type, entries):
        raise Untraceable("the length or the type of its result depends on its arguments")
    return list(map(tape.captured, entries))


def _trial(user: UserFunction, probes: list[Probe]) -> Trial:
    n, points = user.columns, np.array([np.concatenate([x, [t], u]) for x, t, u in probes]).T

    def far(marks: np.ndarray, count: int) -> np.ndarray:
        found, chosen = scattered(points[:, 0], marks, count)
        found[n, ::2] = chosen[n, ::2]  # a time is often tested for equality
        found[n] = abs(np.rint(found[n])) if user.counts_steps else found[n]
        return found

    def python(at: np.ndarray) -> np.ndarray | None:
        point = Probe(at[:n], at[n], at[n + 1 :])
        try:
            return np.append(user.value(*point), [] if user.jacobian is None else user.slope(*point))
        except (TypeError, ValueError):
            return None

    return Trial(points, far, python)


def trace(user: UserFunction, inputs: int, probes: Callable[[], list[Probe]], known: Trace | None) -> Trace:
    """The function as it is now, for so many real `inputs`. The check is skipped if the trace is the `known` one."""
    probes = functools.cache(probes)

    def attempt(tape: Tape) -> Trace:
        given, wanted = tape.inputs(user.columns + 1 + inputs), []
        for function, count in ((user.function, user.rows), (user.jacobian, user.rows * user.columns)):
            if function is not None:
                wanted += tape.explore(functools.partial(results, user, function, count, tape, given), merged)
        function, constants = tape.function(given, wanted)
        found = Trace(
            Program.of(function, user.rows, user.columns, inputs),
            (*constants, 0.0),
            (tape.patches, tape.branches_on_masks, tape.opens_arrays),
        )
        if found != known and probes():
            check(tape, given, wanted, _trial(user, probes()))
        return found

    return first_that_works(attempt, WAYS[0] if known is None else known.way)
