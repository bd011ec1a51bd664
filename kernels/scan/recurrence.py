"""What a scan computes. For each trajectory:

    state = start(constants)
    at each step:    state, outputs = following(state, inputs, constants), outputs(state, inputs, constants)
    results(state, constants)

Constants, inputs, outputs and results come in named tables, each a list of a graph's entries.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from fastest.kernels.graph.function import Function
from fastest.kernels.graph.node import Entry, Graph, Node, is_exactly, ordered

Tables = dict[str, list[Entry]]
MOST_GUESSES = 12  # at which entries of the state stay zero; each is a pass over the graph


def entries(tables: Mapping[str, Sequence[Entry]]) -> list[Entry]:
    return [a for table in tables.values() for a in table]


def refilled(tables: Tables, values: Iterable[Entry]) -> Tables:
    """Tables of the same sizes, with the next of these values."""
    values = iter(values)
    return {name: [next(values) for _ in table] for name, table in tables.items()}


class Recurrence(NamedTuple):
    constants: Tables
    inputs: Tables
    state: list[Node]
    start: list[Entry]
    following: list[Entry]
    outputs: Tables
    results: Tables

    def with_sum(self, name: str, term: Entry) -> "Recurrence":
        """With a further result: the sum of `term` over the steps."""
        return self.carrying(total := Node("input"), 0.0, total + term)._replace(results=self.results | {name: [total]})

    def carrying(self, node: Node, start: Entry, following: Entry) -> "Recurrence":
        """With a further entry in the state."""
        return self._replace(
            state=[*self.state, node], start=[*self.start, start], following=[*self.following, following]
        )

    def pruned(self) -> "Recurrence":
        """Without the entries of the state that never reach an output or a result."""
        following = dict(zip(self.state, self.following, strict=True))
        needed, pending = set[Node](), entries(self.outputs) + entries(self.results)
        while new := ordered(pending, needed):
            needed.update(new)
            pending = [following[node] for node in new if node in following]
        kept = [i for i, node in enumerate(self.state) if node in needed]
        state, start, later = ([each[i] for i in kept] for each in (self.state, self.start, self.following))
        return self._replace(state=state, start=start, following=later)

    def rebuilt(self, known: Mapping[Node, Entry]) -> "Recurrence":
        """In a new graph, with some inputs replaced by numbers or by other inputs. Nothing is dropped."""
        leaves = [*entries(self.constants), *entries(self.inputs), *self.state]
        fresh = dict(zip(leaves, Graph().inputs(len(leaves)), strict=True))
        computed = [*self.start, *self.following, *entries(self.outputs), *entries(self.results)]
        given = (known.get(node, node) for node in leaves)
        found, new = iter(Function(leaves, computed)(fresh.get(a, a) for a in given)), iter(fresh.values())
        constants, inputs, state = refilled(self.constants, new), refilled(self.inputs, new), list(new)
        start, following = ([next(found) for _ in state] for _ in range(2))
        return Recurrence(
            constants, inputs, state, start, following, refilled(self.outputs, found), refilled(self.results, found)
        )

    def simplified(self) -> "Recurrence":
        """With the least state that gives the same bits.

        Entries with the same start and the same formula are one, as in a symmetric matrix. Those that start at zero
        and stay there are left out, as are the covariances between independent parts of a model.
        """
        now, first = self.pruned(), dict[tuple[Entry, Entry], Node]()
        pairs = zip(now.state, zip(now.start, now.following, strict=True), strict=True)
        twins = {node: first.setdefault(key, node) for node, key in pairs}
        now = now.rebuilt(twins).pruned()
        zeros = [i for i, a in enumerate(now.start) if is_exactly(a, 0)]
        for _ in range(MOST_GUESSES):
            if not zeros:
                break
            guess = now.rebuilt({now.state[i]: 0.0 for i in zeros})
            if (staying := [i for i in zeros if is_exactly(guess.following[i], 0)]) == zeros:
                return guess.pruned()
            zeros = staying
        return now
