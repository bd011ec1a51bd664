"""The dense covariances of a signal and its observations, straight from the definition of the channel."""

import numpy as np
from oracles.dense import Joint
from scipy.linalg import block_diag


def by_time(function, times, strict=False):
    """The matrix whose block (k, s) is function(times[k], times[s]) for s <= k, or s < k, and zero above."""
    return np.block(
        [[np.atleast_2d(function(max(t, s), min(t, s))) * (s < t if strict else s <= t) for s in times] for t in times]
    )


def covariance(function, times, conjugate=True):
    below = by_time(function, times, strict=True)
    return by_time(function, times) + (below.conj().T if conjugate else below.T)


def augmented(K, pseudo, steps):
    """The covariance of [a; conj(a)] and [b; conj(b)], step by step, from E[a bᴴ] and E[a bᵀ]."""
    K, pseudo = (A.reshape(steps, len(A) // steps, steps, -1) for A in (K, pseudo))
    top, bottom = np.concatenate([K, pseudo], axis=3), np.concatenate([pseudo.conj(), K.conj()], axis=3)
    whole = np.concatenate([top, bottom], axis=1)
    return whole.reshape(steps * whole.shape[1], -1)


def joint(Kzz, Knoise, Kzv, gains, presence, again, delay):
    """`gains` is (T, m, n) and the probabilities are (T,); `again` is None for independent presences."""
    steps, m, n = gains.shape
    G, k = block_diag(*gains), np.arange(steps)
    both = (
        np.outer(presence, presence)
        if again is None
        else again[np.maximum.outer(k, k)] * presence[np.minimum.outer(k, k)]
    )
    np.fill_diagonal(both, presence)
    mean_gain = np.repeat(presence, m)[:, None] * G
    mixed = mean_gain @ Kzv
    Krr = np.kron(both, np.ones((m, m))) * (G @ Kzz @ G.conj().T) + mixed + mixed.conj().T + Knoise
    Kzr = Kzz @ mean_gain.conj().T + Kzv
    # y[k] is r[k] or r[k-1] by an independent draw: steps mix by the mean choice, and a step with itself by the law.
    q = np.concatenate([[0.0], delay[1:]])
    choice = np.diag(1 - q) + np.diag(q[1:], -1)
    mix = np.kron(choice, np.eye(m))
    Kyy, own = mix @ Krr @ mix.T, Krr.reshape(steps, m, steps, m)[k, :, k]
    for step in k:
        Kyy[step * m : (step + 1) * m, step * m : (step + 1) * m] = np.tensordot(choice[step], own, 1)
    return Joint(np.zeros((steps, n)), np.zeros((steps, m)), Kzz, Kzr @ mix.T, Kyy)
