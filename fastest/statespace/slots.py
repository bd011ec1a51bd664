"""A real state-space model as one row of numbers, and the lists by which the gradient's kernels find them."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.path import step_count
from fastest.kernels.gradient.likelihood import SparsityPattern
from fastest.kernels.gradient.workspace import FIRST, FOUR, ONE, Dimensions

NAMES = ("F", "H", "Q", "R", "S", "B", "D", "x0", "P0", "state_offset", "obs_offset")
COVARIANCES = ("Q", "R", "P0")
MARKS = "diffuse"  # beside those tables, a column that is 1 for each diffuse state
VAGUE = "vague"  # and one that is 1 for each state whose prior variance may be huge

Tables = dict[str, np.ndarray]


class Prior(NamedTuple):
    stationary: int = 0  # the leading states whose covariance is
    centred: bool = False  # whether their mean is too


class Slots:
    """The slot of each number of some tables, over `steps` steps. Slot 0 holds a zero."""

    def __init__(self, tables: Tables, steps: int) -> None:
        self.of: Tables = {}  # each (1 or steps, rows, columns)
        self.count = 1
        for name, table in tables.items():
            shape = (max(steps, 1) if step_count(table) > 1 else 1, *table.shape[-2:])
            size = shape[0] * shape[1] * shape[2]
            self.of[name] = np.arange(self.count, self.count + size).reshape(shape)
            self.count += size

    def over_steps(self, name: str, table: np.ndarray) -> np.ndarray:
        """A table with a step for each of its slots. A transition may lack its last, on which nothing depends."""
        steps = len(self.of[name])
        return table if step_count(table) == steps else table.take(np.arange(steps), axis=-3, mode="clip")

    def row(self, tables: Tables) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The numbers that are shared, the slots of the others, and those for each trajectory."""
        shared, slots, own = np.zeros(self.count), [np.zeros(0, int)], []
        for name, table in tables.items():
            at, table = self.of[name], self.over_steps(name, table)
            if table.ndim > 3:
                slots.append(at.ravel())
                own.append(table.reshape(len(table), at.size))
            else:
                shared[at] = table
        return shared, np.concatenate(slots), np.concatenate(own, axis=1) if own else np.zeros((1, 0))

    def _entries(self, chosen: np.ndarray, name: str, top: int = 0, left: int = 0) -> Iterator[tuple[int, ...]]:
        """Those that are `chosen` at some step, with their places in a larger matrix."""
        at = self.of[name].mT if name == "S" else self.of[name]
        first, stride = at[0].tolist(), at[0].size * (len(at) > 1)
        rows, columns = np.nonzero(chosen[at].any(axis=0) if stride else chosen[at[0]])
        for i, j in zip(rows.tolist(), columns.tolist(), strict=True):
            if j <= i or name not in COVARIANCES:
                yield top + i, left + j, first[i][j], stride

    def _lists(self, chosen: np.ndarray) -> list[list[tuple[int, ...]]]:
        """Of A, the noise, the offsets and the prior."""
        n, p = self.of["B"].shape[1:]
        places = (
            [("F", 0, 0), ("H", n, 0)],
            [("Q", 0, 0), ("S", n, 0), ("R", n, n)],
            [("B", 0, 0), ("D", n, 0), ("state_offset", 0, p), ("obs_offset", n, p)],
            [("x0", 0, 0), ("P0", 0, 1)],
        )
        return [[entry for block in blocks for entry in self._entries(chosen, *block)] for blocks in places]

    def sparsity_pattern(
        self, shared: np.ndarray, own: np.ndarray, used: np.ndarray, wanted: np.ndarray, prior: Prior, bins: int = 0
    ) -> SparsityPattern:
        """`used` marks the slots that may be other than zero. After the `wanted` come the `bins` of moments."""
        (n, p), m = self.of["B"].shape[1:], self.of["H"].shape[1]
        is_wanted = np.zeros(self.count, bool)
        is_wanted[wanted] = True
        (A, *others), (wanted_A, *wanted_others) = self._lists(used), self._lists(is_wanted)
        has_column = used.copy()
        has_column[self.of[MARKS]] |= used[self.of[VAGUE]]
        marks = list(self._entries(has_column, MARKS))
        kept = list(range(n)) if bins else sorted({j for _, j, *_ in wanted_A})
        lists = [_by_rows(A, n + m), _by_rows([(j, i, *rest) for i, j, *rest in A], n), *others, marks]
        lists += [[(j, 0, 0, 0) for j in kept], [(*entry, kept.index(entry[1])) for entry in wanted_A], *wanted_others]
        words = np.array([(*row, 0)[:5] for rows in lists for row in [(len(rows) + 1, 0, 0, 0), *rows]])
        is_constant = all(len(self.of[name]) == 1 for name in "FHQRS")
        moments = np.arange(self.count, self.count + bins * (n + p + 1) ** 2)
        size = Dimensions(
            n, m, p, len(marks), prior.stationary, int(prior.centred), int(is_constant), len(kept),
            self.count + len(moments), self.count, bins,
        )  # fmt: skip
        return SparsityPattern(size, words, np.append(shared, np.zeros(len(moments))), own, np.append(wanted, moments))


def _by_rows(entries: list[tuple[int, ...]], rows: int) -> list[tuple[int, ...]]:
    """Sorted, with a zero in each empty row, and a note on each entry."""
    entries = sorted(entries + [(i, 0, 0, 0) for i in set(range(rows)) - {entry[0] for entry in entries}])
    rows_of = [list(row) for _, row in itertools.groupby(entries, lambda entry: entry[0])]
    return [
        (*entry, FIRST if not e else FOUR if e + 4 <= len(row) else ONE)
        for row in rows_of
        for e, entry in enumerate(row)
    ]


def used_slots(shared: np.ndarray, slots: np.ndarray, own: np.ndarray) -> np.ndarray:
    used = shared != 0
    used[slots] = own.any(axis=0)
    return used
