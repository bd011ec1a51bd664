"""The record of what a function did with its arguments, along each of its branches."""

import dis
import functools
import inspect
import math
from collections.abc import Callable
from types import CodeType
from typing import NoReturn, TypeVar, cast

from fastest.kernels.nonlinear.program import CONSTANT, LITERAL, Instruction

MOST_BRANCHES = 64
LONGEST = 500_000  # instructions

Outcome = TypeVar("Outcome")


class Untraceable(Exception):
    """The message finishes the sentence "It cannot be compiled, because ..."."""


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


class Tape:
    """Equal instructions are recorded once. Numbers are set apart as `constants`, unless that is None."""

    def __init__(self, constants: list[float] | None) -> None:
        self.constants = constants
        self.positions: dict[Instruction, int] = {}  # in the order of execution
        self.refusal: Untraceable | None = None  # kept in case the function catches it
        self._numbers: dict[float, int] = {}
        self._taken: dict[int, bool] = {}
        self._raised: Exception | None = None

    def record(self, *instruction: float) -> int:
        if len(self.positions) > LONGEST:
            self.refuse(f"it takes more than {LONGEST:,} operations")
        return self.positions.setdefault(instruction, len(self.positions))

    def number(self, value: float) -> int:
        """Zeros and ones belong to the program, whose algebra they shorten."""
        value = value if value == value else math.nan  # one NaN, which a dict can find again
        if self.constants is None or value in (0.0, 1.0):
            return self.record(LITERAL, float(value))
        if value not in self._numbers:
            self._numbers[value] = self.record(CONSTANT, len(self.constants))
            self.constants.append(value)
        return self._numbers[value]

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = Untraceable(reason)
        raise self.refusal

    def decide(self, condition: int) -> bool:
        """The answer to an `if` in this run of the function."""
        if len(self._taken) >= MOST_BRANCHES:
            self.refuse("it has a loop whose length depends on its arguments, or too many branches")
        return self._taken.setdefault(condition, True)

    def raise_if(self, condition: int, error: Exception) -> None:
        """Raise `error` on a branch of its own, as Python would, for the function to catch."""
        if self.decide(condition):
            self._raised = error
            raise error

    def _run(self, run: Callable[[], Outcome]) -> Outcome | None:
        try:
            result = run()
        except Exception as error:
            if error is not self._raised:
                raise
            result = None
        if self.refusal is not None:
            raise self.refusal
        return result

    def explore(self, run: Callable[[], Outcome], merge: Callable[[int, Outcome, Outcome], Outcome]) -> Outcome:
        """`run` along every branch. The results are joined by `merge(condition, if_true, if_false)`.

        A branch that ends in the error of `raise_if` has no result, so the other one serves, with its NaN.
        """
        runs = 0

        def below(given: dict[int, bool]) -> Outcome | None:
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
