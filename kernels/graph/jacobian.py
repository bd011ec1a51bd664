"""The Jacobian of a user's function, with its limits.

The chain rule meets 0 · ∞ at points where the function is smooth. Past an overflow, as in 1 / (1 + exp x), the
function is level, and the rules here say so. At a root or a pole, as for cos √x at 0, the slope is a limit, which is
taken just beside the point.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from fastest.kernels.graph.derivative import Changes, Forward
from fastest.kernels.graph.function import Function, while_loop
from fastest.kernels.graph.maths import is_infinite
from fastest.kernels.graph.node import LIBRARY, Entry, Node, equal, is_exactly, less, ordered
from fastest.kernels.graph.simplify import select

_ROOTS = {"sqrt", "cbrt", "power"}  # infinitely steep at zero
_POLES = {"fdiv": 1, "power": 0, "log": 0, "log2": 0, "log10": 0}  # infinite where this operand is zero
_GROWING = {"exp", "expm1", "power"}
_LEVELLING = {"fdiv", "arctan2", "fmod", *_GROWING}  # these may make an infinity finite
_HEADROOM = 2.0**32  # the slope of exp(100 x) overflows before its value does, unless it is scaled down


class Jacobian(NamedTuple):
    rows: list[list[Entry]]
    singular: list[int]  # the rows in which the chain rule may meet 0 · ∞


class _Hazards(NamedTuple):
    """What can go wrong on the way to a node."""

    is_fixed: bool = True  # it depends on constants alone
    may_overflow: bool = False
    may_be_steep: bool = False
    at_pole: Entry = 0.0  # a mask: an infinity here is at a single point, and no overflow


def _name(node: Node) -> str:
    return node.op.removeprefix(LIBRARY) if isinstance(node.op, str) else ""


def _either(masks: Sequence[Entry]) -> Entry:
    return sum(dict.fromkeys(masks), 0.0)


class _WithLimits(Forward):
    def __init__(self, seeds: dict[Node, Changes]) -> None:
        super().__init__(seeds)
        self._hazards = dict.fromkeys(seeds, _Hazards(is_fixed=False))

    def hazards(self, a: Entry) -> _Hazards:
        return self._hazards.get(a, _Hazards())

    def _derive(self, node: Node) -> Changes:
        op, operands, changes = _name(node), list(map(self.hazards, node.args)), super()._derive(node)
        varying = [not a.is_fixed for a in operands]
        grows = op in _GROWING or (op in ("fmul", "dot") and all(varying[:2])) or (op == "fdiv" and varying[1])
        found = _Hazards(op != "input" and not any(varying), grows or any(a.may_overflow for a in operands))
        if changes:
            at_pole = _either([a.at_pole for a in operands])
            huge = [a for a in node.args if op in _LEVELLING and self.hazards(a).may_overflow and self.of(a)]
            if huge:
                level = select(at_pole, 0.0, _either(list(map(is_infinite, huge))))
                changes = {j: select(level, 0.0, change) for j, change in changes.items()}
            if op in _POLES and (moves := self.of(root := node.args[_POLES[op]])):
                at_pole += equal(root, 0.0) * less(0.0, sum(map(abs, moves.values())))
            is_steep = (op in _ROOTS and bool(self.of(node.args[0]))) or any(a.may_be_steep for a in operands)
            found = found._replace(may_be_steep=is_steep, at_pole=at_pole)
        self._hazards[node] = found
        return changes

    def by_rule(self, node: Node, changes: list[Changes]) -> Changes:
        if node.op == "fdiv" and not is_exactly(self.hazards(node.args[1]).at_pole, 0):
            # Beside a pole a slope overflows. As NaN it is taken further off.
            changes = [changes[0], {j: select(is_infinite(d), math.nan, d) for j, d in changes[1].items()}]
        found = super().by_rule(node, changes)
        if node.op == "fmul":  # where one factor is zero, the other need not be smooth
            for (zero, other), (own, others) in ((node.args, changes), (node.args[::-1], changes[::-1])):
                if self.hazards(other).may_be_steep and not self.hazards(zero).is_fixed:
                    found |= {j: select(equal(zero, 0.0), own.get(j, 0.0) * other, found[j]) for j in others}
        return found


def _levelled(values: Sequence[Entry], x: Sequence[Node]) -> set[Node]:
    """The nodes that reach an exponential which is then levelled off."""
    nodes = ordered(values, x)
    ends = [node.args[-1] for node in nodes if _name(node) in _LEVELLING or _name(node) in _POLES]
    ends += [node.args[0] for node in nodes if _name(node) in ("arctan2", "power", "log1p")]
    return set(ordered(node for node in ordered(ends, x) if _name(node) in _GROWING))


def jacobian(values: Sequence[Entry], x: Sequence[Node]) -> Jacobian:
    levelled = _levelled(values, x)
    scales = [_HEADROOM if a in levelled else 1.0 for a in x]
    forward = _WithLimits({a: {j: 1 / scales[j]} for j, a in enumerate(x)})
    rows = [[changes.get(j, 0.0) * scale for j, scale in enumerate(scales)] for changes in forward(values)]
    hazards = map(forward.hazards, values)
    return Jacobian(rows, [i for i, a in enumerate(hazards) if a.may_be_steep or not is_exactly(a.at_pole, 0)])


def beside(x: Entry, index: int, side: Entry) -> Entry:
    """An entry of the state, moved by next to nothing. Each moves by its own amount, so their differences move too."""
    return x + side * (index + 1.0) * (abs(x) * 2.0**-51 + 2.0**-130)


def _is_lost(value: Entry, slope: Entry) -> Entry:
    """Whether the slope is NaN though the value is not."""
    return select(equal(slope, slope), 0.0, equal(value, value))


def with_limits(values: Sequence[Entry], x: Sequence[Node], found: Jacobian) -> list[list[Entry]]:
    """The rows, with each slope that is lost taken to the right of x, or else to its left. That is a rare loop."""
    rows = [list(row) for row in found.rows]
    places = [(i, j) for i in found.singular for j, slope in enumerate(rows[i]) if isinstance(slope, Node)]
    slopes = [rows[i][j] for i, j in places]
    others = [node for node in ordered(slopes, x) if node.op in ("input", "constant")]
    function = Function([*x, *others], slopes)

    def from_side(carried: list[Node]) -> list[Entry]:
        _, side, *old = carried
        near = function([*[beside(a, j, side) for j, a in enumerate(x)], *others])
        better = [_is_lost(values[i], a) * (abs(b) < math.inf) for (i, _), a, b in zip(places, old, near, strict=True)]
        return [side > 0.0, -side, *map(select, better, near, old)]

    lost = sum(_is_lost(values[i], sum(rows[i])) for i in found.singular) if places else 0.0
    for (i, j), slope in zip(places, while_loop([lost, 1.0, *slopes], from_side)[2:], strict=True):
        rows[i][j] = slope
    return rows
