"""Other libraries' Kalman filters, each at its best and returning only what we return.

A peer takes a problem and returns a function of no arguments that computes the means. Only statsmodels takes gaps
among different models as they are: the others get zeros in their place, and a mask, outside the timing.
"""

from typing import NamedTuple

import numba
import numpy as np
import statsmodels_peer

import fastest as fe


class Problem(NamedTuple):
    """With a model for each trajectory, F, H, Q and R have a leading axis. The prior is N(0, I)."""

    F: np.ndarray
    H: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    y: np.ndarray

    def model(self):
        matrices = self[:4] if self.F.ndim == 2 else map(fe.per_trajectory, self[:4])
        return fe.StateSpace(*matrices, P0=1.0)

    def part(self, trajectories, steps):
        return Problem(
            *(A if A.ndim == 2 else A[:trajectories] for A in self[:4]), self.y[:trajectories, :steps].copy()
        )

    def masked(self):
        """The data with zeros in the gaps, and which steps are seen. Only a model for each trajectory may have gaps."""
        seen = ~np.isnan(self.y[..., 0])
        assert seen.all() or self.F.ndim == 3
        return np.nan_to_num(self.y), seen


def problem(n, m, trajectories, steps, *, own_models=False, missing=0.0):
    rng, lead = np.random.default_rng(0), (trajectories,) * own_models
    F = 0.95 * np.linalg.qr(rng.normal(size=(*lead, n, n)))[0]
    Q, R = (A @ A.mT / len(A.T) + 0.1 * np.eye(A.shape[-1]) for A in (rng.normal(size=(*lead, k, k)) for k in (n, m)))
    y = rng.normal(size=(trajectories, steps, m))
    y[rng.random((trajectories, steps)) < missing] = np.nan
    return Problem(F, rng.normal(size=(*lead, m, n)), Q, R, y)


def dynamax(problem, smooth):
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.linear_gaussian_ssm import inference

    n, shared = problem.F.shape[-1], problem.F.ndim == 2

    y, seen = problem.masked()
    has_gaps = not seen.all()

    def one(F, H, Q, R, y, seen):
        H = H * seen[:, None, None] if has_gaps else H  # a sensor that sees nothing changes nothing
        params = inference.make_lgssm_params(jax.numpy.zeros(n), jax.numpy.eye(n), F, Q, H, R)
        if smooth:
            result = inference.lgssm_smoother(params, y)
            return result.smoothed_means, result.smoothed_covariances
        result = inference.lgssm_filter(params, y)
        return result.filtered_means, result.filtered_covariances if shared else None

    # Shared covariances are computed, and returned, once.
    compiled = jax.jit(jax.vmap(one, (None if shared else 0,) * 4 + (0, 0), out_axes=(0, None)))
    arguments = jax.device_put((*problem[:4], y, seen))
    return lambda: jax.block_until_ready(compiled(*arguments))[0]


def simdkalman(problem, smooth):
    import simdkalman

    F, H, Q, R, y = problem
    kalman, n = simdkalman.KalmanFilter(F, Q, H, R), F.shape[-1]
    options = {"filtered": not smooth, "smoothed": smooth, "covariances": False, "observations": False}

    def work():
        result = kalman.compute(y, 0, np.zeros(n), np.eye(n), **options)
        return (result.smoothed if smooth else result.filtered).states.mean

    return work


def statsmodels(problem, smooth):
    """A call for each of its settings."""

    def models():
        return [
            statsmodels_peer.model(*(A if A.ndim == 2 else A[i] for A in problem[:4]), y)
            for i, y in enumerate(problem.y)
        ]

    return statsmodels_peer.settings(
        statsmodels_peer.smoothed_mean if smooth else statsmodels_peer.filtered_mean, models
    )


