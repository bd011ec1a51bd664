"""Which series a panel has, and when each of their steps is."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from fastest.core.labels import spelled
from fastest.core.pickles import stored
from fastest.core.timeline import Timeline


@stored("panel index")
@dataclasses.dataclass(frozen=True, eq=False)
class PanelIndex:
    """A panel without its values: all that a result needs to become a long table. Narwhals is imported on demand."""

    ids: list[Any]
    lengths: np.ndarray
    timeline: Timeline
    id: Hashable  # the names of the two columns. A table of one series need have no id
    time: Hashable
    zone: str | None = None  # by whose clocks the timeline counts, if not by UTC
    first_rows: Any = None  # those columns at each series' first row, in the user's library. None for a list

    @property
    def labels(self) -> list[Any] | None:
        """The ids, by which a fleet's models are matched with its series. Those of a list go by position."""
        return None if self.first_rows is None or self.id is None else self.ids

    def take(self, rows: np.ndarray) -> "PanelIndex":
        first_rows = self.first_rows
        if first_rows is not None:
            from fastest.core import long_table

            first_rows = long_table.taken(first_rows, rows)
        ids, timeline = [self.ids[i] for i in rows.tolist()], self.timeline.take(rows)
        return dataclasses.replace(self, ids=ids, lengths=self.lengths[rows], timeline=timeline, first_rows=first_rows)

    def position(self, id: Hashable) -> int:
        try:
            return self.ids.index(id)
        except ValueError:
            raise ValueError(f"there is no series {id!r}; the ids begin with {self.ids[:3]}") from None

    def name(self, series: int, step: int | None = None) -> str:
        """A series in a message, or one of its steps."""
        if step is None or self.first_rows is None:
            return f"series {self.ids[series]!r}" + ("" if step is None else f" at step {step}")
        from fastest.core import long_table

        return f"{self.name(series)} at {spelled(long_table.times(self, np.array([series]), np.array([step]))[0])}"

    def table(self, series: np.ndarray, steps: Mapping[Hashable, np.ndarray], values: Mapping[Any, Any]) -> Any:
        """A table in the user's library: the ids of these series, the times of these `steps`, and the `values`."""
        from fastest.core import long_table

        return long_table.write(self, series, steps, values)


def numbered(
    lengths: np.ndarray, id: Hashable = "unique_id", time: Hashable = "ds", ids: list[Any] | None = None
) -> PanelIndex:
    """For series without times, and perhaps without ids. Those are then counted from 0."""
    return PanelIndex(ids or list(range(len(lengths))), lengths, Timeline(np.zeros(len(lengths), np.int64)), id, time)
