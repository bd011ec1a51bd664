"""The maximum-likelihood itinerary of a piecewise-linear map, by Viterbi's algorithm on a continuum of states.

V[k](x), the least cost of the orbits with x[k] = x, is a lower envelope of parabolas:

    V[k+1](x') = (y[k+1] - x')² + min V[k](x) over the x with f(x) = x'

A piece is a node of the exhaustive search's tree: an interval from p to q, and a parabola on it. It also has a live
part, from `start` to `stop`, outside which some other piece is known to be at least as cheap. What happens next
depends on the latest sample alone, so a piece with no live part cannot lead to a better orbit, and is dropped.
Pieces are never split, so this search and the exhaustive one agree on which itineraries exist.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from fastest.kernels.base.aliases import Flag
from fastest.kernels.base.inner import inner
from fastest.kernels.base.jit import jit
from fastest.kernels.base.threads import halted
from fastest.kernels.chaos.branches import Branch, clip, enters, image, is_point, pick, take_branch
from fastest.kernels.chaos.parabola import Cost, at, lowest, restricted, with_sample

Piece: TypeAlias = Any
PIECE = np.dtype(
    [(name, float) for name in ("p", "q", "unit", "c", "g", "w", "start", "stop", "key")]
    + [("parent", np.int32), ("branch", np.int32)],  # the parent is a row of the history
    align=True,
)  # `unit` is 1 / (q - p), and `key` is where the live part started before any pruning
DONE, NEEDS_PIECES, NEEDS_HISTORY, OVER_BUDGET = range(4)
_FEW = 24  # up to this many pieces, comparing all pairs is quicker than sorting


@inner
def _cost(piece: Piece) -> Cost:
    return piece.c, piece.g, piece.w


@inner
def _least(piece: Piece) -> float:
    return at(_cost(piece), lowest(_cost(piece)))


@inner
def _between(piece: Piece, start: float, stop: float) -> Cost:
    """The cost from `start`, where s = 0, to `stop`, where s = 1."""
    return restricted(_cost(piece), (start - piece.p) * piece.unit, (stop - start) * piece.unit)


@inner
def _alive(piece: Piece) -> bool:
    return piece.start <= piece.stop


@inner
def _remove_interval(piece: Piece, start: float, stop: float) -> None:
    """Take an interval out of the live part, unless that would split it. Keeping too much is safe."""
    from_start, to_stop = start <= piece.start, stop >= piece.stop
    piece.start = pick(from_start, pick(to_stop, np.inf, stop), piece.start)
    piece.stop = pick(to_stop, start, piece.stop)


@inner
def _prune_overlap(one: Piece, other: Piece, start: float, stop: float) -> None:
    """Where two live parts overlap, remove from each the points at which the other costs no more."""
    (c, g, w), rival = _between(one, start, stop), _between(other, start, stop)
    c, g, w = c - rival[0], g - rival[1], w - rival[2]
    if c < 0 or (c == 0 and g + w < 0):
        one, other, c, g, w = other, one, -c, -g, -w
    # Now `one` costs more at the start, by c + g s + w s².
    crosses, discriminant = c + g + w < 0, g * g - 4.0 * w * c
    if not (crosses | ((g < 0) & (-g < 2.0 * w) & (discriminant > 0))):
        _remove_interval(one, start, stop)
        return
    root = math.sqrt(pick(discriminant > 0, discriminant, 0.0))
    falls = pick(g < 0, 2.0 * c, g + root) / pick(g < 0, root - g, -2.0 * w)
    crossing = clip(start + falls * (stop - start), start, stop)
    _remove_interval(one, start, crossing)
    if not _alive(one):
        return
    if crosses:
        _remove_interval(other, crossing, stop)
    else:
        _remove_interval(one, clip(start + (root - g) / (2.0 * w) * (stop - start), crossing, stop), stop)


@inner
def _dominates_point(piece: Piece, point: Piece, domain: Branch) -> bool:
    """Whether `piece` covers a piece that has shrunk to a point, at no higher cost."""
    if is_point(domain, piece.p, piece.q):
        same = max(abs(piece.p - point.p), abs(piece.q - point.q)) <= domain.rounding
        return same and _least(piece) <= _least(point)
    if point.p - piece.p <= domain.tolerance or piece.q - point.q <= domain.tolerance:
        return False  # from its end, an interval may not take the branch that the point takes
    c, g, w = _between(piece, point.p, point.q)
    return max(c, c + g + w) <= _least(point)


@inner
def _compare_with_point(one: Piece, other: Piece, domain: Branch) -> None:
    if is_point(domain, one.p, one.q) and _dominates_point(other, one, domain):
        one.start = np.inf
    elif is_point(domain, other.p, other.q) and _dominates_point(one, other, domain):
        other.start = np.inf


@inner
def _compare(one: Piece, other: Piece, domain: Branch) -> None:
    start = pick(one.start > other.start, one.start, other.start)
    stop = pick(one.stop < other.stop, one.stop, other.stop)
    if is_point(domain, one.p, one.q) | is_point(domain, other.p, other.q):
        if _alive(one) and _alive(other):
            _compare_with_point(one, other, domain)
    elif (start < stop) | ((start == stop) & ((one.start == one.stop) | (other.start == other.stop))):
        _prune_overlap(one, other, start, stop)


@inner
def _map_live_part(child: Piece, parent: Piece, branch: Branch) -> None:
    """Give a child the image of its parent's live part."""
    child.start, child.stop = child.p, child.q
    if not is_point(branch, child.p, child.q):
        # A neighbour that only touches this branch does not enter it, so cover what it leaves out.
        p, q = clip(parent.p, branch.left, branch.right), clip(parent.q, branch.left, branch.right)
        start = pick(parent.start > p + branch.tolerance, parent.start, branch.left)
        stop = pick(parent.stop < q - branch.tolerance, parent.stop, branch.right)
        start, stop = image(branch, None, start, stop)
        child.start, child.stop = clip(start, child.p, child.q), clip(stop, child.p, child.q)
    child.key = child.start


