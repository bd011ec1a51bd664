"""A linear model lowered to real tables, and the size paths that suit it."""

from typing import Any, NamedTuple

import numpy as np

from fastest.kernels.base.matrix import IDENTITY
from fastest.kernels.base.path import FEW, Path
from fastest.kernels.linear.apply import Dynamics
from fastest.kernels.linear.form import Form
from fastest.kernels.linear.riccati import Uncertainty

# Unrolled code grows as the cube of the size in a planner and as the square elsewhere, and so does the time
# to compile it. Beyond these sizes the general loops are about as fast.
UNROLLED_PLAN = 12
UNROLLED_APPLY = 20


def tables(bundle: Any) -> list[np.ndarray]:
    return [member for member in bundle if type(member) is np.ndarray]


class System(NamedTuple):
    """The general form of `kernels.linear.form`, with its prior. Each table is shared or by trajectory."""

    form: Form
    c: np.ndarray
    d: np.ndarray
    x0: np.ndarray
    start: Uncertainty
    diffuse: np.ndarray | None = None  # X, if the first state is x0 + X δ + an error of covariance P, with δ flat
    vague: int = 0  # how many of the last entries of δ are standard normal instead

    @property
    def states(self) -> int:
        F = self.form.F
        return F.shape[1 + (F.ndim > 3)]

    @property
    def sensors(self) -> int:
        C = self.form.C
        return C.shape[1 + (C.ndim > 3)]

    @property
    def targets(self) -> int:
        """The size of what is estimated."""
        L = self.form.L
        return self.states if L is IDENTITY else L.shape[1 + (L.ndim > 3)]

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.form.F, self.form.C, self.form.L, self.c, self.d)

    @property
    def shares_plan(self) -> bool:
        """Whether trajectories with the same gaps have the same gains."""
        return max([table.ndim for table in tables((*self.form, *self.start, self.diffuse))]) == 3

    @property
    def constant_from(self) -> int:
        """The step from which the matrices no longer change."""
        return max([table.shape[table.ndim > 3] for table in tables(self.form)]) - 1

    @property
    def is_large(self) -> bool:
        return max(self.states, self.sensors, self.targets) > UNROLLED_PLAN

    def planning_path(self, count: int) -> Path:
        large = self.is_large
        return Path(count > FEW and not large, large)

    def applying_path(self, count: int) -> Path:
        return Path(count > FEW, max(self.states, self.sensors, self.targets) > UNROLLED_APPLY)

    @property
    def planning_cost(self) -> float:
        """Roughly, the nanoseconds for one step of one group."""
        size = self.states + self.sensors
        return 20 + size**3 / 3 if size <= UNROLLED_PLAN else 5000 + size**3 / 8

    @property
    def applying_cost(self) -> float:
        """Roughly, the nanoseconds for one step of one trajectory."""
        return 1 + (self.states + self.sensors) ** 2 / 12
