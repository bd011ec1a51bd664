"""Roots and generalised inverses of covariances, from the eigenvalues of their correlations, so in any units."""

from typing import NamedTuple

import numpy as np

from fastest.kernels.base.matrix import EPSILON

SINGULAR = 1e-13  # an eigenvalue of correlations that is too small to divide by


class Spectrum(NamedTuple):
    """The eigendecomposition of the correlations of a stack of covariances. `sizes` is a column of deviations."""

    values: np.ndarray  # zero where they are only rounding
    vectors: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, cov: np.ndarray, variances: np.ndarray | None = None, floor: float | None = None) -> "Spectrum":
        """Give the `variances` that set the rounding errors, if they are not its own. Values up to `floor` are zero."""
        sizes = np.sqrt(np.maximum(cov.diagonal(0, -2, -1) if variances is None else variances, 0.0))[..., None]
        scale = np.where(sizes > 0, sizes, 1.0)
        scaled = cov / scale / scale.mT
        values, vectors = np.linalg.eigh(scaled) if cov.shape[-1] > 1 else (scaled[..., 0], np.ones((1, 1)))
        floor = 8 * cov.shape[-1] * EPSILON if floor is None else floor
        return cls(np.where(values > floor, values, 0.0), vectors, sizes)

    @property
    def whitener(self) -> np.ndarray:
        """W with Wᵀ W a generalised inverse of cov. It has a column of zeros for each variance of zero."""
        roots = np.sqrt(self.values)[..., None] * self.sizes.mT
        return self.vectors.mT / np.where(roots > 0, roots, np.inf)

    @property
    def null(self) -> np.ndarray:
        """Its rows span the directions that have no variance."""
        return (self.values == 0)[..., None] * (self.vectors / np.where(self.sizes > 0, self.sizes, 1.0)).mT


def root(cov: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """A factor A with A Aᵀ = cov, for a stack of covariances that may be singular or badly scaled.

    It is the symmetric root of the correlations, which is unique and continuous: nearby models get nearby draws.
    If `cov` is a difference, `like` is the covariance whose diagonal sets its rounding errors.
    """
    values, vectors, sizes = Spectrum.of(cov, None if like is None else like.diagonal(0, -2, -1))
    return sizes * (vectors * np.sqrt(values)[..., None, :]) @ vectors.mT


def inverse(cov: np.ndarray) -> np.ndarray:
    """A generalised inverse of covariances, in any units."""
    whitener = Spectrum.of(cov, floor=SINGULAR).whitener
    return whitener.mT @ whitener
