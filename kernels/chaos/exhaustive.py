"""The maximum-likelihood itinerary of a piecewise-linear map, by depth-first search of them all.

Each leaf of the tree has a cost c + g s + w s² (see `parabola`), whose least value on [0, 1] is compared with the best.

The tree is the same for all trajectories, so one walk serves a block of them: each node's interval is found once,
and only the parabolas are on the lanes.
"""

import math
import operator
from typing import TypeAlias

import numpy as np

from fastest.kernels.base import matrix
from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.aliases import Flag, Table
from fastest.kernels.base.inner import inner
from fastest.kernels.base.jit import jit
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.matrix import Matrix, filled, small, where
from fastest.kernels.base.path import Path, unpack
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.chaos import parabola
from fastest.kernels.chaos.tree import next_node, root
from fastest.kernels.graph.node import Entry, operation, select

Node: TypeAlias = tuple[float, float, float, float]  # s0, h, p and q - p, for a domain of [0, 1]
BLOCK = 64 * WIDTH  # trajectories whose last levels stay in the first cache
_smaller = operation("minnum")


def column(*entries: Entry) -> Matrix:
    return small([[entry] for entry in entries])


def _child(cost: Matrix, w: float, sample: Matrix, node: Node) -> parabola.Cost:
    """With no gaps, the lanes hold neither w nor whether a sample is seen."""
    s0, h, p, span = node
    y, seen = (*sample.flat, 1.0)[:2]
    own, shared = ((*cost.flat, 0.0), (0.0, 0.0, w)) if len(cost) == 2 else (cost.flat, (0.0, 0.0, 0.0))
    # The steps are linear in the cost, so the terms that all lanes share can be summed first, outside their loop.
    own, shared = (parabola.restricted(part, s0, h) for part in (own, shared))
    return tuple(map(operator.add, parabola.observed(shared, p, span, y, seen), own))


@algebra
def _sample(y: Matrix, low: float, unit: float, like: Matrix) -> Matrix:
    seen = matrix.observed(y)
    return column(*where(seen, (y - low) * unit, 0.0).flat, *seen.flat)[: len(like)]


@algebra
def _start(sample: Matrix) -> tuple[Matrix, Matrix]:
    """The cost at the root, and the cost and rank of a best itinerary that any other beats."""
    rows = len(sample) + 1
    cost = _child(column(*[0.0] * rows), 0.0, sample, (0.0, 1.0, 0.0, 1.0))
    return column(*cost[:rows]), column(*filled(sample[:1], math.inf).flat, 0.0)


@algebra
def _descend(cost: Matrix, w: float, sample: Matrix, node: Node) -> Matrix:
    return column(*_child(cost, w, sample, node)[: len(cost)])


@algebra
def _finish(cost: Matrix, w: float, sample: Matrix, node: Node, rank: float, best: Matrix) -> Matrix:
    """The better of a leaf and the best so far."""
    _, g, w = leaf = _child(cost, w, sample, node)
    s = g * (-0.5 / w)
    s = select(s > 0.0, s, 0.0)  # also where a flat cost gave NaN
    least = parabola.at(leaf, select(s < 1.0, s, 1.0))
    # A `where` would become a masked store, which doubles the time of the search on a Zen 3.
    lowest, place = best.flat
    return column(_smaller(lowest, least), place + (least < lowest) * (rank - place))


@inner
def scaled(branches: np.ndarray, path: np.ndarray, k: int) -> Node:
    here, low, unit = path[k], branches[0].low, 1.0 / (branches[0].high - branches[0].low)
    return here.s0, here.h, (here.p - low) * unit, (here.q - here.p) * unit


@inner
def _walk(branches: np.ndarray, count: int, samples: Table, costs: Table, best: Table, first: int, halt: Flag) -> None:
    """Try every itinerary on a block of `count` groups, whose results are in `best` from `first` on."""
    last = len(samples) - 1
    path, weights = root(branches, last), np.ones(last + 1)  # weights[k] is w where there are no gaps
    rank = 0.0
    k = next_node(branches, None, path, 0)
    while k and not halted(halt):
        node = s0, h, p, span = scaled(branches, path, k)
        w = weights[k - 1]
        if k < last:
            weights[k] = parabola.observed(parabola.restricted((0.0, 0.0, w), s0, h), p, span, 0.0, 1.0)[2]
            for g in range(count):
                costs[g, k] = _descend(costs[g, k - 1], w, samples[g, k], node)
        else:
            for g in range(count):
                best[first + g, 0] = _finish(costs[g, k - 1], w, samples[g, k], node, rank, best[first + g, 0])
            rank += 1.0
        k = next_node(branches, None, path, k)


@jit
def _search(branches: np.ndarray, y: Table, samples: Table, costs: Table, best: Table, halt: Flag) -> None:
    low, unit = branches[0].low, 1.0 / (branches[0].high - branches[0].low)
    for first in range(0, groups(y), groups(costs)):
        count = min(groups(costs), groups(y) - first)
        for g in range(count):
            for k in range(len(y)):
                samples[g, k] = _sample(y[first + g, k], low, unit, samples[g, k])
            costs[g, 0], best[first + g, 0] = _start(samples[g, 0])
        _walk(branches, count, samples, costs, best, first, halt)


def levels(count: int, steps: int, rows: int) -> np.ndarray:
    """A packed table that keeps each step's groups together."""
    return Path(wide=True).scratch(steps * WIDTH, -(-count // WIDTH), rows).swapaxes(0, 1)


def best_ranks(branches: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each row of `y`, the place of its best itinerary in lexical order.

    Gaps take more arithmetic, which rounds differently and so breaks ties differently. Only the rows that have one
    take that way, so no row's result depends on its neighbours.
    """
    if not (missing := np.isnan(y)).any():
        return _ranks(branches, y, False)
    ranks, has_gap = np.empty(len(y), np.intp), np.zeros(len(y), bool)
    has_gap[np.flatnonzero(missing) // y.shape[1]] = True
    for rows, gaps in ((has_gap, True), (~has_gap, False)):
        if rows.any():
            ranks[rows] = _ranks(branches, y.compress(rows, axis=0), gaps)
    return ranks


def _ranks(branches: np.ndarray, y: np.ndarray, gaps: bool) -> np.ndarray:
    count, steps = y.shape
    block = min(count, BLOCK)
    samples, costs, best = levels(block, steps, 1 + gaps), levels(block, steps, 2 + gaps), levels(count, 1, 2)
    Path(wide=True).run(_search, branches, y[:, :, None, None], samples, costs, best)
    return unpack(best, count)[:, 0, 1, 0].astype(np.intp)
