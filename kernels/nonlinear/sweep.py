"""The nonlinear filter and predictor: linearise, then take the Riccati step. Each lane plans for itself."""

from typing import NamedTuple

from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.aliases import Flag, Rule, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import (
    IDENTITY,
    ZERO,
    Matrix,
    covariance,
    deviations,
    diagonal,
    finite,
    observed,
    where,
    with_diagonal,
)
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.linear import riccati
from fastest.kernels.linear.apply import add_loglik
from fastest.kernels.linear.factor import squared
from fastest.kernels.linear.form import Form, SmootherGains
from fastest.kernels.linear.project import move_cov, read_cov
from fastest.kernels.linear.riccati import Uncertainty
from fastest.kernels.nonlinear.belief import DIVERGED, DOUBTFUL, Belief, Line, total
from fastest.kernels.nonlinear.circle import widest, wrapped
from fastest.kernels.nonlinear.integrate import Flow
from fastest.kernels.nonlinear.iterated import Search, begin, refine
from fastest.kernels.nonlinear.setting import Setting


class Transcript(NamedTuple):
    """The linear model that the filter made, and its gains: what the backward chain needs beside C."""

    F: Table
    Q: Table
    D: Table
    G: Table
    M: Table


class Record(NamedTuple):
    """What a sweep writes. Parts that nobody wants are tables of no steps."""

    predicts: bool  # whether the mean and the covariance are those before the update
    mean: Table
    cov: Table
    predicted: Belief
    loglik: Table  # one row, which is added to


class Trail(NamedTuple):
    """What a sweep leaves for a smoother."""

    nu: Table
    C: Table
    smoother_gains: SmootherGains
    transcript: Transcript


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


@algebra
def update(rule: Rule, now: Setting, belief: Belief, y: Matrix, search: Search) -> Update:
    seen = observed(y)
    belief, form, expected = now.sensor(belief, seen)
    nu = where(seen, wrapped(y - expected, now.circles.sensors), 0.0)
    jump = widest(belief.jump, nu)
    if isinstance(search, Search):
        form, nu = form._replace(C=search.best.C), search.best.nu
    step = rule(form, Uncertainty(belief.P, belief.X), seen)
    mean = form.L @ belief.x + step.gains.M @ nu
    if isinstance(search, Search):
        mean = where(search.best.is_stationary, mean, belief.x + search.best.shift)
    mean = wrapped(mean, now.circles.states)
    x = mean if form.F is IDENTITY else form.F @ belief.x + step.gains.G @ nu
    after = belief.holding(x, step.next.P, X=step.next.X, jump=jump)
    fault = total(step.fault) + total(riccati.negative_error(form, belief.P, step.gains.M, belief.X))
    after = after.meeting(fault, where(finite(total(step.factor.pivots)), DOUBTFUL, DIVERGED)).checked(nu)
    return Update(after, after.shown(mean), after.shown(nu), belief.P, form, step)


@algebra
def filtered_cov(new: Update) -> Matrix:
    if new.form.F is IDENTITY:
        return new.belief.shown(covariance(new.belief.P))
    return new.belief.shown(riccati.filtered_cov(new.form, new.moments))


@algebra
def with_loglik(so_far: Matrix, new: Update) -> Matrix:
    return new.belief.shown(add_loglik(so_far, riccati.density(new.step), new.nu))


@algebra
def smoother_gains(new: Update, after: Belief, F: Matrix) -> SmootherGains:
    """That of the update, followed by the transition F. A failure must not reach the rows that do not use it."""
    N, B, K = riccati.smoother_gains(new.form, new.moments, new.step)
    return SmootherGains(where(after.fate, 0.0, N @ F.T), where(after.fate, 0.0, B @ F.T), new.belief.shown(K))


@algebra
def transcript(new: Update, line: Line) -> Transcript:
    return Transcript(line.A, line.noise, new.form.D, line.A @ new.step.gains.G, new.step.gains.M)


@algebra
def depart(now: Setting, belief: Belief) -> Matrix:
    return now.depart(belief)


@algebra
def attempt(now: Setting, belief: Belief, flow: Flow) -> Matrix:
    return now.attempt(belief, flow)


