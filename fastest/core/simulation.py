"""What every model's `simulate` shares: its arguments and its result."""

from typing import NamedTuple

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Numbers, Shape, integer
from fastest.core.data import as_table
from fastest.core.engine import Engine
from fastest.core.inputs import input_table
from fastest.core.pickles import stored
from fastest.core.sizes import Sizes


@stored("simulation")
class Simulation(NamedTuple):
    signal: np.ndarray
    observations: np.ndarray


class Draws(NamedTuple):
    """Checked arguments of `simulate`."""

    steps: int
    lead: Shape  # () for one trajectory with no axis of trajectories
    seed: int
    first: int

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.lead[0] if self.lead else 1


def checked_seed(seed: object) -> int:
    """A seed, or fresh entropy for None."""
    return integer("seed", np.random.SeedSequence().entropy if seed is None else seed, most=None)


def draws(steps: object, trajectories: object, seed: object, first: object, required: int | None = None) -> Draws:
    """`required` is the number of trajectories of the model's `per_trajectory` parameters, if it has any."""
    return Draws(integer("steps", steps), lead_of(trajectories, required), checked_seed(seed), integer("first", first))


def lead_of(trajectories: object, required: int | None) -> Shape:
    count = required if trajectories is None else integer("trajectories", trajectories)
    if required not in (None, count):
        raise ValueError(
            f"trajectories must be {required}, or left out, to match the per_trajectory parameters; got {count}"
        )
    return () if count is None else (count,)


def with_inputs(engine: Engine, asked: Draws, u: Numbers) -> tuple[Draws, np.ndarray | None]:
    """The arguments with the trajectories of u, if only u has any, and the table of the inputs."""
    table, lead = input_table(engine, u, asked.steps, asked.lead)
    if lead != asked.lead and (asked.lead or len(lead) > 1):
        raise ValueError(f"u must have one leading axis of {asked.count} trajectories, or none; got {lead}")
    return asked._replace(lead=lead), table


def empty_simulation(asked: Draws, sizes: Sizes) -> tuple[Simulation, np.ndarray, np.ndarray]:
    """An empty result, and the tables of its signal and its observations."""
    (n, m, scalar, _), dtype, rows = sizes, np.dtype(sizes.dtype), (asked.count, asked.steps)
    memory.require(asked.count * asked.steps * (n + m) * dtype.itemsize)
    signal, y = np.empty((*rows, n), dtype), np.empty((*rows, m), dtype)
    shape = (*asked.lead, asked.steps)
    keep_m = not scalar or m > 1 or asked.steps == 1  # or the steps would be read as the m axis
    result = Simulation(signal.reshape(shape + (n,) * (not scalar)), y.reshape(shape + (m,) * keep_m))
    return result, as_table(signal), as_table(y)
