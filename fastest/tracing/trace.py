"""Tracing a function, and checking the trace against the function itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastest.kernels.nonlinear.program import INPUT, STATE, TIME, Program, execute
from fastest.tracing import derivative
from fastest.tracing.disguise import disguised
from fastest.tracing.formulas import Pair, Real, Value, select
from fastest.tracing.function import Point, UserFunction
from fastest.tracing.tape import Tape, Untraceable
from fastest.tracing.tracers import Array, Traced, Tracer, operand, paired


class Trace(NamedTuple):
    program: Program
    constants: tuple[float, ...]
    in_disguise: bool


def _record(user: UserFunction, inputs: int, in_disguise: bool) -> Trace:
    """`inputs` is the number of real numbers in u."""
    constants: list[float] = []
    tape, is_complex = Tape(constants), user.sizes.is_complex

    def tracers(op: int, count: int) -> Traced:
        reals: list[Real] = [Value(tape, tape.record(op, i)) for i in range(count)]
        return np.array([Tracer(a) for a in (map(Pair, reals[::2], reals[1::2]) if is_complex else reals)], object)

    x, t, u = tracers(STATE, user.columns), Tracer(Value(tape, tape.record(TIME, 0))), tracers(INPUT, inputs)

    def positions(function: Any, count: int) -> tuple[int, ...]:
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
    return Trace(derivative.program(tuple(tape.positions), values, given, user.columns), (*constants, 0.0), in_disguise)


def _check(user: UserFunction, trace: Trace, probes: list[Point]) -> None:
    """A tracer can be silently wrong, as for `.real` of a plain array of them, or under `isinstance`."""
    program, constants = trace.program, np.array(trace.constants)[:, None]
    given = [] if user.jacobian is None else [at for row in program.jacobian for at in row]
    wanted = [*program.values, *given]
    for x, t, u in probes:
        try:
            expected = np.append(user.value(x, t, u), user.slope(x, t, u) if given else [])
        except (TypeError, ValueError):  # outside its domain
            continue
        found = np.zeros(max(wanted) + 1)
        with np.errstate(all="ignore"):
            execute.py_func(program.table[0], constants, x[:, None], 0, np.array([[t]]), u[:, None], found)
            rounding = 1e-14 * abs(found[np.isfinite(found)]).max(initial=0.0)
            agrees = abs(found[wanted] - expected) <= 1e-9 * abs(expected) + rounding
        if not (agrees | ~np.isfinite(expected)).all():
            raise Untraceable("its trace gives other values than it does: is it random, or does it keep a state?")


def trace(user: UserFunction, inputs: int, probes: Callable[[], list[Point]], known: Trace | None) -> Trace:
    """The function as it is now. Tracing is quick; the check is skipped if the trace is the `known` one."""

    def attempt(in_disguise: bool) -> Trace:
        found = _record(user, inputs, in_disguise)
        if found != known:
            _check(user, found, probes())
        return found

    first = user.sizes.is_complex if known is None else known.in_disguise  # `.real` needs the disguise
    try:
        return attempt(first)
    except Untraceable:
        return attempt(not first)
