"""The search that keeps, for each value of the latest sample, only the cheapest way to have got there.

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
from fastest.kernels.chaos.branches import Branch, advance, clip, enters, image, is_point, pick
from fastest.kernels.chaos.parabola import Cost, at, lowest, restricted, with_sample

Piece: TypeAlias = Any
PIECE = np.dtype(
    [(name, float) for name in ("p", "q", "unit", "c", "g", "w", "start", "stop", "key")]
    + [("parent", np.int32), ("branch", np.int32)],  # the parent is a row of the history
    align=True,
)  # `unit` is 1 / (q - p), and `key` is where the live part started before any contest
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
def _concede(piece: Piece, start: float, stop: float) -> None:
    """Take an interval out of the live part, unless that would split it. Keeping too much is safe."""
    from_start, to_stop = start <= piece.start, stop >= piece.stop
    piece.start = pick(from_start, pick(to_stop, np.inf, stop), piece.start)
    piece.stop = pick(to_stop, start, piece.stop)


@inner
def _contest(one: Piece, other: Piece, start: float, stop: float) -> None:
    """Where two live parts overlap, each piece gives up what the other does at least as cheaply."""
    (c, g, w), rival = _between(one, start, stop), _between(other, start, stop)
    c, g, w = c - rival[0], g - rival[1], w - rival[2]
    if c < 0 or (c == 0 and g + w < 0):
        one, other, c, g, w = other, one, -c, -g, -w
    # Now `one` is the dearer at the start, by c + g s + w s².
    crosses, discriminant = c + g + w < 0, g * g - 4.0 * w * c
    if not (crosses | ((g < 0) & (-g < 2.0 * w) & (discriminant > 0))):
        _concede(one, start, stop)
        return
    root = math.sqrt(pick(discriminant > 0, discriminant, 0.0))
    falls = pick(g < 0, 2.0 * c, g + root) / pick(g < 0, root - g, -2.0 * w)
    crossing = clip(start + falls * (stop - start), start, stop)
    _concede(one, start, crossing)
    if not _alive(one):
        return
    if crosses:
        _concede(other, crossing, stop)
    else:
        _concede(one, clip(start + (root - g) / (2.0 * w) * (stop - start), crossing, stop), stop)


@inner
def _beats_point(piece: Piece, point: Piece, scales: Branch) -> bool:
    """Whether `piece` can do all that a piece shrunk to a point can, as cheaply."""
    if is_point(scales, piece.p, piece.q):
        same = max(abs(piece.p - point.p), abs(piece.q - point.q)) <= scales.rounding
        return same and _least(piece) <= _least(point)
    if point.p - piece.p <= scales.tolerance or piece.q - point.q <= scales.tolerance:
        return False  # from its end, an interval may not take the branch that the point takes
    c, g, w = _between(piece, point.p, point.q)
    return max(c, c + g + w) <= _least(point)


@inner
def _compare_with_point(one: Piece, other: Piece, scales: Branch) -> None:
    if is_point(scales, one.p, one.q) and _beats_point(other, one, scales):
        one.start = np.inf
    elif is_point(scales, other.p, other.q) and _beats_point(one, other, scales):
        other.start = np.inf


@inner
def _compare(one: Piece, other: Piece, scales: Branch) -> None:
    start = pick(one.start > other.start, one.start, other.start)
    stop = pick(one.stop < other.stop, one.stop, other.stop)
    if is_point(scales, one.p, one.q) | is_point(scales, other.p, other.q):
        if _alive(one) and _alive(other):
            _compare_with_point(one, other, scales)
    elif (start < stop) | ((start == stop) & ((one.start == one.stop) | (other.start == other.stop))):
        _contest(one, other, start, stop)


@inner
def _inherit(child: Piece, parent: Piece, branch: Branch) -> None:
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

    `kept` and `new` are room for pieces, and `history` for the parent and branch of each that survives a step.
    By step k there may have been `budget[0] + k * budget[1]` of those.
    """
    scales = branches[0]
    low, unit = scales.low, 1.0 / (scales.high - scales.low)
    for n in range(len(y)):
        first = kept[0]
        first.p, first.q = first.start, first.stop = low, scales.high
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
                    p, q, s0, h = advance(branch, None, parent.p, parent.q)
                    child.p, child.q, child.unit, child.parent, child.branch = p, q, 1.0 / (q - p), rows - alive + j, i
                    child.c, child.g, child.w = with_sample(restricted(cost, s0, h), p, q, y[n, k], low, unit)
                    _inherit(child, parent, branch)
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
                    if in_order and (not _alive(piece) or new[i].key > piece.stop + scales.rounding):
                        break
                    _compare(piece, new[i], scales)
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
