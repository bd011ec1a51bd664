"""Choosing how the kernels run a model's functions: on the lanes, interpreted, or in Python."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastest.core.errors import warn
from fastest.kernels.nonlinear.program import ModelFunction, Opaque, Program
from fastest.nonlinear.callback import Callback
from fastest.tracing.function import Probe, UserFunction
from fastest.tracing.tape import Untraceable
from fastest.tracing.trace import Trace, trace

UNROLLED_INSTRUCTIONS = 12_000  # more would take too long to compile


class Compiled(NamedTuple):
    functions: list[ModelFunction]
    large: bool
    callbacks: list[Callback]


class Compiler:
    """The functions are traced anew for each call, so a change in what they capture is always seen.

    `x` is a state at which they are defined, and `spread` the deviations that states have.
    """

    def __init__(self, users: Sequence[UserFunction], x: np.ndarray, spread: np.ndarray) -> None:
        self.users, self._x = users, x
        self._typical = np.where((x != 0) | (spread != 0), np.maximum(abs(x), spread), 1.0)
        self._known: dict[tuple[str, int], Trace | None] = {}  # None for what cannot be traced

    def _probes(self, user: UserFunction, t: np.ndarray, u: np.ndarray) -> list[Probe]:
        """The first point is one that the filter will meet, so an error there is raised."""
        first = Probe(self._x, t[0], u)
        user.value(*first)
        if user.jacobian is not None:
            user.slope(*first)
        normal, reach = np.random.default_rng(0).normal, np.where(self._x != 0, abs(self._x), self._typical)
        places = [(size, t[i * (len(t) - 1) // 3]) for i, size in enumerate((1e-4, 0.1, 0.5, 2.0))]
        return [first, *[Probe(normal(self._x, size * reach), at, normal(u, size)) for size, at in places]]

    def _traces(self, t: np.ndarray, u: np.ndarray) -> list[Trace | None]:
        reasons = []
        for user in self.users:
            key = user.name, len(u)
            if key in self._known and self._known[key] is None:
                continue
            probes = functools.partial(self._probes, user, t, u)
            try:
                self._known[key] = trace(user, len(u), probes, self._known.get(key))
            except Untraceable as reason:
                reasons.append((key, probes, f"{user.name} cannot be compiled, because {reason}{reason.line}"))
        for _, probes, _ in reasons:
            probes()  # a function that fails on numbers too is an error, not a slow one
        if reasons:
            self._known |= {key: None for key, *_ in reasons}
            warn(f"{'; '.join(text for *_, text in reasons)}. It is called in Python instead, which is far slower")
        return [self._known[user.name, len(u)] for user in self.users]

    def traced(self, user: UserFunction, t: np.ndarray, u: np.ndarray) -> ModelFunction:
        """Another function of the same states. It raises `Untraceable` if it has no trace."""
        return model_function(trace(user, len(u), functools.partial(self._probes, user, t, u), None))

    def program(self, name: str, u: np.ndarray) -> Program | None:
        """That of a function which has been compiled for inputs like `u`, unless it is called in Python."""
        return None if (found := self._known[name, len(u)]) is None else found.program

    def for_scan(self, t: np.ndarray, u: np.ndarray, is_eager: bool) -> tuple[list[ModelFunction], bool]:
        """For these times, and inputs like `u`. Also returns whether the step must run eagerly."""
        traces = self._traces(t, u)
        is_eager |= None in traces
        return [
            ModelFunction(Callback(user, len(u), self._typical), None)
            if found is None
            else model_function(found, is_eager)
            for user, found in zip(self.users, traces, strict=True)
        ], is_eager

    def for_particles(self, t: np.ndarray, u: np.ndarray, large: bool) -> Compiled:
        traces = self._traces(t, u)
        large = large or sum(found.program.size for found in traces if found) > UNROLLED_INSTRUCTIONS
        functions, callbacks = [], []
        for user, found in zip(self.users, traces, strict=True):
            if found is None:
                callbacks.append(Callback(user, len(u), self._typical))
                code, address = Opaque(user.rows), np.array([[[callbacks[-1].address]]], np.uint64).view(float)
                functions.append(ModelFunction(code.table if large else code, address))
            else:
                functions.append(model_function(found, large))
        return Compiled(functions, large, callbacks)


def model_function(found: Trace, is_interpreted: bool = False) -> ModelFunction:
    code = found.program.table if is_interpreted else found.program
    return ModelFunction(code, np.array(found.constants).reshape(1, -1, 1))
