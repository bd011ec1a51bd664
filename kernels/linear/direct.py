"""The filter's means and the log-likelihood, planned and applied step by step, in a loop that `scan` has no match for.

It can take one trajectory without filling the lanes, and it stops computing gains once they have settled.
`steps.linear` runs the same step on the scan.
"""

import math
from typing import NamedTuple, TypeAlias

from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.aliases import Flag, Rule, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import ZERO, Matrix, column_sums, equal, filled, log, where
from fastest.kernels.base.table import groups, longest, read_ahead
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.apply import Dynamics, innovation, next_state
from fastest.kernels.linear.form import Form, Gains
from fastest.kernels.linear.plan import seen_in
from fastest.kernels.linear.riccati import Step, Uncertainty, moved, negative_error, no_terms, overflowed, shrunk

Masks: TypeAlias = tuple[Matrix, Matrix, Matrix]


class _Weights(NamedTuple):
    """-2 log p(ν) = Σ w (T ν)² + Σ log `scales`."""

    T: Matrix
    w: Matrix
    scales: Matrix


class _Sum(NamedTuple):
    """-2 log p = `total` + Σ log `product`. A logarithm costs as much as a small step, so few are taken."""

    total: Matrix
    product: Matrix


def checked(rule: Rule, now: Form, state: Uncertainty, seen: Matrix, largest: Matrix) -> tuple[Step, Matrix, Masks]:
    """The masks are of faults. An entry that the others determine is one, as the data must be checked against it."""
    step = rule(now, state, seen)
    lost = step.fault if state.X is ZERO else step.fault | (seen & ~step.factor.used)
    small, largest = shrunk(now, state.P, step, largest)
    lost = lost if small is ZERO else lost | small
    return step, largest, (lost, negative_error(now, state.P, step.gains.M, state.X), overflowed(step.next))


@algebra
def _plan(
    rule: Rule, now: Form, state: Uncertainty, seen: Matrix, largest: Matrix
) -> tuple[Gains, _Weights, Uncertainty, Matrix, Masks]:
    step, largest, faults = checked(rule, now, state, seen, largest)
    T, pivots, used = step.factor
    return step.gains, _Weights(T, step.factor.weights, where(used, math.tau * pivots, 1.0)), step.next, largest, faults


@algebra
def applied(now: Form, c: Matrix, d: Matrix, gains: Gains, y: Matrix, x: Matrix) -> tuple[Matrix, Matrix]:
    """The next state, and the innovation."""
    dynamics = Dynamics(now.F, now.C, now.L, c, d)
    nu = innovation(dynamics, x, y, gains.seen)
    return next_state(dynamics, x, gains.G, nu), nu


@algebra
def filtered(now: Form, gains: Gains, x: Matrix, nu: Matrix) -> Matrix:
    return gains.M @ nu + now.L @ x


@algebra
def _nothing(y: Matrix) -> _Sum:
    return _Sum(column_sums(filled(y, 0.0)), filled(y, 1.0))


@algebra
def _added(so_far: _Sum, weights: _Weights, nu: Matrix) -> tuple[_Sum, Matrix]:
    """Also returns the mask of the products that are out of range."""
    e, product = weights.T @ nu, so_far.product * weights.scales
    return _Sum(so_far.total + column_sums(weights.w * e * e), product), (product < 1e-200) | (product > 1e200)


@algebra
def _with_logarithms(after: _Sum, before: _Sum, weights: _Weights, far: Matrix) -> _Sum:
    scales = weights.scales + (before.product - before.product)  # or LLVM takes its logarithm early, at every step
    logs = column_sums(where(far, log(before.product) + log(scales), 0.0))
    return _Sum(after.total + logs, where(far, 1.0, after.product))


@algebra
def _loglik(so_far: _Sum) -> Matrix:
    return -0.5 * (so_far.total + column_sums(log(so_far.product)))


@algebra
def _differ(a: Matrix, b: Matrix) -> Matrix:
    return ~equal(a, b)


@jit
def filter_directly(
    rule: Rule,
    form: Tables[Form],
    c: Table,
    d: Table,
    first: Table,
    start: Tables[Uncertainty],
    y: Table,
    last: Table,
    mean: Table,
    loglik: Table,
    last_P: Table | None,
    halt: Flag,
) -> bool:
    """Write the last states, and the means or the log-likelihoods. Returns False if the rule finds a fault.

    One of `mean` and `loglik` has no steps.
    """
    constant_from = longest(form) - 1
    for g in range(groups(y)):
        x, state, so_far, k = first[g, 0], start[g, 0], _nothing(y[g, 0]), 0
        largest = no_terms(y[g, 0])
        while k < len(y):  # a step at a time while the model changes, and then all the others
            row, stop = min(k, constant_from), k + 1 if k < constant_from else len(y)
            while k < stop:
                data = y[g, k]
                gains, weights, following, largest, faults = _plan(rule, form[g, row], state, seen_in(data), largest)
                lost, negative, infinite = faults
                if anywhere(lost) | anywhere(negative) | anywhere(infinite) or halted(halt):
                    return False
                settled = k % 16 == 15 and k >= constant_from and not anywhere(moved(state, following))
                state = following
                while True:  # settled gains serve until the gaps change
                    after, nu = applied(form[g, row], c[g, k], d[g, k], gains, data, x)
                    read_ahead(y, g, k)
                    if mean:
                        mean[g, k] = filtered(form[g, row], gains, x, nu)
                    else:
                        more, far = _added(so_far, weights, nu)
                        so_far = _with_logarithms(more, so_far, weights, far) if anywhere(far) else more
                    x, k = after, k + 1
                    if not settled or k == len(y) or halted(halt):
                        break
                    data = y[g, k]
                    if anywhere(_differ(gains.seen, seen_in(data))):
                        break
        last[g, 0], loglik[g, 0] = x, _loglik(so_far)
        if last_P is not None:
            last_P[g, 0] = state.P
    return True
