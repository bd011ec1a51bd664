"""Running a model on a panel. The series of one length run together, so none ever meets its padding."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Numbers
from fastest.core.data import require_output
from fastest.core.errors import Status, gathered, setting
from fastest.core.estimate import Estimate
from fastest.core.panel import Panel
from fastest.core.relabel import for_panel, of_series

ARRAYS = ("mean", "cov", "pseudo_cov", "probabilities")  # of an estimate

Result = TypeVar("Result")
Run: TypeAlias = Callable[[Any, np.ndarray, np.ndarray | None], Result]  # of a model, and plain y and u
Parts: TypeAlias = Iterator[tuple[np.ndarray, Result]]  # each with the rows of its series


def of_one_length(lengths: np.ndarray) -> list[np.ndarray]:
    """The rows of each length, with the longest first."""
    order = np.argsort(lengths, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(lengths[order])) + 1)[::-1]


def by_length(
    model: Any,
    data: Panel,
    u: np.ndarray | None,
    run: Run[Result],
    tell: Callable[[Status], None] | None = None,
    least: int = 0,
) -> Parts[Result]:
    """The results for each length of at least `least`. At the end, `tell` gets the failures of all."""
    model, failures = for_panel(model, data._index), Status()
    for rows in of_one_length(data.lengths):
        if (length := data.lengths[rows[0]]) >= least:
            chosen = slice(None) if len(rows) == len(data) else rows
            part = model if len(rows) == len(data) else of_series(model, rows)
            with setting(gathered, status := Status()):
                result = run(part, data._table[chosen, :length], None if u is None else u[chosen])
            failures |= {int(rows[i]): cause for i, cause in status.items()}
            yield rows, result
    if failures and tell:
        tell(failures)


def without(estimate: Estimate, is_void: np.ndarray | None) -> Estimate:
    """With NaN for the trajectories in a mask."""
    if is_void is not None and is_void.any():
        for name in ARRAYS:
            if (array := getattr(estimate, name)) is not None:
                setattr(estimate, name, np.where(is_void, np.nan, array.T).T)
    return estimate


def joined(count: int, parts: Parts[dict[str, Any]]) -> dict[str, Any]:
    """Arrays for all series, from those of the parts, which come longest first. They end in NaN, or else in zero."""
    found: dict[str, Any] = {}
    for rows, arrays in parts:
        for name, array in arrays.items():
            if array is None or len(rows) == count:
                found[name] = array
                continue
            if name not in found:
                found[name] = memory.empty((count, *array.shape[1:]), array.dtype)
                found[name][...] = np.nan if array.dtype.kind in "fc" else 0
            found[name][(rows, *map(slice, array.shape[1:]))] = array
    return found


def joined_estimate(data: Panel, parts: Parts[Estimate], is_forecast: bool, out: Numbers) -> Estimate:
    longest: list[Estimate] = []

    def arrays() -> Parts[dict[str, Any]]:
        for rows, part in parts:
            longest[:] = longest or [part]
            yield rows, {name: getattr(part, name) for name in ARRAYS}

    found = joined(len(data), arrays())
    (estimate,) = longest
    for name, array in found.items():
        setattr(estimate, name, array)
    if is_forecast:
        estimate.steps = data.lengths[:, None] + np.arange(len(estimate.steps))
    if out is not None:
        require_output(out, estimate.mean.shape, estimate.mean.dtype)
        out[...], estimate.mean = estimate.mean, out
    estimate._labels = data._index
    return estimate
