"""A flat prior, as generalised least squares: one QR solution of the whole problem."""

import numpy as np
from scipy.linalg import solve_triangular


def estimate(F, H, Q, R, y, step):
    """The mean and the covariance of `step`, and the diffuse log-likelihood. H has a row for each step, or one."""
    n, T = len(F), len(y)
    H, steps = np.broadcast_to(H, (T, n)), max(T, step + 1)
    powers, V = [np.eye(n)], [np.zeros((n, n))]
    for _ in range(steps):
        powers.append(F @ powers[-1])
        V.append(F @ V[-1] @ F.T + Q)
    powers, V, K = np.array(powers), np.array(V), np.zeros((T, T))
    for s in range(T):
        K[s:, s] = K[s, s:] = np.einsum("ki,ki->k", H[s:], powers[: T - s] @ (V[s] @ H[s]))
    cross = np.array(
        [H[k] @ (powers[k - step] @ V[step] if k >= step else V[k] @ powers[step - k].T) for k in range(T)]
    )
    used = ~np.isnan(y)
    root = np.linalg.cholesky((K + R * np.eye(T))[np.ix_(used, used)])
    X, cross, z = (
        solve_triangular(root, a[used], lower=True) for a in (np.einsum("ki,kij->kj", H, powers[:T]), cross, y)
    )
    basis, triangle = np.linalg.qr(X)
    delta, rest = solve_triangular(triangle, basis.T @ z), z - basis @ (basis.T @ z)
    spread = solve_triangular(triangle, (powers[step] - cross.T @ X).T, trans="T")
    logdet = np.log(np.diag(root)).sum() + np.log(abs(np.diag(triangle))).sum()
    loglik = -logdet - (rest @ rest + used.sum() * np.log(2 * np.pi)) / 2
    return powers[step] @ delta + cross.T @ rest, V[step] - cross.T @ cross + spread.T @ spread, loglik


def project(joint, moved, y, step, last):
    """The same for a dense `joint`, and copies of it that are `moved` by one along each flat direction of the prior.

    None if the data to step `last` do not determine those.
    """
    n, m = joint.z.shape[1], y.shape[1]
    used = np.flatnonzero(~np.isnan(y.ravel()) & (np.arange(y.size) // m <= last))
    X = np.column_stack([(other.y - joint.y).ravel()[used] for other in moved])
    if len(used) < len(moved) or np.linalg.matrix_rank(X) < len(moved):
        return None
    rows, K, rest = (
        slice(step * n, (step + 1) * n),
        joint.Kyy[np.ix_(used, used)],
        y.ravel()[used] - joint.y.ravel()[used],
    )
    gain, weighted = np.linalg.solve(K, joint.Kzy[rows, used].T).T, np.linalg.solve(K, X)
    E, V = np.column_stack([(other.z - joint.z)[step] for other in moved]) - gain @ X, np.linalg.inv(X.T @ weighted)
    cov = joint.Kzz[rows, rows] - gain @ joint.Kzy[rows, used].T + E @ V @ E.T
    return joint.z[step] + gain @ rest + E @ V @ weighted.T @ rest, cov
