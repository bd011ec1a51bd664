"""Long tables, with a row for each series and time: reading them into arrays by step, and writing results back."""

import collections
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from fastest.core import columns, extras, memory
from fastest.core.columns import Column, Table
from fastest.core.errors import and_more
from fastest.core.labels import spelled
from fastest.core.panel_index import PanelIndex
from fastest.core.spacing import YEARS
from fastest.core.timeline import Timeline, find_timeline, first_rows


class Rows(NamedTuple):
    """The rows of a table, but for those that are wholly blank."""

    table: Table  # with its times parsed
    ids: list[Any]  # each once
    series: np.ndarray  # each row's position in `ids`
    time: Hashable

    def name(self, row: int) -> str:
        return f"series {self.ids[self.series[row]]!r} at {spelled(_column(self.table, self.time)[int(row)])}"


def _column(table: Table, name: Any) -> Column:
    return table.get_column(name)


def _rows(name: str, table: Table, id: Hashable, time: Hashable, others: Sequence[Hashable]) -> Rows:
    """With an `id` of None, they are those of one series."""
    values: list[Any]
    values, series = ([0], np.zeros(len(table), int)) if id is None else columns.distinct(_column(table, id))
    has_no_id = np.array([value is None or not str(value).strip() for value in values], bool)[series]
    has_no_time = columns.is_absent(_column(table, time))
    if (lacks := has_no_id | has_no_time).any():
        is_blank = has_no_time & np.all([columns.is_absent(_column(table, other)) for other in others], axis=0)
        if (wrong := lacks & ~is_blank).any():
            row = int(wrong.argmax())
            raise ValueError(
                f"the column {id if has_no_id[row] else time!r} of {name} is null in row {row}, counted from 0"
                f"{and_more(wrong.sum())}: every value needs an id and a time. Fill those rows in, or drop them"
            )
        return _rows(name, nw.maybe_reset_index(table[np.flatnonzero(~lacks)]), id, time, others)
    if not len(table):
        raise ValueError(f"{name} must have at least one row")
    try:
        order = sorted(range(len(values)), key=values.__getitem__)
    except TypeError:
        kinds = " and ".join(sorted({type(value).__name__ for value in values}))
        raise TypeError(f"the ids in the column {id!r} must be of one kind; got {kinds}") from None
    if isinstance(values[0], str) and len(bare := collections.Counter(map(str.strip, values))) < len(values):
        a, b, *_ = (value for value in values if value.strip() == bare.most_common(1)[0][0])
        raise ValueError(f"the ids {a!r} and {b!r} of {name} differ only in spaces: strip the column {id!r}")
    keys = [_column(table, key) for key in (id, *others) if key is not None]
    table = columns.table_of([*keys, columns.parsed(_column(table, time))])
    return Rows(table, [values[i] for i in order], np.argsort(order).astype(np.int32)[series], time)


def _order(name: str, rows: Rows, times: np.ndarray) -> np.ndarray:
    """Of the rows, by series and then by time."""
    series = rows.series
    if ((series[1:] > series[:-1]) | ((series[1:] == series[:-1]) & (times[1:] > times[:-1]))).all():
        return np.arange(len(times))
    known, keys = columns.ranked(times.view(np.int64) if times.dtype.kind in "Mm" else times)
    keys += series * np.int64(len(known))
    keys = keys[order := np.argsort(keys)]
    if (twice := keys[1:] == keys[:-1]).any():
        raise ValueError(
            f"{name} has repeated rows for {rows.name(order[twice.argmax()])}{and_more(twice.sum())}: "
            "drop the duplicates, or sum or average them"
        )
    return order


