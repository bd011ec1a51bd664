"""The stationary covariance V = F V Fᵀ + Q, as Σ Fᵏ Q Fᵏᵀ with the number of terms doubling each round."""

import numpy as np

from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import EPSILON

ROUNDS = 30  # powers that have died out by then prove that F is stable by much more than rounding


@jit
def _product(A: np.ndarray, B: np.ndarray, out: np.ndarray) -> None:
    """The zeros of A cost no arithmetic, and a companion matrix has little else."""
    n = len(A)
    for i in range(n):
        for j in range(n):
            out[i, j] = 0.0
        for k in range(n):
            a = A[i, k]
            if a != 0:
                for j in range(n):
                    out[i, j] += a * B[k, j]


@jit
def _carry(A: np.ndarray, V: np.ndarray, room: np.ndarray, out: np.ndarray) -> None:
    """A V Aᵀ = A (A V)ᵀ."""
    _product(A, V, room)
    for i in range(len(A)):
        for j in range(i):
            room[i, j], room[j, i] = room[j, i], room[i, j]
    _product(A, room, out)


@jit
def sum_powers(Fs: np.ndarray, Qs: np.ndarray, Vs: np.ndarray, work: np.ndarray) -> int:
    """Fill the stack `Vs`, and return how many it gave up on: those begin with NaN. `work` is (3, n, n).

    Squaring loses accuracy where poles cluster, and the residual shows it.
    """
    n, doubtful = Fs.shape[1], 0
    for index in range(len(Vs)):
        F, Q, V, A, room, more = Fs[index], Qs[index], Vs[index], work[0], work[1], work[2]
        for i in range(n):
            for j in range(n):
                A[i, j], V[i, j] = F[i, j], Q[i, j]
        sound = False
        for _ in range(ROUNDS):
            _carry(A, V, room, more)
            _product(A, A, room)
            A, room, total, sound = room, A, 0.0, True
            for i in range(n):
                for j in range(i + 1):
                    V[i, j] = V[j, i] = V[i, j] + (more[i, j] + more[j, i]) / 2
                    total += abs(A[i, j]) + abs(A[j, i])
                sound &= more[i, i] <= EPSILON**2 * V[i, i]
            sound &= total < 0.5
            if sound:
                break
        _carry(F, V, room, more)
        for i in range(n):
            room[0, i] = np.sqrt(abs(V[i, i]))
            for j in range(i + 1):
                allowed = 8 * n * EPSILON * room[0, i] * room[0, j]
                sound &= abs(more[i, j] + Q[i, j] - V[i, j]) < allowed or V[i, j] == 0
        if not sound:
            V[0, 0], doubtful = np.nan, doubtful + 1
    return doubtful
