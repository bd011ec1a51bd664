"""Many series, each with its own first and last time."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Numbers, indices, numbers, position
from fastest.core.estimate import Estimate
from fastest.core.panel_index import PanelIndex, numbered
from fastest.core.pickles import Contents, stored

if TYPE_CHECKING:
    from numpy.typing import DTypeLike


@stored("panel")
class Panel:
    """What `panel` returns. It goes wherever y does, and each series gives what it would give alone.

    `values` is (series, T), or (series, T, sensors). Each row starts at its series' first time, has NaN at a gap, and
    is padded with NaN beyond its entry in `lengths`. `ids` is a list, and `inputs` is (series, T, p) or None.

    Code that works on those arrays has these besides:

    - `take(rows)` is the panel of some series, and `_cut(lengths)` that of their first steps.
    - `_inputs_for(u, ahead)` is the plain array of all inputs, past and future, from the panel's own and from `u`.
    - `_forecast(mean, var)` makes arrays of shape (series, steps) into an `Estimate`, which has `to_frame(level=)`.
    - `_index.table(series, {}, columns)` is a table with those ids in the user's library, and `_index.name(i)` names
      a series in a message.

    >>> data = fe.panel([[1.0, 2.0, 3.0], [4.0]])
    >>> data.values
    array([[ 1.,  2.,  3.],
           [ 4., nan, nan]])
    >>> data.lengths
    array([3, 1])
    """

    def __init__(
        self,
        values: np.ndarray,
        index: PanelIndex,
        inputs: np.ndarray | None = None,
        y_names: tuple[Hashable, ...] = (),
        input_names: tuple[Hashable, ...] = (),
    ) -> None:
        self.values, self.inputs, self._index = values, inputs, index
        self._y_names, self._input_names = y_names, input_names

    def _stored(self) -> Contents:
        return {name.lstrip("_"): value for name, value in vars(self).items()}

    @property
    def ids(self) -> list[Any]:
        return self._index.ids

    @property
    def lengths(self) -> np.ndarray:
        return self._index.lengths

    @property
    def _table(self) -> np.ndarray:
        """The values, always with an axis of sensors."""
        return self.values if self.values.ndim > 2 else self.values[..., None]

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: "DTypeLike | None" = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        span = " to ".join(f"{length:,}" for length in sorted({self.lengths.min(), self.lengths.max()}))
        gaps = self.lengths.sum() * math.prod(self.values.shape[2:]) - np.count_nonzero(~np.isnan(self.values))
        inputs = "" if self.inputs is None else f", inputs: {self.inputs.shape[2]}"
        return f"<panel of {len(self):,} series of {span} steps, gaps: {gaps:,}{inputs}>"

    def _with(self, index: PanelIndex, rows: np.ndarray | slice) -> "Panel":
        """These rows, as far as the lengths in this index."""
        steps = index.lengths.max(initial=0)
        is_padding = np.arange(steps) >= index.lengths[:, None]
        values = np.array(self.values[rows, :steps])
        inputs = None if self.inputs is None else np.array(self.inputs[rows, :steps])
        for array in (values, inputs):
            if array is not None:
                array[is_padding] = np.nan
        return Panel(values, index, inputs, self._y_names, self._input_names)

    def take(self, rows: Numbers) -> "Panel":
        """The panel of some series, by their positions, a slice or a mask."""
        rows = np.atleast_1d(indices("rows", rows, len(self)))
        return self._with(self._index.take(rows), rows)

    def _cut(self, lengths: np.ndarray) -> "Panel":
        return self._with(dataclasses.replace(self._index, lengths=np.clip(lengths, 0, self.lengths)), slice(None))

    def _forecast(self, mean: np.ndarray, var: np.ndarray | None) -> Estimate:
        return Estimate(mean, var, self.lengths[:, None] + np.arange(mean.shape[1]), True, labels=self._index)

    def _given_inputs(self, u: Numbers, ahead: int) -> tuple[np.ndarray, bool]:
        """(series, T + ahead, p), with NaN where u says nothing; and whether the panel's own may stand in there."""
        count, steps = len(self), self.values.shape[1] + ahead
        if not isinstance(u, np.ndarray | list | tuple):
            from fastest.core import long_table

            found = long_table.read_inputs(u, self._index, self._input_names, self._y_names, steps)
            if found is not None:
                return found, True
        if isinstance(u, list | tuple) and len(u) == count and all(np.ndim(part) for part in u):
            given = _padded(
                "u", [part.reshape(len(part), -1) if len(part) else part.reshape(0, 1) for part in _arrays("u", u)]
            )
        else:
            given = numbers("u", u)
            given = given[:, None] if given.ndim == 1 else given
        if given.ndim < 2 or given.shape[:-2] not in ((), (1,), (count,)):
            raise ValueError(f"u must be a long table, or have shape ({count}, {steps}, p); got {given.shape}")
        found = np.full((count, steps, given.shape[-1]), np.nan, given.dtype)
        if is_future := self.inputs is not None and given.shape[-2] == ahead:
            found[np.arange(count)[:, None], self.lengths[:, None] + np.arange(ahead)] = given
        elif given.shape[-2] < steps:
            raise ValueError(f"u must be a long table, or have shape ({count}, {steps}, p); got {given.shape}")
        else:
            found[:] = given[..., :steps, :]
        return found, is_future

    def _inputs_for(self, u: Numbers, ahead: int = 0, at_gaps: bool = False) -> np.ndarray | None:
        """(series, T + ahead, p), with 0 for one that is missing in the padding, or at a gap unless `at_gaps`."""
        own, steps = self.inputs, self.values.shape[1]
        if u is None and own is None:
            return None
        if u is None:
            assert own is not None
            found = np.pad(own, ((0, 0), (0, ahead), (0, 0)), constant_values=np.nan)
        else:
            found, is_partial = self._given_inputs(u, ahead)
            if own is not None and is_partial:
                if own.shape[2] != found.shape[2]:
                    raise ValueError(f"u must have the {own.shape[2]} inputs of the panel; got {found.shape[2]}")
                # Future inputs do not rewrite the past, but other calls have u only to do so.
                first, second = (own, found[:, :steps]) if ahead else (found[:, :steps], own)
                found[:, :steps] = np.where(np.isnan(first), second, first)
        step, lengths = np.arange(steps + ahead), self.lengths[:, None]
        is_needed = step < lengths + ahead
        if not at_gaps:
            is_gap = np.isnan(self._table).all(axis=2)
            is_needed[:, :steps] &= ~is_gap | (step[:steps] >= lengths)
        if (lacks := ~np.isfinite(found) & is_needed[..., None]).any():
            i, k, j = map(int, np.unravel_index(lacks.argmax(), lacks.shape))
            name = repr(self._input_names[j]) if len(self._input_names) == found.shape[2] else j + 1
            cure = "fill it in" if k < self.lengths[i] else "pass the future inputs as u, a long table"
            raise ValueError(f"input {name} is missing for {self._index.name(i, k)}: {cure}")
        found[~np.isfinite(found)] = 0.0
        return found


