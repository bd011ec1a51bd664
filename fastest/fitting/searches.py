"""Running many searches at once. Each round evaluates all that are still going, in one call of the objective."""

import numpy as np

from fastest.fitting.objective import Function
from fastest.kernels.fitting.bounds import BoundsTransform, constrain
from fastest.kernels.fitting.descent import advance
from fastest.kernels.fitting.state import BAD_START, CONVERGED, Search, new_searches

TIE = 1e-4  # a search that has converged beats one that is only so much lower


def constrained(transform: BoundsTransform, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x and dx/dz."""
    x, slope = np.empty(z.shape), np.empty(z.shape)
    constrain(transform, z, x, slope)
    return x, slope


class Unconstrained:
    """The objective in the coordinates z."""

    def __init__(self, objective: Function, transform: BoundsTransform) -> None:
        self.objective, self.transform = objective, transform

    def choose(self, series: np.ndarray) -> None:
        self.objective.choose(series)

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, slope = constrained(self.transform, z)
        f, g = self.objective(x)
        return f, g * slope


class Rotated:
    """The objective of some `series`, each in coordinates w of its own: z = origin + w axes."""

    def __init__(self, function: Unconstrained, series: np.ndarray, origin: np.ndarray, axes: np.ndarray) -> None:
        self.transform, self._function, self._all = function.transform, function, (series, origin, axes)

    def choose(self, series: np.ndarray) -> None:
        chosen, self._origin, self._axes = (a[series] for a in self._all)
        self._function.choose(chosen)

    def __call__(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, g = self._function(self._origin + (w[:, None] @ self._axes)[:, 0])
        return f, np.vecdot(self._axes, g[:, None])


def has_converged(searches: Search) -> np.ndarray:
    return searches.scalars["phase"] == CONVERGED


def rows_of(searches: Search, rows: np.ndarray) -> Search:
    return Search(*[field[rows] for field in searches])


def assign(searches: Search, rows: np.ndarray, new: Search) -> None:
    for field, values in zip(searches, new, strict=True):
        field[rows] = values


def descend(
    function: Unconstrained | Rotated,
    series: np.ndarray,
    z: np.ndarray,
    budget: np.ndarray,
) -> Search:
    """For each of these series, the best of the searches from z, (starts, series, coordinates), where NaN is no start.

    `budget` has each series' limit on the evaluations of one search.
    """
    count, p = z.shape[1:]
    searches = new_searches(z.reshape(-1, p), np.tile(budget, len(z)))
    searches.scalars["phase"][np.isnan(searches.z).any(axis=1)] = BAD_START
    active, going, work = np.flatnonzero(searches.scalars["phase"] < CONVERGED), 0, np.empty((3, p, p))
    while len(active):
        if going != len(active):
            function.choose(series[active % count])
        going, found = len(active), function(searches.trial[active])
        active = active[: advance(searches, count, active, function.transform.shape, found, work)]
    if len(searches.z) == count:
        return searches
    score = (searches.scalars["f"] - TIE * has_converged(searches)).reshape(-1, count)
    first = (score <= score.min(axis=0) + TIE / 100).argmax(axis=0)  # rounding does not choose among equal maxima
    return rows_of(searches, first * count + np.arange(count))
