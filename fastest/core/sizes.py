"""A model's sizes as the user sees them, and real tables presented in those shapes."""

from typing import NamedTuple

import numpy as np

from fastest.core import complexes
from fastest.core.arguments import Shape, Values


class Sizes(NamedTuple):
    """n states and m sensors. A `scalar` model has no axis of states in its results."""

    n: int
    m: int
    scalar: bool
    is_complex: bool

    @property
    def dtype(self) -> type:
        return complex if self.is_complex else float

    def axis(self, observations: bool = False) -> Shape:
        """The last axis of a mean, if it has one."""
        size = self.m if observations else self.n
        return () if self.scalar and size == 1 else (size,)

    def gain(self, M: np.ndarray) -> np.ndarray:
        """Real filter gains in the user's shape. Complex ones act on [y, conj(y)]."""
        if self.is_complex:
            M = np.concatenate(complexes.raise_map(M), axis=-1)
        if self.scalar:
            return M[..., 0, 0] if M.shape[-1] == 1 else M[..., 0, :]
        return M


def shaped_covariances(cov: np.ndarray | None, lead: Shape, axis: Shape, is_complex: bool) -> tuple[Values, Values]:
    """A table of real covariances as the `cov` and `pseudo_cov` of an estimate."""
    if cov is None:
        return None, None
    shape = (*lead, cov.shape[-3], *axis, *axis)

    def shaped(table: np.ndarray) -> np.ndarray:
        if table.ndim > 3:
            return table.reshape(shape)
        return np.broadcast_to(table.reshape(shape[len(lead) :]), shape)

    if not is_complex:
        return shaped(cov), None
    K, pseudo = complexes.raise_cov(cov)
    return shaped(K if axis else K.real), shaped(pseudo)
