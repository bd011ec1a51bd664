"""The Kalman filter of a linear model in the general form, for a trajectory with its own gaps or its own model.

Each step computes its gains and applies them, since a plan that serves only once is not worth storing.
"""

from typing import NamedTuple

from fastest.kernels.base.aliases import Rule
from fastest.kernels.base.matrix import Matrix, column_sums, observed, symmetric
from fastest.kernels.linear import riccati
from fastest.kernels.linear.apply import add_loglik
from fastest.kernels.linear.direct import applied, checked, filtered
from fastest.kernels.linear.form import Form
from fastest.kernels.linear.riccati import Uncertainty
from fastest.kernels.scan.matrices import Outputs


class Model(NamedTuple):
    rule: Rule
    form: Form
    c: Matrix
    d: Matrix


class State(NamedTuple):
    x: Matrix
    uncertainty: Uncertainty
    largest: Matrix  # see `riccati.shrunk`
    faults: Matrix  # how many so far
    loglik: Matrix  # None if it is not wanted


def begin(now: Model, start: State) -> State:
    return start._replace(uncertainty=Uncertainty(*map(symmetric, start.uncertainty)))


def step(now: Model, y: Matrix, state: State) -> tuple[State, Outputs]:
    new, largest, faults = checked(now.rule, now.form, state.uncertainty, observed(y), state.largest)
    x, nu = applied(now.form, now.c, now.d, new.gains, y, state.x)
    loglik = None if state.loglik is None else add_loglik(state.loglik, riccati.density(new), nu)
    following = State(x, new.next, largest, sum(map(column_sums, faults), state.faults), loglik)
    return following, {"mean": lambda: filtered(now.form, new.gains, state.x, nu)}
