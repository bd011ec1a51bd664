"""Piecewise-linear maps."""

import bisect
import functools

import numpy as np

from fastest.chaos import checks, work
from fastest.chaos.checks import parameter
from fastest.chaos.map import EstimateArrays, Map
from fastest.core import memory
from fastest.core.arguments import Numbers, finite, frozen, real
from fastest.core.errors import EstimationError
from fastest.core.pickles import stored
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.matrix import EPSILON
from fastest.kernels.chaos import envelope, exhaustive, parabola, posterior

_BUDGET = 2**25, 1024  # pieces that the envelope may keep over one sequence: this many, plus so many a sample
_MOST_HISTORY = 2**31 - 1  # its rows are numbered in 32 bits


@stored("piecewise-linear map")
class PiecewiseLinear(Map):
    """The map `slopes[i] * x + intercepts[i]` from `edges[i]` to `edges[i + 1]`.

    It may jump, miss part of its domain, contract or be flat. An inner edge belongs to the branch on its right.

    >>> fe.chaos.PiecewiseLinear([0, 0.75, 1], [1 / 3, -4], [0.75, 4]).count_itineraries(5)
    13
    """

    _methods = ("envelope", "exhaustive")
    _step_time = 5.0

    def __init__(self, edges: Numbers, slopes: Numbers, intercepts: Numbers) -> None:
        edges, branches = checks.initial_branches(edges)
        given = {"slopes": slopes, "intercepts": intercepts}
        lines = {name: frozen(real(name, finite(name, values))) for name, values in given.items()}
        for name, values in lines.items():
            if values.shape != branches.shape:
                raise ValueError(f"{name} must have shape {branches.shape}, one for each branch; got {values.shape}")
        a, b = lines.values()
        branches["a"], branches["b"], branches["sign"] = a, b, np.sign(a)
        ends = np.stack([edges[:-1], edges[1:]])
        with np.errstate(over="ignore", invalid="ignore"):
            rounding = np.minimum(4 * EPSILON * (abs(a * ends) + abs(b)), 1e-3 * (edges[-1] - edges[0]))
            checks.stays_inside(branches, np.indices(ends.shape)[1], ends, a * ends + b, rounding)
        self._keep(edges=frozen(edges), **lines)
        self._set_branches(branches, None)

    def _formula(self, x: np.ndarray) -> np.ndarray:
        branch = self._locate(x)
        return self.slopes[branch] * x + self.intercepts[branch]

    def _fit(self, job: EstimateArrays) -> tuple[int, int] | None:
        return work.over_rows(parabola.fit, (self._branches,), job, 10 * job.y.shape[1])

    def _search(self, job: EstimateArrays, method: str) -> None:
        count, steps = job.y.shape
        if method == "envelope":
            if _surely_over_budget(self._branches, steps - 1):
                raise _too_many_pieces(steps)
            work.in_blocks(functools.partial(self._search_envelope, job), count, 50 * len(self._branches) * steps)
            return
        nodes = self._tree_size(steps - 1, "an exhaustive search", 'method="envelope" finds the same minimum')
        cost = count * nodes * (0.3 + 20 / min(count, exhaustive.BLOCK))
        threads.spread(functools.partial(self._search_exhaustively, job), count, cost, width=exhaustive.BLOCK)

    def _average(self, noise: float, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> None:
        def work(block: slice) -> None:
            posterior.moments(self._branches, noise, y[block], mean[block], variance[block])

        if y.size:
            nodes = self._tree_size(y.shape[1] - 1, "the posterior", "estimate takes sequences of any length")
            threads.spread(work, len(y), nodes * (10 * len(y) + 100), width=WIDTH)

    def _search_exhaustively(self, job: EstimateArrays, block: slice) -> None:
        part = EstimateArrays(*(array[block] for array in job))
        self._unrank(exhaustive.best_ranks(self._branches, part.y), part.itineraries)
        self._fit(part)

    def _search_envelope(self, job: EstimateArrays, block: slice) -> None:
        """The envelope search of some rows. A row that fills the workspace starts again with a larger one."""
        start, pieces, history = block.start, 64 * len(self._branches), 64 + 8 * job.y.shape[1]
        while True:
            history = min(history, _MOST_HISTORY)
            memory.require(2 * pieces * envelope.PIECE.itemsize + 8 * history, "the envelope", checks.ADVICE)
            workspace = (
                np.empty(pieces, envelope.PIECE),
                np.empty(pieces, envelope.PIECE),
                np.empty((history, 2), np.int32),
            )
            rest = slice(start, block.stop)
            done, status = threads.call(
                envelope.search, self._branches, job.y[rest], job.itineraries[rest], *workspace, _BUDGET
            )
            del workspace
            start += done
            if status == envelope.DONE:
                break
            if status == envelope.NEEDS_PIECES:
                pieces *= 8
            elif status == envelope.NEEDS_HISTORY and history < _MOST_HISTORY:
                history *= 8
            else:
                raise _too_many_pieces(job.y.shape[1])
        threads.call(parabola.fit, self._branches, *(array[block] for array in job))


def _too_many_pieces(steps: int) -> EstimationError:
    return EstimationError(
        f"the envelope of {steps:,} samples keeps too many pieces: this map does not stretch "
        "enough for early branches to be forgotten; give the itinerary, or estimate shorter sequences"
    )


def _surely_over_budget(branches: np.ndarray, length: int) -> bool:
    """Whether the envelope keeps too many pieces over `length` steps whatever the data are, as that of a rotation does.

    If the map is one to one, no two pieces overlap, so none is dropped. An edge then splits a piece at step k if it
    can be followed back for k steps without meeting an edge.
    """
    budget = _BUDGET[0] + length * _BUDGET[1]
    if (len(branches) - 1) * length**2 / 2 + length <= budget or not branches["a"].all():
        return False
    ends = np.sort([branches["a"] * branches[end] + branches["b"] for end in ("left", "right")], axis=0)
    order, tolerance = np.argsort(ends[0]), float(branches["tolerance"][0])
    lows, highs = ends[:, order].tolist()
    if any(low < high - tolerance for low, high in zip(lows[1:], highs, strict=False)):
        return False
    lines = branches[["a", "b"]][order].tolist()

    def back(x: float, margin: float) -> tuple[float, float] | None:
        """The point before x, and how far the search's own intervals must reach on either side of that."""
        i = bisect.bisect(lows, x) - 1
        if i < 0 or not lows[i] + margin < x < highs[i] - margin:
            return None
        a, b = lines[i]
        return (x - b) / a, max(margin / abs(a), 8 * tolerance) + tolerance / 1000

    edges, kept = [(x, 8 * tolerance) for x in branches["left"][1:].tolist()], length
    for left in range(length - 1, 0, -1):
        kept += len(edges) * left  # a new piece stays to the end
        edges = [before for edge in edges if (before := back(*edge))]
        if kept > budget or not edges:
            break
    return kept > budget


def _peak(value: Numbers, low: int) -> float:
    peak = parameter("peak", value, low, 1, closed=False)
    if min(peak - low, 1 - peak) < 1e-12:
        raise ValueError(f"peak must be at least 1e-12 from {low} and from 1, or a branch is a point; got {peak}")
    return peak


def tent(slope: float) -> PiecewiseLinear:
    """`slope * min(x, 1 - x)` on [0, 1], for 1 < slope <= 2.

    >>> fe.chaos.tent(1.5).orbit(0.5, 3)
    array([0.5  , 0.75 , 0.375])
    """
    slope = parameter("slope", slope, 1, 2, closed=True)
    return PiecewiseLinear([0, 0.5, 1], [slope, -slope], [0, slope])


def skew_tent(peak: float) -> PiecewiseLinear:
    """The tent on [0, 1] that reaches 1 at `peak`, for 0 < peak < 1.

    >>> fe.chaos.skew_tent(0.25).orbit(0.125, 3).round(3)
    array([0.125, 0.5  , 0.667])
    """
    c = _peak(peak, 0)
    return PiecewiseLinear([0, c, 1], [1 / c, -1 / (1 - c)], [0, 1 / (1 - c)])


def bipolar_skew_tent(peak: float) -> PiecewiseLinear:
    """The tent on [-1, 1] that rises from -1 to 1 at `peak`, for -1 < peak < 1.

    >>> fe.chaos.bipolar_skew_tent(-0.5).orbit(-0.5, 3)
    array([-0.5,  1. , -1. ])
    """
    c = _peak(peak, -1)
    return PiecewiseLinear([-1, c, 1], [2 / (1 + c), -2 / (1 - c)], [(1 - c) / (1 + c), (1 + c) / (1 - c)])


def symmetric_tent(slope: float) -> PiecewiseLinear:
    """`slope - 1 - slope * abs(x)` on [-1, 1], for 1 < slope <= 2.

    >>> fe.chaos.symmetric_tent(1.5).orbit(0, 3)
    array([ 0.  ,  0.5 , -0.25])
    """
    slope = parameter("slope", slope, 1, 2, closed=True)
    return PiecewiseLinear([-1, 0, 1], [slope, -slope], [slope - 1, slope - 1])


def bernoulli_shift() -> PiecewiseLinear:
    """`2 x mod 1` on [0, 1], with 1 fixed.

    >>> fe.chaos.bernoulli_shift().orbit(0.375, 3)
    array([0.375, 0.75 , 0.5  ])
    """
    return PiecewiseLinear([0, 0.5, 1], [2, 2], [0, -1])
