"""`select`: the best of several families, for one series or for each of a fleet."""

import dataclasses
import functools
import threading
from collections.abc import Hashable, Iterable

import numpy as np

from fastest.core.arguments import Numbers, flag, real
from fastest.core.data import refuse_infinity
from fastest.core.errors import failures_are_counted, warn
from fastest.core.panel import Panel
from fastest.core.wide import as_panel
from fastest.fitting.candidates import Block, Candidates, Choices, Listed
from fastest.fitting.criteria import Criteria
from fastest.fitting.family import Family
from fastest.fitting.objective import varies
from fastest.fitting.progress import counting
from fastest.fitting.selected import Selection
from fastest.kernels.base import threads

BLOCK, BLOCK_FLOATS = 2048, 2**19  # series that are searched together, and their observations


def read_candidates(given: object) -> Candidates:
    if isinstance(given, Candidates):
        return given
    families = (given,) if isinstance(given, Family) else tuple(given) if isinstance(given, Iterable) else ()
    if not families or not all(isinstance(family, Family) for family in families):
        raise TypeError(
            f"candidates must be a list of fastest.families, auto_arima(period) or auto_ets(period); got {given!r:.60}"
        )
    first = families[0]
    if other := next((family for family in families if family._diffuse != first._diffuse), None):
        raise ValueError(
            f"the likelihoods of {first} and {other} cannot be compared: they have {first._diffuse} and "
            f"{other._diffuse} diffuse states, which use up as many observations. Compare them by backtest"
        )
    if len(sizes := {family.inputs for family in families} - {0}) > 1:
        raise ValueError(f"the candidates that have inputs must all have as many; got {sorted(sizes)}")
    return Listed(families)


def _inputs(candidates: Candidates, data: Panel, u: Numbers) -> np.ndarray | None:
    """Candidates without inputs ignore the panel's."""
    if candidates.takes_inputs:
        return None if (inputs := data._inputs_for(u)) is None else real("u", inputs)
    if u is not None:
        raise TypeError("u was given, but no candidate has inputs")
    return None


def _overflows(y: np.ndarray) -> np.ndarray:
    """Whether each series is too large for its variance to be a float."""
    return np.fmax.reduce(abs(y), axis=1, initial=0.0) > 1e150


def _each(candidates: Candidates, whole: Block, is_usable: np.ndarray) -> Choices:
    """Series of like lengths share a block."""
    count, steps = whole.y.shape
    choices, rows = Choices(count), np.flatnonzero(is_usable)
    lengths = steps - (whole.y == whole.y)[rows, ::-1].argmax(axis=1) if len(rows) else rows
    order = np.argsort(lengths, kind="stable")
    floats, shown, lock = max(steps, 1) * (1 if whole.u is None else 1 + whole.u.shape[2]), 0, threading.Lock()

    def show(block: slice, share: float) -> None:
        nonlocal shown
        with lock:
            add(more := max(block.start + int(share * (block.stop - block.start)) - shown, 0))
            shown += more

    with counting(len(rows)) as add:
        for block in threads.blocks(len(rows), min(BLOCK, max(BLOCK_FLOATS // floats, 16))):
            at = rows[order[block]]
            some = whole.take(at, lengths[order[block]].max())
            choices.assign(at, **vars(candidates._choose(some, functools.partial(show, block))))
            show(block, 1.0)
    return choices


def _warn(data: Panel, choices: Choices) -> None:
    """Once, of the series for which no criterion has chosen, by their cause."""
    y, left, causes = data.values, np.isinf(choices.score) | ~choices.converged, []
    if failures_are_counted.get() or not (count := left.sum()):
        return
    has_none = choices.lacks_model
    for cause, applies in {
        "empty": np.isnan(y).all(axis=1),
        "infinite or beyond 1e150": _overflows(y),
        "constant": ~varies(y) & ((y == y).sum(axis=1) > 1),
        "not positive": has_none & (y <= 0).any(axis=1),
        "too short or without noise": np.isinf(choices.score),
        "whose best fit has not converged": True,
    }.items():
        if (found := left & applies).any():
            causes.append(f"{found.sum():,} {cause} (such as {data._index.name(found.argmax())})")
            left &= ~found
    outcomes = {
        "NaN": has_none.sum(),
        "the simplest valid model": np.sum(np.isinf(choices.score) & ~has_none),
        "the best that was found": np.sum(np.isfinite(choices.score) & ~choices.converged),
    }
    given = ", ".join(f"{outcome} for {number:,}" for outcome, number in outcomes.items() if number)
    warn(f"{count:,} of {len(y):,} series have no proper fit: {', '.join(causes)}. The result is {given}")


def select(
    candidates: object, y: Numbers, *, u: Numbers = None, each: bool = False, criterion: str = "aicc"
) -> Selection:
    """Fit the candidates, and keep that with the lowest "aic", "aicc" or "bic": for all of y, or for `each` series.

    `candidates` is a list of `fastest.families`, or `auto_arima(period)` or `auto_ets(period)` from there.
    A series that is too short, constant or empty spoils no other. It gets the simplest valid model, or NaN, and one
    warning counts such series.

    >>> y = fe.families.arima((1, 0, 0))([0.8, 1.0]).simulate(200, seed=1).observations
    >>> fe.select([fe.families.arima((p, 0, 0)) for p in range(3)], y, criterion="bic").names
    ['ARIMA(1,0,0)']
    """
    search, each, data = read_candidates(candidates), flag("each", each), as_panel(y)
    if not isinstance(criterion, str) or criterion not in Criteria._fields:
        raise ValueError(f"criterion must be one of {', '.join(map(repr, Criteria._fields))}; got {criterion!r:.40}")
    if data.values.ndim > 2:
        raise ValueError(f"y must have one value at each step; got {data.values.shape[2]}")
    whole, index = Block(real("y", data.values), _inputs(search, data, u), criterion), data._index
    if not each:
        refuse_infinity(whole.y[0] if len(data) == 1 else whole.y)
    if each or len(data) == 1:
        choices = _each(search, whole, (whole.y == whole.y).any(axis=1) & ~_overflows(whole.y))
        _warn(data, choices)
    elif isinstance(search, Listed):
        choices = search._choose_one(whole)
    else:
        raise ValueError(f"{search} chooses for one series at a time, and y has {len(data):,}: pass each=True")
    id: Hashable = index.id if each else None
    return Selection(choices, criterion, dataclasses.replace(index, id=id), each)
