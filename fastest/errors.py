"""The errors that the library adds to Python's own."""

from contextvars import ContextVar

import numpy as np


class EstimationError(ValueError):
    """A model turned out to be impossible while running. The message gives the step and the likely cause."""


# Whether a study is running. It counts the trajectories that diverge, so no block need warn of its own.
failures_are_counted = ContextVar("failures_are_counted", default=False)


def _overflow(*_: object) -> None:
    raise EstimationError("a product of the arguments overflows float64: use other units")


# A decorator for NumPy code on users' numbers, which would otherwise warn and go on with infinities.
refusing_overflow = np.errstate(over="call", under="ignore", call=_overflow)
