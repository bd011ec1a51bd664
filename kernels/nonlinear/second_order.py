"""The terms that the Gaussian second-order filter adds to a tangent. With the Hessian Hᵢ of each result,

    mean[i] += ½ tr(Hᵢ P)        cov[i, j] += ½ tr(Hᵢ P Hⱼ P)

These make the moments of a quadratic function of a Gaussian exact. Its covariance with the state gains nothing, so the
terms act as an offset and a noise of the linear model.
"""

from typing import NamedTuple

import numpy as np

from fastest.kernels.base.matrix import Matrix, Small, diagonal, symmetric
from fastest.kernels.nonlinear.angles import wrapped
from fastest.kernels.nonlinear.belief import total
from fastest.kernels.nonlinear.program import ModelFunction, Program
from fastest.kernels.nonlinear.sigma import cholesky

STEP = 2.0**-8  # of a difference, in standard deviations


class Curvature(NamedTuple):
    """Each Hᵢ P, or the same in another basis."""

    products: list[Matrix]

    @property
    def mean(self) -> Matrix:
        return 0.5 * np.concatenate([total(diagonal(A)) for A in self.products]).view(Small)

    @property
    def cov(self) -> Matrix:
        rows, columns = ([A.reshape(1, -1, order=order) for A in self.products] for order in "CF")
        return 0.5 * symmetric(np.concatenate(rows).view(Small) @ np.concatenate(columns).view(Small).T)


def _by_differences(function: ModelFunction, x: Matrix, P: Matrix, t: Matrix, u: Matrix, angles: Matrix) -> Curvature:
    """Sᵀ Hᵢ S, where S Sᵀ = P. The steps are along the columns of S, so they suit the state in any units."""
    arms, centre = STEP * cholesky(P)[0], function.values(x, t, u)

    def along(steps: Matrix) -> Matrix:
        plus, minus = (wrapped(function.values(X, t, u) - centre, angles) for X in (x + steps, x - steps))
        return np.asarray(plus + minus) / STEP**2

    a, b = np.triu_indices(len(x), 1)
    pure, each = along(arms), np.arange(len(x))
    found = np.empty((len(centre), len(x), len(x)))
    found[:, each, each] = pure
    if len(a):
        found[:, a, b] = found[:, b, a] = 0.5 * (along(arms[:, a] + arms[:, b]) - pure[:, a] - pure[:, b])
    return Curvature(list(found.view(Small)))


def curvature(function: ModelFunction, x: Matrix, P: Matrix, t: Matrix, u: Matrix, angles: Matrix) -> Curvature:
    """A step that runs eagerly has no graph to take Hessians from."""
    if isinstance(function.code, Program):
        return Curvature([H @ P for H in function.hessians(x, t, u)])
    return _by_differences(function, x, P, t, u, angles)
