"""Calling a step in Python: to learn what it returns, to check its trace, and to run one that cannot be traced."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastest.core import differences
from fastest.core.errors import Status
from fastest.kernels.base import threads
from fastest.recursive.call import Call, Tables, U, Y
from fastest.recursive.layout import Layout, Leaf, Tree, Widened, changed
from fastest.tracing.attempts import users_line

TRIED = 8  # trajectories, for one whose first step has a result


class Failed(Exception):
    """The numbers of one trajectory have no result, as a singular matrix has no inverse."""


class Layouts(NamedTuple):
    state: Layout
    outputs: Layout  # a dict of leaves

    @property
    def named(self) -> dict[str, Leaf]:
        return {key: member.members for key, member in self.outputs.members}

    def widened(self, name: str, new: Leaf) -> "Layouts":
        return Layouts(*[a.with_leaves(new if label == name else leaf for label, leaf in a.leaves()) for a in self])


def unpacked(result: Any) -> tuple[Tree, Mapping[str, Any]]:
    if not isinstance(result, tuple | list) or len(result) != 2 or not isinstance(result[1], Mapping):
        got = f"({', '.join(type(a).__name__ for a in result)})" if isinstance(result, tuple) else type(result).__name__
        raise TypeError(f"step must return the pair (next state, a dict of outputs); got {got}")
    return result[0], result[1]


@contextlib.contextmanager
def blaming(name: str, t: int | None = None) -> Iterator[None]:
    """Errors of the user's function show its line. Those that compiled code gives as NaN fail one trajectory."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        hint = "; if it needs inputs, pass u=" * (t is not None and "'NoneType'" in str(error))
        text = f"{name} raised {type(error).__name__}{users_line(error)}{f', at t = {t}' * bool(t)}: {error}{hint}"
        is_singular = isinstance(error, np.linalg.LinAlgError) and "dimension" not in str(error)
        is_lost = isinstance(error, ValueError) and any(a in str(error) for a in ("math domain", "NaN"))
        if is_singular or is_lost or isinstance(error, ArithmeticError):
            raise Failed(text) from error
        raise (TypeError if isinstance(error, TypeError) else ValueError)(text) from error


def _values(call: Call, row: Tables) -> dict[str, Any]:
    """The user's functions get copies, which they may change."""
    return {name: leaf.values(row[name].copy()) for name, leaf in call.signature.leaves().items()}


def start_of(call: Call, row: Tables) -> Tree:
    if not callable(call.start):
        return call.start
    with blaming("start"):
        return call.start(**call.signature.keywords(_values(call, row), at_start=True))


def step_of(call: Call, state: Tree, t: int, row: Tables) -> tuple[Tree, Mapping[str, Any]]:
    values = _values(call, row)
    with blaming("step", t):
        result = call.step(state, values[Y], t, values.get(U), **call.signature.keywords(values))
    return unpacked(result)


def _first_step(call: Call, row: Tables) -> Layouts:
    """A whole number in the start stays one only if the step keeps it so."""
    state = Layout.of("state", start := start_of(call, row))
    while True:
        following, outputs = step_of(call, state.values(state.reals(start)), 0, row)
        leaves = []
        for (name, old), value in zip(state.leaves(), state.flattened(following), strict=True):
            if not old.is_like(new := Leaf.of(name, value)):
                raise changed(name, old, new)
            leaves.append(old.widened(new))
        if (widened := state.with_leaves(iter(leaves))) == state:
            members = [(key, f"output {key!r}", value) for key, value in outputs.items()]
            found = tuple((key, Layout(name, None, Leaf.of(name, value))) for key, name, value in members)
            return Layouts(state, Layout("the outputs", dict, found))
        state = widened


