"""The graph of what a function did with its arguments, along each of its branches."""

import dis
import functools
import inspect
import math
from collections.abc import Callable
from contextvars import ContextVar
from types import CodeType
from typing import NoReturn, TypeVar, cast

from fastest.kernels.graph.function import Function
from fastest.kernels.graph.node import Entry, Graph, Node, ordered
from fastest.kernels.graph.simplify import select

MOST_BRANCHES = 64
LONGEST = 2_000_000  # operations

Outcome = TypeVar("Outcome")
current: ContextVar["Tape | None"] = ContextVar("tape", default=None)  # the one that this thread is exploring


class Untraceable(Exception):
    """The message finishes the sentence "It cannot be compiled, because ..."."""

    line = ""  # of the user's code, if it is known: see `users_line`


@functools.lru_cache(maxsize=256)
def _has_handler(code: CodeType) -> bool:
    return dis.opmap["PUSH_EXC_INFO"] in code.co_code[::2]


def may_catch() -> bool:
    """Whether the code that is being traced has a `try` or a `with`, in a function that is running now."""
    frame, found = inspect.currentframe(), False
    while frame is not None and frame.f_code is not Tape.explore.__code__:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        found |= package not in ("fastest", "numpy") and _has_handler(frame.f_code)
        frame = frame.f_back
    return found and frame is not None


def merged(condition: Node, first: list[Entry], second: list[Entry]) -> list[Entry]:
    """The results of two branches as one."""
    return [select(condition, a, b) for a, b in zip(first, second, strict=True)]


class Tape(Graph):
    """With `patches`, functions are run in copies whose own arrays take tracers: see `patch_globals`.

    With `branches_on_masks`, each entry of a boolean array is decided as by an `if`, so that it can be an index.
    With `opens_arrays`, the arrays that a function captures take tracers too, so that it can write in their copies.
    """

    fuses = False  # that is left to `rounding.fused`, which knows what leads to a jump

    def __init__(self, patches: bool, branches_on_masks: bool = False, opens_arrays: bool = False) -> None:
        self.patches, self.branches_on_masks, self.opens_arrays = patches, branches_on_masks, opens_arrays
        self.refusal: Untraceable | None = None  # kept in case the function catches it
        self.depth = 0  # of the calls of `linearize` that are running
        self._taken: dict[Node, bool] = {}
        self._raised: Exception | None = None

    def captured(self, a: Entry) -> Entry:
        """A user's number is data, so that changing it compiles nothing. Zeros and ones shorten the graph instead."""
        if isinstance(a, Node) or a in (0.0, 1.0):
            return a
        return self.node("constant", float(a) if a == a else math.nan)  # one NaN, which a dict can find again

    def function(self, inputs: list[Node], outputs: list[Entry]) -> tuple[Function, tuple[float, ...]]:
        """The function of `inputs` and then of the captured numbers, and their values."""
        constants = [node for node in ordered(outputs, inputs) if node.op == "constant"]
        return Function([*inputs, *constants], outputs), tuple(node.args[0] for node in constants)

    @property
    def has_branched(self) -> bool:
        """In this run of the function."""
        return bool(self._taken)

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = Untraceable(reason)
        raise self.refusal

    def decide(self, condition: Node) -> bool:
        """The answer to an `if` in this run of the function."""
        if len(self._taken) >= MOST_BRANCHES:
            self.refuse("it has a loop whose length depends on its arguments, or too many branches")
        return self._taken.setdefault(condition, True)

    def raise_if(self, condition: Node, error: Exception) -> None:
        """Raise `error` on a branch of its own, as Python would, for the function to catch."""
        if self.decide(condition):
            self._raised = error
            raise error

    def _run(self, run: Callable[[], Outcome]) -> Outcome | None:
        token = current.set(self)
        try:
            result = run()
        except Exception as error:
            if error is not self._raised:
                raise
            result = None
        finally:
            current.reset(token)
        if self.refusal is not None:
            raise self.refusal
        return result

    def explore(self, run: Callable[[], Outcome], merge: Callable[[Node, Outcome, Outcome], Outcome]) -> Outcome:
        """`run` along every branch. The results are joined by `merge(condition, if_true, if_false)`.

        A branch that ends in the error of `raise_if` has no result, so the other one serves, with its NaN.
        """
        runs = 0

        def below(given: dict[Node, bool]) -> Outcome | None:
            nonlocal runs
            if (runs := runs + 1) > MOST_BRANCHES:
                self.refuse(f"it has more than {MOST_BRANCHES} branches; np.where has none")
            self._taken = taken = dict(given)
            result = self._run(run)
            while len(taken) > len(given):
                condition, _ = taken.popitem()
                other = below(taken | {condition: False})
                result = other if result is None else result if other is None else merge(condition, result, other)
            return result

        return cast(Outcome, below({}))
