"""The general form of a linear model, and the plan that is made from it.

    x[k+1] = F x + c + w        Cov(w) = Q    Cov(w, v) = W
    y      = C x + d + v        Cov(v) = D    Cov(e, v) = E
    z      = L x     + e        Cov(e) = Z    Cov(w, e) = U

z is what is estimated. A state-space model has L = I and Z = E = U = 0. The generators of a signal that is
known by its covariances are the formal case Q = 0, Cov(x[0]) = 0, in which P is minus the Σ of the literature.
The members of these tuples are tables, or the matrices of one step.
"""

from typing import NamedTuple

from fastest.kernels.base.matrix import IDENTITY, ZERO, Matrix


class Form(NamedTuple):
    F: Matrix
    C: Matrix
    Q: Matrix
    D: Matrix
    W: Matrix
    L: Matrix = IDENTITY
    Z: Matrix = ZERO
    E: Matrix = ZERO
    U: Matrix = ZERO


class Gains(NamedTuple):
    """How the innovation ν of one step is used."""

    seen: Matrix  # the mask of observed entries
    G: Matrix  # x ← F x + c + G ν
    M: Matrix  # the filtered estimate is L x + M ν


class Density(NamedTuple):
    """-2 log p(ν) = Σ w (T ν)² + norm. So Π⁺ = Tᵀ diag(w) T."""

    T: Matrix
    w: Matrix
    norm: Matrix


class SmootherGains(NamedTuple):
    """The smoother: the estimate is the filtered one plus N λ, and then λ ← B λ + K ν."""

    N: Matrix
    B: Matrix
    K: Matrix


class Plan(NamedTuple):
    """All that does not depend on the data. Parts that nobody wants are tables of no steps."""

    gains: Gains
    density: Density
    smoother_gains: SmootherGains
    filtered: Matrix  # the error covariance
