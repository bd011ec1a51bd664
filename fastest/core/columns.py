"""The columns of a table of pandas, polars or Arrow, to and from NumPy. Narwhals hides which library it is."""

import collections
import datetime
import itertools
import re
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np

from fastest.core.arguments import is_from
from fastest.core.text import dates_of, is_blank, number_of

Table: TypeAlias = nw.DataFrame[Any]
Column: TypeAlias = nw.Series[Any]
HOUR, SECOND = np.timedelta64(1, "h"), np.timedelta64(1, "s")
CHUNK = 100_000  # values that are Python objects at one time


def as_table(table: object, keys: Sequence[Hashable]) -> Table | None:
    """None if it is no table. Levels of a pandas index that are among the `keys` become columns."""
    if is_from(table, "pandas", "DataFrame", "Series"):
        native: Any = table.to_frame() if is_from(table, "pandas", "Series") else table  # type: ignore[attr-defined]
        levels = [key for key in keys if key in native.index.names and key not in native.columns]
        native = (native.reset_index(levels) if levels else native).reset_index(drop=True)
        if twice := [name for name in native.columns[native.columns.duplicated()] if name in keys]:
            raise ValueError(f"the table has two columns named {twice[0]!r}")
        table = native.loc[:, ~native.columns.duplicated()]
    found: Any = nw.from_native(table, pass_through=True)
    return found.collect() if isinstance(found, nw.LazyFrame) else found if isinstance(found, nw.DataFrame) else None


def table_of(columns: Sequence[Column]) -> Table:
    return columns[0].to_frame().with_columns(*columns[1:])


def _letters(name: Hashable) -> str:
    return re.sub(r"[\W_]", "", str(name)).casefold()


def require_columns(name: str, table: Table, wanted: Sequence[tuple[str, Hashable]]) -> None:
    """`wanted` pairs each column with the argument that names it."""
    for argument, column in wanted:
        if column not in table.columns:
            has = ", ".join(map(repr, table.columns[:20])) + ", ..." * (len(table.columns) > 20)
            cure = f"name the right one by {argument}=" if name == "table" else "it needs those of the panel"
            if alike := [other for other in table.columns if _letters(other) == _letters(column)]:
                cure = f"rename {alike[0]!r}, or {cure}" if name == "table" else f"rename {alike[0]!r}"
            elif len(table.columns) == 1 and (mark := re.search(r"[;,\t|]", str(table.columns[0]))):
                cure = f"read its file again, with {mark[0]!r} as the separator"
            raise ValueError(f"{name} has no column {column!r}: {cure}. Its columns are {has or 'none'}")


