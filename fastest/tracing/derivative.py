"""Forward differentiation of a program. Only the derivatives that are not zero are kept, so it stays sparse."""

import functools
from collections.abc import Callable

from fastest.kernels.nonlinear import program as p
from fastest.kernels.nonlinear.program import Instruction, Program
from fastest.tracing.formulas import Real, Value, cos, equal, log, power, select, sign, sin
from fastest.tracing.tape import Tape


def _steep(change: Real, slope: Real) -> Real:
    """No change stays none where the slope is infinite. So the speed √(v·v) has a derivative at rest."""
    return select(equal(change, 0.0), 0.0, change * slope)


def _through_power(v: Real, a: Real, b: Real, da: Real, db: Real) -> Real:
    by_base = 0.0 if da == 0 else _steep(da, b * power(a, b - 1.0))
    return by_base if db == 0 else by_base + _steep(db * v, log(a))


# The change in the result v, from the operands and their changes.
_RULES: dict[int, Callable[..., Real]] = {
    p.ADD: lambda v, a, b, da, db: da + db,
    p.SUBTRACT: lambda v, a, b, da, db: da - db,
    p.MULTIPLY: lambda v, a, b, da, db: da * b + a * db,
    p.DIVIDE: lambda v, a, b, da, db: (da - v * db) * (1.0 / b),
    p.NEGATE: lambda v, a, da: -da,
    p.SELECT: lambda v, mask, a, b, _, da, db: select(mask, da, db),
    p.ABS: lambda v, a, da: da * sign(a),
    p.SQRT: lambda v, a, da: _steep(da, 0.5 / v),
    p.SIN: lambda v, a, da: da * cos(a),
    p.COS: lambda v, a, da: -da * sin(a),
    p.EXP: lambda v, a, da: da * v,
    p.EXPM1: lambda v, a, da: da * (v + 1.0),
    p.LOG: lambda v, a, da: da * (1.0 / a),
    p.LOG1P: lambda v, a, da: da * (1.0 / (1.0 + a)),
    p.ARCTAN2: lambda v, y, x, dy, dx: _steep(x * dy - y * dx, 1.0 / (x * x + y * y)),
    p.FMOD: lambda v, a, b, da, db: da - db * ((a - v) / b),
    p.POWER: _through_power,
}


@functools.lru_cache(maxsize=256)
def program(code: tuple[Instruction, ...], values: tuple[int, ...], given: tuple[int, ...], n: int) -> Program:
    """The program for `values` and their Jacobian, which is derived unless its entries are `given`."""
    if given:
        return Program(code, values, tuple(given[i : i + n] for i in range(0, len(given), n)))
    tape = Tape(None)
    results = [Value(tape, tape.record(*instruction)) for instruction in code]
    changes: list[dict[int, Real]] = []
    for v, (op, *operands) in zip(results, code, strict=True):
        found = {operands[0]: 1.0} if op == p.STATE else {}
        if op in _RULES:
            args, theirs = [results[i] for i in operands], [changes[i] for i in operands]
            found = {j: _RULES[op](v, *args, *[d.get(j, 0.0) for d in theirs]) for j in sorted(set().union(*theirs))}
        changes.append({j: change for j, change in found.items() if change != 0})
    entries = [[changes[i].get(j, 0.0) for j in range(n)] for i in values]
    jacobian = tuple(tuple(a.at if isinstance(a, Value) else tape.number(a) for a in row) for row in entries)
    return Program(tuple(tape.positions), values, jacobian)
