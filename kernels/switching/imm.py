"""The interacting multiple model filter: a Gaussian filter for each mode, which starts each step from a mixture of all.

Chances are kept as logarithms, so a mode whose likelihood underflows can come back.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fastest.kernels.base.algebra import algebra, anywhere
from fastest.kernels.base.aliases import Flag, Rule, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import ZERO, Matrix, column_sums, covariance, equal, filled, maximum, observed, where
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted
from fastest.kernels.nonlinear import iterated, sweep
from fastest.kernels.nonlinear.belief import INCOMPARABLE, Belief
from fastest.kernels.nonlinear.circle import Circles, wrapped
from fastest.kernels.nonlinear.entries import column, ln, rows, weight
from fastest.kernels.nonlinear.iterated import Search
from fastest.kernels.nonlinear.noise import log_density
from fastest.kernels.nonlinear.setting import Jump, Setting

NEVER = -1e300  # the logarithm of no chance; it is finite, so that an impossible mode still has a mixture


class Modes(NamedTuple):
    settings: tuple[Setting, ...]
    transition: Matrix  # in logarithms
    circles: Circles

    @property
    def effort(self) -> int:
        return sum(setting.effort for setting in self.settings)


class Mixture(NamedTuple):
    beliefs: tuple[Belief, ...]
    logs: Matrix  # of the modes' chances
    fate: Matrix

    @property
    def x(self) -> Matrix:
        return self.beliefs[0].x

    @property
    def X(self) -> Matrix:
        """All modes have one, or none has."""
        return self.beliefs[0].X

    def shown(self, A: Matrix) -> Matrix:
        return self.beliefs[0]._replace(fate=self.fate).shown(A)


class Written(NamedTuple):
    """What a sweep writes. Parts that nobody wants are tables of no steps."""

    mean: Table
    cov: Table
    chances: Table
    predicted: Mixture
    loglik: Table  # one row, which is added to


def _first(fates: Iterable[Matrix]) -> Matrix:
    return functools.reduce(lambda a, b: where(a, a, b), fates)


def _normalised(logs: Matrix, count: int) -> tuple[Matrix, Matrix]:
    """The logarithms of each column's shares, and of its sum."""
    top = functools.reduce(maximum, rows(logs, count))
    rest = ln(column_sums(weight(logs - top)))
    return (logs - top) - rest, top + rest


def _floored(logs: Matrix) -> Matrix:
    return maximum(logs, filled(logs, NEVER))


def _weighted(weights: Sequence[Matrix], terms: Iterable[Matrix]) -> Matrix:
    return functools.reduce(operator.add, map(operator.mul, weights, terms))


def _merged(weights: list[Matrix], means: Sequence[Matrix], covs: Sequence[Matrix], angles: Matrix) -> Matrix:
    """The mean and the covariance of a mixture. Angles are measured from those of its heaviest part."""
    origin, heaviest = means[0], weights[0]
    if angles is not ZERO:
        for w, x in zip(weights[1:], means[1:], strict=True):
            origin, heaviest = where(w > heaviest, x, origin), maximum(heaviest, w)
        means = [origin + wrapped(x - origin, angles) for x in means]
    mean = _weighted(weights, means)
    spreads = [P + (x - mean) @ (x - mean).T for x, P in zip(means, covs, strict=True)]
    return wrapped(mean, angles), covariance(_weighted(weights, spreads))


@algebra
def begin(now: Modes, mixture: Mixture, y: Matrix) -> tuple[Search, ...]:
    return tuple(iterated.begin(*pair, y) for pair in zip(now.settings, mixture.beliefs, strict=True))


@algebra
def searching(searches: tuple[Search, ...]) -> Matrix:
    return functools.reduce(operator.add, [search.active for search in searches])


@algebra
def refine(rule: Rule, now: Modes, mixture: Mixture, y: Matrix, searches: tuple[Search, ...]) -> tuple[Search, ...]:
    each = zip(now.settings, mixture.beliefs, searches, strict=True)
    return tuple(iterated.refine(rule, mode, belief, y, search) for mode, belief, search in each)


