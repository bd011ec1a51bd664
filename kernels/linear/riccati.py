"""One step of the Riccati recursion in Joseph form, for any model in the general form.

A rule takes the model's matrices, the uncertainty and the mask of observed entries, and returns a `Step`.
`standard` serves while the innovation covariance Π is comfortably positive definite, and `robust` serves always.
"""

from typing import NamedTuple

from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.matrix import (
    EPSILON,
    IDENTITY,
    ZERO,
    Matrix,
    column_sums,
    covariance,
    deviations,
    diagonal,
    filled,
    finite,
    maximum,
    symmetric,
    where,
    with_diagonal,
)
from fastest.kernels.linear.factor import (
    CANCELLED,
    SHRINKAGE,
    ZERO_PIVOT,
    Factor,
    factor,
    squared,
)
from fastest.kernels.linear.form import Density, Form, Gains, SmootherGains

COMFORTABLE = 1e-5  # a smaller pivot, relative to the terms that were subtracted, has lost too many digits
NEGATIVE = 1e-8  # a variance further below zero, on the same scale, is more than rounding


class Uncertainty(NamedTuple):
    """What the planner knows of the error in the predicted state."""

    P: Matrix
    X: Matrix = ZERO  # the size of the rounding errors that P has inherited, where a sensor may be exact


class Step(NamedTuple):
    gains: Gains
    K: Matrix  # Cᵀ Π⁺
    PCt: Matrix  # P Cᵀ
    factor: Factor  # of Π
    next: Uncertainty
    fault: Matrix  # the mask of entries that this rule cannot handle


class Error(NamedTuple):
    """The error (base - gain C) x̃ + own - gain v of an estimate, where `shared` is Cov(own, v)."""

    base: Matrix
    gain: Matrix
    C: Matrix
    shared: Matrix

    @property
    def a(self) -> Matrix:
        return self.base - self.gain @ self.C


def filter_error(now: Form, M: Matrix) -> Error:
    return Error(now.L, M, now.C, now.E)


def prediction_error(now: Form, G: Matrix) -> Error:
    return Error(now.F, G, now.C, now.W)


class Moments(NamedTuple):
    """An error's gain, and its covariances with x̃ and with the innovation. The last is zero for the exact gain."""

    gain: Matrix
    with_state: Matrix
    with_innovation: Matrix

    def covariance(self, other: Error, own: Matrix) -> Matrix:
        return self.with_state @ other.base.T + own - self.gain @ other.shared.T - self.with_innovation @ other.gain.T


def _moments(P: Matrix, PCt: Matrix, D: Matrix, error: Error) -> Moments:
    """`a` is applied term by term, since it has huge entries when P is nearly singular, as for collinear regressors."""
    with_state = error.base @ P - error.gain @ PCt.T
    return Moments(error.gain, with_state, with_state @ error.C.T + (error.shared - error.gain @ D))


def joseph(P: Matrix, D: Matrix, left: Error, right: Error, own: Matrix) -> Matrix:
    """The covariance of two errors. It holds for any gains, so their rounding errors hardly matter."""
    return _moments(P, P @ left.C.T, D, left).covariance(right, own)


def _solve(now: Form, P: Matrix, usable: Matrix, floor: Matrix) -> tuple[Factor, Matrix, Matrix, Matrix]:
    """The factor of Π = C P Cᵀ + D, and G, M and K."""
    PCt = P @ now.C.T
    Pi = factor(now.C @ PCt + now.D, usable, floor)
    return Pi, Pi.solve(now.F @ PCt + now.W), Pi.solve(now.L @ PCt + now.E), Pi.solve(now.C.T)


def _advance(now: Form, state: Uncertainty, G: Matrix) -> Uncertainty:
    error = prediction_error(now, G)
    X, A = state.X, error.a
    if X is not ZERO:
        X = symmetric(A @ X @ A.T)
        terms = (abs(now.F) + abs(G) @ abs(now.C)) @ deviations(state.P)
        summed = terms * (abs(A) @ deviations(state.P)) + squared(abs(G) @ deviations(now.D))
        lost = squared(CANCELLED * terms)  # where the sensors fix the state, A is only rounding, and P its square
        X = with_diagonal(X, diagonal(X) + 0.1 * summed + lost / ZERO_PIVOT)
    return state._replace(P=symmetric(joseph(state.P, now.D, error, error, now.Q)), X=X)


