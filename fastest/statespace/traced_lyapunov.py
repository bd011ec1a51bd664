"""The stationary covariance V = F V Fᵀ + Q of traced matrices, as one linear system in the lower triangle of V."""

import numpy as np

from fastest.core.recording import current_recorder
from fastest.tracing.tape import Untraceable

MOST_STATES = 6  # the graph grows as their sixth power


def traced_stationary_cov(F: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """It requires F to be stable, which by Lyapunov's theorem it is if the solution for Q = I is a covariance."""
    n, recording = len(F), current_recorder()
    if n > MOST_STATES:
        raise Untraceable(f"its parameters enter a stationary covariance of more than {MOST_STATES} states")
    rows, columns = np.tril_indices(n)
    place = np.empty((n, n), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    left, right = F[rows], F[columns]
    system = left[:, rows] * right[:, columns] + (rows != columns) * 1.0 * left[:, columns] * right[:, rows]
    noises = np.stack([Q, np.eye(n)], axis=-1)[rows, columns]
    solved = np.linalg.solve(recording.array(np.eye(len(rows)) - system), noises)[place]
    recording.require_covariances(solved[..., 1])
    return solved[..., 0]
