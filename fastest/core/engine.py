"""The protocol between a model and what computes its estimates."""

from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import numpy as np

from fastest.core.errors import Status
from fastest.core.requests import Horizon, Request
from fastest.core.sizes import Sizes

if TYPE_CHECKING:
    from fastest.core.stream import Stream

Tabled = TypeVar("Tabled")


class Batch(NamedTuple):
    """The tables of one call, each (trajectories, rows, size, 1)."""

    y: np.ndarray
    mean: np.ndarray  # which the engine fills
    has_cov: bool


class Outcome(NamedTuple):
    cov: np.ndarray | None  # a table that is shared, or by trajectory
    status: Status
    chances: np.ndarray | None = None  # of the modes, if the model has any: (trajectories, rows, modes, 1)


class Engine(Protocol[Tabled]):
    """Turns a model into real tables, and runs requests on them. A trajectory that fails affects no other."""

    sizes: Sizes
    trajectories: int | None  # of the per_trajectory parameters
    diverges: bool  # whether failures are to be expected, so that a public call warns of them and does not raise

    @property
    def inputs(self) -> int | None:
        """The size of u; None if it may have any size, or be left out."""

    def system(self, horizon: Horizon, u: np.ndarray | None = None) -> Tabled:
        """The model over these steps, under a table of inputs that starts at `horizon.first`."""

    def run(self, request: Request, system: Tabled, batch: Batch) -> Outcome: ...

    def stream(self, model: object, trajectories: int | None) -> "Stream":
        """An online filter, whose pickles will hold `model`."""
