"""What the exact-gradient search needs from a kind of model."""

from typing import Any, NamedTuple, Protocol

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


class Summed:
    """An `Objective` with one series: the sum over all `count` of another's."""

    def __init__(self, objective: Objective, count: int) -> None:
        self._objective, self._count, self._points = objective, count, -1

    def choose(self, series: np.ndarray) -> None:
        pass

    def _each(self, x: np.ndarray) -> np.ndarray:
        """Each point for each series."""
        if self._points != len(x):
            self._points = len(x)
            self._objective.choose(np.tile(np.arange(self._count), len(x)))
        return x.repeat(self._count, axis=0)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, g = self._objective(self._each(x))
        return f.reshape(len(x), self._count).sum(axis=1), g.reshape(len(x), self._count, x.shape[1]).sum(axis=1)

    def report(self, x: np.ndarray) -> Report:
        params, jacobian, *others = self._objective.report(self._each(x))
        by_series: list[Any] = [a.reshape(len(x), self._count) for a in others]
        loglik, is_accurate, needs_check = by_series
        first = slice(None, None, self._count)
        return Report(
            params[first], jacobian[first], loglik.sum(axis=1), is_accurate.all(axis=1), needs_check.any(axis=1)
        )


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
