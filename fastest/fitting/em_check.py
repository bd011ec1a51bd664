"""Whether EM has ended at a maximum. Its own steps cannot tell: they may be tiny however steep the likelihood is."""

from collections.abc import Callable

import numpy as np

from fastest.fitting.region import bounds_transform
from fastest.fitting.searches import Unconstrained, descend
from fastest.statespace.slots import COVARIANCES, Tables

MOST_COORDINATES = 48  # beyond so many, neighbouring entries move together
# The log-likelihoods of some models, given by their numbers and their free tables, and the gradients by those tables.
Evaluate = Callable[[np.ndarray, Tables], tuple[np.ndarray, Tables]]


class FreeEntries:
    """A `Function` whose coordinates are changes to the free entries, each along its own EM step.

    A covariance Q becomes (I + E) Q (I + E)ᵀ, so it stays valid, and keeps its rank.
    """

    def __init__(self, evaluate: Evaluate, tables: Tables, steps: Tables, free: Tables) -> None:
        self._evaluate, self._tables = evaluate, tables
        self._masks = {name: np.tril(mask) if name in COVARIANCES else mask for name, mask in free.items()}
        self._directions = self._packed(steps)
        self._directions[~np.isfinite(self._directions)] = 0.0
        entries = self._directions.shape[1]
        self.size = min(entries, MOST_COORDINATES)
        self._coordinate = np.arange(entries) * self.size // entries

    def _packed(self, tables: Tables) -> np.ndarray:
        return np.hstack([tables[name][:, 0][:, mask] for name, mask in self._masks.items()])

    def choose(self, series: np.ndarray) -> None:
        self._series = series

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        directions, tables, factors, first = self._directions[self._series], {}, {}, 0
        changes = x[:, self._coordinate] * directions
        for name, mask in self._masks.items():
            table = self._tables[name][self._series]
            change = np.zeros(table.shape)
            change[:, 0, mask], first = changes[:, first : first + mask.sum()], first + mask.sum()
            if name in COVARIANCES:
                factor = np.eye(len(mask)) + change
                factors[name] = factor @ table
                tables[name] = factors[name] @ factor.mT
            else:
                tables[name] = table + change
        loglik, gradient = self._evaluate(self._series, tables)
        slopes = self._packed(gradient | {name: 2 * gradient[name] @ product for name, product in factors.items()})
        firsts = np.searchsorted(self._coordinate, np.arange(self.size))
        return -loglik, -np.ascontiguousarray(np.add.reduceat(slopes * directions, firsts, axis=1))


def highest_nearby(evaluate: Evaluate, tables: Tables, following: Tables, gradient: Tables, free: Tables) -> np.ndarray:
    """The log-likelihood that a few steps of Newton's method reach, for each model. `following` is its next iterate."""
    steps = {
        name: tables[name] @ gradient[name] if name in COVARIANCES else following[name] - tables[name] for name in free
    }
    for name in free.keys() - COVARIANCES:  # an EM step can be below the resolution of its entry
        steps[name] = np.where(steps[name] == 0, 1e-9 * np.sign(gradient[name]) * abs(tables[name]), steps[name])
    objective, count = FreeEntries(evaluate, tables, steps, free), len(next(iter(tables.values())))
    unbounded, origin = np.full(objective.size, np.inf), np.zeros((1, count, objective.size))
    function = Unconstrained(objective, bounds_transform(-unbounded, unbounded, origin[0]))
    return -descend(function, np.arange(count), origin, np.full(count, 40 + 5 * objective.size)).scalars["f"]