def _refuse_packed_dates(name: Hashable, times: np.ndarray) -> None:
    """From 202312 to 202401 is one month, and not 89 steps. So it is with weeks, and with the days of 20240131."""
    first, last = int(times.min()), int(times.max())
    for unit in (100, 100_00):
        if first // unit in YEARS and last // unit in YEARS and first // 100 < last // 100:
            months, rest = times // 100 % 100, times % 100
            if rest.min() >= 1 and rest.max() <= 53 and (unit == 100 or 1 <= months.min() <= months.max() <= 12):
                raise ValueError(
                    f"the column {name!r} holds numbers such as {first}, which look like dates: convert them to "
                    "dates, or give freq=1 if they count steps"
                )


def _timeline(
    rows: Rows, order: np.ndarray, instants: np.ndarray, freq: object
) -> tuple[Timeline, np.ndarray, str | None]:
    """With the step of each row in this order, and the zone by whose clocks the steps are counted."""
    column, series = _column(rows.table, rows.time), rows.series[order]

    freq = 1 if columns.is_own_period(column, freq) else freq

    def find(times: np.ndarray) -> tuple[Timeline, np.ndarray]:
        return find_timeline(series, times[order], freq, lambda row: rows.name(order[row]))

    if freq is None and column.dtype.is_numeric() and instants.dtype.kind == "i":
        _refuse_packed_dates(rows.time, instants)
    if not (zone := columns.zone_of(column)):
        return *find(instants), None
    # Days keep to the clock, though one may have 23 or 25 hours. Hours keep to UTC, though the clock repeats one.
    local = columns.times_in(column, zone)
    is_daily = not np.ptp(local - local.astype("M8[D]"))
    attempts: list[tuple[np.ndarray, str | None]] = [(local, zone), (instants, None)][:: 1 if is_daily else -1]
    try:
        return *find(attempts[0][0]), attempts[0][1]
    except ValueError as error:
        try:
            return *find(attempts[1][0]), attempts[1][1]
        except ValueError:
            raise error from None


def _numbers(table: Table, name: Hashable, row_name: Callable[[int], str]) -> np.ndarray:
    values = columns.numbers_in(_column(table, name), row_name)
    if (bad := np.isinf(values)).any():
        raise ValueError(f"{name!r} is infinite for {row_name(int(bad.argmax()))}; mark a missing value with a null")
    return values


def read(
    given: object, id: Hashable, time: Hashable, names: Sequence[tuple[str, Hashable]], freq: object
) -> tuple[PanelIndex, np.ndarray]:
    """The named columns as (series, steps, columns). Each name comes with the argument that gave it."""
    wanted = [*[("id", id)] * (id is not None), ("time", time), *names]
    keys = [key for _, key in wanted]
    if (table := columns.as_table(given, keys)) is None:
        raise TypeError(
            f"table must be a long table of pandas, polars or Arrow, or a list of arrays; got {type(given).__name__}"
        )
    columns.require_columns("table", table, wanted)
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"id, time, y and inputs must name different columns; got {twice[0]!r} twice")
    rows = _rows("table", table, id, time, [name for _, name in names])
    instants = columns.times_in(_column(rows.table, time))
    order = _order("table", rows, instants)
    timeline, steps, zone = _timeline(rows, order, instants, freq)
    series = rows.series[order]
    starts = first_rows(series)
    lengths = np.maximum.reduceat(steps, starts) + 1
    last = order[np.append(starts[1:], len(order))[lengths.argmax()] - 1]
    shape = len(lengths), int(lengths.max()), len(names)
    memory.require(
        8 * shape[0] * shape[1] * shape[2],
        f"a panel of {shape[0]:,} series of up to {shape[1]:,} steps",
        f"check freq, and the times up to {rows.name(last)}",
    )
    parts = [_numbers(rows.table, name, rows.name) for _, name in names]
    values = np.full(shape, np.nan, np.result_type(*parts))
    for j, part in enumerate(parts):
        values[series, steps, j] = part[order]
    firsts = nw.maybe_reset_index(rows.table[order[starts]])
    firsts = columns.table_of([_column(firsts, key) for key in keys[: -len(names)]])
    return PanelIndex(rows.ids, lengths, timeline, id, time, zone, firsts.to_native()), values


