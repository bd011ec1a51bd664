"""The interacting multiple model filter: a Gaussian filter for each mode, which starts each step from a mixture of all.

Chances are kept as logarithms, so a mode whose likelihood underflows can come back.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.aliases import Rule
from fastest.kernels.base.matrix import (
    ZERO,
    Matrix,
    Small,
    column_sums,
    covariance,
    equal,
    filled,
    log,
    maximum,
    observed,
    where,
)
from fastest.kernels.nonlinear.angles import AngleMasks, wrapped
from fastest.kernels.nonlinear.belief import INCOMPARABLE, Belief
from fastest.kernels.nonlinear.entries import weight
from fastest.kernels.nonlinear.setting import Setting
from fastest.kernels.scan.matrices import Outputs, only_if
from fastest.kernels.steps import gaussian
from fastest.kernels.steps.gaussian import Reading

NEVER = -1e300  # the logarithm of no chance; it is finite, so that an impossible mode still has a mixture


class Modes(NamedTuple):
    settings: tuple[Setting, ...]
    transition: Matrix  # in logarithms
    angle_masks: AngleMasks

    def behind(self, steps: int) -> int:
        return min(steps, 1)


class Mixture(NamedTuple):
    beliefs: tuple[Belief, ...]
    logs: Matrix  # of the modes' chances
    status: Matrix

    @property
    def x(self) -> Matrix:
        return self.beliefs[0].x

    @property
    def X(self) -> Matrix:
        """All modes have one, or none has."""
        return self.beliefs[0].X

    def or_nan(self, A: Matrix) -> Matrix:
        return self.beliefs[0]._replace(status=self.status).or_nan(A)

    def mirrored(self) -> "Mixture":
        return self._replace(beliefs=tuple(belief.mirrored() for belief in self.beliefs))


def rows(A: Matrix) -> list[Matrix]:
    return [A[i : i + 1] for i in range(len(A))]


def columns(A: Matrix) -> list[list[Matrix]]:
    """The entries of each column."""
    return [rows(column.T) for column in rows(A.T)]


def assembled(entries: list[list[Matrix]]) -> Matrix:
    return np.block(entries).view(Small)


def _first(statuses: Iterable[Matrix]) -> Matrix:
    return functools.reduce(lambda a, b: where(a, a, b), statuses)


def _normalised(logs: Matrix) -> tuple[Matrix, Matrix]:
    """The logarithms of each column's shares, and of its sum."""
    top = functools.reduce(maximum, rows(logs))
    rest = log(column_sums(weight(logs - top)))
    return (logs - top) - rest, top + rest


def shares(logs: Matrix) -> Matrix:
    """Of each column's sum."""
    weights = weight(logs - functools.reduce(maximum, rows(logs)))
    return weights * (1.0 / column_sums(weights))


def floored(logs: Matrix) -> Matrix:
    return maximum(logs, filled(logs, NEVER))


def weighted(weights: Sequence[Matrix], terms: Iterable[Matrix]) -> Matrix:
    return functools.reduce(operator.add, map(operator.mul, weights, terms))


def merged(weights: list[Matrix], means: Sequence[Matrix], covs: Sequence[Matrix], angles: Matrix) -> Matrix:
    """The mean and the covariance of a mixture. Angles are measured from those of its heaviest part."""
    origin, heaviest = means[0], weights[0]
    if angles is not ZERO:
        for w, x in zip(weights[1:], means[1:], strict=True):
            origin, heaviest = where(w > heaviest, x, origin), maximum(heaviest, w)
        means = [origin + wrapped(x - origin, angles) for x in means]
    mean = weighted(weights, means)
    spreads = [P + (x - mean) @ (x - mean).T for x, P in zip(means, covs, strict=True)]
    return wrapped(mean, angles), covariance(weighted(weights, spreads))


def _update(rule: Rule, now: Modes, mixture: Mixture, y: Matrix) -> tuple[Mixture, Matrix]:
    """Also returns the log-likelihood of y. Densities compare only if each mode has one for the same entries."""
    news = [gaussian.update(rule, *pair, y) for pair in zip(now.settings, mixture.beliefs, strict=True)]
    logs, loglik = _normalised(mixture.logs + floored(assembled([[new.loglik] for new in news])))
    used = [new.step.factor.used for new in news]
    unlike = sum((column_sums(~equal(mask, used[0])) for mask in used[1:]), filled(loglik, 0.0))
    status = _first([mixture.status, *(new.belief.status for new in news), where(unlike, INCOMPARABLE, 0.0)])
    informs = column_sums(observed(y))
    after = Mixture(tuple(new.belief for new in news), where(informs, floored(logs), mixture.logs), status)
    return after, after.or_nan(where(informs, loglik, 0.0))


def mixed(now: Modes, mixture: Mixture) -> list[Belief]:
    """What mode j moves: the mixture of all modes, weighted by their chances of having led to j."""
    (xs, Ps, Xs, *_), beliefs = zip(*mixture.beliefs, strict=True), []
    for belief, weights in zip(mixture.beliefs, columns(shares(now.transition + mixture.logs)), strict=True):
        x, P = merged(weights, xs, Ps, now.angle_masks.states)
        beliefs.append(belief._replace(x=x, P=P, X=ZERO if belief.X is ZERO else weighted(weights, Xs)))
    return beliefs


def move(now: Modes, mixture: Mixture) -> Mixture:
    beliefs = tuple(map(gaussian.move, now.settings, mixed(now, mixture)))
    logs = floored(_normalised(now.transition + mixture.logs)[1].T)
    return Mixture(beliefs, logs, _first([mixture.status, *(belief.status for belief in beliefs)]))


def read(now: Modes, mixture: Mixture, status: Matrix, observations: bool) -> Reading:
    """The moments of the mixture, and the modes' chances."""
    each = [
        gaussian.read(mode, belief, belief.status, True) if observations else Reading(belief.x, belief.P, belief.status)
        for mode, belief in zip(now.settings, mixture.beliefs, strict=True)
    ]
    means, covs, statuses, _ = zip(*each, strict=True)
    chances, so_far = weight(mixture.logs), mixture._replace(status=_first([status, mixture.status, *statuses]))
    mean, cov = merged(rows(chances), means, covs, now.angle_masks.sensors if observations else now.angle_masks.states)
    return Reading(so_far.or_nan(mean), so_far.or_nan(cov), so_far.status, so_far.or_nan(chances))


def step(rule: Rule, now: Modes, mixture: Mixture, y: Matrix, moves: Matrix) -> tuple[Mixture, Outputs]:
    """From one prediction to the next. Unless it `moves`, it ends with the update."""
    filtered, loglik = _update(rule, now, mixture, y)
    found = read(now, filtered, filtered.status, observations=False)
    outputs = {"mean": lambda: found.mean, "cov": lambda: found.cov, "chances": lambda: found.chances}
    outputs |= {"loglik": lambda: loglik, "filtered": lambda: filtered}
    return only_if(moves, lambda: move(now, filtered), filtered), outputs
