"""The record of what a function did with its arguments, along each of its branches."""

from collections.abc import Callable
from typing import Any, NoReturn

from fastest.kernels.nonlinear.program import CONSTANT, LITERAL, Instruction

MOST_BRANCHES = 64
LONGEST = 500_000  # instructions


class Untraceable(Exception):
    """The message finishes the sentence "It cannot be compiled, because ..."."""


class Tape:
    """Equal instructions are recorded once. Numbers are set apart as `constants`, unless that is None."""

    def __init__(self, constants: list[float] | None) -> None:
        self.constants = constants
        self.positions: dict[Instruction, int] = {}  # in the order of execution
        self.refusal: Untraceable | None = None  # kept in case the function catches it
        self._numbers: dict[float, int] = {}
        self._taken: dict[int, bool] = {}

    def record(self, *instruction: Any) -> int:
        if len(self.positions) > LONGEST:
            self.refuse(f"it takes more than {LONGEST:,} operations")
        return self.positions.setdefault(instruction, len(self.positions))

    def number(self, value: float) -> int:
        """Zeros and ones belong to the program, whose algebra they shorten."""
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

    def explore(self, run: Callable[[], Any], merge: Callable[[int, Any, Any], Any]) -> Any:
        """`run` along every branch. The results are joined by `merge(condition, if_true, if_false)`."""
        runs = 0

        def below(given: dict[int, bool]) -> Any:
            nonlocal runs
            if (runs := runs + 1) > MOST_BRANCHES:
                self.refuse(f"it has more than {MOST_BRANCHES} branches; np.where has none")
            self._taken = taken = dict(given)
            result = run()
            if self.refusal is not None:
                raise self.refusal
            while len(taken) > len(given):
                condition, _ = taken.popitem()
                result = merge(condition, result, below(taken | {condition: False}))
            return result

        return below({})
