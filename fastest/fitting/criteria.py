"""Information criteria, and the number of observations that they rest on."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Numbers, Shape, Values, numbers
from fastest.core.model import Model, engine_of, read
from fastest.core.requests import Horizon
from fastest.kernels.base.threads import blocks
from fastest.recursive.model import Recursion
from fastest.statespace.engine import StateSpaceEngine
from fastest.statespace.model import StateSpace

PATTERNS = 1024  # of gaps, whose ranks are found at one time


class Criteria(NamedTuple):
    aic: Values
    aicc: Values
    bic: Values


@np.errstate(all="ignore")
def criteria(loglik: Numbers, nobs: Numbers, k: Numbers) -> Criteria:
    """For k free parameters. AICc is infinite unless nobs > k + 1, and all are NaN without observations."""
    nobs = np.asarray(nobs)
    deviance = np.where(nobs > 0, -2 * np.asarray(loglik), np.nan)
    correction = np.where(nobs > k + 1, 2 * k * (k + 1) / (nobs - k - 1), np.inf)
    return Criteria((deviance + 2 * k)[()], (deviance + 2 * k + correction)[()], (deviance + k * np.log(nobs))[()])


@np.errstate(all="ignore")
def _response(F: np.ndarray, H: np.ndarray, start: np.ndarray, steps: int) -> np.ndarray:
    """How each sensor at each step responds to the diffuse states: (steps * sensors, those states)."""
    rows = []
    for k in range(steps):
        rows.append(H[k % len(H)] @ start)
        start = F[k % len(F)] @ start
    return np.nan_to_num(np.concatenate(rows), posinf=0.0, neginf=0.0)


def _rank(response: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """Of the rows that each series sees."""
    packed = np.ascontiguousarray(np.packbits(is_seen, axis=1))
    _, firsts, which = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    ranks = []
    for first in range(0, len(firsts), size := max(1, min(PATTERNS, 2**22 // response.size))):
        seen = response * is_seen[firsts[first : first + size], :, None]
        for axis in (1, 2):  # so that units do not matter
            seen /= np.maximum(abs(seen).max(axis=axis, keepdims=True), np.finfo(float).tiny)
        ranks.append(np.linalg.matrix_rank(seen))
    return np.concatenate(ranks)[which]


def _used_up(F: np.ndarray, H: np.ndarray, start: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """Each entry that shows a new direction of the diffuse start is spent on it. Most series show all at once."""
    start = start[:, start.any(axis=0)]
    used, rows, steps = np.zeros(len(is_seen), int), np.arange(len(is_seen)), start.shape[1]
    while len(rows) and steps and is_seen.size:
        early = is_seen[rows, :steps]
        used[rows] = _rank(_response(F, H, start, early.shape[1]), early.reshape(len(rows), -1))
        rows = rows[(used[rows] < start.shape[1]) & is_seen[rows, steps:].any(axis=(1, 2))]
        steps *= 4
    return used


def _count(model: object, is_seen: np.ndarray) -> np.ndarray:
    """For each series in the mask (series, T, real entries): those seen, less those that a diffuse start uses up."""
    engine = engine_of(model) if isinstance(model, StateSpace) else None
    if not isinstance(engine, StateSpaceEngine) or engine.whole.diffuse is None:
        return is_seen.sum(axis=(1, 2))
    system = engine.tables(Horizon(is_seen.shape[1], is_seen.shape[1]))
    assert system.diffuse is not None
    tables = [a if a.ndim > 3 else a[None] for a in (system.form.F, system.form.C, system.diffuse)]
    count = max(map(len, tables))
    is_seen = np.broadcast_to(is_seen, (max(count, len(is_seen)), *is_seen.shape[1:]))
    used = []
    for i, part in enumerate(np.split(is_seen, count)):
        F, H, start = (table[i % len(table)] for table in tables)
        used.append(_used_up(F, H, start[0], part))
    return is_seen.sum(axis=(1, 2)) - np.concatenate(used)


def counter(model: object, y: Numbers, lead: Shape) -> Callable[[], Values]:
    """What gives `nobs`, for each series or in all. It keeps a bit for each entry of y, and counts only if called."""
    if isinstance(model, Model | Recursion):
        table = (read(engine_of(model), y) if isinstance(model, Model) else model._engine.observations(y)).table[..., 0]
    else:
        try:
            table = numbers("y", y).reshape(math.prod(lead), -1, 1)
        except (TypeError, ValueError):  # a user's own model may take anything
            return lambda: np.full(lead, np.nan)[()]
    shape, size = table.shape, math.prod(table.shape[1:])
    bits = np.empty((len(table), -(-size // 8)), np.uint8)
    for block in blocks(len(table), 256):
        bits[block] = np.packbits(~np.isnan(table[block]).reshape(len(bits[block]), size), axis=1)

    def count() -> Values:
        found = _count(model, np.unpackbits(bits, axis=1, count=size).view(bool).reshape(shape))
        return np.broadcast_to(found, lead).copy() if lead else int(found.sum())

    return count
