"""The filters that carry a mean and a covariance: linearise the model, then take the Kalman filter's step.

The model gives the linearisation (see `nonlinear.setting`), so this serves the extended, iterated, linearised,
second-order, unscented and continuous-discrete filters. A trajectory that fails keeps the cause in its status, and
shows NaN.
"""

from typing import NamedTuple

from fastest.kernels.base.aliases import Rule, Table
from fastest.kernels.base.matrix import (
    IDENTITY,
    ZERO,
    Matrix,
    covariance,
    deviations,
    diagonal,
    filled,
    finite,
    observed,
    where,
    with_diagonal,
)
from fastest.kernels.linear import riccati
from fastest.kernels.linear.factor import squared
from fastest.kernels.linear.form import Form, SmootherGains
from fastest.kernels.linear.project import move_cov, read_cov
from fastest.kernels.linear.riccati import Uncertainty
from fastest.kernels.nonlinear.angles import widest, wrapped
from fastest.kernels.nonlinear.belief import DIVERGED, ILL_CONDITIONED, Belief, Linearization, total
from fastest.kernels.nonlinear.iterated import minimum
from fastest.kernels.nonlinear.noise import log_density
from fastest.kernels.nonlinear.setting import ITERATED, Setting
from fastest.kernels.scan.matrices import Outputs, only_if


class Linearized(NamedTuple):
    """The linear model that the filter made, and its gains: what the backward chain needs beside C."""

    F: Table
    Q: Table
    D: Table
    G: Table
    M: Table


class Reading(NamedTuple):
    """An estimate. It is NaN once this reading or an earlier one has failed."""

    mean: Matrix
    cov: Matrix
    status: Matrix
    chances: Matrix = None  # of the modes, if the model has any


class Update(NamedTuple):
    belief: Belief
    mean: Matrix
    nu: Matrix
    P: Matrix  # before the update
    form: Form
    step: riccati.Step

    @property
    def moments(self) -> riccati.Moments:
        return riccati.filter_moments(self.form, self.P, self.step)

    @property
    def loglik(self) -> Matrix:
        return log_density(self.step.factor, self.nu)

    def cov(self) -> Matrix:
        is_still = self.form.F is IDENTITY
        return self.belief.or_nan(
            covariance(self.belief.P) if is_still else riccati.filtered_cov(self.form, self.moments)
        )

    def smoother_gains(self, after: Belief, F: Matrix) -> SmootherGains:
        """That of the update, followed by the transition F. A failure must not reach the rows that do not use it."""
        N, B, K = riccati.smoother_gains(self.form, self.moments, self.step)
        return SmootherGains(
            where(after.status, 0.0, N @ F.T), where(after.status, 0.0, B @ F.T), self.belief.or_nan(K)
        )


def update(rule: Rule, now: Setting, belief: Belief, y: Matrix) -> Update:
    seen, best = observed(y), minimum(rule, now, belief, y) if now.method is ITERATED else None
    belief, form, expected = now.sensor(belief, seen)
    nu = where(seen, wrapped(y - expected, now.angle_masks.sensors), 0.0)
    jump = widest(belief.jump, nu)
    if best is not None:
        form, nu = form._replace(C=best.C), best.nu
    step = rule(form, Uncertainty(belief.P, belief.X), seen)
    mean = form.L @ belief.x + step.gains.M @ nu
    if best is not None:
        mean = where(best.is_stationary, mean, belief.x + best.shift)
    mean = wrapped(mean, now.angle_masks.states)
    x = mean if form.F is IDENTITY else form.F @ belief.x + step.gains.G @ nu
    after = belief._replace(x=x, P=step.next.P, X=step.next.X, jump=jump)
    fault = total(step.fault) + total(riccati.negative_error(form, belief.P, step.gains.M, belief.X))
    after = after.failing_where(fault, where(finite(total(step.factor.pivots)), ILL_CONDITIONED, DIVERGED)).checked(nu)
    return Update(after, after.or_nan(mean), nu, belief.P, form, step)


def transition(now: Setting, belief: Belief) -> tuple[Belief, Linearization]:
    belief, line, image = now.transition(belief)
    X = belief.X
    if X is not ZERO:
        X = move_cov(line.A, X, ZERO)
        X = with_diagonal(X, diagonal(X) + 0.1 * squared(abs(line.A) @ deviations(belief.P)))
    reference = ZERO if belief.reference is ZERO else image
    x = wrapped(line.value, now.angle_masks.states)
    return belief._replace(x=x, P=move_cov(line.A, belief.P, line.noise), X=X, reference=reference).checked(), line


def move(now: Setting, belief: Belief) -> Belief:
    return transition(now, belief)[0]


def read(now: Setting, belief: Belief, status: Matrix, observations: bool) -> Reading:
    """The state or the signal, or else the observation that is expected."""
    if observations:
        belief, form, value = now.sensor(belief)
        line = Linearization(wrapped(value, now.angle_masks.sensors), form.C, form.D)
    else:
        line = now.target(belief)
        line = line._replace(value=wrapped(line.value, now.angle_masks.states))
    cov = read_cov(line.A, belief.P, line.noise)
    so_far = belief._replace(status=where(status, status, belief.status)).checked(line.value, cov)
    return Reading(so_far.or_nan(line.value), so_far.or_nan(cov), so_far.status)


def step(rule: Rule, now: Setting, belief: Belief, y: Matrix, moves: Matrix) -> tuple[Belief, Outputs]:
    """From one prediction to the next. Unless it `moves`, it ends with the update."""
    new = update(rule, now, belief, y)
    nothing = filled(belief.P, 0.0)
    after, line = new.belief, Linearization(belief.x, with_diagonal(nothing, filled(belief.x, 1.0)), nothing)
    if new.form.F is IDENTITY:  # else the update has moved the state too
        after, line = only_if(moves, lambda: transition(now, new.belief), (after, line))
    gains = new.step.gains
    return after, {
        "mean": lambda: new.mean,
        "cov": new.cov,
        "loglik": lambda: new.belief.or_nan(new.loglik),
        "nu": lambda: new.belief.or_nan(new.nu),
        "C": lambda: new.form.C,
        "smoother_gains": lambda: new.smoother_gains(after, line.A),
        "linearized": lambda: Linearized(line.A, line.noise, new.form.D, line.A @ gains.G, gains.M),
    }