def ranked(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, in a third of the memory."""
    found = np.sort(values)
    found = found[np.append(True, found[1:] != found[:-1])[: len(found)]]
    return found, np.searchsorted(found, values)


def distinct(column: Column) -> tuple[list[Any], np.ndarray]:
    """The values, and each row's number among them. Every null is None."""
    if column.dtype.is_integer() and not column.null_count():
        found, codes = ranked(np.asarray(column.to_numpy()))
        return found.tolist(), codes
    numbers: dict[Hashable, int] = collections.defaultdict(itertools.count().__next__)
    codes, is_null = np.empty(len(column), np.int64), column.is_null().to_numpy()
    for first in range(0, len(column), CHUNK):
        values = column[first : first + CHUNK].to_list()
        for row in np.flatnonzero(is_null[first : first + CHUNK]):
            values[row] = None
        try:
            codes[first : first + CHUNK] = np.fromiter(map(numbers.__getitem__, values), np.int64, len(values))
        except TypeError:
            raise TypeError(f"the column {column.name!r} must hold single values; got {values[0]!r:.40}") from None
    return [None if value != value else value for value in numbers], codes


def numbers_in(column: Column, row_name: Callable[[int], str]) -> np.ndarray:
    """With NaN for a null."""
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return np.asarray(column.cast(nw.Float64).fill_null(np.nan).to_numpy(), float)
    if is_from(native := column.to_native(), "pandas", "Series") and native.dtype.kind == "c":
        return native.to_numpy()
    values, codes = distinct(column)
    for i, value in enumerate(values):
        try:
            values[i] = number_of(value)
        except (TypeError, ValueError):
            where = row_name(int(np.argmax(codes == i)))
            raise TypeError(
                f"the column {column.name!r} must hold numbers, and has {value!r:.40} for {where}: convert it, or tell "
                "the file's reader about its decimal mark, its separator of thousands and its word for a missing value"
            ) from None
    return np.array(values, float)[codes]


def _periods(column: Column) -> Any:
    """The array of a pandas column of periods. Else None."""
    native = column.to_native()
    return native.array if is_from(getattr(native, "dtype", None), "pandas", "PeriodDtype") else None


def is_own_period(column: Column, freq: object) -> bool:
    """Whether `freq` only repeats what a column of periods says itself."""
    if (periods := _periods(column)) is None or not isinstance(freq := getattr(freq, "freqstr", freq), str):
        return False
    return periods.freqstr in (freq, f"{freq}-DEC", f"{freq}-SUN")


def parsed(column: Column) -> Column:
    """A column of times without nulls, as numbers or dates if it holds text, categories or Python's objects."""
    if column.dtype.is_numeric() or column.dtype.is_temporal() or _periods(column) is not None:
        return column
    (values, codes), backend = distinct(column), column.implementation
    if all(type(value) is datetime.date for value in values) and column.dtype == nw.Object:
        return column
    if all(re.fullmatch(r"\s*-?\d+(\.\d*)?\s*", str(value)) for value in values):
        numbers = np.array([float(value) if "." in str(value) else int(value) for value in values])
        return nw.new_series(column.name, numbers[codes], backend=backend)
    dates = dates_of(column.name, list(map(str, values)))
    offsets, clocks = {date.utcoffset() for date in dates}, {date.time() for date in dates}
    if None in offsets and len(offsets) > 1:
        raise ValueError(f"the column {column.name!r} has times both with and without a time zone")
    # Text gives an offset and no zone, so days can be continued only by the clock, and hours only in UTC.
    is_utc = offsets == {datetime.timedelta(0)} or (None not in offsets and len(clocks) > 1)
    dates = [(date.astimezone(datetime.UTC) if is_utc else date).replace(tzinfo=None) for date in dates]
    column = nw.new_series(column.name, np.array(dates, "M8[us]")[codes], backend=backend)
    if is_utc:
        return column.dt.replace_time_zone("UTC")
    return column.cast(nw.Date) if clocks == {datetime.time()} and not backend.is_pandas_like() else column


def zone_of(column: Column) -> str | None:
    return getattr(column.dtype, "time_zone", None)


def _clock(column: Column, zone: str) -> np.ndarray:
    return np.asarray(column.dt.convert_time_zone(zone).dt.replace_time_zone(None).to_numpy())


def _on_clock(column: Column, zone: str) -> np.ndarray:
    """Where summer time begins at midnight, that day begins at one o'clock, which is read as midnight."""
    local = _clock(column, zone).copy()
    if len(rows := np.flatnonzero(local - local.astype("M8[D]") == HOUR)):
        before = nw.new_series("", _clock(column[rows], "UTC") - SECOND, backend=column.implementation)
        local[rows] = np.minimum(local[rows], _clock(before.dt.replace_time_zone("UTC"), zone) + SECOND)
    return local


def times_in(column: Column, zone: str | None = None) -> np.ndarray:
    """Of a column that is `parsed`. Times with a zone are read off the clocks of this `zone`, by default UTC."""
    if (periods := _periods(column)) is not None:
        return periods.asi8
    if column.dtype.is_numeric():
        values = np.asarray((column if column.dtype.is_integer() else column.cast(nw.Float64)).to_numpy())
        if values.dtype.kind == "f" and (bad := ~np.isfinite(values)).any():
            raise ValueError(f"the column {column.name!r} must hold finite times; got {values[bad][0]}")
        return values if values.dtype.kind == "f" and (values % 1).any() else values.astype(np.int64)
    if zone_of(column):
        return _on_clock(column, zone) if zone else _clock(column, "UTC")
    if column.dtype == nw.Time:
        raise TypeError(f"the column {column.name!r} holds times of day: join them with their dates")
    values = np.asarray(column.to_numpy())
    if values.dtype.kind == "O":
        return values.astype("m8[us]" if column.dtype == nw.Duration else "M8[us]")
    return values.astype("M8[us]") if values.dtype == "M8[D]" else values


def time_column(times: np.ndarray, like: Column, zone: str | None) -> Column:
    """The reverse of `times_in`, with the name and the type of another column."""
    name, backend = like.name, like.implementation
    if (periods := _periods(like)) is not None:
        pandas = sys.modules["pandas"]
        column = pandas.Series(pandas.PeriodIndex.from_ordinals(times, freq=periods.freq), name=name)
        return nw.from_native(column, series_only=True)
    if like.dtype == nw.Object:
        return nw.new_series(name, times.astype("M8[D]").astype(object), backend=backend)
    if times.dtype.kind in "Mm" and np.datetime_data(times.dtype)[0] == "s" and backend.is_polars():
        times = times.astype(f"{times.dtype.kind}8[ms]")
    column = nw.new_series(name, times, backend=backend)
    if own_zone := zone_of(like):
        instants = times
        for _ in range(2 if zone else 0):  # unlike the libraries, this takes a clock time that is skipped or repeated
            guess = nw.new_series(name, instants, backend=backend).dt.replace_time_zone("UTC")
            instants = instants + (times - times_in(guess, zone))
        return nw.new_series(name, instants, backend=backend).dt.replace_time_zone("UTC").dt.convert_time_zone(own_zone)
    if like.dtype == nw.Date and (times != times.astype("M8[D]")).any():  # by a freq of hours
        return column
    if like.dtype == nw.Date and backend.is_pandas_like():
        return nw.from_native(column.to_native().astype(like.to_native().dtype), series_only=True)
    holds_them = times.dtype.kind != "i" or like.dtype.is_float() or _fits(times, like)
    return column.cast(like.dtype) if holds_them and times.dtype.kind != "f" else column


def _fits(times: np.ndarray, like: Column) -> bool:
    """Whether a column's type of integers reaches as far as these times."""
    return like.dtype.is_integer() and times.max(initial=0) <= np.iinfo(np.asarray(like.to_numpy()).dtype).max


def is_absent(column: Column) -> np.ndarray:
    """The mask of nulls, NaN, and text that is empty."""
    if column.dtype.is_float():
        return np.isnan(numbers_in(column, str))
    if column.dtype.is_numeric() or column.dtype.is_temporal() or _periods(column) is not None:
        return np.asarray(column.is_null().to_numpy(), bool)
    values, codes = distinct(column)
    return np.array([is_blank(value) for value in values], bool)[codes]
