"""The smoother of the interacting multiple model filter: one step back, from step k + 1 to step k.

The filter moved mode j from the mixture N(x̄, P̄) of all modes to its prediction N(x⁺, P⁺), by the matrix A. What the
later data have made of that prediction, N(xₛ, Pₛ), is read as a Gaussian likelihood of the state at step k:

    λ = Aᵀ (P⁺)⁻¹ (xₛ - x⁺)        Λ = U Uᵀ = Aᵀ (P⁺)⁻¹ (P⁺ - Pₛ) (P⁺)⁻¹ A

The Rauch–Tung–Striebel step would give x̄ + P̄ λ and P̄ - P̄ Λ P̄. The same likelihood updates the filtered belief of each
mode i instead, and its integral over that belief weighs the pair (i, j). So the state too tells which mode came before.
The pairs are then merged over j.

Merging adds a scatter S of the means, which may make Pₛ larger than P⁺, as no Gaussian likelihood can. So it is kept
apart. With L = P⁺ - (Pₛ - S), the difference P⁺ - Pₛ is L (L + S)⁻¹ L - S (L + S)⁻¹ S. The first term goes into Λ, and
the second stays scatter.
"""

import math
from typing import NamedTuple

from fastest.kernels.base.matrix import (
    EPSILON,
    IDENTITY,
    Matrix,
    column_sums,
    diagonal,
    filled,
    log,
    sqrt,
    symmetric,
    where,
)
from fastest.kernels.linear.factor import ZERO_PIVOT, Factor, factor
from fastest.kernels.nonlinear.angles import wrapped
from fastest.kernels.nonlinear.belief import Belief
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
    scatter: Matrix


def _factor(S: Matrix, floor: Matrix) -> Factor:
    return factor(S, filled(floor, 1.0), floor)


def _log_determinant(S: Factor) -> Matrix:
    """A product of a few pivots cannot overflow, and saves logarithms."""
    pivots = imm.rows(where(S.used, S.pivots, ZERO_PIVOT))
    return sum(log(math.prod(pivots[i : i + 4])) for i in range(0, len(pivots), 4))


def _likelihood(mode: Setting, mixed: Belief, later: Smoothed) -> Likelihood:
    predicted, line = gaussian.transition(mode, mixed)
    floor = 32 * EPSILON * diagonal(predicted.P)
    gain = _factor(predicted.P, floor).solve(line.A.T)
    lam = gain @ wrapped(later.x - predicted.x, mode.angle_masks.states)
    learnt, scatter = symmetric(predicted.P - later.P), symmetric(later.scatter)
    both = _factor(learnt + scatter, floor)
    whitener = (sqrt(both.weights) * both.T).T
    rest = mixed.P @ gain @ (scatter @ whitener)
    return Likelihood(mixed, lam, gain @ (learnt @ whitener), symmetric(rest @ rest.T))


def _updated(belief: Belief, later: Likelihood, angles: Matrix) -> tuple[Smoothed, Matrix]:
    """Also returns the logarithm of the likelihood's integral over this belief, relative to that over the mixture."""
    (mixed, lam, U, scatter), P = later, belief.P
    d, D, PU = wrapped(belief.x - mixed.x, angles), P - mixed.P, P @ U
    DU, seen = PU - mixed.P @ U, U.T @ d
    S = _factor(IDENTITY + symmetric(U.T @ DU), filled(d, ZERO_PIVOT))
    slope = lam - U @ seen  # of the log-likelihood, at this belief's mean
    own, gains = slope - U @ S.solve(slope.T @ DU).T, PU @ S.T.T
    evidence = 2.0 * (lam.T @ d) - seen.T @ seen + slope.T @ (D @ own) - _log_determinant(S)
    return Smoothed(belief.x + P @ own, symmetric(P - (gains * S.weights.T) @ gains.T), scatter), 0.5 * evidence


def _back(now: Modes, filtered: Mixture, later: SmoothedMixture) -> SmoothedMixture:
    angles = now.angle_masks.states
    likelihoods = list(map(_likelihood, now.settings, imm.mixed(now, filtered), later.modes))
    pairs = [[_updated(belief, each, angles) for each in likelihoods] for belief in filtered.beliefs]
    evidence = imm.assembled([[found for _, found in row] for row in pairs])
    joint = imm.shares(now.transition + filtered.logs + imm.floored(evidence)).T * later.chances  # of j and i
    sequels, modes = (joint + NEGLIGIBLE) * (1.0 / column_sums(joint + NEGLIGIBLE)), []
    for row, weights in zip(pairs, imm.columns(sequels), strict=True):
        xs, Ps, scatters = zip(*(pair for pair, _ in row), strict=True)
        x, scatter = imm.merged(weights, xs, scatters, angles)
        modes.append(Smoothed(x, imm.weighted(weights, Ps), scatter))
    chances = column_sums(joint).T
    return SmoothedMixture(tuple(modes), where(chances < NEGLIGIBLE, 0.0, chances), later.status)


def _outputs(now: Modes, found: SmoothedMixture) -> Outputs:
    xs, covs = [mode.x for mode in found.modes], [mode.P + mode.scatter for mode in found.modes]
    moments = imm.merged(imm.rows(found.chances), xs, covs, now.angle_masks.states)
    mean, cov, chances = (where(found.status, math.nan, A) for A in (*moments, found.chances))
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
