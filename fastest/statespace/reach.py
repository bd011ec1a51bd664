"""Controllability, and by duality observability, whatever the units of the states and the inputs."""

from typing import Any

import numpy as np

NOTHING_NEW = 1e-11  # a direction this short, relative to the matrix that made it, is rounding


def _shrunk(A: np.ndarray, axis: int | None = None) -> np.ndarray:
    largest = abs(A).max(axis=axis, keepdims=True)
    return A / np.where(largest > 0, largest, 1.0)


def _reaches_all(F: np.ndarray, B: np.ndarray) -> bool:
    """Grow an orthonormal basis of B, F B, F² B, ..., since the powers themselves soon lose their rank to rounding."""
    n = len(F)
    F = F / (abs(np.linalg.eigvals(abs(F))).max() or abs(F).max() or 1.0)
    B = _shrunk(B, axis=0)
    unit = abs(B).max(axis=1)  # of each state: the strongest path from an input to it
    for _ in range(n - 1):
        unit = np.maximum(unit, (abs(F) * unit).max(axis=1))
    if not unit.all():
        return False
    F, new, basis = _shrunk(F * unit / unit[:, None]), _shrunk(B / unit[:, None], axis=0), np.empty((n, 0))
    while new.size and basis.shape[1] < n:
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        directions, lengths, _ = np.linalg.svd(new, full_matrices=False)
        directions = directions[:, lengths > NOTHING_NEW * n]
        basis, new = np.hstack([basis, directions]), F @ directions
    return basis.shape[1] >= n


def reaches_all(F: np.ndarray, B: np.ndarray, trajectories: int | None) -> Any:
    """Whether the constant tables (F, B) are controllable: a bool, or one for each trajectory."""
    answers = np.vectorize(_reaches_all, [bool], signature="(n,n),(n,p)->()")(F, B)[..., 0]
    return bool(answers) if trajectories is None else np.broadcast_to(answers, trajectories).copy()
