"""Known inputs `u`, checked and laid out as a table."""

import math

import numpy as np

from fastest.core.arguments import Numbers, Shape, all_finite, finite, numbers
from fastest.core.data import Data, as_table
from fastest.core.engine import Engine
from fastest.core.labelled import unlabelled
from fastest.core.matching import Axes, Axis, Names, input_rows, with_series_of


def _checked(engine: Engine, u: Numbers) -> np.ndarray:
    if engine.inputs == 0:
        raise TypeError("u was given, but the model has no inputs")
    given = finite("u", u)
    if given.dtype.kind == "c" and not engine.sizes.is_complex:
        raise TypeError("u is complex but the model is real")
    if given.ndim > 1 and not given.shape[-1] and engine.inputs is None:
        raise ValueError(f"u must have at least one column; got shape {given.shape}")
    return given.astype(engine.sizes.dtype, copy=False)


def _wrong_shape(steps: int, p: int | None, shape: Shape) -> ValueError:
    return ValueError(f"u must have shape (..., {steps}, {p or 'p'}), a row for each step; got {shape}")


def series_labels(engine: Engine | None) -> Names:
    """Those of the `per_trajectory` parameters of a model."""
    return getattr(getattr(engine, "parameters", None), "series", None)


def aligned_inputs(
    engine: Engine | None, u: Numbers, steps: int, lead: Shape, p: int | None, axes: Axes, gaps: bool = False
) -> Numbers:
    """Labelled inputs as the plain array, (..., steps, p), that goes with data of these `axes`.

    With `gaps`, a NaN is left for the caller to judge.
    """
    if len(axes) < 2 and (series := series_labels(engine)) is not None:
        axes = Axis(series), axes[-1] if axes else Axis()
    size = (p or None) if lead else None  # one series has no use for a column for each
    read = unlabelled("u", u, size, axes)
    if not (read.axes or read.has_time):
        return read.given
    values, own = (read.values[:, None], (*read.axes, Axis())) if read.values.ndim == 1 else (read.values, read.axes)
    if values.ndim < 2 or values.shape[-2] < steps or (p and p != values.shape[-1]):
        raise _wrong_shape(steps, p, read.given.shape)
    if own and axes:
        rows = input_rows(own[-2].labels, axes[-1].labels, steps)
        values = with_series_of(values if rows is None else values.take(rows, axis=-2), own[:-2], axes[:-1])
    values = values[..., :steps, :]
    if not (gaps or all_finite(values)):
        finite("u", read.given)  # which gives a position in the user's shape
    return values


def used_inputs(engine: Engine, u: Numbers, data: Data, steps: int, *, is_likelihood: bool = False) -> Numbers:
    """Inputs as a plain array, with 0 for a NaN at a step where y is missing and nothing else depends on it.

    That is any such step if inputs act on the sensors alone, and for a likelihood any after the last observation.
    """
    if u is None or engine.inputs == 0:
        return u
    lead = data.lead if engine.trajectories is None else (engine.trajectories,)
    values = u if type(u) is np.ndarray else aligned_inputs(engine, u, steps, lead, engine.inputs, data.axes, gaps=True)
    if all_finite(values := numbers("u", values)):
        return values
    unused = np.isnan(data.table).all(axis=(2, 3))
    if getattr(engine, "B", True) is not None:
        unused = np.logical_and.accumulate(unused[:, ::-1], axis=1)[:, ::-1] & is_likelihood
    filled = (values[:, None] if values.ndim == 1 else values).copy()
    if filled.ndim > 1 and filled.shape[-2] >= data.steps:
        is_own = filled.shape[:-2] == data.lead
        unused = unused.reshape(*data.lead, data.steps) if is_own else unused.all(axis=0)
        past = filled[..., : data.steps, :]
        past[np.isnan(past) & unused[..., None]] = 0.0
    if not all_finite(filled):
        finite("u", filled.reshape(values.shape) if values is u else numbers("u", u))  # which names a position
    return filled


def input_table(
    engine: Engine, u: Numbers, steps: int, lead: Shape, p: int | None = None, axes: Axes = ()
) -> tuple[np.ndarray | None, Shape]:
    """The table of `steps` inputs, and its axes of trajectories broadcast with `lead`.

    `p` is their size, if known. `axes` are those of the `Data`, whose labels are matched with those of u.
    """
    if u is None:
        return None, lead
    p = p or engine.inputs
    if type(u) is not np.ndarray and engine.inputs != 0:
        u = aligned_inputs(engine, u, steps, lead, p, axes)
    given = _checked(engine, u)
    values = given[:, None] if given.ndim == 1 else given
    if values.ndim < 2 or values.shape[-2] < steps or p not in (None, values.shape[-1]):
        raise _wrong_shape(steps, p, given.shape)
    values = np.ascontiguousarray(values[..., :steps, :])
    if values.ndim == 2:
        return as_table(values), lead
    try:
        lead = np.broadcast_shapes(lead, values.shape[:-2])
    except ValueError:
        raise ValueError(f"the leading axes of u must match the trajectories, {lead}; got {given.shape}") from None
    if engine.trajectories is not None and lead != (engine.trajectories,):
        raise ValueError(f"u must have one leading axis of {engine.trajectories} trajectories, or none")
    core = values.shape[-2:]
    return as_table(np.ascontiguousarray(np.broadcast_to(values, (*lead, *core)).reshape(math.prod(lead), *core))), lead


def step_input(engine: Engine, u: Numbers, lead: Shape, p: int | None) -> np.ndarray:
    """One step's input of size `p` (any, if None) as a table, shared or by trajectory."""
    given = _checked(engine, u)
    values = np.ascontiguousarray(given)
    if given.shape == lead and (p == 1 or (p is None and not given.ndim)):
        values = values.reshape(*lead, 1)
    if values.shape[:-1] not in ((), lead) or p not in (None, values.shape[-1]):
        each = f" or ({math.prod(lead)}, {p or 'p'})" * bool(lead)
        raise ValueError(f"u must be one step's input, of shape ({p or 'p'},){each}; got {given.shape}")
    if not values.shape[-1]:
        raise ValueError(f"u must hold at least one input; got shape {given.shape}")
    return as_table(values[..., None, :])
