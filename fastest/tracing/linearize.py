"""The value and the Jacobian of a NumPy function at a point: as part of a trace, or at once."""

import functools

import numpy as np

from fastest.core import differences
from fastest.kernels.graph.function import split
from fastest.kernels.graph.jacobian import jacobian, with_limits
from fastest.kernels.graph.node import Entry, ordered
from fastest.tracing.attempts import first_that_works, prepared
from fastest.tracing.check import evaluated
from fastest.tracing.kinds import COMPLEXES
from fastest.tracing.tape import Tape, Untraceable, merged
from fastest.tracing.tracers import Operation, Traced, from_operands, kind_of, operands

_ONLY_REAL = "linearize needs a real function of real numbers: write a complex one in its two parts"


def _entries(tape: Tape, f: Operation, x: np.ndarray) -> np.ndarray:
    """For an array of operands: f's values, each followed by its derivatives along a last axis."""
    variables = [tape.node("variable", a, i, tape.depth) for i, a in enumerate(x.flat)]
    tape.depth += 1
    try:
        result = prepared(f)(from_operands(np.reshape(np.array(variables, object), x.shape), np.float64)[()])
    finally:
        tape.depth -= 1
    if kind_of(result) in COMPLEXES:
        raise TypeError(_ONLY_REAL)
    values = list(map(tape.captured, operands(result)[0].flat))
    rows = with_limits(values, variables, jacobian(values, variables))
    function, fixed = split(variables, [a for value, row in zip(values, rows, strict=True) for a in (value, *row)])
    return np.array(function([*x.flat, *fixed]), object).reshape(*np.array(result, object).shape, 1 + x.size)


def traced(tape: Tape, f: Operation, x: Traced) -> tuple[Traced, Traced]:
    if kind_of(x) in COMPLEXES:
        raise TypeError(_ONLY_REAL)
    (point,) = operands(x)
    both = from_operands(_entries(tape, f, np.reshape([tape.captured(a) for a in point.flat], point.shape)), np.float64)
    return both[..., 0][()], both[..., 1:].reshape(both.shape[:-1] + point.shape)[()]


def _exact(f: Operation, x: np.ndarray, value: np.ndarray, tape: Tape) -> np.ndarray:
    inputs = tape.inputs(x.size)

    def run() -> list[Entry]:
        return list(_entries(tape, f, np.reshape(np.array(inputs, object), x.shape)).flat)

    wanted = tape.explore(run, merged)
    both = evaluated(ordered(wanted, inputs), inputs, x.reshape(-1, 1))(wanted).reshape(-1, 1 + x.size)
    if not np.allclose(both[:, 0], value.ravel(), 1e-6, 1e-9 * (abs(both[:, 1:]) @ abs(x.ravel())), equal_nan=True):
        raise Untraceable("its trace gives other values than it does")
    return both[:, 1:]


def at_once(f: Operation, x: Traced) -> tuple[Traced, Traced]:
    """A function that cannot be traced gets differences."""
    if np.iscomplexobj(x) or np.iscomplexobj(value := np.array(f((x := np.array(x, float)).copy()[()]))):
        raise TypeError(_ONLY_REAL)

    def near(point: np.ndarray) -> np.ndarray:
        try:
            return np.ravel(f(point.reshape(x.shape)[()]))
        except (ValueError, ArithmeticError):
            return np.full(value.size, np.nan)

    try:
        J = first_that_works(functools.partial(_exact, f, x, value))
    except Untraceable:
        J = differences.jacobian(near, x.ravel(), value.ravel())
    return value.astype(float)[()], J.reshape(value.shape + x.shape)[()]
