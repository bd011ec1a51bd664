"""The posterior mean and variance of each sample of an orbit of a piecewise-linear map, from a uniform first sample.

This is the walk of `exhaustive`, with a sum in place of its minimum. At a leaf the likelihood is a Gaussian in s, cut
to [0, 1], and the prior chance is the product of the |h| that lead there. When the walk leaves a node, the moments of
its leaves are merged into those of its parent, and into those of its sample.

The weights depend on differences of costs over the noise, which the expanded `parabola` would round away at a high
SNR. So a cost is kept as r + (a s - b)² + c s, in units of the noise. The last term is zero unless an observation lies
outside the domain. It keeps the square of that distance, which all orbits share and which may be huge, out of r.
"""

import math
from typing import NamedTuple

import numpy as np

from fastest.kernels.base import matrix
from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.aliases import Flag, Table
from fastest.kernels.base.jit import jit
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.matrix import LARGEST, Matrix, filled, maximum, where
from fastest.kernels.base.path import Path
from fastest.kernels.base.routines import routine
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.chaos import truncated
from fastest.kernels.chaos.exhaustive import Node, column, levels, scaled
from fastest.kernels.chaos.tree import next_node, root
from fastest.kernels.chaos.truncated import Truncated, decayed
from fastest.kernels.graph.node import select, sqrt

BLOCK = 16 * WIDTH  # trajectories whose last levels stay in the first cache
HEADROOM = 50.0  # by which the logarithm of a weight may exceed `top`, so that the sums are rarely rescaled
LEAST = 1e-100  # a smaller a says nothing, and its square would underflow


class Levels(NamedTuple):
    """The tables of a block. Moments are a weight, a mean, and the weighted sum of squares about that mean."""

    samples: Table
    costs: Table  # row k + 1 is that of the node at depth k
    sums: Table  # likewise: the moments of its s, over the leaves so far
    totals: Table  # the moments of sample k, for a domain of [0, 1]
    top: Table  # the logarithm of the unit of weight


@algebra
def _sample(y: Matrix, low: float, unit: float, sharpness: float) -> Matrix:
    """The nearest point of the domain [0, 1], the way from there to y, and the weight of a residual."""
    seen = matrix.observed(y)
    y = where(seen, (y - low) * unit, 0.0)
    nearest = where(y > 1.0, 1.0, maximum(y, 0.0))
    return column(*nearest.flat, *((y - nearest) * sharpness).flat, *(seen * sharpness).flat)


@algebra
def _cleared(A: Matrix, value: float) -> Matrix:
    return filled(A, value)


@algebra
def _descend(cost: Matrix, sample: Matrix, node: Node) -> Matrix:
    """Put s0 + s h for s, and add the new sample's row by a Givens rotation."""
    (r, a, b, c), (y, excess, sharpness), (s0, h, p, span) = cost.flat, sample.flat, node
    r, a, b, c = r + c * s0, a * h, b - a * s0, c * h
    slope, residual = span * sharpness, (y - p) * sharpness
    size = sqrt(a * a + slope * slope)
    cos, sin = select(size > LEAST, a * (1.0 / size), 1.0), select(size > LEAST, slope * (1.0 / size), 0.0)
    rest, twice = cos * residual - sin * b, 2.0 * excess
    return column(r + rest * rest + twice * residual, size, cos * b + sin * residual, c - twice * slope)


@algebra
def _by_tails(cost: Matrix) -> tuple[Matrix, Matrix]:
    """The `Truncated` of a leaf, and the mask of the lanes that need the series instead."""
    return column(*truncated.by_tails(*cost[1:, 0])), column(truncated.is_level(*cost[1:, 0]))


@algebra
def _by_series(cost: Matrix, others: Matrix, is_level: Matrix) -> Matrix:
    return where(is_level, column(*truncated.by_series(*cost[1:, 0])), others)


