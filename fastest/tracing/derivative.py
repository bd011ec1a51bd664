"""Forward differentiation of a program. Only the derivatives that are not zero are kept, so it stays sparse.

The chain rule meets 0 · ∞ at points where the function is smooth. Past an overflow, as in 1 / (1 + exp x), the
function is level, and the rules here say so. At a root or a pole the slope is a limit, which `Program` takes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fastest.kernels.nonlinear import program as p
from fastest.kernels.nonlinear.program import Instruction, Program, ancestors
from fastest.tracing.formulas import Real, Value, absolute, cos, equal, is_infinite, less, log, power, select, sign, sin
from fastest.tracing.tape import Tape

_ROOTS = {p.SQRT, p.CBRT, p.POWER}  # infinitely steep at zero
_POLES = {p.DIVIDE: 1, p.POWER: 0, p.LOG: 0, p.LOG2: 0, p.LOG10: 0}  # infinite where this operand is zero
_LEVELLING = {p.DIVIDE, p.EXP, p.EXPM1, p.POWER, p.ARCTAN2, p.FMOD}  # these may make an infinity finite
_HEADROOM = 2.0**32  # the slope of exp(100 x) overflows before its value does, unless it is scaled down


def _steep(change: Real, slope: Real) -> Real:
    """No change stays none where the slope is infinite. So the speed √(v·v) has a derivative at rest."""
    return select(equal(change, 0.0), 0.0, change * slope)


def _through_power(v: Real, a: Real, b: Real, da: Real, db: Real) -> Real:
    by_base = 0.0 if da == 0 else _steep(da, b * power(a, b - 1.0))
    return by_base if db == 0 else by_base + _steep(db * v, log(a))


def _through_hypot(v: Real, a: Real, b: Real, da: Real, db: Real) -> Real:
    inverse = select(equal(v, 0.0), 0.0, 1.0 / v)
    return da * (a * inverse) + db * (b * inverse)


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
    p.CBRT: lambda v, a, da: _steep(da, (1 / 3) / (v * v)),
    p.SIN: lambda v, a, da: da * cos(a),
    p.COS: lambda v, a, da: -da * sin(a),
    p.EXP: lambda v, a, da: da * v,
    p.EXPM1: lambda v, a, da: da * (v + 1.0),
    p.LOG: lambda v, a, da: da * (1.0 / a),
    p.LOG2: lambda v, a, da: da * (1 / math.log(2) / a),
    p.LOG10: lambda v, a, da: da * (1 / math.log(10) / a),
    p.LOG1P: lambda v, a, da: da * (1.0 / (1.0 + a)),
    p.ARCTAN2: lambda v, y, x, dy, dx: _steep(x * dy - y * dx, 1.0 / (x * x + y * y)),
    p.FMOD: lambda v, a, b, da, db: da - db * ((a - v) / b),
    p.POWER: _through_power,
    p.HYPOT: _through_hypot,
    p.SHARP: lambda v, a, da: da,
}


class Dual(NamedTuple):
    """The result of an instruction, its changes by entry of the state, and what can go wrong on the way to it."""

    value: Value
    changes: dict[int, Real]
    is_fixed: bool  # it depends on constants alone
    may_overflow: bool = False
    may_be_steep: bool = False
    at_pole: Real = 0.0  # a mask: an infinity here is at a single point, and no overflow


def _either(masks: Sequence[Real]) -> Real:
    return sum({mask.at: mask for mask in masks if mask != 0}.values(), 0.0)


def _change(op: int, v: Value, operands: list[Dual], j: int) -> Real:
    changes = [a.changes.get(j, 0.0) for a in operands]
    if op == p.DIVIDE and operands[1].at_pole != 0:  # beside a pole a slope overflows; as NaN it is taken further off
        changes[1] = changes[1] and select(is_infinite(changes[1]), math.nan, changes[1])
    change = _RULES[op](v, *[a.value for a in operands], *changes)
    if op == p.MULTIPLY:  # where one factor is zero, the other need not be smooth
        for zero, other, slope in zip(operands, operands[::-1], changes, strict=True):
            if other.may_be_steep and j in other.changes and not zero.is_fixed:
                change = select(equal(zero.value, 0.0), slope * other.value, change)
    return change


def _dual(op: int, v: Value, operands: list[Dual]) -> Dual:
    varying = [a for a in operands if not a.is_fixed]
    grows = op in (p.EXP, p.EXPM1, p.POWER) or (op == p.MULTIPLY and len(varying) == 2)
    grows |= op == p.DIVIDE and not operands[1].is_fixed
    may_overflow = grows or any(a.may_overflow for a in operands)
    columns = sorted({j for a in operands for j in a.changes}) if op in _RULES else []
    if not columns:
        return Dual(v, {}, not varying, may_overflow)
    changes = {j: _change(op, v, operands, j) for j in columns}
    at_pole = _either([a.at_pole for a in operands])
    if op in _LEVELLING and (huge := [is_infinite(a.value) for a in operands if a.may_overflow and a.changes]):
        level = select(at_pole, 0.0, _either(huge))
        changes = {j: select(level, 0.0, change) for j, change in changes.items()}
    if op in _POLES and (root := operands[_POLES[op]]).changes:
        at_pole += equal(root.value, 0.0) * less(0.0, sum(map(absolute, root.changes.values())))
    may_be_steep = (op in _ROOTS and bool(operands[0].changes)) or any(a.may_be_steep for a in operands)
    return Dual(
        v, {j: change for j, change in changes.items() if change != 0}, False, may_overflow, may_be_steep, at_pole
    )


def _scaled_columns(code: Sequence[Instruction]) -> set[int]:
    """The entries of the state that reach an exponential which is then levelled off."""
    levelled = ancestors(code, [operands[-1] for op, *operands in code if op in _LEVELLING or op in _POLES])
    levelled |= ancestors(code, [operands[0] for op, *operands in code if op in (p.ARCTAN2, p.POWER, p.LOG1P)])
    sources = ancestors(code, [at for at in levelled if code[at][0] in (p.EXP, p.EXPM1, p.POWER)])
    return {code[at][1] for at in sources if code[at][0] == p.STATE}


def _pruned(code: Sequence[Instruction], kept: int, wanted: list[int]) -> tuple[tuple[Instruction, ...], list[int]]:
    """The first `kept` instructions and those that `wanted` needs; and the new positions of `wanted`."""
    moved = {old: new for new, old in enumerate(sorted(ancestors(code, wanted).union(range(kept))))}
    rows = [
        code[at] if at < kept or code[at][0] == p.LITERAL else (code[at][0], *map(moved.get, code[at][1:]))
        for at in moved
    ]
    return tuple(rows), [moved[at] for at in wanted]


def _rows(entries: Sequence[int], n: int) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(entries[i : i + n]) for i in range(0, len(entries), n))


@functools.lru_cache(maxsize=256)
def program(code: tuple[Instruction, ...], values: tuple[int, ...], given: tuple[int, ...], n: int) -> Program:
    """The program for `values` and their Jacobian, which is derived unless its entries are `given`."""
    if given:
        return Program(code, values, _rows(given, n))
    tape, scales = Tape(None), dict.fromkeys(_scaled_columns(code), _HEADROOM)
    results = [Value(tape, tape.record(*instruction)) for instruction in code]
    duals: list[Dual] = []
    for v, (op, *operands) in zip(results, code, strict=True):
        if op <= p.CONSTANT:
            seed = {operands[0]: 1 / scales.get(operands[0], 1.0)} if op == p.STATE else {}
            duals.append(Dual(v, seed, op in (p.LITERAL, p.CONSTANT)))
        else:
            duals.append(_dual(op, v, [duals[i] for i in operands]))
    entries = [duals[i].changes.get(j, 0.0) * scales.get(j, 1.0) for i in values for j in range(n)]
    positions = [a.at if isinstance(a, Value) else tape.number(a) for a in entries]
    whole, positions = _pruned(list(tape.positions), len(code), positions)
    singular = tuple(row for row, i in enumerate(values) if duals[i].may_be_steep or duals[i].at_pole != 0)
    return Program(whole, values, _rows(positions, n) if n else ((),) * len(values), singular)
