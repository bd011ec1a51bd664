"""The backward Markov chain of a state-space model: the Rauch–Tung–Striebel form of its smoothers.

Given the data to step k, x[k] is J x[k+1] plus known terms and an independent part of covariance `rest`.
Sums of such covariances never cancel, so they stay accurate under a vague prior and exist under a diffuse one.
"""

from typing import Any, NamedTuple

from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import EPSILON, ZERO, Matrix, column_sums, deviations, filled, symmetric, where
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.factor import diffuse_factor, exact_product, factor, squared
from fastest.kernels.linear.form import Form, Gains, Hindsight, Uncertainty
from fastest.kernels.linear.riccati import Error, filter_error, joseph, prediction_error


class Link(NamedTuple):
    J: Matrix
    rest: Matrix
    size: Matrix  # the predicted standard deviations, which set the rounding errors of this step
    diffuse: Matrix  # whether the prediction of this step still has a diffuse part


def _any(R: Matrix) -> Matrix:
    return column_sums(column_sums(abs(R)).T) > 0.0


def _regression(N: Matrix, state: Uncertainty, following: Uncertainty) -> Matrix:
    """J = N P[k+1]⁺, or its limit where the next prediction has a diffuse part."""
    P, size = following.P, deviations(following.P)
    everything = filled(size, 1.0)
    if state.R is ZERO:
        return factor(P, everything, 8 * EPSILON * squared(size)).solve(N)
    infinite, inverse, _ = diffuse_factor(following.R, everything)
    T, pin = infinite.T, exact_product(state.R, following.unseen) @ inverse
    finite = factor(T @ P @ T.T, ~infinite.used, 8 * EPSILON * squared(abs(T) @ size))
    return pin + finite.after(T).solve(N - pin @ P)


@algebra
def link(
    now: Form, gains: Gains, smoother: Hindsight, state: Uncertainty, following: Uncertainty
) -> tuple[Link, Hindsight]:
    J = _regression(smoother.N, state, following)
    a = filter_error(now, gains.M).a - J @ prediction_error(now, gains.G).a
    error = Error(a, gains.M - J @ gains.G, -(J @ now.W))
    rest = symmetric(joseph(state.P, now.D, error, error, J @ now.Q @ J.T))
    size = deviations(state.P)
    if state.R is ZERO:
        return Link(J, rest, size, filled(column_sums(size), 0.0)), smoother
    # While the prediction is diffuse λ has no limit, so it stands for the smoothed less the predicted state.
    diffuse, N = _any(state.R), where(_any(following.R), J, smoother.N)
    smoother = Hindsight(N, where(diffuse, N, smoother.B), where(diffuse, gains.M, smoother.K))
    return Link(J, rest, size, diffuse), smoother


@jit
def plan_chain(form: Any, states: Any, plan: Any, chain: Any, halt: Any) -> None:
    """Fill `chain`, and mend the plan's smoother over the diffuse steps."""
    for g in range(groups(states.P)):
        for k in range(len(chain.J)):
            step = link(form[g, k], plan.gains[g, k], plan.hindsight[g, k], states[g, k], states[g, k + 1])
            chain[g, k], plan.hindsight[g, k] = step
            if halted(halt):
                return
