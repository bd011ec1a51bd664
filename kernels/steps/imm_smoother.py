"""The smoother of the interacting multiple model filter: one step back, from step k + 1 to step k.

The filter moved mode j from the mixture N(x̄, P̄) of all modes to its prediction N(x⁺, P⁺), by the matrix A. What the
later data have made of that prediction, N(xₛ, Pₛ), is read as a Gaussian likelihood of the state at step k:

    λ = Aᵀ (P⁺)⁻¹ (xₛ - x⁺)        Λ = U Uᵀ = Aᵀ (P⁺)⁻¹ (P⁺ - Pₛ) (P⁺)⁻¹ A

The Rauch–Tung–Striebel step would give x̄ + P̄ λ and P̄ - P̄ Λ P̄. The same likelihood updates the filtered belief of each
mode i instead, and its integral over that belief weighs the pair (i, j). So the state too tells which mode came before.
The pairs are then merged over j.

Merging adds a scatter S of the means, which may leave more than P⁺, as no Gaussian likelihood can. So S is kept out of
Pₛ, and blurs the likelihood as more noise in a sensor would: with L = P⁺ - Pₛ, both xₛ - x⁺ and L are multiplied by
L (L + S)⁻¹. S itself goes no further back, since a mode with little noise would amplify it at every step.
"""

import math
from typing import NamedTuple

from fastest.kernels.base.matrix import (
    EPSILON,
    IDENTITY,
    ZERO,
    Matrix,
    column_sums,
    diagonal,
    filled,
    finite,
    log,
    sqrt,
    symmetric,
    where,
)
from fastest.kernels.linear.factor import Factor, factor
from fastest.kernels.nonlinear.angles import wrapped
from fastest.kernels.nonlinear.belief import Belief, total
from fastest.kernels.nonlinear.entries import weight
from fastest.kernels.nonlinear.setting import Setting
from fastest.kernels.scan.matrices import Outputs, only_if
from fastest.kernels.steps import gaussian, imm
from fastest.kernels.steps.imm import Mixture, Modes

NEGLIGIBLE = 1e-150  # a chance; added to those of the pairs, it leaves an impossible mode with a mixture


class Smoothed(NamedTuple):
    """The state, given its mode and the later data. Its covariance is the sum of the last two."""

    x: Matrix
    P: Matrix
    scatter: Matrix


class SmoothedMixture(NamedTuple):
    modes: tuple[Smoothed, ...]
    chances: Matrix
    status: Matrix

    @classmethod
    def of(cls, filtered: Mixture) -> "SmoothedMixture":
        """Where no data follow."""
        modes = tuple(Smoothed(belief.x, belief.P, filled(belief.P, 0.0)) for belief in filtered.beliefs)
        return cls(modes, weight(filtered.logs), filtered.status)


class Likelihood(NamedTuple):
    """What the later data say of the state, if a certain mode comes next."""

    mixed: Belief  # x̄ and P̄
    lam: Matrix
    U: Matrix


class Pair(NamedTuple):
    """The state, given its mode, the next mode and the later data."""

    x: Matrix
    P: Matrix
    evidence: Matrix  # the logarithm of the likelihood's integral over this mode's belief, less that over the mixture


def _factor(S: Matrix, terms: Matrix) -> Factor:
    """Without the pivots that are only the rounding of `terms`."""
    return factor(S, filled(terms, 1.0), 32 * EPSILON * terms)


def _log_determinant(S: Factor) -> Matrix:
    """A product of a few pivots cannot overflow, and saves logarithms."""
    pivots = imm.rows(where(S.used, S.pivots, EPSILON))
    return sum(log(math.prod(pivots[i : i + 4])) for i in range(0, len(pivots), 4))


