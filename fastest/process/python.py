"""Calling a process's functions in Python: to learn what they return, and to simulate one that cannot be traced."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastest.core.arguments import Arguments
from fastest.kernels.base import threads
from fastest.kernels.steps.process import FAULTS, NOT_FINITE
from fastest.process.generator import DOMAINS, FAULT_OF, Generator, Source
from fastest.recursive.layout import Leaf, Widened
from fastest.recursive.python import Failed, blaming
from fastest.tracing.attempts import prepared

TRIED = 8  # trajectories, for one whose first step has a result
SIGNATURES = {
    "start": ("rng",),
    "move": ("x", "t", "u", "rng"),
    "observe": ("x", "t", "u", "rng"),
    "signal": ("x",),
    "log_density": ("y", "x", "t", "u"),
}


class NumPySource:
    """After an invalid argument it gives zeros."""

    def __init__(self, *seed: int) -> None:
        self._rng, self.fault = np.random.default_rng(seed), 0.0

    def draw(self, law: str, *parameters: float) -> Any:
        value = 0 if self.fault else getattr(self._rng, law)(*parameters)
        return np.int64(value) if law == "poisson" else np.float64(value)

    def require(self, domain: str, value: float) -> None:
        _, low, high = DOMAINS[domain]
        self.fault = self.fault or (0.0 if low <= value <= high else FAULT_OF[domain])


class UserFunction(NamedTuple):
    """One of the `SIGNATURES`, with the shapes and types of its arguments and of its result."""

    name: str
    function: Callable[..., Any]
    given: dict[str, Leaf]  # without a u that is None
    result: Leaf

    def call(self, values: Arguments, source: Source | None) -> Any:
        values = values | {"rng": source and Generator(source)}
        return prepared(self.function)(*(values.get(name) for name in SIGNATURES[self.name]))

    def checked(self, value: Any) -> Any:
        """Raises `Widened` if whole numbers have become real ones."""
        if self.result.holds(found := Leaf.of(f"the result of {self.name}", value)):
            return value
        if self.result.shape == found.shape:
            raise Widened(self.name, found)
        what = "the state that start gives" if self.name == "move" else "its first result"
        raise ValueError(f"{self.name} must return {self.result}, like {what}; got {found}")

    def reals(self, given: dict[str, np.ndarray], source: Source | None) -> np.ndarray:
        """The function gets copies, which it may change."""
        values = {name: leaf.values(given[name].copy()) for name, leaf in self.given.items()}
        with blaming(self.name, int(given["t"][0]) if "t" in self.given else None):
            result = self.call(values, source)
        return self.result.reals(self.checked(result))


class Survey(NamedTuple):
    """The functions by name, and arguments at which they work, in real numbers."""

    functions: dict[str, UserFunction]
    example: dict[str, np.ndarray]


def _leaf(name: str, value: Any) -> Leaf:
    leaf = Leaf.of(f"the result of {name}", value)
    if name == "log_density" and (leaf.size != 1 or leaf.kind is np.complex128):
        raise ValueError(f"log_density must return one real number, the sum over the sensors; got {leaf}")
    if len(leaf.shape) > 1 or not leaf.size:
        raise ValueError(f"{name} must return a number or a vector; got shape {leaf.shape}")
    return leaf


def _first_step(given: Arguments, u: np.ndarray | None, widened: dict[str, Leaf], source: Source) -> Survey:
    leaves, example = {"t": Leaf((), np.int64)}, {"t": np.zeros(1)}
    if u is not None:
        leaves["u"], example["u"] = Leaf(u.shape, np.float64), u
    functions: dict[str, UserFunction] = {}
    for name, function in given.items():
        own = {key: leaves[key] for key in SIGNATURES[name] if key in leaves}
        user = UserFunction(name, function, own, leaves["t"])
        with blaming(name, 0 if "t" in own else None):
            result = user.call({key: leaf.values(example[key].copy()) for key, leaf in own.items()}, source)
        leaf = _leaf(name, result)
        leaf = leaves["x"] if name == "move" else widened.get(name, leaf if name == "start" else leaf.inexact)
        functions[name] = user = user._replace(result=leaf)
        reals = leaf.reals(user.checked(result))
        if key := {"start": "x", "observe": "y"}.get(name):
            leaves[key], example[key] = leaf, reals
    return Survey(functions, example)


def survey(given: Arguments, u: np.ndarray | None, widened: dict[str, Leaf]) -> Survey:
    """`widened` has the results, by function, that are known to be wider than the first step shows."""
    failures = []
    for seed in range(TRIED):
        try:
            return _first_step(given, u, widened, NumPySource(seed))
        except Failed as failure:
            failures.append(failure)
    raise ValueError(*failures[0].args) from failures[0].__cause__


def simulate(
    functions: dict[str, UserFunction], seed: tuple[int, int], u: np.ndarray | None, signal: np.ndarray, y: np.ndarray
) -> float:
    """Fill the rows of one trajectory, and return its status."""
    source, k = NumPySource(*seed), 0
    signal[...] = y[...] = math.nan
    try:
        now = {"x": functions["start"].reals({}, source)}
        for k in range(len(y)):
            threads.check_halt()
            now |= {"t": np.array([k], float)} | ({} if u is None else {"u": u[k]})
            z, seen = (functions[name].reals(now, source) for name in ("signal", "observe"))
            if source.fault or not np.isfinite(z).all() or np.isinf(seen).any():
                return (source.fault or NOT_FINITE) + FAULTS * k
            signal[k], y[k] = z, seen
            if k + 1 < len(y):
                now["x"] = functions["move"].reals(now, source)
                if source.fault:
                    return source.fault + FAULTS * k
    except Failed:
        return (source.fault or NOT_FINITE) + FAULTS * k
    return 0.0
