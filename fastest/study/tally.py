"""Pairwise summation over a study's trajectories, in one fixed order.

The order is a binary tree over their numbers. A span whose length is a power of two, and which starts at a
multiple of its length, is a subtree: any worker can sum it, and the total has the same bits however the work
was shared out. Rounding errors grow only with the depth of the tree.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from fastest.kernels import moments
from fastest.kernels.steps.scoring import Key

FIRST_BLOCK = 8  # one vector of trajectories


def power_of_two(limit: float) -> int:
    """The largest power of two within `limit`, and at least 1."""
    return 1 << max(int(limit), 1).bit_length() - 1


def block_at(first: int, largest: int) -> int:
    """The length of the block, a leaf of the tree, that starts at trajectory `first`.

    Blocks start short and grow, so that a small study of a slow estimator is shared out too.
    """
    return max(FIRST_BLOCK, min(largest, power_of_two(first // 2), first & -first))


class Averages(NamedTuple):
    """The moments of an output, with a column for each entry and one for a trajectory's mean."""

    scored: int
    table: np.ndarray  # how many values were not NaN, their mean, and their variance

    def merge(self, other: "Averages") -> "Averages":
        (m, a, u), (n, b, v) = self.table, other.table
        with np.errstate(all="ignore"):
            share, d = n / (m + n), b - a
            both = np.array([m + n, a + share * d, u + share * (v - u) + share * (1 - share) * d * d])
        return Averages(self.scored + other.scored, np.where(n == 0, self.table, np.where(m == 0, other.table, both)))


class Totals(NamedTuple):
    scored: int
    table: np.ndarray

    def merge(self, other: "Totals") -> "Totals":
        with np.errstate(over="ignore"):
            return Totals(self.scored + other.scored, self.table + other.table)


class ErrorMoments(NamedTuple):
    """The moments of one estimator's errors."""

    scored: int  # how many trajectories were finite
    table: np.ndarray  # see kernels.moments
    collapsed: int = 0  # in how many a particle filter collapsed
    invalid: int = 0  # how many were left out for a covariance that no error can have

    def merge(self, other: "ErrorMoments") -> "ErrorMoments":
        scored = self.scored + other.scored
        if self.scored and other.scored:
            table = moments.merge(self.table, other.table, other.scored / scored)
        else:
            table = self.table if self.scored else other.table
        return ErrorMoments(scored, table, self.collapsed + other.collapsed, self.invalid + other.invalid)


class Sums(NamedTuple):
    """All the sums over some consecutive trajectories."""

    trajectories: int
    of: dict[Key, Any]  # the records above, or a `Histogram`: each has `scored`, arrays, and `merge`

    def merge(self, later: "Sums") -> "Sums":
        merged = {key: part.merge(later.of[key]) for key, part in self.of.items()}
        return Sums(self.trajectories + later.trajectories, merged)


class Tally(NamedTuple):
    """The sums of all trajectories so far. It is immutable, so an interrupt never finds it half changed."""

    subtrees: tuple[Sums, ...] = ()  # each is shorter than the one before
    tail: Sums | None = None  # a last block that was cut short; a longer study scores it anew

    @property
    def parts(self) -> tuple[Sums, ...]:
        return self.subtrees if self.tail is None else (*self.subtrees, self.tail)

    @property
    def trajectories(self) -> int:
        return sum(part.trajectories for part in self.parts)

    def add(self, sums: Sums, whole: bool = True) -> "Tally":
        if not whole:
            return Tally(self.subtrees, sums)
        subtrees = list(self.subtrees)
        while subtrees and subtrees[-1].trajectories == sums.trajectories:
            sums = subtrees.pop().merge(sums)
        return Tally((*subtrees, sums))

    def total(self) -> Sums:
        return functools.reduce(Sums.merge, self.parts)
