"""The symmetries that restrict an estimator of complex numbers or of quaternions.

A real linear map is linear over the complex numbers if it commutes with multiplication by j. It is linear over the
quaternions if it commutes with multiplication on the right by i and by j, and semi-widely linear if it does for i. The
best estimator that commutes with a unit J is the ordinary one for the covariances (K + J K Jᵀ) / 2. Two units are
taken one after the other.
"""

from typing import NamedTuple

import numpy as np


class Unit(NamedTuple):
    """Multiplication on the right by an imaginary unit. Part p of the product is signs[p] times part sources[p]."""

    sources: tuple[int, ...]
    signs: tuple[int, ...]

    def matrix(self, size: int) -> np.ndarray:
        """J, for a vector of `size` real numbers."""
        parts = len(self.signs)
        return np.kron(np.eye(size // parts), np.diag(self.signs) @ np.eye(parts)[list(self.sources)])

    def turned(self, A: np.ndarray) -> np.ndarray:
        """J A Jᵀ, for a table."""
        return self.matrix(A.shape[-2]) @ A @ self.matrix(A.shape[-1]).T

    def commutes(self, A: np.ndarray) -> bool:
        return np.array_equal(self.turned(A), A)

    def averaged(self, K: np.ndarray) -> np.ndarray:
        return (K + self.turned(K)) / 2


COMPLEX_J = Unit((1, 0), (-1, 1))
QUATERNION_I = Unit((1, 0, 3, 2), (-1, 1, 1, -1))
QUATERNION_J = Unit((2, 3, 0, 1), (-1, -1, 1, 1))

# What each kind of restricted estimator commutes with. None is the strictly linear one of a complex model.
UNITS = {None: (COMPLEX_J,), "semi": (QUATERNION_I,), "strict": (QUATERNION_I, QUATERNION_J)}