@inner
def _run_end(pieces: np.ndarray, first: int, count: int) -> int:
    end = min(first + 1, count)
    while end < count and pieces[end - 1].key <= pieces[end].key:
        end += 1
    return end


@inner
def _sort(pieces: np.ndarray, spare: np.ndarray, count: int) -> None:
    """Sort by `key`, merging the runs that the children of sorted parents come in."""
    while _run_end(pieces, 0, count) < count:
        first = 0
        while first < count:
            middle = _run_end(pieces, first, count)
            i, j, end = first, middle, _run_end(pieces, middle, count)
            for place in range(first, end):
                if j == end or (i < middle and pieces[i].key <= pieces[j].key):
                    spare[place], i = pieces[i], i + 1
                else:
                    spare[place], j = pieces[j], j + 1
            first = end
        for place in range(count):
            pieces[place] = spare[place]


@jit
def search(
    branches: np.ndarray,
    y: np.ndarray,
    itineraries: np.ndarray,
    kept: np.ndarray,
    new: np.ndarray,
    history: np.ndarray,
    budget: tuple[int, int],
    halt: Flag,
) -> tuple[int, int]:
    """The best itinerary of each row. Returns how many rows are done, and DONE or why the next is not.

    `kept` and `new` are workspace for pieces, and `history` for the parent and branch of each that survives a step.
    The search gives up if by step k more than `budget[0] + k * budget[1]` have survived.
    """
    domain = branches[0]
    low, unit = domain.low, 1.0 / (domain.high - domain.low)
    for n in range(len(y)):
        first = kept[0]
        first.p, first.q = first.start, first.stop = low, domain.high
        first.c, first.g, first.w = with_sample((0.0, 0.0, 0.0), first.p, first.q, y[n, 0], low, unit)
        alive, rows, floor = 1, 1, 0.0  # kept[j] is row `rows - alive + j` of the history
        for k in range(1, y.shape[1]):
            count = 0
            for j in range(alive):
                parent = kept[j]
                cost = parent.c - floor, parent.g, parent.w  # so that the costs keep their precision
                for i in range(len(branches)):
                    branch = branches[i]
                    reached = (parent.start <= branch.right) & (parent.stop >= branch.left)
                    if not (reached & enters(branch, parent.p, parent.q)):
                        continue
                    if count == len(new):
                        return n, NEEDS_PIECES
                    child = new[count]
                    p, q, s0, h = take_branch(branch, None, parent.p, parent.q)
                    child.p, child.q, child.unit, child.parent, child.branch = p, q, 1.0 / (q - p), rows - alive + j, i
                    child.c, child.g, child.w = with_sample(restricted(cost, s0, h), p, q, y[n, k], low, unit)
                    _map_live_part(child, parent, branch)
                    count += 1
            if rows > budget[0] + k * budget[1]:
                return n, OVER_BUDGET
            if rows + count > len(history):
                return n, NEEDS_HISTORY
            in_order = count > _FEW
            if in_order:
                _sort(new, kept, count)
            alive, floor = 0, np.inf
            for j in range(count):
                piece = new[j]
                for i in range(j + 1, count):
                    if in_order and (not _alive(piece) or new[i].key > piece.stop + domain.rounding):
                        break
                    _compare(piece, new[i], domain)
                kept[alive] = piece  # the next one overwrites a dead one
                history[rows, 0], history[rows, 1] = piece.parent, piece.branch
                alive, rows, floor = alive + _alive(piece), rows + _alive(piece), pick(piece.c < floor, piece.c, floor)
                if halted(halt):
                    return n, DONE
        best = 0
        for j in range(1, alive):
            if _least(kept[j]) < _least(kept[best]):
                best = j
        row = rows - alive + best
        for k in range(y.shape[1] - 2, -1, -1):
            row, itineraries[n, k] = history[row, 0], history[row, 1]
    return len(y), DONE
