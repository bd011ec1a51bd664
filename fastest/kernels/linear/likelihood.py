"""The log-likelihood of one series, planned and applied step by step.

An optimiser never asks twice for the same model, so there is no use in storing a plan.
"""

from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.aliases import Flag, Rule, Table
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import Matrix, equal
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.apply import Dynamics, add_loglik, innovation, next_state
from fastest.kernels.linear.form import Form, Uncertainty
from fastest.kernels.linear.plan import seen_in
from fastest.kernels.linear.riccati import Step, density, moved, negative_error, overflowed


@algebra
def _differ(a: Matrix, b: Matrix) -> Matrix:
    return ~equal(a, b)


@algebra
def _finite_part(state: Uncertainty) -> Uncertainty:
    return Uncertainty(state.P, state.X)


@algebra
def _plan(rule: Rule, now: Form, state: Uncertainty, seen: Matrix) -> tuple[Matrix, ...]:
    step: Step = rule(now, state, seen)
    faults = step.fault, negative_error(now, state.P, step.gains.M, state.X), overflowed(step.next)
    return seen, step.gains.G, density(step), step.next, faults


@algebra
def _apply(
    now: Form, offsets: Matrix, G: Matrix, weights: Matrix, seen: Matrix, y: Matrix, x: Matrix, total: Matrix
) -> Matrix:
    dynamics = Dynamics(now.F, now.C, now.L, *offsets)
    nu = innovation(dynamics, x, y, seen)
    return next_state(dynamics, x, G, nu), add_loglik(total, weights, nu)


@jit
def series_loglik(
    diffuse: Rule, rule: Rule, model: Table, y: Table, constant_from: int, out: Table, halt: Flag
) -> bool:
    """Add the log-likelihood to `out`, unless a rule finds a fault. Returns whether it did.

    `diffuse` is the rule for the first steps of a diffuse prior, or None.
    """
    form, offsets, prior = model
    (x, start), total, k = prior[0, 0], out[0, 0], 0
    if diffuse is not None:
        while k < len(y) and anywhere(start.R):
            seen, G, weights, start, faults = _plan(diffuse, form[0, k], start, seen_in(y[0, k]))
            if anywhere(faults[0]) or anywhere(faults[2]) or halted(halt):
                return False
            x, total = _apply(form[0, k], offsets[0, k], G, weights, seen, y[0, k], x, total)
            k += 1
    state = _finite_part(start)
    while k < len(y):
        seen, G, weights, following, faults = _plan(rule, form[0, k], state, seen_in(y[0, k]))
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
