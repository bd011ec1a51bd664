"""From the blocks of estimators of the same steps to their sums, by one scan."""

import functools
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastest.kernels import moments
from fastest.kernels.base.recent import Recent
from fastest.kernels.scan.compose import Part, Wires, composed, key_of, tables_of
from fastest.kernels.scan.scan import Scan
from fastest.kernels.steps.scoring import MOMENTS, SHIFTS, TOTALS, Key, Scoring, ScoringGraph, table_of
from fastest.study.histogram import HistogramBuilder
from fastest.study.measures import WIDEST, Block, MeasureOptions, Tables
from fastest.study.tally import Averages, ErrorMoments, Totals

Builders = dict[Key, HistogramBuilder]  # the histograms of a task, which grow from block to block
Kept = dict[str, np.ndarray]  # by estimator, the mask of the trajectories that count; empty if all do
Run = Callable[[Scan, int, int, Tables], None]

_graph = functools.lru_cache(maxsize=128)(ScoringGraph)
_scans: Recent[Hashable, Scan] = Recent(128)


class Upstream(NamedTuple):
    """What runs in the same scan, before the scoring."""

    parts: Sequence[Part]
    key: Hashable
    wires: Wires  # of the scoring
    packed: tuple[str, ...]  # those of their tables that are in lanes
    run: Run  # how the scan is called

    @classmethod
    def of(
        cls, parts: Sequence[Part], wires: Wires, packed: tuple[str, ...] = (), run: Run = operator.call
    ) -> "Upstream":
        return cls(parts, (key_of(parts), wires, packed), wires, packed, run)


NOTHING = Upstream.of((), ())


class _Run(NamedTuple):
    graph: ScoringGraph
    tables: Tables
    trajectories: int
    kept: Kept

    def by_trajectory(self, key: Key) -> np.ndarray:
        return self.tables[self.graph.by_trajectory[key]][:, 0]

    def rows(self, key: Key) -> np.ndarray | slice:
        """The trajectories that count for a sum."""
        if not self.kept:
            return slice(None)
        return self.kept[key.name] & self.kept[key.other if key.measure == "differences" else key.name]

    def moments(self, key: Key, count: Any) -> tuple[np.ndarray, np.ndarray]:
        """The means and the variances of its columns, (rows, columns)."""
        columns = self.graph.moments[key]
        sums = self.tables[MOMENTS][0, :, 2 * columns.start : 2 * columns.stop]
        mean = sums[:, ::2] / count
        return self.tables[SHIFTS][0, :, columns] + mean, sums[:, 1::2] / count - mean * mean

    def totals(self, key: Key) -> np.ndarray:
        return self.tables[TOTALS][0, :, self.graph.totals[key]]


def _mean_and_variance(values: np.ndarray) -> tuple[float, float]:
    if not len(values):
        return 0.0, 0.0
    d = values - values[0]
    mean = d.sum() / len(d)
    return values[0] + mean, (d * d).sum() / len(d) - mean * mean


