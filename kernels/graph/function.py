"""A part of a graph as a function, which can be applied to other entries; and the loop, whose body is one."""

import functools
import hashlib
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np

from fastest.kernels.graph.node import ON_NUMBERS, Entry, Graph, Node, apply, ordered, select
from fastest.kernels.graph.simplify import simplified

Rule = Callable[[Node, list[Entry]], Entry]


class Function:
    """The `outputs` in terms of the `inputs`, which may be any nodes."""

    def __init__(self, inputs: Iterable[Node], outputs: Iterable[Entry]) -> None:
        self.inputs, self.outputs = tuple(inputs), tuple(outputs)
        self.nodes = ordered(self.outputs, self.inputs)

    def __call__(self, values: Iterable[Entry], rule: Rule = simplified) -> list[Entry]:
        """The outputs for other inputs. `rule` makes each node anew from its new operands."""
        new = dict(zip(self.inputs, values, strict=True))
        for node in self.nodes:
            args = [new[a] if isinstance(a, Node) else a for a in node.args]
            new[node] = node.op.rebuilt(args, rule) if type(node.op) is Loop else rule(node, args)
        return [new[a] if isinstance(a, Node) else a for a in self.outputs]

    def rebuilt(self, rule: Rule = simplified) -> "Function":
        """In a graph of its own."""
        inputs = Graph().inputs(len(self.inputs))
        return Function(inputs, self(inputs, rule))

    @functools.cached_property
    def digest(self) -> str:
        """The same for the same operations in the same order, in any process."""
        places = {node: i for i, node in enumerate([*self.inputs, *self.nodes])}

        def named(entries: Sequence[Entry]) -> list[float]:
            return [places[a] if isinstance(a, Node) else float(a) for a in entries]

        rows = [(str(node.op), named(node.args)) for node in self.nodes]
        return hashlib.sha256(repr((len(self.inputs), rows, named(self.outputs))).encode()).hexdigest()[:32]


def split(varying: Collection[Node], outputs: Sequence[Entry]) -> tuple[Function, list[Node]]:
    """The part of `outputs` that depends on the `varying` nodes, as a function of them and of the fixed nodes it uses.

    Those are returned too. They can be computed once, before a loop.
    """
    inside, used = set(varying), list(outputs)
    for node in ordered(outputs, varying):
        if not inside.isdisjoint(node.args):
            inside.add(node)
            used += node.args
    outside = dict.fromkeys(a for a in used if isinstance(a, Node) and a not in inside)
    values = (b for a in outside for b in (a.args if a.op == "vector" else [a]))  # a vector is no value by itself
    fixed = list(dict.fromkeys(a for a in values if isinstance(a, Node)))
    return Function([*varying, *fixed], outputs), fixed


class Loop:
    """The operation that repeats a `body` while the first of its carried values is set in any lane.

    The operands are the first carried values, then the fixed inputs of the body. "item" nodes pick the results.
    """

    def __init__(self, body: Function) -> None:
        self.body, self.carried = body, len(body.outputs)

    def __str__(self) -> str:
        return f"loop {self.body.digest}"

    def rebuilt(self, args: list[Entry], rule: Rule) -> list[Entry]:
        return repeat(args[: self.carried], lambda carried: self.body([*carried, *args[self.carried :]], rule))


def repeat(first: Sequence[Entry], body: Callable[[list[Node]], Sequence[Entry]]) -> list[Entry]:
    """The results of a `Loop`. The body must leave the lanes that have finished as they are."""
    if not isinstance(first[0], Node) and not first[0]:
        return list(first)
    carried = Graph().inputs(len(first))
    function, fixed = split(carried, body(carried))
    node = apply(Loop(function.rebuilt()), *first, *fixed)
    return [apply("item", node, i) for i in range(len(first))]


def while_loop(first: Sequence[Entry], body: Callable[[list[Node]], Sequence[Entry]]) -> list[Entry]:
    """In each lane, `values = body(values)` while `values[0]` is set. No lane's result depends on another's."""

    def where_active(values: list[Node]) -> list[Entry]:
        return [select(values[0], new, old) for new, old in zip(body(values), values, strict=True)]

    return repeat(first, where_active)


def evaluate(nodes: Iterable[Node], values: dict[Node, Any]) -> None:
    """Add to `values` those of these nodes, by NumPy. Each is a number, or an array of one for each point."""
    with np.errstate(all="ignore"):
        for node in nodes:
            args = [values[a] if isinstance(a, Node) else a for a in node.args]
            if node.op == "vector":
                values[node] = np.stack(np.broadcast_arrays(*args), axis=-1)
            elif node.op == "dot":
                values[node] = np.vecdot(*args)
            elif node.op == "item":
                values[node] = args[0][args[1]]
            elif type(node.op) is Loop:
                values[node] = _run(node.op, args)
            else:
                values[node] = np.float64(ON_NUMBERS[node.op](*args))


def _run(loop: Loop, args: list[Any]) -> list[Any]:
    while np.any(args[0]):
        evaluate(loop.body.nodes, values := dict(zip(loop.body.inputs, args, strict=True)))
        args[: loop.carried] = [values[a] if isinstance(a, Node) else a for a in loop.body.outputs]
    return args[: loop.carried]