def _arrays(name: str, parts: Sequence[Numbers]) -> list[np.ndarray]:
    arrays = [numbers(f"{name}[{i}]", part) for i, part in enumerate(parts)]
    for i, array in enumerate(arrays):
        if array.ndim not in (1, 2):
            raise ValueError(
                f"{name} must be a list with an array for each series; {name}[{i}] has shape {array.shape}"
            )
        if (bad := np.isinf(array)).any():
            raise ValueError(f"{position(f'{name}[{i}]', bad)} is infinite; mark a missing value with NaN")
    return arrays


def _padded(name: str, arrays: list[np.ndarray]) -> np.ndarray:
    longest = max(arrays, key=len)
    shape = len(arrays), *longest.shape
    found = memory.empty(shape, complex if any(a.dtype.kind == "c" for a in arrays) else float, "the panel")
    found[:] = np.nan
    for i, array in enumerate(arrays):
        if len(array) and array.shape[1:] != shape[2:]:
            raise ValueError(f"the arrays in {name} may differ only in length; got {longest.shape} and {array.shape}")
        found[i, : len(array)] = array.reshape(-1, *shape[2:])
    return found


def _from_list(series: Sequence[Numbers], id: Hashable, time: Hashable, inputs: Numbers) -> Panel:
    if not len(series):
        raise ValueError("table must hold at least one series")
    arrays = _arrays("table", series)
    index, values = numbered(np.array(list(map(len, arrays))), id, time), _padded("table", arrays)
    if not len(inputs):
        return Panel(values, index)
    if isinstance(inputs, str) or isinstance(inputs[0], str) or list(map(len, inputs)) != list(map(len, arrays)):
        raise ValueError("for a list of arrays, inputs must be a list of arrays of the same lengths")
    return Panel(
        values, index, _padded("inputs", [a[:, None] if a.ndim == 1 else a for a in _arrays("inputs", inputs)])
    )


def _names(names: Any) -> tuple[Hashable, ...]:
    return tuple(names) if np.ndim(np.array(names, object)) else (names,)


def panel(
    table: Any,
    id: Hashable = "unique_id",
    time: Hashable = "ds",
    y: Hashable | Sequence[Hashable] = "y",
    inputs: Numbers = (),
    freq: object = None,
) -> Panel:
    """Many series, from a long table of pandas, polars or Arrow, or from a list of arrays of any lengths.

    `id`, `time`, `y` and `inputs` name the columns; several as `y` are sensors. Rows come in any order, and absent
    times and nulls are gaps. Times are dates, ISO text or numbers. Their step is found from the rows, or is `freq`,
    such as "D", "B", "MS" or 5. The series are in the sorted order of their ids, and each starts at its own first row.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"unique_id": [*"baa"], "ds": ["2024-05", "2024-01", "2024-02"], "y": [7.0, 1.0, 3.0]})
    >>> walk = fe.StateSpace(F=1.0, H=1.0, Q=4.0, R=0.0, P0="diffuse")
    >>> walk.forecast(fe.panel(table), 1).to_frame()
      unique_id         ds  mean  std
    0         a 2024-03-01   3.0  2.0
    1         b 2024-06-01   7.0  2.0
    """
    if isinstance(table, Panel):
        return table
    inputs = () if inputs is None else inputs
    if isinstance(table, list | tuple | np.ndarray):
        if freq is not None:
            raise ValueError("freq is for a table: the arrays of a list have no times")
        return _from_list(list(table), id, time, inputs)
    from fastest.core import long_table

    y_names, input_names = _names(y), _names(inputs)
    if not y_names:
        raise ValueError("y must name at least one column")
    named = [("y", name) for name in y_names] + [("inputs", name) for name in input_names]
    index, found = long_table.read(table, id, time, named, freq)
    values = np.ascontiguousarray(found[..., 0] if len(y_names) == 1 else found[..., : len(y_names)])
    own = np.ascontiguousarray(found[..., len(y_names) :]) if input_names else None
    return Panel(values, index, own, y_names, input_names)
