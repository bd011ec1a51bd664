"""The log-likelihood of one series, planned and applied step by step.

An optimiser never asks twice for the same model, so there is no use in storing a plan.
"""

from typing import Any

from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import Matrix, equal
from fastest.kernels.base.table import Table
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.apply import Dynamics, add_loglik, innovation, next_state
from fastest.kernels.linear.form import Form, Uncertainty
from fastest.kernels.linear.plan import seen_in
from fastest.kernels.linear.riccati import Step, density, moved, negative_error, overflowed, quick


@algebra
def _differ(a: Matrix, b: Matrix) -> Matrix:
    return ~equal(a, b)


@algebra
def _plan(now: Form, state: Uncertainty, seen: Matrix) -> tuple[Any, ...]:
    step: Step = quick(now, state, seen)
    faults = step.fault, negative_error(now, state.P, step.gains.M), overflowed(step.next)
    return seen, step.gains.G, density(step), step.next, faults


@algebra
def _apply(now: Form, offsets: Any, G: Matrix, weights: Any, seen: Matrix, y: Matrix, x: Matrix, total: Matrix) -> Any:
    dynamics = Dynamics(now.F, now.C, now.L, *offsets)
    nu = innovation(dynamics, x, y, seen)
    return next_state(dynamics, x, G, nu), add_loglik(total, weights, nu)


@jit
def series_loglik(form: Any, offsets: Any, prior: Any, y: Table, constant_from: int, out: Table, halt: Any) -> bool:
    """Add the log-likelihood to `out`, unless some step needs more than the quick rule. Returns whether it did."""
    (x, state), total, k = prior[0, 0], out[0, 0], 0
    while k < len(y):
        seen, G, weights, following, faults = _plan(form[0, k], state, seen_in(y[0, k]))
        if anywhere(faults[0]) or anywhere(faults[1]) or anywhere(faults[2]) or halted(halt):
            return False
        settled = k >= constant_from and k % 16 == 15 and not anywhere(moved(state, following))
        while True:  # settled gains serve until the gaps change
            x, total = _apply(form[0, k], offsets[0, k], G, weights, seen, y[0, k], x, total)
            k += 1
            if not settled or k == len(y) or halted(halt) or anywhere(_differ(seen, seen_in(y[0, k]))):
                break
        state = following
    out[0, 0] = total
    return True
