"""A study as one scan: the steps of the model and of its forward estimators, composed with the step that scores them.

What has no step, such as an opaque function, is run on the whole block, and joins the scan as a table. So does a linear
smoother, but on batches that stay in the cache and on the lanes: a first scan draws and filters them.
"""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastest.core.simulation import Simulation
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import Path
from fastest.kernels.base.recent import Recent
from fastest.kernels.linear.apply import backward
from fastest.kernels.random import generators
from fastest.kernels.scan.compose import Part, Wires, composed, key_of, passing, tables_of
from fastest.kernels.scan.scan import BoundScan, Scan, aligned
from fastest.study.error import ErrorFunction
from fastest.study.measures import Block, Tables
from fastest.study.parts import OBSERVATIONS, SIGNAL, SOURCE, Candidate, Smoother, fused, reals
from fastest.study.scorer import Upstream
from fastest.study.sources import source_of

BATCH_BYTES = 1 << 20  # of all that lies between the two scans
WIDE = Path(wide=True)

_scans: Recent[Hashable, Scan] = Recent(32)


def _passing(name: str, sizes: dict[str, int], wires: Wires = ()) -> Part:
    return Part(name, tuple(sizes.items()), functools.partial(passing, sizes), {}, wires)


class Smoothing:
    """The first scan, and the smoothers' passes backwards. `sizes` are those of the draws."""

    def __init__(self, source: Part, smoothers: Sequence[Smoother], sizes: dict[str, int]) -> None:
        self._smoothers, self.sizes = smoothers, dict(sizes)
        for part, gains, _ in smoothers:
            self.sizes |= {part.name + "mean 0": gains.N.shape[-2], part.name + "nu 0": gains.K.shape[-1]}
        wires = tuple((SOURCE + name, (SOURCE * (name in sizes) + name,)) for name in self.sizes)
        stored = {SOURCE + name: size for name, size in self.sizes.items()}
        parts = [source, *(smoother.filter for smoother in smoothers), _passing("", stored, wires)]
        self.shared, self.packed = tables_of(parts), tuple(stored)
        self._scan = _scans.get(key_of(parts), lambda: Scan(composed(parts).simplified(), self.packed, (*self.shared,)))

    def run(self, scoring: Scan, count: int, steps: int, tables: Tables) -> None:
        """In place of the scan that scores."""
        groups = max(BATCH_BYTES // (8 * WIDTH * steps * sum(self.sizes.values())), 1)
        buffers = {name: aligned(groups, steps, size, WIDTH) for name, size in self.sizes.items()}
        tables = tables | {SOURCE + name: buffer for name, buffer in buffers.items()}
        scans = [BoundScan(scan, min(count, groups * WIDTH), steps, tables) for scan in (self._scan, scoring)]
        for scan in scans:
            scan.prepare(count / WIDTH, steps)
        for rows in threads.blocks(count, groups * WIDTH):
            scans[0](rows.start, rows.stop, steps)
            used = -(-(rows.stop - rows.start) // WIDTH)
            for part, gains, lag in self._smoothers:
                nu, mean = (buffers[part.name + name][:used, :, :, None] for name in ("nu 0", "mean 0"))
                WIDE.run(backward, gains, nu, lag, np.zeros((used, 1, gains.B.shape[-1], 1, WIDTH)), mean)
            scans[1](rows.start, rows.stop, steps)


class Fusion(NamedTuple):
    upstream: Upstream
    blocks: dict[str, Block]  # of the estimators that run in the scan
    shared: Tables
    generators: tuple[str, ...]  # the names of their tables; none if the draws are given

    def tables(self, seed: int, first: int, count: int, draws: Simulation | None) -> Tables:
        if draws is not None:
            return self.shared | dict(zip((SOURCE + SIGNAL, SOURCE + OBSERVATIONS), map(reals, draws), strict=True))
        own = enumerate(self.generators)
        return self.shared | {name: generators(seed, first, count, i).reshape(count, 4) for i, name in own}


def fuse(
    model: object,
    draws: Simulation,
    u: np.ndarray | None,
    candidates: Mapping[str, Candidate],
    error: ErrorFunction | None,
    total: int,
    may_smooth: bool,
) -> Fusion | None:
    """With those `candidates` that have a step, if any do. `draws` are the first block of `total` estimators."""
    each = ((name, fused(i, a, draws, u, error, may_smooth)) for i, (name, a) in enumerate(candidates.items()))
    found = {name: estimator for name, estimator in each if estimator is not None}
    source = source_of(model, draws.signal.shape[1], u) if len(found) == total else None
    parts = [part for estimator in found.values() for part in estimator.parts if isinstance(part, Part)]
    smoothers = [part for estimator in found.values() for part in estimator.parts if isinstance(part, Smoother)]
    if not found or (smoothers and source is None):
        return fuse(model, draws, u, candidates, error, total, False) if found else None
    sizes = {SIGNAL: reals(draws.signal).shape[2], OBSERVATIONS: reals(draws.observations).shape[2]}
    wires = tuple(wire for estimator in found.values() for wire in estimator.wires)
    blocks = {name: estimator.block for name, estimator in found.items()}
    if source is None:
        return Fusion(Upstream.of([_passing(SOURCE, sizes), *parts], wires), blocks, tables_of(parts), ())
    drawing = Part.of(SOURCE, source.job, ("signal", "y"))
    names = tuple(SOURCE + source.job.name_of(table) for table in source.generators)
    if not smoothers:
        return Fusion(Upstream.of([drawing, *parts], wires), blocks, tables_of([drawing, *parts]), names)
    smoothing = Smoothing(drawing, smoothers, sizes)
    upstream = Upstream.of([_passing(SOURCE, smoothing.sizes), *parts], wires, smoothing.packed, smoothing.run)
    return Fusion(upstream, blocks, smoothing.shared | tables_of(parts), names)