@algebra
def arrive(now: Setting, belief: Belief, flow: Flow) -> tuple[Belief, Line]:
    belief, line, image = now.arrive(belief, flow)
    X = belief.X
    if X is not ZERO:
        X = move_cov(line.A, X, ZERO)
        X = with_diagonal(X, diagonal(X) + 0.1 * squared(abs(line.A) @ deviations(belief.P)))
    anchor = ZERO if belief.anchor is ZERO else image
    x = wrapped(line.value, now.circles.states)
    return belief.holding(x, move_cov(line.A, belief.P, line.noise), X=X, anchor=anchor).checked(), line


def _reading(line: Line, belief: Belief, fate: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """The mean and the covariance, unless this reading or an earlier one has failed, and the first such fate."""
    cov = read_cov(line.A, belief.P, line.noise)
    so_far = belief._replace(fate=where(fate, fate, belief.fate)).checked(line.value, cov)
    return so_far.shown(line.value), so_far.shown(cov), so_far.fate


@algebra
def read_target(now: Setting, belief: Belief, fate: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    line = now.target(belief)
    return _reading(line._replace(value=wrapped(line.value, now.circles.states)), belief, fate)


@algebra
def read_observation(now: Setting, belief: Belief, fate: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    belief, form, value = now.sensor(belief)
    return _reading(Line(wrapped(value, now.circles.sensors), form.C, form.D), belief, fate)


@jit
def sweep(
    rule: Rule,
    setting: Tables[Setting],
    y: Table,
    moves: int,
    beliefs: Tables[Belief],
    out: Table,
    trail: Table,
    halt: Flag,
) -> None:
    """Filter from the predictions in `beliefs`, and leave the last ones there.

    Only the first `moves` updates are followed by a transition. Where `trail` is None, its code is not compiled.
    """
    for g in range(groups(y)):
        belief = beliefs[g, 0]
        for k in range(len(y)):
            now, reading = setting[g, k], y[g, k]
            if out.predicted.x:
                out.predicted[g, k] = belief
            if out.predicts:
                out.mean[g, k], out.cov[g, k], _ = read_target(now, belief, belief.fate)
            search = begin(now, belief, reading)
            while anywhere(search.active) and not halted(halt):
                search = refine(rule, now, belief, reading, search)
            new = update(rule, now, belief, reading, search)
            if not out.predicts:
                out.mean[g, k] = new.mean
                if out.cov:
                    out.cov[g, k] = filtered_cov(new)
            belief = new.belief
            if out.loglik:
                out.loglik[g, 0] = with_loglik(out.loglik[g, 0], new)
            if trail is not None:
                trail.nu[g, k], trail.C[g, k] = new.nu, new.form.C
            if k < moves:
                flow = depart(now, belief)
                while anywhere(flow.active) and not halted(halt):
                    flow = attempt(now, belief, flow)
                belief, line = arrive(now, new.belief, flow)
                if trail is not None:
                    trail.smoother_gains[g, k] = smoother_gains(new, belief, line.A)
                    if trail.transcript.F:
                        trail.transcript[g, k] = transcript(new, line)
            elif trail is not None:
                trail.smoother_gains[g, k] = smoother_gains(new, belief, IDENTITY)
            if halted(halt):
                return
        beliefs[g, 0] = belief


@jit
def look_ahead(
    read: Rule, setting: Tables[Setting], predicted: Tables[Belief], ahead: int, skip: int, out: Table, halt: Flag
) -> None:
    """Row k - `skip` of `out` is step k from row k - `ahead` + 1 of `predicted`, or else from its row 0.

    `out` holds the means, the covariances, and one row for the first fate that was met.
    """
    mean, cov, fates = out
    for g in range(groups(mean)):
        belief, at = predicted[g, 0], 0
        for k in range(skip, skip + len(mean)):
            if k >= ahead:
                at = k - ahead + 1
                belief = predicted[g, at]
            while at < k and not halted(halt):
                now = setting[g, at]
                flow = depart(now, belief)
                while anywhere(flow.active) and not halted(halt):
                    flow = attempt(now, belief, flow)
                belief, _ = arrive(now, belief, flow)
                at += 1
            mean[g, k - skip], cov[g, k - skip], fates[g, 0] = read(setting[g, k], belief, fates[g, 0])
            if halted(halt):
                return
