"""Known inputs `u`, checked and laid out as a table."""

import math

import numpy as np

from fastest.core.arguments import Numbers, Shape, finite
from fastest.core.data import as_table
from fastest.core.engine import Engine
from fastest.core.labelled import unlabelled


def _checked(engine: Engine, u: Numbers) -> np.ndarray:
    if engine.inputs == 0:
        raise TypeError("u was given, but the model has no inputs")
    given = finite("u", u)
    if given.dtype.kind == "c" and not engine.sizes.is_complex:
        raise TypeError("u is complex but the model is real")
    if given.ndim > 1 and not given.shape[-1] and engine.inputs is None:
        raise ValueError(f"u must have at least one column; got shape {given.shape}")
    return given.astype(engine.sizes.dtype, copy=False)


def input_table(
    engine: Engine, u: Numbers, steps: int, lead: Shape, p: int | None = None
) -> tuple[np.ndarray | None, Shape]:
    """The table of `steps` inputs, and its axes of trajectories broadcast with `lead`. `p` is their size, if known."""
    if u is None:
        return None, lead
    p = p or engine.inputs
    read = unlabelled("u", u, (p or None) if lead else None)  # one series has no use for a column for each
    given = _checked(engine, read.given)
    values = (given[:, None] if given.ndim == 1 else read.values).astype(given.dtype, copy=False)
    if values.ndim < 2 or values.shape[-2] < steps or p not in (None, values.shape[-1]):
        raise ValueError(f"u must have shape (..., {steps}, {p or 'p'}), a row for each step; got {given.shape}")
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
