"""Dates and numbers that a table holds as text. What could be read in two ways is refused."""

import contextlib
import datetime
import re
from collections.abc import Callable

import numpy as np

BLANKS = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>"}
_DATES = [
    mark.join(parts)
    for mark in "/.-"
    for parts in (("%Y", "%m", "%d"), ("%d", "%m", "%Y"), ("%m", "%d", "%Y"), ("%Y", "%m"), ("%m", "%Y"))
] + ["%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y", "%b-%Y"]
_CLOCKS = ["", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"]


def is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() in BLANKS)


def number_of(value: object) -> float:
    """It raises `ValueError` or `TypeError` if there is none."""
    if isinstance(value, str) and "_" in value:  # which Python allows
        raise ValueError(value)
    return np.nan if is_blank(value) else float(value.replace("−", "-") if isinstance(value, str) else value)  # type: ignore[arg-type]


def _iso(text: str) -> datetime.datetime:
    if quarter := re.fullmatch(r"(\d{4})[- ]?Q([1-4])", text):
        return datetime.datetime(int(quarter[1]), 3 * int(quarter[2]) - 2, 1)
    return datetime.datetime.fromisoformat(text + "-01" if re.fullmatch(r"\d{4}-\d\d", text) else text)


def _read_as(form: str, texts: list[str]) -> list[datetime.datetime] | None:
    with contextlib.suppress(ValueError):
        return [datetime.datetime.strptime(text, form) for text in texts]
    return None


def _first_refused(read: Callable[[str], object], texts: list[str]) -> str | None:
    for text in texts:
        try:
            read(text)
        except ValueError:
            return text
    return None


def dates_of(name: str, texts: list[str]) -> list[datetime.datetime]:
    """From ISO 8601, or from the one other form that all the texts have."""
    texts = [text.strip() for text in texts]
    if (refused := _first_refused(_iso, texts)) is None:
        return list(map(_iso, texts))
    readings = [dates for date in _DATES for clock in _CLOCKS if (dates := _read_as(date + clock, texts))]
    cure = f"write dates as 2024-01-31, or convert the column {name!r} to dates"
    if not readings:
        raise ValueError(f"the time {refused!r} cannot be read as a date: {cure}")
    for text, *dates in zip(texts, *readings, strict=True):
        if len(set(dates)) > 1:
            ways = " or ".join(sorted({f"{date:%Y-%m-%d}" for date in dates}))
            raise ValueError(f"the time {text!r} is ambiguous, since it could be {ways}: {cure}")
    return readings[0]