@numba.njit(fastmath=True)
def _gains(F, H, Q, R, seen, M):
    """By scalar loops, which are quicker than BLAS on small matrices."""
    m, n = H.shape
    P, FP, HP, Pi = np.eye(n), np.empty((n, n)), np.empty((m, n)), np.empty((m, m))
    for k in range(len(M)):
        sensors = m if seen[k] else 0
        if not sensors:
            M[k] = 0.0
        for i in range(sensors):
            for j in range(n):
                total = 0.0
                for c in range(n):
                    total += H[i, c] * P[c, j]
                HP[i, j] = M[k, i, j] = total
            for j in range(m):
                total = R[i, j]
                for c in range(n):
                    total += HP[i, c] * H[j, c]
                Pi[i, j] = total
        for i in range(sensors):  # Gauss–Jordan
            scale = 1 / Pi[i, i]
            for j in range(m):
                Pi[i, j] *= scale
            for j in range(n):
                M[k, i, j] *= scale
            for other in range(m):
                if other != i:
                    share = Pi[other, i]
                    for j in range(m):
                        Pi[other, j] -= share * Pi[i, j]
                    for j in range(n):
                        M[k, other, j] -= share * M[k, i, j]
        for i in range(n):
            for c in range(sensors):
                for j in range(n):
                    P[i, j] -= M[k, c, i] * HP[c, j]
        for i in range(n):
            for j in range(n):
                total = 0.0
                for c in range(n):
                    total += F[i, c] * P[j, c]
                FP[i, j] = total
        for i in range(n):
            for j in range(i + 1):
                total = Q[i, j]
                for c in range(n):
                    total += FP[i, c] * F[j, c]
                P[i, j] = P[j, i] = total


@numba.njit(fastmath=True, parallel=True)
def _filter_all(F, H, Q, R, y, seen, means):
    (count, steps, m), n = y.shape, F.shape[-1]
    shared = np.empty((steps, m, n))
    _gains(F[0], H[0], Q[0], R[0], seen[0], shared)
    for b in numba.prange(count):
        own, M, x, nu = np.int64(b) * (len(F) > 1), shared, np.zeros(n), np.empty(m)
        if own:
            M = np.empty((steps, m, n))
            _gains(F[own], H[own], Q[own], R[own], seen[b], M)
        for k in range(steps):
            for i in range(m):
                total = y[b, k, i]
                for j in range(n):
                    total -= H[own, i, j] * x[j]
                nu[i] = total
            for j in range(n):
                total = x[j]
                for i in range(m):
                    total += M[k, i, j] * nu[i]
                means[b, k, j] = total
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += F[own, i, j] * means[b, k, j]
                x[i] = total


def numba_loops(problem):
    """The filter that a Numba user would write: `prange` over trajectories, and shared gains computed once."""
    matrices = [A.reshape(-1, *A.shape[-2:]) for A in problem[:4]]
    y, seen = problem.masked()

    def work():
        _filter_all(*matrices, y, seen, means := np.empty((*y.shape[:2], problem.F.shape[-1])))
        return means

    return work


def numpy_loop(problem, smooth):
    """A loop over steps, vectorised over trajectories."""
    (F, H, Q, R, _), (y, seen) = problem, problem.masked()
    (count, steps, _), n, has_gaps = y.shape, F.shape[-1], not seen.all()

    def times(A, x):
        return x @ A.T if A.ndim == 2 else np.einsum("bij,bj->bi", A, x)

    def work():
        x, P, means, links = np.zeros((count, n)), np.eye(n), np.empty((steps, count, n)), []
        for k in range(steps):
            HP = H @ P
            M = np.linalg.solve(HP @ H.mT + R, HP).mT
            if has_gaps:
                M *= seen[:, k, None, None]
            means[k], P = x + times(M, y[:, k] - times(H, x)), P - M @ HP
            x, FP = times(F, means[k]), F @ P
            P = FP @ F.mT + Q
            P = (P + P.mT) / 2
            if smooth:
                links.append(np.linalg.solve(P, FP).mT)
        for k in reversed(range(steps - 1) if smooth else ()):
            means[k] += times(links[k], means[k + 1] - times(F, means[k]))
        return means.swapaxes(0, 1)

    return work