def _likelihood(mode: Setting, mixed: Belief, later: Smoothed) -> Likelihood:
    predicted, line = gaussian.transition(mode, mixed)
    gain = _factor(predicted.P, diagonal(predicted.P)).solve(line.A.T)
    learnt, scatter = symmetric(predicted.P - later.P), symmetric(later.scatter)
    both = _factor(learnt + scatter, diagonal(predicted.P) + diagonal(scatter))
    shift, root = wrapped(later.x - predicted.x, mode.angle_masks.states), learnt @ (sqrt(both.weights) * both.T).T
    return Likelihood(mixed, gain @ (shift - scatter @ both.solve(shift.T).T), gain @ root)


def _updated(belief: Belief, later: Likelihood, angles: Matrix) -> Pair:
    (mixed, lam, U), P = later, belief.P
    d, D, PU = wrapped(belief.x - mixed.x, angles), P - mixed.P, P @ U
    DU, seen = PU - mixed.P @ U, U.T @ d
    B = _factor(IDENTITY + symmetric(U.T @ DU), filled(d, 1.0))
    slope = lam - U @ seen  # of the log-likelihood, at this belief's mean
    own, gains = slope - U @ B.solve(slope.T @ DU).T, PU @ B.T.T
    evidence = 2.0 * (lam.T @ d) - seen.T @ seen + slope.T @ (D @ own) - _log_determinant(B)
    return Pair(belief.x + P @ own, symmetric(P - (gains * B.weights.T) @ gains.T), 0.5 * evidence)


def _back(now: Modes, filtered: Mixture, later: SmoothedMixture) -> SmoothedMixture:
    angles = now.angle_masks.states
    likelihoods = list(map(_likelihood, now.settings, imm.mixed(now, filtered), later.modes))
    pairs = [[_updated(belief, each, angles) for each in likelihoods] for belief in filtered.beliefs]
    evidence = imm.assembled([[pair.evidence for pair in row] for row in pairs])
    joint = imm.shares(now.transition + filtered.logs + imm.floored(evidence)).T * later.chances  # of j and i
    sequels, modes = (joint + NEGLIGIBLE) * (1.0 / column_sums(joint + NEGLIGIBLE)), []
    for row, weights in zip(pairs, imm.columns(sequels), strict=True):
        xs, Ps, _ = zip(*row, strict=True)
        x, scatter = imm.merged(weights, xs, [ZERO] * len(xs), angles)
        modes.append(Smoothed(x, imm.weighted(weights, Ps), scatter))
    chances = column_sums(joint).T
    return SmoothedMixture(tuple(modes), where(chances < NEGLIGIBLE, 0.0, chances), later.status)


def _outputs(now: Modes, found: SmoothedMixture) -> Outputs:
    xs, covs = [mode.x for mode in found.modes], [mode.P + mode.scatter for mode in found.modes]
    moments = imm.merged(imm.rows(found.chances), xs, covs, now.angle_masks.states)
    has_failed = found.status | ~finite(total(moments[0] + diagonal(moments[1])))
    mean, cov, chances = (where(has_failed, math.nan, A) for A in (*moments, found.chances))
    return {"mean": lambda: mean, "cov": lambda: cov, "chances": lambda: chances}


def begin(now: Modes, filtered: Mixture) -> SmoothedMixture:
    return SmoothedMixture.of(filtered)


def step(now: Modes, datum: tuple[Mixture, Matrix], later: SmoothedMixture) -> tuple[SmoothedMixture, Outputs]:
    """The datum is the filter's mixture at this step, and whether a step follows."""
    filtered, moves = datum[0].mirrored(), datum[1]
    found = only_if(moves, lambda: _back(now, filtered, later), SmoothedMixture.of(filtered))
    return found, {**_outputs(now, found), "smoothed": lambda: found}


def lagging(now: Modes, datum: tuple[Mixture, Matrix, SmoothedMixture], state: tuple[()]) -> tuple[tuple[()], Outputs]:
    """Each of a table of estimates, one step back. Its data then reach one step further ahead of it."""
    return state, step(now, datum[:2], datum[2])[1]
