"""The quick likelihood of seasonal ARMA models, for series without gaps. One compiled step serves many orders."""

from collections.abc import Sequence

import numpy as np

from fastest.fitting.moments import has_gaps, left_aligned, lengths_of
from fastest.fitting.objective import Objective, Report
from fastest.kernels.scan.gradient import BoundGradient
from fastest.kernels.steps import arma
from fastest.kernels.steps.arma import Shape

ORDER = 5  # lower ones share its step
# The start of the recursion has operations in proportion to the square of the states, and they must be compiled.
MOST_STATES, MOST_INPUTS = 60, 50


def shape_of(orders: Sequence[int], period: int, inputs: int) -> Shape | None:
    """The step for the orders (p, q, P, Q), unless it would be too large."""
    p, q, P, Q = orders
    shape = Shape(max(p, q, ORDER), max(P, Q), period if P + Q else 0, inputs)
    return shape if shape.states <= MOST_STATES and inputs <= MOST_INPUTS else None


def columns_of(shape: Shape, has_mean: bool, orders: np.ndarray) -> np.ndarray:
    """For each row (p, q, P, Q), where the parameters are in the step's table. All rows have the same sum."""
    *firsts, last = shape.firsts
    places = np.arange(last + 1)
    is_used = (places >= (not has_mean)) & (places < firsts[0]) | (places == last)
    for first, order in zip(firsts, orders.T, strict=True):
        is_used = is_used | (places >= first) & (places < first + order[:, None])
    return is_used.nonzero()[1].reshape(len(orders), -1)


class ArmaFunction:
    """A `Function` of the points of an ARMA family's region. `columns` has a row for each series, or one for all.

    y is (series, T), and u is (series or 1, T, inputs). A value is NaN if the recursion would lose too many digits.
    """

    def __init__(self, shape: Shape, columns: np.ndarray, y: np.ndarray, u: np.ndarray | None) -> None:
        y, u = left_aligned(y, u)
        tables = {"y": np.ascontiguousarray(y)[..., None]} | ({} if u is None else {"u": np.ascontiguousarray(u)})
        self._gradient = BoundGradient(arma.gradient(shape), "params", tables, lengths_of(y))
        self._columns, self._size = np.broadcast_to(columns, (len(y), columns.shape[1])), shape.firsts[-1] + 1

    def choose(self, series: np.ndarray) -> None:
        self._gradient.choose(series)
        self._places = self._columns[series] + self._size * np.arange(len(series))[:, None]

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = np.zeros((len(x), self._size))
        table.put(self._places, x)
        loglik, gradient = self._gradient(table)
        return -loglik, -gradient.take(self._places)


class QuickObjective:
    """An `Objective` that turns to the `general` one for a series with gaps, and where an `ArmaFunction` is NaN."""

    def __init__(
        self, shape: Shape, columns: np.ndarray, y: np.ndarray, u: np.ndarray | None, general: Objective
    ) -> None:
        self._has_gaps = has_gaps(y)
        self._quick, self._general = ArmaFunction(shape, columns, y, u), general

    def choose(self, series: np.ndarray) -> None:
        self._series, self._whole = series, np.flatnonzero(~self._has_gaps[series])
        self._quick.choose(series[self._whole])

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, g = np.full(len(x), np.nan), np.empty(x.shape)
        f[self._whole], g[self._whole] = self._quick(x[self._whole])
        if len(others := np.flatnonzero(np.isnan(f))):
            self._general.choose(self._series[others])
            f[others], g[others] = self._general(x[others])
        return f, g

    def report(self, x: np.ndarray) -> Report:
        self._general.choose(self._series)
        return self._general.report(x)
