"""What every model's `simulate` shares: its arguments and its result."""

from typing import Any, NamedTuple

import numpy as np

from fastest.arguments import integer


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