@algebra
def update(rule: Rule, now: Modes, mixture: Mixture, y: Matrix, searches: tuple[Search, ...]) -> tuple[Mixture, Matrix]:
    """Also returns the log-likelihood of y. Densities compare only if each mode has one for the same entries."""
    each = zip(now.settings, mixture.beliefs, searches, strict=True)
    news = [sweep.update(rule, mode, belief, y, search) for mode, belief, search in each]
    densities = _floored(column([log_density(new.step.factor, new.nu) for new in news]))
    logs, loglik = _normalised(mixture.logs + densities, len(news))
    used = [new.step.factor.used for new in news]
    unlike = sum((column_sums(~equal(mask, used[0])) for mask in used[1:]), filled(loglik, 0.0))
    fate = _first([mixture.fate, *(new.belief.fate for new in news), where(unlike, INCOMPARABLE, 0.0)])
    informs = column_sums(observed(y))
    after = Mixture(tuple(new.belief for new in news), where(informs, _floored(logs), mixture.logs), fate)
    return after, after.shown(where(informs, loglik, 0.0))


@algebra
def move(now: Modes, mixture: Mixture) -> Mixture:
    """Mode j moves the mixture of all modes, weighted by their chances of having led to j."""
    count, (xs, Ps, Xs, *_) = len(now.settings), zip(*mixture.beliefs, strict=True)
    origins, logs = _normalised(now.transition + mixture.logs, count)
    beliefs = []
    for mode, belief, origin in zip(now.settings, mixture.beliefs, rows(weight(origins).T, count), strict=True):
        weights = rows(origin.T, count)
        x, P = _merged(weights, xs, Ps, now.circles.states)
        X = ZERO if belief.X is ZERO else _weighted(weights, Xs)
        beliefs.append(sweep.arrive(mode, belief.holding(x, P, X=X), Jump())[0])
    return Mixture(tuple(beliefs), _floored(logs.T), _first([mixture.fate, *(belief.fate for belief in beliefs)]))


def _reading(read: Rule, now: Modes, mixture: Mixture, fate: Matrix, angles: Matrix) -> tuple[Matrix, ...]:
    """The mean, the covariance and the chances, unless this reading or an earlier one has failed, and that fate."""
    each = zip(now.settings, mixture.beliefs, strict=True)
    means, covs, fates = zip(*[read(mode, belief, belief.fate) for mode, belief in each], strict=True)
    chances, so_far = weight(mixture.logs), mixture._replace(fate=_first([fate, mixture.fate, *fates]))
    mean, cov = _merged(rows(chances, len(means)), means, covs, angles)
    return so_far.shown(mean), so_far.shown(cov), so_far.shown(chances), so_far.fate


@algebra
def read_state(now: Modes, mixture: Mixture, fate: Matrix) -> tuple[Matrix, ...]:
    return _reading(lambda _, belief, fate: (belief.x, belief.P, fate), now, mixture, fate, now.circles.states)


@algebra
def read_observation(now: Modes, mixture: Mixture, fate: Matrix) -> tuple[Matrix, ...]:
    return _reading(sweep.read_observation, now, mixture, fate, now.circles.sensors)


@algebra
def _sum(a: Matrix, b: Matrix) -> Matrix:
    return a + b


@jit
def run(rule: Rule, modes: Tables[Modes], y: Table, mixtures: Tables[Mixture], out: Table, halt: Flag) -> None:
    """Filter from the predictions in `mixtures`, and leave the last filtered ones there."""
    for g in range(groups(y)):
        mixture = mixtures[g, 0]
        for k in range(len(y)):
            now, reading = modes[g, k], y[g, k]
            if out.predicted.logs:
                out.predicted[g, k] = mixture
            searches = begin(now, mixture, reading)
            while anywhere(searching(searches)) and not halted(halt):
                searches = refine(rule, now, mixture, reading, searches)
            mixture, loglik = update(rule, now, mixture, reading, searches)
            if out.loglik:
                out.loglik[g, 0] = _sum(out.loglik[g, 0], loglik)
            if out.mean:
                out.mean[g, k], out.cov[g, k], out.chances[g, k], _ = read_state(now, mixture, mixture.fate)
            if k < len(y) - 1:
                mixture = move(now, mixture)
            if halted(halt):
                return
        mixtures[g, 0] = mixture


@jit
def look_ahead(
    read: Rule, modes: Tables[Modes], predicted: Tables[Mixture], ahead: int, skip: int, out: Table, halt: Flag
) -> None:
    """As `sweep.look_ahead`, with a table of chances before that of the fates."""
    mean, cov, chances, fates = out
    for g in range(groups(mean)):
        mixture, at = predicted[g, 0], 0
        for k in range(skip, skip + len(mean)):
            if k >= ahead:
                at = k - ahead + 1
                mixture = predicted[g, at]
            while at < k and not halted(halt):
                mixture = move(modes[g, at], mixture)
                at += 1
            row = k - skip
            mean[g, row], cov[g, row], chances[g, row], fates[g, 0] = read(modes[g, k], mixture, fates[g, 0])
            if halted(halt):
                return
