"""Known inputs `u`, checked and laid out as a table."""

import math
from typing import Any

import numpy as np

from fastest.arguments import finite
from fastest.data import as_table


def input_table(u: Any, steps: int, p: int | None, lead: tuple[int, ...], is_complex: bool) -> tuple[np.ndarray, Any]:
    """The table of `steps` inputs of size `p` (any, if None), and its trajectory axes broadcast with `lead`."""
    given = finite("u", u)
    if given.dtype.kind == "c" and not is_complex:
        raise TypeError("u is complex but the model is real")
    values = given[:, None] if given.ndim == 1 else given
    if values.ndim < 2 or values.shape[-2] < steps or p not in (None, values.shape[-1]):
        raise ValueError(f"u must have shape (..., {steps}, {p or 'p'}), a row for each step; got {given.shape}")
    values = np.ascontiguousarray(values[..., :steps, :], complex if is_complex else float)
    if values.ndim == 2:
        return as_table(values), lead
    try:
        lead = np.broadcast_shapes(lead, values.shape[:-2])
    except ValueError:
        raise ValueError(f"the leading axes of u must match the trajectories, {lead}; got {given.shape}") from None
    core = values.shape[-2:]
    return as_table(np.ascontiguousarray(np.broadcast_to(values, (*lead, *core)).reshape(math.prod(lead), *core))), lead
