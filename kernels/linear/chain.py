"""The backward Markov chain of a state-space model: the Rauch–Tung–Striebel form of its smoothers.

Given the data to step k, x[k] is J x[k+1] plus known terms and an independent part of covariance `rest`.
Sums of such covariances never cancel, so they stay accurate under a vague prior.
"""

from typing import NamedTuple

from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.aliases import Flag, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import (
    EPSILON,
    IDENTITY,
    Matrix,
    deviations,
    filled,
    symmetric,
)
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.factor import factor, squared
from fastest.kernels.linear.form import Form, Gains, Plan
from fastest.kernels.linear.riccati import Error, joseph


class Link(NamedTuple):
    J: Matrix
    rest: Matrix
    size: Matrix  # the predicted standard deviations, which set the rounding errors of this step


@algebra
def _link(now: Form, gains: Gains, N: Matrix, P: Matrix, following: Matrix) -> Link:
    """J = N P[k+1]⁺, and `rest` is the covariance of the filter's error less J times the next predicted one."""
    size = deviations(following)
    J = factor(following, filled(size, 1.0), 8 * EPSILON * squared(size)).solve(N)
    error = Error(IDENTITY - J @ now.F, gains.M - J @ gains.G, now.C, -(J @ now.W))
    return Link(J, symmetric(joseph(P, now.D, error, error, J @ now.Q @ J.T)), deviations(P))


@jit
def plan_chain(form: Tables[Form], P: Table, plan: Tables[Plan], chain: Tables[Link], halt: Flag) -> None:
    """Fill `chain`, from the predicted covariances P."""
    for g in range(groups(P)):
        for k in range(len(chain.J)):
            chain[g, k] = _link(form[g, k], plan.gains[g, k], plan.smoother_gains.N[g, k], P[g, k], P[g, k + 1])
            if halted(halt):
                return
