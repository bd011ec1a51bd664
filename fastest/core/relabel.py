"""Models whose `per_trajectory` and `per_step` parameters carry labels, which are matched to those of the data."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from fastest.core.data import Data
from fastest.core.errors import and_more
from fastest.core.immutable import Immutable, arguments_of
from fastest.core.listed import Listed
from fastest.core.matching import parameter_rows, series_order
from fastest.core.panel_index import PanelIndex
from fastest.core.spacing import warn_of_uneven_steps
from fastest.core.varying import Varying

Thing = TypeVar("Thing")


def _timing_and_varying(thing: object) -> tuple[bool, list[Varying]]:
    """Whether a model, or one in it, has `times` or moves that differ by step; and all their varying parameters."""
    if isinstance(thing, Listed):
        thing = dict(enumerate(thing.values))
    is_timed, varying = False, []
    members = arguments_of(thing) if isinstance(thing, Immutable) else thing if type(thing) is dict else {}
    for name, value in members.items():
        if value is None:
            continue
        is_timed |= name == "times"
        if isinstance(value, Varying):
            is_timed |= value.by_step and name in ("F", "Q")
            varying.append(value)
        elif isinstance(value, (Immutable, Listed, tuple, dict)):
            for timed, more in map(_timing_and_varying, value if isinstance(value, tuple) else [value]):
                is_timed, varying = is_timed or timed, varying + more
    return is_timed, varying


def _mapped(change: Callable[[str, Varying], Varying], thing: Any, name: str = "") -> Any:
    """A model with each varying parameter changed. It is the same object if none changes."""
    if isinstance(thing, Varying):
        return change(name, thing)
    if isinstance(thing, Listed):
        return thing.mapped(lambda value: _mapped(change, value, name))
    if isinstance(thing, Immutable):
        old = arguments_of(thing)
        changed = {inner: new for inner, new in _mapped(change, old).items() if new is not old[inner]}
        return thing.replace(**changed) if changed else thing
    if type(thing) is dict:
        new = {inner: _mapped(change, value, inner) for inner, value in thing.items()}
        return thing if all(new[inner] is thing[inner] for inner in thing) else new
    if type(thing) is tuple:
        members = tuple(_mapped(change, member, name) for member in thing)
        return thing if all(a is b for a, b in zip(members, thing, strict=True)) else members
    return thing


def matched(model: Thing, data: Data, *, checks_steps: bool = True) -> Thing:
    """The model with its trajectories and steps in the order of the data's labels.

    It also warns of an index with uneven steps, unless the model has `times`, or moves that differ by step.
    """
    if not data.axes:
        return model
    (is_timed, varying), steps = _timing_and_varying(model), data.axes[-1].labels
    if checks_steps and not is_timed:
        warn_of_uneven_steps(steps)
    if not varying:
        return model
    named = [value.series for value in varying if value.series is not None]
    orders = {
        id(labels): series_order("the model", labels, data.series) for labels in {id(a): a for a in named}.values()
    }

    def change(name: str, value: Varying) -> Varying:
        if value.by_trajectory and named:  # a parameter without labels has the order of the first with them
            order = orders[id(named[0] if value.series is None else value.series)]
            value = value if order is None else value.take(order, 0)
        rows = parameter_rows(name, value.steps, steps)
        return value if rows is None else value.take(rows, int(value.by_trajectory))

    return _mapped(change, model)


def of_series(model: Thing, rows: np.ndarray | int) -> Thing:
    """The model of some trajectories. For an integer it is that of one, and no longer `per_trajectory`."""

    def change(_: str, value: Varying) -> Any:
        if not value.by_trajectory:
            return value
        some = value.take(np.atleast_1d(rows), 0)
        if np.ndim(rows):
            return some
        return Varying(some.values[0], False, True, (some.steps,)) if some.by_step else some.values[0]

    found: Any = _mapped(change, model)
    if check := getattr(model, "_check_forecast", None):
        found._check_forecast = check
    if (unfitted := getattr(model, "_unfitted", None)) is not None and found is not model and np.ndim(rows):
        found._unfitted = unfitted[rows]
    return found


def for_panel(model: Thing, index: PanelIndex) -> Thing:
    """The model with its trajectories in the order of a panel's series. Ids are never paired by position."""
    own = [value for value in _timing_and_varying(model)[1] if value.by_trajectory]
    if not own:
        return model
    known = next((value.series for value in own if value.series is not None), None)
    if known is None or index.labels is None:
        if own[0].shape[0] != len(index.ids):
            raise ValueError(
                f"y must have a series for each of the model's {own[0].shape[0]:,} trajectories; got {len(index.ids):,}"
            )
        return model
    if list(known) == index.ids:
        return model
    place = {id: i for i, id in enumerate(known)}
    if absent := [id for id in index.ids if id not in place]:
        raise ValueError(f"the model has no parameters for series {absent[0]!r}{and_more(len(absent))}")
    return of_series(model, np.array([place[id] for id in index.ids]))


def with_series_labels(model: Thing, data: Data) -> Thing:
    """A model that was fitted to each series of the data, with their labels on its `per_trajectory` parameters."""

    def change(_: str, value: Varying) -> Varying:
        if not value.by_trajectory or data.series is None or value.shape[0] != len(data.series):
            return value
        return value.with_labels((data.series, value.steps))

    return model if data.series is None else _mapped(change, model)
