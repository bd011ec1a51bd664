"""The Riccati recursion over all steps, which makes a *plan*: the gains and the error covariances, without the data."""

from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.aliases import Flag, Rule, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import observed
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.form import Form, Plan
from fastest.kernels.linear.riccati import (
    Uncertainty,
    density,
    filter_moments,
    filtered_cov,
    moved,
    negative_error,
    no_terms,
    overflowed,
    shrunk,
    smoother_gains,
)

SETTLED, MOVING, BAD_PIVOT, BAD_ERROR, OVERFLOW = range(5)

seen_in = algebra(observed)


@jit
def plan_steps(
    rule: Rule, form: Tables[Form], y: Table, states: Tables[Uncertainty], plan: Tables[Plan], halt: Flag
) -> tuple[int, int, bool]:
    """Plan for the gaps in `y`, from `states[g, 0]`.

    Returns a status, the step if it is a fault, and whether a variance has `shrunk`.
    `states` gets the uncertainty before each step and after the last, or only the latter if it has one row.
    SETTLED says that the last step left it as it was, in every trajectory.
    """
    status, has_shrunk = SETTLED, False
    for g in range(groups(states.P)):
        state = states[g, 0]
        if not len(y):
            break
        largest = no_terms(y[g, 0])
        for k in range(len(y)):
            now = form[g, k]
            step = rule(now, state, seen_in(y[g, k]))
            if anywhere(step.fault):
                return BAD_PIVOT, k, has_shrunk
            if anywhere(negative_error(now, state.P, step.gains.M, state.X)):
                return BAD_ERROR, k, has_shrunk
            if anywhere(overflowed(step.next)):
                return OVERFLOW, k + 1, has_shrunk
            small, largest = shrunk(now, state.P, step, largest)
            has_shrunk |= anywhere(small)
            plan.gains[g, k] = step.gains
            if plan.density.w:
                plan.density[g, k] = density(step)
            if plan.smoother_gains.N or plan.filtered:
                moments = filter_moments(now, state.P, step)
                if plan.smoother_gains.N:
                    plan.smoother_gains[g, k] = smoother_gains(now, moments, step)
                if plan.filtered:
                    plan.filtered[g, k] = filtered_cov(now, moments)
            if k == len(y) - 1 and anywhere(moved(state, step.next)):
                status = MOVING
            states[g, k + 1] = state = step.next
            if halted(halt):
                return MOVING, k, has_shrunk
    return status, 0, has_shrunk