def _moments(run: _Run, key: Key, block: Block) -> ErrorMoments:
    """Of an estimator's errors, of the squared length of a part of them, or of a difference."""
    totals = run.by_trajectory(key)[run.rows(key)]
    count, is_whole = len(totals), key == Key("errors", key.name)
    mean, variance = run.moments(key, max(count, 1))
    size = mean.size // (1 + (is_whole and block.scored.is_complex))
    table = np.zeros((moments.ROWS, size + 1))
    is_square = key.measure == "errors"
    rows = [moments.VARIANCE, moments.SQUARE_VARIANCE] if is_square else [moments.BIAS, moments.VARIANCE]
    table[rows, -1] = _mean_and_variance(totals / size)
    if is_whole:
        table[moments.BIAS : mean.size // size, :-1] = mean.reshape(size, -1).T
        table[moments.VARIANCE, :-1] = variance.reshape(size, -1).sum(axis=1)
        table[moments.SQUARE_VARIANCE, :-1] = run.moments(Key("squares", key.name), max(count, 1))[1].ravel()
    else:
        table[rows, :-1] = mean.ravel(), variance.ravel()
    return ErrorMoments(count, table if count else np.zeros(table.shape))


def _averages(run: _Run, key: Key) -> Averages:
    counts, rows = run.totals(key), run.rows(key)
    total, seen = (run.by_trajectory(each)[rows] for each in (key, key._replace(measure="count")))
    means = total[seen > 0] / seen[seen > 0]
    by_entry = np.array([counts, *run.moments(key, np.maximum(counts, 1))]).reshape(3, -1)
    return Averages(len(total), np.column_stack([by_entry, [len(means), *_mean_and_variance(means)]]))


def _add_predicted(run: _Run, name: str, block: Block, found: dict[Key, Any]) -> None:
    count, table, *_ = found[Key("errors", name)]
    if (key := Key("predicted", name)) in run.graph.totals:
        table[moments.PREDICTED, :-1] = run.totals(key).ravel() / max(count, 1)
    elif block.prepared is not None:
        var = block.prepared.of(run.rows(key)).var[:count]
        if block.is_fit:  # which has no variance for a parameter at a bound
            totals = np.stack([np.nansum(var[..., 0], axis=0), (var == var)[..., 0].sum(axis=0)])
            found[Key("reported", name)] = Totals(count, totals)
        elif count:
            table[moments.PREDICTED, :-1] = (var[0] if len(var) == 1 else var.mean(axis=0)).ravel()


def _is_finite(block: Block) -> np.ndarray:
    names = [table_of("estimate", block.scored.name), block.scored.truth]
    return np.all([np.isfinite(block.tables[name]).all(axis=(1, 2)) for name in names if name], axis=0)


class Scorer(NamedTuple):
    """For estimators whose errors have the same steps and the same size."""

    names: tuple[str, ...]
    grid: tuple[int, int]
    options: MeasureOptions
    angles: tuple[int, ...]
    shifts: np.ndarray | None = None  # the means of the first block, about which moments are summed

    @property
    def shape(self) -> tuple[int, int]:
        """The steps of the scan, and their size. Each entry of a wide row is a step, unless a measure joins them."""
        (rows, n), (measures, parts) = self.grid, self.options
        is_joined = parts or self.angles or "nees" in measures or self.options.averaged
        return self.grid if n <= WIDEST or is_joined else (rows * n, 1)

    def scan(
        self, blocks: Mapping[str, Block], upstream: Upstream, is_masked: bool = False
    ) -> tuple[ScoringGraph, Scan]:
        (measures, parts), estimators = self.options, tuple(blocks[name].scored for name in self.names)
        scoring = Scoring(self.shape[1], estimators, measures, tuple(parts.items()), self.angles, is_masked)
        graph, shared = _graph(scoring), tuple(table for name in self.names for table in blocks[name].shared)

        def scan() -> Scan:
            whole = composed([*upstream.parts, Part("", scoring, lambda: graph.recurrence, {}, upstream.wires)])
            names = SHIFTS, MOMENTS, TOTALS, *shared, *tables_of(upstream.parts)
            return Scan(whole.simplified() if upstream.parts else whole, upstream.packed, names)

        return graph, _scans.get((scoring, shared, upstream.key), scan)

    def _run(self, count: int, blocks: Mapping[str, Block], kept: Kept, upstream: Upstream, more: Tables) -> _Run:
        (graph, scan), steps = self.scan(blocks, upstream, bool(kept)), self.shape[0]
        tables: Tables = {
            key: a.reshape(len(a), steps, -1) for name in self.names for key, a in blocks[name].tables.items()
        }
        tables |= {table_of("kept", name): mask[:, None].astype(float) for name, mask in kept.items()}
        tables |= {name: np.empty((count, 1)) for name in graph.recurrence.results}
        for name, table in graph.recurrence.outputs.items():
            is_summed = name in (MOMENTS, TOTALS)
            tables[name] = np.zeros((1, steps, len(table))) if is_summed else np.empty((count, steps, len(table)))
        tables[SHIFTS] = np.zeros(tables[MOMENTS][..., ::2].shape) if self.shifts is None else self.shifts
        upstream.run(scan, count, steps, tables | more)
        return _Run(graph, tables, count, kept)

    def _suspects(self, run: _Run, name: str) -> tuple[bool, np.ndarray | bool]:
        """Whether some squared error is not finite, and the mask of impossible covariances."""
        key = Key("invalid", name)
        invalid = run.by_trajectory(key) != 0 if key in run.graph.by_trajectory else False
        return not np.isfinite(run.by_trajectory(Key("errors", name)).max()), invalid

    def _without_failures(self, count: int, blocks: Mapping[str, Block]) -> tuple[_Run, dict[str, int]]:
        """Also returns how many trajectories of each estimator had an impossible covariance."""
        run, kept, counts = self._run(count, blocks, {}, NOTHING, {}), Kept(), {}
        for name in self.names:
            has_failed, invalid = self._suspects(run, name)
            is_finite = _is_finite(blocks[name]) if has_failed else np.ones(count, bool)
            invalid = is_finite & (invalid | blocks[name].invalid)
            kept[name], counts[name] = is_finite & ~invalid, int(invalid.sum())
        return run if all(map(np.all, kept.values())) else self._run(count, blocks, kept, NOTHING, {}), counts

    @np.errstate(all="ignore")
    def centred(self, count: int, blocks: Mapping[str, Block]) -> "Scorer":
        """With the means of this block as its shifts."""
        run, _ = self._without_failures(count, blocks)
        shifts = np.zeros(run.tables[SHIFTS].shape)
        for key, columns in run.graph.moments.items():
            if key.measure != "squares":  # which follow the shift of their errors
                counts = run.totals(key) if key.measure == "average" else np.ones(count)[run.rows(key)].size
                shifts[0, :, columns] = np.nan_to_num(run.moments(key, counts)[0], posinf=0.0, neginf=0.0)
        return self._replace(shifts=shifts)

    @np.errstate(all="ignore")
    def sums(self, count: int, blocks: Mapping[str, Block], builders: Builders) -> dict[Key, Any]:
        """All but the histograms, which go to their builders."""
        run, invalid = self._without_failures(count, blocks)
        return self._sums(run, blocks, invalid, builders)

    @np.errstate(all="ignore")
    def fused_sums(
        self, count: int, blocks: Mapping[str, Block], builders: Builders, upstream: Upstream, tables: Tables
    ) -> dict[Key, Any] | None:
        """The same, where some estimates come from `upstream`. None if any trajectory has failed."""
        run = self._run(count, blocks, {}, upstream, tables)
        if any(np.any(mask) for name in self.names for mask in (*self._suspects(run, name), blocks[name].invalid)):
            return None
        return self._sums(run, blocks, dict.fromkeys(self.names, 0), builders)

    def _sums(
        self, run: _Run, blocks: Mapping[str, Block], invalid: dict[str, int], builders: Builders
    ) -> dict[Key, Any]:
        found: dict[Key, Any] = {}
        for key in run.graph.moments:
            if key.measure in ("errors", "differences"):
                found[key] = _moments(run, key, blocks[key.name])
            elif key.measure == "average":
                found[key] = _averages(run, key)
        for key in run.graph.totals:
            if key.measure in ("nees", "coverage"):
                totals = run.totals(key).flatten()  # a NaN comes from finite errors that have overflowed
                found[key] = Totals(found[Key("errors", key.name)].scored, np.where(np.isnan(totals), np.inf, totals))
        for name in self.names:
            whole = Key("errors", name)
            found[whole] = found[whole]._replace(collapsed=blocks[name].collapsed, invalid=invalid[name])
            _add_predicted(run, name, blocks[name], found)
            for part in ["", *self.options.parts] * ("quantiles" in self.options.measures):
                sizes = run.tables[str(key := Key("quantiles", name, part))].reshape(run.trajectories, -1)[
                    run.rows(key)
                ]
                builders[key] = builders.get(key) or HistogramBuilder(sizes)
                builders[key].add(sizes)
        return found