def _like(index: PanelIndex, name: Hashable) -> Column:
    return _column(nw.from_native(index.first_rows, eager_only=True), name)


def read_inputs(
    table: object, index: PanelIndex, names: Sequence[Hashable], skipped: Sequence[Hashable], steps: int
) -> np.ndarray | None:
    """(series, steps, inputs), with NaN where u has no row. None if it is no table, or a wide one for a list.

    Without `names`, the inputs are all its columns but the keys and those `skipped`. Without ids, all series share it.
    """
    found = columns.as_table(table, [index.id, index.time, *names])
    if found is None or (index.first_rows is None and index.time not in found.columns):
        return None
    names = names or [name for name in found.columns if name not in (index.id, index.time, *skipped)]
    columns.require_columns("u", found, [("time", index.time), *[("inputs", name) for name in names]])
    if not names:
        raise ValueError(f"u must have a column of inputs besides {index.id!r} and {index.time!r}")
    rows = _rows("u", found, index.id if index.id in found.columns else None, index.time, names)
    column = _column(rows.table, index.time)
    times, first = columns.times_in(column, index.zone), index.timeline.first
    has_zone = index.first_rows is not None and columns.zone_of(_like(index, index.time))
    if (times.dtype.kind in "if") != (first.dtype.kind in "if") or bool(has_zone) != bool(columns.zone_of(column)):
        raise TypeError(f"the column {index.time!r} of u must hold times like the panel's; got {column.dtype}")
    _order("u", rows, columns.times_in(column))
    if index.id in found.columns:
        position = {id: i for i, id in enumerate(index.ids)}
        series = np.array([position.get(id, -1) for id in rows.ids])[rows.series]
        chosen = np.flatnonzero(series >= 0)
        series = series[chosen]
    else:
        series, chosen = np.indices((len(index.ids), len(times))).reshape(2, -1)
    at, is_off = index.timeline.steps(series, times[chosen])
    is_used = ~is_off & (at >= 0) & (at < steps)
    parts = [_numbers(rows.table, name, rows.name) for name in names]
    inputs = np.full((len(index.ids), steps, len(names)), np.nan, np.result_type(*parts))
    inputs[series[is_used], at[is_used]] = np.column_stack(parts)[chosen[is_used]]
    return inputs


def taken(table: object, rows: np.ndarray) -> object:
    return nw.maybe_reset_index(nw.from_native(table, eager_only=True)[rows]).to_native()  # type: ignore[call-overload]


def times(index: PanelIndex, series: np.ndarray, steps: np.ndarray) -> Column:
    return columns.time_column(index.timeline.at(series, steps), _like(index, index.time), index.zone)


def write(
    index: PanelIndex, series: np.ndarray, steps: Mapping[Hashable, np.ndarray], values: Mapping[Any, Any]
) -> Any:
    """A table with the ids of these series, a column of times for each array of `steps`, and the values."""
    if twice := [name for name in values if name in (index.id, *steps)]:
        raise ValueError(f"the result has a column {twice[0]!r} of its own: rename the table's id or time")
    if index.first_rows is None:
        ids: dict[Any, Any] = {} if index.id is None else {index.id: [index.ids[i] for i in series.tolist()]}
        return extras.require("pandas", "to_frame").DataFrame(ids | dict(steps) | dict(values))
    backend = _like(index, index.time).implementation
    found = {} if index.id is None else {index.id: nw.maybe_reset_index(_like(index, index.id)[series])}
    found |= {name: times(index, series, at) for name, at in steps.items()}
    for name, array in values.items():
        array = np.asarray(array)
        is_text = array.dtype.kind in "OUT"
        if array.dtype.kind == "c" and not backend.is_pandas_like():
            raise TypeError(f"{name} is complex, which only a table of pandas can hold: use the arrays")
        found[name] = nw.new_series(name, array.tolist() if is_text else array, backend=backend)
    return columns.table_of([column.alias(name) for name, column in found.items()]).to_native()  # type: ignore[arg-type]
