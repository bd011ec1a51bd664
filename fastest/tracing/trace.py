"""Tracing a function, and checking the trace against the function itself."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.kernels.nonlinear.program import INPUT, STATE, TIME, Program
from fastest.tracing import derivative
from fastest.tracing.check import check
from fastest.tracing.disguise import disguised
from fastest.tracing.formulas import Pair, Real, Value, select
from fastest.tracing.function import Probe, UserFunction
from fastest.tracing.tape import Tape, Untraceable
from fastest.tracing.tracers import Array, Operation, Traced, Tracer, operand, paired


class Trace(NamedTuple):
    program: Program
    constants: tuple[float, ...]
    in_disguise: bool
    length: int  # of the function's own part of the program, before the derivatives


def _record(user: UserFunction, inputs: int, in_disguise: bool) -> Trace:
    """`inputs` is the number of real numbers in u."""
    constants: list[float] = []
    tape, is_complex = Tape(constants), user.sizes.is_complex

    def tracers(op: int, count: int) -> Traced:
        reals: list[Real] = [Value(tape, tape.record(op, i)) for i in range(count)]
        return np.fromiter(map(Tracer, map(Pair, reals[::2], reals[1::2]) if is_complex else reals), object)

    x = tracers(STATE, user.columns)
    t = Tracer(Value(tape, tape.record(TIME, 0)), int if user.counts_steps else np.float64)
    u = tracers(INPUT, inputs)

    def positions(function: Operation, count: int) -> tuple[int, ...]:
        function = disguised(function) if in_disguise else function

        def run() -> list[Real]:
            result = function(
                x[0] if user.sizes.scalar else x.copy().view(Array), t, u.copy().view(Array) if inputs else None
            )
            entries = [operand(a) for a in np.array(result, object).flat]
            if is_complex:
                entries = [part for a in map(paired, entries) for part in (a.real, a.imag)]
            if len(entries) != count or Pair in map(type, entries):
                raise Untraceable("the length or the type of its result depends on its arguments")
            return entries

        def merge(condition: int, first: list[Real], second: list[Real]) -> list[Real]:
            return [select(Value(tape, condition), a, b) for a, b in zip(first, second, strict=True)]

        return tuple(a.at if isinstance(a, Value) else tape.number(a) for a in tape.explore(run, merge))

    try:
        with np.errstate(all="ignore"):
            values = positions(user.function, user.rows)
            given = () if user.jacobian is None else positions(user.jacobian, user.rows * user.columns)
    except Untraceable:
        raise
    except Exception as error:
        raise tape.refusal or Untraceable(f"tracing it raised {type(error).__name__}: {error!s:.200}") from error
    code = tuple(tape.positions)
    return Trace(derivative.program(code, values, given, user.columns), (*constants, 0.0), in_disguise, len(code))


def trace(user: UserFunction, inputs: int, probes: Callable[[], list[Probe]], known: Trace | None) -> Trace:
    """The function as it is now. Tracing is quick; the check is skipped if the trace is the `known` one."""

    def attempt(in_disguise: bool) -> Trace:
        found = _record(user, inputs, in_disguise)
        if found != known:
            check(user, found.program, found.length, np.array(found.constants), probes())
        return found

    # In disguise its arrays keep their types. Without, it can hand those that it makes of constants to any library.
    first = known is None or known.in_disguise
    try:
        return attempt(first)
    except Untraceable as reason:
        try:
            return attempt(not first)
        except Untraceable as other:
            raise (reason if first else other) from None
