"""Modes that last and that no sensor sees. They rule out a steady state before any kernel is compiled.

Each test answers yes only where it is sure, and leaves every other system to the recursion.
"""

from typing import NamedTuple

import numpy as np

from fastest.core.parameters import classify_covariances
from fastest.kernels.linear.definite import DEFINITE

ON_CIRCLE = 1e-14  # nearer than the recursion can tell
CANCELS = 1e-13  # relative to the terms of a sum
PLAINLY = 1e-3


class Mode(NamedTuple):
    value: complex
    vector: np.ndarray


def _gives(A: np.ndarray, v: np.ndarray, result: np.ndarray | float) -> bool:
    """Whether A v is that result, entry by entry, so that the units do not matter."""
    terms = abs(A) @ abs(v)
    return bool(np.isfinite(terms).all() and (abs(A @ v - result) <= CANCELS * terms).all())


@np.errstate(all="ignore")
def lasting_modes(F: np.ndarray, C: np.ndarray) -> list[Mode]:
    """Those of F, on or outside the unit circle, that C does not see."""
    values, vectors = np.linalg.eig(F)
    gaps = abs(values[:, None] - values) + np.eye(len(F))
    sure = (abs(values) > 1 - ON_CIRCLE) & (gaps.min(axis=1) > PLAINLY)  # rounding scatters a cluster
    modes = zip(values[sure], vectors.T[sure], strict=True)
    return [Mode(value, v) for value, v in modes if _gives(C, v, 0.0) and _gives(F, v, value * v)]


def feeds(cov: np.ndarray, mode: Mode) -> bool:
    """Whether a noise has a part that lies within the mode and is independent of the rest."""
    noisy = cov.diagonal() > 0
    within = np.count_nonzero(mode.vector[~noisy]) <= (mode.value.imag != 0)  # a pair spans a plane
    return bool(within and noisy.any()) and classify_covariances(cov[np.ix_(noisy, noisy)][None].copy())[0] == DEFINITE


@np.errstate(all="ignore")
def turns_forever(F: np.ndarray, Q: np.ndarray, P0: np.ndarray, mode: Mode) -> bool:
    """Whether the mode rotates, apart from all else, a prior that is not round."""
    values, vectors = np.linalg.eig(F.T)
    left = vectors[:, np.argmin(abs(values - mode.value))]
    shared, v = P0 @ left, mode.vector / (left @ mode.vector)
    pseudo, variance = left @ shared, left.conj() @ shared
    apart = _gives(Q, left, 0.0) and _gives(P0, left, pseudo * v + variance * v.conj())
    return apart and abs(mode.value.imag) > PLAINLY and abs(pseudo) > PLAINLY * abs(variance)
