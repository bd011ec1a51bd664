"""From a random function in NumPy to its graph.

In the trace each standard draw is a further argument, so the function is deterministic, and can be checked against
itself in Python. The samplers then take the places of those arguments. Draws are known by their position and their
law, so branches that exclude each other share their random numbers.
"""

import functools
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastest.kernels.graph.function import Function
from fastest.kernels.graph.node import Entry, Graph, Node, at_most, ordered
from fastest.kernels.graph.rounding import fused
from fastest.kernels.graph.simplify import select, simplified
from fastest.kernels.laws import LAWS
from fastest.kernels.scan.recurrence import entries
from fastest.kernels.steps.process import RandomFunction, RandomProgram
from fastest.process.generator import DOMAINS, FAULT_OF
from fastest.process.python import NumPySource, UserFunction
from fastest.recursive.layout import Widened
from fastest.recursive.python import Failed
from fastest.recursive.tracing import refusing
from fastest.tracing.attempts import first_that_works
from fastest.tracing.check import Trial, check, scattered
from fastest.tracing.tape import Tape, Untraceable, merged
from fastest.tracing.tracers import Traced, Tracer, operand

Slot: TypeAlias = tuple[int, str]  # how many draws came before, and the law
PROBES = 3


class Outcome(NamedTuple):
    results: list[Entry]  # the last is the fault
    draws: dict[Slot, list[Entry]]  # whether each is made, and its parameters


def _merged(condition: Node, first: Outcome, second: Outcome) -> Outcome:
    draws = {}
    for slot, found in (first.draws | second.draws).items():
        unmade = [0.0, *found[1:]]
        draws[slot] = merged(condition, first.draws.get(slot, unmade), second.draws.get(slot, unmade))
    return Outcome(merged(condition, first.results, second.results), draws)


class _Recorder:
    """The source of one run of a function. `inputs` are the nodes of the draws of all runs."""

    def __init__(self, tape: Tape, inputs: dict[Slot, Node]) -> None:
        self._tape, self._inputs = tape, inputs
        self.fault: Entry = 0.0
        self.draws: dict[Slot, list[Entry]] = {}

    def draw(self, law: str, *parameters: Traced) -> Traced:
        slot = len(self.draws), law
        self.draws[slot] = [1.0, *(self._tape.captured(operand(a)) for a in parameters)]
        node = self._inputs.setdefault(slot, *self._tape.inputs(1))
        return Tracer(node, np.int64 if law == "poisson" else np.float64)

    def require(self, domain: str, value: Traced) -> None:
        (_, low, high), a = DOMAINS[domain], operand(value)
        fault = select(at_most(low, a), select(at_most(a, high), 0.0, FAULT_OF[domain]), FAULT_OF[domain])
        if isinstance(fault, Node) or fault:
            self.fault = select(self.fault, self.fault, fault)


class _Replay(NumPySource):
    """A source of given draws, which keeps their parameters."""

    def __init__(self, values: dict[Slot, float]) -> None:
        super().__init__(0)
        self._values, self.draws = values, dict[Slot, list[float]]()

    def draw(self, law: str, *parameters: float) -> Any:
        if (slot := (len(self.draws), law)) not in self._values:
            raise Untraceable("it makes other draws than its trace does: is it random in another way?")
        self.draws[slot] = [1.0, *parameters]
        return (np.int64 if law == "poisson" else np.float64)(self._values[slot])


def _run(user: UserFunction, tape: Tape, given: dict[str, list[Node]], inputs: dict[Slot, Node]) -> Outcome:
    values, source = {name: leaf.tracers(given[name]) for name, leaf in user.given.items()}, _Recorder(tape, inputs)
    if "t" in values:
        values["t"] = Tracer(given["t"][0], int)
    result = user.call(values, source)
    with refusing():
        return Outcome([*user.result.entries(user.checked(result)), source.fault], source.draws)