@algebra
def _leaf(cost: Matrix, integrated: Matrix, log_prior: float, top: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Its moments, the `top` that they are relative to, and whether that has risen."""
    found = Truncated(*integrated.flat)
    log = log_prior + (found.log_scale - 0.5 * cost[0, 0])
    rises = log > top[0, 0] + HEADROOM
    highest = select(rises, log, top[0, 0])
    weight = found.mass * decayed(highest - log)
    return column(weight, found.mean, weight * found.variance), column(highest), column(rises)


@algebra
def _shrinkage(top: Matrix, higher: Matrix) -> Matrix:
    return column(decayed(higher[0, 0] - top[0, 0]))


@algebra
def _rescaled(moments: Matrix, shrinkage: Matrix) -> Matrix:
    (weight, mean, squares), factor = moments.flat, shrinkage[0, 0]
    return column(weight * factor, mean, squares * factor)


@algebra
def _merged(moments: Matrix, part: Matrix, offset: float, scale: float) -> Matrix:
    """With those of `offset` + `scale` s, where `part` has the moments of s."""
    (weight, mean, squares), (its_weight, its_mean, its_squares) = moments.flat, part.flat
    total, distance = weight + its_weight, (offset - mean) + scale * its_mean
    shift = select(its_weight > 0.0, its_weight / total, 0.0) * distance
    return column(total, mean + shift, squares + (scale * scale) * its_squares + weight * (shift * distance))


@algebra
def _result(totals: Matrix, low: float, width: float) -> tuple[Matrix, Matrix]:
    return low + width * totals[1:2], totals[2:] / totals[:1] * (width * width)


@routine
def _weigh(block: Levels, count: int, log_prior: float) -> None:
    """Give a leaf its moments."""
    (_, costs, sums, totals, top), leaf = block, len(block.samples)
    for g in range(count):
        integrated, is_level = _by_tails(costs[g, leaf])
        if anywhere(is_level):
            integrated = _by_series(costs[g, leaf], integrated, is_level)
        sums[g, leaf], higher, rises = _leaf(costs[g, leaf], integrated, log_prior, top[g, 0])
        if anywhere(rises):
            shrinkage, top[g, 0] = _shrinkage(top[g, 0], higher), higher
            for k in range(leaf):
                sums[g, k], totals[g, k] = _rescaled(sums[g, k], shrinkage), _rescaled(totals[g, k], shrinkage)


@routine
def _walk(branches: np.ndarray, count: int, block: Levels, halt: Flag) -> None:
    """Sum over every itinerary, for `count` groups."""
    (samples, costs, sums, totals, _), last, k = block, len(block.samples) - 1, 0
    path, entered, log_priors = root(branches, last), root(branches, last), np.zeros(last + 2)
    path[0].h = 1.0
    while not halted(halt):
        node, entered[k] = scaled(branches, path, k), path[k]
        log_priors[k + 1] = log_priors[k] + math.log(abs(path[k].h))
        for g in range(count):
            costs[g, k + 1] = _descend(costs[g, k], samples[g, k], node)
            sums[g, k + 1] = _cleared(sums[g, k + 1], 0.0)
        if k == last:
            _weigh(block, count, log_priors[k + 1])
        following = next_node(branches, None, path, k)
        for j in range(k, following - 1, -1):  # the nodes that the walk has left
            s0, h, p, span = scaled(branches, entered, j)
            for g in range(count):
                part = sums[g, j + 1]
                sums[g, j], totals[g, j] = _merged(sums[g, j], part, s0, h), _merged(totals[g, j], part, p, span)
        if (k := following) == 0:
            return


@jit
def _average(branches: np.ndarray, deviation: float, y: Table, block: Levels, out: Table, halt: Flag) -> None:
    low, width = branches[0].low, branches[0].high - branches[0].low
    samples, costs, sums, totals, top = block
    for first in range(0, groups(y), groups(costs)):
        count = min(groups(costs), groups(y) - first)
        for g in range(count):
            costs[g, 0], sums[g, 0] = _cleared(costs[g, 0], 0.0), _cleared(sums[g, 0], 0.0)
            top[g, 0] = _cleared(top[g, 0], -LARGEST)
            for k in range(len(y)):
                samples[g, k] = _sample(y[first + g, k], low, 1.0 / width, width / deviation)
                totals[g, k] = _cleared(totals[g, k], 0.0)
        _walk(branches, count, block, halt)
        for g in range(count):
            for k in range(len(y)):
                out[0][first + g, k], out[1][first + g, k] = _result(totals[g, k], low, width)


def moments(branches: np.ndarray, noise: float, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> None:
    """Fill `mean` and `variance`. All three have a row for each trajectory."""
    count, steps = min(len(y), BLOCK), y.shape[1]
    shapes = (steps, 3), (steps + 1, 4), (steps + 1, 3), (steps, 3), (1, 1)
    y, *out = (table[:, :, None, None] for table in (y, mean, variance))
    block = Levels(*(levels(count, *shape) for shape in shapes))
    Path(wide=True).run(_average, branches, math.sqrt(noise), y, block, tuple(out))
