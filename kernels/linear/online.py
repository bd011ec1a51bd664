"""One step of the filter, planned and applied in a single call."""

from typing import NamedTuple

from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.aliases import Flag, Rule, Table
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import Matrix, finite
from fastest.kernels.base.table import from_step, groups
from fastest.kernels.linear.apply import forward
from fastest.kernels.linear.plan import MOVING, SETTLED, plan_steps
from fastest.kernels.linear.riccati import Uncertainty

DONE, UNSOUND = -1, -2  # any other status is a fault of the planner


class Prediction(NamedTuple):
    """All that a filter remembers."""

    x: Table
    uncertainty: Uncertainty


@algebra
def not_finite(x: Matrix) -> Matrix:
    return ~finite(x)


@jit
def filter_step(
    k: int, rule: Rule, model: Table, data: Table, before: Table, after: Table, out: Table, halt: Flag
) -> int:
    """Take step k of the model from the prediction `before`, which stays as it is, to `after`."""
    (form, dynamics), (pattern, y), (plan, outputs) = from_step(model, k), data, out
    for g in range(groups(before.uncertainty.P)):
        after.uncertainty[g, 0] = before.uncertainty[g, 0]
    status, _, _ = plan_steps(rule, form, pattern, after.uncertainty, plan, halt)
    if status != SETTLED and status != MOVING:
        return status
    for g in range(groups(y)):
        after.x[g, 0] = before.x[g, 0]
    forward(dynamics, plan.gains, plan.density, y, after.x, outputs, None, None, halt)
    for g in range(groups(y)):
        if anywhere(not_finite(after.x[g, 0])):
            return UNSOUND
    return DONE