@algebra
def standard(now: Form, state: Uncertainty, seen: Matrix) -> Step:
    Pi, G, M, K = _solve(now, state.P, seen, 0.0)
    terms = abs(diagonal(now.C @ (state.P @ now.C.T))) + abs(diagonal(now.D))
    fault = seen & ~(Pi.pivots > COMFORTABLE * terms)
    return Step(Gains(seen, G, M), K, state.P @ now.C.T, Pi, _advance(now, state, G), fault)


def _in_basis(now: Form, T: Matrix) -> Form:
    """The model that observes T y."""
    return now._replace(C=T @ now.C, D=T @ now.D @ T.T, W=now.W @ T.T, E=now.E @ T.T)


@algebra
def robust(now: Form, state: Uncertainty, usable: Matrix) -> Step:
    """Factor Π once to find sensors that are nearly uncorrelated, then take the step with those.

    Their covariance is formed anew from P and D, so a small noise is not lost beside a vague prior.
    """
    P, C = state.P, now.C
    size = abs(C) @ deviations(P) + deviations(now.D)
    if state.X is not ZERO:
        size = size + deviations(C @ state.X @ C.T)
    T = factor(C @ P @ C.T + now.D, usable, ZERO_PIVOT * squared(size)).T
    scale = squared(abs(T) @ size)
    floor = ZERO_PIVOT * scale
    if now.Z is ZERO:  # D is a noise: an entry that has some of its own is never determined by the others
        noisy = factor(now.D, usable, ZERO_PIVOT * diagonal(now.D)).used
        floor = where(noisy, 0.0, floor)
    else:  # generators that carry no X have noise in every entry, and Π is a difference that must keep some digits
        noisy = filled(usable, float(state.X is ZERO))
        floor = where(noisy, 10 * floor, floor)
    Pi, G, M, K = _solve(_in_basis(now, T), P, usable, floor)
    fault = usable & (~finite(scale) | (~Pi.used & (noisy | ~(Pi.pivots >= -NEGATIVE * scale))))
    gains = Gains(usable, G @ T, M @ T)
    return Step(gains, K @ T, P @ C.T, Pi.after(T), _advance(now, state, gains.G), fault)


@algebra
def density(step: Step) -> Density:
    return Density(step.factor.T, step.factor.weights, step.factor.norm)


@algebra
def filter_moments(now: Form, P: Matrix, step: Step) -> Moments:
    return _moments(P, step.PCt, now.D, filter_error(now, step.gains.M))


@algebra
def filtered_cov(now: Form, filtered: Moments) -> Matrix:
    return covariance(filtered.covariance(filter_error(now, filtered.gain), now.Z))


@algebra
def smoother_gains(now: Form, filtered: Moments, step: Step) -> SmootherGains:
    """N is the covariance of the filter's error with that of the next predicted state."""
    following = prediction_error(now, step.gains.G)
    return SmootherGains(filtered.covariance(following, now.U.T), following.a.T, step.K)


@algebra
def negative_error(now: Form, P: Matrix, M: Matrix, X: Matrix) -> Matrix:
    """The mask of filtered variances that are clearly negative, which only generators can give."""
    if now.Z is ZERO:
        return ZERO
    error = filter_error(now, M)
    scale = squared(abs(error.a) @ deviations(P) + abs(M) @ deviations(now.D) + deviations(now.Z))
    scale = scale + diagonal(error.a @ X @ error.a.T)
    return diagonal(joseph(P, now.D, error, error, now.Z)) < -NEGATIVE * scale


@algebra
def no_terms(y: Matrix) -> Matrix:
    return filled(y, 0.0)


@algebra
def shrunk(now: Form, P: Matrix, step: Step, largest: Matrix) -> tuple[Matrix, Matrix]:
    """The mask of the innovation variances that are far below the `largest` terms of C P Cᵀ so far, and those terms."""
    if now.L is not IDENTITY:
        return ZERO, largest
    largest = maximum(largest, column_sums(now.C.T * diagonal(P) * now.C.T).T)
    return step.factor.used & (step.factor.pivots < SHRINKAGE * largest), largest


@algebra
def overflowed(state: Uncertainty) -> Matrix:
    return ~finite(diagonal(state.P))


@algebra
def moved(before: Uncertainty, after: Uncertainty) -> Matrix:
    """The mask of the entries of P that changed by more than rounding, on their own scale."""
    size = deviations(after.P)
    return abs(after.P - before.P) > (4 * EPSILON * size) * size.T
