"""What the exact-gradient search needs from a kind of model."""

from typing import NamedTuple, Protocol

import numpy as np

from fastest.kernels.fitting.bounds import BoundsTransform


class Report(NamedTuple):
    """A row for each point at which a search has ended."""

    params: np.ndarray  # all that `build` takes, the fixed ones too
    jacobian: np.ndarray  # (points, params, coordinates): their derivatives by x, for the standard errors
    loglik: np.ndarray
    is_accurate: np.ndarray  # false if the gradient has lost so many digits that it cannot show a maximum
    needs_check: np.ndarray  # true if `loglik` may differ from that of the model which `build` returns


class Function(Protocol):
    """A function to minimise for each of some series. One thread uses it."""

    def choose(self, series: np.ndarray) -> None:
        """From now on, row i of x belongs to this objective's series number `series[i]`. Numbers may repeat."""

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and their gradients by x, in new C-ordered arrays. Without a model a value is inf or NaN."""


class Objective(Function, Protocol):
    """Minus the log-likelihood of each series, at points x of a `Region`.

    The sum over several series, for a pooled fit, is an objective with a single series.
    """

    def report(self, x: np.ndarray) -> Report: ...


class Task(NamedTuple):
    """Some series to fit, each by itself."""

    objective: Objective
    rows: np.ndarray  # for each of the objective's series, its row in the fleet
    starts: np.ndarray  # (starts, series, coordinates)
    varies: np.ndarray  # false for a constant series, whose maximum is soon found or does not exist
    wider: BoundsTransform | None = None  # for a second search, where a bound is only a margin for rounding


class Cost(NamedTuple):
    """Of one series, roughly. It decides how a fleet is divided among threads."""

    nanoseconds: float  # for one evaluation
    floats: int  # that the objective holds
    width: int  # the series that it evaluates at once


def varies(y: np.ndarray) -> np.ndarray:
    """Whether each series, along the first axis, has two different values."""
    y = y.reshape(len(y), -1)
    return np.fmax.reduce(y, axis=1, initial=-np.inf) > np.fmin.reduce(y, axis=1, initial=np.inf)
