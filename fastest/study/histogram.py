"""The distribution of each entry's |e|, in bins that are at most 1/64 of their value wide.

Only the octaves that errors have reached take memory, so no scale is assumed. Counts add exactly, in any order.
"""

from typing import NamedTuple

import numpy as np

from fastest.core import memory
from fastest.core.pickles import stored
from fastest.kernels.measures import BINS, OCTAVES, SHIFT, WINDOW, BinIndices, add_pages, count_into, locate, used_pages

HEADROOM = 4  # octaves of a window above the largest of the first few values


def _edge(place: np.ndarray) -> np.ndarray:
    """The largest value in each bin."""
    return (np.clip(place, 0, (OCTAVES - 1) * BINS) << SHIFT).view(float)


@stored("histogram")
class Histogram(NamedTuple):
    scored: int  # no count is larger
    keys: np.ndarray  # of the pages, in order: entry * OCTAVES + octave
    counts: np.ndarray  # (pages, BINS)

    def merge(self, other: "Histogram") -> "Histogram":
        keys, scored = np.sort(np.concatenate([self.keys, other.keys]), kind="stable"), self.scored + other.scored
        keys = keys[np.diff(keys, prepend=-1) > 0]
        counts = np.zeros((len(keys), BINS), np.uint32 if scored < 2**32 else np.int64)
        for each in (self, other):
            add_pages(each.keys, each.counts, keys, counts)
        return Histogram(scored, keys, counts)

    def pooled(self, into: np.ndarray) -> "Histogram":
        """With entry j counted as entry `into[j]`, or left out where that is negative."""
        entries, octaves = np.divmod(self.keys, OCTAVES)
        kept = into[entries] >= 0
        keys, places = np.unique((into[entries] * OCTAVES + octaves)[kept], return_inverse=True)
        counts = np.zeros((len(keys), BINS), np.int64)
        np.add.at(counts, places, self.counts[kept].astype(np.int64))
        return Histogram(self.scored * len(into), keys, counts)

    def _ranks(self, entries: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How many values lie before each bin of each page; and before each entry, and in it."""
        before = np.concatenate([[0], self.counts.cumsum(dtype=np.int64)])
        ends = before[BINS * np.searchsorted(self.keys, OCTAVES * np.arange(entries + 1))]
        return before, ends[:-1], np.diff(ends)

    def quantile(self, q: np.ndarray, entries: int) -> np.ndarray:
        """(*q.shape, entries), as NumPy's would be if each value were the middle of its bin."""
        before, first, size = self._ranks(entries)
        if not before[-1]:
            return np.full((*q.shape, entries), np.nan)

        def value(rank: np.ndarray) -> np.ndarray:
            slot = np.searchsorted(before, np.clip(first + rank.astype(np.int64), 0, before[-1] - 1), "right") - 1
            place = self.keys[slot // BINS] % OCTAVES * BINS + slot % BINS
            return _edge(place - 1) / 2 + _edge(place) / 2

        rank = q[..., None] * (size - 1)
        low, high = value(np.floor(rank)), value(np.ceil(rank))
        with np.errstate(invalid="ignore"):
            return np.where(size > 0, np.where(low == high, low, low + rank % 1 * (high - low)), np.nan)

    def beyond(self, limits: np.ndarray) -> np.ndarray:
        """The share above each entry's limit. The bin that holds a limit is taken to be evenly filled."""
        before, first, size = self._ranks(len(limits))
        place = (np.abs(limits).view(np.int64) + 2**SHIFT - 1) >> SHIFT
        key = OCTAVES * np.arange(len(limits)) + place // BINS
        page = np.searchsorted(self.keys, key)
        found = np.append(self.keys, -1)[page] == key
        slot = BINS * page + found * (place % BINS)
        low, high = _edge(place - 1), _edge(place)
        with np.errstate(invalid="ignore"):
            share = np.where(limits == high, 1.0, (limits - low) / (high - low))
            return (first + size - before[slot] - share * (before[slot + found] - before[slot])) / size


class HistogramBuilder:
    """A histogram that grows in place, for the blocks of one task.

    Each entry has a window of octaves about its first values. The few outliers are added later.
    """

    def __init__(self, first: np.ndarray) -> None:
        entries = first.shape[1]
        memory.require(16 * entries * WINDOW * BINS, "measuring quantiles", "use fewer steps or components")
        largest = abs(first[:8]).max(axis=0, initial=0.0).view(np.int64) >> SHIFT
        self._octaves = np.clip(largest // BINS + HEADROOM - WINDOW, 0, OCTAVES - WINDOW)  # the lowest of each window
        self._lowest = (self._octaves * BINS).astype(np.uint32)
        self._windows = np.zeros((entries, (WINDOW + 1) * BINS), np.uint32)  # and a counter for outliers
        self._outliers: list[np.ndarray] = []
        self._outside, self._scored = Histogram(0, np.empty(0, np.int64), np.empty((0, BINS), np.uint32)), 0

    def add(self, values: np.ndarray) -> None:
        """Count the absolute values of real (trajectories, entries)."""
        inside, outliers = np.empty(values.shape, np.uint16), np.empty(1 + values.size, np.int64)
        outliers[0] = 0
        locate(values, BinIndices(self._lowest, inside, outliers))
        count_into(self._windows, inside)
        self._outliers.append(outliers[1 : 1 + outliers[0]].copy())
        self._scored += len(inside)
        if sum(map(len, self._outliers)) > self._windows.size // 4:
            self._add_outliers()

    def _add_outliers(self) -> None:
        pages, bins = np.divmod(np.concatenate([self._outside.keys[:0], *self._outliers]), BINS)
        keys, places = np.unique(pages, return_inverse=True)
        counts = np.bincount(places * BINS + bins, minlength=len(keys) * BINS).astype(np.uint32)
        self._outside, self._outliers = self._outside.merge(Histogram(0, keys, counts.reshape(-1, BINS))), []

    def histogram(self) -> Histogram:
        self._add_outliers()
        pages = self._windows.reshape(-1, BINS)
        used = np.flatnonzero(used_pages(pages))
        entries, octaves = np.divmod(used, WINDOW + 1)
        keys = entries * OCTAVES + self._octaves[entries] + octaves
        return self._outside.merge(Histogram(self._scored, keys, pages.take(used, axis=0)))