def _trial(user: UserFunction, example: dict[str, np.ndarray], draws: dict[Slot, list[Entry]]) -> Trial:
    """A point holds the arguments, and then the draws."""
    near, source = np.concatenate([[], *(example[name] for name in user.given)]), NumPySource(0)
    leaves = [leaf for leaf in user.given.values() for _ in range(leaf.size)]

    def with_draws(points: np.ndarray) -> np.ndarray:
        rows = [[source.draw(law, *[2.0] * (len(a) - 1)) for _ in points.T] for (_, law), a in draws.items()]
        return np.vstack([points, *rows])

    def far(marks: np.ndarray, count: int) -> np.ndarray:
        points, chosen = scattered(near, marks, count)
        for i, leaf in enumerate(leaves):
            if leaf.kind in (np.int64, np.bool_):
                points[i, ::2] = chosen[i, ::2]  # a count is often tested for equality
                points[i] = points[i] > 0 if leaf.kind is np.bool_ else abs(np.rint(points[i]))
        return with_draws(points)

    def in_python(point: np.ndarray) -> np.ndarray | None:
        *given, values = np.split(point, np.cumsum([leaf.size for leaf in user.given.values()], dtype=int))
        replay = _Replay(dict(zip(draws, values, strict=True)))
        try:
            result = user.reals(dict(zip(user.given, given, strict=True)), replay)
        except (Failed, Widened, TypeError, ValueError) as error:
            if isinstance(error.__cause__, Untraceable):
                raise error.__cause__ from None
            return None
        made = [replay.draws.get(slot, [0.0, *[math.nan] * (len(a) - 1)]) for slot, a in draws.items()]
        return None if replay.fault else np.concatenate([result, [0.0], *made])

    probes = np.repeat(near[:, None], PROBES, axis=1)
    if user.name == "log_density" and user.given["y"].size > 1:
        probes[0, -1] = math.nan  # a step that is partly missing
    return Trial(with_draws(probes), far, in_python)


def _with_samplers(function: Function, arguments: int, results: int, draws: dict[Slot, list[Entry]]) -> RandomProgram:
    """`function` goes from the arguments, the draws and the constants to the results and the draws' parameters."""
    laws, graph = [LAWS[law] for _, law in draws], Graph()
    counts = sum(law.normals for law in laws), sum(law.words for law in laws)
    given, normals, words = (graph.inputs(count) for count in (arguments, *counts))
    slots = function.inputs[arguments : arguments + len(draws)]
    others = [node for node in function.inputs if node not in slots]
    constants = graph.inputs(len(others) - arguments)
    new: dict[Node, Entry] = dict(zip(others, [*given, *constants], strict=True))

    def rebuilt(wanted: list[Entry]) -> list[Entry]:
        nodes = ordered(wanted, new)
        new.update(zip(nodes, Function(new, nodes)(list(new.values()), simplified), strict=True))
        return [new[a] if isinstance(a, Node) else a for a in wanted]

    noise, parameters = (iter(normals), iter(words)), iter(function.outputs[results:])
    for slot, law, traced in zip(slots, laws, draws.values(), strict=True):
        new[slot] = law.drawn(*noise, *rebuilt([next(parameters) for _ in traced]))
    found = rebuilt(list(function.outputs[:results]))
    return RandomProgram.of(Function([*given, *normals, *words, *constants], found), *counts)


def _attempt(user: UserFunction, example: dict[str, np.ndarray], tape: Tape) -> RandomFunction:
    given, nodes = {name: tape.inputs(leaf.size) for name, leaf in user.given.items()}, dict[Slot, Node]()
    results, draws = tape.explore(functools.partial(_run, user, tape, given, nodes), _merged)
    draws = dict(sorted(draws.items()))
    inputs, wanted = (
        [*entries(given), *map(nodes.__getitem__, draws)],
        [*results, *(a for b in draws.values() for a in b)],
    )
    function, constants = tape.function(inputs, wanted)
    check(tape, inputs, wanted, _trial(user, example, draws))
    code = _with_samplers(fused(function), len(inputs) - len(draws), len(results), draws)
    return RandomFunction(code, np.array([*constants, 0.0]).reshape(1, -1, 1))


def traced(user: UserFunction, example: dict[str, np.ndarray]) -> RandomFunction:
    """Raises `Untraceable`, or `Widened` if on some branch the result is of a wider type."""
    return first_that_works(functools.partial(_attempt, user, example))
