"""Backward differentiation: from the derivative of one number by some results, to that by some variables.

That derivative is a node's cotangent. A branch that is not taken may hold NaN, as `where(seen, (y - a)**2, 0)` does
at a gap, and 0 · NaN is NaN. So a cotangent carries the conditions under which it counts. It is garbage elsewhere,
and is set to zero there only where it joins one that counts more widely.
"""

import collections
import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fastest.kernels.graph.derivative import RULES, differentiable_operands, through_loop
from fastest.kernels.graph.function import Loop
from fastest.kernels.graph.node import Entry, Node, equal, is_exactly, ordered
from fastest.kernels.graph.products import SHORT, Vector, dot
from fastest.kernels.graph.simplify import select

Conditions = frozenset[tuple[Node, bool]]  # each is a mask, and whether it must be set
_ALWAYS: Conditions = frozenset()
MOST_CASES = 8  # that are searched for whether one of them always holds


class Cotangent(NamedTuple):
    value: Entry
    conditions: Conditions = _ALWAYS


def _masked(value: Entry, conditions: Conditions) -> Entry:
    for mask, is_set in sorted(conditions, key=lambda condition: (condition[0].number, condition[1])):
        value = select(mask, value, 0.0) if is_set else select(mask, 0.0, value)
    return value


def _covers(cases: list[Conditions]) -> bool:
    """Whether one of them always holds, as that of one branch or the other does."""
    if not cases or _ALWAYS in cases:
        return bool(cases)
    mask = min((mask for mask, _ in min(cases, key=len)), key=lambda mask: mask.number)
    return all(
        _covers([case - {(mask, is_set)} for case in cases if (mask, not is_set) not in case])
        for is_set in (True, False)
    )


def _total(parts: list[Cotangent], common: Conditions | None = None) -> Cotangent:
    """The sum, under the conditions that all parts share."""
    sums: dict[Conditions, Entry] = {}
    for value, conditions in parts:
        sums[conditions] = sums.get(conditions, 0.0) + value
    common = frozenset.intersection(*sums) if common is None else common
    total = sum((_masked(value, conditions - common) for conditions, value in sums.items()), 0.0)
    cases = [conditions - common for conditions in sums]
    if isinstance(total, Node) and (len(cases) > MOST_CASES or not _covers(cases)):
        common |= {(equal(total, 0.0), False)}  # where no part counts, neither does the sum
    return Cotangent(total, common)


def _is_level(a: Entry, active: set[Node]) -> Entry:
    """For a sum of products, the mask of all its varying factors being zero, as in v·v at rest. Otherwise 0."""
    factors, seen, pending = dict[Node, None](), set(), [a]
    while pending:
        if (node := pending.pop()) not in active or node in seen:
            continue
        seen.add(node)
        if node.op in ("fadd", "fsub", "fneg", "exact"):
            pending += node.args
        elif node.op == "fdiv" and node.args[0] in active:
            pending.append(node.args[0])
        elif node.op in ("fmul", "fmuladd", "dot"):
            pending += node.args[2:]
            for pair in zip(*[v.args for v in node.args], strict=True) if node.op == "dot" else [node.args[:2]]:
                squares = [b for b in pair if b in active and b.op == "fmul" and b.args[0] is b.args[1]]
                if active.issuperset(pair) and not squares:
                    factors |= dict.fromkeys(pair)
                else:
                    pending += squares[:1] or pair
        else:
            return 0.0
    return equal(sum(map(abs, factors)), 0.0)


def influenced(nodes: Iterable[Node], variables: Iterable[Node]) -> set[Node]:
    """The variables, and those of the nodes whose derivative by them need not be zero."""
    found = set(variables)
    for node in nodes:
        if not found.isdisjoint(differentiable_operands(node)):
            found.add(node)
    return found


@functools.lru_cache(maxsize=8)
def _transposed(vectors: tuple[Node, ...]) -> list[Vector]:
    return list(map(Vector, zip(*[vector.args for vector in vectors], strict=True)))


class _Backward:
    def __init__(self, active: set[Node]) -> None:
        self._active = active
        self.parts: dict[Node, list[Cotangent]] = collections.defaultdict(list)
        # A vector or a loop is no number. It keeps the cotangents of the nodes that use it, each with a label.
        self._uses: dict[Node, list[tuple[Entry, Cotangent]]] = collections.defaultdict(list)

    def send(self, a: Entry, value: Entry, conditions: Conditions) -> None:
        if a in self._active and not is_exactly(value, 0):
            self.parts[a].append(Cotangent(value, conditions))

    def visit(self, node: Node) -> None:
        """Pass the node's cotangent on to its operands."""
        if node in self._uses:
            (self._loop if type(node.op) is Loop else self._vector)(node, self._uses.pop(node))
        if node not in self.parts:
            return
        value, conditions = cotangent = _total(self.parts.pop(node))
        if node.op == "select":
            for a, is_set in zip(node.args[1:], (True, False), strict=True):
                self.send(a, value, conditions | {(node.args[0], is_set)})
        elif node.op == "item":
            self._uses[node.args[0]].append((node.args[1], cotangent))
        elif node.op == "dot":
            for own, other in (node.args, node.args[::-1]):
                if own in self._active:
                    self._uses[own].append((other, cotangent))
        else:  # a rule is linear in the changes, and so is its own transpose
            if node.op == "sqrt" and isinstance(is_level := _is_level(node.args[0], self._active), Node):
                conditions |= {(is_level, False)}  # a length has the slope zero at zero
            for i, a in enumerate(node.args):
                if a in self._active:
                    changes = [value if j == i else 0.0 for j in range(len(node.args))]
                    self.send(a, RULES[node.op](node, *node.args, *changes), conditions)

    def _vector(self, node: Node, uses: list[tuple[Node, Cotangent]]) -> None:
        for conditions in dict.fromkeys(cotangent.conditions for _, cotangent in uses):
            alike = sorted((use for use in uses if use[1].conditions == conditions), key=lambda use: use[0].number)
            weights = Vector(cotangent.value for _, cotangent in alike)
            for a, others in zip(node.args, _transposed(tuple(other for other, _ in alike)), strict=True):
                if a in self._active:
                    self.send(a, dot(weights, others, SHORT), conditions)

    def _loop(self, node: Node, uses: list[tuple[int, Cotangent]]) -> None:
        """By its Jacobian, which forward differentiation finds without remembering the iterations."""
        variables = {a: j for j, a in enumerate(dict.fromkeys(a for a in node.args if a in self._active))}
        changes = through_loop(node, [{variables[a]: 1.0} if a in variables else {} for a in node.args])
        for index, (value, conditions) in uses:
            for a, j in variables.items():
                self.send(a, value * changes[index].get(j, 0.0), conditions)


def adjoint(results: Sequence[Entry], cotangents: Sequence[Cotangent], variables: Sequence[Node]) -> list[Entry]:
    """The cotangents of the `variables`, from those of the `results`. What the variables are made of is ignored."""
    nodes = ordered(results, variables)
    backward = _Backward(influenced(nodes, variables))
    for a, cotangent in zip(results, cotangents, strict=True):
        backward.send(a, *cotangent)
    for node in reversed(nodes):
        backward.visit(node)
    _transposed.cache_clear()
    return [_total(backward.parts[a], _ALWAYS).value for a in variables]