def sample_rows(call: Call) -> Iterator[list[Tables]]:
    """For a few trajectories, some early steps that have no gap. Ones stand in for data that are not there."""
    ones = {name: np.ones(leaf.size) for name, leaf in call.signature.leaves().items()}
    ones |= {name: t[0] for name, t in call.tables.items() if t.ndim == 2 and len(t)}
    tried = TRIED if call.trajectories and call.steps else 0
    for i in np.unique(np.linspace(0, call.trajectories - 1, tried, dtype=int)):
        observed = np.flatnonzero(np.isfinite(call.tables[Y][i % len(call.tables[Y]), :1000]).all(axis=1))
        yield [call.row(i, k) for k in observed[:3]] or [call.row(i, 0) | {Y: ones[Y]}]
    yield [ones]


def survey(call: Call) -> tuple[Layouts, list[Tables]]:
    """What the step returns, and some rows on which it works."""
    failures = []
    for rows in sample_rows(call):
        try:
            return _first_step(call, rows[0]), rows
        except Failed as failure:
            failures.append(failure)
    raise ValueError(*failures[0].args) from failures[0].__cause__


class PythonStep:
    """It has the methods of a `CompiledStep`."""

    def __init__(self, layouts: Layouts) -> None:
        self.layouts = layouts

    def _trajectory(self, call: Call, i: int, outputs: Tables, now: np.ndarray | None) -> np.ndarray:
        """Fill row i of the tables, and return the last state. It goes on from `now`, if that is given."""
        if np.isinf(call.tables[Y][i % len(call.tables[Y])]).any():
            raise Failed("y is infinite")
        layout = self.layouts.state
        now = layout.reals(start_of(call, call.row(i, 0))) if now is None else now
        for k in range(call.steps):
            threads.check_halt()
            following, found = step_of(call, layout.values(now), call.first + k, call.row(i, k))
            now = layout.reals(following)
            for name, (leaf, value) in zip(self.layouts.named, self.layouts.outputs.checked(found), strict=True):
                if name in outputs:
                    outputs[name][i, k] = leaf.reals(value)
        return now

    def run(self, call: Call, outputs: Tables, state: np.ndarray | None = None) -> Status:
        status, i = {}, 0
        while i < call.trajectories and call.steps:
            for table in outputs.values():
                table[i] = np.nan
            try:
                last = self._trajectory(call, i, outputs, state[i] if call.first and state is not None else None)
                if not all(np.isfinite(a).all() for a in [last, *(table[i] for table in outputs.values())]):
                    status[i] = ""
            except Failed as failure:
                last, status[i] = np.full(self.layouts.state.size, np.nan), str(failure)
            except Widened as widened:
                self.layouts = self.layouts.widened(*widened.args)
                continue
            if state is not None:
                state[i] = last
            i += 1
        return status

    def loglik(self, call: Call, total: np.ndarray) -> None:
        self.run(call, {"loglik": (terms := np.empty((call.trajectories, call.steps, 1)))})
        total[...] = terms.sum(axis=1)

    def _loglik_with(self, call: Call, name: str, values: np.ndarray) -> np.ndarray:
        """Of one trajectory, with other values in one table."""
        params = [p._replace(leaf=p.leaf.inexact) if name in p.tables else p for p in call.signature.params]
        tables, total = call.tables | {name: values.reshape(call.tables[name].shape)}, np.empty((1, 1))
        try:
            self.loglik(call._replace(tables=tables, signature=call.signature._replace(params=tuple(params))), total)
        except (TypeError, ValueError):  # a count cannot move, and has the slope zero
            if call.signature.leaves()[name].kind is not np.int64:
                raise
            self.loglik(call, total)
        return total[0]

    def gradient(self, call: Call, total: np.ndarray, gradients: Tables) -> None:
        """By differences."""
        self.loglik(call, total)
        for i, name in itertools.product(range(call.trajectories), gradients):
            moved = functools.partial(self._loglik_with, own := call.alone(i), name)
            gradients[name][i].flat = differences.jacobian(moved, own.tables[name].ravel(), total[i])


def results(call: Call, layouts: Layouts, state: np.ndarray, t: int, row: Tables) -> Sequence[np.ndarray]:
    """The start, the next state and the outputs, in real numbers."""
    following, outputs = step_of(call, layouts.state.values(state), t, row)
    return layouts.state.reals(start_of(call, row)), layouts.state.reals(following), layouts.outputs.reals(outputs)
