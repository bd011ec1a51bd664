"""The library's own error, its warnings, and the status of a batch."""

import collections
import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeAlias, TypeVar

import numpy as np

# The cause of each failure, by trajectory. A trajectory that is not in it has succeeded.
Status: TypeAlias = dict[int, str]
Naming: TypeAlias = Callable[[int], str]  # what a message calls a trajectory
Value = TypeVar("Value")


class EstimationError(ValueError):
    """A model turned out to be impossible while running. The message gives the trajectory, the step and the cause."""

    __module__ = "fastest"  # in tracebacks and pickles


# Whether a study is running. It counts the trajectories that diverge, so no block need warn of its own.
failures_are_counted = ContextVar("failures_are_counted", default=False)

# While a study runs an estimator, each particle filter adds to this list a mask of the trajectories that collapsed.
collapses: ContextVar[list[np.ndarray] | None] = ContextVar("collapses", default=None)

# While one part of a panel runs, its failures are put here, to be told once for the whole.
gathered: ContextVar[Status | None] = ContextVar("gathered", default=None)

# Whether a search is trying parameters, during which the library's warnings are silenced.
is_muted = ContextVar("is_muted", default=False)


@contextlib.contextmanager
def setting(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    """Set a variable for this thread, within a `with` block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def warn(message: str) -> None:
    """A `RuntimeWarning` that points at the caller of the library."""
    if is_muted.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and str(frame.f_globals.get("__name__")).startswith("fastest."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def and_more(count: int) -> str:
    """What follows the first of so many in a message."""
    return f" and {count - 1:,} more" if count > 1 else ""


def is_gathered(status: Status) -> bool:
    """Whether these failures have been kept, for the caller to tell."""
    if (kept := gathered.get()) is not None:
        kept |= status
    return kept is not None


def first_failure(status: Status, is_batch: bool = True, name: Naming = "trajectory {}".format) -> EstimationError:
    """The error for the first failed trajectory. A cause may hold the placeholder `{trajectory}`."""
    cause = status[first := min(status)]
    if "{trajectory}" in cause:
        return EstimationError(cause.replace("{trajectory}", name(first)))
    return EstimationError(f"in {name(first)}{and_more(len(status))}, " * is_batch + cause)


def warn_of_failures(status: Status, count: int, name: Naming = "number {}".format) -> None:
    if status and not failures_are_counted.get():
        tally = collections.Counter(status.values())
        causes = "; ".join(f"in {n:,}, " * (n < len(status)) + cause for cause, n in sorted(tally.most_common(4)))
        warn(
            f"{len(status):,} of {count:,} trajectories diverged and are NaN from there on, first among them "
            f"{name(min(status))}: {causes}"
        )


def _overflow(*_: object) -> None:
    raise EstimationError("a product of the arguments overflows float64: use other units")


# A decorator for NumPy code on users' numbers, which would otherwise warn and go on with infinities.
refusing_overflow = np.errstate(over="call", under="ignore", call=_overflow)
