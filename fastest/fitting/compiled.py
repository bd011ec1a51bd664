"""Fits with exact gradients. Each round evaluates the searches that are still going, packed into the lanes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.fitting.progress import counting
from fastest.fitting.region import unbounded
from fastest.fitting.sketch import Sketch
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import select
from fastest.kernels.fitting.build import chain, realise
from fastest.kernels.fitting.chart import OPEN, Chart
from fastest.kernels.fitting.descent import advance
from fastest.kernels.fitting.hessian import FLAT
from fastest.kernels.fitting.state import AT_BOUND, CONVERGED, UNDETERMINED, Descent, searches
from fastest.kernels.gradient.sweep import HIDDEN, LOGLIK, SHRINKAGE
from fastest.statespace.gradient import SHRUNK, Series
from fastest.statespace.sweeps import Differentiator, Gait, gait_for, swept

EVALUATIONS = 40  # in a typical search
BLOCK = 512  # series; the last few of a block leave lanes empty
BLOCK_FLOATS = 2**22
LONGEST = 1e15  # the square of a valley's length, in its widths, beyond which its slope is rounding
TIE = 1e-4  # a search that has converged beats one that is only so much higher


class Found(NamedTuple):
    """A row for each series."""

    z: np.ndarray
    stderr: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray
    hides: np.ndarray  # whether a diffuse state stayed unknown


class Share(NamedTuple):
    """Some series, with a sketch whose likelihood on the tables y and u is theirs, but for a `constant`."""

    sketch: Sketch
    rows: np.ndarray  # their numbers
    y: np.ndarray
    u: np.ndarray | None
    starts: np.ndarray  # (starts, series, coordinates)
    constant: float = 0.0


class Objective:
    """Minus the log-likelihood of some series, for each search. Descent s has series s, modulo their number."""

    def __init__(self, share: Share, chart: Chart, gait: Gait) -> None:
        self.share, self.sketch, self.chart, self.gait = share, share.sketch, chart, gait
        self.count = share.starts.shape[1]

    @functools.cached_property
    def _sweeper(self) -> Differentiator:
        return Differentiator(self.sketch.wiring, self.share.y.shape[1], self.gait)

    def budgets(self) -> np.ndarray:
        """The evaluations that each series may take. A constant one has a maximum that is soon found, or none."""
        y, p = self.share.y.reshape(self.count, -1), len(self.chart.shape)
        varies = np.fmax.reduce(y, axis=1, initial=-np.inf) > np.fmin.reduce(y, axis=1, initial=np.inf)
        return np.where(varies, 400 + 100 * p, 50 + 10 * p)

    def choose(self, active: np.ndarray) -> None:
        """The searches whose points will be given."""
        rows, sketch, moving = active % self.count, self.sketch, len(self.sketch.builder.sources)
        self._data = self.share.y[rows], select(self.share.u, rows)
        self._own = np.empty((len(rows), moving + sketch.own.shape[1]))
        self._own[:, moving:] = sketch.own[self.share.rows[rows]] if len(sketch.own) > 1 else sketch.own
        self.results = np.empty((len(rows), sketch.results, 1 + len(self.chart.shape)))

    def sweep(self) -> np.ndarray:
        return self._sweeper(self._own, *self._data)

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, g, builder = np.empty(len(z)), np.empty(z.shape), self.sketch.builder
        realise(builder, self.chart, z, self.results, self._own)
        self.swept = self.sweep()
        chain(builder.sources, self.results, self._own, self.swept, f, g)
        return f, g


class Pooled(Objective):
    """The sum over all the series."""

    def sweep(self) -> np.ndarray:
        sketch, sums = self.sketch, []
        for point in self._own[:, : len(sketch.builder.sources)]:
            own = np.hstack([np.broadcast_to(point, (len(sketch.own), len(point))), sketch.own])
            rows = swept(sketch.wiring, own, self.share.y, self.share.u, self.gait)
            sums.append(rows.sum(axis=0))
            sums[-1][SHRINKAGE] = rows[:, SHRINKAGE].min()
        return np.array(sums)


class Turned:
    """The objective of some `searches`, each in coordinates w of its own: z = origin + w axes."""

    def __init__(self, objective: Objective, searches: np.ndarray, origin: np.ndarray, axes: np.ndarray) -> None:
        self.chart, self.count = objective.chart, len(searches)
        self._objective, self._all = objective, (searches, origin, axes)

    def choose(self, active: np.ndarray) -> None:
        chosen, self._origin, self._axes = (a[active] for a in self._all)
        self._objective.choose(chosen)

    def __call__(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, g = self._objective(self._origin + (w[:, None] @ self._axes)[:, 0])
        return f, np.vecdot(self._axes, g[:, None])


def _descend(objective: Objective | Turned, z: np.ndarray, budget: np.ndarray | int) -> Descent:
    many, active, going = searches(z, budget), np.arange(len(z)), 0
    work = np.empty((3, z.shape[1], z.shape[1]))
    while len(active):
        if going != len(active):
            objective.choose(active)
        going, found = len(active), objective(many.trial[active])
        active = active[: advance(many, objective.count, active, objective.chart.shape, found, work)]
    return many


def _follow_valleys(objective: Objective, many: Descent, ended: np.ndarray) -> None:
    """Search again along the axes of a valley that seemed flat, as that of a mean beside the calendar year does.

    The result is kept if it bears the first out. A valley that bends looks far steeper along a straight line.
    """
    is_open = objective.chart.shape == OPEN
    (at,), (p,) = is_open.nonzero(), is_open.shape
    flat, curvatures = many.fate[ended][:, at] == UNDETERMINED, abs(many.H[ended][:, at, at])
    if not (chosen := (flat.sum(axis=1) > 1) & (curvatures > 0).all(axis=1)).any():
        return
    ended, flat, units = ended[chosen], flat[chosen], curvatures[chosen, None] ** -0.5
    H = many.H[np.ix_(ended, at, at)] * units * units.mT
    values, vectors = np.linalg.eigh((H + H.mT) / 2)
    axes, origin = np.tile(np.eye(p), (len(ended), 1, 1)), many.z[ended] * is_open
    axes[:, at[:, None], at] = vectors.mT * units / np.sqrt(np.maximum(abs(values), 1 / LONGEST))[..., None]
    again = _descend(Turned(objective, ended, origin, axes), many.z[ended] - origin, 20 * p)
    C = axes.mT @ again.C @ axes
    length = C[:, at, at] / units[:, 0] ** 2
    kept = (~flat | ((length > 0.01 / FLAT) & (length < LONGEST))).all(axis=1) & (again.numbers["phase"] == CONVERGED)
    kept &= (again.fate[:, at] != UNDETERMINED).all(axis=1)
    for field, new in ((many.z, origin + (again.z[:, None] @ axes)[:, 0]), (many.C, C), (many.fate, again.fate)):
        field[ended[kept]] = new[kept]


def _errors(slopes: np.ndarray, C: np.ndarray, fate: np.ndarray) -> np.ndarray:
    """Of the parameters, from their slopes by z. Those that nothing moves, or a coordinate at a bound, have none."""
    moves = slopes != 0
    stderr = np.sqrt(abs(((slopes @ C) * slopes).sum(axis=-1)))
    stderr[(moves & (fate == UNDETERMINED)[:, None]).any(axis=-1)] = np.inf
    stderr[(moves & (fate == AT_BOUND)[:, None]).any(axis=-1) | ~moves.any(axis=-1)] = np.nan
    return stderr


def _best(objective: Objective, size: int) -> Found:
    """The highest maximum of each series."""
    count, starts = objective.count, objective.share.starts
    z = unbounded(objective.chart, starts.reshape(-1, starts.shape[-1]))
    many = _descend(objective, z, np.tile(objective.budgets(), len(starts)))
    converged = many.numbers["phase"] == CONVERGED
    best = (many.numbers["f"] - TIE * converged).reshape(-1, count).argmin(axis=0) * count + np.arange(count)
    if (many.fate == UNDETERMINED).any():
        _follow_valleys(objective, many, best[converged[best]])
    objective.choose(best)
    objective(many.z[best])
    converged = converged[best] & (objective.swept[:, SHRINKAGE] >= SHRUNK)
    stderr = _errors(objective.results[:, -size:, 1:], many.C[best], many.fate[best])
    stderr[~converged] = np.nan
    loglik = objective.swept[:, LOGLIK] + objective.share.constant
    return Found(many.z[best], stderr, loglik, converged, objective.swept[:, HIDDEN] > 0)


@np.errstate(all="ignore")
def fit_together(share: Share, chart: Chart, size: int) -> Found:
    count, steps = share.y.shape[:2]
    objective = (Objective if count == 1 else Pooled)(
        share, chart, gait_for(share.sketch.wiring, count, steps, EVALUATIONS)
    )
    return _best(objective, size)


def fit_each(sketch: Sketch, chart: Chart, series: Series, shares: Callable[[slice], list[Share]], size: int) -> Found:
    """`shares` divides a block of the series."""
    count, steps, sensors, _ = series.data.table.shape
    gait, p = gait_for(sketch.wiring, count, steps, EVALUATIONS), len(chart.shape)
    found = Found(np.empty((count, p)), np.empty((count, size)), np.empty(count), *np.empty((2, count), bool))
    floats = steps * (sensors + sketch.wiring.size.inputs) + (sketch.results + 2 * p) * (p + 1) + sketch.own.shape[1]
    nanoseconds = EVALUATIONS * gait.nanoseconds

    @np.errstate(all="ignore")
    def run(block: slice) -> None:
        for share in shares(block):
            for whole, part in zip(found, _best(Objective(share, chart, gait), size), strict=True):
                whole[share.rows] = part
        add(block.stop - block.start)

    most = int(min(BLOCK, BLOCK_FLOATS / floats, max(5e8 / max(nanoseconds, 1), 8 * WIDTH)))
    with counting(count) as add:
        threads.spread(run, count, count * nanoseconds, width=gait.width, most=most)
    return found
