"""The backward Markov chain of a state-space model: the Rauch–Tung–Striebel form of its smoothers.

Given the data to step k, x[k] is J x[k+1] plus known terms and an independent part of covariance `rest`.
Sums of such covariances never cancel, so they stay accurate under a vague prior and exist under a diffuse one.
"""

from typing import NamedTuple

from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.aliases import Flag, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import (
    EPSILON,
    IDENTITY,
    ZERO,
    Matrix,
    column_sums,
    deviations,
    diagonal,
    filled,
    partial_inverse,
    symmetric,
    where,
)
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.factor import CANCELLED, exact_product, factor, squared
from fastest.kernels.linear.form import Form, Gains, Hindsight, Plan, Uncertainty
from fastest.kernels.linear.riccati import Error, filter_error, joseph


class Pinned(NamedTuple):
    """A diffuse step with no inverse of P: the filter's error is `pin` times the next predicted one, plus u.

    u is free of the diffuse part. Once the next prediction is finite, `pin` is zero and u is the filter's error.
    """

    pin: Matrix
    own: Matrix  # Cov(u)
    smoother: Hindsight  # the limits of B and K, and as N the covariance of u with the next predicted error
    a: Matrix  # the filter's error is a times the predicted one, plus noise


class Link(NamedTuple):
    J: Matrix
    rest: Matrix
    size: Matrix  # the predicted standard deviations, which set the rounding errors of this step
    diffuse: Matrix  # whether the prediction of this step still has a diffuse part
    pinned: Pinned = ZERO  # of the diffuse steps and the one after them


def _any(R: Matrix) -> Matrix:
    return column_sums(column_sums(abs(R)).T) > 0.0


def _regression(N: Matrix, state: Uncertainty, following: Uncertainty) -> tuple[Matrix, Matrix]:
    """J = N P[k+1]⁺, or its limit where the next prediction has a diffuse part, and the share of that part."""
    P, size = following.P, deviations(following.P)
    if state.R is ZERO:
        return factor(P, filled(size, 1.0), 8 * EPSILON * squared(size)).solve(N), ZERO
    # Some entries of the next state tell the diffuse part, and T frees the others of it.
    rank = column_sums(diagonal(following.unseen))
    inverse = partial_inverse(following.R, rank, filled(rank, CANCELLED))
    T, pin = IDENTITY - following.R @ inverse, exact_product(state.R, following.unseen) @ inverse
    finite = factor(T @ P @ T.T, ~column_sums(abs(inverse)).T, 8 * EPSILON * squared(abs(T) @ size))
    return pin + finite.after(T).solve(N - pin @ P), pin


def _rest(now: Form, gains: Gains, P: Matrix, J: Matrix) -> Matrix:
    """The covariance of the filter's error less J times the next predicted one."""
    error = Error(IDENTITY - J @ now.F, gains.M - J @ gains.G, now.C, -(J @ now.W))
    return symmetric(joseph(P, now.D, error, error, J @ now.Q @ J.T))


@algebra
def _pinned(now: Form, gains: Gains, smoother: Hindsight, state: Uncertainty, following: Uncertainty) -> Pinned:
    if state.R is ZERO:
        return ZERO
    _, pin = _regression(smoother.N, state, following)
    smoother = smoother._replace(N=smoother.N - pin @ following.P)
    return Pinned(pin, _rest(now, gains, state.P, pin), smoother, filter_error(now, gains.M).a)


@algebra
def link(
    now: Form, gains: Gains, smoother: Hindsight, state: Uncertainty, following: Uncertainty
) -> tuple[Link, Hindsight]:
    J, _ = _regression(smoother.N, state, following)
    rest, size = _rest(now, gains, state.P, J), deviations(state.P)
    if state.R is ZERO:
        return Link(J, rest, size, filled(column_sums(size), 0.0)), smoother
    # While the prediction is diffuse λ has no limit, so it stands for the smoothed less the predicted state.
    diffuse, N = _any(state.R), where(_any(following.R), J, smoother.N)
    smoother = Hindsight(N, where(diffuse, N, smoother.B), where(diffuse, gains.M, smoother.K))
    return Link(J, rest, size, diffuse), smoother


@jit
def plan_chain(
    form: Tables[Form],
    states: Tables[Uncertainty],
    plan: Tables[Plan],
    chain: Tables[Link],
    pinned: Table,
    early: int,
    halt: Flag,
) -> None:
    """Fill `chain` and the `early` rows of `pinned`, and mend the plan's smoother over the diffuse steps."""
    for g in range(groups(states.P)):
        for k in range(len(chain.J)):
            now, gains, smoother = form[g, k], plan.gains[g, k], plan.hindsight[g, k]
            if k < early:
                pinned[g, k] = _pinned(now, gains, smoother, states[g, k], states[g, k + 1])
            chain[g, k], plan.hindsight[g, k] = link(now, gains, smoother, states[g, k], states[g, k + 1])
            if halted(halt):
                return
