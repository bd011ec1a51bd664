"""The distribution of each entry's |e|, in bins that are at most 1/64 of their value wide.

Only the octaves that errors have reached take memory, so no scale is assumed. Counts add exactly, in any order.
"""

from typing import NamedTuple

import numpy as np

from fastest.core.pickles import stored
from fastest.kernels.measures import BINS, OCTAVES, SHIFT, TILE, Pages, count_into


def _edge(place: np.ndarray) -> np.ndarray:
    """The largest value in each bin."""
    return (np.clip(place, 0, (OCTAVES - 1) * BINS) << SHIFT).view(float)


@stored("histogram")
class Histogram(NamedTuple):
    scored: int  # no count is larger
    keys: np.ndarray  # of the pages, in order: entry * OCTAVES + octave
    counts: np.ndarray  # (pages, BINS)

    def merge(self, other: "Histogram") -> "Histogram":
        keys, scored = np.union1d(self.keys, other.keys), self.scored + other.scored
        counts = np.zeros((len(keys), BINS), np.uint32 if scored < 2**32 else np.int64)
        counts[np.searchsorted(keys, self.keys)] = self.counts
        counts[np.searchsorted(keys, other.keys)] += other.counts.astype(counts.dtype, copy=False)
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


class Census:
    """A histogram that grows in place, for the blocks of one task."""

    def __init__(self, entries: int) -> None:
        self._pages = Pages(np.zeros(entries, np.int64), *self._blank(1))
        self._used, self._scored = 1, 0

    @staticmethod
    def _blank(pages: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.empty(pages, np.int64), np.empty(pages, np.int64), np.empty((pages, BINS), np.uint32)

    def add(self, values: np.ndarray) -> None:
        """Count the absolute values of real (trajectories, entries)."""
        words, done = values.view(np.uint64), 0
        while done < words.shape[1]:
            self._used, done = count_into(self._pages, self._used, words, done)
            if done < words.shape[1]:
                larger = self._blank(2 * self._used + 16 * words.shape[1] + TILE * OCTAVES)
                for new, old in zip(larger, self._pages[1:], strict=True):
                    new[: self._used] = old[: self._used]
                self._pages = Pages(self._pages.latest, *larger)
        self._scored += len(words)

    def histogram(self) -> Histogram:
        order = 1 + np.argsort(self._pages.keys[1 : self._used])
        return Histogram(self._scored, self._pages.keys[order], self._pages.counts.take(order, axis=0))
