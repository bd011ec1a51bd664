"""The derivative of each operation, and forward differentiation.

A node's changes are its derivatives by some variables, kept by the variable's number. Only those that are not zero
are kept, so a sparse Jacobian costs little.
"""

import math
from collections.abc import Callable, Sequence

from fastest.kernels.graph.function import Loop, repeat
from fastest.kernels.graph.maths import cos, power, sign, sin
from fastest.kernels.graph.node import LIBRARY, Entry, Node, divide, equal, is_exactly, log, ordered
from fastest.kernels.graph.products import SHORT, Vector, dot
from fastest.kernels.graph.simplify import select

Changes = dict[int, Entry]


def _steep(change: Entry, slope: Entry) -> Entry:
    """No change stays none where the slope is infinite. So the speed √(v·v) has a derivative at rest."""
    return select(equal(change, 0.0), 0.0, change * slope)


def _through_power(v: Entry, a: Entry, b: Entry, da: Entry, db: Entry) -> Entry:
    return _steep(da, b * power(a, b - 1.0)) + _steep(db * v, log(a))


def _through_hypot(v: Entry, a: Entry, b: Entry, da: Entry, db: Entry) -> Entry:
    inverse = select(equal(v, 0.0), 0.0, 1.0 / v)
    return da * (a * inverse) + db * (b * inverse)


# The change in the result v, from the operands and their changes. Any other operation is level.
RULES: dict[object, Callable[..., Entry]] = {
    "fadd": lambda v, a, b, da, db: da + db,
    "fsub": lambda v, a, b, da, db: da - db,
    "fmul": lambda v, a, b, da, db: da * b + a * db,
    "fmuladd": lambda v, a, b, c, da, db, dc: dc + (da * b + a * db),
    "fdiv": lambda v, a, b, da, db: (da - v * db) * divide(1.0, b),
    "fneg": lambda v, a, da: -da,
    "select": lambda v, mask, a, b, _, da, db: select(mask, da, db),
    "fabs": lambda v, a, da: da * sign(a),
    "sqrt": lambda v, a, da: _steep(da, 0.5 / v),
    "cbrt": lambda v, a, da: _steep(da, (1 / 3) / (v * v)),
    "sin": lambda v, a, da: da * cos(a),
    "cos": lambda v, a, da: -da * sin(a),
    "exp": lambda v, a, da: da * v,
    "expm1": lambda v, a, da: da * (v + 1.0),
    "log": lambda v, a, da: da * (1.0 / a),
    "log2": lambda v, a, da: da * (1 / math.log(2) / a),
    "log10": lambda v, a, da: da * (1 / math.log(10) / a),
    "log1p": lambda v, a, da: da * (1.0 / (1.0 + a)),
    "arctan2": lambda v, y, x, dy, dx: _steep(x * dy - y * dx, 1.0 / (x * x + y * y)),
    "fmod": lambda v, a, b, da, db: da - db * ((a - v) / b),
    "power": _through_power,
    "hypot": _through_hypot,
    **dict.fromkeys(["exact", "kept"], lambda v, a, da: da),
    "variable": lambda v, a, index, depth, da, *_: da,
}
RULES |= {f"{LIBRARY}{name}": rule for name, rule in RULES.items()}


def differentiable_operands(node: Node) -> Sequence[Entry]:
    if node.op == "select":
        return node.args[1:]
    return node.args if node.op in RULES or node.op in ("vector", "dot", "item") or type(node.op) is Loop else ()


def _columns(changes: Sequence[Changes]) -> list[int]:
    return sorted({j for each in changes for j in each})


class Forward:
    """The changes of nodes, from the `seeds`: those of the variables."""

    def __init__(self, seeds: dict[Node, Changes]) -> None:
        self._seeds, self._changes = seeds, dict(seeds)
        self._loops: dict[Node, list[Changes]] = {}

    def __call__(self, results: Sequence[Entry]) -> list[Changes]:
        for node in ordered(results, self._seeds):
            self._changes[node] = {j: d for j, d in self._derive(node).items() if not is_exactly(d, 0)}
        return list(map(self.of, results))

    def of(self, a: Entry) -> Changes:
        return self._changes.get(a, {})

    def _derive(self, node: Node) -> Changes:
        if node.op == "item":
            return self._loops[node.args[0]][node.args[1]] if node.args[0] in self._loops else {}
        changes = list(map(self.of, node.args))
        if type(node.op) is Loop and any(changes):
            self._loops[node] = through_loop(node, changes)
        elif node.op == "vector":
            return {j: Vector(each.get(j, 0.0) for each in changes) for j in _columns(changes)}
        elif node.op == "dot":
            sides = [(Vector(other.args), own) for other, own in zip(node.args[::-1], changes, strict=True) if own]
            return {j: sum(dot(own[j], other, SHORT) for other, own in sides if j in own) for j in _columns(changes)}
        elif node.op in RULES:
            return self.by_rule(node, changes)
        return {}

    def by_rule(self, node: Node, changes: list[Changes]) -> Changes:
        return {j: RULES[node.op](node, *node.args, *[d.get(j, 0.0) for d in changes]) for j in _columns(changes)}


def _reached(loop: Loop, changes: list[Changes]) -> list[list[int]]:
    """The variables that each carried value may come to depend on."""
    reach = {node: set(each) for node, each in zip(loop.body.inputs, changes, strict=True)}
    while True:
        for node in loop.body.nodes:
            reach[node] = set().union(*[reach.get(a, ()) for a in differentiable_operands(node)])
        pairs = [(reach[old], reach.get(new, set())) for old, new in zip(loop.body.inputs, loop.body.outputs)]  # noqa: B905
        if all(new <= old for old, new in pairs):
            return [sorted(old) for old, _ in pairs]
        for old, new in pairs:
            old |= new


def through_loop(node: Node, changes: list[Changes]) -> list[Changes]:
    """The changes in a loop's results, from those in its operands, by a second loop that carries them too."""
    loop, n = node.op, node.op.carried
    places = [(i, j) for i, columns in enumerate(_reached(loop, changes)) for j in columns]

    def gathered(entries: Sequence[Entry]) -> list[Changes]:
        found: list[Changes] = [{} for _ in range(n)]
        for (i, j), entry in zip(places, entries, strict=True):
            found[i][j] = entry
        return found

    def body(carried: list[Node]) -> list[Entry]:
        # An operand that changes gets a node of its own: another may be computed from it, or be the same one.
        fixed = [Node("kept", a) if d else a for a, d in zip(node.args[n:], changes[n:], strict=True)]
        inputs = [*carried[:n], *fixed]
        seeds = {a: d for a, d in zip(inputs, gathered(carried[n:]) + changes[n:], strict=True) if isinstance(a, Node)}
        found = Forward(seeds)(following := loop.body(inputs))
        return [*following, *[found[i].get(j, 0.0) for i, j in places]]

    return gathered(repeat([*node.args[:n], *[changes[i].get(j, 0.0) for i, j in places]], body)[n:])
