"""What every model's `simulate` shares: its arguments and its result."""

from typing import Any, NamedTuple

import numpy as np

from fastest import memory
from fastest.arguments import integer
from fastest.data import as_table


class Simulation(NamedTuple):
    signal: np.ndarray
    observations: np.ndarray


class Request(NamedTuple):
    """Checked arguments of `simulate`."""

    steps: int
    lead: tuple[int, ...]  # () for one trajectory with no axis of trajectories
    seed: int
    first: int

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.lead[0] if self.lead else 1


def checked_seed(seed: Any) -> int:
    """A seed, or fresh entropy for None."""
    return integer("seed", np.random.SeedSequence().entropy if seed is None else seed, most=None)


def request(steps: Any, trajectories: Any, seed: Any, first: Any) -> Request:
    lead = () if trajectories is None else (integer("trajectories", trajectories),)
    return Request(integer("steps", steps), lead, checked_seed(seed), integer("first", first))


def matching(request: Request, trajectories: int | None) -> Request:
    """The request of a model with `per_trajectory` parameters for this many trajectories, or with none."""
    if trajectories is None:
        return request
    if request.lead not in ((), (trajectories,)):
        raise ValueError(
            f"trajectories must be {trajectories}, or left out, to match the per_trajectory parameters; "
            f"got {request.count}"
        )
    return request._replace(lead=(trajectories,))


def driven(request: Request, lead: tuple[int, ...]) -> Request:
    """The request with the axes of trajectories that it and the inputs make."""
    if lead != request.lead and (request.lead or len(lead) > 1):
        raise ValueError(f"u must have one leading axis of {request.count} trajectories, or none; got {lead}")
    return request._replace(lead=lead)


def blank(request: Request, n: int, m: int, scalar: bool, is_complex: bool) -> tuple[Simulation, Any, Any]:
    """An empty result, and the tables of its signal and its observations."""
    dtype, rows = np.dtype(complex if is_complex else float), (request.count, request.steps)
    memory.require(request.count * request.steps * (n + m) * dtype.itemsize)
    signal, y = np.empty((*rows, n), dtype), np.empty((*rows, m), dtype)
    shape = (*request.lead, request.steps)
    keep_m = not scalar or m > 1 or request.steps == 1  # or the steps would be read as the m axis
    result = Simulation(signal.reshape(shape + (n,) * (not scalar)), y.reshape(shape + (m,) * keep_m))
    return result, as_table(signal), as_table(y)
