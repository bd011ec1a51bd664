"""The errors that the library adds to Python's own."""

from contextvars import ContextVar


class EstimationError(ValueError):
    """A model turned out to be impossible while running. The message gives the step and the likely cause."""


# Whether a study is running. It counts the trajectories that diverge, so no block need warn of its own.
failures_are_counted = ContextVar("failures_are_counted", default=False)
