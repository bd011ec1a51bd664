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


def joint_of_sensors(Kzz, Knoise, Kzv, gains, presence, again, delay, lost_with, late_with):
    """The same for entries of y that fail apart, from the joint chances of each pair of them.

    `presence` and `again` are (T, m), and `delay` is (T, m, lags). Entries with the same number in `lost_with` share
    their presence, and those with the same in `late_with` their delay.
    """
    steps, m, n = gains.shape
    G, entries = block_diag(*gains), [(k, i) for k in range(steps) for i in range(m)]

    def both_present(k, i, s, j):
        if lost_with[i] != lost_with[j] or (k != s and again is None):
            return presence[k, i] * presence[s, j]
        return presence[k, i] if k == s else again[max(k, s), i] * presence[min(k, s), i]

    mean_gain = presence.reshape(-1, 1) * G
    both, mixed = np.array([[both_present(*a, *b) for b in entries] for a in entries]), mean_gain @ Kzv
    Krr = (both * (G @ Kzz @ G.conj().T) + mixed + mixed.conj().T + Knoise).reshape(steps, m, steps, m)
    Kzr = (Kzz @ mean_gain.conj().T + Kzv).reshape(-1, steps, m)

    def sources(k, i):
        """The step that y[k, i] may come from, and its chance, for each length of the delay."""
        return [(max(k - d, 0), chance) for d, chance in enumerate([1 - delay[k, i].sum(), *delay[k, i]])]

    def moment(k, i, s, j):
        if k == s and late_with[i] == late_with[j]:
            return sum(chance * Krr[t, i, t, j] for t, chance in sources(k, i))
        return sum(p * q * Krr[t, i, u, j] for t, p in sources(k, i) for u, q in sources(s, j))

    Kyy = np.array([[moment(*a, *b) for b in entries] for a in entries])
    Kzy = np.transpose([sum(chance * Kzr[:, t, i] for t, chance in sources(k, i)) for k, i in entries])
    return Joint(np.zeros((steps, n)), np.zeros((steps, m)), Kzz, Kzy, Kyy)
