"""The integrals of a differential equation whose matrices are constant."""

from typing import NamedTuple

import numpy as np

from fastest.core.parameters import block


class Integrals(NamedTuple):
    """A matrix for each interval."""

    F: np.ndarray
    Q: np.ndarray
    B: np.ndarray


def doubled(
    F: np.ndarray, adjoint: np.ndarray, change: np.ndarray, Q: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """F - I and the two integrals over twice the time, from F, Fᴴ and those three."""
    return 2 * change + change @ change, Q + F @ Q @ adjoint, held + F @ held


def integrals(A: np.ndarray, Q: np.ndarray, B: np.ndarray, dt: np.ndarray) -> Integrals:
    """exp(A dt), ∫ exp(A t) Q exp(A t)ᴴ dt and ∫ exp(A t) B dt, for each of the intervals `dt`.

    Van Loan's block exponential holds exp(-A dt), which overflows for a stiff A. So it is taken over a short
    part of each interval, which is then doubled.
    """
    from scipy.linalg import expm, matrix_balance

    A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    n, scale = len(A), scale[:, None]
    doublings = np.ceil(np.log2(np.maximum(np.linalg.norm(A, 1) * dt, 1.0))).astype(int)
    short, Q = np.ldexp(dt, -doublings)[:, None, None], Q / scale / scale.T
    q = abs(Q).max() or 1.0  # so that its units do not set the exponential's accuracy
    E = expm(block([[A * short, Q / q, np.eye(n)], [0, -A.conj().T * short, 0], [0, 0, np.zeros((n, n))]]))
    Q, held = E[:, :n, n : 2 * n] @ E[:, :n, :n].conj().mT * (q * short), E[:, :n, 2 * n :] * short
    F, change = E[:, :n, :n], A @ held  # F - I, which keeps the digits of the slow modes
    for done in range(doublings.max(initial=0)):
        more = doublings > done
        f = F[more]
        c, Q[more], held[more] = doubled(f, f.conj().mT, change[more], Q[more], held[more])
        change[more] = c
        F[more] = np.where(abs(np.eye(n) + c) > 0.5, np.eye(n) + c, f @ f)
    return Integrals(scale * F / scale.T, scale * (Q + Q.conj().mT) / 2 * scale.T, scale * held / scale.T @ B)
