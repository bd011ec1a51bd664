"""The maximum-likelihood orbit of a curved map, which minimises Σ (y[k] - x[k])², by branch and bound.

The outer search is over itineraries, and the inner one along the orbits of each. These form a curve along which every
sample is monotone. So the arc between two of them, u and v, lies in the box with those corners, and bounds on the
slopes limit its distance from its chord. Both give a lower bound on its cost. An arc that may still hold a better orbit
is split by the sample that varies most along it: from there the inverse branches are stable backwards, and the map
forwards.
"""

import math

import numpy as np

from fastest.kernels.base.aliases import Flag
from fastest.kernels.base.inner import inner
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import EPSILON
from fastest.kernels.base.threads import halted
from fastest.kernels.chaos.branches import Branch, Cells, clip, enters, image, inverse, steepness, take_branch, value
from fastest.kernels.chaos.parabola import at, lowest, squared_distance
from fastest.kernels.chaos.tree import regions

_BINS = 128  # of the domain, for the bound on the cost of the samples to come


@inner
def _threshold(best: float, domain: Branch) -> float:
    """The cost that an orbit must be under to beat `best` by more than rounding."""
    return max(math.sqrt(best) * (1.0 - 4.0 * EPSILON) - 0.125 * domain.rounding, 0.0) ** 2


@inner
def _least_residual(y: float, p: float, q: float) -> float:
    """The least squared residual of a sample between p and q."""
    return 0.0 if np.isnan(y) else (y - clip(y, min(p, q), max(p, q))) ** 2


@inner
def _arc_bound(
    branches: np.ndarray, cells: Cells, itinerary: np.ndarray, y: np.ndarray, u: np.ndarray, v: np.ndarray
) -> tuple[float, int, float]:
    """How far the cost on an arc can fall below that of u; the sample that varies most; the chord's best point."""
    pivot = 0
    for k in range(len(y)):
        if abs(v[k] - u[k]) > abs(v[pivot] - u[pivot]):
            pivot = k
    g = w = curvature_term = in_box = 0.0
    for first, end, way in ((pivot, len(y), 1), (pivot - 1, -1, -1)):
        least = most = abs(v[pivot] - u[pivot])  # bounds on |dx[k]/ds|, where s moves the pivot from u to v
        for k in range(first, end, way):
            if k != pivot:
                j = k - 1 if way > 0 else k
                gentle, steep = steepness(branches[itinerary[j]], cells, u[j], v[j])
                least, most = (least * gentle, most * steep) if way > 0 else (least / steep, most / gentle)
            if not np.isnan(y[k]):
                span, residual = v[k] - u[k], u[k] - y[k]
                g, w = g + 2.0 * residual * span, w + span * span
                in_box += residual * residual - _least_residual(y[k], u[k], v[k])
                deviation = 0.25 * (most - least)  # NaN past a slope of zero
                curvature_term += (
                    2.0 * max(abs(residual), abs(v[k] - y[k])) * (deviation if deviation < abs(span) else abs(span))
                )
    s = lowest((0.0, g, w))
    return min(in_box, curvature_term - at((0.0, g, w), s)) * (1.0 + 8.0 * EPSILON), pivot, s


@inner
def _split(
    branches: np.ndarray, cells: Cells, itinerary: np.ndarray, u: np.ndarray, v: np.ndarray, pivot: int, s: float
) -> np.ndarray:
    """The orbit whose sample `pivot` is the part s of the way from u to v."""
    x = np.empty_like(u)
    x[pivot] = u[pivot] + s * (v[pivot] - u[pivot])
    for k in range(pivot - 1, -1, -1):
        low, high = min(u[k], v[k]), max(u[k], v[k])
        x[k] = low if low == high else clip(inverse(branches[itinerary[k]], cells, x[k + 1]), low, high)
    for k in range(pivot + 1, len(x)):
        x[k] = clip(value(branches[itinerary[k - 1]], cells, x[k - 1]), min(u[k], v[k]), max(u[k], v[k]))
    return x


@inner
def _improve(y: np.ndarray, candidate: np.ndarray, x: np.ndarray, best: float) -> tuple[float, float]:
    """Keep the candidate in x if it beats `best`. Returns its cost, and the best cost."""
    cost = squared_distance(y, candidate)
    if cost < best:
        for k in range(len(x)):
            x[k] = candidate[k]
    return cost, min(cost, best)


@inner
def _refine(
    branches: np.ndarray,
    cells: Cells,
    itinerary: np.ndarray,
    ends: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
    best: float,
    halt: Flag,
) -> float:
    """If an orbit of the itinerary, whose regions are `ends`, costs less than `best`, put the best one in x."""
    u, v, side = np.empty(len(y)), np.empty(len(y)), 0
    for k in range(len(y)):
        u[k], v[k] = ends[k, side], ends[k, 1 - side]
        if k < len(itinerary) and branches[itinerary[k]].sign < 0:
            side = 1 - side
    cost_u, best = _improve(y, u, x, best)
    cost_v, best = _improve(y, v, x, best)
    arcs = [(u, v, cost_u, cost_v)]
    while arcs and not halted(halt):
        u, v, cost_u, cost_v = arcs.pop()
        gain, pivot, s = _arc_bound(branches, cells, itinerary, y, u, v)
        threshold = _threshold(best, branches[0])
        if max(cost_u - gain, 0.0) >= threshold or abs(v[pivot] - u[pivot]) <= 0.25 * branches[0].rounding:
            continue
        # The chord's best point is a Gauss–Newton step. Keeping it off the ends makes both arcs shrink.
        middle = _split(branches, cells, itinerary, u, v, pivot, clip(s, 0.125, 0.875))
        cost, best = _improve(y, middle, x, best)
        one, other = (middle, u, cost, cost_u), (middle, v, cost, cost_v)
        arcs.append(one if cost_u > cost_v else other)
        arcs.append(other if cost_u > cost_v else one)
    return best


@jit
def fit(
    branches: np.ndarray,
    cells: Cells,
    y: np.ndarray,
    itineraries: np.ndarray,
    x: np.ndarray,
    costs: np.ndarray,
    halt: Flag,
) -> tuple[int, int]:
    """The best orbit of each row's itinerary. Returns the row and step of a branch that is out of reach, or -1."""
    ends = np.empty((y.shape[1], 2))
    for n in range(len(y)):
        # With no slack, an orbit that reaches a turning point by rounding would have to have started there.
        k = regions(branches, cells, itineraries[n], branches[0].rounding, ends, halt)
        if k >= 0:
            return n, k
        costs[n] = _refine(branches, cells, itineraries[n], ends, y[n], x[n], np.inf, halt)
    return -1, -1


@inner
def _bins(domain: Branch, p: float, q: float) -> tuple[int, int]:
    """The first bin that an interval may touch, and the one after the last."""
    unit, margin = _BINS / (domain.high - domain.low), domain.tolerance
    return max(int((p - margin - domain.low) * unit), 0), min(int((q + margin - domain.low) * unit) + 1, _BINS)


@inner
def _least(bounds: np.ndarray, k: int, first: int, end: int) -> float:
    least = np.inf
    for j in range(first, end):
        least = min(least, bounds[k, j])
    return least


@inner
def _successors(branches: np.ndarray, cells: Cells, grid: np.ndarray) -> np.ndarray:
    """For each bin, the range of bins that it maps into."""
    out = np.empty((_BINS, 2), np.intp)
    for j in range(_BINS):
        low, high = np.inf, -np.inf
        for branch in branches:
            if branch.left <= grid[j + 1] and grid[j] <= branch.right:
                p, q = image(branch, cells, max(grid[j], branch.left), min(grid[j + 1], branch.right))
                low, high = min(low, p), max(high, q)
        out[j, 0], out[j, 1] = _bins(branches[0], low, high)
    return out


@jit
def search(
    branches: np.ndarray,
    cells: Cells,
    y: np.ndarray,
    itineraries: np.ndarray,
    x: np.ndarray,
    costs: np.ndarray,
    halt: Flag,
) -> None:
    """The best itinerary of each row, and its orbit.

    The bound of a node is that of the box of its samples so far, plus `ahead`: the least cost of the rest over
    all chains of bins that the map allows. The child with the lowest bound goes first.
    """
    domain, last = branches[0], y.shape[1] - 1
    grid = np.linspace(domain.low, domain.high, _BINS + 1)
    successors = _successors(branches, cells, grid)
    ahead, ends = np.empty((last + 1, _BINS)), np.empty((last + 1, 2))
    path = np.empty(last, np.intp)
    for n in range(len(y)):
        for k in range(last, -1, -1):
            for j in range(_BINS):
                later = _least(ahead, k + 1, successors[j, 0], successors[j, 1]) if k < last else 0.0
                ahead[k, j] = _least_residual(y[n, k], grid[j], grid[j + 1]) + later
        best = np.inf
        nodes = [(0.0, 0, 0, domain.low, domain.high)]
        while nodes and not halted(halt):
            bound, k, i, p, q = nodes.pop()
            if bound >= _threshold(best, domain):
                continue
            if k > 0:
                path[k - 1] = i
            if k == last:
                regions(branches, cells, path, domain.rounding, ends, halt)
                before, best = best, _refine(branches, cells, path, ends, y[n], x[n], best, halt)
                for j in range(last if best < before else 0):
                    itineraries[n, j] = path[j]
                continue
            siblings = len(nodes)
            for i in range(len(branches)):
                if enters(branches[i], p, q):
                    path[k] = i
                    regions(branches, cells, path[: k + 1], domain.rounding, ends, halt)
                    low, high, _, _ = take_branch(branches[i], cells, p, q)
                    first, end = _bins(domain, low, high)
                    bound = _least(ahead, k + 1, first, end)
                    for j in range(k + 1):
                        bound += _least_residual(y[n, j], ends[j, 0], ends[j, 1])
                    nodes.append((bound, k + 1, i, low, high))
                    if nodes[-1][0] > nodes[max(len(nodes) - 2, siblings)][0]:
                        nodes[-1], nodes[-2] = nodes[-2], nodes[-1]
        costs[n] = best
        if halted(halt):
            return
